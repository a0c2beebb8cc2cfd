"""The likelihood of each market's history, under unobserved heterogeneity.

Each row has a few latent classes: one for each type, or level of the hidden variable. The forward
algorithm weighs them period by period. A market's first state depends on what is unseen, so the
first weights are a logit in that state and the covariates (Wooldridge 2005). That suits a young
industry as well as one in its long run.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.tables import TransitionRules
from prodfn.equilibrium.discrete.tabulation import Grid
from prodfn.structural.discrete.markets import Markets, tally

# Normal priors keep the logit finite where a first state always has one type: the standard
# deviations of its constant, and of its slopes in standardised terms.
_CONSTANT_SD, _SLOPE_SD = 10.0, 3.0


class Weights(NamedTuple):
    """What the forward and backward passes find, by row."""

    # The log chances of the actions given the past, and of the move into the row.
    of_actions: Array
    of_moves: Array
    # Each class's probability before the row's actions, after them, and given the whole history.
    predicted: Array
    filtered: Array
    smoothed: Array
    # The slope of the log likelihood in the chance of each move between two classes.
    on_links: Array


class ForwardBackward:
    """The markets' rows, as places in the tables of a batch of games.

    A spell is a market's whole history or, if the hidden variable moves, a run without a gap.
    """

    def __init__(
        self, markets: Markets, grid: Grid, rules: TransitionRules, types: int, uses_moves: bool
    ) -> None:
        self.markets, self.grid, self.rules = markets, grid, rules
        self.n_classes = types * len(markets.unseen)
        self.states = markets.states[:, None] + np.repeat(markets.unseen, types)
        self.games = types * markets.group[markets.market, None] + np.arange(self.n_classes) % types
        self.count = types * len(markets.covariates)
        self.links = self._links() if uses_moves else None
        chances = self.link_chances(rules.chances, fill=False)
        self.is_linked = chances.sum(axis=(1, 2)) > 0
        is_lasting = not (chances * (1 - np.eye(self.n_classes))).any()
        self.opens = np.diff(markets.market, prepend=-1) > 0 if is_lasting else ~self.is_linked
        self.spells = self.opens.cumsum() - 1
        age = np.arange(len(self.spells)) - np.flatnonzero(self.opens)[self.spells]
        order = np.argsort(age, kind="stable")
        self._by_age = np.split(order, np.bincount(age).cumsum()[:-1])

    @cached_property
    def picks(self) -> Any:
        """For each row and class, its cells among those flattened from [game, player, a, state]."""
        players, actions, size = self.rules.infeasible.shape
        chosen = np.arange(players)[:, None] * actions + self.markets.actions
        cells = (self.games * players * actions + chosen[:, :, None]) * size + self.states
        places = np.tile(np.arange(self.states.size), players)
        return tally(
            places, cells.ravel(), self.states.size, self.count * self.rules.infeasible.size
        )

    @cached_property
    def features(self) -> Array:
        """The terms of the logit for each spell: a constant, and whatever varies at its start."""
        markets, first = self.markets, self.opens
        ranks = np.array(np.unravel_index(markets.states[first], self.grid.shape)).T
        terms = np.hstack([ranks, markets.covariates[markets.group[markets.market[first]]]])
        terms = terms[:, np.ptp(terms, axis=0) > 0]
        return np.column_stack([np.ones(len(terms)), (terms - terms.mean(0)) / terms.std(0)])

    @cached_property
    def precisions(self) -> Array:
        """The prior's precision for each coefficient of the logit, flattened from [guess, term]."""
        spreads = np.append(_CONSTANT_SD, np.full(self.features.shape[1] - 1, _SLOPE_SD))
        return np.tile(spreads**-2, self.n_classes - 1)

    def first_weights(self, coefficients: Array) -> Array:
        """Return each spell's chance of each guess, before any action is seen."""
        later = self.features @ coefficients.reshape(self.n_classes - 1, self.features.shape[1]).T
        return scipy.special.softmax(np.column_stack([np.zeros(len(later)), later]), axis=1)

    def link_chances(self, chances: Array, fill: bool = True) -> Array:
        """Return the chance of the move into each row, indexed [row, guess before, guess now].

        Across a gap, or a move that the game cannot make, the guess stays as it was.
        """
        shape = len(self.states), self.n_classes, self.n_classes
        found = np.zeros(shape) if self.links is None else self.links @ chances.ravel()
        found = found.reshape(shape)
        return (
            np.where(self.is_linked[:, None, None], found, np.eye(self.n_classes))
            if fill
            else found
        )

    def weigh(self, logs: Array, links: Array, first: Array) -> Weights:
        """Run both passes, given the log chances of each row's actions under each guess."""
        top = logs.max(axis=1)
        seen, predicted = np.exp(logs - top[:, None]), np.empty(logs.shape)
        filtered, (of_actions, of_moves) = np.empty(logs.shape), np.ones((2, len(logs)))
        predicted[self.opens] = first
        for age, rows in enumerate(self._by_age):
            if age:
                ahead = np.einsum("ra,rab->rb", filtered[rows - 1], links[rows])
                of_moves[rows] = ahead.sum(axis=1)
                predicted[rows] = ahead / of_moves[rows, None]
            joint = predicted[rows] * seen[rows]
            of_actions[rows] = joint.sum(axis=1)
            filtered[rows] = joint / of_actions[rows, None]
        later, pull = np.ones(logs.shape), seen / (of_actions * of_moves)[:, None]
        for rows in self._by_age[:0:-1]:
            later[rows - 1] = np.einsum("rab,rb->ra", links[rows], pull[rows] * later[rows])
        before = np.roll(filtered, 1, axis=0) * (self.is_linked & ~self.opens)[:, None]
        on_links = before[:, :, None] * (pull * later)[:, None]
        totals = np.log(of_actions) + top, np.log(of_moves)
        return Weights(*totals, predicted, filtered, filtered * later, on_links)

    def _links(self) -> Any:
        """Return the sparse matrix that takes the rules' flattened chances to `link_chances`."""
        rules, now = self.rules, np.flatnonzero(self.markets.earlier >= 0)
        before, n_classes = self.markets.earlier[now], self.n_classes
        rows, profiles = rules.groups.rows[self.states[before]], self.markets.profiles[before, None]
        games = self.games[before] * (len(rules.chances) > 1)
        places: list[Indices] = []
        cells: list[Indices] = []
        for outcome, later in enumerate(rules.later):
            r, old, new = np.nonzero(later[rows, profiles][:, :, None] == self.states[now, None])
            places.append((now[r] * n_classes + old) * n_classes + new)
            cell = games[r, old], outcome, rows[r, old], profiles[r, 0]
            cells.append(np.ravel_multi_index(cell, rules.chances.shape))
        shape = self.states.size * n_classes, rules.chances.size
        return tally(np.concatenate(places), np.concatenate(cells), *shape)
