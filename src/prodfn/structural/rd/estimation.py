"""Fit the dynamic parameters along a route from observed columns."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array
from prodfn.structural import search
from prodfn.structural.criterion import Criterion
from prodfn.structural.data import Moments
from prodfn.structural.msm import MSM
from prodfn.structural.rd.expected import LadderModel
from prodfn.structural.rd.route import Draws, Route

_SHARES_OF_INVESTORS, _ERROR_IN_SHARES = ("investment_spikes", "investment_positive"), 0.05
# The first bootstrap is small, so its correlations are shrunk by this share.
_PILOT_DRAWS, _SHRINKAGE = 32, 0.3
# The last search only refines the one before, unless the user asks for more.
SEARCH: dict[str, Any] = {"points": 0}


@stored_tuple("rd_plan")
class Plan(NamedTuple):
    """What a fit was asked for. `options` are arguments of `MSM`, but for the moments."""

    options: Mapping[str, Any]
    reps: int
    seed: int


def weighted_problem(
    kind: type[Any], route: Route, data: Moments, plan: Plan, start: Any, **running: Any
) -> tuple[Any, Draws, pd.Series]:
    """Fit roughly and bootstrap the whole chain there, twice, since each step needs the other.

    Return the problem with the gaps' covariance from the last draws, the draws, and the rough fit.
    """
    common: dict[str, Any] = {"moments": data.moments, "simulations": np.inf, **plan.options}

    def rough_fit(
        model: LadderModel, covariance: Array, start: Any, points: int, starts: int
    ) -> tuple[LadderModel, pd.Series]:
        options: dict[str, Any] = common | {"weighting": "efficient", "rough": False}
        problem = MSM(model, moments_cov=covariance, **options)
        if model.setting.start is None:
            with suppress(EstimationError):
                inside = problem.parameters(np.full(len(problem.names), 0.25))
                problem.simulate = model = model.starting_at(inside)
        criterion = Criterion(problem, plan.seed, running["n_jobs"])
        criterion.resume(running.get("checkpoint"), {"start": problem.shares_of_ranges(start)})
        with progress_bar(None, "Rough search", running["progress"]) as criterion.bar:
            best = search.smooth_minimum(criterion, problem.shares_of_ranges(start), points, starts)
        params = problem.parameters(best)
        return model.starting_at(params), params

    # Until a bootstrap tells how far to trust the shares of investors, they count for little.
    allowance = _ERROR_IN_SHARES**2 * np.isin(data.moments.index, _SHARES_OF_INVESTORS)
    variances = np.diag(np.diag(data.moments_cov) + allowance)
    model, params = rough_fit(route.estimate[0], variances, start, 16, 1)
    pilot = np.cov(route.bootstrap(model, params, _PILOT_DRAWS, plan.seed, **running).errors.T)
    pilot += _SHRINKAGE * (np.diag(pilot.diagonal()) - pilot)
    model, params = rough_fit(model, pilot, params, 16, 2)
    draws = route.bootstrap(model, params, plan.reps, plan.seed, **running)
    problem = kind(model, moments_cov=draws.covariance(), **common)
    # The widest probes for roughness may reach an industry in which nobody exits.
    problem._tolerated_failures = 0.02
    return problem, draws, params
