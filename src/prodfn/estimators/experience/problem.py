"""What a search over persistence and discount needs of a model of experience."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from prodfn.core.arguments import check_number
from prodfn.core.data.sample import Sample
from prodfn.core.errors import ProdfnWarning, SpecificationError
from prodfn.core.types import Array, Column
from prodfn.estimators.experience.data import ExperienceData
from prodfn.estimators.experience.diagnosis import BackcastWarning
from prodfn.estimators.experience.gmm import MomentEstimator
from prodfn.estimators.experience.pairs import Pairs
from prodfn.estimators.experience.plug_in import PlugInEstimator
from prodfn.estimators.experience.rejection import BoxTests
from prodfn.estimators.experience.results import ExperienceResults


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
