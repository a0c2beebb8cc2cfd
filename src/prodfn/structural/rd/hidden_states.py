"""The second stage that infers each row's state of knowledge from noisy productivity."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prodfn.core.arguments import check_integer
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import InferenceWarning, ProdfnWarning, SpecificationError, listing, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import LADDER_NOISE, MARKET_RATIO
from prodfn.core.types import Column
from prodfn.equilibrium import RDEquilibrium
from prodfn.estimators.revenue.estimator import RevenueResults
from prodfn.structural.data import Moments
from prodfn.structural.rd.estimation import SEARCH, Plan, weighted_problem
from prodfn.structural.rd.ladder import (
    PRODUCTIVITY,
    KnowledgeLadder,
    fit_ladder,
    tilt,
    with_productivity,
)
from prodfn.structural.rd.observed import Observed, check_columns
from prodfn.structural.rd.route import Demand, Route

_FROM_FIRST_STAGE = ("demand_elasticity", "returns_to_scale", "labour_weight")
_FEWEST_REPS = 50


@dataclass(frozen=True, eq=False)
class HiddenStates(Stored, tag="hidden_states"):
    """How `RDProblem` fits along a route from the observed columns."""

    route: Route
    ladder: KnowledgeLadder
    first_stage_warnings: tuple[ProdfnWarning, ...]

    method = "msm"

    @classmethod
    def read(
        cls,
        panel: Panel,
        source: Any,
        first_stage: RevenueResults | None,
        names: tuple[Column, Column, Column, Column],
        rungs: int | None,
        **setting: Any,
    ) -> Self:
        """Find the ladder. `setting` holds the fields of `Route` that the user chooses."""
        (capital, value_added), demand = names[:2], None
        if first_stage is not None:
            demand = _demand(first_stage, setting["fields"])
            source = first_stage.tfp(period_effects=False)
        panel, warned = with_productivity(panel, source)
        sample = select_sample(panel, [PRODUCTIVITY, capital, value_added])
        warn(*(warned := (*warned, *check_columns(panel, sample.rows, names))))
        observed = Observed.read(panel, sample, capital, value_added, names[2:])
        ladder, fit = fit_ladder(panel, sample, rungs)
        if demand is not None and (slope := tilt(ladder, sample, observed.capital)):
            level = sample[PRODUCTIVITY] - slope * (observed.capital - observed.capital.mean())
            sample = replace(sample, columns={**sample.columns, PRODUCTIVITY: level})
            observed, demand = replace(observed, sample=sample), demand.without(slope)
            ladder, fit = fit_ladder(panel, sample, rungs)
        route = Route(observed=observed, chain=fit.chain, demand=demand, **setting)
        return cls(route, ladder, (*panel.warnings, *warned))

    def own_bounds(self, model: Any) -> dict[Column, tuple[float, float]]:
        """Return the default bounds that depend on the method."""
        unit = self.route.observed.market_size / self.route.observed.entry_rate
        return {"adjustment_cost": (0.005, 0.4), "max_scrap": (0.4 * unit, 12 * unit)}

    def pose(
        self, kind: type[Any], model: Any, data: Moments, plan: Plan, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Return the moment problem, the steps that led to it, and the options of its fit."""
        check_integer("reps", plan.reps, _FEWEST_REPS)
        running = {name: options[name] for name in ("n_jobs", "progress", "checkpoint")}
        start = options.get("start")
        problem, draws, start = weighted_problem(kind, self.route, data, plan, start, **running)
        return problem, (self.route, plan, draws), SEARCH | options | {"start": start}

    def warnings(self, found: RDEquilibrium, steps: Any) -> Iterator[ProdfnWarning]:
        """Gather the warnings of every step, and point out a model unlike the data."""
        route, ladder, industry = self.route, self.ladder, found.industry
        for warning in found.warnings:
            yield type(warning)(f"{warning} Give a max_capital above {industry.capital[-1]:.3g}.")
        yield from self.first_stage_warnings
        yield from (*ladder.warnings, *route.observed.warnings(), *steps[2].warnings())
        if (blur := ladder.noise_sd / np.diff(ladder.grid).min()) > LADDER_NOISE:
            yield InferenceWarning(
                f"Noise in productivity is {blur:.0%} of the least step, which blurs the rungs.",
                details="In simulations that left rd_cost about 5% low, and 90% intervals covered "
                "nearer 80%.",
                remedy="Report by_rungs() beside the estimates.",
            )
        ratio = industry.market_size / route.observed.market_size
        if route.entry_rate is None and not 1 / MARKET_RATIO < ratio < MARKET_RATIO:
            yield InferenceWarning(
                f"The model's long-run market is {ratio:.2g} times the data's.",
                details="Either the industry is far from its steady state, or the model misses how "
                "firms grow and exit.",
            )


def _demand(first_stage: Any, parameters: Mapping[str, float]) -> Demand:
    if not isinstance(first_stage, RevenueResults):
        raise SpecificationError(
            "first_stage must be the results of Revenue(...).fit(). For any other estimator, pass "
            "productivity=results.productivity."
        )
    if twice := [name for name in _FROM_FIRST_STAGE if name in parameters]:
        raise SpecificationError(
            f"The first stage estimates {listing(twice)}. To give it yourself, pass "
            "productivity=first_stage.productivity instead."
        )
    if first_stage.row_keys is not None and first_stage.row_keys.weights is not None:
        warn(
            InferenceWarning(
                "The first stage has sampling weights, and the dynamic step takes none.",
                details="Its estimates describe the sample's firms as if they were the whole "
                "industry.",
            )
        )
    return Demand.of(first_stage)
