"""Each way to write time gives the lags of plain years, or a message whose advice works."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from tests.designs import SPEC, fit, panel_of
from tests.forms import SPELLINGS, WORDS, dates, labels, nearest_saturday


def answer(frame, **options):
    return pf.LevinsohnPetrin(panel_of(frame, **options), **SPEC, controls="year", degree=2).fit()


def assert_same(found, expected):
    assert found.nobs_second_stage == expected.nobs_second_stage
    assert_allclose(found.table, expected.table, atol=1e-7)


@pytest.fixture(scope="module")
def clean(firms):
    return answer(firms)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_answer_of_plain_years(firms, clean, spelling):
    assert_same(answer(firms.assign(year=SPELLINGS[spelling](firms))), clean)


@pytest.mark.parametrize(
    ("spelling", "words"),
    [
        ("YYYYMM", "(1 month), read as codes of a year and a month"),
        ("Excel days", "(1 year), read as day numbers"),
        ("FY2001", "read as the numbers in labels such as 'FY2000'"),
        ("December and January", "a year that ends by May counts as the year before"),
    ],
)
def test_the_summary_says_how_time_was_read(firms, spelling, words):
    summary = answer(firms.assign(year=SPELLINGS[spelling](firms))).summary()
    assert words in " ".join(summary.split())


@pytest.mark.parametrize(
    ("spelling", "step"), [("YYYYMM", 1), ("YYYYQ", 1), ("December codes", 100)]
)
def test_a_given_step_keeps_its_meaning_with_codes(firms, clean, spelling, step):
    assert_same(answer(firms.assign(year=SPELLINGS[spelling](firms)), step=step), clean)


def follow_advice(frame, message):
    option, value = re.search(r"(step|waves)=(\d+|\[.*?\])\)", str(message)).groups()
    return answer(frame, **{option: ast.literal_eval(value)})


UNEVEN = {
    "years": [1995, 1999, 2005, 2007, 2010, 2014, 2016, 2019],
    "weeks": [200149, 200150, 200151, 200152, 200201, 200202, 200203, 200204],
    "split years as codes": [9697, 9798, 9899, 9900, 1, 102, 203, 304],
    "half years": [20011, 20012, 20021, 20022, 20031, 20032, 20041, 20042],
    "one long gap": [2000, 2002, 2004, 2008, 2010, 2012, 2014, 2016],
    "labels": [f"Survey {year}" for year in (1995, 1999, 2005, 2007, 2010, 2014, 2016, 2019)],
    "dates": pd.to_datetime([f"{year}-06-30" for year in (2000, 2001, 2004, *range(2006, 2011))]),
    "seconds": pd.date_range("2000", periods=8, freq="YS").as_unit("s").astype("int64"),
}


@pytest.mark.filterwarnings("error::prodfn.DataWarning")
@pytest.mark.parametrize("calendar", UNEVEN)
def test_the_advice_on_an_uneven_calendar_gives_the_clean_answer(firms, clean, calendar):
    frame = firms.assign(year=pd.Index(UNEVEN[calendar])[firms.year - 2000])
    with pytest.raises((pf.DataError, pf.DataWarning), match="'year'") as said:
        answer(frame)
    assert "step=" not in str(said.value)
    assert_same(follow_advice(frame, said.value), clean)


def test_a_step_is_advised_where_it_loses_no_period(firms):
    staggered = firms.assign(year=2 * firms.year + firms.firm % 2)
    with pytest.raises(pf.DataError, match="step=2") as said:
        fit(staggered)
    assert follow_advice(staggered, said.value).nobs_second_stage == fit(firms).nobs_second_stage


def test_surveys_with_their_own_calendars_get_no_list_of_waves(firms):
    years = np.array([[2000, 2003, 2007], [2001, 2005, 2011]])
    frame = firms[firms.year < 2003]
    with pytest.raises(pf.DataError, match="number each group's waves"):
        fit(frame.assign(year=years[frame.firm % 2, frame.year - 2000]))


def test_a_period_without_lags_is_in_the_summary_unless_no_lag_is_used(firms):
    frame = firms[firms.year != 2003]
    with pytest.warns(pf.DataWarning, match="No row has a lag where 'year' is 2004"):
        assert "No row has a lag" in fit(frame).summary()
    assert pf.OLS(panel_of(frame), output="y", free="l", state="k").fit().warnings == ()


def test_waves_take_any_labels_and_keep_a_missing_wave_as_a_gap(firms, clean):
    names = ["pilot", "base", "spring", "autumn", "mid", "late", "end", "follow-up"]
    frame = firms.assign(year=np.array(names)[firms.year - 2000])
    assert_same(answer(frame, waves=names), clean)
    assert "read as the waves 'pilot', 'base'" in answer(frame, waves=names).summary()
    every_other = panel_of(frame[firms.year % 2 == 0], waves=names)
    assert (every_other.step, set(every_other.calendar)) == (1, {0, 2, 4, 6})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"waves": range(2000, 2007)}, pf.DataError, "'year'.*does not list.*Add 2007 to waves"),
        ({"waves": [2001, 2000]}, pf.SpecificationError, "earliest to the latest"),
        ({"waves": [2000, 2000]}, pf.SpecificationError, "each wave once"),
        ({"waves": 3}, pf.SpecificationError, "must list"),
        ({"waves": [2000], "step": 1}, pf.SpecificationError, "not both"),
    ],
)
def test_bad_waves_are_refused(firms, options, error, message):
    with pytest.raises(error, match=message):
        panel_of(firms, **options)


@pytest.mark.parametrize(
    ("years", "message"),
    [
        (lambda f: "03/04/" + f.year.astype(str), "day and month could be either way round"),
        (lambda f: ("FY" + f.year.astype(str)).mask(f.index == 9, "n.a."), "row 9: 'n.a.'"),
        (lambda f: (f.year * 10_000 + 1231).astype("float32"), "stored as float32"),
        (lambda f: pd.Categorical("03/04/" + f.year.astype(str), ordered=True), "either way round"),
    ],
)
def test_times_without_one_reading_are_refused(firms, years, message):
    with pytest.raises(pf.DataError, match=f"'year'.*{message}"):
        panel_of(firms.assign(year=years(firms)))


def test_fiscal_years_follow_compustats_rule(firms, clean):
    month = 1 + firms.firm % 12
    ends = pd.to_datetime({"year": firms.year + (month <= 5), "month": month, "day": 1})
    frame = firms.assign(year=ends + pd.offsets.MonthEnd(0))
    assert_same(answer(frame), clean)
    assert_array_equal(panel_of(frame).calendar + 1970, firms.year)


@pytest.mark.parametrize("day", ["-01-31", "-05-31", "-06-14", "-09-30", "-12-31"])
def test_years_of_52_or_53_weeks_never_lose_a_lag(firms, day):
    ends = nearest_saturday(dates(firms.year + (day < "-06"), day)).where(
        firms.firm % 2 == 0, dates(firms.year)
    )
    assert_allclose(fit(firms.assign(year=ends)).params, fit(firms).params, atol=1e-8)


def test_a_short_fiscal_year_is_left_out_and_counted(firms):
    moves = (firms.firm < 10) & (firms.year > 2003)
    frame = firms.assign(year=dates(firms.year + moves, np.where(moves, "-03-31", "-12-31")))
    stubs = firms.query("firm < 10 and year == 2003").assign(year=pd.Timestamp("2004-03-31"), y=0.1)
    with pytest.warns(pf.DataWarning, match="'year' holds a firm's second date"):
        found = fit(pd.concat([frame, stubs]))
    assert found.dropped == {"short fiscal year": len(stubs)}
    assert_allclose(found.params, fit(firms).params, atol=1e-8)


def test_many_lags_of_half_a_year_get_a_warning_and_two_versions_of_a_report_an_error(firms):
    moves = (firms.firm % 2 == 0) & (firms.year > 2003)
    frame = firms.assign(year=dates(firms.year, np.where(moves, "-06-30", "-12-31")))
    with pytest.warns(pf.DataWarning, match="year-end in column 'year' moves by months"):
        panel_of(frame)
    restated = frame[:1].assign(year=pd.Timestamp("2000-12-30"))
    with pytest.raises(pf.DataError, match="duplicate firm-years"):
        panel_of(pd.concat([frame, restated]))


def test_labels_in_a_doubtful_order_are_told(firms):
    frame = firms.assign(year=SPELLINGS["FY2001"](firms))
    with pytest.raises(pf.SpecificationError, match=r"use \['FY2000', 'FY2001'"):
        panel_of(frame, waves=frame.year.unique()[::-1])
    with pytest.warns(pf.DataWarning, match="order of the alphabet"):
        panel_of(firms.assign(year=labels(WORDS)(firms)))


def test_a_step_in_the_wrong_unit_is_explained(firms):
    with pytest.raises(pf.DataError, match=r"step=1\)"):
        answer(firms.assign(year=dates(firms.year)), step=12)
