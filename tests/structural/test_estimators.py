import math
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import prodfn as pf
from prodfn.structural import MSM, Laplace, data_moments
from tests.designs import any_warning, panel_of

NAMES = ["first", "second", "third", "fourth"]
SLOPES = np.array([[1.0, 0.2], [0.5, -1.0], [0.0, 2.0], [3.0, 1.0]])
ROOT = 0.02 * np.array([[1, 0, 0, 0], [0.5, 1, 0, 0], [-1, 0.3, 3, 0], [2, 0, 1, 6.0]])
TRUTH, SETS = np.array([0.4, 2.0]), 4


def linear(params, rng):
    noise = rng.standard_normal((SETS, 4)) @ ROOT.T
    return pd.DataFrame(SLOPES @ params[["a", "b"]].to_numpy() + noise, columns=NAMES)


def problem(seed=0, **changes):
    moments = SLOPES @ TRUTH + ROOT @ np.random.default_rng([1, seed]).standard_normal(4)
    return {
        "moments": pd.Series(moments, NAMES),
        "moments_cov": pd.DataFrame(ROOT @ ROOT.T, NAMES, NAMES),
        "bounds": {"a": (0, 1), "b": (0, 5)},
    } | changes


def closed_form(weights):
    variance = ROOT @ ROOT.T
    choices = {
        "efficient": variance,
        "diagonal": np.diag(variance.diagonal()),
        "identity": np.eye(4),
    }
    weighted = SLOPES.T @ np.linalg.inv(choices[weights])
    sensitivity = np.linalg.solve(weighted @ SLOPES, weighted)
    target = (
        problem()["moments"] - linear(pd.Series({"a": 0, "b": 0}), np.random.default_rng(0)).mean()
    )
    errors = np.sqrt((1 + 1 / SETS) * (sensitivity @ variance @ sensitivity.T).diagonal())
    return sensitivity @ target, errors, sensitivity, target


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["efficient", "diagonal", "identity"])
def test_both_estimators_match_closed_form_gmm(weights):
    params, errors, sensitivity, target = closed_form(weights)
    found = MSM(linear, **problem(weighting=weights)).fit()
    assert_allclose(found.params, params, atol=1e-6)
    assert_allclose(found.std_errors, errors, rtol=1e-6)
    assert_allclose(found.sensitivity, sensitivity, atol=1e-6)
    gap = np.linalg.solve(ROOT, target - SLOPES @ closed_form("efficient")[0])
    assert found.j_test.statistic == pytest.approx(gap @ gap / (1 + 1 / SETS))
    sampled = Laplace(linear, **problem(weighting=weights)).fit(draws=16_000, progress=False)
    assert (abs(sampled.params - params) < 0.05 * errors).all()
    assert_allclose(sampled.std_errors, errors, rtol=0.05)
    assert_allclose(sampled.conf_int(0.9)["upper"] - params, 1.645 * errors, rtol=0.08)


@pytest.mark.slow
@any_warning
def test_laplace_intervals_cover_with_inefficient_weights():
    options = {"draws": 400, "warmup": 10, "starts": 1, "points": 4, "progress": False}
    limits = [
        Laplace(linear, **problem(seed, weighting="identity"))
        .fit(seed=seed, **options)
        .conf_int(0.9)
        for seed in range(60)
    ]
    assert 0.82 < np.mean([(x.lower < TRUTH) & (x.upper > TRUTH) for x in limits]) < 0.97


