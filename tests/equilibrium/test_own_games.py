"""Users' games get sparse derivatives, Newton's method, simulations and plots."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import Game, LearningGame, homotopy, newton, pakes_mcguire
from prodfn.equilibrium.markov.linear import Differences, sparse_factors
from tests.equilibrium.test_completeness import Entry, Static

Learning = runpy.run_path(Path(__file__).parents[2] / "examples/own_learning_game.py")["Learning"]
OURS = LearningGame(progress_ratio=0.85, forgetting=0.08)


@pytest.fixture(scope="module")
def own():
    return pakes_mcguire(Learning(forgetting=0.08))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(size=st.integers(61, 900), entries=st.integers(1, 40), seed=st.integers(0, 99))
def test_differences_find_any_pattern(size, entries, seed):
    rng = np.random.default_rng(seed)
    weights = np.zeros((size, size))
    columns = rng.integers(size, size=(size, entries))
    weights[np.arange(size)[:, None], columns] = rng.normal(size=columns.shape)
    x = rng.normal(size=size)
    found = Differences(size).jacobian(lambda x: weights @ np.sin(x), x)
    assert_allclose(found.toarray(), weights * np.cos(x), atol=1e-5)


def test_entries_that_appear_later_are_noticed_and_then_cost_few_evaluations():
    calls = []

    def function(x):
        calls.append(1)
        return x**2 + np.maximum(np.roll(x, 7), 0)

    differences, x = Differences(1000), np.full(1000, -1.0)
    assert differences.jacobian(function, x).nnz == 1000
    x[500] = 1.0
    assert differences.jacobian(function, x)[507, 500] == pytest.approx(1, abs=1e-6)
    calls.clear()
    differences.jacobian(function, x + 0.1)
    assert len(calls) <= 4


def test_a_users_copy_has_our_path_and_our_stability(own):
    ours = pakes_mcguire(OURS)
    assert_allclose(own.x, ours.x, atol=1e-7)
    assert own.spectral_radius == pytest.approx(ours.spectral_radius, abs=1e-4)
    paths = [homotopy(g, "forgetting", start=0, stop=0.03) for g in (Learning(), OURS)]
    assert_allclose(paths[0].folds, paths[1].folds, atol=1e-6)


def test_means_and_simulations_agree_with_ours(own):
    ours = pakes_mcguire(OURS).expected(20, start=(5, 2))["herfindahl"]
    assert_allclose(own.expected(20, start=(5, 2))["herfindahl"], ours, atol=1e-7)
    assert own.statistics()["herfindahl"] == pytest.approx(0.77134, abs=1e-5)
    last = own.simulate(21, industries=4000, start=(5, 2)).query("period == 20")
    assert list(last) == ["industry", "period", "own", "rival", "price", "herfindahl"]
    assert abs(last["herfindahl"].mean() - ours[20]) < 4 * last["herfindahl"].sem()
    assert "long run" in own.summary()
    with pytest.raises(pf.SpecificationError, match="start must be a state"):
        own.simulate(3, start=(0, 0))


def test_plots_of_a_users_game(own):
    assert own.plot(kind="price").get_xlabel() == "Own"
    bare = pakes_mcguire(Entry(2.0))
    assert [bar.get_height() for bar in bare.plot().patches] == [1.0]
    assert list(bare.simulate(2)) == ["industry", "period", "state"]


def test_a_description_of_the_wrong_length_is_named():
    class Wrong(Entry):
        def by_state(self, x):
            return pd.DataFrame({"a": [1, 2]})

    with pytest.raises(pf.SpecificationError, match="by_state must return"):
        pakes_mcguire(Wrong(2.0)).simulate(2)


def test_newton_reaches_an_unstable_equilibrium_and_says_when_there_is_none():
    found = newton(Entry(8.0), initial=np.array([0.3, 0.2]))
    assert_allclose(found.x, 0, atol=1e-9)
    assert found.index == -1

    @dataclass(frozen=True)
    class Restless(Static):
        def best_reply(self, x):
            return x + 1 + x**2

    with pytest.warns(pf.ConvergenceWarning, match="Newton's method stopped"):
        assert not newton(Restless(), initial=np.ones(2) * 3).converged


def test_a_compiled_best_reply_serves_every_solver():
    reply = numba.njit(lambda x, pull: pull * np.tanh(np.roll(x, 1)) + 1)

    @dataclass(frozen=True)
    class Ring(Game):
        pull: float = 0.0

        def initial_guess(self):
            return np.zeros(300)

        def best_reply(self, x):
            return reply(x, self.pull)

        def transition(self, x):
            return np.ones((1, 1))

    (found,) = homotopy(Ring(), "pull", stop=0.5).at(0.5)
    assert_allclose(found.x, 1 + 0.5 * np.tanh(found.x))


@pytest.mark.parametrize(("states", "entry_state"), [(1, 1), (2, 2), (9, 3)])
def test_the_bordered_solve_is_that_of_the_sparse_jacobian(states, entry_state):
    game = OURS.replace(entry_exit=True, outside_good=0, states=states, entry_state=entry_state)
    rng, x = np.random.default_rng(0), game.iterate(game.initial_guess(), 30, 0.5)
    for _ in range(4):
        x, b = x + 0.3 * rng.normal(size=len(x)), rng.normal(size=len(x))
        fast, plain = game.factorize(x), sparse_factors(game.jacobian(x))
        assert_allclose(fast.solve(b), plain.solve(b), atol=1e-7)
        assert fast.sign == plain.sign


def test_the_polish_does_not_stop_at_a_saddle_with_two_ways_out():
    @dataclass(frozen=True)
    class Twice(Entry):
        def initial_guess(self):
            return np.array([0.01, 0.01 + 1e-9] * 2)

        def best_reply(self, x):
            return np.append(super().best_reply(x[:2]), super().best_reply(x[2:]))

    found = pakes_mcguire(Twice(4.02), damping=0.95, max_iterations=10**6, tolerance=1e-13)
    assert found.spectral_radius < 1


def test_a_thinned_path_keeps_its_turns_and_its_plot_marks_them():
    path = homotopy(OURS, "forgetting", start=0, stop=1)
    whole, thin = (path.table("limiting_herfindahl", points=n) for n in (len(path), 60))
    assert len(thin) < 70
    # Past the last turning point, the index is a function of the forgetting rate.
    ends = [t[t.index >= t.index[t["fold"]][-1]].to_numpy(dtype=float).T for t in (whole, thin)]
    assert abs(np.interp(ends[0][0], ends[1][0], ends[1][2]) - ends[0][2]).max() < 0.02
    lines = {line.get_label(): line for line in path.plot().lines}
    assert_allclose(lines["Turning point"].get_xdata(), path.folds)

    lines = {x.get_label(): x for x in homotopy(Entry(), "rivalry", stop=8.0).plot().lines}
    assert_allclose(lines["Branch point"].get_xdata(), [4], atol=1e-4)
    assert np.nanmin(lines["Unstable"].get_xdata()) == pytest.approx(4, abs=1e-3)


@dataclass(frozen=True)
class Wiggle(Game):
    """Its equilibria solve x³ - width·x = push, so the path turns twice, close together."""

    push: float = -1.0
    width: float = 1e-4

    def initial_guess(self):
        return np.cbrt([self.push])

    def best_reply(self, x):
        return x - 0.1 * (x**3 - self.width * x - self.push)

    def transition(self, x):
        return np.ones((1, 1))


@pytest.mark.parametrize("seed", range(6))
def test_no_step_hides_two_turns(seed):
    rng = np.random.default_rng(seed)
    width, (start, stop) = 10 ** rng.uniform(-3.5, -2.5), rng.uniform(0.5, 2, 2) * [-1, 1]
    path = homotopy(Wiggle(width=width), "push", start=start, stop=stop)
    assert_allclose(path.folds, 2 * (width / 3) ** 1.5 * np.array([1, -1]), rtol=1e-2)
