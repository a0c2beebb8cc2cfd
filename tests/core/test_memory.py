"""Limits on memory are found, and sizes that cannot fit are refused."""

import sys
import tracemalloc

import pytest

import prodfn as pf
from prodfn.core.errors import collecting
from prodfn.core.jobs import memory
from prodfn.structural import MSM, Laplace
from tests.designs import any_warning
from tests.entry_points import ENTRY, MARKETS, entry_fit
from tests.long_jobs import BOX, ROLES, SPEC, firms, moment_problem

pytestmark = any_warning
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
PANEL = {"firm": "firm", "time": "year"}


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
