"""Stock and Wright's (2000) S statistic, and the confidence set that inverts it."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import (
    check_choice,
    check_integer,
    check_level,
    named_numbers,
    named_ranges,
)
from prodfn.core.data.resampling import check_draws
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    DataError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    ignoring,
    listing,
    warn,
)
from prodfn.core.jobs.parallel import one_thread
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.numerics.newton import spread_points
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    hansen_test,
    inverse_root,
    overidentification_root,
)
from prodfn.core.types import Array, Axes, Column
from prodfn.estimators.base import Estimator, ResultsType
from prodfn.report import plots
from prodfn.report.disclosure import Support
from prodfn.report.estimates import SetEstimates
from prodfn.report.summary import Summary, build_summary

_EDGE, _STEP, _BATCH = 1e-4, 1e-7, 100
_NEAR = 0.1
_USUAL_BOX = (-0.5, 1.5)
_PROFILE_STEPS = 8


@dataclass(frozen=True, eq=False, repr=False)
class RobustSet(SetEstimates, tag="robust_set"):
    """The elasticities that the S test does not reject, within a box.

    Attributes
    ----------
    level : float

    References
    ----------
    Stock and Wright (2000).

    Examples
    --------
    >>> import prodfn as pf
    >>> model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
    >>> model.robust_set(0.95).table.round(1)  # it holds the spurious root (1, 0) too
       lower  upper
    l    0.6    1.0
    k    0.0    0.4
    """

    level: float
    _points: pd.DataFrame
    _box: Array
    _wald: pd.DataFrame
    _data_warnings: tuple[ProdfnWarning, ...] = ()
    _firms: Support | None = None

    @property
    def points(self) -> pd.DataFrame:
        """The points of the set that the search met."""
        return self._points.copy()

    @property
    def table(self) -> pd.DataFrame:
        """The set's projection on each input; infinite on a side where it reaches the box."""
        lower, upper = self._points.min(), self._points.max()
        lower[lower < self._box[0] + _EDGE], upper[upper > self._box[1] - _EDGE] = -np.inf, np.inf
        return pd.DataFrame({"lower": lower, "upper": upper})

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Return `table`, which is a confidence interval at the set's own `level`."""
        if level not in (None, self.level):
            raise SpecificationError(
                f"This set has a level of {self.level:g}.", remedy=f"Use robust_set({level!r})."
            )
        return self.table

    @property
    def converged(self) -> bool:
        """Whether the search found any point of the set."""
        return not self._points.empty

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this set."""
        table = self.table
        if self._points.empty:
            own = IdentificationWarning(
                "The S-set is empty within the bounds: the data reject the moments there."
            )
        elif len(open_sided := table.index[np.isinf(table).any(axis=1)]):
            own = IdentificationWarning(
                f"The S-set reaches the bounds for {listing(open_sided)}, so the data do not pin "
                "it down there.",
                remedy="Ordinary intervals mislead; spare instruments may help.",
            )
        else:
            return self._data_warnings
        return (*self._data_warnings, own)

    def summary(self) -> Summary:
        """Show the projections beside the ordinary intervals, and the box."""
        box = pd.DataFrame(self._box.T, self._wald.index, ["box lower", "box upper"])
        table = pd.concat([self.table, self._wald.add_prefix("Wald "), box], axis=1)
        return build_summary(f"{self.level:.0%} S-set", [table], self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, inputs: Sequence[Column] | None = None) -> Axes:
        """Plot the set's projection on two inputs, by default the first and the last."""
        names = list(self._points)
        x, y = inputs or (names[0], names[-1])
        for name in (x, y):
            check_choice("An input", name, names)
        if x == y:
            raise SpecificationError("The plot needs two inputs.")
        return plots.plot_cloud(
            self._points[[x, y]], self._wald.loc[[x, y]], ("S-set", "Wald intervals"), ax
        )

    def _support(self) -> Support | None:
        return self._firms

    def __repr__(self) -> str:
        sides = (
            f"{name} in [{low:.3f}, {high:.3f}]" for name, low, high in self.table.itertuples()
        )
        return f"<{self.level:.0%} S-set: {'empty' if self._points.empty else ', '.join(sides)}>"


