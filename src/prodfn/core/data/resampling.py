"""Seeds, and the resampling of whole firms or clusters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.data.survey import read_clusters
from prodfn.core.jobs.checkpoint import CheckpointOrFile
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import Outcome, Resumable, map_in_batches
from prodfn.core.numerics.order import runs
from prodfn.core.types import Array, Column, Indices

Generators: TypeAlias = Sequence[np.random.Generator]

# Draws go in batches, so that an estimator can solve them together, of about this many rows in all.
_BATCH_ROWS = 300_000
_LARGEST_BATCH = 100
_FLOATS_IN_A_DRAW = 150


@dataclass(frozen=True)
class _Seeds(Sequence[np.random.SeedSequence]):
    """NumPy's spawned seeds, each made only when it is needed."""

    seed: int
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return _Seeds(self.seed, self.numbers[place])
        return np.random.SeedSequence(self.seed, spawn_key=(self.numbers[place],))


def spawn_seeds(seed: int, number: int) -> Sequence[np.random.SeedSequence]:
    """Derive independent seeds. The first ones stay the same when more are asked for."""
    check_draws(number)
    return _Seeds(check_integer("seed", seed, 0), range(number))


def check_draws(number: int) -> None:
    """Refuse more draws than memory could hold the outcomes of."""
    check_memory(
        _FLOATS_IN_A_DRAW * number, f"Keeping {number:,} draws", "A few thousand are enough."
    )


def firm_ranks(sample: Sample) -> Indices:
    """Rank firms by their first row of data, so that draws do not depend on firms' labels."""
    keys = [values[sample.first_rows] for values in sample.columns.values()]
    return np.argsort(np.lexsort(keys[::-1]))


def cluster_ranks(sample: Sample) -> Indices:
    """Number each firm's cluster, in a way that depends on no label."""
    ranks = firm_ranks(sample)
    if sample.clusters is None:
        return ranks
    lowest = np.full(sample.n_clusters, sample.n_firms)
    np.minimum.at(lowest, sample.clusters, ranks)
    return np.argsort(np.argsort(lowest))[sample.clusters]


def picks(rng: np.random.Generator, units: int) -> Indices:
    """Draw as many firms or clusters as there are, with replacement."""
    return rng.integers(units, size=units)


def times_drawn(rng: np.random.Generator, units: int) -> Array:
    """Count how often each firm or cluster is among the `picks`."""
    return np.bincount(picks(rng, units), minlength=units).astype(float)


def smooth_weights(rng: np.random.Generator, ranks: Indices) -> Array:
    """Draw Rubin's (1981) weight for each rank. Unlike `times_drawn`, they empty no cell."""
    return rng.exponential(size=ranks.max() + 1)[ranks]


def resample(
    statistic: Callable[[Generators], Sequence[Outcome]],
    arguments: Callable[[], Mapping[str, Any]],
    *,
    reps: int,
    seed: int,
    checkpoint: CheckpointOrFile = None,
    numbers_of: Callable[[Outcome], Any] | None = None,
    label: str = "Bootstrap",
    **running: Any,
) -> list[Outcome]:
    """Give each draw its own generator, and return the draws' outcomes in order.

    `statistic` takes a batch. `arguments` and `numbers_of` are as in `Resumable`, and `running`
    as in `map_in_batches`.
    """
    resumable = Resumable(checkpoint, lambda: {"seed": seed, **arguments()}, numbers_of)
    batch, seeds = partial(_from_seeds, statistic), spawn_seeds(seed, reps)
    return map_in_batches(batch, seeds, resumable=resumable, label=label, **running)


def bootstrap(
    statistic: Callable[[Sequence[Sample]], Sequence[Array]], sample: Sample, **options: Any
) -> Array:
    """`resample` a sample's firms or clusters, and return the statistic of each draw as a row."""
    batch = partial(_of_samples, statistic, sample, cluster_ranks(sample))
    return np.array(resample(batch, sample.fingerprints, batch_size=batch_size(sample), **options))


def batch_size(sample: Sample) -> int:
    """Count the draws in a full batch."""
    return min(max(_BATCH_ROWS // len(sample), 1), _LARGEST_BATCH)


class FrameDraws:
    """Draws of a panel's whole firms or clusters, as frames in which each copy has its own id."""

    def __init__(self, panel: Panel, cluster: Column) -> None:
        self.panel, self.cluster = panel, cluster
        self.units: Indices = np.arange(panel.n_firms)
        if cluster is not None:
            firms = np.cumsum(np.diff(panel.firm_codes, prepend=-1) > 0) - 1
            self.units = read_clusters(panel, cluster, panel.rows, firms)
        self.sizes, self._firms = np.bincount(self.units), np.argsort(self.units, kind="stable")

    def whole(self, step: int = 1) -> pd.DataFrame:
        """Return every firm once, under ids like a draw's; with a step of -1, backwards."""
        return self._frame(np.arange(len(self.sizes))[::step])

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return one draw."""
        return self._frame(picks(rng, len(self.sizes)))

    def _frame(self, units: Indices) -> pd.DataFrame:
        sizes, starts = self.sizes[units], np.cumsum(self.sizes) - self.sizes
        firms = self._firms[runs(starts[units], sizes)]
        labels = np.repeat(np.arange(len(units)), sizes)
        return self.panel.resampled(firms, {} if self.cluster is None else {self.cluster: labels})


def _from_seeds(statistic: Callable[[Generators], Any], seeds: Sequence[Any]) -> Any:
    return statistic([*map(np.random.default_rng, seeds)])


def _of_samples(statistic: Any, sample: Sample, ranks: Indices, rngs: Generators) -> Any:
    return statistic([sample.reweighted(times_drawn(x, sample.n_clusters)[ranks]) for x in rngs])
