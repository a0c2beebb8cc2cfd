"""The fast solve for a duopoly: eliminate each pair of prices, and factor the banded rest."""

from functools import partial

import numpy as np

from prodfn.core.jit import kernel
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.learning import pricing
from prodfn.equilibrium.learning.pricing import Market
from prodfn.equilibrium.learning.states import StateSpace
from prodfn.equilibrium.markov.linear import Factors

# Rows are swapped only for a much larger pivot, which keeps the band from widening.
_PIVOT_THRESHOLD = 0.05


def duopoly_factors(space: StateSpace, market: Market, x: Array) -> Factors:
    """Factorise the Jacobian of the game without entry and exit."""
    places, below, above = space.band_order
    _, on_later, on_prices = pricing.equations(market, x, True)
    band, ends, blocks, price_sign = _assemble(market, places, below, above, on_later, on_prices)
    multipliers, pivots, depths, sign = _factor(band, ends, below)
    parts = (market, places, on_later, blocks, band, ends, multipliers, pivots, depths)
    return Factors(partial(_solve, *parts), sign * price_sign)


@kernel
def _assemble(
    market: Market, places: Indices, below: int, above: int, on_later: Array, on_prices: Array
) -> tuple[Array, Indices, Array, float]:
    """Return the values' matrix, where entry (i, j) is band[i, j - i + below], and its rows' ends.

    `blocks` holds, for a state s and its mirror t, the response of p_s to the two price equations,
    and then that of the value equation through both prices. Last is the sign of the determinant
    of the price equations.
    """
    size = len(places)
    band, blocks = np.zeros((size, 2 * below + above + 1)), np.empty((size, 4))
    ends, sign = np.arange(size), 1.0
    for s in range(size):
        t, i = market.peers[s, 1], places[s]
        own, cross = on_prices[s, 1, 0], on_prices[s, 1, 1]
        mirror_own, mirror_cross = on_prices[t, 1, 0], on_prices[t, 1, 1]
        scale = 1 / (own * mirror_own - cross * mirror_cross)
        sign *= np.sign(own + cross) if s == t else np.sign(scale) if s < t else 1.0
        first = scale * (on_prices[s, 0, 0] * mirror_own - on_prices[s, 0, 1] * mirror_cross)
        second = scale * (on_prices[s, 0, 1] * own - on_prices[s, 0, 0] * cross)
        blocks[s, 0], blocks[s, 1] = scale * mirror_own, -scale * cross
        blocks[s, 2], blocks[s, 3] = first, second
        band[i, below] -= 1.0
        for k in range(market.successors.shape[1]):
            direct = market.discount * (on_later[s, 0, k] - first * on_later[s, 1, k])
            mirrored = market.discount * second * on_later[t, 1, k]
            for c in range(4):
                j, mirror_j = places[market.successors[s, k, c]], places[market.successors[t, k, c]]
                band[i, j - i + below] += direct * market.chances[s, c]
                band[i, mirror_j - i + below] -= mirrored * market.chances[t, c]
                ends[i] = max(ends[i], j, mirror_j)
    return band, ends, blocks, sign


@kernel
def _factor(band: Array, ends: Indices, below: int) -> tuple[Array, Indices, Indices, float]:
    """Run LU in place, touching only each row's own extent; LAPACK would fill the whole band."""
    size, sign = len(band), 1.0
    multipliers, pivots, depths = np.empty((size, below)), np.arange(size), np.zeros(size, np.int64)
    for k in range(size):
        largest, best = 0.0, 0
        for d in range(1, min(below, size - 1 - k) + 1):
            entry = abs(band[k + d, below - d])
            if entry > 0:
                depths[k] = d
            if entry > largest:
                largest, best = entry, d
        if abs(band[k, below]) < _PIVOT_THRESHOLD * largest:
            for j in range(max(ends[k], ends[k + best]) - k + 1):
                top, other = band[k, below + j], band[k + best, below - best + j]
                band[k, below + j], band[k + best, below - best + j] = other, top
            ends[k], ends[k + best] = ends[k + best], max(ends[k], k + best)
            pivots[k], sign = k + best, -sign
        sign *= np.sign(band[k, below])
        band[k, below] = 1 / band[k, below]
        length = np.uint64(ends[k] - k)
        for d in range(1, depths[k] + 1):
            factor = multipliers[k, d - 1] = band[k + d, below - d] * band[k, below]
            source, target = np.uint64(below + 1), np.uint64(below + 1 - d)
            for j in range(length):
                band[k + d, target + j] -= factor * band[k, source + j]
            ends[k + d] = max(ends[k + d], ends[k])
    return multipliers, pivots, depths, sign


@kernel
def _solve(
    market: Market,
    places: Indices,
    on_later: Array,
    blocks: Array,
    band: Array,
    ends: Indices,
    multipliers: Array,
    pivots: Indices,
    depths: Indices,
    b: Array,
) -> Array:
    size, below = multipliers.shape
    work, found, left = np.empty(size), np.empty(2 * size), b[size:].copy()
    for s in range(size):
        work[places[s]] = b[s] - blocks[s, 2] * left[s] - blocks[s, 3] * left[market.peers[s, 1]]
    for k in range(size):
        entry = work[pivots[k]]
        work[pivots[k]], work[k] = work[k], entry
        start = np.uint64(k + 1)
        for d in range(np.uint64(depths[k])):
            work[start + d] -= multipliers[k, d] * entry
    for k in range(size - 1, -1, -1):
        total, start, source = 0.0, np.uint64(k + 1), np.uint64(below + 1)
        for j in range(np.uint64(ends[k] - k)):
            total += band[k, source + j] * work[start + j]
        work[k] = (work[k] - total) * band[k, below]
    for s in range(size):
        found[s] = work[places[s]]
    for s in range(size):
        for k in range(market.successors.shape[1]):
            left[s] -= on_later[s, 1, k] * pricing.expected(market, found, s, k)
    for s in range(size):
        found[size + s] = blocks[s, 0] * left[s] + blocks[s, 1] * left[market.peers[s, 1]]
    return found
