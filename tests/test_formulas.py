"""The formulas behind published numbers, each against its textbook form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import prodfn as pf
from prodfn.structural.counterfactuals import Experiment
from prodfn.structural.rd.pipeline import Draws
from tests.designs import SPEC, any_warning

OLS = {"output": "y", "free": "l", "state": "k"}


@pytest.fixture(scope="module")
def small():
    return pf.simulate.acf_panel(firms=40, periods=4)


def test_p_values_are_two_sided(small):
    fit = pf.OLS(small, **OLS).fit()
    expected = stats.chi2.sf((fit.params / fit.std_errors) ** 2, 1)
    assert expected.max() > 1e-3
    assert_allclose(fit.pvalues, expected)
    assert_allclose(fit.__maketables_coef_table__["p"], expected)


def test_a_bootstraps_errors_and_limits_are_those_of_its_draws(small):
    fit = pf.OLS(small, **OLS).fit(se="bootstrap", reps=21)
    assert_allclose(fit.std_errors, fit.draws.std(ddof=1))
    assert_allclose(fit.conf_int(0.9), np.sort(fit.draws, axis=0)[[1, -2]].T)


@any_warning
def test_revenue_gives_returns_and_productivity_in_units_of_output():
    industry = pf.equilibrium.RDIndustry.electric_motors(continuous_capital=True)
    demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
    frame = pf.equilibrium.oblivious_equilibrium(industry).simulate(15, demand=demand)
    names = {x: x for x in ["labour", "labour_share", "capital", "industry_output"]}
    fit = pf.Revenue(frame, output="value_added", proxy="materials", **names).fit()
    elasticity = -1 / fit.params["industry_output"]
    assert fit.markup == pytest.approx(elasticity / (1 + elasticity))
    assert fit.returns_to_scale == pytest.approx(fit.params["capital"] * fit.markup)
    assert fit.markup > 1.15
    assert np.polyfit(frame["knowledge"], fit.productivity, 1)[0] == pytest.approx(1, abs=0.06)


@any_warning
def test_wooldridge_adds_the_square_of_its_bias_to_the_variance():
    frame = pf.simulate.acf_panel(design=2, firms=100, periods=4)
    model = pf.Wooldridge(frame, **SPEC)
    plain = pf.Wooldridge(frame, **SPEC, allow_for_bias=False).fit().std_errors
    excess = model.estimate(model.sample).bias[:2] ** 2 - (0.4 * plain) ** 2
    assert (excess > 0.1 * plain**2).any()
    assert_allclose(model.fit().std_errors ** 2, plain**2 + excess.clip(lower=0))


@any_warning
def test_a_bootstrap_test_counts_the_data_as_a_draw():
    frame = pf.simulate.quantile_panel("lp", firms=1000)
    fit = pf.QuantileLP(frame, **SPEC).fit(quantiles=[0.1, 0.9], reps=24)
    assert fit.equality_test().pvalue == pytest.approx(1 / 25)


def test_the_inverse_covariance_of_the_rd_moments_is_unbiased():
    samples = np.random.default_rng(0).normal(size=(2000, 20, 5))
    inverses = [np.linalg.inv(Draws(errors, (), 0).covariance()) for errors in samples]
    assert_allclose(np.mean(inverses, axis=0), np.eye(5), atol=0.04)


@pytest.mark.parametrize(("relative", "change"), [(False, [1, -2]), (True, [0.5, -0.25])])
def test_a_scenarios_change_is_from_the_benchmark(relative, change):
    class Tax(Experiment):
        draws = None

        def outcomes(self, draw=None):
            return pd.DataFrame({"tax": [3.0, 6.0]}), pd.Series([2.0, 8.0])

    table = Tax(scenarios={}, outcome=None).table(relative)
    assert table["change"].tolist() == change


def test_a_studys_root_mean_squared_error_holds_its_bias():
    study = pf.simulate.monte_carlo(
        lambda seed: pf.simulate.acf_panel(firms=40, seed=seed),
        lambda frame: pf.OLS(frame, **OLS).fit(),
        truth={"l": 0.6},
        reps=5,
    )
    row = study.table.loc["l"]
    assert row["rmse"] ** 2 == pytest.approx(row["bias"] ** 2 + row["sd"] ** 2 * 4 / 5)
