"""Kernels of a choice of capital between the grid's points.

The value of next capital is the quadratic spline whose control points are the grid's capitals and
values. Each point of it is a lottery over three neighbours on the grid, so the firm's problem stays
a Markov decision process, and the choice moves smoothly with the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from prodfn.core.jit import inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices


class Choices(NamedTuple):
    """Each firm's payoff and investment, and its lottery: `shares` of three grid `targets`."""

    payoffs: Array
    investment: Array
    targets: Indices
    shares: Array


@uninterrupted
@kernel
def choose(
    worth: Array, grid: Array, levels: Indices, capitals: Array, costs: tuple[float, float, float]
) -> Choices:
    """Choose for firms at any capitals, given the depreciation, adjustment cost and resale loss."""
    depreciation, adjustment, loss = costs
    count, last = len(levels), len(grid) - 3
    sizes, curves = _pieces(grid), np.empty((len(worth), last + 2, 3))
    for level in range(len(worth)):
        curves[level] = _pieces(worth[level])
    payoffs, investment = np.empty(count), np.empty(count)
    targets, shares = np.empty((count, 3), np.int32), np.empty((count, 3))
    for firm in range(count):
        values, kept = curves[levels[firm]], (1 - depreciation) * capitals[firm]
        bend, best, joint = adjustment / capitals[firm], -math.inf, 0
        for n in range(last + 2):
            payoff = values[n, 0] - _cost(sizes[n, 0] - kept, bend, loss)
            if payoff > best:
                best, joint = payoff, n
        piece, place, spent = min(joint, last), 1.0 * (joint > last), sizes[joint, 0] - kept
        for n in range(max(joint - 1, 0), min(joint, last) + 1):
            t, amount = _best_place(values, sizes, n, kept, bend, loss)
            payoff = _at(values, n, t) - _cost(amount, bend, loss)
            if payoff > best:
                best, piece, place, spent = payoff, n, t, amount
        below = (1 - place) ** 2 * (1.0 if piece == 0 else 0.5)
        above = place**2 * (1.0 if piece == last else 0.5)
        payoffs[firm], investment[firm] = best, spent
        for step, share in enumerate((below, 1 - below - above, above)):
            targets[firm, step], shares[firm, step] = piece + step, share
    return Choices(payoffs, investment, targets, shares)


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
        growth, paid = sizes[n, 1] + 2 * t * sizes[n, 2], price + 2 * bend * (_at(sizes, n, t) - kept)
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
