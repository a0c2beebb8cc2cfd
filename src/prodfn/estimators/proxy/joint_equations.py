"""Wooldridge's two equations, their moments in a weighted sample, and Robinson's variant.

Lagged productivity is a combination of a few columns, so its powers are combinations of their
monomials. One pass crosses those with the instruments, and the search then costs nothing per row.

A categorical control with many levels is absorbed where an equation has an effect of its own for
each level. Where the two equations share its effects, its dummies stay sparse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, listing
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.numerics.regression import (
    MANY_LEVELS,
    Design,
    Projection,
    independent_columns,
    row_blocks,
    scale_rows,
    take_rows,
)
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    gmm_influence,
    hansen_test,
    inverse_root,
    overidentification_root,
)
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.controls import Controls
from prodfn.estimators.first_stage import PartiallyLinear
from prodfn.estimators.gmm.s_test import check_enough_clusters, whitened_s
from prodfn.estimators.proxy.specification import ProxyOptions
from prodfn.estimators.second_stage.law_of_motion import Law, power_coefficients, term_slopes

_MOST_MONOMIALS, _BLOCK_ROWS = 600, 1024
_BLOCK_COLUMNS, _MOST_STEPS = 64, 60


class PowerMoments:
    """Σ w·z·ω^p for each power p from 1, where ω = columns·a + a constant."""

    def __init__(self, columns: Array, instruments: Array, weights: Array, degree: int) -> None:
        self.degree, self.means = degree, weights @ columns / weights.sum()
        centred = columns - self.means
        gram = Design(centred).gram(weights) / weights.sum()
        scales = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        sizes, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        sizes, axes = np.sqrt(sizes[sizes > 1e-13]), axes[:, sizes > 1e-13]
        # Uncorrelated variables are fewer, and keep ω from being a small difference of large terms.
        self.to_variables, whitener = (axes * sizes).T * scales, (axes / sizes).T / scales
        orders = range(degree + 1)
        self.choices = np.array([[math.comb(p, q) for q in orders] for p in orders])
        exponents = full_exponents(len(sizes), degree)
        self.cross = np.zeros((len(exponents), instruments.shape[1]))
        for rows in row_blocks(weights, _BLOCK_ROWS):
            variables = whitener @ take_rows(centred, rows).T
            self.cross += monomials(variables.T, exponents, weights[rows]).T @ instruments[rows]

    @staticmethod
    def suits(n_columns: int, degree: int) -> bool:
        """Tell whether the monomials are few enough to pay."""
        return math.comb(n_columns + degree, degree) <= _MOST_MONOMIALS

    def __call__(self, loading: Array) -> tuple[Array, Array]:
        """Return the sums, indexed [power, instrument], and on a last axis their slopes in a."""
        level, orders = self.means @ loading, np.arange(self.degree + 1)
        coefficients = power_coefficients((self.to_variables @ loading)[None], self.degree, True)[0]
        # Both are of centred ω: the sums, and after them their slopes in each variable's loading.
        centred = coefficients @ self.cross
        binomial = self.choices * level ** np.maximum(orders[:, None] - orders, 0)
        sums, on_variables = binomial @ centred[0], binomial @ centred[1:]
        on_level = (orders[1:, None] * sums[:-1])[..., None] * self.means
        return sums[1:], np.moveaxis(on_variables[:, 1:], 0, 2) @ self.to_variables + on_level


class PartiallingOut:
    """Weighted cross-products, net of any absorbed effects."""

    def __init__(self, absorbed: Design | None, weights: Array) -> None:
        self.weights, self.is_plain = weights, bool((weights == 1).all())
        self.projection = None if absorbed is None else Projection(absorbed, weights)

    def __call__(self, values: Array) -> Array:
        """Take the absorbed effects out of some columns."""
        return values if self.projection is None else self.projection.residuals(values)

    def cross(self, left: Design, right: Design) -> Array:
        """Return left'·W·right."""
        net = self(right.dense)
        dense = left.cross(net if self.is_plain else scale_rows(net, self.weights))
        if right.effects is None:
            return dense
        on_effects = left.cross_effects(right, self.weights)
        if (projection := self.projection) is not None:
            absorbed = projection.design
            size = 3.0 * absorbed.n_columns * (left.n_columns + right.n_columns)
            check_memory(size, "These controls", "Give each large one the default stages.")
            ours = PartiallingOut(None, self.weights).cross(absorbed, left)
            on_effects -= ours.T @ projection.solve(absorbed.cross_effects(right, self.weights))
        return np.hstack([dense, on_effects])

    def independent(self, design: Design) -> Mask:
        """Mark columns that span what the absorbed effects leave of a design."""
        kept = independent_columns(*self._gram(design))
        return np.isin(np.arange(design.n_columns), kept)

    def whitener(self, design: Design) -> Array:
        """Return the matrix that makes a design's columns orthonormal."""
        gram, squares = self._gram(design)
        alive = gram.diagonal() > 1e-11 * squares
        root = np.zeros((alive.sum(), len(gram)))
        root[:, alive] = inverse_root(gram[np.ix_(alive, alive)])
        return root[root.any(axis=1)]

    def _gram(self, design: Design) -> tuple[Array, Array]:
        """Return the net Gram matrix, and the columns' sums of squares before the effects."""
        gram = self.cross(design, design)
        return gram, gram.diagonal() if self.projection is None else design.squares(self.weights)


