"""Notice an estimated equilibrium that lies near a turning point or a branch point.

There I - ∂Ψ is nearly singular. The likelihood then seems to pin the parameters down to the point
itself, though another branch fits as well, and its usual errors are far too small. Two-step errors
need no inverse of that matrix, and stay valid.
"""

import numpy as np

from prodfn.core.types import Array
from prodfn.structural.discrete.likelihood import Fit
from prodfn.structural.discrete.linear import combined
from prodfn.structural.discrete.sampling import ClusterCounts

# It matters only if two-step errors are this many times as wide.
_SUSPECT_GAIN = 1.25
# An eigenvalue within this many standard errors of one may be one.
_NEAR = 3.0


def is_near_singular(observed: ClusterCounts, fit: Fit, usual: Array, safe: Array) -> bool:
    """Tell, from the usual and the two-step covariance, whether the usual one cannot be trusted."""
    size = fit.params.shape[1]
    if (safe.diagonal()[:size] < _SUSPECT_GAIN**2 * usual.diagonal()[:size]).all():
        return False
    variances, axes = np.linalg.eigh(safe[:size, :size])
    columns = observed.game.best_replies(fit.gains).gains

    def eigenvalue_near(target: complex, shift: Array) -> complex:
        params = fit.params + shift
        slopes = observed.game.best_replies(combined(columns, params)).slopes(params)
        values = np.linalg.eigvals(slopes.matrix()[0])
        return complex(values[np.abs(values - target).argmin()])

    nearest = eigenvalue_near(1, np.zeros(size))
    shifts = (axes * np.sqrt(np.maximum(variances, 0))).T
    changes = [10 * (eigenvalue_near(nearest, shift / 10) - nearest) for shift in shifts]
    return bool(abs(nearest - 1) < _NEAR * np.linalg.norm(changes))
