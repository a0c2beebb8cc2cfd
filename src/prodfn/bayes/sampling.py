"""Draw the posterior of an identified set, and choose the size of its mixture."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.bayes import engines
from prodfn.bayes.mixture import (
    Coordinates,
    Mixture,
    Whitening,
    common_normals,
    fit_mixture,
    n_parameters,
)
from prodfn.bayes.protocol import IdentifiedSet, Problem
from prodfn.bayes.results import Posterior, robust_spread
from prodfn.core.arguments import MOST_PERIODS, check_choice, check_integer
from prodfn.core.data.resampling import (
    Generators,
    check_draws,
    resample,
    smooth_weights,
    spawn_seeds,
)
from prodfn.core.errors import InferenceWarning, ProdfnWarning, listing, warn
from prodfn.core.jobs.checkpoint import Checkpoint, checkpointing, decode, digest, encode
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import Resumable, count_workers, map_in_batches
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.storage.archive import FileName
from prodfn.core.thresholds import MIXTURE_MISFIT, MIXTURE_NOISE, MIXTURE_SPREAD
from prodfn.core.types import Array
from prodfn.estimators.experience.estimator import Experience
from prodfn.report.disclosure import Support

_BATCH = 20
_NOISE_REPEATS = 6
# The bootstrap draws that check the mixture's spread.
_CHECK_DRAWS = 200


def posterior(
    model: IdentifiedSet | Experience,
    *,
    method: str = "mixture",
    draws: int = 1000,
    seed: int = 0,
    components: int = 3,
    chains: int = 2,
    warmup: int = 300,
    synthetic_rows: int | None = None,
    engine: str | None = None,
    n_jobs: int = -1,
    progress: bool = True,
    checkpoint: FileName | None = None,
    **options: Any,
) -> Posterior:
    """Draw distributions of the data from their posterior, and bound the model under each.

    Parameters
    ----------
    model : Experience or IdentifiedSet
        The model whose bounds are wanted.
    method : {"mixture", "bootstrap"}
        A finite normal mixture sampled by NUTS, which treats rows as independent; or the Bayesian
        bootstrap, which gives Dirichlet weights to whole firms and needs no Stan.
    draws : int, default 1000
        The number of draws in all. The mixture rounds it up to a multiple of `chains`.
    seed : int, default 0
        The seed of the random numbers.
    components : int, default 3
        The size of the mixture. `choose_components` compares sizes.
    chains, warmup : int
        The number of Stan's chains, and the draws that each spends on adapting.
    synthetic_rows : int, optional
        The least size of each draw's synthetic sample. By default it is that of the data, and at
        least 6,000.
    engine : {None, "cmdstanpy", "stanli"}
        By default, cmdstanpy if it finds a CmdStan, and otherwise stanli. It also falls back on
        stanli, with a warning, if that CmdStan cannot compile.
    n_jobs : int, default -1
        The number of cores; -1 uses all. It changes no result.
    progress : bool, default True
        Show progress once the work has taken two seconds.
    checkpoint : file name, optional
        Save the progress here. The same call then resumes after an interruption. Stan's
        chains are saved when they have all ended.
    **options
        Passed to the model's `identified_set`. For `Experience`: `persistence`, `discount`, and
        any further `statistics` to bound.

    Returns
    -------
    Posterior

    References
    ----------
    Flynn (2019); Rubin (1981).

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> box = dict(persistence=(0.7, 0.9), discount=0.95)
    >>> post = pf.bayes.posterior(model, **box, method="bootstrap", draws=40, n_jobs=1)
    >>> post.hypothesis_interval("experience")[1] < 0.3  # the truth is 0.2
    True
    """
    check_choice("method", method, ("mixture", "bootstrap"))
    chains, warmup = (
        check_integer("chains", chains, 1),
        check_integer("warmup", warmup, 20, MOST_PERIODS),
    )
    check_integer("draws", draws, 4 * chains if method == "mixture" else 2)
    check_integer("components", components, 1)
    check_integer("synthetic_rows", 1 if synthetic_rows is None else synthetic_rows, 1)
    workers, problem = count_workers(n_jobs), Problem(model, options)
    check_draws(draws)
    with checkpointing(checkpoint, "posterior") as kept:
        running = dict[str, Any](batch_size=_BATCH, n_jobs=n_jobs, progress=progress)
        if kept is not None:
            kept.stage("Posterior", {"method": method})
        if method == "mixture":
            plan = _Plan(draws, seed, components, chains, warmup, synthetic_rows, engine)
            return _by_mixture(problem, plan, kept, workers, running)
        found = _bootstrap(problem, draws, seed, label="Bounds", checkpoint=kept, **running)
    how = f"Bayesian bootstrap of {problem.clusters.max() + 1:,} clusters"
    return _results(problem, method, how, found[None])


class _Plan(NamedTuple):
    """The arguments of `posterior` that shape the mixture's draws."""

    draws: int
    seed: int
    components: int
    chains: int
    warmup: int
    synthetic_rows: int | None
    engine: str | None


