"""From the dynamic equation's coefficients to the elasticities, by minimum distance."""

import numpy as np

from prodfn.core.types import Array, Indices
from prodfn.estimators.gmm.search import Solutions, search

_PERSISTENCES = np.linspace(-1.5, 2.0, 141)


def restricted(params: Array) -> Array:
    """Return π = (β_1, -ρ·β_1, β_2, -ρ·β_2, ..., ρ), given (β, ρ)."""
    elasticities, persistence = params[:-1], params[-1]
    return np.append(np.outer(elasticities, [1, -persistence]), persistence)


def restricted_slopes(params: Array) -> Array:
    """Return the derivative of each π (rows) in each of (β, ρ)."""
    size = len(params) - 1
    slopes = np.zeros((2 * size + 1, size + 1))
    slopes[:-1, :-1] = np.kron(np.eye(size), [[1], [-params[-1]]])
    slopes[1::2, -1], slopes[-1, -1] = -params[:-1], 1.0
    return slopes


def minimum_distance(unrestricted: Array, root: Array) -> Solutions:
    """Find the local minima of |root·(π̂ - π(β, ρ))|², lowest first.

    Given ρ the problem is linear in β, so a scan over ρ finds each valley.
    """
    size = len(unrestricted) // 2
    loads = root[:, :-1:2] - _PERSISTENCES[:, None, None] * root[:, 1::2]
    targets = (root @ unrestricted - _PERSISTENCES[:, None] * root[:, -1])[:, :, None]
    elasticities = np.linalg.pinv(loads) @ targets
    distance = np.pad(
        ((targets - loads @ elasticities) ** 2).sum(axis=(1, 2)), 1, constant_values=np.inf
    )
    is_valley = (distance[1:-1] < distance[:-2]) & (distance[1:-1] <= distance[2:])
    starts = np.column_stack([elasticities.reshape(-1, size), _PERSISTENCES])[is_valley]

    def gaps(points: Array, _: Indices) -> tuple[Array, Array]:
        values = np.array([*map(restricted, points)]) - unrestricted
        return values, np.array([*map(restricted_slopes, points)])

    return search(gaps, starts, np.tile(root, (len(starts), 1, 1))).distinct()
