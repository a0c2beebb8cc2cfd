"""What each second implementation gains: the same job with it, and with it switched off."""

import warnings
from unittest.mock import patch

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table, timed
from prodfn.estimators.second_stage.stage import 
from prodfn.estimators.proxy.estimator import ProxyEstimator
from prodfn.estimators.proxy.joint_equations import PowerMoments
from prodfn.estimators.second_stage import survival
from tests.designs import SPEC, panel_of, rich_panel

DRAWS = {"se": "bootstrap", "progress": False, "checks": False}


def gross_output(firms):
    frame = pf.simulate.experience_panel(firms=firms, experience=0, price_sd=0)
    noise = np.random.default_rng(0).normal(size=len(frame))
    frame = frame.assign(share=frame["spend"] - frame["q"], l=0.5 * frame["k"] + noise)
    return lambda **options: pf.GNR(
        frame, output="q", flexible="v", state=["k", "l"], share="share"
    ).fit(**options)


def jobs():
    groups = pf.simulate.acf_panel(firms=2000).assign(g=lambda x: x.index.codes[0] % 20)
    small, large = (pf.simulate.acf_panel(firms=n, design=2) for n in (1000, 50_000))
    exits, gnr = panel_of(rich_panel(firms=1000)), gross_output(25_000)
    off = patch.object(ProxyEstimator, "_is_batched", False)
    yield "A batch of draws", "ACF, 20 groups of 1,000 rows, 200 draws", off, lambda: (
        pf.fit_by_group(pf.ACF, groups, by="g", **SPEC, fit={"se": "bootstrap", "checks": False})
    )
    yield "", "ACF, 10,000 rows, 1,000 draws", off, lambda: pf.ACF(small, **SPEC).fit(reps=1000, **DRAWS)
    off = patch.object(PowerMoments, "suits", staticmethod(lambda *_: False))
    yield "Wooldridge's moments without rows", "500,000 rows", off, lambda: (
        pf.Wooldridge(large, **SPEC).fit(checks=False)
    )
    off = patch("prodfn.estimators.gnr.estimator.", without_nesting)
    yield "GNR's nested Gram matrix", "300,000 rows", off, lambda: gnr(checks=False)
    off = patch.object(survival, "_by_newton", lambda *_: None)
    yield "Newton's probit in draws", "Olley-Pakes with exit, 400 draws", off, lambda: (
        pf.OlleyPakes(exits, **SPEC, exit=True).fit(reps=400, **DRAWS)
    )


def without_nesting(*arguments, input_exponents, **options):
    return (*arguments, **options)


def rows():
    for name, job, off, run in jobs():
        fast = timed(run, 3)[0]
        with off:
            plain = timed(run, 3)[0]
        yield name, job, f"{fast:.2f} s", f"{plain:.2f} s", f"{plain / fast:.1f}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["Fast path", "Job", "With it", "Without", "Gain"], rows())
