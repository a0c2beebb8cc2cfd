"""The squares and products of a translog, whichever way it is estimated."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.sample import Sample
from prodfn.core.types import Array, Column
from prodfn.estimators.estimate import Estimate


def _product_name(inputs: Sequence[Column], i: int, j: int) -> str:
    return f"{inputs[i]}^2" if i == j else f"{inputs[min(i, j)]}*{inputs[max(i, j)]}"


def translog_slopes(
    inputs: Sequence[Column], series: pd.DataFrame, name: Column
) -> dict[Column, Array]:
    """Return the derivative of each row's elasticity in the coefficients that move it."""
    i, slopes = inputs.index(name), {name: 1 + 0 * series["centred 0"].to_numpy()}
    for j in range(len(inputs)):
        slopes[_product_name(inputs, i, j)] = (1 + (i == j)) * series[f"centred {j}"].to_numpy()
    return slopes


class TranslogEstimate(Estimate):
    """An estimate whose elasticities differ by row."""

    def _technology(self, model: Any) -> tuple[Array, Array]:
        (linear, slopes), second = super()._technology(model), self.values(model._products)
        output = linear + model._multiplied(model._centred) @ second
        return output, slopes + model._centred @ model._curvature(second)

    def _series(self, model: Any, sample: Sample) -> dict[str, Array]:
        centred = {f"centred {j}": column for j, column in enumerate(model._centred.T)}
        return super()._series(model, sample) | centred


class SecondOrder:
    """Gives an estimator's sample the squares and products of its inputs, from their means."""

    sample: Sample
    inputs: tuple[Column, ...]

    def _add_products(self) -> None:
        values, inputs = self.sample.matrix(self.inputs), self.inputs
        self._centred = values - self.sample.mean(values)
        self._pairs = list(combinations_with_replacement(range(len(inputs)), 2))
        self._products: list[Column] = [_product_name(inputs, *pair) for pair in self._pairs]
        columns = dict(zip(self._products, self._multiplied(self._centred).T, strict=True))
        self.sample = replace(self.sample, columns={**self.sample.columns, **columns})

    def _multiplied(self, values: Array) -> Array:
        return np.array([values[:, i] * values[:, j] for i, j in self._pairs]).T

    def _curvature(self, coefficients: Array) -> Array:
        upper = np.zeros((len(self.inputs),) * 2)
        upper[*np.transpose(self._pairs)] = coefficients
        return upper + upper.T

    def _mean_elasticities(self, sample: Sample, coefficients: Array) -> dict[Column, float]:
        """Move the first-order coefficients to the means under a draw's weights."""
        size, shift = len(self.inputs), sample.mean(self._centred)
        second = self._curvature(coefficients[size : size + len(self._products)])
        return dict(zip(self.inputs, (coefficients[:size] + shift @ second).tolist(), strict=True))

    def _through_means(self, sample: Sample, second: Array) -> Array:
        """Return firms' influence on the mean elasticities through the means of the inputs."""
        return sample.firm_sums(self._centred) / len(sample) @ self._curvature(second)
