"""Simulated histories of a Markov chain."""

from typing import Any

import numpy as np

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices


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
