"""The identified set over a box of (persistence, discount), in the data or in a posterior draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_number
from prodfn.core.data.resampling import cluster_ranks, smooth_weights
from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError, listing
from prodfn.core.numerics.extremes import CAREFUL, QUICK, Effort, Maxima, RegionSearch
from prodfn.core.numerics.regression import Design
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.experience.counterfactual import Counterfactual
from prodfn.estimators.experience.data import DERIVED, ExperienceData, Pairs, learning_rate
from prodfn.estimators.experience.gmm import BoxTests, MomentEstimator
from prodfn.estimators.experience.results import BackcastWarning, ExperienceResults, PlugInEstimator

Statistic: TypeAlias = Callable[[Any], float]
# The search for a minimum gives up at elasticities of 1,000, so one this large is on its way there.
_UNBOUNDED_ELASTICITY = 100.0
_STOCK_COMPONENTS = 4
_TRIALS, _TRIAL_TOLERANCE = 4, 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class ExperienceProblem:
    """The data and the method, with the model's quiet `fit` and its `data_warnings` and `facts`."""

    data: ExperienceData
    parameters: list[Column]
    method: str
    motion_degree: int
    fit: Callable[..., ExperienceResults]
    data_warnings: Callable[[], Iterator[ProdfnWarning]]
    facts: Callable[[], dict[str, str]]

    def estimator(
        self, pairs: Pairs, weights: Array | None = None
    ) -> MomentEstimator | PlugInEstimator:
        """Return the estimator on some pairs of periods, by default with the sampling weights."""
        weights = self.data.pair_weights if weights is None else weights
        if self.method == "plug_in":
            return PlugInEstimator(pairs, weights)
        return MomentEstimator(pairs, weights, self.motion_degree)

    def box_tests(
        self, pairs: Pairs, box: Array, sample: Sample, reject: float | None
    ) -> BoxTests | None:
        """Return Hansen's J over the box, if the method has one."""
        if reject is not None:
            check_number("reject, the level of the J test,", reject, 0, 0.5, "(]")
        if isinstance(estimator := self.estimator(pairs), MomentEstimator):
            return BoxTests(estimator, self.data.firm_sums, sample, box)
        if reject is not None:
            raise SpecificationError("Only method='moments' has a J test by which to reject.")
        return None

    def backcast_warnings(self, points: Array) -> Iterator[ProdfnWarning]:
        """Check the backcast at the most persistent of the points that attain some bounds."""
        points = points.reshape(-1, 2)
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) and np.isnan(self.data.histories.given).any():
            persistence, discount = points[points[:, 0].argmax()]
            for warning in self.fit(persistence=persistence, discount=discount, se=None).warnings:
                if isinstance(warning, BackcastWarning):
                    place = f"A bound is attained at a persistence of {persistence:.2f}."
                    yield warning.replace(details=f"{warning.details} {place}".strip())


class WeightedPairs:
    """Weighted pairs of periods that stand for the distribution of the data.

    `sample` holds the same weights for the model's rows; it is None for synthetic pairs.
    """

    def __init__(
        self, problem: ExperienceProblem, pairs: Pairs, weights: Array, sample: Sample | None
    ) -> None:
        self.problem, self.pairs, self.weights, self.sample = problem, pairs, weights, sample
        self.names = pd.Index(problem.parameters, tupleize_cols=False)
        self.mean_inverse_share = np.average(pairs.price[0] / pairs.unit_cost[0], weights=weights)


class PointFit:
    """A fit at one (persistence, discount) that computes only what is asked of it.

    It has the attributes of `ExperienceResults`. In a posterior draw it has no standard errors
    or tests, and on a synthetic sample nothing that needs firms' histories.
    """

    converged = True

    def __init__(self, population: WeightedPairs, point: Array, elasticities: Array) -> None:
        self._population, self._elasticities = population, elasticities
        self.persistence, self.discount = map(float, point)
        self.learning_rate = float(learning_rate(elasticities))
        self.returns_to_scale = float(elasticities[:-1].sum())
        self.mean_markup = float(elasticities[0] * population.mean_inverse_share)

    @cached_property
    def params(self) -> pd.Series:
        """The elasticities."""
        return pd.Series(self._elasticities.copy(), self._population.names, name="estimate")

    def counterfactual(self) -> Counterfactual:
        """Replay each firm as if it ignored the value of experience."""
        sample = self._population.sample
        if sample is None:
            raise _needs_histories("counterfactual")
        replay = self._population.problem.data.replay
        return replay.counterfactual(self._elasticities, self.persistence, sample.weights)

    @cached_property
    def _series(self) -> pd.DataFrame:
        population, theta = self._population, self._elasticities
        if population.sample is not None:
            series = population.problem.data.series_at(theta, self.persistence, population.sample)
            return population.sample.to_frame(series)
        # Synthetic rows have unequal weights, so repeat them to make plain means and medians right.
        pairs, edges = population.pairs, np.cumsum(population.weights)
        rows = np.searchsorted(edges, (np.arange(len(edges)) + 0.5) / len(edges) * edges[-1])
        production = pairs.production(pairs.stock(self.persistence))[1]
        columns = {
            "productivity": np.append(1.0, -theta) @ production,
            "markups": theta[0] * pairs.price[1] / pairs.unit_cost[1],
            "experience": production[-1],
            "weights": np.ones(len(pairs)),
        }
        return pd.DataFrame({name: values[rows] for name, values in columns.items()})

    @cached_property
    def _results(self) -> Any:
        return self._population.problem.fit(persistence=self.persistence, discount=self.discount)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("productivity", "markups", "experience", "weights"):
            return self._series[name].copy()
        if self._population.sample is None:
            raise _needs_histories(name)
        if self._population.sample is not self._population.problem.data.sample:
            raise SpecificationError(
                f"A posterior draw has no {name!r}. It has params, learning_rate, mean_markup, "
                "returns_to_scale, productivity, markups, experience, weights and counterfactual()."
            )
        return getattr(self._results, name)


