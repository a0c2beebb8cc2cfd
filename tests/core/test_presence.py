"""Padding is not a firm in business, and only a firm that leaves has exited."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import EXPERIENCE, SPEC, TRUE_POINT, any_warning, fit, panel_of
from tests.forms import dates, padded

FILLERS = [np.nan, -np.inf, 0.0]


def exits(results):
    return int(re.search(r"(\d+)\s+exits", results.summary())[1])


def true_exits(firms):
    return (firms.groupby("firm").year.max() < firms.year.max()).sum()


@pytest.mark.parametrize("filler", FILLERS)
def test_padding_is_counted_and_hides_no_exit(firms, filler):
    frame = padded(firms, filler)
    found = fit(frame, exit=True, degree=2)
    assert exits(found) == true_exits(firms)
    assert sum(found.dropped.values()) == len(frame) - len(firms)
    assert_allclose(found.table, fit(firms, exit=True, degree=2).table, atol=1e-8)


@pytest.mark.parametrize("filler", FILLERS)
def test_a_census_padded_to_every_year_keeps_its_step(firms, filler):
    census = firms.assign(year=5 * firms.year - 8000)
    frame = padded(census, filler, range(2000, 2036))
    assert_allclose(fit(frame).table, fit(firms).table, atol=1e-8)
    assert panel_of(frame, waves=range(2000, 2036, 5)).skipped == {"period without data": 28 * 303}


def test_a_firm_with_no_investment_in_its_last_year_is_still_in_business(firms):
    is_last = firms.year == firms.groupby("firm").year.transform("max")
    frame = firms.assign(m=firms.m.mask(is_last & (firms.firm % 2 == 0), -np.inf))
    stayers = frame[np.isfinite(frame.m)]
    expected = (is_last & (frame.year < 2007))[stayers.index].sum()
    assert exits(fit(frame, exit=True, degree=2)) == expected


@any_warning
def test_the_base_year_of_an_index_is_kept_with_a_warning():
    frame = pf.simulate.acf_panel(design=2, firms=100)
    frame = frame - frame.groupby("firm").transform("first")
    with pytest.warns(pf.DataWarning, match="base of an index"):
        assert pf.LevinsohnPetrin(frame, **SPEC).fit().nobs == len(frame)


@any_warning
@pytest.mark.parametrize("filler", FILLERS)
def test_padding_changes_no_stock_of_experience_and_no_rivals_rd(firms, learners, filler):
    frame = learners.reset_index()
    frame = frame[frame.year > frame.firm % 3]
    plain, full = (
        pf.Experience(panel_of(f), **EXPERIENCE).fit(**TRUE_POINT)
        for f in (frame, padded(frame, filler, range(-1, 15)))
    )
    assert_allclose(full.table, plain.table, atol=1e-7)

    frame = firms.assign(rd=np.exp(firms.wage))
    columns = {"labour": "l", "capital": "k", "proxy": "m", "industry_output": "q", "rd": "rd"}
    plain, full = (
        pf.Revenue(
            panel_of(f.assign(q=np.sin(f.year))), output="y", labour_share=0.5, **columns, degree=2
        ).fit()
        for f in (frame, padded(frame, filler))
    )
    assert_allclose(full.table, plain.table, atol=1e-6)


def test_an_exit_flag_is_believed_in_the_last_period_only_if_it_tells_firms_apart(firms):
    is_last = firms.year == firms.groupby("firm").year.transform("max")
    assert exits(fit(firms.assign(d=is_last), exit="d", degree=2)) == true_exits(firms)
    known = is_last & ((firms.year < 2007) | (firms.firm % 10 == 0))
    assert exits(fit(firms.assign(d=known), exit="d", degree=2)) == known.sum()


@pytest.mark.parametrize("filler", [None, *FILLERS])
def test_a_move_to_another_group_is_no_exit(firms, filler):
    frame = firms if filler is None else padded(firms, filler)
    frame = frame.assign(sector=(frame.firm + ((frame.firm % 5 == 0) & (frame.year > 2003))) % 2)
    options = {"by": "sector", "exit": True, "degree": 1, "motion_degree": 1}
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), **SPEC, **options)
    assert sum(map(exits, groups.fits.values())) == true_exits(firms)


def test_the_end_of_one_countrys_survey_is_no_exit(firms):
    frame = firms.assign(country=firms.firm % 3 == 0).query("~country or year < 2005")
    model = pf.LevinsohnPetrin(
        pf.Panel(frame, firm=["country", "firm"], time="year"), **SPEC, exit=True, degree=2
    )
    expected = sum(true_exits(part) for _, part in frame.groupby("country"))
    assert exits(model.fit()) == expected


def test_a_row_with_other_data_is_neither_entry_nor_exit(firms):
    frame = pf.simulate.acf_panel(firms=20, periods=3)
    frame.loc[(1, 2), ["omega", "y"]] = np.nan
    change = pf.melitz_polanec_decomposition(frame, "omega", size="y")
    assert change[["entry", "exit", "left_out"]].to_numpy().tolist() == [[0, 0, 1]] * 2
    full = padded(firms).assign(age=lambda f: f.year - f.firm % 30)
    pd.testing.assert_frame_equal(
        *(pf.melitz_polanec_decomposition(panel_of(f), "omega", size="y") for f in (full, firms))
    )


@any_warning
def test_a_survey_that_starts_late_or_ends_early_is_neither_entry_nor_exit():
    frame = pf.simulate.acf_panel(firms=90, periods=6).reset_index()
    frame = frame.assign(country=frame.firm % 3, year=frame.year + 2000)
    cut = frame.query("(country != 0 or year < 2005) and (country != 1 or year > 2002)")
    # An extract by date: March's years are the fiscal years before.
    dated = frame.assign(year=dates(frame.year, np.where(frame.country, "-12-31", "-03-31")))
    with pytest.warns(pf.DataWarning, match=r"'year' differ.*cut at a calendar date"):
        panels = [pf.Panel(cut, firm=["country", "firm"], time="year"), panel_of(dated)]
    for panel, left_out in zip(panels, (60, 90), strict=True):
        found = pf.melitz_polanec_decomposition(panel, "omega", size="y")
        assert (found[["entry", "exit"]] == 0).all(axis=None)
        assert found.left_out.sum() == left_out


@any_warning
def test_fiscal_years_cut_by_date_make_no_exits(firms):
    dated = firms.assign(year=dates(firms.year, np.where(firms.firm % 3, "-12-31", "-03-31")))
    assert_allclose(*(fit(f, exit=True, degree=2).table for f in (dated, firms)), atol=1e-8)


@pytest.mark.parametrize("filler", FILLERS)
def test_a_fine_deflator_in_padded_rows_is_no_sign_of_business(firms, filler):
    frame = padded(firms, filler).assign(index=lambda f: 2 + np.sin((f.firm + 1) * f.year))
    assert_allclose(
        *(pf.melitz_polanec_decomposition(f, fit(f), size="y") for f in (frame, firms)), atol=1e-9
    )
    options = SPEC | {"by": "country", "exit": True, "degree": 2}
    assert exits(
        pf.fit_by_group(pf.OlleyPakes, panel_of(frame), **options).fits["Chile"]
    ) == true_exits(firms)
    assert pf.OLS(panel_of(frame), output="y", free="k").fit().nobs == len(firms)
    assert len(pf.fit_by_group(pf.OLS, panel_of(frame), window=5, output="y", free="k").fits) == 4


@any_warning
def test_padding_of_zeros_that_was_deflated_gets_a_warning(firms):
    frame = padded(firms, 0.0)
    with pytest.warns(pf.DataWarning, match="same values of"):
        fit(frame.assign(y=frame.y - np.log(frame.deflator)))


def test_an_exit_column_may_leave_its_zeros_blank(firms):
    is_last = firms.year == firms.groupby("firm").year.transform("max")
    frame = firms.assign(d=np.where(is_last, 1, np.nan))
    assert exits(fit(frame, exit="d", degree=2)) == true_exits(firms)
