"""Minimise a sum of squares of moments that may be step functions of the parameters."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import scipy

from prodfn.core.errors import EstimationError, SpecificationError, listing
from prodfn.core.types import Array
from prodfn.structural.criterion import Criterion
from prodfn.structural.slopes import Region, linear_fit

_FIRST_RADIUS, _COARSE_RADIUS, _LAST_RADIUS = 0.1, 0.02, 5e-4
# A search also goes on while its radius spans this many standard errors of a moment.
_COARSE_SPAN, _LAST_SPAN, _LEAST_RADIUS = 50.0, 1.0, 1e-8
_MOST_STEPS = 80
# Scatter below this share of each moment's sampling variance does not matter.
_NEGLIGIBLE_SCATTER = 0.25


@dataclass(eq=False)
class Descent:
    """A local search: its best point, with the gaps and criterion there, and its radius."""

    point: Array
    gap: Array
    value: float
    radius: float = _FIRST_RADIUS
    span: float = np.inf
    settled: bool = False
    # Where the other searches ended, each as its point and then its gaps.
    rivals: Array = field(default_factory=lambda: np.empty((0, 0)))

    def run(self, criterion: Criterion, last_radius: float, last_span: float) -> None:
        """Take Gauss-Newton steps on differences over the radius, which wide steps smooth."""
        root, size = criterion.weight_root, len(self.point)
        for _ in range(_MOST_STEPS):
            is_fine = self.radius < last_radius and self.span < last_span
            self.settled = bool(is_fine or self.radius < _LEAST_RADIUS)
            if self.settled:
                return
            points = np.clip(
                self.point + self.radius * np.vstack([np.eye(size), -np.eye(size)]), 0, 1
            )
            gaps = criterion.gaps(points)
            changes = np.abs(gaps - self.gap) / np.sqrt(criterion.variance.diagonal())
            self.span = float(np.nan_to_num(changes).max())
            slopes = root @ linear_fit(points - self.point, gaps - self.gap)[0]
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

    def region(self, criterion: Criterion, width: float) -> Region:
        """Return a round region at the best point."""
        return Region(criterion, self.point, self.gap, min(width, 0.03) * np.eye(len(self.point)))

    def _take_best(self, criterion: Criterion, points: Array, gaps: Array) -> None:
        values = criterion.values(gaps)
        if values[best := values.argmin()] < self.value:
            self.point, self.gap, self.value = points[best], gaps[best], float(values[best])


def minimize(
    criterion: Criterion, start: Array | None, points: int, starts: int
) -> tuple[Descent, Array]:
    """Descend coarsely from the best few trial points, and finish the best of those searches.

    Return that search, and the Jacobian at its end.
    """
    trials, gaps = _best_trials(criterion, start, points, starts)
    descents = _descend(criterion, trials, gaps, _first_radius(points))
    if criterion.problem.rough:
        return _finish_rough(criterion, descents, _first_radius(points))
    return _finish_smooth(criterion, descents)


def _first_radius(points: int) -> float:
    """With no trial points the start is taken to be close, and needs no wide steps."""
    return _FIRST_RADIUS if points else _COARSE_RADIUS


def smooth_minimum(criterion: Criterion, start: Array | None, points: int, starts: int) -> Array:
    """Follow smooth moments down their valleys from the best trial points, without fine steps."""

    def residuals(point: Array) -> Array:
        return np.nan_to_num(criterion.gaps(point[None])[0] @ criterion.weight_root.T, nan=1e6)

    # SciPy's steps are relative, so the shares are shifted away from zero.
    search = {"bounds": (0.1, 1.1), "diff_step": 0.01, "ftol": 0.01, "xtol": 1e-3, "max_nfev": 20}
    ends = [
        scipy.optimize.least_squares(lambda x: residuals(x - 0.1), trial + 0.1, **search)
        for trial in _best_trials(criterion, start, points, starts)[0]
    ]
    return np.clip(min(ends, key=lambda end: end.cost).x - 0.1, 0, 1)


def _best_trials(
    criterion: Criterion, start: Array | None, points: int, starts: int
) -> tuple[Array, Array]:
    """Try Sobol points, and return the best few and any start, with their gaps."""
    size = len(criterion.problem.names)
    sobol = scipy.stats.qmc.Sobol(size, seed=criterion.seed)
    trials = sobol.random_base2(int(np.ceil(np.log2(max(points, 1)))))[:points]
    trials = trials if start is None else np.vstack([start, trials])
    gaps = criterion.gaps(trials)
    values = criterion.values(gaps)
    best = [i for i in np.argsort(values, kind="stable")[:starts] if np.isfinite(values[i])]
    if not best:
        if all(cause.startswith("simulate returned no moment") for cause in criterion.failures):
            problem, rng = criterion.problem, np.random.default_rng(criterion.seed)
            problem.rows(problem.simulate(problem.parameters(trials[0]), rng))  # names the mistake
        raise EstimationError(
            f"The simulator failed at all {len(trials)} trial points: "
            f"{listing(criterion.failures)}. Narrow the bounds, or give a start at which it works."
        )
    again = criterion.gaps(trials[best[:1]])[0]
    if not (np.abs(again - gaps[best[0]]) < 1e-3 * np.sqrt(criterion.variance.diagonal())).all():
        raise SpecificationError(
            "simulate gave different moments for the same parameters. It must take all its random "
            "numbers from the generator that it is passed."
        )
    if start is not None and np.isfinite(values[0]) and 0 not in best:
        best.append(0)
    return trials[best], gaps[best]


def _finish_smooth(criterion: Criterion, descents: list[Descent]) -> tuple[Descent, Array]:
    """Finish the best search, and note the roughness in case it calls for a warning."""
    coarse_radius = descents[0].radius
    winner = _finish(criterion, descents)
    region = winner.region(criterion, coarse_radius)
    criterion.set_roughness(region.roughness((2, 2, 2, 2, 4), _NEGLIGIBLE_SCATTER))
    return winner, winner.region(criterion, 30 * winner.radius).smooth_jacobian()


def _finish_rough(
    criterion: Criterion, descents: list[Descent], radius: float
) -> tuple[Descent, Array]:
    """Measure the roughness, and search again with the weights that follow from it."""
    region = descents[0].region(criterion, 30 * descents[0].radius)
    criterion.set_roughness(region.roughness((4, 4, 4, 10)))
    descents = _descend(criterion, [d.point for d in descents], [d.gap for d in descents], radius)
    winner = _finish(criterion, descents)
    return winner, Region(criterion, winner.point, winner.gap, region.root).rough_jacobian()


def _finish(criterion: Criterion, descents: list[Descent]) -> Descent:
    winner = descents[0]
    winner.run(criterion, _LAST_RADIUS, _LAST_SPAN)
    winner.rivals = np.array([np.append(each.point, each.gap) for each in descents])
    return winner


def _descend(
    criterion: Criterion, points: Iterable[Array], gaps: Iterable[Array], radius: float
) -> list[Descent]:
    """Search coarsely from each point, and return the searches with the best first."""
    pairs = zip(points, gaps, strict=True)
    descents = [Descent(point, gap, float(criterion.values(gap)), radius) for point, gap in pairs]
    for descent in descents:
        descent.run(criterion, _COARSE_RADIUS, _COARSE_SPAN)
    return sorted(descents, key=lambda descent: descent.value)
