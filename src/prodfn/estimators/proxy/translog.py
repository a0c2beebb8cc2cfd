"""ACF with a translog production function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.checks import check_independent
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.hooks import hook
from prodfn.core.thresholds import MANY_NEGATIVE_ROWS
from prodfn.core.types import Array, Column
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.gmm.robust import Testable
from prodfn.estimators.motion.profiled import mean_elasticity_test
from prodfn.estimators.motion.stage import SecondStage
from prodfn.estimators.proxy.estimator import ProxyEstimate, ProxyEstimator
from prodfn.estimators.proxy.methods import ACF
from prodfn.estimators.proxy.results import ProxyResults


def _product_name(inputs: Sequence[Column], i: int, j: int) -> str:
    return f"{inputs[i]}^2" if i == j else f"{inputs[min(i, j)]}*{inputs[max(i, j)]}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _TranslogResults(ProxyResults):
    def _elasticity_slopes(self, name: Column) -> dict[Column, Array]:
        i, slopes = self.inputs.index(name), {name: 1 + 0 * self._series["centred 0"].to_numpy()}
        for j in range(len(self.inputs)):
            centred = self._series[f"centred {j}"].to_numpy()
            slopes[_product_name(self.inputs, i, j)] = (1 + (i == j)) * centred
        return slopes


class _Translog(Estimate):
    def _technology(self, model: "TranslogACF") -> tuple[Array, Array]:
        (linear, slopes), second = super()._technology(model), self.values(model._products)
        output = linear + model._multiplied(model._centred) @ second
        return output, slopes + model._centred @ model._curvature(second)

    def _series(self, model: Any, sample: Sample) -> dict[str, Array]:
        centred = {f"centred {j}": column for j, column in enumerate(model._centred.T)}
        return super()._series(model, sample) | centred


class _TranslogEstimate(_Translog, ProxyEstimate):
    _results_kind = _TranslogResults


class TranslogACF(ACF):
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
    _kind, _bare_kind = _TranslogEstimate, _Translog

    def __init__(self, panel: Panel | pd.DataFrame, **specification: Any) -> None:
        super().__init__(panel, **specification)
        values, inputs = self.sample.matrix(self.inputs), self.inputs
        self._centred = values - self.sample.mean(values)
        self._pairs = list(combinations_with_replacement(range(len(inputs)), 2))
        self._products: list[Column] = [_product_name(inputs, *pair) for pair in self._pairs]
        columns = dict(zip(self._products, self._multiplied(self._centred).T, strict=True))
        self.sample = replace(self.sample, columns={**self.sample.columns, **columns})
        self._late_inputs = [*inputs, *self._products, *self.options.other_states]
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
        on_means = sample.firm_sums(self._centred) / len(sample)
        found[:, : len(self.inputs)] += on_means @ self._curvature(estimate.values(self._products))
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

    def _multiplied(self, values: Array) -> Array:
        return np.array([values[:, i] * values[:, j] for i, j in self._pairs]).T

    def _curvature(self, coefficients: Array) -> Array:
        upper = np.zeros((len(self.inputs),) * 2)
        upper[*np.transpose(self._pairs)] = coefficients
        return upper + upper.T

    def _named(self, stage: SecondStage, late: Array, motion: Array) -> dict[str, Any]:
        named, size = super()._named(stage, late, motion), len(self.inputs)
        shift = np.average(self._centred, axis=0, weights=stage.sample.weights)
        means = late[:size] + shift @ self._curvature(late[size : size + len(self._products)])
        return named | {"params": dict(zip(self.inputs, means.tolist(), strict=True))}

    def _production_terms(self) -> str:
        return f"{super()._production_terms()} + (squares and products)"

    def _roles(self) -> dict[str, str]:
        roles = super()._roles()
        return roles | {"Instruments": f"{roles['Instruments']}, and squares and products"}
