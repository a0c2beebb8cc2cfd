"""Recover the R&D industry's parameters from simulated panels, on true and on decile states."""

import warnings
from functools import partial

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem, knowledge_states
from tests.equilibrium.industries import DYNAMIC

FIRST = {name: name for name in ("labour", "labour_share", "capital", "industry_output", "rd")}
SECOND = {name: name for name in ("capital", "value_added", "rd", "investment")}
TRUTH = oblivious_equilibrium(RDIndustry.electric_motors())


def swinging_panel(seed):
    demand = np.exp(0.1 * np.random.default_rng(seed).normal(size=15))
    return TRUTH.simulate(15, demand=demand, shock_sd=0.05, seed=seed)


def first_stage(frame):
    return pf.Revenue(frame, output="value_added", proxy="materials", **FIRST).fit()


def second_stage(deciles, frame):
    if deciles:
        noisy = frame.knowledge + np.random.default_rng(len(frame)).normal(0, 0.01, len(frame))
        problem = RDProblem(frame, knowledge=knowledge_states(frame, noisy).knowledge, **SECOND)
    else:
        known = {"industry": TRUTH.industry, "entry_rate": TRUTH.entry_rate}
        problem = RDProblem(frame, knowledge="knowledge", **SECOND, **known)
    return problem.fit(method="msm", seed=len(frame), progress=False).estimates


def report(label, simulate, fit, values, reps):
    study = pf.simulate.monte_carlo(simulate, fit, truth=values, reps=reps, level=0.9, n_jobs=-1)
    print(f"{label}: {reps} panels, of which {study.failed} failed.\n")
    table = study.table[["truth", "mean", "sd", "mean_std_error", "coverage"]].map("{:.4g}".format)
    print_table(["", "Truth", "Mean", "S.d.", "Mean error", "90% coverage"], table.itertuples())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    slopes = {"capital": 0.975 * 0.814, "industry_output": 0.186}
    report("First stage, over 15 years", swinging_panel, first_stage, slopes, 200)
    values = {name: getattr(TRUTH.industry, name) for name in DYNAMIC}
    six_years = partial(TRUTH.simulate, 6)
    report("Second stage, on the true states", six_years, partial(second_stage, False), values, 30)
    report("Second stage, on deciles", six_years, partial(second_stage, True), values, 8)
