"""The one driver of counterfactuals: scenarios at the estimates, and at draws of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_level
from prodfn.core.data.resampling import check_draws
from prodfn.core.errors import (
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    collecting,
    inherited,
)
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array
from prodfn.report.summary import carrying

BENCHMARK = "benchmark"


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment(ABC):
    """A user's `scenarios` around an estimated model, and the `outcome` to read from each, if any.

    A model writes how to draw its estimates, and how to solve at a draw.
    """

    scenarios: Any
    outcome: Callable[[Any], Any] | None

    batch_size: ClassVar[int] = 5

    @abstractmethod
    def draws(self, number: int, seed: int) -> Sequence[Any]:
        """Return draws of all that was estimated."""

    @abstractmethod
    def outcomes(self, draw: Any = None) -> tuple[pd.DataFrame, pd.Series]:
        """Return each scenario's outcomes as a column, and the benchmark's. None is the fit."""

    @property
    def quantile_rule(self) -> str:
        """NumPy's method for the limits. Weibull's keeps the level with few draws."""
        return "weibull"

    def caveat(self) -> tuple[str, ProdfnWarning] | None:
        """Return what casts doubt on the table: a few words for its corner, and a warning."""
        return None

    def table(self, relative: bool, draw: Any = None) -> pd.DataFrame:
        """Stack the scenarios' outcomes beside their changes from the benchmark's."""
        outcomes, usual = self.outcomes(draw)
        changes = outcomes.sub(usual, axis=0).div(usual if relative else 1, axis=0)
        return pd.DataFrame({"estimate": outcomes.unstack(), "change": changes.unstack()})

    def marked(self, table: pd.DataFrame, of_fit: Iterable[ProdfnWarning]) -> pd.DataFrame:
        """Give any caveat, where a reader of the table will see it, and the fit's warnings."""
        if caveat := self.caveat():
            if caveat[0]:
                table.columns.name = table.attrs["warning"] = caveat[0]
            carrying(table, caveat[1:])
        return carrying(table, inherited(of_fit))


def counterfactuals(
    experiment: Experiment,
    of_fit: Iterable[ProdfnWarning],
    relative: bool,
    draws: int,
    level: float,
    seed: int,
    n_jobs: int,
    progress: bool,
    checkpoint: FileName | None,
) -> pd.DataFrame:
    """Return the experiment's table, with limits from the same table at each draw."""
    if not (experiment.outcome is None or callable(experiment.outcome)):
        raise SpecificationError("outcome must be a function from an equilibrium to a Series.")
    level = check_level(level)
    check_draws(check_integer("draws", draws, 2))
    points = experiment.draws(draws, check_integer("seed", seed, 0))
    table = experiment.table(relative)
    tables = map_in_batches(
        partial(_tables, experiment, relative),
        points,
        batch_size=experiment.batch_size,
        n_jobs=n_jobs,
        progress=progress,
        label="Draws",
        resumable=Resumable(checkpoint, {"seed": seed, "the scenarios": table.to_numpy()}.copy),
    )
    solved, unknown = DrawSet.of_outcomes(tables), [table.to_numpy() * np.nan] * 2
    lower, upper = solved.limits(level, experiment.quantile_rule) if len(solved.good) else unknown
    table = table.assign(change_lower=lower[:, 1], change_upper=upper[:, 1])
    table.insert(1, "lower", lower[:, 0])
    table.insert(2, "upper", upper[:, 0])
    carrying(
        table, solved.warnings("Try a smaller change.", "draws lack some scenario's equilibrium")
    )
    return experiment.marked(table, of_fit)


def _tables(experiment: Experiment, relative: bool, draws: Sequence[Any]) -> list[Array | None]:
    tables: list[Array | None] = []
    for draw in draws:
        try:
            # The solution at the estimates has given any warning that the draws would repeat.
            with collecting():
                tables.append(experiment.table(relative, draw).to_numpy())
        except (EstimationError, SpecificationError):
            tables.append(None)
    return tables


def tabulated(equilibria: Mapping[Any, Any], outcome: Callable[[Any], Any]) -> pd.DataFrame:
    """Return each scenario's outcome as a column."""
    for label, each in equilibria.items():
        if not each.converged:
            raise EstimationError(f"The equilibrium of scenario {label!r} has not converged.")
    return pd.DataFrame({label: pd.Series(outcome(each)) for label, each in equilibria.items()})


def game_numbers(x: Array, outcome: Callable[[Any], Any] | None, game: Any) -> Array:
    """Return all that a game's fields could change, at some policies."""
    if outcome is None:
        return np.append(game.residual(x.copy()), game.by_state(x.copy()).select_dtypes("number"))
    return np.append(game.residual(x.copy()), pd.Series(outcome(game.equilibrium(x=x))))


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
