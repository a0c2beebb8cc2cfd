from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import prodfn as pf
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.equilibrium.rd import kernels


def solved(points, **changes):
    return oblivious_equilibrium(RDIndustry.electric_motors(capital_points=points, **changes))


@settings(max_examples=40, deadline=None)
@given(st.floats(3, 900), st.floats(0, 0.3), st.sampled_from([0.0, 0.2]), st.floats(1, 12))
def test_the_choice_is_the_best_point_of_scipys_spline(capital, adjustment, loss, height):
    grid = np.geomspace(2, 1000, 25)
    worth = height * grid**0.7
    knots = np.r_[0, 0, np.arange(len(grid) - 1), [len(grid) - 2] * 2]
    later, values = BSpline(knots, np.c_[grid, worth], 2)(np.linspace(0, 23, 200_001)).T
    spent = later - 0.94 * capital
    payoffs = values - spent * (1 - loss * (spent < 0)) - adjustment * spent**2 / capital
    costs = (0.06, adjustment, loss)
    chosen = kernels.choose(worth[None], grid, np.zeros(1, int), np.array([capital]), costs, 0.0)
    assert chosen.payoffs[0] == pytest.approx(payoffs.max(), rel=1e-5, abs=1e-5 * capital)
    lottery = chosen.shares[0, 0] @ grid[chosen.targets[0, 0]]
    assert lottery == pytest.approx(0.94 * capital + chosen.investment[0, 0])
    assert lottery == pytest.approx(later[payoffs.argmax()], rel=1e-3)


@pytest.mark.slow
def test_a_coarse_grid_agrees_with_a_fine_discrete_one():
    fine, coarse = solved(160), solved(48, continuous_capital=True)
    assert_allclose(coarse.statistics(), fine.statistics(), rtol=0.025)
    frames = [each.simulate(4, start=20_000).query("exit == 0") for each in (fine, coarse)]
    figures = [
        [(x.rd > 0).mean(), (x.investment / np.exp(x.capital)).mean(), x.knowledge.std()]
        for x in frames
    ]
    assert_allclose(*figures, rtol=0.05)


def test_simulated_firms_leave_the_grid_and_may_invest_exactly_nothing():
    frame = solved(40, continuous_capital=True, resale_loss=0.3).simulate(5)
    stock = np.exp(frame.capital)
    later = stock.groupby("firm").shift(-1).dropna()
    assert_allclose(later, (0.94 * stock + frame.investment)[later.index])
    assert frame.capital.nunique() > 400
    assert 0.1 < (frame.investment[later.index] == 0).mean() < 0.9


def test_costs_known_only_on_the_grid_are_refused():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Taxed(RDIndustry):
        def investment_costs(self):
            return 1.1 * super().investment_costs()

    with pytest.raises(pf.SpecificationError, match="investment_costs"):
        Taxed.electric_motors(continuous_capital=True)
