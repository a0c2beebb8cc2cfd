"""Kernels of a choice of capital between the grid's points.

The value of next capital is the quadratic spline whose control points are the grid's capitals and
values. Each point of it is a lottery over three neighbours on the grid, so the firm's problem stays
a Markov decision process. The solver offers firms `options` along it, and `choose` finds the exact
optimum of a firm at any capital.

The payoff may have two peaks: to grow, or to stay small and probably leave. A point of a grid
stands for a cell of firms, so near a tie it splits between them, as the cell's firms would.
"""

import inspect
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prodfn.core.jit import inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices

_OPTIONS_PER_PIECE = 4


class Options(NamedTuple):
    """Points along the spline, each a lottery over three capitals from its `lowest`.

    `matrix` maps values on the grid to values at these points.
    """

    lowest: Indices
    lotteries: Array
    matrix: Array


@lru_cache(maxsize=8)
def options(size: int) -> Options:
    """Return evenly spaced points of the spline on a grid of this size."""
    places = np.linspace(0, size - 2, _OPTIONS_PER_PIECE * (size - 2) + 1)
    lowest = np.minimum(places.astype(np.int64), size - 3)
    lottery = inspect.unwrap(_lottery)
    lotteries = np.array([lottery(n, x - n, size - 3) for n, x in zip(lowest, places, strict=True)])
    matrix = np.zeros((size, len(places)))
    matrix[lowest[:, None] + np.arange(3), np.arange(len(places))[:, None]] = lotteries
    return Options(lowest, lotteries, matrix)


class Choices(NamedTuple):
    """Each firm's payoff, and the `odds` and `investment` of its two best peaks.

    Each peak is a lottery with the `shares` of three grid `targets`.
    """

    payoffs: Array
    odds: Array
    investment: Array
    targets: Indices
    shares: Array


@uninterrupted
@kernel
def choose(
    worth: Array,
    grid: Array,
    levels: Indices,
    capitals: Array,
    costs: tuple[float, float, float],
    cell: float,
) -> Choices:
    """Choose for firms at any capitals, given the depreciation, adjustment cost and resale loss.

    `cell` is the range of log capital that each firm stands for.
    """
    depreciation, adjustment, loss = costs
    count, last = len(levels), len(grid) - 3
    sizes, curves = _pieces(grid), np.empty((len(worth), last + 2, 3))
    for level in range(len(worth)):
        curves[level] = _pieces(worth[level])
    payoffs, odds, investment = np.empty(count), np.empty((count, 2)), np.empty((count, 2))
    targets, shares = np.empty((count, 2, 3), np.int32), np.empty((count, 2, 3))
    at_joints = np.full(last + 4, -math.inf)
    for firm in range(count):
        values, kept = curves[levels[firm]], (1 - depreciation) * capitals[firm]
        bend = adjustment / capitals[firm]
        for n in range(last + 2):
            at_joints[n + 1] = values[n, 0] - _cost(sizes[n, 0] - kept, bend, loss)
        first, second = _two_peaks(at_joints)
        best = other = _summit(values, sizes, first, kept, bend, loss)
        if second != first:
            other = _summit(values, sizes, second, kept, bend, loss)
        if other[0] > best[0]:
            best, other = other, best
        # By the envelope theorem, this is how far the lead moves over half of the cell.
        slope = bend * (best[1] - other[1]) * (best[1] + other[1] + 2 * kept)
        width = cell / 2 * abs(slope + loss * kept * ((best[1] < 0) - (other[1] < 0)))
        minority = max(width - (best[0] - other[0]), 0.0) / (2 * width + 1e-300)
        payoffs[firm], odds[firm, 0], odds[firm, 1] = (
            best[0] + width * minority**2,
            1 - minority,
            minority,
        )
        for peak, (_, spent, piece, place) in enumerate((best, other if minority > 0 else best)):
            investment[firm, peak] = spent
            for step, share in enumerate(_lottery(piece, place, last)):
                targets[firm, peak, step], shares[firm, peak, step] = piece + step, share
    return Choices(payoffs, odds, investment, targets, shares)


