"""Kernels of a firm's choices (equations 8 to 12), on the grid and in continuous capital.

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


class Actions(NamedTuple):
    """What firms do if they stay.

    The flattened state s chooses among the capitals `targets[starts[s] : starts[s + 1]]`, with
    these `shares`. `effort` is R&D by knowledge and next capital, and `rd` its mean by state.
    """

    starts: Indices
    targets: Indices
    shares: Array
    effort: Array
    rd: Array
    survival: Array


@uninterrupted
@kernel
def research(
    values: Array, capital: Array, free_effort: Array, setback: float, discount: float, cost: float
) -> tuple[Array, Array]:
    """Return the best R&D, and the value net of its cost, by knowledge and next capital.

    See :eq:`industry-effort` in the manual.
    """
    levels = len(values)
    effort, worth = np.empty_like(values), np.empty_like(values)
    for j in range(levels):
        for i, size in enumerate(capital):
            failure = (1 - setback) * values[j, i] + setback * values[max(j - 1, 0), i]
            success = (1 - setback) * values[min(j + 1, levels - 1), i] + setback * values[j, i]
            gain = discount * (success - failure)
            wanted = math.sqrt(max(gain, 0.0) * size / cost) - size
            effort[j, i] = max(wanted - free_effort[j], 0.0)
            total = effort[j, i] + free_effort[j]
            worth[j, i] = discount * failure + gain * total / (total + size) - cost * effort[j, i]
    return effort, worth


@uninterrupted
@kernel
def invest(
    worth: Array, effort: Array, costs: Array, widths: Array, max_scrap: float
) -> tuple[Array, Actions]:
    """Choose next capital and whether to stay, given costs indexed [capital, next capital].

    See :eq:`industry-staying` and :eq:`industry-value` in the manual.

    Choices within `widths` of the best share the probability, in proportion to their lead over a
    common threshold. That maximises the mean payoff plus width·(1 - Σ share²)/2.
    """
    (levels, options), size = worth.shape, len(costs)
    starts, used = np.zeros(levels * size + 1, np.int32), 0
    targets, shares = np.empty(worth.size * size, np.int32), np.empty(worth.size * size)
    values, rd, survival = (
        np.empty((levels, size)),
        np.zeros((levels, size)),
        np.empty((levels, size)),
    )
    for j in range(levels):
        for i in range(size):
            best, first, width = -math.inf, used, widths[i]
            for n in range(options):
                best = max(best, worth[j, n] - costs[i, n])
            for n in range(options):
                if worth[j, n] - costs[i, n] - best >= -width:
                    targets[used], shares[used] = n, worth[j, n] - costs[i, n] - best
                    used += 1
            if used - first > 1 and width > 0:
                used, bonus = _mix(targets, shares, first, used, width)
                best += bonus
            elif used > first:
                used, shares[first] = first + 1, 1.0
            for place in range(first, used):
                rd[j, i] += shares[place] * effort[j, targets[place]]
            starts[j * size + i + 1] = used
            stay = survival[j, i] = min(max(best / max_scrap, 0.0), 1.0)
            values[j, i] = stay * best + max_scrap * (1 - stay * stay) / 2
    return values, Actions(
        starts, targets[:used].copy(), shares[:used].copy(), effort, rd, survival
    )


@uninterrupted
@kernel
def onto_grid(actions: Actions, lowest: Indices, lotteries: Array, effort: Array) -> Actions:
    """Turn choices of lotteries, each over the three capitals from its `lowest`, into capitals."""
    starts, used = np.zeros_like(actions.starts), 0
    targets, shares = np.empty(3 * len(actions.shares), np.int32), np.zeros(3 * len(actions.shares))
    for state in range(len(starts) - 1):
        for place in range(actions.starts[state], actions.starts[state + 1]):
            option = actions.targets[place]
            # Options come in rising order, so only the last three targets can recur.
            if used > starts[state]:
                used -= max(targets[used - 1] + 1 - lowest[option], 0)
            for step in range(3):
                targets[used] = lowest[option] + step
                shares[used] += actions.shares[place] * lotteries[option, step]
                used += 1
        starts[state + 1] = used
    return Actions(starts, targets[:used], shares[:used], effort, actions.rd, actions.survival)


@kernel
def _mix(targets: Indices, leads: Array, first: int, end: int, width: float) -> tuple[int, float]:
    """Turn payoffs less the best into shares. Return their new end, and the gain on the best."""
    while True:
        threshold, kept = (leads[first:end].sum() - width) / (end - first), first
        for place in range(first, end):
            if leads[place] > threshold:
                targets[kept], leads[kept] = targets[place], leads[place]
                kept += 1
        if kept == end:
            break
        end = kept
    bonus = width / 2
    for place in range(first, end):
        share = (leads[place] - threshold) / width
        bonus += share * (leads[place] - share * width / 2)
        leads[place] = share
    return end, bonus


@uninterrupted
@kernel
def moves(
    actions: Actions, capital: Array, free_effort: Array, setback: float
) -> tuple[Array, Indices, Indices]:
    """Return the transition matrix (equation 9, with survival) in compressed rows."""
    levels, size = actions.effort.shape
    chances, states = np.empty(3 * len(actions.shares)), np.empty(3 * len(actions.shares), np.int32)
    for j in range(levels):
        for i in range(size):
            for place in range(actions.starts[j * size + i], actions.starts[j * size + i + 1]):
                n, share = actions.targets[place], actions.shares[place] * actions.survival[j, i]
                total = actions.effort[j, n] + free_effort[j]
                success = total / (total + capital[n])
                down, up = setback * (1 - success), (1 - setback) * success
                for step, chance in enumerate((down, 1 - down - up, up)):
                    chances[3 * place + step] = share * chance
                    states[3 * place + step] = min(max(j + step - 1, 0), levels - 1) * size + n
    return chances, states, (3 * actions.starts).astype(np.int32)


@uninterrupted
@kernel
def histories(
    actions: Actions, chances: Array, states: Indices, first: Indices, draws: Array
) -> Indices:
    """Follow firms from their first states, with one uniform draw a period.

    For draws indexed [firm, period], return the entry of `moves` taken; -1 from the firm's exit on.
    """
    taken = np.full(draws.shape, -1)
    for firm in range(len(draws)):
        state = first[firm]
        for t in range(draws.shape[1]):
            left = draws[firm, t]
            for entry in range(3 * actions.starts[state], 3 * actions.starts[state + 1]):
                left -= chances[entry]
                if left < 0:
                    taken[firm, t] = entry
                    break
            if left >= 0:
                break
            state = states[taken[firm, t]]
    return taken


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
