"""The default estimator, the timing moments under the Euler equation, with its errors and tests."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import IdentificationWarning
from prodfn.core.numerics.newton import central_differences, curvature, find_minima
from prodfn.core.numerics.polynomial import interpolation_weights
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    hansen_test,
    inverse_root,
    overidentifying_directions,
)
from prodfn.core.thresholds import REJECTION_LEVEL
from prodfn.core.types import Array, Indices
from prodfn.estimators.experience.data import Pairs, euler_equation, timing_instruments
from prodfn.estimators.experience.results import RowSums, first_stage_f
from prodfn.estimators.gmm.s_test import s_statistic
from prodfn.estimators.second_stage.law_of_motion import (
    GramColumns,
    InnovationMoments,
    PolynomialLaw,
    loadings,
    monomial_gram,
)

# The persistences of productivity at which a linear law of motion is tried, to find starts.
_RHO = np.linspace(-0.2, 1.1, 66)
# A second valley of the linear criterion is searched too, unless it is this many times higher.
_RIVAL_RATIO = 4.0
_STEP = 1e-5
# J changes fast with persistence, and slowly with the discount factor.
_COARSE, _FINE = (8, 3), (41, 5)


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
            values, jacobian = moments.moments_and_jacobian(at, which[point])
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
        spare = overidentifying_directions(jacobian @ self.directions)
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
        values, jacobian = self.moments.moments_and_jacobian(at, samples)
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


def box_grid(box: Array, sizes: tuple[int, int]) -> tuple[list[Array], Array]:
    """Return the two axes of a grid over a box, and its points as rows."""
    axes = [
        np.unique(np.linspace(low, high, size)) for low, high, size in zip(*box, sizes, strict=True)
    ]
    return axes, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


class BoxTests:
    """The J test of the data at any point of a box."""

    def __init__(
        self, estimator: MomentEstimator, firm_sums: RowSums, sample: Sample, box: Array
    ) -> None:
        self.estimator, self.firm_sums, self.sample, self.box = estimator, firm_sums, sample, box

    def at(self, points: Array) -> pd.DataFrame:
        """Return each point with its `statistic`, `df`, `pvalue` and `admissible`."""
        rows = []
        for point, theta in zip(points, self.estimator.elasticities(points), strict=True):
            test = None
            if np.isfinite(theta).all():
                test = MomentFit(self.estimator, point, theta, self.firm_sums).hansen(self.sample)
            found = (test.statistic, test.df, test.pvalue) if test else (np.nan,) * 3
            rows.append((*point, *found, bool((theta > 0).all())))
        return pd.DataFrame(
            rows, columns=["persistence", "discount", "statistic", "df", "pvalue", "admissible"]
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The tests on a coarse grid."""
        return self.at(box_grid(self.box, _COARSE)[1])

    @property
    def rejected_share(self) -> float:
        """The share of the grid's admissible points that J rejects at 1%."""
        pvalues = self.table["pvalue"][self.table["admissible"]].dropna()
        return float((pvalues < REJECTION_LEVEL).mean())

    @cached_property
    def rejects_all(self) -> bool:
        """Whether J rejects every admissible point, between the grid's lines too."""
        if self.rejected_share != 1:
            return False
        table = self.table[self.table["admissible"]]
        best, reach = (
            table.loc[table["statistic"].idxmin()],
            np.ptp(self.box, axis=0) / [_COARSE[0] - 1, 2],
        )
        for _ in range(3):
            centre = best[["persistence", "discount"]].to_numpy(dtype=float)
            table = self.at(
                box_grid(np.clip([centre - reach, centre + reach], *self.box), (5, 3))[1]
            )
            table = table[table["admissible"]].dropna()
            best, reach = table.loc[table["statistic"].idxmin()], reach / 2
        return bool(best["pvalue"] < REJECTION_LEVEL)

    def margin(self, size: float) -> Callable[[Array], Array]:
        """Return a function of points that is positive where a test of this size accepts."""
        axes, points = box_grid(self.box, _FINE)
        table = self.at(points)
        room = scipy.special.chdtri(table["df"], size) - table["statistic"]
        grid = np.nan_to_num(room.to_numpy(), nan=-1e6).reshape([len(axis) for axis in axes])
        return scipy.interpolate.RegularGridInterpolator(
            axes, grid, bounds_error=False, fill_value=None
        )

    def describe(self) -> str:
        """Say how much of the box the data reject."""
        if np.isnan(self.rejected_share):
            return "no admissible point to test"
        tested = int(self.table["admissible"].sum())
        return f"rejects at 1% at {self.rejected_share:.0%} of {tested} admissible points of a grid"

    def warnings(self) -> Iterator[IdentificationWarning]:
        """Point out a box in which no point is left."""
        if self.rejects_all:
            yield IdentificationWarning(
                "Hansen's J rejects every point of the box that has positive elasticities, so the "
                "identified set is empty, and these bounds are those of a rejected model.",
                details="An error in measured output does this, and can pass for learning.",
                remedy="Widen the box, add year effects, or reconsider the model.",
            )
