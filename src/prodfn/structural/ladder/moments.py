"""Moments of the ladder game, for MSM and Laplace."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.statistics.gmm import inverse_root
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


class LadderMoments:
    """Mean investment, exit and entry, alone and times the own rung and the rivals' sum.

    The model is given the data's states, so the panel need not be in its long run. Investment
    enters only through means, so errors of mean zero in it do no harm.
    """

    def __init__(self, decisions: LadderDecisions) -> None:
        self.decisions, states = decisions, decisions.states
        is_in = states[:, 0] > 0
        terms = {
            "": np.ones(len(states)),
            " × rung": states[:, 0],
            " × rivals' rungs": states[:, 1:].sum(axis=1),
        }
        choices = {
            "investment": (_spending(decisions), is_in),
            "stays": (decisions.stays, is_in),
            "enters": (decisions.stays, ~is_in),
        }
        # For each moment: each row's choice, and the weight of a row in each state.
        self.parts: dict[str, tuple[Array, Array]] = {}
        for choice, (values, where) in choices.items():
            is_known = ~np.isnan(values) & where[decisions.state]
            if not is_known.any() or np.ptp(values[is_known]) == 0:
                continue
            for label, term in terms.items():
                if not label or np.ptp(term[decisions.state[is_known]]) > 0:
                    self.parts[choice + label] = values, where * term / is_known.sum()
        if not self.parts:
            raise SpecificationError("The moments need some investment, entry or exit.")

    def problem(self, game: LadderGame, clusters: Indices | None) -> dict[str, Any]:
        """Return the arguments of `MSM`, with the covariance of the residuals from a game's policy.

        Given the state, firms decide independently, so each row is its own cluster by default.
        """
        decisions, found = self.decisions, solved(game)
        seats, names = game._space.position(decisions.states), pd.Index(list(self.parts))
        _, investment, stays = found.x.reshape(3, -1)[:, seats]
        is_spending = names.str.startswith("investment")
        data, weights, residuals = [], [], []
        for (values, weight), spends in zip(self.parts.values(), is_spending, strict=True):
            policy = (stays * investment if spends else stays)[decisions.state]
            of_rows = weight[decisions.state] * ~np.isnan(values)
            data.append(of_rows @ np.nan_to_num(values))
            weights.append(np.bincount(decisions.state, of_rows, len(seats)))
            residuals.append(of_rows * np.nan_to_num(values - policy))
        covariance = np.array(residuals) @ np.transpose(residuals)
        arguments = {
            "simulate": partial(
                _expected, game, found.x, seats, is_spending, np.array(weights), names
            ),
            "moments": pd.Series(data, names),
            "moments_cov": covariance,
            "simulations": math.inf,
        }
        if clusters is None:
            return arguments
        # A few clusters would give noisy weights, so those stay the rows'.
        sums = np.array([np.bincount(clusters[decisions.industry], x) for x in residuals])
        root = inverse_root(covariance)
        return arguments | {"moments_cov": _clustered(sums), "weighting": root.T @ root}


def _spending(decisions: LadderDecisions) -> Array:
    """Return each row's investment, which is nothing for a firm that exits.

    Where a stayer's is missing, the other stayers in its state stand for it, with their noise.
    """
    ones, state = np.ones(decisions.industry.max() + 1), decisions.state
    has_stayed = (decisions.stays == 1) & ~decisions.is_entrant
    means, known = decisions.means(decisions.investment, ones)
    stayers = np.bincount(state, has_stayed, len(means))
    noise = np.nan_to_num(decisions.investment - means[state])
    spent = means[state] + noise * (stayers / np.maximum(known, 1))[state]
    is_unknown = np.isnan(decisions.stays) | ((stayers > 0) & (known == 0))[state]
    return np.where(is_unknown, np.nan, np.where(has_stayed, spent, 0.0))


def _clustered(sums: Array) -> Array:
    """Return the covariance of clusters' sums, widened as Student's t would widen an interval."""
    size, clusters = sums.shape
    if clusters <= 2 * size:
        raise SpecificationError(
            f"Clustering {size} moments needs more than {2 * size} clusters, and there are "
            f"{clusters}. Leave out `cluster`."
        )
    widening = scipy.special.stdtrit(clusters - 1, 0.975) / scipy.special.ndtri(0.975)
    return sums @ sums.T * widening**2 * clusters / (clusters - 1)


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
