"""The error that an estimated first stage gives to averages which divide out its shock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.numerics.polynomial import polynomial_basis
from prodfn.core.numerics.regression import Design
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.controls import Controls
from prodfn.estimators.partially_linear import PartiallyLinear

_MOST_FLOATS = 5_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class ShockErrors(Stored, tag="shock_errors"):
    """What it takes to run the first stage again, which is far smaller than its regressors.

    `basis` is a user's own, or else the degree of the polynomial in `basis_columns`. `influence`
    holds each cluster's influence on some coefficients.
    """

    sample: Sample
    output: Column
    basis: Array | int
    basis_columns: Sequence[Column]
    linear: Sequence[Column]
    controls: Controls
    influence: Array

    def added_variance(
        self,
        rows: Indices,
        cells: Indices,
        amounts: Array,
        direct: Array,
        parts: Array,
        keeps_mean: bool,
    ) -> Array:
        """Return what the first stage adds to the variance of each cell's sum of `amounts`.

        Each amount is proportional to exp(-shock) in its row, and with `keeps_mean` to the mean of
        exp(shock) too. `direct` is each row's influence on its cell by any other way. `parts` holds
        each cell's errors along the columns of `influence`.
        """
        sample, basis = self.sample, self.basis
        if isinstance(basis, int):
            basis = polynomial_basis(sample.matrix(self.basis_columns), basis)
        model = PartiallyLinear(sample, self.output, basis, self.linear, self.controls)
        fit, design, size = model.fit(sample.weights), model.design, len(sample)
        places = np.empty(len(sample.index), dtype=int)
        places[sample.rows] = np.arange(size)
        clusters = sample.firm if sample.clusters is None else sample.clusters[sample.firm]
        sums = _summing(clusters, np.arange(size), sample.weights * fit.residuals, size)
        scores, gradients = _rows_summed(sums, design), _summing(cells, places[rows], amounts, size)
        own = scipy.sparse.csr_array(
            (direct, (cells, clusters[places[rows]])), (len(parts), sample.n_clusters)
        )

        on_mean: Array = np.zeros(sample.n_clusters)
        if keeps_mean:
            shares = sample.weights * np.exp(fit.residuals)
            shares /= shares.sum()
            on_mean = np.bincount(clusters, shares - sample.weights / sample.weights.sum())
            on_mean -= scores.predict(fit.projection.solve(design.cross(shares)))
        added, step = [], max(_MOST_FLOATS // max(sample.n_clusters, design.n_columns), 1)
        for some in (slice(first, first + step) for first in range(0, len(parts), step)):
            block = gradients[some]
            found = scores.predict(fit.projection.solve(_rows_summed(block, design).to_array().T))
            found += np.outer(on_mean, block.sum(axis=1)) + own[some].toarray().T
            found *= np.sqrt(len(found) / (len(found) - 1))
            added.append((found * (found + 2 * self.influence @ parts[some].T)).sum(axis=0))
        return np.concatenate(added)


def _summing(groups: Indices, rows: Indices, factors: Array, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((factors, (groups, rows)), (groups.max() + 1, size))


def _rows_summed(sums: scipy.sparse.csr_array, design: Design) -> Design:
    return Design(sums @ design.dense, None if design.effects is None else sums @ design.effects)
