"""The R&D industry's parameters, with the profits and costs that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from prodfn.core.arguments import hook, overrides
from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.industry import Industry
from prodfn.equilibrium.rd import kernels

_POSITIVE, _NOT_NEGATIVE = (0.0, math.inf, "()"), (0.0, math.inf, "[)")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RDTechnology(Industry):
    """All of `RDIndustry` but the firms' choices."""

    knowledge: Array
    capital: Array
    entrants: Array
    rd_cost: float = 0.2889
    spillover: float = 2.7476
    adjustment_cost: float = 0.0441
    max_scrap: float = 12_999.0
    setback: float = 0.4312
    entry_cost: float = 10_695.0
    market_size: float = 543_525.0
    demand_elasticity: float = -1 / 0.186
    returns_to_scale: float = 0.975
    labour_weight: float = 0.65
    discount: float = 0.95
    depreciation: float = 0.06
    resale_loss: float = 0.0
    smoothing: float = 0.002
    continuous_capital: bool = False

    format_version: ClassVar = 2
    limits: ClassVar = {
        "rd_cost": _POSITIVE,
        "spillover": _NOT_NEGATIVE,
        "adjustment_cost": _NOT_NEGATIVE,
        "max_scrap": _POSITIVE,
        "setback": (0.0, 1.0, "[]"),
        "entry_cost": _POSITIVE,
        "market_size": _POSITIVE,
        "demand_elasticity": (-math.inf, -1.0, "()"),
        "returns_to_scale": _POSITIVE,
        "labour_weight": (0.0, 1.0, "()"),
        "discount": (0.0, 1.0, "()"),
        "depreciation": (0.0, 1.0, "[]"),
        "resale_loss": (0.0, 1.0, "[]"),
        "smoothing": _NOT_NEGATIVE,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("knowledge", "capital", "entrants"):
            object.__setattr__(self, name, _read_array(name, getattr(self, name)))
        for name, grid in (("knowledge", self.knowledge), ("capital", self.capital)):
            if grid.ndim != 1 or (np.diff(grid) <= 0).any():
                raise SpecificationError(
                    f"{name} must be a grid of one dimension that strictly rises."
                )
        if self.capital[0] <= 0:
            raise SpecificationError("capital must be positive: its grid is in levels, not logs.")
        if self.entrants.shape != (shape := (len(self.knowledge), len(self.capital))):
            raise SpecificationError(
                f"entrants must be indexed [knowledge, capital], with shape {shape}, not "
                f"{self.entrants.shape}."
            )
        if self.entrants.min() < 0 or abs(self.entrants.sum() - 1) > 1e-6:
            raise SpecificationError(
                f"entrants must be probabilities that sum to one, but their least is "
                f"{self.entrants.min():.3g} and their sum {self.entrants.sum():.6g}."
            )
        if self.labour_share >= 1:
            raise SpecificationError(
                f"Labour's share, (1 + 1/η)·α·γ = {self.labour_share:.3g}, must be below one. "
                "Lower returns_to_scale or labour_weight."
            )
        if self.continuous_capital:
            self._check_continuous()
        check_memory(
            20.0 * self.entrants.size * shape[1], f"A grid of shape {shape}", "Use fewer points."
        )
        if not (np.isfinite(self._weights).all() and self._weights.min() > 0):
            raise SpecificationError("Firms' sizes overflow. knowledge must be in logs, near zero.")

    @property
    def markup(self) -> float:
        """Price over marginal cost, η/(1 + η)."""
        return self.demand_elasticity / (1 + self.demand_elasticity)

    @property
    def labour_share(self) -> float:
        """Wages over value added."""
        return self.labour_weight * self.returns_to_scale / self.markup

    def weights(self) -> Array:
        """Return φ^σ, to which a firm's value added is proportional (equation 7)."""
        return self._weights

    def profits(self, crowding: Any) -> Array:
        """Return equation 7. See :eq:`industry-profit`."""
        return self.market_size * (1 - self.labour_share) * self.weights() / crowding

    @hook
    def investment_costs(self) -> Array:
        """Return the cost of each choice, indexed [capital, next capital]; see equation 10."""
        return self._cost_of(self._investment)

    def __repr__(self) -> str:
        changed = (
            name for name in self.limits if getattr(self, name) != getattr(RDTechnology, name)
        )
        shown = "".join(f", {name}={getattr(self, name):.6g}" for name in changed)
        shown += ", continuous capital" if self.continuous_capital else ""
        return f"<{type(self).__name__}: {len(self.knowledge)} × {len(self.capital)} states{shown}>"

    def _check_continuous(self) -> None:
        if len(self.capital) < 3:
            raise SpecificationError("continuous_capital needs a grid of at least three capitals.")
        if overrides(self, "investment_costs"):
            raise SpecificationError(
                "Your investment_costs gives costs on the grid alone, so it needs "
                "continuous_capital=False."
            )

    def _between(
        self, worth: Array, levels: Indices, capitals: Array, cell: float
    ) -> kernels.Choices:
        costs = float(self.depreciation), float(self.adjustment_cost), float(self.resale_loss)
        return kernels.choose(worth, self.capital, levels, capitals, costs, cell)

    def _cost_of(self, investment: Array) -> Array:
        price = 1 - self.resale_loss * (investment < 0)
        return price * investment + self.adjustment_cost * investment**2 / self.capital[:, None]

    def _log_weights(self, levels: Indices, capitals: Array) -> Array:
        """Interpolate `weights` in logs, which is exact for equation 7, beyond the grid too."""
        grid, logs = np.log(self.capital), np.log(self.weights())
        left = np.clip(np.searchsorted(grid, np.log(capitals)) - 1, 0, len(grid) - 2)
        share = (np.log(capitals) - grid[left]) / np.diff(grid)[left]
        return (1 - share) * logs[levels, left] + share * logs[levels, left + 1]

    @cached_property
    def _costs_between(self) -> Array:
        later = self.capital @ kernels.options(len(self.capital)).matrix
        return self._cost_of(later - (1 - self.depreciation) * self.capital[:, None])

    @cached_property
    def _weights(self) -> Array:
        size = (1 - self.labour_weight) * self.returns_to_scale * np.log(self.capital)
        with np.errstate(over="ignore"):
            return np.exp((self.knowledge[:, None] + size) / self.markup / (1 - self.labour_share))

    @cached_property
    def _investment(self) -> Array:
        return self.capital - (1 - self.depreciation) * self.capital[:, None]

    @cached_property
    def _costs(self) -> Array:
        costs = np.ascontiguousarray(self.investment_costs(), dtype=float)
        if costs.shape != self._investment.shape:
            raise SpecificationError("investment_costs must be indexed [capital, next capital].")
        return costs

    def _next_capital(self, actions: kernels.Actions) -> Array:
        means = np.add.reduceat(actions.shares * self.capital[actions.targets], actions.starts[:-1])
        return means.reshape(self.entrants.shape)


def _read_array(name: str, given: Any) -> Array:
    try:
        values = np.array(given, dtype=float, ndmin=1, order="C")
    except (TypeError, ValueError):
        raise SpecificationError(f"{name} must be an array of numbers.") from None
    if not (values.size and np.isfinite(values).all()):
        raise SpecificationError(f"{name} must hold finite numbers.")
    values.flags.writeable = False
    return values
