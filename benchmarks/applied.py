"""Wooldridge beside statspai, and GNR and the S-set on real data."""

import warnings

import numpy as np
import pandas as pd
import statspai

import prodfn as pf
from benchmarks.measure import print_table, reference_data
from tests.designs import weak_coverage

CHILE = {"output": "Y", "free": ["fX1", "fX2"], "state": ["sX"], "proxy": "pX"}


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    real_data()
    robust, wald = np.mean([weak_coverage(seed) for seed in range(1000)], axis=0)
    print(
        f"In 1,000 weakly identified panels the S-set covers {robust:.1%}, and Wald {wald:.1%}.\n"
    )