def test_step_shaped_moments_with_a_false_valley():
    cuts = np.array([-0.5, 0.5, 1.5, 2.5])

    def fractions(params, rng):
        location = params["m"] + 1.2 * np.sin(3 * (params["m"] - 1)) * (params["m"] < 0)
        draws = location + params["s"] * rng.standard_normal((5, 500, 1))
        return pd.DataFrame((draws < cuts).mean(axis=1), columns=NAMES)

    shares = stats.norm.cdf(cuts - 1)
    variance = (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / 500
    options = {"moments": pd.Series(shares, NAMES), "bounds": {"m": (-6, 4), "s": (0.1, 4)}}
    found = MSM(fractions, moments_cov=variance, **options).fit()
    slopes = -stats.norm.pdf(cuts - 1)[:, None] * np.column_stack([cuts**0, cuts - 1])
    errors = np.sqrt(1.2 * np.linalg.inv(slopes.T @ np.linalg.solve(variance, slopes)).diagonal())
    assert (abs(found.params - 1) < 1.5 * errors).all()
    assert_allclose(found.std_errors, errors, rtol=0.2)


def jagged(params, rng):
    """Add jumps of about three standard errors, on a scale far below the parameters' errors."""
    phases = (
        params["a"] * np.array([310, 470, 530, 710]) + params["b"] * np.array([7, 5, 3, 2]) * 61
    )
    return linear(params, rng) + 10 * ROOT @ (phases % 1 - 0.5)


def jagged_problem(seed, **changes):
    rng = np.random.default_rng([2, seed])
    truth = pd.Series(TRUTH + rng.uniform(-0.1, 0.1, 2), ["a", "b"])
    return truth, problem(moments=jagged(truth, rng).iloc[0], **changes)


@pytest.mark.slow
@any_warning
def test_jagged_moments_get_a_warning_and_rough_restores_coverage():
    covered, warned = {False: [], True: []}, []
    for seed in range(40):
        for rough, record in covered.items():
            truth, options = jagged_problem(seed, rough=rough)
            fit = MSM(jagged, **options).fit(seed=seed, starts=1, points=4, progress=False)
            record.append(abs(fit.params - truth) < 1.645 * fit.std_errors)
            warned.append(any("rough=True" in str(warning) for warning in fit.warnings))
    assert np.mean(covered[False]) < 0.6
    assert np.mean(covered[True]) > 0.8
    assert warned == [True, False] * 40


def test_rough_changes_nothing_for_linear_moments():
    plain, rough = (MSM(linear, **problem(rough=rough)).fit() for rough in (False, True))
    assert_allclose(rough.params, plain.params, atol=1e-6)
    assert_allclose(rough.std_errors, plain.std_errors, rtol=1e-5)


def test_moments_are_matched_by_name_and_parameters_can_be_fixed():
    expected, order = MSM(linear, **problem()).fit(), NAMES[::-1]
    shuffled = problem(moments_cov=problem()["moments_cov"].loc[order, order])
    assert_allclose(MSM(lambda *a: linear(*a)[order], **shuffled).fit().params, expected.params)
    fixed = MSM(linear, **problem(fixed={"b": expected.params["b"]})).fit()
    assert_allclose(fixed.params, expected.params[["a"]], atol=1e-6)
    with pytest.raises(pf.SpecificationError, match="matched by name"):
        MSM(lambda *a: linear(*a).to_numpy(), **problem()).fit()
    with pytest.raises(pf.SpecificationError, match="no moment 'first'"):
        MSM(lambda *a: linear(*a)[NAMES[1:]], **problem()).fit()


@any_warning
def test_weak_parameters_and_binding_bounds_are_named():
    def tied(params, rng):
        return linear(pd.Series({"a": params["a"], "b": params["b"] + params["c"]}), rng)

    with pytest.warns(pf.IdentificationWarning, match="barely identify 'b', 'c':"):
        found = MSM(tied, **problem(bounds={"a": (0, 1), "b": (0, 5), "c": (0, 1)})).fit()
    assert found.std_errors.isna().tolist() == [False, True, True]
    with pytest.warns(pf.IdentificationWarning, match="on a bound of 'b'"):
        MSM(linear, **problem(bounds={"a": (0, 1), "b": (0, 1.9)})).fit()


@pytest.mark.parametrize("method", [MSM, Laplace])
def test_failures_are_counted_and_bugs_are_raised(method):
    def fragile(params, rng):
        if params["a"] > 0.8:
            raise pf.NoEquilibriumError("Nobody exits. Raise the scrap value.")
        return linear(params, rng) * (np.nan if params["b"] > 4 else 1)

    with pytest.warns(pf.ConvergenceWarning, match="simulator failed in"):
        found = method(fragile, **problem()).fit(progress=False)
    assert set(found.failures) == {"Nobody exits", "NaN moments"}
    assert_allclose(found.params, closed_form("efficient")[0], atol=0.005)
    with pytest.raises(KeyError, match="typo"):
        method(lambda params, rng: params["typo"], **problem()).fit()
    with pytest.raises(pf.EstimationError, match="failed at all"):
        method(lambda *a: linear(*a) * np.nan, **problem()).fit()


@pytest.mark.slow
def test_a_prior_gives_the_conjugate_posterior_and_results_export():
    mean, error = closed_form("efficient")[0][0], closed_form("efficient")[1][0]
    found = Laplace(linear, **problem()).fit(
        prior={"a": stats.norm(mean + error, error)}, progress=False
    )
    found = pickle.loads(pickle.dumps(found))
    assert found.params["a"] == pytest.approx(mean + error / 2, abs=0.1 * error)
    assert found.std_errors["a"] == pytest.approx(error / math.sqrt(2), rel=0.08)
    assert found.to_arviz().posterior["a"].shape == (8, 500)
    assert "r_hat" in found.summary()
    assert [np.size(found.plot(kind=kind)) for kind in ("fit", "trace", "pairs")] == [1, 2, 4]


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_draws(tmp_path):
    file = tmp_path / "run.npz"
    script = (
        "import time; from tests.structural.test_estimators import *\n"
        "def slow(*a): time.sleep(0.003); return linear(*a)\n"
        f"Laplace(slow, **problem()).fit(checkpoint={str(file)!r}, progress=False)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[2]) as child:
        while not file.exists() and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    saved, calls = file.read_bytes(), []
    others = [
        (linear, problem(seed=1), {}, "moments"),
        (linear, problem(), {"seed": 1}, "seed"),
        (linear, problem(rough=True), {}, "rough"),
        (lambda *a: linear(*a) + 0.01, problem(), {}, "the simulator"),
    ]
    for simulate, arguments, options, difference in others:
        with pytest.raises(pf.FormatError, match=f"differs in: {difference}"):
            Laplace(simulate, **arguments).fit(checkpoint=file, **options)
    assert file.read_bytes() == saved

    counted = Laplace(lambda *a: calls.append(1) or linear(*a), **problem())
    resumed = counted.fit(checkpoint=file, progress=False)
    unbroken = Laplace(linear, **problem()).fit(progress=False)
    assert_array_equal(resumed.draws, unbroken.draws)
    assert 100 < len(calls) < resumed.evaluations == unbroken.evaluations

    file.write_bytes(saved[:500])
    with pytest.raises(pf.FormatError, match="damaged"):
        counted.fit(checkpoint=file)
    assert file.read_bytes() == saved[:500]


@pytest.mark.parametrize("indexed", [False, True])
def test_data_moments_cluster_by_firm(firms, indexed):
    def statistic(frame):
        return {"mean": frame.k.mean(), "firms": frame.groupby("firm").ngroups}

    moments, cov = data_moments(
        firms.set_index(["firm", "year"]) if indexed else panel_of(firms), statistic
    )
    sums = (firms.k - firms.k.mean()).groupby(firms.firm).sum()
    assert moments["mean"] == pytest.approx(firms.k.mean())
    assert cov.loc["mean", "mean"] ** 0.5 == pytest.approx(
        np.linalg.norm(sums) / len(firms), rel=0.1
    )
    assert cov.loc["firms", "firms"] == 0


@any_warning
@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results(firms):
    import joblib
    from distributed import Client

    from prodfn.equilibrium import LearningGame, count_equilibria

    model = pf.OLS(panel_of(firms), output="y", free="l", state="k")
    game = LearningGame(progress_ratio=0.85, forgetting=0.1, states=5)
    grid = {"progress_ratio": [0.7, 0.9], "forgetting": [0.05, 0.2]}

    def everything(**options):
        study = pf.simulate.monte_carlo(
            lambda seed: pf.simulate.acf_panel(firms=50, seed=seed),
            lambda frame: pf.OLS(frame, output="y", free="l", state="k").fit(),
            truth={"l": 0.6},
            reps=4,
            **options,
        )
        return [
            MSM(linear, **problem()).fit(starts=1, **options).params,
            Laplace(linear, **problem()).fit(draws=40, warmup=2, starts=1, **options).draws,
            model.fit(se="bootstrap", **options).draws,
            study.estimates,
            count_equilibria(game, grid, **options).at(progress_ratio=0.7, forgetting=0.2)[0].x,
        ]

    serial = everything(progress=False)
    cluster = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, joblib.parallel_config(backend="dask"):
        spread = everything(n_jobs=-1, progress=False)
        executed = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(executed.values()) > 0
    for ours, theirs in zip(serial, spread, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("method", [MSM, Laplace])
@pytest.mark.slow
def test_a_second_minimum_gets_a_warning(method):
    options = {"moments": {"e": 1.0}, "moments_cov": [[0.01]], "bounds": {"b": (-2, 2)}}
    with pytest.warns(pf.IdentificationWarning, match="distant point fits about as well"):
        method(lambda params, _: {"e": params["b"] ** 2}, **options).fit(progress=False)


@pytest.mark.parametrize("bounds", [(-3, 2000), (0, 1e5)])
def test_very_wide_bounds_change_nothing(bounds):
    def curve(params, _=None):
        return {"m": np.exp(-params["a"]), "n": 1 / (1 + params["a"] ** 2)}

    options = {"moments": curve({"a": 0.7}), "moments_cov": 1e-4 * np.eye(2)}
    wide, narrow = (MSM(curve, **options, bounds={"a": ends}).fit() for ends in (bounds, (0, 2)))
    assert wide.params["a"] == pytest.approx(0.7, abs=1e-4)
    assert_allclose(wide.std_errors, narrow.std_errors, rtol=0.02)


def test_a_simulator_with_its_own_random_numbers_is_refused():
    own = np.random.default_rng(0)
    with pytest.raises(pf.SpecificationError, match="same parameters"):
        MSM(lambda params, _: linear(params, own), **problem()).fit()


@any_warning
def test_a_prior_may_exclude_the_minimum():
    mean, error = closed_form("efficient")[0][0], closed_form("efficient")[1][0]
    prior = {"a": stats.uniform(0, mean - 1.5 * error)}
    assert (
        Laplace(linear, **problem()).fit(draws=100, prior=prior).draws["a"].max()
        < mean - 1.5 * error
    )
