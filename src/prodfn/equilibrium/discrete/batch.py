"""Many discrete games that differ only in their numbers, read and solved as one batch."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from prodfn.core.arguments import overrides
from prodfn.core.errors import EstimationError, SpecificationError, listing
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.best_reply import PolicyValuation, ReplyJacobian, is_sparse
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tables import Table, TransitionRules, same_layout
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of

# Games are solved in groups whose Jacobians hold about this many numbers, which stay in the cache.
_ENTRIES = 4e5
# A last Newton step from a gap this small leaves only rounding.
_CLOSE, _NEAR, _LONGEST_STEP = 1e-5, 3e-3, 3.0
# A solution this far from its prediction may lie on another branch.
JUMP = 1.0
_FEW_GAMES = 3


class Changes(NamedTuple):
    """Slopes of a batch's tables, with a column for each parameter."""

    payoffs: list[Table]
    # Of the chances of moves, and of those times the discount: [game, column, outcome, row,
    # profile]. None if they are zero.
    chances: Array | None
    discounted: Array | None

    def of_games(self, some: Indices) -> "Changes":
        """Return the slopes of some games."""
        moves = (x if x is None or len(x) == 1 else x[some] for x in self[1:])
        return Changes([table.of_draws(some) for table in self.payoffs], *moves)


