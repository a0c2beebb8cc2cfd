"""The paper's second stage, which takes each row's state of knowledge as known (section 3.3)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_integer
from prodfn.core.data.matching import tagged
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import picks
from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.errors import DataError, InferenceWarning, ProdfnWarning, SpecificationError, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.rd.panel import grid_states, nearest
from prodfn.report.summary import Summarized, Summary, build_summary
from prodfn.structural.problem import Moments, from_draws
from prodfn.structural.rd import moments
from prodfn.structural.rd.knowledge_grid import PRODUCTIVITY, periods_of, with_productivity
from prodfn.structural.rd.model import RDModel
from prodfn.structural.rd.pipeline import Plan

_COVARIANCE_DRAWS, _MOST_LEVELS = 2000, 50
_FRONTIER_SHARE = 0.05


@dataclass(frozen=True)
class KnownStates(Stored, tag="known_states"):
    """How `RDProblem` fits a simulated cohort. Its methods are those of `HiddenStates`."""

    grids_from_data: bool
    data_warnings: tuple[ProdfnWarning, ...] = ()

    method, ladder = "laplace", None

    def own_bounds(self, model: RDModel) -> dict[Column, tuple[float, float]]:
        """Return the default bounds that depend on the method."""
        unit = model.industry.market_size / model.entry_rate
        return {"adjustment_cost": (0.005, 0.2), "max_scrap": (0.4 * unit, 5 * unit)}

    def pose(
        self, kind: type[Any], model: RDModel, data: Moments, plan: Plan, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Return the moment problem, no earlier steps, and the options of its fit."""
        return kind(model, **data._asdict(), **plan.options), None, options

    def warnings(self, found: RDEquilibrium, steps: Any) -> Iterator[ProdfnWarning]:
        """Point out states that are not the model's own."""
        yield from (*self.data_warnings, *found.warnings)
        if self.grids_from_data:
            yield InferenceWarning(
                "The grids come from the data.",
                details="States cut from estimated productivity are not the model's own, and in "
                "simulations that biases some estimates by far more than their errors.",
                remedy="Pass productivity= or first_stage= in place of knowledge=.",
            )


def cohort_problem(
    panel: Panel,
    sample: Sample,
    names: tuple[Column, ...],
    *,
    industry: RDIndustry | None,
    entry_rate: float | None,
    capital_points: int,
    simulations: int,
    seed: int,
    parameters: Mapping[str, float],
) -> tuple[RDModel, Moments]:
    """Return the simulator of the first period's cohort, and that cohort's moments."""
    knowledge, capital, value_added, rd, investment = (sample[name] for name in names)
    period, states = periods_of(sample), pd.DataFrame({"knowledge": knowledge, "capital": capital})
    is_entrant = np.isin(sample.rows, panel.first_of_each_firm(sample.present)) & (period > 0)
    if not is_entrant.any() and (industry is None or entry_rate is None):
        raise DataError("No firm enters after the first period. Give industry and entry_rate.")
    if industry is None:
        market = np.bincount(period, np.exp(value_added)).mean()
        industry = _industry_of(states, is_entrant, market, capital_points)
    model = RDModel(
        industry.replace(**parameters),
        states[period == 0],
        periods=int(period.max()) + 1,
        entry_rate=is_entrant.sum() / period.max() if entry_rate is None else entry_rate,
        simulations=simulations,
    )
    ratios = [rd / np.exp(value_added), investment / np.exp(capital)]
    return model, _cohort_moments(sample, period, industry.knowledge, knowledge, ratios, seed)


def _industry_of(states: pd.DataFrame, is_entrant: Array, market: float, points: int) -> RDIndustry:
    grid = np.unique(states["knowledge"])
    if len(grid) > _MOST_LEVELS:
        raise SpecificationError(f"knowledge takes {len(grid):,} values. Pass it as productivity=.")
    low, high = np.exp(states["capital"].quantile([0.005, 0.995]))
    shape = (len(grid), points)
    uniform = np.full(shape, 1 / np.prod(shape))
    capital = np.geomspace(low, 4 * high, points)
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
    sums, rng = sums[np.lexsort(sums.T)], np.random.default_rng(seed)
    drawn = (picks(rng, len(sums)) for _ in range(_COVARIANCE_DRAWS))
    totals = np.array([sums.sum(axis=0), *(sums[picked].sum(axis=0) for picked in drawn)])
    values = moments.from_sums(totals)
    return from_draws(pd.Series(values[0], moments.NAMES), values[1:])


