"""Xu's second stage: from a panel to the dynamic parameters, with states inferred or known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_choice, check_integer, check_number
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import InferenceWarning, ProdfnWarning, SpecificationError, listing, warn
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import LADDER_NOISE, MARKET_RATIO
from prodfn.core.types import Column
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.estimators.revenue.estimator import RevenueResults
from prodfn.structural.laplace import Laplace
from prodfn.structural.msm import MSM
from prodfn.structural.problem import Moments
from prodfn.structural.rd.knowledge_grid import (
    PRODUCTIVITY,
    KnowledgeLadder,
    fit_ladder,
    tilt,
    with_productivity,
)
from prodfn.structural.rd.known_states import KnownStates, cohort_problem
from prodfn.structural.rd.model import LadderModel
from prodfn.structural.rd.moments import Observed, check_columns
from prodfn.structural.rd.pipeline import SEARCH, Demand, Pipeline, Plan, weighted_problem
from prodfn.structural.rd.results import RDResults

_FROM_FIRST_STAGE = ("demand_elasticity", "returns_to_scale", "labour_weight")
_FEWEST_REPS = 50


@dataclass(frozen=True, eq=False)
class HiddenStates(Stored, tag="hidden_states"):
    """How `RDProblem` fits along a route from the observed columns."""

    route: Pipeline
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
        """Find the ladder. `setting` holds the fields of `Pipeline` that the user chooses."""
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
        route = Pipeline(observed=observed, chain=fit.chain, demand=demand, **setting)
        return cls(route, ladder, (*panel.warnings, *warned))

    def own_bounds(self, model: LadderModel) -> dict[Column, tuple[float, float]]:
        """Return the default bounds that depend on the method."""
        unit = self.route.observed.market_size / self.route.observed.entry_rate
        return {"adjustment_cost": (0.005, 0.4), "max_scrap": (0.4 * unit, 12 * unit)}

    def pose(
        self,
        kind: type[Any],
        model: LadderModel,
        data: Moments,
        plan: Plan,
        options: dict[str, Any],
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


class RDProblem(Stored, tag="rd_problem"):
    """Estimate the R&D industry's dynamic parameters from a panel.

    Give one of `first_stage`, `productivity` and `knowledge`.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    capital, value_added : column name
        In logs, and in the same money as `rd` and `investment`.
    rd, investment : column name
        Spending, in levels.
    first_stage : RevenueResults, optional
        Gives productivity and the static parameters, with their errors.
    productivity : column name or pandas.Series, optional
        Any estimate of log productivity, in units of output. The static parameters are then known.
    rungs : int, optional
        As in `knowledge_ladder`.
    knowledge : column name or pandas.Series, optional
        Each row's state as a log, taken to be exact: `KnowledgeStates.knowledge`, or the truth in
        a simulated panel. This is the paper's method, on the first period's cohort.
    industry : RDIndustry, optional
        The static parameters. With `knowledge`, also the grids, entrants and market, which by
        default come from the data.
    entry_rate : float, optional
        By default, the mean number of firms first seen in each later period.
    capital_points : int, optional
        The size of a capital grid that comes from the data: 48, or 30 with `knowledge`.
    max_capital : float, optional
        The top of that grid, in levels; by default three times the data's 99.8th percentile.
    simulations : int, default 50
        With `knowledge`, the number of simulated cohorts. Otherwise nothing is simulated.
    seed : int, default 0
        The seed of the firm bootstrap for `moments_cov`.
    **parameters
        Fields of `RDIndustry`, such as `discount`. They are held fixed; static ones that are
        neither given nor estimated are Xu's.

    Attributes
    ----------
    moments, moments_cov
        Table 5, and its covariance with the ladder taken as known.
    ladder : KnowledgeLadder or None
    model : callable
        The simulator.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import numpy as np
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> from prodfn.structural import RDProblem
    >>> industry = RDIndustry.electric_motors(continuous_capital=True)
    >>> frame = oblivious_equilibrium(industry).simulate(6)
    >>> frame["tfp"] = frame["knowledge"] + np.random.default_rng(0).normal(0, 0.01, len(frame))
    >>> columns = {x: x for x in ["capital", "value_added", "rd", "investment"]}
    >>> problem = RDProblem(frame, productivity="tfp", rungs=10, **columns)
    >>> problem.fit(reps=50).params[["rd_cost", "setback"]].round(1).to_dict()
    {'rd_cost': 0.3, 'setback': 0.4}
    """

    model: Any
    _states: KnownStates | HiddenStates

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        capital: Column,
        value_added: Column,
        rd: Column,
        investment: Column,
        first_stage: RevenueResults | None = None,
        productivity: Column | pd.Series = None,
        rungs: int | None = None,
        knowledge: Column | pd.Series = None,
        industry: RDIndustry | None = None,
        entry_rate: float | None = None,
        capital_points: int | None = None,
        max_capital: float | None = None,
        simulations: int = 50,
        seed: int = 0,
        **parameters: float,
    ) -> None:
        if sum(source is not None for source in (first_stage, productivity, knowledge)) != 1:
            raise SpecificationError("Give exactly one of first_stage, productivity and knowledge.")
        panel, seed = as_panel(panel), check_integer("seed", seed, 0)
        points = capital_points and check_integer("capital_points", capital_points, 3, LARGEST_GRID)
        self._given, names = dict[Column, float](parameters), (capital, value_added, rd, investment)
        if knowledge is not None:
            if rungs is not None or max_capital is not None:
                raise SpecificationError(
                    "knowledge has its own states, so rungs and max_capital need productivity."
                )
            panel, doubts = with_productivity(panel, knowledge)
            sample = select_sample(panel, [PRODUCTIVITY, *names[:2]], names[2:])
            warn(*(doubts := (*doubts, *check_columns(panel, sample.rows, names))))
            self._states = KnownStates(industry is None, (*panel.warnings, *doubts))
            self.model, (self.moments, self.moments_cov) = cohort_problem(
                panel,
                sample,
                (PRODUCTIVITY, *names),
                industry=industry,
                entry_rate=entry_rate,
                capital_points=points or 30,
                simulations=simulations,
                seed=seed,
                parameters=parameters,
            )
        else:
            self._states = states = HiddenStates.read(
                panel,
                productivity,
                first_stage,
                names,
                rungs,
                template=RDIndustry.electric_motors() if industry is None else industry,
                fields=parameters,
                entry_rate=None
                if entry_rate is None
                else check_number("entry_rate", entry_rate, 0),
                capital_points=points or 48,
                max_capital=max_capital and check_number("max_capital", max_capital, 0),
            )
            self.model, sample = states.route.estimate[0], states.route.observed.sample
            self.moments, self.moments_cov = states.route.sampling(seed)
        self.ladder, self.dropped = self._states.ladder, dict(sample.dropped)

    @property
    def bounds(self) -> dict[Column, tuple[float, float]]:
        """The default bounds. Those of scrap values scale with the market for each entrant."""
        own = self._states.own_bounds(self.model)
        return {"rd_cost": (0.05, 1.0), "spillover": (0.0, 8.0), **own, "setback": (0.1, 0.8)}

    def fit(
        self,
        *,
        method: str | None = None,
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        fixed: Mapping[Column, float] | None = None,
        weighting: Any = "efficient",
        rough: bool = True,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        **options: Any,
    ) -> RDResults:
        """Estimate `rd_cost`, `spillover`, `adjustment_cost`, `max_scrap` and `setback`.

        Parameters
        ----------
        method : {None, "msm", "laplace"}
            By default "msm", or "laplace" with `knowledge`.
        bounds : mapping, optional
            Changes to the default `bounds`. A field such as `resale_loss` is estimated if named.
        fixed, weighting
            As in `MSM`.
        rough : bool, default True
            As in `MSM`. The R&D moments turn sharply where the firms of one rung start R&D.
        reps : int, default 200
            The number of bootstrap draws of the whole chain. `knowledge` has none.
        seed, n_jobs, progress, checkpoint
            As in `Estimator.fit`.
        **options
            Passed to the method's `fit`, such as `draws`.

        Returns
        -------
        RDResults
        """
        check_choice("method", method, ("laplace", "msm", None))
        kind = Laplace if (method or self._states.method) == "laplace" else MSM
        common = {
            "bounds": self.bounds | dict(bounds or {}),
            "fixed": {n: x for n, x in self._given.items() if n in self.bounds} | dict(fixed or {}),
            "weighting": weighting,
            "rough": rough,
        }
        plan = Plan(common, reps, check_integer("seed", seed, 0))
        data = Moments(self.moments, self.moments_cov)
        with checkpointing(checkpoint, kind.__name__) as kept:
            options |= {"seed": seed, "n_jobs": n_jobs, "progress": progress, "checkpoint": kept}
            problem, steps, options = self._states.pose(kind, self.model, data, plan, options)
            limits, estimates = np.array([problem.low, problem.high]), problem.fit(**options)
        own = {
            "_model": problem.simulate,
            "_fixed": problem.fixed,
            "_bounds": limits,
            "_chain": steps,
        }
        equilibrium = RDResults.of(estimates, **own).equilibrium
        warn(*(more := tuple(self._states.warnings(equilibrium, steps))))
        estimates = replace(estimates, warnings=estimates.warnings + more)
        return RDResults.of(estimates, ladder=self.ladder, **own)