def absorbed_controls(sample: Sample, controls: Controls) -> tuple[list[Column], list[Column]]:
    """Return the controls that the first equation absorbs, and those that the second does."""
    second = [n for n in controls.categorical("motion") if len(np.unique(sample[n])) > MANY_LEVELS]
    return [name for name in second if name in controls.of("output")], second


@dataclass(frozen=True)
class Unknowns:
    """The first equation's dense and sparse coefficients, and those of the second alone."""

    first: Array
    late: Array
    law: Array
    motion: Array
    effects: Array


class JointEquations:
    """The data of both equations. `law` is a user's law of motion, or None for a polynomial."""

    def __init__(
        self,
        sample: Sample,
        first: PartiallyLinear,
        controls: Controls,
        *,
        usable: Mask,
        inputs: Array,
        drivers: Array,
        spares: Array,
        degree: int,
        law: Law | None,
    ) -> None:
        self.rows, self.degree, self.law = np.flatnonzero(usable), degree, law
        rows, lags, weights = self.rows, sample.lag_rows()[usable], sample.weights[usable]
        in_first, in_second = absorbed_controls(sample, controls)
        self.first_effects = _effects([sample[name] for name in in_first])
        self.absorbed = (
            None if self.first_effects is None else self.first_effects[rows],
            _effects([*controls.dated(sample, in_second, rows, lags).values()]),
        )
        whole = first.design if len(first.design.absorbed) else Design(first.design.to_array())
        in_rows = whole[rows]
        self.kept = PartiallingOut(self.absorbed[0], np.ones(len(rows))).independent(in_rows)
        self.design, self.in_phi = whole.select(self.kept), first.in_phi[self.kept]
        self.level = sample.mean(first.output)
        self.output, self.now = first.output[rows] - self.level, in_rows.select(self.kept)
        self.lagged = self.design[lags]
        # A user's law gets ω less its mean. So does ours, where effects make its level arbitrary.
        centred = law is not None or bool(controls.categorical("output"))
        self.centre = self.lagged.cross(weights) / weights.sum() * self.in_phi * centred

        inputs, drivers = inputs - sample.mean(inputs), drivers[lags]
        self.inputs, self.lagged_inputs = inputs[rows], inputs[lags]
        if centred:
            self.lagged_inputs = self.lagged_inputs - np.average(inputs[lags], 0, weights)
        self.drivers = drivers - weights @ drivers / weights.sum()
        shifts = controls.without(in_second).motion_design(sample, rows, lags).to_array()
        motion = Design(_basis(np.hstack([shifts, drivers[:, : drivers.shape[1] * (law is None)]])))
        self.motion = motion.select(
            PartiallingOut(self.absorbed[1], weights).independent(motion)
        ).dense

        netted, lagged = whole.select(first.is_control)[rows], whole.select(~first.is_control)[lags]
        later = _beside([shifts, drivers, take_rows(spares, rows), netted.dense, lagged.dense])
        sparse = [part.effects for part in (netted, lagged) if part.effects is not None]
        dummies = scipy.sparse.csr_array(scipy.sparse.hstack(sparse)) if sparse else None
        of_first = Design(_basis(self.now.dense), self.now.effects)
        self.instruments = of_first, Design(_basis(later), dummies)
        n_terms = self._terms(self.output)[0].shape[1]
        sizes = [self.design.dense.shape[1], inputs.shape[1], n_terms, self.motion.shape[1]]
        self.splits = np.cumsum(sizes)
        size = sum(z.n_columns for z in self.instruments)
        check_memory(
            8.0 * size**2,
            f"A system of {size:,} moments",
            "Give large controls the default stages.",
        )

    def unknowns(self, point: Array) -> Unknowns:
        """Name the parts of a point."""
        return Unknowns(*np.split(point, self.splits))

    def first_coefficients(self, at: Unknowns) -> Array:
        """Return the coefficients of `design`."""
        return np.concatenate([at.first, at.effects])

    def lagged_productivity(self, at: Unknowns) -> Array:
        """Return ω_{t-1} = h(states, proxy) - β·states."""
        coefficients = self.first_coefficients(at) * self.in_phi
        phi = self.lagged.predict(coefficients) - self.centre @ coefficients
        return phi - self.lagged_inputs @ at.late

    def output_shock(self, at: Unknowns) -> Array:
        """Return the first equation's residual, ε = y - β·x - h(states, proxy).

        See :eq:`wooldridge-first` in the manual.
        """
        return self.output - self.now.predict(self.first_coefficients(at))

    def innovation_and_shock(self, at: Unknowns) -> Array:
        """Return the second equation's residual, ξ + ε = y - β·x - g(ω_{t-1}).

        See :eq:`wooldridge-second` in the manual.
        """
        g = self._terms(self.lagged_productivity(at), False)[0] @ at.law + self.motion @ at.motion
        return self.net_output(at) - g

    def net_output(self, at: Unknowns) -> Array:
        """Return y - β·x, less the controls that shift output."""
        free = self.now.select(~self.in_phi).predict(self.first_coefficients(at)[~self.in_phi])
        return self.output - free - self.inputs @ at.late

    def slopes(self, at: Unknowns) -> tuple[Design, Array]:
        """Return minus the derivatives of the second residual, without the `centre`; and g'."""
        terms, rises = self._terms(self.lagged_productivity(at))
        slope, split = rises @ at.law, len(at.first)
        in_phi, now, lagged = self.in_phi, self.now, self.lagged
        on_first = now.dense * ~in_phi[:split] + scale_rows(lagged.dense * in_phi[:split], slope)
        on_second_stage = self.inputs - scale_rows(self.lagged_inputs, slope)
        effects = None
        if now.effects is not None and lagged.effects is not None:
            inside = lagged.effects.multiply(in_phi[None, split:]).multiply(slope[:, None])
            effects = scipy.sparse.csr_array(now.effects.multiply(~in_phi[None, split:]) + inside)
        return Design(_beside([on_first, on_second_stage, terms, self.motion]), effects), slope

    def _terms(self, omega: Array, with_slopes: bool = True) -> tuple[Array, Array]:
        if self.law is not None:
            slopes = term_slopes(self.law, omega, self.drivers) if with_slopes else omega
            return self.law(omega, self.drivers), slopes
        powers = monomials(omega[:, None], full_exponents(1, self.degree))
        return powers[:, 1:], powers[:, :-1] * np.arange(
            1, self.degree + 1
        ) if with_slopes else omega


