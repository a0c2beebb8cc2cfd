"""The 13 moments of Table 5, computed alike for the data and for simulations."""

import numpy as np

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.types import Array, Indices

NAMES = (
    "rd_performers",
    "rd_intensity",
    "productivity_mean",
    "productivity_sd",
    "same_low",
    "same_high",
    "improving_low",
    "improving_high",
    "investment_mean",
    "investment_spikes",
    "investment_positive",
    "investment_correlation",
    "exit_rate",
)
GONE, UNSEEN = -1, -2
SPIKE = 0.3


@uninterrupted
@kernel
def firm_sums(levels: Indices, grid: Array, intensity: Array, investment: Array) -> Array:
    """Add up each firm's periods. `levels` is indexed [firm, period], or holds GONE or UNSEEN.

    R&D and investment ratios count only where the firm is seen in the next period too.
    """
    sums, productivity = np.zeros((len(levels), 20)), np.exp(grid)
    for firm, own in enumerate(sums):
        for t, level in enumerate(levels[firm]):
            if level < 0:
                continue
            own[0] += 1
            own[1] += productivity[level]
            own[2] += productivity[level] ** 2
            if t + 1 == levels.shape[1]:
                break
            later = levels[firm, t + 1]
            own[3] += 1
            own[4] += later == GONE
            if later < 0:
                continue
            half, x, ratio = int(2 * level >= len(grid)), grid[level], investment[firm, t]
            own[5 + half] += 1
            own[7 + half] += later == level
            own[9 + half] += later > level
            own[11] += intensity[firm, t] > 0
            own[12] += intensity[firm, t]
            own[13] += ratio
            own[14] += ratio >= SPIKE
            own[15] += ratio > 0
            own[16] += ratio * ratio
            own[17] += x
            own[18] += x * x
            own[19] += x * ratio
    return sums


def from_sums(totals: Array) -> Array:
    """Turn rows of `firm_sums`, added over firms, into rows of moments."""
    rows, level, square, at_risk, exits, low, high, *moves, performers, intensity = totals.T[:13]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio, spikes, positive, ratio_square, x, x_square, cross = totals.T[13:] / (low + high)
        spread = np.sqrt((ratio_square - ratio**2) * (x_square - x**2))
        moments = [
            performers / (low + high),
            intensity / np.maximum(performers, 1),
            level / rows,
            np.sqrt(square / rows - (level / rows) ** 2),
            *(np.array(moves) / np.maximum([low, high, low, high], 1)),
            ratio,
            spikes,
            positive,
            (cross - x * ratio) / spread,
            exits / at_risk,
        ]
    return np.array(moments).T
