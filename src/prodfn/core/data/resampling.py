"""Seeds, and the resampling of whole firms or clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from prodfn.core.arguments import check_integer
from prodfn.core.data.sample import Sample
from prodfn.core.jobs.checkpoint import Keeping
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.types import Array, Indices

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


def bootstrap(
    statistic: Callable[[Sequence[Sample]], Sequence[Array]],
    sample: Sample,
    *,
    reps: int,
    seed: int,
    n_jobs: int,
    progress: bool,
    checkpoint: Keeping = None,
) -> Array:
    """Draw firms or clusters with replacement, and return the statistic of each draw as a row."""
    return np.array(
        map_in_batches(
            partial(_draw_batch, statistic, sample, cluster_ranks(sample)),
            spawn_seeds(seed, reps),
            batch_size=min(max(_BATCH_ROWS // len(sample), 1), _LARGEST_BATCH),
            n_jobs=n_jobs,
            progress=progress,
            label="Bootstrap",
            resumable=Resumable(checkpoint, lambda: sample.fingerprints() | {"seed": seed}),
        )
    )


def _draw_batch(
    statistic: Callable[[Sequence[Sample]], Sequence[Array]],
    sample: Sample,
    ranks: Indices,
    seeds: Sequence[np.random.SeedSequence],
) -> Sequence[Array]:
    size = sample.n_clusters
    picks = (np.random.default_rng(seed).integers(size, size=size) for seed in seeds)
    counts = (np.bincount(picked, minlength=size).astype(float) for picked in picks)
    return statistic([sample.reweighted(times_drawn[ranks]) for times_drawn in counts])
