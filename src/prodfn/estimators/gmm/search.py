"""Search for the roots or minima of weighted moments, from many starts at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prodfn.core.numerics.newton import Residuals, Search, find_minima, find_roots, spread_points
from prodfn.core.types import Array, Indices


@dataclass(frozen=True, eq=False)
class Solutions:
    """The end of each search, and the root of the weighting matrix that it last used.

    Under efficient weighting, the criterion is Hansen's J.
    """

    search: Search
    weight_roots: Array

    @property
    def n_moments(self) -> int:
        """The number of moments; zero for least squares."""
        return self.weight_roots.shape[1]

    @property
    def n_unknowns(self) -> int:
        """The number of parameters that the search varies."""
        return self.search.points.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the solutions are roots, rather than minima."""
        return self.n_moments == self.n_unknowns

    def select(self, which: Indices) -> Self:
        """Keep some of the searches."""
        search = self.search
        kept = Search(search.points[which], search.criterion[which], search.converged[which])
        return type(self)(kept, self.weight_roots[which])

    def distinct(self, tolerance: float = 1e-5) -> Self:
        """Keep one search for each solution."""
        return self.select(self.search.distinct(tolerance))


def weighted(moments: Residuals, roots: Array, samples: Indices) -> Residuals:
    """Multiply each search's moments, and their Jacobian, by the root of its weighting matrix.

    Roots without rows stand for least squares, where `moments` gives the residuals themselves.
    """

    def residuals(points: Array, searches: Indices) -> tuple[Array, Array]:
        values, jacobian = moments(points, samples[searches])
        if not roots.shape[1]:
            return values, jacobian
        return (roots[searches] @ values[:, :, None])[:, :, 0], roots[searches] @ jacobian

    return residuals


def search(moments: Residuals, starts: Array, roots: Array, samples: Indices) -> Solutions:
    """Find roots if there are as many moments as parameters, and otherwise minima.

    `samples` numbers the sample in which each search runs.
    """
    find = find_roots if roots.shape[1] == starts.shape[1] else find_minima
    return Solutions(find(weighted(moments, roots, samples), starts), roots)


def near_and_far(n_points: int, size: int) -> Array:
    """Return offsets at Cauchy quantiles: half within one of zero, and a few far beyond."""
    return np.tan(np.pi * (spread_points(n_points, size) - 0.5))
