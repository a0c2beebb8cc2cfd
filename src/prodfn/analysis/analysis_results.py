"""Estimates with errors that are no production function's: any analysis's, or markups' by group."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.errors import SpecificationError, count
from prodfn.core.labels import label_texts
from prodfn.core.types import Axes
from prodfn.report import plots, series_plots
from prodfn.report.coefficients import Coefficients, shown
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.summary import Summary, build_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnalysisResults(Coefficients):
    """The results of `bootstrap`, `hall_markup` and `roeger_markup`.

    Attributes
    ----------
    method : str
    converged : bool
    warnings : tuple of ProdfnWarning

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(firms=200)
    >>> found = pf.bootstrap(lambda x: x[["l", "k"]].std(), frame, reps=20)
    >>> found.tidy().shape, found.draws.shape, found.failed_draws
    ((2, 4), (20, 2), 0)
    """

    method: str
    _labels: pd.Index
    _notes: tuple[tuple[str, str], ...]
    _supports: tuple[Support, ...]
    _draw_warnings: tuple[tuple[str, int], ...] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates, under the analysis's own labels."""
        return super().params.set_axis(self._labels)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`."""
        return super().std_errors.set_axis(self._labels)

    @property
    def table(self) -> pd.DataFrame:
        """The 95% `tidy` table."""
        return self.tidy()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, from the normal distribution."""
        return super().table["pvalue"].set_axis(self._labels)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap draws of `params`, with NaN in those that failed; None without one."""
        draws = self._inference.draws
        return None if draws is None else pd.DataFrame(draws.copy(), columns=self._labels)

    @property
    def draw_warnings(self) -> dict[str, int]:
        """The number of draws that gave each warning, or failed with each error."""
        return dict(self._draw_warnings)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return each `estimate`, its `std_error`, and its `lower` and `upper` limits.

        Intervals have the coverage `level`: percentiles after a bootstrap, and otherwise normal.
        """
        return super().tidy(level).set_axis(self._labels)

    def summary(self) -> Summary:
        """Show the estimates, how their errors were found, and any warnings."""
        said = [f"{number:,} draws: {text}" for text, number in self._draw_warnings]
        blocks = dict(self._notes), shown(self._by_label()), said
        return build_summary(self.method, blocks, self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, kind: str = "intervals") -> Axes:
        """Plot the estimates with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        kind : {"intervals", "time"}
            One row for each, or bands over the last level of the labels, such as the year.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("intervals", "time"))
        if kind == "intervals":
            return plots.plot_intervals(self._by_label(), "Estimate, with 95% interval", ax)
        periods = self._labels.get_level_values(-1).unique().sort_values()
        lines = series_plots.by_group(self.tidy())
        return series_plots.plot_lines(lines, periods, ("Estimate, with 95% band", None), ax)

    def __repr__(self) -> str:
        return f"<{self.method}: {count(len(self._labels), 'estimate')}{self._flag}>"

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        return self.tidy().set_axis(label_texts(self._labels))

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        if not self._supports:
            raise SpecificationError(
                "aggregates cannot know which firms stand behind your own analysis's numbers. "
                "Check that none is a few firms' own, and then export tidy()."
            )
        return self.method, {"table": self.table[np.array([*map(rule.allows, self._supports)])]}
