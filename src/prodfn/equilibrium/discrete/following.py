"""Follow an equilibrium from one game to another, however many parameters differ."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.game import DiscreteGame, residual_factors
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, newton
from prodfn.equilibrium.markov.path import trace


@dataclass(frozen=True)
class _Blend(Game, tag="blend"):
    """Mixes two games' best replies. Ψ is linear in payoffs, so that is to mix the payoffs."""

    old: DiscreteGame
    new: DiscreteGame
    share: float = 0.0

    limits: ClassVar = {"share": (-1.0, 1.0, "[]")}

    def initial_guess(self) -> Array:
        return self.old.initial_guess()

    def best_reply(self, x: Array) -> Array:
        return self._mixed("best_reply", x)

    def transition(self, x: Array) -> Any:
        return self._mixed("transition", x)

    def factorize(self, x: Array) -> Factors:
        return residual_factors(self._mixed("reply_jacobian", x))

    def _mixed(self, hook: str, x: Array) -> Any:
        old, new = (getattr(game, hook)(x) for game in (self.old, self.new))
        return old * (1 - self.share) + new * self.share


def follow(old: DiscreteGame, x: Array, new: DiscreteGame) -> tuple[Array, Array]:
    """Return where the equilibrium x leads, and the shares of the way at which its path turns."""
    if tables_of(new).shape != tables_of(old).shape:
        raise SpecificationError("A scenario may not change the numbers of players and states.")
    path = trace(_Blend(old, new), "share", x, (-1.0, 1.0), 1.0, 1.0)
    found = newton(new, path._places[-1, :-1]) if path.ending == "stop" else None
    if found is None:
        raise EstimationError(
            f"The estimated equilibrium lasts for {np.max(path.values):.0%} of the way to the "
            "scenario, and its path does not arrive. Try a smaller change, or choose among "
            "find_equilibria(results.game.replace(...))."
        )
    return found, path.folds
