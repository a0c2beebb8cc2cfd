"""The first stage: output on a polynomial, linear inputs and controls. OLS is a case of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from prodfn.core.arguments import checked_array
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    DataError,
    EstimationError,
    InferenceWarning,
    SpecificationError,
    count,
    listing,
)
from prodfn.core.numerics.polynomial import (
    check_polynomial,
    full_exponents,
    monomials,
    polynomial_basis,
    regressions,
    weighted_grams,
    whiten,
)
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.controls import Controls

_FEW_ROWS, _FEW_COLUMNS = 15_000, 50
_MOST_FLOATS = 5_000_000


def standardised(values: Array, time: Indices | None) -> Array:
    """Return the polynomial's variables, well scaled, with any time last."""
    if time is None:
        return whiten(values)
    return np.vstack([whiten(values).T, (time - time.mean()) / (time.std() or 1.0)]).T


def dated_basis(values: Array, time: Indices, degree: int, with_trend: bool) -> Array:
    """Return all monomials in the columns and time; those in time alone only `with_trend`."""
    exponents, periods = full_exponents(values.shape[1] + 1, degree), len(np.unique(time))
    kept = [t < periods and (with_trend or any(others) or not t) for *others, t in exponents]
    check_polynomial(len(values), values.shape[1] + 1, degree)
    return monomials(standardised(values, time), exponents).T[kept].T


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


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage(Stored, tag="first_stage"):
    """The first stage of a proxy estimator, with one value for each row of the sample.

    Attributes
    ----------
    phi : numpy.ndarray
        Φ: productivity, plus the contribution of the inputs that are left to the second stage.
    residuals : numpy.ndarray
        The output shock ε.
    coefficients : mapping
        The coefficients that this stage identifies: those of the free inputs in Olley-Pakes and
        Levinsohn-Petrin, and of any numeric controls that it nets out.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class LinearACF(pf.ACF):
    ...     def first_stage(self, sample):
    ...         x = np.c_[np.ones(len(sample)), sample.matrix(["l", "k", "m"])]
    ...         y, weighted = sample["y"], x.T * sample.weights
    ...         phi = x @ np.linalg.solve(weighted @ x, weighted @ y)
    ...         return pf.FirstStage(phi=phi, residuals=y - phi)
    >>> model = LinearACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
    >>> model.fit(se=None).params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    phi: Array
    residuals: Array
    coefficients: Mapping[Column, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatedFirstStage(FirstStage):
    """A first stage that knows each row's influence on it, as analytic errors need."""

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence on statistics with these derivatives in Φ and in ε."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionFirstStage(EstimatedFirstStage):
    """A first stage by least squares."""

    fit: PartialFit

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence through the regression."""
        return self.fit.influence(on_phi, on_residuals)


def with_constant(basis: Array, n_rows: int) -> Array:
    """Check a user's basis, and return its centred columns after a constant."""
    basis = checked_array(
        "first_stage_basis", basis, (n_rows, None), "a row for each of the sample's"
    )
    if not np.isfinite(basis).all():
        raise SpecificationError("first_stage_basis returned NaN or an infinite value.")
    varying = basis[:, np.ptp(basis, axis=0) > 0]
    return np.column_stack([np.ones(n_rows), varying - varying.mean(axis=0)])


def check_first_stage(first: FirstStage, n_rows: int, inputs: Sequence[Column]) -> FirstStage:
    """Return a user's first stage as arrays, unless it lacks something that the second needs."""
    if not isinstance(first, FirstStage):
        raise SpecificationError(
            f"first_stage must return a prodfn.FirstStage, not {type(first).__name__}."
        )
    if missing := [name for name in inputs if name not in first.coefficients]:
        raise SpecificationError(f"first_stage must give a coefficient for {listing(missing)}.")
    phi, residuals = (
        checked_array("first_stage", values, (n_rows,), "phi and residuals for every row")
        for values in (first.phi, first.residuals)
    )
    return replace(first, phi=phi, residuals=residuals)


def weight_warnings(
    first_stage: Callable[[Sample], FirstStage], sample: Sample
) -> Iterator[InferenceWarning]:
    """Point out a first stage that fits something, and yet does not respond to the weights."""
    plain = first_stage(sample)
    if sample.n_firms < 2 or not np.any(plain.residuals):
        return
    other = first_stage(sample.reweighted(1.0 + np.arange(sample.n_firms) % 2))
    if np.array_equal(plain.phi, other.phi):
        yield InferenceWarning(
            "first_stage ignores sample.weights, so the bootstrap does not redo it, and the "
            "standard errors are too small.",
            remedy="Weight each row by sample.weights.",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStageCorrection(Stored, tag="shock_errors"):
    """What it takes to run the first stage again, which is far smaller than its regressors.

    `basis` is the degree of the polynomial in `basis_columns`; or the matrix itself, for a user's
    own or one that varies over time. `influence` holds each cluster's influence on some
    coefficients.
    """

    sample: Sample
    output: Column
    basis: Array | int
    basis_columns: Sequence[Column]
    linear: Sequence[Column]
    controls: Controls
    influence: Array

    def added_variance(
        self,
        rows: Indices,
        cells: Indices,
        amounts: Array,
        direct: Array,
        parts: Array,
        keeps_mean: bool,
    ) -> Array:
        """Return what the first stage adds to the variance of each cell's sum of `amounts`.

        Each amount is proportional to exp(-shock) in its row, and with `keeps_mean` to the mean of
        exp(shock) too. `direct` is each row's influence on its cell by any other way. `parts` holds
        each cell's errors along the columns of `influence`.
        """
        sample, basis = self.sample, self.basis
        if isinstance(basis, int):
            basis = polynomial_basis(sample.matrix(self.basis_columns), basis)
        model = PartiallyLinear(sample, self.output, basis, self.linear, self.controls)
        fit, design, size = model.fit(sample.weights), model.design, len(sample)
        places = np.empty(len(sample.index), dtype=int)
        places[sample.rows] = np.arange(size)
        clusters = sample.firm if sample.clusters is None else sample.clusters[sample.firm]
        sums = _summing(clusters, np.arange(size), sample.weights * fit.residuals, size)
        scores, gradients = _rows_summed(sums, design), _summing(cells, places[rows], amounts, size)
        own = scipy.sparse.csr_array(
            (direct, (cells, clusters[places[rows]])), (len(parts), sample.n_clusters)
        )

        on_mean: Array = np.zeros(sample.n_clusters)
        if keeps_mean:
            shares = sample.weights * np.exp(fit.residuals)
            shares /= shares.sum()
            on_mean = np.bincount(clusters, shares - sample.weights / sample.weights.sum())
            on_mean -= scores.predict(fit.projection.solve(design.cross(shares)))
        added, step = [], max(_MOST_FLOATS // max(sample.n_clusters, design.n_columns), 1)
        for some in (slice(first, first + step) for first in range(0, len(parts), step)):
            block = gradients[some]
            found = scores.predict(fit.projection.solve(_rows_summed(block, design).to_array().T))
            found += np.outer(on_mean, block.sum(axis=1)) + own[some].toarray().T
            found *= np.sqrt(len(found) / (len(found) - 1))
            added.append((found * (found + 2 * self.influence @ parts[some].T)).sum(axis=0))
        return np.concatenate(added)


def _summing(groups: Indices, rows: Indices, factors: Array, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((factors, (groups, rows)), (groups.max() + 1, size))


def _rows_summed(sums: scipy.sparse.csr_array, design: Design) -> Design:
    return Design(sums @ design.dense, None if design.effects is None else sums @ design.effects)
