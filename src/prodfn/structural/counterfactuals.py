"""Run scenarios at draws of the estimates, for any estimated model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    SpecificationError,
    collecting,
)
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array
from prodfn.report.summary import carrying

BENCHMARK = "benchmark"


def check_changes(scenarios: Any, example: str, lead: str = "") -> None:
    """Refuse scenarios that are not plain changes of parameters, by label."""
    is_plain = isinstance(scenarios, Mapping) and BENCHMARK not in scenarios
    if not (is_plain and all(isinstance(x, Mapping) for x in scenarios.values())):
        raise SpecificationError(
            f"{lead}scenarios must map each label but {BENCHMARK!r} to its changes, as in "
            f"{example}."
        )


class _Unreadable:
    """Stands in for a field, and fails whatever reads it."""

    def _fail(self, *_: Any) -> Any:
        raise LookupError

    __bool__ = __eq__ = __getattr__ = _fail
    __hash__ = object.__hash__  # to be the key of a cache is not to be read


def refuse_unread(label: Any, usual: Any, changed: Any, numbers: Callable[[Any], Any]) -> None:
    """Refuse a scenario that changes a field which the model's `numbers` never read.

    Its effect would be exactly zero, with an interval of no width.
    """
    for name, value in changed.parameters.items() if type(changed) is type(usual) else ():
        if np.array_equal(value, old := getattr(usual, name)):
            continue
        blinded = copy.copy(changed)
        object.__setattr__(blinded, name, _Unreadable())
        try:
            numbers(blinded)
            is_unread = np.array_equal(
                numbers(changed), numbers(changed.replace(**{name: old})), equal_nan=True
            )
        except Exception:  # the field is read, in whatever way failed
            continue
        if is_unread:
            raise SpecificationError(
                f"Scenario {label!r} changes {name!r}, which nothing in {type(changed).__name__} "
                "reads, so it could have no effect. Use that field in your own methods, or change "
                "another."
            )


def with_changes(outcomes: pd.DataFrame, usual: pd.Series, relative: bool) -> pd.DataFrame:
    """Stack each scenario's column of outcomes beside its changes from the benchmark's."""
    changes = outcomes.sub(usual, axis=0).div(usual if relative else 1, axis=0)
    return pd.DataFrame({"estimate": outcomes.unstack(), "change": changes.unstack()})


def with_limits(
    table: pd.DataFrame,
    table_at: Callable[[Any], pd.DataFrame],
    points: Sequence[Any],
    level: float,
    seed: int,
    checkpoint: FileName | None,
    rule: str = "weibull",
    **running: Any,
) -> pd.DataFrame:
    """Add limits to a table `with_changes`, from the same table at each draw of the estimates.

    Weibull's `rule` for quantiles keeps the level with few draws.
    """
    resumable = Resumable(checkpoint, lambda: {"seed": seed, "the scenarios": table.to_numpy()})
    run = partial(_tables, table_at)
    found = map_in_batches(run, points, label="Draws", resumable=resumable, **running)
    draws = DrawSet.of_outcomes(found)
    unknown = [table.to_numpy() * float("nan")] * 2
    lower, upper = draws.limits(level, rule) if len(draws.good) else unknown
    table = table.assign(change_lower=lower[:, 1], change_upper=upper[:, 1])
    table.insert(1, "lower", lower[:, 0])
    table.insert(2, "upper", upper[:, 0])
    lacking = draws.warnings("Try a smaller change.", "draws lack some scenario's equilibrium")
    return carrying(table, lacking)


def mark(table: pd.DataFrame, brief: str, warning: IdentificationWarning) -> None:
    """Give a warning, and put it briefly in the table's corner, where a reader will see it."""
    table.columns.name = table.attrs["warning"] = brief
    carrying(table, [warning])


def _tables(table_at: Callable[[Any], pd.DataFrame], points: Sequence[Any]) -> list[Array | None]:
    found: list[Array | None] = []
    for point in points:
        try:
            # The solution at the estimates has given any warning that the draws would repeat.
            with collecting():
                found.append(table_at(point).to_numpy())
        except (EstimationError, SpecificationError):
            found.append(None)
    return found
