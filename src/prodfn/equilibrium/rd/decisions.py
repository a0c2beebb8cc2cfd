"""What a firm does at any capital, on or off the grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from prodfn.core.types import Array, Indices
from prodfn.equilibrium.rd import kernels

if TYPE_CHECKING:
    from prodfn.equilibrium.rd.results import RDEquilibrium


class Decisions(NamedTuple):
    """The chance that a firm stays, and what it then does.

    `wanted` is the R&D input where positive. `steps` holds the chances of going a rung down,
    staying and going up, before the ends of the ladder stop the move.
    """

    survival: Array
    investment: Array
    next_capital: Array
    wanted: Array
    steps: Array


def decide(equilibrium: RDEquilibrium, levels: Indices, capitals: Array) -> Decisions:
    """Solve equations 8 to 12 for firms at these rungs and capitals."""
    industry, values = equilibrium.industry, equilibrium.values
    free, setback = industry.spillover * equilibrium.spillovers, industry.setback
    worth = kernels.research(
        values, industry.capital, free, setback, industry.discount, industry.rd_cost
    )[1]
    chosen = industry._between(worth, levels, capitals)
    rises = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
    gains = industry.discount * ((1 - setback) * rises[1:] + setback * rises[:-1])
    gain = (gains[levels[:, None], chosen.targets] * chosen.shares).sum(axis=1)
    later = (1 - industry.depreciation) * capitals + chosen.investment
    wanted = np.sqrt(np.maximum(gain, 0) * later / industry.rd_cost) - later - free[levels]
    total = np.maximum(wanted, 0) + free[levels]
    success = total / (total + later)
    down, up = setback * (1 - success), (1 - setback) * success
    survival = np.clip(chosen.payoffs / industry.max_scrap, 0, 1)
    steps = np.column_stack([down, 1 - down - up, up])
    return Decisions(survival, chosen.investment, later, wanted, steps)
