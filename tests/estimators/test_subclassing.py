import functools
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from tests.designs import (
    EXPERIENCE,
    SPEC,
    TRUE_POINT,
    any_warning,
    assert_near_truth,
    fit,
    panel_of,
    rich_panel,
    several_roots,
)

pytestmark = several_roots
EXAMPLE = Path(__file__).parents[2] / "examples" / "custom_estimator.py"
INPUTS = {"output": "y", "free": "l", "state": "k"}


def test_the_example_gets_the_bootstrap_and_the_summary(firms):
    assert len(EXAMPLE.read_text("utf-8").splitlines()) < 30
    model = runpy.run_path(str(EXAMPLE))["Within"](panel_of(firms), **INPUTS)
    results = model.fit(reps=400)
    dummies = pf.OLS(panel_of(firms), **INPUTS, controls="firm").fit()
    assert_allclose(results.params, dummies.params)
    assert_allclose(results.std_errors, dummies.std_errors, rtol=0.2)
    assert "firm bootstrap, 400 draws, 0 failed" in results.summary()
    assert_allclose(results.productivity, firms.y - firms[["l", "k"]] @ results.params)
    assert_array_equal(model.fit(reps=400, n_jobs=2).draws, results.draws)
    with pytest.raises(pf.SpecificationError, match="no analytic errors"):
        model.fit(se="analytic")


def estimator(function, frame):
    subclass = type("Mine", (pf.Estimator,), {"estimate": lambda self, sample: function(sample)})
    return subclass(panel_of(frame), **INPUTS)


def test_failed_draws_are_counted_but_bugs_are_raised(firms):
    def fragile(sample, error):
        if sample.firm_weights[0] == 0:
            raise error("no luck")
        return {"mean": np.average(sample["y"], weights=sample.weights)}

    with pytest.warns(pf.ConvergenceWarning, match="of 200 bootstrap draws failed"):
        results = estimator(lambda s: fragile(s, pf.EstimationError), firms).fit()
    assert results.failed_draws == pytest.approx(200 / np.e, abs=25)
    assert "mean" in results.summary()
    with pytest.raises(KeyError):
        estimator(lambda s: fragile(s, KeyError), firms).fit()


def test_mistakes_in_a_subclass_are_named(firms):
    with pytest.raises(pf.SpecificationError, match=r"ignores sample\.weights"):
        estimator(lambda sample: [0.5, 0.5], firms).fit()
    with pytest.raises(pf.SpecificationError, match="one value for each of 'l', 'k'"):
        estimator(lambda sample: [0.5], firms).fit()
    with pytest.warns(pf.ConvergenceWarning, match="no solution"):
        assert not estimator(lambda sample: [np.nan, 0.5], firms).fit().converged


@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF])
@pytest.mark.parametrize("se", ["analytic", "bootstrap"])
def test_overrides_of_the_law_and_the_basis_are_honoured(firms, method, se):
    class Quadratic(method):
        def law_of_motion(self, productivity, drivers):
            return np.column_stack([productivity, productivity**2, drivers])

        def first_stage_basis(self, sample):
            return super().first_stage_basis(sample)[:, : 4 if method is pf.ACF else 3]

    common = SPEC | {"motion_variables": "export", "controls": "year", "starts": 4}
    found = Quadratic(panel_of(firms), **common).fit(se=se, reps=10)
    expected = method(panel_of(firms), **common, degree=1, motion_degree=2).fit(se=se, reps=10)
    assert_allclose(found.params, expected.params, atol=1e-7)
    assert_allclose(found.std_errors, expected.std_errors, rtol=1e-4)
    assert "defined by Quadratic" in found.summary()


@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF])
def test_an_override_of_the_instruments_is_honoured(firms, method):
    class MoreLags(method):
        def instruments(self, sample):
            return np.column_stack([super().instruments(sample), sample.lag(sample["l"], 2)])

    found = fit(firms, MoreLags, "bootstrap")
    expected = fit(firms, method, "bootstrap", instruments=[pf.Lag("l", 2)])
    assert_allclose(found.draws, expected.draws, atol=1e-7)
    assert found.j_test.statistic == pytest.approx(expected.j_test.statistic)


def test_an_override_of_the_first_stage_is_honoured_in_every_draw():
    class NoShock(pf.ACF):
        calls = 0

        def first_stage(self, sample):
            type(self).calls += 1
            return pf.FirstStage(phi=sample["y"], residuals=np.zeros(len(sample)))

    frame = rich_panel(firms=2000)
    frame["y"] = 0.6 * frame.l + 0.4 * frame.k + frame.omega
    results = fit(frame.assign(m=frame.price), NoShock)
    assert NoShock.calls == 202  # the estimate, the check on weights, and each draw
    assert_near_truth(results)
    assert_allclose(results.control_effects, 0, atol=1e-12)


def test_an_override_of_estimate_rules_out_the_shortcuts(firms):
    class Shrunk(pf.ACF):
        def estimate(self, sample):
            return {name: 0.9 * value for name, value in super().estimate(sample).params.items()}

    found = Shrunk(panel_of(firms), **SPEC).fit(reps=5)
    expected = pf.ACF(panel_of(firms), **SPEC).fit(se="bootstrap", reps=5)
    assert_allclose(found.draws, 0.9 * expected.draws, atol=1e-7)


def test_a_law_that_mixes_rows_is_refused(firms):
    class Standardised(pf.ACF):
        def law_of_motion(self, productivity, drivers):
            return (productivity / productivity.std())[:, None]

    with pytest.raises(pf.SpecificationError, match="row by row"):
        fit(firms, Standardised)


