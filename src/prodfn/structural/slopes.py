"""Linear fits of simulated moments around a point, and their scatter around those fits."""

import numpy as np

from prodfn.core.gmm import inverse_root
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


class _Region:
    """The parameters that sampling error spans. Each fit over it tells its shape better."""

    def __init__(self, criterion: Criterion, point: Array, gap: Array, radius: float) -> None:
        self.criterion, self.point, self.gap = criterion, point, gap
        self.random = np.random.default_rng(criterion.seed)
        self.root = np.eye(len(point)) * min(30 * radius, 0.03)
        for _ in range(2):
            self.reshape(self._fit(np.eye(len(point)))[0])

    def fit(self, pairs: int) -> tuple[Array, Array]:
        """Fit the moments at this many pairs of opposite normal points for each parameter."""
        size = len(self.point)
        return self._fit(self.random.standard_normal((pairs * size, size)))

    def reshape(self, slopes: Array) -> None:
        """Match the covariance of an efficient estimate with these slopes."""
        whitened = inverse_root(self.criterion.variance) @ slopes
        self.root = inverse_root(whitened.T @ whitened + np.eye(len(self.point)) / _WIDEST**2)

    def _fit(self, pattern: Array) -> tuple[Array, Array]:
        points = np.clip(self.point + np.vstack([pattern, -pattern]) @ self.root, 0, 1)
        return linear_fit(points - self.point, self.criterion.gaps(points) - self.gap)


def measure_roughness(criterion: Criterion, point: Array, gap: Array, radius: float) -> None:
    """Set the criterion's roughness. That widens the region, so measure it a few times."""
    region = _Region(criterion, point, gap, radius)
    for pairs in (4, 4, 10):
        slopes, scatter = region.fit(pairs)
        criterion.set_roughness(scatter)
        region.reshape(slopes)


def jacobian(criterion: Criterion, point: Array, gap: Array, radius: float) -> Array:
    """Fit the moments' slopes over the region that sampling error spans, so steps average out.

    If the problem is not `rough`, note the scatter too, which may call for a warning.
    """
    region = _Region(criterion, point, gap, radius)
    if criterion.problem.rough:
        region.reshape(region.fit(4)[0])
        return region.fit(10)[0]
    slopes, scatter = region.fit(5)
    criterion.set_roughness(scatter)
    return slopes
