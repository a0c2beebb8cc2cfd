"""Seeds, and the resampling of whole firms."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from prodfn.core.arguments import check_integer
from prodfn.core.parallel import map_in_batches
from prodfn.core.sample import Sample
from prodfn.core.types import Array, Indices

# Draws go in batches, so that an estimator can solve them together, of about this many rows in all.
_BATCH_ROWS = 300_000
_LARGEST_BATCH = 100


def spawn_seeds(seed: int, number: int) -> list[np.random.SeedSequence]:
    """Derive independent seeds. The first ones stay the same when more are asked for."""
    return np.random.SeedSequence(check_integer("seed", seed, 0)).spawn(number)


def firm_ranks(sample: Sample) -> Indices:
    """Rank firms by their first row of data, so that draws do not depend on firms' labels."""
    keys = [values[sample.first_rows] for values in sample.columns.values()]
    return np.argsort(np.lexsort(keys[::-1]))


def bootstrap(
    statistic: Callable[[Sequence[Sample]], Sequence[Array]],
    sample: Sample,
    *,
    reps: int,
    seed: int,
    n_jobs: int,
    progress: bool,
) -> Array:
    """Draw firms with replacement, and return the statistic of each draw as a row."""
    return np.array(
        map_in_batches(
            partial(_draw_batch, statistic, sample, firm_ranks(sample)),
            spawn_seeds(seed, reps),
            batch_size=min(max(_BATCH_ROWS // len(sample), 1), _LARGEST_BATCH),
            n_jobs=n_jobs,
            progress=progress,
            label="Bootstrap",
        )
    )


def _draw_batch(
    statistic: Callable[[Sequence[Sample]], Sequence[Array]],
    sample: Sample,
    ranks: Indices,
    seeds: Sequence[np.random.SeedSequence],
) -> Sequence[Array]:
    n_firms = sample.n_firms
    picks = (np.random.default_rng(seed).integers(n_firms, size=n_firms) for seed in seeds)
    counts = (np.bincount(picked, minlength=n_firms).astype(float) for picked in picks)
    return statistic([sample.reweighted(times_drawn[ranks]) for times_drawn in counts])
