"""The rules by which numbers may leave a secure site, and the firms that stand behind them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Mask


@dataclass(frozen=True)
class Support(Stored):
    """The firms behind a result, and the share of its weight that the two largest hold.

    `by_column` counts the firms that tell anything about each column's coefficients.
    """

    firms: int
    top_two: float = np.nan
    by_column: Mapping[Column, int] = field(default_factory=dict)

    @classmethod
    def of(cls, weights: Array, by_column: Mapping[Column, int] | None = None) -> Self:
        """Count the firms with any weight."""
        weights = weights[weights > 0]
        top = np.partition(weights, -2)[-2:].sum() / weights.sum() if len(weights) > 2 else 1.0
        return cls(len(weights), float(top), by_column or {})


@dataclass(frozen=True)
class Disclosure:
    """What `aggregates` was given."""

    least_firms: int
    dominance: float | None

    def allows(self, support: Support) -> bool:
        """Tell whether a number rests on enough firms, of which no two dominate."""
        is_dominated = self.dominance is not None and support.top_two > self.dominance
        return support.firms >= self.least_firms and not is_dominated

    def allows_each(self, coefficients: Iterable[Any], support: Support) -> Mask:
        """Mark the coefficients, such as 'x' or 'x[t-1]', of columns in which enough firms vary."""
        thin = [re.escape(str(x)) for x, n in support.by_column.items() if n < self.least_firms]
        named = re.compile(rf"(^|\*)({'|'.join(thin)})($|[\[*^]| \(| at )")
        return np.array([not (thin and named.search(str(x))) for x in coefficients], dtype=bool)

    def quantile(self, values: Array, weights: Array, level: float) -> float:
        """Return the mean of the firms around a weighted quantile, so that it is no one's own."""
        size, order = max(self.least_firms, 2), np.argsort(values, kind="stable")
        if len(values) < size:
            return np.nan
        middle = np.searchsorted(np.cumsum(weights[order]), level * weights.sum() * (1 - 1e-12))
        first = np.clip(middle - (size - 1) // 2, 0, len(values) - size)
        return float(values[order[first : first + size]].mean())
