"""A resumable ensemble of Markov chains on the quasi-posterior."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.archive import FileName, read_archive, write_archive
from prodfn.core.errors import EstimationError, FormatError
from prodfn.core.types import Array
from prodfn.structural.problem import Criterion

_KIND = "Laplace checkpoint"
_PROPOSAL_DEGREES = 8


@dataclass(eq=False)
class Chain:
    """All that is needed to go on, as of the last whole step. Points lie in the unit cube."""

    # The minimum, with the gaps and their slopes there, and the other searches' ends.
    centre: Array
    gap: Array
    slopes: Array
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

        proposal = scipy.stats.multivariate_t(
            self.centre, covariance, df=_PROPOSAL_DEGREES, allow_singular=True
        )

        def fresh(points: Array, random: Any) -> tuple[Array, Array]:
            new = proposal.rvs(len(points), random_state=random).reshape(points.shape)
            return new, proposal.logpdf(points) - proposal.logpdf(new)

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
        moves = [(emcee.moves.MHMove(fresh), 0.6), (emcee.moves.DEMove(), 0.4)]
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

    def save(self, file: FileName, problem: dict[str, Any]) -> None:
        """Write the checkpoint."""
        if self.steps:
            points, densities, states = zip(*self.steps, strict=True)
            arrays = {name: getattr(self, name) for name in ("centre", "gap", "slopes", "rivals")}
            arrays |= {"points": np.array(points), "densities": np.array(densities)}
            write_archive(file, _KIND, {"problem": problem, "state": states[-1]}, arrays)

    @classmethod
    def load(cls, file: FileName, problem: dict[str, Any]) -> Self:
        """Read a checkpoint, and refuse one from another problem."""
        header, arrays = read_archive(file, _KIND)
        if changed := [name for name in problem if header["problem"].get(name) != problem[name]]:
            raise another_problem(file, ", ".join(changed))
        pairs = zip(arrays["points"], arrays["densities"], strict=True)
        steps = [(points, densities, dict(header["state"])) for points, densities in pairs]
        return cls(arrays["centre"], arrays["gap"], arrays["slopes"], arrays["rivals"], steps)

    def restore_counts(self, criterion: Criterion) -> None:
        """Set the criterion's counts to what they were at the last step."""
        state = self.steps[-1][2]
        criterion.evaluations, criterion.simulations = state["evaluations"], state["simulations"]
        criterion.failures = Counter(state["failures"])


def another_problem(file: FileName, difference: str) -> FormatError:
    """Return the error for a checkpoint that does not belong to this run."""
    return FormatError(
        f"{str(file)!r} is the checkpoint of another problem, which differs in: {difference}. "
        "It is left as it is; name another file."
    )
