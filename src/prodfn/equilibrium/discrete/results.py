"""An equilibrium of a game with discrete choices."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_integer, overrides
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.equilibrium.markov.stationary import missed_classes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiscreteEquilibrium(Equilibrium, tag="discrete_equilibrium"):
    """An equilibrium of a `DiscreteGame`: all of `Equilibrium`, and the players' choices.

    A `start` is a tuple with a level of each state variable, or "limit" for the long run.

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> found = pakes_mcguire(EntryGame(fixed_profit=(0.5, 0.2), competition=1, entry_cost=2))
    >>> list(found.simulate(5, industries=100, start="limit"))
    ['industry', 'period', 'size', 'last_0', 'last_1', 'action_0', 'action_1']
    """

    # A DiscreteGame, whose module imports this one.
    game: Any

    @property
    def _tables(self) -> GameTables:
        return tables_of(self.game)

    @property
    def probabilities(self) -> pd.DataFrame:
        """The chance of each action in each state; the columns are (player, action)."""
        grid, chances = self._tables.grid, self._tables.play(self.x).ccps[0]
        columns = pd.MultiIndex.from_product(
            [range(grid.players), grid.choices], names=["player", "action"]
        )
        return pd.DataFrame(chances.reshape(-1, grid.size).T, grid.index, columns)

    @property
    def values(self) -> pd.DataFrame:
        """Each player's value in each state, before she sees her shocks."""
        play = self._tables.play(self.x)
        values = play.values(play.flows(self._tables.payoffs), 1.0)[0, 0]
        return pd.DataFrame(values.T, self._tables.grid.index).rename_axis(columns="player")

    def simulate(
        self, periods: int, *, industries: int = 1, start: Any = None, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate the states and actions of independent markets.

        Parameters
        ----------
        periods, industries : int
            The length of each history, and the number of histories.
        start : tuple or "limit", optional
            By default, each state variable's first level.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        pandas.DataFrame
            One row for each `industry` and `period`, with the state variables and then
            `action_0`, `action_1` and so on.
        """
        shape = check_integer("industries", industries, 1), check_integer("periods", periods, 1)
        grid, rules, play = (self._tables.grid, self._tables.rules, self._tables.play(self.x))
        cells = 4.0 * shape[0] * shape[1] * (grid.players + len(grid.shape) + 2)
        check_memory(cells, "This simulation", "Use fewer industries or periods.")
        rng, first = np.random.default_rng(check_integer("seed", seed, 0)), self._start(start)
        states, actions = np.empty(shape, int), np.empty((grid.players, *shape), int)
        now = rng.choice(grid.size, industries, p=first / first.sum())
        for t in range(periods):
            states[:, t], actions[..., t] = now, _draw(play.ccps[0][..., now], rng)
            profile = np.ravel_multi_index(tuple(actions[..., t]), [play.actions] * grid.players)
            cell = rules.groups.rows[now], profile
            now = rules.later[_draw(rules.chances[0][:, *cell], rng), *cell]
        rows = pd.DataFrame(np.indices(shape).reshape(2, -1).T, columns=["industry", "period"])
        chosen = {f"action_{i}": grid.choices[each.ravel()] for i, each in enumerate(actions)}
        levels = grid.index.take(states.ravel()).to_frame(index=False)
        return pd.concat([rows, levels, pd.DataFrame(chosen)], axis=1)

    @property
    def _is_asymmetric(self) -> bool:
        """Whether players whom the game treats alike play differently.

        From a common start, such players' best responses are the same but for the order of states.
        """
        replies = np.zeros_like(self.x)
        for _ in range(3):
            replies = self.game.best_reply(replies)
        alike, own = (np.sort(x.reshape(self._tables.grid.players, -1)) for x in (replies, self.x))
        return any(
            np.allclose(alike[i], alike[j], rtol=1e-9, atol=1e-9)
            and not np.allclose(own[i], own[j], rtol=1e-5, atol=1e-5)
            for i, j in combinations(range(len(own)), 2)
        )

    @cached_property
    def _transition_matrix(self) -> Any:
        play = self._tables.play(self.x)
        is_ours = not overrides(self.game, "transition")
        return play.moves.operator() if play.is_factored and is_ours else super()._transition_matrix

    def _missed_classes(self) -> int:
        if scipy.sparse.issparse(self._transition_matrix):
            return super()._missed_classes()
        by_row = np.bincount(self._tables.rules.groups.rows, self._limit)
        return missed_classes(self._tables.play(self.x).moves.between_rows, by_row)


def _draw(chances: Array, rng: np.random.Generator) -> Indices:
    """Draw from each distribution along the last axis but one."""
    totals = chances.cumsum(axis=-2)
    return (totals < (1 - rng.random(totals[..., -1:, :].shape)) * totals[..., -1:, :]).sum(axis=-2)
