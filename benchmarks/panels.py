"""The time to read a million rows in several forms, and to follow a fit to a sorted frame."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import prodfn as pf
from benchmarks.measure import beside_release, print_table, timed

READING = """
import prodfn as pf
from benchmarks.measure import timed
frame = pf.simulate.acf_panel(design=2, firms=100_000).reset_index()
panel = lambda: pf.Panel(frame, firm="firm", time="year")
model = lambda: pf.OLS(panel(), output="y", free="l", state="k", controls="m")
for job in (panel, model, lambda: model().fit(se=None)):
    print(timed(job, 7)[0])
"""


def forms():
    frame = pf.simulate.acf_panel(design=2, firms=100_000).reset_index()
    frame["year"] += 1995
    ends = pd.to_datetime({"year": frame["year"], "month": 12, "day": 31})
    late = pd.to_timedelta(np.where(frame["firm"] % 3, 0, 31), unit="D")
    return {
        "Sorted, with whole numbers": frame,
        "Shuffled": frame.sample(frac=1, random_state=0),
        "Ids as text": frame.assign(firm="plant " + frame["firm"].astype(str)),
        "Dates": frame.assign(year=ends),
        "Fiscal year-ends that differ": frame.assign(year=ends + late),
    }


def main():
    warnings.simplefilter("ignore")
    rows, frames = [], forms()
    for name, frame in frames.items():
        seconds = timed(partial(pf.Panel, frame, firm="firm", time="year"), 7)[0]
        rows.append((f"`Panel`: {name[0].lower()}{name[1:]}", f"{seconds:.2f} s"))
    clean, shuffled = (pf.Panel(f, firm="firm", time="year") for f in [*frames.values()][:2])
    results = pf.LevinsohnPetrin(clean, output="y", free="l", state="k", proxy="m").fit()
    jobs = {
        "Markups": partial(pf.markups, results, shuffled, flexible="l", spending="m", revenue="y"),
        "Melitz-Polanec": partial(pf.melitz_polanec_decomposition, shuffled, results, size="y"),
    }
    for name, job in jobs.items():
        rows.append((f"{name}, shuffled after the fit", f"{timed(job, 3)[0]:.2f} s"))
    print_table(["A million rows", "Time"], rows)
    steps = ("The panel", "And a model of four columns", "And least squares, with every check")
    then, now = beside_release(READING)
    rows = zip(steps, map("{:.3f} s".format, now), strict=True)
    print_table(["Reading a clean million rows", "Time"], rows)
    print("Those times over the release's:", (now / then).round(2), file=sys.stderr)


if __name__ == "__main__":
    main()
