"""Hall's two directions and his confidence set, and what Roeger's markup refuses."""

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.analysis.analysis_results import confidence_set, moment_sums
from tests.designs import any_warning, panel_of
from tests.entry_points import LOGS

pytestmark = any_warning
INSTRUMENTS = ["z0", "z1", "z2"]


def industries(seed, number, strength, periods=40):
    """Return time series in which output grows by 1.3 times the input, which sees productivity."""
    rng, shape = np.random.default_rng(seed), (number, periods)
    z, news = rng.normal(size=(3, *shape)), rng.normal(size=shape)
    hired = strength * z.sum(axis=0) + 0.5 * news + rng.normal(size=shape)
    firm, year = np.indices(shape)
    columns = {"firm": firm, "year": year, "y": (1.3 * hired + news).cumsum(axis=1) / 50}
    columns |= {"l": hired.cumsum(axis=1) / 50} | dict(zip(INSTRUMENTS, z, strict=True))
    frame = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    return frame.eval("k = l").eval("revenue = y + 5").eval("a = revenue - log(2)").eval("b = a")


def hall(frame, **options):
    roles = {"output": "y", "revenue": "revenue", "costs": {"l": "a", "k": "b"}, "by": "firm"}
    return pf.hall_markup(panel_of(frame), **roles, instruments=INSTRUMENTS, **options)


def test_each_direction_is_two_stage_least_squares():
    frame = industries(0, 1, 0.3)
    changes = frame[["y", "l"]].diff().join(frame[INSTRUMENTS]).dropna()
    y, x, *z = (changes - changes.mean()).to_numpy().T
    projection = np.transpose(z) @ np.linalg.pinv(np.transpose(z))
    direct, inverse = (hall(frame, inverse=each) for each in (False, True))
    assert direct.params.iloc[0] == pytest.approx(x @ projection @ y / (x @ projection @ x))
    assert inverse.params.iloc[0] == pytest.approx(y @ projection @ y / (y @ projection @ x))
    assert direct.robust_set().equals(inverse.robust_set())
    assert "Anderson-Rubin set" in inverse.summary()


@pytest.mark.parametrize("strength", [0.0, 0.1, 1.0])
def test_the_set_covers_however_weak_the_instruments(strength):
    sets = hall(industries(1, 300, strength)).robust_set(0.9)
    covers = ((sets["lower"] < 1.3) & (sets["upper"] > 1.3)).groupby(level=0).any()
    assert 0.85 < covers.mean() < 0.95
    assert (np.isfinite(sets).all(axis=1).mean() > 0.9) == (strength == 1)


@settings(max_examples=15)
@given(seed=st.integers(0, 999), size=st.integers(1, 4), strength=st.floats(0, 0.5))
def test_the_set_is_where_the_test_accepts(seed, size, strength):
    rng = np.random.default_rng(seed)
    z, clusters = rng.normal(size=(90, size)), np.arange(90) // 3
    x = strength * z.sum(axis=1) + rng.normal(size=90)
    y = x + rng.normal(size=90)
    stretches = confidence_set([moment_sums(y, x, z, clusters)], 0.9)
    for slope in np.tan(rng.uniform(-1.57, 1.57, 30)):
        sums = pd.DataFrame(z * (y - slope * x)[:, None]).groupby(clusters).sum()
        hotelling = 30 * sums.mean() @ np.linalg.solve(sums.cov(), sums.mean())
        pvalue = scipy.stats.f.sf(hotelling * (30 - size) / (29 * size), size, 30 - size)
        assert any(low < slope < high for low, high in stretches) == (pvalue > 0.1)


def test_halls_own_industries(reference):
    frame = reference("hall2018_klems.dta")
    for name in "YKLMSE":
        frame[f"q{name}"] = (frame[f"delta{name}"].fillna(0) / 100).groupby(frame["naics"]).cumsum()
        frame[name] = np.log(frame[name].where(frame[name] > 0))
    panel = pf.Panel(frame, firm="naics", time="year")
    roles = {"output": "qY", "costs": {f"q{x}": x for x in "KLMSE"}, "revenue": "Y", "by": "naics"}
    roles["instruments"] = list(frame.filter(like="deltainst"))
    medians = [pf.hall_markup(panel, **roles, inverse=x).params.median() for x in (False, True)]
    assert_allclose(medians, [0.86, 1.23], atol=0.02)
    with pytest.raises(pf.DataError, match="add up to revenue"):
        pf.roeger_markup(panel, revenue="Y", bills=[*"LMSE"], capital_cost="K")


def test_roeger_refuses_a_residual_cost_in_any_group_even_when_rounded():
    frame, bills = LOGS.frame(), ["wage_bill", "materials_bill"]
    rest = np.exp(frame["revenue"]) - np.exp(frame[bills]).sum(axis=1)
    cost = (
        np.log(rest.where(rest > 0))
        .round(4)
        .where(frame["sector"] == "wood", frame["capital_cost"])
    )
    with pytest.raises(pf.DataError, match="user cost"):
        pf.roeger_markup(
            panel_of(frame.assign(cost=cost)),
            revenue="revenue",
            bills=bills,
            capital_cost="cost",
            by="sector",
        )
