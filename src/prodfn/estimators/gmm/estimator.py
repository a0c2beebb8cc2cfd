"""The base class of an estimator that is a set of moments, and its results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core import arguments
from prodfn.core.arguments import MOST_STARTS, as_columns, check_integer, hook, named_numbers
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    gmm_influence,
    hansen_test,
    overidentification_root,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.gmm.moments import (
    WEIGHTINGS,
    GMMSteps,
    RowMoments,
    matrix_root,
    read_weighting,
)
from prodfn.estimators.gmm.s_test import STest, STestEstimator, s_statistic
from prodfn.estimators.identification import input_errors, weak_identification_statistics
from prodfn.estimators.results import Results
from prodfn.estimators.roots import (
    RootSelection,
    SelectedRoot,
    Solutions,
    choose_solution,
    describe_point,
    j_warnings,
    near_and_far,
    no_solution_warning,
    selection,
)
from prodfn.estimators.solution import Diagnostics, Estimate, Solution

_RESTARTS = 3
_ROWS_VARY = IdentificationWarning(
    "Which rows of moments are NaN depends on the parameters, so the estimate may select its own "
    "sample.",
    remedy="Write the moments so that every row has them, or give a `start` at which it does.",
)
_UNWEIGHTED = InferenceWarning(
    "moments estimates something from all the rows without sample.weights, so neither the errors "
    "nor any sampling weights allow for it.",
    remedy="Weight each row there by sample.weights.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMResults(Results, tag="gmm_results"):
    """The results of a `GMMEstimator`: all of `Results`, with the roots and Hansen's J.

    Attributes
    ----------
    j_test : ChiSquareTest or None
        Hansen's test of the spare moments, if there are any.

    Examples
    --------
    >>> import prodfn as pf
    >>> spec = dict(output="y", free="l", state="k", proxy="m")
    >>> results = pf.ACF(pf.simulate.acf_panel(), **spec, instruments=[pf.Lag("k")]).fit()
    >>> results.j_test.df, len(results.rivals)
    (1, 0)
    """

    j_test: ChiSquareTest | None
    _roots: pd.DataFrame

    @property
    def roots(self) -> pd.DataFrame:
        """Every solution found, best first: a column for each parameter, then diagnostics.

        For least squares and spare moments, the solutions are the criterion's local minima.
        """
        return self._roots.copy()

    @property
    def rivals(self) -> pd.DataFrame:
        """The other solutions that are plausible, and that the data do not rule out."""
        roots = self._roots
        marked = roots.columns[-1:].tolist() == ["rival"]
        return roots[roots.iloc[:, -1].to_numpy(dtype=bool) if marked else slice(0)].iloc[
            :, : len(self.params)
        ]

    def _diagnostics(self) -> dict[str, str]:
        lines = {"Solutions found": str(len(self._roots))}
        for number, values in enumerate(self.rivals.to_numpy(dtype=float)[:3], start=1):
            names = list(self.params.index)
            label = "Rival solution" + f" {number}" * (number > 1)
            lines[label] = (
                f"{describe_point(names, values)}; select it with {selection(names, values)}"
            )
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()


@dataclass(frozen=True, eq=False, kw_only=True)
class _GMMEstimate(Estimate):
    moments: RowMoments
    choice: SelectedRoot


class GMMEstimator(STestEstimator[GMMResults], tag="gmm_estimator"):
    """An estimator that is a set of moments. Subclass it and write `moments`.

    The subclass gets a search that lists its roots, three weightings, clustered errors, Hansen's
    J, `s_test`, `robust_set`, the bootstrap, tables and plots. It may also override `jacobian`,
    `start` and `first_weighting`.

    Parameters
    ----------
    panel, output, free, state, logs, numeric, categorical, weights
        As in `Estimator`.
    parameters : list of names, optional
        The parameters, in the order in which `moments` gets them. By default they are the inputs,
        or the class attribute `parameters` if the subclass has one.
    weighting : {"two_step", "one_step", "continuous"} or matrix
        With spare moments: weight by their inverse variance at a first estimate; stop at that
        first estimate; or update the variance with the parameters. A matrix is used for one step.
    near : mapping from parameters to numbers, optional
        Choose the solution nearest to these values, in place of the usual rule.
    starts : int, default 16
        The number of starts in the search for solutions, beside `start`.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class KnownPersistence(pf.GMMEstimator):
    ...     def moments(self, params, sample):
    ...         left = sample[self.output] - sample.matrix(self.inputs) @ params
    ...         news = left - 0.7 * sample.lag(left)
    ...         return news[:, None] * np.c_[sample.lag(sample["l"]), sample["k"]]
    >>> model = KnownPersistence(pf.simulate.acf_panel(), output="y", free="l", state="k")
    >>> model.fit().params.round(1).to_dict()
    {'l': 0.6, 'k': 0.4}

    References
    ----------
    Hansen (1982); Hansen, Heaton and Yaron (1996); Stock and Wright (2000).
    """

    parameters: Sequence[Column] = ()
    """The names of the parameters. An input's name stands for its elasticity."""

    _is_quasi = False
    _search_remedy = "more starts or your own `start`, and check that each parameter matters"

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
        parameters: Columns = None,
        weighting: Any = "two_step",
        near: Mapping[Column, float] | None = None,
        starts: int = 16,
    ) -> None:
        if getattr(self.moments, "__func__", None) is GMMEstimator.moments:
            raise SpecificationError(f"Subclass {type(self).__name__}, and write its moments.")
        columns = dict[str, Any](logs=logs, numeric=numeric, categorical=categorical)
        super().__init__(panel, output=output, free=free, state=state, weights=weights, **columns)
        if parameters is not None:
            self.parameters = as_columns(parameters)
        self.weighting, self.starts = (
            read_weighting(weighting),
            check_integer("starts", starts, 0, MOST_STARTS),
        )
        self.near = None if near is None else named_numbers("near", near)

    @hook
    def moments(self, params: Array, sample: Sample) -> Array:
        """Return the moments of each row, whose weighted means are zero at the truth.

        Read all data from `sample`. The errors then allow for anything that is estimated here,
        such as a first stage. They cannot allow for arrays that were built beforehand.

        Parameters
        ----------
        params : numpy.ndarray
            One value for each parameter.
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray
            A row for each of the sample's, and a column for each moment. A row with NaN is left
            out.
        """
        raise NotImplementedError

    @hook
    def jacobian(self, params: Array, sample: Sample) -> Array:
        """Return the derivatives of `moments`. Write this for speed; by default we difference.

        Parameters
        ----------
        params : numpy.ndarray
            One value for each parameter.
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray
            Indexed [row, moment, parameter].
        """
        raise NotImplementedError

    @hook
    def start(self, sample: Sample) -> Array:
        """Return the centre of the search: least squares for elasticities, and otherwise 0.5.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray
            One value for each parameter, at which the moments are finite.
        """
        covariance = np.cov(sample.matrix([self.output, *self.inputs]).T, aweights=sample.weights)
        slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
        known = dict(zip(self.inputs, slopes, strict=True))
        return np.array([known.get(name, 0.5) for name in self._names])

    @hook
    def first_weighting(self, sample: Sample) -> Array | None:
        """Return the first step's weighting matrix, such as (Z'Z)⁻¹; by default the identity.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        numpy.ndarray or None
        """
        return None

    def fit(
        self,
        *,
        weighting: Any = None,
        se: str | None = "auto",
        cluster: Column = None,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        checks: bool = True,
    ) -> GMMResults:
        """Search for the solutions of the moments, and choose one.

        Parameters
        ----------
        weighting : optional
            Another weighting than the model's.
        se, cluster, reps, seed, n_jobs, progress, checkpoint, checks
            As in `Estimator.fit`.

        Returns
        -------
        GMMResults
        """
        chosen = self.weighting if weighting is None else read_weighting(weighting)
        return self._fit(
            InferenceOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks), chosen
        )

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """List the solutions from many starts, and choose one."""
        names = self._names
        known = self._solution_table(sample, np.empty((0, len(names))))
        if unknown := [name for name in self.near or () if name not in known]:
            raise SpecificationError(f"near names {listing(unknown)}, which is not a parameter.")
        moments = self._row_moments(sample, self._start(sample))
        if moments.jacobian is not None:
            moments.check_jacobian()
        ends, choice = self._search(moments)
        warnings: tuple[ProdfnWarning, ...] = ()
        for _ in range(_RESTARTS):
            if not (
                choice.converged
                and moments.rows_differ_at(point := choice.solution.search.points[0])
            ):
                break
            # The start left out rows that the estimate can use.
            moments = self._row_moments(sample, point)
            ends, choice = self._search(moments)
            warnings = (_ROWS_VARY,)
        point = np.full(len(names), np.nan)
        if choice.converged:
            point = choice.solution.search.points[0]
            choice = replace(choice, j_test=self._j_test(moments, choice))
            warnings += (*choice.warnings, *j_warnings(choice.j_test, "A moment is invalid."))
        else:
            warnings = (no_solution_warning(names, ends, self._search_remedy),)
        needs_weights = sample.sampling_weights is not None or not moments.takes_other_rows
        if needs_weights and moments.is_pooled and not moments.follows_weights:
            warnings += (_UNWEIGHTED,)
        return _GMMEstimate(
            **self._named(sample, point),
            converged=choice.converged,
            warnings=warnings,
            moments=moments,
            choice=choice,
        )

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> list[Estimate]:
        """Follow the chosen solution from the estimate in each draw."""
        point, draws = estimate.values(self._names), []
        repeats_rows = estimate.moments.is_pooled and estimate.moments.takes_other_rows
        for sample in samples:
            if repeats_rows:  # so an estimate inside the moments is redone, weighted or not
                sample = sample.of_firms(
                    np.repeat(np.arange(sample.n_firms), sample.firm_weights.astype(int))
                )
            try:
                found = self._solve_steps(
                    GMMSteps(self._row_moments(sample, point, estimate.moments.scale)), point[None]
                )[1].search.points
            except (EstimationError, np.linalg.LinAlgError):
                found = np.empty(0)
            named = self._named(sample, found[0]) if len(found) else {"params": {}}
            draws.append(Estimate(**named, converged=bool(len(found))))
        return draws

    @hook
    def influence(self, sample: Sample, estimate: _GMMEstimate) -> Array:
        """Return each firm's influence, by the GMM sandwich."""
        moments, point = estimate.moments, estimate.values(self._names)
        root = estimate.choice.solution.weight_roots[0]
        return gmm_influence(moments.contributions(point), moments.slopes(point), root)

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        usual = self._usual_solution(estimate, inference, self._control_effects(estimate))
        if not isinstance(estimate, _GMMEstimate):
            return usual
        moments, choice = estimate.moments, estimate.choice
        used = (
            f"{moments.n_moments} in {len(moments.rows):,} rows, defined by {type(self).__name__}"
        )
        return replace(
            usual,
            results=GMMResults,
            fields={"j_test": choice.j_test, "_roots": choice.table},
            firm_sizes=sample.firm_weights_in(moments.rows),
            roles={"Moments": used},
        )

    def _control_effects(self, estimate: Estimate) -> Array | None:
        return None

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        errors, slopes = input_errors(self.inputs, inference), self._to_elasticities(sample)
        if not isinstance(estimate, _GMMEstimate) or errors is None or slopes is None:
            return Diagnostics()
        moments, point = estimate.moments, estimate.values(self._names)
        root = GMMSteps(moments).efficient_root(point)

        def criterion(points: Array) -> tuple[Array, Array]:
            means, slopes = (np.array([*map(f, points)]) for f in (moments.means, moments.slopes))
            return means @ root.T, root @ slopes

        def inflation(points: Array) -> Array:
            sizes = [
                ((moments.direct_contributions(x) @ root.T) ** 2).sum() for x in (point, *points)
            ]
            return np.divide(sizes[1:], sizes[0])

        return Diagnostics(
            weak_identification_statistics(criterion, point, slopes, errors, inflation)
        )

    @property
    def _names(self) -> list[Column]:
        names = list(as_columns(self.parameters) or self.inputs)
        refuse_repeats(names)
        return names

    def _named(self, sample: Sample, point: Array) -> dict[str, Any]:
        """Name a solution, as the fields of an `Estimate`."""
        return {"params": dict(zip(self._names, point.tolist(), strict=True))}

    def _to_elasticities(self, sample: Sample) -> Array | None:
        """Return the map from the parameters (columns) to the elasticities, if there is one."""
        if not set(self.inputs) <= set(names := self._names):
            return None
        return np.eye(len(names))[[*map(names.index, self.inputs)]]

    def _solution_table(self, sample: Sample, points: Array) -> pd.DataFrame:
        """Return solutions in the terms in which `roots` lists them, and `near` chooses."""
        return pd.DataFrame(points, columns=self._names)

    def _persistence(self, sample: Sample, points: Array) -> Array:
        """Return the slope of productivity on its lag at each solution, where that has meaning."""
        loadings, has_lag = self._to_elasticities(sample), sample.lag_rows() >= 0
        if loadings is None or has_lag.sum() <= 2:
            return np.full(len(points), np.nan)
        omega = sample[self.output][:, None] - sample.matrix(self.inputs) @ (loadings @ points.T)
        pairs = zip(sample.lag(omega)[has_lag].T, omega[has_lag].T, strict=True)
        return np.array([np.polyfit(before, now, 1)[0] for before, now in pairs])

    def _start(self, sample: Sample) -> Array:
        start: Any = self.start(sample)
        names = self._names
        if isinstance(start, Mapping | pd.Series):
            start = [start.get(name, np.nan) for name in names]
        return arguments.checked_array(
            "start", start, (len(names),), f"a value for each of {listing(names)}"
        )

    def _row_moments(self, sample: Sample, start: Array, scale: Array | None = None) -> RowMoments:
        jacobian = self.jacobian if self._overrides.has_jacobian else None
        return RowMoments(self.moments, jacobian, sample, start, scale)

    def _search(self, moments: RowMoments) -> tuple[Solutions, SelectedRoot]:
        centre, near = moments.start, self.near or {}
        wanted = [near.get(name, x) for name, x in zip(self._names, centre, strict=True)]
        spread = centre + 0.5 * moments.scale * near_and_far(self.starts, len(centre))
        starts = np.unique([centre, wanted, *spread, *moments.valleys()], axis=0)
        ends, found = self._solve_steps(GMMSteps(moments), starts)
        return ends, self._choose(moments, found)

    def _weighting(self, sample: Sample) -> str | Array:
        return sample.options if isinstance(sample.options, str | np.ndarray) else self.weighting

    def _solve_steps(self, steps: GMMSteps, starts: Array) -> tuple[Solutions, Solutions]:
        """Return where the first step's searches ended, and the last step's distinct solutions."""
        sample, size = steps.moments.sample, steps.moments.n_moments
        weighting, root = self._weighting(sample), steps.moments.first_root
        if not isinstance(weighting, str):
            root, weighting = matrix_root("weighting", weighting, size), "one_step"
        elif (own := self.first_weighting(sample)) is not None:
            matrix = arguments.checked_array("first_weighting", own, (size, size), "a matrix")
            root = matrix_root("first_weighting", matrix, size)
        ends = steps.first(starts, root)
        found = ends.distinct()
        later = [steps.second, steps.continuous][: list(WEIGHTINGS).index(weighting)]
        for step in [] if steps.is_exact else later:
            if len(found.weight_roots):
                found = step(found).distinct(1e-2)
        return ends, found

    def _choose(self, moments: RowMoments, found: Solutions) -> SelectedRoot:
        """Rank the solutions as a proxy estimator does, as far as they are elasticities."""
        sample, points = moments.sample, found.search.points
        table, persistence = self._solution_table(sample, points), self._persistence(sample, points)
        inputs = [] if self._to_elasticities(sample) is None else list(self.inputs)
        if found.is_exact and np.isnan(persistence).all():
            # Nothing else ranks these roots, so the nearest to the start is first.
            order = np.argsort(np.abs(points - moments.start).sum(axis=1), kind="stable")
            found, table = found.select(order), table.iloc[order].reset_index(drop=True)
        if not found.is_exact and not self._is_efficient(sample):
            # The rule reads the criterion as Hansen's J, which under other weights it is not.
            tests = (self._overidentification_test(moments, x) for x in found.search.points)
            criterion = np.array([test.statistic if test else 0.0 for test in tests])
            found = replace(found, search=replace(found.search, criterion=criterion))
        n_free = len(self.free) if inputs and self.free and self.state else None
        rule, others = RootSelection(self.near, is_quasi=self._is_quasi), table.drop(columns=inputs)
        return choose_solution(table[inputs], n_free, persistence, found, rule, others=others)

    def _is_efficient(self, sample: Sample) -> bool:
        weighting = self._weighting(sample)
        return isinstance(weighting, str) and weighting != "one_step"

    def _j_test(self, moments: RowMoments, choice: SelectedRoot) -> ChiSquareTest | None:
        if choice.j_test is None or (moments.sample.is_simple and not moments.is_pooled):
            return choice.j_test
        return self._overidentification_test(moments, choice.solution.search.points[0])

    @staticmethod
    def _overidentification_test(moments: RowMoments, point: Array) -> ChiSquareTest | None:
        variance = moments.sample.sampling_variance(moments.contributions(point))
        return hansen_test(
            moments.means(point), overidentification_root(variance, moments.slopes(point))
        )

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        moments = self._row_moments(sample, self._start(sample))

        def test(point: Array) -> ChiSquareTest:
            with np.errstate(all="ignore"):
                means = moments.means(point)
            if not np.isfinite(means).all():  # the model is undefined there
                return ChiSquareTest("these elasticities", np.inf, len(means))
            return s_statistic(means, moments.contributions(point), sample)

        return STest(self._names, test)

    def _roles(self, sample: Sample) -> dict[str, str]:
        chosen = self._weighting(sample)
        words = WEIGHTINGS[chosen] if isinstance(chosen, str) else "one step, with your matrix"
        own = {"Moments": f"defined by {type(self).__name__}", "Weighting": words}
        return super()._roles(sample) | own
