"""What can go wrong with a fit of a discrete game, in words."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
)
from prodfn.core.thresholds import FAR_FROM_EPL, MARKETS_OF_A_COVARIATE, THIN_STATE
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.tables import Rules
from prodfn.equilibrium.markov.stability import spectral_radius
from prodfn.structural.discrete import likelihood
from prodfn.structural.discrete.likelihood import Fit
from prodfn.structural.discrete.linear import LinearGame, Replies
from prodfn.structural.discrete.markets import Markets


def check_identified(replies: Replies, counts: Array, names: Sequence[Column]) -> None:
    """Name any parameters that can move together, and change no choice in any state seen."""
    game, columns = replies.game, replies.gains[:, :-1]
    gram = likelihood.information(replies.play.choices, counts, columns, columns)[0]
    # The unit is each parameter's effect on payoffs, so that a column of rounding stays small.
    units = np.max([np.abs(t.values[0, :-1]).max(axis=(1, 2)) for t in game.payoffs], axis=0)
    refuse_flat(gram, units, names)


def refuse_flat(information: Array, units: Array, names: Sequence[Column]) -> None:
    """Name the parameters of any direction in which there is no information."""
    sizes, directions = np.linalg.eigh(information / np.outer(units + 1e-100, units + 1e-100))
    if (flat := sizes <= 1e-12 * max(sizes[-1], 1.0)).any():
        lost = list(compress(names, np.abs(directions[:, flat]).max(axis=1) > 1e-4))
        raise SpecificationError(
            f"The data cannot identify {listing(lost, most=12)}: "
            f"{'they can move together' if lost[1:] else 'it can move'} and change no choice in "
            f"the states that are seen. Hold {flat.sum()} of them at a known value, as with "
            f"fixed={{{lost[-1]!r}: 0.0}}."
        )


def idle_players(markets: Markets, actions: Sequence[Column]) -> Iterator[DataWarning]:
    """Point out players who never change their action."""
    now = np.flatnonzero(markets.earlier >= 0)
    is_idle = (markets.actions[:, now] == markets.actions[:, markets.earlier[now]]).all(axis=1)
    if len(now) and is_idle.any():
        yield DataWarning(
            f"{listing((a for a, idle in zip(actions, is_idle, strict=True) if idle))} never "
            "changes within a market, though the model's shocks would make it change.",
            details="Its payoffs rest on the other players' moves.",
            remedy="Check the column, or leave that player out.",
        )


def thin_covariates(
    markets: Markets, names: Sequence[Column], estimated: Sequence[Column], clusters: Indices
) -> Iterator[InferenceWarning]:
    """Refuse a coefficient that rests on a cluster or two, and point out one that rests on few.

    Such clusters are fitted almost exactly, so their scores say nothing of its variance.
    """
    values = markets.covariates[markets.group[markets.market]]
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    # Each row's part in the variance of each slope, in a regression on the covariates.
    for name, parts in zip(names, np.square(np.linalg.pinv(values)), strict=True):
        if name not in estimated or not parts.any():
            continue
        number = 1 / np.square(np.bincount(clusters, parts / parts.sum())).sum()
        seen = f"The coefficient of {name!r} rests on about {count(round(number), 'cluster')}"
        remedy = "Take the log of a skewed covariate, leave it out, or use se='outer_product'."
        if number < MARKETS_OF_A_COVARIATE[0]:
            raise DataError(f"{seen} of markets, too few for a clustered standard error. {remedy}")
        if number < MARKETS_OF_A_COVARIATE[1]:
            yield InferenceWarning(
                f"{seen} of markets, so its standard error is too small.", remedy=remedy
            )


def runs_off(names: Sequence[Column], params: Array) -> ConvergenceWarning:
    """Explain a likelihood that has no maximum."""
    largest = names[int(np.nan_to_num(np.abs(params)).argmax())]
    return ConvergenceWarning(
        f"The estimates run off without limit, {largest!r} most of all, so they mean nothing.",
        details="That happens when an action is never taken in some kind of state, as when no firm "
        "ever enters.",
        remedy="Hold that parameter with fixed=, or use more markets.",
    )


def not_converged(method: str, fit: Fit, names: Sequence[Column]) -> ConvergenceWarning:
    """Explain rounds that did not settle. Only the first logit can show that the data are why."""
    if method == "two_step":
        return runs_off(names, fit.params[0])
    if method == "npl":
        return ConvergenceWarning(
            f"NPL cycles: it has not settled in {fit.rounds} rounds, so these are no estimates.",
            details="It does so when the equilibrium is unstable under best replies.",
            remedy="Use method='epl'.",
        )
    return ConvergenceWarning(
        f"EPL has not settled in {fit.rounds} rounds, so these are no estimates.",
        remedy="Use method='ml', which solves the game at each trial. If a state variable never "
        "changes in a market, pass it in covariates= instead.",
    )


def against_epl(
    method: str, game: LinearGame, counts: Array, fit: Fit, efficient: Fit, errors: Array
) -> Iterator[ProdfnWarning]:
    """Check NPL or two steps by maximum likelihood, which needs no stability and no full cells."""
    radius = max(_radius(game, each) for each in (fit, efficient) if each.converged[0])
    if method == "npl" and radius >= 1:
        # Having drifted off, NPL may rest at a stable point, so its own radius cannot tell.
        yield IdentificationWarning(
            "The estimated equilibrium is unstable under best replies (spectral radius "
            f"{radius:.2f}).",
            details="NPL can then settle at a wrong point, even in large samples (Pesendorfer and "
            "Schmidt-Dengler 2010).",
            remedy="Use method='epl'.",
        )
        return
    gap = np.abs((fit.params - efficient.params)[0] / errors).max() if efficient.converged[0] else 0
    if method == "two_step" and gap > FAR_FROM_EPL and (thin := _thin_states(game.rules, counts)):
        yield IdentificationWarning(
            f"In {thin:,} of {counts.shape[-1]:,} states some action is seen fewer than "
            f"{THIN_STATE} times, or never.",
            details=f"Two steps are then biased, and here lie {gap:.1f} standard errors from "
            "maximum likelihood.",
            remedy="Use method='epl'.",
        )


def _radius(game: LinearGame, fit: Fit) -> float:
    return spectral_radius(game.best_replies(fit.gains).slopes(fit.params).operator())


def _thin_states(rules: Rules, counts: Array) -> int:
    return int(((counts[0] < THIN_STATE) & (rules.bars == 0)).any(axis=(0, 1)).sum())
