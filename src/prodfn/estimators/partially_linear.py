"""The regression of output on a basis, linear inputs and controls: OLS, and each first stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, EstimationError, count, listing
from prodfn.core.numerics.polynomial import full_exponents
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.numerics.weighted_grams import regressions, weighted_grams
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.controls import Controls

_FEW_ROWS, _FEW_COLUMNS = 15_000, 50


class PartiallyLinear:
    """The regressors of y = Φ + β·(linear inputs) + (output controls) + ε.

    Φ holds the basis, which spans the constant, and the controls of the "proxy" stage.
    """

    def __init__(
        self,
        sample: Sample,
        output: Column,
        basis: Array,
        linear: Sequence[Column],
        controls: Controls,
    ) -> None:
        self.output = sample[output]
        self.slope_names = [*linear, *controls.numeric("output")]
        numeric = sample.matrix([*self.slope_names, *controls.numeric("proxy")])
        means = sample.mean(numeric)
        self.means = means[: len(linear)]
        dense = basis
        if numeric.size:
            dense = np.concatenate([basis.T, (numeric - means).T]).T
        netted, kept = controls.categorical("output"), controls.categorical("proxy")
        self.design = Design.build(dense, [sample[name] for name in (*netted, *kept)])

        first, n_dense = basis.shape[1], dense.shape[1]
        n_netted = sum(len(np.unique(sample[name])) - 1 for name in netted)
        self.slope_columns = first + np.arange(len(self.slope_names))
        self.is_control = np.zeros(self.design.n_columns, dtype=bool)
        self.is_control[self.slope_columns[len(linear) :]] = True
        self.is_control[n_dense : n_dense + n_netted] = True
        self.in_phi = ~self.is_control
        self.in_phi[self.slope_columns] = False
        self._plain = Projection(self.design, np.ones(len(sample)))
        self._check(self._plain, controls)

    def fit(self, weights: Array) -> "PartialFit":
        """Run the regression with these row weights.

        See :eq:`proxy-first-stage` and :eq:`proxy-partially-linear` in the manual.
        """
        projection = self._plain if (weights == 1).all() else Projection(self.design, weights)
        if not all(map(projection.identifies, self.slope_columns)):
            raise EstimationError("The regressors are collinear under these weights.")
        # Centring keeps the precision that a large mean of output would cost.
        mean = self.output.mean()
        coefficients = projection.coefficients(self.output - mean)
        phi = self.design.predict(coefficients)
        residuals, slopes = self.output - mean - phi, coefficients[self.slope_columns]
        if not self.in_phi.all():
            phi = self.design.predict(coefficients * self.in_phi)
        phi += mean - self.means @ slopes[: len(self.means)]
        named = dict(zip(self.slope_names, slopes.tolist(), strict=True))
        return PartialFit(self, projection, coefficients, named, phi, residuals)

    @property
    def is_small(self) -> bool:
        """Whether `fit_many` is quicker than as many fits."""
        return len(self.output) <= _FEW_ROWS and self.design.n_columns <= _FEW_COLUMNS

    def fit_many(self, weights: Array) -> tuple[Array, Array, Array, Mask]:
        """Return `fit`'s slopes, Φ and residuals, with a column for each column of weights.

        The mask marks those that hold. The other weights leave the regressors nearly collinear.
        """
        kept, mean = np.sort(self._plain.independent), self.output.mean()
        values = np.column_stack([self.design.to_array()[:, kept], self.output - mean])
        columns, nothing = full_exponents(values.shape[1], 1), np.empty((0, *weights.shape))
        grams = weighted_grams(columns, nothing, values, weights)[:, 1:, 1:]
        found, is_regular = regressions(grams)
        found = found.T
        slopes, fitted = found[np.searchsorted(kept, self.slope_columns)], values[:, :-1] @ found
        residuals = values[:, -1:] - fitted
        phi = fitted if self.in_phi.all() else (values[:, :-1] * self.in_phi[kept]) @ found
        phi += mean - self.means @ slopes[: len(self.means)]
        return slopes, phi, residuals, is_regular

    def _check(self, projection: Projection, controls: Controls) -> None:
        if len(self.output) <= projection.rank:
            raise DataError(
                f"The regression has {count(self.design.n_columns, 'term')} and only "
                f"{count(len(self.output), 'row')}. Lower the degree, or use fewer controls."
            )
        pairs = zip(self.slope_names, self.slope_columns, strict=True)
        if tied := [name for name, column in pairs if not projection.identifies(column)]:
            raise DataError(
                f"Column {listing(tied)} is collinear with the other regressors (the controls, and "
                "any polynomial in the state and the proxy), so its coefficient is not identified."
            )
        if self.is_control.any() and projection.rank < self.design.n_columns:
            parts = map(self.design.select, (self.is_control, ~self.is_control))
            ranks = [Projection(part, projection.weights).rank for part in parts]
            if sum(ranks) > projection.rank:
                raise DataError(
                    f"Controls {listing(controls.stages)} overlap with each other or with the "
                    "inputs, so what to net out of productivity is not identified. Give "
                    "overlapping controls the same stage, or leave one out."
                )


@dataclass(frozen=True, eq=False)
class PartialFit:
    """A fitted `PartiallyLinear` regression."""

    model: PartiallyLinear
    projection: Projection
    coefficients: Array
    slopes: dict[Column, float]
    phi: Array
    residuals: Array

    def control_effects(self) -> Array:
        """Return what the output controls add in each row, beyond their mean."""
        if not self.model.is_control.any():
            return np.zeros(len(self.phi))
        effects = self.model.design.predict(self.coefficients * self.model.is_control)
        return effects - np.average(effects, weights=self.projection.weights)

    def slope_influence(self) -> Array:
        """Return each row's influence on the slopes."""
        columns = self.model.slope_columns
        gradient = np.zeros((len(self.coefficients), len(columns)))
        gradient[columns, np.arange(len(columns))] = 1.0
        return self.projection.influence(gradient, self.residuals)

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence, through this regression, on some statistics.

        The arguments hold the statistics' derivatives (columns) in each row's Φ and, unless None,
        ε. The statistics must not depend on the mean of Φ.
        """
        design = self.model.design
        gradient = design.cross(on_phi) * self.model.in_phi[:, None]
        if on_residuals is not None:
            gradient -= design.cross(on_residuals)
        return self.projection.influence(gradient, self.residuals)
