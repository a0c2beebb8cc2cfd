"""Xu's two ways to raise competition: the long run, and the path to it."""

import matplotlib.pyplot as plt

from prodfn import equilibrium as eq

benchmark = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
scenarios = eq.competition_experiments(benchmark)
print(eq.compare_scenarios(scenarios).round(4), end="\n\n")
print(benchmark.tracking_gain().round(4))

figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
benchmark.plot(axes[0, 0])
benchmark.plot(axes[0, 1], kind="rd")
path = eq.transition_path(benchmark, scenarios["lower markup"])
path.plot(axes[1, 0]).set_title("After a 5% cut in the markup")
path.plot(axes[1, 1], statistic="productivity")
figure.savefig("rd_policy.png", dpi=110)
print("Saved rd_policy.png")
