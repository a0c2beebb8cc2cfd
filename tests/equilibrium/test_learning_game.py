import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import (
    Game,
    LearningGame,
    critical_forgetting,
    expected_know_how,
    forgetting_from_depreciation,
    pakes_mcguire,
)
from prodfn.equilibrium.markov.stationary import limiting_distribution
from tests.equilibrium.slow_game import SlowGame

ENTRY = {"entry_exit": True, "outside_good": 0.0}
VARIANTS = {
    "plain": {},
    "differentiated": {"differentiation": 0.3, "floor": 6},
    "outside": {"outside_good": 2.0},
    "linear": {"demand": "linear", "differentiation": 0.4},
    "sales": {"sales": 2, "states": 4},
    "constant": {"constant_forgetting": True, "forgetting": 0.4},
    "monopoly": {"firms": 1, "outside_good": 0.0},
    "three": {"firms": 3, "states": 4},
    "entry": ENTRY,
    "entry, three": ENTRY | {"firms": 3, "states": 4, "entry_state": 2},
}


def small(**options):
    return LearningGame(
        **{"progress_ratio": 0.75, "forgetting": 0.1, "states": 6, "floor": 4} | options
    )


@pytest.fixture(scope="module", params=VARIANTS)
def solved(request):
    return pakes_mcguire(small(**VARIANTS[request.param]))


def test_no_one_step_deviation_pays(solved):
    slow, game = SlowGame(solved), solved.game
    draws = (np.arange(4000) + 0.5) / 2000 - 1
    for state in np.ndindex(slow.values.shape):
        worth, is_in = slow.worth(state), state[0] >= slow.first
        if is_in:
            assert slow.best_payoff(state) < slow.payoff(state)(slow.prices[state]) + 1e-8
        if not game.entry_exit:
            assert slow.values[state] == pytest.approx(worth, abs=1e-8)
            continue
        rest = game.salvage + game.salvage_spread * draws if is_in else 0.0
        operate = worth if is_in else worth - game.setup_cost - game.setup_spread * draws
        assert slow.values[state] == pytest.approx(np.maximum(operate, rest).mean(), abs=1e-6)
        assert slow.operating[state] == pytest.approx((operate > rest).mean(), abs=3e-4)
    if game.entry_exit:
        assert ((slow.operating > 0.01) & (slow.operating < 0.99)).any()


def test_the_jacobian_and_its_factors_match_differences(solved):
    game, rng = solved.game.smoothed(), np.random.default_rng(0)
    x, b = solved.x + 0.05 * rng.normal(size=len(solved.x)), rng.normal(size=len(solved.x))
    jacobian, factors = game.jacobian(x).toarray(), game.factorize(x)
    assert_allclose(jacobian, Game.jacobian(game, x).toarray(), atol=1e-4)
    assert_allclose(jacobian @ factors.solve(b), b, atol=1e-9)
    assert factors.sign == np.linalg.slogdet(jacobian)[0]


def test_the_banded_factors_stay_right_where_they_must_pivot():
    game, rng, signs = small(discount=0.99), np.random.default_rng(0), set()
    for _ in range(60):
        x = game.initial_guess() + np.repeat([40, 1], 36) * rng.normal(size=72)
        jacobian, factors = game.jacobian(x).toarray(), game.factorize(x)
        assert_allclose(factors.solve(jacobian @ x), x, atol=1e-6)
        assert factors.sign == np.linalg.slogdet(jacobian)[0]
        signs.add(factors.sign)
    assert signs == {-1, 1}


def test_proposition_a2(solved):
    if solved.game.demand == "linear":  # a limit price sits exactly on a kink
        solved = pakes_mcguire(solved.game.smoothed())
    game, x = solved.game, solved.x.copy()
    differences = Game.reply_jacobian(game, x).toarray()
    assert_allclose(game.jacobian(x).toarray() + np.eye(len(x)), differences, atol=1e-4)
    assert solved.spectral_radius == pytest.approx(
        abs(np.linalg.eigvals(differences)).max(), rel=1e-3
    )


@given(seed=st.integers(0, 1000), forgetting=st.floats(0, 1))
def test_propositions_a3_and_a4(seed, forgetting):
    game = small(forgetting=forgetting)
    values, prices, other = 3 * np.random.default_rng(seed).normal(size=(3, 36))
    base = game.best_reply(np.concatenate([values, prices]))
    moved = game.best_reply(np.concatenate([values, prices + other])) - base
    assert abs(moved[36:]).max() < abs(other).max()
    moved = game.best_reply(np.concatenate([values + other, prices])) - base
    assert abs(moved[:36]).max() <= game.discount * abs(other).max() + 1e-12


@given(seed=st.integers(0, 1000), spread=st.floats(0, 50), sigma=st.floats(0.05, 10))
def test_the_vectorised_iteration_equals_the_general_one(seed, spread, sigma):
    game = small(differentiation=sigma)
    x = spread * np.random.default_rng(seed).normal(size=72)
    assert_allclose(game.iterate(x, 3, 0.2), Game.iterate(game, x, 3, 0.2), atol=1e-10)


def test_gauss_seidel_and_the_bare_iteration_agree(solved):
    for options in ({"updates": "gauss_seidel"}, {"polish": False}):
        again = pakes_mcguire(solved.game, **options)
        assert again.residual < 1e-10
        assert_allclose(again.x, solved.x, atol=1e-6)


def test_distributions_match_the_slow_chain(solved):
    slow, mass = SlowGame(solved), solved.distribution(0)
    for _ in range(3 * solved.game.sales):
        mass = slow.step(mass)
    assert_allclose(solved.distribution(3), mass, atol=1e-9)
    limit = solved.limiting_distribution
    assert_allclose(slow.step(limit), limit, atol=1e-9)


