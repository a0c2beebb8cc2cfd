"""The smoothed moments E[Z·(Ĩ(-Λ/h) - τ)] of one quantile, their bandwidth, and their solution.

Down to the plug-in bandwidth the moments are smooth, and Newton's method follows their solution.
Below it few rows lie in the kernel's window, so the Jacobian is mostly noise. From there we step
with the plug-in Jacobian, and use the exact one only to finish.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy

from prodfn.core.numerics.newton import find_minima, find_roots
from prodfn.core.numerics.order import quantiles
from prodfn.core.statistics.gmm import inverse_root, root_rank, sum_variance
from prodfn.core.statistics.inference import NORMAL_IQR
from prodfn.core.types import Array, Indices

# Kaplan and Sun's constant (4!)²·(1 - ∫G²) / (8·(∫G'·u⁴)²) for this kernel.
_PLUG_IN_CONSTANT = 576 * (35 / 429) * 33**2 / 8
_STEEPEST_NORMAL = 0.5506  # the largest third derivative of the standard normal density
# Maps parameters to the residuals Λ and their derivatives, indexed [parameter, row].
Residuals: TypeAlias = Callable[[Array], tuple[Array, Array]]
_SHRINK = 0.6
_MOST_LEVELS = 60
_STEPS_PER_LEVEL, _LAST_STEPS = 3, 60


def smoothed_step(u: Array) -> tuple[Array, Array]:
    """Return Ĩ(u), which rises from 0 at -1 to 1 at 1, and its derivative: a 4th-order kernel."""
    u = np.minimum(np.maximum(u, -1.0), 1.0)
    square = u * u
    step = 0.5 + u * (105 / 64 + square * (-175 / 64 + square * (147 / 64 - 45 / 64 * square)))
    rest = 1 - square
    return step, rest * rest * (105 / 64 - 315 / 64 * square)


def robust_scale(values: Array) -> float:
    """Return the smaller of the standard deviation and what the quartiles imply for it."""
    low, high = quantiles(values, (0.25, 0.75))
    return _scale(values, low, high)


def _scale(values: Array, low: float, high: float) -> float:
    return float(min(values.std(), (high - low) / NORMAL_IQR or np.inf))


def plug_in_bandwidth(residuals: Array, quantile: float, n_parameters: int) -> float:
    """Return Kaplan and Sun's (2017) bandwidth, which minimises the moments' mean squared error.

    It is infinite where the density's third derivative vanishes, as at the median of a symmetric
    one. So we never take that derivative to be less than the largest of a normal density.
    """
    low, high, centre = quantiles(residuals, (0.25, 0.75, quantile))
    scale, n_rows = _scale(residuals, low, high), len(residuals)
    if not scale > 0:
        return np.nan
    width = n_rows ** (-1 / 11)
    u = (residuals - centre) / (scale * width)
    third = np.mean((3 - u * u) * u * np.exp(-u * u / 2)) / np.sqrt(2 * np.pi) / width**4
    density = np.exp(-(scipy.special.ndtri(quantile) ** 2) / 2) / np.sqrt(2 * np.pi)
    ratio = density * n_parameters / max(abs(third), _STEEPEST_NORMAL) ** 2 / n_rows
    return float(scale * (_PLUG_IN_CONSTANT * ratio) ** (1 / 7))


class QuantileMoments:
    """A conditional quantile restriction, with instruments indexed [instrument, row].

    See :eq:`quantile-moments` in the manual.

    Each row has the weight of its cluster, times any sampling weight of its own.
    """

    # The number of effects that a subclass solves out.
    n_absorbed = 0

    def __init__(
        self,
        residuals: Residuals,
        instruments: Array,
        quantile: float,
        clusters: Indices,
        cluster_weights: Array,
        sampling_weights: Array | None = None,
    ) -> None:
        self.residuals, self.instruments, self.quantile = residuals, instruments, quantile
        self.clusters, self.cluster_weights = clusters, cluster_weights
        self.own_weights = np.ones(len(clusters)) if sampling_weights is None else sampling_weights
        self.weights = cluster_weights[clusters] * self.own_weights

    @cached_property
    def _weighted(self) -> Array:
        return self.instruments * self.weights

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        """Return the sums of the moments, and their Jacobian."""
        residuals, slopes = self.residuals(parameters)
        step, density = smoothed_step(residuals / -bandwidth)
        jacobian = self._weighted @ (slopes * density).T / -bandwidth
        return self._weighted @ (step - self.quantile), jacobian

    def errors(self, parameters: Array, bandwidth: float) -> Array:
        """Return Λ."""
        return self.residuals(parameters)[0]

    def contributions(self, parameters: Array, bandwidth: float) -> Array:
        """Return each cluster's sum of the moments, without its weight."""
        errors = smoothed_step(self.errors(parameters, bandwidth) / -bandwidth)[0] - self.quantile
        errors = errors * self.own_weights
        size = len(self.cluster_weights)
        return np.array([np.bincount(self.clusters, z * errors, size) for z in self.instruments]).T

    def first_variance(self) -> Array:
        """Return the moments' variance, were the rows independent and unsmoothed."""
        variance = (self.instruments * self.weights) @ self.instruments.T
        return variance * self.quantile * (1 - self.quantile)

    def first_root(self) -> Array:
        """Return the root of the weights that are efficient for that variance."""
        return inverse_root(self.first_variance())

    def efficient_root(self, parameters: Array, bandwidth: float) -> Array:
        """Return the root of the inverse clustered variance of the moments."""
        contributions = self.contributions(parameters, bandwidth)
        size = len(self.cluster_weights)
        rows, totals = (np.bincount(self.clusters, w, size) for w in (None, self.own_weights))
        # As in `Sample.population_variance`, a cluster of weight two counts as two clusters.
        sizes = np.divide(totals, rows, out=np.ones(size), where=totals > 0)
        return inverse_root(
            sum_variance(contributions / sizes[:, None], self.cluster_weights * sizes)
        )


