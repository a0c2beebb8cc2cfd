"""What an estimator of experience reports beside its elasticities."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from prodfn.core.errors import EstimationError, IdentificationWarning
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root, root_rank
from prodfn.core.thresholds import BACKCAST_BIAS, BACKCAST_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array
from prodfn.estimators.experience.data import ExperienceData

# Adds up the rows of pairs by firm, or by cluster.
RowSums: TypeAlias = Callable[[Array], Array]

# In simulations the bias is up to this times the mean squared share.
_BIAS_FACTOR = 0.2
# The periods by which the check lengthens the burn-in. More give a clearer signal, if rows remain.
_LONGER = (4, 3, 2)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Firms' influence on the elasticities, the instruments' F statistic, and Hansen's J."""

    influence: Array
    strength: float
    j_test: ChiSquareTest | None

    def warnings(self, theta: Array) -> Iterator[IdentificationWarning]:
        """Yield the reasons to doubt the elasticities `theta`."""
        if theta[-1] < 0:
            yield IdentificationWarning(
                "The fit has a negative elasticity of experience, so this persistence and discount "
                "factor are outside the identified set.",
                remedy="`bounds` shows which are inside.",
            )
        if self.j_test is not None and self.j_test.pvalue < REJECTION_LEVEL:
            yield IdentificationWarning(
                f"Hansen's J rejects the timing moments ({self.j_test}) at this persistence and "
                "discount factor.",
                remedy="Try others, or year effects.",
            )


class BackcastWarning(IdentificationWarning):
    """Too much of the stock of experience is a guess."""


def backcast_warnings(
    data: ExperienceData,
    persistence: float,
    errors: Array,
    solve: Callable[[ExperienceData], Array],
) -> Iterator[IdentificationWarning]:
    """Point out a backcast that is much of the stock, unless a longer burn-in shows no harm."""

    def shares(of: ExperienceData) -> Array:
        return of.histories.backcast_shares(persistence)[of.pair_rows[1]]

    own = shares(data)
    if not _BIAS_FACTOR * np.mean(own**2) > BACKCAST_BIAS * errors.min():
        return
    # The same pairs after a short burn-in and a longer one differ by little but the backcast.
    restarts = (replace(data, histories=data.histories.restarted(x)) for x in _LONGER)
    if short := next((x for x in restarts if x.pair_rows.shape[1] > len(own) / 4), None):
        long = replace(data, histories=replace(data.histories, usable=short.histories.usable))
        with suppress(EstimationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            reach = np.mean(own**2) / (np.mean(shares(short) ** 2) - np.mean(shares(long) ** 2))
            if (np.abs(reach * (solve(short) - solve(long))) < BACKCAST_MOVE * errors).all():
                return
    yield BackcastWarning(
        f"The backcast makes up {own.mean():.0%} of the average stock of experience.",
        details="Its error biases the elasticities, and the intervals do not allow for it.",
        remedy="Give the first stocks in `initial`, or raise burn_in until this warning goes.",
    )


def first_stage_f(
    regressor: Array, instruments: Array, included: Array, weights: Array, firm_sums: RowSums
) -> float:
    """Return the firm-clustered F statistic of the instruments, given the included columns."""
    on_included = Projection(Design(included), weights)
    excluded = on_included.residuals(instruments)
    excluded = excluded @ inverse_root(excluded.T @ scale_rows(excluded, weights)).T
    regressor = on_included.residuals(regressor)
    slopes = excluded.T @ (weights * regressor)
    scores = firm_sums(scale_rows(excluded, weights * (regressor - excluded @ slopes)))
    root = inverse_root(scores.T @ scores)
    if not root_rank(root):
        return np.inf if slopes.any() else 0.0
    return float(((root @ slopes) ** 2).sum() / root_rank(root))
