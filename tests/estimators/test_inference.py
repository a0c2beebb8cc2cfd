"""Analytic errors against derivatives by differences, and the bootstrap against its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from prodfn.core.data.resampling import bootstrap
from prodfn.estimators.second_stage.stage import StageMoments
from tests.designs import SPEC, any_warning, fit, panel_of, rich_panel

pytestmark = any_warning

OPTIONS = {
    "plain": {},
    "exit": {"exit": True, "degree": 2},
    "controls": {
        "controls": {"year": ("output", "motion"), "industry": "proxy", "price": "output"}
    },
    "motion": {"motion_variables": ["export", "wage"], "motion_interactions": True},
    "slopes": {"controls": ["price", "export", "year"]},
    "gross": {
        "output": "gross",
        "free": ["l", "materials"],
        "proxy": "materials",
        "controls": {"price": "proxy"},
    },
    "spares": {"instruments": [pf.Lag("k"), pf.Lag("l", 2)]},
}
OPTIONS["all"] = OPTIONS["exit"] | OPTIONS["controls"] | OPTIONS["spares"]
EXACT = [name for name, options in OPTIONS.items() if "instruments" not in options]
BOTH_FORMS = pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF])


@BOTH_FORMS
@pytest.mark.parametrize("name", EXACT)
def test_influence_is_the_derivative_in_firm_weights(firms, method, name):
    model = method(panel_of(firms), **SPEC | OPTIONS[name])
    sample = model.sample
    estimate = model.estimate(sample)
    direction = np.random.default_rng(0).normal(size=sample.n_firms)
    up, down = (
        model.estimate(sample.reweighted(1 + step * direction)).values(estimate.names)
        for step in (1e-3, -1e-3)
    )
    expected = (up - down) / 2e-3
    assert_allclose(direction @ model.influence(sample, estimate), expected, rtol=1e-3, atol=1e-5)


@BOTH_FORMS
@pytest.mark.parametrize("name", OPTIONS)
def test_the_jacobian_matches_differences(firms, method, name):
    model = method(panel_of(firms), **SPEC | OPTIONS[name])
    stage = model.estimate(model.sample).moments.stages[0]
    size = stage.data.n_inputs
    points = 0.3 + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    for law in (model._polynomial_law, model.law_of_motion):
        values, jacobian = StageMoments([stage], law).moments_and_jacobian(
            points, np.zeros(len(points), int)
        )
        differences = (values[1 : size + 1] - values[size + 1 :]).T / 2e-5
        assert_allclose(jacobian[0], differences, atol=1e-7)


@BOTH_FORMS
@pytest.mark.parametrize("name", OPTIONS)
def test_a_draw_is_a_fit_to_the_resampled_firms(firms, method, name):
    model = method(panel_of(firms), **SPEC | OPTIONS[name])
    results = model.fit(se="bootstrap", reps=2, seed=5)
    counts = bootstrap(
        lambda samples: [sample.firm_weights for sample in samples],
        model.sample,
        reps=2,
        seed=5,
        n_jobs=1,
        progress=False,
    )[1].astype(int)
    assert counts.sum() == model.sample.n_firms
    histories = [history for _, history in firms.groupby("firm")]
    drawn = np.repeat(np.arange(len(counts)), counts)
    frame = pd.concat([histories[firm].assign(firm=i) for i, firm in enumerate(drawn)])
    assert_allclose(results.draws.iloc[1], fit(frame, method, None, **OPTIONS[name]).params, 1e-6)


@BOTH_FORMS
@pytest.mark.parametrize("name", ["plain", "spares"])
@pytest.mark.slow
def test_analytic_and_bootstrap_errors_agree(method, name):
    model = method(panel_of(rich_panel(firms=1000)), **SPEC | OPTIONS[name])
    analytic, resampled = model.fit(), model.fit(se="bootstrap", reps=400)
    assert_allclose(analytic.std_errors, resampled.std_errors, rtol=0.15)
    assert_allclose(analytic.auxiliary.std_error, resampled.auxiliary.std_error, rtol=0.15)
    assert_allclose(resampled.conf_int(0.9), resampled.draws.quantile([0.05, 0.95]).T)


def test_draws_depend_on_the_seed_alone(firms):
    model = pf.ACF(panel_of(firms), **SPEC)
    serial = model.fit(se="bootstrap", reps=120, seed=3)
    assert_array_equal(serial.draws, model.fit(se="bootstrap", reps=120, seed=3, n_jobs=2).draws)
    assert not np.allclose(serial.draws, model.fit(se="bootstrap", reps=120, seed=4).draws)
    assert_array_equal(serial.params, model.fit(se=None).params)


def test_few_firms_get_a_warning():
    with pytest.warns(pf.InferenceWarning, match="With 10 firms in the equation"):
        fit(rich_panel(firms=12))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda r: r.wald_test("K"), "Did you mean 'k'"),
        (lambda r: r.wald_test(["k", {"k": 2}]), "singular"),
        (lambda r: r.wald_test(["l", "k"], [1, 2, 3]), "2 restrictions and 3 values"),
        (lambda r: r.conf_int(0.05), "did you mean 0.95"),
        (lambda r: r.conf_int(95), r"level must be a number in \(0, 1\)"),
    ],
)
def test_bad_requests(firms, use, message):
    with pytest.raises(pf.SpecificationError, match=message):
        use(fit(firms))


def test_no_errors_means_no_test(firms):
    results = fit(firms, se=None)
    assert results.std_errors.isna().all()
    with pytest.raises(pf.SpecificationError, match="needs standard errors"):
        results.constant_returns_test()
