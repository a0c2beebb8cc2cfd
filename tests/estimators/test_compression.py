"""Each method that spares passes over the rows agrees with the one that makes them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.newton import central_differences
from prodfn.core.numerics.order import quantiles
from prodfn.estimators.proxy.joint_equations import JointMoments
from prodfn.estimators.quantile.moments import QuantileMoments
from prodfn.estimators.second_stage.law_of_motion import monomial_gram
from tests.designs import any_warning

pytestmark = any_warning
SPEC = {"output": "y", "free": "l", "state": "k", "proxy": "m"}


@pytest.fixture(scope="module")
def frame():
    rng, found = np.random.default_rng(0), pf.simulate.acf_panel(design=2, firms=300)
    firm, noise = found.index.codes[0], rng.normal(size=(3, len(found)))
    extras = {"w": rng.uniform(0.5, 2, len(found)), "region": firm % 40, "z": noise[0]}
    extras |= {"m2": found["m"] + noise[1], "share": 0.1 * noise[2] - 0.7}
    return found.assign(**extras).sample(frac=0.85, random_state=0)


@pytest.mark.parametrize("kind", [pf.ACF, pf.LevinsohnPetrin])
@pytest.mark.parametrize(
    ("options", "cluster"),
    [
        ({}, None),
        ({"motion_degree": 1, "weights": "w"}, "region"),
        ({"controls": ["year", "z"], "motion_degree": 2}, None),
        ({"instruments": [pf.Lag("k", 1), pf.Lag("l", 2)], "other_states": "z"}, None),
    ],
)
def test_the_s_test_of_many_points_is_that_of_each(frame, kind, options, cluster):
    model = kind(frame, **SPEC, **options)
    problem = model._s_test(model._sample_for(cluster), None)
    points = np.random.default_rng(1).uniform(-0.5, 1.5, (8, len(problem.names)))
    points[0, :2] = 0.6, 0.4
    statistics, df = problem.tests(points)
    assert_allclose(statistics, [problem.test(x).statistic for x in points], rtol=1e-6)
    assert df.tolist() == [problem.test(x).df for x in points]


@pytest.mark.parametrize(
    "options", [{}, {"controls": ["year", "z"], "weights": "w"}, {"motion_variables": "z"}]
)
def test_wooldridges_moments_without_rows(frame, options):
    model = pf.Wooldridge(frame, **SPEC, **options)
    fast, slow = (JointMoments(model._system, model.sample) for _ in range(2))
    assert fast._compressed is not None
    slow._compressed = None
    point = fast.starts()[1] + 0.01
    assert_allclose(fast(point), slow(point), atol=1e-8)
    assert_allclose(fast.jacobian(point), slow.jacobian(point), atol=1e-7)


def test_gnrs_gram_from_distinct_monomials(frame):
    model = pf.GNR(
        frame, output="y", flexible="m2", state=["l", "k"], share="share", controls="year"
    )
    draw = model.sample.reweighted(np.arange(model.sample.n_firms) % 3.0)
    stage, law = model.estimate(draw).stage, model._law
    plain = monomial_gram(law, stage.lagged, stage.fixed_columns(), stage.absorbed)
    scale = np.sqrt(np.outer(plain.diagonal(), plain.diagonal())) + 1e-300
    assert_allclose(stage.gram(law) / scale, plain / scale, atol=1e-10)


def test_the_compiled_quantile_moments(frame):
    model = pf.QuantileACF(frame, **SPEC, controls="z", weights="w")
    phis = model.sample.matrix(["y"])
    (moments,) = model._columns.problems(model.sample, phis, phis, (0.3,))
    point = moments.residuals.from_anchor(np.array([0.5, 0.4]))
    for fast, slow in zip(
        moments(point, 0.2), QuantileMoments.__call__(moments, point, 0.2), strict=True
    ):
        assert_allclose(fast, slow, atol=1e-9)
    slopes = central_differences(lambda x: moments(x, 0.2)[0], point, 1e-6)
    assert_allclose(moments(point, 0.2)[1], slopes.T, rtol=1e-5, atol=1e-4)
    assert_allclose(moments.errors(point, 0.2), moments.residuals(point)[0], atol=1e-12)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1), st.floats(0, 1))
def test_quantiles_are_numpys(values, level):
    assert_allclose(quantiles(np.array(values), [level]), np.quantile(values, level), atol=1e-8)
