"""Estimation of dynamic models by simulated moments, or by the likelihood of choices."""

from prodfn.core.storage.legacy import answer_for_released_names
from prodfn.structural.discrete.entry import EntryProblem
from prodfn.structural.discrete.problem import DiscreteProblem
from prodfn.structural.discrete.results import DiscreteResults, MarketResults
from prodfn.structural.ladder.problem import LadderProblem
from prodfn.structural.ladder.results import LadderResults
from prodfn.structural.laplace import Laplace, LaplaceResults
from prodfn.structural.learning import learning_problem
from prodfn.structural.msm import MSM
from prodfn.structural.problem import Moments, data_moments
from prodfn.structural.rd.knowledge_grid import KnowledgeLadder, knowledge_ladder
from prodfn.structural.rd.known_states import KnowledgeStates, knowledge_states
from prodfn.structural.rd.model import RDModel
from prodfn.structural.rd.problem import RDProblem
from prodfn.structural.rd.results import RDResults
from prodfn.structural.results import MomentResults

answer_for_released_names()

__all__ = [
    "MSM",
    "DiscreteProblem",
    "DiscreteResults",
    "EntryProblem",
    "KnowledgeLadder",
    "KnowledgeStates",
    "LadderProblem",
    "LadderResults",
    "Laplace",
    "LaplaceResults",
    "MarketResults",
    "MomentResults",
    "Moments",
    "RDModel",
    "RDProblem",
    "RDResults",
    "data_moments",
    "knowledge_ladder",
    "knowledge_states",
    "learning_problem",
]
