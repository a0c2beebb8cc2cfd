"""The rows that a model uses, as arrays, with any survey's weights and clusters."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, suggestion
from prodfn.core.data import panel as presence
from prodfn.core.data.columns import as_codes, as_numbers, check_amounts, offending_rows, row_labels
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, SpecificationError, count, count_rows
from prodfn.core.jobs.checkpoint import Fingerprint, digest
from prodfn.core.labels import as_index
from prodfn.core.numerics.order import run_starts, runs
from prodfn.core.statistics.gmm import sum_variance
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Indices, Mask

# With fewer firms in its last period, a country may simply have lost them all.
_FIRMS_OF_A_SURVEY = 10
_FEW_ROWS = 500


def read_weights(panel: Panel, name: Column, present: Mask) -> Array:
    """Return the weights of the panel's sorted rows. Those of padding are not checked."""
    column = panel.column(name).iloc[panel.rows]
    weights = as_numbers(column)
    check_amounts(column, np.where(present, weights, 0), "sampling weights")
    return weights


def read_clusters(
    panel: Panel, name: Column, rows: Indices, firms: Indices, unit: str = "firm"
) -> Indices:
    """Return each firm's cluster, numbered from zero. `firms` holds the firm of each of `rows`."""
    column = panel.column(name).iloc[rows]
    codes = as_codes(column)
    clusters = np.full(firms[-1] + 1, -1)
    np.maximum.at(clusters, firms, codes)
    if (unknown := clusters[firms] < 0).any():
        raise DataError(
            f"Cluster column {name!r} has no value for {count(int((clusters < 0).sum()), unit)}, "
            f"in {count_rows(unknown)}. Fill it in, or drop those {unit}s.",
            rows=offending_rows(column, unknown),
        )
    if (moved := (codes >= 0) & (codes != clusters[firms])).any():
        ids = list(panel.firm_columns)
        raise DataError(
            f"Whole {unit}s must nest in clusters, but {name!r} changes within "
            f"{count(len(np.unique(firms[moved])), unit)}. "
            f"Give each {unit} one cluster, as by "
            f"data[{name!r}] = data.groupby({ids!r})[{name!r}].transform('first').",
            rows=row_labels(column.index[moved]),
        )
    return pd.factorize(clusters, sort=True)[0]


def survey_edges(panel: Panel, present: Indices, last: bool) -> Iterator[Indices]:
    """Yield the rows at the end of each survey that stops early, or at the start of a late one.

    A survey is the firms that share a part of their id, such as the country, or that close their
    books on one side of New Year. `present` holds the caller's rows that are more than padding.
    """
    parts = panel.firm_columns if len(panel.firm_columns) > 1 else ()
    labels = [as_codes(panel.column(name)) for name in parts]
    if panel.closes_early is not None:
        labels.append(panel.unsorted(panel.closes_early, False).astype(int))
    if not labels:
        return
    times = pd.Series(panel.unsorted(panel.calendar, 0)[present] * (1 if last else -1))
    is_firms_edge = times == times.groupby(panel.unsorted(panel.firm_codes, -1)[present]).transform(
        "max"
    )
    for surveys in (codes[present] for codes in labels):
        at_edge: Mask = (
            (times == times.groupby(surveys).transform("max")) & (times < times.max())
        ).to_numpy()
        sizes, leaving = (np.bincount(surveys, x) for x in (at_edge, at_edge & is_firms_edge))
        for survey in np.flatnonzero((sizes >= _FIRMS_OF_A_SURVEY) & (leaving > 0.9 * sizes)):
            yield present[at_edge & (surveys == survey)]


@dataclass(frozen=True)
class Lag(Stored, tag="lag"):
    """A column's value some periods earlier, for use as an instrument.

    Parameters
    ----------
    column : column name
        The column to lag.
    periods : int, default 1
        How many periods back on the calendar; 0 is the current value.

    Examples
    --------
    >>> import prodfn as pf
    >>> spares = [pf.Lag("k"), pf.Lag("l", 2)]
    >>> spec = dict(output="y", free="l", state="k", proxy="m")
    >>> pf.ACF(pf.simulate.acf_panel(), **spec, instruments=spares).fit().j_test.df
    2
    """

    column: Column
    periods: int = 1

    def __post_init__(self) -> None:
        check_integer("periods", self.periods, 0)

    def __str__(self) -> str:
        return f"{self.column}[t-{self.periods}]" if self.periods else f"{self.column}[t]"


