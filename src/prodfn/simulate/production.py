"""Panels of production with a known truth, for each family of estimators."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.estimators.quantile.checks import read_quantiles

LABOUR, CAPITAL = 0.6, 0.4
_PERSISTENCE, _PRODUCTIVITY_SD = 0.7, 0.3
_WAGE_PERSISTENCE = 0.3
_SHOCK_SD = 0.1
_DISCOUNT, _DEPRECIATION = 0.95, 0.2
_BURN_IN = 90
# Beyond this horizon a forecast no longer depends on today's state, to five digits of its weight.
_HORIZON = 20
_QUANTILE_DESIGNS = {"acf": 1, "lp": 2}
_SHOCKS = ("normal", "laplace")
_LOADINGS = pd.Series({"l": 0.6, "k": 0.7, "omega": 0.1})
# The shock's scale must be positive, or the quantiles flip. It depends on the units of the inputs,
# which the paper does not give; we count both in units that raise their logs by this much.
_UNITS = 3.5
_DYNAMIC_BURN_IN = 50
_AUGMENTING_BURN_IN, _MARKUP, _RETURNS, _CAPITAL, _LABOUR_WEIGHT = 20, 1.25, 0.8, 0.2, 0.35
_ACCOUNTS_BURN_IN, _YEAR_ZERO, _LABOUR, _ACCOUNTS_CAPITAL, _ACCOUNTS_PERSISTENCE = (
    15,
    2000,
    0.6,
    0.3,
    0.7,
)


def long_frame(**histories: Array) -> pd.DataFrame:
    """Stack arrays indexed [period, firm] under a (firm, year) MultiIndex that counts from one."""
    periods, firms = next(iter(histories.values())).shape
    levels = [np.arange(1, firms + 1), np.arange(1, periods + 1)]
    index = pd.MultiIndex.from_product(levels, names=["firm", "year"])
    return pd.DataFrame({name: values.T.ravel() for name, values in histories.items()}, index)


@dataclass(frozen=True)
class _Design:
    wage_sd: float
    labour_lead: float
    labour_error_sd: float

    @property
    def late_persistence(self) -> float:
        """The persistence of productivity from the choice of labour to production."""
        return _PERSISTENCE**self.labour_lead

    @property
    def late_variance(self) -> float:
        """The variance of the news in that time."""
        return (1 - self.late_persistence**2) * _PRODUCTIVITY_SD**2


_DESIGNS = {1: _Design(0.1, 0.5, 0.0), 2: _Design(0.0, 0.0, 0.37), 3: _Design(0.1, 0.5, 0.37)}


def acf_panel(
    design: int = 1,
    *,
    firms: int = 1000,
    periods: int = 10,
    measurement_error: float = 0.0,
    adjustment_cost_sd: float = 0.6,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate firms with y = 0.6·l + 0.4·k + ω + ε that choose labour and invest optimally.

    Parameters
    ----------
    design : {1, 2, 3}
        In design 1, wages vary across firms and labour is chosen half a period early: ACF is
        consistent and Levinsohn-Petrin is not. In design 2, labour is chosen in the period with
        an optimisation error: both are consistent. Design 3 has all of these, and neither is.
    firms, periods : int
        The size of the panel.
    measurement_error : float, default 0
        The variance of noise in observed materials, as a share of their variance.
    adjustment_cost_sd : float, default 0.6
        The spread of firms' log costs of adjusting capital. Investment is a valid proxy only
        when it is zero, in design 2.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        Indexed by (firm, year), with the logs `y` output, `l` labour, `k` capital, `m` materials,
        `i` investment, `w` the wage, and `omega` true productivity.

    References
    ----------
    Ackerberg, Caves and Frazer (2015).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2, firms=100, periods=5)
    >>> len(frame), list(frame.columns)
    (500, ['y', 'l', 'k', 'm', 'i', 'w', 'omega'])
    """
    check_choice("design", design, tuple(_DESIGNS))
    firms, periods = check_integer("firms", firms, 1), check_integer("periods", periods, 1)
    check_number("measurement_error", measurement_error, 0, ends="[)")
    check_number("adjustment_cost_sd", adjustment_cost_sd, 0, ends="[)")
    check_memory(25.0 * firms * periods, f"A panel of {firms * periods:,} rows", "Use fewer firms.")
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    setting = _DESIGNS[design]

    adjustment_cost = np.exp(adjustment_cost_sd * rng.standard_normal(firms))
    omega = _PRODUCTIVITY_SD * rng.standard_normal(firms)
    wage = setting.wage_sd * rng.standard_normal(firms)
    capital = np.zeros(firms)
    history = []
    for period in range(_BURN_IN + periods):
        early = _ar1_step(omega, _PERSISTENCE / setting.late_persistence, _PRODUCTIVITY_SD, rng)
        omega = _ar1_step(early, setting.late_persistence, _PRODUCTIVITY_SD, rng)
        wage = _ar1_step(wage, _WAGE_PERSISTENCE, setting.wage_sd, rng)
        investment = _value_of_capital(setting, omega, wage) / adjustment_cost
        if period >= _BURN_IN:
            history.append((early, omega, wage, np.log(capital), np.log(investment)))
        capital = (1 - _DEPRECIATION) * capital + investment

    early, omega, wage, k, i = np.swapaxes(np.array(history), 0, 1)
    expected = setting.late_persistence * early + setting.late_variance / 2
    planned = k + (np.log(LABOUR) + expected - wage) / (1 - LABOUR)
    labour = planned + setting.labour_error_sd * rng.standard_normal(k.shape)
    y = LABOUR * labour + CAPITAL * k + omega + _SHOCK_SD * rng.standard_normal(k.shape)
    # Materials are ordered in proportion to planned output, before the error in labour.
    m = LABOUR * planned + CAPITAL * k + omega
    m += np.sqrt(measurement_error * m.var()) * rng.standard_normal(k.shape)
    return long_frame(y=y, l=labour, k=k, m=m, i=i, w=wage, omega=omega)


