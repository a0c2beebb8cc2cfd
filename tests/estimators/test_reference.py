"""Real panels, against numbers from R's prodest 1.0.1 and statspai 1.40.2."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import any_warning, panel_of

CHILE = {"output": "Y", "free": ["fX1", "fX2"], "state": "sX", "degree": 2}
SPAIN = {"output": "y", "free": "n", "state": "k", "proxy": "i"}


@any_warning
@pytest.mark.parametrize(
    ("method", "proxy", "expected"),
    [
        (pf.OlleyPakes, "inv", [0.3143463, 0.2555818, 0.167542]),
        (pf.LevinsohnPetrin, "pX", [0.1985242, 0.1693710, 0.116542]),
        (pf.ACF, "pX", [0.6456739, 0.6440302, 0.2508076]),
    ],
)
def test_chilean_estimates(chilean, method, proxy, expected):
    results = method(chilean, **CHILE, proxy=proxy).fit()
    assert list(results.params.index) == ["fX1", "fX2", "sX"]
    assert_allclose(results.params, expected, atol=1e-5, rtol=0)
    assert (results.nobs, results.n_firms, len(results.roots)) == (2544, 497, 1)


@any_warning
@pytest.mark.parametrize(
    ("method", "proxy", "expected"),
    [
        (pf.OlleyPakes, "inv", [0.038, 0.029, 0.033]),
        (pf.LevinsohnPetrin, "pX", [0.026, 0.022, 0.045]),
    ],
)
def test_chilean_bootstrap_errors(chilean, method, proxy, expected):
    # Each side's 200 draws leave 5% of noise in an error, so 20% is three deviations.
    results = method(chilean, **CHILE, proxy=proxy).fit(se="bootstrap")
    assert_allclose(results.std_errors, expected, rtol=0.2)


def test_chilean_acf_bootstrap_owns_up(chilean):
    with pytest.warns(pf.ProdfnWarning) as given:
        results = pf.ACF(chilean, **CHILE, proxy="pX").fit(se="bootstrap")
    assert 10 < results.failed_draws < 50
    assert results.draws.isna().all(axis=1).sum() == results.failed_draws
    messages = " ".join(str(warning.message) for warning in given)
    assert f"{results.failed_draws} of 200 bootstrap draws failed" in messages
    assert "heavy tails" in messages
    assert "Returns to scale of 1.54" in messages


def test_spanish_levinsohn_petrin(spanish):
    with pytest.warns(pf.IdentificationWarning, match="matter for the estimate: proxy"):
        results = pf.LevinsohnPetrin(spanish, **SPAIN).fit()
    assert_allclose(results.params, [0.1992660, 0.396216], atol=1e-5, rtol=0)


def test_spanish_acf_has_three_roots(spanish):
    with pytest.warns(pf.IdentificationWarning, match="matter for the estimate: proxy, memory"):
        results = pf.ACF(spanish, **SPAIN).fit()
    assert results.rivals.empty
    expected = [[0.8814262, 0.2108838], [-3.2364680, -0.7819650], [-6.8810408, 2.2908781]]
    assert_allclose(results.roots[["n", "k"]], expected, atol=1e-5, rtol=0)
    assert_allclose(results.params, expected[0], atol=1e-5, rtol=0)


@any_warning
def test_ols_matches_statsmodels(firms):
    controls = ["wage", "year", "industry"]
    model = pf.OLS(panel_of(firms), output="y", free="l", state="k", controls=controls)
    results = model.fit()
    peer = smf.ols("y ~ l + k + wage + C(year) + industry", firms).fit(
        cov_type="cluster", cov_kwds={"groups": firms.firm}
    )
    assert_allclose(results.params, peer.params[["l", "k"]])
    assert_allclose(results.cov, peer.cov_params().loc[["l", "k"], ["l", "k"]])
    assert_allclose(results.conf_int(0.9), peer.conf_int(0.1).loc[["l", "k"]])
    assert_allclose(results.auxiliary.loc["wage", "std_error"], peer.bse["wage"])
    assert_allclose(results.residuals, peer.resid, atol=1e-10)
    for ours, theirs in [
        (results.constant_returns_test(), "l + k = 1"),
        (results.wald_test([{"l": 1, "k": -2}, "wage"], [0.1, 0.5]), "l - 2*k = 0.1, wage = 0.5"),
    ]:
        expected = peer.wald_test(theirs, scalar=True)
        assert np.allclose([ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue])
