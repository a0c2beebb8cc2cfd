"""Results meet a frame by firm and period, whatever was done to it after the fit."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from prodfn.structural import knowledge_states
from tests.designs import SPEC, any_warning, fit, panel_of
from tests.forms import dates
from tests.stored.later_specimens import stored
from tests.stored.specimens import firm_frame
from tests.stored.test_released_formats import FIRST

NAMES = {"flexible": "l", "spending": "wages", "revenue": "y"}
SECTORS = pd.DataFrame({"industry": ["wood", "food", "metal"], "sector": [3, 1, 2]})
CHANGES = {
    "sorted": lambda f: f.sort_values(["year", "firm"]),
    "sorted and reset": lambda f: f.sort_values(["year", "firm"], ignore_index=True),
    "trimmed and reset": lambda f: f[f.year > 2001].reset_index(drop=True),
    "merged": lambda f: SECTORS.merge(f),
    "indexed": lambda f: f.set_index(["year", "firm"]).sort_index(),
    "one label": lambda f: f[::-1].set_axis([0] * len(f)),
    "ids as text": lambda f: f[::-1].astype({"firm": str, "year": float}).reset_index(drop=True),
    "deflated": lambda f: f[::-1].assign(y=f.y - 0.1 * f.year, wages=f.wages - 0.1 * f.year),
    "respelled": lambda f: f.assign(year=dates(f.year), firm=-f.firm),
}


@pytest.fixture(scope="module")
def frame(firms):
    return firms.assign(wages=firms.y - 0.7 + 0.3 * firms.wage, row=firms.index)


@pytest.fixture(scope="module", params=["one fit", "groups"])
def results(frame, request):
    if request.param == "one fit":
        return pickle.loads(pickle.dumps(fit(frame)))
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="industry", **SPEC)
    return pickle.loads(pickle.dumps(groups))


@pytest.mark.parametrize("change", CHANGES)
def test_each_row_keeps_its_values(frame, results, change):
    later = CHANGES[change](frame)
    expected = pf.markups(results, frame, **NAMES).values
    found = pf.markups(results, later, **NAMES).values
    assert found.index.equals(later.index)
    assert_allclose(found, expected[later.row])
    omega = results.productivity[later.row].to_numpy()
    assert_array_equal(panel_of(later).match(results.productivity), omega)
    for split in (pf.olley_pakes_decomposition, pf.melitz_polanec_decomposition):
        by_hand = split(panel_of(later.assign(own=omega)), "own", size="k", by="industry")
        for given in (results, results.productivity):
            assert_allclose(split(later, given, size="k", by="industry"), by_hand, atol=1e-12)


@pytest.mark.parametrize(
    "treat", [lambda x: x, lambda x: 2 * x - x.mean(), lambda x: x.clip(-0.2, 0.2), np.exp]
)
def test_a_series_is_followed_whether_or_not_its_owner_realigned_it(frame, treat):
    omega, moved = treat(fit(frame).productivity), frame.sort_values(["year", "firm"])
    panel, expected = panel_of(moved.reset_index(drop=True)), omega[moved.index].to_numpy()
    for series in (omega, omega.sort_values(), omega[moved.index].reset_index(drop=True)):
        assert_array_equal(panel.match(series), expected)


def test_a_series_that_lost_its_rows_is_refused(frame):
    omega, later = fit(frame).productivity, CHANGES["sorted and reset"](frame)
    shuffled = omega.sample(frac=1, random_state=0).reset_index(drop=True)
    with pytest.raises(pf.DataError, match="no longer tells which rows"):
        panel_of(later).match(shuffled)
    with pytest.warns(pf.DataWarning, match="shuffled it on purpose"):
        assert_array_equal(panel_of(frame).match(shuffled), shuffled)
    with pytest.warns(pf.DataWarning, match="follow another order"):
        panel_of(later).match(omega.groupby(frame.year).rank(pct=True))
    assert_array_equal(panel_of(later).match(later.omega), later.omega)
    with pytest.raises(pf.DataError, match="must have the index of the panel's frame"):
        panel_of(frame[5:].reset_index(drop=True)).match(frame.omega)
    keyed = frame.set_index(["year", "firm"]).omega
    assert_array_equal(panel_of(later).match(keyed), later.omega)


def test_rows_that_do_not_match_are_told(frame):
    results, moved = fit(frame[frame.year > 2000]), frame[::-1]
    number = (frame.year == 2000).sum()
    with pytest.warns(pf.DataWarning, match=f"{number} rows of the frame.*match no row"):
        found = pf.markups(results, moved, **NAMES)
    assert found.dropped == {"not in the fit": number}
    with pytest.raises(pf.DataError, match=r"No row of the frame matches.*'firm' and 'year'"):
        pf.markups(results, moved.assign(year=dates(moved.year)), **NAMES)
    renumbered = moved[moved.firm > 0].assign(firm=moved.firm - 1)
    with pytest.warns(pf.DataWarning) as said:
        pf.markups(fit(frame), renumbered, **NAMES)
    assert any("renumbered" in str(each.message) for each in said)


def test_a_saved_series_holds_no_ids_and_notices_a_sorted_frame(frame):
    named = frame.assign(firm="secret " + frame.firm.astype(str))
    omega = fit(named).productivity
    assert b"secret" not in pickle.dumps(omega) + json.dumps(omega.attrs).encode()
    saved = pickle.loads(pickle.dumps(omega))
    assert_array_equal(panel_of(named).match(saved), omega)
    later = panel_of(CHANGES["sorted and reset"](named))
    assert_array_equal(later.match(copy.deepcopy(omega)), later.match(omega))
    with pytest.warns(pf.DataWarning, match="saved without its firms and periods"):
        later.match(saved)


def test_states_of_knowledge_follow_the_frame(frame):
    omega, later = fit(frame).productivity, CHANGES["sorted and reset"](frame)
    expected = knowledge_states(panel_of(frame), omega).knowledge
    assert_allclose(knowledge_states(panel_of(later), omega).knowledge, expected[later.row])
    assert_allclose(panel_of(later).match(expected), expected[later.row])


@any_warning
def test_results_of_format_one_still_give_markups_and_say_what_they_cannot_check():
    with pytest.warns(pf.DataWarning, match="saved without its firms and periods"):
        found = pf.markups(
            stored("bootstrap", FIRST), panel_of(firm_frame()), **NAMES, correct=True
        )
    assert_allclose(found.values, stored("markups", FIRST).values)
    assert stored("bootstrap", FIRST).state == ("k",)
    assert stored("groups", FIRST).to_latex(stars=True)
    stored("markups", FIRST).plot(kind="time")


def test_a_matched_series_still_links_its_windows(frame):
    windows = pf.fit_by_group(pf.OLS, panel_of(frame), window=4, output="y", free="l", state="k")
    later = CHANGES["sorted and reset"](frame)
    expected = pf.melitz_polanec_decomposition(frame, windows, size="y")
    matched = panel_of(later).match(windows.productivity)
    assert_allclose(pf.melitz_polanec_decomposition(later, matched, size="y"), expected, atol=1e-12)
    centred = windows.productivity - frame.year.map(windows.productivity.groupby(frame.year).mean())
    assert_allclose(pf.olley_pakes_decomposition(frame, centred, size="y")["mean"], 0, atol=1e-12)


def test_trimming_rows_that_then_look_like_exits_is_told_and_its_advice_works():
    frame = pf.simulate.acf_panel(design=2, firms=100)
    omega = pf.LevinsohnPetrin(frame, **SPEC).fit().productivity
    kept = omega.between(*omega.quantile([0.02, 0.98]))
    with pytest.warns(pf.DataWarning, match=r"lacks 40 rows.*exit and entry"):
        pf.melitz_polanec_decomposition(frame[kept], omega, size="y")
    found = pf.melitz_polanec_decomposition(frame, omega.where(kept), size="y")
    assert (found[["entry", "exit"]] == 0).all(axis=None)
