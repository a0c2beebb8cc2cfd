"""Smoothed quantile GMM for any residual function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_integer, check_number, named_numbers, named_ranges
from prodfn.core.data.checks import column_warnings
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    ProdfnWarning,
    SpecificationError,
    warn,
)
from prodfn.core.numerics.newton import central_differences
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    clustered_covariance,
    gmm_influence,
    hansen_test,
    overidentification_root,
    root_rank,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column
from prodfn.estimators.quantile.checks import smoothing_warnings
from prodfn.estimators.quantile.moments import (
    QuantileMoments,
    QuantileSolution,
    Residuals,
    search_globally,
    solve_from,
)
from prodfn.report.estimates import Coefficients, shown
from prodfn.report.summary import Summary, build_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileGMMResults(Coefficients, tag="quantile_gmm_results"):
    """The results of `smoothed_quantile_gmm`.

    Attributes
    ----------
    quantile, bandwidth : float
    nobs : int
    j_test : ChiSquareTest or None
        Hansen's test of the spare instruments, if there are any.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> y, ones = np.random.default_rng(0).normal(size=2000), np.ones((2000, 1))
    >>> fit = pf.smoothed_quantile_gmm(lambda b: y - b[0], ones, quantile=0.9, start=[0])
    >>> fit.params.round(1).tolist()
    [1.3]
    """

    quantile: float
    bandwidth: float
    nobs: int
    j_test: ChiSquareTest | None

    @property
    def method(self) -> str:
        """The estimator's name."""
        return f"Smoothed GMM at quantile {self.quantile:g}"

    def summary(self) -> Summary:
        """Describe the estimates, the bandwidth and any warning."""
        facts = {"Rows": f"{self.nobs:,}", "Bandwidth": f"{self.bandwidth:.4g}"}
        if self.j_test is not None:
            facts["Hansen's J"] = str(self.j_test)
        return build_summary(self.method, [facts, shown(self.table)], self.warnings)


def smoothed_quantile_gmm(
    residuals: Callable[[Array], Any],
    instruments: Any,
    *,
    quantile: float,
    start: Any,
    jacobian: Callable[[Array], Any] | None = None,
    bandwidth: float | None = None,
    clusters: Any = None,
    weights: Any = None,
    bounds: Mapping[Column, tuple[float, float]] | None = None,
    seed: int = 0,
) -> QuantileGMMResults:
    """Find parameters at which the residuals' quantile is zero, given the instruments.

    This solves E[Z·(Ĩ(-Λ/h) - τ)] = 0, after de Castro, Galvao, Kaplan and Liu (2019). It goes
    from `start` to the mean estimator, and from there down to the bandwidth. If that fails, it
    searches globally.

    Parameters
    ----------
    residuals : callable
        Maps a plain array of parameters, in `start`'s order, to one residual Λ for each row,
        such as ``y - X @ b``.
    instruments : array or pandas.DataFrame
        One row for each residual. Include a constant.
    quantile : float
        τ, in (0, 1).
    start : sequence, or mapping from names to numbers
        Any point at which the residuals are finite. It need not be near the truth.
    jacobian : callable, optional
        The residuals' derivatives, one column for each parameter; by default, differences.
    bandwidth : float, optional
        h, in the units of the residuals. By default, Kaplan and Sun's (2017) plug-in rule.
    clusters : array, optional
        Each row's cluster, for the weights and the standard errors.
    weights : array, optional
        Each row's sampling weight.
    bounds : mapping from names or positions to (low, high), optional
        Where the global search looks; by default within ``10 * max(1, abs(start))`` of the start.
        They do not constrain the estimate.
    seed : int, default 0
        The seed of the global search.

    Returns
    -------
    QuantileGMMResults

    References
    ----------
    de Castro, Galvao, Kaplan and Liu (2019); Kaplan and Sun (2017).

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> z, u = np.random.default_rng(0).normal(size=(2, 5000))
    >>> x = z + u  # endogenous
    >>> y = 1 + 2 * x + u
    >>> fit = pf.smoothed_quantile_gmm(lambda b: y - b[0] - b[1] * x, np.c_[np.ones(5000), z],
    ...     quantile=0.5, start={"constant": 0, "x": 0})
    >>> fit.params.round(1).to_dict()
    {'constant': 1.0, 'x': 2.0}
    """
    quantile, seed = check_number("quantile", quantile, 0, 1), check_integer("seed", seed, 0)
    bandwidth = None if bandwidth is None else check_number("bandwidth", bandwidth, 0)
    given = start if hasattr(start, "items") else dict(enumerate(np.ravel(start)))
    names, first = list(given.keys()), np.array([*named_numbers("start", given).values()])
    box = first[:, None] + np.outer(np.maximum(np.abs(first), 1), [-10, 10])
    for name, limits in named_ranges("bounds", bounds or {}, names).items():
        box[names.index(name)] = limits
    moments = _moments(
        _with_slopes(residuals, jacobian), instruments, quantile, first, clusters, weights
    )

    columns = {name: x.to_numpy(float) for name, x in pd.DataFrame(instruments).items()}
    rows, sizes = np.arange(len(moments.weights)), np.bincount(moments.clusters, moments.weights)
    columns |= {} if weights is None else {"weights": np.asarray(weights, dtype=float)}
    doubts = list[ProdfnWarning](column_warnings(columns, (), pd.Index(rows), rows))

    with np.errstate(all="ignore"):
        found = solve_from(moments, _mean_estimate(moments, first), bandwidth)
        if not found.converged:
            found = search_globally(moments, box, bandwidth, seed)
    warnings, inference, j_test = doubts, Inference.without_errors(names, first * np.nan), None
    if found.converged:
        inference, j_test = _inference(moments, found, names)
        warnings += smoothing_warnings([moments], [found])
        warnings += InferenceOptions().warnings(sizes, "row" if clusters is None else "cluster")
    else:
        warnings.append(
            ConvergenceWarning(
                "The smoothed moments have no solution that the search could find.",
                remedy="Check that the instruments identify every parameter, or give `bounds` or a "
                "wider bandwidth.",
            )
        )
    warn(*warnings)
    return QuantileGMMResults(
        converged=found.converged,
        warnings=tuple(warnings),
        _inference=inference,
        _n_params=len(names),
        quantile=quantile,
        bandwidth=found.bandwidth,
        nobs=len(moments.weights),
        j_test=j_test,
    )


