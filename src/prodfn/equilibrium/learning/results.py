"""An equilibrium of the learning game, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Axes, Indices
from prodfn.equilibrium.learning import kernels
from prodfn.equilibrium.learning.primitives import LearningPrimitives, StateSpace
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.report import plots

_NAMES = ["herfindahl", "price", "profit", "consumer_surplus", "sales", "firms"]
_HORIZON = 100


class FirmPlay(NamedTuple):
    """A firm's price, share and chance of operating, in each state."""

    prices: Array
    shares: Array
    operating: Array


def pricing_outcomes(game: LearningPrimitives, own_prices: Array, demand: Array) -> Array:
    """Return the outcomes in each state of the pricing stage, and last whether any firm is in."""
    space = game._space
    is_in = space.states > 0
    prices, shares = own_prices[space.peers], demand[:, : game.firms]
    sales = shares.sum(axis=1)
    among_firms = shares / np.maximum(sales, 1e-300)[:, None]
    return np.column_stack(
        [
            (among_firms**2).sum(axis=1),
            (among_firms * prices).sum(axis=1),
            (shares * (prices - game._market.costs[space.states])).sum(axis=1),
            consumer_surplus(game, np.where(is_in, prices, np.inf)),
            sales,
            is_in.sum(axis=1),
            is_in.any(axis=1),
        ]
    )


def means(totals: Array) -> pd.DataFrame:
    """Name rows of expected `pricing_outcomes`, with the first two given that any firm is in."""
    table = pd.DataFrame(totals[:, :-1], columns=_NAMES)
    table[_NAMES[:2]] = totals[:, :2] / np.where(totals[:, -1:] > 1e-150, totals[:, -1:], np.nan)
    return table


def consumer_surplus(game: LearningPrimitives, prices: Array) -> Array:
    """Return the buyer's expected utility, for prices indexed [state, firm]."""
    sigma, utilities = game.differentiation, game.valuation - prices
    if game.demand == "linear":
        gap = np.abs(prices[:, 0] - prices[:, 1])
        choice = np.where(gap < 2 * sigma, sigma + gap**2 / (4 * sigma), gap)
        return utilities.mean(axis=1) + choice / 2
    if game.outside_good is not None:
        utilities = np.column_stack([utilities, np.full(len(prices), game.outside_good)])
    return sigma * scipy.special.logsumexp(utilities / sigma, axis=1)


