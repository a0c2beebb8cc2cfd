"""Equilibria of dynamic games and industries."""

from prodfn.equilibrium.learning.forgetting import (
    critical_forgetting,
    expected_know_how,
    forgetting_from_depreciation,
)
from prodfn.equilibrium.learning.game import LearningGame
from prodfn.equilibrium.learning.results import LearningEquilibrium
from prodfn.equilibrium.markov.counts import EquilibriumCounts, count_equilibria
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.iteration import pakes_mcguire
from prodfn.equilibrium.markov.loading import load
from prodfn.equilibrium.markov.path import Path, homotopy
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.equilibrium.markov.search import find_equilibria

__all__ = [
    "Equilibrium",
    "EquilibriumCounts",
    "Game",
    "LearningEquilibrium",
    "LearningGame",
    "Path",
    "count_equilibria",
    "critical_forgetting",
    "expected_know_how",
    "find_equilibria",
    "forgetting_from_depreciation",
    "homotopy",
    "load",
    "pakes_mcguire",
]
