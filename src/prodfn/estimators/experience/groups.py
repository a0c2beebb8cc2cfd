"""Learning rates and bounds by industry and by window of periods."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.groups import split_rows
from prodfn.core.errors import DataError, IdentificationWarning, published, warn
from prodfn.core.jobs.fingerprints import digest, spelled
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.experience.bounds import Bounds, Model


def learning_rates(model: Model, point: Mapping[str, Any], **grouping: Any) -> pd.DataFrame:
    """Fit each group, and tabulate the learning rates."""
    columns = ["learning_rate", "std_error", "lower", "upper", *model._problem.parameters]
    failed_row = dict.fromkeys(columns, np.nan) | {"pairs": 0}
    return _by_group(model, partial(_rate_row, point), failed_row, **grouping)


def group_bounds(model: Model, box: Array, reject: float | None, **grouping: Any) -> pd.DataFrame:
    """Bound each group's elasticities."""
    failed_row: dict[Column, Any] = {
        f"{name} {side}": np.nan
        for name in model._problem.parameters
        for side in ("lower", "upper")
    }
    return _by_group(model, partial(_bounds_row, box, reject), failed_row, **grouping)


def _rate_row(point: Mapping[str, Any], model: Model) -> list[Any]:
    results = model._problem.fit(**point)
    rate = results.auxiliary.loc["learning_rate", ["estimate", "std_error", "lower", "upper"]]
    return [*rate, *results.params, results.n_pairs, " ".join(map(published, results.warnings))]


def _bounds_row(box: Array, reject: float | None, model: Model) -> list[Any]:
    bounds = Bounds(model, box, reject)
    return [*bounds.table.to_numpy().ravel(), " ".join(map(published, bounds.warnings))]


def _by_group(
    model: Model,
    row_of: Callable[[Model], list[Any]],
    failed_row: Mapping[Column, Any],
    *,
    by: Column,
    window: int | None,
    checkpoint: FileName | None,
    **running: Any,
) -> pd.DataFrame:
    groups, problem = split_rows(model.panel, by, window), model._problem
    warn(*dict.fromkeys([*groups.warnings, *problem.data_warnings()]))
    run = partial(_rows, model, row_of, list(failed_row.values()))

    def arguments() -> dict[str, Any]:
        histories = problem.data.histories
        stocks = digest(histories.output, histories.given, histories.age, problem.data.usable)
        options = spelled([type(model), problem.method, problem.motion_degree, row_of])
        known = problem.data.sample.fingerprints() | {"groups": digest(*groups.rows)}
        return known | {"the options": options, "the stocks": stocks}

    job = Resumable(checkpoint, arguments, numbers_of=lambda row: row[:-1])
    rows = map_in_batches(run, groups.rows, batch_size=4, label="Groups", resumable=job, **running)
    table = pd.DataFrame(rows, groups.labels, [*failed_row, "problem"])
    if flagged := int((table["problem"] != "").sum()):
        warn(
            IdentificationWarning(
                f"{flagged} of {len(table)} groups failed or gave a warning.",
                remedy="See column 'problem'.",
            )
        )
    return table


def _rows(
    model: Model,
    row_of: Callable[[Model], list[Any]],
    failed_row: list[Any],
    groups: Sequence[Indices],
) -> list[list[Any]]:
    rows = []
    for positions in groups:
        chosen = np.isin(np.arange(len(model.panel.index)), positions)
        try:
            rows.append(row_of(model.subset(pd.Series(chosen, model.panel.index))))
        except DataError as error:
            rows.append([*failed_row, published(error)])
    return rows
