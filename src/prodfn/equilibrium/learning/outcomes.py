"""What the market delivers in an equilibrium: by state, in the mean, and in simulated histories."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.learning.primitives import LearningPrimitives

_NAMES = ["herfindahl", "price", "profit", "consumer_surplus", "sales", "firms"]


class FirmPlay(NamedTuple):
    """A firm's price, share and chance of operating, in each state."""

    prices: Array
    shares: Array
    operating: Array


def by_state(game: LearningPrimitives, own_prices: Array, demand: Array) -> Array:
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
    """Name rows of expected `by_state`, with the first two given that any firm is in."""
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
