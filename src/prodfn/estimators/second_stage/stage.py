"""The second stage of one weighted sample: its observations, equations and moments."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.arguments import checked_array
from prodfn.core.data.checks import check_enough_lags, check_independent
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, SpecificationError, listing
from prodfn.core.numerics.newton import curvature
from prodfn.core.numerics.polynomial import Exponents
from prodfn.core.numerics.regression import Design, Projection, scale_rows, take_rows
from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.controls import Controls
from prodfn.estimators.first_stage import FirstStage
from prodfn.estimators.second_stage.law_of_motion import (
    GramColumns,
    InnovationMoments,
    Law,
    PolynomialLaw,
    cholesky_rows,
    loadings,
    monomial_gram,
    n_monomials,
    nested_gram,
    term_slopes,
)
from prodfn.estimators.second_stage.survival import Survival

# Beyond this many monomials, their Gram matrix costs more than passes over the rows.
_MOST_MONOMIALS = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class SecondStageData:
    """What all draws share: the rows with a lag, and their data.

    `inputs`, called `names`, are those that the second stage estimates. `absorbed` holds the law
    of motion's constant and controls, and `control_columns` the places there of those whose
    coefficients are reported. With no `instruments`, the stage is least squares. `with_shock` adds
    the output shock to the residual, as Olley-Pakes and Levinsohn-Petrin do. `origin` holds rough
    elasticities, such as those of OLS. Φ is kept net of them, for precision.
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
        self, data: SecondStageData, sample: Sample, first: FirstStage, survival: Survival | None
    ) -> None:
        self.data, self.sample, self.first, self.survival = data, sample, first, survival
        self.weights = sample.weights.take(data.rows)
        self.total_weight = float(self.weights.sum())
        self.absorbed = Projection(data.absorbed, self.weights)
        self.current = self._components(first.phi.take(data.rows), data.inputs)
        self.lagged = self._components(first.phi.take(data.lag_rows), data.lagged_inputs)
        drivers = data.drivers
        if survival is not None:
            drivers = np.column_stack([drivers, survival.probability[data.lag_rows]])
        self.drivers = self._centred(drivers)
        self.shock = (
            first.residuals.take(data.rows) if data.with_shock else np.zeros(len(self.weights))
        )
        self._grams: dict[PolynomialLaw, Array] = {}
        self._last_motion: tuple[Any, Any] = None, None

    def fixed_columns(self) -> Array:
        """Return (net Φ, inputs, instruments, shock): the columns that no elasticity changes."""
        return np.concatenate([self.current.T, self.data.instruments.T, self.shock[None]]).T

    def gram(self, law: PolynomialLaw) -> Array:
        """Return the covariance of the law's monomials and the fixed columns."""
        if law not in self._grams:
            variables = (
                np.concatenate([self.lagged.T, self.drivers.T]).T
                if self.drivers.size
                else self.lagged
            )
            fixed = [self.current, self.data.instruments, self.shock[:, None]]
            if (means := self.data.lagged_means) is None or self.drivers.size:
                self._grams[law] = monomial_gram(law, variables, fixed, self.absorbed)
            else:
                # Weights move the centre, by what the first row shows.
                offsets = means + self.data.lagged_inputs[0] - self.lagged[0, 1:]
                inputs = self.data.input_exponents, offsets
                self._grams[law] = nested_gram(law, variables, *inputs, fixed, self.absorbed)
        return self._grams[law]

    def linear_gram(self) -> Array:
        """Return `gram` for the linear law, which is a part of any other polynomial law's."""
        n_drivers = self.drivers.shape[1]
        linear = PolynomialLaw.build(1, [False] * n_drivers, [1] * n_drivers)
        known = next(iter(self._grams.values())) if self._grams else self.gram(linear)
        n_fixed = self.current.shape[1] + self.data.n_instruments + 1
        kept = [*range(self.lagged.shape[1] + n_drivers), *range(-n_fixed, 0)]
        return known[kept][:, kept]

    def motion(self, law: Law, elasticities: Array) -> "FittedLaw":
        """Return the law of motion at the estimate, which the errors and the series both need."""
        key = law, elasticities.tobytes()
        if self._last_motion[0] != key:
            # A copy spares a circle of references, which would hold the rows until a collection.
            self._last_motion = key, FittedLaw(copy.copy(self), law, elasticities)
        return self._last_motion[1]

    def firm_sums(self, values: Array) -> Array:
        """Add up second-stage rows by firm."""
        return self.sample.firm_sums(values, self.data.rows)

    def _components(self, phi: Array, inputs: Array) -> Array:
        components = np.empty((1 + inputs.shape[1], len(phi)))
        components[0], components[1:] = phi - inputs @ self.data.origin, inputs.T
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


