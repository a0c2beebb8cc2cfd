"""The second stage of a quantile production function, and its S test, at one quantile."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError
from prodfn.core.numerics.regression import Design, Projection, independent_columns, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root
from prodfn.core.types import Array, Indices
from prodfn.estimators.first_stage import PartiallyLinear
from prodfn.estimators.gmm.s_test import profiled_s
from prodfn.estimators.quantile.moments import (
    QuantileMoments,
    QuantileSolution,
    Residuals,
    plug_in_bandwidth,
    robust_scale,
    search_globally,
    smoothed_step,
    solve_from,
)
from prodfn.estimators.second_stage.stage import SecondStageData

_MOST_STEPS = 60
# The kernel is negative in its tails and zero beyond, and a regression's weights must be positive.
_LEAST_DENSITY = 1e-6
# A solution further than this from the mean estimate is another root, not this quantile's.
_REACH = 1.0
_ROWS_FOR_A_LEVEL = 5
_PERSISTENCE_RANGE = (0.0, 1.1)


class AbsorbedMoments(QuantileMoments):
    """At any parameters, each level's effect sets that level's own smoothed moment to zero."""

    def __init__(
        self,
        residuals: Residuals,
        instruments: Array,
        quantile: float,
        clusters: Indices,
        cluster_weights: Array,
        sampling_weights: Array | None,
        effects: Design,
    ) -> None:
        super().__init__(
            residuals, instruments, quantile, clusters, cluster_weights, sampling_weights
        )
        self.effects, self.n_absorbed = effects, Projection(effects, self.weights).rank
        # Each solution starts the next.
        self._coefficients = np.zeros(effects.n_columns)

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        """Return the sums of the moments, and their Jacobian, in which the effects respond."""
        residuals, slopes = self.residuals(parameters)
        step, density = smoothed_step(self._net(residuals, bandwidth) / -bandwidth)
        local = self._local(density)
        instruments, slopes = local.residuals(self.instruments.T), local.residuals(slopes.T)
        jacobian = (instruments.T * (self.weights * density)) @ slopes / -bandwidth
        return instruments.T @ (self.weights * (step - self.quantile)), jacobian

    def errors(self, parameters: Array, bandwidth: float) -> Array:
        """Return Λ net of the effects."""
        return self._net(self.residuals(parameters)[0], bandwidth)

    def _local(self, density: Array) -> Projection:
        return Projection(self.effects, self.weights * np.maximum(density, _LEAST_DENSITY))

    def _net(self, residuals: Array, bandwidth: float) -> Array:
        """Solve for the effects by Newton's method, each in a radius that shrinks on a turn."""
        if not np.isfinite(residuals).all():
            return residuals
        coefficients = self._coefficients
        radius, last = np.full(len(coefficients), bandwidth / 2), np.zeros(len(coefficients))
        totals = self.effects.squares(self.weights)
        for _ in range(_MOST_STEPS):
            net = residuals - self.effects.predict(coefficients)
            step, density = smoothed_step(net / -bandwidth)
            moments = self.effects.cross(self.weights * (self.quantile - step))
            if (np.abs(moments) <= 1e-11 * totals).all():
                break
            change = bandwidth * self._local(density).solve(moments)
            is_long = np.abs(change) > radius
            radius = np.where(change * last < 0, radius / 2, radius * (1 + 0.3 * is_long))
            last = np.clip(change, -radius, radius)
            coefficients = coefficients + last
        self._coefficients = coefficients
        return net


