"""A model's rows, and the pairs of consecutive periods that they form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.chebyshev import enough_nodes
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.controls import Controls
from prodfn.estimators.experience.counterfactual import Replay
from prodfn.estimators.experience.pairs import Pairs
from prodfn.estimators.experience.stock import OutputHistories


@dataclass(frozen=True, eq=False, kw_only=True)
class ExperienceData(Stored, tag="experience_data"):
    """The sample with its histories of output. Only the `chosen` rows enter an estimate."""

    sample: Sample
    histories: OutputHistories
    controls: Controls
    chosen: Mask
    output: Column
    inputs: Sequence[Column]
    spending: Column
    price: Column

    @cached_property
    def usable(self) -> Mask:
        """The chosen rows whose stock can be used."""
        return self.chosen & self.histories.usable

    @cached_property
    def is_later(self) -> Mask:
        """The usable rows that follow a usable row."""
        earlier = self.sample.lag_rows()
        return (earlier >= 0) & self.usable & self.usable[earlier]

    @cached_property
    def pair_rows(self) -> Indices:
        """The rows of the pairs, indexed [period, pair]."""
        return np.array([self.sample.lag_rows()[self.is_later], np.flatnonzero(self.is_later)])

    @property
    def log_revenue(self) -> Array:
        """Each row's log of price times output."""
        return self.sample[self.output] + (0.0 if self.price is None else self.sample[self.price])

    @cached_property
    def replay(self) -> Replay:
        """What the counterfactual needs."""
        spending, counted = self.sample[self.spending], np.flatnonzero(self.usable)
        return Replay.build(self.sample, self.histories, self.log_revenue, spending, counted)

    @property
    def pair_weights(self) -> Array:
        """Each pair's sampling weight, which is that of its later row."""
        return self.sample.weights[self.pair_rows[1]]

    def firm_sums(self, values: Array) -> Array:
        """Add up rows of values, one for each pair and already weighted, by firm."""
        return replace(self.sample, sampling_weights=None).firm_sums(values, self.pair_rows[1])

    def pairs_at(self, persistences: Array) -> Pairs:
        """Return the pairs, with stocks at these persistences."""
        sample, rows = self.sample, self.pair_rows
        check_memory(5.0 * len(persistences) * len(sample), "The stocks", "Use a narrower box.")
        price = self.log_revenue - sample[self.output]
        data = np.vstack([sample.matrix([self.output, *self.inputs, self.spending]).T, price])
        return Pairs(
            np.ascontiguousarray(np.swapaxes(data[:, rows], 0, 1)),
            persistences,
            np.ascontiguousarray(self.histories.stocks(persistences)[:, rows]),
            self.controls.motion_design(sample, rows[1], rows[0]),
        )

    def pairs_over(self, box: Array, tolerance: float) -> Pairs:
        """Return the pairs at enough persistences to interpolate the stocks across the box."""
        probes = self.pair_rows[1, :: max(1, self.pair_rows.shape[1] // 500)]

        def stocks(persistences: Array) -> Array:
            blocks = np.array_split(persistences, 8)
            return np.concatenate([self.histories.stocks(block)[:, probes] for block in blocks])

        return self.pairs_at(enough_nodes(stocks, box[0, 0], box[1, 0], tolerance))

    def series_at(self, theta: Array, persistence: float, sample: Sample) -> dict[str, Array]:
        """Return productivity and the other series of rows, with the weights of `sample`."""
        stock = self.histories.stocks(np.array([persistence]))[0]
        stock[~self.usable] = np.nan
        productivity = sample[self.output] - sample.matrix(self.inputs) @ theta[:-1]
        productivity -= theta[-1] * stock
        markups = theta[0] * np.exp(self.log_revenue - sample[self.spending])
        return {
            "productivity": productivity,
            "with_shock": productivity,
            "lagged": sample.lag(productivity),
            "residuals": productivity
            - np.average(productivity[self.pair_rows[1]], weights=self.pair_weights),
            "control_effects": np.zeros(len(sample)),
            "experience": stock,
            "markups": np.where(self.chosen, markups, np.nan),
            "weights": np.where(self.chosen, sample.weights, np.nan),
        }
