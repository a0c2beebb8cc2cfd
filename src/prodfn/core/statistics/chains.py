"""Convergence of Markov chains, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.errors import ConvergenceWarning, ProdfnError, ProdfnWarning, listing, warn
from prodfn.core.thresholds import FEWEST_EFFECTIVE_DRAWS, LARGEST_R_HAT
from prodfn.core.types import Array, Column


def r_hat(chains: Array) -> float:
    """Return the rank-normalised split R-hat of draws indexed [chain, draw]."""
    halves = _split(chains)
    folded = np.abs(halves - np.median(halves))
    ratios = []
    for scores in map(_normal_scores, (halves, folded)):
        within, total = _variances(scores)
        ratios.append(np.sqrt(total / within) if within > 1e-12 else np.inf if total else 1.0)
    return float(max(ratios))


def effective_size(chains: Array) -> float:
    """Return the bulk effective sample size, by Geyer's initial monotone sequence."""
    scores = _normal_scores(_split(chains))
    within, total = _variances(scores)
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / total)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def chain_table(draws: Mapping[Any, Array]) -> pd.DataFrame:
    """Tabulate `r_hat` and `ess` for named quantities; NaN for one that never varies."""
    rows = []
    for chains in draws.values():
        # Only ranks matter, so a missing or infinite value can stand beyond all others.
        values = np.clip(np.nan_to_num(chains, nan=-np.inf), -1e300, 1e300)
        varies = values.max() > values.min()
        rows.append([r_hat(values), effective_size(values)] if varies else [np.nan, np.nan])
    return pd.DataFrame(rows, pd.Index(list(draws), tupleize_cols=False), ["r_hat", "ess"])


def chain_warnings(table: pd.DataFrame, remedy: str) -> Iterator[ConvergenceWarning]:
    """Point out the rows of a `chain_table` that have not mixed."""
    poor = table[(table["r_hat"] > LARGEST_R_HAT) | (table["ess"] < FEWEST_EFFECTIVE_DRAWS)]
    if len(poor):
        yield ConvergenceWarning(
            f"The chains have not mixed for {listing(poor.index, most=3)}: R-hat reaches "
            f"{poor['r_hat'].max():.2f} and the effective sample size falls to "
            f"{poor['ess'].min():.0f}, where we want at most {LARGEST_R_HAT} and at least "
            f"{FEWEST_EFFECTIVE_DRAWS}.",
            remedy=remedy,
        )


def to_arviz(posterior: Mapping[Column, Array], sample_stats: Mapping[str, Array]) -> Any:
    """Put arrays indexed [chain, draw, ...] in ArviZ's container."""
    try:
        import arviz
    except ImportError:
        raise ProdfnError("The export needs ArviZ: pip install arviz.") from None
    variables: dict[str, Array] = {}
    for name, draws in posterior.items():
        # ArviZ 1, and the netCDF files of any version, read a slash as a path.
        label = str(name).replace("/", "_over_")
        while label in ("chain", "draw", *variables) or (label != str(name) and label in posterior):
            label += "_"
        if label != str(name):
            warn(
                ProdfnWarning(
                    f"ArviZ cannot take the name {name!r}, so it is exported as {label!r}."
                )
            )
        variables[label] = np.array(draws)
    groups = {"posterior": variables}
    if sample_stats:
        groups["sample_stats"] = {name: np.array(stat) for name, stat in sample_stats.items()}
    from_dict: Any = arviz.from_dict
    return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)


def _split(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: Array) -> Array:
    ranks = scipy.stats.rankdata(values).reshape(values.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """Return the mean variance within chains, and the estimate of the total variance."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)
