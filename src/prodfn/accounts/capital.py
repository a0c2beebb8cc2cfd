"""Capital by perpetual inventory."""

import numpy as np

from prodfn.core.types import Array, Mask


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
