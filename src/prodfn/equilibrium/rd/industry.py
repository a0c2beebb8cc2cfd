"""The R&D industry's parameters, and its equations as the solver sees them."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from prodfn.core.arguments import check_integer
from prodfn.core.errors import DataWarning, SpecificationError
from prodfn.core.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.industry import Industry, Policy
from prodfn.equilibrium.rd import between, kernels
from prodfn.equilibrium.rd.results import RDEquilibrium

_POSITIVE, _NOT_NEGATIVE = (0.0, math.inf, "()"), (0.0, math.inf, "[)")
_SMOOTHEST = 0.1
_MOST_AT_THE_TOP = 0.2


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RDIndustry(Industry):
    """Monopolistic competition among firms that invest in knowledge and in capital.

    The defaults are Xu's (2008) estimates for Korean electric motors, in millions of won.

    Parameters
    ----------
    knowledge : array
        The rising grid of x, log productivity relative to the frontier.
    capital : array
        The rising grid of k, in levels.
    entrants : array
        The distribution of new firms, indexed [knowledge, capital].
    rd_cost : float
        c_d, the cost of a unit of R&D.
    spillover : float
        θ, the weight of better firms' R&D.
    adjustment_cost : float
        c_a, in the cost c_a·i²/k of investing i.
    max_scrap : float
        u_b, the top of the uniform scrap values.
    setback : float
        δ, the probability of a shock that takes a step of knowledge away.
    entry_cost : float
        κ.
    market_size : float
        I, the industry's value added.
    demand_elasticity : float
        η, below -1.
    returns_to_scale : float
        γ.
    labour_weight : float
        α; labour's elasticity is α·γ.
    discount, depreciation : float
        β and δ_c.
    resale_loss : float, default 0
        The share of its price that capital loses when sold.
    smoothing : float, default 0.002
        A firm mixes over next capitals whose payoffs differ by less than this share of its capital.
        With 0 there may be no equilibrium.
    continuous_capital : bool, default False
        Let firms choose capital between the grid's points, which then serve only to interpolate
        values. Results barely depend on the grid.
    """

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

    @classmethod
    def electric_motors(cls, *, capital_points: int = 30, **parameters: Any) -> Self:
        """Return Xu's industry, on grids built from the paper's Tables 2 and 5.

        Relative productivity takes the middles of the deciles of a lognormal with mean 0.60 and
        s.d. 0.17. Capital runs in equal ratios from its 1st percentile, 4, to three times its 99th,
        14,350. Entrants are uniform over knowledge, and have the lognormal capital of all plants,
        with mean 821 and s.d. 2,435.

        Parameters
        ----------
        capital_points : int, default 30
        **parameters
            Changes to the other fields.

        Returns
        -------
        RDIndustry
        """
        centre, spread = _lognormal(0.60, 0.17)
        knowledge = centre + spread * scipy.special.ndtri(np.arange(0.05, 1, 0.1))
        capital = np.geomspace(4, 3 * 14_350.5, check_integer("capital_points", capital_points, 2))
        centre, spread = _lognormal(820.57, 2434.89)
        density = np.tile(np.exp(-(((np.log(capital) - centre) / spread) ** 2) / 2), (10, 1))
        grids = {"knowledge": knowledge, "capital": capital, "entrants": density / density.sum()}
        return cls(**grids | parameters)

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
        """Return equation 7."""
        return self.market_size * (1 - self.labour_share) * self.weights() / crowding

    def investment_costs(self) -> Array:
        """Return the cost of each choice, indexed [capital, next capital]; see equation 10."""
        return self._cost_of(self._investment)

    def choose(self, values: Array, spillovers: Array) -> Policy:
        """Choose R&D, next capital and exit (equations 11 and 12)."""
        if values.shape != self.entrants.shape or spillovers.shape != self.knowledge.shape:
            raise SpecificationError("values and spillovers must match the grids.")
        free, widths = self.spillover * spillovers, self.smoothing * self.capital
        effort, worth = kernels.research(
            values, self.capital, free, self.setback, self.discount, self.rd_cost
        )
        if self.continuous_capital:
            found, actions = self._invest_between(worth, effort, widths)
        else:
            found, actions = kernels.invest(worth, effort, self._costs, widths, self.max_scrap)
        return Policy(found, self.moves(Policy(found, None, actions), spillovers), actions)

    def moves(self, policy: Policy, spillovers: Array) -> Any:
        """Return the transition of equation 9."""
        parts = kernels.moves(
            policy.actions, self.capital, self.spillover * spillovers, self.setback
        )
        # SciPy's constructor checks its parts, which would take as long as making them.
        matrix = copy.copy(self._no_moves)
        matrix.data, matrix.indices, matrix.indptr = parts
        return matrix

    def spillovers(self, firms: Array, policy: Policy | None) -> Array:
        """Return each level's pool: the R&D of firms with more knowledge, over all firms."""
        if policy is None:
            return np.zeros(len(self.knowledge))
        by_level = (firms * policy.actions.rd).sum(axis=1) / firms.sum()
        return np.append(np.cumsum(by_level[:0:-1])[::-1], 0.0)

    def smoothed(self) -> Self | None:
        """Return the industry with more mixing over next capital."""
        wider = max(3 * self.smoothing, 0.0005)
        return self.replace(smoothing=wider) if wider < _SMOOTHEST else None

    def statistics(self, firms: Array, policy: Policy, crowding: float) -> dict[str, float]:
        """Return the rows of Table 8. R&D is spending, c_d·d, of a firm that stays."""
        actions, counts = policy.actions, firms.sum(axis=1)
        revenue = (firms * self.weights()).sum(axis=1) * self.market_size / crowding
        spending = (firms * actions.rd).sum(axis=1) * self.rd_cost
        better = np.cumsum(counts[::-1])[::-1] - counts
        in_top = np.clip((0.1 * counts.sum() - better) / np.maximum(counts, 1e-300), 0, 1)
        ratios = self._next_capital(actions) / self.capital - (1 - self.depreciation)
        return {
            "rd_intensity": spending.sum() / revenue.sum(),
            "rd_intensity_top": in_top @ spending / (in_top @ revenue),
            "output_share_top": in_top @ revenue / revenue.sum(),
            "productivity": np.exp(self.knowledge) @ revenue / revenue.sum(),
            "investment_ratio": np.average(ratios, weights=firms * actions.survival + 1e-300),
            **super().statistics(firms, policy, crowding),
        }

    def warnings(self, firms: Array) -> Iterator[DataWarning]:
        """Point out a capital grid that stops firms from growing."""
        revenue = (firms * self.weights()).sum(axis=0)
        if len(revenue) > 1 and revenue[-1] > _MOST_AT_THE_TOP * revenue.sum():
            yield DataWarning(
                f"Firms at the top of the capital grid have {revenue[-1] / revenue.sum():.0%} of "
                f"value added, so the grid shapes the results. Extend it upward."
            )

    def equilibrium(self, **fields: Any) -> RDEquilibrium:
        """Wrap the solver's result."""
        return RDEquilibrium(industry=self, **fields)

    def __repr__(self) -> str:
        changed = (name for name in self.limits if getattr(self, name) != getattr(RDIndustry, name))
        shown = "".join(f", {name}={getattr(self, name):.6g}" for name in changed)
        shown += ", continuous capital" * self.continuous_capital
        return f"<{type(self).__name__}: {len(self.knowledge)} × {len(self.capital)} states{shown}>"

    def _check_continuous(self) -> None:
        if len(self.capital) < 3:
            raise SpecificationError("continuous_capital needs a grid of at least three capitals.")
        if type(self).investment_costs is not RDIndustry.investment_costs:
            raise SpecificationError(
                "Your investment_costs gives costs on the grid alone, so it needs "
                "continuous_capital=False."
            )

    def _between(
        self, worth: Array, levels: Indices, capitals: Array, cell: float
    ) -> between.Choices:
        costs = float(self.depreciation), float(self.adjustment_cost), float(self.resale_loss)
        return between.choose(worth, self.capital, levels, capitals, costs, cell)

    def _invest_between(
        self, worth: Array, effort: Array, widths: Array
    ) -> tuple[Array, kernels.Actions]:
        lowest, lotteries, matrix = between.options(len(self.capital))
        found, actions = kernels.invest(
            worth @ matrix, effort @ matrix, self._costs_between, widths, self.max_scrap
        )
        return found, kernels.onto_grid(actions, lowest, lotteries, effort)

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
        later = self.capital @ between.options(len(self.capital)).matrix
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

    @cached_property
    def _no_moves(self) -> Any:
        return scipy.sparse.csr_array((self.entrants.size,) * 2)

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


def _lognormal(mean: float, sd: float) -> tuple[float, float]:
    """Return the mean and the standard deviation of the log."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)
