"""The probability of survival, for Olley and Pakes's exit correction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from prodfn.core.data.columns import as_numbers, offending_rows
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample, survey_edges
from prodfn.core.errors import DataError, DataWarning, EstimationError, count, count_rows, ignoring
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.thresholds import MASS_EXIT
from prodfn.core.types import Array, Column, Mask

_MOST_STEPS = 40


def survival_outcomes(panel: Panel, sample: Sample, exit: Column) -> Array:
    """Return 1 where the firm goes on, 0 where it exits, and NaN where the data cannot tell."""
    # A firm that returns after a gap, or moves to another group, never left.
    goes_on = sample.last_seen[sample.firm] > sample.time
    ends = list(_last_periods(panel, sample))
    if exit is True:
        return np.where(np.any(ends, axis=0), np.nan, goes_on)
    column = panel.column(exit).iloc[sample.rows]
    flags = as_numbers(column)
    bad = (~np.isin(flags, (0, 1)) & ~np.isnan(flags)) | ((flags == 1) & goes_on)
    if bad.any():
        raise DataError(
            f"Exit column {exit!r} must be 1 in a firm's last period before it exits, and 0 "
            f"elsewhere, but is not in {count_rows(bad)}. To infer exit from the firms that leave "
            "for good, use exit=True.",
            rows=offending_rows(column, bad),
        )
    if not (flags == 0).any():  # the column marks exits, and leaves the rest blank
        flags = np.nan_to_num(flags)
    outcomes = 1 - flags
    for is_last in ends:
        # A flag on every firm's last row, or on none, says nothing of who left after the end.
        marked = flags[is_last & ~goes_on] == 1
        if not marked.any() or marked.mean() > 0.5:
            outcomes[is_last] = np.nan
    return outcomes


def _last_periods(panel: Panel, sample: Sample) -> Iterator[Mask]:
    """Mark the rows at the end of the sample, and of each survey in it."""
    times = panel.unsorted(panel.calendar)[sample.present]
    yield sample.time + sample.step > times.max()
    for rows in survey_edges(panel, sample.present, last=True):
        yield np.isin(sample.rows, rows)


class SurvivalProbit:
    """A probit of survival into the next period on a basis in this period's variables."""

    def __init__(self, basis: Array, outcomes: Array, source: Column) -> None:
        self.known: Mask = ~np.isnan(outcomes)
        self.survived = np.nan_to_num(outcomes)
        independent = Projection(Design(basis), self.known.astype(float)).independent
        self.basis = basis[:, np.sort(independent)]
        self.n_exits = n_exits = int((outcomes == 0).sum())
        if min(n_exits, self.survived.sum()) <= self.basis.shape[1]:
            raise DataError(
                f"Column {source!r} shows {count(n_exits, 'exit')} before the last period, too few "
                f"for a survival probit with {self.basis.shape[1]} terms. Lower the degree, or "
                "drop the exit correction."
            )

    def mass_exit_warnings(self, panel: Panel, sample: Sample) -> Iterator[DataWarning]:
        """Point out a period after which most firms leave: more likely the end of a survey."""
        times, period = np.unique(sample.time, return_inverse=True)
        exits = np.bincount(period, self.known & (self.survived == 0))
        at_risk, worst = np.bincount(period), exits.argmax()
        if exits[worst] > MASS_EXIT * at_risk[worst]:
            label = panel.periods()[int(times[worst])]
            yield DataWarning(
                f"{exits[worst]:,.0f} of {at_risk[worst]:,} firms count as exits after {label}, "
                "because a few others go on.",
                remedy="If the data end there, drop the later rows, or pass a column of true "
                "exits.",
            )

    def fit(self, weights: Array, is_draw: bool = False) -> "Survival":
        """Maximise the weighted likelihood. A draw starts from the sample's maximum."""
        used = self.known & (weights > 0)
        coefficients = (
            _by_newton(self._signed[used], weights[used], self._start) if is_draw else None
        )
        if coefficients is None:
            coefficients = _by_statsmodels(self.survived[used], self.basis[used], weights[used])
        survival = Survival(self, weights, self.basis @ coefficients)
        score = self.basis.T @ (weights * survival.scores())
        if not np.abs(score).max() < 1e-5 * weights.sum():
            raise EstimationError(
                "The survival probit did not converge. Lower the degree, or drop the exit "
                "correction."
            )
        return survival

    @cached_property
    def _signed(self) -> Array:
        return np.ascontiguousarray(scale_rows(self.basis, 2 * self.survived - 1))

    @cached_property
    def _start(self) -> Array:
        zeros = np.zeros(self.basis.shape[1])
        found = _by_newton(self._signed[self.known], np.ones(self.known.sum()), zeros)
        return zeros if found is None else found


def _by_newton(signed: Array, weights: Array, start: Array) -> Array | None:
    """Maximise Σ w·log Φ(signed·b), which is concave. None if it has no clear maximum."""
    point, index = start, signed @ start
    logs = scipy.special.log_ndtr(index)
    for _ in range(_MOST_STEPS):
        mills = np.exp(_log_density(index) - logs)
        scaled = scale_rows(signed, np.sqrt(weights * np.abs(mills * (mills + index))))
        _, step, failed = scipy.linalg.lapack.dposv(scaled.T @ scaled, (weights * mills) @ signed)
        if failed:
            break
        # The error squares at each step, so the one after this would be lost in rounding.
        if np.abs(change := signed @ step).max() < 1e-6:
            return point + step
        for share in 0.5 ** np.arange(30):
            moved = scipy.special.log_ndtr(index + share * change)
            if weights @ moved >= (1 + 1e-13) * (weights @ logs):
                break
        point, index, logs = point + share * step, index + share * change, moved
    return None


def _by_statsmodels(survived: Array, basis: Array, weights: Array) -> Array:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    with ignoring(Warning), np.errstate(all="ignore"):
        # The caller judges separation and slow convergence, by the score itself.
        family = families.Binomial(families.links.Probit())
        model = GLM(survived, basis, family, var_weights=weights, hasconst=True)
        return model.fit(tol=1e-10, maxiter=100, tol_criterion="params").params


@dataclass(frozen=True, eq=False)
class Survival:
    """A fitted survival probit."""

    model: SurvivalProbit
    weights: Array
    index: Array

    @property
    def probability(self) -> Array:
        """Each row's probability of going on to the next period."""
        return scipy.special.ndtr(self.index)

    def scores(self) -> Array:
        """Return the derivative of each row's log likelihood in its index."""
        sign = 2 * self.model.survived - 1
        mills = np.exp(_log_density(self.index) - scipy.special.log_ndtr(sign * self.index))
        return sign * mills * self.model.known

    def influence(self, on_probability: Array) -> Array:
        """Return each row's influence on statistics with these derivatives in the probabilities."""
        scores, design = self.scores(), Design(self.model.basis)
        information = Projection(design, self.weights * np.abs(scores * (scores + self.index)))
        gradient = design.cross(scale_rows(on_probability, np.exp(_log_density(self.index))))
        return information.influence(gradient, scores)


def _log_density(index: Array) -> Array:
    return -0.5 * (index * index + np.log(2 * np.pi))
