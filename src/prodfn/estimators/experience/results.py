"""The results of `Experience.fit`, and what it reports beside its elasticities."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, IdentificationWarning, inherited, warn
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root, root_rank
from prodfn.core.thresholds import BACKCAST_BIAS, BACKCAST_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array
from prodfn.estimators.experience.counterfactual import Counterfactual, Replay
from prodfn.estimators.experience.data import (
    ExperienceData,
    Pairs,
    euler_equation,
    timing_instruments,
)
from prodfn.estimators.results import Results

# Adds up the rows of pairs by firm, or by cluster.
RowSums: TypeAlias = Callable[[Array], Array]
# In simulations the bias is up to this times the mean squared share.
_BIAS_FACTOR = 0.2
# The periods by which the check lengthens the burn-in. More give a clearer signal, if rows remain.
_LONGER = (4, 3, 2)
_STEP = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExperienceResults(Results, tag="experience_results"):
    """The results at one persistence and discount factor: all of `Results`, and more.

    `params` ends with "experience". `auxiliary` has the learning rate and the mean markup, with
    their errors. Returns to scale leave experience out.

    Attributes
    ----------
    persistence, discount : float
        The δ and β that the fit assumed.
    instrument_strength : float
        The firm-clustered F statistic of the instruments for the term in experience.
    j_test : ChiSquareTest or None
        Hansen's test of the spare timing moments; None for the plug-in form.
    n_pairs : int
        The number of pairs of consecutive periods that the estimate rests on.

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> round(model.fit(persistence=0.8, discount=0.95).learning_rate, 2)
    0.16
    """

    persistence: float
    discount: float
    instrument_strength: float
    j_test: ChiSquareTest | None
    n_pairs: int
    _replay: Replay

    @property
    def learning_rate(self) -> float:
        """The fall in all inputs at given output when experience doubles.

        It is 1 - 2^(-θ_s / (θ_v + θ_k)).
        """
        return float(self.auxiliary["estimate"]["learning_rate"])

    @property
    def mean_markup(self) -> float:
        """The mean static markup, over the first periods of the pairs."""
        return float(self.auxiliary["estimate"]["mean_markup"])

    @property
    def markups(self) -> pd.Series:
        """Static markups θ_v·P·Q/C. They fall below one where a firm invests in experience."""
        return self._row_values("markups")

    @property
    def experience(self) -> pd.Series:
        """The log stock of experience; NaN where the rules for the stock leave it unused."""
        return self._row_values("experience")

    @property
    def weights(self) -> pd.Series:
        """Each row's sampling weight, times its firm's in a draw of the Bayesian bootstrap."""
        return self._row_values("weights")

    def counterfactual(self) -> Counterfactual:
        """Replay each firm as if it ignored the value of experience.

        Returns
        -------
        Counterfactual
        """
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is nothing to replay.")
        weights = np.nan_to_num(self.weights.to_numpy()[self._replay.rows], nan=1.0)
        found = self._replay.counterfactual(self.params.to_numpy(), self.persistence, weights)
        warn(*(warnings := inherited(self.warnings)))
        return replace(found, warnings=warnings)

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            "Pairs of periods": f"{self.n_pairs:,}",
            "Instrument strength": f"F = {self.instrument_strength:,.1f}",
            "Markups below one": f"{(self.markups.dropna() < 1).mean():.0%} of rows",
        }
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()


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


class _Equation:
    """Equation 25 at one persistence: q - A·v = θ_k·k + θ_s·(s + B·v) + linear g̃ + η."""

    def __init__(self, estimator: "PlugInEstimator", persistence: float) -> None:
        pairs, weights = estimator.pairs, estimator.weights
        stock = pairs.stock(persistence)
        self.persistence, self.weights, self.absorbed = persistence, weights, estimator.absorbed
        self.terms, production = pairs.euler_terms(stock), pairs.production(stock)
        # Money is measured in mean prices, so that the steps of differences suit any unit.
        self.terms = self.terms / (self.terms[0] @ weights)
        money = np.swapaxes(self.terms[:4].reshape(2, 2, -1), 0, 1)
        known = np.concatenate([production, money], axis=1)
        known -= (known[0] @ weights)[:, None]
        self.known = np.concatenate([np.ones((2, 1, len(pairs))), known], axis=1)
        # A and B vary by row, so v is measured from its mean: its units must not matter.
        self.production = known[:, :-2]
        self.on_known = Projection(Design(self.known[0].T), weights)
        self.forecast = self.on_known.coefficients(self.terms[[1, 3, 4]].T)
        self.instruments = self.absorbed.residuals(timing_instruments(self.production).T)

    def columns(self, discount: float, forecast: Array) -> tuple[Array, Array, Array]:
        """Return (A, B), the dependent variable, and the regressors, in the later period."""
        next_price, next_cost, spending_per_stock = forecast.T @ self.known[1]
        terms = [self.terms[1], next_price, self.terms[3], next_cost, spending_per_stock]
        on_flexible, on_stock, target = euler_equation(np.array(terms), self.persistence, discount)
        line = np.array([target, -on_stock]) / on_flexible
        output, flexible, *states, stock = self.production[1]
        regressors = np.array([*states, stock + line[1] * flexible, *self.production[0]]).T
        return line, output - line[0] * flexible, regressors

    def solve(self, discount: float) -> tuple[Array, Array]:
        """Return the elasticities, and the instrumental-variable coefficients."""
        line, dependent, regressors = self.columns(discount, self.forecast)
        weighted = scale_rows(self.instruments, self.weights).T
        coefficients = np.linalg.solve(weighted @ regressors, weighted @ dependent)
        slopes = coefficients[: self.production.shape[1] - 2]
        return np.append(line @ self.weights @ [1, slopes[-1]], slopes), coefficients


class PlugInEstimator:
    """The plug-in elasticities of weighted pairs, at any persistence and discount factor."""

    def __init__(self, pairs: Pairs, weights: Array) -> None:
        self.pairs, self.weights = pairs, weights / weights.sum()
        self.absorbed = Projection(pairs.absorbed, self.weights)

    def elasticities(self, points: Array) -> Array:
        """Estimate at each (persistence, discount); NaN at a pole."""
        estimates = np.full((len(points), self.pairs.data.shape[1] - 2), np.nan)
        for persistence in np.unique(points[:, 0]):
            equation = _Equation(self, persistence)
            for i in np.flatnonzero(points[:, 0] == persistence):
                with np.errstate(all="ignore"):
                    try:
                        estimates[i] = equation.solve(points[i, 1])[0]
                    except np.linalg.LinAlgError:
                        continue
        return np.where(np.isfinite(estimates), estimates, np.nan)

    def diagnose(
        self, point: Array, elasticities: Array, firm_sums: RowSums, sample: Sample
    ) -> Diagnosis:
        """Find the firms' influence through the projections too, and the strength of s_t."""
        equation, discount, weights = _Equation(self, point[0]), point[1], self.weights
        coefficients, n_slopes = equation.solve(discount)[1], len(elasticities) - 1

        def conditions(forecast: Array, slopes: Array, shift: float = 0.0) -> Array:
            line, dependent, regressors = equation.columns(discount, forecast)
            flexible = line[0] + line[1] * slopes[n_slopes - 1]
            residuals = self.absorbed.residuals(dependent - regressors @ slopes + shift * flexible)
            moments = scale_rows(equation.instruments, residuals)
            return np.column_stack([flexible - elasticities[0], moments])

        def slope(on_forecast: Array | float, on_slopes: Array | float, shift: float = 0) -> Array:
            up = conditions(equation.forecast + on_forecast, coefficients + on_slopes, shift)
            down = conditions(equation.forecast - on_forecast, coefficients - on_slopes, -shift)
            return weights @ (up - down) / (2 * _STEP)

        rows = conditions(equation.forecast, coefficients)
        rows += np.outer(equation.production[0, 1], slope(0.0, 0.0, _STEP))
        errors = equation.on_known.residuals(equation.terms[[1, 3, 4]].T)
        steps = _STEP * np.eye(equation.forecast.size).reshape(-1, *equation.forecast.shape)
        gradients = np.array([slope(step, 0.0) for step in steps]).reshape(*steps.shape[1:], -1)
        for target, error in enumerate(errors.T):
            rows += equation.on_known.influence(gradients[:, target], error)
        on_slopes = [slope(0.0, step) for step in _STEP * np.eye(len(coefficients))]
        jacobian = np.column_stack([-np.eye(rows.shape[1])[0], *on_slopes])
        influence = -firm_sums(scale_rows(rows, weights)) @ np.linalg.inv(jacobian).T

        regressor = equation.columns(discount, equation.forecast)[2][:, n_slopes - 1]
        is_stock = np.arange(len(coefficients)) == n_slopes - 1
        excluded, included = equation.instruments[:, is_stock], equation.instruments[:, ~is_stock]
        strength = first_stage_f(
            self.absorbed.residuals(regressor),
            excluded,
            included,
            weights,
            lambda rows: sample.cluster_sums(firm_sums(rows)),
        )
        return Diagnosis(influence[:, : len(elasticities)], strength, None)
