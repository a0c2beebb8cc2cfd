"""Tiny panels, odd names, extreme units and outliers, across all the estimators."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import any_warning, panel_of

pytestmark = any_warning
MODELS = {
    "OLS": lambda p, c: pf.OLS(p, output=c["gross"], free=c["l"], state=c["k"]),
    "GNR": lambda p, c: pf.GNR(
        p, output=c["gross"], flexible=c["l"], state=c["k"], share=c["share"], degree=2
    ),
    "Experience": lambda p, c: pf.Experience(
        p, output=c["gross"], flexible=c["l"], state=c["k"], spending=c["spend"], burn_in=0
    ),
} | {
    kind.__name__: lambda p, c, kind=kind: kind(
        p, output=c["gross"], free=c["l"], state=c["k"], proxy=c["m"]
    )
    for kind in (
        pf.LevinsohnPetrin,
        pf.ACF,
        pf.Wooldridge,
        pf.TranslogACF,
        pf.QuantileLP,
        pf.QuantileACF,
    )
}
PLAIN = {name: name for name in ("gross", "l", "k", "m", "share", "spend")}
EACH_MODEL = pytest.mark.parametrize("name", MODELS)


@pytest.fixture(scope="module")
def frame(firms):
    share = -0.7 + 0.6 * firms.l + 0.4 * firms.k + firms.omega - firms.y
    return firms.assign(gross=firms.y, share=share, spend=share + firms.y)


def fit(name, frame, columns=PLAIN):
    options = {"persistence": 0.8, "discount": 0.9} if name == "Experience" else {}
    options |= {"quantiles": [0.3, 0.7], "reps": 3} if "Quantile" in name else {}
    return MODELS[name](panel_of(frame.rename(columns=columns)), columns).fit(**options)


@EACH_MODEL
@pytest.mark.parametrize(
    "rows", ["firm == 1", "firm < 3", "firm < 8", "firm < 20", "year == 2000", "year < 2002"]
)
def test_a_tiny_panel_gives_a_fit_or_one_of_our_errors(name, rows, frame):
    try:
        results = fit(name, frame.query(rows))
    except pf.ProdfnError:
        assert rows != "year < 2002"
    else:
        assert results.warnings or "year" in rows
        assert results.summary()


@EACH_MODEL
def test_odd_names_and_extreme_units_change_nothing_and_results_pickle(name, frame):
    odd = {"gross": "y ($) <b>", "l": 0, "k": "k_%&", "m": 3.5, "share": "", "spend": "é"}
    moved = frame.assign(gross=frame.gross + 30, spend=frame.spend + 30, k=frame.k - 40)
    results = pickle.loads(pickle.dumps(fit(name, moved, odd)))
    assert_allclose(results.params, fit(name, frame).params, atol=1e-5)
    assert "<b>" not in results._repr_html_().replace("<b>Warning", "")
    results.plot().figure.canvas.draw()


@EACH_MODEL
def test_an_outlier_is_never_silent(name, frame):
    spoiled = frame.assign(k=np.where(np.arange(len(frame)) == 100, 30, frame.k))
    assert any("'k' is far from" in str(warning) for warning in fit(name, spoiled).warnings)
