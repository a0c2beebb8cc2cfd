"""The squares and products of a translog, whichever way it is estimated."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column
from prodfn.estimators.base import Estimator, ResultsType
from prodfn.estimators.results import Slope
from prodfn.estimators.solution import Estimate, Production, Solution


class SecondOrder(Estimator[ResultsType]):
    """Gives an estimator's sample the squares and products of its inputs, from their means."""

    @cached_property
    def _centred(self) -> Array:
        values = self.sample.matrix(self.inputs)
        return values - self.sample.mean(values)

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(len(self.inputs)), 2))

    @property
    def _products(self) -> list[Column]:
        names = self.inputs
        return [f"{names[i]}^2" if i == j else f"{names[i]}*{names[j]}" for i, j in self._pairs]

    def _derived_columns(self) -> dict[Column, Array]:
        return dict(zip(self._products, self._multiplied(self._centred).T, strict=True))

    def _multiplied(self, values: Array) -> Array:
        return np.array([values[:, i] * values[:, j] for i, j in self._pairs]).T

    def _curvature(self, coefficients: Array) -> Array:
        upper = np.zeros((len(self.inputs),) * 2)
        upper[*np.transpose(self._pairs)] = coefficients
        return upper + upper.T

    def _mean_elasticities(self, sample: Sample, coefficients: Array) -> dict[Column, float]:
        """Move the first-order coefficients to the means under a draw's weights."""
        size, shift = len(self.inputs), sample.mean(self._centred)
        second = self._curvature(coefficients[size : size + len(self._pairs)])
        return dict(zip(self.inputs, (coefficients[:size] + shift @ second).tolist(), strict=True))

    def _through_means(self, sample: Sample, second: Array) -> Array:
        """Return firms' influence on the mean elasticities through the means of the inputs."""
        return sample.firm_sums(self._centred) / len(sample) @ self._curvature(second)

    def _production(self, estimate: Estimate) -> Production:
        linear, second = super()._production(estimate), estimate.values(self._products)
        return Production(
            linear.output + self._multiplied(self._centred) @ second,
            linear.elasticities + self._centred @ self._curvature(second),
        )

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        usual = super()._solution(sample, estimate, inference)
        centred = {f"centred {j}": column for j, column in enumerate(self._centred.T)}
        slopes: dict[Column, dict[Column, Slope]] = {
            name: {name: (1.0, 0.0, "centred 0")} for name in self.inputs
        }
        for (i, j), product in zip(self._pairs, self._products, strict=True):
            slopes[self.inputs[i]][product] = 0.0, 1.0 + (i == j), f"centred {j}"
            slopes[self.inputs[j]][product] = 0.0, 1.0 + (i == j), f"centred {i}"
        fields = {**usual.fields, "_slopes": slopes}
        return replace(usual, series={**usual.series, **centred}, fields=fields)

    def _production_terms(self) -> str:
        return f"{super()._production_terms()} + (squares and products)"
