"""Place rows on the waves of a survey, which count as consecutive however far apart they are."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.calendar.column import Calendar, TimeColumn
from prodfn.core.data.columns import plain_labels
from prodfn.core.errors import DataError, SpecificationError, count_rows, listing
from prodfn.core.types import Array


def read_waves(waves: Iterable[Any], step: int | None) -> tuple[Any, ...]:
    """Check the argument `waves`."""
    if step is not None:
        raise SpecificationError("Give waves or step, not both: listed waves are one step apart.")
    if isinstance(waves, str) or not isinstance(waves, Iterable):
        raise SpecificationError(
            f"waves must list the time column's values in order, as in [2009, 2013, 2019], not "
            f"{waves!r}."
        )
    listed = pd.Index(sorted(waves) if isinstance(waves, set | frozenset) else list(waves))
    if not len(listed) or listed.hasnans or plain_labels(listed).duplicated().any():
        raise SpecificationError(f"waves must list each wave once, not {listed.tolist()!r}.")
    if listed.dtype.kind in "iufM" and not runs_forward(listed.to_numpy()):
        raise SpecificationError(
            f"waves must run from the earliest to the latest: use {sorted(listed.tolist())!r}."
        )
    return tuple(listed.tolist())


def runs_forward(times: Array) -> bool:
    """Tell whether times rise, but for one fall at the turn of a century, as from 99 to 0."""
    falls = int((times[1:] < times[:-1]).sum())
    return not falls or (falls == 1 and times.dtype.kind != "M" and times[-1] < times[0] / 2)


def on_waves(time: TimeColumn, waves: tuple[Any, ...], years: Any = None) -> Calendar:
    """Find each row's wave by its value, or else by its year in `years`."""
    listed = pd.Index(plain_labels(waves))
    places = listed.get_indexer(plain_labels(time.values))[time.codes]
    if years is not None and (places < 0).all():
        places = listed.get_indexer(years.astype(str))
    if (places < 0).any():
        unlisted = np.bincount(time.codes, places < 0, len(time.values)) > 0
        raise DataError(
            f"Time column {time.name} holds values that waves does not list, in "
            f"{count_rows(unlisted[time.codes])}. Add {listing(time.values[unlisted].tolist())} to "
            "waves, or drop those rows.",
            rows=time.offending(unlisted),
        )
    return Calendar(places.astype(np.int64), "wave", f"the waves {listing(waves, most=8)}")
