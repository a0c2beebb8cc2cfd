"""Tests of the estimators' assumptions, each with its remedy, and the refits that follow."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import as_columns, check_integer, one_column
from prodfn.core.data.checks import (
    check_enough_lags,
    check_independent,
    number_warnings,
    refuse_shares,
)
from prodfn.core.data.columns import varies_within
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, Sample, read_clusters, select_sample
from prodfn.core.errors import (
    DataError,
    IdentificationWarning,
    ProdfnError,
    ProdfnWarning,
    SpecificationError,
    collecting,
    warn,
)
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.polynomial import full_exponents, monomials, polynomial_basis
from prodfn.core.numerics.regression import Design, Projection, row_blocks, scale_rows, take_rows
from prodfn.core.statistics.gmm import ChiSquareTest, hansen_test, inverse_root
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import EXIT_ERRORS, EXIT_MOVE, LARGE_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import Estimator, refuse_repeats
from prodfn.estimators.controls import Controls, past_means
from prodfn.estimators.quasi.quasi_difference import QuasiDifference
from prodfn.estimators.results import Verdict
from prodfn.estimators.roots import describe_point
from prodfn.estimators.second_stage.influence import moment_contributions, moment_slopes
from prodfn.estimators.second_stage.stage import FittedLaw
from prodfn.estimators.second_stage.survival import survival_outcomes
from prodfn.estimators.solution import Diagnostics

# A test, or the reason that there is none.
Outcome = ChiSquareTest | str
# The peak of a fit and a second one together. Beyond memory, the second is only named.
_FLOATS_A_ROW = 170
# A column adds nothing if the model leaves less than this share of its variation.
_SPANNED = 1e-9
# The weight of the inputs at each distance in time. One sum has more power than a term for each.
_NEARBY = {1: 1.0, 2: 0.7}
REMEMBERED = (
    "memory=True drops this assumption, but only roughly. It can bias the elasticity of a slowly "
    "moving state downward, by 0.03 to 0.09 in simulations."
)
_NULL = "Hicks-neutral productivity"


@dataclass(frozen=True)
class SpecificationTest:
    """An assumption's test, what to type to do without it, and the models that this gives.

    Several models are parts of the sample, and their estimates are averaged.
    """

    test: Outcome
    remedy: str = ""
    models: Callable[[], Sequence[Estimator[Any]]] | None = None


@dataclass(frozen=True, eq=False)
class SensitivityCheck:
    """The elasticities of a fit with their errors, and what those cluster by."""

    inputs: Sequence[Column]
    estimates: Array
    errors: Array
    cluster: Column

    @classmethod
    def of(
        cls, inputs: Sequence[Column], inference: Inference, cluster: Column
    ) -> "SensitivityCheck":
        """Read a fit, whose elasticities come first."""
        size = len(inputs)
        spread = np.sqrt(np.nan_to_num(inference.covariance.diagonal()[:size]))
        return cls(inputs, inference.values[:size], spread, cluster)

    def __call__(
        self, tests: dict[str, SpecificationTest], of_exit: Iterable[ProdfnWarning] = ()
    ) -> Diagnostics:
        """Return the verdicts, and one warning for those that matter and any doubt of exit."""
        verdicts = tuple(self._verdict(name, test) for name, test in tests.items())
        warnings = tuple(of_exit)
        if doubts := [x for x in verdicts if x.word == "matters"]:
            details = [f"As fitted, it is {describe_point(self.inputs, self.estimates)}."]
            details += [*(self._sentence(x, tests[x.name]) for x in doubts), *map(str, warnings)]
            warning = IdentificationWarning(
                "The data reject assumptions that matter for the estimate: "
                f"{', '.join(x.name for x in doubts)}.",
                details=" ".join(details),
                remedy="One fault often trips several tests, and the wrong remedy can do harm, so "
                "report the estimates side by side. See `assumptions`.",
            )
            warnings = (warning,)
        return Diagnostics(None, verdicts, warnings)

    def refit(self, models: Callable[[], Sequence[Estimator[Any]]] | None) -> tuple[Array, Array]:
        """Return the mean elasticities of some models, and their errors; NaN for none."""
        with collecting(), suppress(ProdfnError, np.linalg.LinAlgError):
            if models is not None:
                estimates, errors = np.transpose([*map(self._fitted, models())], (1, 0, 2))
                return estimates.mean(axis=0), np.linalg.norm(errors, axis=0) / len(errors)
        return self.estimates * np.nan, self.errors * np.nan

    def _fitted(self, model: Estimator[Any]) -> tuple[Array, Array]:
        check_memory(_FLOATS_A_ROW * len(model.sample), "A second fit", "")
        inference, size = model._refit(self.cluster), len(self.inputs)
        return inference.values[:size], np.sqrt(inference.covariance.diagonal()[:size])

    def _verdict(self, name: str, test: SpecificationTest) -> Verdict:
        if isinstance(test.test, str):
            return Verdict(name, test.test)
        if test.test.pvalue >= REJECTION_LEVEL:
            return Verdict(name, test.remedy, "passes", test.test.pvalue)
        estimates, errors = self.refit(test.models)
        stays = (np.abs(estimates - self.estimates) <= np.maximum(self.errors, LARGE_MOVE)).all()
        word = "harmless" if stays else "matters"
        return Verdict(name, test.remedy, word, test.test.pvalue, estimates, errors)

    def _sentence(self, verdict: Verdict, test: SpecificationTest) -> str:
        start = f"Without `{verdict.name}`"
        if test.models is None:
            return f"{start}: {verdict.remedy}"
        if np.isnan(estimates := np.asarray(verdict.estimates)).any():
            return f"{start}, {verdict.remedy} finds no estimate, or exceeds the memory here."
        return f"{start}, {verdict.remedy} gives {describe_point(self.inputs, estimates)}."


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
    sample: Sample, motion: FittedLaw, on_elasticities: Array, spares: Array, *, shocks: bool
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
    motion: FittedLaw,
    on_elasticities: Array,
    proxies: Sequence[Column],
    states: Sequence[Column],
) -> tuple[Outcome, Outcome]:
    """Test that neither the firm's past means, nor older values, predict the innovations."""
    earlier = motion.stage.data.lag_rows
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