def _ar1_step(values: Array, persistence: float, sd: float, rng: np.random.Generator) -> Array:
    return persistence * values + sd * np.sqrt(1 - persistence**2) * rng.standard_normal(
        len(values)
    )


def _value_of_capital(setting: _Design, omega: Array, wage: Array) -> Array:
    """Return the expected discounted profit from one more unit of next period's capital.

    Under constant returns, profit per unit of capital is margin·(E[e^ω] / W^α)^(1 / (1 - α)),
    which is lognormal at every horizon. With a cost φ·I²/2, investment is this value over φ.
    """
    power, error_variance = 1 / (1 - LABOUR), setting.labour_error_sd**2
    margin = LABOUR ** (LABOUR * power) * np.exp(LABOUR**2 * error_variance / 2)
    margin -= LABOUR**power * np.exp(error_variance / 2)

    horizon = np.arange(1, _HORIZON + 1)
    on_omega, on_wage = _PERSISTENCE**horizon, _WAGE_PERSISTENCE**horizon
    variance = (setting.late_persistence**2 - on_omega**2) * _PRODUCTIVITY_SD**2
    variance += (1 - on_wage**2) * (LABOUR * setting.wage_sd) ** 2
    decay = _DISCOUNT * (1 - _DEPRECIATION)
    weights = _DISCOUNT * decay ** (horizon - 1)
    weights[-1] /= 1 - decay
    weights *= margin * np.exp(power * setting.late_variance / 2 + power**2 * variance / 2)
    return np.exp(power * (np.outer(omega, on_omega) - LABOUR * np.outer(wage, on_wage))) @ weights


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
    check_choice("design", design, tuple(_QUANTILE_DESIGNS))
    check_choice("shock", shock, _SHOCKS)
    frame = acf_panel(_QUANTILE_DESIGNS[design], firms=firms, periods=periods, seed=seed)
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
    shape = (
        _DYNAMIC_BURN_IN + check_integer("periods", periods, 1),
        check_integer("firms", firms, 1),
    )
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
        0.6 * labour
        + 0.4 * capital
        + effect
        + v
        + 0.02 * np.arange(-_DYNAMIC_BURN_IN, periods)[:, None]
    )
    output += check_number("measurement_error", measurement_error, 0, ends="[)") * error
    columns = {"y": output, "l": labour, "k": capital, "omega": effect + v}
    return long_frame(**{name: values[_DYNAMIC_BURN_IN:] for name, values in columns.items()})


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
    shape = (
        _AUGMENTING_BURN_IN + check_integer("periods", periods, 1),
        check_integer("firms", firms, 1),
    )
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
    omega, b, wage, price, capital, shock = draws[:, _AUGMENTING_BURN_IN:]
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
    for t in range(-_ACCOUNTS_BURN_IN, periods):
        news, own, shock, cost, error = rng.standard_normal((5, firms))
        omega = _ACCOUNTS_PERSISTENCE * omega + learning * export + 0.15 * news
        wage, k = 0.3 * wage + 0.15 * own, np.log(capital)
        export = np.maximum(export, (t >= 0) & (rng.random(firms) < 0.06 * np.exp(2 * omega)))
        workers = np.exp((_ACCOUNTS_CAPITAL * k + omega - wage) / (1 - _LABOUR) + 0.15 * error)
        value_added = workers**_LABOUR * np.exp(_ACCOUNTS_CAPITAL * k + omega + 0.1 * shock)
        materials = 1.5 * np.exp((_ACCOUNTS_CAPITAL * k + omega) / (1 - _LABOUR))
        capex = 0.1 * capital * np.exp(omega + 0.6 * cost - 0.1 * (k - 3)) * (cost > -0.5)
        prices = np.full(firms, 1.06**t)
        amounts = value_added + materials, materials, 0.45 * workers * np.exp(wage), capital, capex
        years.append([*(prices * np.array(amounts)), workers, prices, export, omega])
        capital = 0.9 * capital + capex
    names = ["sales", "inputs", "pay", "book", "capex", "workers", "prices", "export", "omega"]
    frame = long_frame(
        **dict(zip(names, np.swapaxes(years[_ACCOUNTS_BURN_IN:], 0, 1), strict=True))
    )
    ids, times = (frame.index.get_level_values(level).to_numpy() for level in (0, 1))
    frame.insert(3, "workers", frame.pop("workers"))
    frame.insert(7, "sector", np.array(["food", "metal", "wood"])[ids % 3])
    first = rng.integers(-3 * periods, periods, firms)
    last = rng.integers(2, 4 * periods + 2, firms)
    frame.index = frame.index.set_levels(frame.index.levels[1] + _YEAR_ZERO, level=1)
    return frame[(times >= first[ids - 1]) & (times <= np.maximum(first + 1, last)[ids - 1])]
