"""Laplace-type estimation (Chernozhukov and Hong 2003), by a resumable ensemble of chains."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.data.resampling import check_draws
from prodfn.core.errors import EstimationError, SpecificationError, warn
from prodfn.core.jobs.checkpoint import Checkpoint, State, checkpointing
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.statistics.chains import chain_table, chain_warnings, to_arviz
from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Axes, Column
from prodfn.report import plots
from prodfn.structural.msm import find_minimum, search_options
from prodfn.structural.problem import Criterion, MomentProblem, telling_rows
from prodfn.structural.results import Linearization, MomentResults

_MINIMUM = ("centre", "gap", "slopes", "roughness", "rivals")
_PROPOSAL_DEGREES = 8
# The steps after which the proposal first learns; its first guess counts for as many.
_FIRST_LESSON = 16
_PROBES = 50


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LaplaceResults(MomentResults, tag="laplace_results"):
    """All of `MomentResults`, where `params` is the quasi-posterior mean, and the draws.

    With efficient weights, intervals are quantiles of the draws. With any others they are normal,
    from the sandwich around the draws' covariance.

    Examples
    --------
    >>> from prodfn.structural import Laplace
    >>> data = dict(moments={"mean": 2.0}, moments_cov=[[0.01]], bounds={"mu": (0, 5)})
    >>> data["simulations"] = float("inf")  # the model's moment is exact
    >>> Laplace(lambda params, rng: {"mean": params["mu"]}, **data).fit(draws=1000).draws.shape
    (1000, 1)
    """

    # Indexed [walker, step, parameter].
    _chains: Array
    _diagnostics: pd.DataFrame

    @property
    def method(self) -> str:
        """The estimator's name."""
        return "Laplace-type estimate"

    @property
    def draws(self) -> pd.DataFrame:
        """The draws after the warm-up, one row each."""
        return pd.DataFrame(np.concatenate(self._chains), columns=self.params.index)

    @property
    def median(self) -> pd.Series:
        """The quasi-posterior median."""
        return self.draws.median().rename("median")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each parameter's `r_hat` and `ess`, with each walker as a chain."""
        return self._diagnostics.copy()

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ."""
        return to_arviz(self._by_name(), {})

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, kind: str = "fit") -> Any:
        """Plot the fit of the moments, the walkers' traces, or pairs of parameters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            For the fit. The other kinds make their own figure.
        kind : {"fit", "trace", "pairs"}
            What to draw.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them
        """
        check_choice("kind", kind, ("fit", "trace", "pairs"))
        if kind == "fit":
            return super().plot(ax)
        return (plots.traces if kind == "trace" else plots.pairs)(self._by_name())

    def _by_name(self) -> dict[Column, Array]:
        return dict(zip(self.params.index, np.moveaxis(self._chains, 2, 0), strict=True))

    def _details(self) -> list[pd.DataFrame]:
        return [pd.concat([self.median, self._diagnostics], axis=1)]


class Laplace(MomentProblem, tag="laplace"):
    """Sample the quasi-posterior, prior × exp(-g'Wg/2), which smooths over a rough criterion.

    Parameters
    ----------
    simulate, moments, moments_cov
        As in `MSM`.
    bounds : mapping
        (low, high) for each parameter. The prior is uniform there, unless `fit` gets another.
    fixed, weighting, simulations, rough
        As in `MSM`.

    References
    ----------
    Chernozhukov and Hong (2003).

    Examples
    --------
    >>> from prodfn.structural import Laplace
    >>> def simulate(params, rng):
    ...     return {"mean": rng.exponential(params["scale"], 4000).mean()}
    >>> data = dict(moments={"mean": 2.0}, moments_cov=[[0.01]], simulations=10)
    >>> results = Laplace(simulate, **data, bounds={"scale": (0.1, 10)}).fit(draws=1000)
    >>> results.params.round(1).to_dict()
    {'scale': 2.0}
    """

    def fit(
        self,
        *,
        draws: int = 4000,
        warmup: int = 60,
        prior: Mapping[Column, Any] | Callable[[pd.Series], float] | None = None,
        checkpoint: FileName | None = None,
        start: Mapping[Column, float] | None = None,
        points: int | None = None,
        starts: int = 3,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> LaplaceResults:
        """Find the minimum as `MSM` does, and sample from there with emcee.

        Parameters
        ----------
        draws : int, default 4000
            The number of draws to keep, rounded up to whole steps of all walkers.
        warmup : int, default 60
            The number of steps that each walker takes first.
        prior : mapping or callable, optional
            Frozen SciPy distributions by name, or the log density as a function of the parameters.
            By default it is uniform. The bounds always apply.
        checkpoint : file name, optional
            Save the search and the chain here. The same call then resumes an interrupted run,
            or lengthens a finished one, and gives the draws of an unbroken run.
        start, points, starts, seed, n_jobs, progress
            As in `MSM.fit`.

        Returns
        -------
        LaplaceResults
        """
        criterion, walkers = (
            Criterion(self, check_integer("seed", seed, 0), n_jobs),
            max(8, 2 * len(self.names) + 2),
        )
        warmup = check_integer("warmup", warmup, 0)
        steps = warmup + -(-check_integer("draws", draws, 4 * walkers) // walkers)
        check_draws(steps * walkers)
        log_prior, search = self._log_prior(prior), (start, points, starts)
        with checkpointing(checkpoint, "Laplace") as kept:
            chain = self._chain(criterion, kept, search, progress)
            local = Linearization(criterion, chain.slopes, chain.gap)
            scale, weighted = _temper(local), criterion.weight_root @ chain.slopes
            log_density = partial(log_quasi_posterior, criterion, log_prior, scale)
            # The bounds alone have a variance of 1/12 here, which limits a flat direction.
            spread = np.linalg.inv(scale * weighted.T @ weighted + 12 * np.eye(len(self.names)))
            if kept is not None:
                kept.stage("Prior", {"the prior": self._probed(log_prior, chain.centre, spread)})
                chain.keep_in(kept, criterion, log_density)
            with progress_bar(steps + 1 - len(chain.steps), "Sampling", progress) as bar:

                def after_step() -> None:
                    bar.update()
                    if kept is not None:
                        kept.progressed()

                chain.run(criterion, log_density, spread, (steps, walkers), after_step)
        draws_kept = np.stack([step[0] for step in chain.steps[warmup + 1 : steps + 1]], axis=1)
        with criterion.afresh():
            return self._results(local, scale, chain, draws_kept)

    def _chain(
        self, criterion: Criterion, kept: Checkpoint | None, search: tuple[Any, ...], progress: bool
    ) -> ChainState:
        """Return the stored chain, or else search for the minimum at which to start one."""
        chain = None if kept is None else ChainState.load(kept, self.fingerprints(criterion.seed))
        criterion.resume(kept, search_options(self, *search))
        if kept is None or chain is None:
            best, slopes = find_minimum(criterion, search[0], search[1], search[2], progress)
            return ChainState(best.point, best.gap, slopes, criterion.roughness, best.rivals)
        if kept.predates("recorded start"):  # so only a new search can tell whether it is the same
            with criterion.afresh():
                best, slopes = find_minimum(criterion, search[0], search[1], search[2], progress)
            errors = np.sqrt(Linearization(criterion, slopes, best.gap).covariance.diagonal())
            if (np.abs(best.point - chain.centre) > 3 * errors + 1e-3).any():
                raise kept.mismatch("the simulator or the start, since the search ends elsewhere")
        chain.restore_counts(criterion)
        criterion.set_roughness(chain.roughness)
        return chain

    def _probed(
        self, log_prior: Callable[[pd.Series], float], centre: Array, spread: Array
    ) -> Array:
        """Return the prior over the bounds and near the minimum, also where no draw could be."""
        rng = np.random.default_rng(0)
        near = centre + 3 * np.sqrt(spread.diagonal()) * rng.standard_normal((_PROBES, len(centre)))
        points = np.vstack([rng.random(near.shape), np.clip(near, 0, 1)])
        return np.array([log_prior(self.parameters(point)) for point in points], dtype=float)

    def _results(
        self, local: Linearization, scale: float, chain: ChainState, kept: Array
    ) -> LaplaceResults:
        pooled, chains = np.concatenate(kept), self.low + kept * (self.high - self.low)
        covariance, draws = np.atleast_2d(np.cov(pooled.T)), np.concatenate(chains)
        if not self.is_efficient:
            root = local.criterion.weight_root
            pull = covariance @ (scale * local.slopes.T @ root.T @ root)
            covariance = pull @ local.criterion.variance @ pull.T
        table = chain_table(dict(zip(self.names, np.moveaxis(chains, 2, 0), strict=True)))
        table = table.fillna({"r_hat": np.inf, "ess": 0.0})
        unmixed = [*chain_warnings(table, "Take more draws; with a checkpoint, the run goes on.")]
        warnings = (*local.warnings(chain.centre, chain.rivals), *unmixed)
        warn(*warnings)
        covariance, own = local.in_units(covariance), draws if self.is_efficient else None
        inference = Inference(self.names, draws.mean(axis=0), covariance, "quasi-posterior", own)
        return LaplaceResults(
            converged=not unmixed,
            warnings=warnings,
            _inference=inference,
            _chains=chains,
            _diagnostics=table,
            **local.fields(local.criterion.gaps(pooled.mean(axis=0)[None])[0]),
        )

    def _log_prior(self, prior: Any) -> Callable[[pd.Series], float]:
        if callable(prior):
            return prior
        if not isinstance(prior, Mapping | None):
            raise SpecificationError("prior must map names to distributions, or be a function.")
        for name, distribution in (prior or {}).items():
            check_choice("A name in prior", name, self.names)
            if not hasattr(distribution, "logpdf"):
                raise SpecificationError(f"prior[{name!r}] must be like scipy.stats.norm(0, 1).")
        return lambda params: sum(each.logpdf(params[name]) for name, each in (prior or {}).items())


def _temper(local: Linearization) -> float:
    """Scale the weights so that the quasi-posterior is nowhere wider than sampling error.

    Inefficient weights have no natural scale, and a wide posterior would reflect only the bounds.
    """
    criterion, root = local.criterion, local.criterion.weight_root
    if criterion.problem.is_efficient:
        return 1 / (1 + 1 / criterion.simulations)
    weighted = root @ local.slopes
    scores = inverse_root(weighted.T @ weighted) @ weighted.T @ root
    ratios = np.linalg.eigvalsh(scores @ criterion.variance @ scores.T)
    return float(1 / ratios[ratios > 1e-12 * ratios.max()].min(initial=ratios.max() or 1.0))


def log_quasi_posterior(
    criterion: Criterion, log_prior: Callable[[pd.Series], float], scale: float, points: Array
) -> Array:
    """Return the log of prior × exp(-scale·g'Wg/2), at points given as shares of the ranges.

    See :eq:`laplace-posterior` in the manual.
    """
    found = np.full(len(points), -np.inf)
    for i in np.flatnonzero((np.abs(points - 0.5) <= 0.5).all(axis=1)):
        found[i] = log_prior(criterion.problem.parameters(points[i]))
    possible = np.isfinite(found)
    found[possible] -= scale * criterion.values(criterion.gaps(points[possible])) / 2
    return np.where(possible, found, -np.inf)
