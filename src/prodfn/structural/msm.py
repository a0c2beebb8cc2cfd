"""The method of simulated moments, and its search, which allows for step functions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from prodfn.core.arguments import check_integer
from prodfn.core.data.resampling import check_draws
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column
from prodfn.structural.problem import Criterion, MomentProblem
from prodfn.structural.results import Linearization, MomentResults, Region, linear_fit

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


class MSM(MomentProblem, tag="msm"):
    """The method of simulated moments: minimise g'Wg, where g is the gap in the moments.

    Parameters
    ----------
    simulate : callable
        ``simulate(params, rng)`` takes a Series and a NumPy generator, which starts alike at every
        call. It returns a frame with one row for each simulated data set and a column for each
        moment; or a Series or dict for one data set. It may raise `EstimationError` or return NaN
        where the model has no solution. Any other error stops the fit.
    moments : pandas.Series or mapping
        The data's moments by name. If this is a bare array, so is what `simulate` returns.
    moments_cov : pandas.DataFrame
        The covariance of those moments, as from `data_moments`. A bare array is in their order.
    bounds : mapping
        (low, high) for each parameter to estimate.
    fixed : mapping, optional
        Values of parameters that are passed to `simulate` but not estimated.
    weighting : {"efficient", "diagonal", "identity"} or pandas.DataFrame
        W: the inverse variance of the moments, its diagonal, the identity, or your own matrix.
    simulations : float, optional
        S in the variance factor 1 + 1/S. By default it is the number of rows simulated; use
        ``math.inf`` if `simulate` returns exact expectations.
    rough : bool, default False
        Allow for simulated moments that jump by more than their sampling error, as when many
        agents share a point of a grid. Their scatter around a linear fit then counts as further
        variance, in the weights and the errors. A fit that needs this warns.

    References
    ----------
    McFadden (1989); Andrews, Gentzkow and Shapiro (2017).

    Examples
    --------
    >>> from prodfn.structural import MSM
    >>> def simulate(params, rng):
    ...     return {"mean": rng.exponential(params["scale"], 4000).mean()}
    >>> data = dict(moments={"mean": 2.0}, moments_cov=[[0.01]], simulations=10)
    >>> MSM(simulate, **data, bounds={"scale": (0.1, 10)}).fit().params.round(1).to_dict()
    {'scale': 2.0}
    """

    def fit(
        self,
        *,
        start: Mapping[Column, float] | None = None,
        points: int | None = None,
        starts: int = 3,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> MomentResults:
        """Search the bounds, descend from the best points, and find the sandwich errors.

        Parameters
        ----------
        start : mapping, optional
            One more point to descend from.
        points : int, optional
            The number of trial points; by default 16 for each parameter. With a `start`, it may
            be 0.
        starts : int, default 3
            The number of local searches.
        seed : int, default 0
            The seed of the simulator's common random numbers, and of the search.
        n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        MomentResults
        """
        criterion = Criterion(self, check_integer("seed", seed, 0), n_jobs)
        with checkpointing(checkpoint, "MSM") as kept:
            criterion.resume(kept, search_options(self, start, points, starts))
            best, slopes = find_minimum(criterion, start, points, starts, progress)
        local, settled = Linearization(criterion, slopes, best.gap), best.settled
        warnings = [*local.warnings(best.point, best.rivals)]
        if not settled:
            warnings.append(
                ConvergenceWarning(
                    "The search ran out of steps.", remedy="Fit again with start=params."
                )
            )
        warn(*warnings)
        values = self.parameters(best.point).to_numpy()[: len(self.names)]
        # Roughness counts a second time, as the minimum falls into one of its many dips.
        covariance = local.covariance + self.rough * local.from_roughness
        return MomentResults(
            converged=settled,
            warnings=tuple(warnings),
            _inference=Inference(self.names, values, local.in_units(covariance), "analytic"),
            **local.fields(best.gap),
        )


def search_options(
    problem: MomentProblem, start: Mapping[Column, float] | None, points: int | None, starts: int
) -> dict[str, Any]:
    """Check the options of a search, and fill in their defaults."""
    points = 16 * len(problem.names) if points is None else points
    check_draws(check_integer("points", points, int(start is None)))
    first = problem.shares_of_ranges(start)
    return {"start": first, "points": points, "starts": check_integer("starts", starts, 1)}


def find_minimum(
    criterion: Criterion,
    start: Mapping[Column, float] | None,
    points: int | None,
    starts: int,
    progress: bool,
) -> tuple[Descent, Array]:
    """Run a search, and return its end with the Jacobian there."""
    options = search_options(criterion.problem, start, points, starts)
    with progress_bar(None, "Searching", progress) as criterion.bar:
        found = minimize(criterion, **options)
    criterion.bar = None
    return found
