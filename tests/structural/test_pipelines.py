import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import LearningGame, RDIndustry, oblivious_equilibrium, pakes_mcguire
from prodfn.structural import MSM, RDProblem, knowledge_states, learning_problem
from tests.designs import any_warning
from tests.equilibrium.industries import DYNAMIC
from tests.structural.designs import FIRST

SECOND = {name: name for name in ("knowledge", "capital", "value_added", "rd", "investment")}


@pytest.fixture(scope="module")
def motors():
    return oblivious_equilibrium(RDIndustry.electric_motors())


@pytest.fixture(scope="module")
def swinging(motors):
    demand = np.exp(0.2 * np.random.default_rng(0).normal(size=20))
    return motors.simulate(20, start=1000, demand=demand, shock_sd=0.05)


def test_the_first_stage_recovers_scale_and_demand(swinging):
    results = pf.Revenue(swinging, **FIRST).fit()
    implied = results.implied
    assert (abs(implied.estimate - [0.975, -1 / 0.186, 1 / 0.814]) < 4 * implied.std_error).all()
    assert implied.std_error["markup"] < 0.02
    assert results.rd_test().pvalue < 0.01
    assert (results.productivity - swinging.knowledge).std() < 0.03
    assert "No spillover" in results.summary()


@any_warning
def test_the_papers_first_stage_needs_a_proxy_that_ignores_demand(swinging):
    biased = pf.Revenue(swinging, **FIRST, demand="first").fit()
    assert biased.params["industry_output"] < 0
    frame = swinging.assign(materials=swinging.knowledge + 0.3 * swinging.capital)
    assert pf.Revenue(frame, **FIRST, demand="first").fit().markup == pytest.approx(
        1 / 0.814, abs=0.02
    )


def test_what_cannot_identify_demand_is_refused(motors, swinging):
    with pytest.raises(pf.SpecificationError, match="year effects absorb"):
        pf.Revenue(swinging, **FIRST, year_effects=True)
    with pytest.raises(pf.DataError, match="stationary industry"):
        pf.Revenue(motors.simulate(10), **FIRST)
    with pytest.raises(pf.DataError, match="demand='first'"):
        pf.Revenue(swinging.query("year < 6"), **FIRST)


def test_states_follow_their_definitions(swinging):
    values = swinging.knowledge + np.random.default_rng(0).normal(0, 0.05, len(swinging))
    states = knowledge_states(swinging, values)
    first = values.xs(1, level="year")
    assert states.frontier[1] == pytest.approx(first.nlargest(50).mean())
    assert_allclose(states.knowledge.value_counts(normalize=True), 0.1, atol=1e-3)
    rises = (states.knowledge.groupby("firm").diff().groupby("firm").shift(-1)).dropna() > 0
    lowest = (states.relative <= states.relative.quantile(0.25))[rises.index]
    assert states.improvement["improving"][1] == pytest.approx(rises[lowest].mean(), abs=1e-3)
    assert states.entrants.sum() == pytest.approx(1)
    assert "quartile" in states.summary()


def test_the_moments_match_pandas_and_the_simulator(motors):
    frame = motors.simulate(6, start=3000)
    problem = RDProblem(frame, **SECOND, industry=motors.industry, entry_rate=motors.entry_rate)
    x = frame.loc[frame.xs(1, level="year").index]
    x = x.assign(
        later=x.knowledge.groupby("firm").shift(-1), ratio=x.investment / np.exp(x.capital)
    )
    stay = x.dropna()
    halves = stay.groupby(stay.knowledge > np.median(motors.industry.knowledge))
    expected = [
        (stay.rd > 0).mean(),
        (stay.rd / np.exp(stay.value_added))[stay.rd > 0].mean(),
        np.exp(x.knowledge).mean(),
        np.exp(x.knowledge).std(ddof=0),
        *((half.later == half.knowledge).mean() for _, half in halves),
        *((half.later > half.knowledge).mean() for _, half in halves),
        stay.ratio.mean(),
        (stay.ratio >= 0.3).mean(),
        (stay.ratio > 0).mean(),
        stay.ratio.corr(stay.knowledge),
        x.query("year < 6")["exit"].mean(),
    ]
    assert_allclose(problem.moments, expected)
    truth = pd.Series({name: getattr(motors.industry, name) for name in DYNAMIC})
    simulated = problem.model(truth, np.random.default_rng(1))
    assert (abs(simulated.mean() - problem.moments) < 4 * simulated.std()).all()


