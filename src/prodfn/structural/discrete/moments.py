"""Moments of a discrete game, for MSM and Laplace."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.equilibrium.markov.by_newton import damped_newton
from prodfn.equilibrium.markov.iteration import any_equilibrium
from prodfn.structural.discrete.likelihood import first_gains
from prodfn.structural.discrete.sampling import ClusterCounts
from prodfn.structural.discrete.specification import Specification


def moment_problem(
    specification: Specification, observed: ClusterCounts, players: Sequence[Column], bounds: Any
) -> dict[str, Any]:
    """Match how often each action is taken, alone and times each state variable's rank."""
    grid, rules, size = observed.grid, observed.game.rules, observed.actions.shape[0]
    counts = observed.counts()
    seen, gains = counts[0, 0].sum(axis=0), first_gains(rules, grid, counts)
    ranks = zip(grid.levels, np.indices(grid.shape).reshape(-1, grid.size), strict=True)
    terms = {"": np.ones(grid.size)} | {f" × {name}": rank for name, rank in ranks}
    weights = {}
    for i, a in np.ndindex(len(players), len(grid.choices) - 1):
        for label, term in terms.items():
            cells = np.zeros(rules.bars.shape)
            cells[i, a + 1] = term / seen.sum()
            if (cells * counts[0]).any():
                weights[f"{players[i]} = {grid.choices[a + 1]}{label}"] = cells
    names, stacked = list(weights), np.array(list(weights.values()))
    # The model is given the data's states, so only the actions in them are random.
    surprises = stacked - (stacked * rules.choices(gains).chances).sum(axis=2, keepdims=True)
    by_market = observed.actions @ surprises.reshape(len(names), -1).T
    return {
        "simulate": _ExpectedChoices(specification, gains.ravel(), names, stacked * seen),
        "moments": pd.Series((stacked * counts).sum(axis=(1, 2, 3)), names),
        "moments_cov": pd.DataFrame(by_market, columns=names).cov() * size,
        "bounds": bounds,
        "simulations": math.inf,
    }


@dataclass(frozen=True, eq=False)
class _ExpectedChoices(Stored, tag="discrete_simulator"):
    """The simulator: weighted sums of the choice probabilities, in the equilibrium near `start`."""

    specification: Specification
    start: Array
    names: list[str]
    weights: Array

    def __call__(self, params: Mapping[Any, float], _: Any) -> pd.Series:
        game = self.specification.changed(self.specification.game, dict(params))
        found, solved, _ = damped_newton(game, self.start, most=30)
        if (x := found if solved else any_equilibrium(game, self.start)) is None:
            raise EstimationError("No equilibrium is reached from the data's choices")
        chances = tables_of(game).play(x).chances
        return pd.Series((self.weights * chances).sum(axis=(1, 2, 3)), self.names)
