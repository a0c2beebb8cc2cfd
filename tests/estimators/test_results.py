import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import PROXY_METHODS, SPEC, fit, panel_of, several_roots

pytestmark = several_roots


@pytest.mark.parametrize("method", PROXY_METHODS)
def test_series_add_up_to_output_on_the_callers_index(firms, method):
    frame = firms.sample(frac=1, random_state=1)
    frame.index = "row " + frame.index.astype(str)
    results = fit(frame, method, controls={"year": "output"})
    rest = frame.y - frame[["l", "k"]] @ results.params - results.control_effects
    assert_allclose(results.productivity + results.residuals, rest, atol=1e-10)
    assert_allclose(results.tfp(shock=True, log=False), np.exp(rest))
    assert_allclose(results.tfp(log=False), np.exp(results.productivity))
    assert results.productivity.corr(frame.omega) > 0.99
    assert results.residuals.std() == pytest.approx(0.1, abs=0.01)

    frame["found"] = results.tfp(period_effects=False)
    earlier = frame[["firm", "year", "found"]].assign(year=frame.year + 1)
    lagged = frame[["firm", "year"]].merge(earlier, how="left")["found"].to_numpy()
    has_lag = ~np.isnan(lagged)
    assert (results.innovations.notna() == has_lag).all()
    law = np.polynomial.Polynomial.fit(lagged[has_lag], frame.found[has_lag], 3)
    assert_allclose(results.innovations, frame.found - law(lagged), atol=1e-9)


def test_results_are_immutable(firms):
    results = fit(firms, se="bootstrap")
    before = results.summary(), results.productivity.sum()
    for name in ("params", "std_errors", "cov", "productivity", "roots", "draws", "auxiliary"):
        values = getattr(results, name)
        values.iloc[(0,) * values.ndim] = 99.0
        assert getattr(results, name).iloc[(0,) * values.ndim] != 99.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.converged = False
    assert (results.summary(), results.productivity.sum()) == before


def test_results_pickle_with_a_version(firms, monkeypatch):
    results = fit(firms, pf.ACF, instruments=[pf.Lag("k")])
    again = pickle.loads(pickle.dumps(results))
    assert again.summary() == results.summary()
    pd.testing.assert_series_equal(again.innovations, results.innovations)
    with monkeypatch.context() as later_release:
        later_release.setattr("prodfn.core.storage.stored.VERSION", 99)
        stored = pickle.dumps(results)
    with pytest.raises(pf.FormatError, match="format 99"):
        pickle.loads(stored)


def test_the_summary_shows_the_equation_and_each_role(firms):
    options = {"controls": {"year": "motion"}, "motion_variables": "export", "exit": True}
    text = " ".join(fit(firms, pf.ACF, **options).summary().split())
    for part in (
        "y = b_l*l + b_k*k + omega + shock",
        "omega[t] = g(omega[t-1], export[t-1], survival[t-1]) + controls + innovation",
        "Output y Free inputs l State inputs k Proxy m",
        "Control year categorical; law of motion",
        "Instruments l[t-1], k[t]",
        "Constant returns chi2(1)",
    ):
        assert part in text


def test_odd_column_names_are_escaped_and_kept(firms):
    names = {"l": "<b>l & $x_$</b>", "k": 7, "m": "criterion"}
    spec = {"output": "y", "free": names["l"], "state": 7, "proxy": "criterion"}
    results = pf.ACF(panel_of(firms.rename(columns=names)), **spec).fit()
    assert_allclose(results.params, fit(firms, pf.ACF).params)
    for html in (results._repr_html_(), pf.compare({"<i>": results})._repr_html_()):
        assert "&lt;b&gt;l &amp; $x_$" in html
        assert "<b>l" not in html
        assert "<i>" not in html
    results.plot(kind="params").figure.canvas.draw()


def test_plots_show_the_results(firms):
    results = fit(firms)
    assert_allclose(results.plot(kind="params").lines[0].get_xdata(), results.params)
    density, edges, _ = results.plot().patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(1, abs=0.01)
    ax = results.plot(kind="motion")
    assert np.polyfit(*ax.lines[1].get_data(), 1)[0] == pytest.approx(results.persistence, abs=0.03)
    assert results.plot(ax) is ax


def test_fits_side_by_side(firms):
    ols = pf.OLS(panel_of(firms), output="y", state="k").fit(se=None)
    acf = pf.ACF(panel_of(firms), **SPEC).fit()
    table = pf.compare({"OLS": ols, "ACF": acf})
    assert_allclose(table.to_frame()["ACF", "std_error"][["l", "k"]], acf.std_errors)
    assert np.isnan(table.to_frame()["OLS", "estimate"]["l"])
    assert f"({acf.std_errors['l']:.3f})" in str(table)
    assert "(2) Ackerberg-Caves-Frazer" in str(pf.compare([ols, acf]))
    with pytest.raises(pf.SpecificationError, match="results that have estimates"):
        pf.compare([pf.ACF(panel_of(firms), **SPEC)])
