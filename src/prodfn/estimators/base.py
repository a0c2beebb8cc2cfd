"""The base class of all estimators."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache, partial
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from prodfn.core import hooks
from prodfn.core.arguments import as_columns, one_column
from prodfn.core.data.checks import check_independent, identical_row_warnings, index_base_warnings
from prodfn.core.data.lags import lag_warnings
from prodfn.core.data.numbers import number_warnings, read_numbers
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import bootstrap
from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.data.survey import read_clusters
from prodfn.core.errors import (
    EstimationError,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.hooks import hook
from prodfn.core.statistics.gmm import clustered_covariance
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.description import Description
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.following import within
from prodfn.estimators.identification import weakness_warnings
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.shock_errors import ShockErrors
from prodfn.estimators.verdicts import Verdict
from prodfn.report.disclosure import Support

Parameters: TypeAlias = Estimate | Mapping[Column, float] | Sequence[float] | Array
ResultsType = TypeVar("ResultsType", covariant=True)


class Estimator(ABC, Generic[ResultsType]):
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

    # Models that release 1 pickled have none.
    weights: Column = None
    # The sample's numeric columns in any units, and the doubts about columns outside the sample.
    _numbers: tuple[Column, ...] = ()
    _read_warnings: tuple[ProdfnWarning, ...] = ()
    # The kind of estimate that our own `estimate` gives, and that for a user's bare numbers.
    _kind: type[Estimate] = Estimate
    _bare_kind: ClassVar[type[Estimate]] = Estimate
    # What else may help where an input is weakly identified.
    _weakness_remedy = ""
    # The rows of the results' `assumptions`.
    _assumption_names: ClassVar[tuple[str, ...]] = ()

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
        self._check_columns(others=[self.weights])
        check_independent(self.sample.matrix([self.output]), [self.output])
        check_independent(self.sample.matrix(self.inputs), self.inputs)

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
                found.append(Estimate(params={}, converged=False))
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
            ErrorOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks)
        )

    def __repr__(self) -> str:
        inputs = listing(self.inputs, most=20)
        return f"<{type(self).__name__} of {self.output!r} on {inputs}; {len(self.sample):,} rows>"

    def _fit(self, errors: ErrorOptions, options: object = None) -> ResultsType:
        """Take the data through a fit: sample, estimate, inference, checks, results."""
        sample = self._sample_for(errors.cluster, options)
        errors = self._resolved(errors, sample)
        try:
            with within((type(self).__name__, self.output, self.inputs), is_fit=True):
                found = self._as_estimate(self.estimate(sample))
        except (EstimationError, np.linalg.LinAlgError):
            warn(*self._read_warnings, *number_warnings(sample, self._logs, self._numbers))
            raise
        estimate, influence = (
            self._of_our_kind(found),
            cache(partial(self._influence, sample, found)),
        )
        inference = self._inference(sample, found, errors, influence)
        warnings = tuple(self._data_warnings())
        warnings += tuple(estimate._checks(self, sample, inference))
        sizes = self._firm_sizes(
            sample, estimate, influence if inference.method == "analytic" else None
        )
        strength = np.full(len(self.inputs), np.nan)
        reason = (
            "The fit ran no checks." if type(found) is self._kind else "The estimate is your own."
        )
        verdicts = tuple(Verdict(name, reason) for name in self._assumption_names)
        if estimate._is_solved:
            errors.check_clusters(np.count_nonzero(sample.cluster_sums(sizes)), self.panel.firm)
            doubts: tuple[ProdfnWarning, ...] = ()
            if errors.checks and errors.se is not None:
                strength = estimate._identification(self, sample, inference)
                verdicts, doubts = estimate._tested(self, sample, inference, errors) or (
                    verdicts,
                    (),
                )
            warnings += (
                *doubts,
                *weakness_warnings(self.inputs, strength, self._weakness_remedy),
                *errors.warnings(sample.cluster_sums(sizes)),
                *self._weight_warnings(sample, found, errors),
            )
        warn(*warnings)
        support = Support.of(sizes, sample.firms_that_vary([*self.inputs, *self._numbers]))
        series = sample.to_frame(estimate._series(self, sample))
        keys = self.panel.keys_seen(sample.present, self.output, self.weights)
        return estimate._results(
            self,
            sample,
            converged=estimate._is_solved,
            warnings=warnings,
            _description=replace(self._description(sample), support=support),
            _inference=inference,
            _strength=strength,
            _verdicts=verdicts,
            _n_params=len(estimate.params),
            _series=series,
            _shock_errors=self._shock_errors(sample, influence) if inference.method else None,
            row_keys=keys,
        )

    def _sample_for(self, cluster: Column, options: object = None) -> Sample:
        """Return the sample with a fit's clusters and options, which reach the hooks with it."""
        sample = self.sample
        if cluster is not None:
            clusters = read_clusters(self.panel, cluster, sample.rows, sample.firm)
            sample = replace(sample, clusters=clusters)
        return sample if options is None else replace(sample, options=options)

    def _has_analytic_errors(self) -> bool:
        return hooks.is_written_for(self, "influence", "estimate")

    def _resolved(self, errors: ErrorOptions, sample: Sample) -> ErrorOptions:
        """Choose the default method, and refuse one that this model or sample cannot have."""
        if errors.se == "auto":
            errors = replace(errors, se="analytic" if self._has_analytic_errors() else "bootstrap")
        if errors.se == "analytic" and not self._has_analytic_errors():
            raise SpecificationError(
                f"{type(self).__name__} has no analytic errors for the stages that it defines. "
                "Use se='bootstrap'."
            )
        errors.check_clusters(sample.n_clusters, self.panel.firm)
        return errors

    def _influence(self, sample: Sample, estimate: Estimate) -> Array:
        shape = sample.n_firms, len(estimate.names)
        meaning = "a row for each firm, and a column for each coefficient"
        return hooks.checked_array("influence", self.influence(sample, estimate), shape, meaning)

    def _firm_sizes(
        self, sample: Sample, estimate: Estimate, influence: Callable[[], Array] | None
    ) -> Array:
        """Return each firm's weight in the equation at hand. One seen once may have none."""
        if (rows := estimate._equation_rows(self)) is not None:
            return np.bincount(sample.firm[rows], sample.weights[rows], sample.n_firms)
        sizes = np.bincount(sample.firm, sample.weights)
        if influence and hooks.overrides(self, "influence"):
            return sizes * influence().any(axis=1)
        return sizes

    def _equation_rows(self) -> Indices | None:
        """Return the rows of the model's last equation; None for all."""
        return None

    @property
    def _first_stage_columns(self) -> Sequence[Column]:
        """The numeric columns of which a first stage takes planned output to be a function."""
        return ()

    def _shock_errors(self, sample: Sample, influence: Callable[[], Array]) -> ShockErrors | None:
        """Return what the errors of mean markups need of a first stage, if there is one."""
        return None

    def _inference(
        self,
        sample: Sample,
        estimate: Estimate,
        errors: ErrorOptions,
        known: Callable[[], Array] | None = None,
    ) -> Inference:
        names, ours, draws = estimate.names, self._of_our_kind(estimate), None
        values = estimate.values(names)
        if errors.se is None or not ours._is_solved:
            return Inference.without_errors(names, values)
        if errors.se == "analytic":
            influence = known() if known else self._influence(sample, estimate)
            covariance = clustered_covariance(sample.cluster_sums(influence))
            inference = Inference(names, values, covariance, errors.se)
        else:
            draws = bootstrap(partial(self._draw_values, estimate), sample, **errors.drawing)
            self._refuse_unweighted(draws, values)
            inference = Inference.from_draws(names, values, draws)
        return ours._inference(self, replace(inference, clusters=errors.unit()), draws)

    def _of_our_kind(self, found: Estimate) -> Estimate:
        """Return the estimate, or only its numbers if it lacks what this model's results read."""
        if type(found) is self._kind:
            return found
        return self._bare_kind(**{x.name: getattr(found, x.name) for x in fields(Estimate)})

    def _as_estimate(self, found: Parameters) -> Estimate:
        if isinstance(found, Estimate):
            return found
        if isinstance(found, Mapping | pd.Series):
            return Estimate(params={name: float(value) for name, value in found.items()})
        meaning = f"values by name, or one value for each of {listing(self.inputs)}"
        values = hooks.checked_array("estimate", found, (len(self.inputs),), meaning)
        return Estimate(params=dict(zip(self.inputs, values.tolist(), strict=True)))

    def _draw_values(self, estimate: Estimate, samples: Sequence[Sample]) -> list[Array]:
        if hooks.is_written_for(self, "estimate_draws", "estimate"):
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

    def _weight_warnings(
        self, sample: Sample, estimate: Estimate, errors: ErrorOptions
    ) -> Iterator[InferenceWarning]:
        """Point out a user's hooks that mishandle sampling weights."""
        if sample.sampling_weights is None or np.ptp(sample.sampling_weights) == 0:
            return

        def values(other: Sample) -> Array:
            return self._as_estimate(self.estimate(other)).values(estimate.names)

        found = estimate.values(estimate.names)
        if hooks.overrides(self, "estimate") and np.array_equal(
            values(replace(sample, sampling_weights=None)), found, equal_nan=True
        ):
            yield InferenceWarning(
                f"estimate ignores the sampling weights {self.weights!r}. Weight each row by "
                "sample.weights."
            )
        elif errors.se == "analytic" and hooks.overrides(self, "influence"):
            influence = np.asarray(self.influence(sample, estimate))
            direction = 1e-4 * np.sign(influence[:, 0])
            change = values(sample.reweighted(1 + direction))[0] - found[0]
            if not np.isclose(direction @ influence[:, 0], change, rtol=0.1, atol=0):
                yield InferenceWarning(
                    "influence is not the derivative of estimate under these sampling weights. "
                    "Pass unweighted rows to sample.firm_sums, or use se='bootstrap'."
                )

    def _check_columns(self, logs: Sequence[Column] = (), others: Sequence[Column] = ()) -> None:
        """Check columns that the model reads beside its sample."""
        self._read_warnings += read_numbers(self.panel, self.sample.rows, logs, others).warnings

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

    def _roles(self) -> dict[str, str]:
        roles = {"Output": (self.output,), "Free inputs": self.free, "State inputs": self.state}
        roles["Sampling weights"] = () if self.weights is None else (self.weights,)
        return {role: ", ".join(map(str, names)) for role, names in roles.items() if names}

    def _option_roles(self, sample: Sample) -> dict[str, str]:
        """Describe what `fit` was given."""
        return {}

    def _description(self, sample: Sample) -> Description:
        return Description(
            method=vars(type(self)).get("name") or type(self).__name__,
            equations=self._equations(),
            roles=self._roles() | self._option_roles(sample),
            output=self.output,
            inputs=self.inputs,
            nobs=len(self.sample),
            n_firms=self.sample.n_firms,
            lag=self.panel.describe_lag(),
            dropped=dict(self.sample.dropped),
            state=self.state,
        )


def refuse_repeats(columns: Sequence[Column]) -> None:
    """Refuse a column that is given two roles."""
    if repeated := [name for name, times in Counter(columns).items() if times > 1]:
        raise SpecificationError(
            f"Column {listing(repeated)} is named more than once; give each column one role."
        )
