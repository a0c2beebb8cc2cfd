"""Capital by perpetual inventory."""

import numpy as np
import pandas as pd

from prodfn.core.types import Array, Indices, Mask

_PERIODS = 3


def perpetual_inventory(
    book: Array, investment: Array, depreciation: Array, follows: Mask, same_period: bool
) -> tuple[Array, Mask]:
    """Return K_t = (1 - δ)·K_{t-1} + I_{t-1}, and mark the rows that start from book value.

    All amounts are real, and sorted by firm and time. A row `follows` if the one before it is its
    lag. A stock starts again after a gap, a missing investment, or a sale of all that there was.
    """
    stock, starts = np.where(book > 0, book, np.nan), np.ones(len(book), dtype=bool)
    rows = np.flatnonzero(~follows)
    while len(rows := rows[np.append(follows, False)[rows + 1]] + 1):
        built = (1 - depreciation[rows]) * stock[rows - 1] + investment[rows - (not same_period)]
        stock[rows[built > 0]], starts[rows] = built[built > 0], ~(built > 0)
    return stock, starts


def steady_stock(investment: Array, depreciation: Array, growth: float, follows: Mask) -> Array:
    """Return K_t = I_t / (δ + g), the stock that this investment would keep growing at rate g.

    Investment is lumpy, so I_t is its mean over this period and the next two, net of growth.
    """
    spell, paths = np.cumsum(~follows), [investment]
    for ahead in range(1, _PERIODS):
        later = np.minimum(np.arange(len(spell)) + ahead, len(spell) - 1)
        is_own = (spell[later] == spell) & (later == np.arange(len(spell)) + ahead)
        paths.append(np.where(is_own, investment[later] / (1 + growth) ** ahead, np.nan))
    usual = pd.DataFrame(np.transpose(paths)).mean(axis=1).to_numpy()
    return usual / np.where(depreciation + growth > 0, depreciation + growth, np.nan)


def lost_since(stock: Array, follows: Mask) -> Indices:
    """Return, for each row without a stock, the row in which the firm's run without one began."""
    goes_on = follows & np.isnan(np.roll(stock, 1))
    return np.maximum.accumulate(np.where(goes_on, 0, np.arange(len(stock))))
