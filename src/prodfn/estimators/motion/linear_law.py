"""The second stage under a linear law of motion, where all roots have a closed form."""

from functools import cached_property

import numpy as np
import scipy

from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.types import Array
from prodfn.estimators.motion.moments import loadings, pseudo_rows
from prodfn.estimators.motion.stage import SecondStage


class LinearLaw:
    """The moments when ω_t = ρ·ω_{t-1} + (drivers and controls) + ξ_t.

    With ω = a·u and u = (Φ, inputs), the innovation is a·(u_t - ρ·u_{t-1}). So the instruments'
    moments are A(ρ)·a = 0, and the regression for ρ is a'Q(ρ)·a = 0, with A and Q linear in ρ.
    """

    def __init__(self, stage: SecondStage) -> None:
        self.layout = stage.layout
        size, n_drivers = self.layout.n_inputs + 1, stage.drivers.shape[1]
        columns = pseudo_rows(stage.linear_gram())
        if n_drivers:
            drivers = columns[:, size : size + n_drivers]
            drivers = drivers @ inverse_root(drivers.T @ drivers).T
            columns = columns - drivers @ (drivers.T @ columns)
        self.lagged, fixed = columns[:, :size], columns[:, size + n_drivers :]
        self.current, self._instruments, self._shock = (
            fixed[:, :size],
            fixed[:, size:-1],
            fixed[:, -1],
        )

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The two parts of A(ρ), for this period and the last."""
        instruments = self._instruments if self.layout.n_instruments else self.current[:, 1:]
        instruments = instruments @ inverse_root(instruments.T @ instruments).T
        now = instruments.T @ self.current
        now[:, 0] += instruments.T @ self._shock
        return now, instruments.T @ self.lagged

    def persistence(self, points: Array) -> Array:
        """Return the slope of productivity on its lag, at each row of elasticities."""
        loading = loadings(self.layout.origin, points).T
        now, before = self.current @ loading, self.lagged @ loading
        return (now * before).sum(axis=0) / np.maximum((before * before).sum(axis=0), 1e-300)

    def least_variance(self) -> tuple[float, float]:
        """Return the elasticity at which lagged ω varies least, and the step that doubles that."""
        phi, values = self.lagged.T
        squares = max(values @ values, 1e-300)
        slope = phi @ values / squares
        return self.layout.origin[0] + slope, np.linalg.norm(phi - slope * values) / squares**0.5

    def elasticities(self, persistence: Array) -> Array:
        """Solve the instruments' moments at each given ρ, by least squares if there are spares."""
        moments = self.moments[0] - persistence[:, None, None] * self.moments[1]
        shift = np.linalg.pinv(moments[:, :, 1:]) @ moments[:, :, :1]
        return self.layout.origin + shift[:, :, 0]

    def roots(self) -> Array:
        """Return every real root, and the real part of each complex one.

        At the null vector a of A, a'Qa is the determinant of [[Q, A'], [A, 0]] up to a factor.
        That matrix is linear in ρ, so the roots are its generalised eigenvalues. Spare
        instruments are first reduced to their best combinations.
        """
        n_inputs, (now, before) = self.layout.n_inputs, self.moments
        both = np.hstack([now[:, 1:], before[:, 1:]])
        best = np.linalg.svd(both)[0][:, :n_inputs].T

        def bordered(quadratic: Array, linear: Array) -> Array:
            corner = np.zeros((n_inputs, n_inputs))
            return np.block([[(quadratic + quadratic.T) / 2, linear.T], [linear, corner]])

        values = scipy.linalg.eigvals(
            bordered(self.lagged.T @ self.current, best @ now),
            bordered(self.lagged.T @ self.lagged, best @ before),
        )
        return self.elasticities(values[np.isfinite(values) & (values.imag >= 0)].real)
