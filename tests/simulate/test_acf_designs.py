import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, assert_near_truth


@pytest.mark.parametrize("design", [1, 2, 3])
def test_investment_equals_the_expected_value_of_capital(design):
    # Realised discounted profits per unit of capital must average to what the firm invested.
    frame = pf.simulate.acf_panel(design, firms=6000, periods=45, adjustment_cost_sd=0)
    profit = np.exp(0.6 * frame.l + 0.4 * frame.k + frame.omega) - np.exp(frame.w + frame.l)
    per_unit = (profit / np.exp(frame.k)).unstack().to_numpy()
    realised = per_unit[:, 1:] @ (0.95 * 0.76 ** np.arange(44))
    first = frame.xs(1, level="year")
    ratio = realised / np.exp(first.i.to_numpy())
    for group in (first.omega > 0, first.omega <= 0):
        assert ratio[group].mean() == pytest.approx(1, abs=4 * ratio[group].std() / np.sqrt(3000))


def test_the_processes_have_the_papers_moments():
    frame = pf.simulate.acf_panel(firms=5000)
    lagged = frame.groupby("firm").shift()
    assert_allclose(frame[["omega", "w"]].std(), [0.3, 0.1], rtol=0.02)
    assert_allclose(frame.corrwith(lagged)[["omega", "w"]], [0.7, 0.3], atol=0.015)
    capital = 0.8 * np.exp(lagged.k) + np.exp(lagged.i)
    assert_allclose(capital.dropna(), np.exp(frame.k)[capital.notna()])


def test_levinsohn_petrin_needs_the_optimisation_error():
    assert_near_truth(pf.LevinsohnPetrin(pf.simulate.acf_panel(2), **SPEC).fit())
    collapsed = pf.LevinsohnPetrin(pf.simulate.acf_panel(1), **SPEC)
    assert abs(collapsed.estimate(collapsed.sample).params["l"]) < 0.03


def test_seeds_and_measurement_error():
    clean = pf.simulate.acf_panel(seed=1)
    pd.testing.assert_frame_equal(clean, pf.simulate.acf_panel(seed=1))
    noisy = pf.simulate.acf_panel(seed=1, measurement_error=0.2)
    assert (noisy.m - clean.m).var() / clean.m.var() == pytest.approx(0.2, rel=0.05)
    with pytest.raises(pf.SpecificationError, match="design must be one of 1, 2, 3"):
        pf.simulate.acf_panel(4)
