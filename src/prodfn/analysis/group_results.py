"""The results of fits by group, and the warnings that their averages inherit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.data.columns import zero_where_known
from prodfn.core.data.matching import Levels, Match, RowKeys, tagged
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    as_first_given,
    by_cause,
    count,
    inherited,
    listing,
    published,
)
from prodfn.core.labels import label_texts
from prodfn.core.types import Array, Axes, Column, Indices, Mask
from prodfn.estimators.results import Results, worst_verdict
from prodfn.estimators.solution import implausibility
from prodfn.report import plots, series_plots
from prodfn.report.comparison import Comparison, FitColumn
from prodfn.report.disclosure import Disclosure
from prodfn.report.estimates import TIDY, Estimates
from prodfn.report.summary import Summary, build_summary

_MOST_QUOTED = 2


@dataclass(frozen=True, eq=False, repr=False)
class GroupResults(Estimates, tag="group_results"):
    """The results of `fit_by_group`.

    Series of rows are on the caller's index. With rolling windows, a row's value comes from the
    window whose middle is nearest.

    Attributes
    ----------
    warnings : tuple of ProdfnWarning
        What was said of the groups as a whole. `status` has each group's own problems.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2, firms=300)
    >>> groups = pf.fit_by_group(pf.OLS, frame, window=9, output="y", free="l", state="k")
    >>> groups.status[["nobs", "status"]].to_dict("list")
    {'nobs': [2700, 2700], 'status': ['ok', 'ok']}
    """

    _labels: pd.Index
    # Each group's results, or as a warning the error that stopped it.
    _fits: Sequence[Any]
    _rows: Sequence[Indices]
    # From each row to the middle of the window. A row at infinity gets no value from it.
    _distances: Sequence[Array]
    _index: pd.Index
    _keys: RowKeys | None
    _dropped: tuple[tuple[str, int], ...]
    _lag: str
    warnings: tuple[ProdfnWarning, ...]
    _has_windows: bool

    @property
    def fits(self) -> dict[Any, Any]:
        """The results of each group that could be fitted, by label."""
        pairs = zip(self._labels, self._fits, strict=True)
        return {label: fit for label, fit in pairs if not has_failed(fit)}

    @property
    def by(self) -> tuple[Column, ...]:
        """The columns whose values make the groups."""
        return tuple(self._labels.names[: self._labels.nlevels - self._has_windows])

    @property
    def converged(self) -> bool:
        """Whether every group has a solution."""
        return not any(has_failed(fit) or not fit.converged for fit in self._fits)

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows that are in no group, by cause. Each fit counts its own."""
        return dict(self._dropped)

    @property
    def status(self) -> pd.DataFrame:
        """Each group's `nobs`, its `status` (ok, warned, implausible or failed) and `problem`.

        Then come the checks: its number of `rivals`, which are other plausible solutions, and the
        worst verdicts of its `identification` and its `assumptions`.
        """
        columns = ["nobs", "status", "problem", "rivals", "identification", "assumptions"]
        return pd.DataFrame(self._statuses, self._labels, columns)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each group and parameter, with its error, 95% limits and the status.

        A column of ours with the name of one that makes the groups gets the prefix ``fit_``.
        """
        tables = [_tidy(fit) for fit in self._fits]
        groups = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        parts = [self._labels.to_frame(index=False), self.status.reset_index(drop=True)]
        labels, status = (part.iloc[groups].reset_index(drop=True) for part in parts)
        ours = pd.concat([pd.concat(tables, ignore_index=True), status], axis=1)
        return pd.concat([labels, ours.rename(columns={n: f"fit_{n}" for n in labels})], axis=1)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each group."""
        return self._wide("estimate")

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._wide("std_error")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's `tidy`, under its group's label."""
        return self._stacked(lambda fit: fit.tidy(level))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's `conf_int`, under its group's label."""
        return self._stacked(lambda fit: fit.conf_int(level))

    @property
    def productivity(self) -> pd.Series:
        """Log productivity; NaN in groups that failed. Its level differs between groups.

        Rolling windows are linked: each has the previous one's mean on the rows that they share.
        """
        linked = self._linked
        levels = Levels(self.by, linked["group"].to_numpy(), linked["chain"].to_numpy())
        return tagged(linked["productivity"], self._keys, levels, self)

    @property
    def period_effects(self) -> pd.Series:
        """Each fit's `Results.period_effects`, which `productivity` holds."""
        effects = self.by_row(lambda fit: fit.period_effects)[0].rename("period_effects")
        return tagged(effects, self._keys, source=self)

    @property
    def residuals(self) -> pd.Series:
        """The output shock."""
        return tagged(self._collect("residuals").iloc[:, 0], self._keys)

    @property
    def elasticities(self) -> pd.DataFrame:
        """Each row's elasticities."""
        return tagged(self._collect("elasticities"), self._keys)

    def plausible(self) -> Self:
        """Return the results without the groups that failed or are implausible.

        Their rows get no value, not even from another window, so markups and decompositions
        leave them out.

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel(design=2, firms=300)
        >>> groups = pf.fit_by_group(pf.OLS, frame, window=9, output="y", free="l", state="k")
        >>> groups.plausible()
        <Fits by group: 2 ok>
        """
        is_kept = self.status["status"].isin(["ok", "warned"]).to_numpy()
        if not is_kept.any():
            raise EstimationError("Every group failed or is implausible. See `status`.")
        is_lost = np.zeros(len(self._index), dtype=bool)
        is_lost[np.concatenate(self._rows)] = True
        is_lost[np.concatenate([*compress(self._rows, is_kept)])] = False
        is_lost |= self._is_implausible
        distances = [
            np.where(is_lost[rows], np.inf, distance)
            for rows, distance in zip(self._rows, self._distances, strict=True)
        ]
        lost = [("failed or implausible group", int(is_lost.sum()))] if is_lost.any() else []
        labels, fits = self._labels[is_kept], [*compress(self._fits, is_kept)]
        others = (each for each in self.warnings if not isinstance(each, IdentificationWarning))
        return replace(
            self,
            _labels=labels,
            _fits=fits,
            _rows=[*compress(self._rows, is_kept)],
            _distances=[*compress(distances, is_kept)],
            _dropped=(*self._dropped, *lost),
            warnings=(*others, *status_warnings(labels, fits)),
        )

    def summary(self) -> Summary:
        """Show each group's estimates and status, and the rows that are in no group."""
        facts = {"One period": self._lag} if self._lag else {}
        if self._dropped:
            causes = by_cause(self._dropped)
            facts["In no group"] = f"{count(sum(self.dropped.values()), 'row')} ({causes})"
        table = pd.concat([self.params, self.status.drop(columns="problem")], axis=1)
        table.index = pd.Index(label_texts(self._labels), name=self._title)
        return build_summary("Fits by group", [facts, table], self.warnings)

    def compare(self, *, digits: int = 3, stars: bool | Iterable[float] = False) -> Comparison:
        """Return a table with a row for each group. The options are those of `prodfn.compare`."""
        columns = dict(zip(label_texts(self._labels), self._columns(), strict=True))
        return Comparison.build(columns, digits, stars, transpose=True, title=self._title)

    def to_latex(self, **options: Any) -> str:
        """Return a LaTeX table with a row for each group.

        Parameters
        ----------
        **options
            Those of `Comparison.to_latex`: `caption`, `label`, `notes`, `digits`, `stars`,
            `names`, `transpose`, `long` and `escape`.

        Returns
        -------
        str

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel(firms=200)
        >>> frame["industry"] = frame.index.codes[0] % 2
        >>> groups = pf.fit_by_group(pf.OLS, frame, by="industry", output="y", free=["l", "k"])
        >>> latex = groups.to_latex(caption="Elasticities by industry", stars=True)
        """
        return self.compare().to_latex(**options)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, parameter: Column = None) -> Axes:
        """Plot one parameter with its 95% interval in each group, or over the windows.

        Groups whose estimates are implausible are marked, and do not set the scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        parameter : name, optional
            By default the first. It may be "returns to scale".

        Returns
        -------
        matplotlib.axes.Axes
        """
        tables = [_tidy(fit, with_scale=True) for fit in self._fits]
        table = pd.concat(tables, keys=range(len(tables))).dropna(subset="estimate")
        names = list(table["parameter"].unique())
        if not names:
            raise EstimationError("Every group failed, so there is nothing to plot. See `status`.")
        parameter = names[0] if parameter is None else parameter
        check_choice("parameter", parameter, names)
        table = table[[name == parameter for name in table["parameter"]]]
        groups = table.index.get_level_values(0)
        labels = self._labels[groups].to_frame(index=False).set_axis(table.index)
        if "quantile" in table:
            labels.insert(len(self.by), "quantile", table["quantile"], allow_duplicates=True)
        table = table[TIDY].assign(marked=self.status["status"].array[groups] == "implausible")
        table.index = pd.MultiIndex.from_frame(labels, names=[None] * labels.shape[1])
        if not self._has_windows:
            return series_plots.plot_groups(table, (str(parameter), self._title), ax)
        periods = self._labels.get_level_values(-1).unique().rename("First period of the window")
        title = ", ".join(map(str, labels.columns[:-1])) or None
        lines = series_plots.by_group(table)
        return series_plots.plot_lines(lines, periods, (str(parameter), title), ax)

    def __repr__(self) -> str:
        counts = self.status["status"].value_counts().items()
        return f"<Fits by group: {', '.join(f'{n} {status}' for status, n in counts)}>"

    @property
    def _title(self) -> str:
        names = [*map(str, self.by), *["first period"] * self._has_windows]
        return ", ".join(names)

    @cached_property
    def _statuses(self) -> list[tuple[int, str, str, int, str, str]]:
        return [
            (
                0 if has_failed(fit) else fit.nobs,
                status_of(fit),
                " ".join(map(published, _problems(fit))),
                *_checks(fit),
            )
            for fit in self._fits
        ]

    def _stacked(self, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        if not (tables := {label: table_of(fit) for label, fit in self.fits.items()}):
            raise EstimationError("Every group failed. See `status`.")
        return pd.concat(tables, names=self._labels.names)

    def _wide(self, column: str) -> pd.DataFrame:
        def row(fit: Any) -> dict[Any, float]:
            if isinstance(fit, Results):  # its whole table would take a tenth as long as the fit
                return dict((fit.params if column == "estimate" else fit.std_errors).items())
            return {} if has_failed(fit) else dict(fit._by_label()[column])

        return pd.DataFrame([*map(row, self._fits)], self._labels)

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        table = self._stacked(lambda fit: fit._by_label())
        codes, groups = pd.factorize(table.index.droplevel(-1))
        texts, names = label_texts(groups), table.index.get_level_values(-1)
        return table.set_axis([f"{x} in {texts[i]}" for x, i in zip(names, codes, strict=True)])

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        def allowed(fit: Any) -> Mask:
            if has_failed(fit):
                return np.zeros(1, dtype=bool)
            support = fit._support()
            return rule.allows_each(_tidy(fit)["parameter"], support) & rule.allows(support)

        table = self.table[np.concatenate([*map(allowed, self._fits)])]
        problem = "fit_problem" if "problem" in self.by else "problem"
        return type(self).__name__, {"table": table.drop(columns=problem)}

    def _columns(self) -> list[FitColumn]:
        columns = []
        for fit, (_, status, *_) in zip(self._fits, self._statuses, strict=True):
            column = FitColumn(pd.Series(dtype=float), pd.Series(dtype=float), {})
            if not has_failed(fit):
                column = FitColumn.of(fit)
            facts = {name: column.facts.get(name, "") for name in ("rows", "firms")}
            facts |= {} if status == "ok" else {"status": status}
            problems = tuple(each.replace(rows=()) for each in _problems(fit))
            columns.append(replace(column, facts=facts, warnings=problems))
        return columns

    def _of_each_fit(self, name: str) -> Mapping[int, pd.DataFrame]:
        """Return the converged fits' values, indexed by the rows' positions in the frame."""
        parts = {}
        for number, (fit, rows) in enumerate(zip(self._fits, self._rows, strict=True)):
            if not (has_failed(fit) or hasattr(type(fit), name)):
                raise SpecificationError(f"{fit.method} gives no {name}.")
            if not has_failed(fit) and fit.converged:
                values = pd.DataFrame(getattr(fit, name))
                parts[number] = pd.DataFrame(values.to_numpy(), rows, values.columns)
        if not parts:
            raise EstimationError("Every group failed. See `status`.")
        return parts

    def _nearest(self, parts: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
        """Give each of the caller's rows its values from the nearest window that has any."""
        distances = np.concatenate([self._distances[n] for n in parts])
        order = distances.argsort(kind="stable")[: np.isfinite(distances).sum()]
        found = pd.concat(parts.values()).iloc[order].dropna()
        found = found[~found.index.duplicated()]
        return found.reindex(range(len(self._index))).set_axis(self._index)

    def by_row(self, values: Callable[[Any], Any]) -> pd.DataFrame:
        """Give each of the caller's rows values from the fit that holds its estimates.

        Parameters
        ----------
        values : callable
            Maps a group's results to one number, or to a series or frame on that group's rows.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel(firms=100)
        >>> groups = pf.fit_by_group(pf.OLS, frame, window=5, output="y", free="l", state="k")
        >>> groups.by_row(lambda fit: fit.returns_to_scale).shape
        (1000, 1)
        """
        parts = {}
        for number, frame in self._of_each_fit("residuals").items():
            found = np.asarray(values(self._fits[number]), dtype=float)
            found = found.reshape(len(frame) if found.ndim else 1, -1)
            parts[number] = pd.DataFrame(zero_where_known(frame.to_numpy()) + found, frame.index)
        return self._nearest(parts)

    def _collect(self, name: str) -> pd.DataFrame:
        return self._nearest(self._of_each_fit(name))

    @property
    def _is_implausible(self) -> Mask:
        """Mark the caller's rows whose values come from an implausible fit."""
        if not (self.status["status"] == "implausible").any():
            return np.zeros(len(self._index), dtype=bool)
        if not all(hasattr(type(fit), "residuals") for fit in self.fits.values()):
            return np.zeros(len(self._index), dtype=bool)
        return self.by_row(lambda fit: status_of(fit) == "implausible")[0].to_numpy() == 1

    @cached_property
    def _linked(self) -> pd.DataFrame:
        return self._link("productivity")

    def _link(self, name: str) -> pd.DataFrame:
        """Return a series with its windows linked, each row's `group`, and its `chain` of those."""
        groups = np.zeros(len(self._labels), dtype=int)
        if self.by:
            labels = self._labels.droplevel(-1) if self._has_windows else self._labels
            groups = pd.factorize(labels)[0]
        parts, chain, previous = {}, -1, pd.Series(dtype=float)
        for number, frame in self._of_each_fit(name).items():
            values = frame.iloc[:, 0]
            gap = (values - previous).mean() if self._has_windows else np.nan
            if np.isnan(gap):
                chain, gap = chain + 1, 0.0
            previous = values - gap
            columns = {name: previous, "group": groups[number], "chain": chain}
            parts[number] = pd.DataFrame(columns)
        return self._nearest(parts)


def fits_of(results: Any) -> list[Any]:
    """Return each group's fit, or a single fit as a list of one."""
    return list(results.fits.values()) if hasattr(results, "fits") else [results]


def separate_shocks(fits: list[Any]) -> bool:
    """Tell whether every fit that converged tells its output shock from productivity."""
    return all(fit.separates_shock for fit in fits if fit.converged)


def has_failed(fit: Any) -> bool:
    """Tell whether an error stands in place of a group's results."""
    return isinstance(fit, ProdfnWarning)


def status_of(fit: Any) -> str:
    """Return a group's status, from its fit or its error."""
    if has_failed(fit) or not fit.converged:
        return "failed"
    return "ok" if not fit.warnings else "implausible" if _is_odd(fit) else "warned"


def status_warnings(labels: pd.Index, fits: Sequence[Any]) -> Iterator[IdentificationWarning]:
    """Count the groups that are not ok, and quote the worst of them."""
    statuses = pd.Series([*map(status_of, fits)]).sort_values(kind="stable")
    if not len(statuses := statuses[statuses != "ok"]):
        return
    texts, quoted = label_texts(labels), dict[str, int]()
    for group in statuses.index:
        if len(quoted) < _MOST_QUOTED:
            quoted.setdefault(" ".join(map(published, _problems(fits[group]))), group)
    counts = ", ".join(f"{n} {word}" for word, n in statuses.value_counts().items())
    yield IdentificationWarning(
        f"Of {len(fits)} groups: {counts}.",
        details=" ".join(f"In group {texts[group]}: {text}" for text, group in quoted.items()),
        rows=[
            row for group in quoted.values() for each in _problems(fits[group]) for row in each.rows
        ],
        remedy="See `status` for the causes.",
    )


def _problems(fit: Any) -> Sequence[ProdfnWarning]:
    return [fit] if has_failed(fit) else fit.warnings


def _is_odd(fit: Any) -> bool:
    inputs = fit.params.to_numpy()[..., : len(fit.inputs)]
    scale = fit.returns_to_scale if getattr(fit, "has_elasticities", True) else 1.0
    return bool((implausibility(inputs, np.asarray(scale)) > 0).any())


def _checks(fit: Any) -> tuple[int, str, str]:
    words = set(fit.identification["verdict"]) if hasattr(fit, "identification") else ()
    worst = next((word for word in ("weak", "fair", "strong") if word in words), "not checked")
    return len(getattr(fit, "rivals", ())), worst, worst_verdict(getattr(fit, "_verdicts", ()))


def _tidy(fit: Any, with_scale: bool = False) -> pd.DataFrame:
    if has_failed(fit):
        return pd.DataFrame({"parameter": [None]} | {name: [np.nan] for name in TIDY})
    table = fit._tidy_with_scale() if with_scale else fit.tidy()
    return table.rename_axis(["parameter", *table.index.names[1:]]).reset_index()


def fit_warnings(results: Any, panel: Panel) -> tuple[ProdfnWarning, ...]:
    """Return the warnings of any fit, or fits by group, and then those of the panel."""
    own, source = getattr(results, "warnings", ()), "fit"
    if isinstance(results, GroupResults):
        source = "fits"
    known = {*map(as_first_given, own)}
    return (*inherited(own, source), *(x for x in panel.warnings if str(x) not in known))


def implausible_rows(results: Any, match: Match) -> Mask:
    """Mark a frame's rows whose values come from a group that is implausible."""
    if not isinstance(results, GroupResults):
        return np.zeros(len(match.positions), dtype=bool)
    return match.take(results._is_implausible, False)


def implausible_warnings(
    results: Any, marked: Mask, values: Array, sizes: Array, what: str
) -> Iterator[IdentificationWarning]:
    """Say how much of an average the `marked` rows make up, and what it is without them."""
    known = np.isfinite(values + sizes)
    marked, values, sizes = marked[known], values[known], sizes[known]
    if not marked.any():
        return
    labels, effect = _implausible(results), ""
    if not marked.all():
        means = [
            np.average(values[rows], weights=weights[rows])
            for weights in (sizes, np.ones(len(sizes)))
            for rows in (slice(None), ~marked)
        ]
        effect = (
            "Over all periods, the weighted mean of {} is {:.3g} with them and {:.3g} without; "
            "the plain mean is {:.3g} and {:.3g}."
        ).format(what, *means)
    yield IdentificationWarning(
        f"{count(int(marked.sum()), 'row')}, with {sizes[marked].sum() / sizes.sum():.1%} of the "
        f"weight, come from {count(len(labels), 'implausible group')} ({listing(labels)}).",
        details=effect,
        remedy="To leave them out, pass results.plausible() in place of the results.",
    )


def _implausible(results: GroupResults) -> Any:
    return results.status.index[results.status["status"] == "implausible"]
