"""A problem of simulated moments, and its criterion."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_number, named_numbers, named_ranges
from prodfn.core.errors import DataError, EstimationError, SpecificationError, listing
from prodfn.core.gmm import inverse_root, root_rank
from prodfn.core.parallel import count_workers, map_in_batches
from prodfn.core.types import Array, Column


class MomentProblem:
    """Parameters that bring simulated moments close to those of the data.

    Parameters
    ----------
    simulate : callable
        ``simulate(params, rng)`` takes a Series and a NumPy generator, which starts alike at every
        call. It returns a frame with one row for each simulated data set and a column for each
        moment; or a Series or dict for one data set. It may raise `EstimationError` or return NaN
        where the model has no solution. Any other error stops the fit.
    moments : pandas.Series or mapping
        The data's moments by name. If this is a bare array, so is what `simulate` returns.
    moments_cov : pandas.DataFrame
        The covariance of those moments, as from `data_moments`. A bare array is in their order.
    bounds : mapping
        (low, high) for each parameter to estimate.
    fixed : mapping, optional
        Values of parameters that are passed to `simulate` but not estimated.
    weights : {"efficient", "diagonal", "identity"} or pandas.DataFrame
    simulations : float, optional
        S in the variance factor 1 + 1/S. By default it is the number of rows simulated; use
        ``math.inf`` if `simulate` returns exact expectations.
    """

    def __init__(
        self,
        simulate: Callable[[pd.Series, np.random.Generator], Any],
        *,
        moments: Any,
        moments_cov: Any,
        bounds: Mapping[Column, tuple[float, float]],
        fixed: Mapping[Column, float] | None = None,
        weights: Any = "efficient",
        simulations: float | None = None,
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
        self.is_efficient = isinstance(weights, str) and weights == "efficient"
        self.weight_root = self._weight_root(weights)
        if simulations not in (None, math.inf):
            check_number("simulations", simulations, 0)
        self.simulations = simulations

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

    def _weight_root(self, weights: Any) -> Array:
        if not isinstance(weights, str):
            matrix = self._matrix("weights", weights)
            root = inverse_root(matrix) @ matrix
        else:
            check_choice("weights", weights, ("efficient", "diagonal", "identity"))
            variances = self.moments_cov.diagonal() ** (weights == "diagonal")
            root = inverse_root(self.moments_cov if self.is_efficient else np.diag(variances))
        if root_rank(root) < len(self.names):
            raise SpecificationError("The weights leave fewer independent moments than parameters.")
        return root

    def parameters(self, point: Array) -> pd.Series:
        """Return all parameters, given the free ones as shares of their ranges."""
        values = np.append(self.low + point * (self.high - self.low), [*self.fixed.values()])
        return pd.Series(values, pd.Index([*self.names, *self.fixed], tupleize_cols=False))

    def rows(self, simulated: Any) -> Array:
        """Return what `simulate` gave as rows, with the moments in the data's order."""
        names = self.moments.index
        if isinstance(simulated, Mapping | pd.Series):
            simulated = pd.DataFrame({name: np.atleast_1d(x) for name, x in simulated.items()})
        if isinstance(simulated, pd.DataFrame):
            if missing := [name for name in names if name not in simulated.columns]:
                raise SpecificationError(
                    f"simulate returned no moment {listing(missing)}; it has "
                    f"{listing(simulated.columns)}."
                )
            simulated = simulated if simulated.columns.equals(names) else simulated[names]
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

    @property
    def variance(self) -> Array:
        """The variance of the gap between simulated and observed moments."""
        return (1 + 1 / self.simulations) * self.problem.moments_cov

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
            ((gaps @ self.problem.weight_root.T) ** 2).sum(axis=-1), nan=np.inf, posinf=np.inf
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
