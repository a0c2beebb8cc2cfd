"""Games with discrete choices that tests and benchmarks share."""

from dataclasses import dataclass

import numpy as np

from prodfn.equilibrium import DiscreteGame, EntryGame

# Dearing and Blevins' columns, and their counts of moves between sizes.
CLUBS = {
    "market": "market",
    "time": "year",
    "active": ["active1", "active2", "active3"],
    "previous": ["lactive1", "lactive2", "lactive3"],
    "size": "pop",
    "discount": 0.95,
}
_COUNTS = (
    np.diag([13320, 11270, 6954, 4414, 2242])
    + np.diag([129, 93, 118, 50], 1)
    + np.diag([33, 12, 4, 1], -1)
)
CLUB_MOVES = _COUNTS / _COUNTS.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Duopoly(DiscreteGame):
    """Pesendorfer and Schmidt-Dengler (2008), which has five equilibria."""

    monopoly: float = 1.2
    duopoly: float = -1.2
    entry_cost: float = 0.2
    scrap: float = 0.1
    discount: float = 0.9
    shocks: str = "normal"
    players = 2

    def states(self):
        return {"last_0": (0, 1), "last_1": (0, 1)}

    def payoff(self, player, state, actions):
        last, profit = (
            state[f"last_{player}"],
            np.where(actions[1 - player], self.duopoly, self.monopoly),
        )
        return np.where(actions[player], profit - self.entry_cost * (1 - last), self.scrap * last)

    def next_states(self, state, actions):
        yield 1, {"last_0": actions[0], "last_1": actions[1]}


@dataclass(frozen=True)
class Shops(DiscreteGame):
    """Each of two chains closes a shop, waits, or opens one, in a boom or a slump."""

    margin: float = 0.8
    crowding: float = 0.2
    opening: float = 1.5
    players = 2
    actions = (-1, 0, 1)

    def states(self):
        return {"demand": ("slump", "boom"), "shops_0": range(3), "shops_1": range(3)}

    def payoff(self, player, state, actions):
        own, rival = (state[f"shops_{i}"] + actions[i] for i in (player, 1 - player))
        profit = own * (self.margin * (state["demand"] == "boom") - self.crowding * (own + rival))
        return np.where(
            (own < 0) | (own > 2), -np.inf, profit - self.opening * (actions[player] > 0)
        )

    def next_states(self, state, actions):
        shops = {f"shops_{i}": np.clip(state[f"shops_{i}"] + actions[i], 0, 2) for i in (0, 1)}
        yield 0.8, shops
        yield 0.2, shops | {"demand": np.where(state["demand"] == "boom", "slump", "boom")}


def many_firms(firms):
    """The design of Aguirregabiria and Mira (2007), for any number of firms."""
    moves = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    return EntryGame(
        fixed_profit=np.linspace(-1.9, -1.5, firms),
        size=1.0,
        competition=1.0,
        entry_cost=1.0,
        sizes=range(1, 6),
        size_moves=moves + np.diag(1 - moves.sum(axis=1)),
    )