def _by_mixture(
    problem: Problem, plan: _Plan, kept: Checkpoint | None, workers: int, running: dict[str, Any]
) -> Posterior:
    draws, seed, components, chains, warmup, synthetic_rows, engine = plan
    engine = engines.choose_engine(engine, running["progress"])
    rng = np.random.default_rng(spawn_seeds(seed, 1)[0])
    is_oriented = kept is None or not kept.predates("oriented whitening")
    whitening, rows = Whitening.of(problem.rows(), oriented=is_oriented)
    mode = fit_mixture(rows, components, rng)
    size = synthetic_rows or default_synthetic_rows(len(rows))
    check_memory(
        3.0 * _NOISE_REPEATS * size * rows.shape[1],
        "The synthetic samples",
        "Use fewer synthetic_rows.",
    )
    normals = [common_normals(components, size, rows.shape[1], rng) for _ in range(_NOISE_REPEATS)]
    # This comes before Stan, so that a statistic which the mixture cannot give fails at once.
    at_mode = np.array([synthetic_bounds(problem, whitening, each, [mode])[0] for each in normals])

    coordinates = Coordinates(rows, mode)
    run = engines.Run(
        data=coordinates.stan_data(),
        density=coordinates.log_density,
        starts=0.5 * rng.standard_normal((chains, coordinates.rotation.shape[1])),
        warmup=warmup,
        draws=-(-draws // chains),
        seed=int(rng.integers(2**31)),
        parallel_chains=min(workers, chains),
        progress=running["progress"],
    )
    stan = {}
    if kept is not None:
        data = {"the data": digest(problem.rows()), "the Stan program": digest([engines.program()])}
        stan = kept.stage("Stan", plan._replace(engine=engine)._asdict() | data)
    points, diverged = decode(stan["draws"]) if stan else engines.sample(engine, run)
    if kept is not None and not stan:
        stan["draws"] = encode([points, diverged])
        kept.progressed()
        kept.save()
    mixtures = [coordinates.mixture(z).relabelled(mode) for z in np.concatenate(points)]
    bound = partial(synthetic_bounds, problem, whitening, normals[0])
    resumable = Resumable(kept, lambda: {"seed": seed, "the bounds in the data": problem.direct})
    bounds = np.array(
        map_in_batches(bound, mixtures, label="Bounds", resumable=resumable, **running)
    )
    checks = min(draws, _CHECK_DRAWS)
    reweighted = _bootstrap(problem, checks, seed, label="Check", checkpoint=kept, **running)
    parameters = {
        "weight": np.array([mixture.weights for mixture in mixtures]),
        "mean": np.array([mixture.means for mixture in mixtures]),
        "variance": np.array([(np.linalg.inv(m.factors) ** 2).sum(axis=1) for m in mixtures]),
    }
    how = (
        f"normal mixture with {components} components in {rows.shape[1]} columns, by NUTS through "
        f"{engine}; {normals[0][..., 0].size:,} synthetic rows"
    )
    return _results(
        problem,
        "mixture",
        how,
        bounds.reshape(chains, -1, *bounds.shape[1:]),
        *_approximation_warnings(problem, bounds, at_mode),
        *_spread_warnings(problem, bounds, reweighted),
        _mixture={name: x.reshape(chains, -1, *x.shape[1:]) for name, x in parameters.items()},
        _diverged=diverged,
    )


def default_synthetic_rows(n_rows: int) -> int:
    """Return a size that keeps the noise of quasi-random rows well under the posterior's spread."""
    return max(n_rows, 6000)


def synthetic_bounds(
    problem: Problem, whitening: Whitening, normals: Array, mixtures: Sequence[Mixture]
) -> list[Array]:
    """Bound the model on each mixture's synthetic sample, with common random numbers."""
    samples = (mixture.synthetic(normals) for mixture in mixtures)
    return [problem.bounds(whitening.restore(rows), weights) for rows, weights in samples]


def _reweighted(problem: Problem, rngs: Generators) -> list[Array]:
    return [problem.reweighted_bounds(smooth_weights(rng, problem.clusters)) for rng in rngs]


def _bootstrap(problem: Problem, draws: int, seed: int, **running: Any) -> Array:
    batch, data = partial(_reweighted, problem), {"the bounds in the data": problem.direct}
    return np.array(resample(batch, data.copy, reps=draws, seed=seed, **running))


def _approximation_warnings(
    problem: Problem, bounds: Array, at_mode: Array
) -> Iterator[ProdfnWarning]:
    centre, spread = robust_spread(bounds)
    # A bound that sits on an edge of the set in every draw has no spread beyond the search's.
    spread = np.maximum(spread, 1e-3 * np.fmax.reduce(np.abs(centre), axis=1)[:, None])

    def names(excess: Array, limit: float) -> str:
        return listing(problem.names[i] for i in np.flatnonzero((excess > limit * spread).any(1)))

    with np.errstate(invalid="ignore"):
        noisy = names(at_mode.std(axis=0, ddof=1), MIXTURE_NOISE)
        misfit = names(np.abs(centre - problem.direct), MIXTURE_MISFIT)
    if noisy:
        yield InferenceWarning(
            f"The synthetic samples add noise of over {MIXTURE_NOISE} posterior deviations to the "
            f"bounds on {noisy}.",
            remedy="Raise synthetic_rows.",
        )
    if misfit:
        yield InferenceWarning(
            f"The posterior of the bounds on {misfit} lies over {MIXTURE_MISFIT:g} deviations from "
            "the bounds in the data, so the mixture does not describe the data well.",
            remedy="See choose_components, or use method='bootstrap'.",
        )


def _spread_warnings(problem: Problem, bounds: Array, reweighted: Array) -> Iterator[ProdfnWarning]:
    """Compare the mixture's spread with the bootstrap's, which assumes no distribution."""
    (centre, spread), other = robust_spread(bounds), robust_spread(reweighted)[1]
    floor = 1e-3 * np.fmax.reduce(np.abs(centre), axis=1)[:, None]
    # A spread from the quartiles of n draws has a relative error of 1.17 over the root of n.
    noise = 1.17 * np.sqrt(1 / len(bounds) + 1 / len(reweighted))
    with np.errstate(all="ignore"):
        ratios = np.maximum(spread, floor) / np.maximum(other, floor)
        gaps = np.nan_to_num(np.abs(np.log(ratios)), posinf=0)
    if len(far := np.flatnonzero((gaps > np.log(MIXTURE_SPREAD) + 2 * noise).any(axis=1))):
        yield InferenceWarning(
            f"The posterior spread of the bounds on {listing(problem.names[i] for i in far)} is "
            f"as far as {ratios.flat[gaps.argmax()]:.2f} times the Bayesian bootstrap's, so the "
            "mixture does not describe the data well.",
            remedy="Use method='bootstrap'.",
        )


def _results(
    problem: Problem, method: str, how: str, draws: Array, *warnings: ProdfnWarning, **mixture: Any
) -> Posterior:
    results = Posterior(
        *(method, how, problem.names, problem.direct, draws),
        **mixture,
        _approximation_warnings=(*warnings, *problem.warnings),
        _facts=tuple(problem.facts.items()),
        _clusters=Support.of(1.0 * np.bincount(problem.clusters)),
    )
    warn(*results.warnings)
    return results


def choose_components(
    model: IdentifiedSet | Experience,
    *,
    most: int = 6,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit mixtures of 1 to `most` components by EM, and say how well each serves.

    Take the smallest size whose `largest_gap` is small beside the posterior's spread. More
    components than `bic` supports overlap, which makes Stan slow.

    Parameters
    ----------
    model : Experience or IdentifiedSet
        The model whose bounds are wanted.
    most : int, default 6
        The largest size. Sizes with too many parameters for the data are left out.
    seed, progress
        As in `Estimator.fit`.
    **options
        As in `posterior`.

    Returns
    -------
    pandas.DataFrame
        For each size: `bic` (lower is better), the `smallest_weight`, and the `largest_gap`
        between a bound under the mixture and the same bound in the data.

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> box = dict(persistence=(0.7, 0.9), discount=0.95)
    >>> list(pf.bayes.choose_components(model, **box, most=2).columns)
    ['bic', 'smallest_weight', 'largest_gap']
    """
    problem = Problem(model, options)
    whitening, rows = Whitening.of(problem.rows())
    (n_rows, size), table = rows.shape, {}
    with progress_bar(check_integer("most", most, 1), "Mixtures", progress) as bar:
        for components, sequence in enumerate(spawn_seeds(seed, most), start=1):
            if components > 1 and n_rows < 2 * n_parameters(components, size):
                break
            rng = np.random.default_rng(sequence)
            mode = fit_mixture(rows, components, rng)
            normals = common_normals(components, default_synthetic_rows(n_rows), size, rng)
            bounds = synthetic_bounds(problem, whitening, normals, [mode])[0]
            differs = ~np.isclose(bounds, problem.direct, rtol=0, atol=0, equal_nan=True)
            gaps = np.nan_to_num(np.abs(bounds[differs] - problem.direct[differs]), nan=np.inf)
            penalty = n_parameters(components, size) * np.log(n_rows)
            bic = penalty - 2 * mode.memberships(rows)[1].sum()
            table[components] = [bic, mode.weights.min(), gaps.max(initial=0)]
            bar.update()
    columns = ["bic", "smallest_weight", "largest_gap"]
    return pd.DataFrame(table.values(), pd.Index(list(table), name="components"), columns)
