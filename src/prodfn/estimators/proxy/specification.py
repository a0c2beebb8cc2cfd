"""The columns and options of any estimator that reads productivity from a proxy."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    HIGHEST_DEGREE,
    MOST_STARTS,
    as_columns,
    check_flag,
    check_integer,
    named_numbers,
)
from prodfn.core.data.checks import check_independent
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, Sample, as_lags
from prodfn.core.errors import IdentificationWarning, ProdfnWarning, SpecificationError, listing
from prodfn.core.hooks import hook, overrides
from prodfn.core.numerics.polynomial import polynomial_basis
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.base import ResultsType, refuse_repeats
from prodfn.estimators.controls import Controls, ControlsArgument
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.motion.first_stage import with_constant
from prodfn.estimators.motion.laws import PolynomialLaw
from prodfn.estimators.motion.stages import StagedEstimator, Stages, built_once
from prodfn.estimators.partially_linear import PartiallyLinear
from prodfn.estimators.proxy.basis import dated_basis
from prodfn.estimators.proxy.options import ProxyOptions
from prodfn.estimators.shock_errors import ShockErrors

Twin = TypeVar("Twin", bound=StagedEstimator[Any])


class ProxySpecification(StagedEstimator[ResultsType]):
    """A model with a proxy. `ProxyEstimator` describes the arguments."""

    free_in_first_stage: ClassVar[bool] = False
    """Whether the first stage gives the free inputs' elasticities, as in Levinsohn-Petrin."""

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
            proxy=proxies[0],
            more_proxies=proxies[1:],
            other_states=as_columns(other_states),
            degree=check_integer("degree", degree, 1),
            motion_degree=check_integer("motion_degree", motion_degree, 1, HIGHEST_DEGREE),
            controls=Controls.read(panel, controls, categorical, ("output", "proxy", "motion")),
            motion_variables=as_columns(motion_variables),
            motion_interactions=bool(motion_interactions),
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

        early = self.free if self.free_in_first_stage else ()
        self._early_inputs = [name for name in early if name not in proxies]
        self._late_inputs = [name for name in self.inputs if name not in self._early_inputs]
        self._late_inputs += options.other_states
        self._basis_columns = list(dict.fromkeys([*self._late_inputs, *proxies]))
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

    def _twin(self, kind: Callable[..., Twin], stages: Stages, **changes: Any) -> Twin:
        """Return another kind of proxy estimator, with this specification and these stages."""
        options = dict(vars(self.options))
        controls, _ = options.pop("controls"), options.pop("more_proxies", ())
        options |= {"output": self.output, "free": self.free, "state": self.state}
        options |= {"proxy": self.options.proxies, "weights": self.weights}
        options |= {"controls": controls.stages, "categorical": controls.categories}
        twin = kind(self.panel, **options | {"memory": bool(controls.remembered)} | changes)
        twin._record, twin._is_twin = replace(stages), True
        return twin

    def _with(self, **options: Any) -> Self:
        """Return this model, with any overrides, under other options."""
        model = copy.copy(self)
        model.options = replace(self.options, **options)
        model._record = replace(self._stages) if self._is_twin else None
        return model

    @property
    def _controls_with_memory(self) -> Controls:
        return replace(self.options.controls, remembered=(*self.options.proxies, *self.state))

    @built_once
    def _polynomial_law(self) -> PolynomialLaw:
        options = self.options
        interacted = [options.motion_interactions] * len(options.motion_variables)
        highest = [len(np.unique(self.sample[name])) - 1 for name in options.motion_variables]
        if options.corrects_exit:
            interacted, highest = [*interacted, True], [*highest, options.motion_degree]
        return PolynomialLaw.build(options.motion_degree, interacted, highest)

    def _other_state_effects(self, estimate: Estimate) -> Array:
        """Return what the states that are no inputs add to output, beyond its mean."""
        names = list(self.options.other_states)
        effects = self.sample.matrix(names) @ estimate.values(names)
        return effects - self.sample.mean(effects)

    @property
    def _instrument_lags(self) -> list[Lag]:
        usual = [
            Lag(name, int(name in self.free)) for name in self.inputs if name in self._late_inputs
        ]
        others = (Lag(name, 0) for name in self.options.other_states)
        return list(dict.fromkeys([*usual, *others, *self.options.instruments]))

    @built_once
    def _regression(self) -> PartiallyLinear:
        return PartiallyLinear(
            self.sample, self.output, self._basis(), self._early_inputs, self.options.controls
        )

    def _basis(self) -> Array:
        own, sample = self._stages.first_stage_basis, self.sample
        return with_constant(own(sample), len(sample)) if own else self.first_stage_basis(sample)

    @property
    def _first_stage_columns(self) -> Sequence[Column]:
        controls = self.options.controls
        linear = [*self._early_inputs, *controls.numeric("output"), *controls.numeric("proxy")]
        return [*self._basis_columns, *linear]

    def _shock_errors(self, sample: Sample, influence: Callable[[], Array]) -> ShockErrors | None:
        if self._stages.first_stage or overrides(self, "estimate", "influence"):
            return None
        controls, is_own = self.options.controls, self._stages.first_stage_basis
        used = self.output, *self._basis_columns, *self._early_inputs, *controls.stages
        return ShockErrors(
            sample=replace(sample, columns={name: sample[name] for name in used}),
            output=self.output,
            basis=self._basis() if is_own or self.options.time_varying else self.options.degree,
            basis_columns=self._basis_columns,
            linear=self._early_inputs,
            controls=controls,
            influence=sample.cluster_sums(influence()),
        )

    def _period_part(self, effects: Array, known: Mask) -> Array:
        controls, states = self.options.controls, self.options.other_states
        return controls.period_part(
            self.sample, effects, known, states, not self._stages.first_stage
        )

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
            f"The proxy {listing(both)} is also an input. Gandhi, Navarro and Rivers (2020) show "
            "that its elasticity is weakly identified unless input prices vary across firms or "
            "time. A price shifts the demand for the proxy too, so it must be both an instrument "
            f"and a control: instruments=[{price!r}], controls={{{price!r}: 'proxy'}}. Without "
            "prices, use GNR or value added."
        )

    def _equations(self) -> tuple[str, ...]:
        return self.options.equations(self.output, self._production_terms())

    def _roles(self) -> dict[str, str]:
        options = self.options
        gross = " (also an input: gross output)" if set(options.proxies) & set(self.free) else ""
        roles = super()._roles() | {"Proxy": ", ".join(map(str, options.proxies)) + gross}
        if options.other_states:
            roles["Other states"] = ", ".join(map(str, options.other_states))
        roles |= options.controls.roles()
        variables = ", ".join(map(str, [*self._basis_columns, *["time"] * options.time_varying]))
        roles["First stage"] = f"polynomial of degree {options.degree} in {variables}"
        roles["Instruments"] = ", ".join(map(str, self._instrument_lags))
        roles["Law of motion"] = f"g is a polynomial of degree {options.motion_degree}"
        return roles | self._roles_of_overrides()