def as_lags(instruments: Columns | Lag | Iterable[Column | Lag]) -> tuple[Lag, ...]:
    """Read instruments, where a bare name stands for the column's current value."""
    return tuple(z if isinstance(z, Lag) else Lag(z, 0) for z in as_columns(instruments))


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Stored, tag="sample"):
    """The complete rows of a panel, sorted by firm and time, with their weights.

    An estimator reads its data from a sample: ``sample["k"]`` is a column. A bootstrap draw is the
    same sample with other firm weights, each the number of times that the firm was drawn.

    Attributes
    ----------
    firm : numpy.ndarray
        Each row's firm, numbered from zero.
    time : numpy.ndarray
        Each row's place on the calendar.
    step : int
        The distance in `time` that a lag spans.
    firm_weights : numpy.ndarray
        One weight for each firm. `weights` is this times each row's sampling weight.
    sampling_weights : numpy.ndarray or None
        One for each row, with a mean of one.
    clusters : numpy.ndarray or None
        Each firm's cluster, if the errors cluster by more than the firm.
    options : object
        What the estimator's `fit` was given beyond the usual arguments, such as quantiles.
    last_seen : numpy.ndarray
        For each firm, the last time that it is in business, even in a dropped row or another group.
    dropped : mapping
        The number of the caller's rows that are left out, by cause.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(firms=50, periods=3)
    >>> sample = pf.OLS(frame, output="y", free="l", state="k").sample
    >>> sample.matrix(["l", "k"]).shape, sample.lag_rows()[:4].tolist()
    ((150, 2), [-1, 0, 1, -1])
    """

    columns: Mapping[Column, Array]
    firm: Indices
    time: Indices
    step: int
    firm_weights: Array
    last_seen: Indices
    rows: Indices
    index: pd.Index
    dropped: Mapping[str, int]
    # The caller's rows, complete or not, that are more than padding.
    present: Indices
    sampling_weights: Array | None = None
    clusters: Indices | None = None
    options: object = None

    def __len__(self) -> int:
        return len(self.firm)

    def __getitem__(self, column: Column) -> Array:
        if isinstance(column, Lag):
            values = self[column.column]
            return self.lag(values, column.periods) if column.periods else values.copy()
        if column not in self.columns:
            raise SpecificationError(
                f"The model names no column {column!r}. {suggestion(column, list(self.columns))}"
            )
        return self.columns[column]

    def __repr__(self) -> str:
        return f"<Sample: {len(self):,} rows, {self.n_firms:,} firms>"

    @property
    def n_firms(self) -> int:
        """The number of firms."""
        return len(self.firm_weights)

    @cached_property
    def weights(self) -> Array:
        """Each row's weight: its firm's, times its own sampling weight."""
        weights = self.firm_weights[self.firm]
        return weights if self.sampling_weights is None else weights * self.sampling_weights

    @cached_property
    def firm_sizes(self) -> Array:
        """The mean sampling weight of each firm: how many firms it stands for."""
        if self.sampling_weights is None:
            return np.ones(self.n_firms)
        return np.bincount(self.firm, self.sampling_weights) / np.bincount(self.firm)

    @property
    def n_clusters(self) -> int:
        """The number of independent units: clusters, or else firms."""
        return self.n_firms if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def is_simple(self) -> bool:
        """Whether firms are a simple random sample, with neither weights nor clusters."""
        return self.sampling_weights is None and self.clusters is None

    @cached_property
    def first_rows(self) -> Indices:
        """The position of each firm's first row."""
        return run_starts(self.firm)

    @cached_property
    def periods(self) -> Indices:
        """Each row's period, numbered from zero in no particular order."""
        return pd.factorize(self.time)[0]

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Return digests by which a checkpoint knows this sample again."""
        clusters = () if self.clusters is None else self.clusters
        data = digest(self.firm, self.time, *self.columns.values())
        return {"the data": data, "weights": digest(self.weights), "clusters": digest(clusters)}

    def firms_that_vary(self, columns: Iterable[Column]) -> dict[Column, int]:
        """Count the firms that ever depart from each column's middle value: 1 for one's dummy."""
        counts = {}
        for name in columns:
            probe = np.sort(self[name][:: len(self) // 1000 + 1])
            differs = self[name] != probe[len(probe) // 2]
            sides = (np.logical_or.reduceat(x, self.first_rows) for x in (differs, ~differs))
            # The few may be on either side, if the column has only two values.
            is_binary = len(run_starts(probe)) <= 2
            counts[name] = min(int(side.sum()) for side in islice(sides, 1 + is_binary))
        return counts

    def reweighted(self, firm_weights: Array) -> Self:
        """Return the same rows with other firm weights."""
        return replace(self, firm_weights=firm_weights)

    def with_columns(self, columns: Mapping[Column, Array]) -> Self:
        """Return the same rows with more columns."""
        return replace(self, columns={**self.columns, **columns})

    def firm_weights_in(self, rows: Indices) -> Array:
        """Return each firm's total weight in some rows."""
        return np.bincount(self.firm[rows], self.weights[rows], self.n_firms)

    def of_firms(self, firms: Indices) -> Self:
        """Return the rows of these firms, numbered afresh, so that one listed twice is two."""
        sizes = np.diff(self.first_rows, append=len(self))[firms]
        rows = runs(self.first_rows[firms], sizes)
        weights = self.sampling_weights
        return replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            firm=np.repeat(np.arange(len(firms)), sizes),
            time=self.time[rows],
            firm_weights=np.ones(len(firms)),
            last_seen=self.last_seen[firms],
            rows=self.rows[rows],
            sampling_weights=None if weights is None else weights[rows],
            clusters=None,
        )

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the rows."""
        return self.weights @ values / self.weights.sum()

    def matrix(self, columns: Iterable[Column]) -> Array:
        """Return several columns side by side."""
        found = [self[column] for column in columns]
        return np.array(found).T if found else np.empty((len(self), 0))

    def lag_rows(self, periods: int = 1) -> Indices:
        """Find the same firm's row `periods` steps earlier on the calendar; -1 if it has none."""
        if periods == 1:
            return self._previous_rows.copy()
        return rows_before(self.firm, self.time, periods * self.step)

    @cached_property
    def _previous_rows(self) -> Indices:
        return rows_before(self.firm, self.time, self.step)

    def lag(self, values: Array, periods: int = 1) -> Array:
        """Return the values of `periods` steps earlier, with NaN where the firm has no such row."""
        earlier = self.lag_rows(periods)
        lagged = np.asarray(values, dtype=float).take(earlier, axis=0)
        lagged[earlier < 0] = np.nan
        return lagged

    def running_means(self, values: Array) -> Array:
        """Return the mean of each column over the firm's rows so far, this one included."""
        firsts, centred = self.first_rows[self.firm], values.T - values.mean(axis=0)[:, None]
        totals = np.cumsum(centred, axis=1)
        totals -= (totals - centred).take(firsts, axis=1)
        return (totals / (np.arange(1, len(self) + 1) - firsts)).T + values.mean(axis=0)

    def firm_sums(self, values: Array, rows: Indices | None = None) -> Array:
        """Add up each firm's rows, with their sampling weights but without the firm's weight.

        This is the derivative of a weighted total in the firm's weight. `values` may cover some
        `rows` only.
        """
        if (weights := self.sampling_weights) is not None:
            values = (values.T * (weights if rows is None else weights[rows])).T
        if rows is None:
            return np.add.reduceat(values.T, self.first_rows, axis=-1).T
        firms = self.firm.take(rows)
        if len(firms) > _FEW_ROWS and (firms[1:] >= firms[:-1]).all():
            sums, starts = np.zeros((values.shape[1], self.n_firms)), run_starts(firms)
            sums[:, firms[starts]] = np.add.reduceat(values.T, starts, axis=1)
            return sums.T
        return (
            np.array([np.bincount(firms, x, self.n_firms) for x in values.T], dtype=float)
            .reshape(-1, self.n_firms)
            .T
        )

    def cluster_sums(self, firm_values: Array) -> Array:
        """Add up rows of values, one for each firm, by cluster."""
        if self.clusters is None:
            return firm_values
        sums = np.zeros((self.n_clusters, *firm_values.shape[1:]))
        np.add.at(sums, self.clusters, firm_values)
        return sums

    def population_variance(self, contributions: Array, centred: bool = True) -> Array:
        """Return the variance of firms' summed contributions, were each sampled firm many.

        Estimators weight moments by its inverse. So whole weights give the estimate of repeated
        firms, and clusters change no estimate.
        """
        sizes = self.firm_sizes
        if centred:
            return sum_variance(contributions / sizes[:, None], self.firm_weights * sizes)
        scaled = contributions[kept := np.flatnonzero(self.firm_weights)]
        scaled *= np.sqrt(self.firm_weights / sizes)[kept, None]
        return scaled.T @ scaled

    def sampling_variance(self, contributions: Array, centred: bool = True) -> Array:
        """Return the variance of firms' summed contributions over samples, for tests."""
        if self.is_simple:
            return self.population_variance(contributions, centred)
        # With few clusters, centring makes tests reject far too often.
        sums = self.cluster_sums(contributions)
        return sums.T @ sums

    def to_frame(self, series: Mapping[str, Array]) -> pd.DataFrame:
        """Put arrays of row values on the caller's index, with NaN in the dropped rows."""
        table = np.full((len(series), len(self.index)), np.nan)
        for target, values in zip(table, series.values(), strict=True):
            target[self.rows] = values
        return pd.DataFrame(table.T, self.index, as_index(series), copy=False)


