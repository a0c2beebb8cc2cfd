"""The algebra of GMM weights, clustered variances and chi-squared tests."""

from dataclasses import dataclass

import numpy as np
import scipy

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array

# A combination of moments with a smaller share of the variance is an identity, not information.
_DEGENERATE = 1e-10
_WELL_POSED = 0.1 / _DEGENERATE


@dataclass(frozen=True)
class ChiSquareTest(Stored, tag="chi_square_test"):
    """A test whose statistic is chi-squared under the null hypothesis.

    Attributes
    ----------
    null : str
        The hypothesis in words.
    statistic : float
    df : int
        Degrees of freedom.

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.ChiSquareTest("constant returns", 3.84, 1)
    <Test of constant returns: chi2(1) = 3.84, p = 0.050>
    """

    null: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic under the null."""
        return float(scipy.special.chdtrc(self.df, self.statistic))

    def __str__(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3f}"

    def __repr__(self) -> str:
        return f"<Test of {self.null}: {self}>"


@dataclass(frozen=True)
class NormalTest(Stored, tag="normal_test"):
    """A two-sided test whose statistic is standard normal under the null hypothesis.

    Attributes
    ----------
    null : str
        The hypothesis in words.
    statistic : float

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.NormalTest("no correlation", -1.96)
    <Test of no correlation: z = -1.96, p = 0.050>
    """

    null: str
    statistic: float

    @property
    def pvalue(self) -> float:
        """The probability of a statistic further from zero under the null."""
        return float(2 * scipy.special.ndtr(-abs(self.statistic)))

    def __str__(self) -> str:
        return f"z = {self.statistic:.2f}, p = {self.pvalue:.3f}"

    def __repr__(self) -> str:
        return f"<Test of {self.null}: {self}>"


def inverse_root(variance: Array) -> Array:
    """Return A such that A'A inverts a variance matrix, or each of a stack of them.

    Directions without variance get rows of zeros, so redundant moments drop out.
    """
    if not variance.size:
        return variance
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", variance), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(variance / scale[..., None] / scale[..., None, :])
    factors = (values > _DEGENERATE) / np.sqrt(np.maximum(values, _DEGENERATE))
    return factors[..., None] * np.swapaxes(vectors, -1, -2) / scale[..., None, :]


def cholesky_root(variance: Array) -> Array:
    """Return an `inverse_root` of one large matrix, which is quicker if no moment is redundant."""
    if not (alive := variance.diagonal() > 0).all():
        root, cells = np.zeros_like(variance), np.ix_(alive, alive)
        root[cells] = cholesky_root(variance[cells]) if alive.any() else 0.0
        return root
    scale, lapack = variance.diagonal() ** -0.5, scipy.linalg.lapack
    scaled = variance * scale
    scaled *= scale[:, None]
    factor, failed = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1)
    if not failed:
        inverse = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        # This sum bounds the inverse of the least eigenvalue.
        if np.vdot(inverse.T, inverse.T) < _WELL_POSED:
            return np.multiply(inverse, scale, out=inverse)
    return inverse_root(variance)


def root_rank(root: Array) -> int:
    """Count the moments that an `inverse_root` keeps."""
    return int(root.any(axis=1).sum())


def sum_variance(contributions: Array, weights: Array) -> Array:
    """Estimate the variance of a sum of independent contributions, one row for each firm."""
    centred = contributions - weights @ contributions / weights.sum()
    return (centred.T * weights) @ centred


def clustered_covariance(influence: Array) -> Array:
    """Return the covariance from firms' influence, with the usual factor G / (G - 1)."""
    n_firms = len(influence)
    return influence.T @ influence * n_firms / (n_firms - 1)


def gmm_influence(contributions: Array, jacobian: Array, weight_root: Array) -> Array:
    """Turn firms' contributions to the moments into their influence on the parameters."""
    slopes = weight_root @ jacobian
    if slopes.size == 1 and slopes.all():
        return contributions @ (-weight_root / slopes).T
    sensitivity = -np.linalg.pinv(slopes, rcond=1e-14) @ weight_root
    return contributions @ sensitivity.T


def hansen_test(
    moments: Array, root: Array, n_params: int = 0, null: str = "valid instruments"
) -> ChiSquareTest | None:
    """Test that moments are zero, given the `inverse_root` of their variance.

    This is Hansen's J where `n_params` were chosen to minimise it, or where `root` is a
    that root. At given parameters it is Stock and Wright's S. None if no moment is spare.
    """
    distance, spare = root @ moments, root_rank(root) - n_params
    return ChiSquareTest(null, float(distance @ distance), spare) if spare > 0 else None


def overidentifying_directions(jacobian: Array) -> Array:
    """Return, as columns, the combinations of moments that no change of the parameters moves."""
    return np.linalg.svd(jacobian)[0][:, jacobian.shape[1] :]


def overidentification_root(variance: Array, jacobian: Array) -> Array:
    """Whiten the combinations of moments that an estimate leaves free, whatever its weighting."""
    root = inverse_root(variance)
    root = root[root.any(axis=1)]
    return overidentifying_directions(root @ jacobian).T @ root if len(root) else root
