"""The smoothed step of Horowitz (1998), and its bandwidth."""

import numpy as np
import scipy

from prodfn.core.numerics.order import quantiles
from prodfn.core.statistics.draws import NORMAL_IQR
from prodfn.core.types import Array

# Kaplan and Sun's constant (4!)²·(1 - ∫G²) / (8·(∫G'·u⁴)²) for this kernel.
_PLUG_IN_CONSTANT = 576 * (35 / 429) * 33**2 / 8
_STEEPEST_NORMAL = 0.5506  # the largest third derivative of the standard normal density


def smoothed_step(u: Array) -> tuple[Array, Array]:
    """Return Ĩ(u), which rises from 0 at -1 to 1 at 1, and its derivative: a 4th-order kernel."""
    u = np.minimum(np.maximum(u, -1.0), 1.0)
    square = u * u
    step = 0.5 + u * (105 / 64 + square * (-175 / 64 + square * (147 / 64 - 45 / 64 * square)))
    rest = 1 - square
    return step, rest * rest * (105 / 64 - 315 / 64 * square)


def robust_scale(values: Array) -> float:
    """Return the smaller of the standard deviation and what the quartiles imply for it."""
    low, high = quantiles(values, (0.25, 0.75))
    return _scale(values, low, high)


def _scale(values: Array, low: float, high: float) -> float:
    return float(min(values.std(), (high - low) / NORMAL_IQR or np.inf))


def plug_in_bandwidth(residuals: Array, quantile: float, n_parameters: int) -> float:
    """Return Kaplan and Sun's (2017) bandwidth, which minimises the moments' mean squared error.

    It is infinite where the density's third derivative vanishes, as at the median of a symmetric
    one. So we never take that derivative to be less than the largest of a normal density.
    """
    low, high, centre = quantiles(residuals, (0.25, 0.75, quantile))
    scale, n_rows = _scale(residuals, low, high), len(residuals)
    if not scale > 0:
        return np.nan
    width = n_rows ** (-1 / 11)
    u = (residuals - centre) / (scale * width)
    third = np.mean((3 - u * u) * u * np.exp(-u * u / 2)) / np.sqrt(2 * np.pi) / width**4
    density = np.exp(-(scipy.special.ndtri(quantile) ** 2) / 2) / np.sqrt(2 * np.pi)
    ratio = density * n_parameters / max(abs(third), _STEEPEST_NORMAL) ** 2 / n_rows
    return float(scale * (_PLUG_IN_CONSTANT * ratio) ** (1 / 7))
