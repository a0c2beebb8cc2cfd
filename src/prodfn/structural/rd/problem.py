"""Xu's second stage: from a panel to the dynamic parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_choice, check_integer, check_number
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import SpecificationError, warn
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Column
from prodfn.equilibrium import RDIndustry
from prodfn.estimators.revenue.estimator import RevenueResults
from prodfn.structural.data import Moments
from prodfn.structural.laplace import Laplace
from prodfn.structural.msm import MSM
from prodfn.structural.rd.estimation import Plan
from prodfn.structural.rd.hidden_states import HiddenStates
from prodfn.structural.rd.known_states import KnownStates, cohort_problem
from prodfn.structural.rd.ladder import PRODUCTIVITY, with_productivity
from prodfn.structural.rd.observed import check_columns
from prodfn.structural.rd.results import RDResults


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
