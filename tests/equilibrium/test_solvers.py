from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from prodfn.core.storage import archive
from prodfn.equilibrium import (
    Game,
    LearningGame,
    count_equilibria,
    find_equilibria,
    homotopy,
    load,
    pakes_mcguire,
)
from prodfn.equilibrium.markov.continuation import Continuation

# (ρ, δ): V(1,1), p(1,1), the limiting and largest Herfindahl indices, the mode and the radius.
REFERENCE = {
    (0.85, 0.0): [(9.394977, 7.789892, 0.50000, 0.52334, (30, 30), 0.9524)],
    (0.85, 0.027): [(5.980768, 5.644600, 0.50002, 0.69258, (25, 25), 0.9964)],
    (0.85, 0.0275): [(7.552886, 2.179254, 0.52092, 0.80563, (28, 21), 0.9682)],
    (0.85, 0.08): [(3.133328, -11.048422, 0.77134, 0.89026, (26, 1), 0.9640)],
    (0.75, 0.023): [
        (3.070192, -0.535320, 0.50000, 0.82657, (28, 28), 0.9923),
        (4.987743, -1.634598, 0.51619, 0.84542, (30, 22), 1.0182),
        (5.052619, -1.612020, 0.52658, 0.84512, (30, 22), 0.9724),
    ],
}
GAME = LearningGame(progress_ratio=0.85, forgetting=0.025)


@dataclass(frozen=True)
class Island(Game):
    """Equilibria at x = -3, and on the unit sphere in (x, a, b)."""

    a: float = 0.0
    b: float = 0.0
    search_ranges: ClassVar = {"a": (-2.0, 2.0), "b": (-2.0, 2.0)}

    def initial_guess(self):
        return np.array([-3.1])

    def best_reply(self, x):
        return x - 0.02 * (x + 3) * (x**2 + self.a**2 + self.b**2 - 1)

    def transition(self, x):
        return np.ones((1, 1))


@dataclass(frozen=True)
class Cusp(Island):
    """At b = 0 the loop in a is off the main path, but following b joins the two."""

    def best_reply(self, x):
        return x - 0.02 * ((x + 3) * (x**2 + self.a**2 - 1) - 8 * self.b)


@pytest.fixture(scope="module")
def path():
    return homotopy(GAME, "forgetting", start=0.0, stop=1.0)


@pytest.mark.parametrize("point", REFERENCE)
def test_the_reference_equilibria(point):
    game = LearningGame(progress_ratio=point[0], forgetting=point[1])
    found = (
        [pakes_mcguire(game)] if len(REFERENCE[point]) == 1 else find_equilibria(game, nearby=False)
    )
    for eq, (*numbers, mode, radius) in zip(found, REFERENCE[point], strict=True):
        ours = [eq.values[0, 0], eq.prices[0, 0], eq.limiting_herfindahl, eq.max_herfindahl]
        assert_allclose(ours, numbers, atol=1e-5)
        assert eq.mode == mode
        assert eq.spectral_radius == pytest.approx(radius, abs=1e-4)
        assert eq.residual < 1e-9


def test_the_path_has_all_six_turns_and_five_equilibria(path):
    assert_allclose(path.folds, [0.02748, 0.02452, 0.02529, 0.02035, 0.06731, 0.06725], atol=1e-5)
    assert path.converged
    assert [len(path.at(value)) for value in (0, 0.025, 0.027, 0.06728, 1)] == [1, 5, 3, 3, 1]
    assert [len(path.at(path.folds[0] + gap)) for gap in (-1e-8, 1e-8)] == [3, 1]
    found = find_equilibria(GAME, nearby=False)
    assert len(found) >= 5
    assert max(eq.residual for eq in found) < 1e-9


@pytest.mark.parametrize(("start", "stop"), [(1, 0), (0.01, 0.07), (0.3, 0.015), (0.0, 0.5)])
def test_the_turns_do_not_depend_on_the_route(path, start, stop):
    other = homotopy(GAME, "forgetting", start=start, stop=stop)
    assert_allclose(np.sort(other.folds), np.sort(path.folds), atol=1e-7)


@pytest.mark.parametrize(
    ("parameter", "stop"), [("differentiation", 5), ("discount", 0), ("progress_ratio", 0.5)]
)
def test_any_continuous_parameter_can_be_followed(parameter, stop):
    game = GAME.replace(forgetting=0.01)
    (end,) = homotopy(game, parameter, stop=stop).at(stop)
    assert_allclose(end.x, pakes_mcguire(game.replace(**{parameter: stop})).x, atol=1e-6)


@pytest.mark.parametrize("options", [{"demand": "linear"}, {"entry_exit": True, "outside_good": 0}])
def test_the_homotopy_passes_kinks_and_returns_exact_equilibria(options):
    game = LearningGame(progress_ratio=0.75, forgetting=0.1, states=8, floor=5, **options)
    found = homotopy(game, "forgetting", start=0, stop=1).at(0.1)
    assert min(abs(eq.x - pakes_mcguire(game).x).max() for eq in found) < 1e-6
    assert all(eq.game == game and eq.residual < 1e-9 for eq in found)


