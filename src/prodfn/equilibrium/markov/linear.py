"""Linear algebra on a game's Jacobian: solves, Newton's method and the spectral radius."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from prodfn.core.types import Array, Indices

TOLERANCE = 1e-10
_SMALL_MATRIX, _SMALL_BLOCK, _LARGEST_DENSE = 150, 200, 4000
_POWER = 32


class Factors(NamedTuple):
    """A factorised Jacobian, and the sign of its determinant; 0 if that is not known."""

    solve: Callable[[Array], Array]
    sign: float


class SquareSystem(Protocol):
    """A square system, such as a game's."""

    def residual(self, x: Array) -> Array:
        """Return the equations' errors."""

    def factorize(self, x: Array) -> Factors:
        """Factorise their Jacobian."""


def dense_factors(jacobian: Array) -> Factors:
    """Factorise by dense LU. A singular matrix solves to NaN."""
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(jacobian)
    sign = np.sign(lu.diagonal()).prod() * (-1) ** np.count_nonzero(pivots - np.arange(len(lu)))
    if abs(sign) != 1:
        return Factors(lambda b: b * np.nan, 0.0)
    return Factors(lambda b: scipy.linalg.lapack.dgetrs(lu, pivots, b)[0], float(sign))


def any_factors(jacobian: Any) -> Factors:
    """Factorise a matrix by the LU that suits its size and its share of entries."""
    is_sparse, size = scipy.sparse.issparse(jacobian), np.shape(jacobian)[0]
    entries = jacobian.nnz if is_sparse else np.count_nonzero(jacobian)
    if size > _SMALL_MATRIX and entries < 0.1 * size**2:
        return sparse_factors(jacobian)
    return dense_factors(jacobian.toarray() if is_sparse else np.asarray(jacobian, dtype=float))


def sparse_factors(jacobian: Any) -> Factors:
    """Factorise by sparse LU. A singular matrix solves to NaN."""
    try:
        lu = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(jacobian), diag_pivot_thresh=0.1)
    except RuntimeError:
        return Factors(lambda b: b * np.nan, 0.0)
    sign = np.prod(np.sign(lu.U.diagonal())) * _parity(lu.perm_r) * _parity(lu.perm_c)
    return Factors(lu.solve, float(sign))


def iterative_factors(jacobian: Any) -> Factors:
    """Solve by GMRES, for systems whose LU would fill in. The sign stays unknown."""
    matrix = scipy.sparse.csr_array(jacobian)

    def solve(b: Array) -> Array:
        found, failed = scipy.sparse.linalg.gcrotmk(matrix, b, rtol=1e-7, maxiter=100, m=30, k=10)
        return b * np.nan if failed else found

    return Factors(solve, 0.0)


def _parity(permutation: Indices) -> int:
    size = len(permutation)
    graph = scipy.sparse.csr_matrix((np.ones(size), permutation, np.arange(size + 1)))
    return (-1) ** (size - scipy.sparse.csgraph.connected_components(graph)[0])


def reachable(tolerance: float, x: Array) -> float:
    """Widen a tolerance for values in the thousands and beyond, where rounding would exceed it."""
    return tolerance * max(1.0, float(np.abs(x).max()) / 1000)


def newton(
    game: SquareSystem, x: Array, tolerance: float = TOLERANCE, steps: int = 12
) -> Array | None:
    """Polish a point by Newton's method; None if it does not converge in this many steps."""
    return newton_with_factors(game, x, tolerance, steps)[0]


def newton_with_factors(
    game: SquareSystem, x: Array, tolerance: float, steps: int
) -> tuple[Array | None, Factors | None]:
    """Return what `newton` does, and its last factors if a step with them still converged fast.

    While the residual falls fast, the last factorisation serves again and no step is counted.
    """
    size, factors = np.inf, None
    with np.errstate(all="ignore"):
        while True:
            residual = game.residual(x)
            before, size = size, np.abs(residual).max()
            if size < reachable(tolerance, x):
                return x, factors if size < 0.1 * before else None
            if factors is None or not size < 0.1 * before:
                if not (steps and np.isfinite(size)):
                    return None, None
                # Freed first, the old factors' memory serves again without page faults.
                factors = None
                factors, steps = game.factorize(x), steps - 1
            x = x - factors.solve(residual)


def spectral_radius(matrix: Any) -> float:
    """Return the largest modulus of an eigenvalue.

    A reducible matrix, as without forgetting, misleads iterative methods, so we take its diagonal
    blocks one by one.
    """
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        start = np.random.default_rng(0).standard_normal(matrix.shape[0])
        try:
            found = scipy.sparse.linalg.eigs(matrix, 1, v0=start, tol=1e-4, maxiter=50)[0]
        except scipy.sparse.linalg.ArpackError:
            return np.nan
        return float(np.abs(found).max())
    matrix = scipy.sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    radius = np.abs(matrix.diagonal()[sizes[labels] == 1]).max(initial=0)
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        radius = max(radius, _block_radius(matrix[members][:, members]))
    return float(radius)


def _block_radius(block: Any) -> float:
    size = block.shape[0]

    def power(vector: Array) -> Array:
        # Eigenvalues crowd near the discount factor; those of a high power lie far apart.
        for _ in range(_POWER):
            vector = block @ vector
        return vector

    if size > _SMALL_BLOCK:
        operator = scipy.sparse.linalg.LinearOperator(block.shape, power, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        try:
            found = scipy.sparse.linalg.eigs(
                operator, k=2, ncv=24, v0=start, tol=1e-7, maxiter=200, return_eigenvectors=False
            )
            return float(np.abs(found).max() ** (1 / _POWER))
        except scipy.sparse.linalg.ArpackError:
            if size > _LARGEST_DENSE:
                return np.nan
    return float(np.abs(np.linalg.eigvals(block.toarray())).max())
