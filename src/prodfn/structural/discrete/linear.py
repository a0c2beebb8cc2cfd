"""A game whose payoffs are linear in the parameters to estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.play import Play, Slopes
from prodfn.equilibrium.discrete.tables import Rules, Table


@dataclass(frozen=True, eq=False)
class LinearGame:
    """Each player's payoffs have a column for each parameter, and last one for the rest."""

    rules: Rules
    payoffs: list[Table]

    @classmethod
    def read(
        cls, game_at: Callable[[Array], DiscreteGame], names: list[Column], at: Array, steps: Array
    ) -> Self:
        """Find the columns by moving each parameter from `at`, and check that they add up."""
        base, moved = game_at(at), [game_at(at + step) for step in np.diag(steps)]
        if bad := [n for n, game in zip(names, moved, strict=True) if not _same_rules(base, game)]:
            raise SpecificationError(
                f"This method estimates only parameters of the payoffs, but {listing(bad)} changes "
                "the discounting, the states or their moves. Use fit(method='ml')."
            )
        shares = np.random.default_rng(0).uniform(0.3, 0.7, len(at))
        trial, payoffs = game_at(at + shares * steps), []
        for i, payoff in enumerate(base._stated[0]):
            slopes = [
                (game._stated[0][i] - payoff) / h for game, h in zip(moved, steps, strict=True)
            ]
            rest = payoff - sum(slope * value for slope, value in zip(slopes, at, strict=True))
            payoffs.append(base._grid.pack([*slopes, rest], "payoff"))
            change = sum(slope * h for slope, h in zip(slopes, shares * steps, strict=True))
            if np.abs(trial._stated[0][i] - payoff - change).max() > 1e-9 * (
                1 + np.abs(payoff).max()
            ):
                raise SpecificationError(
                    f"The payoffs are not linear in {listing(names, most=12)}, as this method "
                    "needs. Use fit(method='ml')."
                )
        return cls(base._rules, payoffs)

    def of_draws(self, draws: Any) -> Self:
        """Return the game of some draws."""
        return replace(self, rules=self.rules.of_draws(draws))

    def best_replies(self, gains: Array) -> "Replies":
        """Return Ψ at these gains, for any parameters."""
        play, columns = Play(self.rules, gains), self.payoffs[0].values.shape[1]
        return Replies(self, play, *play.reply(self.payoffs, np.eye(columns)[-1]))


@dataclass(frozen=True, eq=False)
class Replies:
    """Ψ and the values at some gains, with a column for each parameter and one for the rest."""

    game: LinearGame
    play: Play
    gains: Array
    values: Array

    def slopes(self, params: Array) -> Slopes:
        """Return ∂Ψ at parameters indexed [draw, parameter]."""
        payoffs = [Table(combined(t.values, params)[:, None], t.groups) for t in self.game.payoffs]
        return Slopes(
            self.play, payoffs, combined(self.gains, params), combined(self.values, params)
        )

    def newton_step(self, params: Array) -> Array:
        """Return one Newton step towards the equilibrium, again linear in the parameters."""
        gaps = self.gains.copy()
        gaps[:, -1] -= self.play.gains
        step = self.slopes(params).solve(gaps)
        step[:, -1] += self.play.gains
        return step


def combined(columns: Array, params: Array) -> Array:
    """Add up columns indexed [draw, column, ...], with the parameters and then one as weights."""
    weights = np.append(params, np.ones((len(params), 1)), axis=1)[:, None]
    return (weights @ columns.reshape(*columns.shape[:2], -1)).reshape(-1, *columns.shape[2:])


def _same_rules(first: DiscreteGame, second: DiscreteGame) -> bool:
    parts = ("discount", "later", "chances", "bars")
    return all(np.array_equal(getattr(first._rules, x), getattr(second._rules, x)) for x in parts)
