"""A resumable ensemble of Markov chains on the quasi-posterior."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.jobs.checkpoint import Checkpoint, State
from prodfn.core.types import Array
from prodfn.structural.criterion import Criterion, telling_rows

_MINIMUM = ("centre", "gap", "slopes", "roughness", "rivals")
_PROPOSAL_DEGREES = 8
# The steps after which the proposal first learns; its first guess counts for as many.
_FIRST_LESSON = 16


@dataclass(eq=False)
class ChainState:
    """All that is needed to go on, as of the last whole step. Points lie in the unit cube."""

    # The minimum, with the gaps, slopes and roughness there, and the other searches' ends.
    centre: Array
    gap: Array
    slopes: Array
    roughness: Array
    rivals: Array
    # One entry for each step, from the start: the walkers, their log densities, and the rest.
    steps: list[tuple[Array, Array, dict[str, Any]]] = field(default_factory=list)

    def run(
        self,
        criterion: Criterion,
        log_density: Callable[[Array], Array],
        covariance: Array,
        shape: tuple[int, int],
        after_step: Callable[[], None],
    ) -> None:
        """Advance until there are shape[0] steps of shape[1] walkers, after the start."""
        import emcee

        proposal = _Proposal(self, covariance)

        def record(points: Array, densities: Array, random_state: Any) -> None:
            name, keys, *rest = random_state
            state = {"random": [name, keys.tolist(), *rest], "evaluations": criterion.evaluations}
            state |= {"failures": dict(criterion.failures), "simulations": criterion.simulations}
            self.steps.append((points.copy(), densities.copy(), state))
            if len(self.steps) > 1:
                self.steps[-2][2].clear()
            after_step()

        if not self.steps:
            random = np.random.RandomState(np.random.MT19937(criterion.seed))
            record(
                *self._first_walkers(log_density, covariance, shape[1], random), random.get_state()
            )
        # Fresh proposals mix fastest where the posterior is near normal, and the others elsewhere.
        moves = [(emcee.moves.MHMove(proposal), 0.75), (emcee.moves.DEMove(), 0.25)]
        sampler = emcee.EnsembleSampler(
            shape[1], len(self.centre), log_density, moves=moves, vectorize=True
        )
        points, densities, state = self.steps[-1]
        start = emcee.State(points.copy(), densities.copy(), random_state=tuple(state["random"]))
        left = max(shape[0] + 1 - len(self.steps), 0)
        for new in sampler.sample(
            start, iterations=left, store=False, skip_initial_state_check=True
        ):
            record(new.coords, new.log_prob, new.random_state)

    def _first_walkers(
        self, log_density: Callable[[Array], Array], covariance: Array, walkers: int, random: Any
    ) -> tuple[Array, Array]:
        points, densities = np.empty((walkers, len(self.centre))), np.full(walkers, -np.inf)
        for attempt in range(200):
            bad = np.isinf(densities)
            # Failures call for a tighter cloud, and a prior that excludes the minimum a wider one.
            spread = covariance * (1.3 if attempt % 2 else 0.8) ** (attempt % 30)
            drawn = random.multivariate_normal(self.centre, spread, bad.sum(), check_valid="ignore")
            points[bad] = 1 - np.abs(1 - np.abs(drawn))
            densities[bad] = log_density(points[bad])
            if np.isfinite(densities).all():
                return points, densities
        raise EstimationError(
            "The prior, or the simulator, rules out every point near the minimum."
        )

    def keep_in(
        self, checkpoint: Checkpoint, criterion: Criterion, log_density: Callable[[Array], Array]
    ) -> None:
        """Check any stored steps against the density as it is now, and save the steps to come."""
        if self.steps:
            points, densities = (np.concatenate([step[i] for step in self.steps]) for i in (0, 1))
            picks = telling_rows(points)
            with criterion.afresh():
                fresh = log_density(points[picks])
            if not np.allclose(fresh, densities[picks], rtol=1e-6, atol=1e-6):
                raise checkpoint.mismatch("the simulator or the prior")
            self.restore_counts(criterion)
        checkpoint.state = partial(self._state, criterion.problem.fingerprints(criterion.seed))

    def _state(self, problem: dict[str, Any]) -> State:
        if not self.steps:
            return {}, {}
        points, densities, states = zip(*self.steps, strict=True)
        arrays = {name: getattr(self, name) for name in _MINIMUM}
        arrays |= {"points": np.array(points), "densities": np.array(densities)}
        known = {name: each.stored() for name, each in problem.items()}
        return {"problem": known, "state": states[-1]}, arrays

    @classmethod
    def load(cls, checkpoint: Checkpoint, problem: dict[str, Any]) -> Self | None:
        """Return a checkpoint's chain, if it has begun, and refuse one from another problem."""
        header, arrays = checkpoint.stored
        if "state" not in header:
            return None
        if changed := [x for x in problem if not problem[x].matches(header["problem"].get(x))]:
            raise checkpoint.mismatch(", ".join(changed))
        pairs = zip(arrays["points"], arrays["densities"], strict=True)
        steps = [(points, densities, dict(header["state"])) for points, densities in pairs]
        return cls(**{name: arrays[name] for name in _MINIMUM}, steps=steps)

    def restore_counts(self, criterion: Criterion) -> None:
        """Set the criterion's counts to what they were at the last step."""
        state = self.steps[-1][2]
        criterion.evaluations, criterion.simulations = state["evaluations"], state["simulations"]
        criterion.failures = Counter(state["failures"])


class _Proposal:
    """Fresh points from a t distribution, which learns its centre and spread from the chain.

    It is fitted again each time the chain doubles, so the adaptation dies out (Roberts and
    Rosenthal 2007), and it depends on nothing but the steps that a checkpoint holds.
    """

    def __init__(self, chain: ChainState, covariance: Array) -> None:
        self.chain, self.covariance = chain, covariance
        self.learnt_from, self.distribution = 0, self._t(chain.centre, covariance)

    def __call__(self, points: Array, random: Any) -> tuple[Array, Array]:
        steps = 1 << len(self.chain.steps).bit_length() - 1
        if steps >= _FIRST_LESSON and steps != self.learnt_from:
            self._learn(steps)
        new = self.distribution.rvs(len(points), random_state=random).reshape(points.shape)
        return new, self.distribution.logpdf(points) - self.distribution.logpdf(new)

    def _learn(self, steps: int) -> None:
        seen = np.concatenate([step[0] for step in self.chain.steps[steps // 4 : steps]])
        trust = steps / (steps + _FIRST_LESSON)
        centre = trust * seen.mean(axis=0) + (1 - trust) * self.chain.centre
        scatter = (seen - centre).T @ (seen - centre) / len(seen)
        spread = trust * scatter + (1 - trust) * self.covariance
        self.learnt_from, self.distribution = steps, self._t(centre, spread)

    @staticmethod
    def _t(centre: Array, spread: Array) -> Any:
        return scipy.stats.multivariate_t(centre, spread, df=_PROPOSAL_DEGREES, allow_singular=True)
