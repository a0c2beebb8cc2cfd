"""Olley-Pakes, Levinsohn-Petrin and ACF: what they share, and their results."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import hook
from prodfn.core.data.resampling import batch_size
from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError
from prodfn.core.labels import as_index
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.assumptions import SensitivityCheck
from prodfn.estimators.first_stage import (
    FirstStage,
    RegressionFirstStage,
    check_first_stage,
    weight_warnings,
)
from prodfn.estimators.gmm.estimator import GMMResults
from prodfn.estimators.gmm.s_test import STest, check_enough_clusters, s_statistic, s_statistics
from prodfn.estimators.identification import REACH, input_errors
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.roots import RootSelection
from prodfn.estimators.second_stage.influence import law_influence, moments_at
from prodfn.estimators.second_stage.law_of_motion import PolynomialLaw, check_law
from prodfn.estimators.second_stage.s_test import CompressedStage, can_compress
from prodfn.estimators.second_stage.solve import (
    TwoStageEstimate,
    batch_grams,
    can_batch,
    follow_batch,
    follow_solution,
    scan_points,
    second_stage_identification,
    solve_second_stage,
    starting_points,
)
from prodfn.estimators.second_stage.stage import (
    FittedLaw,
    LinearLawMoments,
    SecondStage,
    SecondStageData,
    StageMoments,
    second_stage_data,
)
from prodfn.estimators.second_stage.survival import SurvivalProbit, survival_outcomes
from prodfn.estimators.solution import FAILED, Diagnostics, Estimate, Solution, named_estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyResults(GMMResults, tag="proxy_results"):
    """The results of a proxy estimator: all of `GMMResults`, and its second stage.

    Attributes
    ----------
    nobs_second_stage : int
        The number of rows with the lags that the second stage needs.
    persistence : float
        The slope of productivity on its lag, given the other variables of the law of motion.
    takes_prices : bool
        Whether the estimator assumes that firms take prices and maximise expected profit.

    Examples
    --------
    >>> import prodfn as pf
    >>> results = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m").fit()
    >>> round(results.persistence, 1), results.nobs_second_stage
    (0.7, 9000)
    """

    nobs_second_stage: int
    persistence: float
    takes_prices: bool = False

    @property
    def innovations(self) -> pd.Series:
        """The innovation ξ to productivity; NaN outside the second stage's rows."""
        return self._row_values("innovations")

    @property
    def survival(self) -> pd.Series | None:
        """The probability of going on to the next period; None without the exit correction."""
        return self._row_values("survival") if "survival" in self._series else None

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            "Second stage": f"{self.nobs_second_stage:,} rows with a lag",
            "Persistence": f"{self.persistence:.3f}",
        }
        return lines | super()._diagnostics()


