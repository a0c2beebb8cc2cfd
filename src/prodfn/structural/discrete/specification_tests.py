"""Tests of a fitted game, on its choice residuals and its transitions, and its other checks."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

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
from prodfn.core.statistics.gmm import ChiSquareTest, NormalTest
from prodfn.core.thresholds import (
    FAR_FROM_EPL,
    HISTORY_Z,
    MARKETS_OF_A_COVARIATE,
    MOVES_PVALUE,
    THIN_STATE,
)
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.tables import TransitionRules
from prodfn.equilibrium.discrete.tabulation import Grid
from prodfn.equilibrium.markov.stability import spectral_radius
from prodfn.structural.discrete import pseudo_likelihood
from prodfn.structural.discrete.markets import Markets
from prodfn.structural.discrete.pseudo_likelihood import LinearGame, LinearReplies, PseudoFit

# The moves are compared within this many ranges of a variable's level.
_RANGES = 5
# With less persistence, a first state says nothing of earlier surprises.
_PERSISTENT = 0.05


class SpecificationTests(NamedTuple):
    """Each is None where there is nothing to test."""

    history: NormalTest | None = None
    moves: ChiSquareTest | None = None

    def warnings(
        self, if_unseen: str, if_moves: str, has_impossible_moves: bool
    ) -> Iterator[IdentificationWarning]:
        """Say what a rejection means. The first arguments are the remedies."""
        history, moves = self
        if history and history.statistic > HISTORY_Z[1]:
            yield IdentificationWarning(
                "Markets differ in a lasting way that the model does not see: one that has been "
                f"more active than predicted stays so (history test, {history}).",
                details="That biases the estimates, and can make rivals seem to help each other.",
                remedy=if_unseen,
            )
        elif history and history.statistic < HISTORY_Z[0]:
            yield IdentificationWarning(
                "A market that has been more active than predicted is later less so (history test, "
                f"{history}).",
                details="Unseen types would do the opposite. So the state lacks something else, "
                "such as a trend or the time since a move, which may bias the estimates.",
                remedy="Add it to the states, or compare fits to early and late periods.",
            )
        if moves and moves.pvalue < MOVES_PVALUE and not has_impossible_moves:
            yield IdentificationWarning(
                f"The data reject {moves.null} ({moves}).",
                details="Players' expectations rest on those moves, so the estimates may be "
                "biased.",
                remedy=if_moves,
            )


def mean_actions(chances: Array) -> Array:
    """Return the sum over players of their actions' expected ranks, indexed [..., state]."""
    return np.einsum("...ias,a->...s", chances, np.arange(chances.shape[-2]))


def earlier_residuals(markets: Markets, means: Array, rows: Indices) -> Array:
    """Guess the sum of each market's surprises before the panel, from its first state.

    `means` are the `mean_actions` by state. A state is busy if it beats others in its row of the
    rules, such as those of its size. If a surprise raises the next mean by ρ, the guess is
    (1 + ρ)/ρ times that lead. Any guess leaves the test valid, and a good one adds power.
    """
    states, first = markets.states, markets.states[markets.ends[0]]
    usual = np.bincount(rows[first], means[first], rows.max() + 1)
    leads = means - (usual / np.maximum(np.bincount(rows[first], minlength=len(usual)), 1))[rows]
    now = np.flatnonzero(markets.earlier >= 0)
    residuals = (markets.actions.sum(axis=0) - means[states])[markets.earlier[now]]
    persistence = residuals @ leads[states[now]] / (residuals @ residuals + 1e-300)
    return leads[first] * (1 + 1 / persistence if persistence > _PERSISTENT else 0.0)


def history_moments(markets: Markets, expected: Array, earlier: Array) -> tuple[Array, Array]:
    """Return each market's Σ u·(the sum of its earlier u), and its slope in each `expected`.

    See :eq:`entry-history` in the manual.

    u is the sum of a row's actions, less what was expected.
    """
    residuals, before = markets.actions.sum(axis=0) - expected, earlier[markets.market]
    others = np.bincount(markets.market, residuals)[markets.market] - residuals
    return np.bincount(markets.market, residuals * (others / 2 + before)), -others - before