def test_simulated_histories_match_the_expectations(solved):
    game = solved.game
    rows = solved.simulate(6, industries=20_000).query("period == 5")
    rows = rows.groupby(["industry", "firm"]).head(1)
    expected, size = solved.expected(5).loc[5], 20_000
    assert rows.sold.sum() / size == pytest.approx(expected["sales"], abs=0.015)
    assert (rows.know_how > 0).sum() / size == pytest.approx(expected["firms"], abs=0.02)
    profit = (rows.sold * (rows.price - rows.cost)).sum() / size
    assert profit == pytest.approx(expected["profit"], abs=0.06)
    weight = rows.share / rows.groupby("industry").share.transform("sum")
    herfindahl = (weight**2).groupby(rows.industry).sum(min_count=1).mean()
    assert herfindahl == pytest.approx(expected["herfindahl"], abs=0.006)

    # The buyer's utility, drawn directly.
    rng = np.random.default_rng(0)
    utility = (game.valuation - rows.price.fillna(np.inf)).to_numpy().reshape(size, -1)
    if game.outside_good is not None:
        utility = np.column_stack([utility, np.full(size, game.outside_good)])
    tastes = rng.gumbel(-np.euler_gamma, 1, utility.shape)
    if game.demand == "linear":
        tastes = rng.uniform(-1, 1, (size, 1)) * [1, -1]
    best = (utility + game.differentiation * tastes).max(axis=1).mean()
    assert best == pytest.approx(expected["consumer_surplus"], abs=0.06)


def test_without_exit_the_duopoly_states_are_the_basic_game():
    basic = pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.01, outside_good=0))
    staying = pakes_mcguire(basic.game.replace(entry_exit=True, salvage=-10))
    assert_allclose(staying.values[1:, 1:], basic.values, atol=1e-7)
    assert_allclose(staying.prices[1:, 1:], basic.prices, atol=1e-7)
    assert staying.limiting_herfindahl == pytest.approx(basic.limiting_herfindahl)


def test_the_limit_is_exact_for_slow_reducible_and_periodic_chains():
    slow = np.array([[1, 1e-40], [3e-40, 1]])
    assert_allclose(limiting_distribution(slow, np.array([0, 1.0])), [0.75, 0.25])
    split = np.array([[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    assert_allclose(limiting_distribution(split, np.eye(4)[0]), [0, 0.2, 0.4, 0.4], atol=1e-15)


@pytest.mark.parametrize(
    ("options", "published"),
    [
        ({"progress_ratio": 0.85}, 0.60),
        ({"progress_ratio": 0.55, "differentiation": 2}, 0.63),
        ({"progress_ratio": 0.75, "outside_good": 3}, 0.23),
        ({"progress_ratio": 0.95, "outside_good": 10}, 0.0),
    ],
)
def test_critical_forgetting_matches_tables_a1_and_a2(options, published):
    found = critical_forgetting(LearningGame(forgetting=0, **options))
    assert found == pytest.approx(published, abs=0.03)


def test_the_lockheed_example():
    found = [
        forgetting_from_depreciation(0.04, orders=1.5, sale_probability=g)
        for g in (0.05, 0.5, 0.95)
    ]
    assert [float(f"{delta:.2g}") for delta in found] == [0.0014, 0.018, 0.077]


def test_proposition_a1():
    game = LearningGame(progress_ratio=0.85, forgetting=0.05)
    decay = expected_know_how(game, start=30, periods=25)
    assert decay[1] == pytest.approx(30 - (1 - 0.95**30))
    assert (np.diff(decay) < 0).all()
    assert (np.diff(decay, 2) > 0).all()
    constant = expected_know_how(game.replace(constant_forgetting=True), start=30, periods=25)
    assert_allclose(constant, 30 - 0.05 * np.arange(26))


def test_overrides_of_cost_and_of_the_reply_are_honoured():
    @dataclass(frozen=True, kw_only=True)
    class Taxed(LearningGame):
        def cost(self, know_how):
            return super().cost(know_how) + 2

    @dataclass(frozen=True, kw_only=True)
    class Capped(LearningGame):
        def best_reply(self, x):
            return np.minimum(super().best_reply(x), np.repeat([np.inf, 6.0], 36))

    plain = pakes_mcguire(small())
    assert_allclose(pakes_mcguire(Taxed(**plain.game.parameters)).prices, plain.prices + 2)
    capped = pakes_mcguire(Capped(**plain.game.parameters))
    assert capped.converged
    assert capped.prices.max() == pytest.approx(6)


def test_results_pickle_summarise_and_plot(solved):
    again = pickle.loads(pickle.dumps(solved))
    assert "long run" in again.summary()
    if solved.game.firms > 1:
        assert again.plot(kind="distribution", periods=8).name == "3d"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"progress_ratio": 85}, r"progress_ratio must be a number in \(0, 1\]"),
        ({"forgetting": -0.1}, r"forgetting must be a number in \[0, 1\]"),
        ({"discount": 1}, r"discount must be a number in \[0, 1\)"),
        ({"states": 2.5}, "whole number"),
        ({"entry_exit": True}, "outside_good=0"),
        ({"demand": "linear", "firms": 3}, "two firms"),
        ({"states": 30, "firms": 9}, "states needs about .* GB, and the limit"),
    ],
)
def test_invalid_games_are_refused(options, message):
    with pytest.raises(pf.ProdfnError, match=message):
        small(**options)


def test_a_large_unit_of_money_changes_nothing():
    scaled = pakes_mcguire(small(top_cost=1e7, differentiation=1e6))
    assert_allclose(scaled.prices / 1e6, pakes_mcguire(small()).prices, atol=1e-7)
