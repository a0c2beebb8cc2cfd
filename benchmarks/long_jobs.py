"""Kill each kind of long job at random moments, and measure what its checkpoints cost."""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table, timed
from prodfn.core.jobs import checkpoint, parallel
from prodfn.structural import problem as criterion
from tests import long_jobs as jobs

KILLS = 20


def survivals(job, folder):
    """Kill a fresh run at each moment, and resume it."""
    job(None)
    seconds, expected = timed(partial(job, None), 1, time.monotonic)
    rng, same, killed = np.random.default_rng(0), 0, 0
    while killed < KILLS:
        file = Path(tempfile.mkdtemp(dir=folder), "run.npz")
        if jobs.killed_after(rng.uniform(0.05, 1) * seconds, job, file):
            killed += 1
            same += np.array_equal(job(file), expected, equal_nan=True)
    return job.__name__, f"{same} of {KILLS}"


def cost(name, job, folder):
    """Time the checkpoint's own calls within a run, since two runs differ by more than they do."""
    spent = [0.0]

    def clocked(function):
        def call(*arguments, **options):
            start = time.perf_counter()
            found = function(*arguments, **options)
            spent[0] += time.perf_counter() - start
            return found

        return call

    calls = [
        (checkpoint.Checkpoint, "save"),
        (checkpoint.Checkpoint, "stage"),
        (parallel, "encode"),
    ]
    calls += [(criterion, "encode"), (criterion, "decode")]
    originals = [(owner, call, getattr(owner, call)) for owner, call in calls]
    for owner, call, original in originals:
        setattr(owner, call, clocked(original))
    seconds = timed(partial(job, Path(folder, f"{job.__hash__()}.npz")), 1, time.perf_counter)[0]
    for entry in originals:
        setattr(*entry)
    return name, f"{seconds:.1f} s", f"{spent[0] / seconds:.2%}"


def industries(number, fit, file):
    frame = pf.simulate.acf_panel(firms=250 * number)
    frame["industry"] = frame.index.get_level_values("firm") % number
    return pf.fit_by_group(pf.ACF, frame, by="industry", **jobs.SPEC, fit=fit, checkpoint=file)


def slowly(params, rng):
    rng.normal(size=600_000)
    return jobs.curved(params, rng)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    longer = {
        "Bootstrap, 20,000 draws": partial(jobs.bootstrap, reps=20_000),
        "200 groups of 2,500 rows": partial(industries, 200, {}),
        "40 such groups, each with 200 draws": partial(industries, 40, {"se": "bootstrap"}),
        "Bayesian bootstrap, 1,000 draws": partial(jobs.posterior, draws=1000),
        "Laplace, with a simulator of 10 ms": partial(jobs.laplace, simulate=slowly),
        "A sweep of a small game": jobs.sweep,
    }
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            ["Job", "Resumed to the same digits"], [survivals(job, folder) for job in jobs.JOBS]
        )
        print_table(
            ["Job", "Time", "Share in checkpoints"],
            [cost(*each, folder) for each in longer.items()],
        )
