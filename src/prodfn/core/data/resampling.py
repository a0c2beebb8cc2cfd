"""The options of standard errors, seeds, and the resampling of whole firms or clusters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_flag, check_integer, one_column
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample, read_clusters
from prodfn.core.errors import DataError, InferenceWarning, count, listing
from prodfn.core.jobs.checkpoint import CheckpointOrFile, checkpointing
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import Outcome, Resumable, map_in_batches
from prodfn.core.numerics.order import runs
from prodfn.core.thresholds import FEW_CLUSTERS, OWN_LABELS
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
    pickles: bool = False,
    label: str = "Bootstrap",
    **running: Any,
) -> list[Outcome]:
    """Give each draw its own generator, and return the draws' outcomes in order.

    `statistic` takes a batch. `arguments`, `numbers_of` and `pickles` are as in `Resumable`, and
    `running` as in `map_in_batches`.
    """
    resumable = Resumable(checkpoint, lambda: {"seed": seed, **arguments()}, numbers_of, pickles)
    batch, seeds = partial(_from_seeds, statistic), spawn_seeds(seed, reps)
    return map_in_batches(batch, seeds, resumable=resumable, label=label, **running)


def history_key(clusters: Indices, *codes: Array) -> Array:
    """Return a number for each cluster that tells its rows of whole numbers from another's."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(np.column_stack(codes)), index=False)
    return np.bincount(clusters, hashes.to_numpy() % 2**31)


