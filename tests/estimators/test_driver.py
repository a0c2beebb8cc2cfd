"""Every estimator has the guards of the one fit, and a model's twins have its stages."""

import functools
import pickle
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.estimators.revenue import estimator as revenue
from tests.designs import SPEC, any_warning, panel_of, rich_panel
from tests.stored.later_specimens import stored
from tests.stored.test_released_formats import SECOND

pytestmark = any_warning
QUANTILE = [pf.QuantileLP, pf.QuantileACF]


@pytest.fixture(scope="module")
def panel():
    return panel_of(rich_panel(firms=120).assign(weight=lambda x: 1 + x.firm % 4))


@pytest.mark.parametrize("kind", QUANTILE)
@pytest.mark.parametrize("method", ["smoothed_gmm", "two_step"])
def test_a_quantile_subclass_that_ignores_its_draws_is_refused(panel, kind, method):
    class Deaf(kind):
        def estimate(self, sample):
            return super().estimate(replace(self.sample, options=sample.options))

    with pytest.raises(pf.SpecificationError, match=r"ignores sample\.weights"):
        Deaf(panel, **SPEC, method=method).fit(quantiles=[0.3, 0.6], reps=3)


def test_a_quantile_subclass_that_ignores_sampling_weights_is_told(panel):
    class Unweighted(pf.QuantileLP):
        def estimate(self, sample):
            return super().estimate(replace(sample, sampling_weights=None))

    results = Unweighted(panel, **SPEC, weights="weight").fit(quantiles=0.5, se=None)
    assert "ignores the sampling weights" in " ".join(map(str, results.warnings))


def test_a_quantile_subclass_can_mark_a_failure(panel):
    class Failing(pf.QuantileLP):
        def estimate(self, sample):
            return replace(super().estimate(sample), converged=False)

    results = Failing(panel, **SPEC).fit(quantiles=[0.3, 0.6])
    assert not results.converged
    assert results.params.isna().all(axis=None)
    assert any(isinstance(each, pf.ConvergenceWarning) for each in results.warnings)


def test_an_estimate_borrowed_from_another_kind_of_model_counts_as_its_numbers(panel):
    lp = pf.LevinsohnPetrin(panel, **SPEC)

    class Borrowing(pf.Estimator):
        def estimate(self, sample):
            return lp.estimate(lp.sample.reweighted(sample.firm_weights))

    results = Borrowing(panel, output="y", free="l", state="k").fit(reps=3)
    assert type(results) is pf.Results
    assert_allclose(results.params, lp.fit().params)


@pytest.fixture(scope="module")
def with_rd():
    names = {"labour": "l", "capital": "k", "proxy": "m", "industry_output": "q", "rd": "rd"}
    options = {"output": "y", "labour_share": 0.5, "demand": "first", "motion_degree": 1}
    return {"panel": stored("revenue_model", SECOND).panel, **names, **options}


def linear_basis(self, sample):
    return sample.matrix(["k", "m"])


def on_the_class(options):
    return type("Linear", (pf.Revenue,), {"first_stage_basis": linear_basis})(**options)


def as_a_partial_method(options):
    hooks = {"first_stage_basis": functools.partialmethod(linear_basis)}
    return type("Linear", (pf.Revenue,), hooks)(**options)


def after_a_fit(options):
    model = pf.Revenue(**options)
    model.fit(se=None)
    model.first_stage_basis = functools.partial(linear_basis, model)
    return pickle.loads(pickle.dumps(model))


def with_its_own_attribute(options):
    class Linear(pf.Revenue):
        def __init__(self, **options):
            super().__init__(**options)
            self.columns = ["k", "m"]

        def first_stage_basis(self, sample):
            return sample.matrix(self.columns)

    return Linear(**options)


@pytest.mark.parametrize(
    "build", [on_the_class, as_a_partial_method, after_a_fit, with_its_own_attribute]
)
def test_revenue_uses_an_own_basis_in_every_stage(with_rd, build):
    own, linear = build(with_rd).fit(), pf.Revenue(**with_rd, degree=1).fit()
    assert_allclose(own.tidy(), linear.tidy(), atol=1e-6)
    assert own.rd_test().statistic == pytest.approx(linear.rd_test().statistic, rel=1e-5)
    assert not np.allclose(own.params, pf.Revenue(**with_rd).fit().params, atol=1e-4)


def test_revenue_fits_nothing_until_it_is_asked(with_rd, monkeypatch):
    monkeypatch.setattr(revenue, "chance_of_success", lambda *_: 1 / 0)
    model = pf.Revenue(**with_rd)
    with pytest.raises(ZeroDivisionError):
        model.estimate(model.sample)


@pytest.mark.parametrize("se", ["analytic", "bootstrap"])
def test_fitting_the_chance_widens_the_error_of_capital_alone(with_rd, se):
    model = pf.Revenue(**with_rd, degree=2)
    results, widening = model.fit(se=se, reps=10), model._success.widening
    model._success = model._success._replace(widening=1.0)
    ratios = results.std_errors / model.fit(se=se, reps=10).std_errors
    assert widening > 1.001
    assert_allclose(ratios, np.where(ratios.index == "k", widening, 1))


@pytest.mark.parametrize("kind", [pf.ACF, pf.LevinsohnPetrin, pf.Wooldridge, pf.QuantileLP])
def test_replace_gives_the_model_that_those_options_would_build(panel, kind):
    model, other = kind(panel, **SPEC, degree=1), panel_of(rich_panel(firms=90))
    before = model.fit(se=None).params
    for changed, built in [
        (model.replace(degree=2), kind(panel, **SPEC, degree=2)),
        (model.replace(weights="weight"), kind(panel, **SPEC, degree=1, weights="weight")),
        (pickle.loads(pickle.dumps(model)).replace(other), kind(other, **SPEC, degree=1)),
    ]:
        assert changed.fit(se=None).params.equals(built.fit(se=None).params)
    assert model.fit(se=None).params.equals(before)


def test_replace_gives_a_users_constructor_the_data_that_it_first_had():
    class InTens(pf.OLS):
        def __init__(self, frame, *, unit=10, **options):
            super().__init__(panel_of(frame.assign(y=frame["y"] / unit)), **options)

    model = InTens(rich_panel(firms=50), output="y", free="l", state="k")
    assert_allclose(model.replace(unit=5).fit().params, 2 * model.fit().params)


def test_a_plain_fit_stays_short_enough_to_follow():
    panel, root = pf.Panel(pf.simulate.acf_panel(firms=50)), str(Path(pf.__file__).parent)
    pf.ACF(panel, **SPEC).fit(checks=False)
    files, depths = set(), []

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(root):
            files.add(frame.f_code.co_filename)
            stack = (each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
            depths.append(sum(name.startswith(root) for name in stack))

    sys.setprofile(watch)
    try:
        pf.ACF(panel, **SPEC).fit(checks=False)
    finally:
        sys.setprofile(None)
    assert len(files) <= 28
    assert max(depths) <= 15
