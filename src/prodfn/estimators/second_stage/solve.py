"""Solve the second stage: from many starts in the data, and from the estimate in draws.

With one unknown, as is usual in Olley-Pakes and Levinsohn-Petrin, a scan comes first. Newton's
method then needs a few steps from each valley, in place of many from each of many starts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.numerics.newton import Search
from prodfn.core.numerics.polynomial import full_exponents, weighted_grams
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    hansen_test,
    inverse_root,
    overidentification_root,
    root_rank,
)
from prodfn.core.thresholds import WORSE_FIT
from prodfn.core.types import Array, Indices, Mask
from prodfn.estimators.identification import weak_identification_statistics
from prodfn.estimators.roots import (
    RootSelection,
    SelectedRoot,
    Solutions,
    choose_solution,
    is_plausible,
    j_warnings,
    near_and_far,
    no_solution_warning,
    search,
)
from prodfn.estimators.second_stage.influence import (
    criterion_contributions,
    elasticity_influence,
    moment_contributions,
)
from prodfn.estimators.second_stage.law_of_motion import (
    GramColumns,
    InnovationMoments,
    Law,
    PolynomialLaw,
    law_monomials,
    loadings,
    n_monomials,
    net_of,
)
from prodfn.estimators.second_stage.stage import (
    FittedLaw,
    LinearLawMoments,
    SecondStage,
    SecondStageData,
    StageMoments,
)
from prodfn.estimators.solution import Estimate

# An interval is split into parts if its rise differs by this share from what its ends suggest.
_MISMATCH, _ROUNDS = 0.05, 3
_PARTS = np.arange(1, 4) / 4
_ONE_SAMPLE = np.zeros(1, dtype=int)
_TYPICAL_ELASTICITY, _INFINITE = 0.3, 1e6
_MOST_BATCHED_MONOMIALS = 60


def scan_points(linear: LinearLawMoments, n_points: int) -> Array:
    """Return points near and far, as a column.

    Half of them turn productivity by equal angles, between the input and what is unrelated to it.
    So they lie closest where the criterion changes fastest.
    """
    offsets = np.tan(np.pi * ((np.arange(n_points // 2) + 0.5) / (n_points // 2) - 0.5))
    centre, width = linear.least_variance()
    return np.append(_TYPICAL_ELASTICITY + offsets, centre + width * offsets)[:, None]


def valleys(moments: InnovationMoments, points: Array, samples: Indices) -> tuple[Array, Indices]:
    """Return a point in each valley of each sample's criterion, and the sample of each."""
    table, new = np.empty((4, 0)), points[:, 0]
    for _ in range(1 + _ROUNDS):
        with np.errstate(all="ignore"):
            values, jacobian = moments.moments_and_jacobian(new[:, None], samples)
            sums = (values * values).sum(axis=1) / 2, (values * jacobian[:, :, 0]).sum(axis=1)
        table = np.hstack([table, [samples, new, *sums]])
        owner, x, height, slope = table[:, np.lexsort(table[1::-1])]
        is_inside, width = owner[1:] == owner[:-1], np.diff(x)
        if not len(rough := np.flatnonzero(is_inside & _is_rough(width, height, slope))):
            break
        new = (x[rough, None] + width[rough, None] * _PARTS).ravel()
        samples = np.repeat(owner[rough].astype(int), len(_PARTS))
    low = np.flatnonzero(is_inside & (slope[:-1] < 0) & (slope[1:] >= 0))
    zeros = x[low] + width[low] * slope[low] / (slope[low] - slope[low + 1])
    is_end = np.append(True, ~is_inside) & ~(slope < 0) | np.append(~is_inside, True) & ~(slope > 0)
    return np.append(zeros, x[is_end])[:, None], np.append(owner[low], owner[is_end]).astype(int)


def _is_rough(width: Array, height: Array, slope: Array) -> Mask:
    """Mark the intervals in which the slope may change sign more often than their ends show."""
    left, right = slope[:-1], slope[1:]
    room = np.where(left * right > 0, np.minimum(abs(left), abs(right)), abs(right - left))
    mismatch = abs(np.diff(height) - width * (left + right) / 2)
    # The last term is rounding.
    return mismatch > _MISMATCH * width * room + 1e-12 * height[1:]


