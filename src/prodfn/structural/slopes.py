"""Linear fits of simulated moments around a point, and their scatter around those fits."""

from collections.abc import Sequence

import numpy as np

from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.types import Array
from prodfn.structural.criterion import Criterion

# In a direction that the moments barely identify, a fit spans this share of the bounds.
_WIDEST = 0.1


def linear_fit(shifts: Array, changes: Array) -> tuple[Array, Array]:
    """Regress changes of the moments on shifts of the parameters, leaving out failures.

    Return the slopes, and the covariance of the residuals.
    """
    known = np.asarray(np.isfinite(changes).all(axis=1))
    design = np.column_stack(
        [np.append(shifts[known], 0 * shifts[:1], axis=0), np.ones(known.sum() + 1)]
    )
    targets = np.append(changes[known], np.zeros((1, changes.shape[1])), axis=0)
    fitted = np.linalg.lstsq(design, targets, rcond=None)[0]
    residuals = targets - design @ fitted
    return fitted[:-1].T, residuals.T @ residuals / max(len(design) - design.shape[1], 1)


class Region:
    """The parameters that sampling error spans. Each fit over it tells its shape better."""

    def __init__(self, criterion: Criterion, point: Array, gap: Array, root: Array) -> None:
        self.criterion, self.point, self.gap, self.root = criterion, point, gap, root
        self.random = np.random.default_rng(criterion.seed)

    def roughness(self, rounds: Sequence[int], negligible: float = 0.0) -> Array:
        """Measure the moments' scatter, and the region that it implies, in turns.

        `rounds` holds each fit's number of pairs. They stop once the scatter is a `negligible`
        share of each moment's sampling variance. The region should start wide, since a narrow one
        could settle between two jumps.
        """
        sampling = self.criterion.sampling
        for pairs in rounds:
            slopes, scatter = self._random_fit(pairs)
            if (scatter.diagonal() < negligible * sampling.diagonal()).all():
                break
            self._reshape(slopes, sampling + scatter)
        return scatter

    def smooth_jacobian(self) -> Array:
        """Shape the region by differences, and fit the slopes over it so that steps average out."""
        for _ in range(2):
            self._reshape(self._fit(np.eye(len(self.point)))[0], self.criterion.variance)
        return self._random_fit(5)[0]

    def rough_jacobian(self) -> Array:
        """Shape the region by a regression, since jumps mislead differences, and fit the slopes."""
        self._reshape(self._random_fit(4)[0], self.criterion.variance)
        return self._random_fit(10)[0]

    def _random_fit(self, pairs: int) -> tuple[Array, Array]:
        """Fit the moments at this many pairs of opposite normal points for each parameter."""
        size = len(self.point)
        return self._fit(self.random.standard_normal((pairs * size, size)))

    def _reshape(self, slopes: Array, variance: Array) -> None:
        """Match the covariance of an efficient estimate with these slopes."""
        whitened = inverse_root(variance) @ slopes
        self.root = inverse_root(whitened.T @ whitened + np.eye(len(self.point)) / _WIDEST**2)

    def _fit(self, pattern: Array) -> tuple[Array, Array]:
        points = np.clip(self.point + np.vstack([pattern, -pattern]) @ self.root, 0, 1)
        return linear_fit(points - self.point, self.criterion.gaps(points) - self.gap)
