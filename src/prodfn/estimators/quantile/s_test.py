"""The S test at one quantile, with a variance that allows for the first stage."""

from collections.abc import Callable

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.numerics.regression import Projection, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root
from prodfn.core.types import Array
from prodfn.estimators.gmm.robust import profiled_s
from prodfn.estimators.partially_linear import PartiallyLinear
from prodfn.estimators.quantile.second_stage import Innovations, StageColumns
from prodfn.estimators.quantile.smoothing import plug_in_bandwidth, robust_scale, smoothed_step


def quantile_s_test(
    first: PartiallyLinear,
    coefficients: Array,
    columns: StageColumns,
    sample: Sample,
    quantile: float,
    n_early: int,
) -> Callable[[Array], ChiSquareTest]:
    """Return the test of the first stage's elasticities, then the second's; the law is free.

    `coefficients` are those of the first stage's quantile regression of centred output.
    """
    design, early = first.design, first.slope_columns[:n_early]
    errors = first.output - first.output.mean() - design.predict(coefficients)
    # Powell's (1991) kernel estimate of the regression's Hessian, with Silverman's bandwidth.
    width = 0.9 * robust_scale(errors) * len(errors) ** -0.2
    density = np.exp(-((errors / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    hessian = Projection(design, sample.weights * density)

    def through_first_stage(gradient: Array) -> Array:
        rows = scale_rows(design.predict(hessian.solve(gradient)), quantile - (errors < 0))
        return sample.firm_sums(rows)

    on_early = through_first_stage(np.eye(design.n_columns)[:, early])
    phi = design.predict(coefficients * first.in_phi)[:, None]
    (moments,) = columns.problems(sample, phi, phi, (quantile,))
    innovations, kept = moments.residuals, sample.weights[columns.rows] > 0
    assert isinstance(innovations, Innovations)
    now, before = design[columns.rows[kept]], design[columns.lag_rows[kept]]

    def test(point: Array) -> ChiSquareTest:
        gaps, late = coefficients[early] - point[:n_early], point[n_early:]
        start = innovations.from_anchor(late)
        residuals = innovations(start)[0]
        shift = np.quantile(residuals, quantile) * innovations.linear.mean(axis=1)
        start[len(late) + 1 :] += shift
        bandwidth = plug_in_bandwidth(residuals, quantile, len(start))

        def means(law: Array) -> tuple[Array, Array]:
            sums, jacobian = moments(np.append(late, law), bandwidth)
            unmoved = np.zeros((n_early, len(law)))
            return np.append(gaps, sums), np.vstack([unmoved, jacobian[:, len(late) :]])

        def contributions(law: Array) -> Array:
            parameters = np.append(late, law)
            slope = smoothed_step(innovations(parameters)[0] / -bandwidth)[1] / -bandwidth
            on_phi = (moments.instruments * slope * moments.weights).T
            gradient = (now.cross(on_phi) - law[0] * before.cross(on_phi)) * first.in_phi[:, None]
            direct = moments.contributions(parameters, bandwidth)
            return np.hstack([on_early, direct + through_first_stage(gradient)])

        law = start[len(late) :]
        root = inverse_root(sample.sampling_variance(contributions(law), centred=False))
        return profiled_s(means, contributions, law, root, sample)

    return test
