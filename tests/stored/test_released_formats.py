"""What a release stored still opens, and gives the numbers that it gave then."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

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
