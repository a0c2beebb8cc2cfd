"""Sparse Jacobians by differences, for games that state no derivatives.

Unknowns that share no equation can be moved together (Curtis, Powell and Reid 1974), so a Jacobian
costs a few dozen evaluations at any size. Which unknowns share an equation is learnt by trial. An
entry may be zero at one point and not at the next, so each Jacobian is checked in a further
direction, and the pattern grows when that fails.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices

Function: TypeAlias = Callable[[Array], Array]

# Steps, as shares of 1 + |x|: for a derivative, and for seeing whether there is one.
_STEP, _PROBE = 1e-7, 1e-2
_ROUNDING, _MISMATCH = 1e-13, 1e-4
SMALL = 60
_GROUPS, _DENSE_SHARE = 64, 0.25
# Any Jacobian this small is worth forming. A larger one must be sparse, as the work of colouring
# and factorising it grows with its size times the square of a row's entries.
_ALWAYS_FORMED, _NEVER_FORMED, _MOST_WORK = 2000, 50_000, 1e7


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
