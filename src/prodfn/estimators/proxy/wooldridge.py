"""Wooldridge's (2009) joint estimator of both stages."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.errors import IdentificationWarning
from prodfn.core.gmm import ChiSquareTest, gmm_influence, inverse_root, root_rank, sum_variance
from prodfn.core.lags import check_enough_lags
from prodfn.core.panel import Panel
from prodfn.core.regression import Design, Projection, scale_rows
from prodfn.core.sample import Lag, Sample
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.controls import ControlsArgument
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.results import Results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WooldridgeResults(Results):
    """All of `Results`, and Hansen's J.

    Attributes
    ----------
    j_test : ChiSquareTest or None
    """

    j_test: ChiSquareTest | None

    def _diagnostics(self) -> dict[str, str]:
        return {"Hansen's J": str(self.j_test)} | super()._diagnostics()


@dataclass(frozen=True, eq=False, kw_only=True)
class _JointEstimate(Estimate):
    point: Array
    influence: Array
    j_test: ChiSquareTest | None


class _Equations:
    """Both equations on the rows with a lag.

    The unknowns are the first stage's coefficients, the remaining elasticities, g's coefficients,
    and those of the law of motion's constant and controls.
    """

    def __init__(self, model: "Wooldridge") -> None:
        sample, first, options = model.sample, model._regression, model.options
        spares, earlier = np.asarray(model.instruments(sample), dtype=float), sample.lag_rows()
        usable = (earlier >= 0) & np.isfinite(spares).all(axis=1)
        check_enough_lags(model.panel, sample, usable, 4 * first.design.n_columns)
        self.rows, lags = np.flatnonzero(usable), earlier[usable]
        design = first.design.to_array()
        self.kept = np.sort(Projection(first.design, 1.0 * usable).independent)
        self.design, self.in_phi = design[:, self.kept], first.in_phi[self.kept]
        self.level, self.degree = first.output.mean(), options.motion_degree
        self.output, self.now = first.output[self.rows] - self.level, self.design[self.rows]

        inputs = sample.matrix(model._late_inputs)
        inputs = inputs - inputs.mean(axis=0)
        self.inputs, self.lagged_inputs = inputs[self.rows], inputs[lags]
        self.lagged_phi, self.outside_phi = self.design[lags] * self.in_phi, self.now * ~self.in_phi
        motion = options.controls.motion_design(sample, self.rows, lags).to_array()
        self.motion = _basis(np.hstack([motion, sample.matrix(options.motion_variables)[lags]]))
        controls = design[self.rows][:, first.is_control]
        lagged = design[lags][:, ~first.is_control]
        later = np.hstack([self.motion, spares[self.rows], controls, lagged])
        self.instruments = _basis(self.now), _basis(later)
        self.splits = np.cumsum([len(self.kept), inputs.shape[1], self.degree])

    def residuals(self, point: Array) -> tuple[list[Array], list[Array]]:
        """Return each equation's residuals, and their derivatives."""
        first, late, law, others = np.split(point, self.splits)
        omega = self.lagged_phi @ first - self.lagged_inputs @ late
        powers = np.vander(omega, self.degree + 1, increasing=True)
        slope = powers[:, :-1] @ (law * np.arange(1, self.degree + 1))
        later = self.output - self.outside_phi @ first - self.inputs @ late
        later = later - powers[:, 1:] @ law - self.motion @ others
        on_first = self.outside_phi + scale_rows(self.lagged_phi, slope)
        on_late = self.inputs - scale_rows(self.lagged_inputs, slope)
        slopes = [
            -np.pad(self.now, ((0, 0), (0, len(point) - len(first)))),
            -np.hstack([on_first, on_late, powers[:, 1:], self.motion]),
        ]
        return [self.output - self.now @ first, later], slopes

    def starts(self, weights: Array) -> list[Array]:
        """Return least squares, completed at several values of the remaining elasticities."""
        first = Projection(Design(self.now), weights).coefficients(self.output)
        starts = []
        for total in (0.0, 0.3, 0.7):
            late = np.full(self.inputs.shape[1], total / self.inputs.shape[1])
            point = np.concatenate([first, late, np.zeros(self.degree + self.motion.shape[1])])
            (_, later), (_, slopes) = self.residuals(point)
            linear = Projection(Design(-slopes[:, self.splits[1] :]), weights)
            point[self.splits[1] :] = linear.coefficients(later)
            starts.append(point)
        return starts


def _basis(columns: Array) -> Array:
    """Return well-scaled independent columns with the same span, which includes a constant."""
    columns = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    root = inverse_root(columns.T @ columns / len(columns))
    return columns @ root[root.any(axis=1)].T


