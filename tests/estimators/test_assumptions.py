"""The tests of assumptions: against slow versions, on broken economies, and in every report."""

import pickle
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text

import prodfn as pf
from prodfn.core.errors import collecting
from prodfn.estimators.assumptions import SensitivityCheck
from tests import economies

SPEC = {"output": "y", "free": "l", "state": "k"}
PROXY = SPEC | {"proxy": "m"}
GROSS = {"output": "y", "flexible": "m", "state": ["l", "k"], "share": "share"}
ROWS = ["degree", "stable", "proxy", "memory", "timing"]


def panel_of(frame):
    return pf.Panel(frame, firm="firm", time="year")


def quietly(job, *arguments, **options):
    with collecting():
        return job(*arguments, **options)


def followed(method, panel, spec, remedy):
    """Type a remedy as the table gives it."""
    line = remedy if remedy.startswith("pf.") else f"method(panel, **spec, {remedy})"
    return quietly(eval(line, {"pf": pf, "method": method, "panel": panel, "spec": spec}).fit)


@cache
def permanent():
    return economies.proxy_panel(0, firms=1500, firm_sd=0.3)


def score_test(frame, outcome, basis, added, cluster="firm"):
    residuals, *added = (sm.OLS(x, basis).fit().resid for x in (frame[outcome], *added))
    sums = pd.DataFrame(np.transpose(added) * residuals.to_numpy()[:, None]).groupby(
        frame[cluster].to_numpy()
    )
    sums = sums.sum().to_numpy()
    statistic = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    return scipy.stats.chi2.sf(statistic, sums.shape[1])


@pytest.mark.parametrize("cluster", [None, "region"])
def test_the_first_stages_tests_equal_slow_ones(cluster):
    frame = economies.proxy_panel(0, firms=300, regions=100, gaps=True)
    table = quietly(pf.OlleyPakes(panel_of(frame), **PROXY, degree=2).fit, cluster=cluster)
    k, m, time = frame.k, frame.m, frame.year - frame.year.mean()

    def terms(*degrees):
        return [k**i * m ** (degree - i) for degree in degrees for i in range(degree + 1)]

    basis = np.transpose([frame.l, *terms(0, 1, 2)])
    added = {"degree": terms(3, 4), "stable": [time, time * frame.l, time * k, time * m]}
    for name, columns in added.items():
        expected = score_test(frame, "y", basis, columns, cluster or "firm")
        assert table.assumptions.loc[name, "pvalue"] == pytest.approx(expected, rel=1e-6)


def test_under_their_assumptions_the_pvalues_are_uniform_and_fits_are_quiet():
    frames = (economies.cash_panel(seed, firms=300) for seed in range(40))
    fits = [quietly(pf.LevinsohnPetrin(panel_of(x), **PROXY).fit) for x in frames]
    for name in ROWS:
        pvalues = [fit.assumptions.loc[name, "pvalue"] for fit in fits]
        assert scipy.stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert sum(bool(fit.warnings) for fit in fits) <= 4


BREAKS = {
    "errors in capital": (
        lambda: economies.proxy_panel(0, firms=3000, k_error=0.2, k_error_rho=0.7),
        pf.ACF, PROXY, "timing",
    ),
    "permanent differences": (permanent, pf.ACF, PROXY, "memory"),
    "other permanent differences": (
        lambda: economies.cash_panel(0, firms=3000, firm_sd=0.4, rho=0.7),
        pf.ACF, PROXY, "memory",
    ),
    "unseen demand": (
        lambda: economies.proxy_panel(0, firms=3000, demand_sd=0.3),
        pf.LevinsohnPetrin, PROXY, "proxy",
    ),
    "the same, in one system": (
        lambda: economies.proxy_panel(0, firms=3000, demand_sd=0.3), pf.Wooldridge, PROXY, "proxy",
    ),
}  # fmt: skip


@pytest.mark.parametrize(("make", "method", "spec", "row"), BREAKS.values(), ids=BREAKS)
def test_a_break_warns_once_and_its_remedy_finds_the_truth(make, method, spec, row):
    panel, truth = panel_of(frame := make()), pd.Series(frame.attrs["truth"])
    fit = quietly(method(panel, **spec).fit)
    found = fit.assumptions.loc[row]
    (warning,) = (x for x in fit.warnings if "reject assumptions" in str(x))
    assert found["verdict"] == "matters"
    assert found["remedy"] in str(warning)
    assert (abs(fit.params - truth) > 3 * fit.std_errors).any()
    remedied = followed(method, panel, spec, found["remedy"])
    assert np.allclose(remedied.params, found[["l", "k"]].astype(float), atol=1e-6)
    assert (abs(remedied.params - truth) < 3 * remedied.std_errors).all()


def test_following_the_remedy_for_a_stiff_polynomial_leads_to_the_truth():
    panel, spec = panel_of(economies.stiff_panel(0)), SPEC | {"proxy": "level"}
    fit = quietly(pf.OlleyPakes(panel, **spec).fit)
    assert fit.params["l"] > 0.2 + 3 * fit.std_errors["l"]
    while (row := fit.assumptions.loc["degree"])["verdict"] == "matters":
        fit = followed(pf.OlleyPakes, panel, spec, row["remedy"])
    assert abs(fit.params["l"] - 0.2) < 3 * fit.std_errors["l"]


