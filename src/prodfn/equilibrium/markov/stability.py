"""What the eigenvalues of ∂G say of an equilibrium, from the matrix or from its products alone."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from prodfn.core.types import Array
from prodfn.equilibrium.markov.linear import Factors, dense_differences, is_operator, products

FEW_UNKNOWNS = 100
_SMALL_BLOCK, _LARGEST_DENSE = 200, 4000
# Eigenvalues crowd near the discount factor, and those of a power lie farther apart. Products
# with a matrix are cheap, so it can have a higher power than an operator.
_MATRIX_POWER, _OPERATOR_POWER = 32, 4
_UPDATES, _ROUGH = 25, 1e-2
_FAINT, _STILL_LINEAR = 1e-11, 1e-7
_MOST_UNSTABLE, _INVERSE_STEPS = 64, (12, 80)


def spectral_radius(slopes: Any) -> float:
    """Return the largest modulus of an eigenvalue; NaN if Arnoldi's method does not find it.

    A reducible matrix, as without forgetting, misleads iterative methods, so we take its diagonal
    blocks one by one.
    """
    if is_operator(slopes):
        return _radius(slopes, _OPERATOR_POWER, k=1, ncv=30, tol=1e-4, maxiter=50)
    matrix = scipy.sparse.csr_array(slopes)
    matrix.eliminate_zeros()
    labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    radius = np.abs(matrix.diagonal()[sizes[labels] == 1]).max(initial=0)
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        radius = np.maximum(radius, _block_radius(matrix[members][:, members]))
    return float(radius)


def index_by_eigenvalues(slopes: Any) -> int:
    """Return the sign of det(I - ∂G), which flips with each real eigenvalue above one.

    Those are among the largest. One search can miss copies of a repeated eigenvalue, so we project
    out what it found, and search afresh until nothing is left outside the unit circle.
    """
    size, rng = slopes.shape[0], np.random.default_rng(0)
    basis = np.empty((size, 0))

    def deflated(vector: Array) -> Array:
        image = slopes @ vector
        return image - basis @ (basis.T @ image)

    operator = scipy.sparse.linalg.LinearOperator(slopes.shape, deflated, dtype=float)
    while (known := basis.shape[1]) <= _MOST_UNSTABLE:
        options = {"k": known + 1, "ncv": 2 * known + 32, "tol": 1e-3, "maxiter": 100}
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                operator, v0=rng.normal(size=size), **options
            )
        except (scipy.sparse.linalg.ArpackError, ArithmeticError):
            return 0
        if not (outside := vectors[:, np.abs(values) >= 1]).size:
            images = np.reshape([slopes @ column for column in basis.T], (known, size))
            return int(np.sign(np.linalg.det(np.eye(known) - images @ basis)))
        basis = scipy.linalg.orth(np.hstack([basis, outside.real, outside.imag]), rcond=1e-4)
        if basis.shape[1] == known:
            break
    return 0


def has_no_way_out(factors: Factors, size: int) -> bool:
    """Look for eigenvalues with a real part above one, given the factors of ∂G - I.

    The inverse has an eigenvalue 1/(λ - 1) for each λ. So the λ near one stand far out, and only
    the unstable ones to the right of zero. A few of Arnoldi's steps show them, in a third of the
    time that ARPACK takes to converge. Those few may raise a false alarm, which more steps settle.
    """
    if factors.sign * (-1) ** size < 0:
        return False
    few, many = _INVERSE_STEPS
    basis, projected = np.empty((many + 1, size)), np.zeros((many + 1, many))
    basis[0] = random_direction(size) / np.linalg.norm(random_direction(size))
    for k in range(many):
        image = factors.solve(basis[k])
        for _ in range(1 + (k >= few)):
            known = basis[: k + 1] @ image
            projected[: k + 1, k] += known
            image = image - known @ basis[: k + 1]
        projected[k + 1, k] = np.sqrt(image @ image)
        if not 0 < projected[k + 1, k] < np.inf:
            return False
        basis[k + 1] = image / projected[k + 1, k]
        if k + 1 == few and np.linalg.eigvals(projected[:few, :few]).real.max() < 0:
            return True
    values, vectors = np.linalg.eig(projected[:-1])
    return bool((values.real < projected[-1, -1] * np.abs(vectors[-1])).all())


def attracts(
    advance: Callable[[Array, int], Array], x: Array, towards: Array, damping: float
) -> bool:
    """Tell whether an iteration returns to its fixed point x after any small push.

    Arnoldi's method starts from where the iteration stands, `towards`. Little is left there but
    the slowest directions, stable or not, so a few steps find them. Doubt counts as no.
    """
    if len(x) <= FEW_UNKNOWNS:
        slopes = dense_differences(lambda point: advance(point, 1), x)
        return bool(np.isfinite(slopes).all() and np.abs(np.linalg.eigvals(slopes)).max() < 1)
    push, start = random_direction(len(x)), towards - x
    start = start + _ROUGH * push * (np.linalg.norm(start) / np.linalg.norm(push) or 1.0)
    updates = round(_UPDATES / (1 - damping))
    if damping and not _push_fades(advance, x, 2 * updates):
        return False
    slopes = products(lambda point: advance(point, updates), x)
    largest = np.abs(_largest(slopes, k=1, ncv=8, tol=_ROUGH, maxiter=10, v0=start)).max()
    if abs(largest - 1) < 3 * _ROUGH:
        largest = np.abs(_largest(slopes, k=1, ncv=16, tol=1e-5, maxiter=10, v0=start)).max()
    return bool(largest < 1)


def _push_fades(advance: Callable[[Array, int], Array], x: Array, updates: int) -> bool:
    """Follow one push, which may swell so much that differences are no longer slopes.

    It may also swing as it fades, so we compare its peaks in two stretches.
    """
    scale, gaps = 1 + np.abs(x).max(), []
    pushed = x + _FAINT * scale * random_direction(len(x))
    for _ in range(8):
        x, pushed = advance(x, updates), advance(pushed, updates)
        gaps.append(np.abs(pushed - x).max() / scale)
        if not _FAINT / 10 < gaps[-1] < _STILL_LINEAR:
            return bool(gaps[-1] < _FAINT)
    return bool(max(gaps[5:]) < max(gaps[2:5]))


def _block_radius(block: Any) -> float:
    size = block.shape[0]
    if size > _SMALL_BLOCK:
        radius = _radius(block, _MATRIX_POWER, k=2, ncv=24, tol=1e-7, maxiter=200)
        if np.isfinite(radius) or size > _LARGEST_DENSE:
            return radius
    return float(np.abs(np.linalg.eigvals(block.toarray())).max())


def _radius(slopes: Any, power: int, **options: Any) -> float:
    def times(vector: Array) -> Array:
        for _ in range(power):
            vector = slopes @ vector
        return vector

    operator = scipy.sparse.linalg.LinearOperator(slopes.shape, times, dtype=float)
    return float(np.abs(_largest(operator, **options)).max() ** (1 / power))


def _largest(operator: Any, **options: Any) -> Any:
    """Return the eigenvalues of largest modulus by ARPACK, or NaN."""
    options = {"v0": random_direction(operator.shape[0]).copy()} | options
    try:
        return scipy.sparse.linalg.eigs(operator, return_eigenvectors=False, **options)
    except (scipy.sparse.linalg.ArpackError, ArithmeticError):
        return np.array([np.nan])


@lru_cache(maxsize=4)
def random_direction(size: int) -> Array:
    """Return the same standard normal draws at every call. They are read-only."""
    draws = np.random.default_rng(0).standard_normal(size)
    draws.flags.writeable = False
    return draws
