"""Quantile regressions on one design, for many quantiles, weights and targets."""

from collections.abc import Sequence

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array, Indices
from prodfn.estimators.quantile.interior import interior_point

# Ties let the simplex method cycle. Noise of this size, relative to the target's, breaks them.
_JITTER = 1e-10


class QuantileRegression:
    """Exact weighted quantile regressions. Redundant columns get a coefficient of zero.

    Rows are sorted by `key`, so that where several solutions tie, the caller's order of the rows
    does not choose among them. A design with many dummies takes an interior-point method.
    """

    def __init__(self, design: Design, key: Array) -> None:
        self.design = design
        if len(design.absorbed):
            return
        check_memory(
            5.0 * len(key) * design.n_columns,
            f"A quantile regression with {len(key):,} rows and {design.n_columns:,} columns",
            "Lower the degree, or use controls with fewer levels.",
        )
        independent = np.sort(Projection(design, np.ones(len(key))).independent)
        self._order = np.argsort(key)
        if not np.diff(key[self._order]).all():
            self._order = np.lexsort([*design.dense.T, key])
        columns = design.to_array().T[independent].take(self._order, axis=1).T
        orthonormal, triangle = scipy.linalg.qr(
            columns, overwrite_a=True, mode="economic", check_finite=False
        )
        self._columns = np.ascontiguousarray(orthonormal.T)
        self._to_coefficients = np.zeros((design.n_columns, len(independent)))
        self._to_coefficients[independent] = np.linalg.inv(triangle)
        self._noise = _JITTER * np.random.default_rng(0).uniform(-1, 1, len(key))

    def fit(
        self, target: Array, weights: Array, quantiles: Sequence[float], bases: Indices | None
    ) -> tuple[Array, Indices]:
        """Return the coefficients, one column for each quantile, and bases to start from again."""
        if len(self.design.absorbed):
            fits = [interior_point(self.design, target, weights, q) for q in quantiles]
            return np.transpose(fits), np.empty(0, dtype=int)
        from prodfn.estimators.quantile.simplex import descend

        target, weights = target[self._order], weights[self._order]
        if bases is None:
            bases = self._first_basis(target, quantiles[0])[None]
        # Rows without weight matter only while they are in a basis.
        is_used = weights > 0
        is_used[bases] = True
        used = np.flatnonzero(is_used)
        columns, weights = self._columns.take(used, axis=1), weights[used]
        jittered = (target + self._noise * np.abs(target).max())[used]
        found = np.searchsorted(used, bases[np.arange(len(quantiles)) % len(bases)])
        for i, quantile in enumerate(quantiles):
            if len(bases) < len(quantiles) and i:
                found[i] = found[i - 1]
            if not descend(columns, jittered, weights, quantile, found[i]):
                raise EstimationError(
                    f"The quantile regression at {quantile:g} did not converge. Lower the degree."
                )
        found = used[found]
        exact = np.linalg.solve(self._columns.T[found], target[found][:, :, None])[:, :, 0]
        return self._to_coefficients @ exact.T, found

    def _first_basis(self, target: Array, quantile: float) -> Indices:
        """Choose independent rows that lie near the least-squares fit, shifted to the quantile."""
        residuals = target - (self._columns @ target) @ self._columns
        distance = np.abs(residuals - np.quantile(residuals, quantile))
        closeness = 1 / (distance + 0.01 * distance.mean() + 1e-12)
        order = scipy.linalg.qr(self._columns * closeness, mode="r", pivoting=True)[1]
        return order[: len(self._columns)].astype(np.int64)
