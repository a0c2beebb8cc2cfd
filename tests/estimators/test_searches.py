"""Searches stop at their answer."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.newton import find_minima
from prodfn.estimators.gnr.shares import share_regression
from prodfn.structural import MSM
from tests.designs import any_warning

pytestmark = any_warning


@pytest.mark.parametrize("seed", range(10))
def test_the_share_regression_ends_at_the_minimum_under_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    terms = np.vander(rng.standard_t(5, 2000), 4, increasing=True)
    shares, weights = (
        -0.5 - 0.3 * np.abs(rng.standard_t(2, 2000)).clip(0, 15),
        rng.exponential(size=2000),
    )
    found = share_regression(terms, shares, weights)

    def residuals(at):
        return np.sqrt(weights) * (np.log(np.maximum(terms @ at, 1e-300)) - shares)

    polished = scipy.optimize.least_squares(residuals, found, xtol=1e-14, ftol=1e-15, gtol=None)
    assert_allclose(found, polished.x, atol=1e-7)


def test_gnr_fits_the_colombian_plants_at_the_papers_degree(colombian):
    spec = {"output": "RGO", "flexible": "RI", "state": ["L", "K"], "share": "share"}
    fit = pf.GNR(colombian, **spec, degree=2).fit(se="bootstrap", reps=10)
    assert_allclose(fit.params, [0.67209, 0.21129, 0.12301], atol=1e-5)
    assert fit.failed_draws == 0


def test_a_search_ends_where_rounding_keeps_its_steps_from_shrinking():
    def residuals(points, _):
        rounding = 3e-8 * np.sin(1e12 * points)
        return points - 1 + rounding, np.ones((len(points), 1, 1))

    found = find_minima(residuals, np.linspace(0.1, 3, 9)[:, None])
    assert found.converged.all()
    assert_allclose(found.points, 1, atol=1e-6)


def test_a_moment_that_some_trial_points_lack_counts_as_a_failure_there():
    def shares(params, rng):
        return pd.Series(params["a"] + rng.normal(size=500) > 0).value_counts(normalize=True)

    data = {"moments_cov": [[1e-4]], "bounds": {"a": (-9, 9)}}
    fit = MSM(shares, moments={True: 0.5}, **data).fit()
    assert abs(fit.params["a"]) < 0.15
    assert list(fit.failures) == ["simulate returned no moment True"]
    with pytest.raises(pf.SpecificationError, match=r"no moment 'yes'\. It has"):
        MSM(shares, moments={"yes": 0.5}, **data).fit()
