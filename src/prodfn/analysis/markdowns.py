"""How far wages fall short of labour's marginal revenue product."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prodfn.analysis.markup_averages import EVERYWHERE, IN_CELLS, NOWHERE, MarkupRows, unforeseen
from prodfn.analysis.markup_results import Markups
from prodfn.core.data.matching import Match, tagged
from prodfn.core.errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    warn,
)
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Axes
from prodfn.report import plots, series_plots
from prodfn.report.disclosure import Disclosure
from prodfn.report.summary import Summarized, Summary, build_summary

_CAVEAT = "A markdown cannot be told from labour-augmenting productivity."


@dataclass(frozen=True, eq=False, repr=False)
class Markdowns(Stored, Summarized, tag="markdowns"):
    """The result of `markdowns`. Its markets are the groups of the markups from labour.

    Attributes
    ----------
    warnings : tuple of ProdfnWarning
    converged : bool
        Whether every fit behind them reached a solution.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel(spread=0, growth=0, substitution=0.999)
    >>> labour = pf.markups(0.42, frame, spending="wages", revenue="revenue")
    >>> materials = pf.markups(0.52, frame, spending="materials", revenue="revenue")
    >>> pf.markdowns(labour, materials).table.columns.tolist()
    ['rows', 'aggregate', 'mean', 'median']
    """

    # Labour's markups in the rows that both averages keep, with a column for those of materials.
    _labour: Markups
    _values: pd.Series
    warnings: tuple[ProdfnWarning, ...] = ()
    converged: bool = True

    @property
    def values(self) -> pd.Series:
        """Labour's markup over materials', on the caller's index. Trimming does not touch these."""
        return tagged(self._values, self._observed.keys, source=self)

    @property
    def correlation(self) -> float:
        """That of the two log markups, within markets and periods, which is Raval's (2023) test."""
        rows, cells, _ = self._observed.cells(self._observed.by_names, 0.0)
        logs, weights = np.log(rows[["markup", "materials"]]), rows["weight"]
        if "shock" in rows:  # it is in both realised markups, and would pass for a common markup
            logs = logs.sub(unforeseen(rows, cells), axis=0)
        means = logs.mul(weights, axis=0).groupby(cells).transform("sum")
        net = (logs - means.div(weights.groupby(cells).transform("sum"), axis=0)).to_numpy()
        products = (net.T * weights.to_numpy()) @ net
        spread = np.sqrt(products[0, 0] * products[1, 1])
        return float(products[0, 1] / spread) if spread > 1e-20 else np.nan

    @property
    def table(self) -> pd.DataFrame:
        """For each market and period: the `rows`, their `aggregate`, `mean` and `median`."""
        ratios = self._ratios().averages(self._observed.by_names, 0.0)
        table = ratios[["rows", "equal", "median"]].rename(columns={"equal": "mean"})
        table.insert(1, "aggregate", self._markets()["aggregate"])
        return table

    def aggregate(self) -> pd.Series:
        """Return each period's mean over the markets, weighted by their employment.

        A market's markdown is the harmonic mean of labour's markups over that of materials'.
        """
        markets = self._markets()
        sums = markets.assign(aggregate=markets.prod(axis=1)).groupby(level=-1).sum()
        means, periods = sums["aggregate"] / sums["size"], self._observed.periods
        return means.reindex(periods[periods.isin(sums.index)]).rename("markdown")

    def summary(self) -> Summary:
        """Show the distribution, the test, each period's aggregate, and any warnings."""
        known, sizes = self._values.dropna(), self._size
        facts = {
            "Rows": f"{len(known):,}",
            "10%, median and 90%": ", ".join(f"{x:.3f}" for x in known.quantile([0.1, 0.5, 0.9])),
            "Markets weighted by": "employment" if sizes == "input" else "the wage bill",
            "Correlation of the markups": f"{self.correlation:.3f}, in logs, within markets",
            "Caution": _CAVEAT,
        }
        return build_summary("Markdowns", [facts, self.aggregate().to_frame()], self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each period's aggregate and median."""
        lines = {
            "Aggregate": self.aggregate(),
            "Median": self._ratios().averages([], 0.0)["median"],
        }
        return series_plots.plot_lines(lines, self._observed.periods, ("Markdown", None), ax)

    def __repr__(self) -> str:
        values = self._values
        return f"<Markdowns: median {values.median():.3f} in {values.count():,} rows{self._flag}>"

    @property
    def _size(self) -> str:
        rows = self._observed.rows
        is_known = "input" in rows and rows["input"][rows["markup"].notna()].notna().all()
        return "input" if is_known else "cost"

    @property
    def _observed(self) -> MarkupRows:
        return self._labour._observed

    def _ratios(self) -> MarkupRows:
        return replace(self._observed, rows=self._observed.rows.eval("markup = markup / materials"))

    def _markets(self) -> pd.DataFrame:
        rows, cells, labels = self._observed.cells(self._observed.by_names, 0.0)
        parts = {x: rows["sales"] / rows[x] for x in ("materials", "markup")}
        sums = pd.DataFrame(parts | {"size": rows[self._size]}).groupby(cells).sum()
        columns = {"aggregate": sums["materials"] / sums["markup"], "size": sums["size"]}
        return pd.DataFrame(columns).set_axis(labels)

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        safe = self._ratios().exported(rule).rename(columns={"equal": "mean"})
        table = self.table.loc[safe.index].assign(mean=safe["mean"], median=safe["median"])
        # The aggregate is a ratio of sums of the bills, and `cost` is by default labour's.
        table["aggregate"] = table["aggregate"].where(safe[["sales", "cost"]].notna().all(axis=1))
        return type(self).__name__, {"table": table}


def markdowns(from_labour: Markups, from_materials: Markups) -> Markdowns:
    """Divide labour's markup by materials', on which firms are taken to have no buying power.

    Parameters
    ----------
    from_labour, from_materials : Markups
        Of the same firms and revenue. They meet by firm and period. The averages keep the rows
        that neither trims. Markets are weighted by the labour that `from_labour` names as
        `flexible`, or else by the wage bill.

    Returns
    -------
    Markdowns

    References
    ----------
    Yeh, Macaluso and Hershbein (2022); Raval (2023).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel(spread=0, growth=0, substitution=0.999)
    >>> labour = pf.markups(0.42, frame, spending="wages", revenue="revenue")
    >>> materials = pf.markups(0.52, frame, spending="materials", revenue="revenue")
    >>> pf.markdowns(labour, materials).aggregate().round(1).tolist()[:3]
    [1.5, 1.5, 1.5]
    """
    labour, other = (getattr(x, "_observed", None) for x in (from_labour, from_materials))
    if not (labour and labour.keys and other and other.keys):
        raise SpecificationError("markdowns takes two results of pf.markups from this release.")
    match = Match(other.keys.positions_of(labour.keys))
    rows, theirs = labour.rows, other.rows
    materials = match.take(theirs["markup"].where(theirs["markup"] > 0))
    values = (rows["markup"].where(rows["markup"] > 0) / materials).rename("markdown")
    kept = labour.kept(from_labour.trim) & values.notna().to_numpy()
    kept &= match.take(other.kept(from_materials.trim), False).astype(bool)
    if not kept.any():
        raise DataError("No firm and period has a positive markup from both inputs.")
    both = rows.assign(markup=rows["markup"].where(kept), materials=materials)
    if labour.correction != IN_CELLS:
        both = both.drop(columns="shock", errors="ignore")
    # The output shock cancels from a ratio of markups, so no average need take it out.
    uncorrected = replace(
        from_labour,
        _rows=both,
        trim=0.0,
        warnings=(),
        _first_stages=(),
        _correction=NOWHERE,
        _is_of_revenue=False,
    )
    found = Markdowns(
        uncorrected, values, converged=from_labour.converged and from_materials.converged
    )
    ratio = (rows["sales"] / match.take(theirs["sales"]))[kept].dropna()
    known = {str(x): x for each in (from_labour, from_materials) for x in each.warnings}
    is_alike = _is_corrected(labour) == _is_corrected(other)
    is_alike &= np.allclose(ratio, ratio.mean(), atol=0)
    found = replace(found, warnings=(*known.values(), *_doubts(found, is_alike)))
    warn(*found.warnings)
    return found


def _is_corrected(markups: MarkupRows) -> bool:
    return markups.correction == EVERYWHERE and bool(markups.first_stages)


def _doubts(found: Markdowns, is_alike: bool) -> Iterator[ProdfnWarning]:
    if not is_alike:
        yield DataWarning(
            "The two markups rest on different revenue or weights, which then pass for a markdown.",
            remedy="Give both the same `revenue` and `correct`.",
        )
    if found.correlation < 0:
        yield IdentificationWarning(
            f"The two log markups have a correlation of {found.correlation:.2f} within markets, "
            "though one markup is part of both.",
            remedy=f"{_CAVEAT} That would give this sign, so report it, and see pf.neutrality_test "
            "and pf.LabourAugmenting.",
        )
