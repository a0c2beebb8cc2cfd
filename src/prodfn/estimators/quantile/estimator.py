"""Quantile versions of Levinsohn-Petrin and ACF."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_number, checked_array, hook
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError
from prodfn.core.numerics.regression import Design
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.controls import ControlsArgument
from prodfn.estimators.gmm.s_test import STest
from prodfn.estimators.proxy.estimator import ACF, LevinsohnPetrin, ProxyEstimator
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.quantile import checks
from prodfn.estimators.quantile.checks import read_quantiles
from prodfn.estimators.quantile.moments import QuantileSolution, solve_again
from prodfn.estimators.quantile.regression import QuantileRegression
from prodfn.estimators.quantile.results import QuantileResults, quantile_results
from prodfn.estimators.quantile.second_stage import StageColumns, quantile_s_test, solve_nearest
from prodfn.estimators.second_stage.stage import SecondStageData
from prodfn.estimators.solution import FAILED, Diagnostics, Estimate, Solution

DEFAULT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def quantiles_of(sample: Sample) -> tuple[float, ...]:
    """Return the quantiles that `fit` was given, or the usual ones outside of a fit."""
    return sample.options if isinstance(sample.options, tuple) else DEFAULT_QUANTILES


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """Elasticities by (quantile, input), with what a draw starts from."""

    bases: Indices | None = None
    solutions: Sequence[QuantileSolution] = ()


class QuantileEstimator(ProxySpecification[QuantileResults], tag="quantile_estimator"):
    """Doty and Song's (2020) model, Q_τ(y | inputs, ω) = β(τ)·inputs + c(τ)·ω.

    Productivity follows a linear law of motion. A subclass may override `first_stage_basis` and
    `instruments`, and for the two-step method also `first_stage` and `law_of_motion`.

    Its parameters are those of `QuantileLP`.
    """

    _mean_class: ClassVar[type[ProxyEstimator]]
    _weakness_remedy = ", at each quantile, or that of the mean estimator"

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
        degree: int | None = None,
        method: str = "smoothed_gmm",
        bandwidth: float | None = None,
        controls: ControlsArgument = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        memory: bool = False,
        time_varying: bool = False,
        instruments: Columns | Iterable[Lag] = (),
        near: Mapping[Column, float] | None = None,
    ) -> None:
        check_choice("method", method, ("smoothed_gmm", "two_step", "draft"))
        self.method = method
        self.bandwidth = None if bandwidth is None else check_number("bandwidth", bandwidth, 0)
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            proxy=proxy,
            other_states=other_states,
            weights=weights,
            degree=1 if degree is None else degree,
            motion_degree=1,
            controls=controls,
            categorical=categorical,
            motion_variables=motion_variables,
            memory=memory,
            time_varying=time_varying,
            instruments=instruments,
            near=near,
        )
        if degree is None and "first_stage_basis" not in self._overrides and self._is_curved():
            self.options = replace(self.options, degree=3)
            self._forget_caches()
        if set(self.options.proxies) <= set(self.free) and self.options.degree == 1:
            raise SpecificationError(
                f"The proxy {self.options.proxies[0]!r} is also an input, so a linear first stage "
                "leaves nothing for productivity. Raise the degree, or use another proxy."
            )

    def fit(
        self,
        *,
        quantiles: float | Iterable[float] = DEFAULT_QUANTILES,
        se: str | None = "auto",
        cluster: Column = None,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        checks: bool = True,
    ) -> QuantileResults:
        """Estimate the elasticities at each quantile.

        Parameters
        ----------
        quantiles : float or sequence of float, default (0.1, 0.25, 0.5, 0.75, 0.9)
            Values in (0, 1).
        se : {"auto", "bootstrap", None}
            By default, a firm bootstrap over all stages and jointly over the quantiles.
        cluster, reps, seed, n_jobs, progress, checkpoint, checks
            As in `Estimator.fit`.

        Returns
        -------
        QuantileResults
        """
        errors = InferenceOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks)
        return self._fit(errors, read_quantiles(quantiles))

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Estimate each quantile that `fit` was given; NaN marks one without a solution."""
        if self.method == "two_step":
            return self._two_step(sample, self._mean.estimate(sample), None)
        reason = "smoothed GMM has a quantile regression and a linear law. Use method='two_step'"
        self._overrides.refuse(reason, "first_stage", "law_of_motion")
        return self._smoothed(sample, None)

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Any) -> list[Estimate]:
        """Redo every stage in each draw, starting from the estimate."""
        means = [self._mean_estimate] * len(samples)
        if self.method == "two_step":
            means = list(self._mean.estimate_draws(samples, self._mean_estimate))
        draws = []
        for sample, mean in zip(samples, means, strict=True):
            try:
                if self.method == "two_step":
                    draws.append(self._two_step(sample, mean, estimate))
                else:
                    draws.append(self._smoothed(sample, estimate))
            except (EstimationError, np.linalg.LinAlgError):
                draws.append(FAILED)
        return draws

    def _is_solved(self, estimate: Estimate) -> bool:
        """Any quantile may fail while the others stand."""
        return estimate.converged and bool(np.isfinite(estimate.values(estimate.names)).any())

    def _adjusted(self, estimate: Estimate, inference: Inference, draws: Array | None) -> Inference:
        return replace(inference, draws=draws)  # a draw counts at each quantile that it solves

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        table = pd.DataFrame(np.nan, quantiles_of(sample), self.inputs).rename_axis("quantile")
        if estimate.converged:
            meaning = "a value for each quantile and input"
            values = checked_array("estimate", inference.values, (table.size,), meaning)
            table[:] = values.reshape(table.shape)
        draws = None if inference.draws is None else inference.draws.reshape(-1, *table.shape)
        solved = [
            (x.bandwidth, x.parameters[len(self._second_stage_inputs)])
            if x.converged
            else (np.nan,) * 2
            for x in (estimate.solutions if isinstance(estimate, QuantileEstimate) else ())
        ]
        bandwidths, persistence = np.reshape(solved, (-1, 2)).T
        warnings = (
            *estimate.warnings,
            *checks.estimate_warnings(table, len(self.free), not self.free_in_first_stage),
            *checks.draw_warnings(table, draws),
        )
        fields = {"_params": table, "_draws": draws, "_clusters": inference.clusters}
        fields |= {"_bandwidths": bandwidths, "_persistence": persistence}
        fields["_mean"] = self._mean_estimate.values(self.inputs)
        return Solution(warnings=warnings, results=quantile_results, fields=fields)

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        """Check the mean estimate, whose moments draw on the same variation."""
        mean, sample = self._mean, replace(sample, options=None)
        errors = InferenceOptions("analytic" if mean._overrides.has_influence else None)
        of_mean = mean._inference(sample, self._mean_estimate, errors)[0]
        remedy = f"In pf.{self._mean_class.__name__}, exit=True"
        return mean._diagnostics(sample, self._mean_estimate, of_mean, cluster, remedy)

    def _equation_rows(self) -> Indices:
        return self._stage_data.rows

    def _shock_errors(self, sample: Sample, estimate: Estimate, influence: Array | None) -> None:
        return None

    def _test_options(self, options: Mapping[str, Any]) -> tuple[float, ...]:
        if set(options) != {"quantile"}:
            raise SpecificationError("The S test is of one quantile. Give it, as in quantile=0.5.")
        return read_quantiles([options["quantile"]])

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        if self.method != "smoothed_gmm" or self._columns.effects is not None:
            raise SpecificationError(
                "The S test needs method='smoothed_gmm', and no control with very many levels. "
                f"Use that of {self._mean_class.__name__}, which gives the mean estimate."
            )
        first, early, quantiles = self._regression, self._first_stage_inputs, quantiles_of(sample)
        coefficients = self._first_regression.fit(
            first.output - first.output.mean(), sample.weights, quantiles, None
        )[0][:, 0]
        test = quantile_s_test(first, coefficients, self._columns, sample, quantiles[0], len(early))
        return STest([*early, *self._second_stage_inputs], test)

    def _usual_answer(self, level: float, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        results = self.fit(quantiles=options.pop("quantile"), **options)
        usual = results.conf_int(level).iloc[0].unstack().assign(estimate=results.params.iloc[0])
        return usual, pd.concat([results.params, results.mean_params.to_frame().T])

    def _is_curved(self) -> bool:
        """Whether a linear first stage will not do."""
        if set(self.options.proxies) <= set(self.free):
            return True
        names = dict.fromkeys([*self._second_stage_inputs, *self.options.proxies])
        return checks.rejects_linearity(self._regression.design, self.sample, self.output, names)

    @cached_property
    def _mean(self) -> ProxyEstimator:
        """The mean estimator, with this model's hooks."""
        return self._auxiliary_model(self._mean_class)

    @property
    def _stage_data(self) -> SecondStageData:
        return self._mean._stage_data

    @cached_property
    def _mean_estimate(self) -> Estimate:
        return self._mean.estimate(self.sample)

    @cached_property
    def _first_regression(self) -> QuantileRegression:
        design = self._regression.design
        if self.method == "two_step":
            inputs = self.sample.matrix(self.inputs)
            design = Design(np.column_stack([inputs - inputs.mean(axis=0), np.ones(len(inputs))]))
        return QuantileRegression(design, self.sample[self.output])

    @cached_property
    def _columns(self) -> StageColumns:
        sample, draft = self.sample, self.method == "draft"
        instruments = self._instruments(sample)
        return StageColumns(
            self._stage_data, sample.matrix(self._second_stage_inputs), instruments, draft
        )

    def _smoothed(self, sample: Sample, start: QuantileEstimate | None) -> Estimate:
        first, quantiles = self._regression, quantiles_of(sample)
        level = first.output.mean()
        coefficients, bases = self._first_regression.fit(
            first.output - level, sample.weights, quantiles, start.bases if start else None
        )
        early = coefficients[first.slope_columns[: len(self._first_stage_inputs)]]
        phis = first.design.predict(coefficients * first.in_phi[:, None])
        phis += level - first.means @ early
        targets, fitted = phis, np.empty(0)
        if start is None or self.method == "draft":
            fitted = level + first.design.predict(coefficients)
        if self.method == "draft":
            targets = phis + first.output[:, None] - fitted
        problems = list(self._columns.problems(sample, targets, phis, quantiles))

        warnings: list[ProdfnWarning] = []
        if start is None:
            solutions = [solve_nearest(each, self._anchor, self.bandwidth) for each in problems]
            warnings = [
                *self._method_warnings(fitted, quantiles),
                *checks.smoothing_warnings(problems, solutions),
            ]
            if self.method != "draft":
                warnings += checks.spread_warnings(problems, solutions)
        else:
            solutions = solve_again(problems, start.solutions)
        late = np.array(
            [solution.parameters[: len(self._second_stage_inputs)] for solution in solutions]
        )
        names = [*self._first_stage_inputs, *self._second_stage_inputs]
        values = np.hstack([early.T, late])[:, [names.index(name) for name in self.inputs]]
        values[[not solution.converged for solution in solutions]] = np.nan
        params, raised = self._named(values, quantiles), tuple(warnings)
        return QuantileEstimate(params=params, warnings=raised, bases=bases, solutions=solutions)

    def _two_step(self, sample: Sample, mean: Estimate, start: QuantileEstimate | None) -> Estimate:
        quantiles = quantiles_of(sample)
        shape = len(quantiles), len(self.inputs)
        if not mean.converged:
            return Estimate(
                params=self._named(np.full(shape, np.nan), quantiles), warnings=mean.warnings
            )
        # Output net of productivity and the controls is the inputs' part plus the shock.
        net = sample.matrix(self.inputs) @ mean.values(list(self.inputs))
        net += self._mean.first_stage(sample).residuals - net.mean()
        coefficients, bases = self._first_regression.fit(
            net, sample.weights, quantiles, start.bases if start else None
        )
        warnings: Iterable[ProdfnWarning] = ()
        if start is None:
            warnings = self._method_warnings(
                self._first_regression.design.predict(coefficients), quantiles
            )
        params = self._named(coefficients[:-1].T, quantiles)
        return QuantileEstimate(params=params, warnings=tuple(warnings), bases=bases)

    @property
    def _anchor(self) -> Array:
        """The late inputs' elasticities that choose among solutions."""
        mean, near = self._mean_estimate, self.options.near or {}
        usual = (
            mean.values(self._second_stage_inputs) if mean.converged else self._stage_data.origin
        )
        return np.array(
            [near.get(n, x) for n, x in zip(self._second_stage_inputs, usual, strict=True)]
        )

    def _named(self, values: Array, quantiles: Sequence[float]) -> dict[Column, float]:
        names = ((quantile, name) for quantile in quantiles for name in self.inputs)
        return dict(zip(names, values.ravel().tolist(), strict=True))

    def _method_warnings(
        self, fitted: Array, quantiles: Sequence[float]
    ) -> Iterator[ProdfnWarning]:
        yield from checks.mean_warnings(self._mean_estimate)
        yield from checks.crossing_warnings(fitted, quantiles)
        if self.method == "draft":
            yield checks.DRAFT_WARNING

    def _equations(self) -> tuple[str, ...]:
        terms = " + ".join(f"b_{name}(q)*{name}" for name in self.inputs)
        production, motion = self.options.equations(f"Quantile q of {self.output}", terms)
        return production.replace("omega + shock", "c(q)*omega"), motion

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles = super()._roles(sample) | {"Method": self.method}
        if "law_of_motion" not in self._overrides:
            roles["Law of motion"] = "linear"
        if self.method != "two_step":
            roles["Instruments"] += ", and the lagged fitted quantile"
        return roles


class QuantileLP(QuantileEstimator, tag="quantile_lp"):
    """Elasticities by quantile of output, where the first stage gives those of the free inputs.

    The model is Q_τ(y | inputs, ω) = β(τ)·inputs + c(τ)·ω, with a linear law of motion for ω.

    Parameters
    ----------
    panel, output, free, state, proxy, controls, categorical, motion_variables, instruments
        As in `ACF`.
    other_states, weights, memory, time_varying
        As in `ACF`.
    degree : int, optional
        The degree of the first stage's polynomial. By default it is linear, as in the paper,
        unless the data reject that at 1%; then it is cubic.
    method : {"smoothed_gmm", "two_step", "draft"}
        Smoothed GMM on the fitted quantile; a quantile regression of output net of the mean
        estimator's productivity, as in the 2021 revision; or the 2020 draft as printed, which is
        inconsistent.
    bandwidth : float, optional
        h, in log points; the paper uses 0.001. By default, Kaplan and Sun's (2017) plug-in rule.
    near : mapping from inputs to numbers, optional
        Choose the solutions nearest to these elasticities, rather than to the mean estimate.

    References
    ----------
    Doty and Song (2020); Kaplan and Sun (2017).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.quantile_panel("lp")
    >>> model = pf.QuantileLP(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit(quantiles=[0.1, 0.9], se=None).params.round(2)
                 l    k
    quantile
    0.1       0.54  0.3
    0.9       0.66  0.5
    """

    name = "Quantile Levinsohn-Petrin"
    free_in_first_stage = True
    _mean_class = LevinsohnPetrin


class QuantileACF(QuantileEstimator, tag="quantile_acf"):
    """Elasticities by quantile of output, where the second stage gives them all.

    The model is that of `QuantileLP`, with the timing assumptions of `ACF`.

    Parameters
    ----------
    panel, output, free, state, proxy, controls, categorical, motion_variables, instruments
        As in `ACF`.
    other_states, weights, memory, time_varying, degree, method, bandwidth, near
        As in `QuantileLP`.

    References
    ----------
    Doty and Song (2020); Kaplan and Sun (2017).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.quantile_panel("acf")
    >>> model = pf.QuantileACF(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit(quantiles=[0.1, 0.9], se=None).params.round(2)
                 l     k
    quantile
    0.1       0.53  0.29
    0.9       0.70  0.47
    """

    name = "Quantile Ackerberg-Caves-Frazer"
    free_in_first_stage = False
    _mean_class = ACF
