"""Every estimator has the guards of the one fit, and a model's twins have its stages."""

import functools
import pickle
from dataclasses import replace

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
