"""Kernels of a firm's choices (equations 8 to 12), on arrays indexed [knowledge, capital]."""

import math
from typing import NamedTuple

import numpy as np

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.types import Array, Indices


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