def history_test(
    markets: Markets, moments: Array, clusters: Indices, through_estimates: Array
) -> NormalTest | None:
    """Scale the moments' sum by its error, with each cluster's effect on it by way of the fit."""
    of_market = clusters[markets.ends[0]]
    terms = np.bincount(of_market, moments, len(through_estimates)) + through_estimates
    if not 1e-12 < (variance := terms @ terms) < np.inf or len(terms) < 2:
        return None
    return NormalTest("unpredictable surprises", float(moments.sum() / np.sqrt(variance)))


def moves_test(
    markets: Markets,
    grid: Grid,
    rules: TransitionRules,
    games: Indices,
    states: Indices,
    weights: Array,
) -> ChiSquareTest | None:
    """Test the moves of each state variable that is seen, and return the test that fits worst.

    The last three arguments are indexed [row, class], as in `ForwardBackward`.
    """
    now = np.flatnonzero(markets.earlier >= 0)
    before = markets.earlier[now]
    profiles = markets.profiles[before, None]
    cell = games[before] * (len(rules.chances) > 1), rules.groups.rows[states[before]], profiles
    tests = []
    for name, places in zip(
        grid.levels, np.indices(grid.shape).reshape(-1, grid.size), strict=True
    ):
        level, steps = places[markets.states[before]], places[rules.later]
        is_fixed = (steps == steps[0]).all()
        if is_fixed or places[markets.unseen].any() or not len(now):
            continue
        means, squares = np.zeros((len(now), 3)), np.zeros((len(now), 3, 3))
        for outcome, later in enumerate(steps):
            chances = weights[before] * rules.chances[cell[0], outcome, *cell[1:]]
            moved = _directions(later[cell[1:]] - level[:, None])
            means += np.einsum("rg,rgk->rk", chances, moved)
            squares += np.einsum("rg,rgj,rgk->rjk", chances, moved, moved)
        gaps = _directions(places[markets.states[now]] - level) - means
        groups = 2 * (level * _RANGES // (places.max() + 1)) + (profiles[:, 0] > 0)
        variances = squares - means[:, :, None] * means[:, None]
        if (found := _chi_square(gaps, variances, groups))[1]:
            tests.append(ChiSquareTest(f"the game's moves of {name!r}", *found))
    return min(tests, key=lambda test: test.pvalue, default=None)


def _directions(steps: Indices) -> Array:
    return np.stack([steps > 0, steps < 0, steps], axis=-1).astype(float)


def _chi_square(gaps: Array, variances: Array, groups: Indices) -> tuple[float, int]:
    """Add up the groups' squared gaps, but for directions in which too few moves are expected."""
    statistic, degrees = 0.0, 0
    for group in np.unique(groups):
        rows = groups == group
        sizes, axes = np.linalg.eigh(variances[rows].sum(axis=0))
        squares = (gaps[rows].sum(axis=0) @ axes) ** 2
        # A thin direction counts only if it is far off, and then as if it were not thin.
        kept = (sizes >= THIN_STATE) | (squares > 10 * THIN_STATE**2)
        statistic += float((squares / np.maximum(sizes, THIN_STATE))[kept].sum())
        degrees += int(kept.sum())
    return statistic, degrees


def check_identified(replies: LinearReplies, counts: Array, names: Sequence[Column]) -> None:
    """Name any parameters that can move together, and change no choice in any state seen."""
    game, columns = replies.game, replies.gains[:, :-1]
    gram = pseudo_likelihood.information(replies.play.choices, counts, columns, columns)[0]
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


def not_converged(method: str, fit: PseudoFit, names: Sequence[Column]) -> ConvergenceWarning:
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
    method: str,
    game: LinearGame,
    counts: Array,
    fit: PseudoFit,
    efficient: PseudoFit,
    errors: Array,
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


def _radius(game: LinearGame, fit: PseudoFit) -> float:
    return spectral_radius(game.best_replies(fit.gains).slopes(fit.params).operator())


def _thin_states(rules: TransitionRules, counts: Array) -> int:
    return int(((counts[0] < THIN_STATE) & (rules.infeasible == 0)).any(axis=(0, 1)).sum())
