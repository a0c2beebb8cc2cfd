"""A large game's moves, known only by their products, and the solves that need no more.

Players choose independently, and the next state depends on their actions and on few state
variables: in an entry game, on the size alone. So a mean over the next states is a product of two
small tables, and the matrix of moves, with the square of the states' number of entries, is never
formed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from prodfn.core.types import Array
from prodfn.equilibrium.discrete.tables import Rules, expect, profile_chances


class FactoredMoves:
    """The chain P of one draw. Values have the state last."""

    def __init__(self, rules: Rules, chances: Array, kept: dict[Any, Any]) -> None:
        self.rules, self.chances, self.size, self._kept = rules, chances, chances.shape[-1], kept

    def next_means(self, values: Array) -> Array:
        """Return P·values."""
        table = self.rules.next_means(values.reshape(1, -1, self.size))
        return expect(table, self.chances, None, self._kept).reshape(values.shape)

    def next_mass(self, mass: Array) -> Array:
        """Return mass·P."""
        rules, order, rows = self.rules, self.rules.groups.order, self.rules.later.shape[1]
        first, second = (x.reshape(len(x), rows, -1).swapaxes(0, 1) for x in self._halves)
        by_profile = first * np.ravel(mass)[order].reshape(rows, 1, -1) @ second.swapaxes(1, 2)
        weights = rules.chances[0] * by_profile.reshape(rows, -1)
        return np.bincount(rules.later.ravel(), weights.ravel(), self.size)

    def operator(self) -> Any:
        """Return P for SciPy."""
        shape = self.size, self.size
        return scipy.sparse.linalg.LinearOperator(
            shape, self.next_means, self.next_mass, dtype=float
        )

    def discounted(self, flow: Array, near: Array | None = None) -> Array:
        """Return (I - βP)⁻¹·flow. Several columns are slopes, which need fewer digits.

        Given values that are `near`, take away all but a thousandth of their error.
        """

        def image(values: Array) -> Array:
            return values - self.rules.discount * self.next_means(values)

        if near is not None:
            return near + by_short_steps(image, self.hastened, flow - image(near), 1e-3)
        return by_short_steps(image, self.hastened, flow, 1e-10 if flow.shape[1] > 1 else 1e-13)

    def hastened(self, flow: Array) -> Array:
        """Approximate `discounted`, by summing over time only the part that the rows explain.

        The slow moves are those of the variables that moves depend on, such as a market's size.
        """
        flat = flow.reshape(-1, self.size)
        found = (flat @ self._members.T / self._members[0].sum()) @ self._later_sums
        return np.add(found, flat, out=found).reshape(flow.shape)

    @cached_property
    def between_rows(self) -> Array:
        """The mean moves between the rows of the rules."""
        return self._members @ self.next_means(self._members).T / self._members[0].sum()

    @cached_property
    def _members(self) -> Array:
        return 1.0 * (self.rules.groups.rows == np.arange(self.rules.later.shape[1])[:, None])

    @cached_property
    def _later_sums(self) -> Array:
        identity = np.eye(len(self._members))
        sums = np.linalg.inv(identity - self.rules.discount * self.between_rows) - identity
        return sums.T @ self._members

    @cached_property
    def _halves(self) -> list[Array]:
        ordered = self.chances.take(self.rules.groups.order, axis=-1)
        return [profile_chances(x)[0] for x in np.array_split(ordered, 2, axis=1)]


def by_short_steps(
    image: Callable[[Array], Array],
    hasten: Callable[[Array], Array],
    sides: Array,
    accuracy: float,
    dtype: Any = float,
    is_hasty: bool = False,
) -> Array:
    """Solve image(x) = sides, for columns along the second axis; NaN if that fails.

    BiCGSTAB keeps no basis, which for so many columns would cost more than the products. GMRES
    takes over if it breaks down, unless the caller `is_hasty` and would rather have NaN soon.
    """
    others = tuple(axis for axis in range(sides.ndim) if axis != 1)
    scales = np.abs(sides).max(axis=others, keepdims=True) + 1e-300
    if not np.isfinite(scales).all():
        return sides * np.nan

    def times(flat: Array) -> Array:
        return image(hasten(flat.reshape(sides.shape))).ravel()

    system = scipy.sparse.linalg.LinearOperator((sides.size,) * 2, times, dtype=dtype)
    scaled = (sides / scales).astype(dtype, copy=False).ravel()
    found, failed = scipy.sparse.linalg.bicgstab(
        system, scaled, rtol=accuracy, maxiter=12 if is_hasty else 150
    )
    if failed and not is_hasty:
        found, failed = scipy.sparse.linalg.gmres(
            system, scaled, rtol=10 * accuracy, restart=40, maxiter=10
        )
    return hasten(found.reshape(sides.shape)) * (np.nan if failed else scales)