@dataclass(frozen=True, eq=False)
class SecondStageFit:
    """The second stage's solutions, and the chosen one with g's coefficients; NaN if none."""

    moments: StageMoments
    choice: SelectedRoot
    point: Array
    law_coefficients: Array

    def estimate(self, **coefficients: Any) -> "TwoStageEstimate":
        """Return the estimate whose `params` and `auxiliary` coefficients these are."""
        return TwoStageEstimate(
            **coefficients,
            converged=self.choice.converged,
            warnings=(*self.choice.warnings, *j_warnings(self.choice.j_test)),
            moments=self.moments,
            choice=self.choice,
            point=self.point,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageEstimate(Estimate):
    """An estimate, with the second stage that gave it and that stage's own parameters."""

    moments: StageMoments
    choice: SelectedRoot
    point: Array

    @property
    def stage(self) -> SecondStage:
        """The second stage's observations, with the first stage."""
        return self.moments.stages[0]

    @cached_property
    def influence(self) -> Array:
        """Firms' influence on `point`."""
        return elasticity_influence(self.moments, self.point, self.choice.solution.weight_roots[0])


def solve_second_stage(
    stage: SecondStage,
    law: Law,
    *,
    starts: Callable[[StageMoments, LinearLawMoments], Array],
    elasticities: Callable[[Array], pd.DataFrame],
    n_free: int | None,
    rule: RootSelection,
) -> SecondStageFit:
    """List the solutions, and choose one by the `elasticities` that they imply.

    `n_free` counts the free inputs where this stage estimates them, and a root may be spurious.
    """
    moments, linear = StageMoments([stage], law), LinearLawMoments(stage)
    points = starts(moments, linear)
    # A state such as age, which grows by one each period, puts a root at infinity.
    points = points[np.abs(points).max(axis=1) < _INFINITE]
    samples = np.zeros(len(points), dtype=int)
    if moments.is_scanned:
        points, samples = valleys(moments, points, samples)
    ends = one_step_gmm(moments, points, samples)
    found = ends.distinct()
    found = efficient_gmm(moments, found, np.zeros(len(found.weight_roots), dtype=int))
    # Each solution has its own efficient weights, so neighbours from two can be one minimum.
    found = found.distinct(1e-2 if found.n_moments > found.n_unknowns else 1e-5)

    points = found.search.points
    table = elasticities(points)
    worse = None if found.n_moments else _fits_worse(stage, law, found, is_plausible(table))
    choice = choose_solution(
        table, n_free, linear.persistence(points), found, rule, fits_worse=worse
    )
    if not choice.converged:
        choice = replace(choice, warnings=(no_solution_warning(stage.data.names, ends),))
        return SecondStageFit(moments, choice, np.full(found.n_unknowns, np.nan), np.empty(0))
    if choice.j_test is not None and not stage.sample.is_simple:
        choice = replace(choice, j_test=_survey_j_test(moments, choice.solution))
    point = choice.solution.search.points
    return SecondStageFit(moments, choice, point[0], moments.around(point[0]).coefficients)


def follow_solution(
    stages: Sequence[SecondStage], law: Law, start: Array
) -> tuple[Solutions, Array]:
    """Solve several samples' stages from one point, and return g's coefficients in each too."""
    moments, each = StageMoments(stages, law), np.arange(len(stages))
    found = efficient_gmm(
        moments, one_step_gmm(moments, np.tile(start, (len(each), 1)), each), each
    )
    with np.errstate(all="ignore"):
        return found, moments.motion_coefficients(found.search.points, each)[0]


def starting_points(linear: LinearLawMoments, n_starts: int) -> Array:
    """Return the linear law's roots, points on its curve β(ρ), and points near and far."""
    n_curve = n_starts // 4
    curve = linear.elasticities(np.linspace(0.0, 1.1, n_curve))
    spread = _TYPICAL_ELASTICITY + near_and_far(n_starts - n_curve, linear.data.n_inputs)
    starts = np.vstack([linear.roots(), linear.data.origin, curve, spread])
    return starts[np.isfinite(starts).all(axis=1)]


def one_step_gmm(moments: InnovationMoments, starts: Array, samples: Indices) -> Solutions:
    """Find roots or minima, weighting moments by the instruments' inverse variance."""
    weight_roots = inverse_root(moments.instrument_variance())[samples]
    return search(moments.moments_and_jacobian, starts, weight_roots, samples)


def efficient_gmm(moments: StageMoments, first: Solutions, samples: Indices) -> Solutions:
    """With overidentifying instruments, minimise again under the efficient weights."""
    data = moments.data
    if data.n_instruments <= data.n_inputs or not len(samples):
        return first
    weight_roots = first.weight_roots.copy()
    for i in np.flatnonzero(first.search.converged):
        stage = moments.stages[samples[i]]
        motion = FittedLaw(stage, moments.law, first.search.points[i])
        contributions = moment_contributions(motion, data.instruments)
        weight_roots[i] = inverse_root(stage.sample.population_variance(contributions))
    second = search(moments.moments_and_jacobian, first.search.points, weight_roots, samples)
    identified = np.array([root_rank(root) >= data.n_inputs for root in weight_roots])
    second.search.converged[:] &= first.search.converged & identified
    return second


def _fits_worse(stage: SecondStage, law: Law, minima: Solutions, plausible: Mask) -> Mask:
    """Mark the plausible minima of least squares that lie significantly above the first, lowest."""
    criterion, points = minima.search.criterion, minima.search.points
    worse, others = np.zeros(len(points), dtype=bool), 1 + np.flatnonzero(plausible[1:])
    if len(others):
        halves = np.array(
            [criterion_contributions(FittedLaw(stage, law, x)) for x in points[others]]
        )
        halves -= criterion_contributions(stage.motion(law, points[0]))
        variance = stage.sample.population_variance(2 * halves.T).diagonal()
        worse[others] = criterion[others] - criterion[0] > WORSE_FIT * np.sqrt(variance)
    return worse


def second_stage_identification(estimate: TwoStageEstimate, slopes: Array, errors: Array) -> Array:
    """Return the identification statistics of elasticities with these slopes in the parameters."""
    moments, point, (root,) = (
        estimate.moments,
        estimate.point,
        estimate.choice.solution.weight_roots,
    )

    def criterion(points: Array) -> tuple[Array, Array]:
        values, jacobian = moments.moments_and_jacobian(points, np.zeros(len(points), dtype=int))
        return (values @ root.T, root @ jacobian) if len(root) else (values, jacobian)

    def inflation(points: Array) -> Array:
        # The moments' variance is nearly that of the innovations, which needs no pass over rows.
        points = np.vstack([point, points])
        variances = moments.residual_variance(points, np.zeros(len(points), dtype=int))
        return variances[1:] / variances[0]

    return weak_identification_statistics(
        criterion, point, slopes, errors, inflation, is_gmm=bool(len(root))
    )


def _survey_j_test(moments: StageMoments, solution: Solutions) -> ChiSquareTest | None:
    """Test the spare moments with weights or clusters, under which the criterion is not J."""
    (stage,), point = moments.stages, solution.search.points
    (means,), (jacobian,) = moments.moments_and_jacobian(point, _ONE_SAMPLE)
    motion = FittedLaw(stage, moments.law, point[0])
    variance = stage.sample.sampling_variance(moment_contributions(motion, stage.data.instruments))
    return hansen_test(means, overidentification_root(variance, jacobian))


def can_batch(data: SecondStageData, law: Law) -> bool:
    """Tell whether `follow_batch` can solve this stage."""
    return (
        isinstance(law, PolynomialLaw)
        and law.exponents == full_exponents(1, len(law.exponents) - 1)
        and n_monomials(law, data.n_inputs) <= _MOST_BATCHED_MONOMIALS
        and data.absorbed.n_columns == 1
        and data.n_instruments <= data.n_inputs
    )


def batch_grams(
    data: SecondStageData, law: PolynomialLaw, phi: Array, shocks: Array, weights: Array
) -> Array:
    """Cross the constant and the columns of `SecondStage.gram`, centred alike in all draws.

    The first stage's Φ and shocks, and the weights, are indexed [row, draw].
    """
    size, n_moving, weights = data.n_inputs, 2 + data.with_shock, weights[data.rows]
    moving = np.empty((n_moving, *weights.shape))
    dates = (data.lag_rows, data.lagged_inputs), (data.rows, data.inputs)
    for net, (rows, inputs) in zip(moving, dates, strict=False):
        phi.take(rows, axis=0, out=net, mode="clip")
        net -= (inputs @ data.origin + net[:, 0].mean())[:, None]
    if data.with_shock:
        moving[2] = shocks[data.rows]
    staying = np.hstack([data.lagged_inputs, data.inputs, data.instruments])
    unit = np.eye(n_moving + staying.shape[1], dtype=int)
    phis, shock, before, others = np.split(unit, [2, n_moving, n_moving + size])
    powers = np.array(law_monomials(law, size))
    columns = np.vstack([powers @ np.vstack([phis[0], before]), phis[1], others, shock])
    grams = weighted_grams(tuple(map(tuple, columns.tolist())), moving, staying, weights)
    return grams if data.with_shock else np.pad(grams, [(0, 0), (0, 1), (0, 1)])


def follow_batch(
    data: SecondStageData, law: PolynomialLaw, grams: Array, start: Array
) -> tuple[Search, Array]:
    """Do what `follow_solution` does, from `batch_grams`."""
    grams, each = grams / grams[:, :1, :1], np.arange(len(grams))
    means = grams[:, 0, 1:]
    grams = net_of(grams[:, 1:, 1:], means[:, :, None] * means[:, None])
    moments = InnovationMoments(GramColumns(grams, law, data.n_inputs), data.origin)
    found = one_step_gmm(moments, np.tile(start, (len(each), 1)), each).search
    with np.errstate(all="ignore"):
        centres = (loadings(data.origin, found.points) * means[:, : len(start) + 1]).sum(axis=1)
        return found, _recentred(moments.motion_coefficients(found.points, each)[0], centres)


def _recentred(coefficients: Array, centres: Array) -> Array:
    """Turn each polynomial in ω into one in ω less its centre. Both leave out the constant."""
    powers = np.arange(1, coefficients.shape[1] + 1)
    ways = np.array([[math.comb(old, new) for new in powers] for old in powers])
    change = ways * centres[:, None, None] ** np.maximum(powers[:, None] - powers, 0)
    return (coefficients[:, None] @ change)[:, 0]
