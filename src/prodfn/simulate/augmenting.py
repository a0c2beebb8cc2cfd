"""Panels in which labour has a productivity of its own."""

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.simulate.frames import long_frame

_BURN_IN, _MARKUP, _RETURNS, _CAPITAL, _LABOUR_WEIGHT = 20, 1.25, 0.8, 0.2, 0.35


def labour_augmenting_panel(
    *,
    firms: int = 1000,
    periods: int = 8,
    substitution: float = 0.5,
    spread: float = 0.4,
    growth: float = 0.03,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate y = 0.2·k + 0.8·log CES(B·L, M) + ω + ε, for monopolists with a markup of 1.25.

    Labour and materials are both flexible, and their prices differ by firm.

    Parameters
    ----------
    firms, periods : int
        The size of the panel.
    substitution : float, default 0.5
        The elasticity of substitution, which may not be one.
    spread, growth : float
        The standard deviation of log B, and its growth in a period. With both zero, productivity
        is Hicks-neutral.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        In logs: `y`, `l`, `m`, `k`, `revenue`, the bills `wages` and `materials`, the prices `w`
        and `pm`, and the truth in `omega` and `b`.

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.simulate.labour_augmenting_panel(firms=100, periods=5).shape
    (500, 11)
    """
    shape = _BURN_IN + check_integer("periods", periods, 1), check_integer("firms", firms, 1)
    check_memory(25.0 * shape[0] * shape[1], f"A panel of {firms:,} firms", "Use fewer firms.")
    if not (power := 1 - check_number("substitution", substitution, 0)):
        raise SpecificationError("At a substitution of one, B is no different from ω. Use another.")
    draws = np.random.default_rng(check_integer("seed", seed, 0)).standard_normal((6, *shape))
    lasting, states = np.array([[0.8, 0.9, 0.4, 0.4, 0.8]]).T, draws[:5]
    states *= np.reshape(
        [0.2, check_number("spread", spread, 0, ends="[)"), 0.25, 0.2, 0.6], (5, 1, 1)
    )
    for t in range(1, shape[0]):
        states[:, t] = lasting * states[:, t - 1] + np.sqrt(1 - lasting**2) * states[:, t]
        states[4, t] += 0.3 * states[0, t - 1]
    omega, b, wage, price, capital, shock = draws[:, _BURN_IN:]
    b += check_number("growth", growth, -1, 1) * (np.arange(periods)[:, None] - (periods - 1) / 2)

    weights = np.log([[[_LABOUR_WEIGHT]], [[1 - _LABOUR_WEIGHT]]])
    parts = weights + power * np.array([wage - b, price])
    total, neutral = np.logaddexp(*parts), _CAPITAL * capital + omega
    share = _RETURNS / _MARKUP
    bundle = (np.log(share) + neutral / _MARKUP - total / power) / (1 - share)
    wages, materials = bundle + total / power + parts - total
    output = neutral + _RETURNS * bundle
    columns = {"y": output + 0.1 * shock, "l": wages - wage, "m": materials - price, "k": capital}
    columns |= {"revenue": output / _MARKUP + 0.1 * shock, "wages": wages, "materials": materials}
    return long_frame(**columns, w=wage, pm=price, omega=omega, b=b)
