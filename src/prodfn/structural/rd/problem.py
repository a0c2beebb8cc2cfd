"""Xu's second stage: from a panel to the dynamic parameters, and on to counterfactuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_integer, check_level
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    warn,
)
from prodfn.core.panel import Panel, as_panel
from prodfn.core.parallel import map_in_batches
from prodfn.core.sample import Sample, select_sample
from prodfn.core.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium import RDEquilibrium, RDIndustry, compare_scenarios, competition_experiments
from prodfn.equilibrium.rd.panel import grid_states, nearest
from prodfn.report.summary import Summarized, Summary, build_summary
from prodfn.structural.data import Moments, from_draws
from prodfn.structural.laplace import Laplace, LaplaceResults
from prodfn.structural.msm import MSM
from prodfn.structural.rd import moments
from prodfn.structural.rd.model import RDModel
from prodfn.structural.results import MomentResults

Scenarios = Callable[[RDEquilibrium], Mapping[str, RDEquilibrium]]

_COVARIANCE_DRAWS, _CAPITAL_POINTS, _MOST_LEVELS = 2000, 30, 50
_CUT_STATES = (
    "The grids come from the data. States cut from estimated productivity are not the model's own, "
    "and in simulations that biases some estimates by far more than their errors. To gauge the "
    "bias, run the same steps on results.equilibrium.simulate(...)."
)


@dataclass(frozen=True, eq=False, repr=False)
class RDResults(Stored, Summarized):
    """The results of `RDProblem.fit`.

    Attributes
    ----------
    estimates : MomentResults or LaplaceResults
        The parameters and their intervals (Table 6), and `moment_fit` (Table 7).
    """

    estimates: MomentResults
    _model: RDModel
    _fixed: Mapping[Column, float]
    _bounds: Array

    @property
    def converged(self) -> bool:
        """Whether the estimator reached a solution."""
        return self.estimates.converged

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning that the fit gave."""
        return self.estimates.warnings

    @property
    def params(self) -> pd.Series:
        """The estimates by name."""
        return self.estimates.params

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`."""
        return self.estimates.std_errors

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return intervals with this coverage, in columns `lower` and `upper`."""
        return self.estimates.conf_int(level)

    @cached_property
    def equilibrium(self) -> RDEquilibrium:
        """The industry at the estimates."""
        return self._model.equilibrium(pd.Series({**self.estimates.params, **self._fixed}))

    @property
    def entry_cost(self) -> float:
        """The entry cost at which the observed entry just pays."""
        return self.equilibrium.entry_cost

    def counterfactuals(
        self,
        scenarios: Scenarios = competition_experiments,
        *,
        draws: int = 100,
        level: float = 0.9,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Solve policy scenarios at the estimates and at draws of the parameters.

        Parameters
        ----------
        scenarios : callable
            Maps the benchmark equilibrium to a dict of equilibria; by default the paper's.
        draws : int, default 100
            Taken from the quasi-posterior if the weights are efficient, and otherwise from the
            estimates' normal distribution.
        level : float, default 0.9
        seed, n_jobs, progress

        Returns
        -------
        pandas.DataFrame
            For each scenario and statistic, the `estimate` with its `lower` and `upper` limits,
            and the same for its `change` from the benchmark. The first stage is taken as known.
        """
        fit, rng = self.estimates, np.random.default_rng(check_integer("seed", seed, 0))
        tails, draws = (
            [(1 - check_level(level)) / 2, (1 + level) / 2],
            check_integer("draws", draws, 2),
        )
        if isinstance(fit, LaplaceResults) and fit._inference.draws is not None:
            points = rng.choice(fit.draws.to_numpy(), draws)
        elif fit.cov.isna().any(axis=None):
            raise EstimationError("A parameter is not identified. Fix it, and fit again.")
        else:
            points = np.clip(rng.multivariate_normal(fit.params, fit.cov, draws), *self._bounds)
        tasks = [
            pd.Series(dict(zip(fit.params.index, p, strict=True)) | dict(self._fixed))
            for p in points
        ]
        run = partial(_solve_draws, self._model, scenarios)
        found = map_in_batches(
            run, tasks, batch_size=5, n_jobs=n_jobs, progress=progress, label="Draws"
        )
        good = [table.to_numpy() for table in found if table is not None]
        if len(good) < draws:
            warn(
                ConvergenceWarning(
                    f"In {draws - len(good)} of {draws} draws a scenario has no equilibrium. The "
                    "limits leave them out, and may be too narrow."
                )
            )
        table = _outcomes(self.equilibrium, scenarios)
        lower, upper = np.quantile(good or [table.to_numpy() * np.nan], tails, axis=0)
        table.insert(1, "lower", lower[:, 0])
        table.insert(2, "upper", upper[:, 0])
        return table.assign(change_lower=lower[:, 1], change_upper=upper[:, 1])

    def summary(self) -> Summary:
        """Show Tables 6 and 7, and the implied entry cost."""
        entry = {
            "Entry rate": f"{self._model.entry_rate:,.1f}",
            "Entry cost": f"{self.entry_cost:,.6g}",
        }
        first, second = self.estimates.summary(), build_summary("Implied by free entry", [entry])
        return Summary(f"{first}\n\n{second}", first.html + second.html)

    def __repr__(self) -> str:
        return repr(self.estimates)


def _outcomes(benchmark: RDEquilibrium, scenarios: Scenarios) -> pd.DataFrame:
    table = compare_scenarios(scenarios(benchmark))
    changes = table.sub(benchmark.statistics(), axis=0)
    return pd.DataFrame({"estimate": table.unstack(), "change": changes.unstack()})


def _solve_draws(model: RDModel, scenarios: Scenarios, draws: Sequence[pd.Series]) -> list[Any]:
    found: list[Any] = []
    for params in draws:
        try:
            found.append(_outcomes(model.equilibrium(params), scenarios))
        except EstimationError:
            found.append(None)
    return found


class RDProblem:
    """Estimate the R&D industry's dynamic parameters from the first period's cohort of a panel.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
    knowledge : column name or pandas.Series
        Each row's state, as a log: `KnowledgeStates.knowledge`, or the truth in a simulated panel.
    capital, value_added : column name
        In logs, and in the same money as `rd` and `investment`.
    rd, investment : column name
        Spending, in levels.
    industry : RDIndustry, optional
        The grids, entrants and static parameters. By default the grids span the data, the entrants
        are those of the data, and the market is the mean of each period's total value added.
    entry_rate : float, optional
        By default, the mean number of firms first seen in each later period.
    simulations : int, default 50
    seed : int, default 0
        The seed of the firm bootstrap for the moments' covariance.
    **parameters
        Fields of `RDIndustry`, such as the first stage's `demand_elasticity` and
        `returns_to_scale`. They are held fixed; static ones that are not given are Xu's.

    Attributes
    ----------
    moments, moments_cov
        Table 5, and its covariance.
    model : RDModel
    """

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        knowledge: Column | pd.Series,
        capital: Column,
        value_added: Column,
        rd: Column,
        investment: Column,
        industry: RDIndustry | None = None,
        entry_rate: float | None = None,
        simulations: int = 50,
        seed: int = 0,
        **parameters: float,
    ) -> None:
        panel = as_panel(panel)
        if isinstance(knowledge, pd.Series):
            panel, knowledge = panel.assign({"state of knowledge": knowledge}), "state of knowledge"
        sample = select_sample(panel, [knowledge, capital, value_added], [rd, investment])
        if (sample[rd] < 0).any():
            raise DataError(f"Column {rd!r} has negative values. It must be spending, in levels.")
        self.dropped, self._given = dict(sample.dropped), dict[Column, float](parameters)
        period = (sample.time - sample.time.min()) // sample.step
        states = pd.DataFrame({"knowledge": sample[knowledge], "capital": sample[capital]})
        first_seen = panel.first_of_each_firm(sample.present)
        is_entrant = np.isin(sample.rows, first_seen) & (period > 0)
        if not is_entrant.any() and (industry is None or entry_rate is None):
            raise DataError("No firm enters after the first period. Give industry and entry_rate.")
        self._grids_from_data = industry is None
        if industry is None:
            market = np.bincount(period, np.exp(sample[value_added])).mean()
            industry = _industry_of(states, is_entrant, market)
        self.model = RDModel(
            industry.replace(**parameters),
            states[period == 0],
            periods=int(period.max()) + 1,
            entry_rate=is_entrant.sum() / period.max() if entry_rate is None else entry_rate,
            simulations=simulations,
        )
        ratios = [
            sample[rd] / np.exp(sample[value_added]),
            sample[investment] / np.exp(sample[capital]),
        ]
        self.moments, self.moments_cov = _cohort_moments(
            sample, period, industry.knowledge, sample[knowledge], ratios, seed
        )

    @property
    def bounds(self) -> dict[Column, tuple[float, float]]:
        """The default bounds. Those of scrap values scale with the market for each entrant."""
        unit = self.model.industry.market_size / self.model.entry_rate
        return {
            "rd_cost": (0.05, 1.0),
            "spillover": (0.0, 8.0),
            "adjustment_cost": (0.005, 0.2),
            "max_scrap": (0.4 * unit, 5 * unit),
            "setback": (0.1, 0.8),
        }

    def fit(
        self,
        *,
        method: str = "laplace",
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        fixed: Mapping[Column, float] | None = None,
        weights: Any = "efficient",
        weighting: Any = None,
        rough: bool = True,
        **options: Any,
    ) -> RDResults:
        """Estimate `rd_cost`, `spillover`, `adjustment_cost`, `max_scrap` and `setback`.

        Parameters
        ----------
        method : {"laplace", "msm"}
        bounds : mapping, optional
            Changes to the default `bounds`.
        fixed, weighting, weights
            As in `MSM`.
        rough : bool, default True
            As in `MSM`. The R&D moments jump whenever the firms of one state start or stop R&D.
        **options
            Passed to the method's `fit`, such as `draws`, `checkpoint` and `n_jobs`.

        Returns
        -------
        RDResults
        """
        check_choice("method", method, ("laplace", "msm"))
        problem = (Laplace if method == "laplace" else MSM)(
            self.model,
            moments=self.moments,
            moments_cov=self.moments_cov,
            bounds=self.bounds | dict(bounds or {}),
            fixed={n: x for n, x in self._given.items() if n in self.bounds} | dict(fixed or {}),
            weights=weights,
            weighting=weighting,
            rough=rough,
        )
        limits = np.array([problem.low, problem.high])
        results = RDResults(problem.fit(**options), self.model, problem.fixed, limits)
        doubts: list[ProdfnWarning] = [*self.model.industry.warnings(results.equilibrium.firms)]
        if self._grids_from_data:
            doubts.append(InferenceWarning(_CUT_STATES))
        for warning in doubts:
            warn(warning)
        warnings = (*results.estimates.warnings, *doubts)
        return replace(results, estimates=replace(results.estimates, warnings=warnings))


def _industry_of(states: pd.DataFrame, is_entrant: Array, market: float) -> RDIndustry:
    grid = np.unique(states["knowledge"])
    if len(grid) > _MOST_LEVELS:
        raise SpecificationError(
            f"knowledge takes {len(grid):,} values. Cut it into states with knowledge_states."
        )
    low, high = np.exp(states["capital"].quantile([0.005, 0.995]))
    shape = (len(grid), _CAPITAL_POINTS)
    uniform = np.full(shape, 1 / np.prod(shape))
    capital = np.geomspace(low, 4 * high, _CAPITAL_POINTS)
    industry = RDIndustry(knowledge=grid, capital=capital, entrants=uniform, market_size=market)
    counts = np.bincount(grid_states(industry, states[is_entrant]), minlength=uniform.size)
    return industry.replace(entrants=counts.reshape(shape) / counts.sum())


def _cohort_moments(
    sample: Sample, period: Array, grid: Array, knowledge: Array, ratios: list[Array], seed: int
) -> Moments:
    times = sample.time.min() + sample.step * np.arange(period.max() + 1)
    levels = np.where(times > sample.last_seen[:, None], moments.GONE, moments.UNSEEN)
    levels[sample.firm, period] = nearest(grid, knowledge)
    wide = np.zeros((2, *levels.shape))
    wide[:, sample.firm, period] = ratios
    sums = moments.firm_sums(levels, grid, wide[0], wide[1])[levels[:, 0] >= 0]
    # Sorting makes the draws independent of the firms' labels.
    sums, rng = sums[np.lexsort(sums.T)], np.random.default_rng(check_integer("seed", seed, 0))
    picks = (rng.integers(len(sums), size=len(sums)) for _ in range(_COVARIANCE_DRAWS))
    totals = np.array([sums.sum(axis=0), *(sums[picked].sum(axis=0) for picked in picks)])
    values = moments.from_sums(totals)
    return from_draws(pd.Series(values[0], moments.NAMES), values[1:])
