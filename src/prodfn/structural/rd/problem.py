"""Xu's second stage: from a panel to the dynamic parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_integer, check_number
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import (
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.types import Column
from prodfn.equilibrium import RDIndustry
from prodfn.estimators.revenue import RevenueResults
from prodfn.structural.data import Moments
from prodfn.structural.laplace import Laplace
from prodfn.structural.msm import MSM
from prodfn.structural.rd.estimation import SEARCH, Plan, weighted_problem
from prodfn.structural.rd.known_states import CUT_STATES, cohort_problem
from prodfn.structural.rd.ladder import (
    PRODUCTIVITY,
    KnowledgeLadder,
    fit_ladder,
    tilt,
    with_productivity,
)
from prodfn.structural.rd.observed import Observed
from prodfn.structural.rd.results import RDResults
from prodfn.structural.rd.route import Demand, Route

_FROM_FIRST_STAGE = ("demand_elasticity", "returns_to_scale", "labour_weight")
_FEWEST_REPS = 50
# A ratio of market sizes, and one of noise to the least gap between rungs, that call for a warning.
_FAR, _BLURRED = 2.0, 0.6


class RDProblem:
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

    ladder: KnowledgeLadder | None = None
    _route: Route | None = None
    _first_doubts: tuple[ProdfnWarning, ...] = ()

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
        points = capital_points and check_integer("capital_points", capital_points, 3)
        self._given, self._grids_from_data = dict[Column, float](parameters), industry is None
        self.model: Any
        if knowledge is not None:
            if rungs is not None or max_capital is not None:
                raise SpecificationError(
                    "knowledge has its own states, so rungs and max_capital need productivity."
                )
            if isinstance(knowledge, pd.Series):
                panel, knowledge = (
                    panel.assign({"state of knowledge": knowledge}),
                    "state of knowledge",
                )
            names = knowledge, capital, value_added, rd, investment
            sample = select_sample(panel, names[:3], names[3:])
            self.model, (self.moments, self.moments_cov) = cohort_problem(
                panel,
                sample,
                names,
                industry=industry,
                entry_rate=entry_rate,
                capital_points=points or 30,
                simulations=simulations,
                seed=seed,
                parameters=parameters,
            )
        else:
            demand = None if first_stage is None else _demand(first_stage, parameters)
            if first_stage is not None:
                self._first_doubts = tuple(
                    type(each)(
                        f"The first stage warned, so these estimates are in doubt too. {each}"
                    )
                    for each in first_stage.warnings
                    if isinstance(each, IdentificationWarning)
                )
            source = productivity if first_stage is None else first_stage.productivity
            panel = with_productivity(panel, source)
            sample = select_sample(panel, [PRODUCTIVITY, capital, value_added])
            observed = Observed.read(panel, sample, capital, value_added, (rd, investment))
            self.ladder, fit = fit_ladder(panel, sample, rungs)
            if demand is not None and (slope := tilt(self.ladder, sample, observed.capital)):
                level = sample[PRODUCTIVITY] - slope * (observed.capital - observed.capital.mean())
                sample = replace(sample, columns={**sample.columns, PRODUCTIVITY: level})
                observed, demand = replace(observed, sample=sample), demand.without(slope)
                self.ladder, fit = fit_ladder(panel, sample, rungs)
            self._route = Route(
                observed=observed,
                chain=fit.chain,
                demand=demand,
                template=RDIndustry.electric_motors() if industry is None else industry,
                fields=parameters,
                entry_rate=None
                if entry_rate is None
                else check_number("entry_rate", entry_rate, 0),
                capital_points=points or 48,
                max_capital=max_capital and check_number("max_capital", max_capital, 0),
            )
            self.model = self._route.estimate[0]
            self.moments, self.moments_cov = self._route.sampling(seed)
        self.dropped = dict(sample.dropped)

    @property
    def bounds(self) -> dict[Column, tuple[float, float]]:
        """The default bounds. Those of scrap values scale with the market for each entrant."""
        if self._route is None:
            unit, most = self.model.industry.market_size / self.model.entry_rate, 5
        else:
            unit, most = self._route.observed.market_size / self._route.observed.entry_rate, 12
        return {
            "rd_cost": (0.05, 1.0),
            "spillover": (0.0, 8.0),
            "adjustment_cost": (0.005, 0.2 if self._route is None else 0.4),
            "max_scrap": (0.4 * unit, most * unit),
            "setback": (0.1, 0.8),
        }

    def fit(
        self,
        *,
        method: str | None = None,
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        fixed: Mapping[Column, float] | None = None,
        weights: Any = "efficient",
        weighting: Any = None,
        rough: bool = True,
        reps: int = 200,
        **options: Any,
    ) -> RDResults:
        """Estimate `rd_cost`, `spillover`, `adjustment_cost`, `max_scrap` and `setback`.

        Parameters
        ----------
        method : {None, "msm", "laplace"}
            By default "msm", or "laplace" with `knowledge`.
        bounds : mapping, optional
            Changes to the default `bounds`. A field such as `resale_loss` is estimated if named.
        fixed, weighting, weights
            As in `MSM`.
        rough : bool, default True
            As in `MSM`. The R&D moments turn sharply where the firms of one rung start R&D.
        reps : int, default 200
            The number of bootstrap draws of the whole chain. `knowledge` has none.
        **options
            Passed to the method's `fit`, such as `draws`, `checkpoint` and `n_jobs`.

        Returns
        -------
        RDResults
        """
        check_choice("method", method, ("laplace", "msm", None))
        route = self._route
        kind = Laplace if method == "laplace" or (method is None and route is None) else MSM
        common = {
            "bounds": self.bounds | dict(bounds or {}),
            "fixed": {n: x for n, x in self._given.items() if n in self.bounds} | dict(fixed or {}),
            "weights": weights,
            "weighting": weighting,
            "rough": rough,
        }
        with checkpointing(options.pop("checkpoint", None), kind.__name__) as kept:
            problem, chain, options = self._posed(
                kind, common, reps, options | {"checkpoint": kept}
            )
            limits, estimates = np.array([problem.low, problem.high]), problem.fit(**options)
        results = RDResults(estimates, problem.simulate, problem.fixed, limits, self.ladder, chain)
        doubts = tuple(self._doubts(results))
        for warning in doubts:
            warn(warning)
        return replace(results, estimates=replace(estimates, warnings=estimates.warnings + doubts))

    def _posed(
        self, kind: type[Any], common: dict[str, Any], reps: int, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Return the moment problem, the steps that led to it, and the options of its fit."""
        data = Moments(self.moments, self.moments_cov)
        if self._route is None:
            return kind(self.model, **data._asdict(), **common), None, options
        seed = check_integer("seed", options.get("seed", 0), 0)
        plan = Plan(common, check_integer("reps", reps, _FEWEST_REPS), seed)
        running = {"n_jobs": options.get("n_jobs", 1), "progress": options.get("progress", True)}
        problem, draws, start = weighted_problem(
            kind, self._route, data, plan, options.get("start"), options["checkpoint"], **running
        )
        return problem, (self._route, plan, draws), SEARCH | options | {"start": start}

    def _doubts(self, results: RDResults) -> Iterator[ProdfnWarning]:
        if results._chain is None or self.ladder is None:
            yield from results.equilibrium.warnings
            if self._grids_from_data:
                yield InferenceWarning(CUT_STATES)
            return
        (route, _, draws), industry = results._chain, results.equilibrium.industry
        for warning in results.equilibrium.warnings:
            yield type(warning)(f"{warning} Give a max_capital above {industry.capital[-1]:.3g}.")
        yield from self._first_doubts
        yield from (*self.ladder.warnings, *route.observed.warnings(), *draws.warnings())
        if (blur := self.ladder.noise_sd / np.diff(self.ladder.grid).min()) > _BLURRED:
            yield InferenceWarning(
                f"Noise in productivity is {blur:.0%} of the least step, which blurs the rungs. "
                "In simulations that left rd_cost about 5% low, and 90% intervals covered nearer "
                "80%. Report by_rungs() beside the estimates."
            )
        ratio = industry.market_size / route.observed.market_size
        if route.entry_rate is None and not 1 / _FAR < ratio < _FAR:
            yield InferenceWarning(
                f"The model's long-run market is {ratio:.2g} times the data's. Either the industry "
                "is far from its steady state, or the model misses how firms grow and exit."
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
                "The first stage has sampling weights, and the dynamic step takes none. Its "
                "estimates describe the sample's firms as if they were the whole industry."
            )
        )
    return Demand.of(first_stage)
