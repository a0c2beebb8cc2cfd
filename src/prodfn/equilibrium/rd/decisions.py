"""What a firm does at any capital, on or off the grid."""

from typing import NamedTuple

import numpy as np

from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.equations import LongRun
from prodfn.equilibrium.rd import kernels
from prodfn.equilibrium.rd.technology import RDTechnology


class Decisions(NamedTuple):
    """The chance that a firm stays, and what it then does.

    All but `survival` are indexed [firm, option], and a firm takes its two options with these
    `odds`. `wanted` is the R&D input where positive. `steps` holds the chances of going a rung
    down, staying and going up, before the ends of the ladder stop the move.
    """

    survival: Array
    odds: Array
    investment: Array
    next_capital: Array
    wanted: Array
    steps: Array


def decide(
    equilibrium: LongRun[RDTechnology], levels: Indices, capitals: Array, cell: float = 0.0
) -> Decisions:
    """Solve equations 8 to 12 for firms that each stand for a `cell` of log capital.

    A single firm, with a cell of zero, takes its first option.
    """
    industry, values = equilibrium.industry, equilibrium.values
    free, setback = industry.spillover * equilibrium.spillovers, industry.setback
    worth = kernels.research(
        values, industry.capital, free, setback, industry.discount, industry.rd_cost
    )[1]
    chosen = industry._between(worth, levels, capitals, cell)
    rises = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
    gains = industry.discount * ((1 - setback) * rises[1:] + setback * rises[:-1])
    gain = np.einsum("fos,fos->fo", gains[levels[:, None, None], chosen.targets], chosen.shares)
    later, free = (
        (1 - industry.depreciation) * capitals[:, None] + chosen.investment,
        free[levels, None],
    )
    wanted = np.sqrt(np.maximum(gain, 0) * later / industry.rd_cost) - later - free
    total = np.maximum(wanted, 0) + free
    success = total / (total + later)
    down, up = setback * (1 - success), (1 - setback) * success
    survival = np.clip(chosen.payoffs / industry.max_scrap, 0, 1)
    steps = np.stack([down, 1 - down - up, up], axis=-1)
    return Decisions(survival, chosen.odds, chosen.investment, later, wanted, steps)
