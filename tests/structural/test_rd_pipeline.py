"""From observed columns to a policy, with no true state."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem, knowledge_ladder
from tests.designs import any_warning
from tests.structural import designs
from tests.structural.designs import COLUMNS, FIRST

QUIET = {"progress": False}


def problem_of(frame, **options):
    return RDProblem(frame, **{"productivity": "productivity", "rungs": 10} | COLUMNS | options)


def gaps_at(problem, params):
    return (problem.model(params).iloc[0] - problem.moments) / np.sqrt(np.diag(problem.moments_cov))


def all_but(*free):
    return designs.parameters_of(designs.truth()).drop(list(free)).to_dict()


@pytest.fixture(scope="module")
def measured():
    return designs.measured_panel(designs.truth(), 0.01)


@pytest.fixture(scope="module")
def raw():
    return designs.raw_panel(designs.truth())


@pytest.fixture(scope="module")
def first(raw):
    return pf.Revenue(raw, **FIRST).fit()


@pytest.mark.slow
def test_the_whole_chain_recovers_the_parameters_and_a_policy(raw, first):
    problem = RDProblem(raw, first_stage=first, **COLUMNS)
    results, truth = problem.fit(reps=60, **QUIET), designs.parameters_of(designs.truth())
    results = pickle.loads(pickle.dumps(results))
    assert len(results.ladder.grid) == 10
    assert (abs(results.params - truth) < 3 * results.std_errors).all()
    assert (results.std_errors < 0.2 * truth).all()
    assert "draws of the first stage, ladder" in " ".join(results.summary().split())
    table = results.counterfactuals(designs.lower_markup, relative=True, draws=20, **QUIET)
    row = table.loc["lower markup", "productivity"]
    true = designs.true_effects(designs.truth())["productivity"]
    assert 0 < row.change_lower < row.change < row.change_upper
    assert abs(row.change - true) < row.change_upper - row.change_lower < 2 * true
    assert table.columns.name is None

    settings = results._chain[2].settings
    spreads = pd.DataFrame([(s.industry.markup, s.entry_rate) for s in settings]).std()
    expected = first.implied.std_error["markup"], np.sqrt(problem.model.entry_rate / 14)
    assert_allclose(spreads, expected, rtol=0.3)


@pytest.mark.slow
@any_warning
def test_the_signs_of_eigenvectors_do_not_change_a_seeds_intervals(measured, monkeypatch):
    results = problem_of(measured, **all_but("rd_cost", "setback")).fit(reps=50, **QUIET)
    options = {"scenarios": {"subsidy": {"rd_cost": 0.2}}, "draws": 5} | QUIET
    usual, eigh = results.counterfactuals(**options), np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda x: (eigh(x)[0], -eigh(x)[1]))
    assert_allclose(results.counterfactuals(**options), usual, rtol=1e-8)


def test_equation_8_removes_the_bias_in_capitals_coefficient():
    demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
    frame = designs.truth().simulate(15, start=3000, demand=demand, shock_sd=0.05)
    success, printed = (pf.Revenue(frame, **FIRST, law=x).fit() for x in ("success", "printed"))
    errors = [
        (x.params - 0.975 * 0.814)["capital"] / x.std_errors["capital"] for x in (success, printed)
    ]
    assert abs(errors[0]) < 2.5
    assert errors[1] < -4
    assert success.rd_test().statistic == pytest.approx(printed.rd_test().statistic)
    assert success.labour_share == pytest.approx(designs.truth().industry.labour_share)


@pytest.mark.parametrize(("noise", "loss"), [(0.0, 0.0), (0.05, 0.0), (0.02, 0.3)])
@pytest.mark.slow
def test_the_expected_moments_match_simulated_firms(noise, loss):
    industry = RDIndustry.electric_motors(
        capital_points=96, continuous_capital=True, resale_loss=loss
    )
    equilibrium = oblivious_equilibrium(industry)
    frame = designs.measured_panel(equilibrium, noise, start=1500)
    if loss:  # as in a survey of purchases
        frame["investment"] = frame.investment.clip(lower=0)
    problem = problem_of(frame, resale_loss=loss)
    truth = designs.parameters_of(equilibrium)
    model = problem.model.starting_at(truth)
    # The ladder's error moves the R&D moments by more than their own.
    errors = problem._states.route.bootstrap(model, truth, 30, 0, **QUIET).errors.std(axis=0)
    assert ((model(truth).iloc[0] - problem.moments).abs() < 3.5 * errors).all()


def test_the_datas_moments_match_pandas(measured):
    frame = measured.assign(rd=measured.rd.mask(np.arange(len(measured)) % 50 == 0))
    problem = problem_of(frame)
    grid = problem.model.industry.knowledge
    x = frame.assign(level=grid[problem.ladder.posterior.idxmax(axis=1)])
    x = x.assign(later=x.level.groupby("firm").shift(-1), ratio=x.investment / np.exp(x.capital))
    stay = x.dropna(subset="later")
    halves = stay.groupby(stay.level >= grid[problem.model.split])
    expected = [
        (stay.rd.dropna() > 0).mean(),
        (stay.rd / np.exp(stay.value_added))[stay.rd > 0].mean(),
        np.exp(x.level).mean(),
        np.exp(x.level).std(ddof=0),
        *((half.later == half.level).mean() for _, half in halves),
        *((half.later > half.level).mean() for _, half in halves),
        stay.ratio.mean(),
        (stay.ratio >= 0.3).mean(),
        (stay.ratio > 0).mean(),
        stay.ratio.corr(stay.level),
        x.query("year < 6")["exit"].mean(),
    ]
    assert_allclose(problem.moments, expected, atol=2e-3)


def test_doubling_the_capital_grid_moves_no_moment_by_half_its_error(measured):
    truth = designs.parameters_of(designs.truth())
    usual, fine = (gaps_at(problem_of(measured, capital_points=n), truth) for n in (None, 96))
    assert 0 < (usual - fine).abs().max() < 0.5


def test_money_and_the_level_of_productivity_change_nothing(measured):
    logs, flows = ["capital", "value_added"], ["rd", "investment"]
    other = measured.assign(productivity=measured.productivity + 3).sample(frac=1, random_state=0)
    other[logs], other[flows] = other[logs] + np.log(1000), other[flows] * 1000
    truth = designs.parameters_of(designs.truth())
    changed = gaps_at(problem_of(other), truth * [1, 1, 1, 1000, 1])
    assert_allclose(changed, gaps_at(problem_of(measured), truth), atol=0.3)


@pytest.mark.slow
@any_warning
def test_scenarios_may_be_changes_and_the_rungs_may_vary(measured):
    results = problem_of(measured, **all_but("setback")).fit(reps=50, **QUIET)
    cheaper = {"cheaper": {"rd_cost": 0.25}, "crowded": {"entry_rate": 100}}
    table = results.counterfactuals(cheaper, draws=5, **QUIET)["estimate"]
    industry = results.equilibrium.industry.replace(rd_cost=0.25, entry_cost=results.entry_cost)
    assert_allclose(table["cheaper"], oblivious_equilibrium(industry).statistics(), rtol=1e-6)
    assert table["crowded", "entry_rate"] == 100
    with pytest.raises(pf.SpecificationError, match="rd_cost"):
        results.counterfactuals({"cheaper": {"rd_costs": 0.25}})
    with pytest.raises(pf.SpecificationError, match="map each label"):
        results.counterfactuals({"rd_cost": 0.25})

    moved = results.by_rungs([7, 10], cheaper, **QUIET)
    assert moved.loc[("parameters", "setback"), 10] == results.params["setback"]
    assert moved.loc[("fit", "J p-value"), 7] < 0.01 < moved.loc[("fit", "J p-value"), 10]


@any_warning
@pytest.mark.slow
def test_a_model_that_does_not_fit_says_so_in_the_summary_and_the_table(measured):
    frame = measured.assign(rd=measured.rd.mask(np.arange(len(measured)) % 5 == 0) * 3)
    results = problem_of(frame, **all_but("adjustment_cost")).fit(reps=50, **QUIET)
    assert "rd_intensity" in results.estimates.missed_moments
    summary = " ".join(results.summary().split())
    assert re.search("The model misses [^.]*'rd_intensity'", summary)
    assert "fill it with zeros" in summary
    with pytest.warns(pf.IdentificationWarning, match="cannot be trusted"):
        table = results.counterfactuals(draws=2, **QUIET)
    assert re.search("does not fit: it misses .*rd_intensity", table.to_string())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(rd=0.0), "Only 0 rows of firms that stay have 'rd' above zero"),
        (lambda x: x.assign(rd=np.nan), "'rd' above zero"),
        (lambda x: x.assign(investment=0.0), "'investment' above zero"),
        (lambda x: x.assign(rd=x.rd - 1), "never negative"),
        (lambda x: x.assign(rd=x.rd * 1000), "same money"),
        (lambda x: x.assign(capital=np.exp(x.capital)), "must hold logs"),
        (lambda x: x.query("year < 3"), "has 2 periods"),
        (lambda x: x.query("year != 4"), "1 of the 6 periods"),
        (lambda x: x[x.groupby("firm").rd.transform("size") == 6], "Only 0 firms enter"),
        (lambda x: x[x.groupby("firm")["exit"].transform("sum") == 0], "Only 0 firms exit"),
    ],
)
def test_data_that_no_fit_could_use_get_a_clear_error(measured, change, message):
    with pytest.raises(pf.DataError, match=message):
        problem_of(change(measured))


def test_sources_of_productivity_that_clash_are_refused(raw, first):
    clashes = {
        "exactly one": {"first_stage": first, "productivity": "materials"},
        "productivity=results.productivity": {"first_stage": first.productivity},
        "estimates 'returns_to_scale'": {"first_stage": first, "returns_to_scale": 1.0},
        "its own states": {"knowledge": "materials", "rungs": 5},
    }
    for message, options in clashes.items():
        with pytest.raises(pf.SpecificationError, match=message):
            RDProblem(raw, **COLUMNS, **options)


@any_warning
@pytest.mark.slow
def test_noise_that_blurs_the_rungs_warns_and_so_does_a_spare_rung():
    frame = designs.measured_panel(designs.truth(), 0.05)
    results = problem_of(frame, **all_but("setback")).fit(reps=50, **QUIET)
    summary = " ".join(results.summary().split())
    assert "blurs the rungs" in summary
    assert "may only collect its errors" in summary
    assert knowledge_ladder(frame, "productivity").warnings == ()


@pytest.mark.slow
@any_warning
def test_laplace_takes_a_given_market(measured):
    market, rate = designs.truth().industry.market_size, designs.truth().entry_rate
    problem = problem_of(measured, market_size=market, entry_rate=rate, **all_but("setback"))
    results = problem.fit(method="laplace", reps=50, draws=160, warmup=5, **QUIET)
    assert results.equilibrium.industry.market_size == market
    assert abs(results.params["setback"] - 0.4312) < 4 * results.std_errors["setback"] < 0.1
    assert results.counterfactuals(draws=3, **QUIET).notna().all(axis=None)


def test_sharp_rungs_correct_an_error_in_capitals_coefficient(raw, first):
    values, series = first._inference.values.copy(), first._series.copy()
    values[0] += 0.008  # three standard errors
    series["productivity"] -= 0.008 * first.markup * raw.capital
    wrong = replace(first, _inference=replace(first._inference, values=values), _series=series)
    assert knowledge_ladder(raw, wrong.productivity, 10).noise_sd > 0.01
    problem = RDProblem(raw, first_stage=wrong, rungs=10, **COLUMNS)
    industry = problem.model.industry
    assert industry.returns_to_scale / industry.markup == pytest.approx(0.975 * 0.814, abs=0.004)
    assert problem.ladder.noise_sd < 0.01


@pytest.mark.slow
@any_warning
def test_the_whole_route_resumes_from_one_checkpoint(measured, tmp_path):
    problem, file = problem_of(measured), tmp_path / "run.npz"
    options = {"fixed": all_but("rd_cost"), "reps": 50, "checkpoint": file} | QUIET
    first, saved = problem.fit(**options), file.read_bytes()
    again = problem.fit(**options)
    assert again.estimates.table.equals(first.estimates.table)
    assert file.read_bytes() == saved
    scenario = {"subsidy": {"rd_cost": 0.2}}
    tables = [
        x.counterfactuals(scenario, draws=5, checkpoint=tmp_path / "policy.npz")
        for x in (first, again)
    ]
    assert tables[0].equals(tables[1])
    with pytest.raises(pf.FormatError, match="differs in"):
        problem_of(measured, rungs=9).fit(**options)
