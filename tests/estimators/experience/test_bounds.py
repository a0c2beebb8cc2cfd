import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.extremes import THOROUGH, RegionSearch
from tests.designs import BOX, EXPERIENCE, TRUE_POINT, any_warning

pytestmark = any_warning
POLE = {"persistence": (0.85, 1.0), "discount": (0.9, 1.0)}
COLOMBIA = {"output": "RGO", "flexible": "RI", "state": ["L", "K"], "spending": "RI"}


@pytest.mark.slow
def test_the_bounds_intervals_cover_a_truth_in_a_corner_of_the_box():
    corner, truth, covered = (
        {"persistence": (0.8, 0.9), "discount": (0.95, 0.98)},
        [0.55, 0.25, 0.2],
        [],
    )
    for seed in range(100):
        model = pf.Experience(pf.simulate.experience_panel(firms=200, seed=seed), **EXPERIENCE)
        limits = model.bounds(**corner).conf_int(0.9)
        covered.append((limits["lower"] <= truth) & (truth <= limits["upper"]))
    assert np.mean(covered, axis=0).min() >= 0.84  # two standard errors below 0.9


def assert_contains_a_dense_grid(model, box):
    """Compare with estimates that neither interpolate the stocks nor search the box."""
    found = []
    for delta in np.linspace(*box["persistence"], 83):
        pairs = model._data.pairs_at(np.array([delta]))
        points = np.column_stack([np.full(71, delta), np.linspace(*box["discount"], 71)])
        found.append(model._problem.estimator(pairs, np.ones(len(pairs))).elasticities(points))
    grid = np.concatenate(found)
    admissible = grid[(grid > 0).all(axis=1)]
    table = model.bounds(**box).table
    assert (admissible.min(axis=0) >= table["lower"] - 1e-6).all()
    assert (admissible.max(axis=0) <= table["upper"] + 1e-6).all()
    return len(admissible) / len(grid)


@pytest.fixture(scope="module")
def model(learners):
    return pf.Experience(learners, **EXPERIENCE)


def test_the_bounds_contain_a_dense_grid(model):
    assert_contains_a_dense_grid(model, BOX)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "plug_in"])
def test_the_bounds_contain_a_dense_grid_around_the_pole(learners, method):
    # Prices that rise by 5% a year put the pole, βδ·P' = P, in the middle of the box.
    trend = 0.05 * learners.index.get_level_values("year")
    frame = learners.assign(p=learners.p + trend, spend=learners.spend + trend)
    model = pf.Experience(frame, **EXPERIENCE, method=method)
    assert assert_contains_a_dense_grid(model, POLE) < 1


@pytest.mark.slow
@pytest.mark.parametrize("box", [BOX, POLE])
def test_the_bounds_contain_a_dense_grid_in_real_data(colombian, spanish, box):
    assert assert_contains_a_dense_grid(pf.Experience(colombian, **COLOMBIA), box) < 1
    model = pf.Experience(spanish, output="y", flexible="i", state=["n", "k"], spending="i")
    assert assert_contains_a_dense_grid(model, box) < 1


def test_a_fit_at_each_reported_point_attains_the_bound(model):
    bounds = pickle.loads(pickle.dumps(model.bounds(**POLE)))
    for name, side in product(model.parameters, ["lower", "upper"]):
        delta, beta, value = bounds.points.loc[(name, side)]
        params = model.fit(persistence=delta, discount=beta, se=None).params
        assert params[name] == pytest.approx(value, abs=1e-5)
        assert params.min() > -1e-5


def test_any_function_of_a_fit_can_be_bounded(model):
    bounds = model.bounds(**BOX)
    assert_allclose(bounds.of(lambda res: res.learning_rate), bounds.of("learning_rate"), atol=1e-6)
    assert_allclose(bounds.of(lambda res: res.persistence * res.discount), [0.44, 0.98])
    low, high = bounds.of(lambda res: res.markups.median())
    assert low < model.fit(**TRUE_POINT).markups.median() < high
    at_one_point = model.bounds(**TRUE_POINT).of(lambda res: res.std_errors["k"])
    assert_allclose(at_one_point, model.fit(**TRUE_POINT).std_errors["k"])
    assert_allclose(
        bounds.highlighted.loc[0.95, "experience"],
        model.fit(persistence=1, discount=0.95).params["experience"],
    )
    assert bounds.plot().get_xlabel() == "Persistence of experience"


def test_an_empty_set_is_reported(learners):
    model = pf.Experience(learners.assign(k=-learners.k), **EXPERIENCE)
    with pytest.warns(pf.IdentificationWarning, match="set is empty"):
        bounds = model.bounds(persistence=(0.7, 0.9), discount=(0.9, 0.95))
    assert bounds.empty
    assert bounds.table.isna().all(axis=None)
    assert np.isnan(bounds.of(lambda res: res.learning_rate)).all()
    assert "EMPTY" in bounds.summary()


def test_an_unbounded_statistic_is_infinite(model):
    bounds = model.bounds(**BOX)
    assert bounds.of(lambda res: 1 / (res.persistence - 0.7123)) == (-np.inf, np.inf)


def test_the_search_finds_closed_form_extremes_on_a_curved_edge_and_a_small_island():
    for radius in (0.3, 0.004):

        def margins(points, radius=radius):
            return radius - np.hypot(*(points - [0.513, 0.437]).T)[:, None]

        search = RegionSearch(margins, np.array([[0.0, 0.0], [1.0, 1.0]]), THOROUGH)
        found = search.maximize(lambda points, _: points.sum(axis=1, keepdims=True), 1)
        assert found.values[0] == pytest.approx(0.95 + radius * 2**0.5, abs=2e-4)


def test_the_counterfactual_equals_a_slow_replay(learners, model):
    results = model.fit(**TRUE_POINT)
    v, k, s = results.params
    replayed = []
    for _, rows in learners.assign(a=results.productivity).groupby("firm"):
        stock = rows.s.iloc[0]
        for row in rows.itertuples():
            rest, wage = row.a + k * row.k + s * stock, row.spend - row.v
            flexible = (np.log(v) + row.p + rest - wage) / (1 - v)
            replayed.append(row.p + v * flexible + rest)
            stock = np.log(0.8 * np.exp(stock) + np.exp(v * flexible + rest))
    found = results.counterfactual()
    sizes = found.log_revenue["counterfactual"]
    assert_allclose(sizes, replayed, atol=1e-9)

    wide = sizes.unstack()
    centred, shares = wide - wide.mean(), np.exp(wide) / np.exp(wide).sum()
    expected = [
        wide.mean(axis=None),
        centred.to_numpy().std(),
        (shares**2).sum().mean(),
        np.sort(shares, axis=0)[-30:].sum(axis=0).mean(),
        np.corrcoef(centred.iloc[:, 1:].stack(), centred.iloc[:, :-1].stack())[0, 1],
    ]
    assert_allclose(found.table["counterfactual"], expected)
    limits = model.bounds(**BOX).counterfactual()
    assert found.table["counterfactual"].between(limits["lower"], limits["upper"]).all()
    assert found.plot().get_xlabel() == "Log revenue"


@pytest.mark.parametrize("persistence", [(0.9, 0.5), (0, 1), (0.5, 0.6, 0.7), "high"])
def test_a_bad_box_is_refused(model, persistence):
    with pytest.raises(pf.SpecificationError, match="persistence must"):
        model.bounds(persistence=persistence, discount=0.9)
