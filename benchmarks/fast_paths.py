"""What each second implementation gains: the same job with it, and with it switched off."""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table, timed
from prodfn.estimators.proxy.estimator import ProxyEstimator
from prodfn.estimators.proxy.joint_equations import PowerMoments
from prodfn.estimators.second_stage import stage, survival
from tests.designs import SPEC, panel_of, rich_panel

GROSS = {"output": "q", "flexible": "v", "state": ["k", "l"], "share": "share"}
DRAWS = {"se": "bootstrap", "progress": False, "checks": False}


def fit(kind, data, options, **spec):
    return lambda: kind(data, **spec).fit(**options)


def gross_output(firms):
    frame = pf.simulate.experience_panel(firms=firms, experience=0, price_sd=0)
    noise = np.random.default_rng(0).normal(size=len(frame))
    return frame.assign(share=frame["spend"] - frame["q"], l=0.5 * frame["k"] + noise)


def without_nesting(*arguments, input_exponents, **options):
    return stage.second_stage_data(*arguments, **options)


def jobs():
    off = patch.object(ProxyEstimator, "_is_batched", False)
    groups = pf.simulate.acf_panel(firms=2000).assign(g=lambda x: x.index.codes[0] % 20)
    run = partial(pf.fit_by_group, pf.ACF, groups, by="g", **SPEC, fit=DRAWS, progress=False)
    yield "A batch of draws", "ACF, 20 groups of 1,000 rows, 200 draws", off, run
    run = fit(pf.ACF, pf.simulate.acf_panel(firms=1000), DRAWS | {"reps": 1000}, **SPEC)
    yield "The same", "ACF, 10,000 rows, 1,000 draws", off, run

    off = patch.object(PowerMoments, "suits", staticmethod(lambda *_: False))
    large = pf.simulate.acf_panel(firms=50_000, design=2)
    run = fit(pf.Wooldridge, large, {"checks": False}, **SPEC)
    yield "Wooldridge's moments without rows", "500,000 rows", off, run

    off = patch("prodfn.estimators.gnr.estimator.second_stage_data", without_nesting)
    run = fit(pf.GNR, gross_output(25_000), {"checks": False}, **GROSS)
    yield "GNR's nested Gram matrix", "300,000 rows", off, run

    off = patch.object(survival, "_by_newton", lambda *_: None)
    run = fit(pf.OlleyPakes, panel_of(rich_panel(firms=1000)), DRAWS, **SPEC, exit=True)
    yield "Newton's probit in draws", "Olley-Pakes with exit, 1,000 firms, 200 draws", off, run


def rows():
    for name, job, off, run in jobs():
        fast = timed(run, 3)[0]
        with off:
            plain = timed(run, 3)[0]
        yield name, job, f"{fast:.2f} s", f"{plain:.2f} s", f"{plain / fast:.1f}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["Fast path", "Job", "With it", "Without", "Gain"], rows())
