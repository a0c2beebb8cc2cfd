"""Score tests, which need no second fit: of columns that a regression or the moments leave out."""

from collections.abc import Callable
from typing import cast

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.numerics.regression import Projection, row_blocks, scale_rows, take_rows
from prodfn.core.statistics.gmm import ChiSquareTest, hansen_test, inverse_root
from prodfn.core.thresholds import REJECTION_LEVEL
from prodfn.core.types import Array
from prodfn.estimators.motion.influence import moment_contributions, moment_slopes
from prodfn.estimators.motion.stage import Motion

# A test, or the reason that there is none.
Outcome = ChiSquareTest | str

# A column adds nothing if the model leaves less than this share of its variation.
_SPANNED = 1e-9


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
    sample: Sample, motion: Motion, on_elasticities: Array, spares: Array, *, shocks: bool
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