def test_a_first_stage_that_changes_is_found_and_remedied():
    frame = economies.proxy_panel(0, firms=1000)
    panel = panel_of(frame.assign(m=frame.m * (1 + 0.1 * frame.year) - 0.1 * frame.year))
    fit = quietly(pf.LevinsohnPetrin(panel, **PROXY).fit)
    assert fit.assumptions.loc["stable", "verdict"] == "matters"
    assert fit.params["l"] > 0.63
    remedied = followed(pf.LevinsohnPetrin, panel, PROXY, fit.assumptions.loc["stable", "remedy"])
    assert np.allclose(remedied.params, [0.6, 0.4], atol=0.02)
    assert remedied.assumptions.loc["stable", "verdict"] == "untested"


def test_a_rejection_that_moves_nothing_is_quiet():
    fit = pf.LevinsohnPetrin(panel_of(economies.proxy_panel(0, firms=2000, curved=True)), **PROXY)
    row = fit.fit().assumptions.loc["degree"]
    assert row["pvalue"] < 0.01
    assert row["verdict"] == "harmless"


def test_gnr_says_how_much_of_its_shock_the_past_explains():
    fit = quietly(pf.GNR(panel_of(economies.gross_panel(0, wedge_sd=0.1)), **GROSS).fit)
    assert list(fit.assumptions.index) == [*ROWS, "share"]
    assert fit.assumptions.loc["share", "verdict"] == "matters"
    assert any("The past explains" in str(x) for x in fit.warnings)


def test_gnr_in_windows_follows_a_technology_that_drifts():
    frame = economies.gross_panel(0, firms=300)
    panel = panel_of(frame.assign(share=frame.share + 0.05 * frame.year))
    row = quietly(pf.GNR(panel, **GROSS, degree=2).fit).assumptions.loc["stable"]
    assert row["pvalue"] < 0.01
    line = row["remedy"].replace("...", "**GROSS, degree=2")
    windows = quietly(eval, line, {"pf": pf, "panel": panel, "GROSS": GROSS}).params["m"]
    assert windows.iloc[-1] > windows.iloc[0] + 0.1
    assert row["m"] == pytest.approx(windows.iloc[[0, -1]].mean())


@pytest.mark.parametrize("method", [pf.Wooldridge, pf.LevinsohnPetrin])
def test_selective_exit_is_pointed_out_and_the_remedy_helps(method):
    panel = panel_of(economies.proxy_panel(0, firms=2000, exit=True))
    fit = quietly(method(panel, **PROXY).fit)
    assert any("Which firms exit" in str(x) and "exit=True" in str(x) for x in fit.warnings)
    corrected = quietly(pf.LevinsohnPetrin(panel, **PROXY, exit=True).fit)
    assert abs(corrected.params["k"] - 0.4) < abs(fit.params["k"] - 0.4)


def test_random_exit_is_quiet():
    frame = economies.proxy_panel(0, firms=1000)
    last = np.random.default_rng(0).integers(3, 12, 1000)
    assert not pf.Wooldridge(panel_of(frame[frame.year < last[frame.firm]]), **PROXY).fit().warnings


def test_two_periods_leave_tests_undone_with_the_reason():
    table = quietly(pf.LevinsohnPetrin(panel_of(permanent().query("year < 2")), **PROXY).fit)
    rows = table.assumptions.loc[["memory", "timing"]]
    assert (rows["verdict"] == "untested").all()
    assert rows["remedy"].str.contains("three periods").all()


def test_a_second_fit_that_exceeds_the_memory_is_named_and_not_run(monkeypatch):
    model = pf.LevinsohnPetrin(panel_of(permanent()), **PROXY)
    monkeypatch.setattr("prodfn.core.jobs.memory.memory_limit", lambda: 1000 * len(permanent()))
    fit = quietly(model.fit)
    assert fit.params.equals(model.fit(checks=False).params)
    assert fit.assumptions.loc["memory", ["l", "k"]].isna().all()
    assert "memory=True finds no estimate, or exceeds the memory" in str(fit.warnings)


def test_checks_change_no_estimate_and_run_once_or_not_at_all():
    model = pf.LevinsohnPetrin(panel_of(permanent().query("firm < 500")), **PROXY)
    with mock.patch.object(
        SensitivityCheck, "__call__", autospec=True, side_effect=SensitivityCheck.__call__
    ) as judged:
        skipped = [model.fit(checks=False), model.fit(se=None)]
        assert not judged.called
        drawn = quietly(model.fit, se="bootstrap", reps=10)
        assert judged.call_count == 1
    for fit in skipped:
        assert (fit.assumptions["verdict"] == "untested").all()
        assert fit.params.equals(drawn.params)
    assert skipped[0].std_errors.equals(quietly(model.fit).std_errors)


