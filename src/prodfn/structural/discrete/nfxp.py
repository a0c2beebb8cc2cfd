"""The nested fixed point: a likelihood that solves every market's game, and how to climb it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.batch import JUMP, Changes
from prodfn.equilibrium.discrete.tables import ChoiceProbabilities, TransitionRules
from prodfn.structural.discrete.forward_backward import ForwardBackward, Weights
from prodfn.structural.discrete.markets import tally
from prodfn.structural.discrete.pseudo_likelihood import information
from prodfn.structural.discrete.specification import GameFamily

# The climb ends when a full step would gain this little.
SETTLED, MOST_STEPS = 1e-10, 200
# No step is expected to move a gain, or a coefficient of the first weights, by more than this.
_LONGEST_STEP = 4.0
# The first steps use the information, and later ones update it by what they see (BFGS).
_SCORING_STEPS = 5


class Solved(NamedTuple):
    """The games at some parameters, their equilibria, and how those respond."""

    rules: TransitionRules
    changes: Changes
    gains: Array
    response: Array
    choices: ChoiceProbabilities
    # For each row and class: the log chance of the actions, and its slopes.
    logs: Array
    slopes: Array


class SolvedTrial(NamedTuple):
    """The likelihood at the parameters and then the coefficients of the first weights."""

    values: Array
    solved: Solved
    weights: Weights
    log_likelihood: float
    gradient: Array
    # By row. Columns follow the values, with any chances of moves of size after the parameters.
    scores: Array


class Optimum(NamedTuple):
    """Where a climb ended."""

    trial: SolvedTrial
    converged: bool
    steps: int


@dataclass(frozen=True, eq=False)
class FullLikelihood:
    """`times` is how often each row counts, as in a bootstrap draw."""

    family: GameFamily
    histories: ForwardBackward
    chances: Array
    times: Array | None = None

    @classmethod
    def of(cls, family: GameFamily, markets: Any) -> Self:
        """Count the observed moves only if they depend on a parameter or on what is unseen."""
        values = np.append(family.own_values, family.chances)
        batch, specification = family.batch(values), family.specification
        columns = len(family.names) + len(family.free_chances)
        check_memory(
            4.0 * columns * (batch.count * batch.rules.infeasible.size + len(markets.rows)),
            f"The likelihood of {batch.count:,} distinct games",
            "Round the covariates, so that more markets share a game.",
        )
        on_moves = family.changes(values).chances
        uses_moves = len(markets.unseen) > 1 or (on_moves is not None and bool(on_moves.any()))
        grid, types = specification.tables.grid, specification.types
        return cls(
            family, ForwardBackward(markets, grid, batch.rules, types, uses_moves), family.chances
        )

    @property
    def size(self) -> int:
        """The number of the game's parameters."""
        return len(self.family.names)

    @cached_property
    def limits(self) -> Array:
        """The lowest of all values, and the highest."""
        free = np.full(len(self.histories.precisions), np.inf)
        return np.hstack([self.family.limits, [-free, free]])

    @cached_property
    def units(self) -> Array:
        """The natural size of each value."""
        return np.append(self.family.units, np.ones(len(self.histories.precisions)))

    def inverse(self, curvature: Array) -> Array:
        """Invert a symmetric matrix over the values, leaving out the directions that are flat."""
        units = np.sqrt(np.abs(curvature.diagonal()))
        units = np.where(units * self.units > 1e-7 * (units * self.units).max(), units, np.inf)
        scales = np.outer(units, units)
        return np.linalg.pinv(curvature / scales, 1e-11, hermitian=True) / scales

    def for_draw(self, times: Array, chances: Array) -> Self:
        """Return the likelihood of a bootstrap draw."""
        return replace(self, times=times, chances=chances)

    def from_afar(self, values: Array, gains: Array) -> SolvedTrial | None:
        """Evaluate at the equilibria that are reached from some gains, such as the data's."""
        try:
            batch = self.family.batch(np.append(values[: self.size], self.chances))
        except SpecificationError:
            return None
        return self.at(values, batch.solve_from_afar(gains))

    def near(
        self, trial: SolvedTrial, values: Array, with_chances: bool = False
    ) -> SolvedTrial | None:
        """Evaluate at the equilibria that continue a trial's."""
        step, solved = (values - trial.values)[: self.size], trial.solved
        if not step.any():
            return self._weighed(values, solved)
        expected = solved.gains + np.tensordot(solved.response[:, : self.size], step, (1, 0))
        return self.at(values, expected, with_chances)

    def at(self, values: Array, gains: Array, with_chances: bool = False) -> SolvedTrial | None:
        """Evaluate from gains close to the equilibria. None if a game is invalid or not solved."""
        of_game = np.append(values[: self.size], self.chances)
        try:
            batch, changes = self.family.batch(of_game), self.family.changes(of_game, with_chances)
        except SpecificationError:
            return None
        found, response = batch.solve(gains, changes)
        if not np.abs(found - gains).max() < JUMP or not np.isfinite(response.sum()):
            return None
        choices, picks = batch.rules.choices(found), self.histories.picks
        by_cell = np.einsum("diabs,dkibs->diask", choices.scores, response)
        shape = self.histories.states.shape
        logs = (picks @ choices.logs.ravel()).reshape(shape)
        slopes = (picks @ by_cell.reshape(picks.shape[1], -1)).reshape(*shape, -1)
        solved = Solved(batch.rules, changes, found, response, choices, logs, slopes)
        return self._weighed(values, solved)

    def by_spell(self, rows: Array) -> Array:
        """Add up rows within each spell."""
        return np.add.reduceat(rows, np.flatnonzero(self.histories.opens))

    def curvature(self, trial: SolvedTrial) -> Array:
        """Return Fisher's information or, if something is unseen, the spells' outer product."""
        histories, solved = self.histories, trial.solved
        times = np.ones(len(trial.scores)) if self.times is None else self.times
        if histories.n_classes > 1:
            scores = self.by_spell(trial.scores * np.sqrt(times)[:, None])
            precisions = np.append(np.zeros(solved.response.shape[1]), histories.precisions)
            return scores.T @ scores + np.diag(precisions)
        counts = (histories.picks.T @ times).reshape(solved.choices.ccps.shape)
        of_moves = trial.scores - solved.slopes[:, 0]
        of_choices = information(solved.choices, counts, solved.response, solved.response)
        return of_choices.sum(axis=0) + (of_moves.T * times) @ of_moves

    def maximize(
        self,
        trial: SolvedTrial,
        enough: float = SETTLED,
        after_step: Callable[[], None] = lambda: None,
    ) -> Optimum:
        """Maximise from a trial, halving any step that fails or does not gain."""
        (low, high), curvature, is_fresh = self.limits, self.curvature(trial), True
        longest = _LONGEST_STEP
        for done in range(MOST_STEPS):
            values, gradient = trial.values, trial.gradient
            is_held = ((values <= low) & (gradient < 0)) | ((values >= high) & (gradient > 0))
            step = self.inverse(curvature * np.outer(~is_held, ~is_held)) @ gradient
            if step @ gradient < enough:
                return Optimum(trial, True, done)
            better, longest = self._along(trial, step, longest)
            if better is None:
                if is_fresh:
                    # Rounding hides a gain this small, and it is far below any sampling error.
                    return Optimum(trial, bool(step @ gradient < 1e-6), done)
                curvature, is_fresh = self.curvature(trial), True
                continue
            moved, turned = better.values - values, gradient - better.gradient
            trial, is_fresh = better, done < _SCORING_STEPS or not moved @ turned > 0
            if is_fresh:
                curvature = self.curvature(trial)
            else:
                old = curvature @ moved
                curvature = curvature - np.outer(old, old) / (moved @ old)
                curvature += np.outer(turned, turned) / (moved @ turned)
            after_step()
        return Optimum(trial, False, MOST_STEPS)

    def _along(
        self, trial: SolvedTrial, step: Array, longest: float
    ) -> tuple[SolvedTrial | None, float]:
        """Return a higher trial, and how long the next step may be."""
        on_gains = np.tensordot(trial.solved.response, step[: self.size], (1, 0))
        reach = max(np.abs(on_gains).max(), np.abs(step[self.size :]).max(initial=0))
        for k in range(12):
            share = min(longest / reach, 1) / 2.5**k
            new = self.near(trial, np.clip(trial.values + share * step, *self.limits))
            if new is not None and new.log_likelihood > trial.log_likelihood - 1e-13 * abs(
                trial.log_likelihood
            ):
                return new, min(2 * (share * reach if k else longest), _LONGEST_STEP)
        return None, _LONGEST_STEP

    def _weighed(self, values: Array, solved: Solved) -> SolvedTrial | None:
        """Sum over the classes. A score is the mean of theirs, given the history."""
        histories, coefficients = self.histories, values[self.size :]
        first = histories.first_weights(coefficients)
        weights = histories.weigh(solved.logs, histories.link_chances(solved.rules.chances), first)
        scores = np.einsum("rg,rgk->rk", weights.smoothed, solved.slopes)
        if histories.links is not None and solved.changes.chances is not None:
            on_moves = np.moveaxis(solved.changes.chances, 1, -1).reshape(-1, scores.shape[1])
            on_links = (histories.links @ on_moves).reshape(len(scores), -1, scores.shape[1])
            scores += np.einsum("rl,rlk->rk", weights.on_links.reshape(len(scores), -1), on_links)
        residuals = (weights.smoothed[histories.opens] - first)[:, 1:, None]
        on_first = np.zeros((len(scores), len(coefficients)))
        on_first[histories.opens] = (residuals * histories.features[:, None]).reshape(
            len(first), -1
        )
        scores = np.hstack([scores, on_first])
        times = np.ones(len(scores)) if self.times is None else self.times
        pull, gradient = histories.precisions * coefficients, times @ scores
        log_likelihood = times @ (weights.of_actions + weights.of_moves) - pull @ coefficients / 2
        gradient[len(gradient) - len(pull) :] -= pull
        is_valid = np.isfinite(log_likelihood + gradient.sum())
        return (
            SolvedTrial(values, solved, weights, float(log_likelihood), gradient, scores)
            if is_valid
            else None
        )


