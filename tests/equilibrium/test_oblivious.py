import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from benchmarks.plain.rd import PlainIndustry
from prodfn.equilibrium import (
    RDIndustry,
    compare_scenarios,
    competition_experiments,
    oblivious_equilibrium,
    transition_path,
)
from prodfn.equilibrium.oblivious.results import finite_history
from tests.equilibrium.industries import DYNAMIC, made_up


@pytest.fixture(scope="module")
def motors():
    return oblivious_equilibrium(RDIndustry.electric_motors())


@pytest.mark.parametrize(("options", "tolerance"), [({}, 0.01), ({"smoothing": 0}, 1e-4)])
def test_the_reference_values(options, tolerance):
    eq = oblivious_equilibrium(made_up(**options))
    stats, rd = eq.statistics(), (eq.firms * eq.rd).sum() / eq.industry.market_size
    found = [eq.entry_rate, eq.firms.sum(), stats["exit_rate"], rd, stats["productivity"]]
    assert_allclose(found, [20.4537, 252.392, 0.081039, 0.090394, 0.79122], rtol=tolerance)
    assert (eq.firms * (1 - eq.survival)).sum() == pytest.approx(eq.entry_rate)


@pytest.mark.parametrize("options", [{}, {"resale_loss": 0.2, "entry_cost": 10_300}])
def test_every_condition_holds_in_plain_numpy(options):
    eq = oblivious_equilibrium(made_up(smoothing=0, **options))
    industry, plain, firms = eq.industry, PlainIndustry(eq.industry), eq.firms
    values, choice, effort, stay = plain.bellman(
        eq.values, (firms * plain.size).sum(), eq.spillovers
    )
    assert_allclose(values, eq.values, rtol=1e-8)
    assert_allclose(industry.capital[choice], eq.next_capital)
    assert_allclose(plain.pool(firms, choice, effort), eq.spillovers, rtol=1e-6, atol=1e-12)
    moved = firms.ravel() @ plain.transition(choice, effort, stay, eq.spillovers)
    assert_allclose(moved + eq.entry_rate * industry.entrants.ravel(), firms.ravel(), atol=1e-8)
    assert 0.95 * (industry.entrants * values).sum() == pytest.approx(industry.entry_cost)
    for other in (1.05 * effort + 1, 0.95 * effort):
        best = plain.payoffs(values, effort, eq.spillovers)
        assert (plain.payoffs(values, other, eq.spillovers) <= best + 1e-9).all()


def test_mixing_adds_at_most_half_its_width_to_a_value(motors):
    industry = motors.industry
    pure = PlainIndustry(industry).bellman(motors.values, motors.crowding, motors.spillovers)[0]
    assert (motors.values - pure > -1e-6).all()
    assert (motors.values - pure <= industry.smoothing * industry.capital / 2).all()


def test_fixed_entry_and_warm_starts_give_the_same_equilibrium(motors):
    fixed = oblivious_equilibrium(motors.industry, entry_rate=100)
    free = oblivious_equilibrium(
        motors.industry.replace(entry_cost=fixed.entry_cost), initial=motors
    )
    assert free.entry_rate == pytest.approx(100, rel=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(free)).rd, fixed.rd, atol=1e-2)


@settings(max_examples=8)
@given(unit=st.floats(1e-3, 1e6))
def test_the_unit_of_money_changes_nothing(motors, unit):
    money = ["capital", "max_scrap", "entry_cost", "market_size"]
    scaled = motors.industry.replace(**{n: unit * getattr(motors.industry, n) for n in money})
    assert_allclose(oblivious_equilibrium(scaled).firms, motors.firms, atol=1e-4)


