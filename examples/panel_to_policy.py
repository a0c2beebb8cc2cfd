"""Xu's whole pipeline on a simulated panel: two stages of estimation, then two policies."""

import numpy as np

import prodfn as pf
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import RDProblem, knowledge_states

truth = oblivious_equilibrium(RDIndustry.electric_motors())
demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
frame = truth.simulate(15, demand=demand, shock_sd=0.02)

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
print(knowledge_states(frame, first.productivity).summary(), end="\n\n")

# With real data, pass the estimated states. Here we pass the true ones: deciles of estimated
# productivity are not the model's states, and the benchmarks show what that costs.
problem = RDProblem(
    frame,
    knowledge="knowledge",
    capital="capital",
    value_added="value_added",
    rd="rd",
    investment="investment",
    industry=truth.industry,
    demand_elasticity=first.demand_elasticity,
    returns_to_scale=first.returns_to_scale,
)
results = problem.fit(draws=10_000, n_jobs=-1)
print(results.summary(), end="\n\n")
print(results.counterfactuals(n_jobs=-1).drop("benchmark").round(3).to_string())
results.estimates.plot(kind="pairs")[0, 0].figure.savefig("panel_to_policy.png", dpi=100)
print("Saved panel_to_policy.png")