@dataclass(frozen=True, eq=False)
class Batch:
    """A game, and the fields that take another value in each of `count` copies of it."""

    game: DiscreteGame
    # Each is indexed [copy], or [copy, entry] for a field that is a tuple.
    fields: Mapping[str, Array]
    count: int
    # Each player's payoffs on the grid. The copy is a first axis, where they differ.
    stated: list[Array]
    rules: TransitionRules

    @classmethod
    def read(cls, game: DiscreteGame, fields: Mapping[str, Array], count: int) -> Self:
        """Call the game's methods once, with arrays as its fields; or else once for each copy."""
        if not fields:
            return cls(game, fields, count, tables_of(game).stated[0], tables_of(game).rules)
        ends = [_member(game, fields, i) for i in (0, count - 1)]
        if count > _FEW_GAMES:
            # The user's code may fail on arrays in any way, or keep numbers that it derived before.
            with suppress(Exception):
                batch = cls(game, fields, count, *_read_at_once(ends[0], fields, count))
                if all(batch._agrees(i, tables_of(ends[i])) for i in (0, -1)):
                    return batch
        inner = [_member(game, fields, i) for i in range(1, count - 1)]
        members = [tables_of(each) for each in [ends[0], *inner, ends[1]][:count]]
        return cls(game, fields, count, *_stacked(members, fields))

    @property
    def payoffs(self) -> list[Table]:
        """Each player's table."""
        grid = tables_of(self.game).grid
        return [grid.pack([each], "payoff", self.count) for each in self.stated]

    def member(self, i: int) -> DiscreteGame:
        """Return one copy as a game of its own."""
        return _member(self.game, self.fields, i)

    def solve(
        self, gains: Array, changes: Changes | None = None, steps: int = 6, gives_up: bool = True
    ) -> tuple[Array, Array]:
        """Run Newton's method in each game. Return the equilibria, NaN where it fails.

        See :eq:`entry-slopes` in the manual.

        With `gives_up`, the first failure ends the work.

        Return too how they respond to the `changes`, by the implicit function theorem:
        (I - ∂Ψ/∂d)⁻¹ ∂Ψ/∂θ, indexed [game, column, player, action, state].
        """
        columns = changes.payoffs[0].values.shape[1] if changes else 0
        gains, payoffs = gains.copy(), self.payoffs
        response = np.zeros((self.count, columns, *gains.shape[1:]))
        for group in self._groups():
            # The slopes cost as much as a step, so they wait until the equilibria are near.
            for own, enough in ((None, _NEAR), (changes, _CLOSE)):
                going = group[np.isfinite(gains[group].sum(axis=(1, 2, 3)))]
                for _ in range(steps):
                    if len(going):
                        going = self._step(going, gains, payoffs, own, response, enough)
                gains[going] = np.nan
                if gives_up and len(going):
                    return gains, response
        return gains, response

    def solve_from_afar(self, gains: Array) -> Array:
        """Return equilibria by Newton's method, or where that fails, by damped best replies."""
        found = self.solve(np.broadcast_to(gains, (self.count, *gains.shape[1:])), None, 25, False)[
            0
        ]
        lost, payoffs = np.isnan(found.sum(axis=(1, 2, 3))), self.payoffs
        if not lost.any():
            return found
        found = np.where(lost[:, None, None, None], gains, found)
        for group in self._groups():
            for _ in range(200 if len(some := group[lost[group]]) else 0):
                play, tables = self._play(some, found, payoffs)
                found[some] += (play.reply(tables)[0][:, 0] - play.gains) / 2
        return self.solve(found, steps=25)[0]

    def follow_to_scenario(self, gains: Array, new: Self) -> Array:
        """Carry the equilibria to another batch, along a straight line of payoffs and moves."""
        if new.rules.infeasible.shape != self.rules.infeasible.shape:
            raise SpecificationError("A scenario may not change the numbers of players and states.")
        done, step = 0.0, 1.0
        while done < 1:
            share = min(done + step, 1.0)
            moved = self._towards(new, share).solve(gains)[0]
            if np.abs(moved - gains).max() < JUMP:
                gains, done, step = moved, share, 1.5 * step
            elif (step := step / 3) < 1e-4:
                raise EstimationError(
                    f"In some market the estimated equilibrium lasts for only {done:.0%} of the "
                    "way to the scenario. Try a smaller change."
                )
        return gains

    def mean_outcomes(self, gains: Array, mass: Array, periods: int) -> dict[Any, float]:
        """Average the game's `by_state` over periods, from a mass indexed [game, state]."""
        totals: dict[Any, float] = {}
        payoffs = self.payoffs
        for some in self._groups():
            play, tables = self._play(some, gains, payoffs)
            now, visits = mass[some], mass[some].copy()
            moves = play.moves.operator() if play.is_factored else play.transitions()
            for _ in range(periods - 1):
                now = (now[:, None] @ moves)[:, 0] if moves.ndim == 3 else (moves.T @ now[0])[None]
                visits += now
            if overrides(self.game, "by_state"):
                frames = (self.member(i).by_state(gains[i].ravel()) for i in some)
                own = [frame.select_dtypes(["number", "bool"]) for frame in frames]
                outcomes = {name: np.array([each[name] for each in own]) for name in own[0]}
            else:
                outcomes = self.game._outcomes(play, tables)
            for name, each in outcomes.items():
                totals[name] = totals.get(name, 0.0) + float((each * visits).sum()) / periods
        return totals

    def _step(
        self,
        some: Indices,
        gains: Array,
        payoffs: list[Table],
        changes: Changes | None,
        response: Array,
        enough: float,
    ) -> Indices:
        """Take a Newton step in place, and return the games where it was longer than `enough`."""
        play, tables = self._play(some, gains, payoffs)
        reply, values = play.reply(tables)
        sides = reply - play.gains[:, None]
        if enough > _CLOSE > np.abs(sides).max():
            return some[:0]
        solve = ReplyJacobian(play, tables, reply[:, 0], values[:, 0]).solver()
        if changes:
            sides = np.hstack([sides, _direct(play, values, changes.of_games(some))])
        found = solve(sides)
        size = np.abs(found[:, :1]).max(axis=(2, 3, 4), keepdims=True)
        gains[some] += (found[:, :1] / np.maximum(size / _LONGEST_STEP, 1))[:, 0]
        if changes:
            response[some] = found[:, 1:]
        return some[size.ravel() > enough]

    def _groups(self) -> Iterator[Indices]:
        size = max(int(_ENTRIES / self.rules.infeasible[:, 1:].size ** 2), 1)
        if is_sparse(self.rules.infeasible.shape[-1], self.rules.later[:, 0].size):
            size = 1
        return (np.arange(i, min(i + size, self.count)) for i in range(0, self.count, size))

    def _play(
        self, some: Indices, gains: Array, payoffs: list[Table]
    ) -> tuple[PolicyValuation, list[Table]]:
        tables = [table.of_draws(some) for table in payoffs]
        return PolicyValuation(self.rules.of_draws(some), gains[some]), tables

    def _towards(self, new: Self, share: float) -> Self:
        def mixed(old: Any, later: Any) -> Any:
            return old + share * (later - old)

        rules = replace(new.rules, discount=mixed(self.rules.discount, new.rules.discount))
        if same_layout(self.rules, new.rules):
            rules = replace(rules, chances=mixed(self.rules.chances, new.rules.chances))
        return replace(new, stated=list(map(mixed, self.stated, new.stated)), rules=rules)

    def _agrees(self, i: int, member: GameTables) -> bool:
        ours = [x[i] if x.ndim > member.grid.arguments[1][0].ndim else x for x in self.stated]
        theirs = [*member.stated[0], member.rules.chances[0]]
        pairs = zip([*ours, self.rules.chances[i]], theirs, strict=True)
        is_close = all(np.allclose(*pair, rtol=1e-12, atol=1e-12) for pair in pairs)
        return is_close and same_layout(self.rules, member.rules, "discount")


