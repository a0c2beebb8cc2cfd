"""Turn a user's columns into numbers and categories, and find codes for missing values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, DataWarning, count_rows, listing, warn
from prodfn.core.labels import as_written, decoded
from prodfn.core.numerics.order import run_starts
from prodfn.core.thresholds import CODE_GAPS, CODE_PILE, CODE_REPEATS
from prodfn.core.types import Array, Indices, Mask

# pandas.read_sas gives 5.4e-79 for a zero in a transport file, which a deflator may then scale.
_SAS_ZERO = 1e-70
_ANSWERS = dict.fromkeys(["yes", "y", "true", "1", "1.0"], 1.0) | dict.fromkeys(
    ["no", "n", "false", "0", "0.0"], 0.0
)
# What questionnaires use: nines that may end in a lower digit, or one high digit repeated.
_USUAL_CODE = re.compile(r"-?(9+(\.9+)?|9+[5-8]|([6-8])\3+)")
_MOST_CODES, _PROBED_ROWS = 4, 20_000


def offending_rows(column: pd.Series, bad: Mask) -> list[str]:
    """Quote the first few bad values with their row labels, for a message's `rows`."""
    first = column[bad].head(3)
    cells = zip(row_labels(first.index), first.tolist(), strict=True)
    return [f"{label}: {value!r}" for label, value in cells]


def row_labels(index: pd.Index) -> list[str]:
    """Name the first few of some rows, for a message's `rows`."""
    return [f"row {listing([label])}" for label in index[:3].tolist()]


def as_text(column: pd.Series) -> pd.Series:
    """Return the values as trimmed text, with blanks as missing."""
    cells = column.astype(object)
    if pd.api.types.infer_dtype(cells) in ("bytes", "mixed", "mixed-integer"):
        cells = cells.map(decoded)
    text = cells.astype("string").str.strip()
    return text.mask(text.eq("").fillna(False))


def is_blank(column: pd.Series) -> Mask:
    """Mark the values that are missing, or are text with nothing in it."""
    if pd.api.types.is_string_dtype(column.dtype):
        column = as_text(column)
    return column.isna().to_numpy()


def as_floats(column: pd.Series) -> Array:
    """Return a column of a numeric type as floats, with NaN for missing values."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "f" and (is_zero := np.abs(values) < _SAS_ZERO).any():
        return np.where(is_zero, 0.0, values)
    return values


def parse_numbers(column: pd.Series) -> tuple[Array, Mask]:
    """Return the values as floats, and a mask of those that are present but are no numbers."""
    if column.dtype.kind in "biuf":
        return as_floats(column), np.zeros(len(column), dtype=bool)
    text = as_text(column).replace({"True": "1", "False": "0"})
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unreadable = np.isnan(values) & text.notna().to_numpy()
    # Among measurements, a stray 'n' or 'no' stands for a missing value rather than for zero.
    if unreadable.any() and np.isin(values[np.isfinite(values)], (0, 1)).all():
        values = np.where(unreadable, _answers(text), values)
        unreadable &= np.isnan(values)
    return values, unreadable


def _answers(text: pd.Series) -> Array:
    """Read Yes as 1 and No as 0, in any case; anything else is NaN."""
    return text.str.casefold().map(_ANSWERS).to_numpy(dtype=float, na_value=np.nan)


def as_numbers(column: pd.Series) -> Array:
    """Return the values as floats, with NaN for missing ones; refuse anything else."""
    values, unreadable = parse_numbers(column)
    if unreadable.any():
        advice = "pandas.read_csv takes na_values, decimal and thousands for this."
        if isinstance(column.dtype, pd.CategoricalDtype):
            advice = (
                "If they are Stata's labels, read the numbers behind them with "
                "pandas.read_stata(..., convert_categoricals=False), and set any codes for missing "
                "values to NaN."
            )
        raise DataError(
            f"Column {column.name!r} must be numeric, but holds something else in "
            f"{count_rows(unreadable)}. Correct these values or set them to NaN. {advice}",
            rows=offending_rows(column, unreadable),
        )
    return values


def check_amounts(column: pd.Series, values: Array, meaning: str) -> None:
    """Refuse negative or infinite values, which are usually logs or codes."""
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(
            f"Column {column.name!r} must hold {meaning} in levels, never negative or infinite, "
            f"but does not in {count_rows(bad)}. If it holds logs, take numpy.exp; if those are "
            "codes for missing values, set them to NaN.",
            rows=offending_rows(column, bad),
        )


def plain_labels(labels: Any) -> pd.Series:
    """Write labels as text, so that 7, 7.0 and ' 7' are one: spreadsheets and merges give all."""
    written = [x if type(x) is str else as_written(x) for x in labels]
    text = as_text(pd.Series(written, dtype=object)).str.normalize("NFKC")
    return text.str.removesuffix(" 00:00:00")


def as_codes(column: pd.Series) -> Indices:
    """Number the distinct values from zero in sorted order; missing values get -1."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        if (values[1:] >= values[:-1]).all():  # ids in order need no hash table
            return np.append(0, np.cumsum(values[1:] != values[:-1]))
    codes, labels = pd.factorize(column)
    if not len(labels):
        return codes
    labels = pd.Series(np.asarray(labels))
    if labels.dtype.kind == "O":
        labels = plain_labels(labels)
        if len(labels) <= len(_ANSWERS) and np.isfinite(_answers(labels.dropna())).all():
            labels = pd.Series(_answers(labels))
        else:
            _warn_of_near_twins(labels.dropna().drop_duplicates(), column.name)
    ranks, _ = pd.factorize(labels, sort=True)
    return np.where(codes < 0, -1, ranks[codes])


