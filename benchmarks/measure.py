"""What the benchmarks share: timers, real data, and tables for the docs."""

import atexit
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd


def timed(function, repeats=5, clock=time.process_time):
    """Return the median seconds of several calls, and the last call's value."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        value = function()
        seconds.append(clock() - start)
    return statistics.median(seconds), value


def in_fresh_process(code):
    """Run code that prints numbers, and return them."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


@cache
def released_source(commit):
    """Return a folder with the package as it was at a commit. This needs the git history."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(
        ["git", "archive", commit, "src"], cwd=Path(__file__).parents[1]
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return Path(folder, "src")


def beside_release(code, commit="f45cae8", rounds=3):
    """Run code that prints times, by turns at a commit and today. Return the least of each."""
    then = f"import sys; sys.path.insert(0, {str(released_source(commit))!r})\n{code}"
    return np.min(
        [[in_fresh_process(each) for each in (then, code)] for _ in range(rounds)], axis=0
    )


def reference_data(name, kind="csv", **options):
    folder = os.environ.get("PRODFN_REFERENCE_DATA")
    if not folder:
        sys.exit(
            f"Set PRODFN_REFERENCE_DATA to a folder with {name}.{kind}; see docs/benchmarks.md."
        )
    read = pd.read_stata if kind == "dta" else pd.read_csv
    return read(Path(folder) / f"{name}.{kind}", **options)


def print_table(header, rows):
    """Print a Markdown table."""
    for cells in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
