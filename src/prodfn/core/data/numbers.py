"""The one reader of numeric columns, which points out codes, and levels given for logs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from prodfn.core import thresholds
from prodfn.core.data.columns import as_numbers, row_labels
from prodfn.core.data.missing_codes import find_codes
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataWarning, count, count_rows, listing
from prodfn.core.numerics.order import quantiles
from prodfn.core.types import Array, Column, Indices

_NORMAL_DECILE_RANGE = 2.563


class OutlierWarning(DataWarning):
    """A few values lie far from the rest. A caller that has a sharper check leaves this out."""


class Numbers(NamedTuple):
    """Some columns in the caller's row order, and the doubts about them."""

    columns: dict[Column, Array]
    warnings: tuple[DataWarning, ...]


def read_numbers(
    panel: Panel, rows: Indices, logs: Sequence[Column] = (), others: Sequence[Column] = ()
) -> Numbers:
    """Read columns in logs and in other units, and check them in the rows that will be used."""
    names = [name for name in (*logs, *others) if name is not None]
    columns = {name: as_numbers(panel.column(name)) for name in names}
    used = {name: values[rows] for name, values in columns.items()}
    return Numbers(columns, tuple(column_warnings(used, logs, panel.index, rows)))


def number_warnings(
    sample: Sample, logs: Sequence[Column], others: Sequence[Column] = ()
) -> Iterator[DataWarning]:
    """Check the columns of a sample as `read_numbers` does."""
    columns = {name: sample[name] for name in (*logs, *others)}
    return column_warnings(columns, logs, sample.index, sample.rows)


def column_warnings(
    columns: Mapping[Column, Array], logs: Collection[Column], index: pd.Index, rows: Indices
) -> Iterator[DataWarning]:
    """Check columns whose values belong to these rows of a frame with this index."""
    ranges = {}
    for name, values in columns.items():
        places = rows
        if not (known := np.isfinite(values)).all():
            values, places = values[known], rows[known]
        if len(codes := find_codes(values)):
            is_code = np.isin(values, codes)
            yield DataWarning(
                f"Column {name!r} holds {', '.join(f'{x:.9g}' for x in codes)} in "
                f"{count_rows(is_code)}, which looks like a code for a missing value.",
                rows=row_labels(index[places[is_code]]),
                details="It is used as a number, and can decide a result.",
                remedy="If it is a code, set it to NaN.",
            )
            values, places = values[~is_code], places[~is_code]
        if name not in logs or not len(values):
            continue
        if _looks_like_levels(values):
            ranges[name] = f"{name!r}, which runs from {values.min():.4g} to {values.max():.4g}"
        elif len(far := _outliers(values)):
            yield OutlierWarning(
                f"Column {name!r} is far from all its other values in {count(len(far), 'row')}.",
                rows=far_rows(index[places[far]], values[far], np.median(values)),
                remedy="A few such rows can decide a result: set errors and codes to NaN.",
            )
    if ranges:
        yield DataWarning(
            f"Some columns look like levels rather than logs: {listing(ranges, 20)}.",
            rows=ranges.values(),
            remedy="Take numpy.log of levels, and set any codes for missing values to NaN.",
        )


def far_rows(index: pd.Index, values: Array, median: float) -> list[str]:
    """Quote the first few extreme values, for a message's `rows`."""
    cells = zip(row_labels(index), values, strict=False)
    return [*(f"{label}: {value:.4g}" for label, value in cells), f"the median is {median:.4g}"]


def _looks_like_levels(values: Array) -> bool:
    if np.ptp(values) > thresholds.WIDEST_LOG_RANGE:
        return True
    if values.min() < 0:
        return False
    centred = values - values.mean()
    squares = centred * centred
    skewed = (squares * centred).mean() > thresholds.LARGEST_LOG_SKEWNESS * squares.mean() ** 1.5
    return bool(skewed and values.min() < 0.5 * np.median(values))


def _outliers(values: Array) -> Indices:
    """Find the values that lie far out, beyond a wide empty stretch or piled up like a code."""
    low, centre, high = quantiles(values[:: len(values) // 20_000 + 1], (0.1, 0.5, 0.9))
    spread = (high - low) / _NORMAL_DECILE_RANGE
    if not max(values.max() - centre, centre - values.min()) > thresholds.OUTLIER_DISTANCE * spread:
        return np.empty(0, dtype=int)
    found = np.zeros(len(values), dtype=bool)
    for distance in (values - centre, centre - values):
        is_far = distance > thresholds.OUTLIER_DISTANCE * spread
        if spread > 0 and is_far.any():
            far = np.sort(distance[is_far])
            # The last value before the tail matters only if a wide gap could follow it.
            could_gap = far[0] > thresholds.OUTLIER_GAP * spread
            tail = np.append(distance[~is_far].max() if could_gap else 0.0, far)
            found |= distance >= far[np.diff(tail) > thresholds.OUTLIER_GAP * spread].min(
                initial=np.inf
            )
            if (tail == tail[-1]).sum() >= thresholds.CODE_REPEATS:
                found |= distance == tail[-1]
    return np.flatnonzero(found)
