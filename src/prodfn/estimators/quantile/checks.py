"""Checks on the quantiles asked for, and warnings about their estimates."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_number
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.statistics.gmm import hansen_test, inverse_root
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.thresholds import LINEARITY_PVALUE, MANY_ROWS, PLAUSIBLE_RETURNS, SPREAD_LEVEL
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.quantile.moments import QuantileMoments, QuantileSolution, plug_in_bandwidth
from prodfn.estimators.roots import looks_spurious
from prodfn.estimators.solution import Estimate, implausibility

DRAFT_WARNING = IdentificationWarning(
    "method='draft' is inconsistent: its residual mixes the output shock with the innovation, and "
    "its estimates depend on the units of the data.",
    remedy="Use it only to replicate the 2020 paper.",
)


def read_quantiles(quantiles: float | Iterable[float]) -> tuple[float, ...]:
    """Return distinct quantiles in order, rounded so that numpy.arange's values look as typed."""
    given = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not given:
        raise SpecificationError("Give at least one quantile.")
    return tuple(sorted({round(check_number("A quantile", q, 0, 1), 12) for q in given}))


def rejects_linearity(
    design: Design, sample: Sample, output: Column, names: Iterable[Column]
) -> bool:
    """Say whether a score test at 1%, clustered by firm, finds cubic terms in the first stage."""
    values = sample.matrix(list(names))
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    products = [
        values[:, list(factors)].prod(axis=1)
        for degree in (2, 3)
        for factors in combinations_with_replacement(range(values.shape[1]), degree)
    ]
    on_linear = Projection(design, sample.weights)
    terms = on_linear.residuals(np.column_stack(products))
    scores = sample.firm_sums(terms * on_linear.residuals(sample[output])[:, None])
    test = hansen_test(scores.sum(axis=0), inverse_root(scores.T @ scores), null="linearity")
    return test is not None and test.pvalue < LINEARITY_PVALUE


def mean_warnings(mean: Estimate) -> Iterator[ProdfnWarning]:
    """Pass on the doubts about the mean estimate, which chooses each quantile's solution."""
    if not mean.converged:
        yield IdentificationWarning(
            "The mean estimator has no solution, so each quantile's is the one nearest to least "
            "squares.",
            remedy="The model is weakly identified; try spare instruments.",
        )
    else:
        for warning in mean.warnings:
            note = "This is the mean estimate, which the quantiles follow."
            yield warning.replace(details=f"{warning.details} {note}".strip())


def crossing_warnings(fitted: Array, quantiles: Sequence[float]) -> Iterator[ProdfnWarning]:
    """Point out neighbouring quantiles whose fits are often in the wrong order."""
    shares = (np.diff(fitted, axis=1) < -1e-9).mean(axis=0)
    if shares.max(initial=0) > MANY_ROWS:
        i = int(shares.argmax())
        yield IdentificationWarning(
            f"The fitted quantiles {quantiles[i]:g} and {quantiles[i + 1]:g} cross in "
            f"{shares[i]:.0%} of the rows.",
            details="Quantiles may not be linear in the inputs, or they are too close together for "
            "this many rows and terms.",
        )


def smoothing_warnings(
    problems: Sequence[QuantileMoments], solutions: Sequence[QuantileSolution]
) -> Iterator[ProdfnWarning]:
    """Point out quantiles at which smoothing, rather than the data, decides the estimate."""
    found: dict[str, list[float]] = {}
    for problem, solution in zip(problems, solutions, strict=True):
        if not solution.converged:
            continue
        residuals = problem.errors(solution.parameters, solution.smooth_bandwidth)
        size = len(solution.parameters) + problem.n_absorbed
        faults = {
            "too few rows lie beyond it": len(residuals) * (0.5 - abs(problem.quantile - 0.5))
            < 2 * size,
            "many residuals are tied, as for a discrete outcome": len(np.unique(residuals))
            < 0.2 * len(residuals),
            "the bandwidth is over twice the plug-in value": solution.bandwidth
            > 2 * plug_in_bandwidth(residuals, problem.quantile, size),
        }
        for fault in filter(faults.get, faults):
            found.setdefault(fault, []).append(problem.quantile)
    for fault, quantiles in found.items():
        yield InferenceWarning(
            f"At quantile {listing(quantiles)}, {fault}.",
            details="The estimate may be biased by far more than its standard error.",
        )


