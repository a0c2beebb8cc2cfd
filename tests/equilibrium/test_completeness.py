"""The search finds what paths alone would miss, and says when it knows of a miss."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import prodfn as pf
from prodfn.equilibrium import (
    Game,
    LearningGame,
    count_equilibria,
    find_equilibria,
    homotopy,
    pakes_mcguire,
)

QUIET = {"progress": False}


class Static(Game):
    def initial_guess(self):
        return np.zeros(2)

    def transition(self, x):
        return np.ones((1, 1))


@dataclass(frozen=True)
class Entry(Static):
    """Two firms enter by logit. With no `edge`, the path forks at a rivalry of 4."""

    rivalry: float = 0.0
    edge: float = 0.0

    search_ranges: ClassVar = {"rivalry": (0.0, 12.0)}
    limits: ClassVar = {"rivalry": (0.0, np.inf, "[)")}

    def best_reply(self, x):
        return self.rivalry * (0.5 - expit(x[::-1])) + np.array([self.edge, 0.0])

    def roots(self):
        def gap(first):
            return (
                self.best_reply(np.array([0, self.best_reply(np.array([first, 0]))[1]]))[0] - first
            )

        grid = np.linspace(-9, 9, 2000)
        signs = np.sign([*map(gap, grid)])
        return [brentq(gap, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))]


@dataclass(frozen=True)
class Kinked(Static):
    """The first reply is piecewise linear. A slope above one turns the path back at each kink."""

    push: float = -2.0
    slope: float = 0.5

    def best_reply(self, x):
        return np.array([self.push + self.slope * np.clip(x[0], 0, 1), x[0] / 2])


def test_a_branch_point_is_located_and_its_branches_are_followed():
    path = homotopy(Entry(), "rivalry", stop=8.0, **QUIET)
    assert_allclose(path.branch_points, [4.0], atol=1e-4)
    assert "Branch points 4" in " ".join(path.summary().split())
    found = find_equilibria(Entry(8.0), **QUIET)
    assert_allclose(sorted(each.x[0] for each in found), Entry(8.0).roots(), atol=1e-8)
    assert [each.index for each in found] == [-1, 1, 1]
    assert [each.found_by for each in found][1:] == ["a branch off a path in rivalry"] * 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_equilibria_that_no_path_meets_are_found(seed):
    rng = np.random.default_rng(seed)
    game = Entry(rng.uniform(6, 11), rng.uniform(-0.8, 0.8))
    found = find_equilibria(game, **QUIET)
    assert len(found) == 3
    assert_allclose(sorted(each.x[0] for each in found), game.roots(), atol=1e-8)
    assert any("scattered" in each.found_by for each in found)


def test_the_index_does_not_depend_on_how_the_residual_is_written():
    @dataclass(frozen=True)
    class Flipped(Entry):
        def residual(self, x):
            return (self.best_reply(x) - x) * [1, -1]

    assert [game.index_at(np.zeros(2)) for game in (Flipped(2.0), Flipped(8.0))] == [1, -1]


def test_indices_that_show_a_miss_warn():
    @dataclass(frozen=True)
    class Holed(Entry):
        """The equations fail around the symmetric equilibrium."""

        def initial_guess(self):
            return np.array([3.0, -3.0])

        def best_reply(self, x):
            return super().best_reply(x) if abs(x).max() > 1 else x * np.nan

    ranges = {"rivalry": (7.0, 9.0)}
    with pytest.warns(pf.ConvergenceWarning, match="these 2 equilibria sum to 2"):
        find_equilibria(Holed(8.0), ranges=ranges, **QUIET)


def test_an_even_count_on_a_grid_warns():
    @dataclass(frozen=True)
    class Circle(Static):
        radius: float = 1.0
        centre: float = 0.0

        def best_reply(self, x):
            return np.array([x[0] + (self.radius**2 - self.centre**2 - (x[0] - 0.1) ** 2) / 4, 0])

    grid = {"centre": [0.0, 0.5], "radius": [1.0, 1.2]}
    with pytest.warns(pf.ConvergenceWarning, match="even at 4 of 4 nodes"):
        count_equilibria(Circle(), grid, ranges={"centre": (-2, 2)}, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "rate"), [(0.315, 0.0655), (0.31, 0.0658), (0.318, 0.0652)])
def test_the_appendixs_nine_equilibria(ratio, rate):
    found = find_equilibria(LearningGame(progress_ratio=ratio, forgetting=rate, outside_good=0))
    assert len(found) == 9
    assert sum(each.index for each in found) == 1
    assert max(each.residual for each in found) < 1e-9
    assert all(each.spectral_radius > 1 for each in found if each.index < 0)


@pytest.mark.parametrize(("slope", "folds"), [(0.5, []), (1.8, [0.0, -0.8])])
def test_a_path_passes_kinks_even_where_they_turn_it_back(slope, folds):
    path = homotopy(Kinked(slope=slope), "push", stop=2.0, **QUIET)
    assert path.converged
    assert_allclose(path.folds, folds, atol=1e-3)
    assert path.at(2.0)[0].x[0] == pytest.approx(2 + slope)
    expected = [-0.4, 0.5, 1.4] if folds else [-0.4]
    assert_allclose([each.x[0] for each in path.at(-0.4)], expected)


def test_limits_on_one_parameter_leave_the_others_free():
    assert homotopy(Entry(2.0), "edge", stop=1.0, **QUIET).converged


def test_the_polish_does_not_stop_at_a_saddle_that_the_iteration_passes():
    # The start lies next to the line that leads into the symmetric equilibrium.
    game, start = Entry(4.02), np.array([0.01, 0.01 + 1e-9])
    polished, plain = (
        pakes_mcguire(
            game,
            initial=start,
            damping=0.95,
            polish=x,
            max_iterations=10**6,
            tolerance=1e-13,
            **QUIET,
        )
        for x in (True, False)
    )
    assert polished.index == 1
    assert_allclose(polished.x, plain.x, atol=1e-8)


@pytest.mark.parametrize("ratio", [0.55, 0.65, 0.75, 0.95])
@pytest.mark.slow
def test_the_game_with_entry_and_exit_solves_by_default(ratio):
    game = LearningGame(progress_ratio=ratio, forgetting=0.03, entry_exit=True, outside_good=0)
    assert pakes_mcguire(game, **QUIET).residual < 1e-9


@pytest.mark.filterwarnings("ignore:Somewhere on this path the Jacobian is singular")
@pytest.mark.parametrize("states", [34, 38, 80])
@pytest.mark.slow
def test_a_path_that_slips_among_close_branches_still_arrives(states):
    game = LearningGame(progress_ratio=0.85, forgetting=0.0, states=states)
    path = homotopy(game, "forgetting", stop=0.1, max_steps=3000, **QUIET)
    assert path.ending == "stop"
    assert len(np.unique(path.folds.round(7))) == len(path.folds)
    assert_allclose(path.at(0.1)[0].x, pakes_mcguire(game.replace(forgetting=0.1)).x, atol=1e-6)
