"""A game's shocks, payoffs and transitions as arrays.

A profile lists every player's action, and the first player's varies slowest. Each table is stored
only for the state variables on which it depends: an entrant's payoff for the market's size and its
own last action, say. That is what lets ten firms fit in memory.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from prodfn.core.types import Array, Indices, Mask

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LEAST_PROBABILITY = 1e-300
# Up to this many states times profiles, arranging the arrays would cost more than the arithmetic.
_FEW_CELLS = 200
_FEW_PLAYERS, _MANY_VALUES = 5, 2000
# So many numbers stay in the processor's cache between two steps.
_CACHED = 60_000


class ChoiceProbabilities(NamedTuple):
    """Conditional choice probabilities (CCPs), [..., action, state], under shocks of mean zero."""

    ccps: Array
    logs: Array
    # The slope of each log chance in the value of each action but the first: [..., a, b, state].
    scores: Array
    # The expected shock of the action that is chosen: [..., state].
    expected_shock: Array

    @property
    def slopes(self) -> Array:
        """The slopes of the chances themselves, indexed like `scores`."""
        return self.ccps[..., None, :] * self.scores


def logit(values: Array) -> ChoiceProbabilities:
    """Give each action a type-1 extreme value shock."""
    logs = values - values.max(axis=-2, keepdims=True)
    ccps = np.exp(logs)
    total = ccps.sum(axis=-2, keepdims=True)
    ccps /= total
    logs -= np.log(total)
    scores = np.eye(values.shape[-2])[:, 1:, None] - ccps[..., None, 1:, :]
    return ChoiceProbabilities(ccps, logs, scores, -(ccps * logs).sum(axis=-2))


def normal(values: Array) -> ChoiceProbabilities:
    """Give each action a normal shock of variance ½, so that each difference is standard."""
    if values.shape[-2] > 2:
        return _by_quadrature(values)
    leads = values - values[..., ::-1, :]
    logs, log_density = scipy.special.log_ndtr(leads), _log_density(leads)
    scores = np.exp(log_density - logs) * [[-1], [1]]
    return ChoiceProbabilities(
        np.exp(logs), logs, scores[..., None, :], np.exp(log_density[..., 0, :])
    )


def _log_density(z: Array) -> Array:
    return -(z * z + np.log(2 * np.pi)) / 2


def _by_quadrature(values: Array) -> ChoiceProbabilities:
    """Given the shock to one action, it beats the others independently. Integrate over it."""
    own = np.eye(values.shape[-2])[:, :, None]
    leads = np.sqrt(2) * (values[..., :, None, :] - values[..., None, :, :])
    ccps, expected_shock, on_leads = (
        np.zeros(values.shape),
        np.zeros(values.shape),
        np.zeros(leads.shape),
    )
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        beats = scipy.special.log_ndtr(leads + node) * (1 - own)
        wins = weight * np.exp(beats.sum(axis=-2))
        ccps += wins
        expected_shock += wins * node / np.sqrt(2)
        on_leads += wins[..., None, :] * np.exp(_log_density(leads + node) - beats) * (1 - own)
    slopes = np.sqrt(2) * (own * on_leads.sum(axis=-2, keepdims=True) - on_leads)
    floor = np.maximum(ccps, _LEAST_PROBABILITY)
    scores = slopes[..., 1:, :] / floor[..., None, :]
    return ChoiceProbabilities(ccps, np.log(floor), scores, expected_shock.sum(axis=-2))


SHOCKS = {"logit": logit, "normal": normal}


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
class TransitionRules:
    """The transition primitives: all of a game but its payoffs."""

    discount: float
    shocks: str
    # The states that may follow, indexed [outcome, row, profile], and their chances in each draw.
    later: Indices
    chances: Array
    groups: Groups
    # 0 where an action is allowed, indexed [player, action, state].
    infeasible: Array

    def choices(self, gains: Array) -> ChoiceProbabilities:
        """Return choices, given later actions' gains over the first: [..., player, a, state]."""
        values = with_first_action(gains)
        if self._is_barred is not None:
            best = np.where(self._is_barred, -np.inf, values).max(axis=-2, keepdims=True)
            values = np.where(self._is_barred, best + self.infeasible, values)
        return SHOCKS[self.shocks](values)

    @cached_property
    def _is_barred(self) -> Mask | None:
        return self.infeasible < 0 if self.infeasible.any() else None

    def next_means(self, values: Array) -> Table:
        """Return the means of next period's values, which are given as [draw, column, state]."""
        if len(self.chances) == 1 and values.size > _MANY_VALUES:
            means = (self._matrix @ values.reshape(-1, values.shape[-1]).T).T
            return Table(means.reshape(*values.shape[:2], *self.later.shape[1:]), self.groups)
        later = values.take(self.later, axis=-1)
        return Table(np.einsum("dorp,dkorp->dkrp", self.chances, later), self.groups)

    @cached_property
    def _matrix(self) -> Any:
        """The chances of the next states, with a row for each row and profile."""
        sources = np.broadcast_to(
            np.arange(self.later[0].size), (len(self.later), self.later[0].size)
        )
        chances = np.broadcast_to(self.chances[0], self.later.shape).ravel()
        shape = self.later[0].size, self.infeasible.shape[-1]
        matrix = scipy.sparse.csr_array((chances, (sources.ravel(), self.later.ravel())), shape)
        matrix.eliminate_zeros()
        return matrix

    def of_draws(self, draws: Any) -> Self:
        """Return the rules of some draws."""
        return self if len(self.chances) == 1 else replace(self, chances=self.chances[draws])