def explore(
    tests: Callable[[Array], tuple[Array, Array]],
    roots: Array,
    box: Mapping[Column, tuple[float, float]],
    level: float,
    points: int,
    progress: bool,
) -> tuple[pd.DataFrame, Array]:
    """Return points of the set, from a spread over the box, steps between those, and extremes."""
    corners, size = np.array([*box.values()]).T, len(box)
    inside: list[Array] = []

    def slacks(many: Array) -> Array:
        """Return how far each point is from rejection, and keep those that are in the set."""
        statistics, df = tests(many)
        counts, which = np.unique(df, return_inverse=True)
        rooms = scipy.special.chdtri(counts, 1 - level)[which] - np.minimum(statistics, 1e12)
        inside.extend(many[(rooms >= -1e-6) & ((corners[0] <= many) & (many <= corners[1])).all(1)])
        bar.update(len(many))
        return rooms

    @lru_cache(maxsize=1)
    def with_slopes(*point: float) -> tuple[float, Array]:
        # The differences point into the box, where every model is defined.
        steps = np.where(np.add(point, _STEP) > corners[1], -_STEP, _STEP)
        rooms = slacks(point + np.vstack([np.zeros(size), np.diag(steps)]))
        return rooms[0], (rooms[1:] - rooms[0]) / steps

    def shortfall(point: Array) -> tuple[float, Array]:
        room, slopes = with_slopes(*point)
        return -room, -slopes

    with progress_bar(None, "S-set", progress) as bar, one_thread():
        spread = corners[0] + spread_points(points // 3, size) * (corners[1] - corners[0])
        rooms = np.concatenate([*map(slacks, np.array_split(spread, len(spread) // _BATCH + 1))])
        starts = np.vstack([np.clip(roots, *corners), spread[np.argsort(-rooms)[:3]]])
        for start in starts[slacks(starts) < 0]:
            options = {"maxfun": 150 // (size + 1)}
            scipy.optimize.minimize(shortfall, start, jac=True, bounds=corners.T, options=options)
        # GMMSteps of every size from known points fill thin parts, which a spread misses.
        rng, left = np.random.default_rng(0), 2 * points // 3 if inside else 0
        by_turns = itertools.cycle([np.inf, _NEAR])
        while left:
            known = np.array(inside)
            # Every other turn stays by the roots, or a large part would starve the estimate's own.
            gaps = np.abs(known[:, None] - roots) / (corners[1] - corners[0])
            is_near = (gaps.max(axis=2) < next(by_turns)).any(axis=1)
            known = known[is_near] if is_near.any() else known
            number = min(left, _BATCH, 4 + len(inside))
            here, one, other = known[rng.integers(len(known), size=(3, number))]
            step = rng.normal(size=(number, 1)) * (one - other)
            step += 10 ** rng.uniform(-3, -1, (number, 1)) * rng.normal(size=(number, size))
            slacks(np.clip(here + step, *corners))
            left -= number
        in_set = {
            "type": "ineq",
            "fun": lambda x: with_slopes(*x)[0],
            "jac": lambda x: with_slopes(*x)[1],
        }
        for direction in [*np.eye(size), *-np.eye(size)] if inside else ():
            # A long first step can lose a small part of the set, so a failure tries shorter ones.
            for pace in (1.0, 0.03, 0.001):
                # Older SciPy warns where its own step passes a bound by a rounding error.
                with ignoring(RuntimeWarning):
                    end = scipy.optimize.minimize(
                        lambda x, d=pace * direction: (-d @ x, -d),
                        inside[int((np.array(inside) @ direction).argmax())],
                        method="SLSQP",
                        jac=True,
                        bounds=corners.T,
                        constraints=in_set,
                        options={"maxiter": 30, "ftol": 1e-7 * pace},
                    )
                if end.success and end.x @ direction > max(np.array(inside) @ direction) - 1e-5:
                    break
    return pd.DataFrame(np.reshape(inside, (-1, size)), columns=list(box)), corners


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
