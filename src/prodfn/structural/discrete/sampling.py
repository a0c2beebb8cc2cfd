"""Sampling error, clustered by market: by each cluster's influence, or by a bootstrap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prodfn.core.data.resampling import Generators, history_key, times_drawn
from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.play import MOST_DENSE
from prodfn.equilibrium.discrete.slopes import Slopes, solve_each
from prodfn.equilibrium.discrete.tables import Grid, Table
from prodfn.structural.discrete import likelihood
from prodfn.structural.discrete.likelihood import Fit
from prodfn.structural.discrete.linear import LinearGame, Replies, combined
from prodfn.structural.discrete.markets import Markets

# A draw's error of this size is far below what any number of draws could show.
_DRAW_TOLERANCE = 1e-5
_BATCH_ENTRIES = 4e5


@dataclass(frozen=True, eq=False)
class ClusterCounts:
    """A game, and each cluster's counts in sparse rows.

    `moves` counts the outcomes that follow each row of the rules, flattened from [row, outcome], if
    their chances are estimated. It is None if they are known.
    """

    game: LinearGame
    grid: Grid
    actions: Any
    moves: Any = None

    def counts(self, weights: Array | None = None) -> Array:
        """Return the counts of actions, in the sample or for each row of clusters' weights."""
        weights = np.ones((1, self.actions.shape[0])) if weights is None else weights
        return (weights @ self.actions).reshape(-1, *self.game.rules.bars.shape)

    @property
    def chances(self) -> Array:
        """The estimated chances of moves, indexed [row, outcome]; empty if they are known."""
        return np.empty((0, 0)) if self.moves is None else self.game.rules.chances[0, :, :, 0].T

    @property
    def batch_size(self) -> int:
        """How many draws to solve together."""
        unknowns = self.game.rules.bars[:, 1:].size
        return int(np.clip(_BATCH_ENTRIES / unknowns**2, 1, 100))

    def keys(self, markets: Markets, clusters: Indices) -> list[Array]:
        """Return what tells each cluster from the others, without their labels."""
        codes = markets.states, markets.profiles, markets.time, markets.group[markets.market]
        keys = [history_key(clusters, *codes)]
        if self.moves is not None:
            keys.append(self.moves @ np.arange(self.moves.shape[1]) ** 3)
        return keys

    def drawn_weights(self, ranks: Indices, rngs: Generators) -> Array:
        """Return how often each draw holds each cluster."""
        return np.array([times_drawn(rng, len(ranks))[ranks] for rng in rngs])

    def drawn_chances(self, weights: Array) -> Array:
        """Return each draw's `chances`. A row that a draw lacks keeps the sample's."""
        if self.moves is None:
            return np.empty((len(weights), 0))
        seen = (weights @ self.moves).reshape(-1, *self.chances.shape) + 1e-12 * self.chances
        return seen / seen.sum(axis=2, keepdims=True)

    def draws(self, method: str, fit: Fit, ranks: Indices, rngs: Generators) -> list[Array]:
        """Resample clusters, and return each draw's parameters and then its chances of moves."""
        weights, game = self.drawn_weights(ranks, rngs), self.game
        counts, chances = self.counts(weights), self.drawn_chances(weights)
        if self.moves is not None:
            game = replace(
                game, rules=replace(game.rules, chances=chances.swapaxes(1, 2)[..., None])
            )
        with np.errstate(all="ignore"):
            if method == "two_step":
                gains = likelihood.first_gains(game.rules, self.grid, counts)
                found = likelihood.two_step(game.best_replies(gains), counts)
            else:
                # The first round starts every draw at the estimate, so one set of columns serves.
                columns = likelihood.regressors(method, self.game, fit.params, fit.gains)
                start = np.repeat(fit.params, len(rngs), axis=0)
                params = likelihood.maximize(game.rules, columns, counts, start, 1e-2)
                gains = combined(columns, params)
                found = likelihood.repeat(method, game, counts, params, gains, _DRAW_TOLERANCE)
        rows = np.hstack([found.params, chances.reshape(len(rngs), -1)])
        return list(np.where(found.converged[:, None], rows, np.nan))

    def covariance(self, method: str, fit: Fit, first: Array) -> Array:
        """Return the sandwich for the parameters and then the chances of moves."""
        return sandwich(self.influence(method, fit, first)[0])

    def influence(
        self, method: str, fit: Fit, first: Array, by_outer_product: bool = False
    ) -> tuple[Array, Array]:
        """Return each cluster's effect on those estimates, and the gains' response to them.

        Each estimator sets some columns' scores to zero. The gains respond to the parameters and
        the moves through the equilibrium, or in two steps through one best reply to `first`.
        """
        size, counts = fit.params.shape[1], self.counts()
        replies = self.game.best_replies(first if method == "two_step" else fit.gains)
        slopes, choices = replies.slopes(fit.params), self.game.rules.choices(fit.gains)
        columns = (fit.columns if method == "epl" else replies.gains)[:, :size]
        response = slopes.solve(columns) if method == "npl" else columns
        if self.moves is not None:
            respond = replies.play.direct_response if method == "two_step" else slopes.response
            response = np.hstack([response, respond(self._on_moves(slopes))])
        by_cell = np.einsum("iabs,kibs->iask", choices.scores[0], columns[0])
        if method == "two_step":
            by_cell -= self._first_step(replies, slopes.operator(), choices, counts, columns)
        scores = self.actions @ by_cell.reshape(-1, size)
        curvature = likelihood.information(choices, counts, columns, response)
        if by_outer_product:
            curvature[0, :, :size] = scores.T @ scores
        on_moves = self.influence_on_moves()
        scores -= on_moves[:, self.chances.ravel() > 0] @ curvature[0, :, size:].T
        influence = np.hstack([solve_each(curvature[:, :, :size], scores.T[None])[0].T, on_moves])
        return influence - influence.mean(axis=0), response

    def _on_moves(self, slopes: Slopes) -> Array:
        """Return the flows of each chance above zero, which acts like a change in payoffs."""
        (rows, outcomes), rules = np.nonzero(self.chances), self.game.rules
        payoffs = []
        for values in slopes.values[0]:
            table = np.zeros((1, len(rows), *rules.later.shape[1:]))
            table[0, range(len(rows)), rows] = rules.discount * values[rules.later[outcomes, rows]]
            payoffs.append(Table(table, rules.groups))
        return slopes.play.flows(payoffs)

    def influence_on_moves(self) -> Array:
        """Return each cluster's effect on the flattened `chances`."""
        if self.moves is None:
            return np.empty((self.actions.shape[0], 0))
        seen = self.moves.toarray().reshape(-1, *self.chances.shape)
        totals = seen.sum(axis=2, keepdims=True)
        return ((seen - totals * self.chances) / totals.sum(axis=0)).reshape(len(seen), -1)

    @staticmethod
    def _first_step(
        replies: Replies, slopes: Any, choices: Any, counts: Array, columns: Array
    ) -> Array:
        """Return what one more observation takes from the scores, by moving the first estimate."""
        if not isinstance(slopes, np.ndarray):
            raise SpecificationError(
                f"Two-step errors are analytic for up to {MOST_DENSE:,} unknowns. Use "
                "se='bootstrap', or method='epl'."
            )
        seen, first = counts[0].sum(axis=1), replies.play.choices
        weighted = np.einsum(
            "is,isab,kibs->kias", seen, likelihood.own_information(choices)[0], columns[0]
        )
        pull = (weighted.reshape(len(weighted), -1) @ slopes).reshape(weighted.shape)
        moved = np.linalg.solve(
            likelihood.own_information(first)[0], first.scores[0].transpose(0, 3, 2, 1)
        )
        return np.einsum("kibs,isba,is->iask", pull, moved, 1 / (seen + likelihood.PRIOR_ROWS))


def sandwich(influence: Array) -> Array:
    """Return the covariance of estimates, from each cluster's effect on them."""
    return influence.T @ influence * len(influence) / max(len(influence) - 1, 1)
