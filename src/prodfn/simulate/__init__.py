"""Panels with a known truth, and Monte Carlo studies."""

from prodfn.simulate.accounts import accounts_panel
from prodfn.simulate.acf import acf_panel
from prodfn.simulate.augmenting import labour_augmenting_panel
from prodfn.simulate.dynamic import dynamic_panel
from prodfn.simulate.experience import experience_panel
from prodfn.simulate.quantile import quantile_panel, quantile_truth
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
