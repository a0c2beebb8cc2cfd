"""GNR: the share regression, and then the shared second stage for the function of the states."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from prodfn.core import hooks
from prodfn.core.arguments import (
    HIGHEST_DEGREE,
    as_columns,
    check_flag,
    check_integer,
    named_numbers,
    one_column,
)
from prodfn.core.data.lags import check_enough_lags
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    DataError,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.hooks import hook
from prodfn.core.numerics.polynomial import full_exponents
from prodfn.core.numerics.regression import Projection
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import WEAK, WEAK_IN_GNR
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.assumptions.rule import Judge
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.gmm.robust import RobustEstimator, Testable
from prodfn.estimators.gmm.roots import Rule, j_warnings
from prodfn.estimators.gnr.assumptions import share_trials
from prodfn.estimators.gnr.shares import ShareStage, share_stage
from prodfn.estimators.gnr.technology import Technology
from prodfn.estimators.identification import REACH
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.motion.influence import second_stage_influence
from prodfn.estimators.motion.laws import PolynomialLaw, check_law
from prodfn.estimators.motion.layout import build_layout
from prodfn.estimators.motion.linear_law import LinearLaw
from prodfn.estimators.motion.moments import pseudo_rows
from prodfn.estimators.motion.profiled import mean_elasticity_test
from prodfn.estimators.motion.solve import (
    SecondStageFit,
    follow_solution,
    second_stage_strength,
    solve_second_stage,
)
from prodfn.estimators.motion.stage import Layout, SecondStage
from prodfn.estimators.motion.stages import StagedEstimator, built_once
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.verdicts import PROXY_ASSUMPTIONS, Tested

# A draw's root that moves an elasticity farther than this may be another one.
_NEAR = 0.2


class _BareEstimate(Estimate):
    def _choice_fields(self, model: "GNR") -> dict[str, Any]:
        return {"persistence": np.nan, "j_test": None, "_roots": pd.DataFrame(columns=model.inputs)}

    def _series(self, model: "GNR", sample: Sample) -> dict[str, Array]:
        return super()._series(model, sample) | {"innovations": np.full(len(sample), np.nan)}

    def _results(self, model: "GNR", sample: Sample, **fields: Any) -> ProxyResults:
        fields |= self._choice_fields(model)
        return ProxyResults(**fields, takes_prices=True, nobs_second_stage=len(model._layout.rows))


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShareEstimate(_BareEstimate):
    first: ShareStage
    second: SecondStageFit

    def _choice_fields(self, model: "GNR") -> dict[str, Any]:
        return self.second.choice.fields

    @cached_property
    def on_states(self) -> Array:
        """Firms' influence on the coefficients of the function of the states."""
        second, root = self.second, self.second.choice.solution.weight_roots[0]
        return second_stage_influence(second.moments, second.point, root, with_law=False)[0]

    def _tested(
        self, model: "GNR", sample: Sample, inference: Inference, errors: ErrorOptions
    ) -> Tested | None:
        if hooks.overrides(model, "estimate"):
            return None
        motion = self.second.moments.stages[0].motion(model._law, self.second.point)
        trials = share_trials(model, sample, self.first, motion, self.on_states)
        return Judge.of(model.inputs, inference, errors)(trials)

    def _strength(self, model: "GNR", errors: Array) -> Array:
        moments, solution = self.second.moments, self.second.choice.solution
        slopes = self.first.mean_slopes[1][1:]
        found = second_stage_strength(moments, solution, slopes, errors[1:]) * WEAK / WEAK_IN_GNR
        return np.minimum(np.append(np.inf, found), REACH**2)

    def _negative_cells(self, model: "GNR") -> Mask:
        """Count a state's elasticity only where it is below zero by more than its error."""
        found = self._technology(model)[1]
        if len(rows := np.flatnonzero((found[:, 1:] < 0).any(axis=1))):
            root = pseudo_rows(self.on_states.T @ self.on_states)
            found[rows, 1:] += model._function.state_errors(root, rows)
        return found < 0

    def _technology(self, model: "GNR") -> tuple[Array, Array]:
        coefficients = self.first.flexible, self.second.point
        return model._function.output(*coefficients), model._function.elasticities(*coefficients)

    def _series(self, model: "GNR", sample: Sample) -> dict[str, Array]:
        if not self.converged:
            return super()._series(model, sample)
        motion = self.second.moments.stages[0].motion(model._law, self.second.point)
        series = self._split_output(model, shock=self.first.residuals)
        return series | {"innovations": motion.on_all_rows()}


