"""A frame of firms over time."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, one_column, suggestion
from prodfn.core.columns import as_codes, is_blank
from prodfn.core.errors import DataError, SpecificationError, count
from prodfn.core.periods import infer_step, read_time
from prodfn.core.types import Column, Indices, Mask

_TIME_NAME = re.compile(r"year|yr$|time|date$|period|quarter|month|^t$", re.IGNORECASE)
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Panel:
    """A frame with one row for each firm and period.

    Rows may come in any order, and firms may enter, exit and skip periods. Later changes to the
    frame do not reach the panel, and the panel never changes the frame.

    Parameters
    ----------
    data : pandas.DataFrame
        The data, in long form.
    firm, time : column name, optional
        The columns or index levels that identify a row. Leave both out if the frame has a
        (firm, time) MultiIndex. Firms may be numbers, text or categories. Times may be whole
        numbers, years as text, dates or periods.
    step : int, optional
        The distance from one period to the next, in the time column's unit. By default it is the
        largest step that fits all observed times, such as 5 for 1973, 1978 and 1983.

    Attributes
    ----------
    firm, time : column name
        The identifying columns.
    step : int
        The distance that a lag spans.
    unit : str
        The unit of `step`: "year", "quarter" or "month" for dates, and "period" for numbers.
    index : pandas.Index
        The index of the caller's frame.
    skipped : dict
        The number of rows that are not part of the panel, by cause.

    Raises
    ------
    DataError
        If a firm has two rows in one period, or the time column cannot be read.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        firm: Column = None,
        time: Column = None,
        step: int | None = None,
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            raise DataError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
        self._data = data.copy(deep=not _COPY_ON_WRITE)
        self.index: pd.Index = self._data.index
        if firm is None and time is None:
            firm, time = self._name_index_levels()
        self.firm, self.time = one_column("firm", firm), one_column("time", time)
        if self.firm == self.time:
            raise SpecificationError(f"firm and time both name column {self.firm!r}.")

        firm_codes, times = as_codes(self.column(self.firm)), self.column(self.time)
        rows = self._identified_rows(firm_codes < 0, is_blank(times))
        calendar, self.unit = read_time(times.iloc[rows], firm_codes[rows])
        order = np.lexsort((calendar, firm_codes[rows]))
        # These three are sorted by firm and time; `rows` holds positions in the caller's frame.
        self.rows: Indices = rows[order]
        self.firm_codes: Indices = firm_codes[self.rows]
        self.calendar: Indices = calendar[order]
        self.step = infer_step(calendar) if step is None else check_integer("step", step, 1)
        self._refuse_duplicates()

    @property
    def n_firms(self) -> int:
        """The number of firms."""
        return int(np.count_nonzero(np.diff(self.firm_codes))) + 1

    def column(self, name: Column) -> pd.Series:
        """Return a column or index level of the frame, in the caller's row order."""
        data = self._data
        if name in list(data.columns):
            found = data[name]
            if isinstance(found, pd.DataFrame):
                raise DataError(f"The frame has {found.shape[1]} columns named {name!r}.")
            return found.copy(deep=not _COPY_ON_WRITE)
        levels = [level for level in data.index.names if level is not None]
        if name in levels:
            return pd.Series(data.index.get_level_values(name), index=data.index, name=name)
        raise DataError(
            f"The frame has no column {name!r}. {suggestion(name, [*data.columns, *levels])}"
        )

    def assign(self, columns: Mapping[Column, Any]) -> Self:
        """Return the panel with more columns, as arrays or as Series on the frame's index."""
        panel = copy.copy(self)
        panel._data = self._data.copy(deep=False)
        for name, values in columns.items():
            if isinstance(values, pd.Series) and not values.index.equals(self.index):
                raise DataError(
                    f"The Series for {name!r} must have the index of the panel's frame."
                )
            panel._data[name] = np.asarray(values)
        return panel

    @property
    def firm_starts(self) -> Indices:
        """The place of each firm's first row among the sorted rows."""
        return np.flatnonzero(np.diff(self.firm_codes, prepend=-1))

    def resampled(self, firms: Indices) -> pd.DataFrame:
        """Return the rows of these firms, by position, with the firms numbered afresh."""
        starts = self.firm_starts
        sizes = np.diff(starts, append=len(self))[firms]
        places = np.repeat(starts[firms] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        frame, labels = (
            self._data.iloc[self.rows[places]].copy(),
            np.repeat(np.arange(len(firms)), sizes),
        )
        if self.firm in frame.index.names:
            levels = frame.index.to_frame(index=False)
            levels[self.firm] = labels
            frame.index = levels.set_index(list(levels)).index
        else:
            frame = frame.reset_index(drop=self.time not in frame.index.names)
        if self.firm in frame:
            frame[self.firm] = labels
        return frame

    def take(self, rows: Indices) -> Self:
        """Return the panel of some rows, given as positions in the frame by firm and time."""
        places, panel = self._places[rows], copy.copy(self)
        del panel._places
        panel._data = self._data.iloc[rows]
        panel.index, panel.rows, panel.skipped = panel._data.index, np.arange(len(rows)), {}
        panel.firm_codes = np.unique(self.firm_codes[places], return_inverse=True)[1]
        panel.calendar = self.calendar[places]
        return panel

    def periods(self) -> dict[int, Any]:
        """Return the time column's label for each place on the calendar."""
        times, firsts = np.unique(self.calendar, return_index=True)
        labels = self.column(self.time).iloc[self.rows[firsts]].tolist()
        return dict(zip(times.tolist(), labels, strict=True))

    @cached_property
    def _places(self) -> Indices:
        places = np.full(len(self.index), -1)
        places[self.rows] = np.arange(len(self))
        return places

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return (
            f"<Panel: {count(len(self), 'row')}, {count(self.n_firms, 'firm')}, "
            f"a lag of {count(self.step, self.unit)} in {self.time!r}>"
        )

    def _name_index_levels(self) -> tuple[Column, Column]:
        index = self._data.index
        if index.nlevels != 2:
            raise DataError(
                "Name the columns that identify a row, as in Panel(data, firm='id', time='year'), "
                "or give the frame a (firm, time) MultiIndex."
            )
        firm, time = index.names
        if _time_signs(index.levels[0]) > _time_signs(index.levels[1]):
            raise DataError(
                f"The first index level, {firm!r}, looks like time, but must be the firm. Use "
                "data.swaplevel(), or name the levels with Panel(data, firm=..., time=...)."
            )
        # A column may share a level's name, yet here the index is what identifies a row.
        taken = list(self._data.columns)
        firm = firm if firm is not None else "firm" if "firm" not in taken else "firm level"
        time = time if time is not None else "time" if "time" not in taken else "time level"
        self._data = self._data.drop(columns=[firm, time], errors="ignore")
        self._data.index = index.set_names([firm, time])
        return firm, time

    def _identified_rows(self, no_firm: Mask, no_time: Mask) -> Indices:
        """Find the rows that have a firm, a time and some data, and count the others."""
        others = [i for i, name in enumerate(self._data) if name not in (self.firm, self.time)]
        empty = np.ones(len(self._data), dtype=bool) if others else no_firm & no_time
        for position in others:
            if empty.any():
                empty[empty] = is_blank(self._data.iloc[:, position][empty])
        causes = {
            "empty row": empty,
            f"missing {self.firm}": no_firm & ~empty,
            f"missing {self.time}": no_time & ~no_firm & ~empty,
        }
        self.skipped = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
        rows = np.flatnonzero(~(empty | no_firm | no_time))
        if not len(rows):
            raise DataError(f"No row has data and a value in both {self.firm!r} and {self.time!r}.")
        return rows

    def _refuse_duplicates(self) -> None:
        repeated = self.rows[1:][(np.diff(self.firm_codes) == 0) & (np.diff(self.calendar) == 0)]
        if not len(repeated):
            return
        first = repeated[:3]
        firms, times = self.column(self.firm).iloc[first], self.column(self.time).iloc[first]
        examples = "; ".join(
            f"row {label}: firm {firm!r} in {time}"
            for label, firm, time in zip(firms.index.tolist(), firms.tolist(), times, strict=True)
        )
        raise DataError(
            f"Columns {self.firm!r} and {self.time!r} hold duplicate firm-{self.unit}s in "
            f"{count(len(repeated), 'row')} ({examples}). Keep one row of each, or combine them."
        )


def _time_signs(level: pd.Index) -> int:
    """Count the signs that an index level is time: its name, and dates or years as values."""
    dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
    years = level.dtype.kind in "iuf" and len(level) and 1800 < level.min() <= level.max() < 2100
    return 2 * bool(_TIME_NAME.search(str(level.name))) + 2 * dated + bool(years)


def as_panel(data: Panel | pd.DataFrame) -> Panel:
    """Return a panel as it is, or make one from a frame with a (firm, time) MultiIndex."""
    return data if isinstance(data, Panel) else Panel(data)
