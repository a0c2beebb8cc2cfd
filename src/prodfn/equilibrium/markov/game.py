"""What the solvers need to know of a game."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from prodfn.core.errors import SpecificationError
from prodfn.core.memory import check_memory
from prodfn.core.parameters import Parametrized
from prodfn.core.types import Array
from prodfn.equilibrium.markov.linear import Factors, sparse_factors
from prodfn.equilibrium.markov.results import Equilibrium


class Game(Parametrized, ABC):
    """A dynamic game whose equilibrium is a vector x of values and policies.

    Subclass it as a frozen dataclass, whose fields are the parameters, and write `initial_guess`,
    `best_reply` and `transition`. The other methods are optional, and add speed.
    """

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
        """Return ∂F/∂x, dense or sparse; by default by differences."""
        return _differences(self.residual, x)

    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, for its stability; by default by differences."""
        return _differences(self.best_reply, x)

    def factorize(self, x: Array) -> Factors:
        """Return ∂F/∂x ready to solve: an object with `solve(b)`, and its determinant's `sign`."""
        return sparse_factors(self.jacobian(x))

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

    def smoothed(self) -> Self:
        """Return the game with any kinks rounded off, for the homotopy to follow."""
        return self

    def equilibrium(self, **fields: Any) -> Any:
        """Wrap a solver's result. Return a subclass of `Equilibrium` to add your own analysis."""
        return Equilibrium(game=self, **fields)

    def index_at(self, x: Array) -> int:
        """Return the sign of det(I - ∂G/∂x) at an equilibrium; 0 if singular or not known."""
        if self._overrides(Game, "residual") and not self._residual_keeps_index:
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

    def _overrides(self, owner: type, *hooks: str) -> bool:
        """Tell whether a subclass changed a hook that one of the owner's shortcuts stands for."""
        return any(getattr(type(self), hook) is not getattr(owner, hook) for hook in hooks)


def check_game(game: Game) -> None:
    """Refuse what is not a game, or a game whose methods disagree on the shape of x."""
    if not isinstance(game, Game):
        raise SpecificationError(f"Expected a Game, such as a LearningGame, not {game!r}.")
    guess = np.asarray(game.initial_guess(), dtype=float)
    for hook in ("best_reply", "residual"):
        if guess.ndim != 1 or np.shape(getattr(game, hook)(guess)) != guess.shape:
            raise SpecificationError(
                f"initial_guess and {hook} must return flat vectors of one length."
            )


def _differences(function: Callable[[Array], Array], x: Array) -> Any:
    check_memory(2.0 * len(x) ** 2, "A Jacobian by differences", "Write the game's jacobian.")
    base, columns = function(x), np.empty((len(x), len(x)))
    for i, step in enumerate(1e-7 * (1 + np.abs(x))):
        moved = x.copy()
        moved[i] += step
        columns[i] = (function(moved) - base) / (moved[i] - x[i])
    return scipy.sparse.csr_array(columns.T)
