"""Recover the R&D industry's parameters from simulated panels, on true and on decile states."""

import warnings
from functools import partial

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem, knowledge_states
from tests.equilibrium.industries import DYNAMIC

SECOND = {name: name for name in ("capital", "value_added", "rd", "investment")}
TRUTH = oblivious_equilibrium(RDIndustry.electric_motors())


def on_true_states(frame, **options):
    problem = RDProblem(frame, knowledge="knowledge", **SECOND, industry=TRUTH.industry)
    return problem.fit(seed=len(frame), progress=False, **options).estimates


def on_deciles(frame):
    noisy = frame.knowledge + np.random.default_rng(len(frame)).normal(0, 0.01, len(frame))
    problem = RDProblem(frame, knowledge=knowledge_states(frame, noisy).knowledge, **SECOND)
    return problem.fit(method="msm", seed=len(frame), progress=False).estimates


def report(label, simulate, fit, values, reps):
    study = pf.simulate.monte_carlo(simulate, fit, truth=values, reps=reps, level=0.9, n_jobs=-1)
    print(f"{label}: {reps} panels, of which {study.failed} failed.\n")
    table = study.table[["truth", "mean", "sd", "mean_std_error", "coverage"]].map("{:.4g}".format)
    print_table(["", "Truth", "Mean", "S.d.", "Mean error", "90% coverage"], table.itertuples())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = [
        ("MSM", partial(on_true_states, method="msm"), 40),
        ("Laplace", partial(on_true_states, draws=8000), 20),
        ("MSM with `rough=False`", partial(on_true_states, method="msm", rough=False), 20),
        ("MSM on deciles", on_deciles, 8),
    ]
    dynamic = {name: getattr(TRUTH.industry, name) for name in DYNAMIC}
    for label, fit, reps in studies:
        report(f"Second stage, {label}", partial(TRUTH.simulate, 6), fit, dynamic, reps)