class FittedLaw:
    """The regression ω_t = g(ω_{t-1}, drivers) + controls + ξ_t at given elasticities."""

    def __init__(self, stage: SecondStage, law: Law, elasticities: Array) -> None:
        self.stage, self.law = stage, law
        self.lagged_productivity = productivity(stage.lagged, stage.data.origin, elasticities)
        self.productivity = productivity(stage.current, stage.data.origin, elasticities)
        self.terms = law(self.lagged_productivity, stage.drivers)
        omega, terms = map(stage.absorbed.residuals, (self.productivity, self.terms))
        self.projection = Projection(Design(terms), stage.weights)
        self.coefficients = self.projection.coefficients(omega)
        self.innovations = innovation(omega, terms, self.coefficients)

    def control_coefficients(self) -> Array:
        """Return the coefficients of the data's `control_columns`."""
        left = innovation(self.productivity, self.terms, self.coefficients)
        return self.stage.absorbed.coefficients(left)[[*self.stage.data.control_columns.values()]]

    @cached_property
    def shock(self) -> Array:
        """The output shock, net of the constant and the controls."""
        stage = self.stage
        return stage.absorbed.residuals(stage.shock) if stage.data.with_shock else stage.shock

    @property
    def residuals(self) -> Array:
        """ξ, or for Olley-Pakes and Levinsohn-Petrin ξ + ε."""
        return self.innovations + self.shock

    def on_all_rows(self) -> Array:
        """Return the innovations for the sample's rows, with NaN where there is no lag."""
        innovations = np.full(len(self.stage.sample), np.nan)
        innovations[self.stage.data.rows] = self.innovations
        return innovations


def second_stage_data(
    panel: Panel,
    sample: Sample,
    *,
    inputs: Mapping[Column, Array],
    controls: Controls,
    motion_variables: Sequence[Column],
    origin: Array,
    instruments: Array,
    instrument_names: Sequence[str],
    n_terms: int,
    with_shock: bool,
    input_exponents: Exponents = (),
) -> SecondStageData:
    """Gather the rows that have a lag and all instruments, and refuse what cannot identify."""
    n_instruments = instruments.shape[1]
    if 0 < n_instruments < len(inputs):
        raise SpecificationError(
            f"instruments must return a column for each of {listing(inputs)} at least, not shape "
            f"{instruments.shape}."
        )
    earlier = sample.lag_rows()
    usable = (earlier >= 0) & np.isfinite(instruments).all(axis=1) & (sample.weights > 0)
    needed = 2 * (1 + n_terms + max(n_instruments, len(inputs)))
    check_enough_lags(panel, sample, usable, needed)
    rows = np.flatnonzero(usable)
    lag_rows = earlier[rows]
    absorbed = controls.motion_design(sample, rows, lag_rows)

    values, drivers = np.array([*inputs.values()]).T, sample.matrix(motion_variables)[lag_rows]
    instruments = _centred(instruments, rows)
    if n_instruments:
        check_independent(instruments, instrument_names)
    if drivers.size:
        check_independent(drivers, motion_variables)
    slopes = {}
    if absorbed.n_columns > 1:
        projection = Projection(absorbed, np.ones(len(rows)))
        check_enough_lags(panel, sample, usable, needed + projection.rank)
        columns = np.hstack([_centred(values, rows), instruments, drivers - drivers.mean(axis=0)])
        left = (projection.residuals(columns) ** 2).sum(axis=0) / (columns**2).sum(axis=0)
        names = [*inputs, *instrument_names, *motion_variables]
        if spanned := [names[i] for i in np.flatnonzero(left < 1e-10)]:
            raise DataError(
                f"Column {listing(spanned)} is collinear with the law of motion's controls "
                f"({listing(controls.of('motion'))}), so it carries no information. Leave "
                "it, or the control, out."
            )
        dated = controls.dated(sample, controls.numeric("motion"), rows, lag_rows)
        slopes = {name: i for i, name in enumerate(dated, start=1) if projection.identifies(i)}
    lagged = _centred(values, lag_rows)
    return SecondStageData(
        rows=rows,
        lag_rows=lag_rows,
        inputs=_centred(values, rows),
        lagged_inputs=lagged,
        drivers=drivers,
        instruments=instruments,
        absorbed=absorbed,
        control_columns=slopes,
        with_shock=with_shock,
        origin=origin,
        names=list(inputs),
        input_exponents=input_exponents,
        lagged_means=values[lag_rows[0]] - lagged[0] if input_exponents else None,
    )