@dataclass(frozen=True, eq=False, repr=False)
class KnowledgeStates(Stored, Summarized, tag="knowledge_states"):
    """The result of `knowledge_states`.

    Attributes
    ----------
    frontier : pandas.Series
        Each period's mean log productivity among its best 5% of firms.
    relative : pandas.Series
        Log productivity less the frontier, on the caller's index.
    grid : numpy.ndarray
        The mean of `relative` in each of its deciles.
    knowledge : pandas.Series
        Each row's point of the grid, on the caller's index.
    entrants : pandas.Series
        The share of entrants at each point of the grid.
    improvement : pandas.DataFrame
        Table 4: by quartile, the share of surviving firms that move to a higher state.

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import knowledge_states
    >>> list(knowledge_states(pf.simulate.acf_panel(), "omega").improvement.columns)
    ['improving', 'not improving']
    """

    frontier: pd.Series
    relative: pd.Series
    grid: Array
    knowledge: pd.Series
    entrants: pd.Series
    improvement: pd.DataFrame
    warnings: tuple[ProdfnWarning, ...] = ()

    # Cutting productivity into states involves no search.
    converged: ClassVar[bool] = True

    def summary(self) -> Summary:
        """Show the grid with the entrants' shares, and Table 4."""
        grid = pd.DataFrame(
            {"relative productivity": np.exp(self.grid), "entrants": self.entrants.array}
        )
        blocks = [grid.rename_axis("state"), self.improvement]
        return build_summary("States of knowledge", blocks, self.warnings)

    def __repr__(self) -> str:
        return f"<{len(self.grid)} states of knowledge>"


def knowledge_states(
    panel: Panel | pd.DataFrame, productivity: pd.Series | Column, *, levels: int = 10
) -> KnowledgeStates:
    """Measure productivity against each period's frontier, and cut it into states.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    productivity : pandas.Series or column name
        Log productivity, as from a fit, which meets the panel by firm and period.
    levels : int, default 10
        The number of states. Tied values share one, so there may be fewer.

    Returns
    -------
    KnowledgeStates

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import knowledge_states
    >>> knowledge_states(pf.simulate.acf_panel(), "omega", levels=4).grid.round(1)
    array([-1. , -0.7, -0.5, -0.2])
    """
    panel, doubts = with_productivity(as_panel(panel), productivity)
    warn(*doubts)
    sample = select_sample(panel, [PRODUCTIVITY])
    values = pd.Series(sample[PRODUCTIVITY])
    frontier = values.groupby(sample.time).agg(
        lambda x: x.nlargest(int(np.ceil(_FRONTIER_SHARE * len(x)))).mean()
    )
    relative = values - frontier[sample.time].to_numpy()
    state = pd.qcut(
        relative, check_integer("levels", levels, 2, LARGEST_GRID), labels=False, duplicates="drop"
    )
    state = np.unique(state, return_inverse=True)[1]
    if state.max() < 1:
        raise DataError("Productivity does not vary enough to form two states.")
    grid = relative.groupby(state).mean().to_numpy()

    later = sample.lag_rows() >= 0
    earlier = sample.lag_rows()[later]
    quartile = np.ceil(4 * relative.rank(pct=True)).astype(int).to_numpy()
    improving = pd.Series(state[later] > state[earlier]).groupby(quartile[earlier]).mean()
    new = sample.first_rows[sample.time[sample.first_rows] > sample.time.min()]
    shares = np.bincount(state[new], minlength=len(grid)) / (len(new) or np.nan)
    series = sample.to_frame({"relative": relative.to_numpy(), "knowledge": grid[state]})
    moves = pd.DataFrame({"improving": improving, "not improving": 1 - improving})
    return KnowledgeStates(
        frontier.rename(index=panel.periods()).rename("frontier"),
        tagged(series["relative"], panel.keys),
        grid,
        tagged(series["knowledge"], panel.keys),
        pd.Series(shares, pd.Index(grid, name="knowledge"), name="entrants"),
        moves.rename_axis("quartile"),
        (*panel.warnings, *doubts),
    )
