"""The base class of all estimators."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_choice, check_integer, one_column
from prodfn.core.checks import check_independent, index_base_warnings, log_warnings
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
    warn,
)
from prodfn.core.gmm import clustered_covariance
from prodfn.core.inference import Inference
from prodfn.core.lags import lag_warnings
from prodfn.core.panel import Panel, as_panel
from prodfn.core.resampling import bootstrap
from prodfn.core.sample import Sample, select_sample
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.description import Description
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.results import Results

Parameters: TypeAlias = Estimate | Mapping[Column, float] | Sequence[float] | Array
ResultsType = TypeVar("ResultsType", covariant=True)

PLAUSIBLE_RETURNS = (0.5, 1.5)
_FEW_FIRMS = 30


class Estimator(ABC, Generic[ResultsType]):
    """A production function to estimate. Subclass it and write `estimate`.

    The subclass inherits the checks on the data, the firm bootstrap, parallel work, the results
    and their tables.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log output.
    free : column name or list of them
        Log inputs that are chosen in the period itself.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    logs, numeric, categorical : column name or list of them, optional
        Further columns that `estimate` reads: those in logs, other numbers, and categories,
        which the sample holds as whole-number codes.

    Attributes
    ----------
    inputs : tuple
        The free inputs, then the states.
    sample : Sample
        The complete rows, with a weight of one for each firm.

    Raises
    ------
    DataError
        If a column is missing or not numeric, or the inputs are constant or collinear.
    """

    name: ClassVar[str | None] = None
    """The title of summaries; by default the name of the class."""

    uses_lags: ClassVar[bool] = True
    """Whether a period without lags deserves a warning."""

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns = (),
        logs: Columns = (),
        numeric: Columns = (),
        categorical: Columns = (),
    ) -> None:
        self.panel = as_panel(panel)
        self.output = one_column("output", output)
        self.free, self.state = as_columns(free), as_columns(state)
        self.inputs = (*self.free, *self.state)
        if not self.inputs:
            raise SpecificationError("Name at least one input.")
        refuse_repeats([self.output, *self.inputs])
        self._logs = tuple(dict.fromkeys([self.output, *self.inputs, *as_columns(logs)]))
        self.sample = select_sample(
            self.panel, self._logs, as_columns(numeric), as_columns(categorical)
        )
        check_independent(self.sample.matrix([self.output]), [self.output])
        check_independent(self.sample.matrix(self.inputs), self.inputs)

    @abstractmethod
    def estimate(self, sample: Sample) -> Parameters:
        """Estimate the parameters from a sample, using its firm weights.

        Parameters
        ----------
        sample : Sample
            The model's rows. In a bootstrap draw, `sample.weights` says how often each row's
            firm was drawn.

        Returns
        -------
        array, mapping, pandas.Series or Estimate
            One value for each of `inputs`, in order; or values by name. To mark a failure, raise
            `EstimationError` or return an `Estimate` with ``converged=False``.
        """

    def influence(self, sample: Sample, estimate: Any) -> Array:
        """Return each firm's influence on the estimate. Write this to offer analytic errors.

        Parameters
        ----------
        sample : Sample
        estimate : Estimate

        Returns
        -------
        numpy.ndarray
            The derivative of each parameter and auxiliary coefficient (columns) in each firm's
            weight (rows).
        """
        raise NotImplementedError

    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> Sequence[Estimate]:
        """Estimate a batch of bootstrap draws. Write this if they are faster solved together.

        Parameters
        ----------
        samples : sequence of Sample
        estimate : Estimate
            The estimate in the full sample, as a start.

        Returns
        -------
        sequence of Estimate
        """
        found = []
        for sample in samples:
            try:
                found.append(self._as_estimate(self.estimate(sample)))
            except (EstimationError, np.linalg.LinAlgError):
                found.append(Estimate(params={}, converged=False))
        return found

    def fit(
        self,
        *,
        se: str | None = "auto",
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> ResultsType:
        """Estimate the model.

        Parameters
        ----------
        se : {"auto", "analytic", "bootstrap", None}
            The standard errors. Both kinds cluster by firm and allow for every stage. The default
            is "analytic", or "bootstrap" for an estimator that has no analytic errors.
        reps : int, default 200
            The number of bootstrap draws.
        seed : int, default 0
            The seed of the draws.
        n_jobs : int, default 1
            The number of processes for the draws; -1 uses all cores. It changes no result.
        progress : bool, default True
            Show a progress bar once the draws take more than two seconds.

        Returns
        -------
        Results
        """
        se = self._error_method(se)
        check_integer("reps", reps, 2)
        estimate = self._as_estimate(self.estimate(self.sample))
        names = estimate.names
        values = estimate.values(names)
        converged = estimate.converged and bool(np.isfinite(values).all())

        if se is None or not converged:
            inference = Inference.without_errors(names, values)
        elif se == "analytic":
            covariance = clustered_covariance(self.influence(self.sample, estimate))
            inference = Inference(names, values, covariance, se)
        else:
            statistic = partial(self._draw_values, estimate)
            draws = bootstrap(
                statistic, self.sample, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress
            )
            inference = Inference.from_draws(names, values, draws)
            self._refuse_unweighted(inference)

        warnings = (*self._data_warnings(), *self._fit_warnings(estimate, inference, converged))
        for warning in warnings:
            warn(warning)
        return self._results(
            estimate,
            converged=converged,
            warnings=warnings,
            _description=self._description(),
            _inference=inference,
            _n_params=len(estimate.params),
            _series=self.sample.to_frame(self._row_series(estimate)),
            row_keys=self.panel.keys.seen(self.sample.present, self.panel.column(self.output)),
        )

    def __repr__(self) -> str:
        inputs = listing(self.inputs, most=20)
        return f"<{type(self).__name__} of {self.output!r} on {inputs}; {len(self.sample):,} rows>"

    def _written_for(self, hook: str, *others: str) -> bool:
        """Tell whether `hook` is at least as recent an override as each of the `others`.

        A shortcut that a parent class wrote for its own methods is wrong for a subclass's.
        """
        owners = [self, *type(self).__mro__]
        depth = {
            name: next(i for i, owner in enumerate(owners) if name in vars(owner))
            for name in (hook, *others)
        }
        return all(depth[hook] <= depth[other] for other in others)

    def _has_analytic_errors(self) -> bool:
        return self._written_for("influence", "estimate")

    def _error_method(self, se: str | None) -> str | None:
        check_choice("se", se, ("auto", "analytic", "bootstrap", None))
        if se == "auto":
            se = "analytic" if self._has_analytic_errors() else "bootstrap"
        if se == "analytic" and not self._has_analytic_errors():
            raise SpecificationError(
                f"{type(self).__name__} has no analytic errors for the stages that it defines. "
                "Use se='bootstrap'."
            )
        if se is not None and self.sample.n_firms < 2:
            raise DataError(
                f"Column {self.panel.firm!r} has one firm, and errors that cluster by firm need "
                "more. Use se=None for the estimates alone."
            )
        return se

    def _as_estimate(self, found: Parameters) -> Estimate:
        if isinstance(found, Estimate):
            return found
        if isinstance(found, Mapping | pd.Series):
            return Estimate(params={name: float(value) for name, value in found.items()})
        if np.shape(found) != (len(self.inputs),):
            raise SpecificationError(
                f"{type(self).__name__}.estimate must return one value for each of "
                f"{listing(self.inputs)}, or values by name, but returned shape {np.shape(found)}."
            )
        return Estimate(params=dict(zip(self.inputs, map(float, found), strict=True)))

    def _draw_values(self, estimate: Estimate, samples: Sequence[Sample]) -> list[Array]:
        if self._written_for("estimate_draws", "estimate"):
            draws = self.estimate_draws(samples, estimate)
        else:
            draws = Estimator.estimate_draws(self, samples, estimate)
        names = estimate.names
        return [d.values(names) if d.converged else np.full(len(names), np.nan) for d in draws]

    def _refuse_unweighted(self, inference: Inference) -> None:
        draws = inference.good_draws
        if self.sample.n_firms > 5 and len(draws) > 1 and (draws == inference.values).all():
            raise SpecificationError(
                f"Every bootstrap draw equals the estimate, so {type(self).__name__} ignores "
                "sample.weights. A draw differs from the data only by its weights."
            )

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from self.panel.warnings
        yield from log_warnings(self.sample, self._logs)
        yield from index_base_warnings(self.sample, self._logs)
        if self.uses_lags:
            yield from lag_warnings(self.panel, self.sample)

    def _fit_warnings(
        self, estimate: Estimate, inference: Inference, converged: bool
    ) -> Iterator[ProdfnWarning]:
        yield from estimate.warnings
        if not converged:
            if not any(isinstance(warning, ConvergenceWarning) for warning in estimate.warnings):
                yield ConvergenceWarning(
                    f"{type(self).__name__} reached no solution. Check the data, or try a simpler "
                    "model."
                )
            return
        yield from self._plausibility_warnings(estimate)
        yield from inference.bootstrap_warnings(len(estimate.params))
        yield from self._few_firms_warnings(inference.method)

    def _few_firms_warnings(self, se: str | None) -> Iterator[ProdfnWarning]:
        if se and self.sample.n_firms < _FEW_FIRMS:
            yield InferenceWarning(
                f"With {count(self.sample.n_firms, 'firm')}, errors that cluster by firm tend to "
                "be too small. Treat them as rough, or pool more firms."
            )

    def _plausibility_warnings(self, estimate: Estimate) -> Iterator[ProdfnWarning]:
        elasticities = estimate.values(list(self.inputs))
        advice = "Check the data and the specification before you use the estimate."
        if negative := [self.inputs[i] for i in np.flatnonzero(elasticities < 0)]:
            yield IdentificationWarning(
                f"The fit has a negative elasticity for {listing(negative)}. {advice}"
            )
        low, high = PLAUSIBLE_RETURNS
        if elasticities.sum() < low or elasticities.sum() > high:
            yield IdentificationWarning(
                f"Returns to scale of {elasticities.sum():.2f} are outside the plausible range, "
                f"{low} to {high}. {advice}"
            )

    def _production_terms(self) -> str:
        return " + ".join(f"b_{name}*{name}" for name in self.inputs)

    def _equations(self) -> tuple[str, ...]:
        return (f"{self.output} = {self._production_terms()} + productivity",)

    def _roles(self) -> dict[str, str]:
        roles = {"Output": (self.output,), "Free inputs": self.free, "State inputs": self.state}
        return {role: ", ".join(map(str, names)) for role, names in roles.items() if names}

    def _description(self) -> Description:
        return Description(
            method=vars(type(self)).get("name") or type(self).__name__,
            equations=self._equations(),
            roles=self._roles(),
            output=self.output,
            inputs=self.inputs,
            nobs=len(self.sample),
            n_firms=self.sample.n_firms,
            lag=self.panel.describe_lag(),
            dropped=dict(self.sample.dropped),
            state=self.state,
        )

    def _row_series(self, estimate: Estimate) -> dict[str, Array]:
        """Split log output into the series of rows that results offer."""
        if not set(self.inputs) <= set(estimate.params):
            return {}
        return self._split_output(estimate, np.zeros(len(self.sample)), None)

    def _split_output(
        self, estimate: Estimate, control_effects: Array, shock: Array | None
    ) -> dict[str, Array]:
        sample = self.sample
        explained, slopes = self._technology(estimate)
        with_shock = sample[self.output] - explained - control_effects
        productivity = with_shock if shock is None else with_shock - shock
        return {
            "productivity": productivity,
            "with_shock": with_shock,
            "lagged": sample.lag(productivity),
            "residuals": with_shock - with_shock.mean() if shock is None else shock,
            "control_effects": control_effects,
        } | {f"elasticity {i}": column for i, column in enumerate(slopes.T) if len(slopes) > 1}

    def _technology(self, estimate: Estimate) -> tuple[Array, Array]:
        """Return the inputs' part of log output, and the elasticities: one row if all are alike."""
        elasticities = estimate.values(list(self.inputs))
        return self.sample.matrix(self.inputs) @ elasticities, elasticities[None]

    def _results(self, estimate: Estimate, **common: Any) -> Any:
        return Results(**common)


def refuse_repeats(columns: Sequence[Column]) -> None:
    """Refuse a column that is given two roles."""
    if repeated := [name for name, times in Counter(columns).items() if times > 1]:
        raise SpecificationError(
            f"Column {listing(repeated)} is named more than once; give each column one role."
        )
