"""From the dynamic equation's coefficients to the elasticities, by minimum distance."""

import numpy as np

from prodfn.core.types import Array, Indices
from prodfn.estimators.gmm.search import Solutions, search

_PERSISTENCES = np.linspace(-1.5, 2.0, 141)


def restricted(params: Array) -> Array:
    """Return π = (β_1, -ρ·β_1, β_2, -ρ·β_2, ..., ρ), given (β, ρ) or a stack of them."""
    found = np.repeat(params, 2, axis=-1)[..., :-1]
    found[..., 1::2] *= -params[..., -1:]
    return found


def restricted_slopes(params: Array) -> Array:
    """Return the derivative of each π (rows) in each of (β, ρ)."""
    own = np.arange(params.shape[-1])
    slopes = np.zeros((*params.shape[:-1], 2 * len(own) - 1, len(own)))
    slopes[..., 2 * own, own] = 1.0
    slopes[..., 2 * own[:-1] + 1, own[:-1]] = -params[..., -1:]
    slopes[..., 1::2, -1] = -params[..., :-1]
    return slopes


def minimum_distance(unrestricted: Array, roots: Array) -> list[Solutions]:
    """Find the local minima of |root·(π̂ - π(β, ρ))|², lowest first, for each of a stack.

    Given ρ the problem is linear in β, so a scan over ρ finds each valley.
    """
    size, grid = unrestricted.shape[1] // 2, _PERSISTENCES[:, None, None]
    loads = roots[:, None, :, :-1:2] - grid * roots[:, None, :, 1::2]
    targets = (roots @ unrestricted[:, :, None])[:, None] - grid * roots[:, None, :, -1:]
    squares = loads.swapaxes(2, 3) @ loads
    ridge = np.eye(size) * (1e-14 * squares + 1e-300)
    elasticities = np.linalg.solve(squares + ridge, loads.swapaxes(2, 3) @ targets)
    distance = np.full((len(roots), len(grid) + 2), np.inf)
    inner = distance[:, 1:-1] = ((targets - loads @ elasticities) ** 2).sum(axis=(2, 3))
    owners, valleys = np.nonzero((inner < distance[:, :-2]) & (inner <= distance[:, 2:]))
    starts = np.column_stack([elasticities[owners, valleys, :, 0], _PERSISTENCES[valleys]])

    def gaps(points: Array, searches: Indices) -> tuple[Array, Array]:
        return restricted(points) - unrestricted[owners[searches]], restricted_slopes(points)

    ends = search(gaps, starts, roots[owners], np.arange(len(starts)))
    return [ends.select(np.flatnonzero(owners == i)).distinct() for i in range(len(roots))]
