"""ACF with a translog production function."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from prodfn.core.arguments import hook
from prodfn.core.data.sample import Sample
from prodfn.core.thresholds import MANY_NEGATIVE_ROWS
from prodfn.core.types import Array, Column
from prodfn.estimators.gmm.s_test import STest
from prodfn.estimators.proxy.estimator import ACF, ProxyEstimator, ProxyResults
from prodfn.estimators.second_stage.s_test import mean_elasticity_test
from prodfn.estimators.second_stage.solve import TwoStageEstimate
from prodfn.estimators.second_stage.stage import SecondStage
from prodfn.estimators.translog import SecondOrder


class TranslogACF(SecondOrder[ProxyResults], ACF, tag="translog_acf"):
    """ACF with all squares and products of the inputs, each measured from its mean.

    `params` holds the mean elasticities, `auxiliary` the second-order coefficients, and
    `elasticities` those of each row. The instruments gain their own squares and products.

    Parameters
    ----------
    panel, output, free, state, proxy, other_states, weights, degree, motion_degree, controls
        As in `ACF`.
    categorical, motion_variables, motion_interactions, memory, time_varying, exit, instruments
        As in `ACF`.
    near, starts
        As in `ACF`.

    References
    ----------
    Ackerberg, Caves and Frazer (2015); De Loecker and Warzynski (2012).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)
    >>> results = pf.TranslogACF(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> results.params.round(2).to_dict(), results.elasticities.shape
    ({'l': 0.6, 'k': 0.41}, (10000, 2))
    """

    name = "Translog Ackerberg-Caves-Frazer"
    _is_batched = False  # a draw's mean elasticities need its own rows

    @hook
    def instruments(self, sample: Sample) -> Array:
        """Return the usual instruments, and the products of those that stand for the inputs."""
        usual = super().instruments(sample)
        known = usual[:, : len(self.inputs)]
        return np.hstack([usual, self._multiplied(known - sample.mean(sample.matrix(self.inputs)))])

    @hook
    def influence(self, sample: Sample, estimate: TwoStageEstimate) -> Array:
        """Return each firm's influence, which also moves the point at which means are taken."""
        found = super().influence(sample, estimate)
        found[:, : len(self.inputs)] += self._through_means(sample, estimate.values(self._products))
        return found

    @cached_property
    def _second_stage_inputs(self) -> list[Column]:
        return [*self.inputs, *self._products, *self.options.other_states]

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the mean elasticities, unless the second-order coefficients are given too."""
        whole, size = super()._s_test(sample, given), len(self.inputs)
        if given is not None and set(given) != set(self.inputs):
            return whole
        estimate = ProxyEstimator.estimate(self, sample)
        start = np.nan_to_num(estimate.values(self._second_stage_inputs))
        on_means = sample.firm_sums(self._centred) / len(sample)

        def influence(point: Array) -> Array:
            return on_means @ self._curvature(point[size : size + len(self._products)])

        slopes = np.eye(size, len(start))
        return STest(
            self.inputs,
            mean_elasticity_test(estimate.moments, start, np.zeros(size), slopes, influence),
        )

    def _is_credible(self, point: Array) -> bool:
        size = len(self.inputs)
        slopes = point[:size] + self._centred @ self._curvature(point[size:][: len(self._products)])
        return bool(self.sample.mean((slopes < 0).any(axis=1)) < MANY_NEGATIVE_ROWS)

    def _named(self, stage: SecondStage, late: Array, motion: Array) -> dict[str, Any]:
        means = self._mean_elasticities(stage.sample, late)
        return super()._named(stage, late, motion) | {"params": means}

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles = super()._roles(sample)
        return roles | {"Instruments": f"{roles['Instruments']}, and squares and products"}
