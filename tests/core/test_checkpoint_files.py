"""A checkpoint belongs to one job, and its file is written safely."""

import json
import os
import shutil
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import prodfn as pf
from prodfn.core.jobs.checkpoint import digest
from tests.designs import any_warning, panel_of
from tests.stored import later_specimens
from tests.stored.test_released_formats import SECOND

OLS = {"output": "y", "free": "l", "state": "k"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


def groups(frame, file, estimator=pf.LevinsohnPetrin, **options):
    spec = OLS | {"proxy": "m", "controls": {"wage"}, "fit": {"se": None}} | options
    return pf.fit_by_group(estimator, panel_of(frame), by="industry", checkpoint=file, **spec)


@any_warning
def test_groups_resume_only_what_is_their_own(firms, tmp_path):
    file, one_row = tmp_path / "groups.npz", firms.index == 700
    first, stored = groups(firms, file), file.read_bytes()
    changes = {
        "the estimator": (firms, {"estimator": pf.OlleyPakes}),
        "the options": (firms, {"starts": 31}),
        "the columns": (firms.assign(wage=firms.wage + 1e-9 * one_row), {}),
        "the labels": (firms.assign(firm=firms.firm + 1), {}),
    }
    for cause, (frame, options) in changes.items():
        with pytest.raises(pf.FormatError, match=f"differs in: {cause}\\."):
            groups(frame, file, **options)
    alike = {"free": ["l"], "starts": 32, "fit": {"se": None, "n_jobs": 1}}
    assert groups(firms.assign(unused=1), file, **alike).params.equals(first.params)
    assert file.read_bytes() == stored


@any_warning
def test_a_users_own_function_may_read_any_column(firms, tmp_path):
    own = partial(pf.LevinsohnPetrin, motion_variables="export")
    groups(firms, tmp_path / "groups.npz", own)
    with pytest.raises(pf.FormatError, match="the columns"):
        groups(firms.assign(export=firms.export + 1e-9), tmp_path / "groups.npz", own)


@any_warning
@pytest.mark.filterwarnings("ignore:numpy.core")
def test_a_released_checkpoint_of_groups_says_what_it_cannot_vouch_for(tmp_path):
    file = shutil.copy(SECOND / "groups_checkpoint.npz", tmp_path)
    with pytest.warns(pf.ProdfnWarning, match="did not record the estimator"):
        later_specimens.JOBS["groups"](SECOND, file)


def draws(firms, file, reps=10, **options):
    return (
        pf.OLS(panel_of(firms), **OLS)
        .fit(se="bootstrap", reps=reps, checkpoint=file, **options)
        .draws
    )


@posix
def test_a_save_keeps_the_mode_follows_a_link_and_knows_the_home_folder(
    firms, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    link.symlink_to(real)
    draws(firms, "~/link.npz")
    real.chmod(0o640)
    size = real.stat().st_size
    draws(firms, "~/link.npz", reps=30)
    assert link.is_symlink()
    assert (real.stat().st_mode & 0o777, real.stat().st_size > size) == (0o640, True)
    game = pf.equilibrium.EntryGame(fixed_profit=(-1.0,))
    pf.equilibrium.pakes_mcguire(game).save("~/found.npz")
    assert pf.equilibrium.load("~/found.npz").converged


def test_a_job_saves_beside_a_file_that_another_has_written_meanwhile(firms, tmp_path):
    file, others = tmp_path / "draws.npz", []

    class Overtaken(pf.OLS):
        def estimate_draws(self, samples, estimate):
            others[:] = others or [draws(firms, file, seed=7)]
            return super().estimate_draws(samples, estimate)

    with pytest.warns(pf.ProdfnWarning, match="Another job has written"):
        own = Overtaken(panel_of(firms), **OLS).fit(se="bootstrap", reps=10, checkpoint=file).draws
    (beside,) = set(tmp_path.iterdir()) - {file}
    assert draws(firms, file, seed=7).equals(others[0])
    assert draws(firms, beside).equals(own)


@posix
def test_a_new_checkpoint_is_private_and_a_saved_equilibrium_is_not(firms, tmp_path):
    before = os.umask(0o022)
    try:
        draws(firms, tmp_path / "draws.npz")
        game = pf.equilibrium.EntryGame(fixed_profit=(-1.0,))
        pf.equilibrium.pakes_mcguire(game).save(tmp_path / "found.npz")
    finally:
        os.umask(before)
    modes = {file.name: file.stat().st_mode & 0o777 for file in tmp_path.iterdir()}
    assert modes == {"draws.npz": 0o600, "found.npz": 0o644}


def test_a_save_waits_for_a_brief_lock(firms, tmp_path, monkeypatch):
    real, refusals = os.replace, [PermissionError(13, "Access is denied")] * 2

    def replace(*paths):
        if refusals:
            raise refusals.pop()
        real(*paths)

    monkeypatch.setattr(os, "replace", replace)
    draws(firms, tmp_path / "draws.npz")
    assert [file.name for file in tmp_path.iterdir()] == ["draws.npz"]


def rounded_otherwise(frame):
    """Move half of the decimals by their last bit, as another processor's logarithm does."""
    values, rng = frame[["y", "l", "k", "m", "wage"]], np.random.default_rng(0)
    toward = values + rng.integers(-1, 2, values.shape)
    return frame.assign(**np.nextafter(values, toward))


def simulated_moments(frame, file):
    def simulate(params, rng):
        return {"y": params["mean"], "l": params["mean"] / 2}

    moments = pf.structural.data_moments(panel_of(frame), lambda x: x[["y", "l"]].mean(), reps=9)
    problem = pf.structural.Laplace(simulate, **moments._asdict(), bounds={"mean": (-1, 1)})
    return problem.fit(draws=40, warmup=0, checkpoint=file)


def whole_analysis(frame, file):
    return pf.bootstrap(lambda x: x[["y", "k"]].std(), panel_of(frame), reps=6, checkpoint=file)


@any_warning
@pytest.mark.parametrize("job", [draws, groups, simulated_moments, whole_analysis])
def test_a_checkpoint_resumes_on_another_processor_and_not_on_other_data(firms, tmp_path, job):
    file = tmp_path / "run.npz"
    job(firms, file)
    before = file.read_bytes()
    job(rounded_otherwise(firms), file)
    assert file.read_bytes() == before
    with pytest.raises(pf.FormatError, match="another problem"):
        job(firms.assign(y=firms["y"] + 1e-3 * (firms.index == 7)), file)


@given(seed=st.integers(0, 999), size=st.integers(2, 50_000), power=st.integers(-9, 9))
def test_a_fingerprint_sees_a_small_change_in_any_unit_and_no_rounding(seed, size, power):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=size) * 10.0**power
    stored = json.loads(json.dumps(digest(values).stored()))
    assert digest(values * (1 + 2e-16 * rng.integers(-2, 3, size))).matches(stored)
    assert not digest(values + 1e-7 * 10.0**power * (np.arange(size) == size // 2)).matches(stored)
    assert not digest(np.roll(values, 1)).matches(stored)
    assert not digest(np.append(np.nan, values[1:])).matches(stored)


def test_a_covariance_from_a_search_may_differ_in_its_last_digits(tmp_path):
    def fit(variance):
        data = {"moments": {"mean": 2.0}, "moments_cov": [[variance]], "simulations": 10}
        problem = pf.structural.MSM(lambda x, rng: {"mean": x["a"]}, **data, bounds={"a": (0, 9)})
        return problem.fit(checkpoint=tmp_path / "run.npz").params["a"]

    assert fit(0.01) == pytest.approx(fit(0.01 + 1e-9))
    with pytest.raises(pf.FormatError, match="moments_cov"):
        fit(0.0101)
