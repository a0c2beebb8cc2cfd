import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import prodfn as pf
from tests.designs import EXPERIENCE, TRUE_POINT, any_warning

METHODS = pytest.mark.parametrize("method", ["moments", "plug_in"])


def fit(frame, point=TRUE_POINT, **options):
    return pf.Experience(frame, **EXPERIENCE | options).fit(**point)


@pytest.mark.parametrize(
    ("theta", "point"),
    [((0.55, 0.25, 0.2), TRUE_POINT), ((0.7, 0.15, 0.1), {"persistence": 0.6, "discount": 0.9})],
)
def test_the_truth_is_recovered(theta, point):
    design = dict(zip(["flexible", "capital", "experience"], theta, strict=True)) | point
    study = pf.simulate.monte_carlo(
        lambda seed: pf.simulate.experience_panel(**design, seed=seed),
        lambda frame: fit(frame, point),
        truth=dict(zip(["v", "k", "experience"], theta, strict=True)),
        reps=20,
        progress=False,
    )
    assert study.failed == 0
    assert (study.table["bias"].abs() < 0.01).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Hansen")
def test_intervals_cover_and_hansens_j_keeps_its_size():
    fits = [fit(pf.simulate.experience_panel(firms=300, seed=seed)) for seed in range(300)]
    truth = [0.55, 0.25, 0.2]
    covered = np.mean([(f.params - truth).abs() < 1.96 * f.std_errors for f in fits], axis=0)
    assert ((covered >= 0.92) & (covered <= 0.98)).all()
    assert 0.02 < np.mean([f.j_test.pvalue < 0.05 for f in fits]) < 0.09


@any_warning
@pytest.mark.parametrize("year_effects", [False, True])
def test_equals_a_slow_version_at_a_wrong_persistence(learners, year_effects):
    delta, beta = 0.65, 0.9
    wide = {name: column.unstack().to_numpy().copy() for name, column in learners.items()}
    for t in range(1, 12):
        wide["s"][:, t] = np.log(delta * np.exp(wide["s"][:, t - 1]) + np.exp(wide["q"][:, t - 1]))
    old = pd.DataFrame({name: x[:, :-1].ravel() for name, x in wide.items()})
    new = pd.DataFrame({name: x[:, 1:].ravel() for name, x in wide.items()})
    price = np.mean(np.exp(old.p) - beta * delta * np.exp(new.p))
    cost = np.mean(np.exp(old.spend - old.q) - beta * delta * np.exp(new.spend - new.q))
    gain = beta * np.mean(np.exp(new.spend - new.s))
    effects = np.tile(np.eye(11), (300, 1)) if year_effects else np.ones((len(old), 1))
    z = np.linalg.qr(np.column_stack([effects, new.k, new.s, old.q, old.v, old.k, old.s]))[0]

    def theta(free):
        return np.array([(cost - gain * free[1]) / price, *free])

    def moments(free):
        before, now = (x.q - x[["v", "k", "s"]] @ theta(free) for x in (old, new))
        terms = np.column_stack([effects, before, before**2, before**3])
        return z.T @ (now - terms @ np.linalg.lstsq(terms, now, rcond=None)[0])

    slow = theta(least_squares(moments, [0.25, 0.2], xtol=1e-14, ftol=1e-14, gtol=1e-14).x)
    point = {"persistence": delta, "discount": beta}
    assert_allclose(fit(learners, point, controls=["year"] * year_effects).params, slow, atol=1e-6)


@any_warning
def test_without_foresight_it_is_the_cost_share(learners):
    first = learners[learners.index.get_level_values("year") < 12]
    share = np.exp(first.spend - first.q).mean() / np.exp(first.p).mean()
    assert fit(learners, {"persistence": 0.8, "discount": 0}).params["v"] == pytest.approx(share)


def test_the_plug_in_form_recovers_the_truth_where_its_projections_are_right():
    results = fit(pf.simulate.experience_panel(firms=5000, price_sd=0), method="plug_in")
    assert_allclose(results.params, [0.55, 0.25, 0.2], atol=0.03)


@any_warning
@METHODS
@pytest.mark.parametrize("controls", [[], ["year"]])
def test_influence_is_the_derivative_in_firm_weights(learners, method, controls):
    model = pf.Experience(learners, **EXPERIENCE, method=method, controls=controls)
    sample = model._sample_for(None, model._assuming(persistence=0.6, discount=0.9))
    estimate = model.estimate(sample)
    direction = np.random.default_rng(0).normal(size=sample.n_firms)
    up, down = (
        model.estimate(sample.reweighted(1 + step * direction)).values(estimate.names)
        for step in (1e-4, -1e-4)
    )
    found = direction @ model.influence(sample, estimate)
    assert_allclose(found, (up - down) / 2e-4, rtol=1e-3, atol=1e-6)


