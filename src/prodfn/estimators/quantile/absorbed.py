"""Smoothed quantile moments with the effects of a categorical variable solved out."""

import numpy as np

from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array, Indices
from prodfn.estimators.quantile.moments import QuantileMoments, Residuals
from prodfn.estimators.quantile.smoothing import smoothed_step

_MOST_STEPS = 60
# The kernel is negative in its tails and zero beyond, and a regression's weights must be positive.
_LEAST_DENSITY = 1e-6


class AbsorbedMoments(QuantileMoments):
    """At any parameters, each level's effect sets that level's own smoothed moment to zero."""

    def __init__(
        self,
        residuals: Residuals,
        instruments: Array,
        quantile: float,
        clusters: Indices,
        cluster_weights: Array,
        sampling_weights: Array | None,
        effects: Design,
    ) -> None:
        super().__init__(
            residuals, instruments, quantile, clusters, cluster_weights, sampling_weights
        )
        self.effects, self.n_absorbed = effects, Projection(effects, self.weights).rank
        # Each solution starts the next.
        self._coefficients = np.zeros(effects.n_columns)

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        """Return the sums of the moments, and their Jacobian, in which the effects respond."""
        residuals, slopes = self.residuals(parameters)
        step, density = smoothed_step(self._net(residuals, bandwidth) / -bandwidth)
        local = self._local(density)
        instruments, slopes = local.residuals(self.instruments.T), local.residuals(slopes.T)
        jacobian = (instruments.T * (self.weights * density)) @ slopes / -bandwidth
        return instruments.T @ (self.weights * (step - self.quantile)), jacobian

    def errors(self, parameters: Array, bandwidth: float) -> Array:
        """Return Λ net of the effects."""
        return self._net(self.residuals(parameters)[0], bandwidth)

    def _local(self, density: Array) -> Projection:
        return Projection(self.effects, self.weights * np.maximum(density, _LEAST_DENSITY))

    def _net(self, residuals: Array, bandwidth: float) -> Array:
        """Solve for the effects by Newton's method, each in a radius that shrinks on a turn."""
        if not np.isfinite(residuals).all():
            return residuals
        coefficients = self._coefficients
        radius, last = np.full(len(coefficients), bandwidth / 2), np.zeros(len(coefficients))
        totals = self.effects.squares(self.weights)
        for _ in range(_MOST_STEPS):
            net = residuals - self.effects.predict(coefficients)
            step, density = smoothed_step(net / -bandwidth)
            moments = self.effects.cross(self.weights * (self.quantile - step))
            if (np.abs(moments) <= 1e-11 * totals).all():
                break
            change = bandwidth * self._local(density).solve(moments)
            is_long = np.abs(change) > radius
            radius = np.where(change * last < 0, radius / 2, radius * (1 + 0.3 * is_long))
            last = np.clip(change, -radius, radius)
            coefficients = coefficients + last
        self._coefficients = coefficients
        return net
