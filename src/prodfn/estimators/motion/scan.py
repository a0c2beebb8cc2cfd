"""Find every valley of least squares with one unknown, by a scan that refines itself.

That is the usual second stage of Olley-Pakes and Levinsohn-Petrin. Newton's method then needs a few
steps from each valley, in place of many from each of many starts.
"""

import numpy as np

from prodfn.core.types import Array, Indices, Mask
from prodfn.estimators.motion.linear_law import LinearLaw
from prodfn.estimators.motion.moments import InnovationMoments

# An interval is split into parts if its rise differs by this share from what its ends suggest.
_MISMATCH, _ROUNDS = 0.05, 3
_PARTS = np.arange(1, 4) / 4


def scan_points(linear: LinearLaw, n_points: int) -> Array:
    """Return points near and far, as a column.

    Half of them turn productivity by equal angles, between the input and what is unrelated to it.
    So they lie closest where the criterion changes fastest.
    """
    offsets = np.tan(np.pi * ((np.arange(n_points // 2) + 0.5) / (n_points // 2) - 0.5))
    centre, width = linear.least_variance()
    return np.append(0.3 + offsets, centre + width * offsets)[:, None]


def valleys(moments: InnovationMoments, points: Array, samples: Indices) -> tuple[Array, Indices]:
    """Return a point in each valley of each sample's criterion, and the sample of each."""
    table, new = np.empty((4, 0)), points[:, 0]
    for _ in range(1 + _ROUNDS):
        with np.errstate(all="ignore"):
            values, jacobian = moments.residuals(new[:, None], samples)
            sums = (values * values).sum(axis=1) / 2, (values * jacobian[:, :, 0]).sum(axis=1)
        table = np.hstack([table, [samples, new, *sums]])
        owner, x, height, slope = table[:, np.lexsort(table[1::-1])]
        is_inside, width = owner[1:] == owner[:-1], np.diff(x)
        if not len(rough := np.flatnonzero(is_inside & _is_rough(width, height, slope))):
            break
        new = (x[rough, None] + width[rough, None] * _PARTS).ravel()
        samples = np.repeat(owner[rough].astype(int), len(_PARTS))
    low = np.flatnonzero(is_inside & (slope[:-1] < 0) & (slope[1:] >= 0))
    zeros = x[low] + width[low] * slope[low] / (slope[low] - slope[low + 1])
    is_end = np.append(True, ~is_inside) & ~(slope < 0) | np.append(~is_inside, True) & ~(slope > 0)
    return np.append(zeros, x[is_end])[:, None], np.append(owner[low], owner[is_end]).astype(int)


def _is_rough(width: Array, height: Array, slope: Array) -> Mask:
    """Mark the intervals in which the slope may change sign more often than their ends show."""
    left, right = slope[:-1], slope[1:]
    room = np.where(left * right > 0, np.minimum(abs(left), abs(right)), abs(right - left))
    mismatch = abs(np.diff(height) - width * (left + right) / 2)
    # The last term is rounding.
    return mismatch > _MISMATCH * width * room + 1e-12 * height[1:]
