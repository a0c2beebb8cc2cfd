"""The moments of a quasi-differenced equation, from a few cross-products of its columns."""

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError
from prodfn.core.numerics.regression import Design, Projection, scale_rows, take_rows
from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.types import Array, Indices
from prodfn.estimators.gmm.moments import RowMoments

_PERSISTENCES = np.linspace(-0.5, 1.5, 201)


class QuasiMoments(RowMoments):
    """E[z_t·e_t], where e_t = (y_t - β·x_t) - ρ·(y_{t-1} - β·x_{t-1}) - effects, at (β, ρ).

    See :eq:`quasi-difference` in the manual.

    `data` holds the sample's (y, x). Taking the `effects` out of the instruments as well as the
    data leaves each firm's contribution free of the error in them.
    """

    is_pooled, takes_other_rows, jacobian = False, True, None

    def __init__(
        self, sample: Sample, rows: Indices, data: Array, instruments: Array, effects: Design
    ) -> None:
        self.sample, self.rows, self.weights = sample, rows, sample.weights[rows]
        if not self.weights.any():
            raise EstimationError("No firm with a lag has any weight.")
        net, shares = Projection(effects, self.weights).residuals, self.weights / self.weights.sum()
        self.now, self.before = (net(take_rows(data, x)) for x in (rows, sample.lag_rows()[rows]))
        self.instruments = net(take_rows(instruments, rows))
        self.n_moments, weighted = instruments.shape[1], scale_rows(self.instruments, shares).T
        self._now, self._before = weighted @ self.now, weighted @ self.before
        self.first_root: Array = inverse_root(weighted @ self.instruments)
        spreads = np.sqrt(shares @ self.now**2)
        self.scale = np.append(spreads[0] / np.maximum(spreads[1:], 1e-300), 1.0)

    def valleys(self) -> Array:
        """Return the local minima of a scan over ρ, given which the moments are linear."""
        moments = self.first_root @ (self._now - _PERSISTENCES[:, None, None] * self._before)
        targets, loads = moments[:, :, :1], moments[:, :, 1:] * self.scale[:-1]
        slopes = np.linalg.pinv(loads) @ targets
        misses = ((targets - loads @ slopes) ** 2).sum(axis=(1, 2))
        around = np.pad(misses, 1, constant_values=np.inf)
        points = np.column_stack([slopes[:, :, 0] * self.scale[:-1], _PERSISTENCES])
        return points[(misses < around[:-2]) & (misses <= around[2:])]

    def rows_differ_at(self, params: Array) -> bool:
        """Tell that the rows never depend on the parameters."""
        return False

    def values(self, params: Array) -> Array:
        """Return z_t·e_t for the used rows."""
        loading = np.append(1.0, -params[:-1])
        return scale_rows(
            self.instruments, self.now @ loading - params[-1] * (self.before @ loading)
        )

    def means(self, params: Array) -> Array:
        """Return the weighted mean of each moment."""
        return (self._now - params[-1] * self._before) @ np.append(1.0, -params[:-1])

    def slopes(self, params: Array, by_differences: bool = False) -> Array:
        """Return the derivative of each mean (rows) in each parameter (columns)."""
        on_persistence = self._before @ np.append(1.0, -params[:-1])
        return -np.column_stack([(self._now - params[-1] * self._before)[:, 1:], on_persistence])
