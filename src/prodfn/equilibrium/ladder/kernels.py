"""The ladder game's states, and kernels of its best reply and its moves.

The cost of a reply is the mean over the rivals' moves. Where those can lead depends on the rivals
alone, and only their chances on the firm's own rung. So we list the outcomes once for each set of
rivals, and handle all own rungs side by side, in loops that use vector instructions.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from prodfn.core.jit import inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.anonymous import AnonymousStates, multisets, rank, rank_terms
from prodfn.equilibrium.kernels import ramp


class Tables(NamedTuple):
    """A set of rivals is known by its place among all such sets."""

    rivals: Indices
    # The set less one of its members, [set, member]; and such a smaller set plus a rung.
    without: Indices
    joined: Indices
    # Before the common shock, a firm may be one above the top. These are the `rank_terms` of such
    # raised sets, and the set that each becomes without the shock and with it.
    raised_terms: Indices
    unshocked: Indices
    shocked: Indices


@dataclass(frozen=True, eq=False)
class LadderStates(AnonymousStates):
    """Rungs run from 0, an empty slot, to `top`."""

    @cached_property
    def tables(self) -> Tables:
        """What the best reply needs."""
        levels, rivals, others = self.levels, self.rivals, self.firms - 1
        without = np.zeros(rivals.shape, dtype=np.uint32)
        for j in range(others):
            without[:, j] = rank(np.delete(rivals, j, axis=1), levels)
        fewer = multisets(levels, max(others - 1, 0))
        joined = [rank(np.insert(fewer, 0, rung, axis=1), levels) for rung in range(levels)]
        raised = multisets(levels + 1, others).astype(int)
        settled = (rank(self.after_shock(raised, x), levels).astype(np.uint32) for x in (0, 1))
        joins = np.column_stack(joined).astype(np.uint32)
        return Tables(rivals, without, joins, rank_terms(levels + 1, others), *settled)

    @cached_property
    def industries(self) -> Indices:
        """The industry's states, indexed [state, slot], with rising rungs. The first is empty."""
        return multisets(self.levels, self.firms).astype(np.int16)

    @cached_property
    def seats(self) -> Indices:
        """Each slot's own state, indexed like `industries`."""
        return self.views(self.industries)

    def after_shock(self, rungs: Indices, shock: Indices | int) -> Indices:
        """Lower the active firms by the shock, and keep them on the ladder."""
        return np.clip(rungs - shock, 1, self.top) * (rungs > 0)


@lru_cache(maxsize=4)
def ladder_states(firms: int, rungs: int) -> LadderStates:
    """Return the states that all games of this size share."""
    return LadderStates(firms, rungs, 0)


class Costs(NamedTuple):
    """The game's numbers, under the names of its fields."""

    effectiveness: float
    depreciation: float
    discount: float
    investment_cost: float
    salvage: float
    salvage_spread: float
    setup_cost: float
    setup_spread: float
    smoothing: float
    entry_state: int


@inlined
def _uniform_below(value: float, mean: float, spread: float, width: float) -> float:
    """Return the chance that a uniform draw is below a value."""
    z = 0.5 + (value - mean) / (2 * spread)
    return 1.0 if z > 1 + width else ramp(z, width)[0] - ramp(z - 1, width)[0]


@inlined
def invest(costs: Costs, if_fails: float, if_succeeds: float) -> tuple[float, float]:
    """Return the best investment, from (1 + a·x)² = a·gain/cost, and the worth of staying.

    See :eq:`ladder-investment` in the manual.
    """
    a, gain = costs.effectiveness, if_succeeds - if_fails
    odds = math.sqrt(1 + ramp(a * gain / costs.investment_cost - 1, costs.smoothing)[0]) - 1
    return odds / a, if_fails + gain * odds / (1 + odds) - costs.investment_cost * odds / a


@inlined
def stay_or_leave(costs: Costs, worth: float) -> tuple[float, float]:
    """Return the chance of staying, and the mean of the better of its worth and the scrap value.

    See :eq:`ladder-value` in the manual.
    """
    stays = _uniform_below(worth, costs.salvage, costs.salvage_spread, costs.smoothing)
    return stays, stays * worth + (1 - stays) * (costs.salvage + costs.salvage_spread * stays)


@inlined
def _rank(rungs: Indices, terms: Indices, scratch: Indices) -> int:
    """Sort a few rungs by insertion, and return their place among all such sets."""
    for i in range(len(rungs)):
        j = i
        while j and scratch[j - 1] > rungs[i]:
            scratch[j] = scratch[j - 1]
            j -= 1
        scratch[j] = rungs[i]
    place = 0
    for i in range(len(rungs)):
        place += terms[i, scratch[i]]
    return place


@uninterrupted
@kernel
def values_before_shock(tables: Tables, costs: Costs, values: Array) -> Array:
    """Return discounted values as [raised set of rivals, own rung]. Rung 0 is an entrant's."""
    top = len(values) - 1
    later = np.empty((len(tables.shocked), top + 2))
    kept, lost = costs.discount * (1 - costs.depreciation), costs.discount * costs.depreciation
    for r in range(len(later)):
        same, lower = tables.unshocked[r], tables.shocked[r]
        for own in range(1, top + 2):
            later[r, own] = (
                kept * values[min(own, top), same] + lost * values[max(own - 1, 1), lower]
            )
        later[r, 0] = later[r, costs.entry_state]
    return later


