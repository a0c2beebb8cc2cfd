"""What follows a fit keeps its warnings and its growth, and notices amounts that do not match."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.errors import collecting
from prodfn.structural import knowledge_states
from tests.designs import SPEC, any_warning, panel_of

pytestmark = any_warning
NAMES = {"flexible": "l", "spending": "wages", "revenue": "y"}


def firms(n=300, growth=0.0, seed=0):
    frame = pf.simulate.acf_panel(design=2, firms=n, seed=seed).reset_index()
    frame[["y", "m", "omega"]] += growth * frame[["year"]].to_numpy()
    return frame.assign(wages=frame.m - 0.7, sector=frame.firm % 4)


def said(results):
    return " ".join(map(str, results.warnings))


@pytest.fixture(scope="module")
def few():
    panel = panel_of(firms(20))
    with collecting():
        return panel, pf.LevinsohnPetrin(panel, **SPEC).fit()


def test_a_fits_warning_reaches_all_that_is_computed_from_it(few):
    panel, fit = few
    markups, table = pf.markups(fit, panel, **NAMES), pf.compare({"<LP>": fit})
    texts = [
        markups.summary(),
        pf.compare([markups]).to_text(),
        *(table.to_text(), table.to_html(), table.to_latex(), table.to_frame().attrs),
        pf.olley_pakes_decomposition(panel, fit, size="y").attrs,
        pf.melitz_polanec_decomposition(panel, fit.tfp(shock=True), size="y").attrs,
        pf.olley_pakes_decomposition(panel, panel.match(fit.productivity), size="y").attrs,
        knowledge_states(panel, fit.productivity).summary(),
        *(each.plot().texts[0].get_text() for each in (fit, markups)),
    ]
    for text in texts:
        assert "With 20 firms" in " ".join(str(text).split())
    assert "<LP>" not in table.to_html()
    with pytest.warns(pf.InferenceWarning, match="With 20 firms"):
        pf.melitz_polanec_decomposition(panel, fit, size="y")


def test_what_is_published_quotes_no_firm():
    frame = firms().assign(firm=lambda x: "plant " + x.firm.astype(str)).set_index(["firm", "year"])
    frame.iloc[5, frame.columns.get_loc("y")] = 12.345
    fit = pf.LevinsohnPetrin(frame, **SPEC).fit()
    assert "plant" in said(fit)
    for text in (fit.plot().texts[0].get_text(), pf.compare([fit]).to_latex()):
        assert "'y' is far" in text
        assert "plant" not in text
        assert "12.3" not in text


def test_a_sound_fits_plot_has_no_note():
    assert not pf.LevinsohnPetrin(panel_of(firms()), **SPEC).fit().plot().texts


def test_an_average_says_what_an_implausible_group_adds_and_the_advice_works():
    frame = firms(400)
    frame["y"] += 2 * frame.l * (frame.sector == 3)
    frame["wages"] = frame.y - 0.7
    fits = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="sector", **SPEC)
    found, rest = (pf.markups(x, frame, **NAMES) for x in (fits, fits.plausible()))
    share = np.exp(frame.y)[frame.sector == 3].sum() / np.exp(frame.y).sum()
    assert f"1,000 rows, with {share:.1%} of the weight, come from 1 implausible" in said(found)
    assert f"plain mean is {found.values.mean():.3g} and {rest.values.mean():.3g}" in said(found)
    assert "implausible" not in said(rest)
    assert_allclose(rest.values, found.values.mask(frame.sector == 3))
    for each, is_told in ((fits, True), (fits.plausible(), False)):
        table = pf.olley_pakes_decomposition(frame, each, size="y", by="sector")
        assert ("results.plausible()" in str(table.attrs["warnings"])) == is_told
    assert "% Warning: 3:" in fits.to_latex()


def growth(frame, productivity, **options):
    table = pf.melitz_polanec_decomposition(
        panel_of(frame), productivity, size="y", base=1, **options
    )
    return table["change"].iloc[-1]


@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF, pf.Wooldridge])
@pytest.mark.parametrize(
    "controls",
    [["year"], ["year", "age", "region"], ["t"], ["t", "age"], ["sector_year"], ["late", "t"],
     [f"t_in_{i}" for i in range(4)], {"year": ("proxy", "motion")}],
    ids=str,
)  # fmt: skip
def test_growth_keeps_the_period_effects_however_they_enter(method, controls):
    frame = firms(400, growth=0.04)
    rng, t = np.random.default_rng(0), frame.year * 1.0
    frame = frame.assign(t=t, late=1.0 * (t > 6), age=0.3 * t + rng.normal(size=len(t)))
    frame = frame.assign(
        region=np.array([*"ab"])[frame.firm % 2],
        sector_year=frame.sector.astype(str) + "/" + t.astype(str),
    )
    frame = frame.assign(**{f"t_in_{i}": t * (frame.sector == i) for i in range(4)})
    frame["y"] += 0.1 * frame.age * ("age" in controls)
    if method is pf.Wooldridge:  # it has no effect for a first year
        frame = frame.assign(year=frame.year - 1)
    fit = method(panel_of(frame), **SPEC, controls=controls).fit(se=None)
    assert growth(frame, fit) == pytest.approx(growth(frame, "omega"), abs=0.04)


def test_period_effects_count_once_in_whatever_form_they_come():
    frame = firms(growth=0.04)
    fit = pf.LevinsohnPetrin(panel_of(frame), **SPEC, controls="year").fit()
    expected = growth(frame.assign(tfp=fit.productivity), "tfp")
    forms = fit.productivity, fit.productivity + fit.control_effects, fit.tfp(period_effects=True)
    assert_allclose([growth(frame, each) for each in (fit, *forms)], expected)
    assert growth(frame, 2.5 * fit.productivity) == pytest.approx(2.5 * expected)
    net = fit.tfp(period_effects=False)
    assert growth(frame, net) == pytest.approx(growth(frame.assign(net=net), "net"))
    assert_allclose(net + fit.period_effects, fit.productivity)


@pytest.mark.parametrize("grouping", [{"by": "sector"}, {"window": 5}])
def test_grouped_fits_keep_their_period_effects(grouping):
    frame = firms(800, growth=0.04)
    fits = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), **SPEC, controls="year", **grouping)
    assert growth(frame, fits) == pytest.approx(growth(frame, "omega"), abs=0.04)


@pytest.fixture(scope="module")
def sound():
    frame = firms()
    return frame, pf.LevinsohnPetrin(panel_of(frame), **SPEC).fit()


@settings(max_examples=6)
@given(st.floats(0.03, 0.3), st.integers(1, 10))
def test_inflation_in_one_amount_is_noticed_and_in_both_is_not(sound, rate, base):
    frame, fit = sound
    prices, names = rate * (frame.year - base), NAMES | {"revenue": "sales"}
    for paid, earned in ((prices, 0), (0, prices)):
        mixed = frame.assign(wages=frame.wages + paid, sales=frame.y + earned)
        assert "deflated" in said(pf.markups(fit, mixed, **names))
    nominal = frame.assign(wages=frame.wages + prices, sales=frame.y + prices)
    assert not pf.markups(fit, nominal, **names).warnings


@pytest.mark.parametrize(
    ("factor", "words"),
    [(1.6, "gross revenue"), (4, "gross revenue"), (0.4, "few firms could set")],
)
def test_revenue_of_another_kind_than_the_fits_output_is_noticed(sound, factor, words):
    frame, fit = sound
    found = pf.markups(
        fit, frame.assign(sales=frame.y + np.log(factor)), **NAMES | {"revenue": "sales"}
    )
    assert words in said(found)


@pytest.mark.parametrize("price", ["p", None])
def test_experience_asks_for_real_prices(learners, price):
    rise = 0.06 * learners.index.get_level_values("year").to_numpy()
    names = {"output": "q", "flexible": "v", "state": "k", "spending": "spend", "initial": "s"}

    def fit(frame):
        return pf.Experience(frame, **names, price=price).fit(persistence=0.8, discount=0.95)

    nominal = fit(learners.assign(p=learners.p + rise, spend=learners.spend + rise))
    assert "rises by 6% a period. If that is inflation" in said(nominal)
    assert "inflation" in said(nominal.counterfactual())
    assert "inflation" not in said(fit(learners))


def exported(results, **rule):
    return pf.aggregates(results, **rule).tables["table"]


@given(st.integers(2, 8), st.integers(1, 12))
def test_no_exported_markup_is_one_firms_own(sound, least, size):
    frame, fit = sound
    frame = frame[frame.year < 3].assign(
        small=lambda x: x.firm <= size, total=lambda x: x.y.where(x.firm == 20)
    )
    found = pf.markups(fit, frame, **NAMES, cost="total", by="small")
    table = exported(found, least_firms=least, dominance=None)
    assert (True in table.index.get_level_values(0)) == (size >= least)
    assert table["cost"].isna().all()
    assert not np.isin(table.drop(columns="rows").round(12), found.values.round(12)).any()
    assert_allclose(table.loc[False, "median"], found.table.loc[False, "median"], rtol=0.01)


def test_dominance_withholds_only_the_mean_that_two_firms_decide(sound):
    frame, fit = sound
    giants = 9.0 * frame.firm.isin([1, 2]) * (frame.year == 2)
    found = pf.markups(fit, frame.assign(total=frame.y + giants), **NAMES, cost="total")
    assert exported(found, dominance=None).notna().all(axis=None)
    assert exported(found).isna().stack().loc[lambda x: x].index.tolist() == [(2, "cost")]
    weighted = frame.assign(weight=1 + 1e4 * (frame.firm == 1))
    with pytest.raises(pf.DataError, match="dominance"):
        exported(pf.OLS(panel_of(weighted), output="y", free="l", weights="weight").fit())


@pytest.mark.parametrize("role", ["controls", "motion_variables", "other_states"])
@pytest.mark.parametrize("value", [0, 1])
def test_a_coefficient_that_few_firms_decide_is_withheld(sound, role, value):
    frame = sound[0].assign(owned=lambda x: 1.0 * (x.firm.isin([5, 9]) == value))
    fit = pf.LevinsohnPetrin(panel_of(frame), **SPEC, **{role: "owned"}).fit()
    for least, is_shown in ((2, True), (3, False)):
        names = pf.aggregates(fit, least_firms=least).tables["auxiliary"].index
        assert any("owned" in name for name in names) == is_shown
        assert "omega[t-1]" in names


def test_the_firms_behind_bounds_and_what_follows_are_counted(learners):
    names = {"output": "q", "flexible": "v", "state": "k", "spending": "spend", "initial": "s"}
    model, point = pf.Experience(learners, **names), {"persistence": 0.8, "discount": 0.95}
    posterior = pf.bayes.posterior(model, **point, method="bootstrap", draws=5, n_jobs=1)
    for results in (model.bounds(**point), model.fit(**point).counterfactual(), posterior):
        assert isinstance(exported(results, least_firms=300), pd.DataFrame)
        with pytest.raises(pf.DataError, match="300 firms"):
            exported(results, least_firms=301)
