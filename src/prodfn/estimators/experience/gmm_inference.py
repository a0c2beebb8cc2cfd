"""Standard errors and tests for the default estimator of experience."""

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.numerics.chebyshev import interpolation_weights
from prodfn.core.numerics.differences import central_differences
from prodfn.core.numerics.newton import curvature
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, hansen_test, inverse_root, spare_directions
from prodfn.core.types import Array, Indices
from prodfn.estimators.experience.diagnosis import RowSums, first_stage_f
from prodfn.estimators.experience.gmm import MomentEstimator
from prodfn.estimators.experience.pairs import euler_equation, timing_instruments
from prodfn.estimators.gmm.robust import s_statistic
from prodfn.estimators.motion.moments import loadings

_STEP = 1e-5


class MomentFit:
    """The moments on the rows, at the estimate for one (persistence, discount)."""

    def __init__(
        self, estimator: MomentEstimator, point: Array, elasticities: Array, firm_sums: RowSums
    ) -> None:
        self.estimator, self.elasticities, self.firm_sums = estimator, elasticities, firm_sums
        pairs, self.weights = estimator.pairs, estimator.weights
        stock = pairs.stock(point[0])
        self.production = estimator.centred(stock)
        self.instruments = estimator.absorbed.residuals(timing_instruments(self.production).T)
        self.on_instruments = Projection(Design(self.instruments), self.weights)
        self.moments, (self.root,) = estimator.moments(
            interpolation_weights(pairs.nodes, point[:1])
        )
        self.on_terms, self.productivity = self._motion(elasticities)

        # Each pair's Euler equation is normals·θ = target. Their mean leaves θ these directions.
        terms = pairs.euler_terms(stock)
        on_flexible, on_stock, target = euler_equation(terms, *point)
        self.normals = np.zeros((len(target), len(elasticities)))
        self.normals[:, 0], self.normals[:, -1] = on_flexible, on_stock
        self.normal = self.weights @ self.normals
        self.euler_errors = (self.normals @ elasticities - target)[:, None]
        self.directions = estimator.lines((terms @ self.weights)[:, None], point[None])[1][0]

    def influence(self) -> Array:
        """Differentiate the Lagrangian's stationary point in each firm's weight.

        Unlike the usual sandwich, this stays right where the moments do not hold, as at a wrong
        persistence.
        """
        theta, normal = self.elasticities, self.normal
        _, (gradient,), (hessian,) = curvature(self._whitened, theta[None], np.zeros(1, dtype=int))
        multiplier = normal @ gradient / (normal @ normal)
        slopes = (
            central_differences(self._criterion_rows, theta, _STEP).T - multiplier * self.normals
        )
        system = np.block([[hessian, normal[:, None]], [normal, np.zeros(1)]])
        return -(self._sums(np.hstack([slopes, self.euler_errors])) @ np.linalg.pinv(system))[
            :, :-1
        ]

    def instrument_strength(self, sample: Sample) -> float:
        """Return the F statistic for the quasi-differenced term that θ_s multiplies."""
        rho = self.on_terms.coefficients(self.productivity)[0]
        changes = self.directions.T @ (self.production[1, 1:] - rho * self.production[0, 1:])
        changes = self.estimator.absorbed.residuals(changes.T)
        included = np.column_stack([self.on_terms.design.dense[:, 0], changes[:, :-1]])
        return first_stage_f(
            changes[:, -1],
            self.instruments,
            included,
            self.weights,
            lambda rows: sample.cluster_sums(self.firm_sums(rows)),
        )

    def hansen(self, sample: Sample) -> ChiSquareTest | None:
        """Test the combinations of timing moments that the estimate does not set to zero."""
        innovations = self.on_terms.residuals(self.productivity)
        timing = self._sums(scale_rows(self.on_terms.residuals(self.instruments), innovations))
        jacobian = self._whitened(self.elasticities[None], np.zeros(1, dtype=int))[1][0]
        # An error in the Euler equation moves θ, and with it the timing moments.
        response = jacobian @ self.normal / (self.normal @ self.normal)
        spare = spare_directions(jacobian @ self.directions)
        contributions = (timing @ self.root.T - self._sums(self.euler_errors) * response) @ spare
        variance = sample.sampling_variance(contributions)
        # Lagged productivity is both a term of g and a mix of instruments, so one moment is void.
        keep = np.linalg.eigh(variance)[1][:, 1:]
        root = inverse_root(keep.T @ variance @ keep) @ keep.T
        return hansen_test(contributions.sum(axis=0), root, null="valid timing moments")

    def s_test(self, sample: Sample) -> ChiSquareTest:
        """Test the timing moments and the Euler equation together, at any elasticities."""
        innovations = self.on_terms.residuals(self.productivity)
        timing = self._sums(scale_rows(self.on_terms.residuals(self.instruments), innovations))
        timing = timing @ self.root.T
        # As in `hansen`, one combination of the timing moments is void.
        timing = timing @ np.linalg.eigh(timing.T @ timing)[1][:, 1:]
        contributions = np.hstack([timing, self._sums(self.euler_errors)])
        return s_statistic(contributions.sum(axis=0), contributions, sample)

    def _sums(self, values: Array) -> Array:
        return self.firm_sums(scale_rows(values, self.weights))

    def _whitened(self, at: Array, samples: Indices) -> tuple[Array, Array]:
        values, jacobian = self.moments.residuals(at, samples)
        return values @ self.root.T, self.root @ jacobian

    def _motion(self, at: Array) -> tuple[Projection, Array]:
        """Return the regression on g's terms, and productivity net of the controls."""
        estimator = self.estimator
        before, now = loadings(estimator.origin, at) @ self.production
        terms = estimator.absorbed.residuals(estimator.law(before, np.empty((len(now), 0))))
        return Projection(Design(terms), self.weights), estimator.absorbed.residuals(now)

    def _criterion_rows(self, at: Array) -> Array:
        """Return half the derivative of the criterion in each pair's weight."""
        on_terms, productivity = self._motion(at)
        innovations = on_terms.residuals(productivity)
        fitted = innovations - self.on_instruments.residuals(innovations)
        return on_terms.residuals(fitted) * innovations - fitted * fitted / 2
