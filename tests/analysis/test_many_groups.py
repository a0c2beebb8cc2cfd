"""Groups come out as if each were fitted alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.estimators.second_stage.stage import FittedLaw

pytestmark = pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
SPEC = {"output": "y", "free": "l", "state": "k", "proxy": "m"}


@pytest.fixture(scope="module")
def frame():
    found = pf.simulate.acf_panel(design=2, firms=180)
    found["group"] = found.index.get_level_values("firm") % 6
    found.loc[found["group"] == 2, "k"] = 1.0
    return found


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pf.LevinsohnPetrin, {}),
        (pf.ACF, {}),
        (pf.ACF, {"instruments": [pf.Lag("k")], "motion_degree": 2}),
        (pf.Wooldridge, {"degree": 2}),
    ],
)
def test_each_group_is_its_own_fit(frame, kind, options):
    groups = pf.fit_by_group(kind, frame, by="group", **SPEC, **options)
    assert list(groups.fits) == [0, 1, 3, 4, 5]
    assert "constant" in groups.status.loc[2, "problem"]
    for label, fit in groups.fits.items():
        alone = kind(frame[frame["group"] == label], **SPEC, **options).fit()
        assert_allclose(fit.table, alone.table, atol=1e-7)
        assert_allclose(groups.std_errors.loc[label], alone.std_errors, atol=1e-7)
        assert_allclose(fit.productivity, alone.productivity, atol=1e-7)
        assert [*map(type, fit.warnings)] == [*map(type, alone.warnings)]
        assert len(getattr(fit, "roots", ())) == len(getattr(alone, "roots", ()))


def test_a_patched_fit_and_an_unknown_argument_reach_each_group(frame, monkeypatch):
    with pytest.raises(TypeError, match="draws"):
        pf.fit_by_group(pf.ACF, frame, by="group", **SPEC, fit={"draws": 3})
    monkeypatch.setattr(pf.ACF, "fit", lambda self, **_: pf.Estimator.fit(self, se=None))
    assert pf.fit_by_group(pf.ACF, frame, by="group", **SPEC).std_errors.isna().all(axis=None)


def test_tables_do_not_share_the_name_of_their_columns(frame):
    first, second = (pf.ACF(frame, **SPEC).fit(se=None) for _ in range(2))
    first._roots.columns.name = "mine"
    assert second.roots.columns.name is None
    pd.testing.assert_index_equal(second.params.index, pd.Index(["l", "k"]))


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(2, 4))
def test_the_scan_finds_every_valley_that_a_fine_grid_shows(seed, degree):
    data = pf.simulate.acf_panel(design=3, firms=12, seed=seed)
    data += 0.2 * np.random.default_rng(seed).standard_t(3, data.shape)
    model = pf.LevinsohnPetrin(data, **SPEC, degree=2, motion_degree=degree)
    stage, grid = model._second_stage(model.sample), np.linspace(-2, 3, 251)
    heights = np.array(
        [np.square(FittedLaw(stage, model._law, x).residuals).sum() for x in grid[:, None]]
    )
    lows = grid[1:-1][(heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:])]
    found = model.fit(se=None).roots["k"].to_numpy()
    assert len(found)
    assert (np.abs(lows[:, None] - found).min(axis=1) < 0.02).all()
