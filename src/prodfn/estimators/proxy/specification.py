"""The columns and options of any estimator that reads productivity from a proxy."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    HIGHEST_DEGREE,
    MOST_STARTS,
    as_columns,
    check_flag,
    check_integer,
    hook,
    named_numbers,
)
from prodfn.core.data.checks import check_independent
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, Sample, as_lags
from prodfn.core.errors import IdentificationWarning, ProdfnWarning, SpecificationError, listing
from prodfn.core.numerics.polynomial import polynomial_basis
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.assumptions import (
    REMEMBERED,
    FirstStageTests,
    SensitivityCheck,
    SpecificationTest,
    exit_warnings,
    quasi_difference_remedy,
    second_stage_tests,
)
from prodfn.estimators.base import ResultsType, refuse_repeats
from prodfn.estimators.controls import Controls, ControlsArgument
from prodfn.estimators.first_stage import (
    FirstStageCorrection,
    PartiallyLinear,
    RegressionFirstStage,
    dated_basis,
    standardised,
    with_constant,
)
from prodfn.estimators.gmm.s_test import STestEstimator
from prodfn.estimators.results import PROXY_ASSUMPTIONS
from prodfn.estimators.second_stage.law_of_motion import Law, PolynomialLaw, user_law
from prodfn.estimators.second_stage.solve import TwoStageEstimate
from prodfn.estimators.second_stage.stage import checked_instruments
from prodfn.estimators.solution import Diagnostics, Estimate, Solution
from prodfn.estimators.subclassing import STAGES

Auxiliary = TypeVar("Auxiliary", bound="ProxySpecification[Any]")


@dataclass(frozen=True, kw_only=True)
class ProxyOptions(Stored, tag="proxy_options"):
    """A proxy estimator's specification beyond its output and inputs."""

    proxies: tuple[Column, ...]
    degree: int
    motion_degree: int
    controls: Controls
    motion_variables: tuple[Column, ...]
    motion_interactions: bool
    exit: Column
    instruments: tuple[Lag, ...]
    near: Mapping[Column, float] | None
    starts: int
    other_states: tuple[Column, ...]
    time_varying: bool

    @property
    def corrects_exit(self) -> bool:
        """Whether a survival probability enters the law of motion."""
        return self.exit is not False and self.exit is not None

    @property
    def drivers(self) -> list[str]:
        """The names of the law of motion's arguments after productivity."""
        return [*map(str, self.motion_variables), *(["survival"] if self.corrects_exit else [])]

    def equations(self, output: Column, production: str) -> tuple[str, str]:
        """Write the production function and the law of motion."""
        production += "".join(f" + b_{name}*{name}" for name in self.other_states)
        stages = {stage for given in self.controls.stages.values() for stage in given}
        arguments = ", ".join(f"{name}[t-1]" for name in ["omega", *self.drivers])
        others = " + controls" if "motion" in stages else ""
        others += " + past means" if self.controls.remembered else ""
        return (
            f"{output} = {production}{' + controls' * ('output' in stages)} + omega + shock",
            f"omega[t] = g({arguments}){others} + innovation",
        )