def _needs_histories(name: str) -> SpecificationError:
    return SpecificationError(
        f"{name!r} needs whole histories of firms, and the mixture draws only pairs of periods. "
        "Use method='bootstrap' for this statistic."
    )


def read_box(persistence: Any, discount: Any) -> Array:
    """Return the lower and the upper corner, from a range or one value of each parameter."""
    sides = []
    for name, side, ends in (("persistence", persistence, "(]"), ("discount", discount, "[]")):
        values = [side, side] if np.ndim(side) == 0 else list(side)
        if len(values) != 2:
            raise SpecificationError(f"{name} must be a number or (lowest, highest), not {side!r}.")
        low, high = (check_number(name, value, 0, 1, ends) for value in values)
        if low > high:
            raise SpecificationError(f"{name} must be given as (lowest, highest), not {side!r}.")
        sides.append((low, high))
    return np.array(sides).T


def j_facts(tests: BoxTests | None, reject: float | None) -> dict[str, str]:
    """Say what J rejects, and whether those points are in the bounds."""
    if tests is None:
        return {}
    fate = f"those rejected at {reject:g} are left out" if reject else "reject=0.01 leaves them out"
    return {"Hansen's J": f"{tests.describe()}; {fate}"}


class Population(WeightedPairs):
    """Weighted pairs, and the search over the box. It leaves out points not `accepted`."""

    def __init__(
        self,
        problem: ExperienceProblem,
        pairs: Pairs,
        weights: Array,
        sample: Sample | None,
        box: Array,
        effort: Effort,
        accepted: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(problem, pairs, weights, sample)
        self.estimator = problem.estimator(pairs, weights)
        self.accepted = accepted
        self.search = RegionSearch(self.margins, box, effort)

    def margins(self, points: Array) -> Array:
        """Return the elasticities, and any further quantity that must be positive in the set."""
        elasticities = self.estimator.elasticities(points)
        return elasticities if self.accepted is None else np.c_[elasticities, self.accepted(points)]

    def built_in_extremes(self) -> Maxima:
        """Bound the elasticities, and then the `DERIVED` statistics."""
        size = len(self.names)

        def statistics(_: Array, elasticities: Array) -> Array:
            capped = np.where(elasticities < _UNBOUNDED_ELASTICITY, elasticities, np.inf)
            markup = capped[:, 0] * self.mean_inverse_share
            return np.column_stack([capped, learning_rate(elasticities), markup])

        return self._extremes(statistics, size + len(DERIVED))

    def extremes(self, statistic: Callable[[PointFit], Sequence[float]], size: int) -> Maxima:
        """Bound `size` functions of a fit. Where they raise `EstimationError`, they are unknown."""
        self.n_unknown = 0

        def at(point: Array, elasticities: Array) -> Sequence[float]:
            try:
                values = statistic(PointFit(self, point, elasticities))
            except EstimationError:
                values = [np.nan] * size
            if np.shape(values) != (size,):
                raise SpecificationError("A statistic must return one number for a fit.")
            self.n_unknown += bool(np.isnan(values).any())
            return values

        return self._extremes(lambda *each: np.array([*map(at, *each)], dtype=float), size)

    def _extremes(self, statistics: Callable[[Array, Array], Array], size: int) -> Maxima:
        """Return values indexed [statistic, (lower, upper)], with their points."""

        def both_ways(points: Array, margins: Array) -> Array:
            elasticities = margins[:, : len(self.names)]
            return np.repeat(statistics(points, elasticities), 2, axis=1) * np.tile([-1, 1], size)

        found = self.search.maximize(both_ways, 2 * size)
        values = found.values.reshape(size, 2) * [-1, 1]
        return Maxima(values, found.points.reshape(size, 2, 2), found.n_undefined)


class ExperienceSet:
    """The experience model as `prodfn.bayes` sees it.

    The stock depends on δ, so it cannot be a column of the mixture. The rows hold the two
    periods' data, and the main components of what those leave of the stocks across the box.
    """

    def __init__(
        self,
        problem: ExperienceProblem,
        box: Array,
        statistics: Mapping[str, Statistic],
        sample: Sample,
        reject: float | None,
    ) -> None:
        self._clusters = cluster_ranks(sample)[sample.firm[problem.data.pair_rows[1]]]
        self._is_survey = not sample.is_simple
        self.problem, self.box, self.statistics = problem, box, dict(statistics)
        self.names: list[Column] = [*problem.parameters, *DERIVED]
        if taken := [name for name in self.statistics if name in self.names]:
            raise SpecificationError(f"The name {listing(taken)} is taken; call it something else.")
        self.pairs = problem.data.pairs_over(box, tolerance=1e-5)
        self.tests = problem.box_tests(self.pairs, box, sample, reject)
        self.reject = reject
        self.accepted = self.tests.margin(reject) if self.tests and reject else None
        self.effort = self._enough_effort()

    def checks(self) -> tuple[dict[str, str], tuple[ProdfnWarning, ...]]:
        """Return what the data say of the box, as lines of a summary and warnings."""
        problem = self.problem
        data = Population(
            problem, self.pairs, problem.data.pair_weights, None, self.box, QUICK, self.accepted
        )
        backcast = problem.backcast_warnings(data.built_in_extremes().points)
        rejected = self.tests.warnings() if self.tests else ()
        return j_facts(self.tests, self.reject), (*problem.data_warnings(), *rejected, *backcast)

    def clusters(self) -> Indices:
        """Return each pair's firm or cluster, numbered in a way that depends on no label."""
        return self._clusters

    def observations(self) -> Array:
        """Return one row for each pair of periods."""
        return self._compression[0]

    def bounds(self, rows: Array, weights: Array) -> dict[Column, Array]:
        """Bound everything on synthetic rows."""
        pairs = self.pairs
        values = self._compression[1].T @ np.vstack([np.ones(len(rows)), rows.T])
        data, stocks = np.split(values, [2 * pairs.data.shape[1]])
        synthetic = Pairs(
            data.reshape(2, -1, len(rows)),
            pairs.nodes,
            stocks.reshape(-1, 2, len(rows)),
            Design(np.ones((len(rows), 1))),
        )
        return self._bounds(
            Population(self.problem, synthetic, weights, None, self.box, self.effort, self.accepted)
        )

    def reweighted_bounds(self, weights: Array) -> dict[Column, Array]:
        """Bound everything on the data themselves, with a weight for each pair."""
        firm_weights = np.ones(self.problem.data.sample.n_firms)
        firm_weights[self.problem.data.sample.firm[self.problem.data.pair_rows[1]]] = weights
        sample = self.problem.data.sample.reweighted(firm_weights)
        weights = weights * self.problem.data.pair_weights
        search = self.box, self.effort, self.accepted
        return self._bounds(Population(self.problem, self.pairs, weights, sample, *search))

    def _enough_effort(self) -> Effort:
        """Search quickly in the draws, if that is as good in the data and in a few trial draws."""
        rng, firms = np.random.default_rng(0), self.clusters()
        for trial in range(_TRIALS):
            weights = smooth_weights(rng, firms) ** bool(trial)
            weights *= self.problem.data.pair_weights
            quick, careful = (
                Population(self.problem, self.pairs, weights, None, self.box, effort)
                .built_in_extremes()
                .values
                for effort in (QUICK, CAREFUL)
            )
            if not np.allclose(quick, careful, rtol=0, atol=_TRIAL_TOLERANCE, equal_nan=True):
                return CAREFUL
        return QUICK

    def _bounds(self, population: Population) -> dict[Column, Array]:
        found = dict(zip(self.names, population.built_in_extremes().values, strict=True))
        if functions := list(self.statistics.values()):
            extremes = population.extremes(lambda fit: [f(fit) for f in functions], len(functions))
            found |= dict(zip(self.statistics, extremes.values, strict=True))
        return found

    @cached_property
    def _compression(self) -> tuple[Array, Array]:
        """Return the rows, and the linear map from (1, row) back to the data and the stocks."""
        if self.pairs.absorbed.n_columns > 1:
            raise SpecificationError(
                "The mixture's rows do not hold controls such as year effects. Use "
                "method='bootstrap', or leave the controls out."
            )
        if self._is_survey:
            raise SpecificationError(
                "The mixture takes pairs as independent and equally likely, so it cannot use "
                "weights or clusters. Use method='bootstrap'."
            )
        n_pairs = len(self.pairs)
        data, stocks = (
            part.reshape(-1, n_pairs).T for part in (self.pairs.data, self.pairs.stocks)
        )
        rows = np.column_stack([np.ones(n_pairs), data - data.mean(axis=0)])
        left = stocks - rows @ np.linalg.lstsq(rows, stocks, rcond=1e-9)[0]
        components, sizes, _ = np.linalg.svd(left, full_matrices=False)
        matters = sizes[:_STOCK_COMPONENTS] > 1e-6 * np.sqrt(left.size)
        rows = np.column_stack([rows, components[:, : len(matters)][:, matters] * np.sqrt(n_pairs)])
        return rows[:, 1:], np.linalg.lstsq(rows, np.hstack([data, stocks]), rcond=1e-9)[0]
