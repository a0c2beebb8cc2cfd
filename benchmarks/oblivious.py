"""The oblivious solver's speed and reliability, and the quality of its approximation."""

from collections import Counter
from functools import partial

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table, timed
from prodfn import equilibrium as eq
from tests.equilibrium.industries import DYNAMIC, made_up


def resized(levels, points):
    base = made_up()
    knowledge = np.interp(np.linspace(0, 9, levels), np.arange(10), base.knowledge)
    capital = np.geomspace(4, 40_000, points)
    weights = np.tile(np.exp(-0.5 * (np.log(capital / 120) / 1.3) ** 2), (levels, 1))
    return base.replace(knowledge=knowledge, capital=capital, entrants=weights / weights.sum())


def speed(levels, points):
    industry = resized(levels, points)
    cold, found = timed(partial(eq.oblivious_equilibrium, industry), 1)
    nearby = industry.replace(rd_cost=0.295, max_scrap=12_900)
    warm, _ = timed(partial(eq.oblivious_equilibrium, nearby, initial=found), 1)
    return f"{levels} × {points}", f"{1e3 * cold:,.0f} ms", f"{1e3 * warm:,.0f} ms"


def reliability(entry_rate):
    industry, outcomes = made_up(), Counter()
    for factors in 2 ** np.random.default_rng(0).uniform(-1, 1, (500, 5)):
        changes = {n: f * getattr(industry, n) for n, f in zip(DYNAMIC, factors, strict=True)}
        try:
            found = eq.oblivious_equilibrium(industry.replace(**changes), entry_rate=entry_rate)
            outcomes["converged" if found.converged else "failed"] += 1
        except pf.NoEquilibriumError as error:
            outcomes[str(error).split(",")[0].split(":")[0]] += 1
    kinds = ["converged", "Entry always pays", "Nobody exits", "Entry never pays", "failed"]
    return entry_rate or "free", *(outcomes[kind] for kind in kinds)


if __name__ == "__main__":
    benchmark = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
    sizes = [(20, 60), (30, 100)]
    print_table(["States", "Cold", "Warm"], [speed(*s) for s in sizes])
    header = [
        "Entry",
        "Converged",
        "Entry always pays",
        "Nobody exits",
        "Entry never pays",
        "Failed",
    ]
    print_table(header, map(reliability, (None, 70)))
    gains = benchmark.tracking_gain(histories=200, progress=False).map("{:.2%}".format)
    print_table(["Firm", "Most gain from tracking", "Standard error"], gains.itertuples())
