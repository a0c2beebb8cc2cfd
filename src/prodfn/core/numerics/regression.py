"""Weighted least squares with dense regressors and sparse dummies, which it absorbs if many."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices, Mask

# A column counts as redundant when the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-11
_BLOCK_ROWS, _TINY = 8192, np.finfo(float).tiny
# A categorical variable with more levels is absorbed, rather than given dense columns.
MANY_LEVELS = 100


def row_blocks(weights: Array, size: int = _BLOCK_ROWS) -> Iterator[Indices | slice]:
    """Split the rows with any weight into blocks small enough for the processor's cache."""
    if weights.all():
        return (slice(start, start + size) for start in range(0, len(weights), size))
    rows = np.flatnonzero(weights)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def take_rows(values: Array, rows: Indices | slice) -> Array:
    """Select rows of a matrix; several times faster than indexing when it is stored by column."""
    if values.flags.f_contiguous and not isinstance(rows, slice):
        return values.T.take(rows, axis=-1, mode="clip").T
    return values[rows]


def scale_rows(values: Array, factors: Array) -> Array:
    """Multiply each row of a vector or a matrix by its factor."""
    return (values.T * factors).T


def _outer(column: Array, row: Array) -> Array:
    return (np.asarray(row)[..., None] * column[:, 0]).T


def pivoted_cholesky(
    gram: Array, tolerance: float, squares: Array | None = None
) -> tuple[Array, Indices]:
    """Factor a Gram matrix that may be singular.

    Returns an upper-trapezoidal R, one row for each independent column, and an order of the
    columns, independent ones first, such that R'R is the Gram matrix in that order. A column is
    redundant relative to its sum of `squares`, by default the diagonal.
    """
    squares = gram.diagonal() if squares is None else squares
    scale = np.sqrt(np.maximum(squares, _TINY))
    scaled = gram / scale / scale[:, None]
    if not np.count_nonzero(scaled.diagonal() > tolerance):  # LAPACK always takes a first pivot
        return gram[:0], np.arange(len(gram))
    if len(gram) == 1:
        return np.sqrt(gram), np.arange(1)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=tolerance)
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
    # The columns of `effects` that are one variable's many levels. No row has two of them.
    absorbed: range = range(0)

    @classmethod
    def build(cls, dense: Array, categories: Sequence[Array]) -> Self:
        """Add these variables' dummies, and mark the largest for absorption if it is large."""
        if not categories:
            return cls(dense)
        edges = np.cumsum([0, *(len(np.unique(values)) - 1 for values in categories)])
        largest = max(map(range, edges[:-1], edges[1:]), key=len, default=range(0))
        return cls(dense, dummies(categories), largest if len(largest) >= MANY_LEVELS else range(0))

    @property
    def n_columns(self) -> int:
        """The number of regressors."""
        return self.dense.shape[1] + (0 if self.effects is None else self.effects.shape[1])

    def __getitem__(self, rows: Indices | slice) -> Self:
        effects = None if self.effects is None else self.effects[rows]
        return type(self)(take_rows(self.dense, rows), effects, self.absorbed)

    def select(self, columns: Mask) -> Self:
        """Return some of the columns."""
        dense, chosen = np.split(columns, [self.dense.shape[1]])
        kept = self.dense if dense.all() else self.dense[:, dense]
        if self.effects is None or not chosen.any():
            return type(self)(kept)
        ends = (int(chosen[:end].sum()) for end in (self.absorbed.start, self.absorbed.stop))
        return type(self)(kept, self.effects[:, np.flatnonzero(chosen)], range(*ends))

    @cached_property
    def parts(self) -> tuple["Design", scipy.sparse.csr_array]:
        """The other columns, and the absorbed dummies."""
        assert self.effects is not None
        is_level = np.isin(np.arange(self.n_columns) - self.dense.shape[1], self.absorbed)
        return self.select(~is_level), self.effects[:, self.absorbed.start : self.absorbed.stop]

    def to_array(self) -> Array:
        """Return all columns as one dense matrix."""
        return (
            self.dense if self.effects is None else np.hstack([self.dense, self.effects.toarray()])
        )

    def scaled(self, factors: Array) -> Self:
        """Multiply each row by its factor."""
        effects = None if self.effects is None else self.effects.multiply(factors[:, None])
        return type(self)(scale_rows(self.dense, factors), effects)

    def summed(self, factors: Array, groups: Indices, size: int) -> Self:
        """Add up the rows of each of `size` groups, each times its factor."""
        sums = scipy.sparse.csr_array(
            (factors, (groups, np.arange(len(groups)))), (size, len(groups))
        )
        effects = None if self.effects is None else scipy.sparse.csr_array(sums @ self.effects)
        return type(self)(np.array([sums @ column for column in self.dense.T]).T, effects)

    def cross(self, values: Array) -> Array:
        """Return X'values."""
        top = self.dense.T @ values
        return top if self.effects is None else np.concatenate([top, self.effects.T @ values])

    def cross_effects(self, other: "Design", weights: Array) -> Array:
        """Return X'W times the dummies of another design."""
        assert other.effects is not None
        weighted = scipy.sparse.csr_array(other.effects.multiply(weights[:, None])).T
        top = (weighted @ self.dense).T
        return (
            top if self.effects is None else np.vstack([top, (weighted @ self.effects).toarray().T])
        )

    def squares(self, weights: Array) -> Array:
        """Return the diagonal of X'WX."""
        top = weights @ self.dense**2
        return top if self.effects is None else np.append(top, self.effects.power(2).T @ weights)

    def predict(self, coefficients: Array) -> Array:
        """Return X times the coefficients."""
        split = self.dense.shape[1]
        # Stored by column, the result is several times faster to make and to use.
        fit = (
            (coefficients[:split].T @ self.dense.T).T
            if split != 1
            else _outer(self.dense, coefficients[0])
        )
        return fit if self.effects is None else fit + self.effects @ coefficients[split:]

    def gram(self, weights: Array) -> Array:
        """Return X'WX."""
        split, size = self.dense.shape[1], self.n_columns
        check_memory(
            5.0 * size**2,
            f"A regression with {size:,} columns",
            "Use categorical controls with fewer levels.",
        )
        if self.effects is None and self.dense.size < _BLOCK_ROWS:
            scaled = self.dense.T * np.sqrt(weights)
            return scaled @ scaled.T
        gram, is_plain = np.zeros((size, size)), (weights == 1).all()
        # Gathering the rows with any weight costs more than passing over a draw's empty third.
        is_sparse = 2 * np.count_nonzero(weights) < len(weights)
        for rows in row_blocks(weights if is_sparse else np.ones(len(weights), dtype=bool)):
            block = take_rows(self.dense, rows)
            block = block if is_plain else scale_rows(block, np.sqrt(weights[rows]))
            gram[:split, :split] += block.T @ block
        if self.effects is not None:
            gram[:, split:] = self.cross_effects(self, weights)
            gram[split:, :split] = gram[:split, split:].T
        return gram