@dataclass(frozen=True, eq=False)
class QuantileSolution:
    """A solution at `bandwidth`, with the weights' root and the Jacobian at the smooth one.

    `frame` maps a step of a search, in which every parameter moves the residuals alike, to a
    change of the parameters.
    """

    parameters: Array
    converged: bool
    bandwidth: float
    smooth_bandwidth: float
    frame: Array
    root: Array


def solve_from(moments: QuantileMoments, start: Array, bandwidth: float | None) -> QuantileSolution:
    """Follow the solution from a bandwidth that covers the start's residuals."""
    residuals, slopes = moments.residuals(start)
    size = float(np.sqrt(np.mean(residuals**2)))
    frame = inverse_root(slopes @ slopes.T / len(residuals)).T * size
    width = max(3 * size, bandwidth or 0.0)
    found = QuantileSolution(start, 0 < size < np.inf, width, width, frame, moments.first_root())
    if not found.converged or root_rank(frame.T) < len(start):
        return replace(found, converged=False)
    for _ in range(_MOST_LEVELS):
        level = replace(found, converged=True, bandwidth=width, smooth_bandwidth=width)
        (found,) = _newton([moments], [level])
        # A wide bandwidth may have no root where a narrower one has, so go on from the last point.
        found = found if found.converged else replace(level, converged=False)
        residuals = moments.errors(found.parameters, width)
        plug_in = plug_in_bandwidth(residuals, moments.quantile, len(start) + moments.n_absorbed)
        goal = max(plug_in, bandwidth or 0.0)
        if not width > 1.01 * goal:
            break
        width = max(width * _SHRINK, goal)
    converged = found.converged and plug_in > 0
    return _finish([moments], [replace(found, converged=converged, bandwidth=bandwidth or width)])[
        0
    ]


def solve_again(
    problems: Sequence[QuantileMoments], starts: Sequence[QuantileSolution]
) -> list[QuantileSolution]:
    """Solve resampled problems from the estimates, with their bandwidths."""
    roots = inverse_root(np.array([problem.first_variance() for problem in problems]))
    fresh = [replace(start, root=root) for start, root in zip(starts, roots, strict=True)]
    return _finish(problems, _newton(problems, fresh))