class JointMoments:
    """Both equations' moments in one sample, each weighted as in two-stage least squares."""

    def __init__(self, equations: JointEquations, sample: Sample) -> None:
        self.equations, self.sample = equations, sample
        self.weights = sample.weights[equations.rows]
        self.nets = [PartiallingOut(absorbed, self.weights) for absorbed in equations.absorbed]
        self.roots = [*map(PartiallingOut.whitener, self.nets, equations.instruments)]
        split, size = equations.splits[0], equations.design.n_columns
        # The places of the first equation's coefficients among all the unknowns.
        self._firsts: Indices = np.r_[:split, equations.splits[-1] + np.arange(size - split)]
        self._first_jacobian = self._whitened(0, equations.now)
        self._first_target = self._whitened(0, Design(equations.output[:, None]))[:, 0]
        self._compressed = _SecondEquation.of(self)

    def __call__(self, point: Array) -> Array:
        """Return the moments."""
        first = self._first_target - self._first_jacobian @ point[self._firsts]
        if self._compressed is not None:
            return np.append(first, self._compressed(point)[0])
        residuals = self.equations.innovation_and_shock(self.equations.unknowns(point))
        return np.append(first, self._whitened(1, Design(residuals[:, None])))

    def jacobian(self, point: Array) -> Array:
        """Return the moments' derivatives."""
        equations, first = self.equations, np.zeros((len(self.roots[0]), len(point)))
        first[:, self._firsts] = self._first_jacobian
        if self._compressed is not None:
            return -np.vstack([first, self._compressed(point)[1]])
        later, slope = equations.slopes(equations.unknowns(point))
        second = self._whitened(1, later)
        if equations.centre.any():
            second[:, self._firsts] -= self._whitened(1, Design(slope[:, None])) * equations.centre
        return -np.vstack([first, second])

    def contributions(self, point: Array, combinations: Array) -> Array:
        """Return each firm's part in some combinations (columns) of the moments."""
        equations, found = self.equations, []
        residuals = [net(e) for net, e in zip(self.nets, self._residuals(point), strict=True)]
        for start in range(0, combinations.shape[1], _BLOCK_COLUMNS):
            block = np.split(combinations[:, start : start + _BLOCK_COLUMNS], [len(self.roots[0])])
            first, second = (
                scale_rows(
                    self.nets[i](equations.instruments[i].predict(self.roots[i].T @ block[i])),
                    residuals[i],
                )
                for i in (0, 1)
            )
            found.append(self.sample.firm_sums(first + second, equations.rows))
        return np.hstack([np.empty((self.sample.n_firms, 0)), *found])

    def overfitting_bias(self, point: Array, jacobian: Array) -> Array:
        """Estimate Nagar's (1959) bias: spare instruments fit a share of each regressor's error."""
        equations, net = self.equations, self.nets[1]
        slopes = equations.slopes(equations.unknowns(point))[0]
        covariance = (
            slopes.cross(self.weights * net(self._residuals(point)[1])) / self.weights.sum()
        )
        size = np.average(self.weights, weights=self.weights)
        return np.linalg.solve(
            jacobian.T @ jacobian, size * (len(jacobian) - len(point)) * covariance
        )

    def minimum_near(self, start: Array) -> Array | None:
        """Take Gauss-Newton steps from close to a minimum; None unless they settle quickly."""
        point, before = start, np.inf
        for _ in range(_MOST_STEPS):
            jacobian = self.jacobian(point)
            _, step, failed = scipy.linalg.lapack.dposv(
                jacobian.T @ jacobian, self(point) @ jacobian
            )
            size, point = np.abs(step / (1 + np.abs(point))).max(), point - step
            if failed or not size < 1:
                break
            # The steps shrink by a steady ratio, which tells how far there is still to go.
            if size < before and size * size / (before - size) < 1e-9 and before < np.inf:
                return point
            before = size
        return None

    def starts(self) -> list[Array]:
        """Return least squares, completed at several values of the remaining elasticities."""
        equations, splits = self.equations, self.equations.splits
        first, starts = np.linalg.lstsq(self._first_jacobian, self._first_target, rcond=None)[0], []
        for total in (0.0, 0.3, 0.7):
            point = np.zeros(splits[-1] + len(first) - splits[0])
            point[self._firsts], point[splits[0] : splits[1]] = (
                first,
                total / (splits[1] - splits[0]),
            )
            at = equations.unknowns(point)
            terms = equations._terms(equations.lagged_productivity(at), False)[0]
            linear, later = (
                Design(self.nets[1](_beside([terms, equations.motion]))),
                equations.net_output(at),
            )
            point[splits[1] : splits[-1]] = Projection(linear, self.weights).coefficients(later)
            starts.append(point)
        return starts

    def _residuals(self, point: Array) -> tuple[Array, Array]:
        at = self.equations.unknowns(point)
        return self.equations.output_shock(at), self.equations.innovation_and_shock(at)

    def _whitened(self, equation: int, columns: Design) -> Array:
        return self.roots[equation] @ self.nets[equation].cross(
            self.equations.instruments[equation], columns
        )


