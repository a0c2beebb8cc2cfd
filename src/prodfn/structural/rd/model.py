"""The model's moments at any parameters: simulated, or expected for the data's own firms."""

import math
import uuid
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Indices
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.oblivious.industry import Industry, Policy
from prodfn.equilibrium.oblivious.solver import TOLERANCE, solve
from prodfn.equilibrium.rd.panel import Moves, decide, follow_cohort, grid_states
from prodfn.equilibrium.rd.technology import RDTechnology
from prodfn.structural.rd import hmm, moments
from prodfn.structural.rd.moments import Tally

# A residual of 1e-4 moves profits by 0.01%, which no moment can detect.
_MOMENT_TOLERANCE, _ANCHOR_TOLERANCE = 1e-4, 1e-3
_ANCHOR_STEP = 0.2
# A search meets many hopeless points, so it gives up on each sooner than a final solution would.
_EXPECTED_TOLERANCE, _MOMENT_ATTEMPTS = 5e-5, 2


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
        moves, taken = follow_cohort(
            found, self._first, rng.random((len(self._first), self.periods - 1))
        )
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


@dataclass(frozen=True, eq=False)
class Setting(Stored, tag="setting"):
    """An industry but for its dynamic parameters, with a solution to start from.

    If `at_observed_profits`, the industry's `market_size` is the value added of a unit of weight,
    and the true market size follows from the entry rate.
    """

    industry: RDIndustry
    entry_rate: float
    at_observed_profits: bool
    start: RDEquilibrium | None = None

    def equilibrium(self, params: pd.Series, goal: float = TOLERANCE) -> RDEquilibrium:
        """Solve the industry at these parameters, with the entry rate fixed."""
        industry: Industry = self.industry.replace(**{n: float(x) for n, x in params.items()})
        if self.at_observed_profits:
            industry = _FixedProfits(industry)
        attempts = None if goal == TOLERANCE else _MOMENT_ATTEMPTS
        found = solve(industry, self.entry_rate, self.start, goal, attempts)
        if not found.converged:
            raise EstimationError("The solver found no equilibrium")
        return found


class _FixedProfits(Industry, tag="fixed_profits"):
    """An industry whose market grows with crowding, so that profits stay as they are."""

    def __init__(self, inner: Any) -> None:
        self.inner, self.entrants = inner, inner.entrants
        self.discount, self.entry_cost = inner.discount, inner.entry_cost

    def weights(self) -> Array:
        return self.inner.weights()

    def profits(self, crowding: Any) -> Array:
        return self.inner.profits(1.0)

    def choose(self, values: Array, spillovers: Array) -> Policy:
        return self.inner.choose(values, spillovers)

    def spillovers(self, firms: Array, policy: Policy | None) -> Array:
        return self.inner.spillovers(firms, policy)

    def equilibrium(self, **fields: Any) -> Any:
        if not np.isfinite(market := self.inner.market_size * fields["crowding"]):
            raise EstimationError("The solver found no equilibrium")
        return self.inner.replace(market_size=market).equilibrium(**fields)


