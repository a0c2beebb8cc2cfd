"""A fit by EPL, NPL or two steps: its rounds, its errors and its tests."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from prodfn.core.data.resampling import InferenceOptions, resample_clusters
from prodfn.core.errors import ProdfnWarning
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete import play
from prodfn.structural.discrete import checks, likelihood, surprises
from prodfn.structural.discrete.likelihood import Fit
from prodfn.structural.discrete.markets import Markets
from prodfn.structural.discrete.sampling import ClusterCounts, sandwich
from prodfn.structural.discrete.singular import is_near_singular


class Outcome(NamedTuple):
    """What any method finds. `joint` holds the parameters, any chances of moves, and the rest."""

    joint: Inference
    converged: bool
    warnings: list[ProdfnWarning]
    tests: surprises.Tests
    # Further fields of the results.
    fields: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Rounds:
    """The data of a game whose payoffs are linear in the parameters."""

    names: list[Column]
    markets: Markets
    observed: ClusterCounts
    clusters: Indices

    @cached_property
    def counts(self) -> Array:
        """The sample's actions by state."""
        return self.observed.counts()

    @cached_property
    def first(self) -> Array:
        """The first estimate of the gains."""
        return likelihood.first_gains(self.observed.game.rules, self.observed.grid, self.counts)

    @cached_property
    def two_steps(self) -> Fit:
        """The fit from which the others start."""
        replies = self.observed.game.best_replies(self.first)
        checks.check_identified(replies, self.counts, self.names)
        return likelihood.two_step(replies, self.counts)

    @cached_property
    def efficient(self) -> Fit:
        """EPL. From the data's own choices, it finds their equilibrium even if that repels."""
        return self._repeated("epl", self.first) if self.two_steps.converged[0] else self.two_steps

    def outcome(self, method: str, options: InferenceOptions, by_outer_product: bool) -> Outcome:
        """Fit by one of the three methods."""
        fit, warnings = self._estimate(method)
        joint, is_singular = self.errors(method, fit, options, by_outer_product)
        is_tested = options.se is not None and fit.converged[0] and self.efficient.converged[0]
        tests = self._tests() if is_tested else surprises.Tests()
        fields = {"rounds": fit.rounds, "_is_singular": is_singular}
        fields |= {"_counts": self.counts[0], "_gains": fit.gains[0]}
        return Outcome(joint, bool(fit.converged[0]), warnings, tests, fields)

    def errors(
        self, method: str, fit: Fit, options: InferenceOptions, by_outer_product: bool
    ) -> tuple[Inference, bool]:
        """Return inference for the parameters and then any estimated chances of moves.

        Say too whether it is that of two steps, because the equilibrium is nearly singular.
        """
        observed = self.observed
        values = np.append(fit.params[0], observed.chances)
        names: list[Column] = list(range(len(values)))
        if options.se is None or not fit.converged[0]:
            return Inference.without_errors(names, values), False
        is_singular, shift = False, np.zeros(len(values))
        if method == "epl" and fit is self.efficient and not by_outer_product:
            covariance = sandwich(self._influence[0])
        elif options.se != "bootstrap" or method != "two_step":
            covariance = sandwich(observed.influence(method, fit, self.first, by_outer_product)[0])
        if method != "two_step" and fit.gains.size <= play.MOST_DENSE:
            safe = observed.covariance("two_step", fit, fit.gains)
            if is_singular := is_near_singular(observed, fit, covariance, safe):
                method, covariance = "two_step", safe
                shift[: len(self.names)] = (fit.params - self.two_steps.params)[0]
        if options.se != "bootstrap":
            return Inference(names, values, covariance, "analytic"), is_singular
        draws = resample_clusters(
            partial(observed.draws, method, fit),
            observed.keys(self.markets, self.clusters),
            lambda: {"the estimates": values, "clusters": digest(observed.actions.indptr)},
            batch_size=observed.batch_size,
            **options.drawing,
        )
        return Inference.from_draws(names, values, np.array(draws) + shift), is_singular

    def _repeated(self, method: str, gains: Array) -> Fit:
        game, params = self.observed.game, self.two_steps.params
        return likelihood.repeat(method, game, self.counts, params, gains, likelihood.TOLERANCE)

    def _estimate(self, method: str) -> tuple[Fit, list[ProdfnWarning]]:
        if not (start := self.two_steps).converged[0]:
            return start, [checks.not_converged("two_step", start, self.names)]
        fit = self.efficient if method == "epl" else start
        if method == "npl":
            fit = self._repeated("npl", start.gains)
        if not fit.converged[0]:
            return fit, [checks.not_converged(method, fit, self.names)]
        if method == "epl":
            return fit, []
        errors = np.full(len(self.names), np.nan)
        if method == "two_step" and self.efficient.converged[0]:
            errors = np.sqrt(sandwich(self._influence[0]).diagonal())[: len(errors)]
        game = self.observed.game
        return fit, [*checks.against_epl(method, game, self.counts, fit, self.efficient, errors)]

    @cached_property
    def _influence(self) -> tuple[Array, Array]:
        return self.observed.influence("epl", self.efficient, self.first)

    def _tests(self) -> surprises.Tests:
        """Test at maximum likelihood, so that no other method's bias passes for a fault."""
        markets, rules, states = self.markets, self.observed.game.rules, self.markets.states
        choices, (influence, response) = rules.choices(self.efficient.gains), self._influence
        means = surprises.mean_actions(choices.chances)[0]
        earlier = surprises.earlier_surprises(markets, means, rules.groups.rows)
        moments, on_expected = surprises.history_moments(markets, means[states], earlier)
        on_chances = np.einsum("iabs,kibs->kias", choices.slopes[0], response[0])
        by_state = np.bincount(states, on_expected, self.observed.grid.size)
        slopes = surprises.mean_actions(on_chances) @ by_state
        is_free = np.append(np.ones(len(self.names), dtype=bool), self.observed.chances > 0)
        through = influence[:, is_free] @ slopes
        ones = np.ones((len(states), 1), dtype=int)
        return surprises.Tests(
            surprises.history_test(markets, moments, self.clusters, through),
            surprises.moves_test(
                markets, self.observed.grid, rules, 0 * ones, states[:, None], ones
            ),
        )
