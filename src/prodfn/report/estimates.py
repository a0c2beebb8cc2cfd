"""The two bases of results: estimates of points, and of sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_level
from prodfn.core.errors import ProdfnWarning
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference, Restriction
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Axes
from prodfn.report import plots
from prodfn.report.summary import Summarized

RETURNS_TO_SCALE = "returns to scale"
TIDY = ["estimate", "std_error", "lower", "upper"]


class Estimates(Stored, Summarized):
    """A result that writes `tidy`, and so goes into `compare`, maketables and `aggregates`."""

    _exports: ClassVar[tuple[str, ...]] = ("table",)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each estimate: its `estimate`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        """
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self.tidy()["estimate"]

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`; NaN if there are none."""
        return self.tidy()["std_error"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of intervals with this coverage."""
        return self.tidy(level)[["lower", "upper"]]

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        """Return the rows of a printed table, each with one label, and any returns to scale."""
        return self.tidy()

    def _facts(self) -> dict[str, float]:
        """Return the numbers that close this result's column in a table."""
        return {}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._by_label().rename(index=str)
        table = table[TIDY].set_axis(["b", "se", "ci95l", "ci95u"], axis=1)
        table.insert(2, "p", 2 * scipy.special.ndtr(-np.abs(t := table["b"] / table["se"])))
        return table.assign(t=t)

    def __maketables_stat__(self, key: str) -> Any:
        known = self._facts() | {"method": getattr(self, "method", None)}
        return known.get("rows" if key == "N" else key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(getattr(self, "method", "Estimate"))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N" if name == "rows" else name for name in self._facts()]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {name: name.capitalize() for name in self._facts()}
        return labels | {"returns_to_scale": "Returns to scale", "method": "Estimator"}


class SetEstimates(Stored, Summarized):
    """A result that gives each parameter a range, and no one value. It writes `conf_int`."""

    _exports: ClassVar[tuple[str, ...]] = ("table",)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of confidence intervals with this coverage."""
        raise NotImplementedError

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Return `conf_int` in the columns of any other result, with no estimate or error."""
        limits = self.conf_int() if level is None else self.conf_int(level)
        return limits.reindex(columns=TIDY)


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

    def __repr__(self) -> str:
        return f"<{getattr(self, 'method', 'Estimates')}: {self._brief()}{self._flag}>"

    def _brief(self) -> str:
        estimates = ", ".join(f"{name}={value:.4f}" for name, value in self.params.items())
        return estimates if self.converged else "not converged"


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table of estimates the headers that people read, without empty columns."""
    headers = {"std_error": "std. error", "pvalue": "p-value", "lower": "2.5%", "upper": "97.5%"}
    return table.round({"pvalue": 4}).rename(columns=headers).dropna(axis=1, how="all")
