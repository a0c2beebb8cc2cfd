"""A problem of simulated moments: the data's moments, the simulator, and the criterion."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    check_choice,
    check_flag,
    check_number,
    named_numbers,
    named_ranges,
)
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import FrameDraws, Generators, InferenceOptions, resample_clusters
from prodfn.core.errors import DataError, EstimationError, SpecificationError, listing, warn
from prodfn.core.jobs.checkpoint import (
    Checkpoint,
    Fingerprint,
    decode,
    digest,
    encode,
    estimates_digest,
    spread,
)
from prodfn.core.jobs.parallel import count_workers, stream
from prodfn.core.statistics.gmm import inverse_root, root_rank
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored, stored_tuple
from prodfn.core.types import Array, Column, Indices

# These may rest on an earlier search, which another processor ends a little elsewhere.
AFTER_A_SEARCH = ("moments_cov", "weights")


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


class AbsentMomentError(SpecificationError):
    """A simulation lacks a moment. That is a mistake only if every one does."""


class MomentProblem(Stored, tag="moment_problem"):
    """Parameters that bring simulated moments close to those of the data.

    Its parameters are those of `MSM`.
    """

    # The share of calls in which the simulator may fail without a warning. The summary counts all.
    _tolerated_failures = 0.0

    def __init__(
        self,
        simulate: Callable[[pd.Series, np.random.Generator], Any],
        *,
        moments: Any,
        moments_cov: Any,
        bounds: Mapping[Column, tuple[float, float]],
        fixed: Mapping[Column, float] | None = None,
        weighting: Any = "efficient",
        simulations: float | None = None,
        rough: bool = False,
    ) -> None:
        if not callable(simulate):
            raise SpecificationError("simulate must be a function of (params, rng).")
        self.simulate, self.fixed = simulate, named_numbers("fixed", {} if fixed is None else fixed)
        if isinstance(moments, tuple) and hasattr(moments, "moments_cov"):
            raise SpecificationError("Unpack the pair: moments, moments_cov = data_moments(...).")
        self._is_named = hasattr(moments, "items")
        self.moments = pd.Series(moments if self._is_named else np.ravel(moments), dtype=float)
        if not (np.isfinite(self.moments).all() and self.moments.index.is_unique):
            raise DataError(f"The moments must be finite, with distinct names:\n{self.moments}")
        self.moments_cov = self._matrix("moments_cov", moments_cov)
        free = {
            n: ends for n, ends in named_ranges("bounds", bounds).items() if n not in self.fixed
        }
        if not 0 < len(free) <= len(self.moments):
            raise SpecificationError(
                f"{len(self.moments)} moments can identify from 1 to that many parameters, and "
                f"bounds leaves {len(free)} to estimate."
            )
        self.names, (self.low, self.high) = list(free), np.array([*free.values()]).T
        if isinstance(weighting, str):
            check_choice("weighting", weighting, ("efficient", "diagonal", "identity"))
        else:
            weighting = self._matrix("weighting", weighting)
        self.weighting = weighting
        self.is_efficient = isinstance(weighting, str) and weighting == "efficient"
        if root_rank(self.weight_root(self.moments_cov)) < len(self.names):
            raise SpecificationError("The weights leave fewer independent moments than parameters.")
        if simulations not in (None, math.inf):
            check_number("simulations", simulations, 0)
        self.simulations, self.rough = simulations, check_flag("rough", rough)

    def _matrix(self, argument: str, given: Any) -> Array:
        names = self.moments.index
        if isinstance(given, Mapping):
            raise SpecificationError(f"{argument} must be a square DataFrame or array, not a dict.")
        if isinstance(given, pd.DataFrame):
            if missing := [n for n in names if n not in given.index or n not in given.columns]:
                raise SpecificationError(f"{argument} has no row or column for {listing(missing)}.")
            given = given.loc[names, names]
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
        if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
            raise SpecificationError(
                f"{argument} must be a finite square matrix of size {len(names)}."
            )
        if argument == "moments_cov" and (flat := list(names[matrix.diagonal() <= 0])):
            raise DataError(f"Moment {listing(flat)} has no variance in the data. Leave it out.")
        scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-300
        scaled = matrix / scale / scale[:, None]
        if not np.allclose(scaled, scaled.T, atol=1e-6) or np.linalg.eigvalsh(scaled)[0] < -1e-6:
            raise SpecificationError(f"{argument} must be symmetric and positive semidefinite.")
        return matrix

    def weight_root(self, covariance: Array) -> Array:
        """Return a root of the weights, for moments of this covariance."""
        if not isinstance(self.weighting, str):
            return inverse_root(self.weighting) @ self.weighting
        variances = covariance.diagonal() ** (self.weighting == "diagonal")
        return inverse_root(covariance if self.is_efficient else np.diag(variances))

    def parameters(self, point: Array) -> pd.Series:
        """Return all parameters, given the free ones as shares of their ranges."""
        values = np.append(
            np.minimum(self.low + point * (self.high - self.low), self.high), [*self.fixed.values()]
        )
        return pd.Series(values, pd.Index([*self.names, *self.fixed], tupleize_cols=False))

    def shares_of_ranges(self, start: Mapping[Column, float] | None) -> Array | None:
        """Check a start, and return its free parameters as shares of their ranges."""
        if start is None:
            return None
        given = named_numbers("start", start)
        if missing := [name for name in self.names if name not in given]:
            raise SpecificationError(f"start has no value for {listing(missing)}.")
        limits = zip(self.names, self.low, self.high, strict=True)
        values = [
            check_number(f"start[{n!r}]", given[n], low, high, "[]") for n, low, high in limits
        ]
        return (np.array(values) - self.low) / (self.high - self.low)

    def fingerprints(self, seed: int) -> dict[str, Fingerprint]:
        """Describe the problem, so that a checkpoint of another one is recognised."""
        root = self.weight_root(self.moments_cov)
        parts: dict[str, list[Any]] = {
            "moments": [self.moments.index, self.moments],
            "moments_cov": [self.moments_cov.ravel()],
            "weights": [root.T @ root[:, 0], np.square(root).sum(axis=0)],
            "rough": [[self.rough]],
            "bounds": [self.names, self.low, self.high],
            "fixed": [self.fixed, self.fixed.values()],
            "seed": [[int(seed), self.simulations]],
        }
        return {
            name: estimates_digest(chain(*part), 1e-5 if name in AFTER_A_SEARCH else 1e-8)
            for name, part in parts.items()
        }

    def rows(self, simulated: Any) -> Array:
        """Return what `simulate` gave as rows, with the moments in the data's order.

        A moment may be absent at some points, as the share of a choice that nobody makes is.
        """
        names = self.moments.index
        if isinstance(simulated, Mapping | pd.Series):
            simulated = pd.DataFrame({name: np.atleast_1d(x) for name, x in simulated.items()})
        if isinstance(simulated, pd.DataFrame):
            if missing := [name for name in names if name not in simulated.columns]:
                raise AbsentMomentError(
                    f"simulate returned no moment {listing(missing)}.",
                    details=f"It has {listing(simulated.columns)}.",
                )
            if not simulated.columns.equals(names):
                simulated = simulated.iloc[:, simulated.columns.get_indexer_for(names)]
        elif self._is_named:
            raise SpecificationError(
                "Moments are matched by name, so simulate must return a DataFrame with the columns "
                f"{listing(names)}, not {type(simulated).__name__}."
            )
        rows = np.atleast_2d(np.asarray(simulated, dtype=float))
        if rows.shape[1:] != (len(names),) or not len(rows):
            raise SpecificationError(f"simulate must return rows of {len(names)} moments.")
        return rows


class Criterion:
    """Evaluates a problem under one seed, and counts what it did. Points lie in the unit cube."""

    def __init__(self, problem: MomentProblem, seed: int, n_jobs: int) -> None:
        self.problem, self.seed, self.n_jobs = problem, seed, n_jobs
        self.workers, self.evaluations, self.failures = count_workers(n_jobs), 0, Counter[str]()
        self.simulations = problem.simulations or 1.0
        self.bar: Any = None
        self._checkpoint: Checkpoint | None = None
        # Each point's encoded outcome, if there is a checkpoint.
        self._kept: dict[str, str] = {}
        self.set_roughness(np.zeros_like(problem.moments_cov))

    @property
    def sampling(self) -> Array:
        """The variance of the gap between simulated and observed moments, if they are smooth."""
        return (1 + 1 / self.simulations) * self.problem.moments_cov

    @property
    def variance(self) -> Array:
        """That variance, with the roughness of a `rough` problem."""
        return self.sampling + self.problem.rough * self.roughness

    def set_roughness(self, roughness: Array) -> None:
        """Record the moments' scatter around a linear fit, and weight them accordingly."""
        self.roughness = roughness
        self.weight_root = self.problem.weight_root(self.variance / (1 + 1 / self.simulations))

    def resume(self, checkpoint: Checkpoint | None, arguments: Mapping[str, Any]) -> None:
        """Keep every simulation, so that a search which runs again finds its steps ready."""
        if checkpoint is None:
            return
        known = self.problem.fingerprints(self.seed)
        if checkpoint.predates("tolerant fingerprints"):  # no simulation rests on these
            known = {name: x for name, x in known.items() if name not in AFTER_A_SEARCH}
        kept = checkpoint.stage("Simulations", known | dict(arguments))
        keys = list(kept)
        points = np.array([np.frombuffer(bytes.fromhex(key)) for key in keys])
        picks = [i for i, key in enumerate(keys) if kept[key].startswith('"')][:2]  # failures
        # The last half lies near the estimate, and the rest all over the bounds.
        for first in (0, len(keys) // 2) if keys else ():
            picks += [first + i for i in telling_rows(points[first:])]
        picks = sorted(set(picks))
        errors = np.sqrt(self.problem.moments_cov.diagonal())
        for i, fresh in zip(picks, self._each([points[i] for i in picks]), strict=True):
            if not _is_same(decode(kept[keys[i]]), fresh, errors):
                raise checkpoint.mismatch("the simulator")
        self._checkpoint, self._kept = checkpoint, kept

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Simulate for a while without reading or writing the checkpoint."""
        checkpoint, self._checkpoint = self._checkpoint, None
        try:
            yield
        finally:
            self._checkpoint = checkpoint

    def gaps(self, points: Array) -> Array:
        """Return simulated less observed moments at each point; NaN where the simulator fails.

        See :eq:`msm-gap` in the manual.
        """
        if self._checkpoint is None:
            outcomes = list(self._each(list(points)))
        else:
            keys = [point.tobytes().hex() for point in points]
            new = {key: x for key, x in zip(keys, points, strict=True) if key not in self._kept}
            for key, outcome in zip(new, self._each(list(new.values())), strict=True):
                self._kept[key] = encode(outcome)
                self._checkpoint.progressed()
            outcomes = [decode(self._kept[key]) for key in keys]
        gaps = np.full((len(points), len(self.problem.moments)), np.nan)
        for gap, outcome in zip(gaps, outcomes, strict=True):
            if isinstance(outcome, str):
                self.failures[outcome] += 1
            else:
                gap[:] = outcome[0] - self.problem.moments.to_numpy()
                self.simulations = self.problem.simulations or outcome[1]
        self.evaluations += len(points)
        if self.bar is not None:
            self.bar.update(len(points))
        return gaps

    def values(self, gaps: Array) -> Array:
        """Return g'Wg for each row of gaps; infinite where it is not known."""
        return np.nan_to_num(
            ((gaps @ self.weight_root.T) ** 2).sum(axis=-1), nan=np.inf, posinf=np.inf
        )

    def _each(self, points: Sequence[Array]) -> Iterator[Any]:
        # One worker takes points one by one, so that a slow simulator loses none to a kill.
        size = 1 if self.workers == 1 else min(max(-(-len(points) // self.workers), 1), 16)
        batches = [points[start : start + size] for start in range(0, len(points), size)]
        run, n_jobs = partial(_simulate, self.problem, self.seed), self.n_jobs if points[1:] else 1
        return chain.from_iterable(stream(run, batches, n_jobs=n_jobs, progress=False))


def telling_rows(points: Array) -> list[int]:
    """Return a few evenly spaced points, and those that lie farthest out in each parameter."""
    return sorted({*spread(len(points), 4), *points.argmin(axis=0), *points.argmax(axis=0)})


def _is_same(stored: Any, fresh: Any, errors: Array) -> bool:
    if isinstance(stored, str) or isinstance(fresh, str):
        return isinstance(stored, str) and isinstance(fresh, str)
    return stored[1] == fresh[1] and bool((np.abs(stored[0] - fresh[0]) < 1e-3 * errors).all())


def _simulate(problem: MomentProblem, seed: int, points: Sequence[Array]) -> list[Any]:
    """Return the mean moments and the number of data sets, or else the cause of a failure."""
    outcomes: list[Any] = []
    for point in points:
        try:
            simulated = problem.simulate(problem.parameters(point), np.random.default_rng(seed))
        except EstimationError as error:
            outcomes.append(error.summary.rstrip(".")[:100] or "EstimationError")
            continue
        try:
            rows = problem.rows(simulated)
        except AbsentMomentError as error:
            outcomes.append(error.summary.rstrip("."))
            continue
        outcomes.append(
            (rows.mean(axis=0), len(rows)) if np.isfinite(rows).all() else "NaN moments"
        )
    return outcomes