def test_a_path_through_a_singular_stretch_warns(monkeypatch):
    # Rounding decides whether the exact equations stall, so make sure that they do.
    follow = Continuation.follow
    monkeypatch.setattr(Continuation, "follow", lambda x, *way: follow(x, *way) if x.shift else [])
    with pytest.warns(pf.ConvergenceWarning, match="singular to rounding"):
        path = homotopy(GAME.replace(states=50), "forgetting", start=0, stop=0.03)
    assert path.at(0.03)[0].residual < 1e-9


def test_undamped_iteration_leaves_the_unstable_equilibrium():
    game = LearningGame(progress_ratio=0.75, forgetting=0.023)
    equilibria = homotopy(game, "forgetting", start=0, stop=0.05).at(0.023)
    for eq in equilibria:
        ended = pakes_mcguire(game, initial=eq.x + 1e-4 * np.sin(eq.x), damping=0, polish=False)
        assert (abs(ended.x - eq.x).max() < 1e-5) == (eq.spectral_radius < 1)
    assert [eq.spectral_radius < 1 for eq in equilibria] == [True, False, True]


def test_a_failure_says_so_and_points_to_the_homotopy():
    with pytest.warns(pf.ConvergenceWarning, match="homotopy"):
        found = pakes_mcguire(GAME, max_iterations=5)
    assert not found.converged
    assert "NOT CONVERGED" in found.summary()
    with pytest.warns(pf.ConvergenceWarning, match="ran out of steps"):
        assert not homotopy(GAME, "forgetting", start=0, stop=1, max_steps=5).converged


def test_a_closed_loop_is_detected():
    loop = homotopy(Island(a=0.3), "a", stop=2, initial=[0.9])
    assert loop.closed
    assert_allclose(loop.folds, [1, -1], atol=1e-7)
    assert_allclose(sorted(eq.x[0] for eq in loop.at(0.6)), [-0.8, 0.8])


def test_the_search_reaches_a_loop_off_the_main_path():
    assert len(homotopy(Cusp(), "a", start=-2, stop=2).at(0)) == 1
    assert_allclose(sorted(eq.x[0] for eq in find_equilibria(Cusp())), [-3, -1, 1])


@pytest.mark.slow
def test_a_sweep_counts_resumes_and_runs_in_parallel(tmp_path, monkeypatch):
    grid, file = {"b": [-1.0, 0.0, 1.0], "a": [-1.5, 0.0, 0.5]}, tmp_path / "sweep.npz"
    whole = count_equilibria(Cusp(), grid, n_jobs=2)
    for (b, a), number in whole.table.stack().items():
        roots = np.roots([1, 3, a * a - 1, 3 * (a * a - 1) - 8 * b])
        assert number == np.isreal(roots).sum()

    reply, calls, limit = Cusp.best_reply, [0], [np.inf]

    def counted(self, x):
        calls[0] += 1
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        return reply(self, x)

    monkeypatch.setattr(Cusp, "best_reply", counted)
    count_equilibria(Cusp(), grid)
    total, calls[0], limit[0] = calls[0], 0, calls[0] - 100
    with pytest.raises(KeyboardInterrupt):
        count_equilibria(Cusp(), grid, checkpoint=file)
    calls[0], limit[0] = 0, np.inf
    resumed = count_equilibria(Cusp(), grid, checkpoint=file)
    assert calls[0] < 0.2 * total
    assert resumed.table.equals(whole.table)
    assert_array_equal(*([eq.x for eq in found.at(a=0, b=0)] for found in (resumed, whole)))
    assert resumed.plot().get_xlabel() == "A"

    saved = file.read_bytes()
    with pytest.raises(pf.FormatError, match="another game or grid"):
        count_equilibria(Cusp(), grid | {"a": [0, 1]}, checkpoint=file)
    assert file.read_bytes() == saved


def test_equilibria_and_paths_save_and_load(path, tmp_path):
    eq, file = path.at(0.08)[0], tmp_path / "saved"
    path.save(file)
    assert_array_equal(load(file).folds, path.folds)
    assert_array_equal(load(file).at(0.08)[0].x, eq.x)
    eq.save(file)
    assert load(file).game == eq.game
    assert_array_equal(load(file).prices, eq.prices)
    assert [item.name for item in tmp_path.iterdir()] == ["saved"]

    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(pf.FormatError, match="damaged"):
        load(file)
    archive.write_archive(file, "equilibrium", {}, {"x": eq.x}, version=99)
    with pytest.raises(pf.FormatError, match="Upgrade prodfn"):
        load(file)


def test_the_plot_dots_the_unstable_parts(path):
    stable, unstable, _ = path.plot(points=60).lines
    assert unstable.get_linestyle() == ":"
    assert 0.02 < np.nanmin(unstable.get_xdata()) < np.nanmax(stable.get_xdata()) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "forgeting", "stop": 1}, "Did you mean 'forgetting'"),
        ({"parameter": "states", "stop": 40}, "not a continuous parameter"),
        ({"parameter": "forgetting", "stop": 2}, r"in \[0, 1\]"),
        ({"parameter": "outside_good", "stop": 2}, "start must be a number"),
        ({"parameter": "forgetting", "stop": 1, "initial": [1, 2]}, "1,800 finite numbers"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pf.SpecificationError, match=message):
        homotopy(GAME, **arguments)