def resample_clusters(
    statistic: Callable[[Indices, Generators], Sequence[Outcome]],
    keys: Sequence[Array],
    arguments: Callable[[], Mapping[str, Any]],
    checkpoint: CheckpointOrFile = None,
    **options: Any,
) -> list[Outcome]:
    """`resample` clusters by their ranks in some `keys` of their data, and not by their labels.

    `statistic` takes those ranks first.
    """
    with checkpointing(checkpoint, "Bootstrap") as kept:
        ranks = np.argsort(np.lexsort(keys[::-1]))
        if kept is not None and kept.predates("draws by rank"):
            ranks = np.arange(len(ranks))
        return resample(partial(statistic, ranks), arguments, checkpoint=kept, **options)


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
    """Draws of a panel's whole firms or clusters, as frames in which each copy has its own id.

    Each copy also has its own labels in the `other_ids`, such as firms' names.
    """

    def __init__(self, panel: Panel, cluster: Column) -> None:
        self.panel, self.cluster = panel, cluster
        self.units: Indices = np.arange(panel.n_firms)
        self._firm_of_row = np.cumsum(np.diff(panel.firm_codes, prepend=-1) > 0) - 1
        if cluster is not None:
            self.units = read_clusters(panel, cluster, panel.rows, self._firm_of_row)
        self.sizes, self._firms = np.bincount(self.units), np.argsort(self.units, kind="stable")
        self.other_ids: dict[Column, Indices] = {}

    def whole(self, step: int = 1) -> pd.DataFrame:
        """Return every firm once, under ids like a draw's; with a step of -1, backwards."""
        return self._frame(np.arange(len(self.sizes))[::step])

    def __call__(self, rng: np.random.Generator, ranks: Indices | None = None) -> pd.DataFrame:
        """Return one draw: of the units in the order of their labels, or else of these ranks."""
        drawn = picks(rng, len(self.sizes))
        return self._frame(drawn if ranks is None else np.argsort(ranks)[drawn])

    def keys(self) -> list[Array]:
        """Return each unit's least value in each column with decimals, which is hardly a label."""
        frame = self.panel.to_frame().iloc[self.panel.rows].select_dtypes("number")
        measured = frame.loc[:, (frame % 1 > 0).any().to_numpy()]
        least = measured.groupby(self.units[self._firm_of_row]).min()
        return [*least.to_numpy(dtype=float, na_value=np.nan).T, self.sizes]

    def find_other_ids(self, is_unchanged: Callable[[], bool]) -> Iterator[InferenceWarning]:
        """Give new labels in each column that identifies firms, if that is shown to be harmless.

        `is_unchanged` tells whether the statistic of the `whole` data is still what it was. If so
        it can only group by that column, and a firm that is drawn twice must count as two.
        """
        self.other_ids = candidates = dict(self._identifying_columns())
        if not candidates or is_unchanged():
            return
        harmless: dict[Column, Indices] = {}
        for name, codes in candidates.items():
            self.other_ids = harmless | {name: codes}
            harmless = self.other_ids if is_unchanged() else harmless
        self.other_ids = harmless
        # A trait with decimals differs between all firms too, and nobody groups by one.
        read = [x for x in candidates if x not in harmless and self._are_labels(x)]
        if read and is_unchanged():
            yield InferenceWarning(
                f"Column {listing(read)} identifies firms, and the analysis reads its values, so "
                "the draws keep them.",
                remedy="If it also groups by that column, a firm that is drawn twice counts once, "
                f"and the standard errors are wrong: group by {self.panel.firm!r}.",
            )

    def _are_labels(self, name: Column) -> bool:
        column = self.panel.column(name).iloc[self.panel.rows]
        is_whole = column.dtype.kind != "f" or (column.dropna() % 1 == 0).all()
        return bool(is_whole and column.nunique() <= 2 * self.panel.n_firms)

    def _identifying_columns(self) -> Iterator[tuple[Column, Indices]]:
        """Yield the codes of each column whose values belong to one firm or cluster each."""
        panel, units = self.panel, self.units[self._firm_of_row]
        names = dict.fromkeys([*panel.names, *(x for x in panel.index.names if x is not None)])
        for name in (x for x in names if x not in (panel._id_column, panel.time, self.cluster)):
            column = panel.column(name).iloc[panel.rows]
            if not all(map(pd.api.types.is_hashable, column.iloc[:20])):
                continue
            codes, labels = pd.factorize(column)
            # Text may be a key of firms and periods. A number in each row is an amount.
            most = (
                len(panel) if column.dtype.kind == "O" else min(2 * panel.n_firms, len(panel) - 1)
            )
            if len(self.sizes) / 2 < len(labels) <= most:
                owners = pd.Series(units[codes >= 0]).groupby(codes[codes >= 0]).nunique()
                if (owners == 1).mean() > OWN_LABELS:
                    yield name, codes

    def _frame(self, units: Indices) -> pd.DataFrame:
        sizes, starts = self.sizes[units], np.cumsum(self.sizes) - self.sizes
        firms = self._firms[runs(starts[units], sizes)]
        lengths = np.diff(self.panel.firm_starts, append=len(self.panel))[firms]
        rows = runs(self.panel.firm_starts[firms], lengths)
        labels: dict[Column, Any] = {self.panel._id_column: np.arange(len(firms)).repeat(lengths)}
        if self.cluster is not None:
            labels.setdefault(self.cluster, np.arange(len(units)).repeat(sizes).repeat(lengths))
        if self.other_ids:
            copies = pd.Series(units).groupby(units).cumcount().to_numpy()
            copies = copies.repeat(sizes).repeat(lengths)
            for name, codes in self.other_ids.items():
                new = pd.factorize(codes[rows] + len(codes) * copies)[0]
                labels[name] = pd.Series(new).where(codes[rows] >= 0).to_numpy()
        return self.panel.resampled(rows, labels)


def _from_seeds(statistic: Callable[[Generators], Any], seeds: Sequence[Any]) -> Any:
    return statistic([*map(np.random.default_rng, seeds)])


def _of_samples(statistic: Any, sample: Sample, ranks: Indices, rngs: Generators) -> Any:
    return statistic([sample.reweighted(times_drawn(x, sample.n_clusters)[ranks]) for x in rngs])


@dataclass(frozen=True)
class InferenceOptions:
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
