"""The criterion of a problem of simulated moments."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.jobs.checkpoint import Checkpoint, decode, encode, spread
from prodfn.core.jobs.parallel import count_workers, stream
from prodfn.core.types import Array
from prodfn.structural.problem import AFTER_A_SEARCH, AbsentMomentError, MomentProblem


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
