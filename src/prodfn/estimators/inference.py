"""The options that every `fit` shares, and the doubts about errors that cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from prodfn.core.arguments import check_choice, check_integer, one_column
from prodfn.core.data.resampling import bootstrap, check_draws
from prodfn.core.data.sample import Sample
from prodfn.core.errors import InferenceWarning, count
from prodfn.core.jobs.checkpoint import Keeping
from prodfn.core.types import Array, Column

FEW_CLUSTERS = 30


@dataclass(frozen=True)
class ErrorOptions:
    """How to find standard errors. `Estimator.fit` describes the fields."""

    se: str | None = "auto"
    cluster: Column = None
    reps: int = 200
    seed: int = 0
    n_jobs: int = 1
    progress: bool = True
    checkpoint: Keeping = None

    def __post_init__(self) -> None:
        check_choice("se", self.se, ("auto", "analytic", "bootstrap", None))
        check_draws(check_integer("reps", self.reps, 2))
        if self.cluster is not None:
            object.__setattr__(self, "cluster", one_column("cluster", self.cluster))

    @property
    def unit(self) -> str:
        """What the errors cluster by, in words."""
        return "firm" if self.cluster is None else str(self.cluster)

    def draws(
        self, statistic: Callable[[Sequence[Sample]], Sequence[Array]], sample: Sample
    ) -> Array:
        """Return the statistic of each bootstrap draw as a row."""
        options = {"reps": self.reps, "seed": self.seed, "n_jobs": self.n_jobs}
        return bootstrap(
            statistic, sample, **options, progress=self.progress, checkpoint=self.checkpoint
        )

    def warnings(self, sample: Sample) -> Iterator[InferenceWarning]:
        """Point out clusters that are few, or of which a few hold most of the weight."""
        if self.se is None:
            return
        noun = "firm" if self.cluster is None else "cluster"
        remedy = "pool more firms" if self.cluster is None else "cluster by smaller units"
        sizes = sample.cluster_sums(np.bincount(sample.firm, sample.weights))
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if sample.n_clusters < FEW_CLUSTERS:
            seen = f"With {count(sample.n_clusters, noun)}"
        elif not sample.is_simple and effective < FEW_CLUSTERS / 2:
            seen = (
                f"A few of the {count(sample.n_clusters, noun)} hold most of the weight, so they "
                f"count as about {effective:.0f}. With so few"
            )
        else:
            return
        yield InferenceWarning(
            f"{seen}, errors that cluster by {self.unit} tend to be too small. Treat them as "
            f"rough, or {remedy}."
        )
