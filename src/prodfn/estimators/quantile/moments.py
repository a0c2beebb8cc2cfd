"""The smoothed moments E[Z·(Ĩ(-Λ/h) - τ)] of one quantile."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from prodfn.core.statistics.gmm import inverse_root, sum_variance
from prodfn.core.types import Array, Indices
from prodfn.estimators.quantile.smoothing import smoothed_step

# Maps parameters to the residuals Λ and their derivatives, indexed [parameter, row].
Residuals: TypeAlias = Callable[[Array], tuple[Array, Array]]


class QuantileMoments:
    """A conditional quantile restriction, with instruments indexed [instrument, row].

    See :eq:`quantile-moments` in the manual.

    Each row has the weight of its cluster, times any sampling weight of its own.
    """

    # The number of effects that a subclass solves out.
    n_absorbed = 0

    def __init__(
        self,
        residuals: Residuals,
        instruments: Array,
        quantile: float,
        clusters: Indices,
        cluster_weights: Array,
        sampling_weights: Array | None = None,
    ) -> None:
        self.residuals, self.instruments, self.quantile = residuals, instruments, quantile
        self.clusters, self.cluster_weights = clusters, cluster_weights
        self.own_weights = np.ones(len(clusters)) if sampling_weights is None else sampling_weights
        self.weights = cluster_weights[clusters] * self.own_weights

    @cached_property
    def _weighted(self) -> Array:
        return self.instruments * self.weights

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        """Return the sums of the moments, and their Jacobian."""
        residuals, slopes = self.residuals(parameters)
        step, density = smoothed_step(residuals / -bandwidth)
        jacobian = self._weighted @ (slopes * density).T / -bandwidth
        return self._weighted @ (step - self.quantile), jacobian

    def errors(self, parameters: Array, bandwidth: float) -> Array:
        """Return Λ."""
        return self.residuals(parameters)[0]

    def contributions(self, parameters: Array, bandwidth: float) -> Array:
        """Return each cluster's sum of the moments, without its weight."""
        errors = smoothed_step(self.errors(parameters, bandwidth) / -bandwidth)[0] - self.quantile
        errors = errors * self.own_weights
        size = len(self.cluster_weights)
        return np.array([np.bincount(self.clusters, z * errors, size) for z in self.instruments]).T

    def first_variance(self) -> Array:
        """Return the moments' variance, were the rows independent and unsmoothed."""
        variance = (self.instruments * self.weights) @ self.instruments.T
        return variance * self.quantile * (1 - self.quantile)

    def first_root(self) -> Array:
        """Return the root of the weights that are efficient for that variance."""
        return inverse_root(self.first_variance())

    def efficient_root(self, parameters: Array, bandwidth: float) -> Array:
        """Return the root of the inverse clustered variance of the moments."""
        contributions = self.contributions(parameters, bandwidth)
        size = len(self.cluster_weights)
        rows, totals = (np.bincount(self.clusters, w, size) for w in (None, self.own_weights))
        # As in `Sample.population_variance`, a cluster of weight two counts as two clusters.
        sizes = np.divide(totals, rows, out=np.ones(size), where=totals > 0)
        return inverse_root(
            sum_variance(contributions / sizes[:, None], self.cluster_weights * sizes)
        )
