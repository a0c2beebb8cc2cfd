"""Counterfactuals of an estimated discrete game, by a homotopy to each scenario."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import checked_array
from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column
from prodfn.equilibrium.discrete.batch import Batch
from prodfn.equilibrium.discrete.best_reply import MOST_DENSE
from prodfn.equilibrium.discrete.game import DiscreteGame, residual_factors
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.equilibrium.markov.continuation import same
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, nearby_root
from prodfn.equilibrium.markov.path import trace
from prodfn.equilibrium.markov.search import find_equilibria
from prodfn.structural.counterfactuals import (
    BENCHMARK,
    Experiment,
    game_numbers,
    refuse_unread,
    tabulated,
)
from prodfn.structural.discrete.specification import Specification

Scenarios = Callable[[Any], Mapping[Any, Any]] | Mapping[Any, Mapping[Any, Any]]


@dataclass(frozen=True)
class _ScenarioHomotopy(Game, tag="blend"):
    """Mixes two games' best replies. Ψ is linear in payoffs, so that is to mix the payoffs."""

    old: DiscreteGame
    new: DiscreteGame
    share: float = 0.0

    limits: ClassVar = {"share": (-1.0, 1.0, "[]")}

    def initial_guess(self) -> Array:
        return self.old.initial_guess()

    def best_reply(self, x: Array) -> Array:
        return self._mixed("best_reply", x)

    def transition(self, x: Array) -> Any:
        return self._mixed("transition", x)

    def factorize(self, x: Array) -> Factors:
        return residual_factors(self._mixed("reply_jacobian", x))

    def _mixed(self, hook: str, x: Array) -> Any:
        old, new = (getattr(game, hook)(x) for game in (self.old, self.new))
        return old * (1 - self.share) + new * self.share


def follow_to_scenario(old: DiscreteGame, x: Array, new: DiscreteGame) -> tuple[Array, Array]:
    """Return where the equilibrium x leads, and the shares of the way at which its path turns."""
    if tables_of(new).shape != tables_of(old).shape:
        raise SpecificationError("A scenario may not change the numbers of players and states.")
    path = trace(_ScenarioHomotopy(old, new), "share", x, (-1.0, 1.0), 1.0, 1.0)
    found = nearby_root(new, path._places[-1, :-1]) if path.ending == "stop" else None
    if found is None:
        raise EstimationError(
            f"The estimated equilibrium lasts for {np.max(path.values):.0%} of the way to the "
            "scenario, and its path does not arrive. Try a smaller change, or choose among "
            "find_equilibria(results.game.replace(...))."
        )
    return found, path.folds


