"""The rows of the second stage, and its equations written out on them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.numerics.polynomial import Exponents
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.motion.first_stage import FirstStage
from prodfn.estimators.motion.laws import Law, PolynomialLaw
from prodfn.estimators.motion.moments import loadings, monomial_gram, nested_gram
from prodfn.estimators.motion.survival import Survival


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """What all draws share: the rows with a lag, and their data.

    `inputs`, called `names`, are those that the second stage estimates. `absorbed` holds the law
    of motion's constant and controls, and `control_columns` the places there of those whose
    coefficients are reported. With no `instruments`, the stage is least squares. `with_shock` adds
    the output shock to the residual, as Olley-Pakes and Levinsohn-Petrin do.
    """

    rows: Indices
    lag_rows: Indices
    inputs: Array
    lagged_inputs: Array
    drivers: Array
    instruments: Array
    absorbed: Design
    control_columns: Mapping[str, int]
    with_shock: bool
    origin: Array
    names: Sequence[Column] = ()
    # If the inputs are all the monomials in a few variables: their exponents, and the means that
    # `lagged_inputs` are net of.
    input_exponents: Exponents = ()
    lagged_means: Array | None = None

    @property
    def n_inputs(self) -> int:
        """The number of elasticities to find."""
        return self.inputs.shape[1]

    @property
    def n_instruments(self) -> int:
        """The number of moments; zero for least squares."""
        return self.instruments.shape[1]


class SecondStage:
    """One weighted sample's rows with a lag, given its first stage and survival probit.

    `current` and `lagged` hold (net Φ, inputs), centred. `drivers` holds the other arguments of
    the law of motion, centred, with the survival probability last.
    """

    def __init__(
        self, layout: Layout, sample: Sample, first: FirstStage, survival: Survival | None
    ) -> None:
        self.layout, self.sample, self.first, self.survival = layout, sample, first, survival
        self.weights = sample.weights.take(layout.rows)
        self.total_weight = float(self.weights.sum())
        self.absorbed = Projection(layout.absorbed, self.weights)
        self.current = self._components(first.phi.take(layout.rows), layout.inputs)
        self.lagged = self._components(first.phi.take(layout.lag_rows), layout.lagged_inputs)
        drivers = layout.drivers
        if survival is not None:
            drivers = np.column_stack([drivers, survival.probability[layout.lag_rows]])
        self.drivers = self._centred(drivers)
        self.shock = (
            first.residuals.take(layout.rows) if layout.with_shock else np.zeros(len(self.weights))
        )
        self._grams: dict[PolynomialLaw, Array] = {}
        self._last_motion: tuple[Any, Any] = None, None

    def fixed_columns(self) -> Array:
        """Return (net Φ, inputs, instruments, shock): the columns that no elasticity changes."""
        return np.concatenate([self.current.T, self.layout.instruments.T, self.shock[None]]).T

    def gram(self, law: PolynomialLaw) -> Array:
        """Return the covariance of the law's monomials and the fixed columns."""
        if law not in self._grams:
            variables = (
                np.concatenate([self.lagged.T, self.drivers.T]).T
                if self.drivers.size
                else self.lagged
            )
            fixed = [self.current, self.layout.instruments, self.shock[:, None]]
            if (means := self.layout.lagged_means) is None or self.drivers.size:
                self._grams[law] = monomial_gram(law, variables, fixed, self.absorbed)
            else:
                # Weights move the centre, by what the first row shows.
                offsets = means + self.layout.lagged_inputs[0] - self.lagged[0, 1:]
                inputs = self.layout.input_exponents, offsets
                self._grams[law] = nested_gram(law, variables, *inputs, fixed, self.absorbed)
        return self._grams[law]

    def linear_gram(self) -> Array:
        """Return `gram` for the linear law, which is a part of any other polynomial law's."""
        n_drivers = self.drivers.shape[1]
        linear = PolynomialLaw.build(1, [False] * n_drivers, [1] * n_drivers)
        known = next(iter(self._grams.values())) if self._grams else self.gram(linear)
        n_fixed = self.current.shape[1] + self.layout.n_instruments + 1
        kept = [*range(self.lagged.shape[1] + n_drivers), *range(-n_fixed, 0)]
        return known[kept][:, kept]

    def motion(self, law: Law, elasticities: Array) -> "Motion":
        """Return the law of motion at the estimate, which the errors and the series both need."""
        key = law, elasticities.tobytes()
        if self._last_motion[0] != key:
            # A copy spares a circle of references, which would hold the rows until a collection.
            self._last_motion = key, Motion(copy.copy(self), law, elasticities)
        return self._last_motion[1]

    def firm_sums(self, values: Array) -> Array:
        """Add up second-stage rows by firm."""
        return self.sample.firm_sums(values, self.layout.rows)

    def _components(self, phi: Array, inputs: Array) -> Array:
        components = np.empty((1 + inputs.shape[1], len(phi)))
        components[0], components[1:] = phi - inputs @ self.layout.origin, inputs.T
        components -= (components @ self.weights / self.total_weight)[:, None]
        return components.T

    def _centred(self, values: Array) -> Array:
        return values - self.weights @ values / self.total_weight


def productivity(components: Array, origin: Array, elasticities: Array) -> Array:
    """Return ω = Φ - β·x, from columns of (Φ net of origin·x, x). See :eq:`proxy-productivity`."""
    return components @ loadings(origin, elasticities)


def innovation(omega: Array, terms: Array, coefficients: Array) -> Array:
    """Return ξ_t = ω_t - g(ω_{t-1}), where g is a sum of terms. See :eq:`proxy-motion`."""
    return omega - terms @ coefficients


class Motion:
    """The regression ω_t = g(ω_{t-1}, drivers) + controls + ξ_t at given elasticities."""

    def __init__(self, stage: SecondStage, law: Law, elasticities: Array) -> None:
        self.stage, self.law = stage, law
        self.lagged_productivity = productivity(stage.lagged, stage.layout.origin, elasticities)
        self.productivity = productivity(stage.current, stage.layout.origin, elasticities)
        self.terms = law(self.lagged_productivity, stage.drivers)
        omega, terms = map(stage.absorbed.residuals, (self.productivity, self.terms))
        self.projection = Projection(Design(terms), stage.weights)
        self.coefficients = self.projection.coefficients(omega)
        self.innovations = innovation(omega, terms, self.coefficients)

    def control_coefficients(self) -> Array:
        """Return the coefficients of the layout's `control_columns`."""
        left = innovation(self.productivity, self.terms, self.coefficients)
        return self.stage.absorbed.coefficients(left)[[*self.stage.layout.control_columns.values()]]

    @cached_property
    def shock(self) -> Array:
        """The output shock, net of the constant and the controls."""
        stage = self.stage
        return stage.absorbed.residuals(stage.shock) if stage.layout.with_shock else stage.shock

    @property
    def residuals(self) -> Array:
        """ξ, or for Olley-Pakes and Levinsohn-Petrin ξ + ε."""
        return self.innovations + self.shock

    def on_all_rows(self) -> Array:
        """Return the innovations for the sample's rows, with NaN where there is no lag."""
        innovations = np.full(len(self.stage.sample), np.nan)
        innovations[self.stage.layout.rows] = self.innovations
        return innovations
