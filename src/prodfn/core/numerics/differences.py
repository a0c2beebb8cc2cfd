"""Derivatives by differences."""

from collections.abc import Callable

import numpy as np

from prodfn.core.types import Array


def central_differences(
    function: Callable[[Array], Array], point: Array, step: Array | float
) -> Array:
    """Return the derivative along each coordinate, indexed [coordinate, ...].

    `step` is one number, or one for each coordinate.
    """
    shifts = np.eye(len(point)) * step
    return np.array([(function(point + s) - function(point - s)) / (2 * s.sum()) for s in shifts])
