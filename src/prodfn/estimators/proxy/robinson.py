"""Wooldridge's second equation alone, with the lagged polynomial taken out of every column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, listing
from prodfn.core.numerics.regression import Design, Projection, independent_columns, scale_rows
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    gmm_influence,
    hansen_test,
    inverse_root,
    spare_root,
)
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.gmm.robust import check_testable, whitened_s
from prodfn.estimators.proxy.options import ProxyOptions


class RobinsonEquation:
    """y_t = β·x_t + h(states, proxy at t - 1) + controls + error, on the rows with a lag.

    h depends on all that the first stage does, so every control enters at t and t - 1.
    """

    def __init__(
        self,
        sample: Sample,
        usable: Mask,
        output: Column,
        names: Sequence[Column],
        instruments: Array,
        basis: Array,
        options: ProxyOptions,
    ) -> None:
        self.names, self.rows, earlier = names, np.flatnonzero(usable), sample.lag_rows()[usable]
        self.data, self.instruments = sample.matrix([output, *names])[usable], instruments[usable]
        everywhere = dict.fromkeys(options.controls.stages, ("motion",))
        shifts = replace(options.controls, stages=everywhere).motion_design(
            sample, self.rows, earlier
        )
        drivers = sample.matrix(options.motion_variables)[earlier]
        dense = np.hstack([shifts.dense, basis[earlier, 1:], drivers - drivers.mean(axis=0)])
        self.design: Design = replace(shifts, dense=dense)


class RobinsonFit:
    """Two-stage least squares in one weighted sample."""

    def __init__(self, equation: RobinsonEquation, sample: Sample) -> None:
        self.sample, self.rows, weights = sample, equation.rows, sample.weights[equation.rows]
        net, raw = Projection(equation.design, weights).residuals, equation.instruments
        self.data, left = net(equation.data), net(raw)
        squares = weights @ (raw - raw.mean(axis=0)) ** 2
        left = left[:, independent_columns(left.T @ scale_rows(left, weights), squares)]
        self.instruments = left @ inverse_root(left.T @ scale_rows(left, weights)).T
        self.cross = self.instruments.T @ scale_rows(self.data, weights)
        if len(self.cross) < len(equation.names) or (
            np.linalg.matrix_rank(self.cross[:, 1:]) < len(equation.names)
        ):
            raise EstimationError(
                f"Given last period's states and proxy, the instruments do not identify "
                f"{listing(equation.names)}. Add instruments, or use variant='system'."
            )
        self.coefficients = np.linalg.lstsq(self.cross[:, 1:], self.cross[:, 0], rcond=None)[0]

    def influence(self) -> Array:
        """Return each firm's influence on the coefficients."""
        parts = self._contributions(np.append(1.0, -self.coefficients))
        return gmm_influence(parts, -self.cross[:, 1:], np.eye(len(self.cross)))

    def hansen(self) -> ChiSquareTest | None:
        """Return J, if any instrument is spare."""
        return hansen_test(*self._spare(np.append(1.0, -self.coefficients), self.cross[:, 1:]))

    def s_test(self, elasticities: Array) -> ChiSquareTest:
        """Test the first coefficients, with any others left free."""
        given, others = np.split(self.cross, [1 + len(elasticities)], axis=1)
        loading = np.append(1.0, -elasticities)
        loading = np.append(loading, -np.linalg.lstsq(others, given @ loading, rcond=None)[0])
        check_testable(len(given), self.sample, np.abs(self._contributions(loading)).sum(axis=1))
        return whitened_s(*self._spare(loading, others))

    def weakest_f(self) -> float:
        """Return the clustered F statistic of the mix of regressors that is predicted worst."""
        regressors, loads = self.data[:, 1:], self.cross[:, 1:]
        total = regressors.T @ scale_rows(regressors, self.sample.weights[self.rows])
        mixes = scipy.linalg.eigh(loads.T @ loads, total)[1]
        test = hansen_test(*self._spare(np.append(0.0, mixes[:, 0]), loads @ mixes[:, 1:]))
        return test.statistic / test.df if test else 0.0

    def _contributions(self, loading: Array) -> Array:
        return self.sample.firm_sums(scale_rows(self.instruments, self.data @ loading), self.rows)

    def _spare(self, loading: Array, fitted: Array) -> tuple[Array, Array]:
        variance = self.sample.sampling_variance(self._contributions(loading), centred=False)
        return self.cross @ loading, spare_root(variance, fitted)
