"""What Olley-Pakes, Levinsohn-Petrin and ACF share."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import (
    EstimationError,
    ProdfnWarning,
)
from prodfn.core.sample import Sample
from prodfn.core.types import Array, Column
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.motion.laws import Law, PolynomialLaw, check_law
from prodfn.estimators.proxy import solve
from prodfn.estimators.proxy.first_stage import (
    FirstStage,
    RegressionFirstStage,
    check_first_stage,
    weight_warnings,
)
from prodfn.estimators.proxy.influence import second_stage_influence
from prodfn.estimators.proxy.layout import build_layout
from prodfn.estimators.proxy.linear_law import LinearLaw
from prodfn.estimators.proxy.moments import StageMoments
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.proxy.roots import Choice, choose_solution, no_solution_warning
from prodfn.estimators.proxy.second_stage import Layout, Motion, SecondStage
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.proxy.survival import SurvivalProbit, survival_outcomes


@dataclass(frozen=True, eq=False, kw_only=True)
class ProxyEstimate(Estimate):
    """An estimate, with the second stage that gave it."""

    moments: StageMoments
    choice: Choice


class ProxyEstimator(ProxySpecification[ProxyResults]):
    """A two-stage estimator that reads productivity from a proxy.

    The model is y = β·x + ω + ε, with ω_t = g(ω_{t-1}) + ξ_t. A subclass may override
    `first_stage_basis`, `first_stage`, `law_of_motion` and `instruments`.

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
    proxy : column name
        Log investment or log materials.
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
    exit : bool or column name, default False
        Correct for exit. True infers it from firms that leave for good before the last period.
        A column is 1 in a firm's last period before it exits.
    instruments : list of column names and Lag, optional
        Spare instruments, in any units, for two-step GMM. A bare name is the current value.
    near : mapping from inputs to numbers, optional
        Choose the solution nearest to these elasticities, in place of the usual rule.
    starts : int, default 32
        The number of starts in the search for solutions, beside the linear law's roots.
    """

    def first_stage(self, sample: Sample) -> FirstStage:
        """Split output into Φ and the shock, using the sample's weights.

        An override rules out analytic errors, so `fit` then uses the bootstrap.

        Parameters
        ----------
        sample : Sample

        Returns
        -------
        FirstStage
        """
        fit = self._regression.fit(sample.weights)
        return RegressionFirstStage(
            phi=fit.phi, residuals=fit.residuals, coefficients=fit.slopes, fit=fit
        )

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

    def estimate(self, sample: Sample) -> ProxyEstimate:
        """Run both stages, list the solutions, and choose one."""
        stage = self._second_stage(sample)
        if not self._is_built_in("law_of_motion"):
            check_law(self._law, stage.lagged[:, 0], stage.drivers)
        moments, linear = StageMoments([stage], self._law), LinearLaw(stage)
        starts = solve.starting_points(linear, self.options.starts)
        if near := self.options.near:
            usual = zip(self._late_inputs, self._layout.origin, strict=True)
            starts = np.vstack([starts, [near.get(name, value) for name, value in usual]])
        ends = solve.first_step(moments, starts, np.zeros(len(starts), dtype=int))
        found = ends.select(ends.search.distinct())
        found = solve.second_step(moments, found, np.zeros(len(found.weight_roots), dtype=int))
        # Each solution has its own efficient weights, so neighbours from two can be one minimum.
        found = found.select(found.search.distinct(1e-2 if self._has_spares else 1e-5))

        points = found.search.points
        elasticities = pd.DataFrame(points, columns=self._late_inputs)
        for name in self._early_inputs:
            elasticities[name] = stage.first.coefficients[name]
        choice = choose_solution(
            elasticities[list(self.inputs)], len(self.free), linear.persistence(points), found, near
        )
        late, motion = np.full(len(self._late_inputs), np.nan), np.empty(0)
        warnings = choice.warnings
        if choice.converged:
            late = choice.solution.search.points[0]
            motion = moments.motion_coefficients(late[None], np.zeros(1, dtype=int))[0][0]
        else:
            warnings = (no_solution_warning(self._late_inputs, ends),)
        return ProxyEstimate(
            **self._named(stage, late, motion),
            converged=choice.converged,
            warnings=warnings,
            moments=moments,
            choice=choice,
        )

    def estimate_draws(self, samples: Sequence[Sample], estimate: Estimate) -> list[Estimate]:
        """Redo every stage in each draw, and follow the chosen solution from the estimate."""
        stages = {}
        for i, sample in enumerate(samples):
            with suppress(EstimationError, np.linalg.LinAlgError):
                stages[i] = self._second_stage(sample)
        draws = [Estimate(params={}, converged=False)] * len(samples)
        if not stages:
            return draws
        moments, each = StageMoments(list(stages.values()), self._law), np.arange(len(stages))
        starts = np.tile(estimate.values(self._late_inputs), (len(stages), 1))
        search = solve.second_step(moments, solve.first_step(moments, starts, each), each).search
        with np.errstate(all="ignore"):
            motion = moments.motion_coefficients(search.points, each)[0]
        for j, (i, stage) in enumerate(stages.items()):
            named = self._named(stage, search.points[j], motion[j])
            draws[i] = Estimate(**named, converged=bool(search.converged[j]))
        return draws

    def influence(self, sample: Sample, estimate: ProxyEstimate) -> Array:
        """Return each firm's influence through the first stage, the probit and the second."""
        first = estimate.moments.stages[0].first
        assert isinstance(first, RegressionFirstStage)
        on_late, on_motion = second_stage_influence(
            estimate.moments,
            estimate.values(self._late_inputs),
            estimate.choice.solution.weight_roots[0],
        )
        on_early = sample.firm_sums(first.fit.slope_influence())
        controls = self._layout.control_columns
        terms = self._term_names(on_motion.shape[1] - len(controls))
        names = [*self._first_names(first), *self._late_inputs, *terms, *controls]
        columns = [names.index(name) for name in estimate.names]
        return np.hstack([on_early, on_late, on_motion])[:, columns]

    def _has_analytic_errors(self) -> bool:
        return self._written_for("influence", "estimate", "first_stage")

    @property
    def _has_spares(self) -> bool:
        return self._layout.n_instruments > self._layout.n_inputs

    @property
    def _law(self) -> Law:
        return self._polynomial_law if self._is_built_in("law_of_motion") else self.law_of_motion

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        options = self.options
        interacted = [options.motion_interactions] * len(options.motion_variables)
        highest = [len(np.unique(self.sample[name])) - 1 for name in options.motion_variables]
        if options.corrects_exit:
            interacted, highest = [*interacted, True], [*highest, options.motion_degree]
        return PolynomialLaw.build(options.motion_degree, interacted, highest)

    @cached_property
    def _probit(self) -> SurvivalProbit:
        exit = self.options.exit
        outcomes = survival_outcomes(self.panel, self.sample, exit)
        source = self.panel.time if exit is True else exit
        return SurvivalProbit(self._basis(), outcomes, source)

    @cached_property
    def _layout(self) -> Layout:
        sample = self.sample
        instruments = np.asarray(self.instruments(sample), dtype=float)
        names = [str(lag) for lag in self._instrument_lags]
        if not self._is_built_in("instruments") or len(names) != instruments.shape[-1]:
            names = [f"instrument {i + 1}" for i in range(instruments.shape[-1])]
        elif self._free_in_first_stage and len(names) == len(self.state):
            # With the states alone left to estimate, and no spares, the stage is least squares.
            instruments, names = np.empty((len(sample), 0)), []
        regressors = [*self._early_inputs, *self._late_inputs]
        covariance = np.cov(sample.matrix([self.output, *regressors]).T)
        slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0]).astype(float)
        return build_layout(
            self.panel,
            sample,
            self.options,
            inputs=self._late_inputs,
            origin=slopes[len(self._early_inputs) :],
            instruments=instruments,
            instrument_names=names,
            n_terms=len(self._polynomial_law.exponents) - 1,
            with_shock=self._free_in_first_stage,
        )

    def _second_stage(self, sample: Sample) -> SecondStage:
        layout = self._layout
        if not sample.weights[layout.rows].any():
            raise EstimationError("No firm with a lag has any weight.")
        first = self.first_stage(sample)
        check_first_stage(first, len(sample), self._early_inputs)
        survival = self._probit.fit(sample.weights) if self.options.corrects_exit else None
        return SecondStage(layout, sample, first, survival)

    def _term_names(self, n_terms: int) -> list[str]:
        if self._is_built_in("law_of_motion"):
            return self._polynomial_law.names(self.options.drivers)[:n_terms]
        return [f"motion term {i + 1}" for i in range(n_terms)]

    def _first_names(self, first: FirstStage) -> list[Column]:
        """Label a control whose first-stage coefficient is only a part of its effect."""
        both = self.options.controls.of("motion")
        return [f"{name} (first stage)" if name in both else name for name in first.coefficients]

    def _named(self, stage: SecondStage, late: Array, motion: Array) -> dict[str, Any]:
        """Name the coefficients of both stages, as the fields of an `Estimate`."""
        names = [
            *self._first_names(stage.first),
            *self._late_inputs,
            *self._term_names(len(motion)),
        ]
        values = [*stage.first.coefficients.values(), *late.tolist(), *motion.tolist()]
        if self._layout.control_columns and len(motion) and np.isfinite(motion).all():
            names += self._layout.control_columns
            values += Motion(stage, self._law, late).control_coefficients().tolist()
        known = dict(zip(names, values, strict=True))
        return {"params": {name: known.pop(name) for name in self.inputs}, "auxiliary": known}

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        if self.options.exit is True:
            yield from self._probit.mass_exit_warnings(self.panel, self.sample)
        if not self._is_built_in("first_stage"):
            yield from weight_warnings(self.first_stage, self.sample)

    def _roles(self) -> dict[str, str]:
        options = self.options
        roles = super()._roles()
        if not self._is_built_in("first_stage"):
            roles["First stage"] = self._custom
        law = f"g is a polynomial of degree {options.motion_degree}"
        roles["Law of motion"] = law if self._is_built_in("law_of_motion") else self._custom
        if not self._layout.n_instruments:
            roles["Instruments"] = "none: least squares"
        if options.corrects_exit:
            source = "firms that leave for good" if options.exit is True else options.exit
            roles["Exit"] = f"survival probit on {self._probit.n_exits:,} exits, from {source}"
        return roles

    def _row_series(self, estimate: Estimate) -> dict[str, Array]:
        if not isinstance(estimate, ProxyEstimate):
            return super()._row_series(estimate)
        (stage,), sample = estimate.moments.stages, self.sample
        first = stage.first
        early = sample.matrix(self._early_inputs) @ estimate.values(self._early_inputs)
        effects = sample[self.output] - early - first.phi - first.residuals
        if isinstance(first, RegressionFirstStage):
            effects = first.fit.control_effects()
        series = self._split_output(estimate, effects, first.residuals)
        series["innovations"] = np.full(len(sample), np.nan)
        if estimate.converged:
            motion = Motion(stage, self._law, estimate.values(self._late_inputs))
            series["innovations"][self._layout.rows] = motion.innovations
        if stage.survival is not None:
            series["survival"] = stage.survival.probability
        return series

    def _results(self, estimate: Estimate, **common: Any) -> Any:
        if not isinstance(estimate, ProxyEstimate):
            return super()._results(estimate, **common)
        return ProxyResults(
            **common,
            nobs_second_stage=len(self._layout.rows),
            persistence=estimate.choice.persistence,
            j_test=estimate.choice.j_test,
            _roots=estimate.choice.table,
        )
