"""Linear algebra on a game's Jacobian: its factors or its products, and Newton's method."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from prodfn.core.types import Array, Indices

TOLERANCE = 1e-10
_SMALL_MATRIX = 150
# The step of a product by differences, as a share of 1 + |x|.
_STEP = 1e-7
# A step with old factors costs far less than new ones, so it need only cut the residual to this.
_FAST = 0.25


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
    """Factorise by the LU that suits a matrix's size and entries. An operator gets GMRES."""
    if is_operator(jacobian):
        return iterative_factors(jacobian)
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


def is_operator(jacobian: Any) -> bool:
    """Tell whether a Jacobian is known only by its products."""
    return isinstance(jacobian, scipy.sparse.linalg.LinearOperator)


def products(function: Callable[[Array], Array], x: Array) -> Any:
    """Return a function's Jacobian at x as an operator. Each product costs one evaluation."""
    base, units = np.array(function(x.copy())), 1 + np.abs(x)

    def times(direction: Array) -> Array:
        direction = np.ravel(direction)
        step = _STEP / (np.abs(direction / units).max() or 1.0)
        try:
            change = function(x + step * direction) - base
        except ValueError:
            change = base * np.nan
        if not np.isfinite(change.sum()):
            raise FloatingPointError("The equations are not defined all around this point.")
        return change / step

    return scipy.sparse.linalg.LinearOperator((len(x), len(x)), times, dtype=float)


def iterative_factors(jacobian: Any, accuracy: float = 1e-5, rounds: int = 60) -> Factors:
    """Solve by GMRES, for systems whose LU would fill in. The sign stays unknown.

    Each round takes about 30 products. Newton's method needs no great accuracy, as it corrects
    itself, and products by differences allow none.
    """

    def solve(b: Array) -> Array:
        if not np.isfinite(b).all():
            return b * np.nan
        try:
            found, failed = scipy.sparse.linalg.gcrotmk(
                jacobian, b, rtol=accuracy, atol=0.0, maxiter=rounds, m=30, k=10
            )
        except ArithmeticError:
            failed = True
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
                return x, factors if size < _FAST * before else None
            if factors is None or not size < _FAST * before:
                if not (steps and np.isfinite(size)):
                    return None, None
                # Freed first, the old factors' memory serves again without page faults.
                factors = None
                factors, steps = game.factorize(x), steps - 1
            x = x - factors.solve(residual)