def test_counting_moves_gives_the_moments_of_the_same_panel(motors, monkeypatch):
    # The usual, looser equilibrium would send an odd firm elsewhere.
    monkeypatch.setattr("prodfn.structural.rd.model._MOMENT_TOLERANCE", 1e-9)
    frame = motors.simulate(6, start=motors.simulate(1, start=300), entry=False, seed=3)
    options = {"industry": motors.industry, "entry_rate": motors.entry_rate, "simulations": 1}
    problem = RDProblem(frame, **SECOND, **options)
    same_draws = SimpleNamespace(random=lambda _: np.random.default_rng(3).random((300, 6))[:, :5])
    counted = problem.model(pd.Series({"setback": motors.industry.setback}), same_draws)
    assert_allclose(counted.iloc[0], problem.moments, rtol=1e-6)


@pytest.mark.slow
@any_warning
def test_the_second_stage_recovers_the_truth_and_gives_counterfactuals(motors):
    options = {"industry": motors.industry, "entry_rate": motors.entry_rate}
    results = RDProblem(motors.simulate(6), **SECOND, **options).fit(method="msm", progress=False)
    results = pickle.loads(pickle.dumps(results))
    fit, truth = results.estimates, [getattr(motors.industry, name) for name in DYNAMIC]
    assert (abs(fit.params - truth) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.3 * np.array(truth)).all()
    assert results.entry_cost == pytest.approx(10_695, rel=0.15)
    row = results.counterfactuals(draws=10, progress=False).loc[("more entrants", "firms")]
    assert 0 < row["change_lower"] < row["change_upper"]
    assert "Entry cost" in results.summary()


@any_warning
def test_deciles_give_grids_from_the_data_and_a_warning(motors):
    frame = motors.simulate(6)
    noisy = frame.knowledge + np.random.default_rng(0).normal(0, 0.01, len(frame))
    states = knowledge_states(frame, noisy).knowledge
    known = {name: getattr(motors.industry, name) for name in DYNAMIC if name != "setback"}
    problem = RDProblem(frame, **SECOND | {"knowledge": states}, **known)
    assert_allclose(problem.model.industry.knowledge, np.unique(states))
    with pytest.warns(pf.InferenceWarning, match="grids come from the data"):
        results = problem.fit(method="msm", progress=False)
    assert list(results.estimates.params.index) == ["setback"]
    assert "grids come from the data" in results.summary()


@any_warning
def test_the_learning_game_is_recovered():
    game = LearningGame(progress_ratio=0.8, forgetting=0.08, states=15, floor=8)
    histories = pakes_mcguire(game).simulate(40, industries=300)
    fit = MSM(**learning_problem(histories, game.replace(progress_ratio=0.5))).fit(progress=False)
    assert (abs(fit.params - [0.8, 0.08]) < 4 * fit.std_errors).all()
    assert (fit.std_errors < 0.02).all()


def test_each_selection_rule_picks_its_equilibrium():
    game = LearningGame(progress_ratio=0.75, forgetting=0.023)
    histories = pakes_mcguire(game).simulate(30, industries=50)
    first, again, last = (
        learning_problem(histories, game, selection=rule)["simulate"](
            pd.Series({"forgetting": 0.023}), None
        )
        for rule in ("homotopy", lambda found: found[0], lambda found: found[-1])
    )
    assert_allclose(first, again, atol=1e-7)
    assert abs(first - last).max(axis=None) > 0.01


@any_warning
def test_the_first_stage_runs_on_several_real_industries(reference):
    frame = reference("griliches_mairesse")
    sales = np.exp(frame.ldsal).groupby([frame.sic3, frame.yr]).transform("sum")
    panel = pf.Panel(
        frame.assign(market=np.log(sales), rd=np.exp(frame.ldrnd)), firm="index", time="yr"
    )
    columns = {
        "output": "ldsal",
        "labour": "lemp",
        "capital": "ldnpt",
        "proxy": "ldinv",
        "rd": "rd",
    }
    model = pf.Revenue(
        panel,
        **columns,
        labour_share=0.55,
        industry_output="market",
        industry="sic3",
        year_effects=True,
    )
    results = model.fit()
    assert results.converged
    assert np.isfinite(results.implied).all(axis=None)

    options = {"labour_share": 0.55, "industry_output": "market", "industry": "sic3"}
    options |= columns | {"law": "printed"}
    roots = pf.Revenue(panel, **options).fit().roots
    lowest = roots.loc[roots["criterion"].idxmin()].iloc[:3].to_dict()
    nearest = pf.Revenue(panel, **options, near=lowest).fit()
    assert nearest.demand_elasticity == pytest.approx(-7.598, abs=1e-3)
    assert_allclose(nearest.params, list(lowest.values()), rtol=1e-4)
