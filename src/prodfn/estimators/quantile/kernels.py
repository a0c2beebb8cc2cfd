"""Compiled loops: the smoothed moments of the second stage, and the simplex method.

The simplex takes Barrodale and Roberts's long steps. A solution fits one row exactly for each
coefficient: the basis. Each step frees one of those rows, and follows that edge as far as the
objective falls. From a nearby basis it takes a few steps.
"""

import numpy as np

from prodfn.core.jit import kernel
from prodfn.core.types import Array, Indices

_REFRESH_STEPS = 100

_BLOCK = 512


@kernel
def smoothed_moments(
    target: Array,
    columns: tuple[Array, Array, Array],
    instruments: Array,
    weights: Array,
    parameters: Array,
    bandwidth: float,
    quantile: float,
    found: Array,
) -> None:
    """Add to `found` each instrument's row: the Jacobian, and last the sum of its moment.

    The columns are those of `Innovations`. The first instrument is the lagged Φ.
    """
    (now, before, linear), size = columns, len(columns[0])
    persistence, parts = parameters[size], np.empty((len(parameters) + 1, _BLOCK))
    residuals, density = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(target), _BLOCK):
        length = min(_BLOCK, len(target) - start)
        block = slice(start, start + length)
        phi, own, weight, lagged = instruments[0, block], target[block], weights[block], parts[size]
        for i in range(length):
            residuals[i], lagged[i] = own[i], -phi[i]
        for j in range(size):
            today, earlier, elasticity = now[j, block], before[j, block], parameters[j]
            for i in range(length):
                residuals[i] -= elasticity * today[i]
                lagged[i] += elasticity * earlier[i]
                parts[j, i] = persistence * earlier[i] - today[i]
        for j in range(len(linear)):
            column, coefficient = linear[j, block], parameters[size + 1 + j]
            for i in range(length):
                residuals[i] -= coefficient * column[i]
                parts[size + 1 + j, i] = -column[i]
        steps, scale = parts[len(parameters)], -1 / bandwidth
        for i in range(length):
            u = (residuals[i] + persistence * lagged[i]) * scale
            u = -1.0 if u < -1 else 1.0 if u > 1 else u
            square = u * u
            rise = u * (105 / 64 + square * (-175 / 64 + square * (147 / 64 - 45 / 64 * square)))
            steps[i] = weight[i] * (0.5 + rise - quantile)
            density[i] = weight[i] * scale * (1 - square) ** 2 * (105 / 64 - 315 / 64 * square)
        for k in range(len(parameters)):
            for i in range(length):
                parts[k, i] *= density[i]
        for m in range(len(instruments)):
            instrument = instruments[m, block]
            for k in range(len(parts)):
                total = 0.0
                for i in range(length):
                    total += instrument[i] * parts[k, i]
                found[m, k] += total


@kernel
def descend(columns: Array, target: Array, weights: Array, quantile: float, basis: Indices) -> bool:
    """Move the basis, in place, to a minimum. `columns` holds orthonormal regressors as rows."""
    size, n_rows = columns.shape
    change, times, places = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows, np.int64)
    residuals, signs = np.empty(n_rows), np.empty(n_rows)
    tolerance = 1e-9 * weights.max()
    for _ in range(50 + size):
        # Start afresh, so that rounding in the updates cannot pass for optimality.
        edges = np.ascontiguousarray(np.linalg.inv(columns[:, basis]))
        np.dot(target[basis] @ edges, columns, change)
        for i in range(n_rows):
            residuals[i] = target[i] - change[i]
            signs[i] = weights[i] * (quantile - (residuals[i] < 0))
        residuals[basis], signs[basis] = 0.0, 0.0
        gradient = columns @ signs

        for step in range(_REFRESH_STEPS):
            freed, side, slope = _steepest(edges, gradient, weights[basis], quantile, tolerance)
            if freed < 0 and step == 0:
                return True
            if freed < 0:
                break
            np.dot(side * edges[freed], columns, change)
            change[basis] = 0.0
            n_ahead = 0
            for i in range(n_rows):
                times[n_ahead], places[n_ahead] = residuals[i] / change[i], i
                n_ahead += residuals[i] * change[i] > 0
            stop = _turning_point(times, places, n_ahead, weights, change, -slope)
            if stop < 0:
                return False
            entering, leaving, length = places[stop], basis[freed], times[stop]
            for i in range(n_rows):
                residuals[i] -= length * change[i]
            residuals[leaving], residuals[entering] = -side * length, 0.0
            places[stop + 1] = leaving
            for i in places[: stop + 2]:
                sign = 0.0 if i == entering else weights[i] * (quantile - (residuals[i] < 0))
                for j in range(size):
                    gradient[j] += (sign - signs[i]) * columns[j, i]
                signs[i] = sign
            _exchange(edges, freed, columns[:, entering].copy())
            basis[freed] = entering
    return False


@kernel
def _steepest(
    edges: Array, gradient: Array, weights: Array, quantile: float, tolerance: float
) -> tuple[int, float, float]:
    """Return the edge with the steepest descent, its direction and its slope; -1 if none."""
    best, found = 0.0, (-1, 0.0, 0.0)
    pulls = edges @ gradient
    for j in range(len(edges)):
        up, down = weights[j] * (1 - quantile) - pulls[j], weights[j] * quantile + pulls[j]
        slope = min(up, down)
        if slope < -tolerance:
            steepness = slope * slope / (edges[j] @ edges[j])
            if steepness > best:
                best, found = steepness, (j, 1.0 if up < down else -1.0, slope)
    return found


@kernel
def _turning_point(
    times: Array, places: Indices, number: int, weights: Array, change: Array, needed: float
) -> int:
    """Find the row at which the slope reaches zero, and put the rows passed before it.

    Each row that the fit passes adds weight × |change| to the slope. This is a weighted selection.
    """
    low, high = 0, number
    while low < high:
        # Few rows are passed, so the least of several times is a better pivot than a median.
        pivot = low
        for i in range(low, high, (high - low) // 12 + 1):
            pivot = i if times[i] < times[pivot] else pivot
        _swap(times, places, pivot, high - 1)
        split, passed = low, 0.0
        for i in range(low, high - 1):
            if times[i] < times[high - 1]:
                _swap(times, places, i, split)
                passed += weights[places[split]] * abs(change[places[split]])
                split += 1
        _swap(times, places, split, high - 1)
        own = weights[places[split]] * abs(change[places[split]])
        if passed >= needed:
            high = split
        elif passed + own >= needed * (1 - 1e-12):
            return split
        else:
            low, needed = split + 1, needed - passed - own
    return low if low < number else -1


@kernel
def _swap(times: Array, places: Indices, i: int, j: int) -> None:
    times[i], times[j] = times[j], times[i]
    places[i], places[j] = places[j], places[i]


@kernel
def _exchange(edges: Array, freed: int, row: Array) -> None:
    """Update the inverse of the basis for a new row in place of the freed one."""
    loads = edges @ row
    for k in range(len(row)):
        edges[freed, k] /= loads[freed]
    for j in range(len(row)):
        if j != freed:
            for k in range(len(row)):
                edges[j, k] -= loads[j] * edges[freed, k]
