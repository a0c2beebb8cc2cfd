"""Kernels that follow firms up and down a ladder of knowledge."""

import math
from typing import NamedTuple

import numpy as np

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array, Indices


class Histories(NamedTuple):
    """Each firm's productivity from its first period to its last, with NaN in the gaps.

    Firm i has the rows from `starts[i]` to `starts[i + 1]`. `stray` is the density of a row's value
    if it is an outlier. A firm's first rung follows a mix of laws, with the weights in `kinds`.
    """

    values: Array
    periods: Indices
    starts: Indices
    stray: Array
    kinds: Array


@stored_tuple("hidden_chain")
class Chain(NamedTuple):
    """A hidden Markov chain on a grid of rungs, seen with period effects and noise.

    See :eq:`policy-ladder` in the manual.

    `steps` holds each rung's chances of going down, staying and going up, and `initial` the laws of
    the first rung. `rare` holds the chances of an outlier, and of a jump to any rung.
    """

    grid: Array
    effects: Array
    noise: Array
    steps: Array
    initial: Array
    rare: Array


class Counts(NamedTuple):
    """The likelihood, each row's posterior, and expected totals over the weighted firms.

    `powers` sums the powers 0, 1 and 2 of values that are no outliers, by period and rung.
    """

    likelihood: float
    posterior: Array
    powers: Array
    steps: Array
    rare: Array


@uninterrupted
@kernel
def forward_backward(data: Histories, chain: Chain, weights: Array) -> Counts:
    """Run the E step of Baum and Welch."""
    values, grid, steps = data.values, chain.grid, chain.steps
    size, noise, (outlier, jump) = len(grid), chain.noise[0], chain.rare
    height, priors = (1 - outlier) / noise / math.sqrt(2 * math.pi), data.kinds @ chain.initial
    posterior, clean = np.empty((len(values), size)), np.zeros((len(values), size))
    stray, scales = np.ones(len(values)), np.empty(len(values))
    powers, moves, rare = np.zeros((len(chain.effects), size, 3)), np.zeros((size, 3)), np.zeros(2)
    ahead, later, likelihood = np.zeros(size + 2), np.empty(size), 0.0
    for firm, weight in enumerate(weights):
        first, end = data.starts[firm], data.starts[firm + 1]
        for row in range(first, end):
            net, total = values[row] - chain.effects[data.periods[row]], 0.0
            if not math.isnan(net):
                stray[row] = outlier * data.stray[row]
            for j in range(size):
                if abs(net - grid[j]) < 8 * noise:
                    clean[row, j] = height * math.exp(-(((net - grid[j]) / noise) ** 2) / 2)
                chance = priors[firm, j]
                if row > first:
                    chance = posterior[row - 1, j] * steps[j, 1]
                    if j > 0:
                        chance += posterior[row - 1, j - 1] * steps[j - 1, 2]
                    if j + 1 < size:
                        chance += posterior[row - 1, j + 1] * steps[j + 1, 0]
                    chance = (1 - jump) * chance + jump / size
                posterior[row, j] = chance * (clean[row, j] + stray[row])
                total += posterior[row, j]
            for j in range(size):
                posterior[row, j] /= total
            scales[row] = total
            likelihood += weight * math.log(total)
        later[:] = 1.0
        for row in range(end - 1, first - 1, -1):
            anywhere = 0.0
            for j in range(size):
                density = clean[row, j] + stray[row]
                posterior[row, j] *= later[j]
                ahead[j + 1] = density * later[j] / scales[row]
                anywhere += ahead[j + 1] * jump / size
                if not math.isnan(values[row]):
                    share = weight * posterior[row, j] / density
                    rare[0] += share * stray[row]
                    share *= clean[row, j]
                    for power in range(3):
                        powers[data.periods[row], j, power] += share
                        share *= values[row]
            if row > first:
                rare[1] += weight * anywhere
                for j in range(size):
                    later[j] = anywhere
                    for step in range(3):
                        flow = (1 - jump) * steps[j, step] * ahead[j + step]
                        later[j] += flow
                        moves[j, step] += weight * posterior[row - 1, j] * flow
    return Counts(likelihood, posterior, powers, moves, rare)


@uninterrupted
@kernel
def likeliest_steps(counts: Array) -> Array:
    """Fit equation 9 to counts of steps: one chance of a setback, and each rung's of success.

    That ties how often firms move to which way they go, which reveals rungs that noise would hide.
    """
    size, setback = len(counts), 0.4
    success, steps = np.full(size, 0.5), np.empty_like(counts)
    for _ in range(300):
        setbacks = 0.0
        for j in range(size):
            down, up = setback * (1 - success[j]), (1 - setback) * success[j]
            both, blocked_down, blocked_up = (
                setback * success[j],
                down * (j == 0),
                up * (j == size - 1),
            )
            steps[j, 0], steps[j, 2] = down - blocked_down, up - blocked_up
            steps[j, 1] = 1 - steps[j, 0] - steps[j, 2]
            stays, total = counts[j, 1] / steps[j, 1], counts[j, 0] + counts[j, 1] + counts[j, 2]
            setbacks += counts[j, 0] + stays * (both + blocked_down)
            success[j] = (counts[j, 2] + stays * (both + blocked_up)) / total
        setback = setbacks / counts.sum()
    return steps


@uninterrupted
@kernel
def survivors(births: Array, flows: Array, below: Indices, above: Array) -> Array:
    """Count the firms past their first period, like `births` by [period, rung, capital].

    `flows` holds the chances of staying and taking each option and step. An option's next capital
    lies between the point `below` and the next, which gets the share `above`.
    """
    older, top = np.zeros_like(births), births.shape[1] - 1
    for t in range(len(births) - 1):
        for j, i, option in np.ndindex(below.shape):
            if flows[j, i, option, 0] + flows[j, i, option, 1] > 0:
                firms, n, share = (
                    births[t, j, i] + older[t, j, i],
                    below[j, i, option],
                    above[j, i, option],
                )
                for step in range(3):
                    level, moving = (
                        min(max(j + step - 1, 0), top),
                        firms * flows[j, i, option, step],
                    )
                    older[t + 1, level, n] += moving * (1 - share)
                    older[t + 1, level, n + 1] += moving * share
    return older