def _with_slopes(
    residuals: Callable[[Array], Any], jacobian: Callable[[Array], Any] | None
) -> Residuals:
    def values(at: Array) -> Array:
        return np.asarray(residuals(at.copy()), dtype=float)

    def both(at: Array) -> tuple[Array, Array]:
        if jacobian is not None:
            return values(at), np.asarray(jacobian(at.copy()), dtype=float).T
        return values(at), central_differences(values, at, 1e-5 * np.maximum(np.abs(at), 1e-2))

    return both


def _moments(
    residuals: Residuals,
    instruments: Any,
    quantile: float,
    start: Array,
    clusters: Any,
    weights: Any,
) -> QuantileMoments:
    """Check the problem at the start, and pose it."""
    matrix = np.asarray(instruments, dtype=float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    values, slopes = residuals(start)
    if values.shape != (len(matrix),) or slopes.shape != (len(start), len(matrix)):
        raise SpecificationError(
            f"The instruments have {len(matrix):,} rows and there are {len(start)} parameters, but "
            f"the residuals have shape {values.shape} and their Jacobian {slopes.T.shape}."
        )
    for name, array in (("instruments", matrix), ("residuals at the start", values)):
        if not np.isfinite(array).all():
            raise DataError(f"The {name} hold NaN or infinite values. Drop those rows first.")
    codes = np.arange(len(matrix)) if clusters is None else pd.factorize(pd.Series(clusters))[0]
    if len(codes) != len(matrix) or codes.min() < 0 or codes.max() < matrix.shape[1]:
        raise DataError(
            "There must be a cluster for every row, and more clusters than instruments."
        )
    own = np.ones(len(matrix)) if weights is None else np.asarray(weights, dtype=float)
    if own.shape != (len(matrix),) or not (np.isfinite(own).all() and own.min() >= 0 < own.max()):
        raise DataError("weights must hold a finite weight for every row, and none below zero.")
    units = np.ones(codes.max() + 1)
    moments = QuantileMoments(residuals, matrix.T.copy(), quantile, codes, units, own / own.mean())
    if (rank := root_rank(moments.first_root())) < len(start):
        raise SpecificationError(
            f"There are {rank} independent instruments, too few for {len(start)} parameters."
        )
    return moments


def _mean_estimate(moments: QuantileMoments, start: Array) -> Array:
    """Solve E[Z·Λ] = 0, which is the limit of wide bandwidths up to an intercept."""
    whitened = moments.first_root() @ (moments.instruments * moments.weights)
    return scipy.optimize.least_squares(
        lambda at: whitened @ moments.residuals(at)[0],
        start,
        lambda at: np.nan_to_num(whitened @ moments.residuals(at)[1].T),
        x_scale="jac",
        gtol=None,
    ).x


def _inference(
    moments: QuantileMoments, found: QuantileSolution, names: list[Column]
) -> tuple[Inference, ChiSquareTest | None]:
    """Return the sandwich covariance, with the smooth Jacobian, and Hansen's J."""
    at = found.parameters
    contributions = moments.contributions(at, found.bandwidth)
    jacobian = moments(at, found.smooth_bandwidth)[1] @ found.frame
    influence = gmm_influence(contributions - contributions.mean(axis=0), jacobian, found.root)
    covariance = clustered_covariance(influence @ found.frame.T)
    root = moments.efficient_root(at, found.bandwidth)
    test = hansen_test(contributions.sum(axis=0), root, len(at))
    if np.ptp(moments.weights) > 0:
        free = overidentification_root(contributions.T @ contributions, jacobian)
        test = hansen_test(contributions.sum(axis=0), free)
    return Inference(names, at, covariance, "analytic"), test