def search_globally(
    moments: QuantileMoments, box: Array, bandwidth: float | None, seed: int
) -> QuantileSolution:
    """Search a box by differential evolution, and continue from its best point."""
    root = moments.first_root()

    def criterion(parameters: Array) -> float:
        residuals = moments.errors(parameters, np.inf)
        # A bandwidth that scales with the residuals keeps the moments informative everywhere.
        values = root @ moments(parameters, robust_scale(residuals) + 1e-300)[0]
        return float(values @ values) if np.isfinite(values).all() else np.inf

    with np.errstate(all="ignore"):
        best = scipy.optimize.differential_evolution(
            criterion, box, seed=seed, popsize=8, maxiter=100, tol=0.05, atol=0.5, polish=False
        )
    return solve_from(moments, best.x, bandwidth)


def _newton(
    problems: Sequence[QuantileMoments], starts: Sequence[QuantileSolution]
) -> list[QuantileSolution]:
    """Find roots, or with spare instruments minima, at each smooth bandwidth."""
    if not starts:
        return []

    origins, frames, roots = (
        np.array([getattr(start, name) for start in starts])
        for name in ("parameters", "frame", "root")
    )

    def whitened(steps: Array, which: Indices) -> tuple[Array, Array]:
        frame, root = frames[which], roots[which]
        points = zip(
            which.tolist(), origins[which] + (frame @ steps[:, :, None])[:, :, 0], strict=True
        )
        sums, jacobians = zip(
            *(problems[i](at, starts[i].smooth_bandwidth) for i, at in points), strict=True
        )
        return (root @ np.array(sums)[:, :, None])[:, :, 0], root @ np.array(jacobians) @ frame

    size = len(starts[0].parameters)
    find = find_roots if len(starts[0].root) == size else find_minima
    search = find(whitened, np.zeros((len(starts), size)))
    return [
        replace(s, parameters=s.parameters + s.frame @ step, converged=bool(s.converged and found))
        for s, step, found in zip(starts, search.points, search.converged, strict=True)
    ]


def _finish(
    problems: Sequence[QuantileMoments], found: Sequence[QuantileSolution]
) -> list[QuantileSolution]:
    """Take the efficient second step if there are spare instruments, then narrow the bandwidth."""
    if len(problems[0].instruments) > len(found[0].parameters):
        weighted = [
            replace(s, root=p.efficient_root(s.parameters, s.smooth_bandwidth))
            if s.converged
            else s
            for p, s in zip(problems, found, strict=True)
        ]
        found = [
            replace(s, converged=s.converged and root_rank(s.root) >= len(s.parameters))
            for s in _newton(problems, weighted)
        ]
    return [
        _narrow(p, s) if s.converged and s.bandwidth < s.smooth_bandwidth else s
        for p, s in zip(problems, found, strict=True)
    ]


def _narrow(moments: QuantileMoments, smooth: QuantileSolution) -> QuantileSolution:
    """Zero the combinations of moments that the smooth solution zeroes, at its `bandwidth`."""
    jacobian = smooth.root @ moments(smooth.parameters, smooth.smooth_bandwidth)[1]
    combinations, triangle = np.linalg.qr(jacobian)
    root = combinations.T @ smooth.root
    response = np.linalg.pinv(triangle)

    point, width = smooth.parameters, smooth.smooth_bandwidth
    while (width := width / 3) > smooth.bandwidth:
        for _ in range(_STEPS_PER_LEVEL):
            point = point - 0.7 * response @ root @ moments(point, width)[0]

    # Unsmoothed moments jump at each row, and a solution leaves one row for each parameter on the
    # edge. Moments within those few rows' worth of zero are as solved as quantiles can be.
    weights, quantile = moments.weights, moments.quantile
    one_row = (weights @ weights) / weights.sum() ** 2 / (quantile * (1 - quantile))
    enough = (len(point) + moments.n_absorbed) ** 2 * one_row
    best, lowest = point, np.inf
    for step in range(_LAST_STEPS):
        values = root @ moments(point, smooth.bandwidth)[0]
        if values @ values < lowest:
            best, lowest = point, values @ values
        if lowest < 0.01 * enough:
            break
        point = point - response @ values / (1 + step / 6)

    near = replace(smooth, parameters=best, smooth_bandwidth=smooth.bandwidth, root=root)
    (exact,) = _newton([moments], [replace(near, frame=0.1 * response)])
    if exact.converged and np.linalg.norm(triangle @ (exact.parameters - best)) < 0.5:
        best, lowest = exact.parameters, 0.0
    return replace(smooth, parameters=best, converged=bool(lowest < enough))
