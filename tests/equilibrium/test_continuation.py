"""Paths of equilibria in discrete games."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

from prodfn.equilibrium import DiscreteGame, find_equilibria, homotopy
from tests.entry_games import many_firms

QUIET = {"progress": False}


@dataclass(frozen=True)
class Matching(DiscreteGame):
    players = 2

    def states(self):
        return {"only": (0,)}

    def payoff(self, player, state, actions):
        return 1.0 * (actions[0] == actions[1])

    def next_states(self, state, actions):
        yield 1.0, {}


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
