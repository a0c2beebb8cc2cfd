"""The entry and exit game of Aguirregabiria and Mira (2007)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from prodfn.core.arguments import check_number
from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.best_reply import PolicyValuation, check_size
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tables import Table


@dataclass(frozen=True, kw_only=True)
class EntryGame(DiscreteGame, tag="entry_game"):
    """Each period, firms choose at once whether to be active in a market of size s.

    An active firm i earns its shock and
    ``fixed_profit[i] + size·s - competition·ln(1 + active rivals)``, less `entry_cost` if it was
    not active before. The state is `size`, and each firm's last action: `last_0`, `last_1`, ….

    Parameters
    ----------
    fixed_profit : sequence of float
        One for each firm.
    size, competition, entry_cost : float, default 0
        The gain from a unit of market size, the loss from ln(1 + rivals), and the cost of entry.
    scrap_value : float, default 0
        What a firm gets when it leaves.
    sizes : sequence of float, default (0,)
        The levels of s.
    size_moves : square matrix, optional
        The chance that each size (row) is followed by each (column). By default it never changes.
    discount, shocks, precision
        As in `DiscreteGame`.

    References
    ----------
    Aguirregabiria and Mira (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> game = EntryGame(fixed_profit=(0.5, 0.2), competition=1.0, entry_cost=2.0)
    >>> round(float(pakes_mcguire(game).statistics()["active firms"]), 2)
    1.0
    """

    fixed_profit: tuple[float, ...]
    size: float = 0.0
    competition: float = 0.0
    entry_cost: float = 0.0
    scrap_value: float = 0.0
    sizes: tuple[float, ...] = (0.0,)
    size_moves: Any = None

    limits: ClassVar = dict.fromkeys(
        ("size", "competition", "entry_cost", "scrap_value", "discount", "precision"),
        (-np.inf, np.inf, "()"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fixed_profit", "sizes"):
            if np.ndim(given := getattr(self, name)) != 1 or not len(given):
                raise SpecificationError(f"{name} must be a list of numbers, not {given!r}.")
            object.__setattr__(self, name, tuple(check_number(name, x, -np.inf) for x in given))
        if self.size_moves is not None:
            object.__setattr__(self, "size_moves", _checked_moves(self.size_moves, len(self.sizes)))
        check_size(len(self.sizes) * 2 ** min(self.players, 200), self.players, 2)

    @property
    def players(self) -> int:  # type: ignore[override]
        """The number of firms."""
        return len(self.fixed_profit)

    def states(self) -> dict[str, Sequence[float]]:
        """Return the market's size and each firm's last action."""
        return {"size": self.sizes, **{f"last_{i}": (0, 1) for i in range(self.players)}}

    def payoff(self, player: int, state: Mapping[Any, Array], actions: Sequence[Array]) -> Array:
        """Return a firm's profit before its shock."""
        rivals, was_active = sum(actions) - actions[player], state[f"last_{player}"]
        profit = self.fixed_profit[player] + self.size * state["size"]
        profit = profit - self.competition * np.log1p(rivals) - self.entry_cost * (1 - was_active)
        return np.where(actions[player], profit, self.scrap_value * was_active)

    def next_states(
        self, state: Mapping[Any, Array], actions: Sequence[Array]
    ) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Yield each next size with its chance. Today's actions become the last ones."""
        moves = np.eye(len(self.sizes)) if self.size_moves is None else np.array(self.size_moves)
        last = {f"last_{i}": action for i, action in enumerate(actions)}
        for size, chances in zip(self.sizes, moves.T, strict=True):
            yield chances.reshape(state["size"].shape), {"size": size, **last}

    def _outcomes(self, play: PolicyValuation, payoffs: Sequence[Table]) -> dict[str, Array]:
        """Return the expected numbers of active firms, entries and exits, and firms' chances."""
        active = play.ccps[:, :, 1]
        states = self._tables.grid.index
        last = np.array([states.get_level_values(f"last_{i}") for i in range(self.players)])
        totals = {
            "active firms": active,
            "entries": active * (1 - last),
            "exits": (1 - active) * last,
        }
        columns = {name: each.sum(axis=1) for name, each in totals.items()}
        return columns | {f"firm {i} active": active[:, i] for i in range(self.players)}


def _checked_moves(given: Any, sizes: int) -> tuple[tuple[float, ...], ...]:
    moves = np.asarray(given, dtype=float)
    if moves.shape != (sizes, sizes):
        raise SpecificationError(
            f"size_moves must have a row and a column for each of the {sizes} sizes, but has shape "
            f"{moves.shape}."
        )
    totals = moves.sum(axis=1, keepdims=True)
    # Published matrices are rounded.
    if not (moves.min() >= 0 and np.abs(totals - 1).max() < 2e-3):
        raise SpecificationError(
            "Each row of size_moves must hold probabilities that sum to one, but the rows sum to "
            f"{totals.ravel().round(3).tolist()}. If they are counts, divide each row by its sum."
        )
    return tuple(map(tuple, np.where(np.abs(totals - 1) > 1e-12, moves / totals, moves).tolist()))
