"""The equations of a game, and the defaults for what a user leaves out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from prodfn.core.errors import SpecificationError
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

    def residual(self, x: Array) -> Array:
        """Return F(x), which is zero at an equilibrium; by default G(x) - x."""
        return self.best_reply(x) - x

    def jacobian(self, x: Array) -> Any:
        """Return ∂F/∂x, dense or sparse; by default by differences, many columns at a time."""
        return self._differences("residual", x)

    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, for its stability; by default by differences."""
        return self._differences("best_reply", x)

    def factorize(self, x: Array) -> Factors:
        """Return ∂F/∂x ready to solve: an object with `solve(b)`, and its determinant's `sign`."""
        if len(x) <= SMALL and not self._overrides(GameEquations, "jacobian"):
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
        if self._overrides(GameEquations, "residual") and not self._residual_keeps_index:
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
    def _is_built_in(self) -> bool:
        """Whether every method is ours, and needs no checking."""
        return False

    @property
    def _describes_states(self) -> bool:
        return self._overrides(GameEquations, "by_state")

    def _at(self, name: str, value: float) -> Self:
        """Return the game at a value of one parameter that is known to be valid."""
        return self.replace(**{name: value})

    def _overrides(self, owner: type, *hooks: str) -> bool:
        """Tell whether a subclass changed a hook that one of the owner's shortcuts stands for."""
        return any(getattr(type(self), hook) is not getattr(owner, hook) for hook in hooks)

    def _differences(self, hook: str, x: Array) -> Any:
        known = _PATTERNS.setdefault(type(self), {})
        if (hook, len(x)) not in known:
            known[hook, len(x)] = Differences(len(x))
        return known[hook, len(x)].jacobian(getattr(self, hook), x)