class ProxySpecification(STestEstimator[ResultsType], tag="proxy_specification"):
    """A model with a proxy. `ProxyEstimator` describes the arguments."""

    free_in_first_stage: ClassVar[bool] = False
    """Whether the first stage gives the free inputs' elasticities, as in Levinsohn-Petrin."""

    _assumption_names = PROXY_ASSUMPTIONS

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
        motion_interactions: bool = False,
        memory: bool = False,
        time_varying: bool = False,
        exit: bool | Column = False,
        instruments: Columns | Iterable[Lag] = (),
        near: Mapping[Column, float] | None = None,
        starts: int = 32,
    ) -> None:
        panel = as_panel(panel)
        if not (proxies := as_columns(proxy)):
            raise SpecificationError("Name at least one proxy.")
        self.options = options = ProxyOptions(
            proxies=proxies,
            other_states=as_columns(other_states),
            degree=check_integer("degree", degree, 1),
            motion_degree=check_integer("motion_degree", motion_degree, 1, HIGHEST_DEGREE),
            controls=Controls.read(panel, controls, categorical, ("output", "proxy", "motion")),
            motion_variables=as_columns(motion_variables),
            motion_interactions=check_flag("motion_interactions", motion_interactions),
            exit=bool(exit) if isinstance(exit, np.bool_) else exit,
            instruments=as_lags(instruments),
            near=None if near is None else named_numbers("near", near),
            starts=check_integer("starts", starts, 0, MOST_STARTS),
            time_varying=check_flag("time_varying", time_varying),
        )
        spares = [lag.column for lag in options.instruments]
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            logs=proxies,
            weights=weights,
            numeric=[
                *options.other_states,
                *options.controls.numeric(),
                *options.motion_variables,
                *spares,
            ],
            categorical=options.controls.categorical(),
        )
        if not self.state:
            raise SpecificationError("Name at least one state input, such as capital.")
        refuse_repeats([self.output, *self.state, *proxies])
        refuse_repeats([*self._logs, *options.other_states, *options.controls.stages])
        if unknown := [name for name in options.near or () if name not in self.inputs]:
            raise SpecificationError(f"near names {listing(unknown)}, which is not an input.")
        options.controls.check(self.sample)
        known = [*self._logs[1:], *options.other_states]
        check_independent(self.sample.matrix(known), known)
        if not set(late := self._second_stage_inputs) <= set(known):
            check_independent(self.sample.matrix(late), late)
        if check_flag("memory", memory):
            self.options = replace(options, controls=self._controls_with_memory)

    @hook
    def first_stage_basis(self, sample: Sample) -> Array:
        """Return the regressors whose fit is Φ. They are built once, and serve every draw.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray
            One row for each of the sample's. A constant is added to the columns.
        """
        values, options = sample.matrix(self._basis_columns), self.options
        if not options.time_varying:
            return polynomial_basis(values, options.degree)
        has_own = options.controls.for_periods(sample, options.controls.of("output"))
        return dated_basis(values, sample.time, options.degree, with_trend=not has_own)

    @hook
    def instruments(self, sample: Sample) -> Array:
        """Return the second stage's instruments. They are built once, and serve every draw.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray
            One row for each of the sample's; a row with NaN is left out of the second stage. By
            default: the lags of the free inputs that the second stage estimates, the states, and
            the spare instruments.
        """
        return sample.matrix(self._instrument_lags)

    @hook
    def law_of_motion(self, productivity: Array, drivers: Array) -> Array:
        """Return the terms whose fit is g. A constant and the controls are added to them.

        Parameters
        ----------
        productivity : numpy.ndarray
            Lagged productivity, less its mean.
        drivers : numpy.ndarray
            The lagged `motion_variables`, then any survival probability, less their means.

        Returns
        -------
        numpy.ndarray
            One column for each term. A row's terms may depend on that row alone.
        """
        return self._polynomial_law(productivity, drivers)

    @cached_property
    def _first_stage_inputs(self) -> list[Column]:
        """The inputs whose elasticities the first stage gives."""
        early = self.free if self.free_in_first_stage else ()
        return [name for name in early if name not in self.options.proxies]

    @cached_property
    def _second_stage_inputs(self) -> list[Column]:
        """The columns whose coefficients the second stage gives."""
        late = (name for name in self.inputs if name not in self._first_stage_inputs)
        return [*late, *self.options.other_states]

    @property
    def _basis_columns(self) -> list[Column]:
        """The variables of the first stage's polynomial."""
        late = (name for name in self.inputs if name not in self._first_stage_inputs)
        return list(dict.fromkeys([*late, *self.options.other_states, *self.options.proxies]))

    def _auxiliary_model(
        self, kind: Callable[..., Auxiliary], hooks: Iterable[str] = STAGES, **changes: Any
    ) -> Auxiliary:
        """Return another kind of proxy estimator, with this specification and a user's `hooks`."""
        options = dict(vars(self.options))
        controls, options["proxy"] = options.pop("controls"), options.pop("proxies")
        options |= {"output": self.output, "free": self.free, "state": self.state}
        options |= {"weights": self.weights, "memory": bool(controls.remembered)}
        options |= {"controls": controls.stages, "categorical": controls.categories}
        auxiliary = kind(self.panel, **options | changes)
        for name in self._overrides.names.intersection(hooks):
            setattr(auxiliary, name, getattr(self, name))
        return auxiliary

    def _with(self, **options: Any) -> Self:
        """Return this model, with any overrides, under other options."""
        model = copy.copy(self)
        model.options = replace(self.options, **options)
        return model

    @property
    def _controls_with_memory(self) -> Controls:
        return replace(self.options.controls, remembered=(*self.options.proxies, *self.state))

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        options = self.options
        interacted = [options.motion_interactions] * len(options.motion_variables)
        highest = [len(np.unique(self.sample[name])) - 1 for name in options.motion_variables]
        if options.corrects_exit:
            interacted, highest = [*interacted, True], [*highest, options.motion_degree]
        return PolynomialLaw.build(options.motion_degree, interacted, highest)

    @property
    def _law(self) -> Law:
        is_own = "law_of_motion" in self._overrides
        return user_law(self.law_of_motion) if is_own else self._polynomial_law

    def _instruments(self, sample: Sample) -> Array:
        return checked_instruments(self.instruments(sample), sample)

    def _other_state_effects(self, estimate: Estimate) -> Array:
        """Return what the states that are no inputs add to output, beyond its mean."""
        names = list(self.options.other_states)
        effects = self.sample.matrix(names) @ estimate.values(names)
        return effects - self.sample.mean(effects)

    @property
    def _instrument_lags(self) -> list[Lag]:
        usual = [
            Lag(name, int(name in self.free))
            for name in self.inputs
            if name in self._second_stage_inputs
        ]
        others = (Lag(name, 0) for name in self.options.other_states)
        return list(dict.fromkeys([*usual, *others, *self.options.instruments]))

    @cached_property
    def _regression(self) -> PartiallyLinear:
        return PartiallyLinear(
            self.sample, self.output, self._basis(), self._first_stage_inputs, self.options.controls
        )

    def _basis(self) -> Array:
        basis, is_own = self.first_stage_basis(self.sample), "first_stage_basis" in self._overrides
        return with_constant(basis, len(self.sample)) if is_own else basis

    def _proxy_solution(
        self, estimate: Estimate, inference: Inference, effects: Array, shock: Array
    ) -> Solution:
        """Split output, and keep the columns on which the first stage regressed it."""
        effects = effects + self._other_state_effects(estimate)
        usual, controls = (
            self._usual_solution(estimate, inference, effects, shock),
            self.options.controls,
        )
        names = [*self._basis_columns, *self._first_stage_inputs]
        names += [*controls.numeric("output"), *controls.numeric("proxy")]
        columns = {f"first stage {i}": self.sample[name] for i, name in enumerate(names)}
        return replace(usual, series={**usual.series, **columns})

    def _test_assumptions(
        self,
        check: SensitivityCheck,
        sample: Sample,
        estimate: TwoStageEstimate,
        with_exit: Callable[[], "ProxySpecification[Any]"],
        exit_remedy: str,
    ) -> Diagnostics:
        """Test the assumptions on an estimate in two stages: its own, or an auxiliary model's."""
        if "first_stage" in self._overrides:
            return check(
                dict.fromkeys(PROXY_ASSUMPTIONS, SpecificationTest("The first stage is your own."))
            )
        if not self._is_solved(estimate):
            return check(
                dict.fromkeys(PROXY_ASSUMPTIONS, SpecificationTest("Two stages find no root."))
            )
        options, stage, late = (
            self.options,
            estimate.stage,
            estimate.values(self._second_stage_inputs),
        )
        assert isinstance(stage.first, RegressionFirstStage)
        first = FirstStageTests(sample, stage.first.fit.projection, stage.first.residuals)
        known = list(dict.fromkeys([*self.inputs, *options.proxies]))

        def changed(test: Any, remedy: str, **changes: Any) -> SpecificationTest:
            return SpecificationTest(test, remedy, lambda: [self._with(**changes)])

        if "first_stage_basis" in self._overrides:
            untested = SpecificationTest("The first stage's basis is your own.")
            tests = {"degree": untested, "stable": untested}
        else:
            time, degree = sample.time if options.time_varying else None, options.degree
            higher = first.degree(standardised(sample.matrix(self._basis_columns), time), degree)
            stable = "time_varying=True drops this assumption."
            tests = {
                "degree": changed(higher, f"degree={degree + 2}", degree=degree + 2),
                "stable": changed(
                    stable if options.time_varying else first.stable(known),
                    "time_varying=True",
                    time_varying=True,
                ),
            }

        motion, on_second_stage = stage.motion(estimate.moments.law, late), estimate.influence
        memory, timing = second_stage_tests(
            sample, motion, on_second_stage, options.proxies, self.state
        )
        memory = REMEMBERED if options.controls.remembered else memory
        without_proxy = partial(
            quasi_difference_remedy,
            model=self,
            proxies=options.proxies,
            controls=options.controls,
            other_states=options.other_states,
            motion_variables=options.motion_variables,
        )
        flexible = [name for name in known if name not in self.state]
        tests["proxy"] = without_proxy(first.other_periods(flexible, self.state))
        tests["memory"] = changed(memory, "memory=True", controls=self._controls_with_memory)
        tests["timing"] = without_proxy(timing, mismeasured=True)
        if options.corrects_exit:
            return check(tests)
        productivity = stage.first.phi - sample.matrix(self._second_stage_inputs) @ late
        doubts = exit_warnings(
            check,
            self,
            sample,
            productivity,
            lambda: [with_exit()],
            uncorrected=estimate.values(self.inputs),
            remedy=exit_remedy,
        )
        return check(tests, doubts)

    def _shock_errors(
        self, sample: Sample, estimate: Estimate, influence: Array | None
    ) -> FirstStageCorrection | None:
        if self._overrides.names & {"estimate", "influence", "first_stage"}:
            return None
        influence = self.influence(sample, estimate) if influence is None else influence
        controls, is_own = self.options.controls, "first_stage_basis" in self._overrides
        used = self.output, *self._basis_columns, *self._first_stage_inputs, *controls.stages
        return FirstStageCorrection(
            sample=replace(sample, columns={name: sample[name] for name in used}),
            output=self.output,
            basis=self._basis() if is_own or self.options.time_varying else self.options.degree,
            basis_columns=self._basis_columns,
            linear=self._first_stage_inputs,
            controls=controls,
            influence=sample.cluster_sums(influence),
        )

    def _period_part(self, effects: Array, known: Mask) -> Array:
        controls, states = self.options.controls, self.options.other_states
        are_ours = "first_stage" not in self._overrides
        return controls.period_part(self.sample, effects, known, states, are_ours)

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.options.controls.warnings(self.sample)
        yield from self._gross_output_warnings()

    def _gross_output_warnings(self) -> Iterator[IdentificationWarning]:
        """Point out a proxy that is an input, unless a price is there to identify it."""
        options = self.options
        if not (both := [name for name in options.proxies if name in self.free]):
            return
        prices = dict.fromkeys(
            z.column
            for z in options.instruments
            if z.column not in (*self._logs, *options.other_states)
        )
        lacking = [name for name in prices if name not in options.controls.of("proxy")]
        if prices and not lacking:
            return
        price = lacking[0] if lacking else "price"
        yield IdentificationWarning(
            f"The proxy {listing(both)} is also an input.",
            details="Gandhi, Navarro and Rivers (2020) show that its elasticity is weakly "
            "identified unless input prices vary across firms or time. A price shifts the demand "
            "for the proxy too, so it must be both an instrument and a control: "
            f"instruments=[{price!r}], controls={{{price!r}: 'proxy'}}.",
            remedy="Without prices, use GNR or value added.",
        )

    def _equations(self) -> tuple[str, ...]:
        return self.options.equations(self.output, self._production_terms())

    def _roles(self, sample: Sample) -> dict[str, str]:
        options = self.options
        gross = " (also an input: gross output)" if set(options.proxies) & set(self.free) else ""
        roles = super()._roles(sample) | {"Proxy": ", ".join(map(str, options.proxies)) + gross}
        if options.other_states:
            roles["Other states"] = ", ".join(map(str, options.other_states))
        roles |= options.controls.roles()
        variables = ", ".join(map(str, [*self._basis_columns, *["time"] * options.time_varying]))
        roles["First stage"] = f"polynomial of degree {options.degree} in {variables}"
        roles["Instruments"] = ", ".join(map(str, self._instrument_lags))
        roles["Law of motion"] = f"g is a polynomial of degree {options.motion_degree}"
        return roles | self._overrides.roles()