def test_the_bootstrap_agrees_with_analytic_errors(learners):
    model = pf.Experience(learners, **EXPERIENCE)
    drawn = model.fit(**TRUE_POINT, se="bootstrap", progress=False)
    assert_allclose(drawn.std_errors, model.fit(**TRUE_POINT).std_errors, rtol=0.2)


@any_warning
@METHODS
@given(shifts=st.lists(st.floats(-12, 12), min_size=4, max_size=4))
def test_a_change_of_units_changes_nothing(learners, method, shifts):
    output, money, flexible, capital = shifts
    moved = learners + pd.Series(
        {"q": output, "s": output, "p": money - output, "spend": money, "v": flexible, "k": capital}
    )
    found, expected = fit(moved, method=method), fit(learners, method=method)
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.std_errors, expected.std_errors, rtol=1e-3)


def test_results_follow_their_definitions(learners):
    results = pickle.loads(pickle.dumps(fit(learners.sample(frac=1, random_state=0))))
    v, k, s = results.params
    assert results.learning_rate == pytest.approx(1 - 2 ** (-s / (v + k)))
    markups = v * np.exp(learners.p + learners.q - learners.spend)
    assert_allclose(results.markups.sort_index(), markups)
    assert (markups < 1).mean() > 0.9
    assert results.productivity.corr(learners.omega) > 0.99
    assert results.instrument_strength > 100
    assert "s for 300 firms" in results.summary()


@any_warning
def test_weak_instruments_get_a_warning(learners):
    # Experience moves almost only with capital, and nothing predicts the flexible input.
    v, omega, noise = 0.2 * np.random.default_rng(0).normal(size=(3, len(learners)))
    frame = learners.assign(v=v, q=0.5 * v + omega, p=0.0, spend=0.5 * v + omega - 0.7)
    frame["k"] = fit(frame).experience + 1e-4 * noise
    with pytest.warns(pf.ProdfnWarning) as given:
        fit(frame)
    assert any("weakly identified" in str(w.message) for w in given)


@any_warning
def test_learning_rates_by_industry_and_window():
    fast, slow = (pf.simulate.experience_panel(firms=1000, experience=e) for e in (0.25, 0.05))
    frame = pd.concat({"fast": fast, "slow": slow}, names=["industry"]).reset_index()
    frame["firm"] += 1000 * (frame.industry == "slow")
    model = pf.Experience(pf.Panel(frame, firm="firm", time="year"), **EXPERIENCE)
    table = model.learning_rates(**TRUE_POINT, by="industry")
    assert table.loc["fast", "learning_rate"] == pytest.approx(fit(fast).learning_rate)
    truth = 1 - 2 ** -(np.array([0.25, 0.05]) / 0.8)
    assert (abs(table.learning_rate - truth) < 4 * table.std_error).all()
    windows = model.learning_rates(**TRUE_POINT, by="industry", window=10)
    late = fit(fast[fast.index.get_level_values("year") >= 3])
    assert windows.loc[("fast", 3), "learning_rate"] == pytest.approx(late.learning_rate)
    assert len(windows) == 6


def test_a_group_that_fails_is_flagged(learners):
    frame = learners.assign(kind=np.where(np.arange(len(learners)) < 12, "lone", "rest"))
    with pytest.warns(pf.IdentificationWarning, match="1 of 2 groups"):
        table = pf.Experience(frame, **EXPERIENCE).learning_rates(**TRUE_POINT, by="kind")
    assert "Too few lags" in table.loc["lone", "problem"]


def test_spending_in_another_unit_of_money_gets_a_warning(learners):
    with pytest.warns(pf.ProdfnWarning) as given:
        fit(learners.assign(spend=learners.spend + np.log(1000)))
    assert any("one unit of money" in str(w.message) for w in given)


@pytest.mark.parametrize(
    ("point", "options", "message"),
    [
        ({"persistence": 1.2}, {}, r"persistence must be a number in \(0, 1\]"),
        ({"discount": -0.1}, {}, r"discount must be a number in \[0, 1\]"),
        ({"persistence": 1}, {"initial": None, "age": np.inf}, "no steady state"),
        ({}, {"gaps": "ignore"}, "gaps must be one of"),
        ({}, {"flexible": ["v", "p"]}, "exactly one column"),
        ({}, {"initial": None, "burn_in": 11}, "shorter burn_in"),
    ],
)
def test_bad_arguments(learners, point, options, message):
    with pytest.raises(pf.ProdfnError, match=message):
        fit(learners, TRUE_POINT | point, **options)
