"""The quantile regression engine, and smoothed GMM as a public tool."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import prodfn as pf
from prodfn.core.numerics.polynomial import polynomial_basis
from prodfn.core.numerics.regression import Design
from prodfn.estimators.quantile import moments as smoothing
from prodfn.estimators.quantile.moments import QuantileMoments
from prodfn.estimators.quantile.regression import QuantileRegression
from prodfn.estimators.quantile.second_stage import Innovations


def loss(residuals, quantile, weights=None):
    return np.average(residuals * (quantile - (residuals < 0)), weights=weights)


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize("degree", [1, 2])
def test_the_first_stage_matches_statsmodels_on_tied_data(reference, degree):
    frame, quantiles = reference("chilean"), [0.1, 0.25, 0.5, 0.9]
    x, y = (
        polynomial_basis(frame[["fX1", "fX2", "sX", "pX"]].to_numpy(), degree),
        frame.Y.to_numpy(),
    )
    found = QuantileRegression(Design(x), y).fit(y, np.ones(len(y)), quantiles, None)[0]
    for quantile, coefficients in zip(quantiles, found.T, strict=True):
        theirs = loss(sm.QuantReg(y, x).fit(quantile, p_tol=1e-9).resid, quantile)
        assert -1e-6 < loss(y - x @ coefficients, quantile) - theirs < 1e-12


@given(seed=st.integers(0, 1000), quantile=st.floats(0.02, 0.98), levels=st.integers(2, 6))
def test_weighted_fits_to_heavily_tied_data_solve_the_linear_program(seed, quantile, levels):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(80), rng.integers(levels, size=(80, 3))])
    x, y = np.column_stack([x, x[:, 1] + x[:, 2]]), rng.integers(levels, size=80).astype(float)
    regression, weights = QuantileRegression(Design(x), y), rng.poisson(1.0, 80).astype(float)
    bases = regression.fit(y, np.ones(80), [quantile], None)[1]
    found = regression.fit(y, weights, [quantile], bases)[0][:, 0]
    dual = optimize.linprog(
        -y, A_eq=x.T, b_eq=np.zeros(5), bounds=np.outer(weights, [quantile - 1, quantile])
    )
    assert loss(y - x @ found, quantile, weights) == pytest.approx(-dual.fun / weights.sum())


def test_the_kernel_is_of_fourth_order_and_gives_the_plug_in_constant():
    def integral(function):
        return integrate.quad(lambda u: function(u, *smoothing.smoothed_step(u)), -1, 1)[0]

    moments = [integral(lambda u, _, kernel, p=p: u**p * kernel) for p in range(5)]
    assert_allclose(moments[:4], [1, 0, 0, 0], atol=1e-12)
    constant = 576 * (1 - integral(lambda _, step, __: step**2)) / (8 * moments[4] ** 2)
    assert constant == pytest.approx(smoothing._PLUG_IN_CONSTANT)


def test_the_jacobian_matches_differences():
    rng = np.random.default_rng(0)
    residuals = Innovations(*rng.normal(size=(2, 300)), *rng.normal(size=(3, 2, 300)))
    moments = QuantileMoments(
        residuals, rng.normal(size=(6, 300)), 0.3, np.arange(300) // 3, rng.random(100)
    )
    at = rng.normal(size=5)
    rises = [moments(at + s, 0.8)[0] - moments(at - s, 0.8)[0] for s in 1e-6 * np.eye(5)]
    assert_allclose(moments(at, 0.8)[1], np.transpose(rises) / 2e-6, atol=1e-6)


def textbook(size, seed):
    """Chernozhukov and Hansen's model: the rank sets both the effect of d, and d itself."""
    rng = np.random.default_rng(seed)
    z, rank = rng.normal(size=(size, 2)), rng.normal(size=size)
    d = stats.norm.cdf(z.sum(axis=1) + rank) * 3
    x = np.column_stack([np.ones(size), d])
    return 1 + rank + d * (1 + 0.5 * stats.norm.cdf(rank)), x, np.column_stack([x[:, 0], z])


