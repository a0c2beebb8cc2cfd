"""Limits, workers, logs, names and confidential data."""

import os
import pickle
import subprocess
import sys
import time
import tracemalloc
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import prodfn as pf
from prodfn.core.data.columns import offending_rows
from prodfn.core.errors import collecting, listing, published
from prodfn.core.jobs import memory, progress
from prodfn.core.storage.legacy import stored_failure
from prodfn.structural import MSM, Laplace, knowledge_ladder
from tests.designs import any_warning
from tests.entry_points import ENTRY, MARKETS, entry_fit
from tests.long_jobs import BOX, ROLES, SPEC, firms, moment_problem

pytestmark = any_warning
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
PANEL = {"firm": "firm", "time": "year"}


def confidential(frame):
    frame = frame.reset_index()
    frame["firm"] = "Firm No " + frame["firm"].astype(str)
    return pf.Panel(frame.assign(owner="Acme Secret", wages=frame.iloc[:, 2] - 1), **PANEL)


@pytest.fixture(scope="module")
def results():
    panel, learners = confidential(firms()), confidential(pf.simulate.experience_panel(firms=80))
    acf, model = pf.ACF(panel, **SPEC), pf.Experience(learners, **ROLES)
    experience = model.fit(persistence=0.8, discount=0.95)
    return [
        acf.fit(),
        acf.robust_set(points=40),
        pf.Wooldridge(panel, **SPEC, controls="industry", categorical="industry").fit(),
        pf.BlundellBond(panel, output="y", free="l", state="k").fit(),
        pf.QuantileLP(panel, **SPEC).fit(quantiles=0.5, reps=3),
        pf.fit_by_group(pf.ACF, panel, by="industry", **SPEC),
        pf.markups(acf.fit(), panel, flexible="l", spending="wages", revenue="y"),
        experience,
        experience.counterfactual(),
        model.bounds(**BOX),
        pf.bayes.posterior(model, **BOX, method="bootstrap", draws=3, n_jobs=1),
        moment_problem(MSM).fit(),
    ]


def test_no_result_holds_a_column_that_its_model_did_not_name(results):
    ladder = knowledge_ladder(confidential(firms()), "omega", rungs=3)
    for each in [*results, ladder]:
        assert b"Acme Secret" not in pickle.dumps(each), each
    bounds = results[-3]
    assert pickle.loads(pickle.dumps(bounds)).summary() == bounds.summary()


def test_aggregates_hold_nothing_of_any_firm(results):
    for each in results:
        stored = pickle.dumps(found := pf.aggregates(each))
        assert b"Firm No" not in stored
        assert max(map(len, found.tables.values())) < 30
        assert len(stored) < 8000
        assert pickle.loads(stored).summary() == found.summary()
    assert_array_equal(pf.aggregates(results[0]).tables["table"], results[0].table_with_scale)
    with pytest.raises(pf.SpecificationError, match="not a Panel"):
        pf.aggregates(confidential(firms()).only([]), least_firms=1)


