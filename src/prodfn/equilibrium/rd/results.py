"""An equilibrium of the R&D industry, and the policy experiments of section 5."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.arguments import MOST_PERIODS, check_choice, check_integer, check_number
from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array, Axes
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium
from prodfn.equilibrium.oblivious.solver import oblivious_equilibrium
from prodfn.equilibrium.rd.panel import simulate_panel
from prodfn.equilibrium.rd.technology import RDTechnology
from prodfn.report import plots

_LABELS = {
    "firms": "Mean number of firms",
    "values": "Value",
    "rd": "R&D input",
    "next_capital": "Next capital over capital",
    "survival": "Probability of staying",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RDEquilibrium(ObliviousEquilibrium, tag="rd_equilibrium"):
    """All of `ObliviousEquilibrium`, and policies. Arrays are indexed [knowledge, capital].

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> found = oblivious_equilibrium(RDIndustry.electric_motors())
    >>> found.rd.shape, len(found.simulate(1, start=50))
    ((10, 30), 50)
    """

    industry: RDTechnology

    @property
    def rd(self) -> Array:
        """The R&D input d of a firm that stays, which costs c_d·d; its mean where firms mix."""
        return self._policy.actions.rd.copy()

    @property
    def next_capital(self) -> Array:
        """Next period's capital, in levels, of a firm that stays; its mean where firms mix."""
        return self.industry._next_capital(self._policy.actions)

    def simulate(
        self,
        periods: int,
        *,
        start: int | pd.DataFrame | None = None,
        entry: bool = True,
        demand: Sequence[float] | None = None,
        shock_sd: float = 0.0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate a panel of firms, which face the equilibrium's crowding and spillovers.

        Parameters
        ----------
        periods : int
            The number of periods.
        start : int or pandas.DataFrame, optional
            The first period's firms: this many from the long-run distribution, or one for each row
            of a frame with the logs `knowledge` and `capital`, moved to the nearest grid point. By
            default, a whole industry from the long-run distribution.
        entry : bool, default True
            Add Poisson entrants, in proportion to the first period's firms.
        demand : sequence of float, optional
            Each period's market size over its usual value. Firms do not foresee these swings.
        shock_sd : float, default 0
            The standard deviation of a shock to log value added.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        pandas.DataFrame
            Indexed by (firm, year). In logs: deflated `value_added`, `labour`, `capital`,
            `materials`, `industry_output`, and true `knowledge`. In levels: `labour_share`,
            spending on `rd`, and `investment`. `exit` is 1 in a firm's last period, when it spends
            nothing.
        """
        self._require_convergence()
        check_number("shock_sd", shock_sd, 0, ends="[)")
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        periods = check_integer("periods", periods, 1, MOST_PERIODS)
        return simulate_panel(self, periods, start, entry, demand, shock_sd, rng)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, kind: str = "firms") -> Axes:
        """Plot the distribution of firms or a policy over capital, for each level of knowledge.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        kind : {"firms", "values", "rd", "next_capital", "survival"}
            What to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, list(_LABELS))
        capital, levels = self.industry.capital, np.exp(self.industry.knowledge)
        heights = getattr(self, kind) / (capital if kind == "next_capital" else 1)
        labels = ("Capital", _LABELS[kind], "Relative productivity")
        ax = plots.plot_family(capital, heights, levels, labels, ax)
        ax.set_xscale("log")
        return ax


def competition_experiments(
    benchmark: RDEquilibrium, *, markup_cut: float = 0.05, more_entrants: float = 0.5
) -> dict[str, RDEquilibrium]:
    """Raise competition in the paper's two ways.

    Parameters
    ----------
    benchmark : RDEquilibrium
        The equilibrium to start from.
    markup_cut : float, default 0.05
        Make goods closer substitutes until η/(1 + η) falls by this share, at the benchmark's entry
        cost.
    more_entrants : float, default 0.5
        Lower the entry cost until the entry rate rises by this share.

    Returns
    -------
    dict
        The equilibria "benchmark", "lower markup" and "more entrants", for `compare_scenarios`.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> from prodfn import equilibrium as eq
    >>> benchmark = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
    >>> eq.compare_scenarios(eq.competition_experiments(benchmark)).loc[["firms"]].round()
           benchmark  lower markup  more entrants
    firms      441.0         302.0          573.0
    """
    if not isinstance(benchmark, RDEquilibrium):
        raise SpecificationError("The benchmark must be an equilibrium of an RDIndustry.")
    benchmark._require_convergence()
    industry = benchmark.industry.replace(entry_cost=benchmark.entry_cost)
    markup = industry.markup * (
        1 - check_number("markup_cut", markup_cut, -1, 1 - 1 / industry.markup)
    )
    tougher = industry.replace(demand_elasticity=markup / (1 - markup))
    rate = benchmark.entry_rate * (1 + check_number("more_entrants", more_entrants, -1))
    return {
        "benchmark": benchmark,
        "lower markup": oblivious_equilibrium(tougher, initial=benchmark),
        "more entrants": oblivious_equilibrium(industry, entry_rate=rate, initial=benchmark),
    }
