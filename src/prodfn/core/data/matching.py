"""Bring results back to a frame by firm and period, whatever has been done to it since the fit."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from prodfn.core.data.columns import joint_codes, parse_numbers, plain_labels, row_labels
from prodfn.core.errors import DataError, DataWarning, count_rows, listing, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import ALIKE_IN_ROWS, CHANGED_OUTPUT, UNLIKE_IN_FIRMS
from prodfn.core.types import Array, Column, Indices, Mask

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)

_TAG = "prodfn"
_FINGERPRINT_ROWS = 200
_FEWEST_PAIRS, _PROBED_PAIRS = 200, 5000


@dataclass(frozen=True, eq=False, repr=False)
class RowKeys(Stored, tag="row_keys"):
    """The firm and period of each row of a frame, and how to read another frame like it.

    `labels` holds an array for each of `names`: the firm's columns, and then the time. `present`
    marks the rows that are no padding. `output` is the model's, with its name, to check a
    match by. `weights` are the model's sampling weights, which averages over rows take too.
    """

    names: tuple[Column, ...]
    labels: tuple[Any, ...]
    index: pd.Index
    step: int | None
    waves: tuple[Any, ...] | None
    present: Mask
    output: tuple[Column, Array] | None = None
    weights: Array | None = None

    @cached_property
    def fingerprint(self) -> str:
        """A digest of a spread of the rows, which changes when they are sorted or trimmed."""
        spread = slice(None, None, len(self.index) // _FINGERPRINT_ROWS + 1)
        cells = [str(x).removesuffix(".0") for each in self.labels for x in each[spread].tolist()]
        return hashlib.sha256(repr((len(self.index), cells)).encode()).hexdigest()[:16]

    def positions_of(self, other: "RowKeys") -> Indices:
        """Find each of the other frame's rows here; -1 where there is no such firm and period."""
        if len(other.names) != len(self.names):
            raise DataError(
                f"The fit tells firms apart by {listing(self.names[:-1])}, and this panel by "
                f"{listing(other.names[:-1])}. Use the same columns."
            )
        # The firm's columns may be listed in another order.
        theirs = dict(zip(other.names, other.labels, strict=True))
        labels = [*map(theirs.get, self.names)] if set(theirs) == set(self.names) else other.labels
        codes = joint_codes([*map(shared_codes, self.labels, labels)])
        own, wanted = np.split(codes, [len(self.index)])
        positions = np.full(codes.max() + 2, -1)
        # An empty row may repeat the firm and period of a real one, so real ones are written last.
        for rows in (np.flatnonzero(own >= 0), np.flatnonzero((own >= 0) & self.present)):
            positions[own[rows]] = rows
        return positions[wanted]


def shared_codes(first: Any, second: Any) -> Indices:
    """Number the values of two arrays alike, even if one holds numbers and the other text."""
    (left, ours), (right, theirs) = (pd.factorize(pd.Series(each)) for each in (first, second))
    if ours.dtype.kind in "iu" and ours.dtype == theirs.dtype:
        ranks = pd.factorize(ours.append(theirs))[0]
    else:
        ranks = pd.factorize(plain_labels([*ours.tolist(), *theirs.tolist()]))[0]
    ranks = np.append(ranks, -1)
    return ranks[np.concatenate([left, np.where(right < 0, -1, right + len(ours))])]


@dataclass(frozen=True, eq=False)
class Match:
    """Where each row of a frame is among the rows of a fit; -1 where it is not."""

    positions: Indices
    warnings: tuple[DataWarning, ...] = ()

    def take(self, values: Any, missing: Any = np.nan) -> Array:
        """Return the fit's values in the frame's order."""
        return np.where(self.positions >= 0, np.asarray(values)[self.positions], missing)

    def weights(self, fitted: RowKeys | None) -> Array | None:
        """Return the fit's sampling weights in the frame's order, if it has any."""
        return None if fitted is None or fitted.weights is None else self.take(fitted.weights)


