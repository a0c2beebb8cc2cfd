"""What a release stored still opens, and gives the numbers that it gave then."""

import gzip
import importlib
import json
import pickle
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn import equilibrium as eq
from tests.designs import any_warning
from tests.stored import specimens

pytestmark = any_warning
FOLDER = Path(__file__).parent / "version_1"
THEN = json.loads((FOLDER / "readings.json").read_text(encoding="utf-8"))


def opened(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def assert_as_then(name, specimen):
    # Some readings, such as bounds, are computed on opening, by today's NumPy.
    assert_allclose(specimens.numbers(name, specimen), THEN[name], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", specimens.READINGS)
def test_a_pickle_opens_whole_and_can_be_stored_again(name):
    specimen = opened(name)
    assert_as_then(name, specimen)
    assert repr(specimen)
    if hasattr(specimen, "summary"):
        assert specimen.summary()
    if hasattr(specimen, "plot"):
        specimen.plot()
    assert_as_then(name, pickle.loads(pickle.dumps(specimen)))


@pytest.mark.parametrize("name", ["equilibrium", "path"])
def test_a_saved_file_loads(name):
    assert_as_then(name, eq.load(FOLDER / f"{name}.npz"))


def test_checkpoints_resume(tmp_path):
    sweep, chain = (
        shutil.copy(FOLDER / f"{name}_checkpoint.npz", tmp_path) for name in ("counts", "chain")
    )
    assert_as_then("counts", specimens.counts(sweep))
    assert_as_then("laplace", specimens.laplace(200, chain))


@pytest.mark.parametrize(
    "name", sorted(set(specimens.READINGS) - {"panel", "acf_model", "comparison"})
)
def test_all_results_are_alike_and_exported(name):
    results = opened(name)
    assert results.converged in (True, False)
    assert all(isinstance(warning, pf.ProdfnWarning) for warning in results.warnings)
    if hasattr(results, "params") or name == "rd":
        assert results.std_errors.shape == results.params.shape
        assert len(results.conf_int(0.9))
    packages = pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural
    assert type(results) in [getattr(p, each) for p in packages for each in p.__all__]


def test_a_module_that_has_moved_still_imports():
    from prodfn.estimators.proxy.first_stage import FirstStage
    from prodfn.estimators.proxy.robust_set import RobustSet

    assert (FirstStage, RobustSet) == (pf.FirstStage, pf.RobustSet)


def test_the_released_modules_of_core_still_import():
    released = {
        "archive": "read_archive", "arguments": "check_choice", "chains": "r_hat",
        "chebyshev": "interpolation_weights", "checks": "check_enough_lags",
        "columns": "as_numbers",
        "differences": "central_differences", "docstrings": "with_parameters_of",
        "errors": "DataError", "extremes": "RegionSearch", "gmm": "ChiSquareTest",
        "groups": "split_rows", "inference": "Inference", "jit": "kernel", "memory": "check_memory",
        "newton": "find_minima", "panel": "Panel", "parallel": "map_in_batches",
        "parameters": "Parametrized", "polynomial": "polynomial_basis", "regression": "Projection",
        "resampling": "spawn_seeds", "sample": "Sample", "stored": "Stored",
    }  # fmt: skip
    for module, name in released.items():
        assert callable(getattr(importlib.import_module(f"prodfn.core.{module}"), name))