class _SecondEquation:
    """The second equation's whitened moments, and minus their Jacobian, without the rows."""

    _last: tuple[bytes, Any] = b"", None

    def __init__(self, moments: JointMoments) -> None:
        self.equations = equations = moments.equations
        in_phi, self.root = equations.in_phi, moments.roots[1]
        lagged = equations.lagged.dense.T[in_phi] - equations.centre[in_phi, None]
        columns = np.concatenate([lagged, -equations.lagged_inputs.T]).T
        self.powers = PowerMoments(
            columns, equations.instruments[1].dense, moments.weights, equations.degree
        )
        outside_phi = equations.now.select(~in_phi).dense
        parts = equations.output[:, None], outside_phi, equations.inputs, equations.motion
        self.target, free, on_second_stage, on_motion = (
            moments._whitened(1, Design(x)) for x in parts
        )
        first, late, law, _ = np.split(np.arange(equations.splits[-1]), equations.splits[:-1])
        self.linear = np.zeros((len(self.root), equations.splits[-1]))
        self.linear[:, first[~in_phi]], self.linear[:, late] = free, on_second_stage
        self.linear[:, equations.splits[2] :] = on_motion
        self.in_omega, self.law = np.append(first[in_phi], late), law

    @classmethod
    def of(cls, moments: JointMoments) -> "_SecondEquation | None":
        """Compress the equation, if it has a polynomial law and few columns, all of them dense."""
        equations = moments.equations
        sparse = equations.now.effects, equations.instruments[1].effects, equations.absorbed[1]
        is_dense = equations.law is None and all(part is None for part in sparse)
        return (
            cls(moments)
            if is_dense and PowerMoments.suits(int(equations.in_phi.sum()), equations.degree)
            else None
        )

    def __call__(self, point: Array) -> tuple[Array, Array]:
        # A search asks for the moments and then for their Jacobian, at the same point.
        if self._last[0] != (key := point.tobytes()):
            self._last = key, self._at(point)
        return self._last[1]

    def _at(self, point: Array) -> tuple[Array, Array]:
        sums, slopes = self.powers(point[self.in_omega])
        jacobian = self.linear.copy()
        jacobian[:, self.law] = self.root @ sums.T
        values = self.target[:, 0] - jacobian @ point
        jacobian[:, self.in_omega] += self.root @ np.tensordot(point[self.law], slopes, 1)
        return values, jacobian


