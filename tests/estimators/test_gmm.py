"""A user's moments, against closed forms and the built-in estimators."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, fit, panel_of, rich_panel

INPUTS = {"output": "y", "free": "l", "state": "k"}


class Instrumented(pf.GMMEstimator):
    """Linear IV in changes, with wages and their lag as instruments for labour."""

    def columns(self, sample):
        data = sample.matrix(["y", "l", "k", "wage"])
        changes = data - sample.lag(data)
        return changes[:, 0], changes[:, 1:3], np.c_[changes[:, 2:], sample.lag(data[:, 3])]

    def moments(self, params, sample):
        y, x, z = self.columns(sample)
        return z * (y - x @ params)[:, None]


@pytest.fixture(scope="module")
def frame(firms):
    rng = np.random.default_rng(0)
    y = 0.6 * firms.l + 0.4 * firms.k + rng.normal(0, 0.1 + 0.1 * abs(firms.wage)) + firms.firm % 3
    return firms.assign(y=y)


def model_of(frame, kind=Instrumented, **options):
    return kind(panel_of(frame), **INPUTS, numeric="wage", **options)


class ByHand:
    def __init__(self, model):
        y, x, z = model.columns(model.sample)
        used = np.isfinite(y)
        self.y, self.x, self.z, self.firm = y[used], x[used], z[used], model.sample.firm[used]
        self.slopes, self.n_firms = self.z.T @ self.x, model.sample.n_firms

    def sums(self, b):
        rows = self.z * (self.y - self.x @ b)[:, None]
        return np.array([np.bincount(self.firm, column, self.n_firms) for column in rows.T]).T

    def efficient(self, b):
        return np.linalg.inv(np.cov(self.sums(b).T, ddof=0) * self.n_firms)

    def solve(self, weighting):
        bread = np.linalg.solve(self.slopes.T @ weighting @ self.slopes, self.slopes.T @ weighting)
        b = bread @ self.z.T @ self.y
        parts = self.sums(b) @ bread.T
        return b, np.sqrt((parts**2).sum(axis=0) * self.n_firms / (self.n_firms - 1))

    def criterion(self, b, weighting):
        return self.sums(b).sum(axis=0) @ weighting @ self.sums(b).sum(axis=0)


def test_each_weighting_matches_its_formula(frame):
    model = model_of(frame)
    hand = ByHand(model)
    tsls = np.linalg.inv(hand.z.T @ hand.z)
    second = hand.efficient(hand.solve(np.eye(3))[0])
    for weighting, matrix in (("one_step", np.eye(3)), (tsls, tsls), ("two_step", second)):
        results = model.fit(weighting=weighting)
        assert_allclose([results.params, results.std_errors], hand.solve(matrix), atol=1e-7)
    assert results.j_test.statistic == pytest.approx(hand.criterion(results.params, second))
    assert results.j_test.df == 1
    assert model.fit(weighting="one_step").j_test.statistic == pytest.approx(
        results.j_test.statistic, rel=0.02
    )
    best = scipy.optimize.minimize(
        lambda b: hand.criterion(b, hand.efficient(b)), [0.5, 0.5], method="Nelder-Mead", tol=1e-10
    )
    updated = model_of(frame, weighting="continuous").fit()
    assert_allclose(updated.params, best.x, atol=1e-6)
    assert updated.j_test.statistic == pytest.approx(best.fun)


def test_a_subclass_gets_the_bootstrap_the_s_set_tables_and_plots(frame):
    model = model_of(frame)
    results, drawn = pickle.loads(pickle.dumps(model.fit())), model.fit(se="bootstrap", reps=150)
    assert_allclose(drawn.std_errors, results.std_errors, rtol=0.2)
    hand, point = ByHand(model), np.array([0.61, 0.39])
    sums = hand.sums(point)
    expected = hand.criterion(point, np.linalg.inv(sums.T @ sums))
    assert model.s_test({"l": 0.61, "k": 0.39}).statistic == pytest.approx(expected)
    found = model.robust_set(points=200).table
    assert ((found.lower < results.params) & (results.params < found.upper)).all()
    assert (found.upper - found.lower < 7 * results.std_errors).all()
    assert "Hansen's J" in results.summary()
    assert "Instrumented" in pf.compare([results]).to_latex()
    assert results.plot(kind="params").get_title() == "Instrumented"


def test_derivatives_are_optional_and_checked(frame):
    class Derived(Instrumented):
        sign = -1

        def jacobian(self, params, sample):
            _, x, z = self.columns(sample)
            return self.sign * z[:, :, None] * x[:, None]

    model = model_of(frame, Derived)
    assert_allclose(model.fit().table, model_of(frame).fit().table, atol=1e-8)
    model.sign = 1
    with pytest.raises(pf.SpecificationError, match="jacobian is not the derivative"):
        model.fit()


def test_all_roots_are_listed_and_near_chooses(frame):
    class Spread(pf.GMMEstimator):
        parameters = ("mean", "sd")

        def moments(self, params, sample):
            gap = sample["y"] - params[0]
            return np.column_stack([gap, gap**2 - params[1] ** 2])

    with pytest.warns(pf.IdentificationWarning, match="2 roots"):
        results = model_of(frame, Spread).fit()
    mean, sd = frame.y.mean(), frame.y.std(ddof=0)
    assert_allclose(results.roots[["mean", "sd"]], [[mean, sd], [mean, -sd]])
    assert model_of(frame, Spread, near={"sd": -1}).fit().params["sd"] == pytest.approx(-sd)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda p, s: s["y"] - p[0], r"moments must return.*It returned shape \(\d+,\)"),
        (lambda p, s: s.matrix(["y", "l"])[1:], "moments must return a row for each row"),
        (lambda p, s: s.matrix(["y"]) - p[0], "at least 2 finite moments"),
        (lambda p, s: s.matrix(["y", "l"]) * np.nan, "in 0 rows"),
    ],
)
def test_bad_moments_are_named(frame, moments, message):
    kind = type("Mine", (pf.GMMEstimator,), {"moments": staticmethod(moments)})
    with pytest.raises(pf.SpecificationError, match=message):
        model_of(frame, kind).fit()


@pytest.mark.parametrize("columns", [["y", "l"], ["y", "l", "k"]])
def test_a_parameter_that_moves_no_moment_gives_no_estimate(frame, columns):
    kind = type("Mine", (pf.GMMEstimator,), {"moments": lambda _, p, s: s.matrix(columns) - p[0]})
    with pytest.warns(pf.ConvergenceWarning, match="no estimate"):
        assert not model_of(frame, kind).fit().converged


@pytest.fixture(scope="module")
def manual():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    block = next(b for b in re.findall(r"python\n(.*?)```", page, re.S) if "class MyACF" in b)
    assert len(block.splitlines()) <= 30
    names = {"np": np, "pf": pf}
    exec(block, names)
    return names["MyACF"]


@any_warning
def test_the_manuals_acf_has_the_built_ins_estimates_and_errors(firms, manual):
    model, built_in = manual(panel_of(firms), **INPUTS, logs="m"), pf.ACF(panel_of(firms), **SPEC)
    found, expected = model.fit(), built_in.fit()
    assert_allclose(found.params, expected.params, atol=1e-7)
    # The first stage is inside the moments, so these errors come from a jackknife.
    assert_allclose(found.std_errors, expected.std_errors, rtol=0.05)
    ours, theirs = (m.fit(se="bootstrap", reps=5).draws for m in (model, built_in))
    assert_allclose(ours, theirs, atol=1e-6)


@any_warning
def test_an_unweighted_estimate_inside_the_moments_still_enters_the_errors(firms):
    class Ratio(pf.GMMEstimator):
        parameters = ("gap",)

        def moments(self, params, sample):
            return (sample["y"] - sample["k"].mean() - params[0])[:, None]

    expected = (
        (firms.y - firms.k)
        .groupby(firms.firm)
        .apply(lambda x: (x - (firms.y - firms.k).mean()).sum())
    )
    expected = np.sqrt((expected**2).sum()) / len(firms)
    assert model_of(firms, Ratio).fit().std_errors["gap"] == pytest.approx(expected, rel=0.02)
    assert model_of(firms, Ratio).fit(se="bootstrap").std_errors["gap"] == pytest.approx(
        expected, rel=0.15
    )
    with pytest.warns(pf.InferenceWarning, match="without sample.weights"):
        model_of(firms.assign(w=1 + firms.firm % 2), Ratio, weights="w").fit()


@any_warning
@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF, pf.Wooldridge, pf.QuantileLP])
def test_several_proxies_and_a_state_that_is_no_input(method):
    x = rich_panel(firms=1500)
    x["age"] = x.year - 1990 + x.firm % 20
    # Neither proxy reveals productivity alone, and both depend on age.
    x = x.assign(y=x.y - 0.02 * x.age, a=x.omega + x.price + 0.05 * x.age, b=x.price + 0.2 * x.k)
    options = {
        "se": None if method is pf.QuantileLP else "auto",
        "degree": 1,
        "other_states": "age",
    }
    results = fit(x, method, proxy=["a", "b"], **options)
    assert_allclose(np.atleast_2d(results.params).mean(axis=0), [0.6, 0.4], atol=0.03)
    assert (
        abs(np.atleast_2d(fit(x, pf.LevinsohnPetrin, proxy="a", **options).params)[0, 0] - 0.6)
        > 0.05
    )
    if method is not pf.QuantileLP:
        age = results.auxiliary.loc["age"]
        assert abs(age.estimate + 0.02) < 3 * age.std_error < 0.03
        assert results.returns_to_scale == pytest.approx(results.params.sum())
        assert (results.productivity + (age.estimate + 0.02) * x.age - x.omega).std() < 0.03
