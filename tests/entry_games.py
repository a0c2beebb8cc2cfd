"""Games with discrete choices that tests and benchmarks share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from prodfn.equilibrium import DiscreteGame, EntryGame, pakes_mcguire
from prodfn.structural import DiscreteProblem, EntryProblem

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


THREE = EntryGame(
    fixed_profit=(-1.0, -1.3, -1.6),
    size=0.6,
    competition=1.0,
    entry_cost=3.0,
    sizes=(1, 2, 3),
    size_moves=[[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]],
)


def shifted_markets(game, shifts, counts, seed=0, periods=12, start="limit"):
    """Simulate groups of markets whose profits differ by a lasting `shift`."""
    parts = []
    for k, (shift, count) in enumerate(zip(shifts, counts, strict=True)):
        found = pakes_mcguire(game.replace(fixed_profit=tuple(np.add(game.fixed_profit, shift))))
        part = found.simulate(periods, industries=count, start=start, seed=1000 * seed + k)
        parts.append(part.assign(shift=shift, industry=part["industry"] + sum(counts[:k])))
    return pd.concat(parts, ignore_index=True)


def entry_problem(data, **options):
    active = [name for name in data if name.startswith("action_")]
    keys = {"market": "industry", "time": "period", "size": "size", "discount": 0.95}
    return EntryProblem(data, active=active, **keys, **options)


@dataclass(frozen=True)
class Bus(DiscreteGame):
    """Rust's (1987) engines. Each month adds up to two bins of mileage."""

    replacement: float = 5.0
    upkeep: float = 1.0
    jumps: tuple[float, ...] = (0.4, 0.58, 0.02)

    def states(self):
        return {"mileage": range(90)}

    def payoff(self, player, state, actions):
        return np.where(actions[0], -self.replacement, -0.001 * self.upkeep * state["mileage"])

    def next_states(self, state, actions):
        for jump, chance in enumerate(self.jumps):
            yield chance, {"mileage": np.minimum(state["mileage"] * (1 - actions[0]) + jump, 89)}


def read_buses(folder, groups):
    """Read Rust's files, in which each bus has 11 facts and then its monthly odometer."""
    files = {1: ("g870", 36), 2: ("rt50", 60), 3: ("t8h203", 81), 4: ("a530875", 128)}
    frames = []
    for name, length in map(files.get, groups):
        (file,) = Path(folder, "rust").glob(f"{name}.*")
        for bus in np.array(file.read_text().strip("\x1a\n ").split(), float).reshape(-1, length):
            odometer, changes = bus[11:], bus[[5, 8]][bus[[5, 8]] > 0]
            engine = (odometer[:, None] >= changes).sum(axis=1)
            bins = np.ceil((odometer - np.append(0, changes)[engine]) / 5000)
            replaced = np.diff(engine, append=engine[-1])
            jump = np.where(replaced[:-1], bins[1:], np.diff(bins))
            columns = {"mileage": bins[1:] - 1, "replaced": replaced[1:], "jump": jump}
            frames.append(pd.DataFrame(columns).assign(bus=bus[0], month=range(len(jump))))
    return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True)
class Burgers(DiscreteGame):
    """Two chains each may open a store a year, in districts that differ in three ways."""

    profit: float = 0.0
    own: float = 0.0
    rival: float = 0.0
    gdp: float = 0.0
    rent: float = 0.0
    open_mcd: float = 0.0
    open_bk: float = 0.0
    population: float = 1.0
    gdp_pc: float = 1.0
    avg_rent: float = 1.0
    players = 2

    def states(self):
        return {"mcd_stock": range(6), "bk_stock": range(6)}

    def stores(self, state, actions):
        names = "mcd_stock", "bk_stock"
        return {name: np.minimum(state[name] + actions[i], 5) for i, name in enumerate(names)}

    def payoff(self, player, state, actions):
        own, rival = list(self.stores(state, actions).values())[:: 1 - 2 * player]
        market = self.profit * self.population + self.gdp * self.gdp_pc - self.rent * self.avg_rent
        opening = actions[player] * (self.open_mcd, self.open_bk)[player]
        return own * (market - self.own * own - self.rival * rival) - opening

    def next_states(self, state, actions):
        yield 1.0, self.stores(state, actions)


def burger_problem(frame, game, more=(), **options):
    """Keep the districts where no chain has over four stores. Covariates are over their means."""
    covariates, districts = ["population", "gdp_pc", "avg_rent"], frame.groupby("district_code")
    frame = frame[districts[["mcd_stock", "bk_stock"]].transform("max").max(axis=1) < 5].copy()
    means = frame.groupby("district_code")[covariates].mean()
    frame[covariates] = (means / means.mean()).loc[frame["district_code"]].to_numpy()
    return DiscreteProblem(
        frame,
        game,
        market="district_code",
        time="year",
        actions=["mcd_entdum", "bk_entdum"],
        covariates=covariates,
        parameters=["profit", "own", "rival", "gdp", "rent", "open_mcd", "open_bk", *more],
        **options,
    )