class StageColumns:
    """The columns that all quantiles share, indexed [variable, row].

    `linear` spans the law of motion's constant, controls and further variables. The draft has no
    constant, so its columns cannot be centred. If a control has many levels, all the dummies are
    `effects` instead, and every column is net of them.
    """

    def __init__(
        self, data: SecondStageData, inputs: Array, instruments: Array, draft: bool
    ) -> None:
        self.rows, self.lag_rows, self.draft = data.rows, data.lag_rows, draft
        absorbed, self.effects = data.absorbed, None
        if len(absorbed.absorbed):
            if len(self.rows) < _ROWS_FOR_A_LEVEL * len(absorbed.absorbed):
                raise DataError(
                    f"A control has {len(absorbed.absorbed) + 1:,} levels in {len(self.rows):,} "
                    "rows with a lag, too few to find a quantile in each. Use method='two_step', "
                    "or broader groups."
                )
            # Where the draft has no constant, the first level has no effect.
            self.effects = absorbed.select(np.arange(absorbed.n_columns) >= absorbed.dense.shape[1])
            self.effects = self.effects if draft else _with_first_level(self.effects)
            self._on_effects, absorbed = (
                Projection(self.effects, np.ones(len(self.rows))),
                Design(absorbed.dense),
            )
        linear = np.hstack([absorbed.to_array(), data.drivers])[:, int(draft) :]
        squares, linear = (linear * linear).sum(axis=0), self._net(linear.T).T
        if linear.size:
            independent = independent_columns(linear.T @ linear, squares)
            linear = np.linalg.qr(linear[:, independent])[0] * np.sqrt(len(linear))
        self.linear = np.ascontiguousarray(linear.T)
        self.now, self.before = (
            self.centred(inputs[self.rows].T),
            self.centred(inputs[self.lag_rows].T),
        )
        self.instruments = np.vstack([self.centred(instruments[self.rows].T), self.linear])

    def centred(self, values: Array) -> Array:
        """Take each variable's mean out, except in the draft."""
        values = values - (not self.draft) * values.mean(-1, keepdims=True)
        return np.ascontiguousarray(self._net(values))

    def _net(self, values: Array) -> Array:
        return values if self.effects is None else self._on_effects.residuals(values.T).T

    def problems(
        self, sample: Sample, targets: Array, phis: Array, quantiles: tuple[float, ...]
    ) -> Iterator[QuantileMoments]:
        """Pose each quantile's moments on the rows with any weight."""
        kept = np.flatnonzero(sample.weights[self.rows] > 0)
        now, before, linear, instruments = (
            x.take(kept, axis=1) for x in (self.now, self.before, self.linear, self.instruments)
        )
        current = self.centred(targets.T.take(self.rows, axis=1)).take(kept, axis=1)
        lagged = self.centred(phis.T.take(self.lag_rows, axis=1)).take(kept, axis=1)
        firms = sample.firm[self.rows[kept]]
        own = None if sample.sampling_weights is None else sample.sampling_weights[self.rows[kept]]
        for quantile, target, phi in zip(quantiles, current, lagged, strict=True):
            residuals = Innovations(target, phi, now, before, linear)
            stacked = np.concatenate([phi[None], instruments])
            problem = residuals, stacked, quantile, firms, sample.firm_weights, own
            if self.effects is None:
                yield _FusedMoments(*problem)
            else:
                yield AbsorbedMoments(*problem, self.effects[kept])


def _with_first_level(dummies: Design) -> Design:
    """Span the constant by the absorbed variable's first level, so that no two effects overlap."""
    first = 1 - dummies.parts[1] @ np.ones(len(dummies.absorbed))
    return Design(first[:, None], dummies.effects, dummies.absorbed)


class Innovations:
    """Λ = (Φ_t - β·x_t) - ρ·(Φ_{t-1} - β·x_{t-1}) - γ·linear, in the parameters (β, ρ, γ).

    See :eq:`quantile-innovation` in the manual.
    """

    def __init__(self, target: Array, phi: Array, now: Array, before: Array, linear: Array) -> None:
        self.target, self.phi, self.now, self.before, self.linear = target, phi, now, before, linear

    def __call__(self, parameters: Array) -> tuple[Array, Array]:
        """Return Λ and its derivatives."""
        size = len(self.now)
        on_persistence = (parameters[:size] @ self.before - self.phi)[None]
        on_inputs = parameters[size] * self.before - self.now
        slopes = np.concatenate([on_inputs, on_persistence, -self.linear])
        # Λ is linear in (β, γ) once the term in ρ·Φ_{t-1} is set apart.
        others = np.concatenate([parameters[:size], [0.0], parameters[size + 1 :]])
        return self.target - parameters[size] * self.phi + others @ slopes, slopes

    def completed(self, elasticities: Array, persistence: float) -> Array:
        """Return all parameters, with γ from least squares."""
        point = np.concatenate([elasticities, [persistence], np.zeros(len(self.linear))])
        point[len(self.now) + 1 :] = self.linear @ self(point)[0] / len(self.phi)
        return point

    def mean_roots(self, instruments: Array) -> Iterator[Array]:
        """Solve E[Z·Λ] = 0 for all its roots; ρ is an eigenvalue. Complex ones give real parts."""
        own = instruments[: len(instruments) - len(self.linear)]
        own = own - own @ self.linear.T @ self.linear / len(self.phi)
        own = np.linalg.qr(own.T)[0].T
        now = own @ np.vstack([self.target, self.now]).T
        before = own @ np.vstack([self.phi, self.before]).T
        best = np.linalg.svd(np.hstack([now, before]))[0][:, : now.shape[1]].T
        values = scipy.linalg.eigvals(best @ now, best @ before)
        for persistence in np.unique(values[np.isfinite(values)].real):
            moments = now - persistence * before
            yield self.completed(
                np.linalg.lstsq(moments[:, 1:], moments[:, 0], rcond=None)[0], persistence
            )

    def from_anchor(self, elasticities: Array) -> Array:
        """Return the parameters at given elasticities, with ρ from least squares."""
        lagged = self.phi - elasticities @ self.before
        persistence = (self.target - elasticities @ self.now) @ lagged / (lagged @ lagged)
        return self.completed(elasticities, persistence)


