"""The smoothed moments E[Z·(Ĩ(-Λ/h) - τ)] of one quantile."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from prodfn.core.gmm import inverse_root, sum_variance
from prodfn.core.types import Array, Indices
from prodfn.estimators.quantile.smoothing import smoothed_step

# Maps parameters to the residuals Λ and their derivatives, indexed [parameter, row].
Residuals: TypeAlias = Callable[[Array], tuple[Array, Array]]


class QuantileMoments:
    """A conditional quantile restriction, with instruments indexed [instrument, row].

    Each row has the weight of its cluster.
    """

    def __init__(
        self,
        residuals: Residuals,
        instruments: Array,
        quantile: float,
        clusters: Indices,
        cluster_weights: Array,
    ) -> None:
        self.residuals, self.instruments, self.quantile = residuals, instruments, quantile
        self.clusters, self.cluster_weights = clusters, cluster_weights
        self.weights = cluster_weights[clusters]
        self._weighted = instruments * self.weights

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        """Return the sums of the moments, and their Jacobian."""
        residuals, slopes = self.residuals(parameters)
        step, density = smoothed_step(residuals / -bandwidth)
        jacobian = self._weighted @ (slopes * density).T / -bandwidth
        return self._weighted @ (step - self.quantile), jacobian

    def contributions(self, parameters: Array, bandwidth: float) -> Array:
        """Return each cluster's sum of the moments, without its weight."""
        errors = smoothed_step(self.residuals(parameters)[0] / -bandwidth)[0] - self.quantile
        size = len(self.cluster_weights)
        return np.array([np.bincount(self.clusters, z * errors, size) for z in self.instruments]).T

    def first_root(self) -> Array:
        """Return the root of the weights that are efficient for independent, unsmoothed rows."""
        variance = self._weighted @ self.instruments.T
        return inverse_root(variance * self.quantile * (1 - self.quantile))

    def efficient_root(self, parameters: Array, bandwidth: float) -> Array:
        """Return the root of the inverse clustered variance of the moments."""
        contributions = self.contributions(parameters, bandwidth)
        return inverse_root(sum_variance(contributions, self.cluster_weights))