def checked_instruments(instruments: Any, sample: Sample) -> Array:
    """Return what the hook `instruments` gave, if it has the right shape."""
    meaning = "a row for each of the sample's"
    return checked_array("instruments", instruments, (len(sample), None), meaning)


def _centred(values: Array, rows: Indices) -> Array:
    chosen = np.asfortranarray(take_rows(values, rows))
    chosen -= chosen.sum(axis=0) / len(chosen)
    return chosen


class Around(NamedTuple):
    """The slopes of the moments, or of least squares' gradient; g's coefficients; their slopes."""

    slopes: Array
    coefficients: Array
    coefficient_slopes: Array


class StageMoments(InnovationMoments):
    """The moments of several weighted samples' second stages."""

    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law, self.data = stages, law, stages[0].data
        n_inputs, origin = self.data.n_inputs, self.data.origin
        self.is_scanned = False
        self._known: dict[bytes, Around] = {}
        if isinstance(law, PolynomialLaw) and n_monomials(law, n_inputs) <= _MOST_MONOMIALS:
            # A law with drivers has so many terms that a valley may be too narrow for a scan.
            is_least_squares, has_drivers = (
                not self.data.n_instruments,
                stages[0].drivers.size > 0,
            )
            self.is_scanned = n_inputs == 1 and is_least_squares and not has_drivers
            super().__init__(GramColumns((s.gram(law) for s in stages), law, n_inputs), origin)
        else:
            super().__init__(_RowColumns(stages, law), origin)

    def around(self, point: Array) -> Around:
        """Evaluate the only sample at the estimate, once for the fit and its errors."""
        if (key := point.tobytes()) not in self._known:
            at, is_gmm = (point[None], np.zeros(1, dtype=int)), self.data.n_instruments > 0
            slopes = (
                self.moments_and_jacobian(*at)[1]
                if is_gmm
                else curvature(self.moments_and_jacobian, *at)[2]
            )
            coefficients, their_slopes = self.motion_coefficients(*at)
            self._known = {key: Around(slopes[0], coefficients[0], their_slopes[0])}
        return self._known[key]


