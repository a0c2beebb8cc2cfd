"""The second stage of a quantile production function, at one quantile."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError
from prodfn.core.numerics.regression import Design, Projection, independent_columns
from prodfn.core.types import Array
from prodfn.estimators.motion.stage import Layout
from prodfn.estimators.quantile.absorbed import AbsorbedMoments
from prodfn.estimators.quantile.continuation import QuantileSolution, search_globally, solve_from
from prodfn.estimators.quantile.moments import QuantileMoments

# A solution further than this from the mean estimate is another root, not this quantile's.
_REACH = 1.0
_ROWS_FOR_A_LEVEL = 5
_PERSISTENCE_RANGE = (0.0, 1.1)


class StageColumns:
    """The columns that all quantiles share, indexed [variable, row].

    `linear` spans the law of motion's constant, controls and further variables. The draft has no
    constant, so its columns cannot be centred. If a control has many levels, all the dummies are
    `effects` instead, and every column is net of them.
    """

    def __init__(self, layout: Layout, inputs: Array, instruments: Array, draft: bool) -> None:
        self.rows, self.lag_rows, self.draft = layout.rows, layout.lag_rows, draft
        absorbed, self.effects = layout.absorbed, None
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
        linear = np.hstack([absorbed.to_array(), layout.drivers])[:, int(draft) :]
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
    from prodfn.estimators.quantile.fused import smoothed_moments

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
