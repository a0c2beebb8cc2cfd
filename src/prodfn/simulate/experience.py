"""Firms that learn by producing, and choose output to solve their dynamic program."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.types import Array
from prodfn.simulate.production import long_frame

# The exogenous state is (productivity, capital, price, input price), in logs. Capital responds to
# the productivity of the period before.
_TRANSITION = np.array([[0.7, 0, 0, 0], [0.3, 0.8, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.3]])
_SHOCK_SD = np.array([0.1, 0.2, 0.05, 0.1])
# Firms start below their long-run stock, by a normal amount in logs.
_START_GAP, _START_SD = -0.5, 0.5
_BASIS = full_exponents(5, 3)


@dataclass(frozen=True)
class _Firm:
    flexible: float
    capital: float
    experience: float
    persistence: float
    discount: float
    price_sd: float

    @property
    def shock_sd(self) -> Array:
        return _SHOCK_SD * [1, 1, self.price_sd / _SHOCK_SD[2], 1]

    @property
    def steady_wedge(self) -> float:
        """The log of marginal cost over price, without shocks."""
        gain = self.discount * self.experience * (1 - self.persistence)
        return float(-np.log(1 - gain / (1 - self.discount * self.persistence)))

    @property
    def steady_stock(self) -> float:
        decay = (1 - self.flexible) * np.log(1 - self.persistence)
        level = self.flexible * (np.log(self.flexible) + self.steady_wedge) - decay
        return float(level / (1 - self.flexible - self.experience))

    def output(self, state: Array, stock: Array, wedge: Array) -> Array:
        """Return the log output at which marginal cost is exp(wedge) times the price."""
        omega, k, p, w = np.moveaxis(state, -1, 0)
        supply = self.flexible * (np.log(self.flexible) + p + wedge - w)
        return (supply + omega + self.capital * k + self.experience * stock) / (1 - self.flexible)

    def next_stock(self, stock: Array, output: Array) -> Array:
        return np.logaddexp(np.log(self.persistence) + stock, output)

    def basis(self, state: Array, stock: Array) -> Array:
        return monomials(np.column_stack([state, stock - self.steady_stock]), _BASIS)

    def histories(self, policy: Array, firms: int, periods: int, rng: np.random.Generator) -> Array:
        """Return (the exogenous state, stock, wedge, output), indexed [period, firm, variable]."""
        state = np.zeros((firms, 4))
        for _ in range(40):
            state = state @ _TRANSITION.T + self.shock_sd * rng.standard_normal(state.shape)
        stock = self.steady_stock + _START_GAP + _START_SD * rng.standard_normal(firms)
        rows = []
        for _ in range(periods):
            wedge = self.basis(state, stock) @ policy
            output = self.output(state, stock, wedge)
            rows.append(np.column_stack([state, stock, wedge, output]))
            stock = self.next_stock(stock, output)
            state = state @ _TRANSITION.T + self.shock_sd * rng.standard_normal(state.shape)
        return np.array(rows)


@lru_cache(maxsize=16)
def _solve(firm: _Firm) -> Array:
    """Find the wedge between marginal cost and price as a cubic in the state, by time iteration.

    The firm produces until mc - P = β·E[δ·(mc' - P') + θ_s·mc'·Q'/S'], the worth of experience.
    """
    policy = np.zeros(len(_BASIS))
    policy[0] = firm.steady_wedge
    visited = firm.histories(policy, 120, 16, np.random.default_rng(0)).reshape(-1, 7)
    centre = visited[:, :5].mean(axis=0)
    # Fit on a wider cloud than firms visit, so that the tails are no extrapolation.
    cloud = centre + 1.3 * (visited[:, :5] - centre)
    state, stock = cloud[:, :4], cloud[:, 4]
    basis = firm.basis(state, stock)
    fit = np.linalg.pinv(basis)
    shocks = np.array(list(product([-1, 1], repeat=4))) * firm.shock_sd
    later = ((state @ _TRANSITION.T)[None] + shocks[:, None]).reshape(-1, 4)
    with np.errstate(all="ignore"):
        for _ in range(2000):
            carried = firm.next_stock(stock, firm.output(state, stock, basis @ policy))
            carried = np.tile(carried, len(shocks))
            wedge, price = firm.basis(later, carried) @ policy, np.exp(later[:, 2])
            learning = np.exp(wedge + firm.output(later, carried, wedge) - carried)
            worth = price * (firm.persistence * np.expm1(wedge) + firm.experience * learning)
            expected = firm.discount * worth.reshape(len(shocks), -1).mean(axis=0)
            change = fit @ np.log1p(expected / np.exp(state[:, 2])) - policy
            policy = policy + 0.7 * change
            if not np.abs(change).max() > 1e-8:
                break
    if not np.abs(change).max() <= 1e-8:
        raise EstimationError(
            "The firm's problem has no stable solution that we could find. Lower the elasticity "
            "of experience or of the flexible input."
        )
    return policy


def experience_panel(
    *,
    firms: int = 2000,
    periods: int = 12,
    flexible: float = 0.55,
    capital: float = 0.25,
    experience: float = 0.2,
    persistence: float = 0.8,
    discount: float = 0.95,
    price_sd: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate Flynn's (2019) firms, which weigh today's profit against tomorrow's experience.

    Parameters
    ----------
    firms, periods : int
        The size of the panel.
    flexible, capital, experience : float
        The elasticities θ_v, θ_k and θ_s. Firms have a finite size only if θ_v + θ_s < 1.
    persistence : float, default 0.8
        The share of experience that lasts a period, δ, below one.
    discount : float, default 0.95
        The discount factor β.
    price_sd : float, default 0.05
        The standard deviation of innovations to each firm's log price; 0 fixes the price at one.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        Indexed by (firm, year), with the logs `q` output, `v` the flexible input, `k` capital,
        `spend` spending on v, `p` the price, `s` true experience and `omega` true productivity.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.experience_panel(firms=100, periods=5)
    >>> len(frame), list(frame.columns)
    (500, ['q', 'v', 'k', 'spend', 'p', 's', 'omega'])
    """
    firms, periods = check_integer("firms", firms, 1), check_integer("periods", periods, 1)
    check_memory(30.0 * firms * periods, f"A panel of {firms * periods:,} rows", "Use fewer firms.")
    firm = _Firm(
        check_number("flexible", flexible, 0, 1),
        check_number("capital", capital, 0, 1, "[)"),
        check_number("experience", experience, 0, 1, "[)"),
        check_number("persistence", persistence, 0, 1),
        check_number("discount", discount, 0, 1, "[)"),
        check_number("price_sd", price_sd, 0, 0.3, "[]"),
    )
    if flexible + experience >= 1:
        raise SpecificationError(
            "flexible + experience must be below 1, or firms grow without end."
        )
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    omega, k, p, w, s, wedge, q = np.moveaxis(
        firm.histories(_solve(firm), firms, periods, rng), 2, 0
    )
    spend = np.log(flexible) + p + wedge + q
    return long_frame(q=q, v=spend - w, k=k, spend=spend, p=p, s=s, omega=omega)
