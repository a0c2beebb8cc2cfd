"""A model's observations, and the pairs of consecutive periods that the estimator works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.polynomial import enough_nodes, interpolation_weights
from prodfn.core.numerics.regression import Design
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.controls import Controls
from prodfn.estimators.experience.counterfactual import Replay
from prodfn.estimators.experience.stock import OutputHistories

# What every fit reports beside the elasticities.
DERIVED = ("learning_rate", "mean_markup")


@dataclass(frozen=True, eq=False)
class Pairs:
    """One row for each pair of a firm's consecutive periods.

    `data` is indexed [period, variable, pair], where period 0 is the earlier one and the
    variables are the logs of (output, the flexible input, the states, spending, price). `stocks`
    is indexed [node, period, pair], with log experience at each of the persistences in `nodes`.
    """

    data: Array
    nodes: Array
    stocks: Array
    absorbed: Design

    def __len__(self) -> int:
        return self.data.shape[2]

    @cached_property
    def price(self) -> Array:
        """P, indexed [period, pair]."""
        return np.exp(self.data[:, -1])

    @cached_property
    def unit_cost(self) -> Array:
        """Spending for each unit of output, c = C/Q, indexed [period, pair]."""
        return np.exp(self.data[:, -2] - self.data[:, 0])

    def stock(self, persistence: float) -> Array:
        """Return log experience, indexed [period, pair]."""
        weights = interpolation_weights(self.nodes, np.array([persistence]))[0]
        return np.tensordot(weights, self.stocks, 1)

    def production(self, stock: Array) -> Array:
        """Return (output, flexible input, states, experience), indexed [period, variable, pair]."""
        return np.concatenate([self.data[:, :-2], stock[:, None]], axis=1)

    def euler_terms(self, stock: Array) -> Array:
        """Return (P_t, P_{t+1}, c_t, c_{t+1}, C_{t+1}/S_{t+1}), one row each."""
        spending_per_stock = np.exp(self.data[1, -2] - stock[1])
        return np.concatenate([self.price, self.unit_cost, spending_per_stock[None]])


def euler_equation(terms: Array, persistence: Array | float, discount: Array | float) -> Array:
    """Return (D, M, N), such that the Euler equation is D·θ_v + M·θ_s = N.

    See :eq:`experience-euler` in the manual.
    """
    price, next_price, cost, next_cost, spending_per_stock = terms
    carry = discount * persistence
    return np.array(
        [price - carry * next_price, discount * spending_per_stock, cost - carry * next_cost]
    )


def timing_instruments(production: Array) -> Array:
    """Return (k_t, s_t, q_{t-1}, v_{t-1}, k_{t-1}, s_{t-1}), one row each.

    See :eq:`experience-timing` in the manual.
    """
    return np.concatenate([production[1, 2:], production[0]])


def learning_rate(elasticities: Array) -> Array:
    """Return the share by which all inputs can fall, at given output, when experience doubles."""
    with np.errstate(all="ignore"):
        return 1 - np.exp2(-elasticities[..., -1] / elasticities[..., :-1].sum(axis=-1))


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
