"""The solvers stay right and quick in games that they were not written for."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from prodfn import ConvergenceWarning
from prodfn.equilibrium import (
    DiscreteGame,
    Game,
    LearningGame,
    find_equilibria,
    homotopy,
    newton,
    pakes_mcguire,
)
from prodfn.equilibrium.markov import stationary
from tests.entry_games import many_firms

QUIET = {"progress": False}


@dataclass(frozen=True)
class Crowd(Game):
    """Every unknown touches all others. The first `ways` modes have the slope `steep` at zero."""

    size: int = 4096
    ways: int = 2
    steep: float = 1.02
    flat: float = 0.99

    def initial_guess(self):
        modes = np.where(np.arange(self.size) < self.ways, 0.0, 1.0)
        return scipy.fft.idct(modes, norm="ortho")

    def best_reply(self, x):
        modes = scipy.fft.dct(x, norm="ortho")
        slopes = self.flat * 0.9 ** np.arange(self.size - self.ways)
        moved = np.append(self.steep * np.tanh(modes[: self.ways]), slopes * modes[self.ways :])
        return scipy.fft.idct(moved, norm="ortho")

    def transition(self, x):
        return np.ones((1, 1))


@dataclass(frozen=True)
class Matching(DiscreteGame):
    players = 2

    def states(self):
        return {"only": (0,)}

    def payoff(self, player, state, actions):
        return 1.0 * (actions[0] == actions[1])

    def next_states(self, state, actions):
        yield 1.0, {}


@pytest.mark.parametrize("ways", [0, 1, 2, 3])
def test_radius_and_index_from_products_alone(ways):
    found = Crowd(ways=ways).equilibrium(x=np.zeros(4096))
    assert found.index == (-1) ** ways
    assert found.spectral_radius == pytest.approx(1.02 if ways else 0.99, abs=1e-4)


@pytest.mark.parametrize("ways", [1, 2, 4])
def test_a_start_that_leads_into_a_saddle_ends_at_a_stable_point(ways):
    found = pakes_mcguire(Crowd(ways=ways), **QUIET)
    root = scipy.optimize.brentq(lambda x: 1.02 * np.tanh(x) - x, 0.1, 1)
    assert_allclose(np.abs(scipy.fft.dct(found.x, norm="ortho")[:ways]), root, atol=1e-6)


def test_the_polish_needs_no_matrix_and_is_skipped_where_it_cannot_pay():
    def iterations(game):
        return [pakes_mcguire(game, polish=x, **QUIET).iterations for x in (True, False)]

    polished, plain = iterations(Crowd(ways=0, flat=0.995))
    assert polished < plain / 3
    polished, plain = iterations(Crowd(ways=0, flat=0.9))
    assert polished == plain


def test_a_symmetric_start_does_not_hide_instability():
    game = Matching(precision=5)
    assert newton(game).spectral_radius > 1
    assert pakes_mcguire(game).spectral_radius < 1


@pytest.mark.parametrize("ratio", [0.45, 0.8])
def test_two_sales_a_period_end_where_the_plain_iteration_does(ratio):
    game = LearningGame(progress_ratio=ratio, forgetting=0.0175, sales=2)
    found, plain = (pakes_mcguire(game, polish=x, **QUIET) for x in (True, False))
    assert found.spectral_radius < 1
    assert_allclose(found.x, plain.x, atol=1e-5)


def test_a_logit_game_is_followed_to_its_nash_limit_in_few_steps():
    path = homotopy(many_firms(2), "precision", start=0, stop=1e5, **QUIET)
    assert path.converged
    assert len(path) < 200
    (found,) = path.at(1e5)
    assert found.residual < 1e-9 * np.abs(found.x).max()


def test_a_payoff_that_reads_the_precision_is_not_merely_scaled():
    @dataclass(frozen=True)
    class Own(Matching):
        def payoff(self, player, state, actions):
            return actions[player] * self.precision

    path = homotopy(Own(), "precision", start=0, stop=2, **QUIET)
    assert_allclose(path.table(lambda x: x.x[0]).iloc[:, -1], path.values**2, atol=1e-6)


def test_a_tiny_game_has_its_three_equilibria():
    assert sorted(x.index for x in find_equilibria(Matching(precision=4), **QUIET)) == [-1, 1, 1]


def test_the_long_run_of_a_large_chain_keeps_each_closed_class_its_share(monkeypatch):
    rng = np.random.default_rng(0)
    moves = scipy.linalg.block_diag(*rng.random((3, 40, 40)) ** 8)
    moves[:40, 40:] = 0.01 * rng.random((40, 80))
    moves /= moves.sum(axis=1, keepdims=True)
    start = np.eye(120)[0]
    monkeypatch.setattr(stationary, "_MOST_OPERATIONS", 0)
    expected = start @ np.linalg.matrix_power(moves, 4096)
    assert_allclose(stationary.limiting_distribution(moves, start), expected, atol=1e-11)


def test_the_polish_does_not_stop_inside_a_small_cycle():
    game = LearningGame(progress_ratio=0.3, forgetting=0.2, entry_exit=True, outside_good=0.0)
    with pytest.warns(ConvergenceWarning):
        found = pakes_mcguire(game, max_iterations=2500, progress=False)
    assert not found.converged