def independent_columns(gram: Array, squares: Array) -> Indices:
    """Return columns that span those behind a Gram matrix, given their first sums of squares."""
    factor, order = pivoted_cholesky(gram, _REDUNDANT, squares)
    return order[: len(factor)]


class Projection:
    """Weighted least squares on one design. Redundant columns get a coefficient of zero.

    The design's absorbed dummies have a diagonal Gram matrix, so they are eliminated first, in
    time that is linear in their number. `gram` is that of what they leave of the other columns.
    """

    # Each row's share in a mean, if the design is only a constant.
    _shares: Array | None = None

    def __init__(self, design: Design, weights: Array, tolerance: float = _REDUNDANT) -> None:
        self.design, self.weights = design, weights
        self._levels = design.dense.shape[1] + np.arange(
            design.absorbed.start, design.absorbed.stop
        )
        self._others = np.arange(design.n_columns)
        if not len(self._levels):
            self.gram = design.gram(weights)
            self._squares, filled = self.gram.diagonal(), self._levels
        else:
            filled = self._eliminate()
        factor, order = pivoted_cholesky(self.gram, tolerance, self._squares)
        self._factor, self._pivots = factor[:, : len(factor)], order[: len(factor)]
        self.independent = np.concatenate([self._others[self._pivots], filled])
        self.rank = len(self.independent)
        if (
            design.n_columns == self.rank == 1
            and design.effects is None
            and (design.dense == 1).all()
        ):
            self._shares = weights / self.gram[0, 0]

    def _eliminate(self) -> Indices:
        """Take the absorbed levels out of the other columns, and return those with any weight."""
        self._others = np.delete(self._others, self._levels)
        rest, levels = self.design.parts
        weighted = scipy.sparse.csr_array(levels.multiply(self.weights[:, None])).T
        totals = levels.T @ self.weights
        self._inverse = np.divide(1.0, totals, out=np.zeros(len(totals)), where=totals > 0)
        self._cross = weighted @ rest.dense
        if rest.effects is None:
            overlap = self._cross.T @ scale_rows(self._cross, self._inverse)
        else:
            parts = [scipy.sparse.csr_array(self._cross), weighted @ rest.effects]
            self._cross = scipy.sparse.csr_array(scipy.sparse.hstack(parts))
            overlap = self._cross.T @ scipy.sparse.csr_array(
                self._cross.multiply(self._inverse[:, None])
            )
        whole = rest.gram(self.weights)
        self._squares, self.gram = whole.diagonal(), np.asarray(whole - overlap)
        return self._levels[totals > 0]

    def solve(self, cross: Array) -> Array:
        """Return (X'WX)⁻¹ times `cross`."""
        if not len(self._levels):
            return self._solve_others(cross)
        means, solution = scale_rows(cross[self._levels], self._inverse), np.empty_like(cross)
        others = self._solve_others(cross[self._others] - self._cross.T @ means)
        solution[self._others] = others
        solution[self._levels] = means - scale_rows(self._cross @ others, self._inverse)
        return solution

    def _solve_others(self, cross: Array) -> Array:
        if len(self._pivots) == len(cross) == 1:
            return cross / self.gram[0, 0]
        solution = np.zeros(cross.shape)
        if len(self._pivots) and cross.size:
            solution[self._pivots] = scipy.linalg.lapack.dpotrs(self._factor, cross[self._pivots])[
                0
            ]
        return solution

    def coefficients(self, values: Array) -> Array:
        """Regress each column of `values` on the design."""
        return self.solve(self.design.cross(scale_rows(values, self.weights)))

    def residuals(self, values: Array) -> Array:
        """Return what the design leaves of each column of `values`."""
        if self._shares is not None:
            return values - self._shares @ values
        fitted = self.design.predict(self.coefficients(values))
        return np.subtract(values, fitted, out=fitted)

    def influence(self, gradient: Array, residuals: Array) -> Array:
        """Return each row's effect on statistics with this gradient in the coefficients."""
        effects = self.design.predict(self.solve(gradient)).T
        return np.multiply(effects, residuals, out=effects).T

    def identifies(self, column: int) -> bool:
        """Tell whether the other columns leave this one any variation of its own."""
        if len(self._pivots) == len(self.gram):
            return True
        rest = self._others != column
        return len(independent_columns(self.gram[np.ix_(rest, rest)], self._squares[rest])) < len(
            self._pivots
        )
