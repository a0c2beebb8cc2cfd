"""Recover the R&D industry's parameters from simulated panels, on true and on decile states."""

import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem, knowledge_states
from tests.equilibrium.industries import DYNAMIC

FIRST = {name: name for name in ("labour", "labour_share", "capital", "industry_output", "rd")}
SECOND = {name: name for name in ("capital", "value_added", "rd", "investment")}
STATIC = ("returns_to_scale", "demand_elasticity", "markup")
TRUTH = oblivious_equilibrium(RDIndustry.electric_motors())


def swinging_panel(seed):
    demand = np.exp(0.1 * np.random.default_rng(seed).normal(size=15))
    return TRUTH.simulate(15, demand=demand, shock_sd=0.05, seed=seed)


def first_stage(frame):
    """Return the capital coefficient and Table 3, in the form that `monte_carlo` reads."""
    fit = pf.Revenue(frame, output="value_added", proxy="materials", **FIRST).fit()
    table = fit.implied[["estimate", "std_error"]].copy()
    table.loc["capital"] = fit.params["capital"], fit.std_errors["capital"]
    margin = 1.645 * table["std_error"]
    limits = {"lower": table["estimate"] - margin, "upper": table["estimate"] + margin}
    return SimpleNamespace(
        params=table["estimate"],
        std_errors=table["std_error"],
        conf_int=lambda level: limits,
        converged=fit.converged,
    )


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
    static = {name: getattr(TRUTH.industry, name) for name in STATIC}
    static["capital"] = static["returns_to_scale"] / static["markup"]
    report("First stage, over 15 years", swinging_panel, first_stage, static, 200)
    studies = [
        ("MSM", partial(on_true_states, method="msm"), 40),
        ("Laplace", partial(on_true_states, draws=8000), 20),
        ("MSM with `rough=False`", partial(on_true_states, method="msm", rough=False), 20),
        ("MSM on deciles", on_deciles, 8),
    ]
    dynamic = {name: getattr(TRUTH.industry, name) for name in DYNAMIC}
    for label, fit, reps in studies:
        report(f"Second stage, {label}", partial(TRUTH.simulate, 6), fit, dynamic, reps)
