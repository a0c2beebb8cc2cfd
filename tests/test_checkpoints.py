"""Every long job resumes to the same digits, and refuses a checkpoint that is not its own."""

import errno
import os
import shutil
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

import prodfn as pf
from prodfn import structural
from prodfn.core.jobs import checkpoint
from tests import long_jobs as jobs
from tests.designs import any_warning
from tests.stored import specimens

pytestmark = any_warning
SLOW_JOBS = (jobs.posterior, jobs.mixture)
each_job = pytest.mark.parametrize(
    "job",
    [pytest.param(x, marks=pytest.mark.slow) if x in SLOW_JOBS else x for x in jobs.JOBS],
    ids=lambda job: job.__name__,
)


@cache
def unbroken(job):
    start = time.monotonic()
    return job(None), time.monotonic() - start


@each_job
def test_an_interrupted_job_resumes_to_the_same_digits(job, tmp_path, monkeypatch):
    file, steps, progressed = tmp_path / "run.npz", [], checkpoint.Checkpoint.progressed

    def interrupted(self):
        progressed(self)
        steps.append(1)
        # Runs get ever longer, and so end in every stage.
        if len(steps) & (len(steps) - 1) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "progressed", interrupted)
    for attempt in range(20):
        try:
            assert_array_equal(job(file), unbroken(job)[0])
            break
        except KeyboardInterrupt:
            assert attempt < 19
    assert attempt > 1
    assert [each.name for each in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("job", [jobs.study, jobs.laplace])
def test_a_killed_job_resumes(job, tmp_path):
    expected, seconds = unbroken(job)
    for share in (0.4, 0.5):
        jobs.killed_after(share * seconds, job, tmp_path / "run.npz")
    assert_array_equal(job(tmp_path / "run.npz"), expected)
    assert len(list(tmp_path.iterdir())) == 1


def bent(params, rng):
    return jobs.curved(params, rng) | {"c": 1 + max(params["y"] - 2.15, 0)}


def capped(params):
    return 0.0 if params["y"] < 2.1 else -np.inf


@pytest.mark.parametrize(
    ("job", "before", "after", "cause"),
    [
        (jobs.bootstrap, {}, {"data": 1}, "the data"),
        (jobs.bootstrap, {}, {"degree": 3}, "the model"),
        (jobs.bootstrap, {}, {"seed": 1}, "seed"),
        (jobs.bootstrap, {}, {"cluster": "industry"}, "clusters"),
        (jobs.groups, {}, {"data": 1}, "the data"),
        (jobs.groups, {}, {"degree": 3}, "the options"),
        (jobs.study, {}, {"degree": 3}, "the model"),
        (jobs.study, {}, {"level": 0.9}, "level"),
        (jobs.moments, {}, {"power": 2}, "the data"),
        (jobs.msm, {}, {"simulate": bent}, "the simulator"),
        (jobs.msm, {}, {"starts": 1}, "starts"),
        (jobs.laplace, {}, {"simulate": bent}, "the simulator"),
        (jobs.laplace, {}, {"start": {"x": -1, "y": 2}}, "start"),
        (jobs.laplace, {}, {"prior": capped}, "the prior"),
        (jobs.laplace, {"prior": capped}, {}, "the prior"),
        (jobs.posterior, {}, {"data": 1}, "the bounds in the data"),
        (jobs.mixture, {}, {"chains": 3}, "chains"),
        (jobs.sweep, {}, {"scale": 1.001}, "the game's equations"),
        (jobs.entry, {}, {"method": "npl"}, "the estimates"),
    ],
)
@pytest.mark.slow
def test_another_problems_checkpoint_is_refused_and_kept(job, before, after, cause, tmp_path):
    file = tmp_path / "run.npz"
    job(file, **before)
    saved = file.read_bytes()
    with pytest.raises(pf.FormatError, match=f"differs in: {cause}"):
        job(file, **after)
    assert file.read_bytes() == saved


def test_a_checkpoint_of_another_kind_is_refused(tmp_path):
    jobs.msm(tmp_path / "run.npz")
    with pytest.raises(pf.FormatError, match="holds a MSM checkpoint"):
        jobs.bootstrap(tmp_path / "run.npz")


def test_a_released_checkpoint_is_verified_too(tmp_path):
    file = shutil.copy(Path(__file__).parent / "stored/version_1/chain_checkpoint.npz", tmp_path)

    def moved(params, rng):
        return specimens.normal_moments(params + 0.01, rng)

    with pytest.raises(pf.FormatError, match="the simulator"):
        structural.Laplace(moved, **specimens.moment_problem()).fit(checkpoint=file)
    longer = specimens.laplace(400, file)
    assert_array_equal(specimens.laplace(400, file).draws, longer.draws)


def test_a_bootstrap_grows_or_shrinks_on_the_same_file(tmp_path):
    whole = unbroken(jobs.bootstrap)[0]
    for reps in (130, 450, 200):
        assert_array_equal(jobs.bootstrap(tmp_path / "run.npz", reps=reps), whole[:reps])


@pytest.mark.parametrize("job", [jobs.study, jobs.laplace, jobs.sweep])
def test_failed_writes_warn_once_and_a_read_only_run_opens(job, tmp_path, monkeypatch):
    file, replace, failures = tmp_path / "run.npz", os.replace, [1, 1]

    def full(source, target):
        if failures and failures.pop():
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr(checkpoint, "_SHARE_OF_TIME", 0.9)
    monkeypatch.setattr(os, "replace", full)
    with pytest.warns(pf.ProdfnWarning) as caught:
        assert_array_equal(job(file), unbroken(job)[0])
    assert sum("could not be written" in str(each.message) for each in caught) == 1

    monkeypatch.setattr(checkpoint, "write_archive", None)
    monkeypatch.setattr(os, "access", lambda path, mode: not mode & os.W_OK)
    assert_array_equal(job(file), unbroken(job)[0])


@given(
    arrays.arrays(st.sampled_from([float, int, bool]), arrays.array_shapes(min_side=0)),
    st.floats(),
    st.text(),
)
def test_outcomes_are_stored_exactly(array, number, text):
    found = checkpoint.decode(checkpoint.encode([array, number, text, None]))
    np.testing.assert_equal(found, [array, number, text, None])
    assert found[0].dtype == array.dtype