@pytest.mark.parametrize("bandwidth", [None, 0.001])
@pytest.mark.parametrize("n_instruments", [2, 3])
@pytest.mark.parametrize("quantile", [0.15, 0.5, 0.8])
def test_the_tool_recovers_an_instrumental_quantile_model(quantile, n_instruments, bandwidth):
    y, x, z = textbook(20_000, 0)
    results = pf.smoothed_quantile_gmm(
        lambda b: y - x @ b,
        z[:, :n_instruments],
        quantile=quantile,
        start={"constant": -300, "d": 500},
        bandwidth=bandwidth,
    )
    truth = [1 + stats.norm.ppf(quantile), 1 + 0.5 * quantile]
    assert (abs(results.params - truth) < 4 * results.std_errors).all()
    assert results.std_errors.max() < 0.1
    assert abs(sm.QuantReg(y, x).fit(quantile).params[1] - truth[1]) > 0.3
    assert "Bandwidth" in pickle.loads(pickle.dumps(results)).summary()


@pytest.mark.slow
def test_the_tools_clustered_intervals_cover_and_its_j_test_keeps_its_size():
    covered, rejected = [], []
    for seed in range(300):
        y, x, z = (np.repeat(a, 2, axis=0) for a in textbook(600, seed))
        results = pf.smoothed_quantile_gmm(
            lambda b, y=y, x=x: y - x @ b,
            z,
            quantile=0.3,
            start=[0, 0],
            jacobian=lambda _, x=x: -x,
            clusters=np.arange(1200) // 2,
        )
        covered.append(abs(results.params[1] - 1.15) < 1.645 * results.std_errors[1])
        rejected.append(results.j_test.pvalue < 0.1)
    assert 0.85 <= np.mean(covered) <= 0.95
    assert 0.05 <= np.mean(rejected) <= 0.15


def test_a_narrow_bandwidth_gives_quantile_regression_in_any_units():
    y, x, _ = textbook(3000, 1)
    results = pf.smoothed_quantile_gmm(
        lambda b: 1e6 * y - x @ b, x, quantile=0.7, start=[0, 0], bandwidth=1e3
    )
    assert_allclose(results.params / 1e6, sm.QuantReg(y, x).fit(0.7).params, atol=0.005)


def test_the_global_search_rescues_a_start_where_a_parameter_has_no_effect():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 3000)
    y = 1 + 2 * np.maximum(x - 1.5, 0) + 0.3 * rng.normal(size=3000)
    results = pf.smoothed_quantile_gmm(
        lambda b: y - b[0] - b[1] * np.maximum(x - b[2], 0),
        np.column_stack([x**0, x, x**2, x**3]),
        quantile=0.5,
        start={"level": 0, "slope": 0, "kink": 9},
        bounds={"kink": (0, 4)},
    )
    assert_allclose(results.params, [1, 2, 1.5], atol=0.06)


def test_failures_and_mistakes_are_named():
    y, x, z = textbook(200, 0)
    options = {"quantile": 0.5, "start": [0, 0]}
    with pytest.warns(pf.ConvergenceWarning, match="no solution"):
        results = pf.smoothed_quantile_gmm(lambda b: y - b.sum(), z, **options)
    assert not results.converged
    assert results.params.isna().all()
    with pytest.raises(pf.SpecificationError, match="too few for 2 parameters"):
        pf.smoothed_quantile_gmm(lambda b: y - x @ b, z[:, [1, 1]], **options)
    with pytest.raises(pf.SpecificationError, match="have 100 rows"):
        pf.smoothed_quantile_gmm(lambda b: y - x @ b, z[:100], **options)
    with pytest.raises(pf.DataError, match="NaN"):
        pf.smoothed_quantile_gmm(lambda b: y - x @ b + np.nan, z, **options)


@pytest.mark.parametrize(
    ("discrete", "options", "message"),
    [
        (True, {}, "tied"),
        (False, {"quantile": 1e-4}, "too few rows"),
        (False, {"bandwidth": 100}, "twice the plug-in"),
    ],
)
def test_estimates_that_smoothing_decides_get_a_warning(discrete, options, message):
    rng = np.random.default_rng(0)
    y = rng.poisson(1, 5000) if discrete else rng.normal(size=5000)
    with pytest.warns(pf.InferenceWarning, match=message):
        pf.smoothed_quantile_gmm(
            lambda b: y - b, np.ones(5000), start=[0], **{"quantile": 0.5} | options
        )
