"""Fit the dynamic parameters along a route from observed columns."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError
from prodfn.core.parallel import progress_bar
from prodfn.structural import search
from prodfn.structural.criterion import Criterion
from prodfn.structural.data import Moments
from prodfn.structural.msm import MSM
from prodfn.structural.rd.route import Draws, Route

_TRIAL_POINTS = 32
_SHARES_OF_INVESTORS, _DOUBT = ("investment_spikes", "investment_positive"), 0.05
# The last search only refines the first, unless the user asks for more.
SEARCH: dict[str, Any] = {"points": 0}


class Plan(NamedTuple):
    """What a fit was asked for. `options` are arguments of `MSM`, but for the moments."""

    options: Mapping[str, Any]
    reps: int
    seed: int


def weighted_problem(
    kind: type[Any], route: Route, data: Moments, plan: Plan, start: Any, **running: Any
) -> tuple[Any, Draws, pd.Series]:
    """Fit roughly, and bootstrap the whole chain there.

    Return the problem with the gaps' covariance from those draws, the draws, and the rough fit.
    """
    model, common = route.estimate[0], {"moments": data.moments, "simulations": np.inf}
    options: dict[str, Any] = {
        **plan.options,
        "weights": "diagonal",
        "weighting": None,
        "rough": False,
    }
    # Until the bootstrap tells how far to trust the shares of investors, they count for little.
    doubt = np.diag(_DOUBT**2 * np.isin(data.moments.index, _SHARES_OF_INVESTORS))
    first = MSM(model, **common, moments_cov=data.moments_cov + doubt, **options)
    with suppress(EstimationError):
        first.simulate = model.starting_at(first.parameters(np.full(len(first.names), 0.25)))
    criterion = Criterion(first, plan.seed, running["n_jobs"])
    with progress_bar(None, "First search", running["progress"]) as criterion.bar:
        best = search.survey(criterion, first.shares_of_ranges(start), _TRIAL_POINTS, 2)[0]
    params: pd.Series = first.parameters(best.point)
    model = model.starting_at(params)
    draws = route.bootstrap(model, params, plan.reps, plan.seed, **running)
    return kind(model, **common, moments_cov=draws.covariance(), **plan.options), draws, params
