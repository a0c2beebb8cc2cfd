"""A check, cheap enough for every fit, that the data pin each elasticity down.

A usual interval takes the criterion to be a parabola. Four standard errors from the estimate, with
the other parameters free, a parabola gives a statistic of 16. Where the true statistic is too small
to reject, values far outside the interval fit about as well, and the interval misleads.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from prodfn.core.errors import IdentificationWarning, listing
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import REJECTION_LEVEL, SLIGHT_BIAS, STRONG, WEAK, WEAK_F
from prodfn.core.types import Array, Column

# Maps points, one row each, to weighted residuals and their Jacobians.
Criterion = Callable[[Array], tuple[Array, Array]]

REACH = 4.0
_PROFILE_STEPS = 3


def weak_identification_statistics(
    criterion: Criterion,
    point: Array,
    slopes: Array,
    errors: Array,
    inflation: Callable[[Array], Array] | None = None,
    is_gmm: bool = True,
) -> Array:
    """Return, for each elasticity, the smaller statistic of its two sides.

    `slopes` holds each elasticity's derivatives (rows) in the parameters. `inflation` gives the
    moments' variance at some points, relative to that at the estimate.
    """
    (values,), (jacobian,) = criterion(point[None])
    # The direction in which each elasticity moves at the least cost to the criterion.
    toward = slopes @ np.linalg.pinv(jacobian.T @ jacobian, rcond=1e-14, hermitian=True)
    steps = toward * (REACH * errors / (toward * slopes).sum(axis=1))[:, None]
    points = point + np.concatenate([steps, -steps])
    parabola = np.tile(((steps @ jacobian.T) ** 2).sum(axis=1), 2)
    free = np.tile(np.linalg.svd(slopes[:, None])[2][:, 1:].swapaxes(1, 2), (2, 1, 1))

    best, lowest = points, np.full(len(points), np.inf)
    with np.errstate(all="ignore"):
        for _ in range(1 + _PROFILE_STEPS * bool(free.size)):
            residuals, jacobians = criterion(points)
            squares = np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf)
            best = np.where((squares < lowest)[:, None], points, best)
            lowest = np.minimum(squares, lowest)
            if not (free.size and np.isfinite(jacobians).all()):
                break
            moves = free @ np.linalg.pinv(jacobians @ free) @ residuals[:, :, None]
            if np.abs(jacobians @ moves).max() < 0.05 * np.sqrt(parabola.min()):
                break
            points = points - moves[:, :, 0]
        statistics = REACH**2 * np.maximum(lowest - values @ values, 0) / parabola
        if inflation is not None:
            statistics /= inflation(best)
        if not is_gmm:
            # Least squares has errors from the curvature at the estimate alone, which misleads
            # where the criterion is too steep for a parabola as well as where it is too flat.
            statistics = np.minimum(statistics / REACH, REACH**3 / statistics) ** 2
    return np.fmin(*statistics.reshape(2, -1))


def input_errors(inputs: Sequence[Column], inference: Inference) -> Array | None:
    """Return the inputs' standard errors, or None if some input has none to check."""
    known = dict(zip(inference.names, inference.std_errors, strict=True))
    errors = np.array([known.get(name, np.nan) for name in inputs])
    return errors if (errors > 0).all() else None


def from_pvalue(pvalue: float) -> float:
    """Put a test of no identification on the same scale, where weak means no rejection at 1%."""
    return float(min(WEAK * np.log(max(pvalue, 1e-300)) / np.log(REJECTION_LEVEL), REACH**2))


def from_f_statistic(statistic: float) -> float:
    """Put a first-stage F on the same scale, where weak means below 10."""
    return float(min(WEAK * statistic / WEAK_F, REACH**2))


def from_bias(bias: Array, errors: Array, harmful: float) -> Array:
    """Put an estimate of bias on the same scale, where weak means `harmful` standard errors."""
    return REACH**2 / (1 + (REACH**2 / WEAK - 1) * (bias / errors / harmful) ** 2)


def allowing_for(bias: Array, usual: Inference) -> Inference:
    """Widen the errors of the first estimates by as much of their bias as is not slight."""
    excess = np.zeros(len(usual.values))
    excess[: len(bias)] = bias**2 / (usual.covariance.diagonal()[: len(bias)] + 1e-300)
    return usual.widened(np.sqrt(1 + np.maximum(excess - SLIGHT_BIAS**2, 0)))


def identification_table(inputs: Sequence[Column], statistics: Array | None) -> pd.DataFrame:
    """Give each input its statistic and a verdict; NaN or None stands for no check."""
    found = np.full(len(inputs), np.nan) if statistics is None else statistics
    words = np.array(["weak", "fair", "strong"])[np.digitize(found, [WEAK, STRONG])]
    columns = {"statistic": found, "verdict": np.where(np.isnan(found), "not checked", words)}
    return pd.DataFrame(columns, pd.Index(list(inputs), tupleize_cols=False))


def weakness_warnings(
    inputs: Sequence[Column], statistics: Array, other_remedy: str = ""
) -> Iterator[IdentificationWarning]:
    """Point out the inputs whose intervals cannot be trusted."""
    if weak := [name for name, x in zip(inputs, statistics, strict=True) if x < WEAK]:
        yield IdentificationWarning(
            f"The elasticity of {listing(weak)} is weakly identified, so its estimate may be "
            "biased and its interval too narrow.",
            remedy=f"Report the model's robust_set() instead{other_remedy}.",
        )
