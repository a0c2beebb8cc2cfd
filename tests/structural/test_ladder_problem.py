"""Estimating the Ericson-Pakes game's costs."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import LadderGame, pakes_mcguire
from prodfn.structural import LadderProblem
from prodfn.structural.ladder.bbl import COSTS
from tests.designs import any_warning

TRUTH = LadderGame(firms=3, rungs=8, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10)
GUESS = TRUTH.replace(investment_cost=4.0, salvage=0.1, setup_cost=0.2)


@pytest.fixture(scope="module")
def found():
    return pakes_mcguire(TRUTH)


@pytest.fixture(scope="module")
def data(found):
    return found.simulate(20, industries=600, start="limit", investment_error=0.3)


@pytest.fixture(scope="module")
def forward(data):
    return LadderProblem(data, GUESS).fit(reps=40)


def assert_recovers(fit):
    assert fit.converged
    assert (
        abs(fit.params - [getattr(TRUTH, x) for x in fit.params.index]) < 3.5 * fit.std_errors
    ).all()
    assert (fit.std_errors < 0.15 * fit.params).all()


def test_forward_simulation_recovers_the_costs(forward):
    assert_recovers(pickle.loads(pickle.dumps(forward)))
    assert "industry bootstrap" in forward.summary()


def test_at_the_true_policies_it_is_exact_and_finds_the_spreads_too():
    game = TRUTH.replace(
        rungs=4, entry_state=3, salvage=3, salvage_spread=3, setup_cost=4, setup_spread=3
    )
    found = pakes_mcguire(game)
    everywhere = np.full(35, 1 / 35)
    data = found.simulate(3, industries=3000, start=everywhere)
    forward = LadderProblem(data, game, parameters=COSTS)._forward
    _, investment, stays = found.x.reshape(3, -1)[:, game._space.position(forward.decisions.states)]
    exact = forward.policies._replace(
        investment=investment, stays=stays, stays_rows=np.full(len(stays), 1e12)
    )
    truth = np.array([getattr(game, name) for name in COSTS])
    assert_allclose(forward._solve(exact, 1.1 * truth, 0), truth, rtol=1e-4)


def test_moments_recover_the_costs_though_investment_is_partly_missing(data):
    lacking = data.assign(investment=data["investment"].where(np.arange(len(data)) % 5 > 0))
    assert_recovers(LadderProblem(lacking, GUESS).fit("moments"))


@pytest.mark.slow
def test_laplace_recovers_the_costs(data):
    assert_recovers(LadderProblem(data, GUESS).fit("laplace", progress=False))


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_order_and_labels_change_nothing(data, forward, seed):
    other = data.sample(frac=1, random_state=seed).rename(columns={"period": "year"})
    other = other.assign(year=2000 + 5 * other["year"], firm=other["firm"].astype(str))
    assert_allclose(
        LadderProblem(other, GUESS, time="year", step=5).fit(se=None).params, forward.params
    )


def test_counterfactuals_have_intervals(found, forward):
    def merger(each):
        return each.merger((6, 5, 4), (5, 4))["change"]

    row = forward.counterfactuals({}, outcome=merger, draws=20).loc[
        ("benchmark", "consumer surplus")
    ]
    assert row["estimate"] == pytest.approx(merger(forward.equilibrium)["consumer surplus"])
    assert row["lower"] < row["estimate"] < row["upper"]
    assert abs(row["estimate"] - merger(found)["consumer surplus"]) < row["upper"] - row["lower"]


def test_wrong_moves_and_thin_states_warn(found, data):
    with pytest.warns(pf.IdentificationWarning, match="Rungs do not change as the game says"):
        LadderProblem(data, GUESS.replace(depreciation=0.6)).fit(se=None)
    with pytest.warns(pf.ProdfnWarning) as caught:
        LadderProblem(found.simulate(6, industries=30, start="limit"), GUESS).fit(se=None)
    assert any("states are thin" in str(each.message) for each in caught)
    with pytest.warns(pf.InferenceWarning, match="seen under 10 times"):
        LadderProblem(found.simulate(20, industries=110, start="limit"), GUESS).fit(se=None)


def test_costs_that_the_panel_cannot_show_are_named():
    game = TRUTH.replace(salvage=-50, salvage_spread=1)
    still = pakes_mcguire(game).simulate(10, industries=100, start=(4, 4, 4))
    for name, event in (("salvage", "no exit"), ("setup_cost", "no entry")):
        with pytest.raises(pf.DataError, match=event):
            LadderProblem(still, game, parameters=name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(rung=x["rung"] + 0.5), "whole numbers from 1 to 8"),
        (lambda x: x.assign(exit=0), "does not exit"),
        (lambda x: x.assign(exit=1), "still there"),
        (lambda x: x.drop(x.query("period == 5").index[:3]), "skips a period"),
        (lambda x: x.assign(industry=x["industry"] // 2), "only 3 slots"),
    ],
)
def test_bad_panels_get_a_clear_error(data, change, message):
    with pytest.raises(pf.DataError, match=message):
        LadderProblem(change(data), GUESS)


MONOPOLY = TRUTH.replace(firms=1, rungs=7, discount=0.9, market_size=1.5, setup_cost=22)


@pytest.fixture(scope="module")
def monopolists():
    return pakes_mcguire(MONOPOLY).simulate(10, industries=3000, start="limit")


def estimates(data, game=GUESS, **options):
    return LadderProblem(data, game, **options).fit(se=None).params


@pytest.mark.parametrize("final", [0, 1, np.nan, None])
def test_the_last_period_holds_no_decision(data, forward, final):
    data = data.assign(exit=data["exit"].where(data["period"] < 19, final))
    found = estimates(data.drop(columns="exit"), exit=None) if final is None else estimates(data)
    assert_allclose(found, forward.params)


def test_empty_industries_count_with_rows_of_their_own_or_without(monopolists):
    found = estimates(monopolists, MONOPOLY)
    assert_allclose(found, [1, 10, 22], rtol=0.07)
    every = pd.MultiIndex.from_product([range(3000), range(10)], names=["industry", "period"])
    stated = monopolists.merge(every.to_frame(index=False), how="right")
    has_begun = stated["firm"].notna().groupby(stated["industry"]).cummax()
    assert_allclose(estimates(stated[has_begun], MONOPOLY), found)
    assert_allclose(estimates(stated, MONOPOLY), [1, 10, 22], rtol=0.07)
    with pytest.raises(pf.DataError, match="has no label"):
        estimates(stated.assign(firm=stated["firm"].mask(stated.index == stated["firm"].idxmax())))


def test_industries_that_leave_the_sample_are_refused_until_that_is_said(data):
    end = 10 + data["industry"] % 10
    some = data[data["period"] <= end]
    is_cut_off = some["period"] == end[some.index]
    with pytest.raises(pf.DataError, match="may have left the sample"):
        estimates(some.assign(exit=some["exit"].mask(is_cut_off, 1)))
    said = some.assign(exit=some["exit"].mask(is_cut_off, 0))
    assert_allclose(estimates(said), [1, 10, 20], rtol=0.15)


@any_warning
@pytest.mark.slow
def test_clusters_allow_for_errors_in_investment_that_persist(found):
    data = found.simulate(20, industries=150, start="limit")
    errors = np.random.default_rng(0).lognormal(-0.18, 0.6, 150)
    problem = LadderProblem(
        data.assign(investment=data["investment"] * errors[data["industry"]]), GUESS
    )
    by_row, clustered = (problem.fit("moments", cluster=x) for x in (None, "industry"))
    assert clustered.std_errors["investment_cost"] > 1.5 * by_row.std_errors["investment_cost"]
    assert "clustered by industry" in clustered.summary()


@pytest.mark.slow
@any_warning
def test_moments_cover_with_few_industries(found):
    rows = []
    for seed in range(60):
        data = found.simulate(20, industries=30, start="limit", seed=seed, investment_error=0.3)
        fit = LadderProblem(data, GUESS).fit("moments", progress=False)
        covers = abs(fit.params - [1, 10, 20]) < 1.96 * fit.std_errors
        rows.append([*covers, fit.moment_results.j_test.pvalue > 0.05])
    assert np.mean(rows, axis=0).min() > 0.87


def test_a_scenario_must_change_fields_that_something_reads(data, forward):
    @dataclass(frozen=True)
    class Own(LadderGame):
        levy: float = 0.0

    fit = LadderProblem(data, Own(**GUESS.parameters)).fit(se=None)
    for changes in ({"levy": 1.0}, {"fixed_cost": 0.1, "levy": 1.0}, {"choke_price": 30.0}):
        with pytest.raises(pf.SpecificationError, match=f"'tax' changes '{[*changes][-1]}'"):
            fit.counterfactuals({"tax": changes})

    def revenue(each):
        return each.statistics()[["firms"]] * each.game.levy

    assert fit.counterfactuals({"tax": {"levy": 1.0}}, outcome=revenue)["change"].iloc[-1] > 1
