"""A game's payoffs and transitions as arrays.

A profile lists every player's action, and the first player's varies slowest. Each table is stored
only for the state variables on which it depends: an entrant's payoff for the market's size and its
own last action, say. That is what lets ten firms fit in memory.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import suggestion
from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.shocks import SHOCKS, ActionChances

# Added to the value of an action that is not allowed, which makes its chance exactly zero.
_BARRED = -1e4

# Up to this many states times profiles, arranging the arrays would cost more than the arithmetic.
_TINY = 200


class Groups(NamedTuple):
    """Which states share a row of a table."""

    # The states, sorted by row; each state's place among those; and each state's row.
    order: Indices
    places: Indices
    rows: Indices


class Table(NamedTuple):
    """Numbers indexed [draw, column, row, profile]. Draws of length one are shared by all."""

    values: Array
    groups: Groups

    def of_draws(self, draws: Any) -> "Table":
        """Return the table of some draws."""
        return self if len(self.values) == 1 else Table(self.values[draws], self.groups)


@dataclass(frozen=True, eq=False)
class Rules:
    """All of a game but its payoffs."""

    discount: float
    shocks: str
    # The states that may follow, indexed [outcome, row, profile], and their chances in each draw.
    later: Indices
    chances: Array
    groups: Groups
    # 0 where an action is allowed, indexed [player, action, state].
    bars: Array

    def choices(self, gains: Array) -> ActionChances:
        """Return choices, given later actions' gains over the first: [..., player, a, state]."""
        return SHOCKS[self.shocks](with_first_action(gains) + self.bars)

    def of_draws(self, draws: Any) -> Self:
        """Return the rules of some draws."""
        return self if len(self.chances) == 1 else replace(self, chances=self.chances[draws])


def with_first_action(gains: Array) -> Array:
    """Put the first action's gain over itself, zero, before the others'."""
    return np.concatenate([np.zeros_like(gains[..., :1, :]), gains], axis=-2)


def expect(
    table: Table, chances: Array, given: Sequence[int], kept: dict[Any, Any] | None = None
) -> Array:
    """Average a table over the actions of all players but those `given`.

    `chances` is indexed [draw, player, action, state], and the result [draw, column, each given
    player's action, state]. `kept` holds the profiles' chances for a next call with these chances.
    """
    (draws, players, actions, size), (_, columns, rows, _) = chances.shape, table.values.shape
    others = [j for j in range(players) if j not in given]
    if draws == 1 and size * actions**players <= _TINY:
        whole = table.values[:, :, table.groups.rows].reshape(
            -1, columns, size, *[actions] * players
        )
        operands: list[Any] = [whole, list(range(3 + players))]
        for j in others:
            operands += chances[0, j], [3 + j, 2]
        return np.einsum(*operands, [0, 1, *(3 + j for j in given), 2])
    # With many players, two steps spare an array of all their profiles in every state.
    later = len(others) // (2 if columns < 4 else 3) if len(others) > 4 else 0
    key, kept = (*given, later, id(table.groups)), {} if kept is None else kept
    if key not in kept:
        ordered = chances[:, others][..., table.groups.order]
        kept[key] = *map(profile_chances, np.split(ordered, [later], axis=1)), table.groups
    first, weights, _ = kept[key]
    axes = [0, 2, 1, *(3 + j for j in (*given, *others))]
    values = table.values.reshape(-1, columns, rows, *[actions] * players).transpose(axes)
    if rows == size and weights.shape[1] <= 4 and not later:
        # Products of so many tiny matrices cost more than a few passes with the state last.
        values = np.moveaxis(values, 1, -1)
        values = values.reshape(*values.shape[: 2 + len(given)], -1, size)
        weights = weights.reshape(draws, *[1] * (1 + len(given)), -1, size)
        means = sum(values[..., k, :] * weights[..., k, :] for k in range(weights.shape[-2]))
        return np.asarray(means)
    values = values.reshape(len(values), rows, -1, weights.shape[1])
    means = values @ weights.reshape(draws, -1, rows, size // rows).swapaxes(1, 2)
    if later:
        weights = first.reshape(draws, -1, rows, size // rows)
        means = means.reshape(len(means), rows, -1, actions**later, size // rows)
        means = np.einsum("drkps,dprs->drks", means, weights)
    shape = len(means), columns, *[actions] * len(given), size
    return means.swapaxes(1, 2).reshape(shape)[..., table.groups.places]


def profile_chances(chances: Array) -> Array:
    """Return the chance of each profile of these players, indexed [draw, profile, state]."""
    draws, players, _, size = chances.shape
    joint = np.ones((draws, 1, size))
    for j in range(players):
        joint = (joint[:, :, None] * chances[:, j, None]).reshape(draws, -1, size)
    return joint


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
        bars: Array = np.zeros((len(self.choices), self.size))
        if not (np.isfinite(payoff) | is_barred).all():
            raise SpecificationError(
                f"payoff is NaN or +inf for player {player} in some state. It is called for every "
                "combination of states and actions; use -numpy.inf for an action that is barred."
            )
        if is_barred.any():
            values, groups = self.pack([is_barred], "payoff")
            by_action = values.reshape(-1, *[len(self.choices)] * self.players)
            by_action = np.moveaxis(by_action, 1 + player, 0).reshape(len(bars), len(by_action), -1)
            always = np.asarray(by_action.all(axis=2))
            if (always != by_action.any(axis=2)).any() or always.all(axis=0).any():
                raise SpecificationError(
                    f"A payoff of -inf bars an action. For player {player} it may depend on the "
                    "state but not on rivals' actions, and must leave an action in every state."
                )
            bars = _BARRED * always[:, groups.rows]
        return np.where(is_barred, 0.0, payoff), bars

    def read_moves(self, outcomes: Iterable[Any], draws: int = 1) -> tuple[Indices, Array, Groups]:
        """Turn what `next_states` yields into the first arrays of `Rules`."""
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