def test_a_basis_gets_a_constant_and_must_be_finite(firms):
    class NoConstant(pf.LevinsohnPetrin):
        def first_stage_basis(self, sample):
            return sample.matrix(["k", "m"]) + 5

    class Lagged(pf.LevinsohnPetrin):
        def first_stage_basis(self, sample):
            return sample.matrix(["k", pf.Lag("m")])

    assert_allclose(fit(firms, NoConstant).params, fit(firms, degree=1).params, atol=1e-8)
    with pytest.raises(pf.SpecificationError, match="first_stage_basis returned NaN"):
        fit(firms, Lagged)


@pytest.mark.filterwarnings("ignore:The bootstrap draws")
def test_mistakes_in_a_first_stage_are_named(firms):
    class Unweighted(pf.LevinsohnPetrin):
        def first_stage(self, sample):
            return super().first_stage(self.sample)

    class Bare(pf.LevinsohnPetrin):
        def first_stage(self, sample):
            return sample["y"], sample["y"]

    with pytest.warns(pf.InferenceWarning, match="first_stage ignores sample.weights"):
        fit(firms, Unweighted)
    with pytest.raises(pf.SpecificationError, match=r"must return a prodfn\.FirstStage"):
        fit(firms, Bare)


def linear_law(self, productivity, drivers):
    return np.column_stack([productivity, drivers])


def wrapped(method):
    @functools.wraps(method.law_of_motion)
    def law_of_motion(self, productivity, drivers):
        return linear_law(self, productivity, drivers)

    return law_of_motion


def subclass(method, law, **names):
    return type("Mine", (method,), {"law_of_motion": law, **names})


def on_the_instance(method):
    def build(*data, **options):
        model = method(*data, **options)
        model.fit(se=None)
        model.law_of_motion = functools.partial(linear_law, model)
        return model

    return build


STYLES = {
    "wraps": lambda method: subclass(method, wrapped(method)),
    "our module's name": lambda method: subclass(method, wrapped(method), __module__="prodfn.x"),
    "mixin": lambda method: type("Mine", (subclass(object, linear_law), method), {}),
    "inherited": lambda method: type("Child", (subclass(method, linear_law),), {}),
    "static": lambda method: subclass(method, staticmethod(functools.partial(linear_law, None))),
    "instance": on_the_instance,
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.Wooldridge, pf.GNR])
@any_warning
def test_a_hook_is_honoured_however_it_is_written(firms, method, style):
    spec = SPEC | {"motion_variables": "export", "degree": 2}
    if method is pf.GNR:
        firms = firms.assign(s=firms.materials - firms.gross - 1)
        spec = {"output": "gross", "flexible": "materials", "state": "k", "share": "s", "degree": 1}
    found = STYLES[style](method)(panel_of(firms), **spec).fit()
    expected = method(panel_of(firms), **spec, motion_degree=1).fit()
    assert_allclose(found.table, expected.table, atol=1e-6)
    assert "defined by" in found.summary()


def test_a_patch_on_our_own_class_is_honoured(firms, monkeypatch):
    expected = fit(firms, motion_degree=1)
    monkeypatch.setattr(pf.LevinsohnPetrin, "law_of_motion", wrapped(pf.ACF), raising=False)
    assert_allclose(fit(firms).params, expected.params, atol=1e-7)


@pytest.mark.parametrize("early", [True, False])
def test_the_proxy_base_class_can_be_subclassed(firms, early):
    class Mine(pf.ProxyEstimator):
        free_in_first_stage = early

    assert_array_equal(fit(firms, Mine).table, fit(firms, pf.OlleyPakes if early else pf.ACF).table)
    assert Mine(panel_of(firms), **SPEC).s_test({"l": 0.6, "k": 0.4}).pvalue > 0.01


@pytest.mark.parametrize("value", [None, "text", np.ones(3), [[1.0, 2.0], [3.0]]], ids=repr)
@pytest.mark.parametrize(
    ("method", "name"),
    [
        *((m, n) for m in (pf.ACF, pf.Wooldridge) for n in ("instruments", "law_of_motion")),
        *((m, "first_stage_basis") for m in (pf.ACF, pf.Wooldridge, pf.QuantileLP)),
        *((pf.ACF, name) for name in ("first_stage", "influence", "estimate")),
        (pf.QuantileLP, "instruments"),
    ],
)
def test_a_hook_of_the_wrong_shape_is_named(firms, method, name, value):
    with pytest.raises(pf.SpecificationError, match=f"{name} must return"):
        fit(firms, type("Mine", (method,), {name: lambda *_: value}))


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (pf.Wooldridge, "first_stage"),
        (pf.QuantileLP, "law_of_motion"),
        (pf.QuantileACF, "first_stage"),
    ],
)
def test_a_hook_that_an_estimator_cannot_use_is_refused(firms, method, name):
    with pytest.raises(pf.SpecificationError, match=f"Mine defines {name}, but"):
        fit(firms, type("Mine", (method,), {name: lambda *_: None}))


@any_warning
def test_the_options_of_a_fit_reach_a_subclass_and_stay_off_the_model(learners):
    class Counting(pf.Experience):
        def estimate(self, sample):
            self.seen = sample.options.persistence
            return super().estimate(sample)

    model = Counting(learners, **EXPERIENCE)
    expected = pf.Experience(learners, **EXPERIENCE).fit(**TRUE_POINT)
    assert_allclose(model.fit(**TRUE_POINT, reps=2).params, expected.params)
    assert model.seen == TRUE_POINT["persistence"]
    assert model.sample.options is None
