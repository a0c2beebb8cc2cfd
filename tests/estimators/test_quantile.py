import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from prodfn.core.data.resampling import bootstrap
from prodfn.estimators.quantile.moments import smoothed_step
from prodfn.simulate import quantile_panel, quantile_truth
from tests.designs import SPEC, any_warning, panel_of, rich_panel, several_roots

pytestmark = several_roots
FORMS = {"lp": pf.QuantileLP, "acf": pf.QuantileACF}
EACH_FORM = pytest.mark.parametrize("form", FORMS)
QUANTILES = [0.1, 0.5, 0.9]


def fit(frame, form="lp", se=None, reps=60, **options):
    model = FORMS[form](frame, **SPEC | options)
    return model.fit(quantiles=QUANTILES, se=se, reps=reps, progress=False)


@pytest.fixture(scope="module")
def drawn():
    return fit(quantile_panel("lp"), se="bootstrap", reps=100)


@pytest.mark.slow
@any_warning
@EACH_FORM
@pytest.mark.parametrize(("shock", "bandwidth"), [("normal", 0.001), ("laplace", None)])
def test_the_default_is_unbiased(form, shock, bandwidth):
    study = pf.simulate.monte_carlo(
        lambda seed: quantile_panel(form, shock=shock, seed=seed),
        lambda frame: fit(frame, form, bandwidth=bandwidth),
        truth=quantile_truth(QUANTILES, shock=shock),
        reps=40,
        progress=False,
    )
    assert study.failed == 0
    assert study.table["bias"].abs().max() < 0.02


@EACH_FORM
@pytest.mark.parametrize("method", ["smoothed_gmm", "draft"])
@any_warning
def test_the_estimate_solves_the_moments_as_written(form, method):
    frame = quantile_panel(form, firms=300)
    model = FORMS[form](frame, **SPEC, method=method, bandwidth=0.1)
    estimate = model.estimate(replace(model.sample, options=(0.25,)))
    labour, capital = estimate.params.values()
    first = sm.QuantReg(frame.y, sm.add_constant(frame[["l", "k", "m"]])).fit(0.25, p_tol=1e-10)
    phi = first.fittedvalues - (form == "lp") * labour * frame.l
    omega = first.fittedvalues - labour * frame.l - capital * frame.k
    now = omega + (method == "draft") * first.resid
    rho = estimate.solutions[0].parameters[1 + (form == "acf")]
    residuals = (now - rho * omega.groupby("firm").shift()).dropna()
    if method == "smoothed_gmm":
        residuals -= (
            residuals.mean() + estimate.solutions[0].parameters[-1] * (model._columns.linear[0, 0])
        )
    errors = smoothed_step(-residuals / 0.1)[0] - 0.25
    instruments = [frame.k, phi.groupby("firm").shift()]
    instruments += [frame.l.groupby("firm").shift()] * (form == "acf")
    instruments += [1.0] * (method == "smoothed_gmm")
    assert_allclose([(z * errors).mean() for z in instruments], 0, atol=2e-4)


@EACH_FORM
def test_two_step_is_a_quantile_regression_net_of_productivity(form):
    frame = quantile_panel(form, firms=300)
    mean = {"lp": pf.LevinsohnPetrin, "acf": pf.ACF}[form]
    mean = mean(frame, **SPEC, degree=1, motion_degree=1).fit(se=None)
    slow = sm.QuantReg(frame.y - mean.productivity, sm.add_constant(frame[["l", "k"]]))
    results = fit(frame, form, method="two_step")
    assert_allclose(results.params, [slow.fit(q).params[1:] for q in QUANTILES], atol=1e-3)
    assert_allclose(results.mean_params, mean.params)


def test_the_draft_is_biased_and_says_so():
    with pytest.warns(pf.IdentificationWarning, match="inconsistent"):
        results = fit(quantile_panel("lp", firms=5000), method="draft")
    assert results.params.loc[0.1, "k"] < quantile_truth(0.1)["k"].item() - 0.03


@any_warning
@EACH_FORM
@pytest.mark.parametrize("method", ["smoothed_gmm", "two_step"])
@pytest.mark.slow
def test_every_option_recovers_a_truth_without_heterogeneity(form, method):
    frame = rich_panel(firms=2500, trend=0.01, export_effect=0.1)
    frame["y"] += 0.2 * frame.materials
    results = fit(
        panel_of(frame.assign(m=frame.m + 0.3 * (frame.industry == "wood"))),
        form,
        se="bootstrap",
        reps=25,
        free=["l", "materials"],
        degree=2,
        method=method,
        controls={"year": ("output", "motion"), "industry": "proxy"},
        motion_variables=["export"],
        instruments=[pf.Lag("l", 2), "wage", "price"] if form == "acf" else [pf.Lag("k")],
    )
    assert (results.std_errors < 0.03).all(axis=None)
    assert (abs(results.params - [0.6, 0.2, 0.4]) < 4 * results.std_errors).all(axis=None)


