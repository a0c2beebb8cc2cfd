"""The best of the full likelihood's maxima, with its errors and its checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.data.resampling import Generators, InferenceOptions
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    listing,
)
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.statistics.gmm import clustered_covariance
from prodfn.core.thresholds import NEAR_ONE, RIVAL_MAXIMUM
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.best_reply import MOST_DENSE
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.structural.discrete import specification_tests
from prodfn.structural.discrete.inference import Ending, GameEstimate
from prodfn.structural.discrete.nfxp import FullLikelihood, Optimum, SolvedTrial, by_cluster

# Each start is climbed until a step would gain this little, and only the best one further.
_ROUGHLY, _IN_A_DRAW = 1e-2, 1e-6
# Differences move the values by this share of a standard error.
_DIFFERENCE = 1e-3


class LikelihoodSlopes(NamedTuple):
    """Slopes in each value: of the gradient, the history moments' sum, and the weights' logs."""

    gradient: Array
    history: Array
    log_weights: Array


def highest(
    likelihood: FullLikelihood, starts: Sequence[SolvedTrial | None], gains: Array, progress: bool
) -> tuple[Optimum, list[Optimum]]:
    """Return the best climb from some starts, and the others.

    A climb may follow another equilibrium than the markets play. So the best one is tried again
    from `gains`, the data's choices.
    """
    if not (valid := [start for start in starts if start is not None]):
        raise EstimationError(
            "At the game's own values, from which the search starts, no equilibrium is found or "
            "some observed action or move has no chance. Give the game other values."
        )
    with progress_bar(None, "Maximum likelihood", progress) as bar:
        optima = [likelihood.maximize(start, _ROUGHLY, bar.update) for start in valid]
        # Of two maxima that only swap labels, the earlier start's is kept.
        best = max(
            enumerate(optima), key=lambda pair: pair[1].trial.log_likelihood - 0.05 * pair[0]
        )[1]
        trial, others = best.trial, [each for each in optima if each is not best]
        if likelihood.family.specification.game.players > 1:
            again = likelihood.from_afar(trial.values, gains)
            trial = (
                again
                if again is not None and again.log_likelihood > trial.log_likelihood + 1e-3
                else trial
            )
        last = likelihood.maximize(trial, after_step=bar.update)
    return last._replace(steps=best.steps + last.steps), others


def refined(
    likelihood: FullLikelihood,
    rough: Optimum,
    others: list[Optimum],
    cells: Indices,
    progress: bool,
) -> tuple[Optimum, list[Optimum]] | None:
    """Climb on from the maximum for markets whose covariates were rounded to a few cells."""
    gains, types = rough.trial.solved.gains, likelihood.family.specification.types
    gains = gains.reshape(-1, types, *gains.shape[1:])[cells].reshape(-1, *gains.shape[1:])
    is_alike = len(rough.trial.values) == likelihood.limits.shape[1]
    if not (
        is_alike and rough.converged and (start := likelihood.from_afar(rough.trial.values, gains))
    ):
        return None
    with progress_bar(None, "Maximum likelihood in every market", progress) as bar:
        last = likelihood.maximize(start, after_step=bar.update)
    rise = last.trial.log_likelihood - rough.trial.log_likelihood
    moved = [
        x._replace(trial=x.trial._replace(log_likelihood=x.trial.log_likelihood + rise))
        for x in others
    ]
    return last._replace(steps=rough.steps + last.steps), moved


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum(GameEstimate):
    """The highest `optimum` of the likelihood, and the `others` from other starts."""

    likelihood: FullLikelihood
    optimum: Optimum
    others: Sequence[Optimum]

    @property
    def values(self) -> Array:
        """The parameters, any transition probabilities, and then the types' first weights."""
        return self._with_chances(self.optimum.trial.values, self.likelihood.chances)

    @cached_property
    def ending(self) -> Ending:
        """Where the climb stopped."""
        solved, on_moves = self.optimum.trial.solved, self.optimum.trial.solved.changes.chances
        followed = "the one that continues the data's choices"
        if len(self.eigenvalues):
            radius = np.abs(self.eigenvalues).max()
            followed += f"; {'stable' if radius < 1 else 'unstable'}, spectral radius {radius:.2f}"
        return Ending(
            converged=self.optimum.converged and not self.runs_off,
            steps=self.optimum.steps,
            gains=solved.gains[0],
            counts=self.expected_counts.sum(axis=0),
            estimates_moves=on_moves is not None and bool(on_moves.any()),
            followed=followed,
        )

    @cached_property
    def expected_counts(self) -> Array:
        """The actions by game and state, with what is unseen spread by its probability."""
        trial = self.optimum.trial
        counts = self.likelihood.histories.picks.T @ trial.weights.smoothed.ravel()
        return np.reshape(counts, trial.solved.choices.ccps.shape)

    def covariance(self) -> Array:
        """Return the sandwich."""
        return clustered_covariance(self.influence(self.by_outer_product))

    def bootstrap(self, options: InferenceOptions) -> Array:
        """Resample clusters."""
        # Workers need neither the other maxima nor what this one has cached.
        return self._resampled(replace(self, others=())._draws, options, 5, self.clusters)

    def warnings(self, has_errors: bool) -> Iterator[ProdfnWarning]:
        """Point out doubts on the maximum, and then on its errors."""
        yield from self._doubts_on_maximum()
        if has_errors:
            yield from self._doubts_on_errors()

    @cached_property
    def slopes(self) -> LikelihoodSlopes:
        """Differentiate by moving each value a little. The chances of moves get columns too."""
        likelihood, trial = self.likelihood, self._wide
        # Along the information's own axes, since a covariate far from zero ties values together.
        units = likelihood.units[:, None]
        sizes, axes = np.linalg.eigh(units * likelihood.curvature(self.optimum.trial) * units.T)
        steps = (units * axes * _DIFFERENCE / np.sqrt(np.maximum(sizes, 1))).T
        base, rows = self._summaries(trial), []
        for step in steps:
            for side in (1.0, -1.0):
                if (moved := likelihood.near(trial, trial.values + side * step, True)) is not None:
                    break
            ends = zip(self._summaries(moved or trial), base, strict=True)
            rows.append([(end - start) * side for end, start in ends])
        inverse = (axes * np.sqrt(np.maximum(sizes, 1))) / (units * _DIFFERENCE)
        return LikelihoodSlopes(*(np.tensordot(inverse, x, 1) for x in zip(*rows, strict=True)))

    def influence(self, by_outer_product: bool = False) -> Array:
        """Return each cluster's effect on the estimates."""
        scores, on_moves = by_cluster(self._wide.scores, self.clusters), self._on_moves
        own = scores[:, self._own_columns]
        # As in EPL, Fisher's information serves where it is known.
        is_seen = self.likelihood.histories.n_classes == 1
        slopes = (
            -self.likelihood.curvature(self._wide)[self._own_columns]
            if is_seen
            else self.slopes.gradient
        )
        curvature = -slopes[:, self._own_columns]
        curvature = own.T @ own if by_outer_product else self._capped(curvature)
        through_moves = np.delete(slopes, self._own_columns, axis=1)
        own = own + on_moves[:, self.likelihood.chances > 0] @ through_moves.T
        influence = self._with_chances(own @ self.likelihood.inverse(curvature), on_moves)
        return influence - influence.mean(axis=0)

    def _draws(self, ranks: Indices, rngs: Generators) -> list[Array]:
        """Resample clusters, and climb from the estimate in each draw."""
        weights, trial, found = self.observed.drawn_weights(ranks, rngs), self.optimum.trial, []
        for times, chances in zip(weights, self.observed.drawn_chances(weights), strict=True):
            likelihood = self.likelihood.for_draw(times[self.clusters], chances.ravel())
            with np.errstate(all="ignore"):
                start = likelihood.at(trial.values, trial.solved.gains)
                end = start and likelihood.maximize(start, _IN_A_DRAW)
            values = end.trial.values if end and end.converged else trial.values * np.nan
            found.append(self._with_chances(values, chances.ravel()))
        return found

    def tests(self) -> specification_tests.SpecificationTests:
        """Test the surprises that are left once the types or hidden states are weighed."""
        histories, trial = self.likelihood.histories, self.optimum.trial
        markets, size, chances = histories.markets, self.likelihood.size, self.likelihood.chances
        own = np.delete(self.influence(), size + np.arange(len(chances)), axis=1)
        history = specification_tests.history_test(
            markets, self._history(trial), self.clusters, own @ self.slopes.history
        )
        by_class = histories.games, histories.states, trial.weights.filtered
        moves = specification_tests.moves_test(
            markets, histories.grid, trial.solved.rules, *by_class
        )
        return specification_tests.SpecificationTests(history, moves)

    def check_identified(self) -> None:
        """Refuse parameters that can move together and change the chance of nothing seen."""
        if self.likelihood.histories.n_classes > 1 or self.runs_off:
            return
        size, solved = self.likelihood.size, self.optimum.trial.solved
        scores = self.optimum.trial.scores[:, :size]
        tables = [table.values for table in solved.changes.payoffs]
        tables += [] if solved.changes.discounted is None else [solved.changes.discounted]
        units = np.max([np.abs(x).swapaxes(0, 1).reshape(size, -1).max(axis=1) for x in tables], 0)
        specification_tests.refuse_flat(scores.T @ scores, units, self.likelihood.family.names)

    def _doubts_on_maximum(self) -> Iterator[ProdfnWarning]:
        """Point out a climb that failed, a limit that binds, and maxima that fit as well."""
        trial, names, size = self.optimum.trial, self.likelihood.family.names, self.likelihood.size
        values, (low, high) = trial.values[:size], self.likelihood.family.limits
        if self.runs_off:
            yield specification_tests.runs_off(names, values)
        elif not self.optimum.converged:
            yield ConvergenceWarning(
                f"The likelihood still rises after {self.optimum.steps} steps, so these are no "
                "estimates.",
                details="The equilibrium that was followed may end near here, or a parameter be at "
                "the edge of what is valid.",
                remedy="Give the game other values to start from, or hold some parameters with "
                "fixed=.",
            )
        elif held := [n for n, *x in zip(names, values, low, high, strict=True) if x[0] in x[1:]]:
            yield InferenceWarning(
                f"The estimate of {listing(held)} is at the limit of its range, where standard "
                "errors do not hold.",
                remedy=f"Hold it there, as with fixed={{{held[0]!r}: ...}}.",
            )
        variances = self.likelihood.inverse(self.likelihood.curvature(trial)).diagonal()
        errors = np.sqrt(variances[:size]) + 1e-300
        for other in (
            each.trial for each in self.others if each.converged and self.optimum.converged
        ):
            gaps = np.abs(other.values[:size] - values) / errors
            lower = trial.log_likelihood - other.log_likelihood
            if 0.05 < lower < RIVAL_MAXIMUM and gaps.max() > 2:
                k = int(gaps.argmax())
                yield IdentificationWarning(
                    f"Another maximum is only {lower:.2f} lower in log "
                    f"likelihood, and has {names[k]!r} at {other.values[k]:.4g}.",
                    details="The data cannot choose between the two, and the errors leave that "
                    "out.",
                    remedy="Report both, or hold that parameter with fixed=.",
                )
                return

    def _doubts_on_errors(self) -> Iterator[ProdfnWarning]:
        """Point out a likelihood that is not curved down, and equilibria close to singular."""
        units = np.sqrt(np.abs(self._curvature.diagonal())) + 1e-300
        if not np.linalg.eigvalsh(self._curvature / np.outer(units, units))[0] > 1e-7:
            yield IdentificationWarning(
                "The likelihood is flat in some direction, so the estimates and their errors mean "
                "little.",
                remedy="The data may not show so much that is unseen: try fewer types or levels, "
                "or hold some parameters with fixed=.",
            )
        if len(self.eigenvalues) and np.abs(self.eigenvalues - 1).min() < NEAR_ONE:
            yield InferenceWarning(
                "An estimated equilibrium lies near a turning point or a branch point, where the "
                "likelihood's errors can be several times too small.",
                remedy="Compare them with those of se='bootstrap'.",
            )

    @cached_property
    def eigenvalues(self) -> Any:
        """Those of ∂Ψ in the games that respond most to the parameters; none if they are large."""
        gains = self.optimum.trial.solved.gains
        if gains[0].size > MOST_DENSE:
            return np.empty(0)
        batch = self.likelihood.family.batch(self.values[: self.of_game])
        sizes = np.abs(self.optimum.trial.solved.response).max(axis=(2, 3, 4))
        some = np.argsort((sizes / (np.median(sizes, axis=0) + 1e-12)).max(axis=1))[-10:]
        slopes = (tables_of(batch.member(i)).slopes(gains[i].ravel()).matrix()[0] for i in some)
        return np.concatenate([*map(np.linalg.eigvals, slopes)])

    @cached_property
    def runs_off(self) -> bool:
        """Whether the likelihood is highest where some parameter is infinite."""
        trial, size = self.optimum.trial, self.likelihood.size
        if self.likelihood.histories.n_classes > 1 or np.abs(trial.solved.gains).max() < 15:
            return False
        step = self.likelihood.inverse(self.likelihood.curvature(trial)) @ trial.gradient
        return bool(np.abs(trial.solved.slopes[:, 0] @ step[:size]).max() > 0.1)

    @property
    def of_game(self) -> int:
        """How many of the values state the game. The rest give the types' first weights."""
        return self.likelihood.size + len(self.likelihood.chances)

    @cached_property
    def _wide(self) -> SolvedTrial:
        trial = self.optimum.trial
        if not len(self.likelihood.chances):
            return trial
        return self.likelihood.at(trial.values, trial.solved.gains, True) or trial

    @cached_property
    def _own_columns(self) -> Indices:
        return np.delete(
            np.arange(len(self._wide.gradient)),
            self.likelihood.size + np.arange(len(self.likelihood.family.free_chances)),
        )

    @cached_property
    def _curvature(self) -> Array:
        hessian = self.slopes.gradient[:, self._own_columns]
        return -(hessian + hessian.T) / 2

    @cached_property
    def _on_moves(self) -> Array:
        return self.observed.influence_on_moves()

    def _capped(self, curvature: Array) -> Array:
        """Limit a curvature to twice the information.

        A few markets near a tipping point can bend the likelihood sharply, but only very nearby.
        """
        information = self.likelihood.curvature(self.optimum.trial)
        ridge = 1e-10 * np.diag(information.diagonal()) + 1e-200 * np.eye(len(information))
        ratios, axes = scipy.linalg.eigh((curvature + curvature.T) / 2, information + ridge)
        sides = (information + ridge) @ axes
        return sides * np.minimum(ratios, 2) @ sides.T

    def _with_chances(self, values: Array, chances: Array) -> Array:
        size = self.likelihood.size
        return np.concatenate([values[..., :size], chances, values[..., size:]], axis=-1)

    def _history(self, trial: SolvedTrial) -> Array:
        histories = self.likelihood.histories
        means = specification_tests.mean_actions(trial.solved.choices.ccps)
        expected = (trial.weights.predicted * means[histories.games, histories.states]).sum(axis=1)
        return specification_tests.history_moments(histories.markets, expected, self._earlier)[0]

    @cached_property
    def _earlier(self) -> Array:
        """The surprises before the panel. The first weights of types already allow for them."""
        histories, solved = self.likelihood.histories, self.optimum.trial.solved
        means = specification_tests.mean_actions(solved.choices.ccps).mean(axis=0)
        found = specification_tests.earlier_residuals(
            histories.markets, means, solved.rules.groups.rows
        )
        return found * (histories.n_classes == 1)

    def _summaries(self, trial: SolvedTrial) -> list[Any]:
        ends = self.likelihood.histories.markets.ends
        logs = np.log(trial.weights.smoothed[ends] + 1e-300)
        return [trial.gradient, self._history(trial).sum(), logs]