def test_the_verdict_reaches_summaries_plots_groups_exports_and_quantiles():
    panel = panel_of(permanent().assign(half=lambda x: x.firm % 2))
    fit = quietly(pf.LevinsohnPetrin(panel, **PROXY).fit)
    assert "memory=True" in str(fit.summary())
    assert "matters" in fit.summary()._repr_html_()
    labels = [x.get_text() for x in fit.plot(kind="assumptions").figure.findobj(Text)]
    assert any("memory" in label for label in labels)
    assert pickle.loads(pickle.dumps(fit)).assumptions.equals(fit.assumptions)
    assert pf.aggregates(fit).tables["assumptions"].loc["memory", "verdict"] == "matters"
    groups = quietly(pf.fit_by_group, pf.LevinsohnPetrin, panel, by="half", **PROXY)
    own = [set(each.assumptions["verdict"]) for each in groups.fits.values()]
    worst = ["matters" if "matters" in words else "harmless" for words in own]
    assert groups.status["assumptions"].tolist() == worst
    assert "matters" in worst
    quantiles = quietly(pf.QuantileLP(panel, **PROXY, degree=3).fit, quantiles=[0.5], reps=5)
    assert quantiles.assumptions.loc["memory", "verdict"] == "matters"


@settings(max_examples=5)
@given(st.floats(-10, 10), st.integers(0, 1000))
def test_pvalues_depend_on_no_unit_order_or_label(shift, seed):
    frame = economies.cash_panel(0, firms=200)
    other = frame.assign(y=frame.y + shift, k=frame.k + shift, m=frame.m - shift, firm=-frame.firm)
    other = other.assign(year=other.year + 1990).sample(frac=1, random_state=seed)
    first, second = (quietly(pf.ACF(panel_of(x), **PROXY).fit).assumptions for x in (frame, other))
    assert np.allclose(first["pvalue"], second["pvalue"], rtol=1e-4)


@pytest.mark.parametrize("option", ["memory", "time_varying"])
@pytest.mark.parametrize("method", [pf.ACF, pf.OlleyPakes, pf.Wooldridge, pf.TranslogACF])
def test_the_remedies_errors_are_derivatives_in_the_weights(method, option):
    model = method(panel_of(economies.proxy_panel(0, firms=300)), **PROXY, **{option: True})
    found, direction = model.estimate(model.sample), np.random.default_rng(0).normal(size=300)
    ends = [model.estimate(model.sample.reweighted(1 + x * direction)) for x in (1e-4, -1e-4)]
    slope = np.subtract(*(x.values(["l", "k"]) for x in ends)) / 2e-4
    influence = model.influence(model.sample, found)[:, :2]
    # Wooldridge's errors take its weighting as given.
    room = 0.5 if method is pf.Wooldridge else 1e-3
    assert (abs(direction @ influence - slope) < room * np.linalg.norm(influence, axis=0)).all()


def test_memory_is_the_firms_past_means_in_the_law_of_motion():
    frame = economies.cash_panel(0, firms=200, firm_sd=0.3)
    means = frame.groupby("firm")[["m", "k"]].expanding().mean().droplevel(0)
    panel = panel_of(frame.join(means.add_prefix("mean ")))
    by_hand = pf.ACF(panel, **PROXY, motion_variables=["mean m", "mean k"]).fit(se=None)
    assert np.allclose(pf.ACF(panel, **PROXY, memory=True).fit(se=None).params, by_hand.params)


def test_robinsons_variant_is_two_stage_least_squares():
    frame = economies.proxy_panel(0, firms=300)
    fit = pf.Wooldridge(panel_of(frame), **PROXY, variant="robinson", degree=2).fit(checks=False)
    lags = frame.groupby("firm").shift().dropna()
    now = frame.loc[lags.index]
    terms = [lags.k**i * lags.m**j for i in range(3) for j in range(3 - i)]
    regressors, instruments = (np.transpose([x, now.k, *terms]) for x in (now.l, lags.l))
    expected = np.linalg.solve(instruments.T @ regressors, instruments.T @ now.y)[:2]
    assert np.allclose(fit.params, expected)


def test_the_dynamic_variant_adds_moments_and_loses_no_rows():
    panel = panel_of(economies.proxy_panel(0, firms=1000, gaps=True))
    usual, dynamic = (pf.Wooldridge(panel, **PROXY, variant=x).fit() for x in ("system", "dynamic"))
    assert dynamic.j_test.df > usual.j_test.df
    assert dynamic.productivity.count() == usual.productivity.count()
    assert (abs(dynamic.params - [0.6, 0.4]) < 3 * dynamic.std_errors).all()


def test_sound_translogs_and_harmless_backcasts_seldom_warn():
    frames = (panel_of(economies.translog_panel(seed)) for seed in range(15))
    assert sum(bool(quietly(pf.TranslogACF(x, **PROXY).fit).warnings) for x in frames) <= 2
    spec = {"output": "q", "flexible": "v", "state": "k", "spending": "spend"}
    models = (pf.Experience(panel_of(economies.learning_panel(x)), **spec) for x in range(15))
    fits = (
        quietly(x.fit, persistence=economies.DELTA, discount=economies.DISCOUNT) for x in models
    )
    assert sum(bool(fit.warnings) for fit in fits) <= 3
