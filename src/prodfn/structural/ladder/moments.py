"""Moments of the ladder game, for MSM and Laplace."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.equilibrium.markov.iteration import iterate
from prodfn.structural.ladder.observed import LadderDecisions


def solved(game: LadderGame, start: Array | None = None, tolerance: float = 1e-10) -> Any:
    """Return the equilibrium that the iteration reaches, or raise if it reaches none."""
    fits = start is not None and len(start) == len(game.initial_guess())
    x = np.array(start) if fits else game.initial_guess()
    found = iterate(game, x, tolerance=tolerance, max_iterations=5000)
    if not found.converged:
        raise EstimationError("Pakes-McGuire finds no equilibrium")
    return found


def moment_problem(game: LadderGame, decisions: LadderDecisions) -> dict[str, Any]:
    """Match mean investment, exit and entry, alone and times the own rung and the rivals' sum.

    The model is given the data's states, so the panel need not be in its long run. Investment
    enters only through means, so errors of mean zero in it do no harm.
    """
    states, times = decisions.states, np.ones(decisions.industry.max() + 1)
    is_in, rivals = states[:, 0] > 0, states[:, 1:].sum(axis=1)
    terms = {"": 1.0, " × rung": states[:, 0], " × rivals' rungs": rivals}
    # A firm that exits invests nothing.
    spent = np.where((decisions.stays == 0) & ~decisions.is_entrant, 0.0, decisions.investment)
    has_amount = decisions.means(decisions.investment, times)[1]
    has_stayed = decisions.means(np.where(decisions.stays == 1, 1.0, np.nan), times)[1]
    # Where some stayers' investment is missing, the others stand for them.
    spent = spent * (has_stayed / np.maximum(has_amount, 1))[decisions.state]
    spent = np.where(np.isnan(decisions.stays), np.nan, np.nan_to_num(spent))
    spent[((has_stayed > 0) & (has_amount == 0))[decisions.state]] = np.nan
    choices = {
        "investment": (spent, is_in),
        "stays": (decisions.stays, is_in),
        "enters": (decisions.stays, ~is_in),
    }
    data, weights, surprises = {}, {}, {}
    for choice, (values, where) in choices.items():
        means, counts = decisions.means(values, times)
        # A state's own mean takes one degree of freedom from its rows.
        gaps = (values - means[decisions.state]) * np.sqrt(counts / np.maximum(counts - 1, 1))[
            decisions.state
        ]
        for label, term in terms.items():
            weight = where * term / max(counts @ where, 1)
            if (own := decisions.by_industry(gaps * weight[decisions.state])).std() > 1e-12:
                name = choice + label
                weights[name], surprises[name] = (choice == "investment", weight * counts), own
                data[name] = np.nan_to_num(means) @ weights[name][1]
    if len(times) <= 2 * len(data) or not data:
        raise SpecificationError(
            "The moments need some entry or exit, and more than twice as many industries as "
            "moments."
        )
    is_spending, matrix = map(np.array, zip(*weights.values(), strict=True))
    seats = game._space.position(states)
    return {
        "simulate": partial(
            _expected, game, solved(game).x, seats, is_spending, matrix, pd.Index(list(data))
        ),
        "moments": pd.Series(data),
        "moments_cov": pd.DataFrame(surprises).cov() * len(times),
        "simulations": math.inf,
    }


def _expected(
    game: LadderGame,
    start: Array,
    seats: Indices,
    is_spending: Array,
    weights: Array,
    names: pd.Index,
    params: pd.Series,
    _: Any,
) -> pd.DataFrame:
    _, investment, stays = solved(game.replace(**params), start, 1e-7).x.reshape(3, -1)[:, seats]
    found = np.where(is_spending, weights @ (stays * investment), weights @ stays)
    return pd.DataFrame(found[None], columns=names)
