"""Games with discrete choices, against loops over every state and action."""

import pickle
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import prodfn as pf
from prodfn.core.numerics.newton import central_differences
from prodfn.equilibrium import (
    DiscreteGame,
    EntryGame,
    find_equilibria,
    homotopy,
    load,
    newton,
    pakes_mcguire,
)
from prodfn.equilibrium.discrete import best_reply, tables, tabulation
from tests.entry_games import Duopoly, Shops, many_firms


@dataclass(frozen=True)
class Engine(DiscreteGame):
    miles: int = 90

    def states(self):
        return {"mileage": np.arange(self.miles) * 0.1}

    def payoff(self, player, state, actions):
        return np.where(actions[0], -10, -0.03 * state["mileage"])

    def next_states(self, state, actions):
        now = np.where(actions[0], 0, state["mileage"])
        for step, chance in enumerate([0.35, 0.64, 0.01]):
            yield chance, {"mileage": np.minimum(now + 0.1 * step, 0.1 * (self.miles - 1))}


@pytest.mark.parametrize("game", [Shops(), many_firms(3).replace(scrap_value=0.3)])
def test_an_equilibrium_solves_each_players_bellman_equation(game):
    found, names = pakes_mcguire(game), list(game.states())
    values, chances = found.values, found.probabilities
    for label, player in product(values.index, range(game.players)):
        worth = dict.fromkeys(game.actions, 0.0)
        state = {name: np.array(x) for name, x in zip(names, label, strict=True)}
        for profile in product(game.actions, repeat=game.players):
            weight = np.prod(
                [chances.loc[label, (j, a)] for j, a in enumerate(profile) if j != player]
            )
            if isinstance(game, EntryGame):
                moves = zip(game.size_moves[game.sizes.index(label[0])], game.sizes, strict=True)
                later = sum(p * values.loc[(size, *profile), player] for p, size in moves)
            else:
                ends = ((p, (state | new).values()) for p, new in game.next_states(state, profile))
                later = sum(p * values.loc[tuple(x.item() for x in end), player] for p, end in ends)
            if weight:
                worth[profile[player]] += weight * (
                    game.payoff(player, state, profile) + 0.95 * later
                )
        assert values.loc[label, player] == pytest.approx(logsumexp([*worth.values()]), abs=1e-8)
        assert_allclose(chances.loc[label, player], softmax([*worth.values()]), atol=1e-8)


@pytest.mark.parametrize("miles", [90, 300, 2500])
def test_one_player_is_rusts_model(miles):
    values = pakes_mcguire(Engine(miles, discount=0.9999)).values[0].to_numpy()
    padded = np.append(values, [values[-1]] * 2)
    later = 0.9999 * (0.35 * padded[:-2] + 0.64 * padded[1:-1] + 0.01 * padded[2:])
    bellman = np.logaddexp(later - 0.003 * np.arange(miles), later[0] - 10)
    assert_allclose(values, bellman, atol=1e-7, rtol=0)


def test_normal_shocks_among_three_actions_match_simulation():
    values = np.array([[0.0], [0.7], [-0.4]])
    noise = np.random.default_rng(0).normal(size=(3, 1_000_000)) / np.sqrt(2)
    best, found = (values + noise).argmax(axis=0), tables.normal(values)
    assert_allclose(found.ccps[:, 0], np.bincount(best) / len(best), atol=2e-3)
    assert found.expected_shock[0] == pytest.approx(
        noise[best, np.arange(len(best))].mean(), abs=2e-3
    )
    two, barred = tables.normal(values[:2]), tables.normal(values - [[0], [0], [1e4]])
    assert_allclose(barred.ccps[:2], two.ccps, atol=1e-10)
    assert_allclose(barred.expected_shock, two.expected_shock, atol=1e-10)


@pytest.mark.parametrize("kind", ["logit", "normal"])
@pytest.mark.parametrize("game", [Shops(), many_firms(3), Engine(12)])
def test_derivatives_match_differences_away_from_equilibrium(game, kind, monkeypatch):
    game = game.replace(shocks=kind)
    x, b = np.random.default_rng(0).normal(size=(2, len(game.initial_guess())))
    jacobian = game.jacobian(x)
    assert_allclose(jacobian, central_differences(game.residual, x, 1e-5).T, atol=1e-7)
    monkeypatch.setattr(best_reply, "MOST_DENSE", 0)
    assert_allclose(jacobian @ game.factorize(x).solve(b), b, atol=1e-6)


