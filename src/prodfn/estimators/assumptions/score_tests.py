"""Score tests of the proxy estimators' and GNR's assumptions, each with its remedy."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import scipy

from prodfn.core.data.columns import varies_within
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import DataError, IdentificationWarning
from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.numerics.regression import Design, Projection, row_blocks, scale_rows, take_rows
from prodfn.core.statistics.gmm import hansen_test, inverse_root
from prodfn.core.thresholds import EXIT_ERRORS, EXIT_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array, Column
from prodfn.estimators.assumptions.sensitivity import Outcome, SensitivityCheck, SpecificationTest
from prodfn.estimators.base import Estimator
from prodfn.estimators.controls import Controls, past_means
from prodfn.estimators.quasi.quasi_difference import QuasiDifference
from prodfn.estimators.roots import describe_point
from prodfn.estimators.second_stage.influence import moment_contributions, moment_slopes
from prodfn.estimators.second_stage.stage import LawOfMotion
from prodfn.estimators.second_stage.survival import survival_outcomes

# A column adds nothing if the model leaves less than this share of its variation.
_SPANNED = 1e-9
# The weight of the inputs at each distance in time. One sum has more power than a term for each.
_NEARBY = {1: 1.0, 2: 0.7}
REMEMBERED = (
    "memory=True drops this assumption, but only roughly. It can bias the elasticity of a slowly "
    "moving state downward, by 0.03 to 0.09 in simulations."
)


def regression_test(
    null: str,
    sample: Sample,
    projection: Projection,
    residuals: Array,
    added: Array | Callable[[slice], Array],
) -> Outcome:
    """Test that some columns, which may come a block of rows at a time, explain no residual.

    See :eq:`score-test` in the manual.
    """
    design, weights = projection.design, projection.weights
    block = added if callable(added) else lambda rows: take_rows(added, rows)
    scores, is_plain, parts = weights * residuals, (weights == 1).all(), []
    size = block(slice(1)).shape[1]
    sums, cross = np.zeros((size, sample.n_firms)), np.zeros((design.n_columns, size))
    for rows in row_blocks(np.ones(len(sample), dtype=bool)):
        values, firms = block(cast(slice, rows)), sample.firm[rows]
        weighted = values if is_plain else scale_rows(values, weights[rows])
        cross += design[rows].cross(weighted)
        parts.append(np.einsum("ij,ij->j", values, weighted))
        starts = np.flatnonzero(np.diff(firms, prepend=-1))
        sums[:, firms[starts]] += np.add.reduceat(values.T * scores[rows], starts, axis=1)
    # The columns are netted of the regressors in firms' sums, which are far fewer than the rows.
    slopes, squares = projection.solve(cross), np.sum(parts, axis=0)
    is_new = squares - (slopes * cross).sum(axis=0) > _SPANNED * squares
    sums = sums.T - design.summed(scores, sample.firm, sample.n_firms).predict(slopes)
    sums = sample.cluster_sums(sums[:, is_new])
    return _tested(null, sums.sum(axis=0), sums)


def moment_test(
    sample: Sample, motion: LawOfMotion, on_elasticities: Array, spares: Array, *, shocks: bool
) -> Outcome:
    """Test that spare instruments are unrelated to the innovations, with any output `shocks`.

    See :eq:`score-test` in the manual.

    The variance allows for every stage, and for firms' influence `on_elasticities`. So in large
    samples this is Hansen's J with those instruments; without shocks, a Wald test on them in g.
    """
    spares, weights = spares - spares.mean(axis=0), motion.stage.weights / motion.stage.total_weight
    errors = weights * (motion.residuals if shocks else motion.innovations)
    parts = moment_contributions(motion, spares, shocks)
    parts = sample.cluster_sums(parts + on_elasticities @ moment_slopes(motion, spares).T)
    is_new = (parts**2).sum(axis=0) > _SPANNED * errors**2 @ spares**2
    return _tested("valid spare instruments", (errors @ spares)[is_new], parts[:, is_new])


def _tested(null: str, totals: Array, parts: Array) -> Outcome:
    """Compare totals with their parts, one row for each cluster, which have mean zero if `null`."""
    test = hansen_test(totals, inverse_root(parts.T @ parts), null=null) if len(totals) else None
    if test is None:
        return "The model already spans all that the test would add."
    # The statistic cannot exceed the number of clusters.
    if scipy.special.chdtri(test.df, REJECTION_LEVEL) >= (size := parts.any(axis=1).sum()):
        return f"A test of {test.df} terms needs more firms or clusters than {size}."
    return test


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

    def other_periods(self, flexible: Sequence[Column], states: Sequence[Column]) -> Outcome:
        """Test the flexible inputs of nearby periods, and the lagged states.

        A shock may move later states, as through cash for investment. So later inputs count only
        beyond those states.
        """
        sample, size = self.sample, len(flexible)
        values = sample.matrix([*flexible, *states]).T
        values -= values.mean(axis=1)[:, None]
        nearby, reach, known = np.zeros((size, len(sample))), np.zeros(len(sample)), []
        for distance, weight in _NEARBY.items():
            earlier, later = sample.lag_rows(distance), np.full(len(sample) + 1, -1)
            later[earlier] = np.arange(len(sample))
            for rows in (earlier, later[:-1]):
                nearby += values[:size].take(rows, axis=1) * (weight * (rows >= 0))
                reach += weight * (rows >= 0)
            known += [*(values[size:].take(later[:-1], axis=1) - values[size:]) * (later[:-1] >= 0)]
        given = Projection(Design(np.array([reach, *values * reach, *known]).T), sample.weights)
        earlier = sample.lag_rows()
        changes = (values[size:].take(earlier, axis=1) - values[size:]) * (earlier >= 0)
        added = np.vstack([given.residuals(nearby.T).T, changes]).T
        return regression_test(
            "an invertible proxy", sample, self.projection, self.residuals, added
        )

    def past(self, names: Sequence[Column], with_residuals: bool = False) -> tuple[Outcome, float]:
        """Test the lags of some columns, and return the share of the variance that they explain."""
        sample, values = self.sample, self.sample.matrix(names)
        earlier = sample.lag_rows()
        projection = Projection(self.projection.design, weights := sample.weights * (earlier >= 0))
        lags, residuals = values - values.mean(axis=0), projection.residuals(self.residuals)
        if with_residuals:
            # A firm's mean residual so far, which tells more with each row that it rests on.
            seen = np.arange(1, len(sample) + 1) - sample.first_rows[sample.firm]
            means = scale_rows(sample.running_means(self.residuals[:, None]), np.sqrt(seen))
            lags = np.vstack([lags.T, means.T]).T
        lags = take_rows(lags, np.maximum(earlier, 0))
        test = regression_test("no effect of the past", sample, projection, residuals, lags)
        if isinstance(test, str) or test.pvalue >= REJECTION_LEVEL:
            return test, np.nan
        left = Projection(Design(projection.residuals(lags)), weights).residuals(residuals)
        return test, float(1 - weights @ left**2 / (weights @ residuals**2))


def second_stage_tests(
    sample: Sample,
    motion: LawOfMotion,
    on_elasticities: Array,
    proxies: Sequence[Column],
    states: Sequence[Column],
) -> tuple[Outcome, Outcome]:
    """Test that neither the firm's past means, nor older values, predict the innovations."""
    earlier = motion.stage.layout.lag_rows
    values, older = sample.matrix(proxies), sample.lag_rows()[earlier]
    # Where the proxy has no second lag, its first stands in, so that no row is lost.
    lags = take_rows(values, np.where(older >= 0, older, earlier))
    spares = np.vstack([lags.T, take_rows(sample.matrix(states), earlier).T]).T
    test, short = partial(moment_test, sample, motion, on_elasticities), "It needs three periods."
    timing = test(spares, shocks=True) if (older >= 0).any() else short
    try:
        return test(past_means(sample, [*proxies, *states], earlier), shocks=False), timing
    except DataError:
        return short, timing


