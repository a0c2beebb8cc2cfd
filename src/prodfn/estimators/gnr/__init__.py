"""Gandhi, Navarro and Rivers' (2020) estimator of gross output."""

from prodfn.estimators.gnr.estimator import GNR

__all__ = ["GNR"]
