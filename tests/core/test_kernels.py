"""The kernels' cache never changes a result."""

import ctypes
import faulthandler
import importlib
import os
import signal
import sys

import pytest

from prodfn.core import kernel_cache
from prodfn.core.jit import uninterrupted

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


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
