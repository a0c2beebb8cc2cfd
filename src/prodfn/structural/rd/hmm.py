"""Fit a hidden Markov model of rungs to firms' productivity, by EM."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array, Indices, Mask

# Rungs stay inside these tails of the data, and no gap is below this share of the mean gap.
# Without both, real data spend their rungs on outliers, or split one rung in two.
_TAIL, _LEAST_GAP = 0.005, 0.5
_LEAST_END_GAP = 0.4
# Each rung's steps and first-period share get this many imagined firms, which steadies thin rungs.
_STEP_PRIOR, _INITIAL_PRIOR = 2.0, 0.02
_LEAST_NOISE, _RAREST = 0.01, 1e-6
_BINS, MOST_RUNGS = 150, 50
# Akaike's charge for a rung's place and its chance of success.
_PER_RUNG = 2
# The usual log ratio of neighbouring gaps.
_UNEVENNESS = 0.25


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


class HMMFit(NamedTuple):
    """A chain, with the counts at it."""

    chain: Chain
    counts: Counts

    @property
    def score(self) -> float:
        """The log likelihood less a charge for each rung, which ranks ladders of unequal size."""
        return self.counts.likelihood - _PER_RUNG * len(self.chain.grid)

    @property
    def merit(self) -> float:
        """The log likelihood less a charge for uneven gaps, which ranks ladders of one size.

        A spare rung squeezed in at one end fits about as well as a ladder that uses all of them.
        """
        uneven = np.diff(np.log(np.diff(self.chain.grid))) / _UNEVENNESS
        return self.counts.likelihood - float(uneven @ uneven) / 2


def splits_an_end(grid: Array) -> bool:
    """Tell whether an end rung is so near the next that it only collects that one's errors."""
    gaps = np.diff(grid)
    return len(gaps) > 2 and bool(min(gaps[0] / gaps[1], gaps[-1] / gaps[-2]) < _LEAST_END_GAP)


def histories(
    firm: Indices, period: Indices, values: Array, kinds: Array
) -> tuple[Histories, Indices]:
    """Lay sorted rows out with their gaps. Return that layout, and each row's place in it."""
    firsts = np.flatnonzero(np.diff(firm, prepend=-1))
    spans = np.maximum.reduceat(period, firsts) - period[firsts] + 1
    starts = np.append(0, np.cumsum(spans))
    places = starts[firm] + period - period[firsts][firm]
    filled, stray = np.full((2, starts[-1]), np.nan)
    net = values - _medians(values, period)[period]
    filled[places], stray[places] = values, scipy.stats.cauchy.pdf(net, scale=spread(net) or 1)
    periods = np.arange(starts[-1]) - np.repeat(starts[:-1] - period[firsts], spans)
    return Histories(filled, periods, starts, stray, kinds), places


def spread(values: Array) -> float:
    """Return a standard deviation that ignores the tails."""
    low, high = np.nanquantile(values, [0.05, 0.95])
    return float(high - low) / 3.29


def best_fit(data: Histories, rungs: int) -> HMMFit:
    """Climb most of the way from several starts, and all the way from the best."""
    weights = np.ones(len(data.kinds))
    fits = [climb(data, start, weights, tolerance=0.1) for start in _starts(data, rungs)]
    return climb(data, max(fits, key=lambda fit: fit.merit).chain, weights)


def climb(
    data: Histories, chain: Chain, weights: Array, cycles: int = 150, tolerance: float = 1e-3
) -> HMMFit:
    """Run EM with the extrapolation of Varadhan and Roland (2008), until it gains no more."""
    net = data.values - chain.effects[data.periods]
    scale = spread(net)
    limits = np.nanquantile(net, [_TAIL, 1 - _TAIL]) + 0.05 * scale * np.array([-1, 1])

    def at(chain: Chain) -> HMMFit:
        return HMMFit(chain, forward_backward(data, chain, weights))

    def improved(fit: HMMFit) -> Chain:
        return _maximise(data, fit, weights, limits, _LEAST_NOISE * scale)

    # The start may break the constraints, and so have a likelihood that no step can match.
    fit = at(improved(at(chain)))
    for _ in range(cycles):
        once = at(improved(fit))
        twice = improved(once)
        leap = at(improved(at(_extrapolated(fit.chain, once.chain, twice))))
        before, fit = fit, leap if leap.counts.likelihood >= once.counts.likelihood else at(twice)
        if fit.counts.likelihood - before.counts.likelihood < tolerance:
            break
    return fit


