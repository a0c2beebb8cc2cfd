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


class MSM(MomentProblem):
    """The method of simulated moments: minimise g'Wg, where g is the gap in the moments."""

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
        n_jobs : int, default 1
            The number of processes; -1 uses all cores. It changes no result.
        progress : bool, default True
        checkpoint : file name, optional
            Save the progress here. The same call then resumes after an interruption.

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
                ConvergenceWarning("The search ran out of steps. Fit again with start=params.")
            )
        for warning in warnings:
            warn(warning)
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
