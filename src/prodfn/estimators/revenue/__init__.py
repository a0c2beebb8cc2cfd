"""Xu's (2008) revenue equation with demand and R&D."""

from prodfn.estimators.revenue.estimator import Revenue
from prodfn.estimators.revenue.results import RevenueResults

__all__ = ["Revenue", "RevenueResults"]
