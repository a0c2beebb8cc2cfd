"""Counterfactuals of an estimated discrete game."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError, SpecificationError, collecting
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.following import follow
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.play import MOST_DENSE
from prodfn.equilibrium.markov.linear import newton
from prodfn.equilibrium.markov.search import find_equilibria
from prodfn.equilibrium.markov.tracing import same
from prodfn.structural.counterfactuals import BENCHMARK, refuse_unread, with_changes
from prodfn.structural.discrete.specification import Specification

Scenarios = Callable[[Any], Mapping[Any, Any]] | Mapping[Any, Mapping[Any, Any]]


@dataclass(frozen=True, eq=False)
class Experiment:
    """Scenarios around a benchmark equilibrium, and how their outcomes are averaged."""

    specification: Specification
    benchmark: Any
    scenarios: Scenarios
    start: Array
    periods: int
    relative: bool

    def games(self, benchmark: Any) -> dict[Any, Any]:
        """Return each scenario's game, or the equilibrium that a function has already solved."""
        given = self.scenarios(benchmark) if callable(self.scenarios) else self.scenarios
        if not isinstance(given, Mapping) or not all(
            isinstance(x, Mapping | DiscreteGame) or hasattr(x, "game") for x in given.values()
        ):
            raise SpecificationError(
                "scenarios must map each label to its changes, as in {'no rivalry': "
                "{'competition': 0.0}}, or be a function of the equilibrium that returns changes, "
                "games or equilibria by label."
            )
        if not callable(self.scenarios) and BENCHMARK in given:
            raise SpecificationError(f"{BENCHMARK!r} labels the estimates. Choose another label.")
        return {
            label: self.specification.changed(benchmark.game, x) if isinstance(x, Mapping) else x
            for label, x in given.items()
        }

    @cached_property
    def solved(self) -> dict[Any, tuple[Any, Array]]:
        """Each scenario's equilibrium, and where the path to it turns."""
        found = {BENCHMARK: (self.benchmark, np.empty(0))}
        for label, each in self.games(self.benchmark).items():
            found[label] = each, np.empty(0)
            if isinstance(each, DiscreteGame):
                refuse_unread(
                    label, self.benchmark.game, each, partial(numbers_at, self.benchmark.x)
                )
                x, folds = follow(self.benchmark.game, self.benchmark.x, each)
                found[label] = each.equilibrium(x=x), folds
        return found

    def at_estimates(self) -> pd.DataFrame:
        """Return the `outcomes` of the scenarios as they are `solved`."""
        return self.outcomes({label: x for label, (x, _) in self.solved.items()})

    def outcomes(self, equilibria: Mapping[Any, Any]) -> pd.DataFrame:
        """Return each scenario's mean outcomes over the periods, and their changes."""
        means = {}
        for label, each in equilibria.items():
            if not each.converged:
                raise EstimationError(f"The equilibrium of scenario {label!r} has not converged.")
            means[label] = each.expected(self.periods - 1, start=self.start).mean()
        return with_changes(pd.DataFrame(means), means[BENCHMARK], self.relative)

    def outcomes_at(self, names: list[Column], values: Array) -> pd.DataFrame:
        """Return the `outcomes` at a draw of the estimates."""
        base = _nearby(self.benchmark, self.specification.at(names, values))
        moved = {
            label: _nearby(self.solved[label][0], x) if isinstance(x, DiscreteGame) else x
            for label, x in self.games(base).items()
        }
        return self.outcomes({BENCHMARK: base} | moved)

    def other_equilibria(self) -> Iterator[str]:
        """Say where a path turns, and where a scenario has other equilibria."""
        for label, (found, folds) in self.solved.items():
            if len(folds):
                yield (
                    f"on the way to {label!r} the equilibrium vanishes, at {folds[0]:.0%} of the "
                    "change, and its path turns back"
                )
            if label != BENCHMARK and (others := count_others(found)):
                yield f"{label!r} has at least {others + 1} equilibria"

    @property
    def is_searched(self) -> bool:
        """Whether the game is small enough to search for other equilibria."""
        return len(self.benchmark.x) <= MOST_DENSE


def numbers_at(x: Array, game: DiscreteGame) -> Array:
    """Return all that a game's fields could change, at some choices."""
    return np.append(game.residual(x.copy()), game.by_state(x.copy()).select_dtypes("number"))


def _nearby(known: Any, game: DiscreteGame) -> Any:
    """Return the equilibrium of a slightly different game that continues a known one."""
    x = newton(game, known.x.copy(), steps=4)
    # Newton's method may slip to another branch, and then goes far or changes the index.
    if x is None or np.abs(x - known.x).max() > 1 or game.index_at(x) != known.index:
        x, folds = follow(known.game, known.x, game)
        if len(folds):
            raise EstimationError("The equilibrium does not exist at this draw")
    return game.equilibrium(x=x)


def count_others(found: Any) -> int:
    """Return how many other equilibria a search finds in a game that is not too large."""
    if len(found.x) > MOST_DENSE or found.game.players == 1:
        return 0
    with collecting():
        every = find_equilibria(found.game, nearby=False, progress=False)
    # An equilibrium of index -1 is never alone.
    return max(sum(not same(each.x, found.x) for each in every), 2 * (found.index < 0))
