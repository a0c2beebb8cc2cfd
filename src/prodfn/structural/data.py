"""Moments of a panel, with their covariance."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_numbers
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import FrameDraws, Generators, InferenceOptions, resample_clusters
from prodfn.core.errors import EstimationError, warn
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array, Column, Indices


@stored_tuple("data_moments")
class Moments(NamedTuple):
    """Moments by name, and their covariance.

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import data_moments
    >>> frame = pf.simulate.acf_panel(firms=50)
    >>> found = data_moments(frame, lambda f: {"mean": f["y"].mean()}, reps=20)
    >>> list(found.moments.index), found.moments_cov.shape
    (['mean'], (1, 1))
    """

    moments: pd.Series
    moments_cov: pd.DataFrame


def data_moments(
    panel: Panel | pd.DataFrame,
    statistic: Callable[[pd.DataFrame], Any],
    *,
    cluster: Column = None,
    reps: int = 500,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: FileName | None = None,
) -> Moments:
    """Compute moments, and their covariance by a bootstrap of whole firms or clusters.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    statistic : callable
        Maps a frame like yours, sorted by firm and time, to a Series or dict of moments. In a
        draw, firms are numbered afresh, so a firm drawn twice counts as two.
    cluster : column name, optional
        Draw whole clusters, in which firms must nest. They are numbered afresh too.
    reps : int, default 500
        The number of bootstrap draws.
    seed, n_jobs, progress, checkpoint
        As in `Estimator.fit`.

    Returns
    -------
    Moments
        The pair (moments, moments_cov) for `MSM` and `Laplace`.

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import data_moments
    >>> def statistic(frame):
    ...     return {"sd": frame["omega"].std()}
    >>> moments, cov = data_moments(pf.simulate.acf_panel(firms=200), statistic, reps=50)
    >>> moments.round(2).to_dict()
    {'sd': 0.3}
    """
    panel, errors = as_panel(panel), InferenceOptions("bootstrap", cluster, reps)
    frames = FrameDraws(panel, errors.cluster)
    errors.check_clusters(len(frames.sizes), panel.firm)
    warn(*errors.warnings(frames.sizes * 1.0) if cluster is not None else ())
    moments = pd.Series(named_numbers("The result of statistic", statistic(frames.whole())))

    def is_unchanged() -> bool:
        with suppress(Exception):  # whatever fails under new labels has read the old ones
            again = pd.Series(statistic(frames.whole())).reindex(moments.index).to_numpy(float)
            return np.allclose(again, moments, rtol=1e-9, atol=0)
        return False

    warn(*frames.find_other_ids(is_unchanged))
    clusters = {} if cluster is None else {"clusters": digest(frames.units)}
    found = resample_clusters(
        partial(_draws, frames, statistic, moments.index),
        frames.keys(),
        lambda: {"the data": moments.to_numpy(), **clusters},
        reps=reps,
        seed=seed,
        checkpoint=checkpoint,
        batch_size=25,
        n_jobs=n_jobs,
        progress=progress,
    )
    return from_draws(moments, np.array(found))


def from_draws(moments: pd.Series, rows: Array) -> Moments:
    """Pair moments with the covariance of the draws in which all are finite."""
    draws = DrawSet.of_rows(rows)
    if (good := len(draws.good)) <= len(moments):
        raise EstimationError(f"Only {good} draws give all {len(moments)} moments. Use more.")
    warn(*draws.warnings("Some moment rests on very few firms.", "draws lack a moment"))
    return Moments(moments, pd.DataFrame(draws.good, columns=moments.index).cov())


def _draws(
    frames: FrameDraws, statistic: Any, names: pd.Index, ranks: Indices, rngs: Generators
) -> list[Array]:
    return [pd.Series(statistic(frames(rng, ranks))).reindex(names).to_numpy(float) for rng in rngs]