def test_groups_of_few_firms_are_left_out_of_aggregates():
    frame = firms().assign(town=lambda f: np.where(f.index.codes[0] < 2, "Tiny", "Large"))
    groups = pf.fit_by_group(pf.OLS, frame, by="town", output="y", free="l", state="k")
    assert b"Tiny" not in pickle.dumps(pf.aggregates(groups))
    assert b"Tiny" in pickle.dumps(pf.aggregates(groups, least_firms=2, dominance=None))


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("5:cpu,memory:/slurm/uid_1/job_7", "memory/slurm/uid_1/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_slurm_job_is_found(line, file, tmp_path):
    files = {
        "proc/self/cgroup": line,
        "sys/fs/cgroup/memory.max": "max",
        f"sys/fs/cgroup/{file}": "4000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert list(memory.cgroup_limits(tmp_path)) == [4000]


@on_linux
def test_ulimit_is_a_limit(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**9, -1))
    with pytest.raises(pf.TooLargeError, match=r"limit here is 1\.0 GB"):
        pf.simulate.acf_panel(firms=1_000_000)


@pytest.mark.parametrize(
    "job",
    [
        lambda n: pf.ACF(firms(), **SPEC).fit(se="bootstrap", reps=n),
        lambda n: pf.ACF(firms(), **SPEC).robust_set(points=n),
        lambda n: pf.simulate.monte_carlo(firms, print, truth={"l": 1}, reps=n),
        lambda n: pf.simulate.dynamic_panel(firms=n),
        lambda n: moment_problem(MSM).fit(points=n),
        lambda n: moment_problem(Laplace).fit(draws=n),
        lambda n: pf.bayes.posterior(
            pf.Experience(pf.simulate.experience_panel(firms=50), **ROLES), **BOX, draws=n
        ),
    ],
)
def test_absurd_sizes_are_refused(job):
    with pytest.raises(pf.TooLargeError):
        job(10**11)


def test_a_mistyped_year_is_named_before_any_interpolation():
    frame = pf.simulate.experience_panel(firms=50).reset_index()
    frame.loc[23, "year"] = 20_120
    with pytest.raises(pf.DataError, match="row 23: 20120"):
        pf.Experience(pf.Panel(frame, **PANEL), **ROLES, gaps="interpolate")


def test_a_dead_worker_gives_a_remedy():
    with pytest.raises(pf.WorkerError, match="smaller n_jobs"):
        pf.simulate.monte_carlo(lambda seed: os._exit(1), print, truth={"l": 0.6}, n_jobs=2)


@on_linux
def test_a_killed_parent_leaves_no_workers(tmp_path):
    script = (
        "import os, time, prodfn as pf\n"
        "def work(seed): os.write(1, b'%d\\n' % os.getpid()); time.sleep(100)\n"
        "pf.simulate.monte_carlo(work, print, truth={'l': 1}, n_jobs=2)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert len({parent.stdout.readline() for _ in range(2)}) == 2
        parent.kill()
        # The pipe closes only when every process that holds it has ended.
        parent.communicate(timeout=30)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_backends_give_the_same_draws(backend):
    model = pf.LevinsohnPetrin(firms(), **SPEC)
    with joblib.parallel_config(backend=backend):
        found = model.fit(se="bootstrap", reps=250, n_jobs=2)
    assert_array_equal(found.draws, model.fit(se="bootstrap", reps=250).draws)


def test_threads_count_each_fits_own_warnings():
    def fit(frame):
        # Few firms give a warning, and the pauses let the threads overlap.
        time.sleep(0.01)
        return pf.OLS(frame, output="y", free="l", state="k").fit(), time.sleep(0.01)

    def run(n_jobs):
        draw = lambda seed: pf.simulate.acf_panel(firms=(20, 60)[seed % 2], seed=seed)  # noqa: E731
        return pf.simulate.monte_carlo(
            draw, lambda x: fit(x)[0], truth={"l": 0.6}, reps=30, n_jobs=n_jobs
        )

    filters = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        threaded = run(4)
    assert threaded._warning_counts["InferenceWarning"] == sum(s % 2 == 0 for s in threaded.seeds)
    assert threaded.summary() == run(1).summary()
    assert warnings.filters == filters


def test_a_log_gets_a_few_lines_a_minute(monkeypatch, capsys):
    now = [1e9]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(progress._Lines, "last_line", 0.0)
    with progress.progress_bar(600, "Bootstrap", True) as bar:
        for _ in range(600):
            now[0] += 0.1
            bar.update()
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 3
    assert lines[-1].endswith("of 600 after 42 s")


def test_names_with_an_underscore_stay_in_legends():
    frame = (
        firms()
        .rename(columns={"k": "_k"})
        .assign(side=lambda f: np.where(f["industry"] < 6, "_a", "b"))
    )
    spec = SPEC | {"state": "_k"}
    plots = {
        "_k": pf.QuantileLP(frame, **spec).fit(quantiles=[0.3, 0.7], se=None).plot(),
        "_a": pf.fit_by_group(pf.LevinsohnPetrin, frame, by="side", window=8, **spec).plot(),
    }
    for name, ax in plots.items():
        assert name in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "name", ["status", "lower", "estimate", "problem", "parameter", "marked", "first_period"]
)
def test_groups_keep_a_name_that_we_use_too(name):
    frame = firms().assign(**{name: lambda f: f["industry"] % 2})
    groups = pf.fit_by_group(pf.LevinsohnPetrin, frame, by=name, **SPEC)
    assert groups.by == (name,)
    assert groups.table.columns.is_unique
    assert groups.table[name].tolist() == [0, 0, 1, 1]
    assert groups.plot().get_ylabel() == name
    assert name in pf.aggregates(groups).tables["table"]


def test_a_parameter_named_like_an_axis_is_exported_with_a_notice():
    pytest.importorskip("arviz")
    from prodfn.core.statistics.chains import to_arviz

    with pytest.warns(pf.ProdfnWarning, match="exported as 'draw__'"):
        found = to_arviz({"draw": np.zeros((2, 9)), "draw_": np.ones((2, 9))}, {})
    assert {name: float(x.mean()) for name, x in found.posterior.data_vars.items()} == {
        "draw__": 0,
        "draw_": 1,
    }


def test_a_groups_results_name_no_firm_of_another_group():
    frame = pf.simulate.acf_panel(design=2, firms=80).reset_index()
    frame["industry"] = np.where(frame["firm"] <= 40, "north", "south")
    frame["firm"] = frame["industry"] + " firm " + frame["firm"].astype(str)
    indexed = frame.set_index(["firm", "year"])
    groups = pf.fit_by_group(pf.OLS, indexed, by="industry", output="y", free="l", state="k")
    stored = pickle.dumps(groups.fits["north"])
    assert b"north firm" in stored
    assert b"south firm" not in stored


@pytest.mark.parametrize(
    "job",
    [
        lambda n: pf.QuasiDifference(firms(), output="y", free="l", state="k", starts=n),
        lambda n: pf.ACF(firms(), output="y", free="l", state="k", proxy="m", motion_degree=n),
        lambda n: pf.equilibrium.LadderGame(firms=1, rungs=n),
        lambda n: pf.equilibrium.LadderGame(firms=n, rungs=4),
        lambda n: pf.equilibrium.RDIndustry.electric_motors(capital_points=n),
        lambda n: pf.equilibrium.pakes_mcguire(ENTRY).distribution(n),
        lambda n: pf.structural.knowledge_states(firms(), "omega", levels=n),
        lambda n: entry_fit(MARKETS.frame(), types=n),
    ],
)
def test_sizes_that_would_never_end_are_refused(job):
    with pytest.raises(pf.ProdfnError, match=r"at most|needs about"):
        job(10**10)


def peak_memory(job):
    tracemalloc.start()
    try:
        with collecting():
            job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "job",
    [
        lambda x: pf.dispersion(x, "omega", by="group", each="group"),
        lambda x: pf.roeger_markup(
            x, revenue="revenue", bills="wages", capital_cost="k", by="group"
        ).tidy(),
        lambda x: pf.bootstrap(
            lambda y: y.groupby("group")["k"].mean().reindex(range(len(x) // 12), fill_value=0),
            x,
            reps=2,
        ).tidy(),
    ],
)
def test_memory_grows_no_faster_than_the_groups(job):
    def peak(size):
        frame = pf.simulate.labour_augmenting_panel(firms=size, periods=6)
        frame["group"] = frame.index.codes[0] // 2
        return peak_memory(lambda: job(frame))

    assert peak(2400) < 9 * peak(300)


def test_an_exported_percentile_averages_firms_and_not_one_firms_years():
    frame = firms().assign(omega=lambda x: x.groupby("firm")["omega"].transform("first"))
    table = pf.aggregates(pf.dispersion(frame, "omega"), least_firms=5).tables["table"]
    own = np.sort(frame["omega"].unique())
    assert not np.isclose(np.subtract.outer(own, own), table["95-5"].iloc[0], rtol=1e-10).any()


@given(
    names=st.lists(st.text(st.sampled_from("ab .,;()'\"\\A"), max_size=8), min_size=1, max_size=5)
)
def test_a_published_message_holds_no_name_however_it_is_spelled(names):
    index = pd.MultiIndex.from_arrays(
        [[f"{x}#{x}" for x in names], pd.date_range("2001", periods=len(names))]
    )
    for labels in (index, index.get_level_values(0)):
        column = pd.Series([f"#{x}" for x in names], labels)
        rows = offending_rows(column, column.notna())
        warning = pf.DataWarning("It is odd in 2 rows.", rows=rows, remedy="Check it.")
        assert "#" in str(warning)
        assert published(warning) == "It is odd in 2 rows. Check it."
        # As earlier releases stored it.
        for quoted in ("; ".join(rows), listing(labels, 3)):
            old = stored_failure(f"It is odd in 2 rows ({quoted}). Check it.")
            assert published(old) == published(warning)
