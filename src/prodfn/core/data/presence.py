"""Tell the rows in which a firm is present from padding: empty, zeros, or only labels."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from prodfn.core.data.columns import as_floats, varies_within
from prodfn.core.types import Array, Indices, Mask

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
