"""Checkpoints belong to one job, caches never change a result, and workers leave no trace."""

import ctypes
import faulthandler
import importlib
import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import prodfn as pf
from prodfn.core import kernel_cache
from prodfn.core.jit import uninterrupted
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.jobs.parallel import map_in_batches
from prodfn.core.statistics.chains import to_arviz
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


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """Return a function that writes a helper, and runs a kernel of another file as if anew."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    head = "from prodfn.core.jit import inlined, kernel\n"
    text = "from its_helper import SHIFT, scaled\n@kernel\ndef run(x): return scaled(x) + SHIFT\n"
    (tmp_path / "a_kernel.py").write_text(head + text, "utf-8")

    def run(factor, shift=0):
        text = f"SHIFT = {shift}\n@inlined\ndef scaled(x): return {factor} * x\n"
        (tmp_path / "its_helper.py").write_text(head + text, "utf-8")
        kernel_cache._file_digest.cache_clear()
        importlib.invalidate_caches()
        compiled = importlib.import_module("a_kernel").run
        found = compiled(10), bool(compiled.stats.cache_hits)
        del sys.modules["a_kernel"], sys.modules["its_helper"]
        return found

    return run


def test_a_kernel_is_compiled_again_when_anything_in_it_changes(kernels):
    assert [kernels(2), kernels(2), kernels(3), kernels(3, 1)] == [
        (20, False), (20, True), (30, False), (31, False)
    ]  # fmt: skip


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda x: x[:50], lambda x: x[:-99] + bytes(60) + x[-39:]])
def test_a_damaged_cache_costs_one_compilation(kernels, tmp_path, suffix, damage):
    kernels(2)
    (file,) = tmp_path.glob(f"**/*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [kernels(2), kernels(2)] == [(20, False), (20, True)]


def test_a_write_that_fails_halfway_leaves_no_old_kernel_under_the_new_key(
    kernels, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError("No space left on device")

    kernels(2)
    next(tmp_path.glob("**/*.nbi")).unlink()
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    assert [kernels(3), kernels(3)] == [(30, False), (30, False)]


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


def test_a_name_with_a_slash_goes_into_arviz():
    with pytest.warns(pf.ProdfnWarning, match="'I/K'.*'I_over_K'"):
        found = to_arviz({"I/K": np.ones((2, 5))}, {})
    assert list(found["posterior"].data_vars) == ["I_over_K"]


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


def test_a_kernel_is_compiled_again_when_a_tuple_in_another_file_changes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    code = "import its_pair\nfrom its_pair import Pair\nfrom prodfn.core.jit import kernel\n"
    code += "@kernel\ndef reads(x): return x.low\n@kernel\ndef makes(x): return Pair(x, 2).low\n"
    (tmp_path / "with_pairs.py").write_text(code, "utf-8")
    for fields, expected in ((["low", "high"], 1), (["high", "low"], 2)):
        text = f"import collections\nPair = collections.namedtuple('Pair', {fields})\n"
        (tmp_path / "its_pair.py").write_text(text, "utf-8")
        importlib.invalidate_caches()
        module = importlib.import_module("with_pairs")
        assert (module.reads(module.Pair(1, 2)), module.makes(1)) == (expected, expected)
        del sys.modules["with_pairs"], sys.modules["its_pair"]


@posix
def test_a_kernel_leaves_the_systems_handler_of_ctrl_c_in_place():
    def handler():
        action = ctypes.create_string_buffer(256)
        ctypes.CDLL(None).sigaction(int(signal.SIGINT), None, action)
        return action.raw[:8]

    # Like polars, this sets a handler that Python does not see.
    faulthandler.register(signal.SIGINT, file=sys.__stderr__)
    try:
        before, during, after = handler(), uninterrupted(handler)(), handler()
    finally:
        faulthandler.unregister(signal.SIGINT)
    assert before == after != during


def test_a_covariance_from_a_search_may_differ_in_its_last_digits(tmp_path):
    def fit(variance):
        data = {"moments": {"mean": 2.0}, "moments_cov": [[variance]], "simulations": 10}
        problem = pf.structural.MSM(lambda x, rng: {"mean": x["a"]}, **data, bounds={"a": (0, 9)})
        return problem.fit(checkpoint=tmp_path / "run.npz").params["a"]

    assert fit(0.01) == pytest.approx(fit(0.01 + 1e-9))
    with pytest.raises(pf.FormatError, match="moments_cov"):
        fit(0.0101)
