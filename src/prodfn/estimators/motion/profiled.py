"""The S test of mean elasticities, where the second stage's parameters are many coefficients."""

from collections.abc import Callable

import numpy as np

from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root
from prodfn.core.types import Array
from prodfn.estimators.gmm.robust import profiled_s
from prodfn.estimators.motion.influence import moments_at
from prodfn.estimators.motion.stage_moments import StageMoments


def mean_elasticity_test(
    moments: StageMoments,
    start: Array,
    base: Array,
    slopes: Array,
    on_means: Callable[[Array], Array],
) -> Callable[[Array], ChiSquareTest]:
    """Return the test that the elasticities, base + slopes·θ, take given values for some θ.

    `on_means` gives firms' influence on those elasticities at a fixed θ.
    """
    (stage,), one = moments.stages, np.zeros(1, dtype=int)

    def contributions(point: Array) -> Array:
        return np.hstack([on_means(point), moments_at(stage, moments.law, point)[1]])

    # The ridge keeps an elasticity that has no sampling error at a fixed θ as a restriction.
    variance = stage.sample.sampling_variance(contributions(start), centred=False)
    root = inverse_root(
        variance
        + np.diag(1e-12 * (variance.diagonal() < 1e-12) * (np.arange(len(variance)) < len(base)))
    )

    def test(elasticities: Array) -> ChiSquareTest:
        def stacked(point: Array) -> tuple[Array, Array]:
            (means,), (jacobian,) = moments.residuals(point[None], one)
            return np.append(base + slopes @ point - elasticities, means), np.vstack(
                [slopes, jacobian]
            )

        return profiled_s(stacked, contributions, start, root, stage.sample)

    return test