@pytest.mark.parametrize(("players", "actions"), [(2, 2), (3, 4), (6, 3), (7, 2)])
@pytest.mark.parametrize(
    ("draws", "columns", "kept"), [(1, 1, (3, 1)), (1, 5, (1, 4)), (2, 1, (3, 4))]
)
def test_means_over_many_rivals_are_those_over_all_profiles(players, actions, draws, columns, kept):
    rng, groups = np.random.default_rng(0), tabulation._groups((3, 4), kept)
    values = rng.normal(size=(draws, columns, np.prod(kept), actions**players))
    table, chances = tables.Table(values, groups), rng.random((draws, players, actions, 12))
    profiles = np.indices([actions] * players).reshape(players, -1)
    for player in (None, 0, players - 1):
        rivals = [chances[:, j, profiles[j]] for j in range(players) if j != player]
        terms = np.einsum("dksp,dps->dkps", values[:, :, groups.rows], np.prod(rivals, axis=0))
        plain = terms.sum(axis=2)
        if player is not None:
            plain = np.stack([terms[:, :, profiles[player] == a].sum(2) for a in range(actions)], 2)
        assert_allclose(tables.expect(table, chances, player), plain, atol=1e-12)


def test_a_remembered_reply_is_safe_from_the_callers_changes():
    game, x = many_firms(2), np.zeros(40)
    reply, slopes = game.best_reply(x).copy(), game.jacobian(x)
    game.best_reply(x)[:] = 9.0
    x += 1.0
    assert_allclose(game.best_reply(np.zeros(40)), reply)
    assert_allclose(game.jacobian(np.zeros(40)), slopes)
    assert not np.allclose(game.best_reply(x), reply)


def test_the_five_equilibria_from_either_statement_of_the_game():
    found = find_equilibria(Duopoly(), progress=False)
    entry = sorted(each.probabilities.loc[(0, 0), (0, 1)] for each in found)
    assert_allclose(entry, [0.27573, 0.52806, 0.57557, 0.61528, 0.73263], atol=1e-5)
    costs = {"competition": 2.4 / np.log(2), "entry_cost": 0.2, "scrap_value": 0.1}
    ready = EntryGame(fixed_profit=(1.2, 1.2), shocks="normal", discount=0.9, **costs)
    assert max(abs(ready.residual(each.x)).max() for each in found) < 1e-9


def test_a_path_in_any_parameter():
    game = many_firms(2)
    for name, stop in (("competition", 2.0), ("discount", 0.0)):
        (end,) = homotopy(game, name, stop=stop).at(stop)
        assert_allclose(end.x, newton(game.replace(**{name: stop})).x, atol=1e-8)


@given(st.permutations(range(3)), st.floats(0, 1.5))
def test_the_order_of_firms_does_not_matter(order, competition):
    game = many_firms(3).replace(competition=competition)
    moved = game.replace(fixed_profit=[game.fixed_profit[i] for i in order])
    shares = [pakes_mcguire(g).statistics().to_numpy()[3:] for g in (game, moved)]
    assert_allclose(shares[0][list(order)], shares[1], atol=1e-8)


def test_simulations_follow_the_equilibrium_and_avoid_barred_actions():
    found = pakes_mcguire(Shops())
    data = found.simulate(6, industries=20_000, start=("boom", 2, 0))
    assert (data["shops_0"] + data["action_0"]).between(0, 2).all()
    expected = found.expected(5, start=("boom", 2, 0))["player 1 chooses 1"]
    assert_allclose((data["action_1"] == 1).groupby(data["period"]).mean(), expected, atol=0.015)
    assert found.plot(kind="value of player 0").get_title() == "value of player 0"


def test_an_entry_game_is_saved_and_pickled(tmp_path):
    found = pakes_mcguire(many_firms(2))
    found.save(tmp_path / "entry.npz")
    for copy in (load(tmp_path / "entry.npz"), pickle.loads(pickle.dumps(found))):
        assert copy.game == found.game
        assert copy.probabilities.equals(found.probabilities)


