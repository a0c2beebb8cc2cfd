"""A game whose payoffs are linear in the parameters to estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.play import Play
from prodfn.equilibrium.discrete.slopes import Slopes
from prodfn.equilibrium.discrete.tables import Rules, Table, with_first_action
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of

# A solve that is suddenly slow means that a round overshot, and giving up gets that round halved.
# After this many, it is the game that is hard.
_HASTY_FAILURES = 3


class NotLinear(SpecificationError):
    """A parameter enters the game otherwise than by linear payoffs."""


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
        base = tables_of(game_at(at))
        moved = [tables_of(game_at(at + step)) for step in np.diag(steps)]
        if bad := [n for n, game in zip(names, moved, strict=True) if not _same_rules(base, game)]:
            raise NotLinear(
                f"This method estimates only parameters of the payoffs, but {listing(bad)} changes "
                "the discounting, the states or their moves. Use fit(method='ml')."
            )
        shares = np.random.default_rng(0).uniform(0.3, 0.7, len(at))
        trial, payoffs = tables_of(game_at(at + shares * steps)), []
        for i, payoff in enumerate(base.stated[0]):
            slopes = [
                (game.stated[0][i] - payoff) / h for game, h in zip(moved, steps, strict=True)
            ]
            rest = payoff - sum(slope * value for slope, value in zip(slopes, at, strict=True))
            payoffs.append(base.grid.pack([*slopes, rest], "payoff"))
            change = sum(slope * h for slope, h in zip(slopes, shares * steps, strict=True))
            gap = np.abs(trial.stated[0][i] - payoff - change).max()
            if gap > 1e-9 * (1 + np.abs(payoff).max()):
                raise NotLinear(
                    f"The payoffs are not linear in {listing(names, most=12)}, as this method "
                    "needs. Use fit(method='ml')."
                )
        return cls(base.rules, payoffs)

    def of_draws(self, draws: Any) -> Self:
        """Return the game of some draws."""
        return replace(self, rules=self.rules.of_draws(draws))

    def best_replies(self, gains: Array) -> "Replies":
        """Return Ψ at these gains, for any parameters."""
        play = Play(self.rules, gains)
        return Replies(self, play, play.flows(self.payoffs))


@dataclass(eq=False)
class Earlier:
    """What the rounds so far have solved in a factored game, and how often they gave up."""

    values: Array | None = None
    step: Array | None = None
    failures: int = 0


@dataclass(frozen=True, eq=False)
class Replies:
    """Ψ and the values at some gains, with a column for each parameter and one for the rest."""

    game: LinearGame
    play: Play
    flows: Array

    @cached_property
    def values(self) -> Array:
        """The values of the policies. The shocks belong to the rest."""
        return self.play.values(self.flows, np.eye(self.flows.shape[1])[-1])

    @cached_property
    def gains(self) -> Array:
        """The best replies."""
        return self.play.best_gains(self.flows, self.values)

    def slopes(self, params: Array, near: Array | None = None) -> Slopes:
        """Return ∂Ψ at parameters indexed [draw, parameter]. `near` is as in `Play.values`."""
        play = self.play
        payoffs = [Table(combined(t.values, params)[:, None], t.groups) for t in self.game.payoffs]
        if not play.is_factored:
            return Slopes(
                play, payoffs, combined(self.gains, params), combined(self.values, params)
            )
        values = play.values(flows := combined(self.flows, params)[:, None], 1.0, near)
        return Slopes(play, payoffs, play.best_gains(flows, values)[:, 0], values[:, 0])

    def newton_step(self, params: Array, earlier: Earlier) -> Array:
        """Return one Newton step towards the equilibrium, again linear in the parameters.

        A factored game only improves on the solution that the last round left in `earlier`, since
        no round needs more digits than it gains.
        """
        slopes, gains = self.slopes(params, earlier.values), self.play.gains
        if not slopes.is_factored:
            gaps = self.gains.copy()
            gaps[:, -1] -= gains
            step = slopes.solve(gaps)
        else:
            # The last column is the step at these parameters. It shrinks, and so does its error.
            sides = self.play.joined(self.flows)
            sides[:, -1] = with_first_action(slopes.reply - gains)
            is_hasty = earlier.step is not None and earlier.failures < _HASTY_FAILURES
            found = slopes.improved(sides, earlier.step, is_hasty)
            step = found[..., 1:, :].copy()
            step[:, -1] = 2 * step[:, -1] - combined(step, params)
            if np.isfinite(found).all():
                found[:, -1] = 0.0
                earlier.values, earlier.step = slopes.values[:, None], found
            else:
                earlier.failures += 1
        step[:, -1] += gains
        return step


def combined(columns: Array, params: Array) -> Array:
    """Add up columns indexed [draw, column, ...], with the parameters and then one as weights."""
    weights = np.append(params, np.ones((len(params), 1)), axis=1)[:, None]
    return (weights @ columns.reshape(*columns.shape[:2], -1)).reshape(-1, *columns.shape[2:])


def _same_rules(first: GameTables, second: GameTables) -> bool:
    parts = ("discount", "later", "chances", "bars")
    return all(np.array_equal(getattr(first.rules, x), getattr(second.rules, x)) for x in parts)