def _effects(categories: Sequence[Array]) -> Design | None:
    return Design.build(np.ones((len(categories[0]), 1)), categories) if categories else None


def _beside(parts: Sequence[Array]) -> Array:
    """Join matrices side by side, stored by column."""
    return np.concatenate([part.T for part in parts]).T


def _basis(columns: Array) -> Array:
    """Return well-scaled independent columns with the same span, which includes a constant."""
    columns = _beside([np.ones((len(columns), 1)), columns])
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    root = inverse_root(columns.T @ columns / len(columns))
    return (root[root.any(axis=1)] @ columns.T).T


class RobinsonEquation:
    """y_t = β·x_t + h(states, proxy at t - 1) + controls + error, on the rows with a lag.

    h depends on all that the first stage does, so every control enters at t and t - 1.
    """

    def __init__(
        self,
        sample: Sample,
        usable: Mask,
        output: Column,
        names: Sequence[Column],
        instruments: Array,
        basis: Array,
        options: ProxyOptions,
    ) -> None:
        self.names, self.rows, earlier = names, np.flatnonzero(usable), sample.lag_rows()[usable]
        self.data, self.instruments = sample.matrix([output, *names])[usable], instruments[usable]
        everywhere = dict.fromkeys(options.controls.stages, ("motion",))
        shifts = replace(options.controls, stages=everywhere).motion_design(
            sample, self.rows, earlier
        )
        drivers = sample.matrix(options.motion_variables)[earlier]
        dense = np.hstack([shifts.dense, basis[earlier, 1:], drivers - drivers.mean(axis=0)])
        self.design: Design = replace(shifts, dense=dense)


