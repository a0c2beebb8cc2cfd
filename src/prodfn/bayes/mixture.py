"""Finite normal mixtures: their posterior mode by EM, and the coordinates in which Stan samples."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.errors import DataError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array

# The prior on whitened rows: Dirichlet weights, normal means, and Wishart precisions with d + 1
# degrees of freedom and this inverse scale, which keeps a component from collapsing on a point.
PRIOR_COUNT, PRIOR_MEAN_SD, PRIOR_SCATTER = 4.0, 10.0, 0.01
_STARTS, _TRIAL_STEPS, _MOST_STEPS = 8, 25, 1000
# Overlapping components leave some directions nearly flat at the mode, but not further out.
_LEAST_CURVATURE = 0.02


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map from uncorrelated rows of variance one back to the data's columns."""

    mean: Array
    loadings: Array

    @classmethod
    def of(cls, rows: Array, oriented: bool = True) -> tuple[Self, Array]:
        """Return the map and the whitened rows, without constant or redundant columns.

        Rows that are `oriented` do not depend on the data's order and units, and so neither do the
        searches that start from them. Principal components, of which some tie, would.
        """
        mean, scale = rows.mean(axis=0), rows.std(axis=0) * (np.ptp(rows, axis=0) > 0)
        standard = (rows - mean) / np.where(scale > 0, scale, np.inf) / np.sqrt(len(rows))
        if oriented:
            axes = _in_turn(standard)
        else:
            left, sizes, _ = np.linalg.svd(standard, full_matrices=False)
            axes = left[:, sizes > 1e-6]
        if not axes.size:
            raise DataError("Every column of the observations is constant.")
        return cls(mean, axes.T @ standard * scale), axes * np.sqrt(len(rows))

    def restore(self, whitened: Array) -> Array:
        """Return rows in the data's own columns."""
        return self.mean + whitened @ self.loadings


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component's weight, mean, and the lower Cholesky factor of its precision."""

    weights: Array
    means: Array
    factors: Array

    def standardized(self, rows: Array) -> Array:
        """Return each row's standard normal coordinates, indexed [component, row, column]."""
        return (rows - self.means[:, None]) @ self.factors

    def log_densities(self, rows: Array) -> Array:
        """Return log(weight × density), indexed [component, row]. See :eq:`bayes-mixture`."""
        coordinates = self.standardized(rows)
        heights = np.log(self.weights) + np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        squares = np.einsum("knd,knd->kn", coordinates, coordinates)
        return heights[:, None] - 0.5 * (squares + rows.shape[1] * np.log(2 * np.pi))

    def memberships(self, rows: Array) -> tuple[Array, Array]:
        """Return the probability of each component for each row, and each row's log density."""
        terms = self.log_densities(rows)
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        return shares / shares.sum(axis=0), top + np.log(shares.sum(axis=0))

    def synthetic(self, normals: Array) -> tuple[Array, Array]:
        """Turn standard normals, indexed like `standardized`, into rows and their weights."""
        rows = self.means[:, None] + normals @ np.linalg.inv(self.factors)
        return rows.reshape(-1, rows.shape[2]), np.repeat(self.weights, normals.shape[1])

    def relabelled(self, reference: "Mixture") -> "Mixture":
        """Order the components to minimise their divergence from those of the reference."""
        spread = np.linalg.inv(self.factors) @ reference.factors[:, None]
        cost = (spread**2).sum(axis=(2, 3)) + (reference.standardized(self.means) ** 2).sum(axis=2)
        order = scipy.optimize.linear_sum_assignment(cost)[1]
        return Mixture(self.weights[order], self.means[order], self.factors[order])


def _in_turn(columns: Array) -> Array:
    """Orthonormalise each column that adds anything to those before it, and skew it rightward."""
    axes = columns[:, :0]
    for column in columns.T:
        left = column - axes @ (axes.T @ column)
        left -= axes @ (axes.T @ left)  # a second pass removes the first one's rounding
        if (size := np.linalg.norm(left)) > 1e-6:
            axes = np.column_stack([axes, left / np.copysign(size, (left**3).sum())])
    return axes