class GNR(StagedEstimator[ProxyResults], RobustEstimator[ProxyResults]):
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
    _kind, _bare_kind = _ShareEstimate, _BareEstimate
    _assumption_names = (*PROXY_ASSUMPTIONS, "share")

    # Models that release 1 pickled have none of these.
    controls = Controls({}, frozenset())
    motion_variables: tuple[Column, ...] = ()
    near: Mapping[Column, float] | None = None
    extra_terms: tuple[tuple[Column, ...], ...] = ()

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
    def estimate(self, sample: Sample) -> _ShareEstimate:
        """Run the share regression, integrate it, and solve the moments of the states."""
        reason = "its first stage is the share regression"
        hooks.refuse_unused(self, reason, "first_stage", "first_stage_basis")
        stages, function = self._resolve_stages(), self._function
        first = share_stage(function, sample[self.output], sample[self.share], sample.weights)
        origin = Projection(function.levels(), sample.weights).coefficients(first.phi)[1:]
        stage = SecondStage(replace(self._layout, origin=origin), sample, first, None)
        if stages.law_of_motion:
            check_law(self._law, stage.lagged[:, 0], stage.drivers)
        second = solve_second_stage(
            stage,
            self._law,
            starts=_starts,
            elasticities=partial(self._mean_elasticities, first),
            n_free=1,
            rule=Rule(self.near),
        )
        means = self._mean_elasticities(first, second.point[None]).iloc[0]
        choice = second.choice
        return _ShareEstimate(
            params=means.to_dict(),
            converged=choice.converged,
            warnings=(*choice.warnings, *j_warnings(choice.j_test)),
            first=first,
            second=second,
        )

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> list[Estimate]:
        """Start both stages of each draw from the estimate, and search afresh where that fails."""
        layout, stages = estimate.second.moments.layout, {}
        for i, sample in enumerate(samples):
            data = sample[self.output], sample[self.share], sample.weights
            with suppress(EstimationError, np.linalg.LinAlgError):
                first = share_stage(self._function, *data, estimate.first.share_coefficients)
                stages[i] = SecondStage(layout, sample, first, None)
        draws: dict[int, Estimate] = {}
        if stages:
            found = follow_solution(list(stages.values()), self._law, estimate.second.point)[
                0
            ].search
            for (i, stage), point, is_root in zip(
                stages.items(), found.points, found.converged, strict=True
            ):
                means = self._means(cast(ShareStage, stage.first), point)
                if is_root and np.abs(means - estimate.values(self.inputs)).max() < _NEAR:
                    draws[i] = Estimate(params=dict(zip(self.inputs, means.tolist(), strict=True)))
        afresh = super().estimate_draws
        return [draws.get(i) or afresh([sample], estimate)[0] for i, sample in enumerate(samples)]

    @hook
    def influence(self, sample: Sample, estimate: _ShareEstimate) -> Array:
        """Return each firm's influence on the mean elasticities, through both stages."""
        first, point = estimate.first, estimate.second.point
        return self._on_means(sample, first, point) + estimate.on_states @ first.mean_slopes[1].T

    def _on_means(self, sample: Sample, first: ShareStage, states: Array) -> Array:
        """Return firms' influence on the mean elasticities, given the function of the states."""
        rows = self._function.elasticities(first.flexible, states)
        direct = (rows - sample.mean(rows)) / sample.weights.sum()
        return sample.firm_sums(direct + first.through_flexible(first.mean_slopes[0].T))

    def _testable(self, sample: Sample, given: Sequence[Column] | None) -> Testable:
        estimate = GNR.estimate(self, sample)
        first, second = estimate.first, estimate.second
        test = mean_elasticity_test(
            second.moments,
            second.point if estimate.converged else second.moments.origin,
            first.mean_slopes[0] @ first.flexible,
            first.mean_slopes[1],
            partial(self._on_means, sample, first),
        )
        return Testable(self.inputs, test)

    def _with(self, **attributes: Any) -> Self:
        """Return this model, with any overrides, under other options or on other rows."""
        model = copy.copy(self)
        vars(model).update(attributes, _record=None)
        return model

    @built_once
    def _function(self) -> Technology:
        extra = tuple(tuple(map(term.count, self.inputs)) for term in self.extra_terms)
        inputs, weights = self.sample.matrix(self.inputs), self.sample.sampling_weights
        return Technology(inputs, self.degree, weights, extra)

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        size = len(self.motion_variables)
        return PolynomialLaw.build(self.motion_degree, [False] * size, [1] * size)

    @built_once
    def _layout(self) -> Layout:
        sample, terms, instruments = self.sample, self._function.state_terms, self._instruments()
        return build_layout(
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
        return self._layout.rows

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
        others = " + controls" * bool(self.controls.stages)
        others += " + past means" * bool(self.controls.remembered)
        return (
            f"{self.output} = f({', '.join(map(str, self.inputs))}) + omega + shock",
            f"{self.share} = log(elasticity of {self.free[0]}) + constant - shock",
            f"omega[t] = g({lags}){others} + innovation",
        )

    def _roles(self) -> dict[str, str]:
        degrees = f"{self.degree} for the technology, {self.motion_degree} for g"
        roles = super()._roles() | self.controls.roles() | self._roles_of_overrides()
        degrees += "".join(f"; and {'*'.join(map(str, x))} in the share" for x in self.extra_terms)
        return roles | {"Degrees": degrees, "Estimates": "mean elasticities"}


def _starts(_: object, linear: LinearLaw) -> Array:
    """Start from least squares, and from the linear law's curve and roots."""
    curve = linear.elasticities(np.linspace(0.3, 0.95, 4))
    return np.vstack([linear.layout.origin, curve, linear.roots()])
