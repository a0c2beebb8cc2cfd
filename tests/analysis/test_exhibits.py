"""Markups, decompositions, tables and plots as papers report them."""

import itertools
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, fit, panel_of, rich_panel
from tests.forms import SPELLINGS

NAMES = {"flexible": "l", "spending": "wages", "revenue": "y"}
INPUTS = {"output": "y", "free": "l", "state": "k"}


@pytest.fixture(scope="module")
def frame(firms):
    return firms.assign(wages=firms.y - 0.7 + 0.3 * firms.wage, large=firms.firm % 2 == 0)


@pytest.fixture(scope="module")
def groups(frame):
    return pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="industry", **SPEC)


def test_averages_by_group_and_period_equal_a_plain_loop(frame, groups):
    options = {"cost": "k", "by": ["industry", "large"], "trim": 0.05, "correct": False}
    found = pf.markups(groups, frame, **NAMES, **options)
    rows = frame.assign(markup=found.values)
    rows = pd.concat(
        year.sort_values("markup")[len(year) // 20 : -(len(year) // 20)]
        for _, year in rows.groupby("year")
    )
    assert found.dropped == {"trimmed": len(frame) - len(rows)}
    for key, cell in rows.groupby(["industry", "large", "year"]):
        means = [np.average(cell.markup, weights=np.exp(cell[name])) for name in ("y", "k")]
        expected = [len(cell), *means, cell.markup.mean(), cell.markup.median()]
        assert_allclose(found.table.loc[key], expected)
    medians = rows.groupby(["large", "year"]).markup.median()
    assert_allclose(found.aggregate("median", by="large"), medians)
    assert_allclose(found.aggregate("equal", trim=0), found.values.groupby(frame.year).mean())
    assert pf.markups(groups, frame, **NAMES).table.index.names == ["industry", "period"]
    with pytest.raises(pf.SpecificationError, match=r"Pass by=\['export'\] to markups"):
        found.aggregate(by="export")


def test_markups_plot_over_time_in_the_calendars_order(frame):
    labelled = frame.assign(year=SPELLINGS["wave 10"](frame))
    found = pf.markups(fit(labelled), labelled, **NAMES, by="industry")
    ax = found.plot(kind="time")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [f"wave {n}" for n in range(6, 14)]
    assert_allclose(ax.lines[1].get_ydata(), found.aggregate("cost"))
    ax = found.plot(kind="time", by="industry", weights="median")
    assert [text.get_text() for text in ax.get_legend().texts] == ["food", "metal", "wood"]
    assert_allclose(ax.lines[2].get_ydata(), found.table.loc["wood", "median"])


def test_the_advice_on_extreme_markups_works(frame):
    spoilt = frame.copy()
    spoilt.loc[[5, 500], "wages"] -= np.log(1000)
    spoilt.loc[900, "wages"] += np.log(1000)
    with pytest.warns(pf.DataWarning, match=r"extreme in 3 rows.*'wages'.*trim=0\.01"):
        assert "extreme" in pf.markups(fit(frame), spoilt, **NAMES).summary()
    trimmed = pf.markups(fit(frame), spoilt, **NAMES, trim=0.01).aggregate()
    assert_allclose(trimmed, pf.markups(fit(frame), frame, **NAMES).aggregate(), rtol=0.03)


@any_warning
def test_negative_markups_and_a_flexible_state_get_warnings(frame):
    results = fit(frame.assign(y=frame.y - frame.l))
    with pytest.warns(pf.IdentificationWarning, match=f"negative in {len(frame):,} rows"):
        pf.markups(results, frame.assign(y=frame.y - frame.l, wages=frame.wages - frame.l), **NAMES)
    with pytest.warns(pf.IdentificationWarning, match=r"'k' is a state.*flexible='l'"):
        pf.markups(fit(frame), frame, **NAMES | {"flexible": "k"})


@pytest.mark.parametrize("split", [pf.olley_pakes_decomposition, pf.melitz_polanec_decomposition])
def test_a_decomposition_by_group_equals_separate_ones(frame, groups, split):
    found = split(frame, groups, size="y", by="industry")
    for name, part in frame.groupby("industry"):
        pd.testing.assert_frame_equal(found.loc[name], split(part, fit(part), size="y"))
    with pytest.warns(pf.DataWarning, match=r"do not compare.*by=\['industry'\]"):
        pooled = split(frame, groups, size="y")
    centred = groups.productivity - groups.productivity.groupby(frame.industry).transform("mean")
    assert_allclose(pooled, split(panel_of(frame.assign(own=centred)), "own", size="y"), atol=1e-12)
    with pytest.raises(pf.DataError, match=r"'sales'.*not in logs"):
        split(panel_of(frame.assign(sales=np.exp(frame.y + 9))), "omega", size="sales")


def test_a_firm_that_changes_group_neither_exits_nor_enters():
    frame = pf.simulate.acf_panel(firms=40, periods=3).reset_index()
    frame["sector"] = (frame.firm + ((frame.firm < 5) & (frame.year == 3))) % 2
    found = pf.melitz_polanec_decomposition(panel_of(frame), "omega", size="y", by="sector")
    assert (found[["entry", "exit"]] == 0).all(axis=None)
    movers = frame[frame.firm < 5].firm.nunique()
    assert found.left_out.tolist() == [0, movers, 0, movers]
    assert_allclose(found.within + found.reallocation, found.change)


def test_linked_windows_give_the_growth_of_one_fit():
    frame = rich_panel(firms=3000, trend=0.01)
    spec = SPEC | {"controls": {"year": "motion"}}
    windows = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), window=4, **spec)
    found, truth = (
        pf.melitz_polanec_decomposition(panel_of(frame), omega, size="y", base=2000).change
        for omega in (windows, frame.omega + 0.01 * (frame.year - 2000) ** 2)
    )
    assert_allclose(found, truth, atol=0.02)