def match_rows(fitted: RowKeys, frame: RowKeys, output: Array | None) -> Match:
    """Match a frame's rows with those of a fit. `output` is the frame's column of that name."""
    known = None if fitted.output is None or output is None else fitted.output[1]
    positions = fitted.positions_of(frame)
    if known is not None and np.array_equal(known, output, equal_nan=True):  # type: ignore[arg-type]
        # The same outputs in the same order are the same rows, even under new labels.
        return Match(np.arange(len(known)))
    lacking = frame.present & (positions < 0)
    keys = f"{listing(frame.names[:-1])} and {frame.names[-1]!r}"
    if lacking.sum() == frame.present.sum():
        ours, theirs = (_first_row(each) for each in (fitted, frame))
        raise DataError(
            f"No row of the frame matches a row of the fit by {keys}: the fit has {ours}, and the "
            f"frame {theirs}. Spell firms and periods as they were when you fitted, or fit again."
        )
    found, warnings = Match(positions), []
    if lacking.any():
        warnings.append(
            DataWarning(
                f"{count_rows(lacking)} of the frame match no row of the fit by {keys}, and get no "
                "value.",
                rows=row_labels(frame.index[lacking]),
                remedy="Drop them, or fit again with them.",
            )
        )
    if fitted.output and known is not None and _differs(found.take(known), output, frame):
        warnings.append(
            DataWarning(
                f"Column {fitted.output[0]!r} differs from the fit's in most rows that match by "
                f"{keys}.",
                remedy="If firms or periods were renumbered after the fit, these are the wrong "
                "rows: restore the labels, or fit again.",
            )
        )
    return replace(found, warnings=tuple(warnings))


def _first_row(keys: RowKeys) -> str:
    row = int(keys.present.argmax())
    return f"({listing(each[row : row + 1].tolist()[0] for each in keys.labels)})"


def _differs(then: Array, now: Any, frame: RowKeys) -> bool:
    """Tell whether a column has changed by more than a deflator or a unit of money explains."""
    both = np.isfinite(then) & np.isfinite(now)
    if both.sum() < 2:
        return False
    changes = pd.Series(now[both] - then[both])
    changes -= changes.groupby(pd.factorize(pd.Series(frame.labels[-1]))[0][both]).transform(
        "median"
    )
    return bool(changes.abs().median() > CHANGED_OUTPUT * then[both].std())


@dataclass(frozen=True, eq=False)
class Levels:
    """For productivity from several fits: each row's group, and its chain of linked windows."""

    by: Sequence[Column]
    groups: Array
    chains: Array


class Attachment(str):
    """An object to keep in `attrs`, which pandas copies in every operation, and writes to files.

    It is mere text to anything but prodfn: copies are free, and no file gets firms' data by it.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str.__str__(self),)


class Origin(Attachment):
    """What a Series remembers of its fit. Its text is the fingerprint of the fit's rows."""

    keys: RowKeys
    values: pd.DataFrame
    levels: Levels | None
    # The results that gave it, whose warnings go with it.
    source: Any

    def own_values(self, name: Column) -> pd.Series:
        """Return the fit's values under this name, or else its first."""
        names = list(self.values)
        return self.values.iloc[:, names.index(name) if name in names else 0]

    def moved(self, series: pd.Series, found: Match, keys: RowKeys) -> pd.Series:
        """Let a Series that was matched to another frame remember that frame's rows."""
        levels, own = self.levels, found.take(self.own_values(series.name))
        if levels is not None:
            levels = Levels(levels.by, found.take(levels.groups), found.take(levels.chains))
        output = self.keys.output and (self.keys.output[0], found.take(self.keys.output[1]))
        present = np.where(found.positions >= 0, found.take(self.keys.present, False), keys.present)
        moved = tagged(
            pd.Series(own, series.index, name=series.name),
            replace(keys, present=present, output=output, weights=found.weights(self.keys)),
            levels,
            self.source,
        )
        moved.iloc[:] = series.to_numpy()
        return moved


def tagged(
    values: Labelled, keys: RowKeys | None, levels: Levels | None = None, source: Any = None
) -> Labelled:
    """Return a copy of a fit's rows that remembers their firms and periods."""
    copy = values.copy()
    if keys is not None:
        origin = copy.attrs[_TAG] = Origin(keys.fingerprint)
        origin.keys, origin.values, origin.levels = keys, pd.DataFrame(values), levels
        origin.source = source
    return copy


def origin_of(values: Any) -> Any:
    """Return the `Origin` of a Series; its bare fingerprint if it was saved since; or None."""
    return getattr(values, "attrs", {}).get(_TAG)


