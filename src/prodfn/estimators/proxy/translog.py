"""ACF with a translog production function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.checks import check_independent
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.hooks import hook
from prodfn.core.thresholds import MANY_NEGATIVE_ROWS
from prodfn.core.types import Array, Column
from prodfn.estimators.gmm.robust import Testable
from prodfn.estimators.motion.profiled import mean_elasticity_test
from prodfn.estimators.motion.stage import SecondStage
from prodfn.estimators.proxy.estimator import ProxyEstimate, ProxyEstimator
from prodfn.estimators.proxy.methods import ACF
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.second_order import SecondOrder, TranslogEstimate, translog_slopes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _TranslogResults(ProxyResults, tag="translog_results"):
    def _elasticity_slopes(self, name: Column) -> dict[Column, Array]:
        return translog_slopes(self.inputs, self._series, name)


class _TranslogEstimate(TranslogEstimate, ProxyEstimate):
    _results_kind = _TranslogResults


class TranslogACF(SecondOrder, ACF):
    """ACF with all squares and products of the inputs, each measured from its mean.

    `params` holds the mean elasticities, `auxiliary` the second-order coefficients, and
    `elasticities` those of each row. The instruments gain their own squares and products.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    **specification
        The columns and options of `ACF`.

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
    _kind, _bare_kind = _TranslogEstimate, TranslogEstimate
    _is_batched = False  # a draw's mean elasticities need its own rows

    def __init__(self, panel: Panel | pd.DataFrame, **specification: Any) -> None:
        super().__init__(panel, **specification)
        self._add_products()
        self._late_inputs = [*self.inputs, *self._products, *self.options.other_states]
        check_independent(self.sample.matrix(self._late_inputs), self._late_inputs)

    @hook
    def instruments(self, sample: Sample) -> Array:
        """Return the usual instruments, and the products of those that stand for the inputs."""
        usual = super().instruments(sample)
        known = usual[:, : len(self.inputs)]
        return np.hstack([usual, self._multiplied(known - sample.mean(sample.matrix(self.inputs)))])

    @hook
    def influence(self, sample: Sample, estimate: ProxyEstimate) -> Array:
        """Return each firm's influence, which also moves the point at which means are taken."""
        found = super().influence(sample, estimate)
        found[:, : len(self.inputs)] += self._through_means(sample, estimate.values(self._products))
        return found

    def _testable(self, sample: Sample, given: Sequence[Column] | None) -> Testable:
        """Pose the mean elasticities, unless the second-order coefficients are given too."""
        whole, size = super()._testable(sample, given), len(self.inputs)
        if given is not None and set(given) != set(self.inputs):
            return whole
        estimate = ProxyEstimator.estimate(self, sample)
        start = np.nan_to_num(estimate.values(self._late_inputs))
        on_means = sample.firm_sums(self._centred) / len(sample)

        def influence(point: Array) -> Array:
            return on_means @ self._curvature(point[size : size + len(self._products)])

        slopes = np.eye(size, len(start))
        return Testable(
            self.inputs,
            mean_elasticity_test(estimate.moments, start, np.zeros(size), slopes, influence),
        )

    def _can_rival(self, point: Array) -> bool:
        size = len(self.inputs)
        slopes = point[:size] + self._centred @ self._curvature(point[size:][: len(self._products)])
        return bool(self.sample.mean((slopes < 0).any(axis=1)) < MANY_NEGATIVE_ROWS)

    def _named(self, stage: SecondStage, late: Array, motion: Array) -> dict[str, Any]:
        means = self._mean_elasticities(stage.sample, late)
        return super()._named(stage, late, motion) | {"params": means}

    def _production_terms(self) -> str:
        return f"{super()._production_terms()} + (squares and products)"

    def _roles(self) -> dict[str, str]:
        roles = super()._roles()
        return roles | {"Instruments": f"{roles['Instruments']}, and squares and products"}
