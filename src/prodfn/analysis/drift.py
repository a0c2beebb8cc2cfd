"""Notice a first stage that has taken a change common to all firms for an output shock."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.panel import Panel
from prodfn.core.errors import IdentificationWarning
from prodfn.core.thresholds import DRIFT, DRIFT_ERRORS
from prodfn.core.types import Array


def drift_warnings(
    fits: list[Any], shocks: Array, panel: Panel, outcome: str, otherwise: str
) -> Iterator[IdentificationWarning]:
    """Point out shocks, in the caller's row order, whose mean differs much between periods."""
    by_period = pd.Series(shocks[panel.rows]).groupby(panel.calendar)
    means, errors = by_period.mean(), by_period.std() / np.sqrt(by_period.count())
    means = means[errors < DRIFT / 2]
    if len(means) < 2:
        return
    low, high = means.idxmin(), means.idxmax()
    gap = means[high] - means[low]
    if gap > max(DRIFT, DRIFT_ERRORS * np.hypot(errors[low], errors[high])):
        periods = panel.periods()
        # GNR's shock comes from the share, which no control enters.
        takes_controls = not any(getattr(fit, "takes_prices", False) for fit in fits)
        remedy = f'fit again with controls={{{panel.time!r}: ("proxy", "motion")}}, or '
        yield IdentificationWarning(
            f"The fit's output shock averages {means[low]:+.2f} in period {periods[low]} and "
            f"{means[high]:+.2f} in {periods[high]}.",
            details="So a change that is common to all firms has passed for a shock, and "
            f"{outcome}.",
            remedy=f"To avoid that, {remedy * takes_controls}{otherwise}.",
        )
