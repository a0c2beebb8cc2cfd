"""The rules by which numbers may leave a secure site, and the firms that stand behind them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask


@dataclass(frozen=True)
class Support(Stored, tag="support"):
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

    def quantile(
        self, values: Array, weights: Array, level: float, firms: Indices | None = None
    ) -> float:
        """Return the mean of the firms around a weighted quantile, so that it is no one's own.

        Where `firms` have several rows, each counts once, by its row nearest to the quantile.
        """
        size, order = max(self.least_firms, 2), np.argsort(values, kind="stable")
        middle = np.searchsorted(np.cumsum(weights[order]), level * weights.sum() * (1 - 1e-12))
        # With an even number of firms, the one too many lies above the quantile.
        nearest = order[np.argsort(np.abs(np.arange(len(values)) - middle - 0.25))]
        if firms is not None:
            nearest = nearest[~pd.Series(firms[nearest]).duplicated().to_numpy()]
        return float(values[nearest[:size]].mean()) if len(nearest) >= size else np.nan
