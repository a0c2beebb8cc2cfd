"""The default estimator: the timing moments, under the restriction of the Euler equation."""

import numpy as np

from prodfn.core.numerics.chebyshev import interpolation_weights
from prodfn.core.numerics.newton import find_minima
from prodfn.core.numerics.regression import Projection
from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.types import Array, Indices
from prodfn.estimators.experience.pairs import Pairs, euler_equation, timing_instruments
from prodfn.estimators.motion.laws import PolynomialLaw
from prodfn.estimators.motion.moments import GramColumns, InnovationMoments, loadings, monomial_gram

# The persistences of productivity at which a linear law of motion is tried, to find starts.
_RHO = np.linspace(-0.2, 1.1, 66)
# A second valley of the linear criterion is searched too, unless it is this many times higher.
_RIVAL_RATIO = 4.0


class MomentEstimator:
    """The elasticities (θ_v, θ_k, θ_s) of weighted pairs, at any persistence and discount factor.

    One pass over the pairs at each node gives all the cross-products. They are smooth in δ, so
    other persistences interpolate them, and β only turns the Euler equation's line.
    """

    def __init__(self, pairs: Pairs, weights: Array, motion_degree: int) -> None:
        self.pairs, self.weights = pairs, weights / weights.sum()
        self.law = PolynomialLaw.build(motion_degree, [], [])
        self.absorbed = Projection(pairs.absorbed, self.weights)
        share = min(self.weights @ (pairs.unit_cost[0] / pairs.price[0]), 1.0)
        self.origin = np.zeros(pairs.data.shape[1] - 2)
        self.origin[:2] = share, 1 - share
        self.euler_means = np.array([pairs.euler_terms(s) @ self.weights for s in pairs.stocks])
        self.grams = np.array([self._gram(stock) for stock in pairs.stocks])

    def elasticities(self, points: Array) -> Array:
        """Estimate at each (persistence, discount); NaN where the search finds no minimum."""
        persistences, which = np.unique(points[:, 0], return_inverse=True)
        shares = interpolation_weights(self.pairs.nodes, persistences)
        moments, roots = self.moments(shares)
        base, directions = self.lines((shares @ self.euler_means)[which].T, points)
        owners, starts = self._starts(moments, roots, which, base, directions)

        def residuals(free: Array, searches: Indices) -> tuple[Array, Array]:
            point = owners[searches]
            at = base[point] + (directions[point] @ free[:, :, None])[:, :, 0]
            values, jacobian = moments.residuals(at, which[point])
            root = roots[which[point]]
            return (root @ values[:, :, None])[:, :, 0], root @ jacobian @ directions[point]

        search = find_minima(residuals, starts)
        ends = base[owners] + (directions[owners] @ search.points[:, :, None])[:, :, 0]
        found = np.flatnonzero(search.converged)
        found = found[np.argsort(search.criterion[found], kind="stable")]
        solved, lowest = np.unique(owners[found], return_index=True)
        estimates = np.full_like(base, np.nan)
        estimates[solved] = ends[found[lowest]]
        return estimates

    def centred(self, stock: Array) -> Array:
        """Return the production function's variables less their means, with output net."""
        production = self.pairs.production(stock)
        production -= (production @ self.weights)[:, :, None]
        production[:, 0] -= self.origin @ production[:, 1:]
        return production

    def _gram(self, stock: Array) -> Array:
        production = self.centred(stock)
        no_shock = np.zeros((1, len(self.weights)))
        fixed = np.concatenate([production[1], timing_instruments(production), no_shock])
        return monomial_gram(self.law, production[0].T, fixed.T, self.absorbed)

    def moments(self, shares: Array) -> tuple[InnovationMoments, Array]:
        """Return the timing moments and their weights' roots, for mixes of the nodes."""
        columns = GramColumns(np.tensordot(shares, self.grams, 1), self.law, len(self.origin))
        moments = InnovationMoments(columns, self.origin)
        return moments, inverse_root(moments.instrument_variance())

    def lines(self, euler_means: Array, points: Array) -> tuple[Array, Array]:
        """Write the θ that satisfy the Euler equation as base + directions·(θ_k, position).

        Unlike θ_v = A + B·θ_s, this form has no pole where βδ·E[P_{t+1}] reaches E[P_t].
        """
        on_flexible, on_stock, target = euler_equation(euler_means, points[:, 0], points[:, 1])
        length, size = np.hypot(on_flexible, on_stock), len(self.origin)
        base, directions = np.zeros((len(points), size)), np.zeros((len(points), size, size - 1))
        base[:, 0], base[:, -1] = on_flexible * target / length**2, on_stock * target / length**2
        directions[:, 1:-1, :-1] = np.eye(size - 2)
        directions[:, 0, -1], directions[:, -1, -1] = -on_stock / length, on_flexible / length
        return base, directions

    def _starts(
        self,
        moments: InnovationMoments,
        roots: Array,
        which: Indices,
        base: Array,
        directions: Array,
    ) -> tuple[Indices, Array]:
        """Scan a linear law of motion over ρ, where the criterion is quadratic, for its valleys."""
        size = len(self.origin) + 1
        fixed = moments.columns.fixed
        whitened = roots @ np.swapaxes(fixed[:, :, size:-1], 1, 2)
        no_output = np.zeros((len(base), 1, size - 2))
        span = np.concatenate([no_output, -directions], axis=1)
        span = np.concatenate([loadings(self.origin, base)[:, :, None], span], axis=2)
        now = (whitened @ fixed[:, :, :size])[which] @ span
        before = (whitened @ fixed[:, :, -1 - size : -1])[which] @ span
        cross = np.swapaxes(now, 1, 2) @ before
        parts = [
            np.swapaxes(now, 1, 2) @ now,
            -cross - np.swapaxes(cross, 1, 2),
            np.swapaxes(before, 1, 2) @ before,
        ]
        # Indexed [row, column, point, ρ]. Elimination leaves the minimum in the first corner.
        forms = np.moveaxis(np.array(parts), (0, 1), (3, 2)) @ _RHO ** np.arange(3)[:, None]
        reduced = forms
        with np.errstate(all="ignore"):
            for _ in range(size - 2):
                reduced = (
                    reduced[:-1, :-1] - reduced[:-1, -1:] * reduced[-1:, :-1] / reduced[-1, -1]
                )
        criterion = np.nan_to_num(reduced[0, 0], nan=np.inf, posinf=np.inf, neginf=np.inf)
        padded = np.pad(criterion, ((0, 0), (1, 1)), constant_values=np.inf)
        is_valley = (criterion < padded[:, :-2]) & (criterion <= padded[:, 2:])
        is_valley &= criterion <= _RIVAL_RATIO * np.abs(criterion.min(axis=1, keepdims=True))
        owners, rho = np.nonzero(is_valley)
        chosen = np.moveaxis(forms[:, :, owners, rho], 2, 0)
        return owners, -(np.linalg.pinv(chosen[:, 1:, 1:], hermitian=True) @ chosen[:, 1:, :1])[
            ..., 0
        ]
