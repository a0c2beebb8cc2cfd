"""Wooldridge's (2009) joint estimator of both stages."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_flag, hook
from prodfn.core.data.checks import check_enough_lags
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import EstimationError, ProdfnError, ProdfnWarning
from prodfn.core.numerics.regression import Projection
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    gmm_influence,
    hansen_test,
    inverse_root,
    overidentifying_directions,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import HARMFUL_BIAS, LARGE_BIAS
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.assumptions import SensitivityCheck
from prodfn.estimators.controls import ControlsArgument
from prodfn.estimators.first_stage import PartiallyLinear
from prodfn.estimators.gmm.s_test import STest, profiled_s
from prodfn.estimators.identification import (
    REACH,
    allowing_for,
    from_bias,
    from_f_statistic,
    input_errors,
    weak_identification_statistics,
)
from prodfn.estimators.proxy.estimator import LevinsohnPetrin
from prodfn.estimators.proxy.joint_equations import (
    JointEquations,
    JointMoments,
    RobinsonEquation,
    RobinsonFit,
    absorbed_controls,
)
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.results import Results
from prodfn.estimators.roots import j_warnings, other_minimum_warnings
from prodfn.estimators.second_stage.law_of_motion import check_law
from prodfn.estimators.solution import Diagnostics, Estimate, Solution, named_estimate
from prodfn.estimators.subclassing import STAGES

# The lags that the dynamic variant adds. More would add more bias than precision.
_DEEPER = range(2, 6)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WooldridgeResults(Results, tag="wooldridge_results"):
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


@dataclass(frozen=True, eq=False, kw_only=True)
class _RobinsonEstimate(Estimate):
    fit: RobinsonFit


@dataclass(frozen=True, eq=False, kw_only=True)
class _JointEstimate(Estimate):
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

    def hansen(self) -> ChiSquareTest | None:
        """Return J, adjusted for weights that are not efficient."""
        spare, moments = overidentifying_directions(self.jacobian), self.moments
        variance = moments.sample.sampling_variance(moments.contributions(self.point, spare))
        return hansen_test(spare.T @ moments(self.point), inverse_root(variance))


class Wooldridge(ProxySpecification[WooldridgeResults], tag="wooldridge"):
    """Wooldridge (2009): the two stages of Levinsohn-Petrin, as one GMM system.

    The first equation is y = β·x + h(states, proxy) + ε, with its own regressors as instruments.
    The second is y = β·x + g(h at t - 1) + ξ + ε, with the states and the lags of those regressors.
    Each equation's moments are weighted as in two-stage least squares. A subclass may override
    `first_stage_basis`, `law_of_motion` and `instruments`.

    Parameters
    ----------
    panel, output, free, state, proxy, degree, motion_degree, memory, time_varying
        As in `ACF`.
    controls, categorical, motion_variables, instruments, other_states, weights
        As in `ACF`.
    variant : {"system", "robinson", "dynamic"}
        Robinson's uses the second equation alone, by two-stage least squares, with a polynomial in
        the lagged states and proxy in place of g. The dynamic one keeps the system, and adds the
        inputs' lags 2 to 5 as instruments, with zeros where a lag is missing.
    allow_for_bias : bool, default True
        Widen an analytic error where the many instruments bias the estimate by over 0.4 of it.

    References
    ----------
    Wooldridge (2009); Nagar (1959); Robinson (1988); Rovigatti and Mollisi (2018).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> model = pf.Wooldridge(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Wooldridge"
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
        memory: bool = False,
        time_varying: bool = False,
        instruments: Columns | Iterable[Lag] = (),
        variant: str = "system",
        allow_for_bias: bool = True,
    ) -> None:
        check_choice("variant", variant, ("system", "robinson", "dynamic"))
        self.allow_for_bias, self.variant = check_flag("allow_for_bias", allow_for_bias), variant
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
            memory=memory,
            time_varying=time_varying,
            instruments=instruments,
        )

    @hook
    def estimate(self, sample: Sample) -> Any:
        """Minimise the criterion from several starts, and keep the lowest."""
        reason = "Wooldridge's estimator has no separate first stage. Override first_stage_basis"
        self._overrides.refuse(reason, "first_stage")
        if self.variant == "robinson":
            self._overrides.refuse("Robinson's variant has none", "law_of_motion")
            fit = RobinsonFit(self._robinson, sample)
            named = named_estimate(self.inputs, self._robinson.names, fit.coefficients.tolist())
            return _RobinsonEstimate(**named, fit=fit)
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
        places |= dict(zip([*self._second_stage_inputs, *law], range(start, end), strict=True))
        others = [*self.options.other_states, *law]
        has_slopes = system.kept[first.slope_columns[: len(self._first_stage_inputs)]].all()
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
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> list[Estimate]:
        """Start each draw of the system from the estimate, and search afresh where that fails."""
        draws: list[Estimate] = []
        for sample in samples:
            point = None
            if isinstance(estimate, _JointEstimate):
                with suppress(EstimationError, np.linalg.LinAlgError):
                    point = JointMoments(self._system, sample).minimum_near(estimate.point)
            if point is None:
                draws += super().estimate_draws([sample], estimate)
            else:
                values = point[estimate.places].tolist()
                draws.append(Estimate(**named_estimate(self.inputs, estimate.names, values)))
        return draws

    @hook
    def influence(self, sample: Sample, estimate: Any) -> Array:
        """Return each firm's influence, from the usual GMM sandwich."""
        if self.variant == "robinson":
            return estimate.fit.influence()
        identity = np.eye(len(estimate.jacobian))
        sensitivity = gmm_influence(identity, estimate.jacobian, identity)[:, estimate.places]
        return estimate.moments.contributions(estimate.point, sensitivity)

    def _adjusted(self, estimate: Estimate, inference: Inference, draws: Array | None) -> Inference:
        if isinstance(estimate, _JointEstimate) and self._widens(inference):
            return allowing_for(estimate.bias[: len(self.inputs)], inference)
        return inference

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        j_test, warnings = None, list[ProdfnWarning]()
        if isinstance(estimate, _RobinsonEstimate):
            first = self._regression.fit(sample.weights)
            usual = self._proxy_solution(
                estimate, inference, first.control_effects(), first.residuals
            )
            warnings += j_warnings(j_test := estimate.fit.hansen())
        elif isinstance(estimate, _JointEstimate):
            usual = self._proxy_solution(
                estimate, inference, *self._effects_and_shock(sample, estimate)
            )
            if estimate.converged:
                meaning = (
                    "The two equations disagree, so the estimate depends on how they are weighted."
                )
                warnings += j_warnings(j_test := estimate.hansen(), meaning)
                warnings += other_minimum_warnings(
                    self.inputs, estimate.values(self.inputs), estimate.others
                )
        else:
            usual = self._usual_solution(estimate, inference)
        warnings += usual.warnings
        return replace(
            usual, warnings=tuple(warnings), results=WooldridgeResults, fields={"j_test": j_test}
        )

    def _effects_and_shock(self, sample: Sample, estimate: _JointEstimate) -> tuple[Array, Array]:
        """Return what the controls add to output, and the first equation's residual."""
        system, first = self._system, self._regression_beside_effects
        coefficients = system.first_coefficients(system.unknowns(estimate.point))
        effects = system.design.predict(coefficients * first.is_control[system.kept])
        shock = first.output - system.level - system.design.predict(coefficients)
        is_used = np.bincount(system.rows, minlength=len(sample)) > 0
        if system.first_effects is not None:
            left = Projection(system.first_effects, sample.weights * is_used).residuals(shock)
            effects, shock = effects + shock - left, left
        design = self._regression.design
        # Only a rank lost among the rows with a lag calls for the others' rank.
        is_whole = system.kept.all() and system.first_effects is None
        rank = design.n_columns if is_whole else Projection(design, 1.0 * is_used).rank
        if rank < design.n_columns and rank < Projection(design, np.ones(len(sample))).rank:
            # Some rows without a lag, such as the first year's, have no estimated effect.
            shock[~is_used] = np.nan
        return effects - np.average(effects, weights=sample.weights * ~np.isnan(shock)), shock

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        """Test the assumptions on Levinsohn-Petrin's estimate, which rests on the same ones."""
        errors, identification, tested = input_errors(self.inputs, inference), None, Diagnostics()
        if errors is not None and isinstance(estimate, _RobinsonEstimate):
            identification = np.full(len(errors), from_f_statistic(estimate.fit.weakest_f()))
        elif errors is not None and isinstance(estimate, _JointEstimate):
            identification = self._identification(sample, estimate, errors, self._widens(inference))
        if "estimate" not in self._overrides:
            with suppress(ProdfnError, np.linalg.LinAlgError):
                auxiliary = partial(
                    self._auxiliary_model, LevinsohnPetrin, set(STAGES) - {"instruments"}
                )
                staged, check = auxiliary(), SensitivityCheck.of(self.inputs, inference, cluster)
                remedy = "In pf.LevinsohnPetrin, exit=True"
                tested = self._test_assumptions(
                    check,
                    sample,
                    staged.estimate(staged.sample),
                    partial(auxiliary, exit=True),
                    remedy,
                )
        return replace(tested, identification=identification)

    def _identification(
        self, sample: Sample, estimate: _JointEstimate, errors: Array, is_widened: bool
    ) -> Array:
        moments, point = estimate.moments, estimate.point

        def criterion(points: Array) -> tuple[Array, Array]:
            return np.array([*map(moments, points)]), np.array([*map(moments.jacobian, points)])

        statistics = np.full(len(errors), REACH**2)
        late = [i for i, name in enumerate(self.inputs) if name in self._second_stage_inputs]
        slopes = np.eye(len(point))[[estimate.places[i] for i in late]]
        statistics[late] = weak_identification_statistics(criterion, point, slopes, errors[late])
        if np.isnan(statistics).any():
            return statistics
        # The moments are linear in the free inputs, whose danger is the bias of many instruments.
        allowed = np.maximum(errors, is_widened * LARGE_BIAS / HARMFUL_BIAS)
        statistics = np.minimum(
            statistics, from_bias(estimate.bias[: len(errors)], allowed, HARMFUL_BIAS)
        )
        # An error far below the first equation's own claims variation that the input lacks.
        early = [self.inputs.index(name) for name in self._first_stage_inputs]
        influence = self._regression.fit(sample.weights).slope_influence()[:, : len(early)]
        alone = (sample.cluster_sums(sample.firm_sums(influence)) ** 2).sum(axis=0)
        statistics[early] = np.minimum(statistics[early], REACH**2 * errors[early] ** 2 / alone)
        return statistics

    @cached_property
    def _regression_beside_effects(self) -> PartiallyLinear:
        """The first equation's regressors, without the controls that it absorbs."""
        whole, controls = self._regression, self.options.controls
        if not (absorbed := absorbed_controls(self.sample, controls)[0]):
            return whole
        return PartiallyLinear(
            self.sample,
            self.output,
            self._basis(),
            self._first_stage_inputs,
            controls.without(absorbed),
        )

    @cached_property
    def _robinson(self) -> RobinsonEquation:
        sample, options, first = self.sample, self.options, self._regression
        spares = np.hstack(
            [sample.matrix(map(Lag, self._first_stage_inputs)), self._instruments(sample)]
        )
        if set(options.proxies) & set(self.free):  # the polynomial spans the proxy's first lag
            spares = np.hstack([spares, sample.matrix(Lag(x, 2) for x in self.free)])
        usable = (sample.lag_rows() >= 0) & np.isfinite(spares).all(axis=1) & (sample.weights > 0)
        check_enough_lags(self.panel, sample, usable, 2 * first.design.n_columns)
        names = [*self.inputs, *options.other_states]
        return RobinsonEquation(sample, usable, self.output, names, spares, self._basis(), options)

    @cached_property
    def _system(self) -> JointEquations:
        sample, options, first = self.sample, self.options, self._regression_beside_effects
        spares = self._instruments(sample)
        usable = (sample.lag_rows() >= 0) & np.isfinite(spares).all(axis=1) & (sample.weights > 0)
        check_enough_lags(self.panel, sample, usable, 4 * first.design.n_columns)
        if self.variant == "dynamic":
            values = sample.matrix(self.inputs) - sample.mean(sample.matrix(self.inputs))
            spares = np.hstack([spares, *(np.nan_to_num(sample.lag(values, n)) for n in _DEEPER)])
        law, drivers = None, sample.matrix(options.motion_variables)
        if "law_of_motion" in self._overrides:
            check_law(law := self._law, first.output - first.output.mean(), drivers)
        return JointEquations(
            sample,
            first,
            options.controls,
            usable=usable,
            inputs=sample.matrix(self._second_stage_inputs),
            drivers=drivers,
            spares=spares,
            degree=options.motion_degree,
            law=law,
        )

    def _equation_rows(self) -> Indices:
        return (self._robinson if self.variant == "robinson" else self._system).rows

    def _widens(self, inference: Inference) -> bool:
        return self.allow_for_bias and inference.method == "analytic"

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the moments in the elasticities, with all the other coefficients left free."""
        estimate = Wooldridge.estimate(self, sample)
        if self.variant == "robinson":
            return STest(self.inputs, estimate.fit.s_test)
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

        return STest(self.inputs, test)

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles = super()._roles(sample)
        roles["Instruments"] += ", and the first equation's lagged regressors"
        if self.variant == "dynamic":
            roles["Instruments"] += f", and the inputs at lags {_DEEPER[0]} to {_DEEPER[-1]}"
        if self.variant == "robinson":
            roles["Law of motion"] = "the first stage's polynomial, lagged"
        return roles | ({} if self.variant == "system" else {"Variant": self.variant})
