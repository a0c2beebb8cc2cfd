"""Quantile regression on one design, by the simplex method or an interior-point one.

The second is Portnoy and Koenker's (1997), with Mehrotra's correction. Each of its steps is a
weighted regression, so it absorbs the dummies, where the simplex method would make them dense.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array, Indices

_MOST_STEPS = 200
_GAP = 1e-12
# Ties let the simplex method cycle. Noise of this size, relative to the target's, breaks them.
_JITTER = 1e-10


def interior_point(design: Design, target: Array, weights: Array, quantile: float) -> Array:
    """Return the coefficients that minimise the weighted check function.

    The dual has one variable for each row, `above`, which lies between zero and the row's weight.
    The residual is split into its positive part `over` and its negative part `under`.
    """
    rows = np.flatnonzero(weights > 0)
    design, target, weights = design[rows], target[rows], weights[rows]
    coefficients = Projection(design, weights).coefficients(target)
    residuals = target - design.predict(coefficients)
    size = np.abs(residuals).mean() + 1e-300
    above, room = (1 - quantile) * weights, quantile * weights
    over, under = np.maximum(residuals, 0) + size, np.maximum(-residuals, 0) + size

    for _ in range(_MOST_STEPS):
        gap = above @ under + room @ over
        if gap < _GAP * size * weights.sum():
            return coefficients
        spread = 1 / (under / above + over / room)
        projection = Projection(design, spread, tolerance=1e-15)
        aim_under, aim_over = -under, -over
        for is_corrector in (False, True):
            wanted = aim_under - aim_over
            change = projection.coefficients(wanted)
            move = spread * (wanted - design.predict(change))
            to_under, to_over = aim_under - under * move / above, aim_over + over * move / room
            primal = min(_longest(above, move), _longest(room, -move))
            dual = min(_longest(under, to_under), _longest(over, to_over))
            if not is_corrector:
                left = (above + primal * move) @ (under + dual * to_under)
                left += (room - primal * move) @ (over + dual * to_over)
                centre = (left / gap) ** 3 * gap / (2 * len(rows))
                aim_under = (centre - move * to_under) / above - under
                aim_over = (centre + move * to_over) / room - over
        above, room = above + primal * move, room - primal * move
        under, over = under + dual * to_under, over + dual * to_over
        coefficients = coefficients + dual * change
    raise EstimationError(f"The quantile regression at {quantile:g} did not converge.")


def _longest(values: Array, changes: Array) -> float:
    """Return the longest step, up to one, that keeps the values just above zero."""
    return float(0.9995 / max((-changes / values).max(), 0.9995))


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
        from prodfn.estimators.quantile.kernels import descend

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
