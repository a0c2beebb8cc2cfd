"""A frame of firms over time: its rows in order, its padding, and how it meets a fit again."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, one_column, suggestion
from prodfn.core.data import matching
from prodfn.core.data.columns import (
    as_codes,
    as_floats,
    is_blank,
    joint_codes,
    offending_rows,
    parse_numbers,
    plain_labels,
    time_codes,
    varies_within,
)
from prodfn.core.data.frames import (
    COPY_ON_WRITE,
    as_frame,
    duplicates_error,
    name_index_levels,
    precision_warnings,
    swap_warnings,
)
from prodfn.core.data.matching import Match, RowKeys
from prodfn.core.data.times import TimeColumn, infer_step, read_time, read_waves, sorted_order
from prodfn.core.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    count,
    count_rows,
    listing,
    warn,
)
from prodfn.core.labels import whole_if_possible
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Indices, Mask

# Logs of this many quantities are not all exactly zero by chance.
_MANY_ZEROS, _MANY_ROWS = 3, 10
_PROBED_ROWS, _PROBED_FIRMS = 2000, 200


def _numeric(data: pd.DataFrame, rows: Indices) -> Iterator[Array]:
    for position, dtype in enumerate(data.dtypes):
        if dtype.kind in "iuf":
            yield as_floats(data.iloc[rows, position])


def _is_filled(values: Array) -> Mask:
    return np.isfinite(values) & (values != 0)


def _varies(values: Array, firms: Indices, times: Indices) -> bool:
    """Tell a firm's own figures from what is merged in by firm or by period, such as a code."""
    filled = _is_filled(values)
    return all(varies_within(values[filled], codes[filled]) for codes in (firms, times))


