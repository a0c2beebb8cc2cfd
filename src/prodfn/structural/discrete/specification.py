"""The games that the markets play, and their slopes, as functions of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.batch import Batch, Changes
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tables import same_layout
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Specification(Stored, tag="specification"):
    """A game, and the names of its firms if those stand for an `EntryGame`'s fixed profits.

    Covariates are fields of the game. With firms they are not: each has a coefficient in `shifts`,
    as has each type but the first, and these add to every firm's profit.
    """

    game: DiscreteGame
    firms: tuple[Column, ...] = ()
    covariates: tuple[Column, ...] = ()
    types: int = 1
    shifts: tuple[float, ...] = ()

    @property
    def tables(self) -> GameTables:
        """The game as arrays."""
        return tables_of(self.game)

    @property
    def type_names(self) -> list[Column]:
        """The names of the later types' extra profits."""
        return [f"type_{k}" for k in range(1, self.types)]

    @property
    def shift_names(self) -> list[Column]:
        """The parameters that are no fields of the game."""
        return [*self.covariates, *self.type_names] if self.firms else []

    def changed(self, game: Any, changes: Mapping[Any, Any]) -> DiscreteGame:
        """Return a game with some parameters changed."""
        others = {*self.firms, *self.shift_names}
        fields = {name: value for name, value in changes.items() if name not in others}
        if changes.keys() & set(self.firms):
            profits = zip(self.firms, fields.get("fixed_profit", game.fixed_profit), strict=True)
            fields["fixed_profit"] = tuple(changes.get(firm, old) for firm, old in profits)
        return game.replace(**fields)

    def with_changes(self, changes: Mapping[Any, Any]) -> Self:
        """Return the specification with some parameters changed, shifts among them."""
        pairs = zip(self.shift_names, self.shifts, strict=True)
        shifts = tuple(changes.get(name, old) for name, old in pairs)
        return replace(self, game=self.changed(self.game, changes), shifts=shifts)

    def with_values(self, names: list[Column], values: Array) -> Self:
        """Set these parameters, and any flattened moves of size that follow them."""
        changes: dict[Any, Any] = dict(zip(names, values.tolist(), strict=False))
        if len(moves := values[len(names) :].clip(0)):
            moves = moves.reshape(round(len(moves) ** 0.5), -1)
            changes["size_moves"] = moves / moves.sum(axis=1, keepdims=True)
        return self.with_changes(changes)

    def at(self, names: list[Column], values: Array) -> DiscreteGame:
        """Return the game `with_values`."""
        return self.with_values(names, values).game

    def value(self, name: Column) -> Any:
        """Return a parameter as it is now."""
        game: Any = self.game
        own = [*game.fixed_profit, *self.shifts] if self.firms else []
        named = dict(zip([*self.firms, *self.shift_names], own, strict=True))
        return named[name] if name in named else getattr(game, str(name))

    def limits(self, name: Column) -> tuple[float, float]:
        """Return a parameter's valid range. The first type is the least profitable."""
        if name in self.type_names:
            return 0.0, np.inf
        is_field = name not in (*self.firms, *self.shift_names)
        return self.game.closed_range(str(name)) if is_field else (-np.inf, np.inf)

    def batch(self, covariates: Array) -> Batch:
        """Return a game for each row of covariates and each type. The type varies fastest."""
        fields = {str(name): x for name, x in zip(self.covariates, covariates.T, strict=True)}
        if self.shifts:
            slopes, extra = np.split(np.array(self.shifts), [len(self.covariates)])
            shifts = np.add.outer(covariates @ slopes, np.append(0.0, extra)).ravel()
            fields = {"fixed_profit": np.add.outer(shifts, self.value("fixed_profit"))}
        return Batch.read(self.game, fields, len(covariates) * self.types)


@dataclass(frozen=True, eq=False)
class GameFamily:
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
