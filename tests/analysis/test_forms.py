"""No result depends on how a frame is padded, or on how it spells its periods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, panel_of, rich_panel
from tests.forms import SPELLINGS, padded

pytestmark = any_warning
FRAME = rich_panel(firms=240, seed=3)
FRAME = FRAME.assign(
    wages=FRAME.y - 0.7 + 0.3 * FRAME.wage, share=FRAME.materials - FRAME.gross - 1
)
FRAME = FRAME.assign(industry=FRAME.industry.mask((FRAME.firm < 30) & (FRAME.year > 2004), "food"))
NAMES = {"flexible": "l", "spending": "wages", "revenue": "y", "trim": 0.02}


def everything(frame):
    panel, spec = panel_of(frame), SPEC | {"degree": 2}
    lp = pf.LevinsohnPetrin(panel, **spec, exit=True).fit(se="bootstrap", reps=3)
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel, by="industry", **spec)
    windows = pf.fit_by_group(pf.LevinsohnPetrin, panel, window=6, **spec)
    shares = {"output": "gross", "flexible": "materials", "state": ["l", "k"], "share": "share"}
    fits = [
        lp,
        pf.OLS(panel, output="y", free="l", state="k", controls="year").fit(),
        pf.ACF(panel, **spec, controls="year").fit(),
        pf.Wooldridge(panel, **spec).fit(),
        pf.GNR(panel, **shares, degree=1).fit(),
        pf.QuantileLP(panel, **spec).fit(quantiles=0.5, se=None),
    ]
    found = [*(fit.table for fit in fits), groups.params, groups.std_errors, windows.params]
    for results in (lp, groups, windows):
        found += [
            pf.markups(results, panel, **NAMES).table,
            pf.melitz_polanec_decomposition(panel, results, size="y"),
            pf.melitz_polanec_decomposition(panel, results.productivity, size="y", by="industry"),
            pf.olley_pakes_decomposition(panel, results, size="y").diff(),
        ]
    return found, [pf.olley_pakes_decomposition(panel, lp, size="y")]


@pytest.fixture(scope="module")
def expected():
    return everything(FRAME)


def assert_all_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=2e-6)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**31),
    filler=st.sampled_from([None, np.nan, -np.inf, 0.0]),
    spelling=st.sampled_from(["FY2001", "1999-00", "31dec2001", "two digits", "Excel days"])
    | st.sampled_from(["52 or 53 weeks", "December and January", "wave 10", None]),
    labels=st.sampled_from(["kept", "reset", "repeated"]),
)
@pytest.mark.slow
def test_the_form_of_the_frame_changes_nothing(expected, seed, filler, spelling, labels):
    rng = np.random.default_rng(seed)
    # Padding keeps a firm's first industry, as a fill from its first row would.
    frame = FRAME
    if filler is not None:
        frame = padded(FRAME.rename(columns={"industry": "own"}), filler)
        frame["industry"] = frame.own.fillna(frame.groupby("firm").own.transform("first"))
    if spelling is not None:
        frame = frame.assign(year=SPELLINGS[spelling](frame))
    names = np.array([f"plant {number}" for number in rng.permutation(300)])
    frame = frame.assign(firm=names[frame.firm]).sample(frac=1, random_state=rng)
    index = {"kept": frame.index, "reset": range(len(frame)), "repeated": frame.index % 7}
    for found, wanted in zip(everything(frame.set_axis(index[labels])), expected, strict=True):
        assert_all_close(found, wanted)
