import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from prodfn.core.data.sample import select_sample
from tests.designs import SPEC, fit, panel_of


def dates(frame, suffix):
    return pd.to_datetime(frame.year.astype(str) + suffix)


def with_empty_rows(frame):
    grid = pd.MultiIndex.from_product([range(310), range(1998, 2010)], names=["firm", "year"])
    balanced = frame.set_index(["firm", "year"]).reindex(grid).reset_index()
    return balanced.reindex(range(len(balanced) + 3))


FORMS = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "repeated labels": lambda f: f.set_axis(np.zeros(len(f), dtype=int)),
    "text ids": lambda f: f.assign(firm="plant " + f.firm.astype(str)),
    "padded ids": lambda f: f.assign(firm=f.firm.astype(str) + np.where(f.year % 2, " ", "")),
    "mixed ids": lambda f: f.assign(firm=[str(x) if i % 2 else x for i, x in enumerate(f.firm)]),
    "category ids": lambda f: f.assign(firm=pd.Categorical(f.firm, range(400, -1, -1))),
    "huge ids": lambda f: f.assign(firm=f.firm + 2**62),
    "float years": lambda f: f.assign(year=f.year.astype(float)),
    "text years": lambda f: f.assign(year=f.year.astype(str)),
    "category years": lambda f: f.assign(year=f.year.astype("category")),
    "negative times": lambda f: f.assign(year=f.year - 2004),
    "fifth years": lambda f: f.assign(year=5 * f.year - 8002),
    "dates": lambda f: f.assign(year=dates(f, "-12-31")),
    "zoned dates": lambda f: f.assign(year=dates(f, "-01-01").dt.tz_localize("Asia/Seoul")),
    "fiscal dates": lambda f: f.assign(year=dates(f, np.where(f.firm % 2, "-03-31", "-09-30"))),
    "date objects": lambda f: f.assign(year=dates(f, "-06-30").dt.date),
    "iso dates": lambda f: f.assign(year=f.year.astype(str) + "-12-31"),
    "quarter ends": lambda f: f.assign(
        year=pd.date_range("2001-01-01", periods=8, freq="QE")[f.year - 2000]
    ),
    "weeks": lambda f: f.assign(year=pd.date_range("2001", periods=8, freq="W")[f.year - 2000]),
    "periods": lambda f: f.assign(year=dates(f, "-01-01").dt.to_period("Y")),
    "months": lambda f: f.assign(year=pd.period_range("2001-09", periods=8)[f.year - 2000]),
    "text quarters": lambda f: f.assign(
        year=pd.period_range("2001Q3", periods=8, freq="Q").astype(str)[f.year - 2000]
    ),
    "nullable": lambda f: f.convert_dtypes(),
    "objects": lambda f: f.astype(object),
    "empty rows": with_empty_rows,
    "nullable empty rows": lambda f: with_empty_rows(f).convert_dtypes(),
}


def answer(frame):
    model = pf.LevinsohnPetrin(panel_of(frame), **SPEC, exit=True, degree=2, controls="year")
    return model.fit(), model.fit(se="bootstrap", reps=3)


@pytest.fixture(scope="module")
def clean_answer(firms):
    return answer(firms)


@pytest.mark.filterwarnings("ignore:The moments have")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(firms, clean_answer, form):
    frame = FORMS[form](firms)
    before = frame.copy()
    for found, expected in zip(answer(frame), clean_answer, strict=True):
        assert_allclose(found.params, expected.params, atol=1e-7)
        assert_allclose(found.std_errors, expected.std_errors, atol=1e-6)
        assert found.productivity.index.equals(frame.index)
    pd.testing.assert_frame_equal(frame, before)


def test_multiindex_serves_as_a_panel(firms):
    expected = fit(firms)
    indexed = firms.set_index(["firm", "year"])
    for frame in (indexed, indexed.rename_axis([None, None])):
        found = pf.LevinsohnPetrin(frame, **SPEC).fit()
        assert_array_equal(found.params, expected.params)
        assert found.productivity.index.names == frame.index.names
    assert_array_equal(fit(indexed.swaplevel()).params, expected.params)
    with pytest.raises(pf.DataError, match="looks like time"):
        pf.Panel(indexed.swaplevel())
    with pytest.raises(pf.DataError, match="MultiIndex"):
        pf.LevinsohnPetrin(firms, **SPEC)


def test_later_changes_to_the_frame_do_not_reach_the_panel(firms):
    frame = firms.copy()
    panel = panel_of(frame)
    frame.loc[:, "y"] = 0.0
    assert_array_equal(pf.LevinsohnPetrin(panel, **SPEC).fit().params, fit(firms).params)


@given(
    cells=st.sets(st.tuples(st.integers(0, 4), st.integers(-3, 6)), min_size=1),
    step=st.integers(1, 5),
    periods=st.integers(-2, 3),
)
def test_a_lag_is_the_same_firm_earlier_on_the_calendar(cells, step, periods):
    values = {(firm, step * time): float(i) for i, (firm, time) in enumerate(cells)}
    frame = pd.DataFrame([(*key, x) for key, x in values.items()], columns=["firm", "year", "x"])
    sample = select_sample(panel_of(frame, step=step), ["x"])
    lagged = sample.to_frame({"lag": sample.lag(sample["x"], periods)})["lag"]
    assert_array_equal(lagged, [values.get((f, t - periods * step), np.nan) for f, t in values])