def with_first_action(gains: Array) -> Array:
    """Put the first action's gain over itself, zero, before the others'."""
    return np.concatenate([np.zeros((*gains.shape[:-2], 1, gains.shape[-1])), gains], axis=-2)


def over_first_action(worth: Array) -> Array:
    """Return each later action's gain over the first."""
    return worth[..., 1:, :] - worth[..., :1, :]


def expect(
    table: Table, ccps: Array, player: int | None, kept: dict[Any, Any] | None = None
) -> Array:
    """Average a table over the actions of a player's rivals, or with None over everyone's.

    `ccps` is indexed [draw, player, action, state], and the result [draw, column, the player's
    action, state]. `kept` holds the profiles' chances for a next call with these chances and rows.
    """
    (draws, players, actions, size), (_, columns, rows, _) = ccps.shape, table.values.shape
    given, kept = [] if player is None else [player], {} if kept is None else kept
    if draws == 1 and size * actions**players <= _FEW_CELLS:
        whole = table.values.take(table.groups.rows, axis=2)
        operands: list[Any] = [
            whole.reshape(-1, columns, size, *[actions] * players),
            range(3 + players),
        ]
        for j in range(players):
            operands += () if j == player else (ccps[0, j], [3 + j, 2])
        return np.asarray(np.einsum(*operands, [0, 1, *(3 + j for j in given), 2]))
    near = _near_players(player, players, columns)
    far = [j for j in range(players) if j not in (*given, *near)]
    values = table.values.reshape(-1, columns, rows, *[actions] * players)
    values = values.transpose(0, 2, 1, *(3 + j for j in (*given, *near, *far)))
    values = values.reshape(len(values), rows, -1, actions ** len(far))
    shape = -1, columns, *[actions] * len(given), size

    def weights(some: list[int]) -> Array:
        """Return the chances of these players' profiles, indexed [draw, row, profile, state]."""
        if (key := tuple(some)) not in kept:
            joint = profile_probabilities(ccps[:, some].take(table.groups.order, axis=-1))
            kept[key] = joint.reshape(draws, -1, rows, size // rows).swapaxes(1, 2)
        return np.asarray(kept[key])

    def means_of(some: slice) -> Array:
        means = values[:, some] @ weights(far)[:, some]
        if not near:
            return means
        means = means.reshape(*means.shape[:2], -1, actions ** len(near), size // rows)
        return np.asarray(np.einsum("drkps,drps->drks", means, weights(near)[:, some]))

    if rows == size and values.shape[-1] <= 4 and not near:
        # Products of so many tiny matrices cost more than a few passes with the state last.
        pairs = zip(
            np.moveaxis(values, (3, 1), (0, 3)), weights(far).T[0].swapaxes(1, 2), strict=True
        )
        return np.reshape(sum(part * weight[:, None] for part, weight in pairs), shape)
    step = max(_CACHED * rows // (values.shape[2] * size), 1)
    parts = [means_of(slice(row, row + step)).swapaxes(1, 2) for row in range(0, rows, step)]
    return np.concatenate(parts, axis=2).reshape(shape).take(table.groups.places, axis=-1)


def _near_players(player: int | None, players: int, columns: int) -> list[int]:
    """Return the rivals to average over last, which spares an array of all profiles in all states.

    They are those in the player's block, so that a whole block shares the chances of the rest.
    """
    if players <= _FEW_PLAYERS:
        return []
    width = math.ceil(players / (2 if columns < 4 else 3))
    first = (player or 0) // width * width
    return [j for j in range(first, min(first + width, players)) if j != player]


def profile_probabilities(ccps: Array) -> Array:
    """Return the chance of each profile of these players, indexed [draw, profile, state]."""
    draws, players, _, size = ccps.shape
    if players < 2:
        return ccps[:, 0] if players else np.ones((draws, 1, size))
    first, second = (
        profile_probabilities(x) for x in (ccps[:, : players // 2], ccps[:, players // 2 :])
    )
    return (first[:, :, None] * second[:, None]).reshape(draws, -1, size)


def rivals_effects(table: Table, player: int, players: int, actions: int) -> Table:
    """Return what each rival's later actions add over her first, as the columns of a table."""
    changed = table.values[:, 0].take(_with_rivals_actions(player, players, actions), axis=-1)
    effects = (changed[:, :, :, 1:] - changed[:, :, :, :1]).transpose(0, 2, 3, 1, 4)
    return Table(effects.reshape(len(effects), -1, *table.values.shape[2:]), table.groups)


@lru_cache(maxsize=64)
def _with_rivals_actions(player: int, players: int, actions: int) -> Indices:
    """Return each profile with one rival's action replaced, indexed [rival, action, profile]."""
    profiles = np.arange(actions**players)
    units = np.delete(actions ** np.arange(players)[::-1], player)[:, None, None]
    return profiles + units * (np.arange(actions)[:, None] - profiles // units % actions)


def same_layout(first: TransitionRules, second: TransitionRules, *also: str) -> bool:
    """Tell whether two games allow the same actions and moves, whatever their chances."""
    parts = ("later", "infeasible", *also)
    return all(np.array_equal(getattr(first, part), getattr(second, part)) for part in parts)