class ProxyEstimator(ProxySpecification[ProxyResults], tag="proxy_estimator"):
    """A two-stage estimator that reads productivity from a proxy.

    The model is y = β·x + ω + ε, with ω_t = g(ω_{t-1}) + ξ_t. A subclass may override
    `first_stage_basis`, `first_stage`, `law_of_motion` and `instruments`. The stages are those of
    ACF, or of Levinsohn-Petrin if it sets ``free_in_first_stage = True``.

    Parameters
    ----------
    panel, output, free, state, proxy
        As in `ACF`.
    other_states, weights, degree, motion_degree, controls, categorical, motion_variables
        As in `ACF`.
    motion_interactions, memory, time_varying, exit, instruments, near, starts
        As in `ACF`.

    References
    ----------
    Olley and Pakes (1996); Levinsohn and Petrin (2003); Ackerberg, Caves and Frazer (2015).

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class Linear(pf.ProxyEstimator):
    ...     def first_stage_basis(self, sample):
    ...         return sample.matrix(["l", "k", "m"])
    >>> model = Linear(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    _influence_needs = ("estimate", "first_stage")

    @hook
    def first_stage(self, sample: Sample) -> FirstStage:
        """Split output into Φ and the shock, using the sample's weights.

        An override rules out analytic errors, so `fit` then uses the bootstrap.

        Parameters
        ----------
        sample : Sample
            The model's rows, with their weights.

        Returns
        -------
        FirstStage
        """
        fit = self._regression.fit(sample.weights)
        return RegressionFirstStage(
            phi=fit.phi, residuals=fit.residuals, coefficients=fit.slopes, fit=fit
        )

    @hook
    def estimate(self, sample: Sample) -> TwoStageEstimate:
        """Run both stages, list the solutions, and choose one."""
        stage = self._second_stage(sample)
        if "law_of_motion" in self._overrides:
            check_law(self._law, stage.lagged[:, 0], stage.drivers)
        fit = solve_second_stage(
            stage,
            self._law,
            starts=self._starts,
            elasticities=partial(self._elasticities, stage.first),
            n_free=None if self._first_stage_inputs else len(self.free),
            rule=RootSelection(self.options.near, self._is_credible),
        )
        return fit.estimate(**self._named(stage, fit.point, fit.law_coefficients))

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Estimate) -> list[Estimate]:
        """Redo every stage in each draw, and follow the chosen solution from the estimate."""
        start, stages = estimate.values(self._second_stage_inputs), {}
        draws = self._batch_of_draws(samples, start) if samples and self._is_batched else {}
        for i, sample in enumerate(samples):
            if i not in draws:
                with suppress(EstimationError, np.linalg.LinAlgError):
                    stages[i] = self._second_stage(sample, is_draw=True)
        if stages:
            found, laws = follow_solution(list(stages.values()), self._law, start)
            for j, (i, stage) in enumerate(stages.items()):
                named = self._named(stage, found.search.points[j], laws[j])
                draws[i] = Estimate(**named, converged=bool(found.search.converged[j]))
        return [draws.get(i) or FAILED for i in range(len(samples))]

    @property
    def _is_batched(self) -> bool:
        if "first_stage" in self._overrides or self.options.corrects_exit:
            return False
        return self._regression.is_small and can_batch(self._stage_data, self._law)

    def _batch_of_draws(self, samples: Sequence[Sample], start: Array) -> dict[int, Estimate]:
        """Solve the regular draws together, and return them by place."""
        # Rounding depends on a matrix's shape, and no digit of a draw may depend on their number.
        padded = [*samples, *[samples[0]] * (batch_size(self.sample) - len(samples))]
        weights = np.array([sample.weights for sample in padded]).T.copy()
        slopes, phi, shocks, is_regular = self._regression.fit_many(weights)
        grams = batch_grams(self._stage_data, self._polynomial_law, phi, shocks, weights)
        if not len(kept := np.flatnonzero((is_regular & (grams[:, 0, 0] > 0))[: len(samples)])):
            return {}
        found, laws = follow_batch(self._stage_data, self._polynomial_law, grams[kept], start)
        names = self._coefficient_names(self._regression.slope_names, laws.shape[1])
        rows = np.hstack([slopes.T[kept], found.points, laws]).tolist()
        return {
            i: Estimate(**named_estimate(self.inputs, names, row), converged=is_found)
            for i, row, is_found in zip(kept.tolist(), rows, found.converged.tolist(), strict=True)
        }

    @hook
    def influence(self, sample: Sample, estimate: TwoStageEstimate) -> Array:
        """Return each firm's influence through the first stage, the probit and the second."""
        first, on_second_stage = estimate.stage.first, estimate.influence
        assert isinstance(first, RegressionFirstStage)
        on_motion = law_influence(estimate.moments, estimate.point, on_second_stage)
        on_first_stage = sample.firm_sums(first.fit.slope_influence())
        controls = self._stage_data.control_columns
        names = [
            *self._coefficient_names(first.coefficients, on_motion.shape[1] - len(controls)),
            *controls,
        ]
        columns = [names.index(name) for name in estimate.names]
        return np.hstack([on_first_stage, on_second_stage, on_motion])[:, columns]

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        if not isinstance(estimate, TwoStageEstimate):
            return self._usual_solution(estimate, inference)
        stage, first = estimate.stage, estimate.stage.first
        if isinstance(first, RegressionFirstStage):
            effects = first.fit.control_effects()
        else:
            early = sample.matrix(self._first_stage_inputs) @ estimate.values(
                self._first_stage_inputs
            )
            effects = sample[self.output] - early - first.phi - first.residuals
        usual = self._proxy_solution(estimate, inference, effects, first.residuals)
        series = {**usual.series, "innovations": np.full(len(sample), np.nan)}
        if estimate.converged:
            late = estimate.values(self._second_stage_inputs)
            series["innovations"] = stage.motion(estimate.moments.law, late).on_all_rows()
        if stage.survival is not None:
            series["survival"] = stage.survival.probability
        fields = estimate.choice.fields | {"nobs_second_stage": len(stage.data.rows)}
        return replace(usual, series=series, results=ProxyResults, fields=fields)

    def _diagnostics(
        self,
        sample: Sample,
        estimate: Estimate,
        inference: Inference,
        cluster: Column,
        exit_remedy: str = "exit=True",
    ) -> Diagnostics:
        if not isinstance(estimate, TwoStageEstimate):
            return Diagnostics()
        identification, tested = self._identification(estimate, inference), Diagnostics()
        if self._assumption_names and "estimate" not in self._overrides and estimate.converged:
            check, with_exit = (
                SensitivityCheck.of(self.inputs, inference, cluster),
                partial(self._with, exit=True),
            )
            tested = self._test_assumptions(check, sample, estimate, with_exit, exit_remedy)
        return replace(tested, identification=identification)

    def _identification(self, estimate: TwoStageEstimate, inference: Inference) -> Array | None:
        if (errors := input_errors(self.inputs, inference)) is None:
            return None
        # The first stage is linear in the free inputs, so their criterion is a parabola.
        statistics, late = np.full(len(self.inputs), REACH**2), self._second_stage_inputs
        which = [i for i, name in enumerate(self.inputs) if name in late]
        slopes = np.eye(len(late))[[late.index(self.inputs[i]) for i in which]]
        statistics[which] = second_stage_identification(estimate, slopes, errors[which])
        return statistics

    def _equation_rows(self) -> Indices:
        return self._stage_data.rows

    def _starts(self, moments: StageMoments, linear: LinearLawMoments) -> Array:
        starts = (
            starting_points(linear, self.options.starts)
            if not moments.is_scanned
            else scan_points(linear, 2 * max(self.options.starts, 32))
        )
        if near := self.options.near:
            usual = zip(self._second_stage_inputs, self._stage_data.origin, strict=True)
            starts = np.vstack([starts, [near.get(name, value) for name, value in usual]])
        return starts

    def _is_credible(self, point: Array) -> bool:
        """Tell whether another root with plausible mean elasticities counts as a rival."""
        return True

    def _elasticities(self, first: FirstStage, points: Array) -> pd.DataFrame:
        """Join the second stage's solutions with the first stage's elasticities."""
        columns = dict(zip(self._second_stage_inputs, points.T, strict=True))
        columns |= {
            name: np.full(len(points), first.coefficients[name])
            for name in self._first_stage_inputs
        }
        values = np.array([columns[name] for name in self.inputs]).T
        return pd.DataFrame(values, columns=as_index(self.inputs), copy=False)

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the second stage's moments, after the first stage's elasticities if any is given."""
        if not self._overrides.has_influence:
            raise SpecificationError("The S test needs analytic errors, which this subclass lacks.")
        stage, law = self._second_stage(sample), self._law
        assert isinstance(stage.first, RegressionFirstStage)
        early = [name for name in self._first_stage_inputs if given is None or name in given]
        columns = [self._first_stage_inputs.index(name) for name in early]
        on_first_stage = sample.firm_sums(stage.first.fit.slope_influence())[:, columns]
        estimates = np.array([stage.first.coefficients[name] for name in early])

        def test(point: Array) -> ChiSquareTest:
            means, contributions = moments_at(stage, law, point[len(early) :])
            gaps = np.concatenate([estimates - point[: len(early)], means])
            return s_statistic(gaps, np.hstack([on_first_stage, contributions]), sample)

        if given is not None or not can_compress(stage, law):
            return STest([*early, *self._second_stage_inputs], test)
        assert isinstance(law, PolynomialLaw)
        size = len(early) + (self._stage_data.n_instruments or self._stage_data.n_inputs)
        check_enough_clusters(size, sample, stage.firm_sums(np.ones((len(stage.weights), 1)))[:, 0])
        compressed = CompressedStage(stage, law, on_first_stage)

        def tests(points: Array) -> tuple[Array, Array]:
            means, variances = compressed(points[:, len(early) :])
            return s_statistics(np.hstack([estimates - points[:, : len(early)], means]), variances)

        return STest([*early, *self._second_stage_inputs], test, tests)

    @cached_property
    def _probit(self) -> SurvivalProbit:
        exit = self.options.exit
        outcomes = survival_outcomes(self.panel, self.sample, exit)
        source = self.panel.time if exit is True else exit
        return SurvivalProbit(self._basis(), outcomes, source)

    @cached_property
    def _stage_data(self) -> SecondStageData:
        sample = self._sample_for(None)
        instruments = self._instruments(sample)
        names = [str(lag) for lag in self._instrument_lags]
        if "instruments" in self._overrides or len(names) != instruments.shape[-1]:
            names = [f"instrument {i + 1}" for i in range(instruments.shape[-1])]
        elif self.free_in_first_stage and len(names) == len(self.state) + len(
            self.options.other_states
        ):
            # With the states alone left to estimate, and no spares, the stage is least squares.
            instruments, names = np.empty((len(sample), 0)), []
        regressors = [*self._first_stage_inputs, *self._second_stage_inputs]
        covariance = np.cov(
            sample.matrix([self.output, *regressors]).T, aweights=sample.sampling_weights
        )
        slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0]).astype(float)
        return second_stage_data(
            self.panel,
            sample,
            inputs={name: sample[name] for name in self._second_stage_inputs},
            controls=self.options.controls,
            motion_variables=self.options.motion_variables,
            origin=slopes[len(self._first_stage_inputs) :],
            instruments=instruments,
            instrument_names=names,
            n_terms=len(self._polynomial_law.exponents) - 1,
            with_shock=self.free_in_first_stage,
        )

    def _second_stage(self, sample: Sample, is_draw: bool = False) -> SecondStage:
        data = self._stage_data
        if not sample.weights[data.rows].any():
            raise EstimationError("No firm with a lag has any weight.")
        first = self._first_stage(sample)
        survival = self._probit.fit(sample.weights, is_draw) if self.options.corrects_exit else None
        return SecondStage(data, sample, first, survival)

    def _first_stage(self, sample: Sample) -> FirstStage:
        first = self.first_stage(sample)
        if "first_stage" in self._overrides:
            return check_first_stage(first, len(sample), self._first_stage_inputs)
        return first

    def _term_names(self, n_terms: int) -> list[str]:
        if "law_of_motion" not in self._overrides:
            return self._polynomial_law.names(self.options.drivers)[:n_terms]
        return [f"motion term {i + 1}" for i in range(n_terms)]

    def _coefficient_names(self, early: Iterable[Column], n_terms: int) -> list[Column]:
        """Label a control whose first-stage coefficient is only a part of its effect."""
        both = self.options.controls.of("motion")
        early = [f"{name} (first stage)" if name in both else name for name in early]
        return [*early, *self._second_stage_inputs, *self._term_names(n_terms)]

    def _named(self, stage: SecondStage, late: Array, motion: Array) -> dict[str, Any]:
        """Name the coefficients of both stages, as the fields of an `Estimate`."""
        names = self._coefficient_names(stage.first.coefficients, len(motion))
        values = [*stage.first.coefficients.values(), *late.tolist(), *motion.tolist()]
        if self._stage_data.control_columns and len(motion) and np.isfinite(motion).all():
            names += self._stage_data.control_columns
            values += FittedLaw(stage, self._law, late).control_coefficients().tolist()
        return named_estimate(self.inputs, names, values)

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        if self.options.exit is True:
            yield from self._probit.mass_exit_warnings(self.panel, self.sample)
        if "first_stage" in self._overrides:
            yield from weight_warnings(self._first_stage, self.sample)

    def _roles(self, sample: Sample) -> dict[str, str]:
        options = self.options
        roles = super()._roles(sample)
        if not self._stage_data.n_instruments:
            roles["Instruments"] = "none: least squares"
        if options.corrects_exit:
            source = "firms that leave for good" if options.exit is True else options.exit
            roles["Exit"] = f"survival probit on {self._probit.n_exits:,} exits, from {source}"
        return roles


class OlleyPakes(ProxyEstimator, tag="olley_pakes"):
    """The estimator of Olley and Pakes (1996), usually with investment as the proxy.

    The first stage regresses output on the free inputs and a polynomial in the states and the
    proxy. The second finds the states' elasticities by least squares of ξ + ε.

    Parameters
    ----------
    panel, output, free, state
        As in `ACF`.
    proxy : column name or list of them
        Log investment. Rows where it is zero are dropped.
    other_states, weights, degree, motion_degree, controls, categorical, motion_variables
        As in `ACF`.
    motion_interactions, memory, time_varying, exit, instruments, near, starts
        As in `ACF`.

    References
    ----------
    Olley and Pakes (1996).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> frame["i"] = frame["omega"] + 0.5 * frame["k"]  # investment that rises with ω
    >>> model = pf.OlleyPakes(frame, output="y", free="l", state="k", proxy="i")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Olley-Pakes"
    free_in_first_stage = True


