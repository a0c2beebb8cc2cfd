"""Kernels that several models share: a banded LU, and a rounded kink.

A banded matrix has entry (i, j) at band[i, j - i + below], with `below` spare columns on the right
for pivoting. `ends` holds each row's last column.
"""

from typing import NamedTuple

import numpy as np

from prodfn.core.jit import in_place, inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices

# Rows are swapped only for a much larger pivot, which keeps the band from widening.
_PIVOT_THRESHOLD = 0.05


class BandLU(NamedTuple):
    """The factors, and the sign of the determinant."""

    band: Array
    ends: Indices
    multipliers: Array
    pivots: Indices
    depths: Indices
    sign: float


def factor(band: Array, ends: Indices, below: int) -> BandLU:
    """Run LU in place, touching only each row's own extent; LAPACK would fill the whole band."""
    size = len(band)
    parts = band, ends, np.empty((size, below)), np.arange(size), np.zeros(size, np.int64)
    return BandLU(*parts, _eliminate(*parts))


@in_place
def _eliminate(
    band: Array, ends: Indices, multipliers: Array, pivots: Indices, depths: Indices
) -> float:
    (size, below), sign = multipliers.shape, 1.0
    for k in range(size):
        largest, best = 0.0, 0
        for d in range(1, min(below, size - 1 - k) + 1):
            entry = abs(band[k + d, below - d])
            if entry > 0:
                depths[k] = d
            if entry > largest:
                largest, best = entry, d
        if abs(band[k, below]) < _PIVOT_THRESHOLD * largest:
            for j in range(max(ends[k], ends[k + best]) - k + 1):
                top, other = band[k, below + j], band[k + best, below - best + j]
                band[k, below + j], band[k + best, below - best + j] = other, top
            ends[k], ends[k + best] = ends[k + best], max(ends[k], k + best)
            pivots[k], sign = k + best, -sign
        sign *= np.sign(band[k, below])
        band[k, below] = 1 / band[k, below]
        length = np.uint64(ends[k] - k)
        for d in range(1, depths[k] + 1):
            ratio = multipliers[k, d - 1] = band[k + d, below - d] * band[k, below]
            source, target = np.uint64(below + 1), np.uint64(below + 1 - d)
            for j in range(length):
                band[k + d, target + j] -= ratio * band[k, source + j]
            ends[k + d] = max(ends[k + d], ends[k])
    return sign


def substitute(lu: BandLU, work: Array) -> Array:
    """Overwrite a right-hand side with the solution, and return it."""
    _substitute(*lu[:5], work)
    return work


@in_place
def _substitute(
    band: Array, ends: Indices, multipliers: Array, pivots: Indices, depths: Indices, work: Array
) -> None:
    size, below = multipliers.shape
    for k in range(size):
        entry = work[pivots[k]]
        work[pivots[k]], work[k] = work[k], entry
        start = np.uint64(k + 1)
        for d in range(np.uint64(depths[k])):
            work[start + d] -= multipliers[k, d] * entry
    for k in range(size - 1, -1, -1):
        total, start, source = 0.0, np.uint64(k + 1), np.uint64(below + 1)
        for j in range(np.uint64(ends[k] - k)):
            total += band[k, source + j] * work[start + j]
        work[k] = (work[k] - total) * band[k, below]


@kernel
def substitute_columns(lu: BandLU, work: Array) -> None:
    """Overwrite each column of a matrix with its solution."""
    band, ends, multipliers, pivots, depths, _ = lu
    (size, below), width = multipliers.shape, work.shape[1]
    row = np.empty(width)
    for k in range(size):
        for c in range(width):
            row[c] = work[pivots[k], c]
            work[pivots[k], c], work[k, c] = work[k, c], row[c]
        for d in range(depths[k]):
            ratio, target = multipliers[k, d], np.uint64(k + 1 + d)
            for c in range(np.uint64(width)):
                work[target, c] -= ratio * row[c]
    for k in range(size - 1, -1, -1):
        for c in range(width):
            row[c] = work[k, c]
        for j in range(ends[k] - k):
            entry, source = band[k, below + 1 + j], np.uint64(k + 1 + j)
            for c in range(np.uint64(width)):
                row[c] -= entry * work[source, c]
        for c in range(width):
            work[k, c] = row[c] * band[k, below]


def resolvent(
    starts: Indices, columns: Indices, entries: Array, weight: float, transposed: bool
) -> BandLU:
    """Factor I - weight·T, or its transpose, from T's compressed rows."""
    return factor(*_resolvent_band(starts, columns, entries, weight, transposed))


@uninterrupted
@kernel
def _resolvent_band(
    starts: Indices, columns: Indices, entries: Array, weight: float, transposed: bool
) -> tuple[Array, Indices, int]:
    size, below, above = len(starts) - 1, 1, 1
    for i in range(size):
        for j in columns[starts[i] : starts[i + 1]]:
            below, above = max(below, i - j), max(above, j - i)
    if transposed:
        below, above = above, below
    band, ends = np.zeros((size, 2 * below + above + 1)), np.arange(size)
    band[:, below] = 1.0
    for source in range(size):
        for place in range(starts[source], starts[source + 1]):
            i = columns[place] if transposed else source
            j = source if transposed else columns[place]
            band[i, j - i + below] -= weight * entries[place]
            ends[i] = max(ends[i], j)
    return band, ends, below


@inlined
def ramp(z: float, width: float) -> tuple[float, float]:
    """Return max(z, 0), rounded by a parabola within ±width, and its slope."""
    if abs(z) < width:
        return (z + width) ** 2 / (4 * width), (z + width) / (2 * width)
    return (z, 1.0) if z > 0 else (0.0, 0.0)
