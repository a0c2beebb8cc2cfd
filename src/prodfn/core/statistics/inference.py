"""Estimates with their covariance or bootstrap draws: standard errors, intervals and Wald tests."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_number, suggestion
from prodfn.core.errors import (
    ConvergenceWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    listing,
)
from prodfn.core.jobs.memory import check_memory
from prodfn.core.labels import as_index
from prodfn.core.numerics.newton import central_differences
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root, root_rank
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import BIASED_DRAWS, HEAVY_TAILS
from prodfn.core.types import Array, Column, Mask

# The distance between a normal distribution's quartiles, in standard deviations.
NORMAL_IQR = 1.349
# The standard error of a normal sample's median, over that of its mean.
_ERROR_OF_A_MEDIAN = 1.253
Restriction: TypeAlias = Column | Mapping[Column, float]
_FEWEST_DRAWS = 2
_WEAK_ADVICE = (
    "Many failures point to weak identification: try a simpler model or spare instruments."
)


@dataclass(frozen=True, eq=False)
class DrawSet:
    """The draws that succeeded, one in each row of `good`, and the number that `failed`."""

    good: Array
    failed: int

    @classmethod
    def of_rows(cls, rows: Array) -> Self:
        """Count each row with a number that is not finite as a failure."""
        good = rows[np.isfinite(rows).all(axis=1)]
        return cls(good, len(rows) - len(good))

    @classmethod
    def of_outcomes(cls, outcomes: Sequence[Array | None]) -> Self:
        """Count each None as a failure."""
        good = np.array([each for each in outcomes if each is not None])
        return cls(good, len(outcomes) - len(good))

    def limits(self, level: float, rule: Any = "linear") -> Array:
        """Return the lower and the upper ends of percentile intervals."""
        return np.quantile(self.good, [(1 - level) / 2, (1 + level) / 2], axis=0, method=rule)

    @property
    def has_heavy_tails(self) -> Mask:
        """For each column: whether its deviation is far above what its quartiles imply."""
        if len(self.good) < 20:
            return np.zeros(self.good.shape[1], dtype=bool)
        lower, upper = self.limits(0.5)
        return self.good.std(axis=0) > HEAVY_TAILS * (upper - lower) / NORMAL_IQR

    def bias(self, estimates: Array, chance: float = 0.01) -> Array:
        """Return how far each median lies from its estimate, or zero where that is slight.

        Without any bias, each is nonzero with at most this `chance`.
        """
        gaps, errors = np.median(self.good, axis=0) - estimates, self.good.std(axis=0)
        size = len(self.good)
        critical = scipy.special.stdtrit(size - 1, 1 - chance / 2)
        by_chance = critical * _ERROR_OF_A_MEDIAN / np.sqrt(size - 1)
        return np.where(np.abs(gaps) > max(BIASED_DRAWS, by_chance) * errors, gaps, 0.0)

    def warnings(
        self, advice: str, what: str = "bootstrap draws failed"
    ) -> Iterator[ConvergenceWarning]:
        """Point out any failure. `advice` gives the likely cause, and a remedy if there is one."""
        if self.failed:
            yield ConvergenceWarning(
                f"{self.failed:,} of {self.failed + len(self.good):,} {what}, and are left out, so "
                "the errors and intervals may be too narrow.",
                remedy=advice,
            )


@dataclass(frozen=True, eq=False)
class Inference(Stored, tag="inference"):
    """Named estimates, their covariance, and the bootstrap draws behind it, if any.

    A failed draw is a row of NaN. `method` is None where there are no standard errors. Where the
    estimates may be very many, `covariance` holds only their variances: any draws give the rest,
    and without draws they are independent. Intervals allow for any `bias`.
    """

    names: list[Column]
    values: Array
    covariance: Array
    method: str | None
    draws: Array | None = None
    # What the errors cluster by.
    clusters: str = "firm"
    bias: Array | None = None

    @classmethod
    def without_errors(cls, names: list[Column], values: Array) -> Self:
        """Return estimates whose covariance is unknown."""
        return cls(names, values, np.full((len(names), len(names)), np.nan), None)

    @classmethod
    def from_draws(cls, names: list[Column], values: Array, draws: Array) -> Self:
        """Return estimates with the covariance of the draws that succeeded."""
        good = np.asarray(np.isfinite(draws).all(axis=1))
        covariance = np.full((len(names), len(names)), np.nan)
        if good.sum() >= _FEWEST_DRAWS:
            covariance = np.atleast_2d(np.cov(draws[good].T))
        return cls(names, values, covariance, "bootstrap", np.where(good[:, None], draws, np.nan))

    @property
    def index(self) -> pd.Index:
        """The names, as an index."""
        return as_index(self.names)

    @property
    def std_errors(self) -> Array:
        """The roots of the variances."""
        variances = self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()
        return np.sqrt(np.maximum(variances, 0))

    def full_covariance(self) -> Array:
        """Return the covariance as a matrix."""
        if self.covariance.ndim == 2:
            return self.covariance
        size = len(self.names)
        check_memory(2.0 * size**2, f"The covariance of {size:,} estimates", "Use std_errors.")
        if self.draws is None:
            return np.diag(self.covariance)
        return np.atleast_2d(np.cov(self.draw_set.good.T))

    @property
    def draw_set(self) -> DrawSet:
        """The draws that succeeded, and a count of the others."""
        return DrawSet.of_rows(np.empty((0, len(self.names))) if self.draws is None else self.draws)

    def describe(self) -> str:
        """Say how the errors were found."""
        if self.draws is not None:
            draws = f"{len(self.draws):,} draws, {self.draw_set.failed:,} failed"
            moved = ", moved for bias" if self.bias is not None and self.bias.any() else ""
            return f"{self.clusters} bootstrap, {draws}; percentile intervals{moved}"
        return f"analytic, clustered by {self.clusters}" if self.method else "none"

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return each estimate with its error, its p-value against zero, and its interval."""
        tail = (1 - check_number("level", level, 0, 1)) / 2
        errors = self.std_errors
        if len((draws := self.draw_set).good) >= _FEWEST_DRAWS:
            lower, upper = draws.limits(level)
            if self.bias is not None:
                # The draws hold the bias once more than the estimate does. They tell its size only
                # roughly, so the interval allows for anything from none to twice as much.
                lower = lower - self.bias - 2 * np.maximum(self.bias, 0)
                upper = upper - self.bias - 2 * np.minimum(self.bias, 0)
        else:
            lower, upper = self.values + scipy.special.ndtri([[tail], [1 - tail]]) * errors
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = 2 * scipy.special.ndtr(-np.abs(self.values) / errors)
        columns = {"estimate": self.values, "std_error": errors, "pvalue": pvalues}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=self.index)

    def sample(self, number: int, seed: int) -> list[Array]:
        """Return some of the draws, or else normal ones; none if there are no errors."""
        rng = np.random.default_rng(seed)
        if self.draws is not None:
            return list(rng.permutation(self.draw_set.good)[:number])
        if not np.isfinite(self.covariance).all():
            return []
        check_memory(150.0 * number, f"Keeping {number:,} draws", "A few thousand are enough.")
        # A coefficient in extreme units would be lost in the rounding of the others, or swamp them.
        errors = self.std_errors
        units = np.where((errors > 1e4) | ((errors > 0) & (errors < 1e-5)), errors, 1.0)
        scaled = self.values / units, self.covariance / np.outer(units, units)
        return list(units * rng.multivariate_normal(*scaled, number, check_valid="ignore"))

    def widened(self, factors: Array) -> Self:
        """Return the same estimates, with each one's error and draws spread by its factor."""
        draws = None if self.draws is None else self.values + factors * (self.draws - self.values)
        return replace(self, covariance=self.covariance * np.outer(factors, factors), draws=draws)

    def combine(self, combinations: Mapping[Any, Any]) -> Self:
        """Return the same inference for linear combinations of the estimates."""
        matrix = np.array([self._row(combination) for combination in combinations.values()])
        values, covariance = matrix @ self.values, matrix @ self.full_covariance() @ matrix.T
        draws = None if self.draws is None else self.draws @ matrix.T
        return type(self)(list(combinations), values, covariance, self.method, draws)

    def transform(self, function: Callable[[Array], Array], names: Sequence[Column]) -> Self:
        """Return inference for functions of the estimates: by the delta method, or in each draw."""
        values = function(self.values)
        if self.draws is not None:
            return self.from_draws(list(names), values, np.array([*map(function, self.draws)]))
        slopes = central_differences(function, self.values, 1e-6 * (np.abs(self.values) + 1e-3))
        return type(self)(list(names), values, slopes.T @ self.covariance @ slopes, self.method)

    def wald_test(
        self,
        restrictions: Restriction | Sequence[Restriction],
        value: float | Sequence[float] = 0.0,
        null: str | None = None,
        drop_redundant: bool = False,
    ) -> ChiSquareTest:
        """Test that linear combinations of the estimates equal the given values."""
        if not np.isfinite(self.covariance).all():
            raise SpecificationError(
                "A Wald test needs standard errors, and this fit has none: it either used "
                "se=None or did not converge."
            )
        several = isinstance(restrictions, list | tuple) and restrictions not in self.names
        rows = list(restrictions) if several else [restrictions]  # type: ignore[arg-type]
        if not rows or np.size(value) not in (1, len(rows)):
            raise SpecificationError(
                f"Give at least one restriction, and one value or one for each; there are "
                f"{len(rows)} restrictions and {np.size(value)} values."
            )
        targets = np.broadcast_to(np.asarray(value, dtype=float), len(rows))
        combined = self.combine(dict(enumerate(rows)))
        root = inverse_root(combined.covariance)
        if root_rank(root) < (1 if drop_redundant else len(rows)):
            raise SpecificationError(
                "The restrictions have a singular covariance: one follows from the others, or "
                "there are too few firms or bootstrap draws for so many."
            )
        words = ", ".join(f"{_words(row)} = {t:g}" for row, t in zip(rows, targets, strict=True))
        distance = root @ (combined.values - targets)
        return ChiSquareTest(null or words, float(distance @ distance), root_rank(root))

    def bootstrap_warnings(self, n_params: int, advice: str = "") -> Iterator[ProdfnWarning]:
        """Point out failed draws, and tails in the first `n_params` that inflate the errors."""
        yield from (draws := self.draw_set).warnings(advice or _WEAK_ADVICE)
        is_heavy = draws.has_heavy_tails[:n_params]
        if heavy := [self.names[i] for i in np.flatnonzero(is_heavy)]:
            yield InferenceWarning(
                f"The bootstrap draws of {listing(heavy)} have heavy tails, so a few draws decide "
                "the standard errors and p-values.",
                remedy="Rely on conf_int(), and look at `draws`.",
            )

    def _row(self, combination: Restriction) -> Array:
        terms = combination if isinstance(combination, Mapping) else {combination: 1.0}
        row = np.zeros(len(self.names))
        for name, weight in terms.items():
            if name not in self.names:
                raise SpecificationError(
                    f"The fit has no coefficient {name!r}. {suggestion(name, self.names)}"
                )
            row[self.names.index(name)] = weight
        return row


def _words(combination: Restriction) -> str:
    if not isinstance(combination, Mapping):
        return str(combination)
    terms = (str(name) if w == 1 else f"{w:g}*{name}" for name, w in combination.items())
    return " + ".join(terms).replace("+ -1*", "- ").replace("+ -", "- ")
