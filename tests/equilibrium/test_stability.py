"""Stability and the long run, in games known only by their products."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from prodfn.equilibrium import DiscreteGame, Game, newton, pakes_mcguire
from prodfn.equilibrium.markov import stationary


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


def test_a_symmetric_start_does_not_hide_instability():
    game = Matching(precision=5)
    assert newton(game).spectral_radius > 1
    assert pakes_mcguire(game).spectral_radius < 1


def test_the_long_run_of_a_large_chain_keeps_each_closed_class_its_share(monkeypatch):
    rng = np.random.default_rng(0)
    moves = scipy.linalg.block_diag(*rng.random((3, 40, 40)) ** 8)
    moves[:40, 40:] = 0.01 * rng.random((40, 80))
    moves /= moves.sum(axis=1, keepdims=True)
    start = np.eye(120)[0]
    monkeypatch.setattr(stationary, "_MOST_OPERATIONS", 0)
    expected = start @ np.linalg.matrix_power(moves, 4096)
    assert_allclose(stationary.limiting_distribution(moves, start), expected, atol=1e-11)
