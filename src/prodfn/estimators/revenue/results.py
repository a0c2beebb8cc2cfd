"""The results of the revenue equation: Table 3, and the tests of R&D."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.errors import SpecificationError
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.revenue.columns import OWN, RIVALS

_IMPLIED = ["returns_to_scale", "demand_elasticity", "markup"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RevenueResults(ProxyResults, tag="revenue_results"):
    """All of `ProxyResults`, with Table 3. Productivity is in units of output (equation 24).

    Attributes
    ----------
    labour_share : float
        The mean of wages over value added.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> industry = pf.equilibrium.RDIndustry.electric_motors(continuous_capital=True)
    >>> demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
    >>> found = pf.equilibrium.oblivious_equilibrium(industry)
    >>> frame = found.simulate(15, demand=demand, shock_sd=0.05)
    >>> names = {x: x for x in ["labour", "labour_share", "capital", "industry_output", "rd"]}
    >>> first = pf.Revenue(frame, output="value_added", proxy="materials", **names).fit()
    >>> first.rd_test().pvalue < 0.01
    True
    """

    _capital: Column
    _industry_output: Column
    labour_share: float = np.nan
    # The fit with the printed law of motion, if that is not this one.
    _printed: Inference | None = None

    @property
    def implied(self) -> pd.DataFrame:
        """The returns to scale, the demand elasticity and the markup, with their errors."""
        return self._implied().table().drop(columns="pvalue")

    @property
    def returns_to_scale(self) -> float:
        """γ."""
        return float(self._implied().values[0])

    @property
    def demand_elasticity(self) -> float:
        """η."""
        return float(self._implied().values[1])

    @property
    def markup(self) -> float:
        """η/(1 + η)."""
        return float(self._implied().values[2])

    def rd_test(self) -> ChiSquareTest:
        """Test that a firm's own R&D does not enter the printed law of motion."""
        return self._absence_test(OWN)

    def spillover_test(self) -> ChiSquareTest:
        """Test that rivals' R&D does not enter the printed law of motion."""
        return self._absence_test(RIVALS)

    @property
    def _period_effects_on_output(self) -> Array:
        return self._period_effects / self.markup

    def _absence_test(self, variable: str) -> ChiSquareTest:
        if not (terms := self._terms(variable)):
            raise SpecificationError("This fit has no R&D terms: name the column `rd`.")
        return (self._printed or self._inference).wald_test(
            terms, null=f"no effect of {variable}", drop_redundant=True
        )

    def _terms(self, variable: str) -> list[Column]:
        names = (self._printed or self._inference).names[self._n_params :]
        return [name for name in names if variable in str(name)]

    def _implied(self) -> Inference:
        capital, demand = map(self._inference.names.index, (self._capital, self._industry_output))

        def implied(values: Array) -> Array:
            markup = 1 / (1 - values[demand])
            return np.array([values[capital] * markup, -1 / values[demand], markup])

        return self._inference.transform(implied, _IMPLIED)

    def _scale(self) -> Inference:
        return self._implied().combine({"returns to scale": _IMPLIED[0]})

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            name.replace("_", " ").capitalize(): f"{row.estimate:.3f} ({row.std_error:.3f})"
            for name, row in self.implied.iloc[1:].iterrows()
        }
        if self._inference.method and self._terms(OWN):
            lines |= {
                "No R&D effect": str(self.rd_test()),
                "No spillover": str(self.spillover_test()),
            }
        return lines | super()._diagnostics()
