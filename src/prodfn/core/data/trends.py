"""Trends that are common to a panel's firms."""

import numpy as np
import pandas as pd

from prodfn.core.thresholds import DRIFT_ERRORS
from prodfn.core.types import Array, Indices

_PROBED_ROWS = 100_000


def period_medians(values: Array, times: Indices) -> pd.DataFrame:
    """Return each period's `median` and `count`, and the typical `spread` around them."""
    # Evenly spaced rows of a balanced panel could all fall in one period.
    rows = (
        np.random.default_rng(0).integers(len(values), size=_PROBED_ROWS)
        if len(values) > _PROBED_ROWS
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
