"""The Ericson-Pakes game, against reference values and a slow program of its own."""

import itertools
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import prodfn as pf
from examples.quality_ladder import Advertising
from prodfn.core.jobs import checkpoint
from prodfn.equilibrium import (
    LadderGame,
    anonymous,
    compare_scenarios,
    find_equilibria,
    homotopy,
    load,
    newton,
    pakes_mcguire,
)
from prodfn.equilibrium.ladder import game as ladder

TURNOVER = {"salvage": 15, "salvage_spread": 15, "setup_cost": 25, "setup_spread": 15}
SMALL = LadderGame(firms=3, rungs=6, entry_state=3, **TURNOVER)


@pytest.fixture(scope="module")
def three():
    return pakes_mcguire(LadderGame(firms=3))


@pytest.fixture(scope="module")
def lively():
    return pakes_mcguire(SMALL.replace(rungs=8))


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ((4, 0), (64.485205, 3.602261, 1)),
        ((7, 4), (187.630435, 2.636330, 1)),
        ((2, 7), (0.164658, 0.083428, 0.799375)),
        ((4, 0, 0), (47.120610, 3.300738, 1)),
        ((7, 4, 2), (178.285725, 2.623132, 1)),
        ((2, 7, 4), (0.145600, 0, 0.670932)),
        ((4, 0, 0, 0), (41.296141, 3.165508, 1)),
    ],
)
def test_reference_states(state, expected):
    assert_allclose(pakes_mcguire(LadderGame(firms=len(state))).at(*state)[:3], expected, atol=1e-5)


def test_reference_long_runs(three):
    others = {"two": LadderGame(), "cartel": LadderGame(firms=3, cartel=True)}
    table = compare_scenarios({"three": three} | {k: pakes_mcguire(x) for k, x in others.items()})
    table = table.loc[["firms", "investment", "consumer surplus"]]
    assert_allclose(table["two"], [1.997271, 1.898418, 29.551468], atol=1e-5)
    assert_allclose(table["three"], [2.132513, 1.959484, 30.120574], atol=1e-5)
    assert_allclose(table["cartel"], [3.0, 3.076, 9.694], atol=1e-3)


def later_value(game, table, rungs, own_rise):
    """The first firm's discounted next value, from every combination of the others' moves."""
    total, entrant = 0.0, rungs.index(0) if 0 in rungs else None
    for ways in itertools.product(range(3), repeat=len(rungs) - 1):
        chance, raised = 1.0, [(rungs[0] or game.entry_state) + own_rise]
        for j, way in enumerate(ways, 1):
            row = table[rungs[j], *sorted(rungs[:j] + rungs[j + 1 :], reverse=True)]
            stays = row["stays"] if rungs[j] or j == entrant else 0.0
            rises = (
                game.effectiveness
                * row["investment"]
                / (1 + game.effectiveness * row["investment"])
            )
            chance *= [1 - stays, stays * (1 - rises), stays * rises][way]
            raised.append(way and (rungs[j] or game.entry_state) + way - 1)
        for shock, weight in enumerate([1 - game.depreciation, game.depreciation]):
            own, *rivals = (x and min(max(x - shock, 1), game.rungs) for x in raised)
            total += chance * weight * table[own, *sorted(rivals, reverse=True)]["value"]
    return game.discount * total


@pytest.mark.parametrize(
    "game",
    [
        *(SMALL.replace(competition=x, fixed_cost=1.0) for x in ("quality", "cost", "capacity")),
        SMALL.replace(cartel=True),
        Advertising(**SMALL.parameters),
    ],
    ids=repr,
)
def test_no_deviation_for_one_period_pays(game):
    table = pakes_mcguire(game).policies.to_dict("index")
    quantiles = 2 * (np.arange(4000) + 0.5) / 4000 - 1
    for rungs, row in table.items():
        fails = later_value(game, table, rungs, 0)
        if not rungs[0]:
            costs = game.setup_cost + game.setup_spread * quantiles
            assert row["stays"] == pytest.approx((costs < fails).mean(), abs=1e-3)
            continue
        gain, a = later_value(game, table, rungs, 1) - fails, game.effectiveness
        best = minimize_scalar(lambda x, g=gain, a=a: x - g * a * x / (1 + a * x), bounds=(0, 20))
        scraps = game.salvage + game.salvage_spread * quantiles
        assert row["investment"] == pytest.approx(best.x, abs=1e-4)
        assert row["stays"] == pytest.approx((scraps < fails - best.fun).mean(), abs=1e-3)
        value = row["profit"] + np.maximum(scraps, fails - best.fun).mean()
        assert row["value"] == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("competition", ["quality", "cost", "capacity"])
@given(rungs=st.lists(st.integers(0, 19), min_size=3, max_size=3), factor=st.floats(0.5, 1.5))
def test_no_firm_gains_in_the_product_market_and_a_cartel_earns_most(competition, rungs, factor):
    game, rungs = LadderGame(competition=competition), np.array([[max(rungs[0], 1), *rungs[1:]]])
    (profits,), (prices,), (shares,), _ = game.market(rungs)
    if competition == "quality":
        weights = shares / (1 - shares.sum()) * np.exp([prices[0] * (1 - factor), 0, 0])
        other = 5 * (factor * prices[0] - 5) * weights[0] / (1 + weights.sum())
    else:
        cost = 5 * 0.8 ** (rungs[0, 0] - 4.0) if competition == "cost" else 5
        made = shares[0] * 5 * (10 - prices[0])
        new = min(factor * made + 0.01, rungs[0, 0] if competition == "capacity" else np.inf)
        other = new * (prices[0] - (new - made) / 5 - cost)
    assert other <= profits[0] + 1e-9
    assert game.replace(cartel=True).market(rungs).profits.sum() >= profits.sum() - 1e-9


