"""The package as a user meets it: its import, its examples and the code in its docs."""

import ast
import doctest
import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
import warnings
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


def texts(*patterns):
    return [path.read_text("utf-8") for pattern in patterns for path in ROOT.glob(pattern)]


def test_equations_have_labels_and_the_code_cites_only_those():
    pages = "".join(texts("docs/*.md"))
    labels = re.findall(r"^\$\$ \(([\w-]+)\)$", pages, re.MULTILINE)
    assert len(set(labels)) == len(labels) == len(re.findall(r"^\$\$$", pages, re.MULTILINE))
    cited = set(re.findall(r":eq:`(.*?)`", "".join(texts("src/**/*.py"))))
    assert len(cited) > 30
    assert cited <= set(labels)


def test_each_work_cited_in_plain_text_is_in_the_bibliography():
    (entries,) = texts("docs/bibliography.bib")
    known = set(re.findall(r"author = .*?(\w+)}+,.*?year = {(\d+)}", entries, re.DOTALL))
    prose = " ".join(texts("src/**/*.py", "examples/*.py"))
    for notebook in map(json.loads, texts("docs/*/*.ipynb")):
        prose += "".join(
            "".join(x["source"]) for x in notebook["cells"] if x["cell_type"] == "markdown"
        )
    cited = set(re.findall(r"\b([A-Z]\w+)(?:'s?)?\s+\(?((?:19|20)\d\d)[),;]", prose))
    assert len(cited) > 40
    assert cited - known == set()


def test_the_reference_lists_every_public_name():
    (page,) = texts("docs/reference/index.rst")
    names = sorted(name for name, item in PUBLIC.items() if not inspect.ismodule(item))
    assert sorted(re.findall(r"^   (\w+)$", page, re.MULTILINE)) == names


def test_docstrings_give_the_defaults_of_the_code():
    classes = [x for x in PUBLIC.values() if inspect.isclass(x)]
    methods = [f for x in classes for _, f in inspect.getmembers(x, inspect.isfunction)]
    checked = 0
    for item in {*classes, *methods, *filter(inspect.isfunction, PUBLIC.values())}:
        section = re.search(r"Parameters\n-+\n(.*?)(\n\n|$)", inspect.getdoc(item) or "", re.DOTALL)
        entries = re.findall(
            r"^(\w[\w, ]*) : .*, default (.*)$", section[1] if section else "", re.M
        )
        for names, text in entries:
            stated = eval(
                re.sub(r"(?<=\d),(?=\d{3})", "", text), dict(vars(inspect.getmodule(item)))
            )
            for name in names.split(", "):
                assert inspect.signature(item).parameters[name].default == stated, (item, name)
                checked += 1
    assert checked > 150


def test_a_deprecation_that_our_own_call_causes_is_an_error():
    with pytest.raises(DeprecationWarning):
        warnings.warn_explicit("Old", DeprecationWarning, "file", 1, module="prodfn.core.types")
