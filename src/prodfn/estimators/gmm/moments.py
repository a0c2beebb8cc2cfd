"""A user's moments in one sample, under one-step, two-step and continuously updated GMM."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from prodfn.core.arguments import check_choice, checked_array
from prodfn.core.data.resampling import cluster_ranks
from prodfn.core.data.sample import Sample
from prodfn.core.errors import SpecificationError
from prodfn.core.numerics.newton import Search, central_differences, find_minima, gauss_newton
from prodfn.core.statistics.gmm import inverse_root, root_rank
from prodfn.core.types import Array, Indices, Mask
from prodfn.estimators.roots import Solutions, search, weighted

Function = Callable[[Array, Sample], object]
# This step balances the rounding and the truncation of a central difference.
_STEP = 6e-6
# With this many groups of firms, a jackknife's standard errors are within 3% of the full one's.
_MOST_GROUPS = 500
_UNLIKE = 1e3
WEIGHTINGS = {
    "one_step": "one step",
    "two_step": "two steps, clustered by firm",
    "continuous": "continuously updated, clustered by firm",
}


class RowMoments:
    """The moments on the rows that have them at `start`. Elsewhere, NaN in those rows spreads."""

    # The root of the first step's weighting matrix, if the moments' form suggests one.
    first_root: Array | None = None

    def __init__(
        self,
        moments: Function,
        jacobian: Function | None,
        sample: Sample,
        start: Array,
        scale: Array | None = None,
    ) -> None:
        self.moments, self.jacobian, self.sample, self.start = moments, jacobian, sample, start
        self.n_moments = 0
        first = self._all_rows(start, sample)
        self.n_moments, self.used = first.shape[1], np.asarray(~np.isnan(first).any(axis=1))
        self.rows: Indices = np.flatnonzero(self.used)
        self.weights = sample.weights[self.rows]
        if np.isinf(first[self.rows]).any() or not len(self.rows) or first.shape[1] < len(start):
            raise SpecificationError(
                f"moments must give at least {len(start)} finite moments, one for each parameter, "
                f"in some rows. At the start, {start.round(3).tolist()}, it gave "
                f"{first.shape[1]} in {np.isfinite(first).all(axis=1).sum():,} rows."
            )
        self.scale = self._natural_scale() if scale is None else scale

    def _natural_scale(self) -> Array:
        """Return each parameter's unit: its start or one, or less where the moments bend."""
        scale, middle = np.maximum(np.abs(self.start), 1.0), self.values(self.start)
        for j, shift in enumerate(0.01 * np.eye(len(scale))):
            for _ in range(15):
                with np.errstate(all="ignore"):
                    up, down = (self.values(self.start + sign * shift * scale) for sign in (1, -1))
                    bend, rise = (
                        np.nanmean(np.abs(x)) for x in (up + down - 2 * middle, up - down)
                    )
                if bend <= 0.05 * rise < np.inf or rise <= 1e-12 * np.abs(middle).mean():
                    break
                scale[j] /= 10
            else:  # the moments have a kink or a peak right at the start
                scale[j] = max(abs(self.start[j]), 1.0)
        return scale

    def valleys(self) -> Array:
        """Return a start near each solution, if the moments' form shows where they are."""
        return np.empty((0, len(self.start)))

    def rows_differ_at(self, params: Array) -> bool:
        """Tell whether other rows have moments at these parameters than at the start."""
        return bool((np.isnan(self._all_rows(params, self.sample)).any(axis=1) == self.used).any())

    def values(self, params: Array) -> Array:
        """Return the moments of the used rows."""
        return self._all_rows(params, self.sample)[self.rows]

    def means(self, params: Array) -> Array:
        """Return the weighted mean of each moment."""
        return self.weights @ self.values(params) / self.weights.sum()

    def slopes(self, params: Array, by_differences: bool = False) -> Array:
        """Return the derivative of each mean (rows) in each parameter (columns)."""
        if self.jacobian is None or by_differences:
            return central_differences(
                self.means, params, _STEP * np.maximum(np.abs(params), self.scale)
            ).T
        rows = checked_array(
            "jacobian",
            self.jacobian(params.copy(), self.sample),
            (len(self.sample), self.n_moments, len(params)),
            "the derivative of each row's moments in each parameter",
        )
        return np.tensordot(self.weights, rows[self.rows], 1) / self.weights.sum()

    def check_jacobian(self) -> None:
        """Refuse a user's derivatives that are not those of the moments."""
        given, found = self.slopes(self.start), self.slopes(self.start, by_differences=True)
        gaps = np.abs(given - found) / (np.abs(found).max(axis=1, keepdims=True) + 1e-300)
        if not gaps.max() < 1e-2:
            i, j = np.unravel_index(np.nan_to_num(gaps, nan=np.inf).argmax(), gaps.shape)
            raise SpecificationError(
                f"jacobian is not the derivative of moments: for moment {i} and parameter {j} its "
                f"mean is {given[i, j]:.4g}, and differences give {found[i, j]:.4g}."
            )

    def direct_contributions(self, params: Array) -> Array:
        """Return what each firm's own rows add to the means."""
        return self.sample.firm_sums(self.values(params), self.rows) / self.weights.sum()

    def contributions(self, params: Array) -> Array:
        """Return what each firm adds to the means, also through any estimate inside the moments.

        Where one firm's data move another's moments, as through a first stage, we leave out one
        group of firms at a time. A group's effect is put on one of its firms.
        """
        if not self.is_pooled:
            return self.direct_contributions(params)
        groups = cluster_ranks(self.sample) % _MOST_GROUPS
        total, found = self.weights @ self.values(params), np.zeros((len(groups), self.n_moments))
        for group, firm in zip(*np.unique(groups, return_index=True), strict=True):
            rows, values = self._without(params, groups == group)
            found[firm] = total - self.sample.weights[rows] @ np.nan_to_num(values)
        return found / self.weights.sum()

    @cached_property
    def is_pooled(self) -> bool:
        """Whether a firm's moments depend on other firms' data."""
        if self.sample.n_firms < 2:
            return False
        sample, is_changed = self.sample, self._every_third_firm[self.sample.firm]
        rows, values = self._without(self.start, self._every_third_firm)
        whole = self._all_rows(self.start, sample)[rows]
        if not self.takes_other_rows:  # so change those firms' data instead of dropping them
            columns = {n: np.where(is_changed, x[0], x) for n, x in sample.columns.items()}
            with np.errstate(all="ignore"):
                changed = self._all_rows(self.start, replace(sample, columns=columns))[rows]
            values, whole = np.vstack([values, changed]), np.vstack([whole, whole])
        return not np.allclose(values, whole, rtol=1e-9, atol=1e-9 * np.abs(whole).mean())

    @cached_property
    def follows_weights(self) -> bool:
        """Whether the rows' moments respond to the firms' weights."""
        other = self.sample.reweighted(self.sample.firm_weights * (1 + self._every_third_firm))
        return not np.array_equal(
            self._all_rows(self.start, other)[self.rows], self.values(self.start)
        )

    @cached_property
    def takes_other_rows(self) -> bool:
        """Whether the moments work on other firms' rows, which arrays built beforehand prevent."""
        try:
            self._all_rows(
                self.start, self.sample.of_firms(np.flatnonzero(~self._every_third_firm))
            )
        except (ValueError, IndexError):
            return False
        return True

    @property
    def _every_third_firm(self) -> Mask:
        return np.arange(self.sample.n_firms) % 3 == 0

    def _without(self, params: Array, firms: Mask) -> tuple[Indices, Array]:
        """Return the used rows of the other firms, and their moments when these are left out."""
        sample, is_kept = self.sample, ~firms[self.sample.firm]
        if self.takes_other_rows:
            values = self._all_rows(params, sample.of_firms(np.flatnonzero(~firms)))
        else:
            values = self._all_rows(params, sample.reweighted(sample.firm_weights * ~firms))[
                is_kept
            ]
        return np.flatnonzero(is_kept & self.used), values[self.used[is_kept]]

    def _all_rows(self, params: Array, sample: Sample) -> Array:
        return checked_array(
            "moments",
            self.moments(params.copy(), sample),
            (len(sample), self.n_moments or None),
            "a row for each row of the sample, and a column for each moment",
        )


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


class GMMSteps:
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
