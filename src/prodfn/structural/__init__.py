"""Estimation of dynamic models by simulated moments."""

from prodfn.structural.data import Moments, data_moments
from prodfn.structural.laplace import Laplace, LaplaceResults
from prodfn.structural.learning import learning_problem
from prodfn.structural.msm import MSM
from prodfn.structural.rd.ladder import KnowledgeLadder, knowledge_ladder
from prodfn.structural.rd.model import RDModel
from prodfn.structural.rd.problem import RDProblem
from prodfn.structural.rd.results import RDResults
from prodfn.structural.rd.states import KnowledgeStates, knowledge_states
from prodfn.structural.results import MomentResults

__all__ = [
    "MSM",
    "KnowledgeLadder",
    "KnowledgeStates",
    "Laplace",
    "LaplaceResults",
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