def test_the_base_may_be_the_year_of_a_date(frame):
    dated = panel_of(frame.assign(year=SPELLINGS["December and January"](frame)))
    expected = pf.melitz_polanec_decomposition(panel_of(frame), "omega", size="y", base=2003)
    for base in (2003, "2003-12-31", pd.Timestamp("2004-01-31")):
        found = pf.melitz_polanec_decomposition(dated, "omega", size="y", base=base)
        assert_allclose(found, expected)
    assert found.index[0] == pd.Timestamp("2004-12-31")


def test_rows_without_a_group_are_counted(frame):
    holes = frame.assign(industry=frame.industry.mask(frame.index % 20 == 0))
    number, panel = holes.industry.isna().sum(), panel_of(holes)
    told = f"{number} rows.*'industry', and are in no group"
    with pytest.warns(pf.DataWarning, match=told):
        groups = pf.fit_by_group(pf.OLS, panel, by="industry", **INPUTS)
    assert f"no group: {number}" in groups.summary()
    with pytest.warns(pf.DataWarning, match=told):
        table = pf.olley_pakes_decomposition(panel, "omega", size="y", by="industry")
    assert table.attrs["dropped"] == {"no group": number}
    with pytest.warns(pf.DataWarning, match=told):
        pf.markups(fit(holes), panel, **NAMES, by="industry")


def test_latex_has_what_a_paper_needs(frame, groups):
    results = fit(frame)
    options = {"caption": "R&D at 5%", "label": "tab:a_b", "notes": "Firms > 10", "digits": 2}
    latex = pf.compare({"LP": results}).to_latex(**options, stars=True, names={"l": "Labour"})
    for part in (
        r"\caption{R\&D at 5\%}",
        r"\label{tab:a_b}",
        r"Firms \textgreater{} 10",
        rf"Labour & {results.params['l']:.2f}\rlap{{$^{{***}}$}} \\",
        rf"returns to scale & {results.returns_to_scale:.2f} \\",
        r"$^{***}\,p<0.01$",
    ):
        assert part in latex
    rows = groups.to_latex().splitlines()
    assert rows[2] == r"industry & l & k & returns to scale & rows & firms \\"
    assert rows[4].startswith("food & {:.3f} & {:.3f} & ".format(*groups.params.loc["food"]))
    assert rows[5].startswith(" & ({:.3f}) & ({:.3f}) & ".format(*groups.std_errors.loc["food"]))
    assert r"\caption{$\beta$}" in groups.to_latex(caption=r"$\beta$", escape=False)
    for bad in ({"label": "tab:x"}, {"caption": "c", "label": "a}b"}, {"names": {"ll": "x"}}):
        with pytest.raises(pf.SpecificationError):
            groups.to_latex(**bad)


@any_warning
def test_stars_follow_the_p_values(frame):
    results = pf.OLS(panel_of(frame), **INPUTS | {"free": ["l", "price"]}).fit(se="analytic")
    p = results.pvalues["price"]
    line = str(pf.compare([results], stars=[1.01 * p, 0.99 * p])).splitlines()[4]
    assert (line.split()[0], line.count("*")) == ("price", 1)


@any_warning
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_tables_with_awkward_names_compile(frame, tmp_path):
    names = {"food": "[a] & b_$", "metal": "*\\x{", "wood": "100%\n#~^"}
    odd = frame.assign(industry=frame.industry.map(names).mask(frame.firm == 0, "tiny"))
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(odd), by="industry", **SPEC)
    options = {"caption": "a_b", "label": "tab:x", "notes": ["#1", "&"], "stars": True}
    tables = [groups.to_latex(**options, long=long) for long in (False, True)]
    tables += [groups.to_latex(transpose=False, notes="_")]
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([head, *tables, r"\end{document}"]), "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-800:]


@any_warning
@pytest.mark.parametrize("n_groups", [6, 50, 150])
def test_labels_of_many_groups_do_not_overlap_and_implausible_ones_are_marked(n_groups):
    frame = pf.simulate.acf_panel(design=2, firms=5 * n_groups, periods=4).reset_index()
    frame["industry"] = "industry " + (frame.firm % n_groups).astype(str)
    frame.loc[frame.industry == "industry 1", "y"] *= 40
    groups = pf.fit_by_group(pf.OLS, panel_of(frame), by="industry", **INPUTS)
    ax = groups.plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert len(boxes) == n_groups or n_groups > 50
    assert ax.get_xlim()[1] < 3
    assert "Implausible, off the scale" in [text.get_text() for text in ax.get_legend().texts]


def test_windows_plot_as_time_series(frame):
    windows = pf.fit_by_group(pf.OLS, panel_of(frame), by="industry", window=5, **INPUTS)
    ax = windows.plot(parameter="returns to scale")
    assert_allclose(ax.lines[1].get_xdata(), [2000, 2001, 2002, 2003])
    assert_allclose(ax.lines[1].get_ydata(), windows.params.loc["metal"].sum(axis=1))
