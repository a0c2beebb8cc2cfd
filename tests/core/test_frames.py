"""Frames of other libraries, ids of several columns, Yes/No, and ids that went wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.structural import data_moments
from tests.designs import SPEC, fit, panel_of
from tests.forms import WORDS, dates


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


@pytest.mark.parametrize("has_pyarrow", [True, False])
def test_polars_frames_give_the_answer_of_pandas(firms, monkeypatch, has_pyarrow):
    if not has_pyarrow:
        monkeypatch.setattr(pl.DataFrame, "to_pandas", lambda _: __import__("no_pyarrow_here"))
    expected = fit(firms, controls="industry").table
    worded = as_polars(firms.assign(year=np.array(WORDS)[firms.year - 2000]))
    for frame in (
        as_polars(firms),
        as_polars(firms).lazy(),
        as_polars(firms.assign(year=dates(firms.year).dt.date)),
        worded.cast({"year": pl.Enum(WORDS)}),
    ):
        assert_allclose(fit(frame, controls="industry").table, expected, atol=1e-9)


@pytest.fixture(scope="module")
def countries(firms):
    """The same firms, numbered afresh in each of three countries."""
    country = np.array(["PE", "CL", "MX"])[firms.firm % 3]
    return firms.assign(country=country, id=firms.firm // 3).drop(columns="firm")


def test_an_id_of_several_columns_is_one_firm(firms, countries):
    expected = fit(firms, se="bootstrap", exit=True, degree=2)
    panel = pf.Panel(countries, firm=["country", "id"], time="year")
    for data in (panel, countries.set_index(["country", "id", "year"])):
        found = pf.LevinsohnPetrin(data, **SPEC, exit=True, degree=2).fit(se="bootstrap")
        assert_allclose(found.table, expected.table, atol=1e-7)
    within = {"output": "y", "free": "l", "state": "k"}
    assert_allclose(
        pf.OLS(panel, **within, controls=["country", "id"]).fit().table,
        pf.OLS(panel_of(firms), **within, controls="firm").fit().table,
        atol=1e-9,
    )
    counted = data_moments(panel, lambda f: {"y": f.y.mean(), "ids": f.id.nunique()}, reps=5)
    assert counted.moments["ids"] == panel.n_firms


def test_duplicates_point_to_the_rest_of_the_id(countries):
    with pytest.raises(pf.DataError, match=r"use firm=\['country', 'id'\]"):
        pf.Panel(countries, firm="id", time="year")


@pytest.mark.parametrize(
    "spell",
    [
        lambda flag: np.where(flag, "Yes", "No"),
        lambda flag: pd.Categorical(np.where(flag, "Y", "N")),
        lambda flag: np.where(flag, np.where(flag.index % 2, "yes", "YES "), "no"),
        lambda flag: np.where(flag, "TRUE", "FALSE"),
    ],
)
@pytest.mark.parametrize("role", ["controls", "motion_variables", "instruments", "exit"])
def test_yes_and_no_are_one_and_zero(firms, role, spell):
    last = firms.year == firms.groupby("firm").year.transform("max")
    flag = last & (firms.year < 2007) if role == "exit" else firms.export == 1
    words, numbers = (fit(firms.assign(d=x), degree=2, **{role: "d"}) for x in (spell(flag), flag))
    assert_allclose(words.table, numbers.table, atol=1e-7)


def test_a_stray_no_among_measurements_is_not_zero(firms):
    with pytest.raises(pf.DataError, match=r"'k' must be numeric.*row 7: 'N'"):
        fit(firms.assign(k=firms.k.astype(object).mask(firms.index == 7, "N")))


@pytest.mark.parametrize("names", [["wave", "id"], ["round", "x"], ["x", "plant_id"]])
def test_an_index_of_waves_and_ids_is_refused(firms, names):
    frame = firms.assign(year=firms.year - 1999).set_index(["year", "firm"]).rename_axis(names)
    with pytest.raises(pf.DataError, match="swaplevel"):
        pf.Panel(frame)


def test_a_panel_on_its_side_gets_a_warning_and_a_long_one_does_not(firms):
    frame = firms.assign(year=firms.year - 1999)
    with pytest.warns(pf.DataWarning, match=r"8 firms.*300 periods.*swapped"):
        pf.Panel(
            frame.set_index(["year", "firm"]).rename_axis([None, None]).rename_axis(["a", "b"])
        )
    with pytest.warns(pf.DataWarning, match=r"8 firms.*300 periods.*swapped"):
        pf.Panel(frame.set_index(["year", "firm"]).rename_axis([None, None]))
    with pytest.warns(pf.DataWarning, match="firm='firm', time='year'"):
        pf.Panel(firms, firm="year", time="firm")
    long = frame.rename(columns={"firm": "period", "year": "industry code"})
    assert pf.Panel(long, firm="industry code", time="period").warnings == ()


def test_ids_that_lost_digits_are_explained(firms):
    rounded = (firms.firm + 10**8).astype("float32")
    for ids in (rounded, rounded.astype("int64")):
        with pytest.raises(pf.DataError, match=r"'firm'.*float32.*16,777,216"):
            panel_of(firms.assign(firm=ids))
    with pytest.raises(pf.DataError, match="float64"):
        panel_of(firms.assign(firm=(firms.firm + 10**17).astype(float)))
    with pytest.warns(pf.DataWarning, match="float32"):
        results = fit(firms.assign(firm=(100 * firms.firm + 10**8).astype("float32")))
    assert "float32" in results.summary()
    assert fit(firms.astype({"firm": "float32"})).warnings == ()


def test_a_column_added_later_is_explained(firms):
    frame = firms.copy()
    panel = panel_of(frame)
    frame["age"] = 1.0
    with pytest.raises(pf.DataError, match=r"no column 'age'.*build the Panel again"):
        pf.LevinsohnPetrin(panel, **SPEC, controls="age")


def test_ids_that_lost_their_leading_zeros_get_a_warning(firms):
    ids = firms.firm.map("{:06}".format).where(firms.year < 2004, firms.firm.astype(str))
    with pytest.warns(pf.DataWarning, match="leading zeros"):
        panel_of(firms.assign(firm=ids))
