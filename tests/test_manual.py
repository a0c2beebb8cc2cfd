"""The manual's own machinery, and the package in a Jupyter kernel. `make docs` runs these."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from prodfn.core import thresholds

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
ExtensionError = pytest.importorskip("sphinx.errors").ExtensionError
DOCS = Path(__file__).parents[1] / "docs"


def extension(name):
    return SimpleNamespace(**runpy.run_path(DOCS / "_extensions" / f"{name}.py"))


def run(code, folder):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    resources = {"metadata": {"path": folder}}
    nbclient.NotebookClient(notebook, timeout=600, resources=resources).execute()
    return notebook.cells[0].outputs


@pytest.mark.parametrize("file", sorted(DOCS.glob("[rt]*/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_with_its_outputs(file):
    cells = [x for x in nbformat.read(file, as_version=4).cells if x.cell_type == "code"]
    kinds = {kind for cell in cells for x in cell.outputs for kind in x.get("data", ())}
    assert all(cell.execution_count for cell in cells)
    assert "text/html" in kinds
    if file.parent.name == "tutorials":
        assert "image/png" in kinds
    else:
        assert any("assert " in cell.source for cell in cells)


def test_a_cell_may_warn_only_where_it_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONSTARTUP", str(DOCS / "_extensions" / "kernel.py"))
    warning = "import warnings; warnings.warn('<odd>')"
    (shown,) = run(f"{warning}  # warns", tmp_path)
    assert "&lt;odd&gt;" in shown.data["text/html"]
    for code in (warning, "0  # warns"):
        with pytest.raises(nbclient.exceptions.CellExecutionError, match="does not match"):
            run(code, tmp_path)


def test_stored_output_stands_in_for_absent_data_and_long_runs(tmp_path, monkeypatch):
    why_not_run, folder = extension("running").why_not_run, DOCS / "replications"
    monkeypatch.setenv("PRODFN_REFERENCE_DATA", str(tmp_path))
    assert "data" in why_not_run(folder / "bus-engines.ipynb")
    (tmp_path / "rust").mkdir()
    assert why_not_run(folder / "bus-engines.ipynb") is None
    assert "minutes" in why_not_run(folder / "learning-game.ipynb")
    assert why_not_run(folder / "learning-game.ipynb", runs_long=True) is None


def test_equations_are_typeset_or_refused():
    typeset = extension("mathematics").typeset
    assert "<mfrac>" in typeset(r"\frac{a}{b} < 1")
    with pytest.raises(ExtensionError, match="cannot be typeset"):
        typeset(r"\nosuchcommand")


def test_stan_shows_its_progress_in_a_notebook(tmp_path):
    code = """
import prodfn as pf
names = dict(output="q", flexible="v", state="k", spending="spend", price="p", initial="s")
model = pf.Experience(pf.simulate.experience_panel(firms=300, periods=8), **names)
pf.bayes.posterior(model, persistence=0.8, discount=0.95, components=2, draws=400, engine="stanli")
"""
    assert any("Stan: " in output.get("text", "") for output in run(code, tmp_path))


def test_the_manual_lists_every_threshold():
    table = extension("thresholds").tables()
    assert all(f"`{name}`" in table for name in vars(thresholds) if name.isupper())
    assert "| `FEW_CLUSTERS` | 30 | Errors that cluster" in table
