"""The package as a user meets it: its import, its examples and the code in its docs."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs_and_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, block in re.findall(
        r"```(python|text)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            capsys.readouterr()
            exec(block, names)
        else:
            assert " ".join(block.split()) in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "name",
    [
        "paper",
        "dynamic_panel",
        "experience",
        "quantiles",
        "quality_ladder",
        "learning_game",
        "own_learning_game",
        "rd_policy",
    ],
)
def test_an_example_runs_and_saves_its_figure(name, tmp_path):
    run(ROOT / "examples" / f"{name}.py", folder=tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
def test_the_examples_in_docstrings_run():
    sources = (path for path in (ROOT / "src").rglob("*.py") if ">>>" in path.read_text("utf-8"))
    for path in sources:
        name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        assert doctest.testmod(importlib.import_module(name)).failed == 0, name