def _maximise(data: Histories, fit: HMMFit, weights: Array, limits: Array, least: float) -> Chain:
    chain, counts = fit
    mass, total, square = np.moveaxis(counts.powers, 2, 0)
    by_period, by_rung = mass.sum(axis=1) + 1e-9, mass.sum(axis=0) + 1e-9
    grid, effects = chain.grid, chain.effects
    effects = effects + (total.sum(axis=1) - mass @ grid - by_period * effects) / by_period
    grid = grid + (total.sum(axis=0) - effects @ mass - by_rung * grid) / by_rung
    inward = min(chain.noise[0], np.ptp(limits) / 8)
    grid = np.clip(grid, limits[0] + inward, limits[1] - inward)
    gaps = _LEAST_GAP * np.linspace(0, np.ptp(grid), len(grid))
    if (np.diff(grid - gaps) < 0).any():
        grid = scipy.optimize.isotonic_regression(grid - gaps, weights=by_rung).x + gaps
    means = effects[:, None] + grid
    variance = (square - 2 * means * total + means**2 * mass).sum() / by_rung.sum()

    pooled = counts.steps.sum(axis=0) + 1
    steps = counts.steps + _STEP_PRIOR * pooled / pooled.sum()
    steps[0, 0] = steps[-1, 2] = 0
    ratios = counts.posterior[data.starts[:-1]] / (data.kinds @ chain.initial)
    initial = chain.initial * ((data.kinds.T * weights) @ ratios) + _INITIAL_PRIOR
    rare = counts.rare / (counts.rare + np.array([by_rung.sum(), pooled.sum()]))
    noise = np.sqrt([max(variance, least**2)])
    return Chain(
        grid, effects, noise, likeliest_steps(steps), _shares(initial), np.maximum(rare, _RAREST)
    )


def _extrapolated(*chains: Chain) -> Chain:
    """Leap along three successive chains. Positive parts leap in square roots."""
    parts = [[*chain[:2], *map(np.sqrt, chain[2:])] for chain in chains]
    first, second, third = (np.concatenate([x.ravel() for x in each]) for each in parts)
    step, bend = second - first, third - 2 * second + first
    length = np.clip(np.sqrt(step @ step / (bend @ bend + 1e-300)), 1, 30)
    leap = first + 2 * length * step + length**2 * bend
    pieces = np.split(leap, np.cumsum([x.size for x in parts[0]])[:-1])
    grid, effects, *roots = (x.reshape(old.shape) for x, old in zip(pieces, parts[0], strict=True))
    noise, steps, initial, rare = (root**2 for root in roots)
    rare = np.clip(rare, _RAREST, 0.5)
    return Chain(grid, effects, noise + 1e-12, _shares(steps), _shares(initial + 1e-12), rare)


def _shares(counts: Array) -> Array:
    return counts / counts.sum(axis=1, keepdims=True)


def _medians(values: Array, periods: Indices) -> Array:
    found = pd.Series(values).groupby(periods).median()
    return found.reindex(range(periods.max() + 1)).fillna(0.0).to_numpy()


def _starts(data: Histories, rungs: int) -> Iterator[Chain]:
    """Cross two guesses of the period effects with clusters, even steps and a bell's steps."""
    changes = np.diff(data.values, prepend=np.nan)
    changes[data.starts[:-1]] = np.nan
    steps = np.tile([0.25, 0.5, 0.25], (rungs, 1))
    steps[0, 0] = steps[-1, 2] = 0
    initial = np.full((data.kinds.shape[1], rungs), 1 / rungs)
    # Where noise is small, the median firm stays on its rung, and shows the effects exactly.
    for effects in (
        np.cumsum(_medians(changes, data.periods)),
        _medians(data.values, data.periods),
    ):
        net = data.values - effects[data.periods]
        usual = net[_is_confirmed(net, data.starts)]
        low, high = np.quantile(usual, [0.015, 0.97])
        bell = scipy.special.ndtri((np.arange(rungs) + 0.5) / rungs)
        shapes = low + (high - low) * np.array(
            [np.linspace(0, 1, rungs), (1 + bell / bell[-1]) / 2]
        )
        for grid in (_clusters(usual, rungs), *shapes):
            noise = np.array([np.ptp(grid) / rungs / 3])
            yield Chain(grid, effects, noise, _shares(steps), initial, np.array([0.01, 0.01]))


def _is_confirmed(net: Array, starts: Indices) -> Mask:
    """Mark the values near one of their neighbours, which outliers seldom are."""
    sizes = np.abs(np.diff(net, prepend=np.nan, append=np.nan))
    sizes[starts] = np.nan
    is_small = sizes <= np.nanquantile(sizes, 0.8)
    return is_small[1:] | is_small[:-1]


def _clusters(values: Array, number: int) -> Array:
    """Return the best k-means of a histogram, by dynamic programming."""
    counts, edges = np.histogram(
        values, _BINS, tuple(np.quantile(values, [_TAIL / 2, 1 - _TAIL / 2]))
    )
    mass, middles = counts + 1e-3, (edges[1:] + edges[:-1]) / 2
    sizes, totals = (np.append(0, np.cumsum(x)) for x in (mass, mass * middles))
    with np.errstate(all="ignore"):
        means = (totals - totals[:, None]) / (sizes - sizes[:, None])
    gains = np.where(sizes > sizes[:, None], means**2 * (sizes - sizes[:, None]), -np.inf)
    best, choices = gains[0], [np.zeros(_BINS + 1, int)]
    for _ in range(number - 1):
        choices.append((best[:, None] + gains).argmax(axis=0))
        best = (best[:, None] + gains).max(axis=0)
    cuts = [_BINS]
    for choice in reversed(choices):
        cuts.append(choice[cuts[-1]])
    return means[cuts[:0:-1], cuts[-2::-1]]