def n_parameters(components: int, size: int) -> int:
    """Count the free parameters of a mixture in `size` columns."""
    return components * (1 + size + size * (size + 1) // 2) - 1


def fit_mixture(rows: Array, components: int, rng: np.random.Generator) -> Mixture:
    """Find a posterior mode of whitened rows: EM from several starts, run on from the best."""
    if len(rows) < 2 * n_parameters(components, rows.shape[1]):
        raise DataError(
            f"{len(rows):,} rows are too few for a mixture with "
            f"{n_parameters(components, rows.shape[1]):,} parameters. Use fewer components, or "
            "method='bootstrap'."
        )
    trials = []
    for start in range(_STARTS if components > 1 else 1):
        # Components may differ in place or in spread, so try both kinds of split.
        key = rows @ rng.standard_normal(rows.shape[1]) if start else (rows * rows).sum(axis=1)
        groups = np.argsort(np.argsort(key)) * components // len(rows)
        trials.append(_climb(rows, np.eye(components)[:, groups], _TRIAL_STEPS))
    best = max(trials, key=lambda trial: trial[1])[0]
    return _climb(rows, best.memberships(rows)[0], _MOST_STEPS)[0]


def _climb(rows: Array, memberships: Array, steps: int) -> tuple[Mixture, float]:
    height = -np.inf
    for _ in range(steps):
        counts = memberships.sum(axis=1) + 1e-9
        means = memberships @ rows / counts[:, None]
        centred = (rows - means[:, None]) * np.sqrt(memberships)[:, :, None]
        scatter = np.swapaxes(centred, 1, 2) @ centred + PRIOR_SCATTER * np.eye(rows.shape[1])
        factors = np.linalg.cholesky(np.linalg.inv(scatter / (counts[:, None, None] + 1)))
        mixture = Mixture((counts + PRIOR_COUNT) / (counts + PRIOR_COUNT).sum(), means, factors)
        memberships, densities = mixture.memberships(rows)
        height, before = float(densities.sum()), height
        if abs(height - before) < 1e-3:
            break
    return mixture, height


def common_normals(components: int, n_rows: int, size: int, rng: np.random.Generator) -> Array:
    """Return about `n_rows` quasi-random normals in all, exact in their first three moments."""
    half = 2 ** max(int(np.ceil(np.log2(n_rows / components / 2))), 6)
    blocks = []
    for _ in range(components):
        points = scipy.stats.qmc.Sobol(size, seed=rng).random(half)
        normals = scipy.special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))
        values, vectors = np.linalg.eigh(normals.T @ normals / half)
        normals = normals @ (vectors / np.sqrt(values)) @ vectors.T
        blocks.append(np.vstack([normals, -normals]))
    return np.array(blocks)


