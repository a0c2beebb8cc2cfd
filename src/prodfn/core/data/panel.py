"""A frame of firms over time: its parts, and how it meets a fit's rows again."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.data import matching
from prodfn.core.data.columns import parse_numbers
from prodfn.core.data.firm_periods import FirmPeriods
from prodfn.core.data.frames import as_frame
from prodfn.core.data.matching import Match, RowKeys
from prodfn.core.errors import DataError, DataWarning, listing, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask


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
