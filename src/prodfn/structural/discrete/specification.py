"""How named parameters, and estimated moves, become a game."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.game import DiscreteGame


@dataclass(frozen=True, eq=False)
class Specification(Stored):
    """A game, and the names of its firms if those stand for an `EntryGame`'s fixed profits."""

    game: DiscreteGame
    firms: tuple[Column, ...] = ()

    def changed(self, game: Any, changes: Mapping[Any, Any]) -> DiscreteGame:
        """Return a game with some parameters changed."""
        fields = {name: value for name, value in changes.items() if name not in self.firms}
        if len(fields) < len(changes):
            profits = zip(self.firms, fields.get("fixed_profit", game.fixed_profit), strict=True)
            fields["fixed_profit"] = tuple(changes.get(firm, old) for firm, old in profits)
        return game.replace(**fields)

    def at(self, names: list[Column], values: Array) -> DiscreteGame:
        """Return the game at these parameters, and any flattened moves of size that follow them."""
        changes: dict[Any, Any] = dict(zip(names, values.tolist(), strict=False))
        if len(moves := values[len(names) :].clip(0)):
            moves = moves.reshape(round(len(moves) ** 0.5), -1)
            changes["size_moves"] = moves / moves.sum(axis=1, keepdims=True)
        return self.changed(self.game, changes)
