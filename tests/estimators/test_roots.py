"""Finding ACF's roots, and choosing among them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.estimators.roots import RootSelection, choose_solution
from tests.designs import SPEC, TRUTH, any_warning, several_roots


def scan_for_linear_roots(frame, results):
    """Find roots by a scan over rho, where the elasticities solve a linear system."""
    phi = frame.y - results.residuals
    now = frame[["l", "k"]].assign(phi=phi)[["phi", "l", "k"]]
    before = now.groupby("firm").shift().dropna()
    now = now.loc[before.index]
    now, before = (now - now.mean()).to_numpy(), (before - before.mean()).to_numpy()
    instruments = np.column_stack([before[:, 1], now[:, 2]])
    rho = np.tan(np.linspace(-1.57, 1.57, 400_001))[:, None, None]
    moments = instruments.T @ now - rho * (instruments.T @ before)
    loadings = np.cross(moments[:, 0], moments[:, 1])
    gap = np.einsum("ri,rij,rj->r", loadings, before.T @ now - rho * (before.T @ before), loadings)
    at = np.flatnonzero(np.diff(np.sign(gap)))
    share = (gap[at] / (gap[at] - gap[at + 1]))[:, None]
    crossing = (1 - share) * loadings[at] + share * loadings[at + 1]
    return -crossing[:, 1:] / crossing[:, :1]


@any_warning
@pytest.mark.parametrize("design", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_law_lists_all_roots_without_any_search(design, seed):
    frame = pf.simulate.acf_panel(design, firms=200, seed=seed)
    results = pf.ACF(frame, **SPEC, motion_degree=1, starts=0).fit(se=None)
    expected = scan_for_linear_roots(frame, results)
    found = results.roots[["l", "k"]].sort_values("l")
    assert_allclose(found, expected[np.argsort(expected[:, 0])], rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("design", [1, 2])
def test_the_true_root_is_chosen_and_covered(design):
    study = pf.simulate.monte_carlo(
        lambda seed: pf.simulate.acf_panel(design, seed=seed),
        lambda frame: pf.ACF(frame, **SPEC).fit(),
        truth=TRUTH,
        reps=100,
    )
    assert ((study.estimates["l"] - 0.6).abs() < 0.1).sum() >= 98
    # With 100 panels, coverage has a deviation of 0.022; the benchmark measures it on 1,000.
    assert (study.table["coverage"] > 0.88).all()
    assert_allclose(study.table["mean_std_error"], study.table["sd"], rtol=0.22)


@several_roots
def test_near_chooses_another_root_and_the_spurious_one_is_named():
    frame = pf.simulate.acf_panel()
    with pytest.warns(pf.IdentificationWarning, match="looks like the spurious root"):
        results = pf.ACF(frame, **SPEC, near={"l": 1, "k": 0}).fit(
            se="bootstrap", reps=20, checks=False
        )
    assert_allclose(results.params, [1, 0], atol=0.05)
    assert (results.draws["l"] > 0.9).all()


def test_no_root_gives_no_estimate():
    class Unsolvable(pf.ACF):
        """With g = 0 and an instrument orthogonal to the inputs, one moment never moves."""

        def law_of_motion(self, productivity, drivers):
            return 0 * productivity[:, None]

        def instruments(self, sample):
            rows = sample.lag_rows() >= 0
            inputs = np.column_stack([np.ones(len(sample)), sample.matrix(self.inputs)])
            slopes = np.linalg.lstsq(inputs[rows], sample["m"][rows], rcond=None)[0]
            return np.column_stack([sample["m"] - inputs @ slopes, sample["k"]])

    with pytest.warns(pf.ConvergenceWarning, match="no root.*not a solution.*motion_degree=1"):
        results = Unsolvable(pf.simulate.acf_panel(firms=100), **SPEC).fit(se="bootstrap")
    assert not results.converged
    assert results.roots.empty
    assert results.params.isna().all()
    assert results.productivity.isna().all()
    assert "NOT CONVERGED" in results.summary()
    assert "NO" in str(pf.compare([results]))


@any_warning
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
def test_among_roots_that_are_otherwise_alike_the_most_persistent_is_chosen(order):
    model = pf.ACF(pf.simulate.acf_panel(firms=100), **SPEC)
    found = model.estimate(model.sample).choice.solution.select(np.zeros(3, dtype=int))
    roots = pd.DataFrame({"l": [0.6, 0.7, 0.5], "k": [0.4, 0.3, 0.5]}).iloc[order]
    choice = choose_solution(roots, 1, np.array([0.5, 0.9, 0.7])[order], found, RootSelection())
    assert choice.table["l"].tolist() == [0.7, 0.5, 0.6]
    assert (choice.persistence, choice.table["rival"].tolist()) == (0.9, [False, True, True])
