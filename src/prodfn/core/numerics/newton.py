"""Damped Newton searches that advance many small problems at once.

SciPy's solvers take one start at a time, and their overhead would be most of a bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from prodfn.core.types import Array, Indices, Mask

# Maps points (one row each), and the numbers of their problems, to residuals and Jacobians.
Residuals = Callable[[Array, Indices], tuple[Array, Array]]
_LocalModel = Callable[[Array, Indices], tuple[Array, Array, Array]]
_STEP_TOLERANCE, _ROUNDING = 1e-9, 1e-6
_FARTHEST = 1e3
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Search:
    """Where each start ended, its sum of squares there, and whether that is a solution."""

    points: Array
    criterion: Array
    converged: Mask

    def distinct(self, tolerance: float = 1e-5) -> Indices:
        """Return the position of one start for each solution, lowest criterion first."""
        left = np.flatnonzero(self.converged)
        left = left[np.argsort(self.criterion[left], kind="stable")]
        found = []
        while len(left):
            best = self.points[left[0]]
            found.append(left[0])
            distance = np.abs(self.points[left] - best).max(axis=1)
            left = left[distance > tolerance * (1 + np.abs(best).max())]
        return np.array(found, dtype=int)


def gauss_newton(residuals: Residuals, starts: Array, max_iterations: int = 40) -> Search:
    """Descend sums of squares by first derivatives alone, which is cheap but slow to finish."""
    return _descend(partial(_gauss_newton_model, residuals), starts, max_iterations)


def find_roots(residuals: Residuals, starts: Array, max_iterations: int = 40) -> Search:
    """Look for zeros of square systems. A local minimum that is no zero has not converged."""
    search = _descend(partial(_gauss_newton_model, residuals), starts, max_iterations)
    # A tiny step also occurs where the Jacobian is singular, so look at the residuals themselves.
    found = np.flatnonzero(search.converged)
    if len(found):
        values, jacobian = residuals(search.points[found], found)
        size = np.abs(jacobian).max(axis=(1, 2)) * (1 + np.abs(search.points[found]).max(axis=1))
        search.converged[found] = np.abs(values).max(axis=1) <= 1e-9 * size
    return search


def find_minima(residuals: Residuals, starts: Array, max_iterations: int = 100) -> Search:
    """Look for local minima of sums of squares.

    Gauss-Newton crawls when residuals stay large, so this differences the exact gradient.
    """
    return _descend(partial(curvature, residuals), starts, max_iterations)


def curvature(residuals: Residuals, points: Array, problems: Indices) -> tuple[Array, Array, Array]:
    """Return the sums of squares, with half their gradients and half their Hessians."""
    n_points, size = points.shape
    shifted = points[:, None] + _DIFFERENCE_STEP * np.eye(size + 1, size, k=-1)
    criterion, gradient = _criterion(
        *residuals(shifted.reshape(-1, size), np.repeat(problems, size + 1))
    )
    gradient = gradient.reshape(n_points, size + 1, size)
    hessian = (gradient[:, 1:] - gradient[:, :1]) / _DIFFERENCE_STEP
    return criterion[:: size + 1], gradient[:, 0], (hessian + np.swapaxes(hessian, 1, 2)) / 2


def _gauss_newton_model(
    residuals: Residuals, points: Array, problems: Indices
) -> tuple[Array, Array, Array]:
    values, jacobian = residuals(points, problems)
    return *_criterion(values, jacobian), np.swapaxes(jacobian, 1, 2) @ jacobian


def _criterion(values: Array, jacobian: Array) -> tuple[Array, Array]:
    return (values * values).sum(axis=1), (values[:, None] @ jacobian)[:, 0]


def _descend(local_model: _LocalModel, starts: Array, max_iterations: int) -> Search:
    """Take Newton steps within a radius that grows with success and shrinks with failure."""
    points = np.array(starts, dtype=float)
    converged = np.zeros(len(points), dtype=bool)
    radius = 0.5 * np.maximum(1.0, np.abs(points).max(axis=1))
    last_length = np.full(len(points), np.inf)
    with np.errstate(all="ignore"):
        criterion, gradient, hessian = local_model(points, np.arange(len(points)))
        active = np.flatnonzero(np.isfinite(criterion + hessian.sum(axis=(1, 2))))
        for _ in range(max_iterations):
            if not len(active):
                break
            step, full_length, convex = _step(gradient[active], hessian[active], radius[active])
            trial = points[active] + step
            scale = 1 + np.abs(trial).max(axis=1)
            new_criterion, new_gradient, new_hessian = local_model(trial, active)
            # Very near a solution, rounding hides the fall in the criterion.
            better = (new_criterion < criterion[active]) | (full_length < _ROUNDING * scale)
            better &= np.isfinite(new_criterion + new_hessian.sum(axis=(1, 2)))
            # No progress, though the Newton point is far away: a valley floor above zero.
            stalled = better & (new_criterion > (1 - 1e-4) * criterion[active])
            stalled &= full_length > scale

            moved = active[better]
            points[moved], criterion[moved] = trial[better], new_criterion[better]
            gradient[moved], hessian[moved] = new_gradient[better], new_hessian[better]
            length = np.sqrt((step * step).sum(axis=1))
            radius[active] = np.where(better, np.maximum(radius[active], 2 * length), length / 4)

            # Where a problem is badly conditioned, rounding stops the steps from shrinking sooner.
            is_rounding = (full_length >= last_length[active]) & (full_length < _ROUNDING * scale)
            arrived = (full_length < _STEP_TOLERANCE * scale) | is_rounding
            last_length[active] = full_length
            converged[active] = arrived & convex
            lost = stalled | (radius[active] < 1e-7) | (scale > _FARTHEST)
            active = active[~(arrived | lost)]
    return Search(points, criterion, converged)


def _step(gradient: Array, hessian: Array, radius: Array) -> tuple[Array, Array, Mask]:
    """Return a descent step within the radius, the full Newton step's length, and convexity."""
    values, vectors = np.linalg.eigh(hessian)
    slopes = (gradient[:, None] @ vectors)[:, 0]
    sizes = np.abs(values)
    sizes = np.maximum(sizes, 1e-15 * sizes.max(axis=1, keepdims=True) + 1e-300)
    full_length = np.sqrt(((slopes / sizes) ** 2).sum(axis=1))
    # The least damping that keeps the step along every eigenvector within the radius.
    damping = np.maximum((np.abs(slopes) / radius[:, None] - sizes).max(axis=1), 0.0)
    step = -(vectors @ (slopes / (sizes + damping[:, None]))[:, :, None])[:, :, 0]
    return step, full_length, values[:, 0] > 0


def spread_points(n_points: int, size: int) -> Array:
    """Return evenly spread points in the unit cube, by an additive recurrence."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(1, n_points + 1)[:, None] / ratio ** np.arange(1, size + 1)) % 1


def central_differences(
    function: Callable[[Array], Array], point: Array, step: Array | float
) -> Array:
    """Return the derivative along each coordinate, indexed [coordinate, ...].

    `step` is one number, or one for each coordinate.
    """
    shifts = np.eye(len(point)) * step
    return np.array([(function(point + s) - function(point - s)) / (2 * s.sum()) for s in shifts])
