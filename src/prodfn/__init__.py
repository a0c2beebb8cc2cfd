"""Production functions and industry dynamics, from a firm panel to a counterfactual."""

import importlib
from types import ModuleType

from prodfn import bayes, simulate
from prodfn.accounts.accounts import Accounts
from prodfn.analysis.analysis_results import AnalysisResults, HallResults
from prodfn.analysis.bootstrap import bootstrap
from prodfn.analysis.cells import plot_table
from prodfn.analysis.decompositions import (
    fhk_decomposition,
    melitz_polanec_decomposition,
    olley_pakes_decomposition,
)
from prodfn.analysis.export import Aggregates, aggregates
from prodfn.analysis.group_results import GroupResults
from prodfn.analysis.groups import fit_by_group
from prodfn.analysis.growth_markups import hall_markup, roeger_markup
from prodfn.analysis.markdowns import Markdowns, markdowns
from prodfn.analysis.markup_results import Markups
from prodfn.analysis.markups import markups
from prodfn.analysis.measures import dispersion, misallocation, productivity_index
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormatError,
    IdentificationWarning,
    InferenceWarning,
    NoEquilibriumError,
    ProdfnError,
    ProdfnWarning,
    SpecificationError,
    TooLargeError,
    WorkerError,
)
from prodfn.core.statistics.gmm import ChiSquareTest, NormalTest
from prodfn.core.storage.legacy import answer_for_released_names
from prodfn.estimators.assumptions import neutrality_test
from prodfn.estimators.base import Estimator
from prodfn.estimators.compare import compare
from prodfn.estimators.cost_shares import CostShares
from prodfn.estimators.dynamic_panel.estimator import BlundellBond, BlundellBondResults
from prodfn.estimators.experience.bounds import Bounds
from prodfn.estimators.experience.counterfactual import Counterfactual
from prodfn.estimators.experience.estimator import Experience
from prodfn.estimators.experience.results import ExperienceResults
from prodfn.estimators.first_stage import FirstStage
from prodfn.estimators.gmm.estimator import GMMEstimator, GMMResults
from prodfn.estimators.gmm.s_test import RobustSet
from prodfn.estimators.gnr.estimator import GNR
from prodfn.estimators.ols import OLS, TranslogOLS
from prodfn.estimators.proxy.estimator import (
    ACF,
    LevinsohnPetrin,
    OlleyPakes,
    ProxyEstimator,
    ProxyResults,
)
from prodfn.estimators.proxy.translog import TranslogACF
from prodfn.estimators.proxy.wooldridge import Wooldridge, WooldridgeResults
from prodfn.estimators.quantile.estimator import QuantileACF, QuantileLP
from prodfn.estimators.quantile.results import BootstrapTest, QuantileResults
from prodfn.estimators.quantile.smoothed_gmm import QuantileGMMResults, smoothed_quantile_gmm
from prodfn.estimators.quasi.labour_augmenting import LabourAugmenting, LabourAugmentingResults
from prodfn.estimators.quasi.quasi_difference import QuasiDifference
from prodfn.estimators.results import Results
from prodfn.estimators.revenue.estimator import Revenue, RevenueResults
from prodfn.estimators.solution import Estimate
from prodfn.report.comparison import Comparison

answer_for_released_names()

__version__ = "0.3.0"


def __getattr__(name: str) -> ModuleType:
    """Load the parts that need numba only when they are used."""
    if name in ("equilibrium", "structural"):
        return importlib.import_module(f"prodfn.{name}")
    raise AttributeError(f"module 'prodfn' has no attribute {name!r}")


__all__ = [
    "ACF",
    "GNR",
    "OLS",
    "Accounts",
    "Aggregates",
    "AnalysisResults",
    "BlundellBond",
    "BlundellBondResults",
    "BootstrapTest",
    "Bounds",
    "ChiSquareTest",
    "Comparison",
    "ConvergenceWarning",
    "CostShares",
    "Counterfactual",
    "DataError",
    "DataWarning",
    "Estimate",
    "EstimationError",
    "Estimator",
    "Experience",
    "ExperienceResults",
    "FirstStage",
    "FormatError",
    "GMMEstimator",
    "GMMResults",
    "GroupResults",
    "HallResults",
    "IdentificationWarning",
    "InferenceWarning",
    "LabourAugmenting",
    "LabourAugmentingResults",
    "Lag",
    "LevinsohnPetrin",
    "Markdowns",
    "Markups",
    "NoEquilibriumError",
    "NormalTest",
    "OlleyPakes",
    "Panel",
    "ProdfnError",
    "ProdfnWarning",
    "ProxyEstimator",
    "ProxyResults",
    "QuantileACF",
    "QuantileGMMResults",
    "QuantileLP",
    "QuantileResults",
    "QuasiDifference",
    "Results",
    "Revenue",
    "RevenueResults",
    "RobustSet",
    "Sample",
    "SpecificationError",
    "TooLargeError",
    "TranslogACF",
    "TranslogOLS",
    "Wooldridge",
    "WooldridgeResults",
    "WorkerError",
    "aggregates",
    "bayes",
    "bootstrap",
    "compare",
    "dispersion",
    "fhk_decomposition",
    "fit_by_group",
    "hall_markup",
    "markdowns",
    "markups",
    "melitz_polanec_decomposition",
    "misallocation",
    "neutrality_test",
    "olley_pakes_decomposition",
    "plot_table",
    "productivity_index",
    "roeger_markup",
    "simulate",
    "smoothed_quantile_gmm",
]
