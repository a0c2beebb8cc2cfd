"""The bootstrap of a whole analysis."""

import pickle

import numpy as np
import pandas as pd
import pytest

import prodfn as pf
from prodfn.core.data.resampling import FrameDraws
from prodfn.core.errors import collecting
from prodfn.estimators.roots import LOST_ROOT
from tests import economies
from tests.designs import SPEC

FRAME = economies.proxy_panel(0, firms=200, years=4, regions=50)
PANEL = pf.Panel(FRAME, firm="firm", time="year")


def means(frame):
    return frame[["y", "k"]].mean()


def fitted(frame, **options):
    return pf.ACF(pf.Panel(frame, firm="firm", time="year"), **SPEC, **options).fit(se=None)


def elasticities(frame):
    return fitted(frame).params


@pytest.mark.parametrize("cluster", [None, "region"])
def test_the_error_of_a_mean_is_the_clustered_one(cluster):
    found = pf.bootstrap(means, PANEL, reps=600, cluster=cluster)
    units = FRAME.groupby(cluster or "firm")[["y", "k"]].mean()
    assert found.params.equals(means(FRAME).rename(found.params.name))
    assert np.allclose(found.std_errors, units.std(ddof=0) / np.sqrt(len(units)), rtol=0.1)
    assert np.allclose(found.conf_int(0.9).T, found.draws.quantile([0.05, 0.95]))
    moments = pf.structural.data_moments(PANEL, means, reps=600, cluster=cluster)
    assert np.allclose(
        np.diag(moments[1]) ** 0.5, units.std(ddof=0) / np.sqrt(len(units)), rtol=0.1
    )


@pytest.mark.parametrize("index", [None, ["firm", "year"], ["year", "firm"], "firm"])
def test_each_copy_of_a_firm_or_a_cluster_has_its_own_id(index):
    def counts(frame):
        frame = frame.reset_index()
        assert (frame.groupby("firm")["k"].size() == 4).all()
        assert (frame.groupby("region")["firm"].nunique() == 4).all()
        return {"firms": frame["firm"].nunique(), "y": frame["y"].mean()}

    panel = pf.Panel(FRAME.set_index(index) if index else FRAME, firm="firm", time="year")
    assert (pf.bootstrap(counts, panel, reps=5, cluster="region").draws["firms"] == 200).all()


def test_the_errors_of_a_fit_inside_are_its_own():
    frame = economies.proxy_panel(0, firms=500)
    panel = pf.Panel(frame, firm="firm", time="year")
    found = pf.bootstrap(elasticities, panel, reps=100)
    assert np.allclose(found.std_errors, pf.ACF(panel, **SPEC).fit().std_errors, rtol=0.25)


def test_draws_stay_at_the_full_samples_root_though_the_rule_would_hop():
    panel = pf.Panel(pf.simulate.acf_panel(firms=400).reset_index(), firm="firm", time="year")
    with collecting():
        roots = fitted(panel.to_frame()).roots[["l", "k"]].iloc[:2]
        between, hops = dict(roots.mean() + 0.001 * -roots.diff().iloc[1]), []

        def labour(frame):
            return fitted(frame, near=between).params[["l"]]

        found = pf.bootstrap(labour, panel, reps=30)
        for seed in range(30):
            hops.append(labour(FrameDraws(panel, None)(np.random.default_rng(seed))).iloc[0])
    middle = between["l"]
    assert 0.1 < np.mean(np.array(hops) > middle) < 0.9
    assert ((found.draws.dropna()["l"] > middle) == (found.params["l"] > middle)).all()
    assert found.failed_draws <= 3