@dataclass(frozen=True, eq=False, kw_only=True)
class _DiscreteExperiment(Experiment):
    """`names` are the first of the `joint` estimates. The usual outcomes average `periods`."""

    specification: Specification
    joint: Inference
    names: list[Column]
    periods: int

    batch_size = 10

    def draws(self, number: int, seed: int) -> list[Array]:
        return self.joint.sample(number, seed)

    def _caveat(self, others: Iterable[str], size: int) -> tuple[str, ProdfnWarning] | None:
        if text := "; ".join(others):
            return f"Not unique: {text}", IdentificationWarning(
                f"The counterfactual is not unique: {text}.",
                details="The table follows the estimated equilibrium, and the data cannot say that "
                "firms would.",
                remedy="Compare it with those of find_equilibria(results.game.replace(...)).",
            )
        if size <= MOST_DENSE:
            return None
        return "", InferenceWarning(
            "This game is too large for a routine search, so the scenarios may have other "
            "equilibria.",
            remedy="To look for them, run find_equilibria(results.game.replace(...)).",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledExperiment(_DiscreteExperiment):
    """Scenarios where all markets play one equilibrium, from a distribution of states."""

    benchmark: Any
    start: Array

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
                numbers = partial(game_numbers, self.benchmark.x, self.outcome)
                refuse_unread(label, self.benchmark.game, each, numbers)
                x, folds = follow_to_scenario(self.benchmark.game, self.benchmark.x, each)
                found[label] = each.equilibrium(x=x), folds
        return found

    def outcomes(self, draw: Any = None) -> tuple[pd.DataFrame, pd.Series]:
        """Move each scenario's equilibrium to a draw, and read its outcomes."""
        equilibria = {label: each for label, (each, _) in self.solved.items()}
        if draw is not None:
            base = _nearby(self.benchmark, self.specification.at(self.names, draw))
            equilibria = {BENCHMARK: base} | {
                label: _nearby(equilibria[label], x) if isinstance(x, DiscreteGame) else x
                for label, x in self.games(base).items()
            }
        table = tabulated(equilibria, self.outcome or self._mean_outcomes)
        return table, table[BENCHMARK]

    def caveat(self) -> tuple[str, ProdfnWarning] | None:
        """Point out scenarios with several equilibria."""
        return self._caveat(self._other_equilibria(), len(self.benchmark.x))

    def _mean_outcomes(self, equilibrium: Any) -> pd.Series:
        return equilibrium.expected(self.periods - 1, start=self.start).mean()

    def _other_equilibria(self) -> Iterator[str]:
        """Say where a path turns, and where a scenario has other equilibria."""
        for label, (found, folds) in self.solved.items():
            if len(folds):
                yield (
                    f"on the way to {label!r} the equilibrium vanishes, at {folds[0]:.0%} of the "
                    "change, and its path turns back"
                )
            if label != BENCHMARK and (others := count_others(found)):
                yield f"{label!r} has at least {others + 1} equilibria"


@dataclass(frozen=True, eq=False, kw_only=True)
class MarketExperiment(_DiscreteExperiment):
    """Scenarios in every market's game at once.

    The first `of_game` joint estimates state the games. `mass` gives the share of the markets in
    each game and state, at any values of those estimates.
    """

    of_game: int
    covariates: Array
    gains: Array
    mass: Callable[[Array], Array]

    @cached_property
    def solved(self) -> dict[Any, tuple[Batch, Array]]:
        """Each scenario's games, and their equilibria."""
        batches = self._batches(self.joint.values)
        base, numbers = (
            batches[BENCHMARK],
            partial(game_numbers, self.gains[0].ravel(), self.outcome),
        )
        for label, batch in batches.items():
            refuse_unread(label, base.member(0), batch.member(0), numbers)
        return {
            label: (batch, base.follow_to_scenario(self.gains, batch))
            for label, batch in batches.items()
        }

    def outcomes(self, draw: Any = None) -> tuple[pd.DataFrame, pd.Series]:
        """Move each scenario's equilibria to a draw, and average outcomes over the markets."""
        solved = self.solved
        if draw is not None:
            solved = {
                label: (batch, solved[label][0].follow_to_scenario(solved[label][1], batch))
                for label, batch in self._batches(draw).items()
            }
        mass = self.mass(self.joint.values if draw is None else draw)
        table = pd.DataFrame({label: self._mean(*each, mass) for label, each in solved.items()})
        return table, table[BENCHMARK]

    def caveat(self) -> tuple[str, ProdfnWarning] | None:
        """Point out scenarios with several equilibria."""
        return self._caveat(self._other_equilibria(), self.gains[0].size)

    def _mean(self, batch: Batch, gains: Array, mass: Array) -> Any:
        if self.outcome is None:
            return batch.mean_outcomes(gains, mass, self.periods)
        equilibria = {i: batch.member(i).equilibrium(x=x.ravel()) for i, x in enumerate(gains)}
        return tabulated(equilibria, self.outcome) @ mass.sum(axis=1)

    def _other_equilibria(self) -> Iterator[str]:
        """Search the games of the least, the most and a middling active market."""
        for label, (batch, gains) in list(self.solved.items())[1:]:
            order = np.argsort(gains.mean(axis=(1, 2, 3)))
            for i in np.unique(order[[0, len(order) // 2, -1]]).tolist():
                if others := count_others(batch.member(i).equilibrium(x=gains[i].ravel())):
                    yield f"{label!r} has at least {others + 1} equilibria in some markets"
                    break

    def _batches(self, values: Array) -> dict[Any, Batch]:
        base, batches = self.specification.with_values(self.names, values[: self.of_game]), {}
        for label, changes in {BENCHMARK: {}, **self.scenarios}.items():
            covariates = self.covariates.copy()
            for column, name in zip(covariates.T, base.covariates, strict=True):
                if name in changes:
                    column[:] = _changed(name, column, changes[name], bool(base.firms))
            others = {name: x for name, x in changes.items() if name not in base.covariates}
            batches[label] = base.with_changes(others).batch(covariates)
        return batches


def _changed(name: Column, values: Array, change: Any, has_coefficient: bool) -> Array:
    if has_coefficient and not callable(change):
        raise SpecificationError(
            f"{name!r} is both a covariate and its coefficient, so a number is ambiguous. Give a "
            f"function of the covariate, as in {{{name!r}: lambda x: 1.1 * x}}. To scale the "
            "coefficient is to scale the covariate."
        )
    new = change(values.copy()) if callable(change) else change
    new = np.full(len(values), new) if np.ndim(new) == 0 else new
    return checked_array(f"The change of {name!r}", new, values.shape, "a value for each value")


def _nearby(known: Any, game: DiscreteGame) -> Any:
    """Return the equilibrium of a slightly different game that continues a known one."""
    x = nearby_root(game, known.x.copy(), steps=4)
    # Newton's method may slip to another branch, and then goes far or changes the index.
    if x is None or np.abs(x - known.x).max() > 1 or game.index_at(x) != known.index:
        x, folds = follow_to_scenario(known.game, known.x, game)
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
