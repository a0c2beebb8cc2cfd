"""Sampling error of any estimate of a discrete game, clustered by market."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from prodfn.core.data.resampling import (
    Generators,
    InferenceOptions,
    history_key,
    resample_clusters,
    times_drawn,
)
from prodfn.core.errors import ProdfnWarning
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.tabulation import Grid
from prodfn.structural.discrete.markets import Markets
from prodfn.structural.discrete.pseudo_likelihood import LinearGame
from prodfn.structural.discrete.specification_tests import SpecificationTests


class Ending(NamedTuple):
    """The end of the rounds or steps, and the equilibrium there."""

    converged: bool
    steps: int
    gains: Array
    # The actions by state, with whatever is unseen spread by its probability.
    counts: Array
    # Whether a parameter changes the transitions, and which equilibrium the steps followed.
    estimates_moves: bool = False
    followed: str = ""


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
        return (weights @ self.actions).reshape(-1, *self.game.rules.infeasible.shape)

    @property
    def chances(self) -> Array:
        """The estimated chances of moves, indexed [row, outcome]; empty if they are known."""
        return np.empty((0, 0)) if self.moves is None else self.game.rules.chances[0, :, :, 0].T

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

    def influence_on_moves(self) -> Array:
        """Return each cluster's effect on the flattened `chances`."""
        if self.moves is None:
            return np.empty((self.actions.shape[0], 0))
        seen = self.moves.toarray().reshape(-1, *self.chances.shape)
        totals = seen.sum(axis=2, keepdims=True)
        return ((seen - totals * self.chances) / totals.sum(axis=0)).reshape(len(seen), -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class GameEstimate(ABC):
    """What either optimiser finds in a sample, and the inference that they share."""

    markets: Markets
    clusters: Indices
    observed: ClusterCounts
    by_outer_product: bool = False

    @property
    @abstractmethod
    def values(self) -> Array:
        """The parameters, then any estimated transition probabilities, and then the rest."""

    @property
    @abstractmethod
    def ending(self) -> Ending:
        """Where the optimiser stopped."""

    @abstractmethod
    def warnings(self, has_errors: bool) -> Iterator[ProdfnWarning]:
        """Point out what casts doubt on the estimate, and on its errors if it has any."""

    @abstractmethod
    def covariance(self) -> Array:
        """Return the analytic covariance of the `values`."""

    @abstractmethod
    def bootstrap(self, options: InferenceOptions) -> Array:
        """Return draws of the `values`, by `_resampled`."""

    @abstractmethod
    def tests(self) -> SpecificationTests:
        """Test the model's specification."""

    @property
    def is_singular(self) -> bool:
        """Whether the errors are those of two steps, as the equilibrium is nearly singular."""
        return False

    def inference(self, options: InferenceOptions) -> Inference:
        """Return the `values` with the errors that were asked for."""
        names: list[Column] = list(range(len(self.values)))
        if options.se is None or not self.ending.converged:
            return Inference.without_errors(names, self.values)
        if options.se == "bootstrap":
            return Inference.from_draws(names, self.values, self.bootstrap(options))
        return Inference(names, self.values, self.covariance(), "analytic")

    def _resampled(self, draw: Any, options: InferenceOptions, size: int, layout: Indices) -> Array:
        """Draw in batches of this size. A checkpoint knows the clusters by their `layout`."""
        draws = resample_clusters(
            draw,
            self.observed.keys(self.markets, self.clusters),
            lambda: {"the estimates": self.values, "clusters": digest(layout)},
            batch_size=size,
            **options.drawing,
        )
        return np.array(draws)