def spread_warnings(
    problems: Sequence[QuantileMoments], solutions: Sequence[QuantileSolution]
) -> Iterator[ProdfnWarning]:
    """Test, at the most central quantile, that the instruments do not predict the size of Λ."""
    solved = [(p, s) for p, s in zip(problems, solutions, strict=True) if s.converged]
    if not solved or all(problem.quantile == 0.5 for problem, _ in solved):
        return
    problem, solution = min(solved, key=lambda pair: abs(pair[0].quantile - 0.5))
    residuals = problem.errors(solution.parameters, solution.smooth_bandwidth)
    sizes = np.abs(residuals - np.median(residuals))
    instruments = problem.instruments - problem.instruments.mean(axis=1, keepdims=True)
    instruments = instruments[instruments.std(axis=1) > 1e-9]
    sums = np.array(
        [np.bincount(problem.clusters, z * (sizes - sizes.mean())) for z in instruments]
    )
    test = hansen_test(sums.sum(axis=1), inverse_root(sums @ sums.T), null="equal spread")
    if test is not None and test.pvalue < SPREAD_LEVEL:
        yield IdentificationWarning(
            f"The spread of productivity's innovations varies with the instruments ({test}).",
            details="Smoothed GMM reads that as elasticities that vary by quantile.",
            remedy="Compare method='two_step', which does not.",
        )


def estimate_warnings(table: pd.DataFrame, n_free: int, is_acf: bool) -> Iterator[ProdfnWarning]:
    """Point out quantiles with no solution, or with one that is hard to believe."""
    values, (low, high) = table.to_numpy(), PLAUSIBLE_RETURNS
    if (failed := np.isnan(values).any(axis=1)).any():
        yield ConvergenceWarning(
            f"There is no solution near the mean estimate at quantile {_at(table, failed)}, so "
            "those rows are NaN.",
            remedy="Try spare instruments, or method='two_step'.",
        )
    if (odd := implausibility(values).sum(axis=1) > 0).any():
        yield IdentificationWarning(
            f"At quantile {_at(table, odd)}, an elasticity is negative or returns to scale lie "
            f"outside {low} to {high}.",
            remedy="Check the specification before you use the estimate.",
        )
    if is_acf and (spurious := looks_spurious(values, n_free)).any():
        yield IdentificationWarning(
            f"At quantile {_at(table, spurious)}, the estimate looks like ACF's spurious root.",
            remedy="Spare instruments, or `near`, may reveal another.",
        )


def draw_warnings(table: pd.DataFrame, draws: Array | None) -> Iterator[ProdfnWarning]:
    """Point out failed draws and heavy tails, among the quantiles that have an estimate."""
    if draws is None:
        return
    each = [*map(DrawSet.of_rows, np.swapaxes(draws, 0, 1))]
    failed = np.array([x.failed for x in each]) * table.notna().all(axis=1).to_numpy()
    if failed.any():
        advice = "Try spare instruments, or method='two_step'."
        if (failed > 0).sum() > 1:
            advice = f"Some failed at each of {_at(table, failed > 0)}. {advice}"
        yield from each[failed.argmax()].warnings(
            advice, f"bootstrap draws failed at quantile {table.index[failed.argmax()]:g}"
        )
    if (heavy := np.array([x.has_heavy_tails.any() for x in each])).any():
        yield InferenceWarning(
            f"The bootstrap draws have heavy tails at quantile {_at(table, heavy)}, so a few draws "
            "decide the standard errors.",
            remedy="Rely on conf_int(), and look at `draws`.",
        )


def _at(table: pd.DataFrame, where: Mask) -> str:
    return listing(table.index[where], most=8)
