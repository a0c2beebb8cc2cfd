"""The J test over a box, the set itself, bounds by group, the S test, and backcasts."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import any_warning

pytestmark = any_warning
NAMES = {"output": "q", "flexible": "v", "state": "k", "spending": "spend", "price": "p"}
BOX = {"persistence": (0.5, 0.95), "discount": (0.9, 0.97)}
TRUTH, POINT = {"v": 0.55, "k": 0.25, "experience": 0.2}, {"persistence": 0.8, "discount": 0.95}
DRAWS = {"method": "bootstrap", "draws": 10, "n_jobs": 1, "progress": False}


def model_of(frame, **options):
    return pf.Experience(frame, **NAMES | {"initial": "s"} | options)


@pytest.fixture(scope="module")
def sound():
    return model_of(pf.simulate.experience_panel(firms=1500))


@pytest.fixture(scope="module")
def mismeasured():
    frame = pf.simulate.experience_panel(firms=400, experience=0, seed=7)
    return model_of(frame.assign(q=frame.q + np.random.default_rng(7).normal(0, 0.12, len(frame))))


def test_the_box_tests_are_those_of_single_fits(sound):
    for row in sound.bounds(**BOX).j_tests.iloc[::7].itertuples():
        fit = sound.fit(persistence=row.persistence, discount=row.discount)
        assert row.statistic == pytest.approx(fit.j_test.statistic, rel=1e-4)


@pytest.mark.slow
def test_leaving_out_rejected_points_narrows_the_bounds_around_the_truth(sound):
    whole, narrow = sound.bounds(**BOX), sound.bounds(**BOX, reject=0.01)
    assert not whole.warnings
    assert not narrow.warnings
    assert "Hansen's J" in str(whole.summary())
    widths = [(x.table.upper - x.table.lower)["experience"] for x in (whole, narrow)]
    assert widths[1] < widths[0]
    assert narrow.table.lower["experience"] < 0.2 < narrow.table.upper["experience"]
    for point in narrow.points.loc["experience"].itertuples():
        fit = sound.fit(persistence=point.persistence, discount=point.discount)
        assert fit.j_test.pvalue > 0.009
    assert_allclose(pickle.loads(pickle.dumps(narrow)).table, narrow.table)
    posterior = pf.bayes.posterior(sound, **BOX, reject=0.01, **DRAWS)
    assert_allclose(
        posterior.bounds("experience").median(), narrow.table.loc["experience"], atol=0.02
    )


def test_the_bounds_are_the_hull_of_the_set(sound):
    bounds = sound.bounds(**BOX)
    assert_allclose(bounds.identified_set.min(), bounds.table.lower, atol=0.005)
    assert_allclose(bounds.identified_set.max(), bounds.table.upper, atol=0.005)
    (delta, beta), row = next(bounds.identified_set.iloc[1000:].iterrows())
    assert_allclose(row, sound.fit(persistence=delta, discount=beta).params, atol=1e-5)


@pytest.mark.slow
def test_a_box_that_is_rejected_everywhere_is_reported(mismeasured):
    found = (
        mismeasured.bounds(**BOX),
        mismeasured.bounds(**BOX, reject=0.01),
        pf.bayes.posterior(mismeasured, **BOX, **DRAWS),
    )
    assert all(any("J rejects every point" in str(w) for w in x.warnings) for x in found)
    assert found[1].empty


def test_only_the_moment_method_can_reject():
    model = model_of(pf.simulate.experience_panel(firms=100), method="plug_in")
    with pytest.raises(pf.SpecificationError, match="J test"):
        model.bounds(**BOX, reject=0.01)


def test_bounds_by_group_are_those_of_each_group_alone():
    frame = pf.simulate.experience_panel(firms=401)
    firm = frame.reset_index()["firm"].to_numpy()
    frame["sector"] = np.where(firm == firm.max(), 2, firm % 2)
    table = model_of(frame).bounds_by_group(**BOX, by="sector", progress=False)
    alone = model_of(frame[frame.sector == 1]).bounds(**BOX).table
    assert_allclose(table.iloc[1, :-1].astype(float), alone.to_numpy().ravel(), atol=1e-5)
    assert table["problem"].iloc[2]


def test_the_s_test_has_its_size_and_power():
    models = [model_of(pf.simulate.experience_panel(firms=300, seed=s)) for s in range(20)]
    assert sum(model.s_test(TRUTH, **POINT).pvalue < 0.05 for model in models) <= 3
    assert all(m.s_test(TRUTH | {"experience": 0.3}, **POINT).pvalue < 0.01 for m in models)
    with pytest.raises(pf.SpecificationError, match="persistence"):
        models[0].s_test(TRUTH)


@pytest.mark.slow
def test_a_lasting_backcast_warns_until_a_remedy_is_followed():
    frames = [
        pf.simulate.experience_panel(firms=300, periods=40, persistence=0.93, seed=seed)
        for seed in range(10)
    ]

    def warned_and_covered(**options):
        fits = [model_of(x, **options).fit(persistence=0.93, discount=0.95) for x in frames]
        warned = [any("backcast" in str(w) for w in fit.warnings) for fit in fits]
        gaps = [(fit.params["experience"] - 0.2) / fit.std_errors["experience"] for fit in fits]
        return np.array([warned, np.abs(gaps) < 1.96])

    warned, covered = warned_and_covered(initial=None)
    assert warned.all()
    assert covered.mean() <= 0.2
    warned, covered = warned_and_covered(initial=None, burn_in=10)
    assert np.mean(~warned & ~covered) <= 0.15
    for remedy in ({"initial": "s"}, {"initial": None, "burn_in": 20}):
        warned, covered = warned_and_covered(**remedy)
        assert not warned.any()
        assert covered.mean() >= 0.8


def test_bounds_and_posteriors_check_the_backcast_where_a_bound_is_attained():
    frame = pf.simulate.experience_panel(firms=300, persistence=0.93)
    lasting, fading = (BOX | {"persistence": ends} for ends in ((0.88, 0.95), (0.3, 0.4)))
    guessed = model_of(frame, initial=None)
    for found in (guessed.bounds(**lasting), pf.bayes.posterior(guessed, **lasting, **DRAWS)):
        assert any("backcast" in str(warning) for warning in found.warnings)
    for found in (guessed.bounds(**fading), model_of(frame).bounds(**lasting)):
        assert not any("backcast" in str(warning) for warning in found.warnings)


def test_the_plot_of_the_set_draws_its_points_and_its_hull(sound):
    bounds = sound.bounds(**BOX)
    points, hull = bounds.plot_set(against="k").lines
    assert_allclose(points.get_xydata(), bounds.identified_set[["k", "experience"]])
    assert set(hull.get_ydata()) == set(bounds.table.loc["experience"])
