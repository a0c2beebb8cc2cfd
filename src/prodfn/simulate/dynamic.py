"""Panels with fixed effects, for which dynamic panel GMM is consistent."""

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.jobs.memory import check_memory
from prodfn.simulate.frames import long_frame

_BURN_IN = 50


def dynamic_panel(
    *,
    firms: int = 1000,
    periods: int = 8,
    persistence: float = 0.6,
    effect_sd: float = 0.3,
    measurement_error: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate y = 0.6·l + 0.4·k + period effect + firm effect + v + error, with an AR(1) v.

    Both inputs respond to the firm effect and to v. They follow autoregressions of order two, so
    that their past tells this period's input from the last. Firms are in their steady state, so
    the moments in levels hold too.

    Parameters
    ----------
    firms, periods : int
        The size of the panel.
    persistence : float, default 0.6
        That of v, whose innovations have a standard deviation of 0.2.
    effect_sd : float, default 0.3
        The standard deviation of the firm effect.
    measurement_error : float, default 0
        The standard deviation of an independent error in log output.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        Columns `y`, `l`, `k`, and `omega`: the firm effect plus v.

    References
    ----------
    Blundell and Bond (2000).

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.simulate.dynamic_panel(firms=100, periods=5).shape
    (500, 4)
    """
    shape = _BURN_IN + check_integer("periods", periods, 1), check_integer("firms", firms, 1)
    check_memory(15.0 * shape[0] * shape[1], f"A panel of {firms:,} firms", "Use fewer firms.")
    rho, rng = (
        check_number("persistence", persistence, -1, 1),
        np.random.default_rng(check_integer("seed", seed, 0)),
    )
    effect = check_number("effect_sd", effect_sd, 0, ends="[)") * rng.standard_normal(firms)
    v, labour, capital, error = rng.standard_normal((4, *shape)) * np.reshape(
        [0.2, 0.3, 0.3, 1], (4, 1, 1)
    )
    for t in range(2, shape[0]):
        v[t] += rho * v[t - 1]
        labour[t] += 0.9 * labour[t - 1] - 0.5 * labour[t - 2] + 0.5 * v[t] + 0.3 * effect
        capital[t] += 1.3 * capital[t - 1] - 0.6 * capital[t - 2] + 0.3 * v[t - 1] + 0.2 * effect
    output = (
        0.6 * labour + 0.4 * capital + effect + v + 0.02 * np.arange(-_BURN_IN, periods)[:, None]
    )
    output += check_number("measurement_error", measurement_error, 0, ends="[)") * error
    columns = {"y": output, "l": labour, "k": capital, "omega": effect + v}
    return long_frame(**{name: values[_BURN_IN:] for name, values in columns.items()})
