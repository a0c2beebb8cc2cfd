"""What all results with named estimates and their covariance offer."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from prodfn.core.arguments import check_level
from prodfn.core.errors import ProdfnWarning
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference, Restriction
from prodfn.core.types import Axes
from prodfn.report import plots
from prodfn.report.estimates import TIDY, Estimates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coefficients(Estimates):
    """Estimates with their errors, intervals and tests."""

    converged: bool
    warnings: tuple[ProdfnWarning, ...]
    _inference: Inference
    _n_params: int

    @property
    def params(self) -> pd.Series:
        """The estimates by name; for a production function, free inputs and then states."""
        inference, size = self._inference, self._n_params
        return pd.Series(inference.values[:size].copy(), inference.index[:size], name="estimate")

    @property
    def table(self) -> pd.DataFrame:
        """Each parameter's `estimate`, `std_error`, `pvalue`, and 95% `lower` and `upper`."""
        return self._inference.table().iloc[: self._n_params]

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`; NaN if there are none."""
        inference, size = self._inference, self._n_params
        return pd.Series(inference.std_errors[:size], inference.index[:size], name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, from the normal distribution."""
        return self.table["pvalue"]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        size, names = self._n_params, self.params.index
        return pd.DataFrame(self._inference.full_covariance()[:size, :size].copy(), names, names)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap draws of `params`, with NaN in those that failed; None without one."""
        if (draws := self._inference.draws) is None:
            return None
        return pd.DataFrame(draws[:, : self._n_params].copy(), columns=self.params.index)

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed."""
        return self._inference.draw_set.failed

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return each parameter's `estimate`, `std_error`, and `lower` and `upper` limits.

        Intervals have the coverage `level`: percentiles after a bootstrap, and otherwise normal.
        """
        return self._inference.table(check_level(level)).iloc[: self._n_params][TIDY]

    def all_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `estimate`, `lower` and `upper` of the auxiliary coefficients too."""
        return self._inference.table(check_level(level))[["estimate", "lower", "upper"]]

    def wald_test(
        self, restrictions: Restriction | Sequence[Restriction], value: float | Sequence[float] = 0
    ) -> ChiSquareTest:
        """Test linear restrictions on `params` and `auxiliary` coefficients.

        Parameters
        ----------
        restrictions : name, mapping, or a list of them
            A name stands for that coefficient, and a mapping from names to weights for the
            weighted sum. A list is tested jointly.
        value : float or sequence of float, default 0
            What each restriction equals under the null.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        ``res.wald_test("k", 0.3)`` tests one elasticity, and ``res.wald_test({"l": 1, "k": -1})``
        tests that two are equal.
        """
        return self._inference.wald_test(restrictions, value)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the estimates with their 95% confidence intervals, and return the axes."""
        return plots.plot_intervals(self.table, "Estimate and 95% interval", ax)

    def _brief(self) -> str:
        estimates = ", ".join(f"{name}={value:.4f}" for name, value in self.params.items())
        return estimates if self.converged else "not converged"


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table of estimates the headers that people read, without empty columns."""
    headers = {"std_error": "std. error", "pvalue": "p-value", "lower": "2.5%", "upper": "97.5%"}
    return table.round({"pvalue": 4}).rename(columns=headers).dropna(axis=1, how="all")
