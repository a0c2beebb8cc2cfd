"""Unseen types in an entry game: their starts, their order, and whether there are so many."""

from collections.abc import Iterator

import numpy as np

from prodfn.core.errors import IdentificationWarning
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import RARE_TYPE
from prodfn.core.types import Column
from prodfn.structural.discrete.full import Climb, FullLikelihood, SolvedTrial
from prodfn.structural.discrete.maximum import Maximum
from prodfn.structural.discrete.specification import Specification

# For each start: the gap between types, as its effect on a typical gain, and how much likelier each
# type is than the one before, in logs. Later starts are drawn.
_STARTS = ((1.0, 0.0), (2.0, -1.5), (2.0, 1.5), (3.0, 0.0))


def spread_starts(
    likelihood: FullLikelihood, alike: SolvedTrial, number: int
) -> Iterator[SolvedTrial | None]:
    """Pull types that are all alike apart, keeping their mean profit."""
    specification, names = likelihood.family.specification, likelihood.family.names
    types, rng = specification.types, np.random.default_rng(0)
    ranks = np.array([_rank(specification, name) for name in names])
    is_firm = np.array([name in specification.firms for name in names])
    on_profit = alike.solved.response[:, is_firm | (ranks > 0)]
    unit = 1 / np.sqrt(np.square(on_profit).mean() * (on_profit.shape[1] or 1))
    for k in range(number):
        gap, tilt = _STARTS[k] if k < len(_STARTS) else (rng.uniform(0.5, 4), rng.normal(0, 1.5))
        odds, values = tilt * np.arange(types) / (types - 1), alike.values.copy()
        mean = np.average(np.arange(types), weights=np.exp(odds))
        values[: len(names)] += gap * unit * (ranks - mean * is_firm)
        values[len(names) :].reshape(types - 1, -1)[:, 0] = odds[1:]
        yield likelihood.from_afar(values, alike.solved.gains)


def in_order(likelihood: FullLikelihood, climb: Climb) -> Climb:
    """Relabel the later types so that profit rises with the label."""
    specification, names = likelihood.family.specification, likelihood.family.names
    places = [names.index(name) for name in specification.type_names if name in names]
    if not 2 <= len(places) == specification.types - 1:
        return climb
    values, gains = climb.trial.values.copy(), climb.trial.solved.gains
    order = np.argsort(values[places])
    values[places] = values[places][order]
    values[len(names) :] = values[len(names) :].reshape(len(places), -1)[order].ravel()
    by_type = gains.reshape(-1, specification.types, *gains.shape[1:])[:, [0, *(order + 1)]]
    return climb._replace(trial=likelihood.at(values, by_type.reshape(gains.shape)) or climb.trial)


def doubts(
    maximum: Maximum, joint: Inference, of_one_type: SolvedTrial
) -> Iterator[IdentificationWarning]:
    """Point out types that fit no better than one by Akaike's criterion, are rare, or are alike."""
    family, trial = maximum.likelihood.family, maximum.climb.trial
    specification, names = family.specification, family.names
    added = len(trial.values) - len(of_one_type.values)
    gain = trial.weights.of_actions.sum() - of_one_type.weights.of_actions.sum()
    shares = trial.weights.smoothed[maximum.markets.ends[0]].mean(axis=0)
    ranks = np.array([_rank(specification, name) for name in names])
    contrasts = np.zeros((specification.types - 1, len(names)))
    for k in range(1, specification.types):
        contrasts[k - 1] = 1.0 * (ranks == k) - (k > 1) * (ranks == k - 1)
    variances = np.diag(contrasts @ joint.covariance[: len(names), : len(names)] @ contrasts.T)
    shifts = specification.with_values(names, joint.values[: len(names)]).shifts
    gaps = np.diff([0.0, *shifts[len(specification.covariates) :]])
    if gain < added:
        seen = f"they raise the log likelihood by only {max(gain, 0):.1f} over one type"
    elif (least := shares.min()) < RARE_TYPE:
        seen = f"one of them holds only {least:.1%} of the markets"
    elif (gaps**2 < 4 * variances).any():
        seen = "the profits of two of them are within two standard errors"
    else:
        return
    yield IdentificationWarning(
        f"The data do not show {specification.types} types: {seen}.",
        details="The types' estimates, and all errors, are then unreliable.",
        remedy=f"Use types={specification.types - 1}, or see compare_types().",
    )


def _rank(specification: Specification, name: Column) -> int:
    """Return the type whose extra profit this is, or zero."""
    return specification.type_names.index(name) + 1 if name in specification.type_names else 0