def joint_codes(codes: Sequence[Indices]) -> Indices:
    """Number the distinct combinations of several codes in sorted order; -1 where any is -1."""
    joint = codes[0]
    for more in codes[1:]:
        known = (joint >= 0) & (more >= 0)
        pairs = joint[known] * (more.max(initial=0) + 1) + more[known]
        joint = np.full(len(known), -1)
        joint[known] = pd.factorize(pairs, sort=True)[0]
    return joint


def varies_within(values: Array, codes: Indices) -> bool:
    """Tell whether any code goes with two different values."""
    one_of_each = np.empty(codes.max(initial=0) + 1, dtype=values.dtype)
    one_of_each[codes] = values
    return bool((one_of_each[codes] != values).any())


def _warn_of_near_twins(labels: pd.Series, name: object) -> None:
    plain = labels.str.casefold().str.rstrip(".,;").str.replace(r"^0+(?=\d+$)", "", regex=True)
    twins = labels[plain.isin(plain[plain.duplicated()].head(1))]
    if len(twins):
        warn(
            DataWarning(
                f"Column {name!r} has labels that differ only in case, a final mark or leading "
                "zeros.",
                rows=[listing(twins)],
                remedy="They count as different; make them equal if they are not.",
            )
        )


def find_codes(values: Array) -> Array:
    """Return the distinct codes among finite values of any units."""
    if len(values) > _PROBED_ROWS:
        probe = np.append(values[:: len(values) // _PROBED_ROWS + 1], [values.min(), values.max()])
        if not len(_codes(probe)):
            return values[:0]
    return _codes(values)


def time_codes(times: Array, counts: Array) -> Mask:
    """Mark the codes among a time column's distinct values. 98 and 99 may well be years."""
    is_year = (times > 1800) & (times < 2100)
    is_usual = np.array(
        [np.isfinite(time) and _digits(time) > 0 for time in times.tolist()], dtype=bool
    )
    if counts[is_year].sum() > 0.8 * counts.sum():
        return ~is_year & ((times <= 0) | is_usual)
    is_usual &= (times < 0) | (times > 100)
    return is_usual & np.isin(times, find_codes(times[np.isfinite(times)]))


def _codes(values: Array) -> Array:
    if not len(values):
        return values
    starts = run_starts(ordered := np.sort(values))
    distinct, counts = ordered[starts], np.append(starts[1:], len(values)) - starts
    # Every code is repeated, or a whole number, or at an end.
    is_plain = len(distinct) == len(values) and not (distinct == distinct.round()).any()
    if is_plain and not any(map(_digits, distinct[[0, -1]].tolist())):
        return values[:0]
    is_code = _piles(distinct, counts)
    # The other end's codes would widen the range that a gap is measured by, so go round twice.
    for sign in (1, -1, 1):
        places = np.flatnonzero(~is_code)[::sign]
        is_code[places[: _at_the_end(distinct[places], counts[places])]] = True
    return distinct[is_code]


def _digits(value: float) -> int:
    """Count the digits of a usual code; 0 for any other number. Single precision blurs 999.9."""
    text = f"{value:.0f}" if value == round(value) else f"{value:.7g}"
    return sum(map(str.isdigit, text)) if _USUAL_CODE.fullmatch(text) else 0


def _piles(distinct: Array, counts: Array) -> Mask:
    """Mark the usual codes that are far more frequent than the values next to them."""
    found = np.zeros(len(distinct), dtype=bool)
    is_fine = distinct != distinct.round(3)
    # Among values with many decimals, chance gives no whole number at all.
    is_alone = (distinct < -9) & (distinct == distinct.round()) & (is_fine.mean() > 0.9)
    is_odd = is_alone | (counts >= CODE_REPEATS)
    for i in np.flatnonzero(is_odd) if len(distinct) > CODE_REPEATS else ():
        if _digits(distinct[i]) + (distinct[i] < 0) > 1:
            neighbours = np.append(counts[max(i - 2, 0) : i], counts[i + 1 : i + 3])
            found[i] = is_alone[i] or counts[i] >= CODE_PILE * np.median(neighbours)
    return found


def _at_the_end(distinct: Array, counts: Array) -> int:
    """Count the codes among the first of some distinct values, which rise or fall."""
    end = float(distinct[0]) if len(distinct) else 0.5
    if not (len(distinct) and (counts[0] >= CODE_REPEATS or end == round(end) or _digits(end))):
        return 0
    for size in range(min(_MOST_CODES, len(distinct) - 2), 0, -1):
        ends, rest = distinct[:size], distinct[size:]
        gap, width = abs(rest[0] - ends[-1]), abs(rest[-1] - rest[0])
        if gap < 1.5 * abs(rest[1] - rest[0]) and gap < 1.5 * np.abs(np.diff(rest)).min():
            continue
        digits = min(map(_digits, ends.tolist()))
        is_negative = (ends < 0).all() and (ends == np.round(ends)).all() and rest[0] >= 0
        is_pile = (counts[:size] >= CODE_REPEATS).all() and ends.all() and len(rest) > CODE_REPEATS
        if is_negative or (
            (digits or is_pile) and gap > CODE_GAPS[min(max(digits, 1), 3) - 1] * width
        ):
            return size
    return 0


def zero_where_known(values: Any) -> Any:
    """Return zeros, but NaN where a value is missing. Adding this passes on what is missing."""
    return 0 * values
