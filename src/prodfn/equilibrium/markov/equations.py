"""The equations of a game, and the defaults for what a user leaves out."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from prodfn.core.errors import SpecificationError
from prodfn.core.hooks import hook, overrides
from prodfn.core.parameters import Parametrized
from prodfn.core.types import Array
from prodfn.equilibrium.markov.colouring import SMALL, Differences, dense_differences
from prodfn.equilibrium.markov.linear import Factors, any_factors, dense_factors, sparse_factors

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
        return self._differences("residual", x)

    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, for its stability; by default by differences."""
        return self._differences("best_reply", x)

    def factorize(self, x: Array) -> Factors:
        """Return ∂F/∂x ready to solve: an object with `solve(b)`, and its determinant's `sign`."""
        if len(x) <= SMALL and not overrides(self, "jacobian", owner=GameEquations):
            return dense_factors(dense_differences(self.residual, x))
        return any_factors(self.jacobian(x))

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

    def index_at(self, x: Array) -> int:
        """Return the sign of det(I - ∂G/∂x) at an equilibrium; 0 if singular or not known."""
        if overrides(self, "residual", owner=GameEquations) and not self._residual_keeps_index:
            return int(
                sparse_factors(scipy.sparse.eye(len(x)) - self.reply_jacobian(x.copy())).sign
            )
        return int(self.factorize(x.copy()).sign) * (-1) ** len(x)

    @property
    def _residual_keeps_index(self) -> bool:
        """Whether an own `residual` falls in each unknown, as G(x) - x does."""
        return False

    @property
    def _may_have_kinks(self) -> bool:
        """Whether a path of the smoothed game that stalls may have met a kink."""
        return True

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

    def _differences(self, hook: str, x: Array) -> Any:
        known = _PATTERNS.setdefault(type(self), {})
        if (hook, len(x)) not in known:
            known[hook, len(x)] = Differences(len(x))
        return known[hook, len(x)].jacobian(getattr(self, hook), x)