def histories(
    game: LearningPrimitives,
    play: FirmPlay,
    start: Indices,
    periods: int,
    industries: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Play the equilibrium in several industries at once."""
    space = game._space
    shape, (costs, forgetting) = (periods * game.sales, industries, game.firms), game._by_level
    check_memory(20.0 * np.prod(shape, dtype=float), "This simulation", "Use fewer industries.")
    levels, views, sold = np.empty(shape, int), np.empty(shape, int), np.empty(shape, bool)
    now = np.tile(start, (industries, 1))
    for t in range(shape[0]):
        if game.entry_exit:
            stays = rng.random(now.shape) < play.operating[space.views(now)]
            now = np.where(now > 0, now, game.entry_state) * stays
        levels[t], views[t] = now, space.views(now)
        reached = play.shares[views[t]].cumsum(axis=1) > rng.random((industries, 1))
        sold[t] = reached.cumsum(axis=1) * reached == 1
        forgot = rng.random(now.shape) < forgetting[now]
        now = np.clip(now + sold[t] - forgot, 1, space.top) * (now > 0)

    time, industry, firm = np.indices(shape)
    columns = {
        "industry": industry,
        "period": time // game.sales,
        "firm": firm,
        "know_how": game.know_how[levels - space.lowest],
        "cost": np.where(levels > 0, costs[levels], np.nan),
        "price": play.prices[views],
        "share": play.shares[views],
        "sold": sold,
    }
    return pd.DataFrame({name: np.swapaxes(x, 0, 1).ravel() for name, x in columns.items()})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearningEquilibrium(Equilibrium, tag="learning_equilibrium"):
    """A symmetric equilibrium of `LearningGame`: all of `Equilibrium`, and its analysis.

    Arrays have an axis for each firm, the own one first, and are indexed by know-how less one.
    With entry and exit, index 0 is a potential entrant and the others are know-how itself;
    `game.know_how` always gives the scale. Distributions start with every firm at know-how 1, or
    from a `start` such as (5, 1).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, pakes_mcguire
    >>> found = pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.08))
    >>> found.mode, round(found.limiting_herfindahl, 3)
    ((26, 1), 0.771)
    """

    game: LearningPrimitives

    @property
    def values(self) -> Array:
        """The firm's value at the start of a period."""
        return self._rows[0][self._space.layout]

    @property
    def prices(self) -> Array:
        """The firm's price; NaN for a firm that is not in the market."""
        return self._prices[self._space.layout]

    @property
    def shares(self) -> Array:
        """The firm's probability of making the sale."""
        return self._demand[:, 0][self._space.layout]

    @property
    def operating(self) -> Array:
        """The probability that an incumbent stays, or that a potential entrant enters."""
        return self._operating[self._space.layout]

    @property
    def limiting_herfindahl(self) -> float:
        """H^∞: the expected Herfindahl index, of shares among the firms, in the long run."""
        return float(self.statistics()["herfindahl"])

    @property
    def max_herfindahl(self) -> float:
        """H^∧: the largest expected Herfindahl index in periods 1 to 100."""
        return float(self.expected(_HORIZON)["herfindahl"][1:].max())

    @property
    def mode(self) -> tuple[float, ...]:
        """The most likely know-how of the firms in the long run, the leader's first."""
        limit = self.limiting_distribution
        levels = self.game.know_how[list(np.unravel_index(limit.argmax(), limit.shape))]
        return tuple(int(e) if e.is_integer() else e for e in sorted(levels.tolist(), reverse=True))

    def expected(
        self, periods: int = _HORIZON, *, start: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Return the industry's expected outcomes in each period from 0.

        Parameters
        ----------
        periods : int, default 100
            The number of periods.
        start : sequence, optional
            Each firm's know-how in period 0.

        Returns
        -------
        pandas.DataFrame
            `herfindahl` and `price` are means over the firms' shares, given that any firm is in
            the market. `profit` of all firms, `consumer_surplus` and `sales` by firms are for one
            buyer. `firms` counts those in the market.
        """
        return means(self._masses(periods, start) @ self._outcomes).rename_axis("period")

    def statistics(self, *, start: Any = None) -> pd.Series:
        """Return the outcomes of `expected` in the long run, from any `start`."""
        return means(self._long_run(start)[None] @ self._outcomes).iloc[0].rename("long run")

    def simulate(
        self,
        periods: int,
        *,
        industries: int = 1,
        start: Sequence[float] | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate histories of independent industries.

        Parameters
        ----------
        periods, industries : int
            The length of each history, and the number of histories.
        start : sequence, optional
            Each firm's know-how in period 0.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        pandas.DataFrame
            One row for each `industry`, `period`, sale and `firm`, with its `know_how`, `cost`,
            `price`, `share`, and whether it `sold`. A firm that is out has know-how 0.
        """
        shape = check_integer("periods", periods, 1), check_integer("industries", industries, 1)
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        play = FirmPlay(self._prices, self._demand[:, 0], self._operating)
        return histories(self.game, play, self._levels(start), *shape, rng)

    @plots.with_warnings
    def plot(
        self, ax: Axes | None = None, *, kind: str = "prices", periods: int | None = None
    ) -> Axes:
        """Plot a surface over the know-how of two firms.

        Further firms are held at the lowest state, or summed out of a distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Plain axes get a map of colours. By default the plot has three dimensions.
        kind : {"prices", "values", "shares", "operating", "distribution"}
            What to draw.
        periods : int, optional
            For a distribution: after this many periods, rather than in the long run.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("prices", "values", "shares", "operating", "distribution"))
        if self.game.firms < 2:
            raise SpecificationError("A surface needs two firms. Plot `prices` over game.know_how.")
        if kind == "distribution":
            heights = self.limiting_distribution if periods is None else self.distribution(periods)
            heights = heights.sum(axis=tuple(range(2, heights.ndim)))
            title = (
                "Limiting distribution" if periods is None else f"Distribution in period {periods}"
            )
        else:
            heights = getattr(self, kind)[:, :, *[0] * (self.game.firms - 2)]
            title = "Probability of operating" if kind == "operating" else kind.capitalize()
        know_how = self.game.know_how
        return plots.plot_surface(
            know_how, know_how, heights, ("Own know-how", "Rival's know-how", title), ax
        )

    @property
    def _space(self) -> StateSpace:
        return self.game._space

    @cached_property
    def _rows(self) -> Array:
        return self.game._rows(self.x.copy())

    @property
    def _prices(self) -> Array:
        return np.where(self._space.states[:, 0] > 0, self._rows[1], np.nan)

    @property
    def _operating(self) -> Array:
        return self._rows[2].clip(0, 1) if self.game.entry_exit else np.ones_like(self._rows[0])

    @cached_property
    def _demand(self) -> Array:
        return kernels.demand(self.game._market, self._rows[1])

    @cached_property
    def _outcomes(self) -> Array:
        by_state = pricing_outcomes(self.game, self._rows[1], self._demand)
        return self.game._turnover_moves(self.x.copy()) @ by_state

    def _levels(self, start: Sequence[float] | None) -> Indices:
        game = self.game
        wanted = np.ones(game.firms) if start is None else np.ravel(start)
        matches = np.isclose(wanted[:, None], game.know_how)
        if len(wanted) != game.firms or not matches.any(axis=1).all():
            raise SpecificationError(
                f"start must give the know-how of each of {game.firms} firms, from "
                f"{game.know_how[0]:g} to {game.states}, not {start!r}."
            )
        return matches.argmax(axis=1) + self._space.lowest

    def _start(self, start: Any) -> Array:
        mass = np.zeros(self._rows.shape[1])
        mass[self._space.position(self._levels(start))] = 1.0
        return mass

    def _shaped_mass(self, mass: Array) -> Array:
        return self._space.spread(mass)

    def _analysis(self) -> list[Any]:
        first = self._space.position(self._levels(None))
        facts = {
            "At the start": f"value {self._rows[0, first]:.4f}, price {self._rows[1, first]:.4f}",
            "Likeliest in the long run": f"know-how {self.mode}",
            "Largest Herfindahl index": f"{self.max_herfindahl:.4f}",
        }
        return [facts, self._over_time()]
