"""A fit by the full likelihood: its starts, its errors and the fields of its results."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.resampling import InferenceOptions, resample_clusters
from prodfn.core.errors import ProdfnWarning
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column
from prodfn.structural.discrete.by_rounds import Outcome
from prodfn.structural.discrete.full import Climb, FullLikelihood, SolvedTrial
from prodfn.structural.discrete.maximum import Maximum
from prodfn.structural.discrete.sampling import sandwich
from prodfn.structural.discrete.surprises import Tests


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


def outcome(
    maximum: Maximum, others: Sequence[Climb], options: InferenceOptions, by_outer_product: bool
) -> Outcome:
    """Check a maximum, and find its errors."""
    likelihood, trial, values = maximum.likelihood, maximum.climb.trial, maximum.estimates
    histories = likelihood.histories
    converged = maximum.climb.converged and not maximum.runs_off
    if histories.guesses == 1 and not maximum.runs_off:
        maximum.check_identified()
    warnings: list[ProdfnWarning] = list(maximum.warnings(others))
    names: list[Column] = list(range(len(values)))
    joint, tests = Inference.without_errors(names, values), Tests()
    if converged and options.se is not None:
        warnings += maximum.doubts_on_errors()
        tests = maximum.tests()
        joint = Inference(names, values, sandwich(maximum.influence(by_outer_product)), "analytic")
    if converged and options.se == "bootstrap":
        draws = resample_clusters(
            maximum.draws,
            maximum.observed.keys(histories.markets, maximum.clusters),
            lambda: {"the estimates": values, "clusters": digest(maximum.clusters)},
            batch_size=5,
            **options.drawing,
        )
        joint = Inference.from_draws(names, values, np.array(draws))
    on_moves = trial.solved.changes.chances
    fields = {
        "rounds": maximum.climb.steps,
        "_is_singular": False,
        "_counts": _expected_counts(maximum).sum(axis=0),
        "_gains": trial.solved.gains[0],
        "_estimates_moves": on_moves is not None and bool(on_moves.any()),
        "_followed": _followed(maximum.eigenvalues),
    }
    return Outcome(joint, converged, warnings, tests, fields)


def market_fields(maximum: Maximum, has_errors: bool, labels: pd.Index, types: pd.Index) -> Any:
    """Return the fields that `MarketResults` adds."""
    likelihood, trial = maximum.likelihood, maximum.climb.trial
    histories, ends = likelihood.histories, likelihood.histories.markets.ends
    chances, size = trial.solved.choices.chances, likelihood.size
    seen = _expected_counts(maximum).sum(axis=2, keepdims=True) + 1e-300
    slopes = np.zeros((len(maximum.estimates), *ends.shape, histories.guesses))
    if has_errors:
        places = np.delete(np.arange(len(slopes)), size + np.arange(len(likelihood.chances)))
        slopes[places] = maximum.slopes.log_weights
    return {
        "_gains": trial.solved.gains,
        "_log_likelihood": float(trial.weights.of_actions.sum()),
        "_fitted": (seen * chances).sum(axis=0) / seen.sum(axis=0),
        "_of_game": size + len(likelihood.chances),
        "_covariates": histories.markets.covariates,
        "_labels": labels,
        "_types": types,
        "_games": histories.games[ends],
        "_states": histories.states[ends],
        "_weights": trial.weights.smoothed[ends],
        "_log_weight_slopes": slopes,
    }


def _expected_counts(maximum: Maximum) -> Array:
    """Return the actions by game and state, with what is unseen spread by its probability."""
    trial = maximum.climb.trial
    counts = maximum.likelihood.histories.picks.T @ trial.weights.smoothed.ravel()
    return np.reshape(counts, trial.solved.choices.chances.shape)


def _followed(eigenvalues: Any) -> str:
    text = "the one that continues the data's choices"
    if not len(eigenvalues):
        return text
    radius = np.abs(eigenvalues).max()
    return f"{text}; {'stable' if radius < 1 else 'unstable'}, spectral radius {radius:.2f}"
