"""The light fit that a user's statistic sees at each point of a search for bounds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.data.sample import Sample
from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array
from prodfn.estimators.experience.counterfactual import Counterfactual
from prodfn.estimators.experience.pairs import Pairs, learning_rate
from prodfn.estimators.experience.problem import ExperienceProblem

Statistic: TypeAlias = Callable[[Any], float]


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
