"""Absorbed effects give the answer of dense dummies, in far less memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.regression import Design, Projection
from prodfn.estimators.quantile.regression import QuantileRegression, interior_point
from tests.designs import SPEC, any_warning, panel_of, rich_panel

pytestmark = any_warning


@given(seed=st.integers(0, 99), nested=st.booleans())
def test_absorption_equals_least_squares_on_dense_dummies(seed, nested):
    rng = np.random.default_rng(seed)
    many, few = rng.integers(130, size=900), rng.integers(4, size=900)
    dense = np.column_stack([np.ones(900), rng.normal(size=900), np.sin(many)])
    design = Design.build(dense, [many % 4 if nested else few, many])
    weights, target = rng.poisson(1.0, 900) * (many > 5), rng.normal(size=900)
    projection, root = Projection(design, weights.astype(float)), np.sqrt(weights)
    matrix = design.to_array() * root[:, None]
    coefficients, _, rank, _ = np.linalg.lstsq(matrix, target * root, rcond=None)
    assert len(design.absorbed)
    assert_allclose(
        projection.residuals(target) * root, target * root - matrix @ coefficients, atol=1e-9
    )
    assert (projection.rank, projection.identifies(1), projection.identifies(2)) == (
        rank,
        True,
        False,
    )


@pytest.mark.parametrize("quantile", [0.13, 0.5, 0.9])
def test_the_interior_point_reaches_the_simplex_methods_minimum(quantile):
    rng = np.random.default_rng(0)
    dense = np.column_stack([np.ones(2000), rng.normal(size=(2000, 2))])
    design = Design.build(dense, [rng.integers(110, size=2000)])
    target, weights = dense @ [1, 2, 3] + rng.standard_t(3, 2000), rng.exponential(size=2000)
    exact = QuantileRegression(Design(design.to_array()), target).fit(
        target, weights, [quantile], None
    )
    assert_allclose(interior_point(design, target, weights, quantile), exact[0][:, 0], atol=1e-6)


@pytest.fixture(scope="module")
def towns():
    x = rich_panel(firms=1100, periods=6)
    moved = (x.firm % 10 == 0) & (x.year > 2002)
    return x.assign(town=(x.firm % 105).astype(str), home=((x.firm + 17 * moved) % 105).astype(str))


CASES = [
    (pf.OLS, {"controls": ["firm", "year"]}),
    (pf.ACF, {"controls": ["home", "year"]}),
    *((pf.Wooldridge, {"controls": {"town": stage}}) for stage in ("output", "proxy", "motion")),
    (pf.Wooldridge, {"controls": {"town": ("proxy", "motion")}}),
    (pf.Wooldridge, {"controls": ["home", "year", "price"]}),
    (pf.QuantileLP, {"controls": ["town", "price"]}),
    (pf.QuantileACF, {"controls": ["town", "year"]}),
]


@pytest.mark.parametrize(("method", "options"), CASES, ids=str)
def test_each_estimator_gives_the_answer_of_dense_dummies(towns, method, options, monkeypatch):
    def fitted():
        spec = {name: SPEC[name] for name in SPEC if name != "proxy" or method is not pf.OLS}
        model = method(panel_of(towns), **spec, **options)
        return model.fit(quantiles=0.317, se=None) if "Quantile" in str(method) else model.fit()

    found = fitted()
    for module in ("core.numerics.regression", "estimators.proxy.joint_equations"):
        monkeypatch.setattr(f"prodfn.{module}.MANY_LEVELS", 10**9)
    expected = fitted()
    assert found.converged
    assert_allclose(
        [found.params, found.std_errors], [expected.params, expected.std_errors], atol=1e-6
    )
    if getattr(found, "j_test", None):
        assert found.j_test.statistic == pytest.approx(expected.j_test.statistic, rel=1e-4)
        assert_allclose(found.productivity, expected.productivity, atol=1e-5)
        assert_allclose(found.auxiliary, expected.auxiliary, atol=1e-5)


@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.Wooldridge, pf.QuantileLP])
def test_thousands_of_levels_take_little_memory(method):
    frame = pf.simulate.acf_panel(design=2, firms=4000)
    frame["town"] = (frame.index.codes[0] % 1000).astype(str)
    options = {"quantiles": 0.5, "se": None} if method is pf.QuantileLP else {}
    tracemalloc.start()
    results = method(frame, **SPEC, controls="town").fit(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(frame) * 1000 / 2  # half of one dense copy of the dummies
    assert_allclose(np.ravel(results.params), [0.6, 0.4], atol=0.05)