@pytest.mark.parametrize("entry_rate", [None, 70])
def test_it_converges_or_names_the_reason_over_wide_draws(entry_rate):
    rng, industry, solved = np.random.default_rng(1), made_up(), 0
    for factors in 2 ** rng.uniform(-1, 1, (60, 5)):
        changes = {n: f * getattr(industry, n) for n, f in zip(DYNAMIC, factors, strict=True)}
        try:
            solved += oblivious_equilibrium(
                industry.replace(**changes), entry_rate=entry_rate
            ).converged
        except pf.NoEquilibriumError:
            assert entry_rate is None
    assert solved == 60 if entry_rate else 0 < solved < 60


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"max_scrap": 3000}, "Nobody exits"), ({"max_scrap": 30_000}, "Entry always pays")],
)
def test_the_reason_for_no_equilibrium_is_named(changes, reason):
    with pytest.raises(pf.NoEquilibriumError, match=reason):
        oblivious_equilibrium(made_up(**changes))


def test_long_simulations_match_the_stationary_distribution(motors):
    panel = motors.simulate(400).query("year > 50")
    assert len(panel) / 350 == pytest.approx(motors.firms.sum(), rel=0.03)
    assert panel["exit"].mean() == pytest.approx(motors.statistics()["exit_rate"], rel=0.02)
    shares = pd.crosstab(panel.knowledge, panel.capital, normalize=True)
    assert_allclose(shares.sum(axis=1), motors.firms.sum(axis=1) / motors.firms.sum(), atol=0.004)
    spent = (motors.firms * motors.survival * motors.rd).sum() * motors.industry.rd_cost
    assert panel.rd.sum() / 350 == pytest.approx(spent, rel=0.05)
    finite = [firms for firms, _, _ in finite_history(motors, 600, np.random.default_rng(0))]
    assert abs(np.mean(finite, axis=0) - motors.firms).sum() < 0.08 * motors.firms.sum()


def test_a_panel_satisfies_the_revenue_equation_and_the_law_of_capital(motors):
    start = pd.DataFrame({"knowledge": np.log([0.5] * 99), "capital": np.log(300)})
    x = motors.simulate(3, start=start, entry=False, demand=[1, 1.3, 0.8])
    assert len(x.xs(1, level="year").drop_duplicates(["knowledge", "capital"])) == 1
    assert len(x.index.unique("firm")) == 99
    curvature = 1 - 0.186
    revenue = x.labour_share * (x.labour - x.capital) + 0.186 * x.industry_output
    assert (x.value_added - revenue - curvature * (0.975 * x.capital + x.knowledge)).std() < 1e-12
    later = np.exp(x.capital).groupby("firm").shift(-1).dropna()
    assert_allclose((0.94 * np.exp(x.capital) + x.investment)[later.index], later)


def test_the_experiments_move_the_industry_as_the_note_finds():
    scenarios = competition_experiments(oblivious_equilibrium(made_up()))
    table = compare_scenarios(scenarios)
    change = table.div(table["benchmark"], axis=0) - 1
    rises = change["lower markup"][["rd_intensity", "investment_ratio", "productivity"]]
    assert (rises > 0).all()
    assert (change["lower markup"][["firms", "exit_rate"]] < 0).all()
    assert change["more entrants"]["entry_rate"] == pytest.approx(0.5)
    markups = [scenarios[name].industry.markup for name in ("lower markup", "benchmark")]
    assert markups[0] / markups[1] == pytest.approx(0.95)


@pytest.mark.parametrize("name", ["benchmark", "lower markup", "more entrants"])
def test_a_transition_satisfies_every_condition(motors, name):
    after = competition_experiments(motors)[name]
    path, industry = transition_path(motors, after), after.industry
    firms, values, entry = path.firms, path.values, path.table["entry_rate"]
    assert path.converged
    assert_allclose(firms[0], motors.firms)
    assert_allclose(firms[-1], after.firms, atol=0.01)
    for t in range(30):
        policy = industry.choose(values[t + 1], path._spillovers[t])
        profits = industry.profits((firms[t] * industry.weights()).sum())
        assert_allclose(values[t], profits + policy.values, rtol=1e-6)
        assert_allclose(industry.spillovers(firms[t], policy), path._spillovers[t], atol=1e-4)
        moved = firms[t].ravel() @ policy.transition + entry[t] * industry.entrants.ravel()
        assert_allclose(moved, firms[t + 1].ravel(), atol=1e-9)
        surplus = 0.95 * (industry.entrants * values[t + 1]).sum() / after.entry_cost - 1
        assert surplus < 1e-6
        assert entry[t] * surplus == pytest.approx(0, abs=1e-4)
    assert (entry.min() == 0) == (name == "lower markup")
    assert "long run" in path.summary()
    assert path.plot().get_ylabel() == "Firms"


