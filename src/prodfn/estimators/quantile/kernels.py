"""The smoothed moments of the second stage, in one compiled pass over the rows."""

import numpy as np

from prodfn.core.jit import kernel
from prodfn.core.types import Array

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
