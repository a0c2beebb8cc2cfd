"""Workers and threads give the same numbers, report their progress, and leave no trace."""

import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

import prodfn as pf
from prodfn.core.jobs import progress
from prodfn.core.jobs.parallel import map_in_batches
from tests.designs import any_warning
from tests.long_jobs import SPEC, firms

pytestmark = any_warning
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def test_a_dead_worker_gives_a_remedy():
    with pytest.raises(pf.WorkerError, match="smaller n_jobs"):
        pf.simulate.monte_carlo(lambda seed: os._exit(1), print, truth={"l": 0.6}, n_jobs=2)


@on_linux
@pytest.mark.slow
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


@pytest.mark.skipif(tuple(map(int, joblib.__version__.split(".")[:2])) < (1, 5), reason="joblib")
def test_workers_run_the_users_own_initializer():
    with joblib.parallel_config(
        "loky", initializer=lambda x: os.environ.update(OWN=x), initargs=("set",)
    ):
        found = map_in_batches(lambda _: [os.environ.get("OWN")], range(2), n_jobs=2)
    assert found == ["set", "set"]


def test_threads_leave_the_limit_on_blas_as_they_found_it():
    def limits():
        return [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        ]

    def work(tasks):
        np.linalg.inv(np.eye(200 + 100 * (tasks[0] % 3)))
        return [max(limits())]

    map_in_batches(work, [0])
    with threadpoolctl.threadpool_limits(2, "blas"), joblib.parallel_config("threading"):
        before = limits()
        assert_array_equal(map_in_batches(work, range(24), n_jobs=4), 1)
        assert limits() == before
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda task: map_in_batches(work, [task]), range(24)))
        assert limits() == before
