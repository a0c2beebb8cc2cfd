"""Read the firm and the period of each row of a frame."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, one_column, suggestion
from prodfn.core.data import presence
from prodfn.core.data.calendar.column import TimeColumn, infer_step, sorted_order
from prodfn.core.data.calendar.reading import read_time
from prodfn.core.data.calendar.waves import read_waves
from prodfn.core.data.columns import (
    as_codes,
    is_blank,
    joint_codes,
    offending_rows,
    parse_numbers,
    plain_labels,
)
from prodfn.core.data.frames import COPY_ON_WRITE, as_frame, name_index_levels, swap_warnings
from prodfn.core.data.identifiers import duplicates_error, precision_warnings
from prodfn.core.data.matching import Match
from prodfn.core.data.missing_codes import time_codes
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, count_rows, warn
from prodfn.core.labels import whole_if_possible
from prodfn.core.types import Array, Column, Columns, Indices, Mask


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
        return presence.measured_rows(self._others, self.rows, self.firm_codes, times)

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
            padding = presence.empty_periods(others, rows, firms, codes)[codes]
        causes["period without data"] = padding
        self.skipped = {cause: int(which.sum()) for cause, which in causes.items() if which.any()}
        if self.skipped:
            rows, firms = rows[~padding], firms[~padding]
            codes, used = pd.factorize(codes[~padding])
            values = values.iloc[used].reset_index(drop=True)
        return TimeColumn(column, rows, values, codes, firms)