class _RowColumns:
    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law = stages, law
        self.fixed = np.array([self._prepared(stage, stage.fixed_columns()) for stage in stages])

    def terms(self, loadings: Array, samples: Indices) -> Array:
        stack = []
        for loading, sample in zip(loadings, samples, strict=True):
            stage = self.stages[sample]
            productivity = stage.lagged @ loading
            terms = self.law(productivity, stage.drivers)
            slopes = term_slopes(self.law, productivity, stage.drivers)
            columns = [terms, *(scale_rows(slopes, -x) for x in stage.lagged.T[1:])]
            prepared = self._prepared(stage, np.hstack(columns))
            stack.append(prepared.reshape(len(terms), len(columns), -1))
        return np.array(stack)

    @staticmethod
    def _prepared(stage: SecondStage, values: Array) -> Array:
        root = np.sqrt(stage.weights / stage.total_weight)
        return scale_rows(stage.absorbed.residuals(values), root)


class LinearLawMoments:
    """The moments when ω_t = ρ·ω_{t-1} + (drivers and controls) + ξ_t.

    With ω = a·u and u = (Φ, inputs), the innovation is a·(u_t - ρ·u_{t-1}). So the instruments'
    moments are A(ρ)·a = 0, and the regression for ρ is a'Q(ρ)·a = 0, with A and Q linear in ρ.
    """

    def __init__(self, stage: SecondStage) -> None:
        self.data = stage.data
        size, n_drivers = self.data.n_inputs + 1, stage.drivers.shape[1]
        columns = cholesky_rows(stage.linear_gram())
        if n_drivers:
            drivers = columns[:, size : size + n_drivers]
            drivers = drivers @ inverse_root(drivers.T @ drivers).T
            columns = columns - drivers @ (drivers.T @ columns)
        self.lagged, fixed = columns[:, :size], columns[:, size + n_drivers :]
        self.current, self._instruments, self._shock = (
            fixed[:, :size],
            fixed[:, size:-1],
            fixed[:, -1],
        )

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The two parts of A(ρ), for this period and the last."""
        instruments = self._instruments if self.data.n_instruments else self.current[:, 1:]
        instruments = instruments @ inverse_root(instruments.T @ instruments).T
        now = instruments.T @ self.current
        now[:, 0] += instruments.T @ self._shock
        return now, instruments.T @ self.lagged

    def persistence(self, points: Array) -> Array:
        """Return the slope of productivity on its lag, at each row of elasticities."""
        loading = loadings(self.data.origin, points).T
        now, before = self.current @ loading, self.lagged @ loading
        return (now * before).sum(axis=0) / np.maximum((before * before).sum(axis=0), 1e-300)

    def least_variance(self) -> tuple[float, float]:
        """Return the elasticity at which lagged ω varies least, and the step that doubles that."""
        phi, values = self.lagged.T
        squares = max(values @ values, 1e-300)
        slope = phi @ values / squares
        return self.data.origin[0] + slope, np.linalg.norm(phi - slope * values) / squares**0.5

    def elasticities(self, persistence: Array) -> Array:
        """Solve the instruments' moments at each given ρ, by least squares if there are spares."""
        moments = self.moments[0] - persistence[:, None, None] * self.moments[1]
        shift = np.linalg.pinv(moments[:, :, 1:]) @ moments[:, :, :1]
        return self.data.origin + shift[:, :, 0]

    def roots(self) -> Array:
        """Return every real root, and the real part of each complex one.

        At the null vector a of A, a'Qa is the determinant of [[Q, A'], [A, 0]] up to a factor.
        That matrix is linear in ρ, so the roots are its generalised eigenvalues. Spare
        instruments are first reduced to their best combinations.
        """
        n_inputs, (now, before) = self.data.n_inputs, self.moments
        both = np.hstack([now[:, 1:], before[:, 1:]])
        best = np.linalg.svd(both)[0][:, :n_inputs].T

        def bordered(quadratic: Array, linear: Array) -> Array:
            corner = np.zeros((n_inputs, n_inputs))
            return np.block([[(quadratic + quadratic.T) / 2, linear.T], [linear, corner]])

        values = scipy.linalg.eigvals(
            bordered(self.lagged.T @ self.current, best @ now),
            bordered(self.lagged.T @ self.lagged, best @ before),
        )
        return self.elasticities(values[np.isfinite(values) & (values.imag >= 0)].real)