def _is_measured(values: Array, firms: Indices, times: Indices) -> bool:
    """Tell a measurement from anything that padding may hold, such as an age or a deflator."""
    filled = values[_is_filled(values)]
    probes = filled[:: len(filled) // _PROBED_ROWS + 1]
    is_continuous = (probes != np.round(probes)).any() and 2 * len(np.unique(probes)) > len(probes)
    return bool(is_continuous) and _varies(values, firms, times)


def empty_periods(data: pd.DataFrame, rows: Indices, firms: Indices, times: Indices) -> Mask:
    """Mark the time codes that only padding has, as the years between two censuses."""
    size = times.max() + 1
    one_of_each = np.zeros(size, dtype=int)
    one_of_each[times] = np.arange(len(times))
    # A few firms, and a row of each period, nearly always show that no period is empty.
    few = np.union1d(np.flatnonzero(firms < _PROBED_FIRMS), one_of_each)
    empty = np.bincount(times[few], minlength=size) > 0
    for values in _numeric(data, rows[few]):
        if empty.any() and _varies(values, firms[few], times[few]):
            empty &= np.bincount(times[few], _is_filled(values), size) == 0
    if not empty.any():
        return empty
    zeros, n_measured = np.ones(size, dtype=bool), 0
    for values in _numeric(data, rows):
        if empty.any() and _varies(values, firms, times):
            empty &= np.bincount(times, _is_filled(values)) == 0
            zeros &= np.bincount(times, values != 0) == 0
            n_measured += _is_measured(values, firms, times)
    # A lone period of zeros may be the base of an index.
    return empty & (n_measured > 0) & ~(zeros & (empty.sum() == 1))


def measured_rows(data: pd.DataFrame, rows: Indices, firms: Indices, times: Indices) -> Mask:
    """Mark the rows with any measurement; all of them, if the frame has none to tell by."""
    found, zeros, n_measured = np.zeros(len(rows), dtype=bool), np.zeros(len(rows), dtype=int), 0
    for values in _numeric(data, rows):
        if not found.all() and _is_measured(values, firms, times):
            found |= _is_filled(values)
            zeros += values == 0
            n_measured += 1
    # A lone log of zero may be a true value.
    return found | (n_measured == 0) | ((zeros == 1) & (n_measured == 1))


def zero_rows(logs: Sequence[Array]) -> Mask:
    """Mark the rows whose only finite logs are zeros, if those are too many to be true values."""
    blank = np.ones(len(logs[0]), dtype=bool)
    for values in logs:
        blank &= ~_is_filled(values)
        if not blank.any():
            return blank
    zeros = np.zeros(len(blank), dtype=int)
    zeros[blank] = sum(values[blank] == 0 for values in logs)
    # Nor are two of them, in row after row.
    enough = _MANY_ZEROS - ((zeros == _MANY_ZEROS - 1).sum() >= _MANY_ROWS)
    return zeros >= enough


def is_index_base(zeros: Mask, firms: Indices) -> bool:
    """Tell whether nearly every firm has one row of zeros, as indices in logs do, and none more."""
    counts = np.bincount(firms, zeros)[np.bincount(firms) > 0]
    return bool(counts.max() == 1 and counts.mean() > 0.9)


class FirmPeriods:
    """All of a `Panel` that reads its frame, and puts the rows in order."""

    waves: tuple[Any, ...] | None = None
    warnings: tuple[DataWarning, ...] = ()
    # How the time column was read, if it is more than plain numbers.
    reading = ""
    # Where fiscal year-ends differ: the sorted rows whose year ends in the next calendar year.
    closes_early: Mask | None = None
    _given_step: int | None = None
    _known_presence: Mask | None = None
    _drops_empty_periods = True
    _remedy_for_duplicates = ""

    def __init__(
        self,
        data: Any,
        *,
        firm: Columns = None,
        time: Column = None,
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        self._data = as_frame(data)
        self.index: pd.Index = self._data.index
        if firm is None and time is None:
            self._data, firm, time = name_index_levels(self._data)
        self.firm_columns, self.time = as_columns(firm), one_column("time", time)
        if len({*self.firm_columns, self.time}) != len(self.firm_columns) + 1 or firm is None:
            raise SpecificationError(
                f"firm and time must each name their own columns, not {firm!r} and {time!r}."
            )
        self.firm: Column = self.firm_columns if self.firm_columns[1:] else self.firm_columns[0]
        self._given_step = None if step is None else check_integer("step", step, 1)
        self.waves = None if waves is None else read_waves(waves, step)

        ids = [self.column(name) for name in self.firm_columns]
        times = self._identified_rows(joint_codes([*map(as_codes, ids)]))
        calendar = read_time(times, self._given_step, self.waves)
        order = sorted_order(times.firms, calendar.places)
        if calendar.short is not None and calendar.short.any():
            self.skipped["short fiscal year"] = int(calendar.short.sum())
            order = order[~calendar.short[order]]
        # These three are sorted by firm and time; `rows` holds positions in the caller's frame.
        self.rows: Indices = times.rows[order]
        self.firm_codes: Indices = times.firms[order]
        self.calendar: Indices = calendar.places[order]
        self.closes_early = None if calendar.closes_early is None else calendar.closes_early[order]
        self.unit, self.reading = calendar.unit, calendar.reading
        self.step = self._given_step or (1 if self.unit == "wave" else infer_step(self.calendar))

        repeats = np.flatnonzero((np.diff(self.firm_codes) == 0) & (np.diff(self.calendar) == 0))
        if len(repeats):
            pairs = self.rows[repeats], self.rows[repeats + 1]
            raise duplicates_error(
                self._data, [*ids, times.column], *pairs, self.unit, self._remedy_for_duplicates
            )
        self.warnings += (*precision_warnings(ids), *calendar.warnings)
        if len(ids) == 1 and self.unit == "period" and len(times.values) > self.n_firms:
            firms = pd.Index(ids[0].iloc[self.rows[self.firm_starts]])
            named = self._data.index.names == self.index.names
            self.warnings += tuple(swap_warnings(firms, pd.Index(times.values), named))
        warn(*self.warnings)

    @property
    def n_firms(self) -> int:
        """The number of firms."""
        return int(np.count_nonzero(np.diff(self.firm_codes))) + 1

    @property
    def firm_starts(self) -> Indices:
        """The place of each firm's first row among the sorted rows."""
        return np.flatnonzero(np.diff(self.firm_codes, prepend=-1))

    @cached_property
    def measured(self) -> Mask:
        """For the sorted rows: whether any column of the frame holds a firm's own measurement."""
        if self._known_presence is not None:
            return self._known_presence
        times = pd.factorize(self.calendar)[0]
        return measured_rows(self._others, self.rows, self.firm_codes, times)

    def column(self, name: Column) -> pd.Series:
        """Return a column or index level of the frame, in the caller's row order."""
        data = self._data
        if not pd.api.types.is_hashable(name):
            raise SpecificationError(f"Pass the name of a column, not a {type(name).__name__}.")
        if name in data.columns.tolist():
            found = data[name]
            if isinstance(found, pd.DataFrame):
                raise DataError(f"The frame has {found.shape[1]} columns named {name!r}.")
            return found if COPY_ON_WRITE else found.copy()
        levels = [level for level in data.index.names if level is not None]
        if name in levels:
            return pd.Series(data.index.get_level_values(name), index=data.index, name=name)
        if name == self.firm_columns:
            return pd.Series(self.unsorted(self.firm_codes), data.index, name=name)
        raise DataError(
            f"The frame has no column {name!r}. {suggestion(name, [*data.columns, *levels])} A "
            "panel holds the frame as it was when it was built: after adding a column, build the "
            "Panel again."
        )

    @property
    def names(self) -> list[Column]:
        """The names of the frame's columns, without any that occurs twice."""
        return list(self._data.columns.drop_duplicates(keep=False))

    def has_column(self, name: Column) -> bool:
        """Tell whether the frame has a column or an index level of this name."""
        return name in (*self._data.columns.tolist(), *self._data.index.names)

    def unsorted(self, values: Array, missing: Any = np.nan) -> Array:
        """Put the sorted rows' values in the caller's order, with `missing` in skipped rows."""
        return Match(self._places).take(values, missing)

    def first_of_each_firm(self, rows: Indices) -> Indices:
        """Return each firm's first among some of the caller's rows, sorted by firm and time."""
        return rows[np.diff(self.firm_codes[self._places[rows]], prepend=-1) > 0]

    def periods(self) -> dict[int, Any]:
        """Return the label of each place on the calendar: its most common value of time."""
        codes, labels = pd.factorize(self.column(self.time).iloc[self.rows])
        ranks = plain_labels(labels).rank(method="dense").to_numpy(dtype=float)
        sizes = pd.DataFrame({"place": self.calendar, "code": codes}).value_counts().reset_index()
        sizes["rank"] = ranks[sizes["code"]]
        usual = sizes.sort_values(["place", "count", "rank"]).drop_duplicates("place", keep="last")
        written = map(whole_if_possible, labels[usual["code"]].tolist())
        return dict(zip(usual["place"].tolist(), written, strict=True))

    def describe_lag(self) -> str:
        """Say what a lag spans, and how the time column was read."""
        unit = "" if self.unit == "period" else f" ({count(self.step, self.unit)})"
        return f"a step of {self.step} in {self.time}{unit}{self._read_as}"

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return (
            f"<Panel: {count(len(self), 'row')}, {count(self.n_firms, 'firm')}, "
            f"a lag of {count(self.step, self.unit)} in {self.time!r}{self._read_as}>"
        )

    @property
    def _read_as(self) -> str:
        return f", read as {self.reading}" if self.reading else ""

    @property
    def _others(self) -> pd.DataFrame:
        """The columns that do not identify a row."""
        keys = (*self.firm_columns, self.time)
        return self._data.loc[:, [name not in keys for name in self._data]]

    @cached_property
    def _places(self) -> Indices:
        places = np.full(len(self.index), -1)
        places[self.rows] = np.arange(len(self))
        return places

    def _coded_times(self, column: pd.Series, times: pd.Series, codes: Indices) -> Mask:
        """Mark the distinct times that are codes for a missing one, and warn of them."""
        is_coded = np.zeros(len(times), dtype=bool)
        if self.waves is None and times.dtype.kind != "M":
            is_coded = time_codes(parse_numbers(times)[0], np.bincount(codes + 1)[1:])
        if is_coded.any():
            is_bad = np.append(is_coded, False)[codes]
            self.warnings = (
                DataWarning(
                    f"Time column {self.time!r} holds a code for a missing value in "
                    f"{count_rows(is_bad)}.",
                    rows=offending_rows(column, is_bad),
                    details="Those rows are left out.",
                    remedy="If that is a period, list all of them in waves=[...].",
                ),
            )
        return is_coded

    def _identified_rows(self, firms: Indices) -> TimeColumn:
        """Find the rows that have a firm, a time and some data, and count the others."""
        column, others = self.column(self.time), self._others
        codes, values = pd.factorize(column)
        values = pd.Series(values, name=self.time)
        is_coded = self._coded_times(column, values, codes)
        no_firm, no_time = firms < 0, np.append(is_blank(values) | is_coded, True)[codes]
        empty = np.ones(len(column), dtype=bool) if others.shape[1] else no_firm & no_time
        for position in range(others.shape[1]):
            if empty.any():
                cells = others.iloc[:, position]
                empty[empty] = is_blank(cells if empty.all() else cells[empty])
        rows = np.flatnonzero(~(empty | no_firm | no_time))
        if not len(rows):
            raise DataError(f"No row has data and a value in both {self.firm!r} and {self.time!r}.")
        causes = {
            "empty row": empty,
            f"missing {self.firm}": no_firm & ~empty,
            f"missing {self.time}": no_time & ~no_firm & ~empty,
        }
        if len(rows) < len(codes):
            firms, codes = firms[rows], codes[rows]
        padding = np.zeros(len(rows), dtype=bool)
        if self._drops_empty_periods:
            padding = empty_periods(others, rows, firms, codes)[codes]
        causes["period without data"] = padding
        self.skipped = {cause: int(which.sum()) for cause, which in causes.items() if which.any()}
        if self.skipped:
            rows, firms = rows[~padding], firms[~padding]
            codes, used = pd.factorize(codes[~padding])
            values = values.iloc[used].reset_index(drop=True)
        return TimeColumn(column, rows, values, codes, firms)


class Panel(FirmPeriods, Stored, tag="panel"):
    """A frame with one row for each firm and period.

    Rows may come in any order, and firms may enter, exit and skip periods. Later changes to the
    frame do not reach the panel, and the panel never changes the frame.

    Parameters
    ----------
    data : pandas.DataFrame, or another library's frame, such as polars' or Arrow's
        The data, in long form.
    firm : column name or list of them, optional
        The columns or index levels that identify a firm: numbers, text or categories.
    time : column name, optional
        Whole numbers, dates, periods, codes such as 200112, or text such as FY2001. Leave out both
        `firm` and `time` if the frame has a (firm, time) MultiIndex.
    step : int, optional
        The distance from one period to the next, in the time column's unit. By default it is the
        largest step that fits all observed times, such as 5 for 1973, 1978 and 1983.
    waves : sequence, optional
        The times of an uneven survey, in order. Each counts as one period after the one before.

    Attributes
    ----------
    firm, time : column name
        The identifying columns. `firm` is a tuple if there are several.
    step : int
        The distance that a lag spans.
    unit : str
        The unit of `step`, such as "year", "quarter" or "wave"; "period" for plain numbers.
    index : pandas.Index
        The index of the caller's frame.
    skipped : dict
        The number of rows that are not part of the panel, by cause.
    warnings : tuple of DataWarning
        Doubts about the ids and the calendar, which each fit repeats.

    Raises
    ------
    DataError
        If a firm has two rows in one period, or the time column cannot be read.

    Examples
    --------
    >>> import pandas as pd, prodfn as pf
    >>> frame = pd.DataFrame({"country": "PE", "id": 7, "year": [2009, 2013, 2019], "y": 1.5})
    >>> pf.Panel(frame, firm=["country", "id"], time="year", waves=[2009, 2013, 2019])
    <Panel: 3 rows, 1 firm, a lag of 1 wave in 'year', read as the waves 2009, 2013, 2019>
    """

    # For a part of a larger panel: when each firm is last seen, if that is outside the part.
    seen_elsewhere: Indices | None = None

    @cached_property
    def keys(self) -> RowKeys:
        """The firm and period of each of the caller's rows."""
        names = (*self.firm_columns, self.time)
        labels = tuple(self.column(name).array for name in names)
        return RowKeys(names, labels, self.index, self._given_step, self.waves, self._places >= 0)

    def match(self, series: pd.Series) -> pd.Series:
        """Return a fit's Series on this panel's index, matched by firm and period.

        The frame may have been sorted, trimmed, merged or re-indexed since the fit. Any other
        Series must have the frame's own index, or the firm and the time as its index.

        Parameters
        ----------
        series : pandas.Series
            Such as ``results.productivity``.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel(firms=50).reset_index()
        >>> panel = pf.Panel(frame, firm="firm", time="year")
        >>> results = pf.OLS(panel, output="y", free="l", state="k").fit()
        >>> later = frame.query("year > 5").reset_index(drop=True)
        >>> later["tfp"] = pf.Panel(later, firm="firm", time="year").match(results.productivity)
        """
        origin = matching.origin_of(series)
        if not isinstance(origin, matching.Origin):
            return pd.Series(self._by_index(series, origin), self.index, name=series.name)
        found = self.meet(origin.keys)
        warn(*found.warnings)
        values = matching.follow(series, origin, found, self.index)
        return origin.moved(pd.Series(values, self.index, name=series.name), found, self.keys)

    def keys_seen(self, present: Indices, output: Column, weights: Column) -> RowKeys:
        """Return the keys as a model sees them: with its present rows, its output and weights."""
        outputs, sizes = (
            parse_numbers(self.column(name))[0]
            if name is not None and self.has_column(name)
            else None
            for name in (output, weights)
        )
        is_present = np.zeros(len(self.index), dtype=bool)
        is_present[present] = True
        check = None if outputs is None else (output, outputs)
        return replace(self.keys, present=is_present, output=check, weights=sizes)

    def meet(self, fitted: RowKeys) -> Match:
        """Find each of the caller's rows among those of a fit."""
        outputs = None
        if fitted.output is not None and list(self._data.columns).count(fitted.output[0]) == 1:
            outputs = parse_numbers(self.column(fitted.output[0]))[0]
        return matching.match_rows(
            fitted, self.keys_seen(self.rows[self.measured], None, None), outputs
        )

    def assign(self, columns: Mapping[Column, Any]) -> Self:
        """Return the panel with more columns, as arrays or as Series that `match` takes."""
        panel = copy.copy(self)
        panel._data = self._data.copy(deep=False)
        for name, values in columns.items():
            matched = self.match(values) if isinstance(values, pd.Series) else values
            panel._data[name] = np.asarray(matched)
        return panel

    def only(self, names: Iterable[Column]) -> Self:
        """Return the panel with no columns but these, its firm and its time."""
        panel, kept = self.with_presence(self.measured), {*names, *self.firm_columns, self.time}
        panel._data = self._data.loc[:, [name in kept for name in self._data]]
        panel._data.attrs = {}
        return panel

    def with_presence(self, present: Mask) -> Self:
        """Return the panel with `measured` set by a model's columns, which tell padding best."""
        panel = copy.copy(self)
        panel._known_presence = present
        return panel

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the frame."""
        return self._data.copy()

    def resampled(self, places: Indices, new_labels: Mapping[Column, Array]) -> pd.DataFrame:
        """Return some of the sorted rows, with new labels in the columns that identify firms."""
        frame = self._data.take(self.rows[places])
        for name, labels in new_labels.items():
            if name in frame.index.names:
                levels = frame.index.to_frame(index=False)
                levels[name] = labels
                frame.index = levels.set_index(list(levels)).index
            if name in frame:
                frame[name] = labels
        if self._id_column in frame.index.names:
            return frame
        named = [x for x in frame.index.names if x is not None and x not in frame]
        return (frame.reset_index(named) if named else frame).reset_index(drop=True)

    def take(self, rows: Indices) -> Self:
        """Return the panel of some rows, given as positions in the frame by firm and time."""
        places, panel = self._places[rows], copy.copy(self)
        panel._data = self._data.take(rows)
        if isinstance(index := panel._data.index, pd.MultiIndex):
            # Otherwise each group's results would carry the label of every other group's firm.
            panel._data = panel._data.set_axis(index.remove_unused_levels())
        panel.index, panel.rows = panel._data.index, np.arange(len(rows))
        panel.skipped, panel.warnings, panel._known_presence = {}, (), None
        panel.closes_early = None if self.closes_early is None else self.closes_early[places]
        firms, panel.firm_codes = np.unique(self.firm_codes[places], return_inverse=True)
        panel.calendar = self.calendar[places]
        last = self._last_measured[firms]
        is_elsewhere = (last >= 0) & ~np.isin(last, places)
        panel.seen_elsewhere = np.where(is_elsewhere, self.calendar[last], np.iinfo(np.int64).min)
        return panel

    def _by_index(self, series: pd.Series, fingerprint: str | None) -> Array:
        """Match a Series that does not know its firms and periods, unless its index does."""
        names, warnings = self.keys.names, []
        if series.index.equals(self.index):
            values = series.to_numpy()
            if self.index.nlevels == 1 and fingerprint not in (None, self.keys.fingerprint):
                warnings.append(unverified(f"The Series {series.name!r}"))
            elif self.index.nlevels == 1 and fingerprint is None:
                warnings += matching.order_warnings(series, self.rows, self.firm_codes)
        elif set(series.index.names) == set(names):
            own = Panel(series.to_frame(0), firm=names[:-1], time=self.time, waves=self.waves)
            found = self.meet(own.keys)
            values, warnings = found.take(series), list(found.warnings)
        else:
            raise DataError(
                f"The Series {series.name!r} must have the index of the panel's frame, or "
                f"{listing(names)} as its index, or come straight from a fit."
            )
        warn(*warnings)
        return values

    @cached_property
    def _id_column(self) -> Column:
        """The firm's column with the most labels, as the id beside a country."""
        return max(self.firm_columns, key=lambda name: self.column(name).nunique())

    @cached_property
    def _last_measured(self) -> Indices:
        """The place of each firm's last row with a measurement; -1 if it has none."""
        last = np.full(self.firm_codes[-1] + 1, -1)
        np.maximum.at(last, self.firm_codes[self.measured], np.flatnonzero(self.measured))
        return last


def unverified(what: str) -> DataWarning:
    """Say that rows had to be paired by their index alone."""
    return DataWarning(
        f"{what} was saved without its firms and periods, so its rows are matched by the frame's "
        "index alone.",
        details="That is wrong if the frame was sorted and re-indexed after the fit.",
        remedy="To be sure, fit again.",
    )


def as_panel(data: Any, like: RowKeys | None = None) -> Panel:
    """Return a panel as it is, or read a frame: as a fit read its own, or by its MultiIndex."""
    if isinstance(data, Stored):
        data = vars(data).get("panel", data)  # `Accounts` stand for their panel
    if isinstance(data, Panel):
        return data
    if like:
        data, names = as_frame(data), like.names
        if all(name in (*data.columns, *data.index.names) for name in names):
            return Panel(data, firm=names[:-1], time=names[-1], step=like.step, waves=like.waves)
    return Panel(data)