def _direct(play: PolicyValuation, values: Array, changes: Changes) -> Array:
    """Return ∂Ψ/∂θ. A change in the moves or the discount acts like one in the payoffs."""
    flows = play.flows(changes.payoffs)
    if changes.discounted is not None:
        later = values[:, 0].swapaxes(0, 1)[:, :, None][..., play.rules.later]
        tables = [Table((changes.discounted * own).sum(axis=2), play.rules.groups) for own in later]
        flows = flows + play.flows(tables)
    return play.direct_response(flows)


def _member(game: DiscreteGame, fields: Mapping[str, Array], i: int) -> DiscreteGame:
    own = {name: tuple(x[i].tolist()) if x.ndim > 1 else float(x[i]) for name, x in fields.items()}
    return game.replace(**own)


def _read_at_once(
    first: DiscreteGame, fields: Mapping[str, Array], count: int
) -> tuple[list[Array], TransitionRules]:
    wide, grid = copy.copy(first), tables_of(first).grid
    shape = count, *[1] * (len(grid.shape) + grid.players)
    for name, x in fields.items():
        vars(wide)[name] = tuple(y.reshape(shape) for y in x.T) if x.ndim > 1 else x.reshape(shape)
    stated = []
    for i in range(grid.players):
        payoff = np.asarray(tables_of(wide).call("payoff", i), dtype=float)
        is_barred = np.isneginf(payoff)
        is_uneven = payoff.ndim == len(shape) and (is_barred != is_barred[0]).any()
        if is_uneven or not (np.isfinite(payoff) | is_barred).all():
            raise ValueError("Reading each game by itself will name the fault.")
        stated.append(wide.precision * np.where(is_barred, 0.0, payoff))
    later, chances, groups = grid.read_moves(tables_of(wide).call("next_states"), count)
    return stated, replace(tables_of(first).rules, later=later, chances=chances, groups=groups)


def _stacked(
    members: list[GameTables], fields: Mapping[str, Array]
) -> tuple[list[Array], TransitionRules]:
    rules, grid = members[0].rules, members[0].grid
    if not all(same_layout(rules, each.rules, "discount") for each in members):
        raise SpecificationError(
            f"{listing(fields)} may change payoffs and the chances of moves, but not the discount "
            "factor, the actions that are barred or the states that may follow."
        )
    if len(members) == 1:
        return members[0].stated[0], rules
    ones = np.ones((1,) * grid.arguments[1][0].ndim)
    by_player = zip(*(each.stated[0] for each in members), strict=True)
    stated = [np.array(np.broadcast_arrays(ones, *payoffs)[1:]) for payoffs in by_player]
    return stated, replace(rules, chances=np.concatenate([each.rules.chances for each in members]))