class RobinsonFit:
    """Two-stage least squares in one weighted sample."""

    def __init__(self, equation: RobinsonEquation, sample: Sample) -> None:
        self.sample, self.rows, weights = sample, equation.rows, sample.weights[equation.rows]
        net, raw = Projection(equation.design, weights).residuals, equation.instruments
        self.data, left = net(equation.data), net(raw)
        squares = weights @ (raw - raw.mean(axis=0)) ** 2
        left = left[:, independent_columns(left.T @ scale_rows(left, weights), squares)]
        self.instruments = left @ inverse_root(left.T @ scale_rows(left, weights)).T
        self.cross = self.instruments.T @ scale_rows(self.data, weights)
        if len(self.cross) < len(equation.names) or (
            np.linalg.matrix_rank(self.cross[:, 1:]) < len(equation.names)
        ):
            raise EstimationError(
                f"Given last period's states and proxy, the instruments do not identify "
                f"{listing(equation.names)}. Add instruments, or use variant='system'."
            )
        self.coefficients = np.linalg.lstsq(self.cross[:, 1:], self.cross[:, 0], rcond=None)[0]

    def influence(self) -> Array:
        """Return each firm's influence on the coefficients."""
        parts = self._contributions(np.append(1.0, -self.coefficients))
        return gmm_influence(parts, -self.cross[:, 1:], np.eye(len(self.cross)))

    def hansen(self) -> ChiSquareTest | None:
        """Return J, if any instrument is spare."""
        return hansen_test(*self._spare(np.append(1.0, -self.coefficients), self.cross[:, 1:]))

    def s_test(self, elasticities: Array) -> ChiSquareTest:
        """Test the first coefficients, with any others left free."""
        given, others = np.split(self.cross, [1 + len(elasticities)], axis=1)
        loading = np.append(1.0, -elasticities)
        loading = np.append(loading, -np.linalg.lstsq(others, given @ loading, rcond=None)[0])
        check_enough_clusters(
            len(given), self.sample, np.abs(self._contributions(loading)).sum(axis=1)
        )
        return whitened_s(*self._spare(loading, others))

    def weakest_f(self) -> float:
        """Return the clustered F statistic of the mix of regressors that is predicted worst."""
        regressors, loads = self.data[:, 1:], self.cross[:, 1:]
        total = regressors.T @ scale_rows(regressors, self.sample.weights[self.rows])
        mixes = scipy.linalg.eigh(loads.T @ loads, total)[1]
        test = hansen_test(*self._spare(np.append(0.0, mixes[:, 0]), loads @ mixes[:, 1:]))
        return test.statistic / test.df if test else 0.0

    def _contributions(self, loading: Array) -> Array:
        return self.sample.firm_sums(scale_rows(self.instruments, self.data @ loading), self.rows)

    def _spare(self, loading: Array, fitted: Array) -> tuple[Array, Array]:
        variance = self.sample.sampling_variance(self._contributions(loading), centred=False)
        return self.cross @ loading, overidentification_root(variance, fitted)
