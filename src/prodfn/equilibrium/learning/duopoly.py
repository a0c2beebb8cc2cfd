"""The fast solve for a duopoly: eliminate each pair of prices, and factor the banded rest."""

import numpy as np

from prodfn.core.jit import in_place
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.banded import factor, substitute
from prodfn.equilibrium.learning import pricing
from prodfn.equilibrium.learning.pricing import Market
from prodfn.equilibrium.learning.states import StateSpace
from prodfn.equilibrium.markov.linear import Factors


def duopoly_factors(space: StateSpace, market: Market, x: Array) -> Factors:
    """Factorise the Jacobian of the game without entry and exit."""
    places, below, above = space.band_order
    _, on_later, on_prices = pricing.equations(market, x, True)
    blocks, price_sign = price_blocks(market, on_prices)
    size, moves = len(places), (market.peers, market.successors, market.chances)
    band, ends = np.zeros((size, 2 * below + above + 1)), np.arange(size)
    _assemble(*moves, places, below, on_later := market.discount * on_later, blocks, band, ends)
    lu, mirrors = factor(band, ends, below), market.peers[:, 1].astype(int)

    def solve(b: Array) -> Array:
        work, found, left = np.empty(size), np.empty(2 * size), b[size:].copy()
        work[places] = b[:size] - blocks[:, 2] * left - blocks[:, 3] * left[mirrors]
        substitute(lu, work).take(places, out=found[:size], mode="clip")
        _add_prices(*moves, on_later, blocks, left, found)
        return found

    return Factors(solve, lu.sign * price_sign)


def price_blocks(market: Market, on_prices: Array) -> tuple[Array, float]:
    """Invert each pair of price equations, and return the sign of their determinant too.

    A row holds, for a state s and its mirror t, the response of p_s to the two price equations,
    and then that of the value equation through both prices.
    """
    blocks = np.empty((len(on_prices), 4))
    return blocks, _invert_pairs(market.peers, on_prices, blocks)


@in_place
def _invert_pairs(peers: Indices, on_prices: Array, blocks: Array) -> float:
    sign = 1.0
    for s in range(len(on_prices)):
        t = peers[s, 1]
        own, cross = on_prices[s, 1, 0], on_prices[s, 1, 1]
        mirror_own, mirror_cross = on_prices[t, 1, 0], on_prices[t, 1, 1]
        scale = 1 / (own * mirror_own - cross * mirror_cross)
        sign *= np.sign(own + cross) if s == t else np.sign(scale) if s < t else 1.0
        first = scale * (on_prices[s, 0, 0] * mirror_own - on_prices[s, 0, 1] * mirror_cross)
        second = scale * (on_prices[s, 0, 1] * own - on_prices[s, 0, 0] * cross)
        blocks[s, 0], blocks[s, 1] = scale * mirror_own, -scale * cross
        blocks[s, 2], blocks[s, 3] = first, second
    return sign


@in_place
def _assemble(
    peers: Indices,
    successors: Indices,
    chances: Array,
    places: Indices,
    below: int,
    on_later: Array,
    blocks: Array,
    band: Array,
    ends: Indices,
) -> None:
    """Fill the values' band, with entry (i, j) at band[i, j - i + below], and its rows' ends."""
    for s in range(len(places)):
        t, i, first, second = peers[s, 1], places[s], blocks[s, 2], blocks[s, 3]
        band[i, below] -= 1.0
        for k in range(successors.shape[1]):
            direct = on_later[s, 0, k] - first * on_later[s, 1, k]
            mirrored = second * on_later[t, 1, k]
            for c in range(4):
                j, mirror_j = places[successors[s, k, c]], places[successors[t, k, c]]
                band[i, j - i + below] += direct * chances[s, c]
                band[i, mirror_j - i + below] -= mirrored * chances[t, c]
                ends[i] = max(ends[i], j, mirror_j)


@in_place
def _add_prices(
    peers: Indices,
    successors: Indices,
    chances: Array,
    on_later: Array,
    blocks: Array,
    left: Array,
    found: Array,
) -> None:
    """Fill in the changes in prices, after those in the values. `left` has their equations."""
    size = len(left)
    for s in range(size):
        for k in range(successors.shape[1]):
            later = 0.0
            for c in range(4):
                later += chances[s, c] * found[successors[s, k, c]]
            left[s] -= on_later[s, 1, k] * later
    for s in range(size):
        found[size + s] = blocks[s, 0] * left[s] + blocks[s, 1] * left[peers[s, 1]]
