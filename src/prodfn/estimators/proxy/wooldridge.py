"""Wooldridge's (2009) joint estimator of both stages."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core import hooks
from prodfn.core.data.lags import check_enough_lags
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import ProdfnWarning
from prodfn.core.hooks import hook
from prodfn.core.numerics.regression import Projection
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    gmm_influence,
    hansen_test,
    inverse_root,
    spare_directions,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import LARGE_BIAS, WOOLDRIDGE_BIAS
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.controls import ControlsArgument
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.gmm.robust import RobustEstimator, Testable, profiled_s
from prodfn.estimators.gmm.roots import j_warnings, other_minimum_warnings
from prodfn.estimators.identification import REACH, far_statistics, from_bias
from prodfn.estimators.motion.laws import check_law
from prodfn.estimators.motion.stages import built_once
from prodfn.estimators.partially_linear import PartiallyLinear
from prodfn.estimators.proxy.joint_equations import JointEquations, JointMoments, absorbed_controls
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.results import Results

# Errors allow for a bias beyond this many of them.
_SLIGHT_BIAS = 0.4
# A fitted model that release 1 pickled holds its equations under this name.
_Equations = JointEquations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WooldridgeResults(Results):
    """All of `Results`, and Hansen's J.

    Attributes
    ----------
    j_test : ChiSquareTest or None

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)
    >>> pf.Wooldridge(frame, output="y", free="l", state="k", proxy="m").fit().j_test.pvalue > 0.01
    True
    """

    j_test: ChiSquareTest | None

    def _diagnostics(self) -> dict[str, str]:
        return {"Hansen's J": str(self.j_test)} | super()._diagnostics()


class _BareEstimate(Estimate):
    def _results(self, model: Any, sample: Sample, **fields: Any) -> WooldridgeResults:
        return WooldridgeResults(**fields, j_test=getattr(self, "j_test", None))


@dataclass(frozen=True, eq=False, kw_only=True)
class _JointEstimate(_BareEstimate):
    moments: JointMoments
    point: Array
    jacobian: Array
    # The place among the unknowns of each of `names`.
    places: Sequence[int]
    # The elasticities at the other minima that the search reached.
    others: Array

    @cached_property
    def bias(self) -> Array:
        """The bias from many instruments, in each of `names`."""
        return self.moments.overfitting_bias(self.point, self.jacobian)[self.places]

    @cached_property
    def j_test(self) -> ChiSquareTest | None:
        """Hansen's J, adjusted for weights that are not efficient."""
        if not self.converged:
            return None
        spare, moments = spare_directions(self.jacobian), self.moments
        variance = moments.sample.sampling_variance(moments.contributions(self.point, spare))
        return hansen_test(spare.T @ moments(self.point), inverse_root(variance))

    def _inference(self, model: "Wooldridge", usual: Inference, draws: Array | None) -> Inference:
        if not model._widens(usual):
            return usual
        excess = self.bias**2 / (usual.covariance.diagonal() + 1e-300) - _SLIGHT_BIAS**2
        is_input = np.arange(len(excess)) < len(model.inputs)
        return usual.widened(np.sqrt(1 + np.maximum(excess, 0) * is_input))

    def _checks(self, model: Any, sample: Sample, inference: Inference) -> Iterator[ProdfnWarning]:
        meaning = "The two equations disagree, so the estimate depends on how they are weighted."
        yield from j_warnings(self.j_test, meaning)
        if self.converged:
            yield from other_minimum_warnings(model.inputs, self.values(model.inputs), self.others)
        yield from super()._checks(model, sample, inference)

    def _identification(self, model: "Wooldridge", sample: Sample, inference: Inference) -> Array:
        """Add the dangers of the free inputs, in which the moments are linear."""
        found = super()._identification(model, sample, inference)
        if np.isnan(found).any():
            return found
        errors = np.sqrt(inference.covariance.diagonal()[: len(found)])
        allowed = np.maximum(errors, model._widens(inference) * LARGE_BIAS / WOOLDRIDGE_BIAS)
        found = np.minimum(found, from_bias(self.bias[: len(found)], allowed, WOOLDRIDGE_BIAS))
        # An error far below the first equation's own claims variation that the input lacks.
        early = [model.inputs.index(name) for name in model._early_inputs]
        influence = model._regression.fit(sample.weights).slope_influence()[:, : len(early)]
        alone = (sample.cluster_sums(sample.firm_sums(influence)) ** 2).sum(axis=0)
        found[early] = np.minimum(found[early], REACH**2 * errors[early] ** 2 / alone)
        return found

    def _strength(self, model: "Wooldridge", errors: Array) -> Array:
        moments, point = self.moments, self.point

        def criterion(points: Array) -> tuple[Array, Array]:
            return np.array([*map(moments, points)]), np.array([*map(moments.jacobian, points)])

        found = np.full(len(errors), REACH**2)
        which = [i for i, name in enumerate(model.inputs) if name in model._late_inputs]
        slopes = np.eye(len(point))[[self.places[i] for i in which]]
        found[which] = far_statistics(criterion, point, slopes, errors[which])
        return found

    def _series(self, model: "Wooldridge", sample: Sample) -> dict[str, Array]:
        system, first = model._system, model._regression_beside_effects
        coefficients = system.first_coefficients(system.unknowns(self.point))
        effects = system.design.predict(coefficients * first.is_control[system.kept])
        shock = first.output - system.level - system.design.predict(coefficients)
        is_used = np.bincount(system.rows, minlength=len(sample)) > 0
        if system.first_effects is not None:
            left = Projection(system.first_effects, sample.weights * is_used).residuals(shock)
            effects, shock = effects + shock - left, left
        design = model._regression.design
        # Only a rank lost among the rows with a lag calls for the others' rank.
        rank = (
            design.n_columns
            if system.kept.all() and system.first_effects is None
            else Projection(design, 1.0 * is_used).rank
        )
        if rank < design.n_columns and rank < Projection(design, np.ones(len(sample))).rank:
            # Some rows without a lag, such as the first year's, have no estimated effect.
            shock[~is_used] = np.nan
        effects = effects - np.average(effects, weights=sample.weights * ~np.isnan(shock))
        effects += model._other_state_effects(self)
        return self._split_output(model, effects, shock)


