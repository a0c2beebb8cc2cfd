"""Simulated cohorts of the R&D industry, as a function of its parameters."""

import uuid
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.oblivious.solver import solve
from prodfn.equilibrium.rd.panel import follow, grid_states
from prodfn.structural.rd import moments

# Each solve starts from the equilibrium at the nearest point of a coarse grid of parameters. Unlike
# the last solution, that does not depend on what was solved before, or in which process.
_ANCHORS: dict[Any, RDEquilibrium | None] = {}
_ANCHOR_STEP, _MOST_ANCHORS = 0.15, 2000


class RDModel:
    """A simulator for `MSM` and `Laplace`, which returns the 13 moments of each simulated cohort.

    Parameters
    ----------
    industry : RDIndustry
        Gives the grids, and the parameters that are not estimated.
    cohort : pandas.DataFrame
        The first period's firms, with the logs `knowledge` and `capital`.
    periods : int
    entry_rate : float
        The mean number of entrants a period. The entry cost is inferred from it.
    simulations : int, default 50
    """

    def __init__(
        self,
        industry: RDIndustry,
        cohort: pd.DataFrame,
        *,
        periods: int,
        entry_rate: float,
        simulations: int = 50,
    ) -> None:
        self.industry, self.entry_rate = industry, check_number("entry_rate", entry_rate, 0)
        self.periods = check_integer("periods", periods, 2)
        self.simulations = check_integer("simulations", simulations, 1)
        self._first = np.tile(grid_states(industry, cohort), self.simulations)
        self._key = uuid.uuid4()

    def equilibrium(self, params: pd.Series) -> RDEquilibrium:
        """Solve the industry at these parameters, with the entry rate fixed."""
        industry = self.industry.replace(**params)
        found = solve(industry, self.entry_rate, self._anchor(pd.Series(params)))
        if not found.converged:
            raise EstimationError("The solver found no equilibrium")
        return found

    def __call__(self, params: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
        """Return one row of moments for each simulated cohort."""
        found = self.equilibrium(params)
        industry, size = found.industry, len(found.industry.capital)
        states, spending = follow(
            found, self._first, rng.random((len(self._first), self.periods - 1))
        )
        # A last entry stands for firms that are gone, whose state is -1.
        levels = np.append(np.repeat(np.arange(len(industry.knowledge)), size), moments.GONE)
        capital = np.tile(industry.capital, len(industry.knowledge))[states]
        revenue = industry.market_size * industry.weights().ravel() / found.crowding
        investment = capital[:, 1:] / capital[:, :-1] - (1 - industry.depreciation)
        intensity = spending / revenue[states[:, :-1]]
        sums = moments.firm_sums(levels[states], industry.knowledge, intensity, investment)
        totals = sums.reshape(self.simulations, -1, sums.shape[1]).sum(axis=1)
        return pd.DataFrame(moments.from_sums(totals), columns=moments.NAMES)

    def _anchor(self, params: pd.Series) -> RDEquilibrium | None:
        positive = params[params > 0]
        cell = np.round(np.log(positive) / _ANCHOR_STEP)
        key = (self._key, *cell.items(), *params[params <= 0].items())
        if key not in _ANCHORS:
            if len(_ANCHORS) > _MOST_ANCHORS:
                _ANCHORS.clear()
            nearby = dict(params) | dict(np.exp(_ANCHOR_STEP * cell))
            try:
                anchor = solve(self.industry.replace(**nearby), self.entry_rate, None)
            except (EstimationError, SpecificationError):
                anchor = None
            _ANCHORS[key] = anchor
        return _ANCHORS.get(key)
