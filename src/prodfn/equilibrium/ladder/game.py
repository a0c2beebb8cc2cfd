"""The ladder game's equations, as the solvers see them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import hook, overrides
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import in_threads
from prodfn.core.types import Array
from prodfn.equilibrium.anonymous import rank_terms
from prodfn.equilibrium.ladder import kernels
from prodfn.equilibrium.ladder.primitives import LadderPrimitives, fates
from prodfn.equilibrium.ladder.results import LadderEquilibrium

_KINK_WIDTH = 0.05
# A thread's share of the work is this many sets of rivals. Less would not repay starting it.
_SETS_IN_A_PIECE = 4000


@dataclass(frozen=True, kw_only=True, repr=False)
class LadderGame(LadderPrimitives, tag="ladder_game"):
    """Firms invest to climb a ladder, enter, and exit: the game of Ericson and Pakes (1995).

    Each period firms earn profits, and then each may take a random scrap value and leave. One that
    stays and invests x rises a rung with probability a·x/(1 + a·x). If a slot is empty, one entrant
    may pay a random setup cost. A common shock may then lower every firm by one rung.

    Parameters
    ----------
    firms : int, default 2
        The number of slots, which is the most firms that can be active.
    rungs : int, default 19
        The height of the ladder.
    effectiveness : float, default 3
        a, how well investment works.
    depreciation : float, default 0.7
        δ, the chance of the common shock.
    discount : float, default 0.925
        β.
    investment_cost : float, default 1
        The cost of a unit of investment.
    market_size, marginal_cost : float, default 5
        The number of consumers, and the cost of a unit.
    salvage, salvage_spread : float, default 0.1
        The mean and the half-width of uniform scrap values.
    setup_cost, setup_spread : float
        The same for entrants' setup costs.
    entry_state : int, default 4
        An entrant's rung, before the shock.
    competition : {"quality", "cost", "capacity"}
        What a rung is: the quality of a good, with logit demand and prices; or, in a Cournot
        market, a fifth off the cost (which is `marginal_cost` at rung 4), or a unit of capacity.
        Override `market` for any other.
    cartel : bool, default False
        Let prices maximise joint profit. Investment stays rivalrous.
    choke_price : float, default 10
        In a Cournot market, the price is this less the total quantity over `market_size`.
    fixed_cost : float, default 0
        What an active firm pays each period.
    smoothing : float, default 0
        Round off the kinks where investment or a chance reaches its limit, within this distance.

    References
    ----------
    Ericson and Pakes (1995); Pakes and McGuire (1994); Doraszelski and Satterthwaite (2010).

    Examples
    --------
    >>> from prodfn.equilibrium import LadderGame, pakes_mcguire
    >>> found = pakes_mcguire(LadderGame(firms=3))
    >>> found.at(7, 4, 2)[["value", "investment"]].round(3).to_dict()
    {'value': 178.286, 'investment': 2.623}
    """

    def initial_guess(self) -> Array:
        """Return no value, no investment, and firms that stay or enter for sure."""
        size = self._space.levels * len(self._space.rivals)
        return np.repeat([0.0, 0.0, 1.0], size)

    @hook
    def best_reply(self, x: Array) -> Array:
        """Return G(x). The vector holds values, investment, and chances of staying or entering."""
        old = self._rows(x)
        return self._reply(old, np.empty_like(old)).ravel()

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some updates, in two arrays that take turns: fresh memory is slow."""
        if overrides(self, "best_reply"):
            return super().iterate(x, times, damping)
        old = self._rows(x).copy()
        new = np.empty_like(old)
        for _ in range(times):
            old, new = self._reply(old, new), old
            if damping:
                old += damping * (new - old)
        return old.ravel()

    def _reply(self, old: Array, new: Array) -> Array:
        tables, costs, profits = self._space.tables, self._costs, self._profits
        later = kernels.values_before_shock(tables, costs, old[0])
        work = partial(kernels.reply, tables, costs, profits, later, old, new)
        in_threads(work, old.shape[2], _SETS_IN_A_PIECE)
        return new

    def transition(self, x: Array) -> Any:
        """Return a period's moves between the industry's states."""
        (investment, stays), space = self._choices(x), self._space
        chances = np.nan_to_num(fates(stays, investment, self.effectiveness), nan=1 / 3)
        starts = np.append(0, 2 * (chances > 0).sum(axis=2).prod(axis=1).cumsum())
        check_memory(
            6.0 * starts[-1], "This industry's matrix of moves", "Use fewer firms or rungs."
        )
        terms = rank_terms(space.levels, self.firms)
        parts = kernels.moves(space.industries, chances, terms, self._costs, starts)
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        moves = scipy.sparse.csr_array((*parts, starts), shape=(len(stays),) * 2)
        moves.sum_duplicates()
        return moves

    @hook
    def by_state(self, x: Array) -> pd.DataFrame:
        """Describe the industry in each state, which is its rungs from the leader's down."""
        (investment, stays), rungs = self._choices(x), self._space.industries
        market, is_active = self._static, rungs > 0
        spent, exits = (stays * investment).sum(axis=1), is_active * (1 - stays)
        entry, firms = stays[:, 0] * ~is_active[:, 0], is_active.sum(axis=1)
        columns = {"firms": firms, "investment": spent, "entry": entry, "exit": exits.sum(axis=1)}
        if market.shares is not None:
            totals = market.shares.sum(axis=1) ** 2 + 1e-300
            columns["herfindahl"] = (market.shares**2).sum(axis=1) / totals
        if market.consumer_surplus is not None:
            columns["consumer surplus"] = market.consumer_surplus
        # Those who leave have the highest scrap values, and those who enter the lowest costs.
        scrap = (exits * (self.salvage + self.salvage_spread * stays)).sum(axis=1)
        setup = entry * (self.setup_cost - self.setup_spread * (1 - entry))
        paid = self.fixed_cost * firms + self.investment_cost * spent + setup
        columns["producer surplus"] = market.profits.sum(axis=1) + scrap - paid
        names = [f"firm_{k + 1}" for k in range(self.firms)]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(rungs.T[::-1], names=names))

    def smoothed(self) -> Self:
        """Return the game with its kinks rounded off."""
        return self if self.smoothing else self.replace(smoothing=_KINK_WIDTH)

    def equilibrium(self, **fields: Any) -> LadderEquilibrium:
        """Wrap a solver's result."""
        return LadderEquilibrium(game=self, **fields)

    @property
    def _has_natural_start(self) -> bool:
        return True
