"""Minimise a sum of squares of moments that may be step functions of the parameters."""

from dataclasses import dataclass

import numpy as np
import scipy

from prodfn.core.errors import EstimationError, listing
from prodfn.core.gmm import inverse_root
from prodfn.core.types import Array
from prodfn.structural.problem import Criterion

_FIRST_RADIUS, _ROUGH_RADIUS, _LAST_RADIUS = 0.1, 0.02, 5e-4
_MOST_STEPS = 60


@dataclass(eq=False)
class Descent:
    """A local search: its best point, with the gaps and criterion there, and its radius."""

    point: Array
    gap: Array
    value: float
    radius: float = _FIRST_RADIUS

    def run(self, criterion: Criterion, last_radius: float) -> None:
        """Take Gauss-Newton steps on differences over the radius, which wide steps smooth."""
        root, size = criterion.problem.weight_root, len(self.point)
        for _ in range(_MOST_STEPS):
            if self.radius < last_radius:
                return
            points = np.clip(
                self.point + self.radius * np.vstack([np.eye(size), -np.eye(size)]), 0, 1
            )
            gaps = criterion.gaps(points)
            slopes = root @ local_slopes(points - self.point, gaps - self.gap)
            residual, before, start = root @ self.gap, self.value, self.point
            for reach in (4 * self.radius, self.radius):
                limits = np.maximum(-start, -reach) - 1e-12, np.minimum(1 - start, reach) + 1e-12
                scale = np.linalg.norm(residual) + 1e-300
                step = scipy.optimize.lsq_linear(
                    slopes / scale, -residual / scale, limits, "bvls"
                ).x
                trial = np.clip(start + step, 0, 1)[None]
                self._take_best(criterion, trial, criterion.gaps(trial))
                if self.value < before or np.abs(step).max() < self.radius:
                    break
            self._take_best(criterion, points, gaps)
            moved = np.abs(self.point - start).max()
            if self.value > 0.99 * before:
                self.radius *= 0.5 if moved >= 0.5 * self.radius else 0.3
            else:
                self.radius = min(
                    max(moved / 2, 0.3 * self.radius), 1.5 * self.radius, _FIRST_RADIUS
                )

    def _take_best(self, criterion: Criterion, points: Array, gaps: Array) -> None:
        values = criterion.values(gaps)
        if values[best := values.argmin()] < self.value:
            self.point, self.gap, self.value = points[best], gaps[best], float(values[best])


def minimize(criterion: Criterion, start: Array | None, points: int, starts: int) -> Descent:
    """Try Sobol points, descend roughly from the best few, and finish the best of those."""
    size = len(criterion.problem.names)
    sobol = scipy.stats.qmc.Sobol(size, seed=criterion.seed)
    trials = sobol.random_base2(int(np.ceil(np.log2(points))))[:points]
    trials = trials if start is None else np.vstack([start, trials])
    gaps = criterion.gaps(trials)
    values = criterion.values(gaps)
    best = [i for i in np.argsort(values, kind="stable")[:starts] if np.isfinite(values[i])]
    if not best:
        raise EstimationError(
            f"The simulator failed at all {len(trials)} trial points: "
            f"{listing(criterion.failures)}. Narrow the bounds, or give a start at which it works."
        )
    if start is not None and np.isfinite(values[0]) and 0 not in best:
        best.append(0)
    descents = [Descent(trials[i], gaps[i], float(values[i])) for i in best]
    for descent in descents:
        descent.run(criterion, _ROUGH_RADIUS)
    winner = min(descents, key=lambda descent: descent.value)
    winner.run(criterion, _LAST_RADIUS)
    return winner


def has_settled(descent: Descent) -> bool:
    """Tell whether the search ended by shrinking, rather than by running out of steps."""
    return descent.radius < _LAST_RADIUS


def local_slopes(shifts: Array, changes: Array) -> Array:
    """Regress changes of the moments on shifts of the parameters, leaving out failures."""
    known = np.asarray(np.isfinite(changes).all(axis=1))
    design = np.column_stack(
        [np.append(shifts[known], 0 * shifts[:1], axis=0), np.ones(known.sum() + 1)]
    )
    targets = np.append(changes[known], np.zeros((1, changes.shape[1])), axis=0)
    return np.linalg.lstsq(design, targets, rcond=None)[0][:-1].T


def jacobian(criterion: Criterion, point: Array, gap: Array) -> Array:
    """Fit the moments' slopes over the region that sampling error spans, so steps average out."""
    size, whitener = len(point), inverse_root(criterion.variance)
    shifts = 0.03 * np.vstack([np.eye(size), -np.eye(size)])
    normals = np.random.default_rng(criterion.seed).standard_normal((5 * size, size))
    for _ in range(2):
        points = np.clip(point + shifts, 0, 1)
        slopes = local_slopes(points - point, criterion.gaps(points) - gap)
        information = (whitener @ slopes).T @ (whitener @ slopes) + np.eye(size) / 0.1**2
        shifts = np.vstack([normals, -normals]) @ inverse_root(information)
    return slopes
