"""Nominal accounts in levels, of firms that may learn by exporting."""

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.jobs.memory import check_memory
from prodfn.simulate.frames import long_frame

_BURN_IN, _YEAR_ZERO, _LABOUR, _CAPITAL, _PERSISTENCE = 15, 2000, 0.6, 0.3, 0.7


def accounts_panel(
    *, firms: int = 1000, periods: int = 10, learning: float = 0.05, seed: int = 0
) -> pd.DataFrame:
    """Simulate accounts in which real value added is L^0.6·K^0.3·exp(ω + ε), with 6% inflation.

    Productivity follows ω' = 0.7·ω + learning·export + ξ. More productive firms start to export
    sooner, and never stop. Materials depend on capital and productivity alone, so they are a valid
    proxy. Capital depreciates by 10% a year. Some firms enter late, and some leave at random.

    Parameters
    ----------
    firms, periods : int
        The size of the panel.
    learning : float, default 0.05
        The effect of exporting on the next year's log productivity.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        Nominal `sales`, `inputs`, `pay`, `book` and `capex`; `workers`, the index `prices`, the
        `sector`, the dummy `export`, and the true log productivity `omega`.

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.simulate.accounts_panel(firms=100).columns[:6].tolist()
    ['sales', 'inputs', 'pay', 'workers', 'book', 'capex']
    """
    shape = check_integer("periods", periods, 1), check_integer("firms", firms, 1)
    check_memory(30.0 * shape[0] * shape[1], f"A panel of {firms:,} firms", "Use fewer firms.")
    check_number("learning", learning, -1, 1)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    omega, wage, export = np.zeros((3, firms))
    capital, years = np.exp(rng.normal(3, 1, firms)), []
    for t in range(-_BURN_IN, periods):
        news, own, shock, cost, error = rng.standard_normal((5, firms))
        omega = _PERSISTENCE * omega + learning * export + 0.15 * news
        wage, k = 0.3 * wage + 0.15 * own, np.log(capital)
        export = np.maximum(export, (t >= 0) & (rng.random(firms) < 0.06 * np.exp(2 * omega)))
        workers = np.exp((_CAPITAL * k + omega - wage) / (1 - _LABOUR) + 0.15 * error)
        value_added = workers**_LABOUR * np.exp(_CAPITAL * k + omega + 0.1 * shock)
        materials = 1.5 * np.exp((_CAPITAL * k + omega) / (1 - _LABOUR))
        capex = 0.1 * capital * np.exp(omega + 0.6 * cost - 0.1 * (k - 3)) * (cost > -0.5)
        prices = np.full(firms, 1.06**t)
        amounts = value_added + materials, materials, 0.45 * workers * np.exp(wage), capital, capex
        years.append([*(prices * np.array(amounts)), workers, prices, export, omega])
        capital = 0.9 * capital + capex
    names = ["sales", "inputs", "pay", "book", "capex", "workers", "prices", "export", "omega"]
    frame = long_frame(**dict(zip(names, np.swapaxes(years[_BURN_IN:], 0, 1), strict=True)))
    ids, times = (frame.index.get_level_values(level).to_numpy() for level in (0, 1))
    frame.insert(3, "workers", frame.pop("workers"))
    frame.insert(7, "sector", np.array(["food", "metal", "wood"])[ids % 3])
    first = rng.integers(-3 * periods, periods, firms)
    last = rng.integers(2, 4 * periods + 2, firms)
    frame.index = frame.index.set_levels(frame.index.levels[1] + _YEAR_ZERO, level=1)
    return frame[(times >= first[ids - 1]) & (times <= np.maximum(first + 1, last)[ids - 1])]
