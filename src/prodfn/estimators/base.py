"""The base class of all estimators, and the driver of a fit: see `Estimator._fit`."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from types import MethodType
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, checked_array, hook, one_column
from prodfn.core.data.checks import (
    check_independent,
    identical_row_warnings,
    index_base_warnings,
    lag_warnings,
    number_warnings,
    read_numbers,
)
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import InferenceOptions, bootstrap
from prodfn.core.data.sample import Sample, read_clusters, select_sample
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    FormatError,
    InferenceWarning,
    ProdfnError,
    ProdfnWarning,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.statistics.gmm import clustered_covariance
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Prepared, Stored, uncached
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.first_stage import FirstStageCorrection
from prodfn.estimators.identification import weakness_warnings
from prodfn.estimators.results import Description, Verdict
from prodfn.estimators.roots import within
from prodfn.estimators.solution import (
    FAILED,
    Diagnostics,
    Estimate,
    Production,
    Solution,
    plausibility_warnings,
    split_output,
)
from prodfn.estimators.subclassing import HOOKS, Overrides, keeping_arguments
from prodfn.report.disclosure import Support

Parameters: TypeAlias = Estimate | Mapping[Column, float] | Sequence[float] | Array
ResultsType = TypeVar("ResultsType", covariant=True)


class Estimator(Stored, ABC, Generic[ResultsType], tag="estimator"):
    """A production function to estimate. Subclass it and write `estimate`.

    The subclass inherits the checks on the data, weights, the bootstrap, parallel work, the
    results and their tables. If your estimator is a set of moments, subclass `GMMEstimator`.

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
    weights : column name, optional
        Sampling weights, in levels: how many firms each row stands for. Their scale is immaterial.

    Attributes
    ----------
    inputs : tuple
        The free inputs, then the states.
    sample : Sample
        The complete rows.

    Raises
    ------
    DataError
        If a column is missing or not numeric, or the inputs are constant or collinear.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class Differences(pf.Estimator):
    ...     def estimate(self, sample):
    ...         data = sample.matrix([self.output, *self.inputs])
    ...         changes = (data - sample.lag(data)) * np.sqrt(sample.weights)[:, None]
    ...         changes = changes[sample.lag_rows() >= 0]
    ...         return np.linalg.lstsq(changes[:, 1:], changes[:, 0], rcond=None)[0]
    >>> frame = pf.simulate.dynamic_panel(firms=300)
    >>> Differences(frame, output="y", free="l", state="k").fit(reps=20).draws.shape
    (20, 2)
    """

    name: ClassVar[str | None] = None
    """The title of summaries; by default the name of the class."""

    uses_lags: ClassVar[bool] = True
    """Whether a period without lags deserves a warning."""

    # The rows of the results' `assumptions`.
    _assumption_names: ClassVar[tuple[str, ...]] = ()
    # The hooks for which `influence` must have been written.
    _influence_needs: ClassVar[tuple[str, ...]] = ("estimate",)
    # What else may help where an input is weakly identified.
    _weakness_remedy = ""
    _arguments: tuple[Any, tuple[Any, ...], dict[str, Any]] | None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        owner = next(kind for kind in cls.__mro__ if "__init__" in vars(kind))
        if owner is cls or not issubclass(owner, Estimator):
            cls.__init__ = keeping_arguments(cls.__init__)  # type: ignore[method-assign]

    @keeping_arguments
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
        weights: Column = None,
    ) -> None:
        self.panel = as_panel(panel)
        self.output = one_column("output", output)
        self.free, self.state = as_columns(free), as_columns(state)
        self.inputs = (*self.free, *self.state)
        if not self.inputs:
            raise SpecificationError("Name at least one input.")
        refuse_repeats([self.output, *self.inputs])
        self._logs = tuple(dict.fromkeys([self.output, *self.inputs, *as_columns(logs)]))
        self.weights = None if weights is None else one_column("weights", weights)
        self.sample = select_sample(
            self.panel, self._logs, as_columns(numeric), as_columns(categorical), self.weights
        )
        self._numbers = tuple(dict.fromkeys(x for x in as_columns(numeric) if x not in self._logs))
        self._read_warnings: tuple[ProdfnWarning, ...] = ()
        self._check_columns(others=[self.weights])
        check_independent(self.sample.matrix([self.output]), [self.output])
        check_independent(self.sample.matrix(self.inputs), self.inputs)
        if derived := self._derived_columns():
            self.sample = self.sample.with_columns(derived)

    @abstractmethod
    def estimate(self, sample: Sample) -> Parameters:
        """Estimate the parameters from a sample, using its weights.

        Parameters
        ----------
        sample : Sample
            The model's rows. `sample.weights` holds each row's sampling weight, times the number
            of times that a bootstrap drew its firm.

        Returns
        -------
        array, mapping, pandas.Series or Estimate
            One value for each of `inputs`, in order; or values by name. To mark a failure, raise
            `EstimationError` or return an `Estimate` with ``converged=False``.
        """

    @hook
    def influence(self, sample: Sample, estimate: Any) -> Array:
        """Return each firm's influence on the estimate. Write this to offer analytic errors.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.
        estimate : Estimate
            What `estimate` returned for this sample.

        Returns
        -------
        numpy.ndarray
            The derivative of each parameter and auxiliary coefficient (columns) in each firm's
            weight (rows). `sample.firm_sums` gives this from the influence of unweighted rows.
        """
        raise NotImplementedError

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> Sequence[Estimate]:
        """Estimate a batch of bootstrap draws. Write this if they are faster solved together.

        Parameters
        ----------
        samples : sequence of Sample
            The draws, which differ only in their weights.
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
                found.append(FAILED)
        return found

    def fit(
        self,
        *,
        se: str | None = "auto",
        cluster: Column = None,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        checks: bool = True,
    ) -> ResultsType:
        """Estimate the model.

        Parameters
        ----------
        se : {"auto", "analytic", "bootstrap", None}
            The standard errors. Both kinds cluster by firm and allow for every stage. The default
            is "analytic", or "bootstrap" for an estimator that has no analytic errors.
        cluster : column name, optional
            Cluster the errors and tests by this column, in which whole firms must nest, such as
            the region. It changes no estimate.
        reps : int, default 200
            The number of bootstrap draws.
        seed : int, default 0
            The seed of the draws.
        n_jobs : int, default 1
            The number of processes for the draws; -1 uses all cores. It changes no result.
        progress : bool, default True
            Show a progress bar once the draws take more than two seconds.
        checkpoint : file name, optional
            Save the bootstrap's draws here. The same call then resumes after an interruption.
        checks : bool, default True
            Check identification, and test the assumptions. A fit without errors does neither.

        Returns
        -------
        Results
        """
        return self._fit(
            InferenceOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks)
        )

    def replace(self, panel: Panel | pd.DataFrame | None = None, **options: Any) -> Self:
        """Return the same model with other options, or on other data.

        Parameters
        ----------
        panel : Panel or pandas.DataFrame, optional
            Other data.
        **options
            The arguments of the constructor that are to change.

        Returns
        -------
        Estimator
            A new model of the same class, with any attributes and hooks that you added to this one.

        Examples
        --------
        >>> import prodfn as pf
        >>> model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
        >>> model.replace(degree=2).fit().params.round(2).to_dict()
        {'l': 0.6, 'k': 0.4}
        """
        if self._arguments is None:
            raise FormatError(
                "This model was stored without the arguments that made it.",
                remedy=f"Build it again, from its panel: {type(self).__name__}(model.panel, ...).",
            )
        data, arguments, given = self._arguments
        data = next(each for each in (panel, data, self.panel) if each is not None)
        model = type(self)(data, *arguments, **given | options)
        for name, value in uncached(self).items():
            if isinstance(value, MethodType) and value.__self__ is self:
                value = MethodType(value.__func__, model)
            if name not in vars(model) and name not in options:
                setattr(model, name, value)
        return model

    def __repr__(self) -> str:
        inputs = listing(self.inputs, most=20)
        return f"<{type(self).__name__} of {self.output!r} on {inputs}; {len(self.sample):,} rows>"

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in HOOKS:
            self._forget_caches()

    # The driver

    def _fit(self, options: InferenceOptions, method_options: object = None) -> ResultsType:
        """Take the data through a fit. `method_options` are a method's own arguments of `fit`."""
        # 1. The sample
        self._resolve_overrides()
        sample = self._sample_for(options.cluster, method_options)
        options = self._resolved(options, sample)

        # 2. The estimate
        estimate = self._solve(sample)
        is_solved = self._is_solved(estimate)

        # 3. Its standard errors
        inference, influence = self._inference(sample, estimate, options)
        warnings = [*self._data_warnings()]
        # All that the method reports. The diagnostics need its warnings and its firms' sizes.
        solution = self._solution(sample, estimate, inference)
        warnings += solution.warnings
        sizes = solution.firm_sizes
        sizes = self._firm_sizes(sample, influence) if sizes is None else sizes

        # 4. Diagnostics
        diagnostics = Diagnostics()
        if is_solved:
            cluster_sizes = sample.cluster_sums(sizes)
            options.check_clusters(np.count_nonzero(cluster_sizes), self.panel.firm)
            if options.checks and options.se is not None:
                diagnostics = self._diagnostics(sample, estimate, inference, options.cluster)
            warnings += diagnostics.warnings
            if (statistics := diagnostics.identification) is not None:
                warnings += weakness_warnings(self.inputs, statistics, self._weakness_remedy)
            warnings += options.warnings(cluster_sizes)
            warnings += self._weight_warnings(sample, estimate, influence)
        warn(*warnings)

        # 5. The results
        support = Support.of(sizes, sample.firms_that_vary([*self.inputs, *self._numbers]))
        has_errors = inference.method is not None
        return solution.results(
            converged=is_solved,
            warnings=tuple(warnings),
            row_keys=self.panel.keys_seen(sample.present, self.output, self.weights),
            _description=self._description(self._roles(sample) | dict(solution.roles), support),
            _inference=inference,
            _n_params=len(estimate.params),
            _series=sample.to_frame(solution.series),
            _strength=diagnostics.identification,
            _verdicts=diagnostics.verdicts or self._untested(),
            _shock_errors=self._shock_errors(sample, estimate, influence) if has_errors else None,
            **solution.fields,
        )

    # 1. The sample

    @cached_property
    def _overrides(self) -> Overrides:
        return Overrides.of(self, self._influence_needs)

    def _resolve_overrides(self) -> None:
        """Look for a user's hooks, once in a fit. What those built for an earlier fit is stale."""
        found = Overrides.of(self, self._influence_needs)
        if found.names or vars(self).get("_overrides", found) != found:
            self._forget_caches()
        vars(self)["_overrides"] = found

    def _forget_caches(self) -> None:
        for name in vars(self).keys() - uncached(self).keys():
            del vars(self)[name]

    def _sample_for(self, cluster: Column, method_options: object = None) -> Sample:
        """Return the sample with a fit's clusters and options, which reach the hooks with it."""
        sample = self.sample
        if cluster is not None:
            clusters = read_clusters(self.panel, cluster, sample.rows, sample.firm)
            sample = replace(sample, clusters=clusters)
        return sample if method_options is None else replace(sample, options=method_options)

    def _resolved(self, options: InferenceOptions, sample: Sample) -> InferenceOptions:
        """Choose the default method, and refuse one that this model or sample cannot have."""
        if options.se == "auto":
            options = replace(
                options, se="analytic" if self._overrides.has_influence else "bootstrap"
            )
        if options.se == "analytic" and not self._overrides.has_influence:
            raise SpecificationError(
                f"{type(self).__name__} has no analytic errors for the stages that it defines. "
                "Use se='bootstrap'."
            )
        options.check_clusters(sample.n_clusters, self.panel.firm)
        return options

    def _check_columns(self, logs: Sequence[Column] = (), others: Sequence[Column] = ()) -> None:
        """Check columns that the model reads beside its sample."""
        self._read_warnings += read_numbers(self.panel, self.sample.rows, logs, others).warnings

    # 2. The estimate

    def _solve(self, sample: Sample) -> Estimate:
        try:
            with within((type(self).__name__, self.output, self.inputs), is_fit=True):
                return self._as_estimate(self.estimate(sample))
        except (EstimationError, np.linalg.LinAlgError):
            # A fault in the data is the likeliest cause.
            warn(*self._read_warnings, *number_warnings(sample, self._logs, self._numbers))
            raise

    def _as_estimate(self, given: Parameters) -> Estimate:
        if isinstance(given, Estimate):
            return given
        if isinstance(given, Mapping | pd.Series):
            return Estimate(params={name: float(value) for name, value in given.items()})
        meaning = f"values by name, or one value for each of {listing(self.inputs)}"
        values = checked_array("estimate", given, (len(self.inputs),), meaning)
        return Estimate(params=dict(zip(self.inputs, values.tolist(), strict=True)))

    def _is_solved(self, estimate: Estimate) -> bool:
        return estimate.converged and bool(np.isfinite(estimate.values(estimate.names)).all())

    # 3. Its standard errors

    def _inference(
        self, sample: Sample, estimate: Estimate, options: InferenceOptions
    ) -> tuple[Inference, Array | None]:
        """Return the estimate with its covariance, and firms' influence if that gave it."""
        names, influence, draws = estimate.names, None, None
        values = estimate.values(names)
        if options.se is None or not self._is_solved(estimate):
            return Inference.without_errors(names, values), None
        if options.se == "analytic":
            shape = sample.n_firms, len(names)
            meaning = "a row for each firm, and a column for each coefficient"
            influence = checked_array("influence", self.influence(sample, estimate), shape, meaning)
            covariance = clustered_covariance(sample.cluster_sums(influence))
            inference = Inference(names, values, covariance, options.se)
        else:
            statistic = partial(Prepared(self._draw_values), estimate)
            draws = bootstrap(statistic, sample, **options.drawing)
            self._refuse_unweighted(draws, values)
            inference = Inference.from_draws(names, values, draws)
        inference = replace(inference, clusters=options.unit())
        return self._adjusted(estimate, inference, draws), influence

    def _draw_values(self, estimate: Estimate, samples: Sequence[Sample]) -> list[Array]:
        if self._overrides.has_draws:
            draws = self.estimate_draws(samples, estimate)
            if not isinstance(draws, Sequence | np.ndarray) or len(draws) != len(samples):
                raise SpecificationError("estimate_draws must return one estimate for each sample.")
            draws = [*map(self._as_estimate, draws)]
        else:
            draws = Estimator.estimate_draws(self, samples, estimate)
        names = estimate.names
        return [d.values(names) if d.converged else np.full(len(names), np.nan) for d in draws]

    def _refuse_unweighted(self, draws: Array, values: Array) -> None:
        known = np.isfinite(draws)
        is_many = self.sample.n_firms > 5 and known.any(axis=1).sum() > 1
        if is_many and (draws == values)[known].all():
            raise SpecificationError(
                f"Every bootstrap draw equals the estimate, so {type(self).__name__} ignores "
                "sample.weights. A draw differs from the data only by its weights."
            )

    def _refit(self, cluster: Column) -> Inference:
        """Return the estimate with any analytic errors, as the remedy of another fit needs it."""
        estimate = self._as_estimate(self.estimate(self._sample_for(None)))
        options = InferenceOptions("analytic" if self._overrides.has_influence else None, cluster)
        values = estimate.values(estimate.names) * (1.0 if estimate.converged else np.nan)
        with suppress(ProdfnError, np.linalg.LinAlgError):
            inference = self._inference(self._sample_for(cluster), estimate, options)[0]
            return replace(inference, values=values)
        return Inference.without_errors(estimate.names, values)

    # 4. Diagnostics

    def _untested(self) -> tuple[Verdict, ...]:
        is_own = "estimate" in self._overrides
        reason = "The estimate is your own." if is_own else "The fit ran no checks."
        return tuple(Verdict(name, reason) for name in self._assumption_names)

    def _weight_warnings(
        self, sample: Sample, estimate: Estimate, influence: Array | None
    ) -> Iterator[InferenceWarning]:
        """Point out a user's hooks that mishandle sampling weights."""
        if sample.sampling_weights is None or np.ptp(sample.sampling_weights) == 0:
            return

        def values_in(other: Sample) -> Array:
            return self._as_estimate(self.estimate(other)).values(estimate.names)

        values, unweighted = estimate.values(estimate.names), replace(sample, sampling_weights=None)
        if "estimate" in self._overrides and np.array_equal(values_in(unweighted), values, True):
            yield InferenceWarning(
                f"estimate ignores the sampling weights {self.weights!r}.",
                remedy="Weight each row by sample.weights.",
            )
        elif influence is not None and "influence" in self._overrides:
            direction = 1e-4 * np.sign(influence[:, 0])
            change = values_in(sample.reweighted(1 + direction))[0] - values[0]
            if not np.isclose(direction @ influence[:, 0], change, rtol=0.1, atol=0):
                yield InferenceWarning(
                    "influence is not the derivative of estimate under these sampling weights.",
                    remedy="Pass unweighted rows to sample.firm_sums, or use se='bootstrap'.",
                )

    # 5. The results

    def _usual_solution(
        self,
        estimate: Estimate,
        inference: Inference,
        effects: Array | None = None,
        shock: Array | None = None,
    ) -> Solution:
        """Split output, given what the controls add to it and any shock, and check the estimate."""
        sample, production, series = self.sample, self._production(estimate), {}
        if set(self.inputs) <= set(estimate.params):
            effects = np.zeros(len(sample)) if effects is None else effects
            series = split_output(sample, self.output, production, effects, shock)
            if np.nanmax(np.abs(effects), initial=0) > 1e-10:
                known = np.isfinite(series["productivity"])
                series["period_effects"] = self._period_part(effects, known)
        warnings = [*estimate.warnings]
        if self._is_solved(estimate):
            warnings += self._plausibility_warnings(estimate, production)
            warnings += inference.bootstrap_warnings(len(estimate.params))
        elif not any(isinstance(warning, ConvergenceWarning) for warning in warnings):
            summary = f"{type(self).__name__} reached no solution."
            warnings += [
                ConvergenceWarning(summary, remedy="Check the data, or try a simpler model.")
            ]
        return Solution(series=series, warnings=tuple(warnings))

    def _description(self, roles: Mapping[str, str], support: Support) -> Description:
        return Description(
            method=vars(type(self)).get("name") or type(self).__name__,
            equations=self._equations(),
            roles=roles,
            output=self.output,
            inputs=self.inputs,
            nobs=len(self.sample),
            n_firms=self.sample.n_firms,
            lag=self.panel.describe_lag(),
            dropped=dict(self.sample.dropped),
            state=self.state,
            support=support,
        )

    # What a method of ours supplies. If a user has written `estimate`, it may be bare numbers.

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        """Return what follows from the estimate."""
        return self._usual_solution(estimate, inference)

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        """Check that the elasticities are identified, and test the model's assumptions."""
        return Diagnostics()

    def _adjusted(self, estimate: Estimate, inference: Inference, draws: Array | None) -> Inference:
        """Return the usual inference, or one that allows for a known bias."""
        return inference

    def _derived_columns(self) -> dict[Column, Array]:
        """Return columns that the sample gets beside the user's."""
        return {}

    def _production(self, estimate: Estimate) -> Production:
        """Evaluate the production function, which by default is Cobb-Douglas."""
        elasticities = estimate.values(self.inputs)
        return Production(self.sample.matrix(self.inputs) @ elasticities, elasticities[None])

    def _plausibility_warnings(
        self, estimate: Estimate, production: Production
    ) -> Iterator[ProdfnWarning]:
        return plausibility_warnings(self.inputs, estimate.values(self.inputs), production)

    def _period_part(self, effects: Array, known: Mask) -> Array:
        """Return the part of the controls' effects that is common to a period."""
        raise NotImplementedError

    def _equation_rows(self) -> Indices | None:
        """Return the rows of the model's last equation; None for all."""
        return None

    def _firm_sizes(self, sample: Sample, influence: Array | None = None) -> Array:
        """Return each firm's weight in that equation. One seen once may have none."""
        if (rows := self._equation_rows()) is not None:
            return sample.firm_weights_in(rows)
        sizes = np.bincount(sample.firm, sample.weights)
        is_own = influence is not None and "influence" in self._overrides
        return sizes * np.any(influence, axis=1) if is_own else sizes

    def _shock_errors(
        self, sample: Sample, estimate: Estimate, influence: Array | None
    ) -> FirstStageCorrection | None:
        """Return what the errors of mean markups need of a first stage, if there is one."""
        return None

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from self.panel.warnings
        yield from self._read_warnings
        yield from number_warnings(self.sample, self._logs, self._numbers)
        yield from index_base_warnings(self.sample, self._logs)
        yield from identical_row_warnings(self.sample, self._logs)
        if self.uses_lags:
            yield from lag_warnings(self.panel, self.sample)

    def _production_terms(self) -> str:
        return " + ".join(f"b_{name}*{name}" for name in self.inputs)

    def _equations(self) -> tuple[str, ...]:
        return (f"{self.output} = {self._production_terms()} + productivity",)

    def _roles(self, sample: Sample) -> dict[str, str]:
        """Return the lines of a summary that describe the columns and the options."""
        roles = {"Output": (self.output,), "Free inputs": self.free, "State inputs": self.state}
        roles["Sampling weights"] = () if self.weights is None else (self.weights,)
        return {role: ", ".join(map(str, names)) for role, names in roles.items() if names}


def refuse_repeats(columns: Sequence[Column]) -> None:
    """Refuse a column that is given two roles."""
    if repeated := [name for name, times in Counter(columns).items() if times > 1]:
        raise SpecificationError(
            f"Column {listing(repeated)} is named more than once; give each column one role."
        )
