"""What a release stored still opens, and gives the numbers that it gave then."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn import equilibrium as eq
from tests.designs import any_warning
from tests.stored import later_specimens, specimens, third_specimens

pytestmark = any_warning
FIRST, SECOND, THIRD = FOLDERS = [Path(__file__).parent / f"version_{n}" for n in (1, 2, 3)]
READINGS = specimens.READINGS | later_specimens.READINGS | third_specimens.READINGS
JOBS = later_specimens.JOBS | third_specimens.JOBS
THEN = {at: json.loads((at / "readings.json").read_text(encoding="utf-8")) for at in FOLDERS}
PICKLES = [(at, name) for at in FOLDERS for name in READINGS if name in THEN[at]]
RESULTS = [
    (at, name)
    for at, name in PICKLES
    if not name.endswith(
        ("panel", "comparison", "_model", "_problem", "neutrality", "decomposition")
    )
]


def short(value):
    return getattr(value, "name", None)


def assert_as_then(folder, name, specimen):
    # Some readings, such as bounds, are computed on opening, by today's NumPy.
    now = specimens.flat(READINGS[name](specimen))
    assert_allclose(now, THEN[folder][name], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("folder", "name"), PICKLES, ids=short)
def test_a_pickle_opens_whole_and_can_be_stored_again(folder, name):
    specimen = later_specimens.stored(name, folder)
    assert_as_then(folder, name, specimen)
    assert repr(specimen)
    if hasattr(specimen, "summary"):
        assert specimen.summary()
    if hasattr(specimen, "plot"):
        specimen.plot()
    assert_as_then(folder, name, pickle.loads(pickle.dumps(specimen)))


@pytest.mark.parametrize(
    "file", [file for at in FOLDERS for file in at.glob("*.npz") if "_" not in file.stem], ids=short
)
def test_a_saved_file_loads(file):
    assert_as_then(file.parent, file.stem, eq.load(file))


@pytest.mark.parametrize("folder", FOLDERS, ids=short)
def test_checkpoints_of_sweeps_and_chains_resume(folder, tmp_path):
    sweep, chain = (
        shutil.copy(folder / f"{name}_checkpoint.npz", tmp_path) for name in ("counts", "chain")
    )
    assert_as_then(folder, "counts", specimens.counts(sweep))
    assert_as_then(folder, "laplace", specimens.laplace(200, chain))


@pytest.mark.filterwarnings("ignore:numpy.core")  # old NumPy pickled the groups' results
@pytest.mark.parametrize(
    ("folder", "name"),
    [(at, x) for at in FOLDERS for x in JOBS if f"{x} job" in THEN[at]],
    ids=short,
)
def test_a_finished_checkpoint_resumes_with_no_new_work(folder, name, tmp_path):
    released = folder / f"{name}_checkpoint.npz"
    file = Path(shutil.copy(released, tmp_path))
    found = JOBS[name](folder, file)
    assert_allclose(specimens.flat([found]), THEN[folder][f"{name} job"], rtol=1e-5, atol=1e-7)
    # A search's points differ in their last digits from NumPy to NumPy, and a solve may save anew.
    if name not in ("msm", "route", "solve"):
        assert file.read_bytes() == released.read_bytes()


@pytest.mark.parametrize(("folder", "name"), RESULTS, ids=short)
def test_all_results_are_alike_and_exported(folder, name):
    results = later_specimens.stored(name, folder)
    assert results.converged in (True, False)
    assert all(isinstance(warning, pf.ProdfnWarning) for warning in results.warnings)
    if hasattr(results, "params"):
        assert results.std_errors.shape == results.params.shape
        assert len(results.conf_int(0.9))
    packages = pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural
    public = [getattr(package, each) for package in packages for each in package.__all__]
    is_fit = isinstance(results, pf.Results)
    assert type(results) in public or (is_fit and type(results).__base__ in public)
