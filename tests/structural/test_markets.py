"""Discrete games on markets that differ, and by the full likelihood."""

import itertools
import math
import os
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import DiscreteGame, pakes_mcguire
from prodfn.equilibrium.discrete import best_reply
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.structural import DiscreteProblem
from prodfn.structural.discrete import pseudo_likelihood
from tests.entry_games import (
    THREE,
    Burgers,
    Bus,
    burger_problem,
    entry_problem,
    read_buses,
    shifted_markets,
)

KEYS = {"market": "industry", "time": "period"}
TWO = THREE.replace(fixed_profit=(-1.0, -1.3))


@dataclass(frozen=True)
class Farm(DiscreteGame):
    """Investing lifts quality. A good season, which the farmer sees, raises its reward."""

    reward: float = 0.8
    power: float = 0.7
    cost: float = 2.5
    up: float = 0.7
    down: float = 0.15
    boost: float = 0.0
    switch: float = 0.1
    soil: float = 1.0
    seasons: int = 1

    def states(self):
        return {"season": range(self.seasons), "quality": range(1, 5)}

    def payoff(self, player, state, actions):
        cost = self.cost - self.boost * state["season"]
        return self.reward * self.soil * state["quality"] ** self.power - cost * actions[0]

    def next_states(self, state, actions):
        quality, other = state["quality"], self.seasons - 1 - state["season"]
        up, down = self.up * actions[0] * (quality < 4), self.down * (quality > 1)
        for chance, step in ((up, 1), (down, -1), (1 - up - down, 0)):
            moved = {"quality": np.clip(quality + step, 1, 4)}
            yield chance * (1 - self.switch), moved
            yield chance * self.switch, moved | {"season": other}


def farms(truth, markets=500, periods=20, seed=0):
    start = np.full(4 * truth.seasons, 0.25 / truth.seasons)
    return pakes_mcguire(truth).simulate(periods, industries=markets, start=start, seed=seed)


def farm_problem(data, game, parameters, **options):
    return DiscreteProblem(data, game, **KEYS, actions="action_0", parameters=parameters, **options)


def assert_recovers(fit, truth):
    truth = (
        [getattr(truth, name) for name in fit.params.index] if hasattr(truth, "replace") else truth
    )
    assert fit.converged
    assert (abs(fit.params - truth) < 3.5 * fit.std_errors).all()


@pytest.fixture(scope="module")
def typed():
    return shifted_markets(TWO, [-0.4, 0.4], [700, 300])


@pytest.fixture(scope="module")
def two_types(typed):
    return entry_problem(typed, types=2).fit()


@pytest.fixture(scope="module")
def incomes():
    return shifted_markets(TWO, np.linspace(-0.6, 0.6, 12), [50] * 12).rename(
        columns={"shift": "income"}
    )


def test_unseen_types_warn_and_the_advice_repairs_the_fit(typed, two_types):
    with pytest.warns(pf.IdentificationWarning, match="Pass types=2"):
        assert entry_problem(typed).fit().params["competition"] < 0.5
    assert_recovers(two_types, [-1.4, -1.7, 0.6, 1.0, 3.0, 0.8])
    assert_allclose(two_types.type_shares, [0.7, 0.3], atol=0.05)
    is_rich = typed.groupby("industry")["shift"].first() > 0
    assert ((two_types.type_probabilities[1] > 0.5) == is_rich).mean() > 0.85
    assert "over 90% sure" in pickle.loads(pickle.dumps(two_types)).summary()


def test_types_are_recovered_in_a_young_industry():
    data = shifted_markets(TWO, [-0.4, 0.4], [500, 500], start=(1, 0, 0))
    assert_recovers(entry_problem(data, types=2).fit(), [-1.4, -1.7, 0.6, 1.0, 3.0, 0.8])


@pytest.mark.slow
def test_the_number_of_types_is_chosen_and_too_many_warn(typed):
    assert entry_problem(typed).compare_types(3)["bic"].idxmin() == 2
    with pytest.warns(pf.ProdfnWarning) as caught:
        entry_problem(shifted_markets(TWO, [0], [500]), types=2).fit()
    assert any("Use types=1" in str(each.message) for each in caught)


