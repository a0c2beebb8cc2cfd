"""An estimate by EPL, NPL or two steps: its rounds, its errors and its tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from prodfn.core.data.resampling import Generators, InferenceOptions
from prodfn.core.errors import ProdfnWarning, SpecificationError
from prodfn.core.statistics.gmm import clustered_covariance
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete import best_reply
from prodfn.equilibrium.discrete.best_reply import ReplyJacobian, solve_each
from prodfn.equilibrium.discrete.tables import Table
from prodfn.structural.discrete import pseudo_likelihood, specification_tests
from prodfn.structural.discrete.inference import ClusterCounts, Ending, GameEstimate
from prodfn.structural.discrete.pseudo_likelihood import LinearReplies, PseudoFit, combined

# A draw's error of this size is far below what any number of draws could show.
_DRAW_TOLERANCE = 1e-5
_BATCH_ENTRIES = 4e5
# A nearly singular equilibrium matters only if two-step errors are this many times as wide.
_SUSPECT_GAIN = 1.25
# An eigenvalue within this many standard errors of one may be one.
_NEAR = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PseudoEstimate(GameEstimate):
    """The estimate of a game whose payoffs are linear in the parameters, by one `method`."""

    names: list[Column]
    method: str = "epl"

    @cached_property
    def counts(self) -> Array:
        """The sample's actions by state."""
        return self.observed.counts()

    @cached_property
    def first(self) -> Array:
        """The first estimate of the gains."""
        return pseudo_likelihood.first_gains(
            self.observed.game.rules, self.observed.grid, self.counts
        )

    @cached_property
    def two_steps(self) -> PseudoFit:
        """The fit from which the others start."""
        replies = self.observed.game.best_replies(self.first)
        specification_tests.check_identified(replies, self.counts, self.names)
        return pseudo_likelihood.two_step(replies, self.counts)

    @cached_property
    def efficient(self) -> PseudoFit:
        """EPL. From the data's own choices, it finds their equilibrium even if that repels."""
        return self._repeated("epl", self.first) if self.two_steps.converged[0] else self.two_steps

    @cached_property
    def fit(self) -> PseudoFit:
        """The method's own fit, or the two steps if those already failed."""
        if self.method == "two_step" or not self.two_steps.converged[0]:
            return self.two_steps
        if self.method == "npl":
            return self._repeated("npl", self.two_steps.gains)
        return self.efficient

    @property
    def values(self) -> Array:
        """The parameters, and then any estimated transition probabilities."""
        return np.append(self.fit.params[0], self.observed.chances)

    @property
    def ending(self) -> Ending:
        """Where the rounds stopped."""
        fit = self.fit
        return Ending(bool(fit.converged[0]), fit.rounds, fit.gains[0], self.counts[0])

    def warnings(self, has_errors: bool) -> Iterator[ProdfnWarning]:
        """Explain rounds that did not settle, and check the other two methods against EPL."""
        method, fit = self.method, self.fit
        if not fit.converged[0]:
            yield specification_tests.not_converged(
                "two_step" if fit is self.two_steps else method, fit, self.names
            )
        elif method != "epl":
            efficient, errors = self.efficient, np.full(len(self.names), np.nan)
            if method == "two_step" and efficient.converged[0]:
                errors = np.sqrt(clustered_covariance(self._efficient_influence[0]).diagonal())[
                    : len(errors)
                ]
            game = self.observed.game
            yield from specification_tests.against_epl(
                method, game, self.counts, fit, efficient, errors
            )

    def covariance(self) -> Array:
        """Return the sandwich; that of two steps, if the equilibrium `is_singular`."""
        return self._two_step_covariance if self.is_singular else self._usual_covariance

    def bootstrap(self, options: InferenceOptions) -> Array:
        """Resample clusters. Near a singular point the draws are of two steps, recentred."""
        observed, method = self.observed, "two_step" if self.is_singular else self.method
        batch_size = int(np.clip(_BATCH_ENTRIES / self.fit.gains.size**2, 1, 100))
        draw = partial(_draws, observed, method, self.fit)
        draws = self._resampled(draw, options, batch_size, observed.actions.indptr)
        if self.is_singular:
            draws[:, : len(self.names)] += self.fit.params - self.two_steps.params
        return draws

    def tests(self) -> specification_tests.SpecificationTests:
        """Test at maximum likelihood, so that no other method's bias passes for a fault."""
        if not self.efficient.converged[0]:
            return specification_tests.SpecificationTests()
        markets, rules, states = self.markets, self.observed.game.rules, self.markets.states
        choices, (influence, response) = (
            rules.choices(self.efficient.gains),
            self._efficient_influence,
        )
        means = specification_tests.mean_actions(choices.ccps)[0]
        earlier = specification_tests.earlier_residuals(markets, means, rules.groups.rows)
        moments, on_expected = specification_tests.history_moments(markets, means[states], earlier)
        on_chances = np.einsum("iabs,kibs->kias", choices.slopes[0], response[0])
        by_state = np.bincount(states, on_expected, self.observed.grid.size)
        slopes = specification_tests.mean_actions(on_chances) @ by_state
        is_free = np.append(np.ones(len(self.names), dtype=bool), self.observed.chances > 0)
        through = influence[:, is_free] @ slopes
        ones = np.ones((len(states), 1), dtype=int)
        return specification_tests.SpecificationTests(
            specification_tests.history_test(markets, moments, self.clusters, through),
            specification_tests.moves_test(
                markets, self.observed.grid, rules, np.zeros_like(ones), states[:, None], ones
            ),
        )

    @cached_property
    def is_singular(self) -> bool:
        """Whether the equilibrium may lie at a turning point or a branch point.

        There I - ∂Ψ is nearly singular. The likelihood then seems to pin the parameters down to the
        point itself, though another branch fits as well, and its usual errors are far too small.
        Two-step errors need no inverse of that matrix, and stay valid.
        """
        fit, game, size = self.fit, self.observed.game, len(self.names)
        if self.method == "two_step" or fit.gains.size > best_reply.MOST_DENSE:
            return False
        usual, safe = self._usual_covariance, self._two_step_covariance
        if (safe.diagonal()[:size] < _SUSPECT_GAIN**2 * usual.diagonal()[:size]).all():
            return False
        variances, axes = np.linalg.eigh(safe[:size, :size])
        columns = game.best_replies(fit.gains).gains

        def eigenvalue_near(target: complex, shift: Array) -> complex:
            params = fit.params + shift
            slopes = game.best_replies(combined(columns, params)).slopes(params)
            values = np.linalg.eigvals(slopes.matrix()[0])
            return complex(values[np.abs(values - target).argmin()])

        nearest = eigenvalue_near(1, np.zeros(size))
        shifts = (axes * np.sqrt(np.maximum(variances, 0))).T
        changes = [10 * (eigenvalue_near(nearest, shift / 10) - nearest) for shift in shifts]
        return bool(abs(nearest - 1) < _NEAR * np.linalg.norm(changes))

    def _repeated(self, method: str, gains: Array) -> PseudoFit:
        game, params = self.observed.game, self.two_steps.params
        return pseudo_likelihood.repeat(
            method, game, self.counts, params, gains, pseudo_likelihood.TOLERANCE
        )

    @cached_property
    def _efficient_influence(self) -> tuple[Array, Array]:
        return self._influence("epl", self.efficient, self.first)

    @cached_property
    def _usual_covariance(self) -> Array:
        if self.method == "epl" and not self.by_outer_product:
            return clustered_covariance(self._efficient_influence[0])
        return clustered_covariance(
            self._influence(self.method, self.fit, self.first, self.by_outer_product)[0]
        )

    @cached_property
    def _two_step_covariance(self) -> Array:
        return clustered_covariance(self._influence("two_step", self.fit, self.fit.gains)[0])

    def _influence(
        self, method: str, fit: PseudoFit, first: Array, by_outer_product: bool = False
    ) -> tuple[Array, Array]:
        """Return each cluster's effect on the values, and the gains' response to them.

        Each estimator sets some columns' scores to zero. The gains respond to the parameters and
        the moves through the equilibrium, or in two steps through one best reply to `first`.
        """
        size, counts = fit.params.shape[1], self.counts
        replies = self.observed.game.best_replies(first if method == "two_step" else fit.gains)
        slopes, choices = replies.slopes(fit.params), self.observed.game.rules.choices(fit.gains)
        columns = (fit.columns if method == "epl" else replies.gains)[:, :size]
        response = slopes.solve(columns) if method == "npl" else columns
        if self.observed.moves is not None:
            respond = replies.play.direct_response if method == "two_step" else slopes.response
            response = np.hstack([response, respond(self._on_moves(slopes))])
        by_cell = np.einsum("iabs,kibs->iask", choices.scores[0], columns[0])
        if method == "two_step":
            by_cell -= _first_step(replies, slopes.operator(), choices, counts, columns)
        scores = self.observed.actions @ by_cell.reshape(-1, size)
        curvature = pseudo_likelihood.information(choices, counts, columns, response)
        if by_outer_product:
            curvature[0, :, :size] = scores.T @ scores
        on_moves = self.observed.influence_on_moves()
        scores -= on_moves[:, self.observed.chances.ravel() > 0] @ curvature[0, :, size:].T
        influence = np.hstack([solve_each(curvature[:, :, :size], scores.T[None])[0].T, on_moves])
        return influence - influence.mean(axis=0), response

    def _on_moves(self, slopes: ReplyJacobian) -> Array:
        """Return the flows of each chance above zero, which acts like a change in payoffs."""
        (rows, outcomes), rules = np.nonzero(self.observed.chances), self.observed.game.rules
        payoffs = []
        for values in slopes.values[0]:
            table = np.zeros((1, len(rows), *rules.later.shape[1:]))
            table[0, range(len(rows)), rows] = rules.discount * values[rules.later[outcomes, rows]]
            payoffs.append(Table(table, rules.groups))
        return slopes.play.flows(payoffs)