def quasi_difference_remedy(
    test: Outcome,
    model: Estimator[Any],
    proxies: Sequence[Column],
    controls: Controls,
    *,
    other_states: Sequence[Column] = (),
    motion_variables: Sequence[Column] = (),
    mismeasured: bool = False,
) -> SpecificationTest:
    """Offer `QuasiDifference` on a model's columns, with the states `mismeasured` or not."""
    sample, flexible = model.sample, list(dict.fromkeys([*model.free, *proxies]))
    lags = [Lag(name) for name in proxies if name not in model.free]
    # Second lags add more precision than they cost in rows, unless firms' spells are short.
    is_long = (sample.lag_rows(2) >= 0).sum() > 0.75 * (sample.lag_rows() >= 0).sum()
    if mismeasured or is_long or not lags:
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
    return SpecificationTest(test, remedy, lambda: [QuasiDifference(model.panel, **options)])


def exit_warnings(
    check: SensitivityCheck,
    model: Estimator[Any],
    sample: Sample,
    productivity: Array,
    corrected: Callable[[], Sequence[Estimator[Any]]],
    *,
    uncorrected: Array,
    remedy: str,
) -> Iterator[IdentificationWarning]:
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
    estimates = check.refit(corrected)[0]
    if (np.abs(estimates - uncorrected) > np.maximum(EXIT_ERRORS * check.errors, EXIT_MOVE)).any():
        before, after = (describe_point(model.inputs, x) for x in (uncorrected, estimates))
        yield IdentificationWarning(
            "Which firms exit depends on their productivity, and this fit does not allow for it.",
            remedy=f"{remedy} moves the estimate from {before} to {after}.",
        )


def _as_code(value: Any) -> str:
    if isinstance(value, Lag):
        return f"pf.Lag({_as_code(value.column)}{f', {value.periods}' * (value.periods != 1)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_code, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)
