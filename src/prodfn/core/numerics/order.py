"""Order statistics, for loops in which NumPy's general `quantile` would take most of the time."""

from collections.abc import Sequence

import numpy as np

from prodfn.core.types import Array


def quantiles(values: Array, levels: Sequence[float]) -> list[float]:
    """Return what `numpy.quantile` does, for a vector."""
    ordered, last = np.sort(values), len(values) - 1
    if np.isnan(ordered[-1]):
        return [np.nan] * len(levels)
    places = ((int(level * last), level * last % 1) for level in levels)
    return [ordered[i] + share * (ordered[min(i + 1, last)] - ordered[i]) for i, share in places]
