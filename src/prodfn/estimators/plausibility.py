"""Whether elasticities can be believed."""

import numpy as np

from prodfn.core.thresholds import PLAUSIBLE_RETURNS
from prodfn.core.types import Array


def implausibility(elasticities: Array, returns: Array | None = None, slack: float = 0.0) -> Array:
    """Return how far each elasticity, and then returns to scale, lie outside the plausible range.

    Inputs run along the last axis. `returns` is by default their sum.
    """
    scale = np.asarray(elasticities.sum(axis=-1) if returns is None else returns)[..., None]
    outside = np.maximum(np.maximum(PLAUSIBLE_RETURNS[0] - scale, scale - PLAUSIBLE_RETURNS[1]), 0)
    return np.concatenate([np.maximum(-slack - elasticities, 0), outside], axis=-1)
