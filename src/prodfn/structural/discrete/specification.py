"""How named parameters, estimated moves, covariates and types become games."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.batch import Batch
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of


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
