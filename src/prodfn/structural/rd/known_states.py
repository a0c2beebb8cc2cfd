"""The paper's second stage, which takes each row's state of knowledge as known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import picks
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, InferenceWarning, ProdfnWarning, SpecificationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.rd.panel import grid_states, nearest
from prodfn.structural.data import Moments, from_draws
from prodfn.structural.rd import moments
from prodfn.structural.rd.estimation import Plan
from prodfn.structural.rd.ladder import periods_of
from prodfn.structural.rd.model import RDModel

_COVARIANCE_DRAWS, _MOST_LEVELS = 2000, 50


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
