"""Checks that the calendar gives a sample its lags, with advice that has been tried on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample, rows_before
from prodfn.core.errors import DataError, DataWarning, count, listing
from prodfn.core.types import Indices, Mask

# A period with a smaller share of the typical period's rows is a stray value, not a survey.
_STRAY = 0.1
_MOST_WAVES = 15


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