def source_of(values: Any) -> Any:
    """Return the results that a Series came from, if it still knows them."""
    return getattr(origin_of(values), "source", None)


def follow(series: pd.Series, origin: Origin, found: Match, index: pd.Index) -> Array:
    """Return a fit's Series in a frame's order, after whatever its owner has done to it.

    Its labels are either still the fit's, or by now the frame's. Where the two readings differ,
    the one counts that keeps the fit's values or their order, as scaling and clipping do. Failing
    that, the Series must have the fit's very index.
    """
    values, own = parse_numbers(series)[0], origin.own_values(series.name)
    expected = found.take(own)
    readings = []
    if (by_fit := _on_labels(values, series.index, origin.keys.index)) is not None:
        readings.append(found.take(by_fit))
    if (by_frame := _on_labels(values, series.index, index)) is not None:
        readings.append(by_frame)
    for reading in readings:
        known = ~np.isnan(reading)
        is_whole = known.sum() >= max(
            1, *((~np.isnan(x) & ~np.isnan(expected)).sum() for x in readings)
        )
        if is_whole and np.array_equal(reading[known], expected[known]):
            return reading
    if len(readings) == 2 and np.array_equal(readings[0], readings[1], equal_nan=True):
        is_shuffled = np.isin(values[~np.isnan(values)], own).all()
        if is_shuffled and _agreement(readings[0], expected) <= 0.5:
            warn(
                DataWarning(
                    f"The Series {series.name!r} holds its fit's values in other rows.",
                    remedy="Unless you shuffled it on purpose, pass it as the fit gave it.",
                )
            )
        return readings[0]
    chosen = [reading for reading in readings if _keeps_order(reading, expected)]
    if len(chosen) != 1:
        is_fits = by_fit is not None and series.index.is_(own.index)
        chosen = readings[:1] if is_fits or (by_fit is None and readings) else []
    # A reading that is unlike the fit's values is refused, whatever its labels say.
    if chosen and _agreement(chosen[0], expected) > 0.5:
        return chosen[0]
    raise DataError(
        f"The Series {series.name!r} came from a fit, but has changed since, and its index no "
        "longer tells which rows it belongs to. Pass it as the fit gave it, or put "
        "panel.match(series) in the frame before you change it."
    )


def order_warnings(series: pd.Series, rows: Indices, firms: Indices) -> Iterator[DataWarning]:
    """Point out a Series whose neighbours are alike, but not within this frame's firms."""
    values = parse_numbers(series)[0]
    same_firm = np.flatnonzero(np.diff(firms) == 0)[:: len(rows) // _PROBED_PAIRS + 1]
    neighbours = np.arange(0, len(values) - 1, len(rows) // _PROBED_PAIRS + 1)
    if len(same_firm) < _FEWEST_PAIRS or (np.diff(rows) > 0).all():
        return
    within = _agreement(values[rows[same_firm]], values[rows[same_firm + 1]])
    across = _agreement(values[neighbours], values[neighbours + 1])
    if within < UNLIKE_IN_FIRMS and across > ALIKE_IN_ROWS:
        yield DataWarning(
            f"The Series {series.name!r} is matched by its index alone, and its values seem to "
            "follow another order than the frame's.",
            remedy="If the frame was sorted and re-indexed since, put "
            "panel.match(results.productivity) in it, and derive the Series from that.",
        )


def _on_labels(values: Array, labels: pd.Index, wanted: pd.Index) -> Array | None:
    if labels.equals(wanted):
        return values
    if not (labels.is_unique and wanted.is_unique and labels.nlevels == wanted.nlevels):
        return None
    positions = labels.get_indexer(wanted)
    return Match(positions).take(values) if (positions >= 0).any() else None


def _keeps_order(values: Array, expected: Array) -> bool:
    """Tell whether values never fall, or never rise, as the expected ones rise."""
    both = pd.DataFrame({"expected": expected, "values": values}).dropna()
    ordered = both.sort_values("expected")["values"]
    return len(both) > 2 and (ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing)


def _agreement(values: Array, expected: Array) -> float:
    """Return the size of the rank correlation, or zero where there is none."""
    both = pd.DataFrame({"values": values, "expected": expected}).dropna().rank()
    return abs(np.nan_to_num(both.corr().iloc[0, 1])) if len(both) > 2 else 0.0