def test_counterfactuals_weigh_each_types_own_equilibrium(typed, two_types):
    table = two_types.counterfactuals({"none": {"competition": 0.0}}, draws=20, periods=3)
    first, total = typed.query("period == 1").set_index("industry"), 0.0
    for kind in (0, 1):
        found = pakes_mcguire(two_types.equilibrium_in(0, kind=kind).game.replace(competition=0))
        weights = two_types.type_probabilities[kind].groupby(
            [first[c] for c in found.values.index.names]
        )
        start = weights.sum().reindex(found.values.index, fill_value=0).to_numpy()
        total += start.sum() * found.expected(2, start=start / start.sum())["active firms"].mean()
    row = table.loc[("none", "active firms")]
    assert row["estimate"] == pytest.approx(total / len(first))
    assert row["lower"] < row["estimate"] < row["upper"]


def test_covariates_give_each_market_its_own_game(incomes):
    fit = entry_problem(incomes, covariates="income").fit()
    assert_recovers(fit, [-1.0, -1.3, 0.6, 1.0, 3.0, 1.0])
    total = 0.0
    for _, rows in incomes.query("period > 0").groupby("income"):
        chances = pakes_mcguire(fit.equilibrium_in(rows["industry"].iloc[0]).game).probabilities
        chances = chances.loc[pd.MultiIndex.from_frame(rows[chances.index.names])]
        for i in (0, 1):
            total += np.log(np.where(rows[f"action_{i}"], chances[i, 1], chances[i, 0])).sum()
    assert fit.log_likelihood == pytest.approx(total)
    shift = fit.params[["action_0", "action_1"]] + 0.2 * fit.params["income"]
    scenarios = {"richer": {"income": lambda x: x + 0.2}, "same": shift.to_dict()}
    table = fit.counterfactuals(scenarios, draws=4)["change"]
    assert_allclose(table["richer"], table["same"])
    with pytest.raises(pf.SpecificationError, match="ambiguous"):
        fit.counterfactuals({"richer": {"income": 1.0}})


@settings(max_examples=3)
@given(scale=st.floats(0.01, 1000), offset=st.floats(-5, 5))
def test_a_covariates_units_change_only_its_coefficient(incomes, scale, offset):
    data = incomes.iloc[::-1].assign(income=scale * (incomes["income"] + offset))
    old, new = (entry_problem(x, covariates="income").fit(se=None) for x in (incomes, data))
    assert new.params["income"] * scale == pytest.approx(old.params["income"], rel=1e-4)
    assert new.log_likelihood == pytest.approx(old.log_likelihood, abs=1e-6)


def test_a_payoff_that_cannot_take_arrays_is_read_market_by_market():
    @dataclass(frozen=True)
    class Scalar(Farm):
        def payoff(self, player, state, actions):
            return Farm.payoff(Farm(self.reward, soil=math.sqrt(self.soil) ** 2), 0, state, actions)

    parts = [
        farms(Farm(soil=soil), 30, seed=k).assign(soil=soil).eval(f"industry = industry + {30 * k}")
        for k, soil in enumerate(np.linspace(0.5, 1.5, 6))
    ]
    data = pd.concat(parts, ignore_index=True)
    fits = [farm_problem(data, x(), "reward", covariates="soil").fit() for x in (Farm, Scalar)]
    assert_allclose(fits[0].table, fits[1].table, rtol=1e-5)


def test_ml_is_epl_where_both_apply_with_estimated_moves():
    problem = entry_problem(shifted_markets(TWO, [0], [800]))
    epl, ml = problem.fit(), problem.fit("ml")
    assert_allclose(ml.params, epl.params, atol=1e-5)
    assert_allclose(ml.std_errors, epl.std_errors, rtol=0.05)
    assert ml.history_test.statistic == pytest.approx(epl.history_test.statistic, abs=0.05)
    assert "continues the data's choices; stable" in " ".join(ml.summary().split())


def test_ml_estimates_curvature_moves_and_the_discount_factor():
    truth, guess = Farm(discount=0.8), Farm(1.0, 1.0, 2.0, 0.4, 0.3, discount=0.6)
    problem = farm_problem(
        farms(truth, 2000),
        guess,
        ["reward", "cost", "up", "down", "discount"],
        fixed={"power": 0.7},
    )
    with pytest.raises(pf.SpecificationError, match="method='ml'"):
        problem.fit()
    assert_recovers(fit := problem.fit("ml"), truth)
    assert "estimated, and in the errors" in fit.summary()
    curved = farm_problem(farms(Farm()), Farm(1.0, 1.0, 2.0), ["reward", "power", "cost"])
    assert_recovers(curved.fit("ml"), Farm())


