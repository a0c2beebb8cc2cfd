"""A warning carries its summary, its rows and its remedy as data."""

import pickle

import pytest

import prodfn as pf
from prodfn.core.errors import inherited, published
from tests.designs import panel_of

OLS = {"output": "y", "free": "l", "state": "k"}


def parts(message):
    return type(message), message.summary, message.rows, message.details, message.remedy


def test_a_warning_keeps_its_rows_apart_and_through_a_pickle(firms):
    frame = firms.copy()
    frame.loc[frame.index[5], "l"] = 61.25
    with pytest.warns(pf.DataWarning):
        fit = pf.OLS(panel_of(frame), **OLS).fit()
    warning = next(each for each in fit.warnings if each.rows)
    assert "61.25" in " ".join(warning.rows)
    assert "61.25" not in warning.summary + warning.details + warning.remedy
    assert all(part in str(warning) for part in (warning.summary, *warning.rows, warning.remedy))
    assert "61.25" not in str(published(warning))
    opened = pickle.loads(pickle.dumps(fit)).warnings
    assert [*map(parts, opened)] == [*map(parts, fit.warnings)]


def test_an_error_names_its_rows_apart_too(firms):
    frame = firms.astype({"k": object}).set_axis([f"plant {i}" for i in range(len(firms))])
    frame.loc["plant 7", "k"] = "see note"
    with pytest.raises(pf.DataError) as raised:
        pf.OLS(panel_of(frame), **OLS)
    assert "plant 7" in " ".join(raised.value.rows)
    assert "plant 7" not in raised.value.summary


def test_a_users_plain_text_starts_with_its_summary():
    warning = pf.DataWarning("The share is 1.5 in places. Check its unit.")
    assert (warning.summary, warning.details) == ("The share is 1.5 in places.", "Check its unit.")
    assert str(warning) == "The share is 1.5 in places. Check its unit."


def test_an_inherited_warning_keeps_its_class_and_remedy():
    warning = pf.InferenceWarning("Few firms.", remedy="Pool them.")
    (passed,) = inherited([warning])
    assert (type(passed), passed.remedy) == (pf.InferenceWarning, "Pool them.")
    assert str(passed).startswith("The fit behind this warned: Few firms.")
