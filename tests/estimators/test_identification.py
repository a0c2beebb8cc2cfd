"""Each doubt is raised where it is due and nowhere else, and its remedy works when followed."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, rich_panel
from tests.families import TRUTH, model_of, responsive_panel

pytestmark = any_warning
RIVALS = {"persistence": 0.8, "keep": 0.9, "capital_sd": 0.0}
FLAT = {"persistence": 0.8, "keep": 0.65, "invest": 0.4, "capital_sd": 0.0, "noise": 0.3}


def said(results, pattern):
    return [str(w) for w in results.warnings if re.search(pattern, str(w))]


def misses(results):
    return (abs(results.params - TRUTH) > 1.96 * results.std_errors).to_numpy()


@pytest.mark.parametrize("method", [pf.ACF, pf.OlleyPakes, pf.Wooldridge])
def test_sound_designs_are_quiet(method):
    fits = [model_of(method, seed, {}).fit() for seed in range(10)]
    assert sum(bool(fit.warnings) for fit in fits) <= 1
    assert all(fit.identification["statistic"].notna().all() for fit in fits)


@pytest.mark.parametrize(("method", "design"), [(pf.ACF, {"own": 0.004}), (pf.OlleyPakes, FLAT)])
def test_hard_designs_miss_often_but_rarely_in_silence(method, design):
    fits = [model_of(method, seed, design).fit() for seed in range(30)]
    missed = np.array([misses(fit) for fit in fits])
    assert missed.mean(axis=0).max() > 0.15
    assert missed[[not fit.warnings for fit in fits]].sum(axis=0).max(initial=0) <= 4


def test_the_line_in_the_warning_selects_the_rival_and_one_of_the_two_is_true():
    fits = {seed: model_of(pf.ACF, seed, RIVALS).fit() for seed in range(10)}
    warned = {seed: fit for seed, fit in fits.items() if said(fit, "Report both")}
    assert len(warned) >= 5
    covered = []
    for seed, fit in warned.items():
        line = re.search(r"near=(\{.*?\})", said(fit, "Report both")[0])
        frame = responsive_panel(seed, **RIVALS, wage_sd=0.3)
        other = pf.ACF(frame, **SPEC, near=ast.literal_eval(line[1])).fit()
        assert_allclose(other.params, fit.rivals[["l", "k"]].iloc[0], atol=1e-6)
        assert not said(other, "Report both")
        covered.append(not misses(fit)[1] or not misses(other)[1])
    assert np.mean(covered) >= 0.8


def test_least_squares_passes_over_a_lowest_minimum_that_is_implausible():
    design = {"keep": 0.95, "invest": 0.2, "capital_sd": 0.0, "labour_sd": 0.3}
    differ = 0
    for seed in range(8):
        frame, spec = responsive_panel(seed, **design), SPEC | {"proxy": "i"}
        fit = pf.OlleyPakes(frame, **spec).fit()
        lowest = fit.roots.loc[fit.roots["criterion"].idxmin(), ["l", "k"]].to_dict()
        near = pf.OlleyPakes(frame, **spec, near=lowest).fit()
        assert near.roots["criterion"].idxmin() == 0
        assert fit.params["k"] == pytest.approx(0.4, abs=0.15)
        differ += near.params["k"] < 0
    assert differ


@pytest.mark.parametrize(("method", "design"), [(pf.ACF, {"own": 0.004}), (pf.OlleyPakes, FLAT)])
def test_the_s_test_keeps_its_size_where_the_usual_interval_fails(method, design):
    models = (model_of(method, seed, design) for seed in range(30))
    assert sum(model.s_test({"l": 0.6, "k": 0.4}).pvalue < 0.05 for model in models) <= 4


@pytest.mark.parametrize("method", [pf.OlleyPakes, pf.Wooldridge, pf.TranslogACF])
def test_the_s_test_accepts_the_truth_and_rejects_what_is_far(method):
    models = [model_of(method, seed, {}) for seed in range(8)]
    assert sum(model.s_test({"l": 0.6, "k": 0.4}).pvalue < 0.05 for model in models) <= 2
    assert sum(model.s_test({"l": 0.6, "k": 0.7}).pvalue < 0.05 for model in models) >= 6


def test_a_robust_set_is_near_the_usual_interval_where_that_is_sound():
    model = model_of(pf.OlleyPakes, 0, {})
    found, usual = model.robust_set(points=200, progress=False).table, model.fit().conf_int()
    # A projection in two dimensions is wider by the root of 5.99 over 3.84.
    assert_allclose((found.upper - found.lower) / (usual.upper - usual.lower), 1.25, rtol=0.1)


def test_following_the_advice_on_gross_output_gives_the_truth():
    frame = pf.Panel(rich_panel(firms=3000), firm="firm", time="year")
    spec = {"output": "gross", "free": ["l", "materials"], "state": "k", "proxy": "materials"}
    (advice,) = said(pf.ACF(frame, **spec, instruments=["price"]).fit(), "also an input")
    assert "instruments=['price'], controls={'price': 'proxy'}" in advice
    fit = pf.ACF(frame, **spec, instruments=["price"], controls={"price": "proxy"}).fit()
    assert not said(fit, "also an input")
    assert fit.params["materials"] == pytest.approx(0.5, abs=0.03)


def test_the_translog_counts_rows_with_a_negative_elasticity():
    frames = (pf.simulate.acf_panel(firms=80, measurement_error=0.5, seed=s) for s in range(20, 28))
    fits = [pf.TranslogACF(frame, **SPEC).fit() for frame in frames]
    many = [fit for fit in fits if (fit.elasticities < 0).any(axis=1).mean() > 0.2]
    assert many
    assert all(said(fit, "negative") for fit in many)


def test_grouped_fits_show_both_checks():
    frames = [responsive_panel(0, wage_sd=sd).reset_index() for sd in (0.3, 0.002)]
    frames[1]["firm"] += 1000
    frame = frames[0].assign(sector="sound").merge(frames[1].assign(sector="weak"), how="outer")
    groups = pf.fit_by_group(pf.ACF, pf.Panel(frame, firm="firm", time="year"), by="sector", **SPEC)
    assert groups.status["identification"].tolist() == ["fair", "weak"]
    assert groups.status["rivals"].tolist() == [len(f.rivals) for f in groups.fits.values()]


@pytest.mark.parametrize("method", [pf.QuantileLP, pf.QuantileACF])
def test_quantiles_choose_a_cubic_only_for_a_curved_proxy(method):
    frame = responsive_panel(0, firms=1500, wage_sd=0.15)
    frame["m"] = frame["i"]
    frame["l"] += np.random.default_rng(0).normal(0, 0.01, len(frame))
    assert method(frame, **SPEC).options.degree == 1
    frame["m"] = np.cbrt(frame["i"])
    fits = (method(frame, **SPEC, degree=d).fit(quantiles=0.5, se=None) for d in (None, 1))
    default, linear = (np.abs(fit.params.to_numpy() - TRUTH).max() for fit in fits)
    assert default < 0.05 < linear


@pytest.mark.parametrize(("method", "form"), [(pf.QuantileLP, "lp"), (pf.QuantileACF, "acf")])
@pytest.mark.slow
def test_the_s_test_of_a_quantile_is_chi_squared_at_the_truth(method, form):
    truth = pf.simulate.quantile_truth([0.25]).iloc[0]
    frames = (pf.simulate.quantile_panel(form, firms=300, seed=seed) for seed in range(60))
    models = [method(frame, **SPEC, degree=1) for frame in frames]
    tests = [model.s_test(truth.to_dict(), quantile=0.25) for model in models]
    assert {test.df for test in tests} == {2}
    assert np.mean([test.statistic for test in tests]) == pytest.approx(2, abs=0.7)
    far = (truth + 0.25).to_dict()
    assert np.mean([model.s_test(far, quantile=0.25).pvalue < 0.05 for model in models[:10]]) > 0.7


def test_a_weak_quantile_fit_warns_and_its_robust_set_holds_the_truth():
    models = (model_of(pf.ACF, seed, {"own": 0.002, "firms": 200}) for seed in range(5))
    models = [pf.QuantileACF(model.panel, **SPEC, degree=1) for model in models]
    weak = [model for model in models if said(model.fit(quantiles=0.5, reps=2), "weakly ident")]
    assert len(weak) >= 3
    table = weak[0].robust_set(quantile=0.5, points=60, progress=False).table
    assert ((table.lower < TRUTH) & (table.upper > TRUTH)).all()


def test_quantiles_report_persistence():
    fit = pf.QuantileLP(model_of(pf.OlleyPakes, 0, {}).panel, **SPEC | {"proxy": "i"}).fit(se=None)
    assert_allclose(fit.persistence, 0.7, atol=0.05)


def test_the_s_test_of_gnr_accepts_the_truth_and_rejects_what_is_far():
    accepted, rejected = [], []
    for seed in range(10):
        frame = responsive_panel(seed, invest=0.0)
        rest = frame.i - 0.2 * frame.k
        frame["m"] = (np.log(0.6) + rest) / 0.4
        frame["y"] = 0.6 * frame.m + rest + np.random.default_rng(seed).normal(0, 0.1, len(frame))
        frame["share"] = frame.m - frame.y + 0.1**2 / 2
        model = pf.GNR(frame, output="y", flexible="m", state="k", share="share", degree=2)
        accepted.append(model.s_test({"m": 0.6, "k": 0.3}).pvalue > 0.05)
        rejected.append(model.s_test({"m": 0.6, "k": 0.45}).pvalue < 0.05)
    assert sum(accepted) >= 8
    assert sum(rejected) >= 8


@pytest.mark.filterwarnings("ignore:Hansen")
def test_wooldridge_allows_for_the_bias_of_many_instruments_or_warns():
    frames = [responsive_panel(seed, labour_sd=0.3, noise=0.02) for seed in range(20)]
    fits = [pf.Wooldridge(frame, **SPEC | {"proxy": "i"}).fit() for frame in frames]
    gaps = np.array([(fit.params["l"] - 0.6) / fit.std_errors["l"] for fit in fits])
    assert gaps.mean() > 0.2
    assert (abs(gaps) < 1.96).mean() >= 0.9
    with pytest.warns(pf.IdentificationWarning, match="'l' is weakly"):
        plain = pf.Wooldridge(frames[0], **SPEC | {"proxy": "i"}, allow_for_bias=False).fit()
    assert plain.params.equals(fits[0].params)
    assert plain.std_errors["l"] < 0.8 * fits[0].std_errors["l"]