def test_ml_names_what_is_not_identified():
    with pytest.raises(pf.SpecificationError, match="cannot identify 'reward', 'soil'"):
        farm_problem(farms(Farm()), Farm(), ["reward", "soil", "cost"]).fit("ml")


def test_a_bootstrap_of_the_full_likelihood_agrees_with_its_sandwich():
    problem = farm_problem(farms(Farm(), 200), Farm(), ["reward", "cost", "up"])
    drawn = problem.fit("ml", se="bootstrap", reps=60)
    assert_allclose(drawn.std_errors, problem.fit("ml").std_errors, rtol=0.3)


@pytest.mark.parametrize("switch", [0.0, 0.1])
def test_a_hidden_state_that_lasts_or_moves(switch):
    truth = Farm(boost=2.5, seasons=2, switch=switch)
    names = ["reward", "cost", "boost", *["switch"] * bool(switch)]
    guess = truth.replace(reward=0.5, cost=2.0, boost=1.0, switch=2 * switch)
    data = farms(truth, 800).drop(columns="season")
    assert_recovers(farm_problem(data, guess, names, hidden="season").fit(), truth)


def test_the_forward_pass_sums_over_every_hidden_history_and_has_its_gradient():
    game, names = Farm(boost=2.0, seasons=2), ["cost", "switch", "up", "discount", "power"]
    data = farms(game, 30, 4)
    problem = farm_problem(data.drop(columns="season"), game, names, hidden="season")
    full = problem._maximum(problem._markets.market, 1, False).likelihood
    values = np.append(full.family.own_values, [0.0, 0.0])
    trial = full.from_afar(values, np.zeros((1, 1, 1, 8)))
    chances, total = pakes_mcguire(game).probabilities[0], 0.0
    for _, rows in data.groupby("industry"):
        quality, acts, chance = rows["quality"].to_numpy(), rows["action_0"].to_numpy(), 0.0
        up, down = (0.7 * acts * (quality < 4))[:-1], 0.15 * (quality > 1)[:-1]
        moves = np.choose(np.diff(quality) + 1, [down, 1 - up - down, up]).prod()
        for path in itertools.product((0, 1), repeat=4):
            seen = [chances.loc[(s, q), a] for s, q, a in zip(path, quality, acts, strict=True)]
            chance += 0.5 * np.where(np.diff(path), 0.1, 0.9).prod() * np.prod(seen) * moves
        total += np.log(chance)
    assert trial.log_likelihood == pytest.approx(total)
    steps = 1e-5 * np.eye(len(values))
    slopes = [
        full.near(trial, values + h).log_likelihood - full.near(trial, values - h).log_likelihood
        for h in steps
    ]
    assert_allclose(trial.gradient, np.array(slopes) / 2e-5, rtol=1e-4, atol=1e-5)


def test_moves_that_the_data_reject_warn():
    data = farms(Farm())
    assert farm_problem(data, Farm(), ["reward", "cost"]).fit().moves_test.pvalue > 0.01
    with pytest.warns(pf.IdentificationWarning) as caught:
        farm_problem(data, Farm(up=0.6, down=0.2), ["reward", "cost"]).fit()
    assert any("moves of 'quality'" in str(each.message) for each in caught)


def test_epl_shortens_steps_from_a_bad_start():
    problem = entry_problem(shifted_markets(THREE, [0], [300]))
    rounds = problem._pseudo_estimate(problem._markets.market)
    start = np.array([[2.0, 2.0, 2.0, -1.0, 4.0, 0.5]])
    fit = pseudo_likelihood.repeat(
        "epl", problem._game, rounds.counts, start, 3 * rounds.first, 1e-9
    )
    assert_allclose(fit.params, rounds.efficient.params, atol=1e-6)


def test_a_long_run_that_depends_on_the_start_says_so():
    found = pakes_mcguire(TWO.replace(size_moves=None))
    for use in (found.statistics, lambda: found.simulate(2, start="limit")):
        with pytest.warns(pf.IdentificationWarning, match="depends on the start"):
            use()
    data = found.simulate(1, industries=100, start=found.long_run(np.full(12, 1 / 12)))
    assert data["size"].nunique() == 3
    assert found.statistics(start=(3, 0, 0)).iloc[0] > found.statistics(start=(1, 0, 0)).iloc[0]