def test_failures_and_warnings_are_counted_and_reported_once():
    centre = FRAME["y"].mean()

    def moody(frame):
        if (gap := frame["y"].mean() - centre) > 0.08:
            raise ValueError(f"It is {gap:.3f} too high.")
        if gap < -1e-9:
            pf.Accounts(
                frame.assign(sales=np.exp(frame.y)), firm="firm", time="year", revenue="sales"
            )
        return frame["y"].mean()

    plain = pf.bootstrap(means, PANEL, reps=60).draws["y"] - centre
    with pytest.warns(pf.ProdfnWarning) as said:
        found = pf.bootstrap(moody, PANEL, reps=60)
    assert found.failed_draws == (plain > 0.08).sum() > 0
    assert sorted(found.draw_warnings.values()) == sorted([found.failed_draws, (plain < 0).sum()])
    failures, others = (str(x.message) for x in said)
    assert "It is # too high" in failures
    assert "taken as real" in others
    assert [failures, others] == [*map(str, found.warnings)]


def test_an_analysis_that_cannot_be_resampled_is_refused_or_pointed_out():
    with pytest.raises(pf.SpecificationError, match="ignores its frame"):
        pf.bootstrap(lambda _: means(FRAME), PANEL, reps=5)
    with pytest.raises(pf.SpecificationError, match="Series or a dict"):
        pf.bootstrap(lambda x: x, PANEL, reps=5)
    with pytest.raises(pf.EstimationError, match="no number for 'a'"):
        pf.bootstrap(lambda x: {"a": np.nan}, PANEL, reps=5)
    with pytest.raises(pf.SpecificationError, match="function"):
        pf.bootstrap(PANEL, means)
    size = FRAME.groupby("firm")["k"].mean().rename(lambda x: 199 - x)
    panel = pf.Panel(FRAME.assign(firm=199 - FRAME.firm + 50), firm="firm", time="year")
    with pytest.warns(pf.InferenceWarning, match="merge by id"):
        pf.bootstrap(lambda x: x.y.corr(x.firm.map(size.rename(lambda i: i + 50))), panel, reps=5)
    outside = pf.OLS(PANEL, output="y", free="l").fit().productivity.to_numpy()
    with pytest.warns(pf.InferenceWarning, match="function's own frame"):
        pf.bootstrap(lambda x: x.assign(omega=outside).omega.corr(x.y), PANEL, reps=5)


def test_workers_and_a_checkpoint_give_the_same_draws(tmp_path):
    options, calls = {"reps": 10, "seed": 3}, []
    with collecting():
        expected = pf.bootstrap(elasticities, PANEL, **options).draws
        assert pf.bootstrap(elasticities, PANEL, **options, n_jobs=2).draws.equals(expected)

        def counted(frame):
            calls.append(1)
            return elasticities(frame)

        pf.bootstrap(counted, PANEL, reps=5, seed=3, checkpoint=tmp_path / "draws")
        calls.clear()
        found = pf.bootstrap(counted, PANEL, **options, checkpoint=tmp_path / "draws")
    assert found.draws.equals(expected)
    assert len(calls) < 12
    with pytest.raises(pf.ProdfnError, match="data"):
        pf.bootstrap(means, PANEL, **options, checkpoint=tmp_path / "draws")


def test_results_keep_their_labels_in_tables_plots_and_pickles():
    def by_year(frame):
        return frame.groupby("year")[["y", "k"]].mean().rename(columns={"k": "<k$>"}).T.stack()

    found = pickle.loads(pickle.dumps(pf.bootstrap(by_year, PANEL, reps=40)))
    assert found.tidy().index.equals(by_year(FRAME).index)
    assert "&lt;k" in found.summary()._repr_html_()
    assert len(found.plot(kind="time").get_legend().get_texts()) == 2
    assert len(found.plot().get_yticklabels()) == 8
    assert f"{found.params.iloc[0]:.3f}" in str(pf.compare({"first": found, "second": found}))
    with pytest.raises(pf.SpecificationError, match="which firms"):
        pf.aggregates(found)


def within_cells(frame):
    """Return a variance around the means of cells of ten firms, which is a tenth too low."""
    return (frame["x"] - frame.groupby("cell")["x"].transform("mean")).pow(2).mean()


