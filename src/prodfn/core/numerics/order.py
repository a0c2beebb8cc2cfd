"""Order statistics, and places in sorted rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prodfn.core.types import Array, Indices, Mask


def quantiles(values: Array, levels: Sequence[float]) -> list[float]:
    """Return what `numpy.quantile` does for a vector, without its overhead."""
    ordered, last = np.sort(values), len(values) - 1
    if np.isnan(ordered[-1]):
        return [np.nan] * len(levels)
    places = ((int(level * last), level * last % 1) for level in levels)
    return [ordered[i] + share * (ordered[min(i + 1, last)] - ordered[i]) for i, share in places]


def weighted_quantiles(values: Array, weights: Array, levels: Sequence[float]) -> Array:
    """Interpolate between the middles of the weights. For equal ones this is `numpy.quantile`."""
    order = np.lexsort([weights, values])
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(middles[0] + np.multiply(levels, np.ptp(middles)), middles, values[order])


def in_tails(values: Array, cells: Indices, share: float) -> Mask:
    """Mark this share, rounded down, of each cell's lowest values, and as many of its highest."""
    by_cell = pd.Series(values).groupby(cells)
    most = np.floor(share * by_cell.transform("count") + 1e-9)
    lowest, highest = (by_cell.rank(method="max", ascending=x) <= most for x in (True, False))
    return (lowest | highest).to_numpy()


def runs(starts: Indices, sizes: Indices) -> Indices:
    """Join the ranges that begin at `starts` and have these sizes."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def run_starts(codes: Indices | Array) -> Indices:
    """Return the places where a new code begins."""
    is_first = np.ones(len(codes), dtype=bool)
    np.not_equal(codes[1:], codes[:-1], out=is_first[1:])
    return is_first.nonzero()[0]
