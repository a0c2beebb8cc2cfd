"""Estimates with errors that are no production function's: any analysis's, or markups' by group.

Anderson and Rubin's (1949) set holds each slope b at which the instruments are uncorrelated with
y - b·x. So it is valid however weak they are, and regressing x on y gives its reciprocals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_level
from prodfn.core.errors import SpecificationError, count
from prodfn.core.labels import label_text, label_texts
from prodfn.core.types import Array, Axes, Indices
from prodfn.report import plots, series_plots
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.estimates import Coefficients, shown
from prodfn.report.summary import Summary, build_summary


def moment_sums(y: Array, x: Array, instruments: Array, clusters: Indices) -> Array:
    """Return the cross-products of a one and each cluster's sums of z·y and z·x."""
    products = np.hstack([instruments * y[:, None], instruments * x[:, None]])
    sums = np.transpose([np.bincount(clusters, column) for column in products.T])
    sums = np.column_stack([np.ones(len(sums)), sums])
    return sums.T @ sums


def confidence_set(clusterings: Sequence[Array], level: float) -> list[tuple[float, float]]:
    """Return the ends of each stretch of slopes that some clustering's test does not reject."""
    forms = [_acceptance_form(each, level) for each in clusterings]
    if not forms:
        return [(-np.inf, np.inf)]

    def is_inside(slope: float) -> bool:
        return any(np.linalg.eigvalsh(a + slope * b + slope**2 * c)[0] >= 0 for a, b, c in forms)

    edges = np.unique(np.concatenate([[0.0], *(_singular_slopes(*form) for form in forms)]))
    probes = [2 * edges[0] - 1, *(edges[1:] + edges[:-1]) / 2, 2 * edges[-1] + 1]
    stretches: list[tuple[float, float]] = []
    for (lower, upper), probe in zip(pairwise([-np.inf, *edges, np.inf]), probes, strict=True):
        if is_inside(probe):
            joins = bool(stretches) and stretches[-1][1] == lower
            stretches.append((stretches.pop()[0] if joins else lower, upper))
    return stretches


def _acceptance_form(products: Array, level: float) -> tuple[Array, Array, Array]:
    """Return A, B and C, where b is accepted if A + b·B + b²·C has no negative eigenvalue.

    With moments m and their uncentred variance V, m'V⁻¹m ≤ c says that c·V - mm' has none. The
    critical value is Hotelling's, which allows for few clusters.
    """
    clusters, size = products[0, 0], len(products) // 2
    critical = clusters * scipy.special.betaincinv(size / 2, (clusters - size) / 2, level)
    form = critical * products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    form /= np.abs(form).max()
    cross = form[:size, size:]
    return form[:size, :size], -cross - cross.T, form[size:, size:]


def _singular_slopes(a: Array, b: Array, c: Array) -> Array:
    """Return the real roots of det(A + b·B + b²·C), among which are the ends of the set."""
    zero, one = np.zeros_like(a), np.eye(len(a))
    roots = scipy.linalg.eigvals(
        np.block([[zero, one], [-a, -b]]), np.block([[one, zero], [zero, c]])
    )
    return roots[np.isfinite(roots) & (roots.imag == 0)].real


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnalysisResults(Coefficients, tag="analysis_results"):
    """The results of `bootstrap` and `roeger_markup`.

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

        Intervals have the coverage `level`: normal, or after a bootstrap its percentiles, moved
        for any bias.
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HallResults(AnalysisResults, tag="hall_results"):
    """The results of `hall_markup`: all of `AnalysisResults`, and `robust_set`.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel(spread=0, growth=0)  # the markup is 1.25
    >>> frame["rent"] = frame["revenue"] - 1.83
    >>> frame["shift"] = frame.groupby("firm")["pm"].diff()
    >>> costs = {"l": "wages", "m": "materials", "k": "rent"}
    >>> roles = {"output": "y", "revenue": "revenue", "instruments": "shift"}
    >>> found = pf.hall_markup(frame, costs=costs, **roles).robust_set()
    >>> bool(found.loc["markup", "lower"] < 1.25 < found.loc["markup", "upper"])
    True
    """

    # For each group, and each way of clustering it: the `moment_sums`.
    _moments: tuple[tuple[Array, ...], ...]

    def robust_set(self, level: float = 0.95) -> pd.DataFrame:
        """Return the Anderson-Rubin confidence set, which weak instruments leave valid.

        It is the same in either direction of regression.

        Parameters
        ----------
        level : float, default 0.95
            Its coverage.

        Returns
        -------
        pandas.DataFrame
            The `lower` and `upper` ends of each group's set, which may be infinite. A set in
            several pieces has a row for each. NaN marks an empty one, where no markup fits all the
            instruments.
        """
        level, empty = check_level(level), [(np.nan, np.nan)]
        sets = [confidence_set(each, level) or empty for each in self._moments]
        labels = self._labels.repeat([*map(len, sets)])
        return pd.DataFrame([*chain(*sets)], labels, ["lower", "upper"])

    def summary(self) -> Summary:
        """Show the estimates, their Anderson-Rubin sets, and any warnings."""
        sets = self.robust_set()
        sets.index = pd.Index([*map(label_text, sets.index)], name="Anderson-Rubin set")
        blocks = dict(self._notes), shown(self._by_label()), sets
        return build_summary(self.method, blocks, self.warnings)
