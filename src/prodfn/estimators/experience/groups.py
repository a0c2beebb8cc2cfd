"""Learning rates by industry and by window of periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer
from prodfn.core.errors import DataError, IdentificationWarning, SpecificationError, warn
from prodfn.core.panel import Panel
from prodfn.core.parallel import map_in_batches
from prodfn.core.types import Column, Mask

if TYPE_CHECKING:
    from prodfn.estimators.experience.estimator import Experience


def learning_rates(
    model: Experience,
    point: Mapping[str, float],
    *,
    by: Column,
    window: int | None,
    n_jobs: int,
    progress: bool,
) -> pd.DataFrame:
    """Fit each group, and tabulate the learning rates."""
    splits, names = [], []
    if by is not None:
        splits.append(model.panel.groups(by))
        names.append(by)
    if window is not None:
        splits.append(_windows(model.panel, check_integer("window", window, 2)))
        names.append("first_period")
    if not splits:
        raise SpecificationError("Give by, window or both.")
    labels = list(product(*splits))
    run = partial(_fit_groups, model, point, splits)
    rows = map_in_batches(
        run, labels, batch_size=4, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    index = pd.MultiIndex.from_tuples(labels, names=names)
    columns = [
        "learning_rate",
        "std_error",
        "lower",
        "upper",
        *model.parameters,
        "pairs",
        "problem",
    ]
    table = pd.DataFrame(rows, index if len(names) > 1 else index.get_level_values(0), columns)
    if flagged := int((table["problem"] != "").sum()):
        warn(
            IdentificationWarning(
                f"{flagged} of {len(table)} groups failed or gave a warning. See column 'problem'."
            )
        )
    return table


def _windows(panel: Panel, length: int) -> dict[Any, Mask]:
    """Mark the rows of each run of `length` periods, by the time at which it starts."""
    span = (length - 1) * panel.step
    times, firsts = np.unique(panel.calendar, return_index=True)
    if times[0] + span > times[-1]:
        raise SpecificationError(f"window is {length}, which is longer than the panel.")
    labels = panel.column(panel.time).iloc[panel.rows[firsts]]
    windows = {}
    for label, start in zip(labels, times[times + span <= times[-1]], strict=False):
        windows[label] = np.zeros(len(panel.index), dtype=bool)
        windows[label][panel.rows] = (panel.calendar >= start) & (panel.calendar <= start + span)
    return windows


def _fit_groups(
    model: Experience,
    point: Mapping[str, float],
    splits: Sequence[Mapping[Any, Mask]],
    labels: Sequence[tuple[Any, ...]],
) -> list[list[Any]]:
    rows = []
    for label in labels:
        chosen = np.all([split[key] for split, key in zip(splits, label, strict=True)], axis=0)
        try:
            results = model.subset(pd.Series(chosen, model.panel.index))._quiet_fit(**point)
        except DataError as error:
            rows.append([*[np.nan] * (4 + len(model.parameters)), 0, str(error)])
            continue
        rate = results.auxiliary.loc["learning_rate", ["estimate", "std_error", "lower", "upper"]]
        problem = " ".join(map(str, results.warnings))
        rows.append([*rate, *results.params, results.n_pairs, problem])
    return rows
