import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import EXPERIENCE, TRUE_POINT, any_warning

pytestmark = any_warning


def stocks(frame, point=TRUE_POINT, **options):
    return pf.Experience(frame, **EXPERIENCE | options).fit(**point, se=None).experience


def test_the_stock_is_the_simulated_one(learners):
    assert_allclose(stocks(learners), learners.s)


@given(delta=st.floats(0.3, 1), age=st.integers(1, 30), burn_in=st.integers(0, 3))
def test_a_backcast_repeats_the_first_output(learners, delta, age, burn_in):
    output, stock, expected = np.exp(learners.q[1].to_numpy()), 0.0, []
    for produced in [output[0]] * age + list(output[:-1]):
        stock = delta * stock + produced
        expected.append(np.log(stock))
    expected = np.where(np.arange(12) < burn_in, np.nan, expected[-12:])
    point = TRUE_POINT | {"persistence": delta}
    assert_allclose(stocks(learners, point, initial=None, age=age, burn_in=burn_in)[1], expected)


def test_each_rule_for_a_gap(learners):
    frame, q = learners.drop((1, 5)), learners.q[1]
    restarted = stocks(frame, gaps="restart", age=np.inf, burn_in=0)[1]
    assert restarted[6] == pytest.approx(q[6] - np.log(1 - 0.8))
    assert stocks(frame, gaps="restart")[1].loc[6:7].isna().all()
    bridged = np.log(0.8 * np.exp(learners.s[1][5]) + np.exp((q[4] + q[6]) / 2))
    assert stocks(frame, gaps="interpolate")[1][6] == pytest.approx(bridged)
    assert stocks(frame, gaps="drop")[1].notna().tolist() == [True] * 4 + [False] * 7
    assert "1 gap in output" in pf.Experience(frame, **EXPERIENCE).fit(**TRUE_POINT).summary()


def test_a_row_without_an_input_still_adds_to_the_stock(learners):
    frame = learners.copy()
    frame.loc[(1, 5), "v"] = np.nan
    assert_allclose(stocks(frame)[1].drop(5), learners.s[1].drop(5))


def test_ages_by_firm_and_firms_without_an_initial_stock(learners):
    frame = learners.assign(age=0.0)
    frame.loc[1, "s"] = np.nan
    found = stocks(frame, age="age", burn_in=0)
    assert np.isnan(found[1][1])
    assert found[1][2] == pytest.approx(learners.q[1][1])
    assert_allclose(found[2], learners.s[2])


def test_a_stock_in_other_units_is_refused(learners):
    with pytest.raises(pf.DataError, match="'s' is typically"):
        stocks(learners.assign(s=learners.s + 10))
