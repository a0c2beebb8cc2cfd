"""Panels with a known truth, and Monte Carlo studies."""

from prodfn.simulate.experience import experience_panel
from prodfn.simulate.production import (
    accounts_panel,
    acf_panel,
    dynamic_panel,
    labour_augmenting_panel,
    quantile_panel,
    quantile_truth,
)
from prodfn.simulate.study import MonteCarloResults, monte_carlo

__all__ = [
    "MonteCarloResults",
    "accounts_panel",
    "acf_panel",
    "dynamic_panel",
    "experience_panel",
    "labour_augmenting_panel",
    "monte_carlo",
    "quantile_panel",
    "quantile_truth",
]
