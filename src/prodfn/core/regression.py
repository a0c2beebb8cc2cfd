"""Weighted least squares with dense regressors and sparse dummies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from prodfn.core.memory import check_memory
from prodfn.core.types import Array, Indices

# A column counts as redundant when the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-11
_BLOCK_ROWS = 8192


def row_blocks(weights: Array) -> Iterator[Indices]:
    """Split the rows with any weight into blocks small enough for the processor's cache."""
    rows = np.flatnonzero(weights != 0)
    return (rows[start : start + _BLOCK_ROWS] for start in range(0, len(rows), _BLOCK_ROWS))


def take_rows(values: Array, rows: Indices) -> Array:
    """Select rows of a matrix; several times faster than indexing when it is stored by column."""
    if values.flags.f_contiguous:
        return values.T.take(rows, axis=-1, mode="clip").T
    return values[rows]


def scale_rows(values: Array, factors: Array) -> Array:
    """Multiply each row of a vector or a matrix by its factor."""
    return (values.T * factors).T


def pivoted_cholesky(gram: Array, tolerance: float) -> tuple[Array, Indices]:
    """Factor a Gram matrix that may be singular.

    Returns an upper-trapezoidal R, one row for each independent column, and an order of the
    columns, independent ones first, such that R'R is the Gram matrix in that order.
    """
    scale = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        gram / scale / scale[:, None], tol=tolerance
    )
    order = pivots - 1
    is_upper = np.arange(rank)[:, None] <= np.arange(len(gram))
    return factor[:rank] * is_upper * scale[order], order


def dummies(categories: Sequence[Array]) -> scipy.sparse.csr_array | None:
    """Return a dummy for every level of each categorical variable but its first."""
    blocks = []
    for values in categories:
        levels, codes = np.unique(values, return_inverse=True)
        entries = (np.ones(len(codes)), (np.arange(len(codes)), codes))
        blocks.append(scipy.sparse.csr_array(entries, shape=(len(codes), len(levels)))[:, 1:])
    return scipy.sparse.csr_array(scipy.sparse.hstack(blocks)) if blocks else None


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix of regressors: dense columns, then dummies that are never made dense."""

    dense: Array
    effects: scipy.sparse.csr_array | None = None

    @property
    def n_columns(self) -> int:
        """The number of regressors."""
        return self.dense.shape[1] + (0 if self.effects is None else self.effects.shape[1])

    def __getitem__(self, rows: Indices) -> Self:
        effects = None if self.effects is None else self.effects[rows]
        return type(self)(take_rows(self.dense, rows), effects)

    def to_array(self) -> Array:
        """Return all columns as one dense matrix."""
        return (
            self.dense if self.effects is None else np.hstack([self.dense, self.effects.toarray()])
        )

    def scaled(self, factors: Array) -> Self:
        """Multiply each row by its factor."""
        effects = None if self.effects is None else self.effects.multiply(factors[:, None])
        return type(self)(scale_rows(self.dense, factors), effects)

    def cross(self, values: Array) -> Array:
        """Return X'values."""
        top = self.dense.T @ values
        return top if self.effects is None else np.concatenate([top, self.effects.T @ values])

    def predict(self, coefficients: Array) -> Array:
        """Return X times the coefficients."""
        split = self.dense.shape[1]
        fit = self.dense @ coefficients[:split]
        return fit if self.effects is None else fit + self.effects @ coefficients[split:]

    def gram(self, weights: Array) -> Array:
        """Return X'WX."""
        split, size = self.dense.shape[1], self.n_columns
        check_memory(
            5.0 * size**2,
            f"A regression with {size:,} columns",
            "Use categorical controls with fewer levels.",
        )
        gram = np.zeros((size, size))
        for rows in row_blocks(weights):
            block = scale_rows(take_rows(self.dense, rows), np.sqrt(weights[rows]))
            gram[:split, :split] += block.T @ block
        if self.effects is not None:
            weighted = scipy.sparse.csr_array(self.effects.multiply(weights[:, None])).T
            gram[split:, :split] = weighted @ self.dense
            gram[:split, split:] = gram[split:, :split].T
            gram[split:, split:] = (weighted @ self.effects).toarray()
        return gram


def rank(gram: Array) -> int:
    """Count the independent columns behind a Gram matrix."""
    return len(pivoted_cholesky(gram, _REDUNDANT)[0])


class Projection:
    """Weighted least squares on one design. Redundant columns get a coefficient of zero."""

    def __init__(self, design: Design, weights: Array) -> None:
        self.design, self.weights = design, weights
        self.gram = design.gram(weights)
        factor, order = pivoted_cholesky(self.gram, _REDUNDANT)
        self.rank = len(factor)
        self.independent = order[: self.rank]
        self._factor = factor[:, : self.rank]

    def solve(self, cross: Array) -> Array:
        """Return (X'WX)⁻¹ times `cross`."""
        solution = np.zeros_like(cross)
        if self.rank and cross.size:
            solution[self.independent] = scipy.linalg.lapack.dpotrs(
                self._factor, cross[self.independent]
            )[0]
        return solution

    def coefficients(self, values: Array) -> Array:
        """Regress each column of `values` on the design."""
        return self.solve(self.design.cross(scale_rows(values, self.weights)))

    def residuals(self, values: Array) -> Array:
        """Return what the design leaves of each column of `values`."""
        return values - self.design.predict(self.coefficients(values))

    def influence(self, gradient: Array, residuals: Array) -> Array:
        """Return each row's effect on statistics with this gradient in the coefficients."""
        return scale_rows(self.design.predict(self.solve(gradient)), residuals)

    def identifies(self, column: int) -> bool:
        """Tell whether the other columns leave this one any variation of its own."""
        if self.rank == len(self.gram):
            return True
        others = np.arange(len(self.gram)) != column
        return rank(self.gram[np.ix_(others, others)]) < self.rank
