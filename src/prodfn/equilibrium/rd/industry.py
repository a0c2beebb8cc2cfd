"""The R&D industry's dynamic equations, as the solver sees them."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.arguments import LARGEST_GRID, check_integer
from prodfn.core.errors import DataWarning, SpecificationError
from prodfn.core.thresholds import TOP_OF_GRID
from prodfn.core.types import Array
from prodfn.equilibrium.oblivious.industry import Policy
from prodfn.equilibrium.rd import kernels
from prodfn.equilibrium.rd.results import RDEquilibrium
from prodfn.equilibrium.rd.technology import RDTechnology

_SMOOTHEST = 0.1


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RDIndustry(RDTechnology, tag="rd_industry"):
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
        κ, the cost of entry.
    market_size : float
        I, the industry's value added.
    demand_elasticity : float
        η, the price elasticity of demand for a firm's good, below -1.
    returns_to_scale : float
        γ, the sum of the elasticities of labour and capital.
    labour_weight : float
        α; labour's elasticity is α·γ.
    discount, depreciation : float
        The discount factor β, and the share δ_c of capital that wears out in a period.
    resale_loss : float, default 0
        The share of its price that capital loses when sold.
    smoothing : float, default 0.002
        A firm mixes over next capitals whose payoffs differ by less than this share of its capital.
        With 0 there may be no equilibrium.
    continuous_capital : bool, default False
        Let firms choose capital between the grid's points, which then serve only to interpolate
        values. Results barely depend on the grid.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry
    >>> industry = RDIndustry.electric_motors()
    >>> industry.replace(rd_cost=0.25)
    <RDIndustry: 10 × 30 states, rd_cost=0.25>
    >>> round(industry.markup, 3)
    1.229
    """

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
            The size of the capital grid.
        **parameters
            Changes to the other fields.

        Returns
        -------
        RDIndustry
        """
        centre, spread = _lognormal(0.60, 0.17)
        knowledge = centre + spread * scipy.special.ndtri(np.arange(0.05, 1, 0.1))
        capital = np.geomspace(
            4, 3 * 14_350.5, check_integer("capital_points", capital_points, 2, LARGEST_GRID)
        )
        centre, spread = _lognormal(820.57, 2434.89)
        density = np.tile(np.exp(-(((np.log(capital) - centre) / spread) ** 2) / 2), (10, 1))
        grids = {"knowledge": knowledge, "capital": capital, "entrants": density / density.sum()}
        return cls(**grids | parameters)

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
        """Point out a capital grid that stops firms from growing, and a market of no whole firm."""
        if firms.sum() < 1:
            yield DataWarning(
                f"The industry has {firms.sum():.2g} firms, which makes sense only as a mass.",
                remedy="If you count firms, lower the entry cost or enlarge the market.",
            )
        revenue = (firms * self.weights()).sum(axis=0)
        if len(revenue) > 1 and revenue[-1] > TOP_OF_GRID * revenue.sum():
            yield DataWarning(
                f"Firms at the top of the capital grid have {revenue[-1] / revenue.sum():.0%} of "
                "value added, so the grid shapes the results.",
                remedy="Extend it upward.",
            )

    def equilibrium(self, **fields: Any) -> RDEquilibrium:
        """Wrap the solver's result."""
        return RDEquilibrium(industry=self, **fields)

    def _invest_between(
        self, worth: Array, effort: Array, widths: Array
    ) -> tuple[Array, kernels.Actions]:
        lowest, lotteries, matrix = kernels.options(len(self.capital))
        found, actions = kernels.invest(
            worth @ matrix, effort @ matrix, self._costs_between, widths, self.max_scrap
        )
        return found, kernels.onto_grid(actions, lowest, lotteries, effort)

    @cached_property
    def _no_moves(self) -> Any:
        return scipy.sparse.csr_array((self.entrants.size,) * 2)


def _lognormal(mean: float, sd: float) -> tuple[float, float]:
    """Return the mean and the standard deviation of the log."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)
