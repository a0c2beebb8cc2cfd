"""Quasi-differences, labour-augmenting productivity, and the test of neutrality."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import prodfn as pf
from tests import economies
from tests.estimators.test_assumptions import SPEC, panel_of, quietly, score_test

BILLS = {"wage_bill": "wages", "materials_bill": "materials"}
CES = {"output": "y", "labour": "l", "materials": "m", "state": "k", **BILLS}
PRICES = ["w", pf.Lag("w"), "pm", pf.Lag("pm")]


@cache
def augmented(firms=1000):
    frame = economies.market_power_panel(0, firms=firms, b_sd=0.4, b_growth=0.04)
    return frame.assign(weight=1 + frame.firm % 3, half=frame.firm % 2, town=frame.firm // 2)


def quasi(frame, **options):
    return pf.QuasiDifference(panel_of(frame), **SPEC, instruments=pf.Lag("m"), **options)


def ces(frame, **options):
    return pf.LabourAugmenting(panel_of(frame), **CES, instruments=PRICES, **options)


def sound(firms=600):
    frame = economies.proxy_panel(0, firms=firms, demand_sd=0.3, trend=True)
    return frame.assign(weight=1 + frame.firm % 3, half=frame.firm % 2, town=frame.firm // 2)


BOTH = pytest.mark.parametrize(("build", "make"), [(quasi, sound), (ces, augmented)])


def test_each_root_solves_the_moments_as_a_slow_version_writes_them():
    frame = economies.proxy_panel(0, gaps=True, trend=True)
    fit = quietly(pf.QuasiDifference(panel_of(frame), **SPEC).fit)
    pairs = frame.merge(frame.assign(year=frame.year + 1), on=["firm", "year"], suffixes=("", "_"))
    x = pairs - pairs.groupby("year").transform("mean")

    def moments(point):
        on_l, on_k, rho = point
        errors = x.y - on_l * x.l - on_k * x.k - rho * (x.y_ - on_l * x.l_ - on_k * x.k_)
        return x[["k", "l_", "k_"]].mul(errors, axis=0).mean().to_numpy()

    roots = fit.roots[["l", "k", "persistence"]].to_numpy()
    assert all(np.allclose(moments(root), 0, atol=1e-8) for root in roots)
    nearest = scipy.optimize.root(moments, [0.6, 0.4, 0.75]).x
    assert np.allclose(roots[0], nearest, atol=1e-6)


@BOTH
@pytest.mark.slow
def test_the_truth_is_in_the_intervals_and_in_the_robust_set(build, make):
    model, truth = build(frame := make()), frame.attrs["truth"]
    fit = model.fit()
    assert (abs(fit.params - pd.Series(truth)) < 3 * fit.std_errors).all()
    assert fit.j_test.pvalue > 0.01
    assert model.s_test(truth).pvalue > 0.01
    assert model.s_test(truth | {"k": truth["k"] + 0.3}).pvalue < 0.01
    limits = quietly(build(frame.query("firm < 300")).robust_set, 0.99).table
    assert all(limits.loc[x, "lower"] < truth[x] < limits.loc[x, "upper"] for x in truth)


@BOTH
def test_errors_agree_with_the_bootstraps_and_clusters_change_no_estimate(build, make):
    model = build(make(), weights="weight")
    usual, drawn, towns = (
        model.fit(),
        model.fit(se="bootstrap", reps=100),
        model.fit(cluster="town"),
    )
    assert np.allclose(drawn.std_errors, usual.std_errors, rtol=0.25)
    assert np.allclose(towns.std_errors, usual.std_errors, rtol=0.25)
    assert towns.params.equals(usual.params)


def test_weights_repeat_firms_in_the_first_step():
    frame = sound(200)
    repeated = pd.concat([frame[frame.weight > i].eval(f"firm = firm + {i}000") for i in range(3)])
    fits = [
        quietly(pf.QuasiDifference(panel_of(x), **SPEC, weights=weights).fit, se=None)
        for x, weights in ((frame, "weight"), (repeated, None))
    ]
    assert np.allclose(fits[0].params, fits[1].params)


def test_the_influence_on_mean_elasticities_and_substitution_is_a_derivative():
    model = pf.LabourAugmenting(panel_of(augmented(300)), **CES)  # with no spare instrument
    found, direction = model.estimate(model.sample), np.random.default_rng(0).normal(size=300)
    ends = [model.estimate(model.sample.reweighted(1 + x * direction)) for x in (1e-6, -1e-6)]
    slope = np.subtract(*(x.values(found.names) for x in ends)) / 2e-6
    assert np.allclose(direction @ model.influence(model.sample, found), slope, rtol=1e-3)


def test_markups_from_labour_and_from_materials_agree_and_have_no_trend():
    fit, panel = ces(augmented()).fit(), panel_of(augmented())
    assert fit.substitution == pytest.approx(0.5, abs=0.05)
    assert fit.elasticities["l"].corr(augmented().e_l) > 0.99
    labour, materials = (
        pf.markups(fit, panel, flexible=name, spending=bill, revenue="r", correct=False)
        for name, bill in (("l", "wages"), ("m", "materials"))
    )
    assert np.allclose(labour.values, materials.values)
    path = labour.intervals("equal")
    assert (abs(path["estimate"] - 1.25) < 0.02 + 3 * path["std_error"]).all()
    assert np.ptp(path["estimate"]) < 0.03
    growth = fit.labour_augmenting.groupby(augmented().year).mean().diff().mean()
    assert growth == pytest.approx(0.04, abs=0.01)


def test_both_work_by_group_and_in_a_table():
    panel = panel_of(augmented())
    groups = pf.fit_by_group(pf.LabourAugmenting, panel, by="half", **CES, instruments=PRICES)
    assert np.allclose(groups.params.loc[0], ces(augmented().query("half == 0")).fit().params)
    panel = panel_of(sound())
    groups = pf.fit_by_group(pf.QuasiDifference, panel, by="half", **SPEC, instruments=pf.Lag("m"))
    assert np.allclose(groups.params.loc[1], quasi(sound().query("half == 1")).fit().params)
    assert "CES" in str(pf.compare({"CES": ces(augmented()).fit(), "AR": quasi(sound()).fit()}))


def test_a_control_has_its_coefficient_and_leaves_productivity():
    frame = sound().assign(rain=lambda x: np.random.default_rng(0).normal(size=len(x)))
    fit = quasi(frame.assign(y=frame.y + 0.3 * frame.rain), controls="rain").fit()
    assert fit.auxiliary.loc["rain", "estimate"] == pytest.approx(0.3, abs=0.015)
    assert abs(fit.productivity.corr(frame.rain)) < 0.05


def test_a_rival_is_reached_by_what_its_warning_says():
    for method, spec, frame in (
        (pf.LabourAugmenting, CES, augmented()),
        (pf.QuasiDifference, SPEC, sound()),
    ):
        panel = panel_of(frame)
        fit = quietly(method(panel, **spec).fit)
        rival = fit.roots.iloc[1][list(fit.params.index)].astype(float)
        other = quietly(method(panel, **spec, near=rival.round(3).to_dict()).fit)
        assert np.allclose(other.params, rival)


@BOTH
@settings(max_examples=3)
@given(shift=st.floats(-10, 10), seed=st.integers(0, 1000))
def test_no_estimate_depends_on_units_or_order(build, make, shift, seed):
    frame = make(300)
    money = [x for x in ("y", "k", "m", "wages", "materials") if x in frame]
    other = frame.assign(**(frame[money] + shift)).sample(frac=1, random_state=seed)
    first, second = (quietly(build(x).fit).table for x in (frame, other))
    assert np.allclose(first, second, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mismeasured": "m"}, "not an input"),
        ({"mismeasured": "k"}, "Add to `instruments`"),
        ({"mismeasured": "k", "instruments": [pf.Lag("k")]}, "very error"),
        ({"period_effects": "no"}, "True or False"),
    ],
)
def test_a_bad_specification_is_refused(options, message):
    with pytest.raises(pf.SpecificationError, match=message):
        pf.QuasiDifference(panel_of(sound(100)), **SPEC, **options)


def test_bills_in_other_units_and_a_cobb_douglas_are_pointed_out():
    frame = augmented(300)
    fit = quietly(ces(frame.assign(wages=frame.wages + np.log(1000))).fit)
    assert any("same money" in str(x) for x in fit.warnings)
    assert quietly(ces(economies.market_power_panel(0, sigma=1.0)).fit).warnings
    with pytest.raises(pf.DataError, match="same in every row"):
        ces(frame.assign(wages=frame.materials - 1))


def test_the_test_of_neutrality_equals_a_slow_one_and_tells_the_two_economies_apart():
    roles = {"bills": ["wages", "materials"], "inputs": ["l", "m", "k"]}
    assert pf.neutrality_test(panel_of(augmented(300)), **roles).pvalue < 1e-6
    frame = economies.market_power_panel(0, firms=300).eval("ratio = wages - materials")
    lags = frame.groupby("firm")[["l", "m", "k"]].shift().dropna()
    now = frame.loc[lags.index]
    expected = score_test(now, "ratio", now[["l", "m", "k"]].assign(one=1), [lags[x] for x in lags])
    assert expected > 0.01
    assert pf.neutrality_test(panel_of(frame), **roles, degree=1).pvalue == pytest.approx(expected)
