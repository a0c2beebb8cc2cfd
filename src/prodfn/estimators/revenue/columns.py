"""The columns that the revenue equation derives from a user's, with the chance of R&D's success."""

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_number
from prodfn.core.data.columns import as_codes, as_numbers, check_amounts, offending_rows
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.data.survey import read_weights
from prodfn.core.errors import DataError, SpecificationError, count_rows
from prodfn.core.types import Array, Column, Indices, Mask

NET, OWN, RIVALS, SUCCESS = "net revenue", "own R&D", "rival R&D", "chance of success"
TREND, MARKET = "trend", "industry-period"
DERIVED = NET, OWN, RIVALS, SUCCESS, TREND, MARKET
# A rival is better if it leads by this share of the innovations' standard deviation. Without a
# margin, errors in productivity would rank firms that stand on the same rung.
_MARGIN = 0.5
# A slight pull toward the starting scales, for data in which R&D changes nothing.
_PULL = 0.003
_ROUNDS = 3


def labour_shares(panel: Panel, labour_share: Column | float, present: Mask) -> Array | float:
    """Read labour's share, as one number or as a column."""
    if isinstance(labour_share, float):
        return check_number("labour_share", labour_share, 0, 1)
    shares = np.where(present, as_numbers(column := panel.column(labour_share)), np.nan)
    if (bad := shares < 0).any() or np.nanmedian(shares) > 1:
        raise DataError(
            f"Column {labour_share!r} must be a share in levels, mostly between 0 and 1, but is "
            f"not in {count_rows(bad | (shares > 1))}.",
            rows=offending_rows(column, bad | (shares > 1)),
        )
    return shares


def market_columns(
    panel: Panel, industry: Column, rd: Column, present: Mask, weights: Column
) -> dict[Column, Array]:
    """Return the trend, a code for each industry and period, and R&D in standard deviations."""
    times = np.where(present, panel.unsorted(panel.calendar), np.nan)
    trend = (times - np.nanmin(times)) / panel.step
    codes = 0 if industry is None else as_codes(panel.column(industry))
    market = np.where(codes >= 0, codes * (np.nanmax(trend) + 1) + trend, np.nan)
    columns: dict[Column, Array] = {TREND: trend, MARKET: market}
    if rd is not None:
        own = pd.Series(as_numbers(panel.column(rd))).where(present)
        check_amounts(panel.column(rd), own.to_numpy(), "R&D")
        if not own.std() > 0:
            raise DataError(f"Column {rd!r} is constant, so it tells nothing of R&D.")
        sizes = (own * 0 + 1) * (
            1.0
            if weights is None
            else panel.unsorted(read_weights(panel, weights, present[panel.rows]))
        )
        # The smallest weight is one firm, so that the scale of the weights is immaterial.
        sizes = sizes.where(sizes >= 0) / sizes[sizes > 0].min()
        totals, firms = (x.groupby(market).transform("sum") for x in (sizes * own, sizes))
        rivals = (totals - own * (sizes > 0)) / firms
        columns |= {OWN: _in_deviations(own, sizes), RIVALS: _in_deviations(rivals, sizes)}
    return columns


def _in_deviations(values: pd.Series, sizes: pd.Series) -> Array:
    known = (values + sizes).notna()
    variance = np.average(
        (values - np.average(values[known], weights=sizes[known]))[known] ** 2, weights=sizes[known]
    )
    return values.to_numpy() / np.sqrt(variance * sizes[known].sum() / (sizes[known].sum() - 1))


def check_demand(panel: Panel, name: Column, columns: dict[Column, Array], effects: bool) -> None:
    """Refuse an industry output that cannot identify the demand elasticity."""
    output = pd.Series(as_numbers(panel.column(name))).where(np.isfinite(columns[TREND]))
    if not output.std() > 1e-10:
        raise DataError(
            f"Column {name!r} is constant, as in a stationary industry. The demand elasticity is "
            "identified only by changes in industry output."
        )
    if effects and not output.groupby(columns[TREND]).std().max() > 1e-10:
        raise SpecificationError(
            f"Column {name!r} varies only over time, so year effects absorb it and the demand "
            "elasticity is not identified. Use the trend, or several industries."
        )


def chance_of_success(
    sample: Sample, productivity: Array, capital: Array, rd: Array, industry: Indices, degree: int
) -> tuple[Array, float]:
    """Return each row's chance, and the factor by which fitting it widens capital's error.

    See :eq:`policy-success` in the manual.

    The chance is (rd + θ·pool)/(rd + θ·pool + c·next capital). The scales θ and c are fitted along
    with a correction to capital's coefficient in `productivity`.
    """
    later = np.flatnonzero((earlier := sample.lag_rows()) >= 0)
    now, weights = earlier[later], sample.weights
    roots = np.sqrt(weights[later] / weights[later].sum())
    capital, rd = _centred(sample, capital), rd / sample.mean(rd)
    productivity = _centred(sample, productivity)
    unit = np.sqrt(sample.mean(productivity**2))
    sizes = np.exp(capital)
    sizes[now] = sizes[later]

    def innovations(point: Array, chance: Array) -> Array:
        omega = (productivity - point[0] * capital) / unit
        powers = np.polynomial.hermite_e.hermevander(omega[now], degree) * roots[:, None]
        terms, target = np.hstack([powers, powers * chance[now, None]]), omega[later] * roots
        return target - terms @ np.linalg.lstsq(terms, target, rcond=1e-10)[0]

    def chances(point: Array, pool: Array) -> Array:
        effort = rd + np.exp(point[1]) * pool
        return effort / (effort + np.exp(point[2]) * sizes)

    def residuals(point: Array, pool: Array) -> Array:
        return np.append(innovations(point, chances(point, pool)) / spread, _PULL * point[1:])

    point = np.zeros(3)
    spread = np.linalg.norm(innovations(point, 0 * rd))
    for _ in range(_ROUNDS):
        omega = productivity - point[0] * capital
        pool = _pool(omega, rd, industry, weights, _MARGIN * spread * unit)
        found = scipy.optimize.least_squares(
            residuals, point, x_scale=[0.01, 1, 1], ftol=1e-11, max_nfev=30, args=(pool,)
        )
        point = found.x
    information = found.jac.T @ found.jac
    return chances(point, pool), float(
        np.sqrt(np.linalg.inv(information)[0, 0] * information[0, 0])
    )


def _centred(sample: Sample, values: Array) -> Array:
    return values - sample.mean(values)


def _pool(
    productivity: Array, rd: Array, industry: Indices, weights: Array, margin: float
) -> Array:
    """Return the R&D of better firms over all firms, in an industry's average period."""
    pool = np.zeros(len(rd))
    for code in np.unique(industry):
        rows = np.flatnonzero(industry == code)
        rows = rows[np.argsort(productivity[rows])]
        above = np.append(np.cumsum((weights * rd)[rows][::-1])[::-1], 0) / weights[rows].sum()
        pool[rows] = above[np.searchsorted(productivity[rows], productivity[rows] + margin)]
    return pool
