"""The options that every `fit` shares, and the warning about too few clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from prodfn.core.arguments import check_choice, check_flag, check_integer, one_column
from prodfn.core.data.resampling import check_draws
from prodfn.core.errors import DataError, InferenceWarning, count
from prodfn.core.jobs.checkpoint import CheckpointOrFile
from prodfn.core.thresholds import FEW_CLUSTERS
from prodfn.core.types import Array, Column


@dataclass(frozen=True)
class ErrorOptions:
    """How to find standard errors. `Estimator.fit` describes the fields."""

    se: str | None = "auto"
    cluster: Column = None
    reps: int = 200
    seed: int = 0
    n_jobs: int = 1
    progress: bool = True
    checkpoint: CheckpointOrFile = None
    checks: bool = True

    def __post_init__(self) -> None:
        check_choice("se", self.se, ("auto", "analytic", "bootstrap", None))
        check_flag("checks", self.checks)
        check_draws(check_integer("reps", self.reps, 2))
        if self.cluster is not None:
            object.__setattr__(self, "cluster", one_column("cluster", self.cluster))

    def unit(self, default: str = "firm") -> str:
        """Say what the errors cluster by."""
        return default if self.cluster is None else str(self.cluster)

    @property
    def drawing(self) -> dict[str, Any]:
        """The options that the resampler takes."""
        return {
            name: x for name, x in vars(self).items() if name not in ("se", "cluster", "checks")
        }

    def check_clusters(self, number: Any, ids: Column, unit: str = "firm") -> None:
        """Refuse errors from one cluster, which would be zero."""
        if self.se is not None and number < 2:
            name, noun = (ids, unit) if self.cluster is None else (self.cluster, "cluster")
            raise DataError(
                f"Column {name!r} has one {noun} in the rows that the estimate rests on, and "
                f"errors that cluster by {self.unit(unit)} need more. Use se=None for the "
                "estimates alone."
            )

    def warnings(self, sizes: Array, unit: str = "firm") -> Iterator[InferenceWarning]:
        """Point out clusters that are few, or of which a few hold most of the weight in `sizes`."""
        if self.se is None:
            return
        noun = unit if self.cluster is None else "cluster"
        remedy = f"pool more {unit}s" if self.cluster is None else "cluster by smaller units"
        sizes = sizes[sizes > 0]
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if len(sizes) < FEW_CLUSTERS:
            seen = f"With {count(len(sizes), noun)} in the equation"
        elif effective < FEW_CLUSTERS / 2:
            seen = (
                f"A few of the {count(len(sizes), noun)} hold most of the weight, so they "
                f"count as about {effective:.0f}. With so few"
            )
        else:
            return
        yield InferenceWarning(
            f"{seen}, errors that cluster by {self.unit(unit)} tend to be too small.",
            remedy=f"Treat them as rough, or {remedy}.",
        )
