"""Each draw that starts from the estimate equals a fresh fit to the same weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.polynomial import full_exponents, monomials, weighted_grams
from prodfn.core.statistics.gmm import cholesky_root, inverse_root
from prodfn.estimators.dynamic_panel import equations
from tests.designs import rich_panel

INPUTS = {"output": "y", "free": "l", "state": "k"}
SPEC = INPUTS | {"proxy": "m"}


def shares():
    frame = pf.simulate.experience_panel(firms=300, experience=0, price_sd=0)
    return frame.assign(share=frame["spend"] - frame["q"])


MODELS = {
    "exit": lambda: pf.ACF(
        pf.Panel(rich_panel(firms=400), firm="firm", time="year"), **SPEC, exit=True, degree=2
    ),
    "Wooldridge": lambda: pf.Wooldridge(pf.simulate.acf_panel(design=2, firms=300), **SPEC),
    "GNR": lambda: pf.GNR(shares(), output="q", flexible="v", state="k", share="share", degree=2),
    "Blundell-Bond": lambda: pf.BlundellBond(pf.simulate.dynamic_panel(firms=300), **INPUTS),
    "quasi-differences": lambda: pf.QuasiDifference(pf.simulate.acf_panel(firms=1000), **INPUTS),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_draw_is_a_fresh_fit(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    estimate, size = model.estimate(model.sample), model.sample.n_firms
    samples = [
        model.sample.reweighted(rng.multinomial(size, np.ones(size) / size) * 1.0) for _ in range(4)
    ]
    for draw, sample in zip(model.estimate_draws(samples, estimate), samples, strict=True):
        fresh = model.estimate(sample)
        assert draw.converged
        assert_allclose(draw.values(model.inputs), fresh.values(model.inputs), atol=1e-7)


@pytest.mark.parametrize("weighting", ["full", "block", "identity"])
def test_the_first_variance_by_period_is_that_of_the_whole_matrix(weighting):
    frame = pf.simulate.dynamic_panel(firms=80).sample(frac=0.9, random_state=0)
    model = pf.BlundellBond(frame, output="y", free="l", state="k", weighting=weighting, last_lag=3)
    sample = model.sample.reweighted(np.arange(model.sample.n_firms) % 3 * 1.0)
    stacked, split = model._stacked, len(model._stacked.differenced)
    errors = (stacked.transform @ stacked.transform.T).toarray()
    if weighting != "full":
        errors[:split, split:] = errors[split:, :split] = 0
    errors = np.eye(len(errors)) if weighting == "identity" else errors
    z = stacked.instruments.toarray() * np.sqrt(sample.weights[stacked.rows, None])
    assert_allclose(model._solved(sample)._first_variance(), z.T @ errors @ z, atol=1e-8)


@pytest.mark.parametrize("system", [True, False])
def test_cross_products_by_period_are_those_of_the_whole_matrix(system, monkeypatch):
    frame = pf.simulate.dynamic_panel(firms=80).sample(frac=0.9, random_state=0)
    stacked = pf.BlundellBond(frame, **INPUTS, system=system)._stacked
    weights = np.random.default_rng(0).random(len(stacked.rows))
    whole = stacked.instruments.toarray().T * weights @ np.c_[stacked.regressors, stacked.output]
    assert_allclose(stacked.cross(weights), whole, atol=1e-9)
    monkeypatch.setattr(equations, "_KEPT", 0)
    assert_allclose(stacked.cross(weights), whole, atol=1e-9)


@pytest.mark.parametrize("rows", [4, 30])
def test_the_quick_root_inverts_as_the_general_one_does(rows):
    values = np.random.default_rng(rows).normal(size=(rows, 8)) * np.arange(8)
    quick, general = (f(values.T @ values) for f in (cholesky_root, inverse_root))
    assert_allclose(quick.T @ quick, general.T @ general, atol=1e-10)


def test_monomials_of_few_rows_are_those_of_many():
    values, exponents = np.random.default_rng(0).normal(size=(300, 4)), full_exponents(4, 3)
    assert (monomials(values[:5], exponents) == monomials(values, exponents)[:5]).all()


def survey(seed):
    rng, frame = np.random.default_rng(seed), pf.simulate.acf_panel(design=2, firms=200, seed=seed)
    frame = frame.sample(frac=0.85, random_state=seed)
    return frame.assign(size=rng.uniform(0.5, 3, len(frame)), age=rng.normal(size=len(frame)))


@pytest.mark.parametrize("kind", [pf.ACF, pf.LevinsohnPetrin])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "size", "motion_degree": 1},
        {"controls": {"year": "output", "age": "proxy"}, "categorical": "year", "degree": 2},
        {"controls": {"age": "output"}, "motion_degree": 4},
    ],
)
def test_a_batch_of_draws_is_each_draw_alone(kind, options, monkeypatch):
    model = kind(survey(len(options)), **SPEC, **options)
    estimate, rng = model.estimate(model.sample), np.random.default_rng(0)
    weights = rng.poisson(size=(6, model.sample.n_firms)) * 1.0
    samples = [*map(model.sample.reweighted, weights)]
    assert model._is_batched
    batch = model._batch_of_draws(samples, estimate.values(model._second_stage_inputs)).values()
    monkeypatch.setattr(kind, "_is_batched", False)
    for quick, slow in zip(batch, model.estimate_draws(samples, estimate), strict=True):
        assert (quick.names, quick.converged) == (slow.names, slow.converged)
        if slow.converged:
            assert_allclose(quick.values(slow.names), slow.values(slow.names), 1e-8, 1e-9)
    assert any(draw.converged for draw in batch)


def test_a_draw_without_a_rare_control_fails_alone():
    frame = survey(0)
    frame["rare"] = 1.0 * (frame.index.get_level_values("firm") == 1)
    model = pf.LevinsohnPetrin(frame, **SPEC, controls={"rare": "output"})
    every = np.ones(model.sample.n_firms)
    samples = [*map(model.sample.reweighted, (every, np.append(0, every[1:])))]
    whole, lacking = model.estimate_draws(samples, estimate := model.estimate(model.sample))
    assert model._is_batched
    assert not lacking.converged
    assert_allclose(whole.values(estimate.names), estimate.values(estimate.names), atol=1e-8)


@pytest.mark.parametrize("n_moving", [0, 1, 3])
def test_weighted_grams_are_those_of_the_columns(n_moving):
    rng, columns = np.random.default_rng(n_moving), full_exponents(n_moving + 2, 2)
    moving, staying = rng.normal(size=(n_moving, 3000, 4)), rng.normal(size=(3000, 2))
    grams = weighted_grams(columns, moving, staying, weights := rng.random((3000, 4)))
    for draw, gram in enumerate(grams):
        values = np.c_[moving[:, :, draw].T, staying]
        plain = (values[:, None] ** np.array(columns)).prod(axis=2)
        assert_allclose(gram, plain.T * weights[:, draw] @ plain, atol=1e-9)


def test_no_digit_of_a_draw_depends_on_the_number_of_draws():
    model = pf.LevinsohnPetrin(survey(1), **SPEC)
    few, many = (model.fit(se="bootstrap", reps=reps, checks=False).draws for reps in (37, 101))
    assert (few == many[:37]).all(axis=None)
