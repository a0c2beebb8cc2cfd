"""The moments that the data's own firms would have in the model, without simulation error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Indices
from prodfn.equilibrium import RDEquilibrium, RDIndustry
from prodfn.equilibrium.oblivious.industry import Industry, Policy
from prodfn.equilibrium.oblivious.solver import TOLERANCE, solve
from prodfn.equilibrium.rd.decisions import decide
from prodfn.structural.rd import kernels, moments
from prodfn.structural.rd.observed import Tally

# A search meets many hopeless points, so it gives up on each sooner than a final solution would.
_MOMENT_TOLERANCE, _MOMENT_ATTEMPTS = 5e-5, 2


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
        start = self.setting.equilibrium(params, _MOMENT_TOLERANCE)
        return replace(self, setting=replace(self.setting, start=start))

    def __call__(self, params: pd.Series, rng: np.random.Generator | None = None) -> pd.DataFrame:
        """Return the expected moments, as one row."""
        found = self.setting.equilibrium(params, _MOMENT_TOLERANCE)
        values = self._tally(found).moments(self.industry.knowledge, self.split)
        return pd.DataFrame(values[None], columns=moments.NAMES)

    def _tally(self, found: RDEquilibrium) -> Tally:
        industry, shape = found.industry, self.births.shape[1:]
        levels, capitals = np.repeat(np.arange(shape[0]), shape[1]), np.tile(self.capital, shape[0])
        does = decide(found, levels, capitals, float(np.log(self.capital[1] / self.capital[0])))
        taken = (does.survival[:, None] * does.odds).reshape(*shape, 2)
        flows = taken[..., None] * does.steps.reshape(*shape, 2, 3)
        later = lottery(self.capital, does.next_capital.reshape(*shape, 2))
        older = kernels.survivors(self.births, flows, *later)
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
