"""The second stages of many draws as one batch, where productivity alone is in the law."""

import math

import numpy as np

from prodfn.core.numerics.newton import Search
from prodfn.core.numerics.polynomial import full_exponents, weighted_grams
from prodfn.core.types import Array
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
from prodfn.estimators.second_stage.solve import first_step
from prodfn.estimators.second_stage.stage import SecondStageData

_MOST_MONOMIALS = 60


def can_batch(layout: SecondStageData, law: Law) -> bool:
    """Tell whether `follow_batch` can solve this stage."""
    return (
        isinstance(law, PolynomialLaw)
        and law.exponents == full_exponents(1, len(law.exponents) - 1)
        and n_monomials(law, layout.n_inputs) <= _MOST_MONOMIALS
        and layout.absorbed.n_columns == 1
        and layout.n_instruments <= layout.n_inputs
    )


def batch_grams(
    layout: SecondStageData, law: PolynomialLaw, phi: Array, shocks: Array, weights: Array
) -> Array:
    """Cross the constant and the columns of `SecondStage.gram`, centred alike in all draws.

    The first stage's Φ and shocks, and the weights, are indexed [row, draw].
    """
    size, n_moving, weights = layout.n_inputs, 2 + layout.with_shock, weights[layout.rows]
    moving = np.empty((n_moving, *weights.shape))
    dates = (layout.lag_rows, layout.lagged_inputs), (layout.rows, layout.inputs)
    for net, (rows, inputs) in zip(moving, dates, strict=False):
        phi.take(rows, axis=0, out=net, mode="clip")
        net -= (inputs @ layout.origin + net[:, 0].mean())[:, None]
    if layout.with_shock:
        moving[2] = shocks[layout.rows]
    staying = np.hstack([layout.lagged_inputs, layout.inputs, layout.instruments])
    unit = np.eye(n_moving + staying.shape[1], dtype=int)
    phis, shock, before, others = np.split(unit, [2, n_moving, n_moving + size])
    powers = np.array(law_monomials(law, size))
    columns = np.vstack([powers @ np.vstack([phis[0], before]), phis[1], others, shock])
    grams = weighted_grams(tuple(map(tuple, columns.tolist())), moving, staying, weights)
    return grams if layout.with_shock else np.pad(grams, [(0, 0), (0, 1), (0, 1)])


def follow_batch(
    layout: SecondStageData, law: PolynomialLaw, grams: Array, start: Array
) -> tuple[Search, Array]:
    """Do what `follow_solution` does, from `batch_grams`."""
    grams, each = grams / grams[:, :1, :1], np.arange(len(grams))
    means = grams[:, 0, 1:]
    grams = net_of(grams[:, 1:, 1:], means[:, :, None] * means[:, None])
    moments = InnovationMoments(GramColumns(grams, law, layout.n_inputs), layout.origin)
    found = first_step(moments, np.tile(start, (len(each), 1)), each).search
    with np.errstate(all="ignore"):
        centres = (loadings(layout.origin, found.points) * means[:, : len(start) + 1]).sum(axis=1)
        return found, _recentred(moments.motion_coefficients(found.points, each)[0], centres)


def _recentred(coefficients: Array, centres: Array) -> Array:
    """Turn each polynomial in ω into one in ω less its centre. Both leave out the constant."""
    powers = np.arange(1, coefficients.shape[1] + 1)
    ways = np.array([[math.comb(old, new) for new in powers] for old in powers])
    change = ways * centres[:, None, None] ** np.maximum(powers[:, None] - powers, 0)
    return (coefficients[:, None] @ change)[:, 0]
