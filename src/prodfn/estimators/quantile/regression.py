"""Quantile regression on one design, by the simplex method or an interior-point one.

A solution fits one row exactly for each coefficient: the basis. Each step frees one of those rows,
and follows that edge as far as the objective falls. From a nearby basis it takes a few steps.

This is Portnoy and Koenker's (1997) primal-dual method, with Mehrotra's correction. Each step is a
weighted regression, so it absorbs the dummies, where the simplex method would make them dense.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.jit import kernel
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array, Indices

_REFRESH_STEPS = 100
_MOST_STEPS = 200
_GAP = 1e-12
# Ties let the simplex method cycle. Noise of this size, relative to the target's, breaks them.
_JITTER = 1e-10


@kernel
def descend(columns: Array, target: Array, weights: Array, quantile: float, basis: Indices) -> bool:
    """Move the basis, in place, to a minimum. `columns` holds orthonormal regressors as rows."""
    size, n_rows = columns.shape
    change, times, places = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows, np.int64)
    residuals, signs = np.empty(n_rows), np.empty(n_rows)
    tolerance = 1e-9 * weights.max()
    for _ in range(50 + size):
        # Start afresh, so that rounding in the updates cannot pass for optimality.
        edges = np.ascontiguousarray(np.linalg.inv(columns[:, basis]))
        np.dot(target[basis] @ edges, columns, change)
        for i in range(n_rows):
            residuals[i] = target[i] - change[i]
            signs[i] = weights[i] * (quantile - (residuals[i] < 0))
        residuals[basis], signs[basis] = 0.0, 0.0
        gradient = columns @ signs

        for step in range(_REFRESH_STEPS):
            freed, side, slope = _steepest(edges, gradient, weights[basis], quantile, tolerance)
            if freed < 0 and step == 0:
                return True
            if freed < 0:
                break
            np.dot(side * edges[freed], columns, change)
            change[basis] = 0.0
            n_ahead = 0
            for i in range(n_rows):
                times[n_ahead], places[n_ahead] = residuals[i] / change[i], i
                n_ahead += residuals[i] * change[i] > 0
            stop = _turning_point(times, places, n_ahead, weights, change, -slope)
            if stop < 0:
                return False
            entering, leaving, length = places[stop], basis[freed], times[stop]
            for i in range(n_rows):
                residuals[i] -= length * change[i]
            residuals[leaving], residuals[entering] = -side * length, 0.0
            places[stop + 1] = leaving
            for i in places[: stop + 2]:
                sign = 0.0 if i == entering else weights[i] * (quantile - (residuals[i] < 0))
                for j in range(size):
                    gradient[j] += (sign - signs[i]) * columns[j, i]
                signs[i] = sign
            _exchange(edges, freed, columns[:, entering].copy())
            basis[freed] = entering
    return False


@kernel
def _steepest(
    edges: Array, gradient: Array, weights: Array, quantile: float, tolerance: float
) -> tuple[int, float, float]:
    """Return the edge with the steepest descent, its direction and its slope; -1 if none."""
    best, found = 0.0, (-1, 0.0, 0.0)
    pulls = edges @ gradient
    for j in range(len(edges)):
        up, down = weights[j] * (1 - quantile) - pulls[j], weights[j] * quantile + pulls[j]
        slope = min(up, down)
        if slope < -tolerance:
            steepness = slope * slope / (edges[j] @ edges[j])
            if steepness > best:
                best, found = steepness, (j, 1.0 if up < down else -1.0, slope)
    return found


@kernel
def _turning_point(
    times: Array, places: Indices, number: int, weights: Array, change: Array, needed: float
) -> int:
    """Find the row at which the slope reaches zero, and put the rows passed before it.

    Each row that the fit passes adds weight × |change| to the slope. This is a weighted selection.
    """
    low, high = 0, number
    while low < high:
        # Few rows are passed, so the least of several times is a better pivot than a median.
        pivot = low
        for i in range(low, high, (high - low) // 12 + 1):
            pivot = i if times[i] < times[pivot] else pivot
        _swap(times, places, pivot, high - 1)
        split, passed = low, 0.0
        for i in range(low, high - 1):
            if times[i] < times[high - 1]:
                _swap(times, places, i, split)
                passed += weights[places[split]] * abs(change[places[split]])
                split += 1
        _swap(times, places, split, high - 1)
        own = weights[places[split]] * abs(change[places[split]])
        if passed >= needed:
            high = split
        elif passed + own >= needed * (1 - 1e-12):
            return split
        else:
            low, needed = split + 1, needed - passed - own
    return low if low < number else -1


@kernel
def _swap(times: Array, places: Indices, i: int, j: int) -> None:
    times[i], times[j] = times[j], times[i]
    places[i], places[j] = places[j], places[i]


@kernel
def _exchange(edges: Array, freed: int, row: Array) -> None:
    """Update the inverse of the basis for a new row in place of the freed one."""
    loads = edges @ row
    for k in range(len(row)):
        edges[freed, k] /= loads[freed]
    for j in range(len(row)):
        if j != freed:
            for k in range(len(row)):
                edges[j, k] -= loads[j] * edges[freed, k]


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
        from prodfn.estimators.quantile.regression import descend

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
