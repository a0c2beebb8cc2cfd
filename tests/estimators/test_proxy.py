"""The proxy estimators and their options, against slow versions and simulated truths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from tests.designs import (
    PROXY_METHODS,
    SPEC,
    any_warning,
    assert_near_truth,
    fit,
    panel_of,
    rich_panel,
    several_roots,
)
from tests.estimators.slow_proxy import slow_fit

pytestmark = several_roots
BOTH_FORMS = pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF])


def assert_capital_is_biased(results):
    assert abs(results.params["k"] - 0.4) > 5 * results.std_errors["k"]


@BOTH_FORMS
@pytest.mark.filterwarnings("ignore:The elasticity of .* is weakly identified")
@pytest.mark.parametrize("exit", [False, True])
@pytest.mark.parametrize("extras", [False, True])
def test_equals_the_slow_version(firms, method, exit, extras):
    options = {"controls": "year", "motion_variables": "export"} if extras else {}
    results = fit(firms, method, degree=2, exit=exit, **options)
    expected = slow_fit(firms, method is pf.ACF, [0.6, 0.4], exit, years=extras, export=extras)
    assert_allclose(results.params, expected, atol=1e-6, rtol=0)


@any_warning
@pytest.mark.parametrize("method", PROXY_METHODS)
@given(
    shifts=st.lists(st.floats(-1000, 1000), min_size=4, max_size=4),
    options=st.sampled_from(
        [{}, {"exit": True}, {"instruments": [pf.Lag("k")]}, {"free": ["l", "m"]}]
    ),
)
def test_a_change_of_units_changes_nothing(firms, method, shifts, options):
    if "free" in options:
        options = options | {"output": "gross", "free": ["l", "materials"], "proxy": "materials"}
    columns = ["y", "l", "k", "m", "gross", "materials"]
    moved = firms.assign(**{c: firms[c] + shifts[i % 4] for i, c in enumerate(columns)})
    found, expected = fit(moved, method, **options), fit(firms, method, **options)
    assert_allclose(found.params, expected.params, atol=1e-6, rtol=0)
    assert_allclose(found.std_errors, expected.std_errors, rtol=1e-4)


def test_olley_pakes_recovers_the_truth_from_investment():
    frame = pf.simulate.acf_panel(2, firms=20_000, adjustment_cost_sd=0)
    assert_near_truth(pf.OlleyPakes(frame, **SPEC | {"proxy": "i"}).fit(), most_error=0.05)


@BOTH_FORMS
def test_several_inputs_of_each_kind(method):
    frame = rich_panel(firms=4000)
    other = rich_panel(firms=4000, seed=1).rename(columns={"l": "l2", "k": "k2"})
    frame = frame.merge(other[["firm", "year", "l2", "k2"]])
    frame["y"] += 0.1 * frame.l2 + 0.2 * frame.k2
    results = fit(frame, method, free=["l", "l2"], state=["k", "k2"])
    assert list(results.params.index) == ["l", "l2", "k", "k2"]
    assert_near_truth(results, {"l": 0.6, "l2": 0.1, "k": 0.4, "k2": 0.2})


@pytest.mark.parametrize("method", PROXY_METHODS)
def test_gross_output_with_a_separate_proxy(method):
    results = fit(rich_panel(firms=3000), method, output="gross", free=["l", "materials"])
    assert_near_truth(results, {"l": 0.3, "materials": 0.5, "k": 0.2})


@BOTH_FORMS
def test_gross_output_with_materials_as_the_proxy(method):
    spec = {"output": "gross", "free": ["l", "materials"], "proxy": "materials"}
    with pytest.warns(pf.IdentificationWarning, match="Gandhi, Navarro and Rivers"):
        results = fit(rich_panel(firms=3000), method, **spec, controls={"price": "proxy"})
    assert_near_truth(results, {"l": 0.3, "materials": 0.5, "k": 0.2})


@any_warning
@BOTH_FORMS
@pytest.mark.slow
def test_year_effects_remove_the_bias_of_a_common_trend(method):
    frame = rich_panel(firms=10_000, trend=0.05)
    assert_capital_is_biased(fit(frame, method))
    assert_near_truth(fit(frame, method, controls=["year"]))
    assert_near_truth(fit(frame, method, controls={"year": ("proxy", "motion")}))


@BOTH_FORMS
@pytest.mark.parametrize("stages", ["output", ("output", "motion")])
def test_output_controls_absorb_any_deflator(firms, method, stages):
    controls = dict.fromkeys(["year", "industry", "price"], stages)
    deflator = np.sin(firms.year) + (firms.industry == "wood") + 0.3 * firms.price
    found = fit(firms.assign(y=firms.y + deflator), method, controls=controls)
    expected = fit(firms, method, controls=controls)
    assert_allclose(found.params, expected.params, atol=1e-7)
    shift = found.control_effects - expected.control_effects
    shift += found.period_effects - expected.period_effects
    assert_allclose(shift, deflator - deflator.mean(), atol=1e-8)
    name = "price" if stages == "output" else "price (first stage)"
    assert found.auxiliary.estimate[name] == pytest.approx(0.3, abs=0.03)


def test_codes_are_categorical_only_when_declared(firms):
    coded = firms.assign(industry=firms.industry.map({"food": 311, "metal": 381, "wood": 331}))
    expected = fit(firms, controls="industry").params
    assert_allclose(fit(coded, controls="industry", categorical="industry").params, expected)
    assert_allclose(fit(coded.astype({"industry": str}), controls="industry").params, expected)
    with pytest.warns(pf.DataWarning, match="'industry' looks like a code"):
        fit(coded, controls="industry")


@any_warning
@BOTH_FORMS
@pytest.mark.parametrize("interactions", [False, True])
def test_exporting_in_the_law_of_motion(method, interactions):
    frame = rich_panel(firms=4000, export_effect=0.2)
    assert_capital_is_biased(fit(frame, method))
    results = fit(frame, method, motion_variables="export", motion_interactions=interactions)
    assert_near_truth(results)
    assert results.auxiliary.estimate["export[t-1]"] == pytest.approx(0.2, abs=0.015)
    assert results.persistence == pytest.approx(0.7, abs=0.02)
    assert ("omega[t-1]*export[t-1]" in results.auxiliary.index) == interactions
    assert "export[t-1]^2" not in results.auxiliary.index


@BOTH_FORMS
@pytest.mark.slow
def test_the_exit_correction_removes_the_selection_bias(method):
    frame = rich_panel(firms=20_000, periods=4, selection=0.3)
    with pytest.warns(pf.IdentificationWarning, match="Which firms exit"):
        assert_capital_is_biased(fit(frame, method))
    assert_near_truth(fit(frame, method, exit=True))


def test_a_gap_or_a_dropped_row_is_no_exit(firms):
    frame = firms.copy()
    is_last = frame.year == frame.groupby("firm").year.transform("max")
    frame["leaves"] = (is_last & (frame.year < 2007)).astype(int)
    frame.loc[is_last & (frame.firm % 3 == 0), "m"] = -np.inf
    assert_array_equal(fit(frame, exit=True).params, fit(frame, exit="leaves").params)
    assert fit(frame, exit=True).survival.dropna().between(0, 1).all()


@pytest.mark.slow
@BOTH_FORMS
def test_hansens_j_keeps_its_size_and_detects_a_bad_instrument(method):
    spares = {"instruments": [pf.Lag("k"), pf.Lag("l", 2)], "degree": 1, "motion_degree": 1}
    with pytest.warns(pf.IdentificationWarning):  # noqa: PT031
        tests = [fit(rich_panel(500, seed=s), method, **spares).j_test for s in range(100)]
        bad = fit(rich_panel(500), method, instruments=["omega", pf.Lag("k"), "wage"])
    assert {test.df for test in tests} == {2}
    # A mean of 100 draws of chi-squared(2) has a deviation of 0.2.
    assert np.mean([test.statistic for test in tests]) == pytest.approx(2, abs=0.6)
    assert bad.j_test.pvalue < 1e-6
    assert "Hansen's J rejects" in bad.summary()


def test_spare_instruments_sharpen_acf():
    frame = rich_panel(firms=3000)
    plain, sharp = fit(frame, pf.ACF), fit(frame, pf.ACF, instruments=["wage"])
    assert_near_truth(sharp)
    assert plain.j_test is None
    assert sharp.std_errors["l"] < 0.75 * plain.std_errors["l"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 0}, "degree must be a whole number of at least 1"),
        ({"motion_degree": 2.5}, "motion_degree must be"),
        ({"state": []}, "at least one state"),
        ({"proxy": "k"}, "'k' is named more than once"),
        ({"free": ["l", "k"]}, "'k' is named more than once"),
        ({"proxy": []}, "at least one proxy"),
        ({"controls": "l"}, "'l' is named more than once"),
        ({"controls": {"year": "second"}}, "'output', 'proxy', 'motion', not 'second'"),
        ({"controls": {"year": ("output", "proxy")}}, "cannot enter as both"),
        ({"categorical": "industry"}, "add it to controls"),
        ({"near": {"labour": 1}}, "'labour', which is not an input"),
        ({"se": "robust"}, "se must be one of"),
    ],
)
def test_bad_options(firms, options, message):
    with pytest.raises(pf.SpecificationError, match=message):
        fit(firms, **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"c": 1.0}, {"controls": "c"}, "'c' is constant"),
        ({"c": lambda f: 2 * f.k}, {"controls": {"c": "output"}}, "'c' is collinear"),
        ({"c": lambda f: 2 * f.k}, {"controls": {"c": "motion"}}, "'k' is collinear with.*'c'"),
        (
            {"c": lambda f: f.wage.astype(object).mask(f.index == 3, ".")},
            {"controls": "c"},
            "row 3",
        ),
        (
            {"c": lambda f: f.industry},
            {"controls": {"c": "proxy", "industry": "output"}},
            "overlap",
        ),
        ({"c": lambda f: f.year % 3}, {"controls": "year", "instruments": "c"}, r"c\[t\]' is coll"),
        ({"c": 0.0}, {"motion_variables": "c"}, "'c' is constant"),
        ({"c": lambda f: -f.k}, {"instruments": "c"}, "collinear"),
        ({}, {"instruments": [pf.Lag("l", 9)]}, "Too few lags"),
        ({"c": 0}, {"exit": "c"}, "'c' shows 0 exits"),
        ({"c": 1}, {"exit": "c"}, "'c' must be 1 in a firm's last period"),
    ],
)
def test_bad_option_columns(firms, columns, options, message):
    with pytest.raises(pf.DataError, match=message):
        fit(firms.assign(**columns), **options)


def test_one_firm_has_no_clustered_errors():
    model = pf.OLS(pf.simulate.acf_panel(firms=1, periods=30), output="y", state="k")
    with pytest.raises(pf.DataError, match="one firm"):
        model.fit()


@several_roots
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_errors_do_not_depend_on_the_units_of_a_motion_variable(firms, unit):
    options = {"motion_variables": ["rd"], "motion_interactions": True}
    plain, scaled = (fit(firms.assign(rd=u * np.exp(firms.wage)), **options) for u in (1, unit))
    assert_allclose(scaled.std_errors, plain.std_errors, rtol=1e-5)


def test_the_effect_of_a_control_that_firms_see_is_reported():
    frame = rich_panel(firms=2000)
    frame[["y", "m"]] += 0.2 * frame[["price"]].to_numpy()
    results = fit(frame, controls=["price"])
    estimates = results.auxiliary["estimate"]
    assert "price" not in estimates
    assert estimates["price (first stage)"] + estimates["price[t]"] == pytest.approx(0.2, abs=0.02)


def test_stray_rows_after_the_last_period_do_not_pass_for_mass_exit(firms):
    last = firms[firms.year == 2007]
    frame = firms.drop(last.index[2:])
    with pytest.warns(pf.DataWarning, match="count as exits after 2006"):
        results = fit(frame, exit=True, degree=1)
    assert " exits, from" in results.summary()


def test_a_gross_outlier_gets_a_warning(firms):
    frame = firms.copy()
    frame.loc[17, "k"] = 25
    with pytest.warns(pf.DataWarning, match=r"'k' is far from .* 1 row\. See row 17: 25"):
        pf.OLS(panel_of(frame), output="y", free="l", state="k").fit()


def test_near_needs_names(firms):
    with pytest.raises(pf.SpecificationError, match="near must map names to numbers"):
        fit(firms, near=(0.6, 0.4))
