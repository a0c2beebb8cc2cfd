"""The coordinates in which Stan samples a mixture: centred on the mode, and whitened."""

from typing import Any

import numpy as np
import scipy

from prodfn.bayes.mixture import PRIOR_COUNT, PRIOR_MEAN_SD, PRIOR_SCATTER, Mixture
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array

# Overlapping components leave some directions nearly flat at the mode, but not further out.
_LEAST_CURVATURE = 0.02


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
