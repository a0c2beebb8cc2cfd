"""Xu's whole pipeline: from revenue, inputs, R&D and investment to a table of policies."""

import numpy as np

import prodfn as pf
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem

# A simulated survey of fifteen years. It shows no firm's knowledge.
industry = oblivious_equilibrium(RDIndustry.electric_motors(continuous_capital=True))
demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
frame = industry.simulate(15, demand=demand, shock_sd=0.05).drop(columns="knowledge")

first = pf.Revenue(
    frame,
    output="value_added",
    labour="labour",
    labour_share="labour_share",
    capital="capital",
    proxy="materials",
    industry_output="industry_output",
    rd="rd",
).fit()
print(first.implied, first.rd_test(), first.spillover_test(), sep="\n", end="\n\n")

problem = RDProblem(
    frame,
    first_stage=first,
    capital="capital",
    value_added="value_added",
    rd="rd",
    investment="investment",
)
problem.ladder.plot().figure.savefig("panel_to_policy.png", dpi=100)
results = problem.fit(n_jobs=-1)
print(problem.ladder.summary(), results.summary(), sep="\n\n", end="\n\n")
print(results.counterfactuals(relative=True, n_jobs=-1).drop("benchmark").round(3).to_string())
print(results.by_rungs([9, 10, 11], n_jobs=-1).round(3).to_string())
print("Saved panel_to_policy.png")
