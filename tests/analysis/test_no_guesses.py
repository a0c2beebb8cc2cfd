"""No number rests on a guess, or on what a Series remembers and a column does not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.data.groups import values_by_row
from tests.designs import SPEC, any_warning, panel_of, rich_panel
from tests.entry_points import COSTS, FIRMS, INPUTS, LOGS
from tests.stored.later_specimens import stored
from tests.stored.test_released_formats import FIRST, SECOND, THIRD

pytestmark = any_warning
FRAME = FIRMS.frame()


def growth(frame, productivity, **options):
    table = pf.olley_pakes_decomposition(panel_of(frame), productivity, size="y", **options)
    return table["mean"].diff().iloc[1:]


@pytest.mark.parametrize("method", [pf.OLS, pf.LevinsohnPetrin, pf.ACF, pf.Wooldridge])
def test_productivity_holds_growth_that_year_effects_took(method):
    spec = INPUTS if method is pf.OLS else SPEC | {"degree": 2}
    frames = FRAME, FRAME.assign(y=FRAME["y"] + 0.07 * FRAME["year"])
    slow, fast = (
        method(panel_of(x), **spec, controls=["year", "rain"]).fit(se=None) for x in frames
    )
    gain = (fast.productivity - slow.productivity).groupby(FRAME["year"]).mean()
    assert_allclose(gain.diff().dropna(), 0.07, atol=1e-6)
    net = fast.tfp(period_effects=False) - slow.tfp(period_effects=False)
    assert net.std() < 1e-6
    assert_allclose(fast.control_effects, slow.control_effects, atol=1e-6)


def test_revenues_series_still_add_up_with_year_effects():
    frame = FRAME.assign(demand=np.sin(FRAME["year"] + FRAME["firm"] % 3), market=FRAME["firm"] % 3)
    frame["y"] += 0.25 * frame["demand"]
    roles = {"labour": "l", "capital": "k", "proxy": "m", "industry_output": "demand"}
    options = {"industry": "market", "year_effects": True, "degree": 2, "labour_share": 0.5}
    fit = pf.Revenue(panel_of(frame), output="y", **roles, **options).fit(se=None)
    inputs = 0.5 * (frame["l"] - frame["k"]) + frame[["k", "demand"]] @ fit.params.to_numpy()[:2]
    rest = fit.productivity / fit.markup + fit.residuals + fit.control_effects
    assert_allclose(inputs + rest, frame["y"], atol=1e-8)


@pytest.mark.parametrize("folder", [FIRST, SECOND, THIRD], ids=lambda x: x.name)
def test_a_stored_fit_holds_its_period_effects_too(folder):
    frame = stored("panel", folder).to_frame()
    fit = stored("ols", folder)
    assert_allclose(fit.productivity, frame["y"] - frame[["l", "k"]] @ fit.params, atol=1e-10)
    assert np.ptp(fit.period_effects) > 0.01
    assert_allclose(fit.control_effects, 0, atol=1e-10)


def test_windows_come_linked():
    frame = rich_panel(firms=2000, trend=0.01).eval("y = y + 20").eval("k = k + 20")
    windows = pf.fit_by_group(
        pf.LevinsohnPetrin, panel_of(frame), window=4, fit={"se": None}, **SPEC
    )
    found = (windows.productivity - frame["omega"]).groupby(frame["year"]).mean()
    assert_allclose(found - found.iloc[0], 0.01 * np.arange(8) ** 2, atol=0.04)


def spoilt_windows(first, last):
    frame = rich_panel(firms=300, periods=10)
    frame["y"] += 3 * frame["l"] * frame["year"].between(first, last)
    return frame, pf.fit_by_group(pf.OLS, panel_of(frame), window=3, **INPUTS)


def test_plausible_only_leaves_rows_out():
    frame, windows = spoilt_windows(2008, 2009)
    kept = windows.plausible()
    lost = frame["year"] >= 2007
    for name in ("productivity", "residuals", "elasticities"):
        assert getattr(kept, name)[lost].isna().all(axis=None)
        assert_allclose(getattr(kept, name)[~lost], getattr(windows, name)[~lost])
    assert kept.dropped == {"failed or implausible group": lost.sum()}
    assert kept.plausible().productivity.equals(kept.productivity)


def test_windows_that_share_no_row_are_not_compared_over_time():
    frame, windows = spoilt_windows(2004, 2005)
    with pytest.raises(pf.DataError, match="cannot be linked"):
        growth(frame, windows.plausible())
    assert len(growth(frame[frame["year"] < 2003], windows.plausible())) == 2
    assert pf.dispersion(frame, windows.plausible())["sd"].iloc[0] < 0.5


def test_a_series_that_needs_its_fit_is_refused_until_it_does_not():
    groups = pf.fit_by_group(pf.OLS, panel_of(FRAME), by="industry", **INPUTS)
    with pytest.raises(pf.DataError, match=r"by=\['industry'\]"):
        growth(FRAME, groups.productivity)
    omega = groups.productivity
    centred = omega - omega.groupby(FRAME["industry"]).transform("mean")
    assert_allclose(growth(FRAME, centred), growth(FRAME, groups))
    weighted = pf.OLS(panel_of(FRAME), **INPUTS, weights="weight").fit()
    with pytest.raises(pf.SpecificationError, match="weights="):
        growth(FRAME, weighted.productivity)
    assert_allclose(growth(FRAME, weighted.productivity, weights="weight"), growth(FRAME, weighted))


@settings(max_examples=10)
@given(seed=st.integers(0, 999), first=st.integers(0, 2000), share=st.floats(0.3, 0.99))
def test_a_series_by_row_is_never_read_as_a_table(seed, first, share):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(year=FRAME["year"] - 2000 + first // 2)
    values = pd.Series(rng.random(len(frame)))
    shuffled = frame.sample(frac=1, random_state=rng)
    assert_allclose(
        values_by_row(panel_of(shuffled), "x", values, ["year"]), values[shuffled.index]
    )
    fewer = frame.sample(frac=share, random_state=rng)
    for data, series in ((fewer, values), (frame, values[fewer.index])):
        with pytest.raises(pf.DataError, match="rows of the frame or values of 'year'"):
            values_by_row(panel_of(data), "x", series, ["year"])
    table = pd.Series(rng.random(40), range(first // 2 - 5, first // 2 + 35))
    for each in (table, table.rename_axis("year"), values.rename_axis("year")):
        found = values_by_row(panel_of(fewer), "x", each, ["year"])
        assert_allclose(found, fewer["year"].map(each))


def test_logs_that_happen_to_add_up_to_a_hundred_are_not_shares():
    logs = np.random.default_rng(0).normal(5, 1, 20)
    frame = pd.DataFrame({"firm": range(20), "year": 1, "tfp": logs})
    frame["logs"] = logs - logs.mean() + 5.001
    frame["percent"] = (100 * np.exp(logs) / np.exp(logs).sum()).round(2)
    assert len(pf.olley_pakes_decomposition(panel_of(frame), "tfp", size="logs")) == 1
    with pytest.raises(pf.DataError, match="holds shares"):
        pf.olley_pakes_decomposition(panel_of(frame), "tfp", size="percent")


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_refused_wherever_logs_of_amounts_are_due(whole):
    frame, bills = LOGS.frame(), list(COSTS.values())
    costs = np.exp(frame[bills])
    frame = frame.assign(**whole * costs.div(costs.sum(axis=1), axis=0))
    sales = np.exp(frame["revenue"])
    cells = sales.groupby([frame["sector"], frame["year"]])
    panel = panel_of(frame.assign(share=whole * sales / cells.transform("sum"), tfp=frame["omega"]))
    roles, spent = {"output": "y", "costs": COSTS}, {"spending": "y", "revenue": "revenue"}
    of_year = sales / sales.groupby(frame["year"]).transform("sum")
    calls = [
        lambda: pf.olley_pakes_decomposition(panel, "tfp", size="share", by="sector"),
        lambda: pf.melitz_polanec_decomposition(panel, "tfp", size="share", by="sector"),
        lambda: pf.CostShares(panel, **roles),
        lambda: pf.markups(
            0.6, panel_of(frame.assign(share=whole * of_year)), **spent, cost="share"
        ),
        lambda: pf.productivity_index(panel, **roles),
        lambda: pf.hall_markup(panel, **roles, revenue="revenue", instruments="shift"),
        lambda: pf.misallocation(
            panel, value_added="share", capital="k", wage_bill="l", by="sector"
        ),
    ]
    if whole == 1:
        calls += [
            lambda: pf.markups(0.6, panel, spending=bills[0], revenue="revenue"),
            lambda: pf.neutrality_test(panel, bills=bills[:2], inputs=["l", "m"]),
            lambda: pf.roeger_markup(panel, revenue="y", bills=bills[:2], capital_cost="k"),
        ]
    for call in calls:
        with pytest.raises(pf.DataError, match="holds shares"):
            call()
