"""Checks on the columns of a sample."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from prodfn.core import thresholds
from prodfn.core.data.presence import is_index_base, zero_rows
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, DataWarning, count, listing
from prodfn.core.types import Array, Column, Indices

# An exact relation still leaves this much variance when the data were stored in single precision.
_COLLINEAR = 1e-11
_BLOCK_ROWS = 8192
# A handful of logs may all lie between 0 and 1 by chance.
_FEWEST_FRACTIONS, _FEWEST_TOTALS = 20, 5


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
