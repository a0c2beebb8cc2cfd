"""Limits for a table of counterfactuals, from draws of the estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import ConvergenceWarning, warn
from prodfn.core.types import Array


def with_limits(
    table: pd.DataFrame, draws: Sequence[Array | None], level: float, failure: str, rule: Any
) -> pd.DataFrame:
    """Add quantiles of the draws to a table of (estimate, change). A draw that failed is None."""
    good = [each for each in draws if each is not None]
    if len(good) < len(draws):
        warn(
            ConvergenceWarning(
                f"In {len(draws) - len(good)} of {len(draws)} draws {failure}. The limits leave "
                "them out, and may be too narrow."
            )
        )
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(good or [table.to_numpy() * np.nan], tails, axis=0, method=rule)
    table = table.assign(change_lower=lower[:, 1], change_upper=upper[:, 1])
    table.insert(1, "lower", lower[:, 0])
    table.insert(2, "upper", upper[:, 0])
    return table