def test_dropped_rows_are_counted_and_never_bridged(firms):
    frame = firms.copy()
    frame.loc[10:19, "l"] = np.nan
    frame.loc[[17, 40, 41, 90], "m"] = -np.inf
    frame.loc[100, "k"] = np.inf
    frame.loc[200, "year"] = np.nan
    frame.loc[:, "wage"] = np.nan
    found = fit(frame)
    assert found.dropped == {"missing year": 1, "missing l": 10, "infinite k": 1, "log(0) in m": 3}
    assert "log(0) in m: 3" in " ".join(found.summary().split())
    gone = [*range(10, 20), 40, 41, 90, 100, 200]
    assert_allclose(found.params, fit(firms.drop(gone)).params, atol=1e-10)
    assert found.productivity[gone].isna().all()
    kept = set(zip(firms.firm.drop(gone), firms.year.drop(gone), strict=True))
    assert found.nobs_second_stage == sum((firm, year - 1) in kept for firm, year in kept)


def test_years_that_are_all_missing_do_not_widen_the_step(firms):
    with pytest.raises(pf.DataError, match=r"Too few lags.*'year'.*step=2"):
        fit(firms.assign(l=firms.l.where(firms.year % 2 == 0)))


def with_text(frame, column, text):
    values = frame[column].astype(object)
    values[7] = text
    return frame.assign(**{column: values})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: pd.concat([f, f.iloc[[3]]]), "'firm' and 'year' hold duplicate.*row 3"),
        (lambda f: with_text(f, "k", "n/a"), "'k' must be numeric.*row 7: 'n/a'"),
        (lambda f: with_text(f, "year", "total"), "'year' must hold.*row 7: 'total'"),
        (lambda f: f.assign(k=dates(f, "-01-01")), "'k' must be numeric"),
        (lambda f: f.rename(columns={"k": "K "}), "no column 'k'. Did you mean 'K '"),
        (lambda f: f.rename(columns={"year": "yeer"}), "Did you mean 'yeer'"),
        (lambda f: f.rename(columns={"wage": "k"}), "2 columns named 'k'"),
        (lambda f: f.assign(k=3.0), "'k' is constant"),
        (lambda f: f.assign(y=3.0), "'y' is constant"),
        (lambda f: f.assign(k=2 * f.l + 1), "'l', 'k' are collinear"),
        (lambda f: f.assign(m=f.k + 1), "'k', 'm' are collinear"),
        (lambda f: f.assign(l=f.k * f.m), "'l' is collinear"),
        (lambda f: f.assign(k=np.nan), "No row is complete.*missing k"),
        (lambda f: f.assign(year=f.year + 0.5), "'year' must hold whole numbers"),
        (lambda f: f.assign(year="01/02/" + f.year.astype(str)), "'year'.*explicit format"),
        (lambda f: f[f.year == 2001], "Too few lags.*'year'"),
        (lambda f: f.iloc[:0], "No row has data"),
        (lambda f: f.iloc[:3], "too few"),
        (lambda f: f.to_dict(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data_name_the_column(firms, spoil, message):
    with pytest.raises(pf.DataError, match=message) as raised:
        fit(spoil(firms))
    assert isinstance(raised.value, ValueError)
    assert isinstance(raised.value, pf.ProdfnError)


def test_levels_get_a_warning_and_logs_do_not(firms, reference):
    nber = reference("nber_ces")
    spec = {"output": "Y", "free": ["L", "M"], "state": "K"}
    with pytest.warns(pf.ProdfnWarning) as given:
        pf.OLS(pf.Panel(nber, firm="naics", time="year"), **spec).fit()
    assert "levels rather than logs: 'Y'" in str(given[0].message)
    assert given[0].filename == __file__
    logs = np.log(nber.set_index(["naics", "year"]))
    assert pf.OLS(logs, **spec).fit().warnings == ()


@pytest.mark.filterwarnings("ignore::prodfn.IdentificationWarning")
def test_levels_in_small_units_get_a_warning(firms):
    with pytest.warns(pf.DataWarning, match="levels rather than logs: 'k'"):
        fit(firms.assign(k=np.exp(2 * firms.k) / 1000))


def test_labels_that_differ_only_in_case_get_a_warning(firms):
    with pytest.warns(pf.DataWarning, match="'industry' has labels.*'FOOD'"):
        fit(with_text(firms, "industry", "FOOD"), controls="industry")


@pytest.mark.filterwarnings("ignore::prodfn.IdentificationWarning")
def test_every_fifth_year_in_real_data(reference):
    frame = reference("griliches_mairesse")
    spec = {"output": "ldsal", "free": "lemp", "state": ["ldnpt", "ldrst"], "proxy": "ldinv"}
    panel = pf.Panel(frame, firm="index", time="yr")
    waves = pf.Panel(frame.assign(yr=(frame.yr - 73) // 5), firm="index", time="yr")
    assert panel.step == 5
    found, expected = (pf.OlleyPakes(p, **spec, exit=True).fit() for p in (panel, waves))
    assert_array_equal(found.params, expected.params)


@pytest.mark.parametrize("name", ["fyear", "timevar", "wave", None])
def test_an_index_with_time_first_is_refused(firms, name):
    frame = firms.set_index(["year", "firm"]).rename_axis([name, "gvkey"])
    with pytest.raises(pf.DataError, match="looks like time"):
        pf.Panel(frame)
