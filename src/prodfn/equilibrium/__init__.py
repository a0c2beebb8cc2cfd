"""Equilibria of dynamic games and industries."""

from prodfn.core.storage.legacy import answer_for_released_names
from prodfn.equilibrium.discrete.entry import EntryGame
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.results import DiscreteEquilibrium
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.equilibrium.ladder.primitives import MarketOutcome
from prodfn.equilibrium.ladder.results import LadderEquilibrium
from prodfn.equilibrium.learning.forgetting import (
    critical_forgetting,
    expected_know_how,
    forgetting_from_depreciation,
)
from prodfn.equilibrium.learning.game import LearningGame
from prodfn.equilibrium.learning.results import LearningEquilibrium
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.global_newton import newton
from prodfn.equilibrium.markov.iteration import pakes_mcguire
from prodfn.equilibrium.markov.loading import load
from prodfn.equilibrium.markov.path import Path, homotopy
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.equilibrium.markov.search import EquilibriumCounts, count_equilibria, find_equilibria
from prodfn.equilibrium.oblivious.industry import Industry, Policy
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium, compare_scenarios
from prodfn.equilibrium.oblivious.solver import oblivious_equilibrium
from prodfn.equilibrium.oblivious.transition import Transition, transition_path
from prodfn.equilibrium.rd.industry import RDIndustry
from prodfn.equilibrium.rd.results import RDEquilibrium, competition_experiments

answer_for_released_names()

__all__ = [
    "DiscreteEquilibrium",
    "DiscreteGame",
    "EntryGame",
    "Equilibrium",
    "EquilibriumCounts",
    "Game",
    "Industry",
    "LadderEquilibrium",
    "LadderGame",
    "LearningEquilibrium",
    "LearningGame",
    "MarketOutcome",
    "ObliviousEquilibrium",
    "Path",
    "Policy",
    "RDEquilibrium",
    "RDIndustry",
    "Transition",
    "compare_scenarios",
    "competition_experiments",
    "count_equilibria",
    "critical_forgetting",
    "expected_know_how",
    "find_equilibria",
    "forgetting_from_depreciation",
    "homotopy",
    "load",
    "newton",
    "oblivious_equilibrium",
    "pakes_mcguire",
    "transition_path",
]