@inlined
def _lottery(piece: int, place: float, last: int) -> tuple[float, float, float]:
    below = (1 - place) ** 2 * (1.0 if piece == 0 else 0.5)
    above = place**2 * (1.0 if piece == last else 0.5)
    return below, 1 - below - above, above


@inlined
def _two_peaks(padded: Array) -> tuple[int, int]:
    """Return the places of the two highest peaks, or that of the only one twice."""
    first = second = 0
    for n in range(1, len(padded) - 1):
        if padded[n] > padded[second] and padded[n - 1] < padded[n] >= padded[n + 1]:
            first, second = (n, first) if padded[n] > padded[first] else (first, n)
    return max(first, 1) - 1, (second if second else max(first, 1)) - 1


@inlined
def _summit(
    values: Array, sizes: Array, joint: int, kept: float, bend: float, loss: float
) -> tuple[float, float, int, float]:
    """Return the payoff, investment, piece and place of the best choice next to a joint."""
    last, amount = len(sizes) - 2, sizes[joint, 0] - kept
    best = (
        values[joint, 0] - _cost(amount, bend, loss),
        amount,
        min(joint, last),
        1.0 * (joint > last),
    )
    for n in range(max(joint - 1, 0), min(joint, last) + 1):
        t, amount = _best_place(values, sizes, n, kept, bend, loss)
        payoff = _at(values, n, t) - _cost(amount, bend, loss)
        if payoff > best[0]:
            best = payoff, amount, n, t
    return best


@kernel
def _pieces(points: Array) -> Array:
    """Return each piece's coefficients of 1, t and t², and then the end of the last piece."""
    joints = (points[1:] + points[:-1]) / 2
    joints[0], joints[-1] = points[0], points[-1]
    pieces = np.zeros((len(joints), 3))
    for n in range(len(joints) - 1):
        pieces[n, 1] = 2 * (points[n + 1] - joints[n])
        pieces[n, 2] = joints[n] - 2 * points[n + 1] + joints[n + 1]
    pieces[:, 0] = joints
    return pieces


@inlined
def _at(pieces: Array, n: int, t: float) -> float:
    return pieces[n, 0] + t * (pieces[n, 1] + t * pieces[n, 2])


@inlined
def _cost(amount: float, bend: float, loss: float) -> float:
    return amount * (1 - loss * (amount < 0) + bend * amount)


@inlined
def _best_place(
    values: Array, sizes: Array, n: int, kept: float, bend: float, loss: float
) -> tuple[float, float]:
    """Solve the first-order condition on one piece. Return the place, and the investment."""
    low, high, short = 0.0, 1.0, kept - sizes[n, 0]
    price = 1.0 if short <= 0 else 1 - loss
    if short > 0 and kept < sizes[n + 1, 0]:
        # The cost has a kink where the firm neither buys nor sells.
        idle = 2 * short / (sizes[n, 1] + math.sqrt(sizes[n, 1] ** 2 + 4 * sizes[n, 2] * short))
        marginal = (values[n, 1] + 2 * idle * values[n, 2]) / (sizes[n, 1] + 2 * idle * sizes[n, 2])
        if 1 - loss <= marginal <= 1:
            return idle, 0.0
        low, high, price = (idle, 1.0, 1.0) if marginal > 1 else (0.0, idle, price)
    t = (low + high) / 2
    for attempt in range(60):
        growth, paid = (
            sizes[n, 1] + 2 * t * sizes[n, 2],
            price + 2 * bend * (_at(sizes, n, t) - kept),
        )
        slope = values[n, 1] + 2 * t * values[n, 2] - paid * growth
        curvature = 2 * (values[n, 2] - paid * sizes[n, 2] - bend * growth**2)
        low, high = (t, high) if slope > 0 else (low, t)
        newton = t - slope / curvature if curvature < 0 else math.copysign(2.0, slope)
        if attempt > 4 and not low <= newton <= high:
            newton = (low + high) / 2
        before, t = t, min(max(newton, low), high)
        if abs(t - before) < 1e-10:
            break
    return t, _at(sizes, n, t) - kept