def rows_before(firm: Indices, time: Indices, distance: int) -> Indices:
    """Find each sorted row's predecessor at this distance in time; -1 if it has none."""
    if distance == 1:  # the usual case, where the lag can only be the previous row
        earlier = np.arange(-1, len(time) - 1)
        earlier[1:][(time[1:] - time[:-1] != 1) | (firm[1:] != firm[:-1])] = -1
        return earlier
    elapsed = time - time.min()
    keys = firm * (elapsed.max() + abs(distance) + 1) + elapsed
    found = np.minimum(np.searchsorted(keys, keys - distance), len(keys) - 1)
    return np.where(keys[found] == keys - distance, found, -1)


def present_rows(panel: Panel, logs: Sequence[Array]) -> Mask:
    """Mark the panel's sorted rows in which a firm is in business, given some of its logs.

    A firm with zero investment, or one missing input, is. One with nothing but zeros, in levels
    or in logs, is padding.
    """
    if not logs:
        return np.ones(len(panel), dtype=bool)
    present = np.any([np.isfinite(values) for values in logs], axis=0)
    many_zeros = presence.zero_rows(logs)
    if many_zeros.any() and not presence.is_index_base(many_zeros, panel.firm_codes):
        present &= ~many_zeros
    return present


def select_sample(
    panel: Panel,
    logs: Sequence[Column],
    numeric: Sequence[Column] = (),
    categorical: Sequence[Column] = (),
    weights: Column = None,
) -> Sample:
    """Keep the rows where all these columns are finite. Categories become whole-number codes."""
    columns = {name: as_numbers(panel.column(name))[panel.rows] for name in (*logs, *numeric)}
    for name in categorical:
        codes = panel.calendar if name == panel.time else as_codes(panel.column(name))[panel.rows]
        missing = (codes < 0) & (name != panel.time)
        columns[name] = np.where(missing, np.nan, codes)

    present = present_rows(panel, [columns[name] for name in logs])
    sampling = {} if weights is None else {weights: read_weights(panel, weights, present)}
    keep, dropped = _complete_rows(columns | sampling, present)
    if weights is not None:
        # A row of no weight may still be another's lag, so only whole firms are dropped.
        totals = np.bincount(panel.firm_codes, np.where(keep, sampling[weights], 0))
        if (weightless := keep & (totals[panel.firm_codes] == 0)).any():
            dropped[f"zero {weights}"] = int(weightless.sum())
            keep &= ~weightless
    dropped = panel.skipped | dropped
    if not keep.any():
        causes = ", ".join(f"{cause}: {number:,}" for cause, number in dropped.items())
        raise DataError(f"No row is complete in the model's columns ({causes}).")

    last_seen = np.zeros(panel.firm_codes[-1] + 1, dtype=np.int64) + panel.calendar.min()
    np.maximum.at(last_seen, panel.firm_codes[present], panel.calendar[present])
    if panel.seen_elsewhere is not None:
        last_seen = np.maximum(last_seen, panel.seen_elsewhere)

    firm_codes = panel.firm_codes[keep]
    is_first = np.zeros(len(firm_codes), dtype=bool)
    is_first[run_starts(firm_codes)] = True
    columns = {name: values[keep] for name, values in columns.items()}
    for values in columns.values():
        values.flags.writeable = False
    return Sample(
        columns=columns,
        firm=np.cumsum(is_first) - 1,
        time=panel.calendar[keep],
        step=panel.step,
        firm_weights=np.ones(int(is_first.sum())),
        last_seen=last_seen[firm_codes[is_first]],
        rows=panel.rows[keep],
        index=panel.index,
        dropped=dropped,
        present=panel.rows[present],
        sampling_weights=next((w[keep] / w[keep].mean() for w in sampling.values()), None),
    )


def _complete_rows(columns: Mapping[Column, Array], present: Mask) -> tuple[Mask, dict[str, int]]:
    """Mark the complete rows, and count each other row once, under its first fault."""
    keep = np.ones(len(present), dtype=bool)
    dropped = {}
    for name, values in columns.items():
        if np.isfinite(values).all():
            continue
        for cause, fault in (
            (f"missing {name}", np.isnan(values)),
            (f"log(0) in {name}", np.isneginf(values)),
            (f"infinite {name}", np.isposinf(values)),
        ):
            if number := int((fault & keep).sum()):
                dropped[cause] = number
                keep &= ~fault
    if number := int((keep & ~present).sum()):
        dropped["padding of zeros"] = number
    return keep & present, dropped
