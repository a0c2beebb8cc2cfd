"""Learning rates by industry and by window of periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, IdentificationWarning, warn
from prodfn.core.groups import split_rows
from prodfn.core.parallel import map_in_batches
from prodfn.core.types import Column, Indices

if TYPE_CHECKING:
    from prodfn.estimators.experience.estimator import Experience


def learning_rates(
    model: Experience,
    point: Mapping[str, Any],
    *,
    by: Column,
    window: int | None,
    n_jobs: int,
    progress: bool,
) -> pd.DataFrame:
    """Fit each group, and tabulate the learning rates."""
    groups = split_rows(model.panel, by, window)
    for warning in groups.warnings:
        warn(warning)
    run = partial(_fit_groups, model, point)
    rows = map_in_batches(
        run, groups.rows, batch_size=4, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    columns = [
        "learning_rate",
        "std_error",
        "lower",
        "upper",
        *model.parameters,
        "pairs",
        "problem",
    ]
    table = pd.DataFrame(rows, groups.labels, columns)
    if flagged := int((table["problem"] != "").sum()):
        warn(
            IdentificationWarning(
                f"{flagged} of {len(table)} groups failed or gave a warning. See column 'problem'."
            )
        )
    return table


def _fit_groups(
    model: Experience, point: Mapping[str, Any], groups: Sequence[Indices]
) -> list[list[Any]]:
    rows = []
    for positions in groups:
        chosen = np.isin(np.arange(len(model.panel.index)), positions)
        try:
            results = model.subset(pd.Series(chosen, model.panel.index))._quiet_fit(**point)
        except DataError as error:
            rows.append([*[np.nan] * (4 + len(model.parameters)), 0, str(error)])
            continue
        rate = results.auxiliary.loc["learning_rate", ["estimate", "std_error", "lower", "upper"]]
        problem = " ".join(map(str, results.warnings))
        rows.append([*rate, *results.params, results.n_pairs, problem])
    return rows