def by_cluster(rows: Array, clusters: Any) -> Array:
    """Add up rows within each cluster."""
    return tally(clusters, np.arange(len(rows)), clusters.max() + 1, len(rows)) @ rows


def with_even_weights(likelihood: FullLikelihood, params: Array) -> Array:
    """Return values at which every type is as likely as any other."""
    return np.append(params, np.zeros(len(likelihood.histories.precisions)))


def units(likelihood: FullLikelihood, trial: SolvedTrial) -> Array:
    """Return the change in each parameter that moves a typical gain by one; at most unit + |θ|."""
    sizes = np.sqrt(np.square(trial.solved.response).mean(axis=(0, 2, 3, 4)))
    return 1 / np.maximum(sizes, 1 / (likelihood.family.units + np.abs(trial.values[: len(sizes)])))


def scattered(
    likelihood: FullLikelihood, first: SolvedTrial, number: int
) -> Iterator[SolvedTrial | None]:
    """Yield starts around a first one, each nearer to it until its game is valid."""
    rng, spread = np.random.default_rng(0), with_even_weights(likelihood, units(likelihood, first))
    for _ in range(number):
        step = spread * rng.standard_normal(len(spread))
        points = (first.values + step / 2**k for k in range(1, 6))
        inside = (
            x for x in points if (likelihood.limits[0] < x).all() & (x < likelihood.limits[1]).all()
        )
        trials = (likelihood.from_afar(x, first.solved.gains) for x in inside)
        yield next(filter(None, trials), None)
