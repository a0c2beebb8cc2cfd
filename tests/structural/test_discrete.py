"""Estimation of discrete games: real markets, known truths, and messy panels."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import prodfn as pf
from prodfn.core.data.resampling import FrameDraws
from prodfn.equilibrium import EntryGame, newton, pakes_mcguire
from prodfn.equilibrium.discrete import best_reply
from prodfn.structural import MSM, DiscreteProblem, EntryProblem, Laplace
from prodfn.structural.discrete import pseudo_likelihood
from tests.designs import any_warning
from tests.entry_games import CLUB_MOVES, CLUBS, Duopoly, Shops, many_firms

KEYS = {"market": "industry", "time": "period"}
FIRMS = ["action_0", "action_1"]
ENTRY = KEYS | {"active": FIRMS, "size": "size", "discount": 0.95}
PAYOFFS = ["monopoly", "duopoly", "entry_cost"]
# For data that the model does not quite describe, in tests of something else.
UNCHECKED = pytest.mark.filterwarnings("ignore:.*history test", "ignore:.*The data reject the game")


@pytest.fixture(scope="module")
def markets():
    return pakes_mcguire(many_firms(2)).simulate(8, industries=600, start="limit")


@pytest.fixture(scope="module")
def fit(markets):
    return EntryProblem(markets, **ENTRY).fit()


@pytest.fixture(scope="module")
def unstable():
    symmetric = newton(Duopoly())
    assert symmetric.spectral_radius > 1
    return symmetric.simulate(10, industries=2000, start="limit")


@UNCHECKED
def test_the_warehouse_clubs(reference):
    problem = EntryProblem(reference("club_stores"), **CLUBS, size_moves=CLUB_MOVES)
    npl = [-0.134605, -0.128596, -0.196705, 0.105501, 0.138516, 8.861575]
    assert_allclose(problem.fit("npl").params, npl, atol=1e-5)
    for se in ("analytic", "bootstrap"):
        epl = problem.fit(se=se)
        assert_allclose(
            epl.params, [-0.136416, -0.12988, -0.197106, 0.105594, 0.136754, 8.855498], atol=1e-5
        )
        assert_allclose(epl.std_errors, [0.030, 0.031, 0.030, 0.009, 0.030, 0.163], rtol=0.2)
    assert epl.log_likelihood == pytest.approx(-1639.130, abs=1e-3)
    # Counties do differ: two types raise the log likelihood by about 95.
    assert epl.history_test.statistic > 3
    table = epl.counterfactuals({"none": {"competition": 0.0}}, draws=10)
    assert_allclose(table.xs("active firms", level=1)["estimate"], [0.3510, 0.4000], atol=1e-4)
    with pytest.warns(pf.IdentificationWarning, match="Two steps are then biased"):
        problem.fit("two_step")
    own = EntryProblem(reference("club_stores"), **CLUBS).fit("npl").params
    assert_allclose(own, [-0.126729, -0.120701, -0.189062, 0.104197, 0.140343, 8.865176], atol=1e-5)


@pytest.mark.parametrize("shocks", ["logit", "normal"])
@UNCHECKED
def test_epl_is_maximum_likelihood_in_a_users_game_with_three_actions(shocks):
    game, names = Shops(shocks=shocks), ["margin", "crowding", "opening"]
    truth = pakes_mcguire(game)
    data = truth.simulate(5, industries=600, start="limit")
    problem = DiscreteProblem(
        data, game.replace(margin=9.0), **KEYS, actions=FIRMS, parameters=names
    )
    states = pd.MultiIndex.from_frame(data[list(game.states())])

    def cost(values):
        found = newton(game.replace(**dict(zip(names, values, strict=True))), initial=truth)
        chances = found.probabilities.loc[states]
        taken = (chances[i].to_numpy()[data.index, data[FIRMS[i]] + 1] for i in (0, 1))
        return -sum(np.log(each).sum() for each in taken) / len(data)

    fits = [problem.fit(method) for method in ("epl", "npl")]
    direct = minimize(cost, fits[0].params + 0.01, method="SLSQP", tol=1e-12)
    assert_allclose(fits[0].params, direct.x, atol=1e-4)
    for each in fits:
        assert (abs(each.params - [0.8, 0.2, 1.5]) < 3.5 * each.std_errors).all()


@pytest.mark.slow
def test_epl_recovers_an_unstable_equilibrium_and_npl_warns(unstable):
    problem = DiscreteProblem(unstable, Duopoly(), **KEYS, actions=FIRMS, parameters=PAYOFFS)
    epl = problem.fit()
    assert (abs(epl.params - [1.2, -1.2, 0.2]) < 3 * epl.std_errors).all()
    with pytest.warns(pf.ProdfnWarning, match="unstable under best replies.*method='epl'"):
        problem.fit("npl")
    with pytest.warns(pf.IdentificationWarning, match="'cheap' has at least 5 equilibria"):
        table = epl.counterfactuals({"cheap": {"entry_cost": 0.19}}, draws=5, progress=False)
    assert table.columns.name.startswith("Not unique")


def test_a_counterfactual_whose_path_turns_says_so():
    game = EntryGame(fixed_profit=(4.0, 4.0), competition=8 / np.log(2), discount=0.0)
    data = newton(game, initial=np.repeat([3.0, -3.0], 4)).simulate(4, industries=3000)
    held = {"competition": game.competition, "entry_cost": 0.0}
    results = EntryProblem(data, **KEYS, active=FIRMS, discount=0.0, fixed=held).fit(se=None)
    with pytest.warns(pf.IdentificationWarning, match="vanishes, at .* turns back"):
        table = results.counterfactuals({"tax": {"action_0": -1.0}})
    assert table.loc[("tax", "firm 1 active"), "estimate"] > 0.9


def test_payoffs_that_are_not_identified_together_are_named(unstable):
    arguments = KEYS | {"actions": FIRMS, "parameters": [*PAYOFFS, "scrap"]}
    with pytest.raises(pf.SpecificationError, match=r"'entry_cost', 'scrap'.*fixed={'scrap'"):
        DiscreteProblem(unstable, Duopoly(), **arguments).fit()
    held = DiscreteProblem(unstable, Duopoly(scrap=5), **arguments, fixed={"scrap": 0.1}).fit()
    assert held.game.scrap == 0.1
    assert list(held.params.index) == PAYOFFS


def test_only_linear_payoffs_are_taken(unstable):
    @dataclass(frozen=True)
    class Curved(Duopoly):
        def payoff(self, player, state, actions):
            return super().payoff(player, state, actions) * self.monopoly

    with pytest.raises(pf.SpecificationError, match="not linear"):
        DiscreteProblem(unstable, Curved(), **KEYS, actions=FIRMS, parameters=PAYOFFS).fit()
    with pytest.raises(pf.SpecificationError, match="'discount' changes"):
        DiscreteProblem(unstable, Duopoly(), **KEYS, actions=FIRMS, parameters="discount").fit(
            "npl"
        )


@pytest.mark.parametrize("method", ["epl", "npl", "two_step"])
def test_analytic_errors_are_those_of_the_bootstrap_with_estimated_moves(method):
    # Few moves of size and high entry costs make the moves' error matter.
    game = many_firms(2).replace(entry_cost=3.0, sizes=(0, 3), size_moves=[[0.9, 0.1], [0.1, 0.9]])
    data = pakes_mcguire(game).simulate(2, industries=20_000, start="limit")
    data.loc[(data["period"] == 1) & (data["industry"] >= 500), "industry"] += 20_000
    problem = EntryProblem(data, **ENTRY, previous=["last_0", "last_1"])
    analytic, drawn = (problem.fit(method, se=se, reps=500) for se in ("analytic", "bootstrap"))
    assert_allclose(analytic.std_errors, drawn.std_errors, rtol=0.12)
    known = EntryProblem(data, **ENTRY, previous=["last_0", "last_1"], size_moves=game.size_moves)
    assert analytic.std_errors["size"] > 1.2 * known.fit(method).std_errors["size"]


@any_warning  # repeated markets inflate the tests of the game's assumptions
def test_a_draw_is_the_fit_to_the_resampled_markets(markets):
    drawn = EntryProblem(markets, **ENTRY).fit(se="bootstrap", reps=3)._inference.draws[2]
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(3)[2])
    problem = EntryProblem(markets, **ENTRY)
    clusters = problem._markets.market
    keys = problem._cluster_counts(clusters).keys(problem._markets, clusters)
    again = FrameDraws(problem.panel, None)(rng, np.argsort(np.lexsort(keys[::-1])))
    assert_allclose(drawn, EntryProblem(again, **ENTRY).fit().params, atol=1e-4)


def test_large_games_reach_the_same_fit_without_the_matrix(markets, fit, monkeypatch):
    monkeypatch.setattr(best_reply, "MOST_DENSE", 0)
    monkeypatch.setattr(best_reply, "_FEW_STATES", 0)
    problem = EntryProblem(markets, **ENTRY)
    assert_allclose(problem.fit().table, fit.table, atol=1e-6)
    assert problem.fit("npl").converged


@settings(max_examples=5)
@given(st.integers(0, 99))
def test_order_labels_and_calendars_change_nothing(markets, fit, seed):
    messy = markets.sample(frac=1, random_state=seed)
    messy["period"] = "FY" + (2001 + messy["period"]).astype(str)
    messy["industry"] = "county " + (messy["industry"] * 7).astype(str)
    messy["action_0"] = messy["action_0"].map({0: "No", 1: "Yes"})
    messy["action_1"] = messy["action_1"].astype(bool)
    assert_allclose(EntryProblem(messy, **ENTRY).fit().table, fit.table, atol=1e-7)


@UNCHECKED
def test_gaps_give_no_lags_and_a_year_without_firms_is_kept(markets):
    data = markets.query("not (period == 3 and industry < 100)").copy()
    data.loc[data["period"] < 2, FIRMS] = 0
    results = EntryProblem(data[["industry", "period", *FIRMS]], **ENTRY | {"size": None}).fit()
    assert results.dropped == {"no earlier row": 700}
    with pytest.warns(pf.DataWarning, match="No row has a lag where 'period' is 4"):
        EntryProblem(markets.query("period != 3"), **ENTRY).fit()


def test_clusters_of_markets(markets, fit):
    twice = pd.concat([markets, markets.assign(industry=markets["industry"] + 600)])
    results = EntryProblem(twice.assign(pair=twice["industry"] % 600), **ENTRY).fit(cluster="pair")
    assert_allclose(results.table, fit.table, atol=1e-7)
    with pytest.warns(pf.InferenceWarning, match="With 5 clusters"):
        EntryProblem(markets.assign(region=markets["industry"] % 5), **ENTRY).fit(cluster="region")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"action_1": 0}, {}, "'action_1' is never active"),
        ({"action_1": lambda d: d["action_1"] * 2}, {}, "'action_1' must hold 0, 1, but"),
        ({"size": lambda d: d.index * 1.0}, {}, "qcut"),
        ({"size": lambda d: d["size"].where(d["period"] < 7, 9)}, {}, "after 'size' is 9"),
        ({}, {"size_moves": np.eye(6)}, "If a size is never seen"),
        ({}, {"size_moves": np.ones((5, 5))}, "divide each row"),
        ({}, {"fixed": {"competiton": 0}}, "Did you mean 'competition'"),
        ({"size": 2.0}, {}, "cannot identify 'action_0', 'action_1', 'size'"),
    ],
)
def test_bad_panels_get_a_clear_error(markets, change, options, message):
    with pytest.raises(pf.ProdfnError, match=message):
        EntryProblem(markets.assign(**change), **ENTRY, **options).fit()


@UNCHECKED
def test_a_size_that_is_never_seen_can_be_labelled(markets):
    moves = pd.DataFrame(many_firms(2).size_moves, range(1, 6), range(1, 6)).iloc[::-1]
    results = EntryProblem(markets.query("size < 5"), **ENTRY, size_moves=moves).fit()
    assert "16 of 20" in results.summary()
    assert abs(results.params["size"] - 1) < 3 * results.std_errors["size"]


@UNCHECKED
def test_firms_that_never_move_and_swapped_lags_warn(markets):
    frozen = markets.assign(**{f: markets.groupby("industry")[f].transform("first") for f in FIRMS})
    with pytest.warns(pf.ProdfnWarning) as caught:
        assert not EntryProblem(frozen, **ENTRY).fit().converged
    assert "never changes" in str(caught[0].message)
    assert "run off without limit, 'entry_cost'" in str(caught[1].message)
    with pytest.warns(pf.DataWarning, match="cannot follow"):
        EntryProblem(markets, **ENTRY, previous=["last_1", "last_0"]).fit()


def test_npl_that_cycles_is_marked(markets, monkeypatch):
    monkeypatch.setattr(pseudo_likelihood, "MOST_ROUNDS", 2)
    with pytest.warns(pf.ConvergenceWarning, match="NPL cycles"):
        results = EntryProblem(markets, **ENTRY).fit("npl")
    assert results.std_errors.isna().all()
    with pytest.raises(pf.EstimationError):
        results.counterfactuals({"free": {"entry_cost": 0}})


def test_counterfactuals_as_changes_or_as_a_function(fit):
    options = {"draws": 10, "start": "last", "periods": 3}
    table = fit.counterfactuals({"free": {"entry_cost": 0.0}}, **options)
    solved = fit.counterfactuals(
        lambda found: {"free": pakes_mcguire(replace(found.game, entry_cost=0.0))}, **options
    )
    assert_allclose(table, solved, atol=1e-7)
    row = table.loc[("free", "entries")]
    assert 0 < row["change_lower"] < row["change"] < row["change_upper"]


@pytest.mark.slow
def test_msm_and_laplace_agree_with_the_likelihood(markets):
    held = {"action_0": -1.9, "action_1": -1.5, "size": 1.0}
    problem = EntryProblem(markets, **ENTRY, fixed=held, size_moves=many_firms(2).size_moves)
    epl, posed = (
        problem.fit(),
        problem.moment_problem({"competition": (0, 2), "entry_cost": (0, 3)}),
    )
    quick = {"start": epl.params + 0.1, "points": 0, "starts": 1, "progress": False}
    for other in (MSM(**posed).fit(**quick), Laplace(**posed).fit(draws=800, warmup=10, **quick)):
        assert (abs(other.params - epl.params) < epl.std_errors).all()
        assert_allclose(other.std_errors, epl.std_errors, rtol=0.25)
    assert "markets" in str(pf.compare({"EPL": epl, "Laplace": other}))


def test_results_pickle_and_show_their_fit(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    cells = copy.choice_fit.query("rows > 100")
    assert abs(cells["data"] - cells["model"]).max() < 0.12
    assert len(copy.plot().collections) == 2


def test_errors_near_a_branch_point_match_the_spread_of_the_estimates():
    # An eigenvalue of ∂Ψ is 1.01 here. On the asymmetric branch, usual errors are a tenth as wide.
    symmetric, fits = newton(Duopoly()), []
    for seed in range(1000, 1030):
        data = symmetric.simulate(10, industries=1000, start="limit", seed=seed)
        problem = DiscreteProblem(data, Duopoly(), **KEYS, actions=FIRMS, parameters=PAYOFFS)
        fits.append(problem.fit())
        if "two steps" in fits[-1].summary():
            near = problem
    spread = np.std([each.params["entry_cost"] for each in fits])
    assert all(0.7 < each.std_errors["entry_cost"] / spread < 1.8 for each in fits)
    assert_allclose(near.fit(se="bootstrap").std_errors, near.fit().std_errors, rtol=0.25)
