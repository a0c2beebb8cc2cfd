"""Find the values that stand for "missing" in a column of numbers, such as -9 and 9999."""

import re

import numpy as np

from prodfn.core.numerics.order import run_starts
from prodfn.core.thresholds import CODE_GAPS, CODE_PILE, CODE_REPEATS
from prodfn.core.types import Array, Mask

# What questionnaires use: nines that may end in a lower digit, or one high digit repeated.
_USUAL_CODE = re.compile(r"-?(9+(\.9+)?|9+[5-8]|([6-8])\3+)")
_MOST_CODES, _PROBED_ROWS = 4, 20_000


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
