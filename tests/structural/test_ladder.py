import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.structural import knowledge_ladder
from prodfn.structural.rd import hmm

GRID = np.array([-0.9, -0.6, -0.4, -0.2, 0.05, 0.35])


def walkers(noise=0.03, firms=500, seed=0):
    """Firms that walk on `GRID` for eight years. A quarter enter late, on the two lowest rungs."""
    rng = np.random.default_rng(seed)
    born = np.where(np.arange(firms) % 4, 0, rng.integers(1, 6, firms))
    rung, rows = np.where(born, rng.integers(2, size=firms), rng.integers(6, size=firms)), []
    for year in range(8):
        rows.append(pd.DataFrame({"year": year, "rung": rung}).rename_axis("firm")[born <= year])
        step = rng.choice([-1, 0, 1], firms, p=[0.2, 0.5, 0.3]) * (born <= year)
        rung = np.clip(rung + step, 0, 5)
    frame = pd.concat(rows).set_index("year", append=True).sort_index()
    return frame.assign(p=GRID[frame.rung] + rng.normal(0, noise, len(frame)))


def test_the_posterior_and_likelihood_match_a_sum_over_all_paths():
    rng = np.random.default_rng(0)
    values, periods = rng.normal(size=3), np.array([0, 1, 3])
    data, places = hmm.histories(np.zeros(3, int), periods, values, np.array([[0.3, 0.7]]))
    data.stray[places] = [0.2, 0.1, 0.3]
    steps = np.array([[0, 0.6, 0.4], [0.2, 0.5, 0.3], [0.45, 0.55, 0]])
    grid, effects, initial = np.array([-1, 0, 0.8]), rng.normal(size=4), rng.dirichlet([1] * 3, 2)
    chain = hmm.Chain(grid, effects, np.array([0.7]), steps, initial, np.array([0.1, 0.05]))
    moves = 0.95 * np.array([[0.6, 0.4, 0], [0.2, 0.5, 0.3], [0, 0.45, 0.55]]) + 0.05 / 3
    posterior = np.zeros((4, 3))
    for path in map(np.array, product(range(3), repeat=4)):
        clean = scipy.stats.norm.pdf(values, grid[path[periods]] + effects[periods], 0.7)
        chance = ([0.3, 0.7] @ initial)[path[0]] * moves[path[:-1], path[1:]].prod()
        posterior[range(4), path] += chance * (0.9 * clean + 0.1 * data.stray[places]).prod()
    counts = hmm.forward_backward(data, chain, np.array([2.0]))
    assert_allclose(counts.posterior, posterior / posterior[0].sum())
    assert counts.likelihood == pytest.approx(2 * np.log(posterior[0].sum()))
    assert counts.steps.sum() + counts.rare[1] == pytest.approx(2 * 3)


@pytest.mark.parametrize("noise", [0.0, 0.03, 0.08])
def test_the_rungs_the_noise_and_the_entrants_are_recovered(noise):
    frame = walkers(noise)
    ladder = pickle.loads(pickle.dumps(knowledge_ladder(frame, "p")))
    assert_allclose(ladder.grid, GRID, atol=0.025)
    assert ladder.noise_sd == pytest.approx(noise, abs=0.005)
    assert ladder.entrants[:2].sum() > 0.95
    assert_allclose(ladder.steps[1:-1].mean(), [0.2, 0.5, 0.3], atol=0.03)
    assert (ladder.posterior.idxmax(axis=1) == frame.rung).mean() > 0.85
    assert "6, as chosen" in ladder.summary()
    assert_allclose(ladder.plot().lines[1].get_xdata(), ladder.grid)


def test_period_effects_gaps_outliers_and_jumps_leave_the_ladder_alone():
    frame, rng = walkers(), np.random.default_rng(1)
    effects, year = rng.normal(0, 0.3, 8), frame.index.get_level_values("year")
    # Every tenth firm takes over another's history in year 4.
    moved = frame.reset_index()
    late = (moved.firm % 10 == 1) & (moved.year >= 4)
    moved.loc[late, "firm"] = (moved.firm[late] + 20) % 500
    wild = (rng.random(len(frame)) < 0.03) * rng.normal(0, 2, len(frame))
    moved["p"] += effects[year] + wild
    moved = moved.sample(frac=0.9, random_state=0)
    ladder = knowledge_ladder(pf.Panel(moved, firm="firm", time="year"), "p")
    assert_allclose(ladder.grid, GRID + effects.mean(), atol=0.015)
    assert_allclose(ladder.period_effects, effects - effects.mean(), atol=0.01)
    assert 0.015 < ladder.outlier_share < 0.05
    assert 0.003 < ladder.jump_share < 0.03
    assert ladder.knowledge.index.equals(moved.index)


@settings(max_examples=5, deadline=None)
@given(st.floats(0.1, 10), st.floats(-20, 20), st.integers(0, 99))
def test_units_and_the_order_of_rows_change_nothing(scale, shift, seed):
    frame = walkers(firms=150)
    other = frame.assign(p=scale * frame.p + shift).sample(frac=1, random_state=seed)
    usual, changed = (knowledge_ladder(x, "p", rungs=6) for x in (frame, other))
    assert_allclose((changed.grid - shift) / scale, usual.grid, atol=2e-3)
    assert_allclose(changed.posterior.sort_index(), usual.posterior, atol=0.05)


def test_productivity_that_is_no_ladder_warns():
    frame = walkers()
    shuffled = frame.assign(p=np.random.default_rng(0).permutation(frame.p))
    with pytest.warns(pf.DataWarning, match="for jumps"):
        knowledge_ladder(shuffled, "p", rungs=6)


@pytest.mark.parametrize(
    ("change", "rungs", "message"),
    [
        (lambda x: x.query("year < 2"), None, "three successive periods"),
        (lambda x: x.assign(p=1.0), None, "barely varies"),
        (lambda x: x.assign(p=x.rung), 8, "at most 6 rungs"),
        (lambda x: x.query("firm < 10"), 12, "support at most"),
    ],
)
def test_data_that_show_no_ladder_are_refused(change, rungs, message):
    with pytest.raises(pf.DataError, match=message):
        knowledge_ladder(change(walkers()), "p", rungs)
