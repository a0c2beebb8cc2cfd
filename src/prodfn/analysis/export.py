"""Reduce results to aggregates, for export from a secure site."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from prodfn.analysis.cells import exported_table
from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import DataError, ProdfnWarning, SpecificationError, count
from prodfn.core.storage.stored import Stored
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.summary import Summarized, Summary, build_summary

_WITHHELD = "The fit gave this kind of warning. Its text is left out, since it may quote rows."


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Stored, Summarized, tag="aggregates"):
    """The tables of a result, with nothing of any one firm. `aggregates` makes them.

    Attributes
    ----------
    title : str
    tables : mapping of pandas.DataFrame
    converged : bool
    warnings : tuple of ProdfnWarning
        The kinds of warning that the fit gave, without their text.

    Examples
    --------
    >>> import prodfn as pf
    >>> fit = pf.OLS(pf.simulate.acf_panel(), output="y", free="l", state="k").fit()
    >>> text = pf.aggregates(fit).tables["table"].to_csv()
    """

    title: str
    tables: Mapping[str, pd.DataFrame]
    converged: bool
    warnings: tuple[ProdfnWarning, ...]

    def summary(self) -> Summary:
        """Show all that this object holds."""
        blocks: list[Any] = [x for name, table in self.tables.items() for x in ([name], table)]
        kinds = [f"{type(warning).__name__}. {warning}" for warning in self.warnings]
        title = self.title if self.converged else f"{self.title}: NOT CONVERGED"
        return build_summary(title, blocks, kinds)

    def __repr__(self) -> str:
        return f"<Aggregates of {self.title}: {', '.join(self.tables)}>"


def aggregates(results: Any, *, least_firms: int = 3, dominance: float | None = 0.85) -> Aggregates:
    """Keep only a result's aggregate tables, and drop every value and label of a firm.

    This does not replace your site's own review: it cannot know whether two numbers, or two
    exports, together reveal a firm.

    Parameters
    ----------
    results : results, or a table of measures
        Those of any fit, `fit_by_group`, `Accounts`, `markups`, bounds or a posterior; or the
        table of a decomposition or another measure, unchanged.
    least_firms : int, default 3
        Withhold any mean or coefficient that rests on fewer firms, and refuse a result that does.
        A median becomes the mean of this many firms around it.
    dominance : float or None, default 0.85
        Also withhold a number whose two largest firms hold more than this share of its weight.

    Returns
    -------
    Aggregates

    Examples
    --------
    >>> import prodfn as pf
    >>> fit = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m").fit()
    >>> list(pf.aggregates(fit).tables)
    ['table', 'auxiliary', 'cov', 'identification', 'assumptions', 'sample']
    """
    share = None if dominance is None else check_number("dominance", dominance, 0, 1, "(]")
    rule = Disclosure(check_integer("least_firms", least_firms, 1), share)
    title, tables = "", dict[str, pd.DataFrame]()
    if isinstance(results, pd.DataFrame):
        results, table = exported_table(results, rule)
        title, tables = str.__str__(results), {"table": table}
    elif isinstance(results, Summarized):
        _check_support(results._support(), rule)
        title, tables = results._exported(rule)
    if not tables:
        kind = type(results).__name__
        raise SpecificationError(f"aggregates takes the results of a fit, not a {kind}.")
    tables = {name: _bare(table) for name, table in tables.items()}
    kinds = dict.fromkeys(type(warning) for warning in results.warnings)
    return Aggregates(title, tables, results.converged, tuple(kind(_WITHHELD) for kind in kinds))


def _check_support(support: Support | None, rule: Disclosure) -> None:
    if support is None or rule.allows(support):
        return
    if support.firms < rule.least_firms:
        firms = count(support.firms, "firm")
        raise DataError(f"The fit rests on {firms}, and least_firms is {rule.least_firms}.")
    raise DataError(f"Two firms hold more of the fit's weight than dominance={rule.dominance}.")


def _bare(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table without its attributes, or the labels of rows that it no longer has."""
    index = table.index
    used = index.remove_unused_levels() if isinstance(index, pd.MultiIndex) else index
    return pd.DataFrame(table.to_numpy(copy=True), used, table.columns).infer_objects()
