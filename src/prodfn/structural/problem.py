"""A problem of simulated moments: the data, the simulator, the bounds and the weights."""

import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_number, named_numbers, named_ranges
from prodfn.core.errors import DataError, SpecificationError, listing
from prodfn.core.jobs.checkpoint import Fingerprint, estimates_digest
from prodfn.core.statistics.gmm import inverse_root, root_rank
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column

# These may rest on an earlier search, which another processor ends a little elsewhere.
AFTER_A_SEARCH = ("moments_cov", "weights")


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
        self.simulations, self.rough = simulations, bool(rough)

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
