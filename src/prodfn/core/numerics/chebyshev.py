"""Interpolation of smooth functions of one variable at Chebyshev points."""

from collections.abc import Callable

import numpy as np

from prodfn.core.types import Array

_MOST_NODES = 65


def chebyshev_nodes(low: float, high: float, number: int) -> Array:
    """Return Chebyshev points that include both ends."""
    share = (1 - np.cos(np.linspace(0, np.pi, number))) / 2
    return (1 - share) * low + share * high


def enough_nodes(
    function: Callable[[Array], Array], low: float, high: float, tolerance: float
) -> Array:
    """Return the fewest nodes that give a vector function this root mean square error."""
    if low == high:
        return np.array([low])
    values = function(chebyshev_nodes(low, high, _MOST_NODES))
    terms = np.polynomial.chebyshev.chebfit(
        chebyshev_nodes(-1, 1, _MOST_NODES), values, _MOST_NODES - 1
    )
    needed = np.flatnonzero(np.sqrt((terms * terms).mean(axis=1)) > tolerance)
    return chebyshev_nodes(low, high, max(needed.max(initial=0) + 1, 3))


def interpolation_weights(nodes: Array, at: Array) -> Array:
    """Return the weight of each node (columns) at each point (rows), in barycentric form."""
    signs = (-1.0) ** np.arange(len(nodes))
    signs[[0, -1]] /= 2
    gaps = at[:, None] - nodes
    weights = signs / np.where(gaps == 0, 1e-300, gaps)
    return weights / weights.sum(axis=1, keepdims=True)
