"""The fast linear solves for a duopoly, with and without entry and exit.

Prices and any chances of operating are eliminated pair by pair, which leaves the values. Those of
two incumbents form a band. With exit, the states with an empty place form a border.
"""

from typing import NamedTuple

import numpy as np

from prodfn.core.jit import in_place, inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.kernels import factor, substitute, substitute_columns
from prodfn.equilibrium.learning import kernels
from prodfn.equilibrium.learning.kernels import Market
from prodfn.equilibrium.learning.primitives import StateSpace
from prodfn.equilibrium.markov.linear import Factors, dense_factors


def duopoly_factors(space: StateSpace, market: Market, x: Array) -> Factors:
    """Factorise the Jacobian of the game without entry and exit."""
    places, below, above = space.band_order
    _, on_later, on_prices = kernels.equations(market, x, True)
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


class _Slopes(NamedTuple):
    """The derivatives of both stages, as the kernels of prices and of turnover give them."""

    on_later: Array
    blocks: Array
    on_worth: Array
    on_playing: Array
    on_rival: Array
    # How a state's worth of operating moves with its mirror's, through the rival's chance.
    echo: Array
    # The states in which the firm operates, without and with its rival.
    playing: Indices


@uninterrupted
def entry_factors(space: StateSpace, market: Market, stage: kernels.Turnover, x: Array) -> Factors:
    """Factorise the Jacobian of the duopoly with entry and exit."""
    (places, below, above), size, inner = space.bordered_order, x.shape[1], space.top**2
    found, on_later, on_prices = kernels.equations(market, x, True)
    on_worth, on_playing, on_chances = kernels.derivatives(stage, found[0], x[2])
    (blocks, price_sign), mirror = price_blocks(market, on_prices), space.peers[:, 1]
    echo = on_chances[:, 1] * on_worth[1, mirror]
    playing = space.operating[:, 2:]
    slopes = _Slopes(on_later, blocks, on_worth, on_playing, on_chances[:, 1], echo, playing)
    band, ends, right, bottom = _assemble_bordered(market, slopes, places, below, above, space.top)
    lu = factor(band, ends, below)
    substitute_columns(lu, right)
    corner = bottom[:, inner:].copy()
    corner[:, : space.top] -= bottom[:, :inner] @ right
    border = dense_factors(corner)

    @uninterrupted
    def solve(b: Array) -> Array:
        errors, work = np.ascontiguousarray(b).reshape(3, size), np.empty(size)
        work[places] = errors[0] - _respond(market, slopes, np.zeros(size), errors)[0]
        inside = substitute(lu, work[:inner])
        work[inner:] = border.solve(work[inner:] - bottom[:, :inner] @ inside)
        inside -= right @ work[inner : inner + space.top]
        step = _respond(market, slopes, work[places], errors)
        step[0] = work[places]
        return step.ravel()

    states = np.arange(size)
    pairs = np.where(states == mirror, 1 - echo, 1 - echo * echo[mirror])[states <= mirror]
    return Factors(solve, lu.sign * border.sign * price_sign * np.sign(pairs).prod() * (-1) ** size)


@inlined
def _add_play(market: Market, slopes: _Slopes, s: int, weight: float, row: Array) -> None:
    """Add to a row how the value of play in state s moves with the values, prices adjusting."""
    t, on_later = market.peers[s, 1], slopes.on_later
    for k in range(market.successors.shape[1]):
        direct = weight * (on_later[s, 0, k] - slopes.blocks[s, 2] * on_later[s, 1, k])
        mirrored = weight * slopes.blocks[s, 3] * on_later[t, 1, k]
        for c in range(4):
            row[market.successors[s, k, c]] += direct * market.chances[s, c]
            row[market.successors[t, k, c]] -= mirrored * market.chances[t, c]


@kernel
def _assemble_bordered(
    market: Market, slopes: _Slopes, places: Indices, below: int, above: int, top: int
) -> tuple[Array, Indices, Array, Array]:
    """Return the values' band and its rows' ends, the monopolists' columns, and the last rows."""
    size, inner = len(places), top * top
    band, ends = np.zeros((inner, 2 * below + above + 1)), np.arange(inner)
    right, bottom, row = np.zeros((inner, top)), np.zeros((size - inner, size)), np.zeros(size)
    for s in range(size):
        t, i = market.peers[s, 1], places[s]
        own = market.discount * slopes.on_worth[0, s] / (1 - slopes.echo[s] * slopes.echo[t])
        for state, weight in ((np.uint32(s), own), (np.uint32(t), own * slopes.echo[s])):
            for pattern in range(2):
                share, played = slopes.on_playing[state, pattern], slopes.playing[state, pattern]
                if weight * share == 0:
                    continue
                _add_play(market, slopes, played, weight * share, row)
                for view in market.peers[played]:
                    for k in range(market.successors.shape[1]):
                        for later in market.successors[view, k]:
                            entry, row[later], j = row[later], 0.0, places[later]
                            if entry == 0:
                                continue
                            if i >= inner:
                                bottom[i - inner, j] += entry
                            elif inner <= j < inner + top:
                                right[i, j - inner] += entry
                            elif j < inner and -below <= j - i <= above:
                                band[i, j - i + below] += entry
                                ends[i] = max(ends[i], j)
                            else:  # only a slope that is not finite leaves anything here
                                band[i, below] = np.nan
        if i >= inner:
            bottom[i - inner, i] -= 1.0
        else:
            band[i, below] -= 1.0
    return band, ends, right, bottom


@kernel
def _respond(market: Market, slopes: _Slopes, values: Array, errors: Array) -> Array:
    """Return the changes in value, price and chance that follow from a change in later values."""
    size, blocks = len(values), slopes.blocks
    step, left, play, worth = np.empty((3, size)), errors[1].copy(), np.zeros(size), np.empty(size)
    for s in range(size):
        for k in range(market.successors.shape[1]):
            later = kernels.expected(market, values, s, k)
            left[s] -= slopes.on_later[s, 1, k] * later
            play[s] += slopes.on_later[s, 0, k] * later
    for s in range(size):
        t = market.peers[s, 1]
        step[1, s] = blocks[s, 0] * left[s] + blocks[s, 1] * left[t]
        play[s] += blocks[s, 2] * left[s] + blocks[s, 3] * left[t]
    for s in range(size):
        worth[s] = -slopes.on_rival[s] * errors[2, market.peers[s, 1]]
        for pattern in range(2):
            worth[s] += slopes.on_playing[s, pattern] * play[slopes.playing[s, pattern]]
    for s in range(size):
        t = market.peers[s, 1]
        change = (worth[s] + slopes.echo[s] * worth[t]) / (1 - slopes.echo[s] * slopes.echo[t])
        step[0, s] = slopes.on_worth[0, s] * change
        step[2, s] = slopes.on_worth[1, s] * change - errors[2, s]
    return step
