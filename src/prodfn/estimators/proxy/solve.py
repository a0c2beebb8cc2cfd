"""Solve the second stage: from many starts in the data, and from the estimate in a draw."""

from dataclasses import dataclass

import numpy as np

from prodfn.core.gmm import inverse_root, root_rank, sum_variance
from prodfn.core.newton import Search, find_minima, find_roots, spread_points
from prodfn.core.types import Array, Indices
from prodfn.estimators.proxy.influence import moment_contributions
from prodfn.estimators.proxy.linear_law import LinearLaw
from prodfn.estimators.proxy.moments import StageMoments
from prodfn.estimators.proxy.second_stage import Motion


@dataclass(frozen=True, eq=False)
class Solutions:
    """The end of each search, and the root of the weighting matrix that it last used.

    With spare instruments, the criterion is Hansen's J.
    """

    search: Search
    weight_roots: Array

    @property
    def n_moments(self) -> int:
        """The number of moments; zero for least squares."""
        return self.weight_roots.shape[1]

    @property
    def n_unknowns(self) -> int:
        """The number of elasticities that the search varies."""
        return self.search.points.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the solutions are roots, rather than minima."""
        return self.n_moments == self.n_unknowns

    def select(self, which: Indices) -> "Solutions":
        """Keep some of the searches."""
        search = self.search
        kept = Search(search.points[which], search.criterion[which], search.converged[which])
        return Solutions(kept, self.weight_roots[which])


def starting_points(linear: LinearLaw, n_starts: int) -> Array:
    """Return the linear law's roots, points on its curve β(ρ), and points near and far."""
    n_inputs = linear.layout.n_inputs
    n_curve = n_starts // 4
    curve = linear.elasticities(np.linspace(0.0, 1.1, n_curve))
    # Cauchy quantiles put half of the points among plausible values, and a few far beyond.
    spread = 0.3 + np.tan(np.pi * (spread_points(n_starts - n_curve, n_inputs) - 0.5))
    starts = np.vstack([linear.roots(), linear.layout.origin, curve, spread])
    return starts[np.isfinite(starts).all(axis=1)]


def first_step(moments: StageMoments, starts: Array, samples: Indices) -> Solutions:
    """Find roots or minima, weighting moments by the instruments' inverse variance."""
    return _search(moments, starts, samples, inverse_root(moments.instrument_variance())[samples])


def second_step(moments: StageMoments, first: Solutions, samples: Indices) -> Solutions:
    """With spare instruments, minimise again under the efficient weights."""
    layout = moments.layout
    if layout.n_instruments <= layout.n_inputs or not len(samples):
        return first
    roots = first.weight_roots.copy()
    for i in np.flatnonzero(first.search.converged):
        stage = moments.stages[samples[i]]
        motion = Motion(stage, moments.law, first.search.points[i])
        contributions = moment_contributions(motion, layout.instruments)
        roots[i] = inverse_root(sum_variance(contributions, stage.sample.firm_weights))
    second = _search(moments, first.search.points, samples, roots)
    identified = np.array([root_rank(root) >= layout.n_inputs for root in roots])
    second.search.converged[:] &= first.search.converged & identified
    return second


def _search(moments: StageMoments, starts: Array, samples: Indices, roots: Array) -> Solutions:
    layout = moments.layout

    def residuals(points: Array, searches: Indices) -> tuple[Array, Array]:
        values, jacobian = moments.residuals(points, samples[searches])
        if not layout.n_instruments:
            return values, jacobian
        return (roots[searches] @ values[:, :, None])[:, :, 0], roots[searches] @ jacobian

    find = find_roots if layout.n_instruments == layout.n_inputs else find_minima
    return Solutions(find(residuals, starts), roots)
