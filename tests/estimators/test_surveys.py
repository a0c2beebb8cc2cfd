"""Sampling weights and clusters, in every estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import EXPERIENCE, SPEC, TRUE_POINT, any_warning, fit, panel_of, rich_panel
from tests.estimators.test_gmm import Instrumented

INPUTS = {"output": "y", "free": "l", "state": "k"}
SPARES = {"instruments": [pf.Lag("k"), pf.Lag("l", 2)]}
SHARES = {"output": "gross", "flexible": "materials", "state": ["l", "k"], "share": "s"}
REVENUE = {"output": "y", "labour": "l", "labour_share": 0.5, "capital": "k", "proxy": "m"}
MODELS = {
    "OLS": (pf.OLS, INPUTS | {"controls": "year"}),
    "OP": (pf.OlleyPakes, SPEC | {"exit": True, "degree": 2}),
    "ACF": (pf.ACF, SPEC | {"controls": ["year", "price"]}),
    "ACF with spares": (pf.ACF, SPEC | SPARES),
    "translog": (pf.TranslogACF, SPEC | {"degree": 2, "motion_degree": 1}),
    "Wooldridge": (pf.Wooldridge, SPEC | {"controls": "year"}),
    "GNR": (pf.GNR, SHARES | {"degree": 1, "controls": "year"}),
    "Revenue": (pf.Revenue, REVENUE | {"industry_output": "q", "rd": "rd", "motion_degree": 1}),
    "Blundell-Bond": (pf.BlundellBond, INPUTS | {"last_lag": 3}),
    "GMM": (Instrumented, INPUTS | {"numeric": "wage"}),
    "experience": (pf.Experience, EXPERIENCE),
    "plug-in": (pf.Experience, EXPERIENCE | {"method": "plug_in"}),
    # The test that chooses a degree would take copies of a firm for fresh evidence.
    "quantiles": (pf.QuantileLP, SPEC | SPARES | {"bandwidth": 0.6, "degree": 1}),
    "two-step quantiles": (pf.QuantileACF, SPEC | {"method": "two_step", "degree": 1}),
}
ANALYTIC = [name for name in MODELS if "quantiles" not in name]


@pytest.fixture
def survey(name, firms, learners):
    frame = learners.reset_index() if MODELS[name][0] is pf.Experience else firms
    if frame is firms:
        extra = {"q": np.sin(firms.year), "rd": np.exp(firms.wage)}
        frame = firms.assign(**extra, s=firms.materials - firms.gross - 1)
    return frame.assign(weight=(frame.firm * 7) % 4, region=frame.firm % 40, original=frame.firm)


def model_of(name, frame, **more):
    kind, options = MODELS[name]
    return kind(panel_of(frame), **options, **more)


def fitted(name, frame, weights=None, **options):
    if "quantiles" in name:
        options = {"quantiles": [0.37], "se": None} | options
    if MODELS[name][0] is pf.Experience:
        options |= TRUE_POINT
    return model_of(name, frame, weights=weights).fit(**options)


def repeated(frame, times):
    copies = (frame[times > i].assign(firm=lambda f, i=i: f.firm + 1000 * i) for i in range(3))
    return pd.concat(copies, ignore_index=True)


@any_warning
@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_equal_repeated_firms_and_their_scale_is_immaterial(name, survey):
    found = fitted(name, survey.assign(weight=survey.weight / 7), "weight")
    expected = fitted(name, repeated(survey, survey.weight), cluster="original")
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert found.dropped == {"zero weight": (survey.weight == 0).sum()}
    if name in ANALYTIC:
        assert_allclose(found.std_errors, expected.std_errors, rtol=5e-3)
        assert_allclose(found.auxiliary.estimate, expected.auxiliary.estimate, atol=1e-5)
        assert_allclose(
            found.productivity[survey.weight > 0],
            expected.productivity[: (survey.weight > 0).sum()],
            atol=1e-4,
        )
        if getattr(found, "j_test", None):
            assert found.j_test.statistic == pytest.approx(expected.j_test.statistic, rel=1e-3)


@any_warning
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_copying_firms_inside_their_clusters_changes_nothing(name, survey):
    twice = repeated(survey, np.full(len(survey), 2))
    for se in ["bootstrap", *["analytic"] * (name in ANALYTIC)]:
        once, again = (fitted(name, f, cluster="region", se=se, reps=4) for f in (survey, twice))
        assert_allclose(once.params, fitted(name, survey, se=None).params, atol=1e-9)
        assert_allclose(again.std_errors, once.std_errors, rtol=0.01)
        assert "region" in once.summary()


@any_warning
@pytest.mark.parametrize("name", ["OP", "ACF", "translog", "GNR", "experience", "plug-in"])
def test_influence_is_the_derivative_under_weights_that_differ_by_wave(name, survey):
    rng = np.random.default_rng(0)
    model = model_of(
        name, survey.assign(weight=rng.exponential(size=len(survey))), weights="weight"
    )
    options = model._assuming(**TRUE_POINT) if isinstance(model, pf.Experience) else None
    sample = model._sample_for(None, options)
    estimate, direction = model.estimate(sample), rng.normal(size=sample.n_firms)
    up, down = (
        model.estimate(sample.reweighted(1 + step * direction)).values(estimate.names)
        for step in (1e-4, -1e-4)
    )
    found = direction @ model.influence(sample, estimate)
    assert_allclose(found, (up - down) / 2e-4, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("weights", [None, "w"])
def test_clustered_least_squares_equals_statsmodels(firms, weights):
    x = firms.assign(region=firms.firm % 50, w=np.exp(firms.wage))
    found = pf.OLS(panel_of(x), **INPUTS, weights=weights).fit(cluster="region")
    model = sm.WLS(x.y, sm.add_constant(x[["l", "k"]]), weights=x.w if weights else 1.0)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": x.region})
    assert_allclose([found.params, found.std_errors], [expected.params[1:], expected.bse[1:]])


@pytest.mark.slow
@any_warning
def test_clustered_intervals_and_j_hold_where_shocks_and_inputs_vary_by_region():
    covered, rejected = [], []
    for seed in range(120):
        x, rng = rich_panel(firms=300, periods=5, seed=seed), np.random.default_rng([seed, 1])
        x["region"], x["w"] = x.firm % 60, rng.uniform(1, 4, len(x))
        wage, shock = rng.normal(0, [[0.5], [0.2]], (2, 300))[:, 5 * x.region + x.year - 2000]
        x = x.assign(l=x.l + wage, y=x.y + 0.6 * wage + shock)
        model = pf.LevinsohnPetrin(
            panel_of(x), **SPEC, **SPARES, degree=1, motion_degree=1, weights="w"
        )
        fits = model.fit(cluster="region"), model.fit()
        covered.append([abs(f.params["l"] - 0.6) < 1.96 * f.std_errors["l"] for f in fits])
        rejected.append(fits[0].j_test.pvalue < 0.1)
    by_region, by_firm = np.mean(covered, axis=0)
    assert by_firm < 0.85 < 0.89 < by_region
    assert 0.02 < np.mean(rejected) < 0.19


@any_warning
def test_bounds_and_their_posterior_take_weights_and_clusters(learners):
    frame = learners.reset_index().query("firm <= 120")
    frame = frame.assign(weight=1 + frame.firm % 3, original=frame.firm)
    box = {"persistence": (0.7, 0.9), "discount": (0.9, 0.96)}
    weighted = pf.Experience(panel_of(frame), **EXPERIENCE, weights="weight")
    copies = pf.Experience(panel_of(repeated(frame, frame.weight)), **EXPERIENCE)
    assert_allclose(weighted.bounds(**box).table, copies.bounds(**box).table, atol=1e-5)
    options = box | {"method": "bootstrap", "draws": 3, "n_jobs": 1}
    assert_allclose(
        pf.bayes.posterior(weighted, **options).bounds("experience"),
        pf.bayes.posterior(copies, **options, cluster="original").bounds("experience"),
        atol=2e-3,
    )
    with pytest.raises(pf.SpecificationError, match="method='bootstrap'"):
        pf.bayes.posterior(weighted, **box)


def test_few_or_lopsided_clusters_get_a_warning(firms):
    def errors(regions):
        return pf.OLS(panel_of(firms.assign(region=regions)), **INPUTS).fit(cluster="region")

    with pytest.warns(pf.InferenceWarning, match="With 9 clusters.*region"):
        errors(firms.firm % 9)
    with pytest.warns(pf.InferenceWarning, match="hold most of the weight"):
        errors(np.minimum(firms.firm, 100))
    assert errors((firms.firm % 40).where(firms.groupby("firm").cumcount() == 0)).warnings == ()
    for regions, message in (
        (firms.year % 2, r"must nest.*transform\('first'\)"),
        (firms.firm.where(firms.firm > 2), "no value for 3 firms"),
        ("one", "has one cluster"),
    ):
        with pytest.raises(pf.DataError, match=message):
            errors(regions)


def test_bad_weights_are_refused_and_missing_ones_counted(firms):
    with pytest.raises(pf.DataError, match=r"'wage' must hold sampling weights.*numpy\.exp"):
        fit(firms, weights="wage")
    holes = firms.assign(w=np.where(firms.index < 4, np.nan, 2.0))
    assert fit(holes, weights="w").dropped == {"missing w": 4}


def test_a_users_estimator_that_mishandles_weights_is_told(firms):
    class Mean(pf.Estimator):
        def estimate(self, sample):
            return {"mean": sample.mean(sample["y"])}

        def influence(self, sample, estimate):
            gaps = sample["y"] - estimate.params["mean"]
            return sample.firm_sums(gaps[:, None]) / len(sample)

    class Twice(Mean):
        def influence(self, sample, estimate):
            gaps = sample.weights * (sample["y"] - estimate.params["mean"])
            return sample.firm_sums(gaps[:, None]) / len(sample)

    class ByFirm(pf.Estimator):
        def estimate(self, sample):
            return {"mean": np.average(sample["y"], weights=sample.firm_weights[sample.firm])}

    panel = panel_of(firms.assign(w=1 + 5 * (firms.firm % 2)))
    assert Mean(panel, **INPUTS, weights="w").fit().warnings == ()
    with pytest.warns(pf.InferenceWarning, match="influence is not the derivative"):
        Twice(panel, **INPUTS, weights="w").fit()
    with pytest.warns(pf.InferenceWarning, match="ignores the sampling weights"):
        ByFirm(panel, **INPUTS, weights="w").fit(reps=5)
