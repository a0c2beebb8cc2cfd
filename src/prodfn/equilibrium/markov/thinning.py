"""Choose the points of a path at which costly statistics are worth computing."""

import heapq
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from prodfn.core.types import Array, Mask


def turning_points(places: Array, kept: Mask, number: int) -> Mask:
    """Keep the ends, and then always the point that lies farthest from the line drawn so far.

    Each row of `places` is a point, with the parameter last. A gap in any one coordinate counts in
    full, since a statistic may rest on a single state.
    """
    chosen = kept.copy()
    chosen[[0, -1]] = True
    units = np.ptp(places, axis=0) + 1e-3 * (1 + np.abs(places).max(axis=0))
    units[-1] = np.ptp(places[:, -1]) or 1.0
    gaps: list[tuple[float, int, int, int]] = []

    def measure(first: int, last: int) -> None:
        if last > first + 1:
            offsets = (places[first + 1 : last + 1] - places[first]) / units
            chord = offsets[-1]
            shares = np.clip(offsets[:-1] @ chord / (chord @ chord or 1.0), 0, 1)
            distances = np.abs(offsets[:-1] - shares[:, None] * chord).max(axis=1)
            # A statistic may also bend with the parameter itself, where x does not.
            priority = distances.max() + abs(chord[-1]) / 2
            heapq.heappush(gaps, (-priority, first, first + 1 + int(distances.argmax()), last))

    for first, last in pairwise(np.flatnonzero(chosen).tolist()):
        measure(first, last)
    for _ in range(min(number - 2, int((~chosen).sum()))):
        _, first, middle, last = heapq.heappop(gaps)
        chosen[middle] = True
        measure(first, middle)
        measure(middle, last)
    return chosen


def by_bisection(test: Callable[[int], bool], checked: Mask) -> Mask:
    """Test the checked points, and bisect between neighbours that disagree."""
    known = {i: test(i) for i in np.flatnonzero(checked).tolist()}
    verdicts = np.empty(len(checked), dtype=bool)
    for first, end in pairwise(list(known)):
        low, high = first, end
        while known[first] != known[end] and high > low + 1:
            middle = (low + high) // 2
            low, high = (middle, high) if test(middle) == known[first] else (low, middle)
        verdicts[first:high], verdicts[high : end + 1] = known[first], known[end]
    return verdicts