class Coordinates:
    """A one-to-one map from a vector z to a mixture. It changes the speed, not the posterior.

    `rotation` turns z into the logits' changes, and then for each component a shift of its mean
    and the lower triangle of a matrix that multiplies its factor, with the diagonal in logs.
    """

    def __init__(self, rows: Array, mode: Mixture) -> None:
        self.rows, self.mode = rows, mode
        self.components, self.size = mode.means.shape
        self.lower = np.tril_indices(self.size)
        self.on_diagonal = self.lower[0] == self.lower[1]
        check_memory(
            12.0 * len(rows) * (self.components + 4) * len(self.on_diagonal),
            f"A mixture of {len(rows):,} rows and {self.size} columns",
            "Use method='bootstrap'.",
        )
        self.roots = np.swapaxes(np.linalg.inv(mode.factors), 1, 2)
        self.rotation = self._whitening_rotation()

    def mixture(self, z: Array) -> Mixture:
        """Return the mixture at a point."""
        logits, rest = np.split(self.rotation @ z, [self.components])
        shifts, entries = np.split(rest.reshape(self.components, -1), [self.size], axis=1)
        stretch = np.zeros_like(self.roots)
        stretch[:, *self.lower] = np.where(self.on_diagonal, np.exp(entries), entries)
        return Mixture(
            scipy.special.softmax(np.log(self.mode.weights) + logits),
            self.mode.means + (self.roots @ shifts[:, :, None])[:, :, 0],
            self.mode.factors @ stretch,
        )

    def log_density(self, z: Array) -> float:
        """Return what mixture.stan computes, up to a constant, from the mixture's own terms."""
        found = self.mixture(z)
        # The Wishart's Jacobian, from the logs on the diagonal of a Cholesky factor.
        powers = self.size + 1 - np.arange(self.size)
        prior = PRIOR_COUNT * np.log(found.weights).sum()
        prior += (np.log(np.einsum("kii->ki", found.factors)) @ powers).sum()
        prior -= ((found.means / PRIOR_MEAN_SD) ** 2).sum() / 2
        prior -= PRIOR_SCATTER * (found.factors**2).sum() / 2
        return float(prior + found.memberships(self.rows)[1].sum())

    def stan_data(self) -> dict[str, Any]:
        """Return the data block of mixture.stan."""
        rows, (i, j), size = self.rows, self.lower, self.size
        products = rows[:, i] * rows[:, j] * np.where(self.on_diagonal, -0.5, -1.0)
        offsets = self.mode.memberships(rows)[1] + 0.5 * size * np.log(2 * np.pi)
        triangle, spread = j * size + i, np.full(size * size, len(i))
        spread[triangle[~self.on_diagonal]] = np.flatnonzero(~self.on_diagonal)
        return {
            "N": len(rows),
            "D": size,
            "K": self.components,
            "H": len(i),
            "P": self.rotation.shape[1],
            "features": np.column_stack([np.ones(len(rows)), rows, products, offsets]),
            "triangle": triangle + 1,
            "spread": spread + 1,
            "diagonal_entries": np.flatnonzero(self.on_diagonal) + 1,
            "log_weights": np.log(self.mode.weights),
            "means": self.mode.means,
            "factors": self.mode.factors,
            "roots": self.roots,
            "rotation": self.rotation,
            "prior_count": PRIOR_COUNT,
            "prior_mean_sd": PRIOR_MEAN_SD,
            "prior_scatter": PRIOR_SCATTER,
        }

    def _whitening_rotation(self) -> Array:
        """Invert the root of the information, as complete less missing (Louis 1982)."""
        shares = self.mode.memberships(self.rows)[0]
        counts = self.mode.weights * (len(self.rows) + PRIOR_COUNT * self.components)
        # First scale each parameter so that known memberships would give it information one.
        per_row = np.concatenate([np.ones(self.size), 1.0 + self.on_diagonal])
        contrasts = scipy.linalg.null_space(np.sqrt(counts)[None]) / np.sqrt(counts)[:, None]
        blocks = [np.diag((count * per_row) ** -0.5) for count in counts]
        scaling = scipy.linalg.block_diag(contrasts, *blocks)

        missing = np.zeros((len(scaling), len(scaling)))
        expected = np.zeros((len(self.rows), len(scaling)))
        for k, u in enumerate(self.mode.standardized(self.rows)):
            on_factor = self.on_diagonal - u[:, self.lower[0]] * u[:, self.lower[1]]
            scores = np.column_stack([np.ones(len(u)), u, on_factor])
            places = np.append(k, self.components + k * len(per_row) + np.arange(len(per_row)))
            expected[:, places] = scores * shares[k, :, None]
            missing[np.ix_(places, places)] = scores.T @ expected[:, places]
        missing = scaling.T @ (missing - expected.T @ expected) @ scaling
        lost, directions = np.linalg.eigh(missing)
        return scaling @ directions / np.sqrt(np.maximum(1 - lost, _LEAST_CURVATURE))
