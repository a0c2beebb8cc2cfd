"""Wooldridge beside statspai, GNR and the S-set on real data, and fits for 200 industries."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statspai

import prodfn as pf
from benchmarks.measure import print_table, reference_data, timed
from tests.designs import weak_coverage

CHILE = {"output": "Y", "free": ["fX1", "fX2"], "state": ["sX"], "proxy": "pX"}
SPEC = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
INDUSTRIES, SAMPLED = 200, 10


def cells(fit):
    return ", ".join(
        f"{b:.5f} ({se:.4f})" for b, se in zip(fit.params, fit.std_errors, strict=True)
    )


def real_data():
    frame = reference_data("chilean")
    chile = pf.Panel(frame, firm="idvar", time="timevar")
    colombia = pf.Panel(reference_data("colombian"), firm="id", time="year")
    theirs = statspai.wooldridge_prod(frame, **CHILE, panel_id="idvar", time="timevar")
    shares = pf.GNR(colombia, output="RGO", flexible="RI", state=["L", "K"], share="share")
    rows = [
        ("Wooldridge, Chile", cells(pf.Wooldridge(chile, **CHILE).fit())),
        ("The same in statspai", cells(theirs)),
        ("GNR, Colombia", cells(shares.fit())),
    ]
    print_table(["Fit", "Elasticities and errors"], rows)
    model = pf.ACF(chile, **CHILE, degree=2)
    ends = pd.concat([model.robust_set(progress=False).table, model.fit().conf_int()], axis=1)
    rows = [
        (name, f"{a:.2f} to {b:.2f}", f"{c:.2f} to {d:.2f}")
        for name, a, b, c, d in ends.itertuples()
    ]
    print_table(["ACF, Chile", "95% S-set", "Wald"], rows)


def industries():
    frame = pf.simulate.acf_panel(2, firms=250 * INDUSTRIES).reset_index()
    frame["industry"] = frame["firm"] % INDUSTRIES
    pairs = [
        (pf.LevinsohnPetrin, statspai.levinsohn_petrin),
        (pf.ACF, statspai.ackerberg_caves_frazer),
    ]
    seconds = []
    for ours, theirs in pairs:

        def grouped(ours=ours, n_jobs=1):
            panel = pf.Panel(frame, firm="firm", time="year")
            return pf.fit_by_group(
                ours, panel, by="industry", **SPEC, n_jobs=n_jobs, progress=False
            ).table

        def looped(theirs=theirs):
            for _, rows in frame[frame["industry"] < SAMPLED].groupby("industry"):
                theirs(rows, **SPEC, panel_id="firm", time="year")

        grouped(n_jobs=-1)  # starts the workers
        wall = timed(partial(grouped, n_jobs=-1), 1, time.perf_counter)[0]
        seconds.append([timed(grouped, 1)[0], wall, timed(looped, 1)[0] * INDUSTRIES / SAMPLED])
    rows = [
        (
            name,
            f"{one:.1f} s",
            f"{wall:.1f} s",
            f"{peer:.1f} s",
            f"{peer / one:.0f}× and {peer / wall:.0f}×",
        )
        for name, (one, wall, peer) in zip(
            ["LP", "ACF", "Both"], [*seconds, np.sum(seconds, axis=0)], strict=True
        )
    ]
    print_table(["200 industries", "prodfn", "On all cores, wall time", "statspai", "Ratios"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    real_data()
    robust, wald = np.mean([weak_coverage(seed) for seed in range(1000)], axis=0)
    print(
        f"In 1,000 weakly identified panels the S-set covers {robust:.1%}, and Wald {wald:.1%}.\n"
    )
    industries()
