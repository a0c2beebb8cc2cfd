import pickle
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import prodfn as pf
from tests.bayes.test_stan import ENGINES, WITH_CMDSTAN
from tests.designs import BOX, EXPERIENCE, any_warning

QUIET = {"n_jobs": 1, "progress": False}


class MissingMean:
    """Manski's bounds on the mean of an outcome in [0, 1] that is sometimes missing."""

    def __init__(self, size=1000):
        rng = np.random.default_rng(0)
        self.seen = rng.random(size) < 0.8
        self.outcome = rng.beta(4, 3, size) * self.seen

    def observations(self):
        return np.column_stack([self.outcome, self.seen])

    def bounds(self, rows, weights):
        outcome, seen = weights @ rows
        return {"mean": (outcome, outcome + 1 - seen)}


@pytest.fixture(scope="module")
def manski():
    return pf.bayes.posterior(MissingMean(), method="bootstrap", **QUIET)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bootstrap"},
        {"engine": "stanli", "components": 2},
        pytest.param({"engine": "cmdstanpy", "components": 2}, marks=WITH_CMDSTAN),
    ],
)
def test_a_users_model_gets_the_posterior_that_theory_gives(options):
    model = MissingMean()
    ends = np.column_stack([model.outcome, model.outcome + 1 - model.seen])
    errors = ends.std(axis=0) / 1000**0.5
    post = pf.bayes.posterior(model, **options, **QUIET)
    assert_allclose(post.bounds("mean").mean(), ends.mean(axis=0), atol=0.3 * errors.min())
    assert_allclose(post.bounds("mean").std(), errors, rtol=0.12)
    expected = ends.mean(axis=0) + [-1.645, 1.645] * errors
    assert_allclose(post.hypothesis_interval("mean"), expected, atol=0.5 * errors.min())
    assert post.inclusion("mean", 0.55) == 1


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_the_mixture_agrees_with_the_direct_bounds_and_the_bootstrap(engine):
    model = pf.Experience(pf.simulate.experience_panel(firms=250, periods=8), **EXPERIENCE)
    # With fewer draws, the largest of many R-hats can pass the line by chance.
    options = {"persistence": (0.6, 0.9), "discount": (0.9, 0.96), "draws": 600} | QUIET
    mixture = pf.bayes.posterior(model, components=2, warmup=150, engine=engine, **options)
    table = mixture.table
    direct = model.bounds(persistence=(0.6, 0.9), discount=(0.9, 0.96)).table.stack()
    table = table.loc[direct.index]
    assert ((table["median"] - direct).abs() < table["sd"]).all()
    bootstrap = pf.bayes.posterior(model, method="bootstrap", **options)
    for name in model.parameters:
        assert_allclose(mixture.bounds(name).std(), bootstrap.bounds(name).std(), rtol=0.25)
    assert "R-hat at most" in mixture.summary()
    exported = mixture.to_arviz()
    assert exported.posterior["experience_lower"].shape == (2, 300)
    assert exported.sample_stats["diverging"].sum() == mixture.divergences


@given(value=st.floats(0.4, 0.7), threshold=st.floats(0.01, 1))
def test_inclusion_and_intervals_follow_their_definitions(manski, value, threshold):
    draws = manski.bounds("mean")
    share = ((draws.lower <= value) & (value <= draws.upper)).mean()
    assert manski.inclusion("mean", value) == pytest.approx(share)
    lower, upper = manski.hypothesis_interval("mean", threshold)
    assert (lower <= value <= upper) == (share >= threshold)


def test_draws_pickle_and_do_not_depend_on_the_number_of_jobs(manski):
    again = pf.bayes.posterior(MissingMean(), method="bootstrap", n_jobs=2, progress=False)
    assert_array_equal(pickle.loads(pickle.dumps(again)).bounds("mean"), manski.bounds("mean"))
    assert manski.plot().get_xlabel() == "mean"


