"""The Monte Carlo design of Doty and Song (2020): ACF's firms, with a location-scale shock."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice
from prodfn.core.errors import EstimationError
from prodfn.estimators.quantile.checks import read_quantiles
from prodfn.simulate.acf import CAPITAL, LABOUR, acf_panel

_DESIGNS = {"acf": 1, "lp": 2}
_SHOCKS = ("normal", "laplace")
_SHOCK_SD = 0.1
_LOADINGS = pd.Series({"l": 0.6, "k": 0.7, "omega": 0.1})
# The shock's scale must be positive, or the quantiles flip. It depends on the units of the inputs,
# which the paper does not give; we count both in units that raise their logs by this much.
_UNITS = 3.5


def quantile_panel(
    design: str = "acf",
    *,
    shock: str = "normal",
    heterogeneous: bool = True,
    firms: int = 1000,
    periods: int = 10,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate y = 0.6·l + 0.4·k + ω + (0.6·l + 0.7·k + 0.1·ω)·η.

    Parameters
    ----------
    design : {"acf", "lp"}
        Firms choose as in design 1 of `acf_panel`, which suits ACF, or design 2, which suits LP.
    shock : {"normal", "laplace"}
        The distribution of η, with a standard deviation of 0.1.
    heterogeneous : bool, default True
        False gives every row the mean scale, so that elasticities are equal across quantiles.
    firms, periods : int
        The size of the panel.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        The columns of `acf_panel`.

    References
    ----------
    Doty and Song (2020).

    Examples
    --------
    >>> import prodfn as pf
    >>> len(pf.simulate.quantile_panel("lp", shock="laplace", firms=100))
    1000
    """
    check_choice("design", design, tuple(_DESIGNS))
    check_choice("shock", shock, _SHOCKS)
    frame = acf_panel(_DESIGNS[design], firms=firms, periods=periods, seed=seed)
    frame[["l", "k", "m", "i"]] += _UNITS
    scale = frame[_LOADINGS.index] @ _LOADINGS
    if (scale <= 0).any():
        raise EstimationError("A firm is so small that its shock's scale is negative; reseed.")
    ranks = np.random.default_rng([seed, 1]).random(len(frame))
    noise = _distribution(shock).ppf(ranks) * (scale if heterogeneous else scale.mean())
    return frame.assign(y=LABOUR * frame["l"] + CAPITAL * frame["k"] + frame["omega"] + noise)


def quantile_truth(quantiles: float | Iterable[float], *, shock: str = "normal") -> pd.DataFrame:
    """Return the true elasticities of `quantile_panel`, in the shape of a fit's `params`.

    Parameters
    ----------
    quantiles : float or sequence of float
        Each τ, in (0, 1).
    shock : {"normal", "laplace"}
        The distribution of η.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.simulate.quantile_truth([0.1, 0.9]).round(3)
                  l     k
    quantile
    0.1       0.523  0.31
    0.9       0.677  0.49
    """
    check_choice("shock", shock, _SHOCKS)
    index = pd.Index(read_quantiles(quantiles), name="quantile")
    shifts = np.outer(_distribution(shock).ppf(index), _LOADINGS[["l", "k"]])
    return pd.DataFrame(np.array([LABOUR, CAPITAL]) + shifts, index, ["l", "k"])


def _distribution(shock: str) -> "scipy.stats.rv_continuous":
    if shock == "normal":
        return scipy.stats.norm(scale=_SHOCK_SD)
    return scipy.stats.laplace(scale=_SHOCK_SD / np.sqrt(2))
