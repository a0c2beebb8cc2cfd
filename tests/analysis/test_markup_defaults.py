"""The default markups get both a premium and a mean right, and say when a level means nothing."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.errors import collecting
from tests.designs import EXPORTERS, SPENDING, any_warning, exporter_panel, panel_of
from tests.stored.later_specimens import stored
from tests.stored.specimens import firm_frame
from tests.stored.test_released_formats import THIRD


def fitted(frame, **options):
    return pf.ACF(panel_of(frame), **EXPORTERS).fit(**{"checks": False} | options)


@pytest.fixture(scope="module")
def noisy():
    frame = exporter_panel(firms=3000, shock_sd=0.6)
    return frame, fitted(frame)


@any_warning
@settings(max_examples=4)
@given(premium=st.floats(-0.15, 0.2), shock_sd=st.floats(0.05, 0.5), seed=st.integers(0, 999))
def test_rows_keep_a_premium_and_means_lose_the_shock(premium, shock_sd, seed):
    frame = exporter_panel(seed, firms=2000, premium=premium, shock_sd=shock_sd)
    fit = fitted(frame, se=None)
    found = pf.markups(fit, frame, **SPENDING, by="export")
    assert_allclose(found.values, fit.params["v"] * np.exp(frame["revenue"] - frame["spending"]))
    logs = np.log(found.values).groupby(frame["export"]).mean()
    assert logs[1] - logs[0] == pytest.approx(premium, abs=0.06 * shock_sd)
    truth = frame.groupby("export")["mu"].mean() * fit.params["v"] / 0.7
    for mean in ("sales", "cost", "equal", "median", "harmonic"):
        means = found.aggregate(mean, by="export").groupby(level=0).mean()
        assert_allclose(means, truth, rtol=0.07 * shock_sd)


def test_trimming_does_not_select_on_the_shock(noisy):
    frame, fit = noisy
    found = pf.markups(fit, frame, **SPENDING, by="export")
    whole, trimmed = (
        np.ptp(np.log(found.aggregate("equal", by="export", trim=trim).groupby(level=0).mean()))
        for trim in (0.0, 0.05)
    )
    assert trimmed > 0.85 * whole  # trimming realised markups would leave two thirds
    wrong = frame.assign(revenue=frame["revenue"] + 9 * (np.arange(len(frame)) == 7))
    with collecting():
        trimmed = pf.markups(fit, wrong, **SPENDING, by="export", trim=0.01).aggregate()
    assert_allclose(trimmed, found.aggregate(trim=0.01), rtol=0.01)


def test_the_other_corrections_miss_one_or_the_other(noisy):
    frame, fit = noisy
    with pytest.warns(pf.IdentificationWarning, match="with its group.*Leave out `correct`"):
        whole = pf.markups(fit, frame, **SPENDING, by="export", correct=True)
    logs = np.log(whole.values).groupby(frame["export"]).mean()
    assert logs[1] - logs[0] < 0.08
    realised = pf.markups(fit, frame, **SPENDING, correct=False).aggregate().mean()
    planned = pf.markups(fit, frame, **SPENDING)
    assert realised / planned.aggregate().mean() == pytest.approx(np.exp(1.5 * 0.36), rel=0.05)
    both = f"{planned.aggregate().mean():.3f} net of the output shock, and {realised:.3f} as"
    assert both in " ".join(planned.summary().split())


def test_a_lasting_shock_is_pointed_out_without_groups():
    frame = exporter_panel(premium=0.3)
    with pytest.warns(pf.IdentificationWarning, match="with its own lag"):
        pf.markups(fitted(frame), frame, **SPENDING, correct=True)
    sound = exporter_panel(premium=0.0)
    assert not pf.markups(fitted(sound), sound, **SPENDING, correct=True, by="export").warnings


def test_percentiles_and_decompositions_allow_for_the_shock_too(noisy):
    frame, fit = noisy
    found = pf.markups(fit, frame, **SPENDING, by="export", trim=0.01)
    percentiles = found.percentiles([0.1, 0.9], by="export")
    assert (percentiles[0.9] / percentiles[0.1] < 1.25).all()
    for by in (None, "export"):
        parts = pf.olley_pakes_decomposition(frame, found, size="revenue", by=by)
        assert_allclose(parts["aggregate"], found.aggregate("sales", by=by))
        assert_allclose(parts["mean"], found.aggregate("equal", by=by))
    with pytest.warns(pf.DataWarning, match="realised markups"):
        pf.dispersion(frame, found.values)


def test_tiny_cells_lose_the_whole_shock_and_errors_change_no_mean(noisy):
    frame, fit = noisy
    frame = frame[frame["firm"] < 30].assign(cell=lambda x: x["firm"] // 5)
    cells = pf.markups(fit, frame, **SPENDING, by="cell").aggregate("equal", by="cell")
    planned = pf.markups(fit, frame, **SPENDING, correct=False).values
    planned *= np.exp(-fit.residuals[frame.index])
    assert_allclose(cells, planned.groupby([frame["cell"], frame["year"]]).mean())
    means = (pf.markups(x, noisy[0], **SPENDING).table for x in (fit, fitted(noisy[0], se=None)))
    assert_allclose(*means)


@any_warning
def test_a_stored_fit_without_its_first_stages_variables_gives_such_means_too():
    fit, frame = stored("bootstrap", THIRD), firm_frame()
    roles = {"flexible": "l", "spending": "wages", "revenue": "y"}
    again = pf.LevinsohnPetrin(
        panel_of(frame), output="y", free="l", state="k", proxy="m", degree=2
    )
    assert_allclose(*(pf.markups(x, frame, **roles).table for x in (fit, again.fit())), rtol=1e-6)


@any_warning
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_revenue_as_output_is_said_in_every_table(noisy, kind):
    frame, fit = noisy
    assert "not identified" not in pf.markups(fit, frame, **SPENDING).summary().lower()
    deflator = np.sin(frame["firm"] % 40 + frame["year"])
    frame = frame.assign(revenue=frame["y"] + deflator, spending=frame["spending"] + deflator)
    found = pf.markups(fit, frame.astype({"revenue": kind}), **SPENDING)
    found = pickle.loads(pickle.dumps(found))
    tables = found.table, found.tidy(), found.percentiles(), pf.compare([found])
    for shown in (*tables, found.summary(), pf.aggregates(found).summary()):
        assert "not identified" in str(shown).lower()
    assert "not identified" in found.plot(kind="time").get_ylabel()
    given = pf.markups(0.7, panel_of(frame), spending="spending", revenue="revenue")
    assert "not identified" not in str(given.table)