@any_warning
@EACH_FORM
@pytest.mark.parametrize(
    "options", [{}, {"method": "two_step"}, {"instruments": [pf.Lag("k")], "bandwidth": 0.4}]
)
def test_a_draw_is_a_fit_to_the_resampled_firms(form, options):
    frame, options = quantile_panel(form, firms=500), {"bandwidth": 0.25, "degree": 1} | options
    model = FORMS[form](frame, **SPEC | options)
    draw = model.fit(quantiles=QUANTILES, reps=2, progress=False).draws.iloc[0]
    counts = bootstrap(
        lambda samples: [s.firm_weights for s in samples],
        model.sample,
        reps=2,
        seed=0,
        n_jobs=1,
        progress=False,
    )[0]
    resampled = frame.loc[np.repeat(np.arange(1, 501), counts.astype(int))].reset_index()
    resampled["firm"] = np.repeat(np.arange(500), 10)
    assert_allclose(fit(panel_of(resampled), form, **options).params.stack(), draw, atol=1e-5)


@any_warning
@settings(max_examples=6)
@given(shifts=st.lists(st.floats(-15, 15), min_size=4, max_size=4), seed=st.integers(0, 99))
def test_units_row_order_and_labels_change_nothing(shifts, seed):
    frame = quantile_panel("acf", firms=200)[["y", "l", "k", "m"]]
    moved = (frame + shifts).sample(frac=1, random_state=seed).rename(lambda i: -i, level="firm")
    assert_allclose(fit(moved, "acf").params, fit(frame, "acf").params, atol=1e-6)


def test_bands_tests_and_tables(drawn):
    drawn = pickle.loads(pickle.dumps(drawn))
    pointwise, uniform = drawn.conf_int(0.9), drawn.conf_int(0.9, uniform=True)
    draws = drawn.draws.xs("k", axis=1, level=1)
    assert_allclose(pointwise["k"].T, draws.quantile([0.05, 0.95]))
    inside = (draws >= uniform["k"]["lower"]) & (draws <= uniform["k"]["upper"])
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.011)
    assert_allclose(drawn.std_errors["k"], draws.std())
    sums = drawn.draws.T.groupby(level=0).sum().T
    assert_allclose(drawn.table["returns to scale"]["std_error"], sums.std())
    assert_allclose(drawn.returns_to_scale, drawn.params.sum(axis=1))
    assert drawn.equality_test().pvalue < 0.02
    assert "Equal across quantiles: k" in drawn.summary()
    assert len(drawn.plot(parameter="returns to scale", uniform=True).collections) == 1


@pytest.mark.slow
@any_warning
def test_the_equality_test_keeps_its_size():
    pvalues = [
        fit(quantile_panel("lp", firms=300, heterogeneous=False, seed=seed), se="auto", reps=39)
        .equality_test()
        .pvalue
        for seed in range(100)
    ]
    assert 0.02 <= np.mean(np.array(pvalues) <= 0.1) <= 0.17


def test_draws_do_not_depend_on_the_number_of_jobs(drawn):
    model = pf.QuantileLP(quantile_panel("lp"), **SPEC)
    again = model.fit(quantiles=QUANTILES, reps=100, n_jobs=2, progress=False)
    assert_array_equal(again.draws, drawn.draws)


@any_warning
def test_crossing_quantiles_get_a_warning():
    model = pf.QuantileACF(quantile_panel(firms=30), **SPEC, degree=3)
    with pytest.warns(pf.IdentificationWarning, match=r"0\.5 and 0\.52 cross in"):
        model.fit(quantiles=[0.5, 0.52], se=None)


@any_warning
def test_a_quantile_without_a_root_is_nan_and_spares_the_others(chilean):
    model = pf.QuantileLP(chilean, output="Y", free=["fX1", "fX2"], state="sX", proxy="pX")
    with pytest.warns(pf.ConvergenceWarning, match=r"no solution .* at quantile 0\.2,"):
        results = model.fit(quantiles=[0.2, 0.7, 0.8], reps=40, progress=False)
    assert not results.converged
    assert results.std_errors.notna().all(axis=1).tolist() == [False, True, True]
    assert results.conf_int(uniform=True).loc[0.7].notna().all()


def test_innovations_whose_spread_varies_get_a_warning(spanish):
    with pytest.warns(pf.ProdfnWarning) as given:
        fit(spanish, free="n", proxy="i")
    assert any("spread of productivity's innovations" in str(w.message) for w in given)


@any_warning
@pytest.mark.parametrize("method", ["smoothed_gmm", "two_step"])
def test_overrides_are_honoured(method):
    class Quadratic(pf.QuantileLP):
        def first_stage_basis(self, sample):
            k, m = sample["k"], sample["m"]
            return np.column_stack([k, m, k * k, k * m, m * m])

        def instruments(self, sample):
            return sample.matrix(["k", pf.Lag("k")])

    frame = quantile_panel("lp", firms=300)
    expected = fit(frame, method=method, degree=2, instruments=[pf.Lag("k")])
    found = Quadratic(frame, **SPEC, method=method).fit(quantiles=QUANTILES, se=None)
    assert_allclose(found.params, expected.params, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"quantiles": [10, 50]}, r"quantile must be a number in \(0, 1\)"),
        ({}, {"quantiles": []}, "at least one quantile"),
        ({}, {"se": "analytic"}, "se='bootstrap'"),
        ({"method": "gmm"}, {}, "method must be one of"),
        ({"bandwidth": 0}, {}, "bandwidth must be"),
        ({"free": ["l", "m"], "degree": 1}, {}, "leaves nothing for productivity"),
    ],
)
def test_bad_arguments(options, arguments, message):
    with pytest.raises(pf.SpecificationError, match=message):
        pf.QuantileLP(quantile_panel("lp", firms=50), **SPEC | options).fit(**arguments)