@uninterrupted
@kernel
def reply(
    tables: Tables,
    costs: Costs,
    profits: Array,
    later: Array,
    old: Array,
    new: Array,
    first: int,
    end: int,
) -> None:
    """Write the best reply to some sets of rivals.

    `old` and `new` are indexed [(value, investment, stays), own rung, set of rivals].
    """
    rivals, without, joined, terms, _, _ = tables
    others, lanes = rivals.shape[1], np.uint64(old.shape[1])
    # For each rival and each of its ways (out, fails, succeeds): its chances, and where it leads.
    # Arrays are flat, and indices unsigned, or the loops over own rungs would not be vectorised.
    chances, targets = np.ones((3 * others + 1) * old.shape[1]), np.empty((others, 3), np.int64)
    ways, counts = np.empty((others, 3), np.int64), np.empty(others, np.int64)
    chosen, rungs = np.zeros(others, np.int64), np.empty(others, np.int64)
    weights, scratch = np.ones((others + 1) * old.shape[1]), np.empty(others, np.int64)
    if_fails, if_succeeds, values = np.empty(lanes), np.empty(lanes), later.ravel()
    stays, odds, here, its = np.empty(lanes), np.empty(lanes), np.uint64(0), np.uint64(0)
    for r in range(first, end):
        for j in range(others):
            rung, rest = rivals[r, j], without[r, j]
            for own in range(lanes):
                seat = joined[rest, own]
                stays[own], odds[own] = old[2, rung, seat], costs.effectiveness * old[1, rung, seat]
            if not rung:
                # Only one entrant comes in a period, and none if the firm itself is the entrant.
                for own in range(lanes):
                    stays[own], odds[own] = stays[own] * (j == 0 and own > 0), 0.0
            out = np.uint64(3 * j) * lanes
            leaves = fails = succeeds = 0.0
            for own in range(lanes):
                stuck = stays[own] / (1 + odds[own])
                chances[out + own], chances[out + lanes + own] = 1 - stays[own], stuck
                chances[out + lanes + lanes + own] = stuck * odds[own]
                leaves, fails = leaves + abs(1 - stays[own]), fails + abs(stuck)
                succeeds += abs(stuck * odds[own])
            targets[j, 0], targets[j, 1], targets[j, 2] = 0, rung or costs.entry_state, rung + 1
            counts[j] = 0
            for way, total in enumerate((leaves, fails, succeeds)):
                if total != 0:
                    ways[j, counts[j]] = way
                    counts[j] += 1
        for own in range(lanes):
            if_fails[own] = if_succeeds[own] = 0.0
        changed = 0
        while changed >= 0:
            for j in range(changed, others):
                way = ways[j, chosen[j]]
                rungs[j] = targets[j, way]
                here, its = np.uint64(j) * lanes, np.uint64(3 * j + way) * lanes
                for own in range(lanes * np.uint64(j < others - 1)):
                    weights[here + lanes + own] = weights[here + own] * chances[its + own]
            row = np.uint64(_rank(rungs, terms, scratch) * later.shape[1])
            for own in range(lanes):
                weight = weights[here + own] * chances[its + own]
                if_fails[own] += weight * values[row + own]
                if_succeeds[own] += weight * values[row + own + np.uint64(1)]
            changed = others - 1
            while changed >= 0 and chosen[changed] == counts[changed] - 1:
                chosen[changed] = 0
                changed -= 1
            if changed >= 0:
                chosen[changed] += 1
        new[0, 0, r] = new[1, 0, r] = 0.0
        new[2, 0, r] = _uniform_below(
            if_fails[0], costs.setup_cost, costs.setup_spread, costs.smoothing
        )
        for own in range(lanes):
            odds[own], worth = invest(costs, if_fails[own], if_succeeds[own])
            stays[own], if_fails[own] = stay_or_leave(costs, worth)
        for own in range(np.uint64(1), lanes):
            new[0, own, r] = profits[own, r] + if_fails[own]
            new[1, own, r], new[2, own, r] = odds[own], stays[own]


@uninterrupted
@kernel
def moves(
    industries: Indices, chances: Array, terms: Indices, costs: Costs, starts: Indices
) -> tuple[Array, Indices]:
    """Return the entries and columns of the industry's moves, whose rows begin at `starts`.

    `chances` is indexed [state, slot, (out, fails, succeeds)].
    """
    slots, top = industries.shape[1], terms.shape[1] - 1
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    raised, rungs = np.empty(slots, np.int64), np.empty(slots, np.int64)
    scratch = np.empty(slots, np.int64)
    for s in range(len(industries)):
        for place in range(starts[s], starts[s + 1], 2):
            code, chance = (place - starts[s]) // 2, 1.0
            for j in range(slots):
                count = (
                    int(chances[s, j, 0] > 0)
                    + int(chances[s, j, 1] > 0)
                    + int(chances[s, j, 2] > 0)
                )
                skipped, way, code = code % count, 0, code // count
                while skipped or not chances[s, j, way] > 0:
                    skipped -= chances[s, j, way] > 0
                    way += 1
                chance *= chances[s, j, way]
                raised[j] = ((industries[s, j] or costs.entry_state) + way - 1) * (way > 0)
            for shock in range(2):
                for j in range(slots):
                    rungs[j] = min(max(raised[j] - shock, 1), top) * (raised[j] > 0)
                entries[place + shock] = chance * (
                    costs.depreciation if shock else 1 - costs.depreciation
                )
                columns[place + shock] = _rank(rungs, terms, scratch)
    return entries, columns