def in_cells(seed, cells):
    values = np.random.default_rng(seed).normal(size=10 * cells)
    frame = pd.DataFrame({"x": values, "cell": np.arange(10 * cells) // 10, "year": 1})
    return pf.Panel(frame.assign(firm=frame.index), firm="firm", time="year")


def test_intervals_allow_for_bias_and_say_when_it_is_large():
    with pytest.warns(pf.InferenceWarning, match="cannot fully allow"):
        found = pf.bootstrap(within_cells, in_cells(0, 200), reps=60)
    (lower, upper), draws = pickle.loads(pickle.dumps(found)).conf_int().iloc[0], found.draws
    assert draws.quantile(0.975).iloc[0] < 1
    assert lower < found.params.iloc[0] < 1 < upper
    assert "moved for bias" in " ".join(found.summary().split())


@pytest.mark.slow
def test_those_intervals_cover():
    with collecting():
        ends = [pf.bootstrap(within_cells, in_cells(x, 30), reps=99).conf_int() for x in range(100)]
    assert np.mean([lower < 1 < upper for ((lower, upper),) in map(np.asarray, ends)]) >= 0.9


def test_a_lost_root_leaves_the_percentiles_alone():
    def losing(frame):
        if frame["x"].mean() > panel.column("x").mean() + 0.02:
            raise pf.EstimationError(LOST_ROOT)
        return within_cells(frame)

    panel = in_cells(0, 200)
    with pytest.warns(pf.ConvergenceWarning, match="root vanishes"):
        found = pf.bootstrap(losing, panel, reps=60)
    assert np.allclose(found.conf_int().T, found.draws.quantile([0.025, 0.975]))


def test_a_key_of_firm_and_period_is_made_afresh_too():
    keys = FRAME["firm"].astype(str) + "_" + FRAME["year"].astype(str)
    panel = pf.Panel(FRAME.assign(key=keys), firm="firm", time="year")
    found = pf.bootstrap(lambda x: x.drop_duplicates("key")["y"].mean(), panel, reps=6)
    assert np.allclose(found.draws, pf.bootstrap(lambda x: x["y"].mean(), panel, reps=6).draws)


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("spelling", ["firm {}".format, lambda x: 10**15 + 7 * x, float])
def test_a_second_id_counts_each_copy_as_a_firm(spelling, as_index):
    frame = FRAME.assign(name=FRAME["firm"].map(spelling), county=FRAME["region"].map(spelling))
    panel = pf.Panel(frame.set_index("name") if as_index else frame, firm="firm", time="year")

    def totals(by):
        return lambda drawn: {"total": drawn.groupby(by)["y"].sum().abs().mean()}

    for column, same, cluster in (("name", "firm", None), ("county", "region", "region")):
        options = {"reps": 6, "cluster": cluster}
        found, wanted = (pf.bootstrap(totals(x), panel, **options) for x in (column, same))
        assert np.allclose(found.draws, wanted.draws)
        found, wanted = (
            pf.structural.data_moments(panel, totals(x), **options)[1] for x in (column, same)
        )
        assert np.allclose(found, wanted)


def test_ids_and_traits_that_the_analysis_reads_keep_their_values():
    frame = FRAME.assign(name="firm " + FRAME["firm"].astype(str))
    frame["trait"] = frame.groupby("firm")["k"].transform("first")
    panel, table = pf.Panel(frame, firm="firm", time="year"), frame.groupby("name")["trait"].first()
    direct = pf.bootstrap(lambda x: x["trait"].mean(), panel, reps=6)
    assert np.ptp(direct.draws.to_numpy()) < 0.5
    with pytest.warns(pf.InferenceWarning, match="'name' identifies firms.*group by 'firm'"):
        looked_up = pf.bootstrap(lambda x: x["name"].map(table).mean(), panel, reps=6)
    assert np.allclose(looked_up.draws, direct.draws)
