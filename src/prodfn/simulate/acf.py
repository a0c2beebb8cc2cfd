"""The Monte Carlo designs of Ackerberg, Caves and Frazer (2015)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_integer, check_number
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.simulate.frames import long_frame

LABOUR, CAPITAL = 0.6, 0.4
_PERSISTENCE, _PRODUCTIVITY_SD = 0.7, 0.3
_WAGE_PERSISTENCE = 0.3
_SHOCK_SD = 0.1
_DISCOUNT, _DEPRECIATION = 0.95, 0.2
_BURN_IN = 90
# Beyond this horizon a forecast no longer depends on today's state, to five digits of its weight.
_HORIZON = 20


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
