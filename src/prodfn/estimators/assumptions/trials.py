"""The tests that the proxy estimators and GNR share, each with its remedy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from prodfn.core.data.columns import varies_within
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import DataError
from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.numerics.regression import Design, Projection, scale_rows, take_rows
from prodfn.core.thresholds import EXIT_ERRORS, EXIT_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array, Column
from prodfn.estimators.assumptions.rule import Judge, Trial
from prodfn.estimators.assumptions.scores import Outcome, moment_tests, regression_test
from prodfn.estimators.base import Estimator
from prodfn.estimators.controls import Controls, past_means
from prodfn.estimators.gmm.roots import describe_point
from prodfn.estimators.motion.stage import Motion
from prodfn.estimators.motion.survival import survival_outcomes
from prodfn.estimators.quasi.quasi_difference import QuasiDifference


class FirstStageTests:
    """Score tests on a first stage, as a regression whose columns are all times `factors`."""

    def __init__(
        self, sample: Sample, projection: Projection, residuals: Array, factors: Array | None = None
    ) -> None:
        self.sample, self.projection, self.residuals = sample, projection, residuals
        self.factors = factors

    def degree(self, variables: Array, degree: int) -> Outcome:
        """Test the terms of the next two degrees in some well-scaled variables."""
        size = variables.shape[1]
        exponents, known = full_exponents(size, degree + 2), len(full_exponents(size, degree))

        def terms(rows: slice) -> Array:
            factors = 1.0 if self.factors is None else self.factors[rows]
            return monomials(variables[rows], exponents, factors)[:, known:]

        return regression_test(
            "no higher terms", self.sample, self.projection, self.residuals, terms
        )

    def stable(self, names: Sequence[Column]) -> Outcome:
        """Test a trend, and its products with some columns."""
        sample, values = self.sample, self.sample.matrix(names)
        trended = np.vstack([np.ones(len(sample)), (values - values.mean(axis=0)).T])
        trended *= (sample.time - sample.time.mean()) * (
            1.0 if self.factors is None else self.factors
        )
        return regression_test("no drift", sample, self.projection, self.residuals, trended.T)

    def past(self, names: Sequence[Column]) -> Outcome:
        """Test the lags of some columns, in the rows that have them."""
        return regression_test("no effect of the past", self.sample, *self._with_lags(names))

    def explained_by_past(self, names: Sequence[Column]) -> float:
        """Return the share of the residuals' variance that those lags explain."""
        projection, residuals, lags = self._with_lags(names)
        left = Projection(Design(projection.residuals(lags)), projection.weights).residuals(
            residuals
        )
        return float(1 - projection.weights @ left**2 / (projection.weights @ residuals**2))

    def _with_lags(self, names: Sequence[Column]) -> tuple[Projection, Array, Array]:
        earlier, values = self.sample.lag_rows(), self.sample.matrix(names)
        projection = Projection(self.projection.design, self.projection.weights * (earlier >= 0))
        lags = take_rows(values, np.maximum(earlier, 0)) - values.mean(axis=0)
        lags = lags if self.factors is None else scale_rows(lags, self.factors)
        return projection, projection.residuals(self.residuals), lags


def second_stage_tests(
    sample: Sample,
    motion: Motion,
    on_elasticities: Array,
    proxies: Sequence[Column],
    states: Sequence[Column],
) -> tuple[Outcome, Outcome]:
    """Test that neither the firm's past means, nor older values, predict the innovations."""
    earlier = motion.stage.layout.lag_rows
    values, older = sample.matrix(proxies), sample.lag_rows()[earlier]
    # Where the proxy has no second lag, its first stands in, so that no row is lost.
    lags = take_rows(values, np.where(older >= 0, older, earlier))
    spares = {"valid timing": np.vstack([lags.T, take_rows(sample.matrix(states), earlier).T]).T}
    with suppress(DataError):
        spares["no memory"] = past_means(sample, [*proxies, *states], earlier)
    tests, short = moment_tests(sample, motion, on_elasticities, spares), "It needs three periods."
    return tests.get("no memory", short), tests["valid timing"] if (older >= 0).any() else short


def quasi_difference_trial(
    test: Outcome,
    model: Estimator[Any],
    proxies: Sequence[Column],
    controls: Controls,
    *,
    other_states: Sequence[Column] = (),
    motion_variables: Sequence[Column] = (),
    mismeasured: bool = False,
) -> Trial:
    """Offer `QuasiDifference` on a model's columns, with the states `mismeasured` or not."""
    sample, flexible = model.sample, list(dict.fromkeys([*model.free, *proxies]))
    lags = [Lag(name) for name in proxies if name not in model.free]
    if mismeasured or not lags:
        needed = len(model.inputs) + 2 - 2 * len(model.state) * (not mismeasured)
        deepest = max(-(-needed // len(flexible)), 2)
        lags += [Lag(name, depth) for depth in range(2, deepest + 1) for name in flexible]
    named = [name for name in (*controls.stages, *other_states) if name != model.panel.time]
    # Its period effects stand for a trend, or for prices that all firms share.
    named = [name for name in named if varies_within(sample[name], sample.periods)]
    options: dict[str, Any] = {
        "output": model.output,
        "free": [*model.free],
        "state": [*model.state],
        "mismeasured": [*model.state] * mismeasured,
        "instruments": lags,
        "controls": named,
        "categorical": [name for name in named if name in controls.categories],
        "motion_variables": [*motion_variables],
        "weights": model.weights,
    }
    options = {name: value for name, value in options.items() if value not in ([], None)}
    written = ", ".join(f"{name}={_as_code(value)}" for name, value in options.items())
    remedy = f"pf.QuasiDifference(panel, {written})"
    return Trial(test, remedy, lambda: [QuasiDifference(model.panel, **options)])


def exit_doubts(
    judge: Judge,
    model: Estimator[Any],
    sample: Sample,
    productivity: Array,
    corrected: Callable[[], Sequence[Estimator[Any]]],
    *,
    uncorrected: Array,
    remedy: str,
) -> Iterator[str]:
    """Point out exit that depends on productivity, if allowing for it moves the estimate."""
    survived = survival_outcomes(model.panel, sample, True)
    if not (survived == 0).any():
        return
    states, known = sample.matrix(model.state), ~np.isnan(survived)
    design = Design(np.vstack([np.ones(len(sample)), (states - states.mean(axis=0)).T]).T)
    projection, added = Projection(design, sample.weights * known), productivity[:, None]
    residuals = projection.residuals(np.nan_to_num(survived))
    test = regression_test("random exit", sample, projection, residuals, added - added.mean())
    if isinstance(test, str) or test.pvalue >= REJECTION_LEVEL:
        return
    estimates = judge.refit(corrected)[0]
    if (np.abs(estimates - uncorrected) > np.maximum(EXIT_ERRORS * judge.errors, EXIT_MOVE)).any():
        before, after = (describe_point(model.inputs, x) for x in (uncorrected, estimates))
        yield (
            "Which firms exit depends on their productivity, and this fit does not allow for it. "
            f"{remedy} moves the estimate from {before} to {after}."
        )


def _as_code(value: Any) -> str:
    if isinstance(value, Lag):
        return f"pf.Lag({_as_code(value.column)}{f', {value.periods}' * (value.periods != 1)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_code, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)