@dataclass(frozen=True, repr=False)
class _TestOfData(ChiSquareTest, tag="test_of_data"):
    warnings: tuple[ProdfnWarning, ...] = ()


def neutrality_test(
    panel: Panel | pd.DataFrame,
    *,
    bills: Columns,
    inputs: Columns,
    degree: int = 3,
    weights: Column = None,
    cluster: Column = None,
) -> ChiSquareTest:
    """Test that productivity raises the marginal products of two flexible inputs alike.

    If it does, the ratio of their bills is a function of today's inputs, so the lags of the inputs
    explain none of it. Labour-augmenting productivity rejects that, and so does a lasting wedge
    on one input, such as monopsony.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    bills : two column names
        Log spending on each flexible input.
    inputs : list of column names
        The log quantities of all the inputs.
    degree : int, default 3
        The degree of the polynomial in today's inputs.
    weights, cluster : column name, optional
        Sampling weights, and units larger than the firm that are independent.

    Returns
    -------
    ChiSquareTest
        Its `warnings` hold any doubts about the columns.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel()
    >>> test = pf.neutrality_test(frame, bills=["wages", "materials"], inputs=["l", "m", "k"])
    >>> test.pvalue < 0.01
    True
    """
    panel, bills, inputs = as_panel(panel), as_columns(bills), as_columns(inputs)
    if len(bills) != 2 or not inputs:
        raise SpecificationError("Name the bills of two flexible inputs, and all the inputs.")
    refuse_repeats(bills)
    logs = list(dict.fromkeys([*bills, *inputs]))
    weights = None if weights is None else one_column("weights", weights)
    sample = select_sample(panel, logs, weights=weights)
    if cluster is not None:
        cluster = one_column("cluster", cluster)
        sample = replace(sample, clusters=read_clusters(panel, cluster, sample.rows, sample.firm))
    warn(*(warnings := (*panel.warnings, *number_warnings(sample, logs, ()))))
    refuse_shares(sample.matrix(bills), bills)
    check_independent(values := sample.matrix(inputs), inputs)
    basis = polynomial_basis(values, check_integer("degree", degree, 1))
    check_enough_lags(panel, sample, sample.lag_rows() >= 0, 2 * basis.shape[1])
    projection = Projection(Design(basis), sample.weights)
    ratio = np.subtract(*sample.matrix(bills).T)
    residuals = projection.residuals(ratio)
    if np.abs(residuals).max() < 1e-9 * (1 + np.abs(ratio).max()):  # all that is left is rounding
        return _TestOfData(_NULL, 0.0, len(inputs), warnings)
    test = FirstStageTests(sample, projection, residuals).past(inputs)[0]
    if isinstance(test, str):
        raise DataError(test)
    return _TestOfData(_NULL, test.statistic, test.df, warnings)
