"""One-step, two-step and continuously updated GMM on a user's moments."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prodfn.core.arguments import check_choice
from prodfn.core.errors import SpecificationError
from prodfn.core.numerics.differences import central_differences
from prodfn.core.numerics.newton import Search, find_minima, gauss_newton
from prodfn.core.statistics.gmm import inverse_root, root_rank
from prodfn.core.types import Array, Indices
from prodfn.estimators.gmm.moments import RowMoments
from prodfn.estimators.gmm.search import Solutions, search, weighted

_UNLIKE = 1e3

WEIGHTINGS = {
    "one_step": "one step",
    "two_step": "two steps, clustered by firm",
    "continuous": "continuously updated, clustered by firm",
}


def read_weighting(weighting: Any) -> str | Array:
    """Return the name of a weighting, or a user's own matrix."""
    if not isinstance(weighting, str) and np.ndim(weighting) == 2:
        return np.asarray(weighting, dtype=float)
    check_choice("weighting", weighting, list(WEIGHTINGS))
    return str(weighting)


def matrix_root(name: str, matrix: Array, size: int) -> Array:
    """Return A such that A'A is a weighting matrix."""
    is_square = matrix.shape == (size, size) and np.isfinite(matrix).all()
    root = inverse_root(matrix) @ matrix if is_square else None
    if root is None or not np.allclose(root.T @ root, matrix, atol=1e-7 * np.abs(matrix).max()):
        raise SpecificationError(
            f"{name} must be a symmetric, positive definite matrix with {size} rows, one for each "
            f"moment. It has shape {matrix.shape}."
        )
    return root


class Steps:
    """The searches in one sample. They measure each parameter in its own unit."""

    def __init__(self, moments: RowMoments) -> None:
        self.moments, self.scale = moments, moments.scale
        self.is_exact = moments.n_moments == len(self.scale)

    def first(self, starts: Array, root: Array | None) -> Solutions:
        """Search from each start under one weighting matrix."""
        sizes = np.abs(self.moments.values(self.moments.start)).mean(axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        # Roots do not depend on the weighting, and the identity fails on moments of unlike size.
        if self.is_exact or (root is None and sizes.max() > _UNLIKE * sizes.min()):
            root = np.diag(1 / sizes)
        root = np.eye(len(sizes)) if root is None else root
        roots, points = np.tile(root, (len(starts), 1, 1)), starts / self.scale
        if not self.is_exact and len(starts) > 1:
            # Second derivatives are dear, so only one start for each valley gets them.
            rough = gauss_newton(
                weighted(self._residuals, roots, np.zeros(len(roots), int)), points, 25
            )
            valleys = replace(rough, converged=np.isfinite(rough.criterion)).distinct(1e-2)
            points, roots = rough.points[valleys], roots[valleys]
        return self._search(points, roots)

    def second(self, first: Solutions) -> Solutions:
        """Minimise again, under the inverse variance of the moments at each first solution."""
        roots = np.array([*map(self.efficient_root, first.search.points)])
        return self._search(first.search.points / self.scale, roots)

    def continuous(self, second: Solutions) -> Solutions:
        """Minimise Hansen, Heaton and Yaron's (1996) criterion, whose variance moves with θ."""

        def whitened(point: Array, i: int) -> Array:
            # In the last step's basis the variance is near the identity, so its factor is smooth.
            root = second.weight_roots[i]
            parts = self.moments.direct_contributions(point * self.scale) @ root.T
            variance = self.moments.sample.population_variance(parts) + np.diag(~root.any(axis=1))
            try:
                factor = np.linalg.cholesky(variance)
            except np.linalg.LinAlgError:
                return np.full(len(root), np.nan)
            return np.linalg.solve(factor, self.moments.sample.firm_weights @ parts)

        def residuals(points: Array, searches: Indices) -> tuple[Array, Array]:
            pairs = list(zip(points, searches, strict=True))
            slopes = [central_differences(partial(whitened, i=i), x, 2e-5).T for x, i in pairs]
            return np.array([whitened(x, i) for x, i in pairs]), np.array(slopes)

        found = find_minima(residuals, second.search.points / self.scale)
        ends = np.where(found.converged[:, None], found.points * self.scale, second.search.points)
        return self._unscaled(Solutions(found, np.array([*map(self.efficient_root, ends)])))

    def efficient_root(self, point: Array) -> Array:
        """Return the root of the moments' inverse variance."""
        contributions = self.moments.direct_contributions(point)
        return inverse_root(self.moments.sample.population_variance(contributions))

    def _search(self, points: Array, roots: Array) -> Solutions:
        return self._unscaled(search(self._residuals, points, roots, np.zeros(len(roots), int)))

    def _residuals(self, points: Array, _: Indices) -> tuple[Array, Array]:
        points = points * self.scale
        slopes = np.array([*map(self.moments.slopes, points)]) * self.scale
        return np.array([*map(self.moments.means, points)]), slopes

    def _unscaled(self, found: Solutions) -> Solutions:
        ends = found.search
        identified = np.array([root_rank(root) >= len(self.scale) for root in found.weight_roots])
        restored = Search(ends.points * self.scale, ends.criterion, ends.converged & identified)
        return Solutions(restored, found.weight_roots)
