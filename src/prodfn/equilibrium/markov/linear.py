"""A game's Jacobian: by differences, by its factors or by its products, and Newton's method.

Unknowns that share no equation can be moved together (Curtis, Powell and Reid 1974), so a Jacobian
costs a few dozen evaluations at any size. Which unknowns share an equation is learnt by trial. An
entry may be zero at one point and not at the next, so each Jacobian is checked in a further
direction, and the pattern grows when that fails.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices

TOLERANCE = 1e-10
_SMALL_MATRIX = 150
# The step of a product by differences, as a share of 1 + |x|.
_STEP = 1e-7
# A step with old factors costs far less than new ones, so it need only cut the residual to this.
_FAST = 0.25
Function: TypeAlias = Callable[[Array], Array]
_PROBE = 1e-2
_ROUNDING, _MISMATCH = 1e-13, 1e-4
SMALL = 60
_GROUPS, _DENSE_SHARE = 64, 0.25
# Any Jacobian this small is worth forming. A larger one must be sparse, as the work of colouring
# and factorising it grows with its size times the square of a row's entries.
_ALWAYS_FORMED, _NEVER_FORMED, _MOST_WORK = 2000, 50_000, 1e7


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


def nearby_root(
    game: SquareSystem, x: Array, tolerance: float = TOLERANCE, steps: int = 12
) -> Array | None:
    """Polish a point by Newton's method; None if it does not converge in this many steps."""
    return newton_with_factors(game, x, tolerance, steps)[0]


def newton_with_factors(
    game: SquareSystem, x: Array, tolerance: float, steps: int
) -> tuple[Array | None, Factors | None]:
    """Return the `nearby_root`, and its last factors if a step with them still converged fast.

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


def dense_differences(function: Function, x: Array) -> Array:
    """Return the Jacobian from one evaluation for each unknown."""
    check_memory(2.0 * len(x) ** 2, "A Jacobian by differences", "Write the game's jacobian.")
    base, columns = function(x), np.empty((len(x), len(x)))
    for i, step in enumerate(_STEP * (1 + np.abs(x))):
        moved = x.copy()
        moved[i] += step
        columns[i] = (function(moved) - base) / (moved[i] - x[i])
    return columns.T


class Differences:
    """Differentiates functions of one size, and remembers where their entries have been."""

    def __init__(self, size: int) -> None:
        self._is_dense = size <= SMALL
        # The pattern and the colour of each column. Threads share this, so it changes as one.
        self._plan: tuple[Any, Indices] = (
            scipy.sparse.identity(size, format="csc"),
            np.zeros(size, int),
        )
        self._is_worth_forming = True if size <= _ALWAYS_FORMED else None
        self._direction = np.random.default_rng(0).uniform(0.5, 1.5, size)

    def is_worth_forming(self, function: Function, x: Array) -> bool:
        """Tell whether the matrix costs less than working with its products."""
        if self._is_worth_forming is None:
            moved = np.random.default_rng(0).random(len(x)) < 1 / _GROUPS
            changed = _changes(function, x, _PROBE * (1 + np.abs(x)) * moved, np.array(function(x)))
            entries = -_GROUPS * math.log(max(1 - changed.mean(), 1e-9))
            self._is_worth_forming = len(x) <= _NEVER_FORMED and len(x) * entries**2 < _MOST_WORK
        return self._is_worth_forming

    def jacobian(self, function: Function, x: Array) -> Any:
        """Return the Jacobian at x as a sparse matrix."""
        if self._is_dense:
            return scipy.sparse.csr_array(dense_differences(function, x))
        base = np.array(function(x))
        found = self._by_colour(function, x, base)
        step = _STEP * (1 + np.abs(x)) * self._direction
        gap = np.abs(function(x + step) - base - found @ step)
        if not (gap > _MISMATCH * (abs(found) @ step) + _noise(x, base)).any():
            return found
        pattern = _pattern(function, x, base)
        if pattern is None:
            self._is_dense = True
            return self.jacobian(function, x)
        pattern = scipy.sparse.csc_matrix(pattern + self._plan[0])
        rows = pattern.tocsr()
        self._plan = pattern, _colours(pattern.indptr, pattern.indices, rows.indptr, rows.indices)
        return self._by_colour(function, x, base)

    def _by_colour(self, function: Function, x: Array, base: Array) -> Any:
        (pattern, colours), moved = self._plan, x + _STEP * (1 + np.abs(x))
        points = (np.where(colours == colour, moved, x) for colour in range(colours.max() + 1))
        changes = np.array([function(point) - base for point in points])
        columns = np.repeat(np.arange(len(x)), np.diff(pattern.indptr))
        entries = changes[colours[columns], pattern.indices] / (moved - x)[columns]
        parts = entries, pattern.indices.copy(), pattern.indptr.copy()
        found = scipy.sparse.csc_array(parts, shape=pattern.shape)
        found.eliminate_zeros()
        return found


def _noise(x: Array, base: Array) -> float:
    return _ROUNDING * (1 + float(np.abs(x).max() + np.abs(base).max()))


def _pattern(function: Function, x: Array, base: Array) -> Any:
    """Return where the Jacobian has entries; None if that is nearly everywhere.

    We move the unknowns in random groups. An equation depends on an unknown only if it changed with
    every group that held it, and a few rounds leave almost no false entries.
    """
    size, rng, groups = len(x), np.random.default_rng(0), _GROUPS
    rounds: list[tuple[Indices, Array]] = []
    false_entries = float(size)
    while false_entries > 0.05:
        groups = size if 8 * groups > size else groups
        check_memory(size * groups / 4, "A Jacobian by differences", "Write the game's jacobian.")
        labels = rng.permutation(size) % groups
        steps = _PROBE * (1 + np.abs(x)) * rng.uniform(0.5, 1.5, size)
        changed = np.array(
            [_changes(function, x, steps * (labels == g), base) for g in range(groups)]
        )
        if groups < size and changed.mean() > 0.5:
            groups *= 4
            continue
        if groups == size and changed.mean() > _DENSE_SHARE:
            return None
        rounds.append((labels, changed))
        false_entries *= changed.mean() * (groups < size)
    blocks = [
        scipy.sparse.csr_matrix(
            np.all([changed[labels[some]] for labels, changed in rounds], axis=0)
        )
        for some in np.array_split(np.arange(size), math.ceil(size * size / 2e6))
    ]
    return scipy.sparse.vstack(blocks).T


def _changes(function: Function, x: Array, step: Array, base: Array) -> Array:
    """Tell which equations a step moves. One that leaves the game's domain is shortened."""
    try:
        with np.errstate(all="ignore"):
            gap = np.abs(function(x + step) - base)
    except (ArithmeticError, ValueError):
        gap = base * np.nan
    if not np.isfinite(gap).all():
        gap = np.abs(function(x + step * (_STEP / _PROBE)) - base)
    return ~(gap <= _noise(x, base))


@uninterrupted
@kernel
def _colours(
    column_starts: Indices, rows: Indices, row_starts: Indices, columns: Indices
) -> Indices:
    """Give each column the first colour that no column with a row in common has."""
    size = len(column_starts) - 1
    colours, taken_by = np.full(size, size), np.full(size + 1, -1)
    for j in range(size):
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            for other in columns[row_starts[i] : row_starts[i + 1]]:
                taken_by[colours[other]] = j
        colours[j] = 0
        while taken_by[colours[j]] == j:
            colours[j] += 1
    return colours
