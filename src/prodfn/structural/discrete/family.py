"""The games that the markets play, and their slopes, as functions of the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.batch import Batch, Changes, same_layout
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.structural.discrete.specification import Specification

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Family:
    """Values hold the named parameters, and then any estimated chances of moves of size."""

    specification: Specification
    names: list[Column]
    # One row for each distinct market.
    covariates: Array
    chances: Array

    @cached_property
    def own_values(self) -> Array:
        """The parameters as the game has them."""
        return np.array([*map(self.specification.value, self.names)], dtype=float)

    @cached_property
    def limits(self) -> Array:
        """The parameters' lowest values, and their highest."""
        return np.array([*map(self.specification.limits, self.names)]).T

    @cached_property
    def units(self) -> Array:
        """For each parameter, the power of a thousand by which it moves a payoff by about one.

        Steps and tolerances are in these, so that a covariate's own unit does not matter.
        """
        size, values = len(self.names), np.append(self.own_values, self.chances)
        tables = self._differences(values, np.arange(size), np.ones(size)).payoffs
        slopes = np.max(
            [np.abs(x.values).swapaxes(0, 1).reshape(size, -1).max(1) for x in tables], 0
        )
        return 1000 ** -np.trunc(np.log10(np.where(slopes > 0, slopes, 1)) / 3)

    def batch(self, values: Array) -> Batch:
        """Return the games at these values."""
        return self.specification.with_values(self.names, values).batch(self.covariates)

    def changes(self, values: Array, with_chances: bool = False) -> Changes:
        """Return the slopes in the parameters, and if asked in each chance above zero."""
        columns = np.arange(len(self.names))
        if with_chances and len(self.chances):
            return self._differences(values, np.append(columns, self.free_chances), self.units)
        return self._constant_changes or self._differences(values, columns, self.units)

    @property
    def free_chances(self) -> Indices:
        """The places among the values of the chances above zero."""
        return len(self.names) + np.flatnonzero(self.chances)

    @cached_property
    def _constant_changes(self) -> Changes | None:
        """The slopes, if they are the same at all values, as those of linear payoffs are."""
        columns, (low, high) = np.arange(len(self.names)), self.limits
        here = self._differences(np.append(self.own_values, self.chances), columns, self.units)
        shares = np.random.default_rng(0).uniform(0.3, 0.7, len(columns))
        moved = self.own_values + shares * np.minimum(high - self.own_values, self.units)
        try:
            there = self._differences(np.append(moved.clip(low), self.chances), columns, self.units)
        except SpecificationError:
            return None
        pairs = zip(here.payoffs, there.payoffs, strict=True)
        margins = 1e-8 / self.units[:, None, None]
        is_same = all(np.allclose(a.values, b.values, rtol=1e-8, atol=margins) for a, b in pairs)
        return here if is_same and here.chances is None and there.chances is None else None

    def _differences(self, values: Array, columns: Indices, units: Array) -> Changes:
        """Differentiate the tables, which costs no solve: on both sides, where both are valid."""
        payoffs, chances, discounted = [], [], []
        for k in columns.tolist():
            size = _STEP * (max(abs(values[k]), units[k]) if k < len(self.names) else values[k])
            (up, ahead), (down, behind) = (self._moved(values, k, h) for h in (size, -size))
            if up == down or not same_layout(ahead.rules, behind.rules):
                raise SpecificationError(
                    f"{self.names[k]!r} cannot be estimated, since a small change in it is not "
                    "valid, or alters the states that may follow or the actions that are barred."
                )
            pairs = zip(ahead.stated, behind.stated, strict=True)
            payoffs.append([(first - second) / (up - down) for first, second in pairs])
            first, second = ahead.rules, behind.rules
            chances.append((first.chances - second.chances) / (up - down))
            change = first.discount * first.chances - second.discount * second.chances
            discounted.append(change / (up - down))
        grid = tables_of(ahead.game).grid
        tables = [grid.pack(own, "payoff", ahead.count) for own in zip(*payoffs, strict=True)]
        if not any(each.any() for each in discounted + chances):
            return Changes(tables, None, None)
        return Changes(tables, np.stack(chances, axis=1), np.stack(discounted, axis=1))

    def _moved(self, values: Array, k: int, step: float) -> tuple[float, Batch]:
        try:
            return step, self.batch(values + step * (np.arange(len(values)) == k))
        except SpecificationError:
            return 0.0, self.batch(values)
