"""Turn simulated histories into a panel's frame."""

import numpy as np
import pandas as pd

from prodfn.core.types import Array


def long_frame(**histories: Array) -> pd.DataFrame:
    """Stack arrays indexed [period, firm] under a (firm, year) MultiIndex that counts from one."""
    periods, firms = next(iter(histories.values())).shape
    levels = [np.arange(1, firms + 1), np.arange(1, periods + 1)]
    index = pd.MultiIndex.from_product(levels, names=["firm", "year"])
    return pd.DataFrame({name: values.T.ravel() for name, values in histories.items()}, index)