def _first_step(
    replies: LinearReplies, slopes: Any, choices: Any, counts: Array, columns: Array
) -> Array:
    """Return what one more observation takes from the scores, by moving the first estimate."""
    if not isinstance(slopes, np.ndarray):
        raise SpecificationError(
            f"Two-step errors are analytic for up to {best_reply.MOST_DENSE:,} unknowns. Use "
            "se='bootstrap', or method='epl'."
        )
    seen, first = counts[0].sum(axis=1), replies.play.choices
    weighted = np.einsum(
        "is,isab,kibs->kias", seen, pseudo_likelihood.own_information(choices)[0], columns[0]
    )
    pull = (weighted.reshape(len(weighted), -1) @ slopes).reshape(weighted.shape)
    moved = np.linalg.solve(
        pseudo_likelihood.own_information(first)[0], first.scores[0].transpose(0, 3, 2, 1)
    )
    return np.einsum("kibs,isba,is->iask", pull, moved, 1 / (seen + pseudo_likelihood.PRIOR_ROWS))


def _draws(
    observed: ClusterCounts, method: str, fit: PseudoFit, ranks: Indices, rngs: Generators
) -> list[Array]:
    """Resample clusters, and return each draw's parameters and then its chances of moves."""
    weights, game = observed.drawn_weights(ranks, rngs), observed.game
    counts, chances = observed.counts(weights), observed.drawn_chances(weights)
    if observed.moves is not None:
        game = replace(game, rules=replace(game.rules, chances=chances.swapaxes(1, 2)[..., None]))
    with np.errstate(all="ignore"):
        if method == "two_step":
            gains = pseudo_likelihood.first_gains(game.rules, observed.grid, counts)
            found = pseudo_likelihood.two_step(game.best_replies(gains), counts)
        else:
            # The first round starts every draw at the estimate, so one set of columns serves.
            columns = pseudo_likelihood.regressors(method, observed.game, fit.params, fit.gains)
            start = np.repeat(fit.params, len(rngs), axis=0)
            params = pseudo_likelihood.maximize(game.rules, columns, counts, start, 1e-2)
            gains = combined(columns, params)
            found = pseudo_likelihood.repeat(method, game, counts, params, gains, _DRAW_TOLERANCE)
    rows = np.hstack([found.params, chances.reshape(len(rngs), -1)])
    return list(np.where(found.converged[:, None], rows, np.nan))