@given(levels=st.integers(1, 7), size=st.integers(1, 4))
def test_ranks_follow_the_list_of_multisets(levels, size):
    rows = anonymous.multisets(levels, size)
    assert [*map(tuple, rows.tolist())] == [
        *itertools.combinations_with_replacement(range(levels), size)
    ]
    assert (anonymous.rank(rows[:, ::-1], levels) == np.arange(len(rows))).all()


def test_discounted_producer_surplus_is_the_firms_value_when_nobody_can_enter():
    found = pakes_mcguire(SMALL.replace(setup_cost=1e6, fixed_cost=0.5))
    values = found.at(5, 3, 3)["value"] + 2 * found.at(3, 5, 3)["value"]
    assert found.discounted(start=(3, 5, 3))["producer surplus"] == pytest.approx(values)


def test_a_merger_is_a_change_of_the_start(three):
    table = three.merger((7, 5, 4), (5, 4))
    assert three.merged((7, 5, 4), (4, 5)) == (7, 5, 0)
    weights = 0.925 ** np.arange(401)
    assert_allclose(table["with"], weights @ three.expected(400, start=(5, 7)), rtol=1e-9)
    assert table.loc["entry", "change"] > 0 > table.loc["consumer surplus", "at once"]
    with pytest.raises(pf.SpecificationError, match="two firms in the state"):
        three.merger((7, 5, 4), (5, 5))


def test_panels_follow_the_equilibrium_and_go_into_the_decompositions(lively):
    data, expected = (
        lively.simulate(12, industries=3000, start=(4, 3)),
        lively.expected(11, start=(4, 3)),
    )
    means = (
        data.assign(firms=1).groupby("period")[["firms", "investment", "exit", "entrant"]].sum()
        / 3000
    )
    assert_allclose(means.iloc[:, :3], expected[["firms", "investment", "exit"]], atol=0.07)
    assert_allclose(means["entrant"][1:], expected["entry"][:-1], atol=0.03)
    firms = data.groupby("firm")
    assert (firms["industry"].nunique() == 1).all()
    assert firms["rung"].diff().abs().max() == 1
    assert (data["exit"] == firms["period"].shift(-1).isna())[data["period"] < 11].all()
    parts = pf.fhk_decomposition(
        pf.Panel(data, firm="firm", time="period"), "rung", size="log_share"
    )
    assert (parts[["entry", "exit"]] != 0).all(axis=None)


def test_every_solver_takes_the_game(tmp_path):
    game = LadderGame(rungs=6, **TURNOVER)
    found = pakes_mcguire(game)
    moved = homotopy(game, "investment_cost", start=2, stop=1, progress=False).at(1)[0]
    assert_allclose(moved.x, found.x, atol=1e-6)
    assert_allclose(newton(game, initial=found.x + 0.01).x, found.x, atol=1e-6)
    assert any(
        np.allclose(x.x, found.x) for x in find_equilibria(game, nearby=False, progress=False)
    )
    found.save(tmp_path / "found.npz")
    for again in (load(tmp_path / "found.npz"), pickle.loads(pickle.dumps(found))):
        assert again.statistics().equals(found.statistics())
    assert found.plot(kind="stays").get_title() == "Chance of staying"
    assert pakes_mcguire(game.replace(firms=1)).plot(kind="value").patches


def test_threads_change_no_digit(three, monkeypatch):
    x = three.x + 0.1
    alone = three.game.best_reply(x)
    monkeypatch.setattr(ladder, "_SETS_IN_A_PIECE", 17)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert (three.game.best_reply(x) == alone).all()


def test_a_long_solve_resumes_from_its_checkpoint(lively, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)
    file = tmp_path / "solve.npz"
    with pytest.warns(pf.ConvergenceWarning):
        pakes_mcguire(lively.game, max_iterations=100, checkpoint=file)
    with pytest.raises(pf.FormatError, match="the game"):
        pakes_mcguire(lively.game.replace(salvage=1), checkpoint=file)
    runs, iterate = [], LadderGame.iterate
    monkeypatch.setattr(
        LadderGame, "iterate", lambda g, x, n, d: runs.append(n) or iterate(g, x, n, d)
    )
    resumed = pakes_mcguire(lively.game, checkpoint=file)
    assert (resumed.x == lively.x).all()
    assert resumed.iterations == lively.iterations
    assert sum(runs) < resumed.iterations  # it did not start again


def test_bad_games_get_a_clear_error():
    with pytest.raises(pf.TooLargeError, match="141,120,525 states"):
        LadderGame(firms=12)
    for profits, message in (
        (lambda rungs: rungs * np.arange(1, 3), "swap slots"),
        (lambda rungs: rungs[:, 0], "shape"),
        (lambda rungs: 1 / (rungs - 2), "not finite"),
    ):

        @dataclass(frozen=True)
        class Own(LadderGame):
            def market(self, rungs, profits=profits):
                return profits(rungs)

        with pytest.raises(pf.SpecificationError, match=message):
            pakes_mcguire(Own())
