"""The equations of a game, and the defaults for what a user leaves out."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import hook, overrides
from prodfn.core.errors import SpecificationError
from prodfn.core.parameters import Parametrized
from prodfn.core.types import Array
from prodfn.equilibrium.markov.linear import (
    SMALL,
    Differences,
    Factors,
    any_factors,
    dense_differences,
    dense_factors,
    is_operator,
    iterative_factors,
    products,
    sparse_factors,
)
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS, index_by_eigenvalues

# A class's games mostly differ in their numbers, so they share what is learnt of their patterns.
_PATTERNS: WeakKeyDictionary[type, dict[tuple[str, int], Differences]] = WeakKeyDictionary()


class GameEquations(Parametrized, ABC):
    """All of a `Game` that an equilibrium needs to describe itself."""

    search_ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The parameters that `find_equilibria` follows. The first should have one equilibrium at the
    low end of its range."""

    @abstractmethod
    def initial_guess(self) -> Array:
        """Return a vector x from which to iterate."""

    @abstractmethod
    def best_reply(self, x: Array) -> Array:
        """Return G(x): each state's best policy and its value, when others play as in x."""

    @abstractmethod
    def transition(self, x: Array) -> Any:
        """Return the matrix, dense or sparse, of one period's moves from states (rows)."""

    @hook
    def residual(self, x: Array) -> Array:
        """Return F(x), which is zero at an equilibrium; by default G(x) - x."""
        return self.best_reply(x) - x

    @hook
    def jacobian(self, x: Array) -> Any:
        """Return ∂F/∂x, dense or sparse; by default by differences, many columns at a time."""
        return self._differences("residual", x).jacobian(self.residual, x)

    @hook
    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, for its stability; by default by differences."""
        return self._differences("best_reply", x).jacobian(self.best_reply, x)

    @hook
    def factorize(self, x: Array) -> Factors:
        """Return ∂F/∂x ready to solve: an object with `solve(b)`, and its determinant's `sign`."""
        if len(x) <= SMALL and not self._has_analytic_jacobian:
            return dense_factors(dense_differences(self.residual, x))
        differences = self._differences("residual", x)
        if self._has_analytic_jacobian or differences.is_worth_forming(self.residual, x):
            return any_factors(self.jacobian(x))
        return iterative_factors(products(self.residual, x))

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some Jacobi updates, each of which keeps the share `damping` of it."""
        for _ in range(times):
            x = damping * x + (1 - damping) * self.best_reply(x) if damping else self.best_reply(x)
        return x

    def sweep(self, x: Array, damping: float) -> Array:
        """Return x after a Gauss-Seidel pass, in which each state sees those already updated."""
        raise SpecificationError(
            f"{type(self).__name__} has no Gauss-Seidel updates. Write its sweep method, or use "
            "updates='jacobi'."
        )

    @hook
    def by_state(self, x: Array) -> pd.DataFrame:
        """Describe play: a row for each state, in the order of `transition`.

        The index names the states, such as by own and rival know-how. Each column is an outcome,
        such as a price. Simulations, means and plots use both. By default states are numbered.
        """
        return pd.DataFrame(index=pd.RangeIndex(np.shape(self.transition(x))[0], name="state"))

    def smoothed(self) -> Self:
        """Return the game with any kinks rounded off, for the homotopy to follow."""
        return self

    @hook
    def index_at(self, x: Array) -> int:
        """Return the sign of det(I - ∂G/∂x) at an equilibrium; 0 if singular or not known."""
        if self._residual_is_gap:
            sign = int(self.factorize(x.copy()).sign) * (-1) ** len(x)
            if sign or len(x) <= FEW_UNKNOWNS:
                return sign
            return index_by_eigenvalues(self._reply_slopes(x.copy()))
        if is_operator(slopes := self._reply_slopes(x.copy())):
            return index_by_eigenvalues(slopes)
        return int(sparse_factors(scipy.sparse.eye(len(x)) - slopes).sign)

    def _reply_slopes(self, x: Array) -> Any:
        """Return ∂G/∂x as a matrix, or as an operator where a matrix would cost more."""
        is_stated = overrides(self, "reply_jacobian") or not self._replies_by_differences
        if is_stated or self._differences("best_reply", x).is_worth_forming(self.best_reply, x):
            return self.reply_jacobian(x)
        return products(self.best_reply, x)

    @property
    def _replies_by_differences(self) -> bool:
        """Whether the game has no formula for ∂G/∂x. An override makes a built-in one wrong."""
        return True

    @property
    def _has_analytic_jacobian(self) -> bool:
        """Whether ∂F/∂x comes from a formula."""
        return overrides(self, "jacobian") or not self._replies_by_differences

    @property
    def _residual_is_gap(self) -> bool:
        """Whether ∂F/∂x is ∂G/∂x - I at an equilibrium."""
        return not overrides(self, "residual", owner=GameEquations)

    @property
    def _may_have_kinks(self) -> bool:
        """Whether a path of the smoothed game that stalls may have met a kink."""
        return True

    @property
    def _has_natural_start(self) -> bool:
        """Whether the first state is where the industry is born, and not merely the first."""
        return False

    @property
    def _needs_no_checks(self) -> bool:
        """Whether the class is one of ours, with no fields or methods of a user's."""
        return False

    @property
    def _describes_states(self) -> bool:
        return overrides(self, "by_state", owner=GameEquations)

    def _at(self, name: str, value: float) -> Self:
        """Return the game at a value of one parameter that is known to be valid."""
        return self.replace(**{name: value})

    def _differences(self, hook: str, x: Array) -> Differences:
        known = _PATTERNS.setdefault(type(self), {})
        if (hook, len(x)) not in known:
            known[hook, len(x)] = Differences(len(x))
        return known[hook, len(x)]
