import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, fit, panel_of, rich_panel

NAMES = {"flexible": "l", "spending": "wages", "revenue": "sales"}


def test_markups_recover_the_truth_once_the_shock_is_out():
    x = rich_panel(firms=6000)
    truth, planned = 1.1 + 0.3 * x.export, 0.6 * x.l + 0.4 * x.k + x.omega
    x = x.assign(sales=x.y + x.price, wages=np.log(0.6 / truth) + planned + x.price)
    results = fit(x)
    corrected = pf.markups(results, panel_of(x), **NAMES, correct=True)
    assert_allclose(corrected.values, truth, rtol=0.04)
    raw = pf.markups(results, panel_of(x), **NAMES, correct=False).values
    assert np.log(raw / truth).std() == pytest.approx(0.1, abs=0.005)
    last = x[x.year == 2007]
    for weights, column in (("sales", last.sales), ("cost", last.wages)):
        expected = np.average(corrected.values[last.index], weights=np.exp(column))
        assert corrected.aggregate(weights)[2007] == pytest.approx(expected)
    assert "weighted by cost" in pickle.loads(pickle.dumps(corrected)).summary()
    with pytest.warns(pf.DataWarning, match="one unit of money"):
        pf.markups(results, panel_of(x.assign(wages=x.wages + 7)), **NAMES)
    with pytest.raises(pf.SpecificationError, match="correct=False"):
        pf.markups(pf.OLS(panel_of(x), output="y", free="l", state="k").fit(), panel_of(x), **NAMES)


def test_the_decompositions_match_a_case_worked_by_hand():
    rows = [
        ("a", 1, 1, 2),
        ("b", 1, 2, 6),
        ("c", 1, 0, 2),
        ("a", 2, 2, 1),
        ("b", 2, 3, 4),
        ("d", 2, 1, 5),
    ]
    frame = pd.DataFrame(rows, columns=["firm", "year", "omega", "size"])
    panel = panel_of(frame.assign(size=np.log(frame["size"])))
    levels = pf.olley_pakes_decomposition(panel, "omega", size="size")
    assert_allclose(levels, [[1.4, 1, 0.4, 3], [1.9, 2, -0.1, 3]])
    # Survivors average 1.75 and then 2.8; the entrant has half the market, the leaver a fifth.
    change = pf.melitz_polanec_decomposition(panel, frame.omega, size="size")
    assert_allclose(change, [[0.5, 1, 0.3 - 0.25, 0.5 * (1 - 2.8), 0.2 * 1.75, 0]])


@given(seed=st.integers(0, 99), base=st.sampled_from([None, 2000, 2003]))
def test_the_decompositions_add_up(firms, seed, base):
    frame = firms.sample(frac=0.7, random_state=seed)
    levels = pf.olley_pakes_decomposition(panel_of(frame), "omega", size="y")
    assert_allclose(levels["mean"] + levels["covariance"], levels["aggregate"], atol=1e-13)
    change = pf.melitz_polanec_decomposition(panel_of(frame), "omega", size="y", base=base)
    assert_allclose(change.iloc[:, 1:5].sum(axis=1), change["change"], atol=1e-13)
    earlier = levels["aggregate"].shift() if base is None else levels["aggregate"][base]
    assert_allclose((levels["aggregate"] - earlier)[change.index], change["change"], atol=1e-13)


def test_a_missing_value_is_neither_entry_nor_exit():
    frame = pf.simulate.acf_panel(firms=20, periods=3)
    frame.loc[(1, 2), "omega"] = np.nan
    change = pf.melitz_polanec_decomposition(frame, "omega", size="y")
    assert change[["entry", "exit", "left_out"]].to_numpy().tolist() == [[0, 0, 1]] * 2


@any_warning
def test_fits_by_group_equal_separate_fits_and_flag_failures(firms):
    frame = firms.sample(frac=1, random_state=0)
    frame.loc[frame.firm == 0, "industry"] = "tiny"
    frame.loc[frame.industry == "wood", "y"] *= 3
    with pytest.warns(pf.IdentificationWarning, match="1 failed"):
        found = pf.fit_by_group(
            pf.LevinsohnPetrin, panel_of(frame), by="industry", **SPEC, n_jobs=2
        )
    found = pickle.loads(pickle.dumps(found))
    assert found.status.status.to_dict() == {
        "food": "ok",
        "metal": "ok",
        "tiny": "failed",
        "wood": "implausible",
    }
    alone = fit(frame[frame.industry == "metal"])
    rows = found.table.query("industry == 'metal'")
    assert_allclose(rows[["estimate", "std_error"]].T, [alone.params, alone.std_errors])
    assert_allclose(found.productivity[frame.industry == "metal"], alone.productivity)
    assert found.productivity[frame.firm == 0].isna().all()
    assert "implausible" in found.summary()
    assert len(found.plot().get_yticks()) == 3
    with pytest.raises(pf.DataError, match="Did you mean"):
        pf.fit_by_group(pf.ACF, panel_of(frame), by="industry", **SPEC | {"output": "grosss"})


@any_warning
@pytest.mark.slow
def test_rolling_windows_and_quantiles(firms):
    found = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(firms), window=5, **SPEC)
    assert list(found.fits) == [2000, 2001, 2002, 2003]
    middle = fit(firms[firms.year.between(2001, 2005)]).productivity[firms.year == 2003]
    link = found.productivity[firms.year == 2003] - middle
    assert_allclose(link, link.mean())
    options = {"by": "industry", "window": 7, "fit": {"quantiles": [0.3, 0.7], "se": None}}
    table = pf.fit_by_group(pf.QuantileLP, panel_of(firms), **options, **SPEC).table
    assert len(table) == 3 * 2 * 2 * 2
    assert list(table)[:4] == ["industry", "first_period", "parameter", "quantile"]


def test_odd_names_are_escaped_and_maketables_reads_results(firms):
    import maketables

    results = fit(firms.rename(columns={"l": "r&d_%<5"}), free="r&d_%<5")
    table = pf.compare({"A & B": results})
    assert r"r\&d\_\%\textless{}5 & " in table.to_latex()
    assert r" & A \& B \\" in table.to_latex()
    assert "r&amp;d_%&lt;5" in table.to_html()
    assert not hasattr(results, "bse")
    text = maketables.ETable([fit(firms), fit(firms, pf.Wooldridge)]).make(type="tex")
    assert f"{results.params['k']:.3f}" in text
    assert f"({results.std_errors['k']:.3f})" in text
    assert "Returns to scale" in text
