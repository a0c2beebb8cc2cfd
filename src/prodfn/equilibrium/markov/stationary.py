"""A Markov chain's stationary distribution, and simulated histories.

We solve μ·(I - (1 - ε)·P) = ε·μ₀, the distribution of a chain that restarts with a tiny probability
ε. That covers transient states, several closed classes and cycles alike. Elimination in the manner
of Grassmann, Taksar and Heyman (1985) never subtracts, so ε can be far below rounding, and so can
the rates at which the chain moves between its modes.
"""

from typing import Any

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices

_RESTART, _ROUGH_RESTART = 1e-200, 1e-10
_MOST_OPERATIONS = 2e10


def limiting_distribution(transition: Any, start: Array) -> Array:
    """Return the long-run distribution from a starting one. The moves may be an operator."""
    if isinstance(transition, scipy.sparse.linalg.LinearOperator):
        if (found := _by_products(transition.T, start)) is None:
            raise EstimationError("The long run is not found, as the chain mixes too slowly.")
        return found / found.sum()
    matrix = _graph(transition)
    steps = scipy.sparse.csgraph.dijkstra(
        matrix, indices=np.flatnonzero(start), unweighted=True, min_only=True
    )
    states = np.flatnonzero(np.isfinite(steps))
    states = states[scipy.sparse.csgraph.reverse_cuthill_mckee(matrix[states][:, states])]
    moves = matrix[states][:, states].tocoo()
    width = int(np.abs(moves.row - moves.col).max(initial=0))
    if len(states) * float(width) ** 2 < _MOST_OPERATIONS:
        band = np.zeros((len(states), 2 * width + 1))
        band[moves.row, moves.col - moves.row + width] = moves.data
        visits: Any = _eliminate(band, start[states] * _RESTART)
    else:
        visits = _by_products(moves.T.tocsr(), start[states])
        if visits is None:
            system = scipy.sparse.identity(len(states)) - (1 - _ROUGH_RESTART) * moves
            visits = np.maximum(scipy.sparse.linalg.spsolve(system.T.tocsc(), start[states]), 0)
    limit = np.zeros(len(start))
    limit[states] = visits / visits.sum()
    return limit


def missed_classes(transition: Any, limit: Array) -> int:
    """Count the sets of states that are never left, and that a limiting distribution leaves out."""
    moves = _graph(transition)
    number, labels = scipy.sparse.csgraph.connected_components(moves, connection="strong")
    sources, targets = np.repeat(labels, np.diff(moves.indptr)), labels[moves.indices]
    is_left = np.bincount(sources[sources != targets], minlength=number) > 0
    return int((~is_left & (np.bincount(labels, limit) == 0)).sum())


def _graph(transition: Any) -> Any:
    matrix = scipy.sparse.csr_matrix(transition, copy=True)
    matrix.eliminate_zeros()
    # Older SciPy has graph routines only for short indices.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _by_products(onward: Any, start: Array) -> Array | None:
    """Solve μ = μ·P by GMRES from μ₀; None if that fails.

    Each correction of GMRES is some y·(I - P). That moves no mass between closed classes, so of all
    solutions it finds the one that μ₀ leads to.
    """
    system = scipy.sparse.linalg.LinearOperator(onward.shape, lambda x: x - onward @ x, dtype=float)
    found, failed = scipy.sparse.linalg.lgmres(
        system, -(system @ start), rtol=0.0, atol=1e-14, maxiter=200
    )
    return None if failed else np.maximum(start + found, 0)


@uninterrupted
@kernel
def _eliminate(band: Array, inflow: Array) -> Array:
    """Remove the states one by one, passing their flows on, and then fill in their mass."""
    size, width = len(band), band.shape[1] // 2
    leaks, outflows = np.full(size, _RESTART), np.empty(size)
    for k in range(size):
        ahead = min(width, size - 1 - k)
        onward = band[k, width + 1 : width + 1 + ahead]
        outflows[k] = leaks[k] + onward.sum()
        onward /= outflows[k]
        for j in range(ahead):
            inflow[k + 1 + j] += inflow[k] * onward[j]
        for i in range(1, ahead + 1):
            entering = band[k + i, width - i]
            if entering > 0:
                leaks[k + i] += entering * (leaks[k] / outflows[k])
                row = band[k + i, width - i + 1 :]
                for j in range(ahead):
                    row[j] += entering * onward[j]
    for k in range(size - 1, -1, -1):
        for i in range(1, min(width, size - 1 - k) + 1):
            inflow[k] += inflow[k + i] * band[k + i, width - i]
        inflow[k] /= outflows[k]
    return inflow


def draw_histories(
    moves: Any, start: Array, periods: int, number: int, rng: np.random.Generator
) -> Indices:
    """Return states indexed [history, period], from a first distribution and a CSR matrix."""
    check_memory(20.0 * periods * number, "This simulation", "Use fewer or shorter histories.")
    # One running total serves all rows, since each row adds one to it.
    totals = np.append(0.0, np.cumsum(np.maximum(moves.data, 0)))
    states = np.empty((periods, number), dtype=int)
    states[0] = rng.choice(len(start), number, p=start / start.sum())
    for t in range(1, periods):
        first, end = moves.indptr[states[t - 1]], moves.indptr[states[t - 1] + 1]
        reached = totals[first] + rng.random(number) * (totals[end] - totals[first])
        places = np.searchsorted(totals, reached, side="right") - 1
        states[t] = moves.indices[np.clip(places, first, end - 1)]
    return states.T
