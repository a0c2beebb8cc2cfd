"""Industries on a fine grid, and the panels that a user would have of them."""

from functools import cache

import numpy as np
import pandas as pd

from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from tests.equilibrium.industries import DYNAMIC

FIRST = {name: name for name in ("labour", "labour_share", "capital", "industry_output", "rd")}
FIRST |= {"output": "value_added", "proxy": "materials"}
COLUMNS = {name: name for name in ("capital", "value_added", "rd", "investment")}
INDUSTRIES = {
    "preset": {},
    "far": dict(zip(DYNAMIC, (0.15, 1.2, 0.1, 20_000, 0.3), strict=True), entry_cost=15_500),
}


@cache
def truth(name="preset"):
    return oblivious_equilibrium(RDIndustry.electric_motors(capital_points=120, **INDUSTRIES[name]))


def parameters_of(equilibrium):
    return pd.Series({name: getattr(equilibrium.industry, name) for name in DYNAMIC})


def measured_panel(equilibrium, noise, seed=0, **options):
    """Return six years with a noisy `productivity`, and no true state."""
    frame = equilibrium.simulate(6, seed=seed, **options)
    errors = np.random.default_rng([seed, 1]).normal(0, noise, len(frame))
    return frame.assign(productivity=frame.pop("knowledge") + errors)


def raw_panel(equilibrium, seed=0):
    """Return fifteen years with swings in demand, and no true state."""
    demand = np.exp(0.1 * np.random.default_rng([seed, 1]).normal(size=15))
    frame = equilibrium.simulate(15, demand=demand, shock_sd=0.05, seed=seed)
    return frame.drop(columns="knowledge")


def lower_markup(benchmark):
    markup = 0.95 * benchmark.industry.markup
    changes = {"entry_cost": benchmark.entry_cost, "demand_elasticity": markup / (1 - markup)}
    tougher = benchmark.industry.replace(**changes)
    return {"lower markup": oblivious_equilibrium(tougher, initial=benchmark)}


def true_effects(equilibrium):
    return lower_markup(equilibrium)["lower markup"].statistics() / equilibrium.statistics() - 1
