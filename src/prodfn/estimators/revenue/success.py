"""A firm's chance of a success in R&D, by equation 8 of Xu (2008)."""

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.types import Array, Indices

# A rival is better if it leads by this share of the innovations' standard deviation. Without a
# margin, errors in productivity would rank firms that stand on the same rung.
_MARGIN = 0.5
# A slight pull toward the starting scales, for data in which R&D changes nothing.
_PULL = 0.003
_ROUNDS = 3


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
