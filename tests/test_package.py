"""The package as a user meets it: its import, its examples and the code in its docs."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import prodfn as pf

ROOT = Path(__file__).parents[1]
PACKAGES = pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural
PUBLIC = {x: getattr(package, x) for package in PACKAGES for x in package.__all__}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
    for path in sorted((ROOT / "src").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def run(*arguments, folder=None):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_loads_nothing_heavy():
    loaded = run("-c", "import sys, prodfn; print(*sys.modules)").split()
    heavy = {"numba", "matplotlib", "statsmodels", "stanli", "cmdstanpy", "joblib", "scipy.stats"}
    assert not heavy & set(loaded)


def test_quickstart(tmp_path):
    printed = run(ROOT / "examples" / "quickstart.py", folder=tmp_path)
    assert re.search(r"n +\S+ +0\.199 +0\.881", printed)
    assert (tmp_path / "productivity.png").stat().st_size > 10_000


def test_the_readme_prints_what_it_shows(capsys):
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.findall(r"```(?:python|text)\n(.*?)```", readme, re.DOTALL)
    with pytest.warns(pf.IdentificationWarning, match="reject assumptions"):
        exec(code, {})
    assert shown.split() == capsys.readouterr().out.split()


@pytest.mark.parametrize(
    "name", ["quality_ladder", "own_learning_game", "remedies", "accounts_to_markups"]
)
@pytest.mark.slow
def test_an_example_runs_and_saves_its_figure(name, tmp_path):
    run(ROOT / "examples" / f"{name}.py", folder=tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "module",
    [pytest.param(x, marks=[pytest.mark.slow] * (".structural.rd." in x)) for x in WITH_EXAMPLES],
)
def test_the_examples_in_docstrings_run(module):
    found = doctest.testmod(
        importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert found.attempted
    assert not found.failed


@pytest.mark.parametrize("name", [x for x in PUBLIC if not inspect.ismodule(PUBLIC[x])])
def test_a_public_name_has_its_docstring_in_the_source(name):
    item = PUBLIC[name]
    written = ast.get_docstring(ast.parse(inspect.getsource(item)).body[0])
    assert written == inspect.cleandoc(item.__doc__)
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        assert "Examples\n" in written
    if inspect.isfunction(item) or hasattr(item, "fit"):
        section = re.search(r"Parameters\n-+\n(.*?)\n\n", written, re.DOTALL)[1]
        entries = re.findall(r"^\**(\w[^:\n]*?)(?: :|$)", section, re.MULTILINE)
        assert {x for entry in entries for x in entry.split(", ")} == set(
            inspect.signature(item).parameters
        )


def test_the_method_pages_name_code_that_exists():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    names = re.findall(r"`((?:estimators|equilibrium|structural|bayes|core)\.[\w.]+)` \|", pages)
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"prodfn.{name}").__doc__, name