@pytest.mark.parametrize(
    ("hook", "function", "message"),
    [
        ("payoff", lambda _, i, s, a: 1 if a[0] else 0, "payoff failed on arrays.*numpy.where"),
        ("payoff", lambda _, i, s, a: np.ones(7), "payoff must combine"),
        ("payoff", lambda _, i, s, a: np.nan, "NaN"),
        ("payoff", lambda _, i, s, a: np.where(a[1], -np.inf, 0), "not on rivals' actions"),
        ("next_states", lambda _, s, a: [(0.7, {})], "sum to between 0.7 and 0.7"),
        ("next_states", lambda _, s, a: [(1, {"last_0": a[0] + 1})], "moves 'last_0' to 2"),
        ("next_states", lambda _, s, a: [(1, {"lost_0": 1})], "Did you mean 'last_0'"),
        ("next_states", lambda _, s, a: {"last_0": 1}, "must yield pairs"),
        ("states", lambda _: {"last_0": (0, 0)}, "distinct values"),
    ],
)
def test_a_mistake_in_a_hook_is_named(hook, function, message):
    with pytest.raises(pf.SpecificationError, match=message):
        pakes_mcguire(type("Wrong", (Duopoly,), {hook: function})())


def test_too_many_firms_are_refused_at_once():
    with pytest.raises(pf.TooLargeError, match="20 players and 5,242,880 states"):
        many_firms(20)


def test_a_symmetric_path_crosses_a_branch_point_whatever_the_rounding():
    for monopoly in np.linspace(1.2, 1.203, 12):
        game = Duopoly(monopoly=monopoly, duopoly=-1.2, entry_cost=0.15)
        start = newton(game)
        path = homotopy(game, "entry_cost", stop=0.25, initial=start, progress=False)
        assert (path.ending, len(path.folds), len(path.branch_points)) == ("stop", 0, 1)
        assert_allclose(path.at(0.25)[0].x, newton(game.replace(entry_cost=0.25)).x, atol=1e-8)
        sides = [game.replace(entry_cost=path.branch_points[0] + x) for x in (-1e-5, 1e-5)]
        assert {newton(each).index for each in sides} == {1, -1}


def test_a_comparison_says_where_identical_firms_end_up_unlike():
    game = EntryGame(fixed_profit=(2.0, 2.0), competition=0.5, entry_cost=1.0)
    mild, fierce = (pakes_mcguire(game.replace(competition=x)) for x in (0.5, 8.0))
    assert np.ptp(fierce.statistics()[["firm 0 active", "firm 1 active"]]) > 0.5
    with pytest.warns(pf.IdentificationWarning, match="differently in scenario 'fierce'"):
        table = pf.equilibrium.compare_scenarios({"mild": mild, "fierce": fierce})
    assert "Asymmetric only in 'fierce'" in str(table)
    unlike = pakes_mcguire(game.replace(fixed_profit=(2.0, 1.0)))
    for pair in ((mild, unlike), (fierce, pakes_mcguire(game.replace(competition=9.0)))):
        assert not pf.equilibrium.compare_scenarios(dict(enumerate(pair))).attrs["warnings"]


@pytest.mark.parametrize("shocks", ["logit", "normal"])
@pytest.mark.parametrize("barred", [0, 1])
def test_a_barred_action_is_never_chosen_however_dear_the_other(shocks, barred):
    @dataclass(frozen=True)
    class Forced(DiscreteGame):
        def states(self):
            return {"broken": (0, 1)}

        def payoff(self, player, state, actions):
            return np.where(state["broken"], np.where(actions[0] == barred, -np.inf, -2e4), 0.0)

        def next_states(self, state, actions):
            yield from [(0.9, {"broken": 0}), (0.1, {"broken": 1})]

    found = pakes_mcguire(Forced(shocks=shocks))
    assert found.probabilities.loc[1, (0, barred)] == 0
    shock = np.log(2) if shocks == "logit" else 1 / np.sqrt(2 * np.pi)
    assert found.values.loc[0, 0] - found.values.loc[1, 0] == pytest.approx(2e4 + shock)
