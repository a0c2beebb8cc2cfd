"""Checks on a sample's data: codes, levels given for logs, collinear columns and lost lags."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core import thresholds
from prodfn.core.data.columns import as_numbers, find_codes, row_labels
from prodfn.core.data.panel import Panel, is_index_base, zero_rows
from prodfn.core.data.sample import Sample, rows_before
from prodfn.core.errors import DataError, DataWarning, count, count_rows, listing
from prodfn.core.numerics.order import quantiles
from prodfn.core.thresholds import DRIFT_ERRORS
from prodfn.core.types import Array, Column, Indices, Mask

_NORMAL_DECILE_RANGE = 2.563
# An exact relation still leaves this much variance when the data were stored in single precision.
_COLLINEAR = 1e-11
_BLOCK_ROWS = 8192
# A handful of logs may all lie between 0 and 1 by chance.
_FEWEST_FRACTIONS, _FEWEST_TOTALS = 20, 5
# A period with a smaller share of the typical period's rows is a stray value, not a survey.
_STRAY = 0.1
_MOST_WAVES = 15
_TREND_ROWS = 100_000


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


def check_independent(values: Array, names: Sequence[Column]) -> None:
    """Refuse columns that are constant, or that are linear combinations of each other."""
    if len(values) <= len(names) + 1:
        raise DataError(
            f"Only {count(len(values), 'row')} can be used, too few for columns {listing(names)}."
        )
    for name, column in zip(names, values.T, strict=True):
        # Most columns differ at their ends, which spares a pass over the rest.
        least = 1e-12 * max(1.0, abs(column[0]))
        if abs(column[-1] - column[0]) <= least and np.ptp(column) <= least:
            raise DataError(
                f"Column {name!r} is constant in the rows used, so it carries no information."
            )
    if len(names) < 2:
        return
    means, gram = values.mean(axis=0), np.zeros((len(names), len(names)))
    for start in range(0, len(values), _BLOCK_ROWS):
        block = values[start : start + _BLOCK_ROWS] - means
        gram += block.T @ block
    variances, directions = np.linalg.eigh(
        gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    )
    if variances[0] < _COLLINEAR:
        involved = [n for n, load in zip(names, directions[:, 0], strict=True) if abs(load) > 1e-4]
        raise DataError(
            f"Columns {listing(involved)} are collinear: one is a linear function of the rest. "
            "Leave one out."
        )


def index_base_warnings(sample: Sample, columns: Sequence[Column]) -> Iterator[DataWarning]:
    """Point out one row of zeros in each firm, which was kept though it may be padding."""
    zeros = zero_rows([sample[name] for name in columns])
    if zeros.any() and is_index_base(zeros, sample.firm):
        yield DataWarning(
            f"Columns {listing(columns)} are all zero in one row of nearly every firm.",
            details="Those rows are used, as the base of an index.",
            remedy="If they are padding, set them to NaN.",
        )


def identical_row_warnings(sample: Sample, columns: Sequence[Column]) -> Iterator[DataWarning]:
    """Point out many firms with one and the same row, as padding of zeros is once deflated."""
    repeats = thresholds.CODE_REPEATS
    spread = np.sort(sample[columns[0]][:: len(sample) // 20_000 + 1])
    if len(columns) < 3 or not (spread[repeats - 1 :] == spread[: 1 - repeats]).any():
        return
    rows = pd.DataFrame(np.column_stack([sample.time, sample.matrix(columns)]))
    is_shared = rows.groupby(list(rows))[0].transform("size").to_numpy() >= repeats
    is_shared &= sample.matrix(columns).any(axis=1)
    if is_shared.any():
        yield DataWarning(
            f"In {count(int(is_shared.sum()), 'row')} "
            f"({listing(sample.index[sample.rows[is_shared]], most=3)}), {repeats} firms or more "
            f"have the same values of {listing(columns)} in one period.",
            remedy="If those rows are padding or imputed, set them to NaN.",
        )


def refuse_shares(logs: Array, names: Sequence[Column], *markets: Indices) -> None:
    """Refuse columns of log amounts that hold shares: of a row's total, or of a market's.

    Read as logs, shares would make all amounts nearly equal.
    """
    for name, values in zip(names, logs.T, strict=True):
        if not len(values) or values.min() < 0 or np.ptp(values) == 0:
            continue
        totals = [np.bincount(pd.factorize(codes)[0], values) for codes in markets]
        totals += [logs.sum(axis=1)] if len(names) > 1 else []
        are_fractions = values.max() <= 1 and len(values) >= _FEWEST_FRACTIONS
        if are_fractions or any(_are_wholes(each, values) for each in totals):
            raise DataError(
                f"Column {name!r} holds shares, and it must hold logs. Take numpy.log of it, or "
                "name the log of the amount itself."
            )


def _are_wholes(totals: Array, values: Array) -> bool:
    """Tell whether sums of some values are all 1, or all 100, and not by chance."""
    # A few sums of logs may come near 100. But logs are not skewed, as firms' shares are.
    is_telling = len(totals) >= _FEWEST_TOTALS or values.mean() > 1.3 * np.median(values)
    rounding = 0.002 if is_telling else 1e-6
    return any(np.mean(np.abs(totals / whole - 1) < rounding) > 0.9 for whole in (1, 100))


def share_warnings(
    spending: Column, log_shares: Array, highest: float, affected: str, form: str = "logs"
) -> Iterator[DataWarning]:
    """Point out spending that is so far from revenue that their units must differ."""
    share = np.exp(np.clip(np.nanmedian(log_shares), -700, 700))
    if not thresholds.USUAL_SHARES[0] < share < highest:
        yield DataWarning(
            f"Spending {spending!r} is typically {share:.3g} times revenue.",
            remedy=f"Both must be {form} in one unit of money, or the {affected} are wrong.",
        )


def check_enough_lags(
    panel: Panel, sample: Sample, usable: Mask, needed: int, unit: str = "firm"
) -> None:
    """Refuse a sample with fewer than `needed` rows that have the lags a model uses."""
    if usable.sum() >= needed:
        return
    advice = f"Use more {unit}s or periods, or a smaller model."
    if len(sample) == sample.n_firms:
        advice = f"No {unit} has two complete rows."
    elif len(_lagless(sample.firm, sample.time, sample.step)) or (sample.lag_rows() < 0).all():
        advice = _calendar_advice(panel, sample, unit)
    raise DataError(
        f"Too few lags: {count(int(usable.sum()), 'row')} of {len(sample):,} have the earlier rows "
        f"that the model needs, with a step of {sample.step} in column {panel.time!r}, and it "
        f"takes at least {needed}. {advice}"
    )


def lag_warnings(
    panel: Panel, sample: Sample, subject: str = "productivity", unit: str = "firm"
) -> Iterator[DataWarning]:
    """Point out whole periods in which no row has a lag."""
    if len(lost := _lagless(sample.firm, sample.time, sample.step, sample.lag_rows())):
        labels = panel.periods()
        yield DataWarning(
            f"No row has a lag where {panel.time!r} is {listing(labels[time] for time in lost)}, "
            f"so {count(int(np.isin(sample.time, lost).sum()), 'row')} tell nothing of how "
            f"{subject} moves.",
            remedy=f"{_calendar_advice(panel, sample, unit)}",
        )


def _periods(time: Indices) -> Indices:
    """Return the periods in order, without stray values."""
    sizes = pd.Series(time).value_counts().sort_index()
    typical = (sizes * sizes).sum() / sizes.sum()
    return sizes.index[sizes >= _STRAY * typical].to_numpy()


def _lagless(firm: Indices, time: Indices, step: int, earlier: Indices | None = None) -> Indices:
    """Return the periods after the first in which no row has a lag."""
    earlier = rows_before(firm, time, step) if earlier is None else earlier
    with_lags = pd.unique(time[earlier >= 0])
    if len(with_lags) == time.max() - time.min() or len(with_lags) == len(pd.unique(time)) - 1:
        return with_lags[:0]
    periods = _periods(time)
    return np.setdiff1d(periods[periods >= periods[0] + step], with_lags)


def _in_order(labels: list[Any]) -> list[Any]:
    """Put codes with two digits for the year, such as 9899, 9900 and 1, in the order of time."""
    if all(isinstance(label, int) for label in labels):
        century = 10 ** len(str(labels[-1]))
        split = int(np.diff(labels).argmax()) + 1
        if labels[split - 1] < 0.4 * century and labels[split] >= 0.7 * century >= 70:
            return labels[split:] + labels[:split]
    return labels


def _calendar_advice(panel: Panel, sample: Sample, unit: str) -> str:
    """Advise a step or a list of waves, but only one that gives every period its lags."""
    firm, time, periods = sample.firm, sample.time, _periods(sample.time)
    distances = np.diff(time)[np.diff(firm) == 0]
    usual = int(pd.Series(distances).mode()[0]) if len(distances) else sample.step
    if usual != sample.step and panel.waves is None:
        # A step as long as the survey's first two gaps would lose the second wave unnoticed.
        early = periods[periods < periods[0] + usual]
        is_staggered = not np.isin(time[1:][np.diff(firm) == 0], early).any()
        if (
            is_staggered
            and (distances == usual).mean() > 0.5
            and not len(_lagless(firm, time, usual))
        ):
            return (
                f"A {unit}'s rows are usually {usual} apart; if that is one period, use "
                f"Panel(..., step={usual})."
            )
    times, waves = np.unique(time, return_inverse=True)
    follows = np.diff(waves)[np.diff(firm) == 0] == 1
    if len(times) > 1 and not len(_lagless(firm, waves, 1)) and follows.mean() > 0.5:
        labels = panel.periods()
        if len(labels) > len(times):
            return (
                "Some period has no complete row. If the rest are consecutive waves of a survey, "
                "drop that period, and list the others in Panel(..., waves=[...])."
            )
        listed = f"sorted(data[{panel.time!r}].unique())"
        if len(times) <= _MOST_WAVES or panel.reading:
            one_label = panel.unit != "year" or panel.column(panel.time).nunique() == len(times)
            names = labels.values() if one_label else [1970 + place for place in labels]
            listed = repr([x if isinstance(x, int) else str(x) for x in _in_order(list(names))])
        return (
            "If a period is simply missing, that is as it should be. If the periods are "
            f"consecutive, as the waves of a survey are, use Panel(..., waves={listed})."
        )
    return (
        f"Check that {unit}s keep their ids. If groups of {unit}s were surveyed at different "
        "times, number each group's waves 1, 2, 3 in a new column, and use that as time."
    )


def period_medians(values: Array, times: Indices) -> pd.DataFrame:
    """Return each period's `median` and `count`, and the typical `spread` around them."""
    # Evenly spaced rows of a balanced panel could all fall in one period.
    rows = (
        np.random.default_rng(0).integers(len(values), size=_TREND_ROWS)
        if len(values) > _TREND_ROWS
        else slice(None)
    )
    known = pd.Series(values[rows], times[rows]).dropna()
    by_period = known.groupby(level=0)
    table = by_period.agg(["median", "count"])
    return table.assign(spread=(known - by_period.transform("median")).abs().median())


def trend(values: Array, times: Indices) -> float:
    """Return the rise of the periods' medians along a line; zero if chance could explain it."""
    table = period_medians(values, times)
    if len(table) < 2:
        return 0.0
    time, counts = table.index.to_numpy(dtype=float), table["count"].to_numpy()
    centred = time - np.average(time, weights=counts)
    slope = (counts * centred) @ table["median"] / (counts @ centred**2)
    # The error of a normal sample's median is 1.86 median deviations over the root of its size.
    error = 1.86 * table["spread"].iloc[0] / np.sqrt(counts @ centred**2)
    return float(slope * np.ptp(time)) if abs(slope) > DRIFT_ERRORS * error else 0.0