class _FusedMoments(QuantileMoments):
    """The moments of `Innovations`, from a compiled kernel."""

    residuals: Innovations

    def __call__(self, parameters: Array, bandwidth: float) -> tuple[Array, Array]:
        own, found = self.residuals, np.zeros((len(self.instruments), len(parameters) + 1))
        columns = own.now, own.before, own.linear
        data = own.target, columns, self.instruments, self.weights
        _kernel()(*data, parameters, float(bandwidth), self.quantile, found)
        return found[:, -1], found[:, :-1]

    def errors(self, parameters: Array, bandwidth: float) -> Array:
        own, size = self.residuals, len(self.residuals.now)
        lagged = own.phi - parameters[:size] @ own.before
        net = own.target - parameters[:size] @ own.now
        return net - parameters[size] * lagged - parameters[size + 1 :] @ own.linear


@cache
def _kernel() -> Any:
    from prodfn.estimators.quantile.kernels import smoothed_moments

    return smoothed_moments


def solve_nearest(
    moments: QuantileMoments, anchor: Array, bandwidth: float | None
) -> QuantileSolution:
    """Continue from every root of the mean moments, and keep the solution nearest the anchor."""
    residuals = moments.residuals
    assert isinstance(residuals, Innovations)
    starts = [residuals.from_anchor(anchor), *residuals.mean_roots(moments.instruments)]

    def distance(solution: QuantileSolution) -> float:
        gap = np.abs(solution.parameters[: len(anchor)] - anchor).max()
        return gap if solution.converged else np.inf

    with np.errstate(all="ignore"):
        best = min((solve_from(moments, start, bandwidth) for start in starts), key=distance)
        if distance(best) > _REACH and not moments.n_absorbed:
            spread = 3 * residuals(starts[0])[0].std()
            box = [*(anchor[:, None] + [-_REACH, _REACH]), _PERSISTENCE_RANGE]
            box += [(-spread, spread)] * len(residuals.linear)
            best = search_globally(moments, np.array(box), bandwidth, seed=0)
    return replace(best, converged=bool(distance(best) <= _REACH))


def quantile_s_test(
    first: PartiallyLinear,
    coefficients: Array,
    columns: StageColumns,
    sample: Sample,
    quantile: float,
    n_early: int,
) -> Callable[[Array], ChiSquareTest]:
    """Return the test of the first stage's elasticities, then the second's; the law is free.

    `coefficients` are those of the first stage's quantile regression of centred output.
    """
    design, early = first.design, first.slope_columns[:n_early]
    errors = first.output - first.output.mean() - design.predict(coefficients)
    # Powell's (1991) kernel estimate of the regression's Hessian, with Silverman's bandwidth.
    width = 0.9 * robust_scale(errors) * len(errors) ** -0.2
    density = np.exp(-((errors / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    hessian = Projection(design, sample.weights * density)

    def through_first_stage(gradient: Array) -> Array:
        rows = scale_rows(design.predict(hessian.solve(gradient)), quantile - (errors < 0))
        return sample.firm_sums(rows)

    on_first_stage = through_first_stage(np.eye(design.n_columns)[:, early])
    phi = design.predict(coefficients * first.in_phi)[:, None]
    (moments,) = columns.problems(sample, phi, phi, (quantile,))
    innovations, kept = moments.residuals, sample.weights[columns.rows] > 0
    assert isinstance(innovations, Innovations)
    now, before = design[columns.rows[kept]], design[columns.lag_rows[kept]]

    def test(point: Array) -> ChiSquareTest:
        gaps, late = coefficients[early] - point[:n_early], point[n_early:]
        start = innovations.from_anchor(late)
        residuals = innovations(start)[0]
        shift = np.quantile(residuals, quantile) * innovations.linear.mean(axis=1)
        start[len(late) + 1 :] += shift
        bandwidth = plug_in_bandwidth(residuals, quantile, len(start))

        def means(law: Array) -> tuple[Array, Array]:
            sums, jacobian = moments(np.append(late, law), bandwidth)
            unmoved = np.zeros((n_early, len(law)))
            return np.append(gaps, sums), np.vstack([unmoved, jacobian[:, len(late) :]])

        def contributions(law: Array) -> Array:
            parameters = np.append(late, law)
            slope = smoothed_step(innovations(parameters)[0] / -bandwidth)[1] / -bandwidth
            on_phi = (moments.instruments * slope * moments.weights).T
            gradient = (now.cross(on_phi) - law[0] * before.cross(on_phi)) * first.in_phi[:, None]
            direct = moments.contributions(parameters, bandwidth)
            return np.hstack([on_first_stage, direct + through_first_stage(gradient)])

        law = start[len(late) :]
        root = inverse_root(sample.sampling_variance(contributions(law), centred=False))
        return profiled_s(means, contributions, law, root, sample)

    return test
