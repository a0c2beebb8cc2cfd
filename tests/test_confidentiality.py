"""Results, exports and messages give away no single firm."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import prodfn as pf
from prodfn.core.data.columns import offending_rows
from prodfn.core.errors import listing, published
from prodfn.core.storage.legacy import stored_failure
from prodfn.structural import MSM, knowledge_ladder
from tests.designs import any_warning
from tests.long_jobs import BOX, ROLES, SPEC, firms, moment_problem

pytestmark = any_warning
PANEL = {"firm": "firm", "time": "year"}


def confidential(frame):
    frame = frame.reset_index()
    frame["firm"] = "Firm No " + frame["firm"].astype(str)
    return pf.Panel(frame.assign(owner="Acme Secret", wages=frame.iloc[:, 2] - 1), **PANEL)


@pytest.fixture(scope="module")
def results():
    panel, learners = confidential(firms()), confidential(pf.simulate.experience_panel(firms=80))
    acf, model = pf.ACF(panel, **SPEC), pf.Experience(learners, **ROLES)
    experience = model.fit(persistence=0.8, discount=0.95)
    return [
        acf.fit(),
        acf.robust_set(points=40),
        pf.Wooldridge(panel, **SPEC, controls="industry", categorical="industry").fit(),
        pf.BlundellBond(panel, output="y", free="l", state="k").fit(),
        pf.QuantileLP(panel, **SPEC).fit(quantiles=0.5, reps=3),
        pf.fit_by_group(pf.ACF, panel, by="industry", **SPEC),
        pf.markups(acf.fit(), panel, flexible="l", spending="wages", revenue="y"),
        experience,
        experience.counterfactual(),
        model.bounds(**BOX),
        pf.bayes.posterior(model, **BOX, method="bootstrap", draws=3, n_jobs=1),
        moment_problem(MSM).fit(),
    ]


def test_no_result_holds_a_column_that_its_model_did_not_name(results):
    ladder = knowledge_ladder(confidential(firms()), "omega", rungs=3)
    for each in [*results, ladder]:
        assert b"Acme Secret" not in pickle.dumps(each), each
    bounds = results[-3]
    assert pickle.loads(pickle.dumps(bounds)).summary() == bounds.summary()


def test_aggregates_hold_nothing_of_any_firm(results):
    for each in results:
        stored = pickle.dumps(found := pf.aggregates(each))
        assert b"Firm No" not in stored
        assert max(map(len, found.tables.values())) < 30
        assert len(stored) < 8000
        assert pickle.loads(stored).summary() == found.summary()
    assert_array_equal(pf.aggregates(results[0]).tables["table"], results[0].table_with_scale)
    with pytest.raises(pf.SpecificationError, match="not a Panel"):
        pf.aggregates(confidential(firms()).only([]), least_firms=1)


def test_groups_of_few_firms_are_left_out_of_aggregates():
    frame = firms().assign(town=lambda f: np.where(f.index.codes[0] < 2, "Tiny", "Large"))
    groups = pf.fit_by_group(pf.OLS, frame, by="town", output="y", free="l", state="k")
    assert b"Tiny" not in pickle.dumps(pf.aggregates(groups))
    assert b"Tiny" in pickle.dumps(pf.aggregates(groups, least_firms=2, dominance=None))


def test_a_parameter_named_like_an_axis_is_exported_with_a_notice():
    pytest.importorskip("arviz")
    from prodfn.core.statistics.chains import to_arviz

    with pytest.warns(pf.ProdfnWarning, match="exported as 'draw__'"):
        found = to_arviz({"draw": np.zeros((2, 9)), "draw_": np.ones((2, 9))}, {})
    assert {name: float(x.mean()) for name, x in found.posterior.data_vars.items()} == {
        "draw__": 0,
        "draw_": 1,
    }


def test_a_groups_results_name_no_firm_of_another_group():
    frame = pf.simulate.acf_panel(design=2, firms=80).reset_index()
    frame["industry"] = np.where(frame["firm"] <= 40, "north", "south")
    frame["firm"] = frame["industry"] + " firm " + frame["firm"].astype(str)
    indexed = frame.set_index(["firm", "year"])
    groups = pf.fit_by_group(pf.OLS, indexed, by="industry", output="y", free="l", state="k")
    stored = pickle.dumps(groups.fits["north"])
    assert b"north firm" in stored
    assert b"south firm" not in stored


def test_an_exported_percentile_averages_firms_and_not_one_firms_years():
    frame = firms().assign(omega=lambda x: x.groupby("firm")["omega"].transform("first"))
    table = pf.aggregates(pf.dispersion(frame, "omega"), least_firms=5).tables["table"]
    own = np.sort(frame["omega"].unique())
    assert not np.isclose(np.subtract.outer(own, own), table["95-5"].iloc[0], rtol=1e-10).any()


@given(
    names=st.lists(st.text(st.sampled_from("ab .,;()'\"\\A"), max_size=8), min_size=1, max_size=5)
)
def test_a_published_message_holds_no_name_however_it_is_spelled(names):
    index = pd.MultiIndex.from_arrays(
        [[f"{x}#{x}" for x in names], pd.date_range("2001", periods=len(names))]
    )
    for labels in (index, index.get_level_values(0)):
        column = pd.Series([f"#{x}" for x in names], labels)
        rows = offending_rows(column, column.notna())
        warning = pf.DataWarning("It is odd in 2 rows.", rows=rows, remedy="Check it.")
        assert "#" in str(warning)
        assert published(warning) == "It is odd in 2 rows. Check it."
        # As earlier releases stored it.
        for quoted in ("; ".join(rows), listing(labels, 3)):
            old = stored_failure(f"It is odd in 2 rows ({quoted}). Check it.")
            assert published(old) == published(warning)
