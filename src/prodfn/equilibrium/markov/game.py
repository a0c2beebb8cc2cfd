"""What the solvers need to know of a game."""

from typing import Any

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.equilibrium.markov.equations import GameEquations
from prodfn.equilibrium.markov.results import Equilibrium


class Game(GameEquations, tag="game"):
    """A dynamic game whose equilibrium is a vector x of values and policies.

    Subclass it as a frozen dataclass, whose fields are the parameters, and write `initial_guess`,
    `best_reply` and `transition`. The other methods are optional: `by_state` names the
    states and outcomes, and the rest add speed.

    References
    ----------
    Pakes and McGuire (1994).

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from prodfn.equilibrium import Game, pakes_mcguire
    >>> @dataclass(frozen=True)
    ... class Cournot(Game):  # one state, and x holds the two quantities
    ...     cost: float = 1.0
    ...     def initial_guess(self):
    ...         return np.zeros(2)
    ...     def best_reply(self, x):
    ...         return (10 - self.cost - x[::-1]) / 2
    ...     def transition(self, x):
    ...         return np.eye(1)
    >>> pakes_mcguire(Cournot()).x.round(6)
    array([3., 3.])
    """

    def equilibrium(self, **fields: Any) -> Any:
        """Wrap a solver's result. Return a subclass of `Equilibrium` to add your own analysis."""
        return Equilibrium(game=self, **fields)


def check_game(game: Game) -> None:
    """Refuse what is not a game, or a game whose methods disagree on the shape of x."""
    if not isinstance(game, Game):
        raise SpecificationError(f"Expected a Game, such as a LearningGame, not {game!r}.")
    if game._needs_no_checks:
        return
    guess = np.asarray(game.initial_guess(), dtype=float)
    for hook in ("best_reply", "residual"):
        if guess.ndim != 1 or np.shape(getattr(game, hook)(guess)) != guess.shape:
            raise SpecificationError(
                f"initial_guess and {hook} must return flat vectors of one length."
            )