class Wooldridge(ProxySpecification[WooldridgeResults], RobustEstimator[WooldridgeResults]):
    """Wooldridge (2009): the two stages of Levinsohn-Petrin, as one GMM system.

    The first equation is y = β·x + h(states, proxy) + ε, with its own regressors as instruments.
    The second is y = β·x + g(h at t - 1) + ξ + ε, with the states and the lags of those regressors.
    Each equation's moments are weighted as in two-stage least squares. A subclass may override
    `first_stage_basis`, `law_of_motion` and `instruments`.

    Parameters
    ----------
    panel, output, free, state, proxy, degree, motion_degree
        As in `ACF`.
    controls, categorical, motion_variables, instruments, other_states, weights
        As in `ACF`.
    allow_for_bias : bool, default True
        Widen an analytic error where the many instruments bias the estimate by over 0.4 of it.

    References
    ----------
    Wooldridge (2009); Nagar (1959).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> model = pf.Wooldridge(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Wooldridge"
    allow_for_bias = True
    _kind, _bare_kind = _JointEstimate, _BareEstimate
    free_in_first_stage = True
    _weakness_remedy = ", or compare LevinsohnPetrin, which needs no instruments for free inputs"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns,
        proxy: Columns,
        other_states: Columns = (),
        weights: Column = None,
        degree: int = 3,
        motion_degree: int = 3,
        controls: ControlsArgument = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        instruments: Columns | Iterable[Lag] = (),
        allow_for_bias: bool = True,
    ) -> None:
        self.allow_for_bias = bool(allow_for_bias)
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            proxy=proxy,
            other_states=other_states,
            weights=weights,
            degree=degree,
            motion_degree=motion_degree,
            controls=controls,
            categorical=categorical,
            motion_variables=motion_variables,
            instruments=instruments,
        )

    @hook
    def estimate(self, sample: Sample) -> _JointEstimate:
        """Minimise the criterion from several starts, and keep the lowest."""
        reason = "Wooldridge's estimator has no separate first stage. Override first_stage_basis"
        hooks.refuse_unused(self, reason, "first_stage")
        self._resolve_stages()
        system, moments = self._system, JointMoments(self._system, sample)
        search = dict[str, Any](
            jac=moments.jacobian, x_scale="jac", ftol=1e-14, xtol=1e-12, gtol=None
        )
        ends = [scipy.optimize.least_squares(moments, x, **search) for x in moments.starts()]
        best = min(ends, key=lambda end: end.cost)
        scaled = best.jac / np.maximum(np.linalg.norm(best.jac, axis=0), 1e-300)

        first, (start, middle, end, _) = self._regression_beside_effects, system.splits
        law = [f"omega[t-1]{f'^{power}' * (power > 1)}" for power in range(1, system.degree + 1)]
        if system.law is not None:
            law = [f"motion term {i + 1}" for i in range(end - middle)]
        places = dict(
            zip(first.slope_names, np.cumsum(system.kept)[first.slope_columns] - 1, strict=True)
        )
        places |= dict(zip([*self._late_inputs, *law], range(start, end), strict=True))
        others = [*self.options.other_states, *law]
        has_slopes = system.kept[first.slope_columns[: len(self._early_inputs)]].all()
        return _JointEstimate(
            params={name: best.x[places[name]] for name in self.inputs},
            auxiliary={name: best.x[places[name]] for name in others},
            converged=bool(
                best.status > 0 and has_slopes and np.linalg.matrix_rank(scaled) == len(best.x)
            ),
            moments=moments,
            point=best.x,
            jacobian=best.jac,
            places=[places[name] for name in (*self.inputs, *others)],
            others=np.array(
                [[end.x[places[name]] for name in self.inputs] for end in ends if end.status > 0]
            ),
        )

    @hook
    def influence(self, sample: Sample, estimate: _JointEstimate) -> Array:
        """Return each firm's influence, from the usual GMM sandwich."""
        identity = np.eye(len(estimate.jacobian))
        sensitivity = gmm_influence(identity, estimate.jacobian, identity)[:, estimate.places]
        return estimate.moments.contributions(estimate.point, sensitivity)

    @built_once
    def _regression_beside_effects(self) -> PartiallyLinear:
        """The first equation's regressors, without the controls that it absorbs."""
        whole, controls = self._regression, self.options.controls
        if not (absorbed := absorbed_controls(self.sample, controls)[0]):
            return whole
        return PartiallyLinear(
            self.sample, self.output, self._basis(), self._early_inputs, controls.without(absorbed)
        )

    @built_once
    def _system(self) -> JointEquations:
        sample, options, first = self.sample, self.options, self._regression_beside_effects
        spares = self._instruments()
        usable = (sample.lag_rows() >= 0) & np.isfinite(spares).all(axis=1) & (sample.weights > 0)
        check_enough_lags(self.panel, sample, usable, 4 * first.design.n_columns)
        law, drivers = None, sample.matrix(options.motion_variables)
        if self._stages.law_of_motion:
            check_law(law := self._law, first.output - first.output.mean(), drivers)
        return JointEquations(
            sample,
            first,
            options.controls,
            usable=usable,
            inputs=sample.matrix(self._late_inputs),
            drivers=drivers,
            spares=spares,
            degree=options.motion_degree,
            law=law,
        )

    def _equation_rows(self) -> Indices:
        return self._system.rows

    def _widens(self, inference: Inference) -> bool:
        return self.allow_for_bias and inference.method == "analytic"

    def _testable(self, sample: Sample, given: Sequence[Column] | None) -> Testable:
        """Pose the moments in the elasticities, with all the other coefficients left free."""
        estimate = Wooldridge.estimate(self, sample)
        moments, places = estimate.moments, list(estimate.places[: len(self.inputs)])
        free, identity = (
            np.delete(np.arange(len(estimate.point)), places),
            np.eye(len(estimate.jacobian)),
        )

        def test(elasticities: Array) -> ChiSquareTest:
            def whole(others: Array) -> Array:
                point = np.empty(len(estimate.point))
                point[places], point[free] = elasticities, others
                return point

            return profiled_s(
                lambda x: (moments(whole(x)), moments.jacobian(whole(x))[:, free]),
                lambda x: moments.contributions(whole(x), identity),
                estimate.point[free],
                identity,
                sample,
            )

        return Testable(self.inputs, test)

    def _roles(self) -> dict[str, str]:
        roles = super()._roles()
        return roles | {
            "Instruments": f"{roles['Instruments']}, and the first equation's lagged regressors"
        }