class Wooldridge(ProxySpecification[WooldridgeResults]):
    """Wooldridge (2009): the two stages of Levinsohn-Petrin, as one GMM system.

    The first equation is y = β·x + h(states, proxy) + ε, with its own regressors as instruments.
    The second is y = β·x + g(h at t - 1) + ξ + ε, with the states and the lags of those regressors.
    Each equation's moments are weighted as in two-stage least squares.

    Parameters
    ----------
    panel, output, free, state, proxy, degree, motion_degree
        As in `ACF`.
    controls, categorical, motion_variables, instruments
        As in `ACF`.
    """

    name = "Wooldridge"
    _free_in_first_stage = True

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns,
        proxy: Column,
        degree: int = 3,
        motion_degree: int = 3,
        controls: ControlsArgument = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        instruments: Columns | Iterable[Lag] = (),
    ) -> None:
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            proxy=proxy,
            degree=degree,
            motion_degree=motion_degree,
            controls=controls,
            categorical=categorical,
            motion_variables=motion_variables,
            instruments=instruments,
        )

    @cached_property
    def _system(self) -> _Equations:
        return _Equations(self)

    def estimate(self, sample: Sample) -> Estimate:
        """Minimise the criterion from several starts, and keep the lowest."""
        system, first = self._system, self._regression
        weights = sample.weights[system.rows]
        whitened = [z @ inverse_root(z.T @ scale_rows(z, weights)).T for z in system.instruments]
        weighted = [scale_rows(z, weights).T for z in whitened]

        def moments(point: Array, part: int) -> Array:
            return np.concatenate([*map(np.matmul, weighted, system.residuals(point)[part])])

        search = {"jac": lambda x: moments(x, 1), "x_scale": "jac", "ftol": 1e-14, "xtol": 1e-12}
        ends = [
            scipy.optimize.least_squares(lambda x: moments(x, 0), start, **search, gtol=None)
            for start in system.starts(weights)
        ]
        best = min(ends, key=lambda end: end.cost)
        rows = np.hstack([*map(scale_rows, whitened, system.residuals(best.x)[0])])
        sums = sample.firm_sums(rows, system.rows)
        is_identified = np.linalg.matrix_rank(best.jac / np.linalg.norm(best.jac, axis=0)) == len(
            best.x
        )

        slopes = np.searchsorted(system.kept, first.slope_columns)
        places = dict(zip(first.slope_names, slopes, strict=True))
        law = [f"omega[t-1]{f'^{power}' * (power > 1)}" for power in range(1, system.degree + 1)]
        places |= dict(
            zip([*self._late_inputs, *law], range(system.splits[0], system.splits[2]), strict=True)
        )
        shown = [*self.inputs, *law]
        spare = scipy.linalg.null_space(best.jac.T)
        root = inverse_root(sum_variance(sums @ spare, sample.firm_weights))
        distance = root @ spare.T @ best.fun
        test = ChiSquareTest("valid instruments", float(distance @ distance), root_rank(root))
        rejection = IdentificationWarning(
            f"Hansen's J rejects the moments ({test}). The two equations imply different "
            "elasticities, so the estimate depends on how they are weighted."
        )
        return _JointEstimate(
            params={name: best.x[places[name]] for name in self.inputs},
            auxiliary={name: best.x[places[name]] for name in law},
            converged=bool(best.status > 0 and is_identified),
            warnings=(rejection,) if test.pvalue < 0.01 else (),
            point=best.x,
            influence=gmm_influence(sums, best.jac, np.eye(len(best.jac)))[
                :, [places[n] for n in shown]
            ],
            j_test=test,
        )

    def influence(self, sample: Sample, estimate: _JointEstimate) -> Array:
        """Return each firm's influence, from the usual GMM sandwich."""
        return estimate.influence

    def _roles(self) -> dict[str, str]:
        roles = super()._roles()
        return roles | {
            "Instruments": f"{roles['Instruments']}, and the first equation's lagged regressors",
            "Law of motion": f"g is a polynomial of degree {self.options.motion_degree}",
        }

    def _row_series(self, estimate: Estimate) -> dict[str, Array]:
        if not isinstance(estimate, _JointEstimate):
            return super()._row_series(estimate)
        system, first = self._system, self._regression
        coefficients = estimate.point[: system.splits[0]]
        effects = system.design @ (coefficients * first.is_control[system.kept])
        shock = first.output - system.level - system.design @ coefficients
        if len(system.kept) < Projection(first.design, self.sample.weights).rank:
            # Some rows without a lag, such as the first year's, have no estimated effect.
            shock[np.setdiff1d(np.arange(len(shock)), system.rows)] = np.nan
        return self._split_output(estimate, effects - effects.mean(), shock)

    def _results(self, estimate: Estimate, **common: Any) -> WooldridgeResults:
        return WooldridgeResults(**common, j_test=getattr(estimate, "j_test", None))
