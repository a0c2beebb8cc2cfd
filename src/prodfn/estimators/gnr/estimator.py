"""GNR: the share regression, and then the shared second stage for the function of the states."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    HIGHEST_DEGREE,
    as_columns,
    check_flag,
    check_integer,
    hook,
    named_numbers,
    one_column,
)
from prodfn.core.data.checks import check_enough_lags
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.errors import (
    DataError,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.numerics.polynomial import full_exponents, whiten
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import WEAK, WEAK_IN_GNR
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.assumptions import (
    REMEMBERED,
    FirstStageTests,
    SensitivityCheck,
    SpecificationTest,
    quasi_difference_remedy,
    second_stage_tests,
)
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.gmm.s_test import STest, STestEstimator
from prodfn.estimators.gnr.shares import ShareStage, Technology, share_stage
from prodfn.estimators.identification import REACH, input_errors
from prodfn.estimators.proxy.estimator import ProxyResults
from prodfn.estimators.results import PROXY_ASSUMPTIONS
from prodfn.estimators.roots import RootSelection
from prodfn.estimators.second_stage.law_of_motion import (
    Law,
    PolynomialLaw,
    check_law,
    cholesky_rows,
    user_law,
)
from prodfn.estimators.second_stage.s_test import mean_elasticity_test
from prodfn.estimators.second_stage.solve import (
    TwoStageEstimate,
    follow_solution,
    second_stage_identification,
    solve_second_stage,
)
from prodfn.estimators.second_stage.stage import (
    LinearLawMoments,
    SecondStage,
    SecondStageData,
    checked_instruments,
    second_stage_data,
)
from prodfn.estimators.solution import Diagnostics, Estimate, Production, Solution

# A draw's root that moves an elasticity farther than this may be another one.
_NEAR = 0.2


class GNR(STestEstimator[ProxyResults], tag="gnr"):
    """A flexible gross-output production function, from the flexible input's share of revenue.

    Price-taking firms set that share to the input's elasticity, up to the output shock. Integrating
    the fitted elasticity leaves a function of the states, which the law of motion identifies.
    `params` holds the mean elasticities, and `elasticities` those of each row. A subclass may
    override `law_of_motion` and `instruments`.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output, flexible : column name
        Log gross output, and log materials.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    share : column name
        The log of nominal spending on the flexible input over nominal revenue.
    degree : int, default 3
        The degree of the polynomials for the elasticity, and for the states. 0 is Cobb-Douglas.
    extra_terms : list of tuples of inputs, optional
        Further products in the elasticity, such as ``[("l", "k", "m")]``. Each brings its divisors.
    motion_degree : int, default 3
        The degree of productivity's law of motion.
    controls : column name or list of them, optional
        Variables that shift productivity, such as the time column for year effects. They enter
        the law of motion at t and t - 1, and stay in productivity.
    categorical, motion_variables, memory, weights, near
        As in `ACF`.

    References
    ----------
    Gandhi, Navarro and Rivers (2020).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.experience_panel(firms=300, experience=0, price_sd=0)
    >>> frame["share"] = frame["spend"] - frame["q"]
    >>> model = pf.GNR(frame, output="q", flexible="v", state="k", share="share", degree=2)
    >>> model.fit().params.round(2).to_dict()  # the truth is 0.55 and 0.25
    {'v': 0.55, 'k': 0.23}
    """

    name = "Gandhi-Navarro-Rivers"
    _assumption_names = (*PROXY_ASSUMPTIONS, "share")

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        flexible: Column,
        state: Columns,
        share: Column,
        degree: int = 3,
        extra_terms: Iterable[Sequence[Column]] = (),
        motion_degree: int = 3,
        controls: Columns = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        memory: bool = False,
        weights: Column = None,
        near: Mapping[Column, float] | None = None,
    ) -> None:
        panel = as_panel(panel)
        self.share, self.degree = (
            one_column("share", share),
            check_integer("degree", degree, 0, HIGHEST_DEGREE),
        )
        self.motion_degree = check_integer("motion_degree", motion_degree, 1, HIGHEST_DEGREE)
        self.controls = Controls.read(panel, controls, categorical, ("motion",))
        self.motion_variables = as_columns(motion_variables)
        self.near = None if near is None else named_numbers("near", near)
        if not as_columns(state):
            raise SpecificationError("Name at least one state input, such as capital.")
        super().__init__(
            panel,
            output=output,
            free=[one_column("flexible", flexible)],
            state=state,
            numeric=[self.share, *self.controls.numeric(), *self.motion_variables],
            categorical=self.controls.categorical(),
            weights=weights,
        )
        refuse_repeats([self.output, *self.inputs, *self.controls.stages])
        self.controls.check(self.sample)
        if check_flag("memory", memory):
            self.controls = replace(self.controls, remembered=self.inputs)
        if unknown := [name for name in self.near or () if name not in self.inputs]:
            raise SpecificationError(f"near names {listing(unknown)}, which is not an input.")
        self.extra_terms = terms = tuple(map(as_columns, as_columns(extra_terms)))
        if not all(degree and len(x) > 1 and set(x) <= set(self.inputs) for x in terms):
            raise SpecificationError(
                f"extra_terms needs a positive degree, and a list of products of the inputs, such "
                f"as [{self.inputs!r}], not {extra_terms!r}."
            )
        if np.median(self.sample[self.share]) > 0:
            raise DataError(f"Column {share!r} is mostly positive. It must be the log of a share.")
        n_terms = len(full_exponents(len(self.inputs), max(degree, 1)))
        check_enough_lags(self.panel, self.sample, self.sample.lag_rows() >= 0, 3 * n_terms)

    @hook
    def law_of_motion(self, productivity: Array, drivers: Array) -> Array:
        """Return the terms whose fit is g, as `ProxyEstimator.law_of_motion` does."""
        return self._polynomial_law(productivity, drivers)

    @hook
    def instruments(self, sample: Sample) -> Array:
        """Return the second stage's instruments: by default the polynomial terms in the states."""
        return self._function.state_terms

    @hook
    def estimate(self, sample: Sample) -> TwoStageEstimate:
        """Run the share regression, integrate it, and solve the moments of the states."""
        reason = "its first stage is the share regression"
        self._overrides.refuse(reason, "first_stage", "first_stage_basis")
        function = self._function
        first = share_stage(function, sample[self.output], sample[self.share], sample.weights)
        origin = Projection(function.levels(), sample.weights).coefficients(first.phi)[1:]
        stage = SecondStage(replace(self._stage_data, origin=origin), sample, first, None)
        if "law_of_motion" in self._overrides:
            check_law(self._law, stage.lagged[:, 0], stage.drivers)
        second = solve_second_stage(
            stage,
            self._law,
            starts=_starts,
            elasticities=partial(self._mean_elasticities, first),
            n_free=1,
            rule=RootSelection(self.near),
        )
        means = self._mean_elasticities(first, second.point[None]).iloc[0]
        return second.estimate(params=means.to_dict())

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> list[Estimate]:
        """Start both stages of each draw from the estimate, and search afresh where that fails."""
        data, stages = estimate.moments.data, {}
        for i, sample in enumerate(samples):
            columns = sample[self.output], sample[self.share], sample.weights
            with suppress(EstimationError, np.linalg.LinAlgError):
                first = share_stage(self._function, *columns, _shares(estimate).share_coefficients)
                stages[i] = SecondStage(data, sample, first, None)
        draws: dict[int, Estimate] = {}
        if stages:
            found = follow_solution(list(stages.values()), self._law, estimate.point)[0].search
            for (i, stage), point, is_root in zip(
                stages.items(), found.points, found.converged, strict=True
            ):
                means = self._means(cast(ShareStage, stage.first), point)
                if is_root and np.abs(means - estimate.values(self.inputs)).max() < _NEAR:
                    draws[i] = Estimate(params=dict(zip(self.inputs, means.tolist(), strict=True)))
        afresh = super().estimate_draws
        return [draws.get(i) or afresh([sample], estimate)[0] for i, sample in enumerate(samples)]

    @hook
    def influence(self, sample: Sample, estimate: TwoStageEstimate) -> Array:
        """Return each firm's influence on the mean elasticities, through both stages."""
        first = _shares(estimate)
        through_states = estimate.influence @ first.mean_slopes[1].T
        return self._on_means(sample, first, estimate.point) + through_states

    def _production(self, estimate: Estimate) -> Production:
        if not (isinstance(estimate, TwoStageEstimate) and estimate.converged):
            return super()._production(estimate)
        coefficients = _shares(estimate).flexible, estimate.point
        elasticities = self._function.elasticities(*coefficients)
        # A state's elasticity counts as negative only where it is so by more than its error.
        is_negative = elasticities < 0
        if len(rows := np.flatnonzero(is_negative[:, 1:].any(axis=1))):
            root = cholesky_rows(estimate.influence.T @ estimate.influence)
            is_negative[rows, 1:] = elasticities[rows, 1:] < -self._function.state_errors(
                root, rows
            )
        return Production(self._function.output(*coefficients), elasticities, is_negative)

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        shock, innovations = None, np.full(len(sample), np.nan)
        fields = {
            "persistence": np.nan,
            "j_test": None,
            "_roots": pd.DataFrame(columns=self.inputs),
        }
        if isinstance(estimate, TwoStageEstimate):
            fields = estimate.choice.fields
            if estimate.converged:
                shock = _shares(estimate).residuals
                innovations = estimate.stage.motion(
                    estimate.moments.law, estimate.point
                ).on_all_rows()
        usual = self._usual_solution(estimate, inference, shock=shock)
        fields |= {"takes_prices": True, "nobs_second_stage": len(self._stage_data.rows)}
        series = {**usual.series, "innovations": innovations}
        return replace(usual, series=series, results=ProxyResults, fields=fields)

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        if not isinstance(estimate, TwoStageEstimate):
            return Diagnostics()
        identification, tested = None, Diagnostics()
        if (errors := input_errors(self.inputs, inference)) is not None:
            slopes = _shares(estimate).mean_slopes[1][1:]
            states = second_stage_identification(estimate, slopes, errors[1:]) * WEAK / WEAK_IN_GNR
            identification = np.minimum(np.append(np.inf, states), REACH**2)
        if "estimate" not in self._overrides:
            tested = SensitivityCheck.of(self.inputs, inference, cluster)(
                self._specification_tests(sample, estimate)
            )
        return replace(tested, identification=identification)

    def _specification_tests(
        self, sample: Sample, estimate: TwoStageEstimate
    ) -> dict[str, SpecificationTest]:
        """Test the share regression, as the linear one that its last Gauss-Newton step solves."""
        shares, controls, inputs = _shares(estimate), self.controls, self.inputs
        factors = 1 / (self._function.terms @ shares.share_coefficients)
        projection = Projection(Design(self._function.share_terms).scaled(factors), sample.weights)
        first = FirstStageTests(sample, projection, shares.residuals, factors)
        higher, degree = first.degree(whiten(sample.matrix(inputs)), self.degree), self.degree + 2
        window = max((np.ptp(sample.time) // sample.step + 2) // 2, 2)
        halves = f"pf.fit_by_group(pf.GNR, panel, window={window}, ...)"
        motion = estimate.stage.motion(estimate.moments.law, estimate.point)
        memory, timing = second_stage_tests(
            sample, motion, estimate.influence, self.free, self.state
        )
        (past, explained), remedy = (
            first.past(inputs, with_residuals=True),
            "No estimator is known.",
        )
        if explained > 0:
            remedy += (
                f" The past explains {explained:.0%} of the share's residual, which GNR takes for "
                f"a surprise. Lasting markups do that, and bias the elasticity of {self.free[0]!r}."
            )
        return {
            "degree": SpecificationTest(
                higher, f"degree={degree}", lambda: [self._with(degree=degree)]
            ),
            "stable": SpecificationTest(
                first.stable(inputs), halves, lambda: self._first_and_last(window)
            ),
            "proxy": SpecificationTest("GNR inverts no proxy. See share."),
            "memory": SpecificationTest(
                REMEMBERED if controls.remembered else memory,
                "memory=True",
                lambda: [self._with(controls=replace(controls, remembered=inputs))],
            ),
            "timing": quasi_difference_remedy(
                timing,
                self,
                self.free,
                controls,
                motion_variables=self.motion_variables,
                mismeasured=True,
            ),
            "share": SpecificationTest(past, remedy),
        }

    def _first_and_last(self, window: int) -> list[Self]:
        """Return the model in the first window of periods, and in the last."""
        panel, time, span = self.panel, self.sample.time, window * self.sample.step
        columns = self._logs, self._numbers, self.controls.categorical(), self.weights
        ends = panel.calendar < time.min() + span, panel.calendar > time.max() - span
        parts = (panel.take(panel.rows[is_inside]) for is_inside in ends)
        return [self._with(panel=part, sample=select_sample(part, *columns)) for part in parts]

    def _on_means(self, sample: Sample, first: ShareStage, states: Array) -> Array:
        """Return firms' influence on the mean elasticities, given the function of the states."""
        rows = self._function.elasticities(first.flexible, states)
        direct = (rows - sample.mean(rows)) / sample.weights.sum()
        return sample.firm_sums(direct + first.through_flexible(first.mean_slopes[0].T))

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        estimate = GNR.estimate(self, sample)
        first = _shares(estimate)
        test = mean_elasticity_test(
            estimate.moments,
            estimate.point if estimate.converged else estimate.moments.origin,
            first.mean_slopes[0] @ first.flexible,
            first.mean_slopes[1],
            partial(self._on_means, sample, first),
        )
        return STest(self.inputs, test)

    def _with(self, **attributes: Any) -> Self:
        """Return this model, with any overrides, under other options or on other rows."""
        model = copy.copy(self)
        vars(model).update(attributes)
        return model

    @cached_property
    def _function(self) -> Technology:
        extra = tuple(tuple(map(term.count, self.inputs)) for term in self.extra_terms)
        inputs, weights = self.sample.matrix(self.inputs), self.sample.sampling_weights
        return Technology(inputs, self.degree, weights, extra)

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        size = len(self.motion_variables)
        return PolynomialLaw.build(self.motion_degree, [False] * size, [1] * size)

    @property
    def _law(self) -> Law:
        is_own = "law_of_motion" in self._overrides
        return user_law(self.law_of_motion) if is_own else self._polynomial_law

    @cached_property
    def _stage_data(self) -> SecondStageData:
        sample, terms = self.sample, self._function.state_terms
        instruments = checked_instruments(self.instruments(sample), sample)
        return second_stage_data(
            self.panel,
            sample,
            inputs={f"term {i + 1} in the states": term for i, term in enumerate(terms.T)},
            controls=self.controls,
            motion_variables=self.motion_variables,
            origin=np.zeros(terms.shape[1]),
            instruments=instruments,
            instrument_names=[f"instrument {i + 1}" for i in range(instruments.shape[1])],
            n_terms=len(self._polynomial_law.exponents) - 1,
            with_shock=False,
            input_exponents=self._function.state_exponents,
        )

    def _equation_rows(self) -> Indices:
        return self._stage_data.rows

    def _mean_elasticities(self, first: ShareStage, points: Array) -> pd.DataFrame:
        return pd.DataFrame(self._means(first, points), columns=list(self.inputs))

    @staticmethod
    def _means(first: ShareStage, points: Array) -> Array:
        return first.mean_slopes[0] @ first.flexible + points @ first.mean_slopes[1].T

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.controls.warnings(self.sample)

    def _equations(self) -> tuple[str, ...]:
        lags = ", ".join(f"{name}[t-1]" for name in ("omega", *self.motion_variables))
        others = " + controls" if self.controls.stages else ""
        others += " + past means" if self.controls.remembered else ""
        return (
            f"{self.output} = f({', '.join(map(str, self.inputs))}) + omega + shock",
            f"{self.share} = log(elasticity of {self.free[0]}) + constant - shock",
            f"omega[t] = g({lags}){others} + innovation",
        )

    def _roles(self, sample: Sample) -> dict[str, str]:
        degrees = f"{self.degree} for the technology, {self.motion_degree} for g"
        roles = super()._roles(sample) | self.controls.roles() | self._overrides.roles()
        degrees += "".join(f"; and {'*'.join(map(str, x))} in the share" for x in self.extra_terms)
        return roles | {"Degrees": degrees, "Estimates": "mean elasticities"}


def _shares(estimate: TwoStageEstimate) -> ShareStage:
    return cast(ShareStage, estimate.stage.first)


def _starts(_: object, linear: LinearLawMoments) -> Array:
    """Start from least squares, and from the linear law's curve and roots."""
    curve = linear.elasticities(np.linspace(0.3, 0.95, 4))
    return np.vstack([linear.data.origin, curve, linear.roots()])
