"""The starts of the full likelihood."""

from collections.abc import Iterator

import numpy as np

from prodfn.core.types import Array
from prodfn.structural.discrete.full import FullLikelihood, SolvedTrial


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
