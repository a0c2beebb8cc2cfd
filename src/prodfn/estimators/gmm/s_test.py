"""Stock and Wright's (2000) S statistic, and the methods of an estimator that has it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_level, named_numbers, named_ranges
from prodfn.core.data.resampling import check_draws
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, SpecificationError, collecting, listing, warn
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    hansen_test,
    inverse_root,
    overidentification_root,
)
from prodfn.core.types import Array, Column
from prodfn.estimators.base import Estimator, ResultsType
from prodfn.estimators.gmm.robust_set import RobustSet, explore
from prodfn.report.disclosure import Support

_USUAL_BOX = (-0.5, 1.5)
_PROFILE_STEPS = 8


@dataclass(frozen=True)
class STest:
    """The S test as a function of the parameters in `names`, and if it is faster, of many."""

    names: Sequence[Column]
    test: Callable[[Array], ChiSquareTest]
    tests: Callable[[Array], tuple[Array, Array]] | None = None

    def at_each(self, points: Array) -> tuple[Array, Array]:
        """Return the statistic and its degrees of freedom at each row of points."""
        if self.tests is not None:
            return self.tests(points)
        found = [self.test(point) for point in points]
        return np.array([each.statistic for each in found]), np.array([each.df for each in found])


def check_enough_clusters(
    n_moments: int, sample: Sample, enters: Array, remedy: str = "Use fewer, or smaller clusters."
) -> None:
    """Refuse moments whose variance these clusters cannot estimate: S would be a constant.

    `enters` is zero for the firms that are in no moment.
    """
    if n_moments >= (clusters := np.count_nonzero(sample.cluster_sums(enters))):
        units = "firms" if sample.clusters is None else "clusters"
        raise DataError(
            f"The S test needs more {units} than moments, and there are {clusters:,} for "
            f"{n_moments:,}. {remedy}"
        )


def profiled_s(
    moments: Callable[[Array], tuple[Array, Array]],
    contributions: Callable[[Array], Array],
    start: Array,
    root: Array,
    sample: Sample,
) -> ChiSquareTest:
    """Return S with some parameters left free: fit them, and test what they cannot explain.

    `moments` gives the means and their Jacobian in the free parameters, and `root` weights them.
    """
    point = start
    with np.errstate(all="ignore"):
        means, jacobian = moments(point)
        for _ in range(_PROFILE_STEPS):
            step = np.linalg.lstsq(root @ jacobian, root @ means, rcond=None)[0]
            lowest = np.sum((root @ means) ** 2)
            if np.sum((root @ jacobian @ step) ** 2) < 1e-6 * lowest:
                break
            trials = ((point - step / 4**i, *moments(point - step / 4**i)) for i in range(3))
            better = next((x for x in trials if np.sum((root @ x[1]) ** 2) < lowest), None)
            if better is None:
                break
            point, means, jacobian = better
    parts = contributions(point)
    check_enough_clusters(len(means), sample, np.abs(parts).sum(axis=1))
    variance = sample.sampling_variance(parts, centred=False)
    return whitened_s(means, overidentification_root(variance, jacobian))


def s_statistic(means: Array, contributions: Array, sample: Sample) -> ChiSquareTest:
    """Test that moments vanish, with the variance of firms' contributions at the same point.

    See :eq:`s-statistic` in the manual.
    """
    check_enough_clusters(len(means), sample, np.abs(contributions).sum(axis=1))
    # The contributions have mean zero under the null; centring them over-rejects with few firms.
    return whitened_s(means, inverse_root(sample.sampling_variance(contributions, centred=False)))


def s_statistics(means: Array, variances: Array) -> tuple[Array, Array]:
    """Return S and its degrees of freedom for a stack of moments and their variances."""
    roots = inverse_root(variances)
    statistics = ((roots @ means[:, :, None]) ** 2).sum(axis=(1, 2))
    return statistics, np.maximum(roots.any(axis=2).sum(axis=1), 1)


def whitened_s(means: Array, root: Array) -> ChiSquareTest:
    """Return Stock and Wright's S, given the root of the moments' inverse variance."""
    null = "these elasticities"
    return hansen_test(means, root, null=null) or ChiSquareTest(null, 0.0, 1)


class STestEstimator(Estimator[ResultsType]):
    """An estimator with `s_test` and `robust_set`."""

    def s_test(
        self, elasticities: Mapping[Column, float], *, cluster: Column = None, **options: Any
    ) -> ChiSquareTest:
        """Test values of all the parameters, however weakly they are identified.

        Parameters
        ----------
        elasticities : mapping
            A value for each parameter.
        cluster : column name, optional
            As in `fit`.
        **options
            What `fit` needs besides, such as `persistence` and `discount` for `Experience`, or one
            `quantile` for a quantile estimator.

        Returns
        -------
        ChiSquareTest
            Stock and Wright's (2000) S, whose variance allows for every stage.
        """
        given = named_numbers("elasticities", elasticities)
        problem = self._s_test(self._s_test_sample(cluster, options), list(given))
        if set(given) != set(problem.names):
            raise SpecificationError(f"Give a value for each of {listing(problem.names, 20)}.")
        warn(*self._data_warnings())
        return problem.test(np.array([given[name] for name in problem.names]))

    def robust_set(
        self,
        level: float = 0.95,
        *,
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        points: int = 3000,
        cluster: Column = None,
        progress: bool = True,
        **options: Any,
    ) -> RobustSet:
        """Find the parameters that `s_test` does not reject.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        bounds : mapping, optional
            (low, high) for any parameter. By default an elasticity runs from -0.5 to 1.5.
        points : int, default 3000
            The number of points that map the set, before its extremes are refined.
        cluster : column name, optional
            As in `fit`.
        progress : bool, default True
            Show progress once the work has taken two seconds.
        **options
            As in `s_test`.

        Returns
        -------
        RobustSet
        """
        level, points = check_level(level), check_integer("points", points, 30)
        check_draws(points)
        problem = self._s_test(sample := self._s_test_sample(cluster, options), None)
        support = Support.of(self._firm_sizes(sample))
        names = list(problem.names)
        given = named_ranges("bounds", bounds or {}, names)
        with collecting():
            wald, roots = self._usual_answer(level, cluster=cluster, progress=progress, **options)
        wald = wald.reindex(names)
        starts = (
            roots.reindex(columns=names).fillna(wald["estimate"]).dropna().to_numpy(dtype=float)
        )
        box = {name: given.get(name) or self._usual_range(name, wald.loc[name]) for name in names}
        found = explore(problem.at_each, starts, box, level, points, progress)
        robust_set = RobustSet(
            level, *found, wald[["lower", "upper"]], tuple(self._data_warnings()), support
        )
        warn(*robust_set.warnings)
        return robust_set

    def _usual_answer(self, level: float, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a fit's `estimate`, `lower` and `upper` by name, and its roots as rows."""
        results: Any = self.fit(**options)
        wald = results.all_intervals(level)
        roots = getattr(results, "roots", wald[["estimate"]].T)
        return wald, roots.loc[:, ~roots.columns.duplicated()]

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the S test, for the parameters `given` if the estimator can, or for a set."""
        raise NotImplementedError

    def _s_test_sample(self, cluster: Column, options: Mapping[str, Any]) -> Sample:
        self._resolve_overrides()
        sample = self._sample_for(cluster, self._test_options(options))
        if sample.n_clusters < 2:
            raise DataError(
                f"Column {cluster or self.panel.firm!r} has one value; a test needs more."
            )
        return sample

    def _test_options(self, options: Mapping[str, Any]) -> object:
        """Return the sample's options, given the further arguments of a test."""
        if options:
            raise SpecificationError(f"The S test of this model takes no {listing(options)}.")
        return None

    def _usual_range(self, name: Column, wald: Any) -> tuple[float, float]:
        if name in self.inputs or name in ("persistence", "experience"):
            return _USUAL_BOX
        if not np.isfinite(reach := 5 * (wald["upper"] - wald["lower"])):
            raise SpecificationError(f"Give bounds={{{name!r}: (low, high)}}.")
        return wald["estimate"] - reach, wald["estimate"] + reach
