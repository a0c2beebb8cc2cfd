"""Evaluate a user's game on all its states and actions, to give the tables that solvers read."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, suggestion
from prodfn.core.errors import ProdfnError, SpecificationError, listing
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.best_reply import (
    PolicyValuation,
    ReplyJacobian,
    check_size,
    is_factored,
)
from prodfn.equilibrium.discrete.tables import Groups, Table, TransitionRules
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS

# A barred action is valued this far below the best allowed one, so its chance is exactly zero.
_BARRED = -1e4


@dataclass(frozen=True, eq=False)
class Grid:
    """All states and profiles, as arrays with an axis for each state variable and each player."""

    levels: Mapping[Any, Array]
    choices: Array
    players: int

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each state variable."""
        return tuple(map(len, self.levels.values()))

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @property
    def index(self) -> pd.Index:
        """The states' labels."""
        index = pd.MultiIndex.from_product(list(self.levels.values()), names=list(self.levels))
        return index if index.nlevels > 1 else index.get_level_values(0)

    @cached_property
    def arguments(self) -> tuple[dict[Any, Array], list[Array]]:
        """The `state` and `actions` that a game's methods are given."""
        axes = np.meshgrid(
            *self.levels.values(), *[self.choices] * self.players, indexing="ij", sparse=True
        )
        for axis in axes:
            axis.flags.writeable = False
        return dict(zip(self.levels, axes, strict=False)), list(axes[len(self.shape) :])

    def pack(self, arrays: Sequence[Any], hook: str, draws: int = 1) -> Table:
        """Stack arrays as the columns of a table, over the state variables that any depends on.

        With several `draws`, an array may have one more axis, in front, for those.
        """
        full = (draws, *self.shape, *[len(self.choices)] * self.players)
        shapes = []
        for given in map(np.shape, arrays):
            shape = given if draws > 1 and len(given) == len(full) else (1, *given)
            shapes.append(shape if given else (1,) * len(full))
            sizes = zip(shapes[-1], full, strict=False)
            if len(shapes[-1]) != len(full) or any(n not in (1, m) for n, m in sizes):
                raise SpecificationError(
                    f"{hook} must combine its arguments element by element, as with + and "
                    f"numpy.where, but returned an array of shape {given}."
                )
        kept = np.broadcast_shapes(*shapes)[: 1 + len(self.shape)]
        values = np.stack([np.broadcast_to(x, (*kept, *full[len(kept) :])) for x in arrays], 1)
        packed = values.reshape(kept[0], len(arrays), math.prod(kept[1:]), -1)
        return Table(packed, _groups(self.shape, kept[1:]))

    def read_payoff(self, payoff: Any, player: int) -> tuple[Array, Array]:
        """Split a payoff into finite numbers, and the bars on actions, indexed [action, state]."""
        payoff = np.asarray(payoff, dtype=float)
        is_barred = np.isneginf(payoff)
        infeasible: Array = np.zeros((len(self.choices), self.size))
        if not (np.isfinite(payoff) | is_barred).all():
            raise SpecificationError(
                f"payoff is NaN or +inf for player {player} in some state. It is called for every "
                "combination of states and actions; use -numpy.inf for an action that is barred."
            )
        if is_barred.any():
            values, groups = self.pack([is_barred], "payoff")
            by_action = values.reshape(-1, *[len(self.choices)] * self.players)
            by_action = np.moveaxis(by_action, 1 + player, 0).reshape(
                len(infeasible), len(by_action), -1
            )
            always = np.asarray(by_action.all(axis=2))
            if (always != by_action.any(axis=2)).any() or always.all(axis=0).any():
                raise SpecificationError(
                    f"A payoff of -inf bars an action. For player {player} it may depend on the "
                    "state but not on rivals' actions, and must leave an action in every state."
                )
            infeasible = _BARRED * always[:, groups.rows]
        return np.where(is_barred, 0.0, payoff), infeasible

    def read_moves(self, outcomes: Iterable[Any], draws: int = 1) -> tuple[Indices, Array, Groups]:
        """Turn what `next_states` yields into the first arrays of `TransitionRules`."""
        chances, later = [], []
        for outcome in outcomes:
            if not (
                isinstance(outcome, tuple) and len(outcome) == 2 and hasattr(outcome[1], "keys")
            ):
                raise SpecificationError(
                    "next_states must yield pairs of a probability and a dict of new values."
                )
            chances.append(np.asarray(outcome[0], dtype=float))
            later.append(self._positions(outcome[1], chances[-1]))
        if not chances:
            raise SpecificationError("next_states must yield at least one outcome.")
        values, groups = self.pack([*chances, *later], "next_states", draws)
        weights, places = np.split(values, 2, axis=1)
        if (places != places[0]).any():
            raise SpecificationError("The states that may follow differ between the games.")
        totals = weights.sum(axis=1)
        if not (np.abs(totals - 1).max() < 1e-8 and weights.min() > -1e-12):
            raise SpecificationError(
                "The probabilities that next_states yields must not be negative and must sum to "
                f"one, but they sum to between {totals.min():g} and {totals.max():g}."
            )
        return places[0].astype(int), np.ascontiguousarray(weights), groups

    def _positions(self, changes: Mapping[Any, Any], chance: Array) -> Indices:
        for name in changes.keys() - self.levels.keys():
            raise SpecificationError(
                f"next_states sets {name!r}, which is no state variable. "
                f"{suggestion(name, list(self.levels))}"
            )
        position = np.zeros((), dtype=int)
        for name, levels in self.levels.items():
            values = np.asarray(changes.get(name, self.arguments[0][name]))
            places = places_among(values, levels)
            if (places < 0).any() and (is_lost := (places < 0) & (chance > 0)).any():
                strays = np.unique(np.broadcast_to(values, is_lost.shape)[is_lost]).tolist()
                raise SpecificationError(
                    f"next_states moves {name!r} to {listing(strays)}, which is not among its "
                    "levels in `states`. Keep it inside, as with numpy.clip."
                )
            position = position * len(levels) + np.maximum(places, 0)
        return position