def test_the_bootstrap_weights_whole_clusters(manski):
    class Repeated(MissingMean):
        def observations(self):
            return np.repeat(super().observations(), 4, axis=0)

        def clusters(self):
            return np.repeat(np.arange(1000), 4)

    post = pf.bayes.posterior(Repeated(), method="bootstrap", **QUIET)
    assert_allclose(post.bounds("mean"), manski.bounds("mean"))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_mixture_whose_spread_is_wrong_gets_a_warning(engine):
    class Quadrupled(MissingMean):
        def observations(self):
            return np.repeat(super().observations(), 4, axis=0)

        def clusters(self):
            return np.repeat(np.arange(len(self.seen)), 4)

    with pytest.warns(pf.InferenceWarning, match="times the Bayesian bootstrap's"):
        pf.bayes.posterior(Quadrupled(250), components=2, engine=engine, **QUIET)


def test_empty_draws_include_nothing_and_are_reported():
    class Crossing(MissingMean):
        def bounds(self, rows, weights):
            return {"mean": (weights @ rows[:, 0], self.outcome.mean())}

    with pytest.warns(pf.IdentificationWarning, match="empty in"):
        post = pf.bayes.posterior(Crossing(), method="bootstrap", **QUIET)
    assert post.empty_share == pytest.approx(0.5, abs=0.06)
    with pytest.warns(pf.IdentificationWarning, match="No value"):
        assert np.isnan(post.hypothesis_interval("mean", 0.9)).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_short_chains_and_a_poor_mixture_get_warnings(engine):
    class Tail(MissingMean):
        def bounds(self, rows, weights):
            return {"share": (weights @ (rows[:, 1] < 0.1), 1.0)}

    with pytest.warns(pf.ProdfnWarning) as given:
        pf.bayes.posterior(Tail(), components=1, draws=20, engine=engine, **QUIET)
    text = " ".join(str(warning.message) for warning in given)
    assert "chains have not mixed" in text
    assert "does not describe the data" in text
    table = pf.bayes.choose_components(Tail(), most=2, progress=False)
    assert table["largest_gap"][1] > 0.1 > 1e-2 > table["largest_gap"][2]
    assert table["bic"].idxmin() == 2


@any_warning
@pytest.mark.slow
def test_statistics_that_need_histories_work_in_the_bootstrap_only(learners):
    model = pf.Experience(learners, **EXPERIENCE)
    statistics = {"spread": lambda res: res.counterfactual().table["counterfactual"]["dispersion"]}
    with pytest.raises(pf.SpecificationError, match="method='bootstrap'"):
        pf.bayes.posterior(model, **BOX, statistics=statistics, components=1, **QUIET)
    post = pf.bayes.posterior(
        model, **BOX, statistics=statistics, method="bootstrap", draws=4, **QUIET
    )
    direct = model.bounds(**BOX).counterfactual().loc["dispersion", ["lower", "upper"]]
    assert_allclose(post.table["data"]["spread"], direct, atol=1e-3)
    assert post.bounds("spread").std().min() > 1e-3


def test_mistakes_are_named(manski, monkeypatch):
    with pytest.raises(pf.SpecificationError, match="Did you mean 'mean'"):
        manski.bounds("meen")
    with pytest.raises(pf.SpecificationError, match="statistics="):
        manski.bounds(lambda res: 1)
    with pytest.raises(pf.SpecificationError, match="observations"):
        pf.bayes.posterior(object())
    with pytest.raises(pf.SpecificationError, match="no option 'draw'"):
        pf.bayes.posterior(MissingMean(), draw=10)
    with pytest.raises(pf.DataError, match="too few for a mixture"):
        pf.bayes.posterior(MissingMean(size=20))
    monkeypatch.setitem(sys.modules, "cmdstanpy", None)
    with pytest.raises(pf.SpecificationError, match="needs no compiler"):
        pf.bayes.posterior(MissingMean(), engine="cmdstanpy")


@pytest.mark.filterwarnings("ignore:.*The backcast makes up")
@pytest.mark.slow
def test_draws_search_as_hard_as_real_data_need(spanish):
    model = pf.Experience(spanish, output="y", flexible="i", state=["n", "k"], spending="i")
    post = pf.bayes.posterior(model, **BOX, method="bootstrap", draws=2, **QUIET)
    direct = model.bounds(**BOX).table.stack()
    assert_allclose(post.table.loc[direct.index, "data"], direct, atol=1e-3)
