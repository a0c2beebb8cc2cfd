"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError
from prodfn.core.gmm import ChiSquareTest
from prodfn.core.stored import Stored
from prodfn.core.types import Column
from prodfn.estimators.inference import Inference, Restriction
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RETURNS_TO_SCALE = "returns to scale"


@dataclass(frozen=True, eq=False)
class Description(Stored):
    """What a summary says about the model and its sample."""

    method: str
    equations: tuple[str, ...]
    roles: Mapping[str, str]
    inputs: tuple[Column, ...]
    nobs: int
    n_firms: int
    lag: str
    dropped: Mapping[str, int]

    def sample_facts(self) -> dict[str, str]:
        """Say which rows were used, and why the others were not."""
        causes = "; ".join(f"{cause}: {number:,}" for cause, number in self.dropped.items())
        return {
            "Rows used": f"{self.nobs:,} from {self.n_firms:,} firms",
            "Rows dropped": f"{sum(self.dropped.values()):,} ({causes})" if causes else "0",
            "One period": self.lag,
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Stored, Summarized):
    """The results of `Estimator.fit`. They never change, and they pickle.

    Series of rows carry the caller's index, with NaN in the rows that were dropped.

    Attributes
    ----------
    converged : bool
        Whether the estimator reached a solution.
    warnings : tuple of ProdfnWarning
        Every warning that the fit gave. The summary repeats them.
    """

    converged: bool
    warnings: tuple[ProdfnWarning, ...]
    _description: Description
    _inference: Inference
    _n_params: int
    _series: pd.DataFrame

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._description.method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._description.nobs

    @property
    def n_firms(self) -> int:
        """The number of firms used."""
        return self._description.n_firms

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._description.dropped)

    @property
    def params(self) -> pd.Series:
        """The elasticities, by input column: free inputs, then states."""
        inference, size = self._inference, self._n_params
        return pd.Series(inference.values[:size].copy(), inference.index[:size], name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`; NaN if there are none."""
        return self._table()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, from the normal distribution."""
        return self._table()["pvalue"]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        size, names = self._n_params, self.params.index
        return pd.DataFrame(self._inference.covariance[:size, :size].copy(), names, names)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals: percentiles after a bootstrap, and otherwise normal.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.

        Returns
        -------
        pandas.DataFrame
            One row for each parameter, with columns `lower` and `upper`.
        """
        if isinstance(level, float) and 0 < level < 0.5:
            raise SpecificationError(
                f"level is the coverage, not the size of a test: did you mean {1 - level:g}?"
            )
        return self._table(level)[["lower", "upper"]]

    @property
    def auxiliary(self) -> pd.DataFrame:
        """Other coefficients, such as those of controls and the law of motion, with errors."""
        return self._inference.table().iloc[self._n_params :]

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap draws of `params`, with NaN in those that failed; None without one."""
        draws = self._inference.draws
        if draws is None:
            return None
        return pd.DataFrame(draws[:, : self._n_params].copy(), columns=self.params.index)

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed."""
        return self._inference.failed_draws

    @property
    def returns_to_scale(self) -> float:
        """The sum of the inputs' elasticities."""
        return float(self._scale().values[0])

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

    def constant_returns_test(self) -> ChiSquareTest:
        """Test that the inputs' elasticities sum to one."""
        return self._scale().wald_test(RETURNS_TO_SCALE, 1.0, null="constant returns")

    @property
    def productivity(self) -> pd.Series:
        """Log productivity ω, without the output shock where the estimator separates the two."""
        return self._row_values("productivity")

    @property
    def residuals(self) -> pd.Series:
        """The output shock ε; for an estimator with one stage, the centred residual."""
        return self._row_values("residuals")

    @property
    def control_effects(self) -> pd.Series:
        """What the controls add to log output, which productivity leaves out."""
        return self._row_values("control_effects")

    def tfp(self, *, shock: bool = False, log: bool = True) -> pd.Series:
        """Return productivity in one of its four forms.

        Parameters
        ----------
        shock : bool, default False
            Include the output shock, which gives output net of inputs and controls.
        log : bool, default True
            Return logs rather than levels.

        Returns
        -------
        pandas.Series
        """
        values = self._row_values("with_shock" if shock else "productivity").rename("tfp")
        return values if log else np.exp(values)

    def summary(self) -> Summary:
        """Describe the model, the sample, the estimates and any warnings.

        Returns
        -------
        Summary
            Text, which also renders as tables in a notebook.
        """
        described = self._description
        facts = {**described.roles, **described.sample_facts()}
        facts["Standard errors"] = self._inference.describe()
        tables = [self._table()]
        if self._has_scale:
            tables.append(self._scale().table().assign(pvalue=np.nan))
        blocks = [described.equations, facts]
        if self.converged:
            blocks += [_shown(pd.concat(tables)), _shown(self.auxiliary), self._diagnostics()]
        title = self.method if self.converged else f"{self.method}: NOT CONVERGED"
        return build_summary(title, blocks, self.warnings)

    def plot(self, ax: Axes | None = None, *, kind: str = "productivity") -> Axes:
        """Plot productivity or the estimates.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"productivity", "params", "motion"}
            The distribution of log productivity; the parameters with 95% intervals; or
            productivity against its lag.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("productivity", "params", "motion"))
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is nothing to plot.")
        if kind == "params":
            ax = plots.plot_intervals(self._table(), "Estimate and 95% interval", ax)
        elif kind == "motion":
            pairs = np.column_stack([self._row_values("lagged"), self.productivity])
            pairs = pairs[np.isfinite(pairs).all(axis=1)]
            if not len(pairs):
                raise EstimationError("No row has a lag, so there is no motion to plot.")
            labels = ("Log productivity a period earlier", "Log productivity")
            ax = plots.plot_conditional_mean(pairs[:, 0], pairs[:, 1], labels, ax)
        else:
            forms = {"Without the output shock": self.productivity}
            if not np.allclose(self.productivity, self.tfp(shock=True), equal_nan=True):
                forms["With the output shock"] = self.tfp(shock=True)
            samples = {label: form.dropna().to_numpy() for label, form in forms.items()}
            ax = plots.plot_distributions(samples, "Log productivity", ax)
        ax.set_title(plots.plain(self.method))
        return ax

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={value:.4f}" for name, value in self.params.items())
        state = estimates if self.converged else "not converged"
        flag = ", see summary() for warnings" if self.warnings else ""
        return f"<{self.method}: {state}; {self.nobs:,} rows{flag}>"

    @property
    def _has_scale(self) -> bool:
        return set(self._description.inputs) <= set(self._inference.names)

    def _scale(self) -> Inference:
        inputs = dict.fromkeys(self._description.inputs, 1.0)
        return self._inference.combine({RETURNS_TO_SCALE: inputs})

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        return self._inference.table(level).iloc[: self._n_params]

    def _row_values(self, name: str) -> pd.Series:
        if name not in self._series:
            raise SpecificationError(
                f"{self.method} has no elasticity for some input, so it gives no productivity."
            )
        return self._series[name].copy()

    def _diagnostics(self) -> dict[str, str]:
        """Return the lines under a summary's tables."""
        if self._has_scale and self._scale().covariance[0, 0] > 0:
            return {"Constant returns": str(self.constant_returns_test())}
        return {}


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table of estimates the headers that people read, without empty columns."""
    headers = {"std_error": "std. error", "pvalue": "p-value", "lower": "2.5%", "upper": "97.5%"}
    return table.round({"pvalue": 4}).rename(columns=headers).dropna(axis=1, how="all")