class LevinsohnPetrin(ProxyEstimator, tag="levinsohn_petrin"):
    """The estimator of Levinsohn and Petrin (2003), usually with materials as the proxy.

    The stages are those of `OlleyPakes`. If the proxy is also a free input, its elasticity comes
    from the second stage, with its lag as the instrument.

    Parameters
    ----------
    panel, output, free, state
        As in `ACF`.
    proxy : column name or list of them
        Log materials, or another flexible input such as electricity.
    other_states, weights, degree, motion_degree, controls, categorical, motion_variables
        As in `ACF`.
    motion_interactions, memory, time_varying, exit, instruments, near, starts
        As in `ACF`.

    References
    ----------
    Levinsohn and Petrin (2003).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> model = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Levinsohn-Petrin"
    free_in_first_stage = True


class ACF(ProxyEstimator, tag="acf"):
    """Estimate a production function by the method of Ackerberg, Caves and Frazer (2015).

    The first stage regresses output on a polynomial in all inputs and the proxy. The second
    solves E[ξ_t·(free inputs at t - 1, states at t)] = 0. These moments often have several
    roots. The results list them in `roots`, and the fit warns if a rival is as credible.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log value added or log gross output. For gross output, list materials in `free`.
    free : column name or list of them
        Log inputs that are chosen in the period itself. One of them may be the proxy.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    proxy : column name or list of them
        Log investment or log materials. Several enter the first stage's polynomial together.
    other_states : column name or list of them, optional
        States that are no inputs, such as age, in any units. Each enters like a state, but its
        coefficient is in `auxiliary`, and no part of returns to scale.
    weights : column name, optional
        Sampling weights, in levels.
    degree : int, default 3
        The degree of the first stage's polynomial, and of the survival probit's.
    motion_degree : int, default 3
        The degree of g.
    controls : column names, or a mapping from names to stages, optional
        Variables in any units. Stage "output" puts a control in the first stage and nets it out
        of productivity; "proxy" puts it there and keeps it in productivity; "motion" adds its
        values at t and t - 1 to the law of motion. A plain list means ("output", "motion").
        Text, categories and the panel's time column get an effect for each value.
    categorical : column name or list of them, optional
        Those controls that hold numbers but are codes, such as industries.
    motion_variables : column name or list of them, optional
        Variables in any units, such as R&D or exporting, whose lags enter g.
    motion_interactions : bool, default False
        Put `motion_variables` inside g's polynomial, rather than add them linearly.
    memory : bool, default False
        For firms that differ permanently: add each firm's means of the proxy and the states, up to
        t - 1, to the law of motion.
    time_varying : bool, default False
        Put time inside the first stage's polynomial.
    exit : bool or column name, default False
        Correct for exit. True infers it from firms that leave for good before the last period.
        A column is 1 in a firm's last period before it exits.
    instruments : list of column names and Lag, optional
        Spare instruments, in any units, for two-step GMM. A bare name is the current value.
    near : mapping from inputs to numbers, optional
        Choose the solution nearest to these elasticities, in place of the usual rule.
    starts : int, default 32
        The number of starts in the search for solutions, beside the linear law's roots.

    References
    ----------
    Ackerberg, Caves and Frazer (2015); Kim, Luo and Su (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=1)  # the true elasticities are 0.6 and 0.4
    >>> results = pf.ACF(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> results.table[["estimate", "lower", "upper"]].round(2)
       estimate  lower  upper
    l       0.6   0.59   0.62
    k       0.4   0.37   0.43
    """

    name = "Ackerberg-Caves-Frazer"
    free_in_first_stage = False
