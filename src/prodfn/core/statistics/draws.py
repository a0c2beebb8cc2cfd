"""Draws of some numbers, with a count of those that failed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.errors import ConvergenceWarning
from prodfn.core.thresholds import BIASED_DRAWS, HEAVY_TAILS
from prodfn.core.types import Array, Mask

# The distance between a normal distribution's quartiles, in standard deviations.
NORMAL_IQR = 1.349
# The standard error of a normal sample's median, over that of its mean.
_ERROR_OF_A_MEDIAN = 1.253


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
