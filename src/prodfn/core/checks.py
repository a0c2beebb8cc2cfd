"""Checks on the columns of a sample."""

from collections.abc import Iterator, Sequence

import numpy as np

from prodfn.core.errors import DataError, DataWarning, count, listing
from prodfn.core.panel import Panel
from prodfn.core.sample import Sample
from prodfn.core.types import Array, Column, Mask

# No quantity of a firm spans a factor of e^50, and logs of firm data are nearly symmetric.
_WIDEST_LOG_RANGE = 50.0
_LARGEST_LOG_SKEWNESS = 2.0
# An exact relation still leaves this much variance when the data were stored in single precision.
_COLLINEAR = 1e-11


def check_independent(values: Array, names: Sequence[Column]) -> None:
    """Refuse columns that are constant, or that are linear combinations of each other."""
    if len(values) <= len(names) + 1:
        raise DataError(
            f"Only {count(len(values), 'row')} can be used, too few for columns {listing(names)}."
        )
    for name, column in zip(names, values.T, strict=True):
        if np.ptp(column) <= 1e-12 * max(1.0, abs(column[0])):
            raise DataError(
                f"Column {name!r} is constant in the rows used, so it carries no information."
            )
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(values.T)))
    if variances[0] < _COLLINEAR:
        involved = [n for n, load in zip(names, directions[:, 0], strict=True) if abs(load) > 1e-4]
        raise DataError(
            f"Columns {listing(involved)} are collinear: one is a linear function of the rest. "
            "Leave one out."
        )


def check_enough_lags(panel: Panel, sample: Sample, usable: Mask, needed: int) -> None:
    """Refuse a sample with fewer than `needed` rows that have the lags a model uses."""
    if usable.sum() >= needed:
        return
    distances = np.diff(sample.time)[np.diff(sample.firm) == 0]
    advice = "No firm has two complete rows."
    if len(distances):
        values, counts = np.unique(distances, return_counts=True)
        usual = int(values[counts.argmax()])
        advice = "Use more firms or periods, or a smaller model."
        if usual != sample.step:
            advice = (
                f"A firm's rows are usually {usual} apart; if that is one period, use "
                f"Panel(..., step={usual})."
            )
    raise DataError(
        f"Too few lags: {count(int(usable.sum()), 'row')} of {len(sample):,} have the earlier rows "
        f"that the model needs, with a step of {sample.step} in column {panel.time!r}, and it "
        f"takes at least {needed}. {advice}"
    )


def level_warnings(sample: Sample, columns: Sequence[Column]) -> Iterator[DataWarning]:
    """Point out the columns that should be in logs and do not look it."""
    suspects = [name for name in columns if _looks_like_levels(sample[name])]
    if suspects:
        ranges = "; ".join(
            f"{name!r} runs from {sample[name].min():.4g} to {sample[name].max():.4g}"
            for name in suspects
        )
        yield DataWarning(
            f"Some columns look like levels rather than logs: {ranges}. Take numpy.log of levels, "
            "and set codes for missing values, such as -999, to NaN."
        )


def _looks_like_levels(values: Array) -> bool:
    if np.ptp(values) > _WIDEST_LOG_RANGE:
        return True
    if values.min() < 0:
        return False
    centred = values - values.mean()
    squares = centred * centred
    skewed = (squares * centred).mean() > _LARGEST_LOG_SKEWNESS * squares.mean() ** 1.5
    return bool(skewed and values.min() < 0.5 * np.median(values))
