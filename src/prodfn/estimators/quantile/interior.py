"""Quantile regression by an interior-point method, for designs with very many dummies.

This is Portnoy and Koenker's (1997) primal-dual method, with Mehrotra's correction. Each step is a
weighted regression, so it absorbs the dummies, where the simplex method would make them dense.
"""

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array

_MOST_STEPS = 200
_GAP = 1e-12


def interior_point(design: Design, target: Array, weights: Array, quantile: float) -> Array:
    """Return the coefficients that minimise the weighted check function.

    The dual has one variable for each row, `above`, which lies between zero and the row's weight.
    The residual is split into its positive part `over` and its negative part `under`.
    """
    rows = np.flatnonzero(weights > 0)
    design, target, weights = design[rows], target[rows], weights[rows]
    coefficients = Projection(design, weights).coefficients(target)
    residuals = target - design.predict(coefficients)
    size = np.abs(residuals).mean() + 1e-300
    above, room = (1 - quantile) * weights, quantile * weights
    over, under = np.maximum(residuals, 0) + size, np.maximum(-residuals, 0) + size

    for _ in range(_MOST_STEPS):
        gap = above @ under + room @ over
        if gap < _GAP * size * weights.sum():
            return coefficients
        spread = 1 / (under / above + over / room)
        projection = Projection(design, spread, tolerance=1e-15)
        aim_under, aim_over = -under, -over
        for is_corrector in (False, True):
            wanted = aim_under - aim_over
            change = projection.coefficients(wanted)
            move = spread * (wanted - design.predict(change))
            to_under, to_over = aim_under - under * move / above, aim_over + over * move / room
            primal = min(_longest(above, move), _longest(room, -move))
            dual = min(_longest(under, to_under), _longest(over, to_over))
            if not is_corrector:
                left = (above + primal * move) @ (under + dual * to_under)
                left += (room - primal * move) @ (over + dual * to_over)
                centre = (left / gap) ** 3 * gap / (2 * len(rows))
                aim_under = (centre - move * to_under) / above - under
                aim_over = (centre + move * to_over) / room - over
        above, room = above + primal * move, room - primal * move
        under, over = under + dual * to_under, over + dual * to_over
        coefficients = coefficients + dual * change
    raise EstimationError(f"The quantile regression at {quantile:g} did not converge.")


def _longest(values: Array, changes: Array) -> float:
    """Return the longest step, up to one, that keeps the values just above zero."""
    return float(0.9995 / max((-changes / values).max(), 0.9995))
