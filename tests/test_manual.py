"""The manual's own machinery, and the package in a Jupyter kernel. `make docs` runs these."""

import inspect
import pkgutil
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from prodfn.core import thresholds

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
PluginError = pytest.importorskip("mkdocs.exceptions").PluginError
DOCS = Path(__file__).parents[1] / "docs"


def hook(name):
    return SimpleNamespace(**runpy.run_path(DOCS / "hooks" / f"{name}.py"))


@pytest.mark.parametrize("file", sorted(DOCS.glob("tutorials/*.ipynb")), ids=lambda x: x.stem)
def test_a_tutorial_is_stored_with_its_plots_and_tables(file):
    cells = nbformat.read(file, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert {"image/png", "text/html"} <= {kind for x in outputs for kind in x.get("data", ())}


def test_a_page_shows_its_outputs_and_may_warn_only_where_it_says_so(tmp_path):
    blocks = ["6 * 7", "warnings.warn('odd')", "warnings.warn('odd')  # warns", "0  # warns"]
    page, running = tmp_path / "page.md", hook("running")
    page.write_text("".join(f"Prose.\n```python\n{x}\n```\n" for x in blocks), "utf-8")
    notebook = running.executed(page)
    assert notebook.cells[1].outputs[0].data["text/plain"] == "42"
    assert running.stale_warnings(notebook) == blocks[1::2]
    page.write_text("```python\n1 / 0\n```\n", "utf-8")
    with pytest.raises(PluginError, match="ZeroDivisionError"):
        running.executed(page)


def test_equations_are_typeset_or_refused():
    typeset = hook("mathematics").on_page_content
    assert "<mfrac>" in typeset(r'<span class="arithmatex">\(\frac{a}{b} &lt; 1\)</span>')
    with pytest.raises(PluginError, match="cannot be typeset"):
        typeset(r'<div class="arithmatex">\[\nosuchcommand\]</div>')


def test_citations_are_linked_or_refused():
    page = SimpleNamespace(url="proxy.html", file=SimpleNamespace(src_uri="proxy.md"))
    link = hook("citations").on_page_content
    assert 'href="bibliography.html#Pakes1996"' in link("Olley and Pakes (1996)", page)
    with pytest.raises(PluginError, match="lacks"):
        link("Olley and Pakes (1906)", page)


def test_the_reference_shows_the_defaults_of_the_code():
    griffe = pytest.importorskip("griffe")
    package = griffe.load(
        "prodfn",
        search_paths=[DOCS.parent / "src"],
        extensions=griffe.load_extensions(hook("parameters").SeparateEntries),
        docstring_parser="numpy",
        docstring_options={"warnings": False},
    )

    def entries(item):
        for section in item.docstring.parsed if item.docstring else ():
            if section.kind.value == "parameters":
                yield from ((item, x) for x in section.value if x.default is not None)
        for member in item.members.values():
            if not member.is_alias:
                yield from entries(member)

    shown = [(item, x) for item, x in entries(package) if not x.name.startswith("*")]
    assert len(shown) > 300
    for item, entry in shown:
        real = inspect.signature(pkgutil.resolve_name(item.path)).parameters[entry.name].default
        text = re.sub(r"(?<=\d),(?=\d{3})", "", str(entry.default))
        names = vars(pkgutil.resolve_name(item.module.path))
        assert eval(text, dict(names)) == real, (item.path, entry.name)


def test_stan_shows_its_progress_in_a_notebook(tmp_path):
    code = """
import prodfn as pf
names = dict(output="q", flexible="v", state="k", spending="spend", price="p", initial="s")
model = pf.Experience(pf.simulate.experience_panel(firms=300, periods=8), **names)
pf.bayes.posterior(model, persistence=0.8, discount=0.95, components=2, draws=400, engine="stanli")
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any("Stan: " in output.get("text", "") for output in notebook.cells[0].outputs)


def test_the_manual_lists_every_threshold():
    table = hook("thresholds").on_page_markdown("<!-- thresholds -->")
    assert all(f"`{name}`" in table for name in vars(thresholds) if name.isupper())
    assert "| `FEW_CLUSTERS` | 30 | Errors that cluster" in table
