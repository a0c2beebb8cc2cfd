"""Anderson and Rubin's (1949) confidence set for one slope, with clustered errors.

It holds each slope b at which the instruments are uncorrelated with y - b·x. So it is valid
however weak they are, and regressing x on y gives the reciprocals of the same set.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from prodfn.core.types import Array, Indices


def moment_sums(y: Array, x: Array, instruments: Array, clusters: Indices) -> Array:
    """Return the cross-products of a one and each cluster's sums of z·y and z·x."""
    products = np.hstack([instruments * y[:, None], instruments * x[:, None]])
    sums = np.transpose([np.bincount(clusters, column) for column in products.T])
    sums = np.column_stack([np.ones(len(sums)), sums])
    return sums.T @ sums


def confidence_set(clusterings: Sequence[Array], level: float) -> list[tuple[float, float]]:
    """Return the ends of each stretch of slopes that some clustering's test does not reject."""
    forms = [_acceptance_form(each, level) for each in clusterings]
    if not forms:
        return [(-np.inf, np.inf)]

    def is_inside(slope: float) -> bool:
        return any(np.linalg.eigvalsh(a + slope * b + slope**2 * c)[0] >= 0 for a, b, c in forms)

    edges = np.unique(np.concatenate([[0.0], *(_singular_slopes(*form) for form in forms)]))
    probes = [2 * edges[0] - 1, *(edges[1:] + edges[:-1]) / 2, 2 * edges[-1] + 1]
    stretches: list[tuple[float, float]] = []
    for (lower, upper), probe in zip(pairwise([-np.inf, *edges, np.inf]), probes, strict=True):
        if is_inside(probe):
            joins = bool(stretches) and stretches[-1][1] == lower
            stretches.append((stretches.pop()[0] if joins else lower, upper))
    return stretches


def _acceptance_form(products: Array, level: float) -> tuple[Array, Array, Array]:
    """Return A, B and C, where b is accepted if A + b·B + b²·C has no negative eigenvalue.

    With moments m and their uncentred variance V, m'V⁻¹m ≤ c says that c·V - mm' has none. The
    critical value is Hotelling's, which allows for few clusters.
    """
    clusters, size = products[0, 0], len(products) // 2
    critical = clusters * scipy.special.betaincinv(size / 2, (clusters - size) / 2, level)
    form = critical * products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    form /= np.abs(form).max()
    cross = form[:size, size:]
    return form[:size, :size], -cross - cross.T, form[size:, size:]


def _singular_slopes(a: Array, b: Array, c: Array) -> Array:
    """Return the real roots of det(A + b·B + b²·C), among which are the ends of the set."""
    zero, one = np.zeros_like(a), np.eye(len(a))
    roots = scipy.linalg.eigvals(
        np.block([[zero, one], [-a, -b]]), np.block([[one, zero], [zero, c]])
    )
    return roots[np.isfinite(roots) & (roots.imag == 0)].real
