"""Simulated cohorts of the R&D industry, as a function of its parameters."""

import math
import uuid
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Indices
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.oblivious.solver import TOLERANCE, solve
from prodfn.equilibrium.rd.panel import Moves, follow, grid_states
from prodfn.equilibrium.rd.technology import RDTechnology
from prodfn.structural.rd import moments

# A residual of 1e-4 moves profits by 0.01%, which no moment can detect.
_MOMENT_TOLERANCE, _ANCHOR_TOLERANCE = 1e-4, 1e-3
_ANCHOR_STEP = 0.2


class RDModel(Stored, tag="rd_model"):
    """A simulator for `MSM` and `Laplace`, which returns the 13 moments of each simulated cohort.

    Parameters
    ----------
    industry : RDIndustry
        Gives the grids, and the parameters that are not estimated.
    cohort : pandas.DataFrame
        The first period's firms, with the logs `knowledge` and `capital`.
    periods : int
        The number of periods.
    entry_rate : float
        The mean number of entrants a period. The entry cost is inferred from it.
    simulations : int, default 50
        The number of simulated cohorts.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> from prodfn.structural import RDModel
    >>> industry = RDIndustry.electric_motors()
    >>> cohort = oblivious_equilibrium(industry).simulate(1)
    >>> model = RDModel(industry, cohort, periods=6, entry_rate=70, simulations=5)
    >>> model(pd.Series({"rd_cost": 0.3}), np.random.default_rng(0)).shape
    (5, 13)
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
        self.simulations = check_integer("simulations", simulations, 1, LARGEST_GRID)
        self._first = np.tile(grid_states(industry, cohort), self.simulations)
        self._family = _Family(industry, self.entry_rate)

    def equilibrium(self, params: pd.Series) -> RDEquilibrium:
        """Solve the industry at these parameters, with the entry rate fixed."""
        return self._solve(params, TOLERANCE)

    def __call__(self, params: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
        """Return one row of moments for each simulated cohort."""
        found = self._solve(params, _MOMENT_TOLERANCE)
        moves, taken = follow(found, self._first, rng.random((len(self._first), self.periods - 1)))
        # Moments are sums over moves, so it is enough to count each cohort's moves of each kind.
        kinds, taken = len(moves.ends) + 1, taken.reshape(self.simulations, -1, self.periods - 1)
        counts = np.array([np.bincount(each.ravel() + 1, minlength=kinds) for each in taken])
        counts[:, 0] = (taken[:, :, -1] < 0).sum(axis=1)
        first = self._first[: taken.shape[1]] // len(self.industry.capital)
        totals = _presence(first, self.industry).sum(axis=0) + counts @ _additions(found, moves)
        return pd.DataFrame(moments.from_sums(totals), columns=moments.NAMES)

    def _solve(self, params: pd.Series, goal: float) -> RDEquilibrium:
        values = {name: float(value) for name, value in params.items()}
        industry, rounded = self.industry.replace(**values), tuple(map(_rounded, values.items()))
        found = solve(industry, self.entry_rate, _anchor(self._family, rounded), goal)
        if not found.converged:
            raise EstimationError("The solver found no equilibrium")
        return found


def _presence(levels: Indices, industry: RDTechnology) -> Array:
    """Return what firms add to the moments' sums by being at these levels for one period."""
    unused = np.zeros((len(levels), 1))
    return moments.firm_sums(levels.reshape(-1, 1), industry.knowledge, unused, unused)


def _additions(found: RDEquilibrium, moves: Moves) -> Array:
    """Return what an exit adds to the moments' sums, and then what each move does."""
    industry = found.industry
    level, size = np.divmod([moves.origins, moves.ends], len(industry.capital))
    revenue = industry.market_size * industry.weights().ravel()[moves.origins] / found.crowding
    growth = industry.capital[size[1]] / industry.capital[size[0]]
    ratios = [
        np.append(0.0, x)[:, None]
        for x in (moves.spending / revenue, growth - (1 - industry.depreciation))
    ]
    pairs = np.ascontiguousarray(np.vstack([[0, moments.GONE], level.T]))
    return moments.firm_sums(pairs, industry.knowledge, *ratios) - _presence(
        pairs[:, 0].copy(), industry
    )


@dataclass(frozen=True)
class _Family(Stored, tag="rd_family"):
    """What the anchors of one model share. Its key lets a worker recognise a pickled copy."""

    industry: RDIndustry = field(compare=False)
    entry_rate: float = field(compare=False)
    key: uuid.UUID = field(default_factory=uuid.uuid4)


def _rounded(parameter: tuple[str, float]) -> tuple[str, float]:
    name, value = parameter
    cell = round(math.log(value) / _ANCHOR_STEP) if value > 0 else None
    return name, value if cell is None else math.exp(_ANCHOR_STEP * cell)


@lru_cache(maxsize=2000)
def _anchor(family: _Family, params: tuple[tuple[str, float], ...]) -> RDEquilibrium | None:
    """Solve at a point of a coarse grid of parameters, as a start for the points around it.

    Unlike the last solution, that start does not depend on what was solved before, or where.
    """
    try:
        industry = family.industry.replace(**dict(params))
        return solve(industry, family.entry_rate, None, _ANCHOR_TOLERANCE)
    except (EstimationError, SpecificationError):
        return None
