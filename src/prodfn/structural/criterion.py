"""The criterion of a problem of simulated moments."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.parallel import count_workers, map_in_batches
from prodfn.core.types import Array
from prodfn.structural.problem import MomentProblem


class Criterion:
    """Evaluates a problem under one seed, and counts what it did. Points lie in the unit cube."""

    def __init__(self, problem: MomentProblem, seed: int, n_jobs: int) -> None:
        self.problem, self.seed, self.n_jobs = problem, seed, n_jobs
        self.workers, self.evaluations, self.failures = count_workers(n_jobs), 0, Counter[str]()
        self.simulations = problem.simulations or 1.0
        self.bar: Any = None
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

    def gaps(self, points: Array) -> Array:
        """Return simulated less observed moments at each point; NaN where the simulator fails."""
        outcomes = map_in_batches(
            partial(_simulate, self.problem, self.seed),
            list(points),
            batch_size=min(max(-(-len(points) // self.workers), 1), 16),
            n_jobs=self.n_jobs if len(points) > 1 else 1,
            progress=False,
        )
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


def _simulate(problem: MomentProblem, seed: int, points: Sequence[Array]) -> list[Any]:
    """Return the mean moments and the number of data sets, or else the cause of a failure."""
    outcomes: list[Any] = []
    for point in points:
        try:
            simulated = problem.simulate(problem.parameters(point), np.random.default_rng(seed))
        except EstimationError as error:
            outcomes.append(str(error).split(". ")[0].split(":")[0][:100] or "EstimationError")
            continue
        rows = problem.rows(simulated)
        outcomes.append(
            (rows.mean(axis=0), len(rows)) if np.isfinite(rows).all() else "NaN moments"
        )
    return outcomes
