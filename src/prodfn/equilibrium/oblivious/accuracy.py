"""How much an oblivious firm loses, after Weintraub, Benkard and Van Roy (2010).

Their bounds cover rivals' effect on profits. Here rivals also move a firm's state, through
spillovers, so we bound the gain by perfect foresight instead (Brown, Smith and Sun 2010).
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.resampling import spawn_seeds
from prodfn.core.jobs.parallel import map_in_batches
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.equations import IndustryEquations, LongRun

_NEGLIGIBLE = 1e-3


def tracking_gain(
    equilibrium: LongRun[IndustryEquations], histories: int, seed: int, n_jobs: int, progress: bool
) -> pd.DataFrame:
    """Average the gain over simulated industries, for three kinds of firm."""
    run, seeds = partial(_values, equilibrium), spawn_seeds(seed, histories)
    found = map_in_batches(
        run, seeds, batch_size=4, n_jobs=n_jobs, progress=progress, label="Histories"
    )
    foreseeing, oblivious = np.swapaxes(found, 0, 1)
    gains, values = foreseeing - oblivious, oblivious.mean(axis=0)
    firms = equilibrium.firms.ravel()
    by_size = np.argsort(firms)
    common = by_size[np.cumsum(firms[by_size]) > 0.01 * firms.sum()]
    worst = common[np.argmax(gains.mean(axis=0)[common] / values[common])]
    kinds = {
        "entrant": np.ravel(equilibrium.industry.entrants),
        "incumbents": firms,
        "worst state": 1.0 * (np.arange(len(firms)) == worst),
    }
    shares = pd.DataFrame({kind: gains @ mass / (values @ mass) for kind, mass in kinds.items()})
    return pd.DataFrame({"gain": shares.mean(), "std_error": shares.sem()})


def finite_history(
    equilibrium: LongRun[IndustryEquations], periods: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Any]]:
    """Yield whole numbers of firms, their spillovers and their transition, period by period."""
    industry, policy, means = equilibrium.industry, equilibrium._policy, equilibrium.firms
    firms = rng.poisson(means)
    for _ in range(periods):
        spillovers = industry.spillovers(1.0 * firms, policy if firms.any() else None)
        moves = scipy.sparse.csr_array(industry.moves(policy, spillovers))
        yield firms, spillovers, moves
        states = _next_states(moves, np.repeat(np.arange(firms.size), firms.ravel()), rng)
        firms = np.bincount(states, minlength=firms.size).reshape(firms.shape)
        firms += rng.poisson(equilibrium.entry_rate * np.asarray(industry.entrants))


def _next_states(moves: Any, states: Indices, rng: np.random.Generator) -> Indices:
    """Move each firm, and leave out those that exit."""
    edges = np.append(0.0, np.cumsum(moves.data))
    draws = edges[moves.indptr[states]] + rng.random(len(states))
    places = np.searchsorted(edges, draws, side="right") - 1
    return moves.indices[places[places < moves.indptr[states + 1]]]


def _values(
    equilibrium: LongRun[IndustryEquations], seeds: Sequence[np.random.SeedSequence]
) -> list[Array]:
    """Return the values of a foreseeing and of an oblivious firm, against each history."""
    industry, policy, values = equilibrium.industry, equilibrium._policy, equilibrium.values
    weights, beta = industry.weights(), industry.discount
    flows = policy.values.ravel() - beta * (policy.transition @ values.ravel())
    periods, found = int(np.log(_NEGLIGIBLE) / np.log(beta)) + 1, []
    for seed in seeds:
        history = list(finite_history(equilibrium, periods, np.random.default_rng(seed)))
        foreseeing, oblivious = values, values.ravel()
        for rivals, spillovers, moves in reversed(history):
            profits = industry.profits(np.vdot(rivals, weights) + weights)
            foreseeing = profits + industry.choose(foreseeing, spillovers).values
            oblivious = profits.ravel() + flows + beta * (moves @ oblivious)
        found.append(np.array([foreseeing.ravel(), oblivious]))
    return found
