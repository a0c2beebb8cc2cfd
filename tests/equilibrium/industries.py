"""An industry on made-up grids, for which an exact equilibrium in pure strategies is known."""

import numpy as np

from prodfn.equilibrium import RDIndustry

DYNAMIC = ["rd_cost", "spillover", "adjustment_cost", "max_scrap", "setback"]


def made_up(**parameters):
    knowledge = np.log([0.36, 0.44, 0.49, 0.53, 0.57, 0.61, 0.66, 0.72, 0.80, 0.95])
    capital = np.geomspace(4, 40_000, 30)
    weights = np.tile(np.exp(-0.5 * (np.log(capital / 120) / 1.3) ** 2), (10, 1))
    grids = {"knowledge": knowledge, "capital": capital, "entrants": weights / weights.sum()}
    return RDIndustry(**grids | parameters)
