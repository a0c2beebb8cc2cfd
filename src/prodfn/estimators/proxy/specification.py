"""The columns and options of any estimator that reads productivity from a proxy."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, named_numbers, one_column
from prodfn.core.checks import check_independent
from prodfn.core.errors import (
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.panel import Panel, as_panel
from prodfn.core.polynomial import polynomial_basis
from prodfn.core.sample import Lag, Sample
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import Estimator, ResultsType, refuse_repeats
from prodfn.estimators.controls import Controls, ControlsArgument
from prodfn.estimators.partially_linear import PartiallyLinear
from prodfn.estimators.proxy.first_stage import (
    with_constant,
)
from prodfn.estimators.proxy.options import ProxyOptions, as_lags


class ProxySpecification(Estimator[ResultsType]):
    """A model with a proxy. `ProxyEstimator` describes the arguments."""

    _free_in_first_stage: ClassVar[bool]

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
        motion_interactions: bool = False,
        exit: bool | Column = False,
        instruments: Columns | Iterable[Lag] = (),
        near: Mapping[Column, float] | None = None,
        starts: int = 32,
    ) -> None:
        panel = as_panel(panel)
        self.options = options = ProxyOptions(
            proxy=one_column("proxy", proxy),
            degree=check_integer("degree", degree, 1),
            motion_degree=check_integer("motion_degree", motion_degree, 1),
            controls=Controls.read(panel, controls, categorical, ("output", "proxy", "motion")),
            motion_variables=as_columns(motion_variables),
            motion_interactions=bool(motion_interactions),
            exit=bool(exit) if isinstance(exit, np.bool_) else exit,
            instruments=as_lags(instruments),
            near=None if near is None else named_numbers("near", near),
            starts=check_integer("starts", starts, 0),
        )
        spares = [lag.column for lag in options.instruments]
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            logs=[options.proxy],
            numeric=[*options.controls.numeric(), *options.motion_variables, *spares],
            categorical=options.controls.categorical(),
        )
        if not self.state:
            raise SpecificationError("Name at least one state input, such as capital.")
        refuse_repeats([self.output, *self.state, options.proxy])
        refuse_repeats([*self._logs, *options.controls.stages])
        if unknown := [name for name in options.near or () if name not in self.inputs]:
            raise SpecificationError(f"near names {listing(unknown)}, which is not an input.")
        options.controls.check(self.sample)
        check_independent(self.sample.matrix(self._logs[1:]), self._logs[1:])

        early = self.free if self._free_in_first_stage else ()
        self._early_inputs = [name for name in early if name != options.proxy]
        self._late_inputs = [name for name in self.inputs if name not in self._early_inputs]
        self._basis_columns = list(dict.fromkeys([*self._late_inputs, options.proxy]))

    def first_stage_basis(self, sample: Sample) -> Array:
        """Return the regressors whose fit is Φ. They are built once, and serve every draw.

        Parameters
        ----------
        sample : Sample

        Returns
        -------
        numpy.ndarray
            One row for each of the sample's. A constant is added to the columns.
        """
        return polynomial_basis(sample.matrix(self._basis_columns), self.options.degree)

    def instruments(self, sample: Sample) -> Array:
        """Return the second stage's instruments. They are built once, and serve every draw.

        Parameters
        ----------
        sample : Sample

        Returns
        -------
        numpy.ndarray
            One row for each of the sample's; a row with NaN is left out of the second stage. By
            default: the lags of the free inputs that the second stage estimates, the states, and
            the spare instruments.
        """
        return sample.matrix(self._instrument_lags)

    def _is_built_in(self, hook: str) -> bool:
        """Tell whether a hook is this package's own, rather than a user's."""
        return getattr(getattr(self, hook), "__module__", "").startswith("prodfn.")

    @property
    def _custom(self) -> str:
        return f"defined by {type(self).__name__}"

    @property
    def _instrument_lags(self) -> list[Lag]:
        usual = [
            Lag(name, int(name in self.free)) for name in self.inputs if name in self._late_inputs
        ]
        return list(dict.fromkeys([*usual, *self.options.instruments]))

    @cached_property
    def _regression(self) -> PartiallyLinear:
        return PartiallyLinear(
            self.sample, self.output, self._basis(), self._early_inputs, self.options.controls
        )

    def _basis(self) -> Array:
        basis = self.first_stage_basis(self.sample)
        if self._is_built_in("first_stage_basis"):
            return basis
        return with_constant(basis, len(self.sample))

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.options.controls.warnings(self.sample)
        if self.options.proxy in self.free:
            yield IdentificationWarning(
                f"The proxy {self.options.proxy!r} is also an input. Gandhi, Navarro and Rivers "
                "(2020) show that its elasticity is weakly identified unless input prices vary "
                "across firms or time. Add such prices as instruments, or use value added."
            )

    def _equations(self) -> tuple[str, ...]:
        return self.options.equations(self.output, self._production_terms())

    def _roles(self) -> dict[str, str]:
        options = self.options
        gross = " (also an input: gross output)" if options.proxy in self.free else ""
        roles = super()._roles() | {"Proxy": f"{options.proxy}{gross}"} | options.controls.roles()
        variables = ", ".join(map(str, self._basis_columns))
        basis = f"polynomial of degree {options.degree} in {variables}"
        instruments = ", ".join(map(str, self._instrument_lags))
        return roles | {
            "First stage": basis if self._is_built_in("first_stage_basis") else self._custom,
            "Instruments": instruments if self._is_built_in("instruments") else self._custom,
        }