def places_among(values: Array, levels: Array) -> Indices:
    """Return each value's place among some levels, or -1. Numbers may be off by rounding."""
    if values.dtype.kind not in "biuf" or levels.dtype.kind not in "biuf":
        return pd.Index(levels).get_indexer(values.ravel()).reshape(values.shape)
    order = np.argsort(levels)
    ordered = levels[order].astype(float)
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)
    is_near = np.abs(ordered[nearest] - values) <= 1e-7 * np.abs(ordered).max()
    return np.where(is_near, order[nearest], -1)


@lru_cache(maxsize=64)
def _groups(shape: tuple[int, ...], kept: tuple[int, ...]) -> Groups:
    rows = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()
    order = np.argsort(rows, kind="stable")
    return Groups(order, np.argsort(order), rows)


class GameTables:
    """A `DiscreteGame` as arrays, each read when it is first needed."""

    def __init__(self, game: Any) -> None:
        # The game keeps these tables, so a copy spares a cycle that would delay freeing them.
        self._game = copy.copy(game)
        self._last_replied: dict[bytes, tuple[PolicyValuation, Array, Array]] = {}

    @cached_property
    def grid(self) -> Grid:
        """All states and profiles of actions."""
        given = self._game.states() if callable(self._game.states) else self._game.states
        if not isinstance(given, Mapping) or not given:
            raise SpecificationError("states must return a dict such as {'age': range(20)}.")
        levels = {name: _distinct(f"states[{name!r}]", each, 1) for name, each in given.items()}
        players = check_integer("players", self._game.players, 1)
        grid = Grid(levels, _distinct("actions", self._game.actions, 2), players)
        check_size(grid.size, players, len(grid.choices))
        return grid

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of x: [player, action but the first, state]."""
        return self.grid.players, len(self.grid.choices) - 1, self.grid.size

    @cached_property
    def stated(self) -> tuple[list[Array], Array]:
        """Each player's payoff on the grid, and the bars on actions."""
        grid = self.grid
        read = [grid.read_payoff(self.call("payoff", i), i) for i in range(grid.players)]
        return [self._game.precision * each[0] for each in read], np.array(
            [each[1] for each in read]
        )

    @cached_property
    def payoffs(self) -> list[Table]:
        """Each player's table."""
        return [self.grid.pack([payoff], "payoff") for payoff in self.stated[0]]

    @cached_property
    def rules(self) -> TransitionRules:
        """All of the game but its payoffs."""
        grid = self.grid
        later, chances, groups = grid.read_moves(self.call("next_states"))
        rules = TransitionRules(
            self._game.discount, self._game.shocks, later, chances, groups, self.stated[1]
        )
        if not is_factored(rules):
            check_size(grid.size, grid.players, len(grid.choices), len(later))
        return rules

    def call(self, hook: str, *first: int) -> Any:
        """Return what one of the user's methods gives on the whole grid."""
        state, actions = self.grid.arguments
        try:
            found = getattr(self._game, hook)(*first, dict(state), list(actions))
            return found if first else list(found)
        except (TypeError, ValueError) as error:
            if isinstance(error, ProdfnError):
                raise
            raise SpecificationError(
                f"{hook} failed on arrays of all states and actions ({error}). Use numpy.where in "
                "place of `if`, NumPy's functions in place of math's, and Python's sum(actions)."
            ) from error

    def play(self, x: Array) -> PolicyValuation:
        """Return the valuation of the policies x."""
        if np.shape(x) != (size := math.prod(self.shape),):
            raise SpecificationError(f"x must hold {size:,} numbers, not {np.shape(x)}.")
        return PolicyValuation(self.rules, np.reshape(x, (1, *self.shape)))

    def replied(self, x: Array) -> tuple[PolicyValuation, Array, Array]:
        """Return play by x, with Ψ and the values. Newton's method asks twice at each point."""
        x = np.array(x, dtype=float)
        if (found := self._last_replied.get(key := x.tobytes())) is None or x.ndim != 1:
            found = (play := self.play(x)), *play.reply(self.payoffs)
            if len(x) <= FEW_UNKNOWNS:
                self._last_replied = {key: found}
        return found

    def slopes(self, x: Array) -> ReplyJacobian:
        """Return ∂Ψ at x."""
        play, reply, values = self.replied(x)
        return ReplyJacobian(play, self.payoffs, reply[:, 0], values[:, 0])


def tables_of(game: Any) -> GameTables:
    """Return a game's tables. The attribute is private, as a public name may be a user's field."""
    return game._tables


def _distinct(name: str, values: Any, least: int) -> Array:
    levels = np.array(list(values) if isinstance(values, Iterable) else [])
    if levels.ndim != 1 or len(levels) < least or len(set(levels.tolist())) < len(levels):
        raise SpecificationError(
            f"{name} must list at least {least} distinct values, such as (0, 1), not {values!r}."
        )
    return levels.astype(int) if levels.dtype == bool else levels
