"""Reduce results to aggregates, for export from a secure site."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from prodfn.analysis.group_results import GroupResults
from prodfn.analysis.markups import Markups
from prodfn.core.arguments import check_integer
from prodfn.core.errors import DataError, ProdfnWarning, SpecificationError, count
from prodfn.core.storage.stored import Stored
from prodfn.estimators.results import Results
from prodfn.report.summary import Summarized, Summary, build_summary

# The tables to keep from each other kind of result. What is not listed is never exported.
_TABLES = {
    "Bounds": ("table", "points"),
    "Counterfactual": ("table",),
    "DiscreteResults": ("table", "cov"),
    "MomentResults": ("table", "cov", "moment_fit"),
    "MonteCarloResults": ("table",),
    "Posterior": ("table",),
    "QuantileGMMResults": ("table",),
    "QuantileResults": ("table",),
    "RobustSet": ("table",),
}
_WITHHELD = "The fit gave this kind of warning. Its text is left out, since it may quote rows."


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Stored, Summarized):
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
        return build_summary(self.title + ": NOT CONVERGED" * (not self.converged), blocks, kinds)

    def __repr__(self) -> str:
        return f"<Aggregates of {self.title}: {', '.join(self.tables)}>"


def aggregates(results: Any, *, least_firms: int = 3) -> Aggregates:
    """Keep only a result's aggregate tables, and drop every value and label of a firm.

    This does not replace your site's own review: it applies no rule on dominant firms, and cannot
    know whether two exports together reveal a firm.

    Parameters
    ----------
    results : the result of any fit, `fit_by_group`, `markups`, bounds or a posterior
        The fit, or fits by group.
    least_firms : int, default 3
        Leave out any group, or period of markups, that rests on fewer firms, and refuse a fit
        that does. The firms behind bounds, counterfactuals and posteriors are not counted.

    Returns
    -------
    Aggregates

    Examples
    --------
    >>> import prodfn as pf
    >>> fit = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m").fit()
    >>> list(pf.aggregates(fit).tables)
    ['table', 'auxiliary', 'cov', 'identification', 'sample']
    """
    least = check_integer("least_firms", least_firms, 1)
    if (firms := getattr(results, "n_firms", getattr(results, "n_markets", least))) < least:
        raise DataError(f"The fit rests on {count(firms, 'firm')}, and least_firms is {least}.")
    tables = {name: _bare(table) for name, table in _tables(results, least).items()}
    kinds = dict.fromkeys(type(warning) for warning in results.warnings)
    title = results.method if isinstance(results, Results) else type(results).__name__
    return Aggregates(title, tables, results.converged, tuple(kind(_WITHHELD) for kind in kinds))


def _tables(results: Any, least: int) -> dict[str, pd.DataFrame]:
    if isinstance(results, Results):
        sample = pd.DataFrame({"number": [results.nobs, results.n_firms]}, ["rows", "firms"])
        kept = {name: getattr(results, name) for name in ("auxiliary", "cov", "identification")}
        return {"table": results.table_with_scale, **kept, "sample": sample}
    if isinstance(results, GroupResults):
        return {"table": _large_groups(results, least)}
    if isinstance(results, Markups):
        return {"table": results.table[results.table["rows"] >= least]}
    fit = results.estimates if type(results).__name__ == "RDResults" else results
    for kind in type(fit).__mro__:
        if kind.__module__.startswith("prodfn.") and kind.__name__ in _TABLES:
            return {name: getattr(fit, name) for name in _TABLES[kind.__name__]}
    raise SpecificationError(f"aggregates takes the results of a fit, not a {type(fit).__name__}.")


def _large_groups(results: GroupResults, least: int) -> pd.DataFrame:
    """Return the table of the groups with at least so many firms, without the problems' text."""
    table, levels = results.table, results.status.index.nlevels
    large = {label for label, fit in results.fits.items() if fit.n_firms >= least}
    labels = table.iloc[:, :levels].itertuples(index=False, name=None)
    table = table[[label in large or (levels == 1 and label[0] in large) for label in labels]]
    return table.drop(columns="fit_problem" if "problem" in results.by else "problem")


def _bare(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table without its attributes, or the labels of rows that it no longer has."""
    index = table.index
    used = index.remove_unused_levels() if isinstance(index, pd.MultiIndex) else index
    return pd.DataFrame(table.to_numpy(copy=True), used, table.columns).infer_objects()