def test_a_short_horizon_gets_a_warning(motors):
    after = competition_experiments(motors)["lower markup"]
    with pytest.warns(pf.ConvergenceWarning, match="more periods"):
        assert not transition_path(motors, after, periods=4).converged


def test_a_users_industry_is_solved_and_tracking_matters_less_in_a_large_market():
    ladder = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "many_firms.py"))["Ladder"]
    gains = []
    for consumers in (200, 5000):
        eq = oblivious_equilibrium(ladder(consumers=consumers))
        industry, values = eq.industry, np.zeros(60)
        for _ in range(700):
            policy = industry.choose(values, [])
            values = industry.profits(eq.firms @ industry.weights()) + policy.values
        assert 0.95 * values[10] == pytest.approx(35)
        arrivals = eq.firms @ policy.transition + eq.entry_rate * industry.entrants
        assert_allclose(arrivals, eq.firms, atol=1e-6)
        gains.append(eq.tracking_gain(histories=12, progress=False)["gain"]["entrant"])
    assert 0 < gains[1] < gains[0] / 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capital": np.geomspace(40_000, 4, 30)}, "capital must be a grid .* rises"),
        ({"capital": np.linspace(-1, 9, 30)}, "in levels"),
        ({"entrants": np.ones((10, 30))}, "sum to one.* 300"),
        ({"entrants": np.ones((30, 10)) / 300}, r"indexed \[knowledge, capital\]"),
        ({"setback": 1.2}, r"setback must be a number in \[0, 1\]"),
        ({"demand_elasticity": 5}, r"in \(-inf, -1\)"),
        ({"returns_to_scale": 2}, "must be below one"),
    ],
)
def test_invalid_industries_are_refused(changes, message):
    with pytest.raises(pf.SpecificationError, match=message):
        made_up(**changes)


@pytest.mark.parametrize("rd_cost", [12, 20, 100])
def test_an_industry_where_rd_dies_out_is_solved(motors, rd_cost):
    assert oblivious_equilibrium(motors.industry.replace(rd_cost=rd_cost)).converged


def test_a_short_capital_grid_gets_a_warning(motors):
    entrants = motors.industry.entrants[:, :20]
    short = motors.industry.replace(
        capital=motors.industry.capital[:20], entrants=entrants / entrants.sum()
    )
    with pytest.warns(pf.DataWarning, match="top of the capital grid"):
        oblivious_equilibrium(short)


def test_an_industry_next_to_a_fold_is_solved():
    values = [0.178701, 2.07062, 0.0862297, 6940.14, 0.689211]
    assert oblivious_equilibrium(made_up(**dict(zip(DYNAMIC, values, strict=True)))).converged


def test_a_mass_of_firms_below_one_is_an_equilibrium():
    usual = oblivious_equilibrium(made_up())
    with pytest.warns(pf.DataWarning, match="only as a mass"):
        tiny = oblivious_equilibrium(made_up(market_size=usual.industry.market_size / 1e6))
    assert_allclose(1e6 * tiny.firms, usual.firms, rtol=1e-6, atol=1e-9)


def test_entry_never_pays_where_profits_have_a_limit():
    class Capped(RDIndustry):
        def profits(self, crowding):
            return np.minimum(super().profits(crowding), 1.0)

    with pytest.raises(pf.NoEquilibriumError, match="Entry never pays"):
        oblivious_equilibrium(Capped(**made_up(entry_cost=1e6).parameters))
