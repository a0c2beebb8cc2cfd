"""Fit any estimator by industry, or by rolling windows of periods."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.group_results import GroupResults, has_failed, status_warnings
from prodfn.core.arguments import as_columns
from prodfn.core.data.columns import parse_numbers
from prodfn.core.data.groups import split_rows
from prodfn.core.data.matching import RowKeys
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, present_rows
from prodfn.core.errors import (
    DataError,
    EstimationError,
    SpecificationError,
    as_warning,
    collecting,
    warn,
)
from prodfn.core.jobs.checkpoint import checkpointing, digest, spelled
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.legacy import stored_failure
from prodfn.core.types import Columns, Indices
from prodfn.estimators.roots import is_following, within

_LOG_ROLES = ("output", "free", "flexible", "state", "labour", "capital", "proxy")


def fit_by_group(
    estimator: Callable[..., Any],
    panel: Panel | pd.DataFrame,
    *,
    by: Columns = None,
    window: int | None = None,
    fit: Mapping[str, Any] | None = None,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: FileName | None = None,
    **specification: Any,
) -> GroupResults:
    """Fit a model in each group. One that fails is flagged, and does not stop the others.

    Parameters
    ----------
    estimator : class
        Such as `ACF`, or your own.
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    by : column name or list of them, optional
        Rows without a value are in no group, and are counted. A firm that moves to another group
        has not exited.
    window : int, optional
        Fit each run of this many periods.
    fit : mapping, optional
        Arguments of the estimator's `fit`, such as ``{"se": "bootstrap"}``.
    n_jobs, progress
        As in `Estimator.fit`.
    checkpoint : file name, optional
        Save the progress here. The same call then resumes after an interruption. The file
        holds each group's pickled results.
    **specification
        Arguments of the estimator.

    Returns
    -------
    GroupResults

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel()
    >>> frame["industry"] = frame.index.get_level_values("firm") % 2
    >>> spec = dict(output="y", free="l", state="k", proxy="m")
    >>> pf.fit_by_group(pf.ACF, frame, by="industry", **spec).params.round(1)
                l    k
    industry
    0         0.6  0.4
    1         0.6  0.4
    """
    if fit and "checkpoint" in fit:
        raise SpecificationError(
            "The groups cannot share a fit's file. Use fit_by_group(checkpoint=...)."
        )
    panel = _with_presence(as_panel(panel), specification)
    groups = split_rows(panel, by, window)
    run = partial(_fit_groups, estimator, specification, {**(fit or {}), "progress": False})
    parts = [panel.take(positions) for positions in groups.rows]
    arguments = partial(_arguments, estimator, panel, groups.rows, specification, dict(fit or {}))
    n_jobs = 1 if is_following() else n_jobs
    # A checkpoint belongs to its size of batch.
    size = 5 if checkpoint is not None else min(max(len(parts) // 20, 5), 25)
    running = dict[str, Any](n_jobs=n_jobs, progress=progress, label="Groups", batch_size=size)
    with checkpointing(checkpoint, "Groups") as kept:
        resumable = Resumable(kept, arguments, _numbers, pickles=True)
        fits = map_in_batches(
            run, [*zip(groups.labels, parts, strict=True)], resumable=resumable, **running
        )
    fits = [*map(stored_failure, fits)]
    if all(has_failed(each) and str(each) == str(fits[0]) for each in fits):
        raise DataError().replace(**vars(fits[0]))
    middles = [
        (part.calendar.min() + part.calendar.max()) / 2 if len(part) else 0 for part in parts
    ]
    distances = [
        np.abs(part.calendar - middle) for part, middle in zip(parts, middles, strict=True)
    ]
    keys = _keys(panel, groups.rows, fits, specification)
    dropped, lag = tuple(groups.dropped.items()), panel.describe_lag()
    placed = groups.labels, fits, groups.rows, distances, panel.index
    warn(*groups.warnings, *(flagged := tuple(status_warnings(groups.labels, fits))))
    warnings = (*groups.warnings, *(kept.doubts if kept else ()), *flagged)
    return GroupResults(*placed, keys, dropped, lag, warnings, _has_windows=window is not None)


def _arguments(
    estimator: Any,
    panel: Panel,
    rows: Sequence[Indices],
    specification: Mapping[str, Any],
    fit: Mapping[str, Any],
) -> dict[str, Any]:
    """Fingerprint all that the fits depend on."""
    given = [
        x
        for value in {**specification, **fit}.values()
        for x in (value if isinstance(value, list | tuple | dict) else [value])
    ]
    names = [x.column if isinstance(x, Lag) else x for x in given]
    columns = [panel.column(x) for x in names if isinstance(x, str | int) and panel.has_column(x)]
    read = {name for name in _leaves([specification, fit]) if panel.has_column(name)}
    if not _is_ours(estimator):
        read = set(panel.names)  # a user's own code may read any column
    ids = (panel.column(name) for name in (*panel.firm_columns, panel.time))
    options = (
        _beyond_defaults(estimator, specification),
        _beyond_defaults(getattr(estimator, "fit", dict), fit),
    )
    return {
        "the data": digest(panel.firm_codes, panel.calendar, *columns),
        "groups": digest(*rows),
        "the estimator": spelled(estimator),
        "the options": digest([spelled([*options, panel.step])]),
        "the columns": digest(*map(panel.column, sorted(read, key=str))),
        "the labels": digest(*map(panel.index.get_level_values, range(panel.index.nlevels)), *ids),
    }


def _leaves(option: Any) -> Iterator[Any]:
    """Yield whatever in an option could be the name of a column."""
    if isinstance(option, Collection) and not isinstance(option, str | pd.DataFrame):
        for part in option.items() if isinstance(option, Mapping) else option:
            yield from _leaves(part)
    elif isinstance(option, Lag | str | int | np.integer):
        yield option.column if isinstance(option, Lag) else option


def _beyond_defaults(function: Any, options: Mapping[str, Any]) -> dict[str, str]:
    """Spell the options that change a result. One at its default may be given or left out."""
    usual = dict[str, Any]()
    with suppress(TypeError, ValueError):
        usual |= {name: x.default for name, x in inspect.signature(function).parameters.items()}
    texts = {
        name: spelled(options[name]) for name in sorted(options.keys() - {"n_jobs", "progress"})
    }
    return {name: text for name, text in texts.items() if text != spelled(usual.get(name, ...))}


def _numbers(fit: Any) -> Any:
    return has_failed(stored_failure(fit)) or [fit.params.to_numpy(), fit.std_errors.to_numpy()]


def _with_presence(panel: Panel, specification: Mapping[str, Any]) -> Panel:
    """Tell padding by the columns that the model names, rather than by all of the frame's."""
    names = [name for role in _LOG_ROLES for name in as_columns(specification.get(role))]
    if len(names) < 2 or not all(map(panel.has_column, names)):
        return panel
    logs = [parse_numbers(panel.column(name))[0][panel.rows] for name in names]
    present = present_rows(panel, logs)
    return panel.with_presence(present) if present.any() else panel


def _keys(
    panel: Panel, rows: Sequence[Indices], fits: Sequence[Any], specification: Mapping[str, Any]
) -> RowKeys:
    """Return the panel's keys, with the rows that each fit found to be more than padding."""
    present = panel.unsorted(panel.measured, False)
    for positions, fit in zip(rows, fits, strict=True):
        if (keys := getattr(fit, "row_keys", None)) and len(keys.present) == len(positions):
            present[positions] = keys.present
    return panel.keys_seen(
        np.flatnonzero(present), specification.get("output"), specification.get("weights")
    )


def _fit_groups(
    estimator: Callable[..., Any],
    specification: Mapping[str, Any],
    options: Mapping[str, Any],
    groups: Sequence[tuple[Any, Panel]],
) -> list[Any]:
    fits: list[Any] = []
    for label, panel in groups:
        try:
            with collecting(), within(label):
                if not len(panel):
                    raise DataError("No rows.")
                fits.append(estimator(panel, **specification).fit(**options))
        except (DataError, EstimationError, np.linalg.LinAlgError) as error:
            fits.append(as_warning(error))
    return fits


def _is_ours(estimator: Any) -> bool:
    return isinstance(estimator, type) and estimator.__module__.startswith("prodfn.")
