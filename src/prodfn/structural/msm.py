"""The method of simulated moments."""

from collections.abc import Mapping
from typing import Any

from prodfn.core.arguments import check_integer
from prodfn.core.data.resampling import check_draws
from prodfn.core.errors import ConvergenceWarning, warn
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column
from prodfn.structural import search
from prodfn.structural.criterion import Criterion
from prodfn.structural.problem import MomentProblem
from prodfn.structural.results import Linearization, MomentResults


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
) -> tuple[search.Descent, Array]:
    """Run a search, and return its end with the Jacobian there."""
    options = search_options(criterion.problem, start, points, starts)
    with progress_bar(None, "Searching", progress) as criterion.bar:
        found = search.minimize(criterion, **options)
    criterion.bar = None
    return found
