"""Moments of a panel, with their covariance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, named_numbers
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import spawn_seeds
from prodfn.core.errors import ConvergenceWarning, EstimationError, warn
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array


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
    reps: int = 500,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: FileName | None = None,
) -> Moments:
    """Compute moments, and their covariance by a bootstrap of whole firms.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    statistic : callable
        Maps a frame like yours, sorted by firm and time, to a Series or dict of moments. In a
        draw, firms are numbered afresh, so a firm drawn twice counts as two.
    reps : int, default 500
        The number of bootstrap draws.
    seed : int, default 0
        The seed of the random numbers.
    n_jobs : int, default 1
        The number of processes; -1 uses all cores. It changes no result.
    progress : bool, default True
        Show progress once the work has taken two seconds.
    checkpoint : file name, optional
        Save the progress here. The same call then resumes after an interruption.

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
    panel = as_panel(panel)
    whole = statistic(panel.resampled(np.arange(panel.n_firms)))
    moments = pd.Series(named_numbers("The result of statistic", whole))
    run, seeds = (
        partial(_draws, panel, statistic, moments.index),
        spawn_seeds(seed, check_integer("reps", reps, 2)),
    )
    resumable = Resumable(checkpoint, lambda: {"seed": seed, "the data": moments.to_numpy()})
    found = map_in_batches(
        run,
        seeds,
        batch_size=25,
        n_jobs=n_jobs,
        progress=progress,
        label="Bootstrap",
        resumable=resumable,
    )
    return from_draws(moments, np.array(found))


def from_draws(moments: pd.Series, draws: Array) -> Moments:
    """Pair moments with the covariance of the draws in which all are finite."""
    good = draws[np.isfinite(draws).all(axis=1)]
    if len(good) <= len(moments):
        raise EstimationError(f"Only {len(good)} draws give all {len(moments)} moments. Use more.")
    if len(good) < len(draws):
        warn(
            ConvergenceWarning(
                f"{len(draws) - len(good):,} of {len(draws):,} draws lack a moment and are left "
                "out, so the covariance may be too small. Some moment rests on very few firms."
            )
        )
    return Moments(moments, pd.DataFrame(good, columns=moments.index).cov())


def _draws(
    panel: Panel,
    statistic: Callable[[pd.DataFrame], Any],
    names: pd.Index,
    seeds: Sequence[np.random.SeedSequence],
) -> list[Array]:
    picks = (np.random.default_rng(s).integers(panel.n_firms, size=panel.n_firms) for s in seeds)
    return [pd.Series(statistic(panel.resampled(p))).reindex(names).to_numpy(float) for p in picks]