def test_a_row_for_each_player_is_told_how_to_reshape():
    wide = shifted_markets(TWO, [0], [100])[["industry", "period", "size", "action_0", "action_1"]]
    wide = wide.rename(columns={"action_0": 0, "action_1": 1})
    long = wide.melt(["industry", "period", "size"], var_name="player", value_name="action_")
    with pytest.raises(pf.DataError, match=r"data\.pivot"):
        entry_problem(long)
    index = ["industry", "period", "size"]
    again = long.pivot(index=index, columns="player", values="action_").add_prefix("action_")
    assert entry_problem(again.reset_index()).fit(se=None).converged


def test_bad_covariates_get_a_clear_error(incomes):
    with pytest.raises(pf.DataError, match="constant in each market"):
        entry_problem(incomes.assign(income=incomes["period"]), covariates="income")
    with pytest.raises(pf.SpecificationError, match="cannot identify"):
        entry_problem(incomes.assign(income=2.0), covariates="income").fit()
    with pytest.raises(pf.SpecificationError, match="method='ml'"):
        entry_problem(incomes, covariates="income").fit("npl")
    lacking = incomes.assign(income=incomes["income"].where(incomes["industry"] > 0))
    assert entry_problem(lacking, covariates="income").fit(se=None).dropped["missing income"] == 11


@pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
@pytest.mark.parametrize("method", ["epl", "ml"])
@pytest.mark.parametrize(
    ("groups", "estimates", "errors", "log_likelihood"),
    [
        ((1, 2, 3), (11.7270, 4.8259), (2.602, 1.792), -2708.366),
        ((4,), (10.0750, 2.2930), (1.582, 0.639), -3304.155),
        ((1, 2, 3, 4), (9.7558, 2.6275), (1.227, 0.618), -6055.250),
    ],
)
def test_rusts_table_ix(reference, method, groups, estimates, errors, log_likelihood):
    data = read_buses(os.environ["PRODFN_REFERENCE_DATA"], groups)
    jumps = np.bincount(data["jump"].astype(int))
    game = Bus(jumps=tuple(jumps / jumps.sum()), discount=0.9999)
    names = {"actions": "replaced", "parameters": ["replacement", "upkeep"]}
    fit = DiscreteProblem(data, game, market="bus", time="month", **names).fit(
        method, se="outer_product"
    )
    assert_allclose(fit.params, estimates, atol=1e-3)
    assert_allclose(fit.std_errors, errors, rtol=0.01)
    assert fit.log_likelihood + jumps @ np.log(game.jumps) == pytest.approx(
        log_likelihood, abs=2e-3
    )


@pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
@pytest.mark.slow
def test_the_burger_chains(reference):
    fit = burger_problem(reference("uk_burgers"), Burgers()).fit()
    assert fit.log_likelihood == pytest.approx(-822.968, abs=1e-3)
    assert_allclose(fit.params, [0.0644, 0.0245, -0.0595, 0.0398, -0.007, 5.208, 6.76], atol=2e-3)


@pytest.mark.parametrize("changes", [{}, {"entry_cost": 5.0, "competition": 1.5}])
def test_a_game_known_by_products_solves_and_fits_as_with_its_matrix(changes, monkeypatch):
    def run():
        game = TWO.replace(fixed_profit=tuple(np.linspace(-1.0, -1.6, 5)), **changes)
        found = pakes_mcguire(game)
        fit = entry_problem(found.simulate(6, industries=500, start=np.full(96, 1 / 96))).fit()
        paths = found.expected(3, start=(2, 1, 0, 0, 1, 0))
        return (
            tables_of(game).play(found.x).is_factored,
            found.x,
            found.statistics(),
            paths,
            fit.params,
            fit.cov,
        )

    monkeypatch.setattr(best_reply, "MOST_DENSE", 400)
    plain = run()
    monkeypatch.setattr(best_reply, "_FACTORED", 50)
    factored = run()
    assert (plain[0], factored[0]) == (False, True)
    for ours, theirs in zip(factored[1:], plain[1:], strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
