"""What the benchmarks share: timers, real data, and tables for the docs."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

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


def reference_data(name):
    folder = os.environ.get("PRODFN_REFERENCE_DATA")
    if not folder:
        sys.exit(f"Set PRODFN_REFERENCE_DATA to a folder with {name}.csv; see docs/benchmarks.md.")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def print_table(header, rows):
    """Print a Markdown table."""
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