@dataclass(frozen=True, eq=False, kw_only=True)
class LadderModel(Stored, tag="ladder_model"):
    """A simulator for `MSM` that carries the distribution of firms forward, and draws nothing.

    `births` counts firms in their first row by [period, rung, point of `capital`]. `firsts` counts
    those before the last period by [measured rung, rung, point], and `first_rungs` all of them by
    measured rung. Later rows are measured by `confusion`, indexed [rung, measured rung].
    """

    setting: Setting
    capital: Array
    births: Array
    firsts: Array
    first_rungs: Array
    confusion: Array
    split: int
    shows_sales_of_capital: bool
    # Added to each investment ratio before it is classed as positive, or as a spike.
    shift: float = 0.0

    @property
    def industry(self) -> RDIndustry:
        """The grids, the entrants and the parameters that are not estimated."""
        return self.setting.industry

    @property
    def entry_rate(self) -> float:
        """The mean number of entrants a period."""
        return self.setting.entry_rate

    def equilibrium(self, params: pd.Series) -> RDEquilibrium:
        """Solve the industry at these parameters, with the entry rate fixed."""
        return self.setting.equilibrium(params)

    def starting_at(self, params: pd.Series) -> "LadderModel":
        """Return the same model, which solves faster near these parameters."""
        start = self.setting.equilibrium(params, _EXPECTED_TOLERANCE)
        return replace(self, setting=replace(self.setting, start=start))

    def __call__(self, params: pd.Series, rng: np.random.Generator | None = None) -> pd.DataFrame:
        """Return the expected moments, as one row."""
        found = self.setting.equilibrium(params, _EXPECTED_TOLERANCE)
        values = self._tally(found).moments(self.industry.knowledge, self.split)
        return pd.DataFrame(values[None], columns=moments.NAMES)

    def _tally(self, found: RDEquilibrium) -> Tally:
        industry, shape = found.industry, self.births.shape[1:]
        levels, capitals = np.repeat(np.arange(shape[0]), shape[1]), np.tile(self.capital, shape[0])
        does = decide(found, levels, capitals, float(np.log(self.capital[1] / self.capital[0])))
        taken = (does.survival[:, None] * does.odds).reshape(*shape, 2)
        flows = taken[..., None] * does.steps.reshape(*shape, 2, 3)
        later = lottery(self.capital, does.next_capital.reshape(*shape, 2))
        older = hmm.survivors(self.births, flows, *later)
        revenue = (
            industry.market_size * np.exp(industry._log_weights(levels, capitals)) / found.crowding
        )
        intensity = industry.rd_cost * np.maximum(does.wanted, 0) / revenue[:, None]
        ratio = does.investment / capitals[:, None]
        seen = ratio if self.shows_sales_of_capital else np.maximum(ratio, 0)
        lines = (does.wanted, ratio + self.shift - moments.SPIKE, ratio + self.shift)
        performs, spikes, invests = (_share_above_zero(x.reshape(taken.shape)) for x in lines)
        parts = [np.ones_like(ratio), performs, intensity, seen, spikes, invests, seen**2]
        parts += list(np.moveaxis(does.steps, 2, 0))
        features = np.einsum("fjio,jio->jif", [x.reshape(taken.shape) for x in parts], taken)

        # Firms that may move on, by [rung, measured rung, capital], and then by feature.
        firms = self.firsts.swapaxes(0, 1) + self.confusion[..., None] * older[:-1].sum(0)[:, None]
        sums = firms @ features
        targets = np.clip(np.add.outer(np.arange(shape[0]), [-1, 0, 1]), 0, shape[0] - 1)
        pairs = (sums[..., -3:] @ self.confusion[targets]).sum(axis=0)
        totals = sums.sum(axis=0)
        return Tally(
            self.first_rungs + older.sum(axis=(0, 2)) @ self.confusion,
            1 - pairs.sum() / firms.sum(),
            pairs,
            totals[:, :3],
            totals[:, [0, 3, 4, 5, 6]],
        )


def lottery(grid: Array, values: Array) -> tuple[Indices, Array]:
    """Split each value between the grid's point below it and the next, in logs."""
    places = np.interp(np.log(values), np.log(grid), np.arange(len(grid)))
    below = np.clip(np.floor(places), 0, len(grid) - 2).astype(np.int64)
    return below, places - below


def _share_above_zero(values: Array) -> Array:
    """Return the share of each cell of capital in which the values are positive."""
    # The smaller of the two slopes is not misled by a jump.
    steps = np.abs(np.diff(values, axis=1, prepend=np.inf, append=np.inf))
    slopes = np.minimum(steps[:, 1:], steps[:, :-1])
    return np.clip(0.5 + values / (slopes + 1e-300), 0, 1) * (values != 0)
