"""Two tests of a fitted game: that its surprises cannot be predicted, and that states move so."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prodfn.core.errors import IdentificationWarning
from prodfn.core.statistics.gmm import ChiSquareTest, NormalTest
from prodfn.core.thresholds import HISTORY_Z, MOVES_PVALUE, THIN_STATE
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.tables import Rules
from prodfn.equilibrium.discrete.tabulation import Grid
from prodfn.structural.discrete.markets import Markets

# The moves are compared within this many ranges of a variable's level.
_RANGES = 5
# With less persistence, a first state says nothing of earlier surprises.
_PERSISTENT = 0.05


class Tests(NamedTuple):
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


def earlier_surprises(markets: Markets, means: Array, rows: Indices) -> Array:
    """Guess the sum of each market's surprises before the panel, from its first state.

    `means` are the `mean_actions` by state. A state is busy if it beats others in its row of the
    rules, such as those of its size. If a surprise raises the next mean by ρ, the guess is
    (1 + ρ)/ρ times that lead. Any guess leaves the test valid, and a good one adds power.
    """
    states, first = markets.states, markets.states[markets.ends[0]]
    usual = np.bincount(rows[first], means[first], rows.max() + 1)
    leads = means - (usual / np.maximum(np.bincount(rows[first], minlength=len(usual)), 1))[rows]
    now = np.flatnonzero(markets.earlier >= 0)
    surprises = (markets.actions.sum(axis=0) - means[states])[markets.earlier[now]]
    persistence = surprises @ leads[states[now]] / (surprises @ surprises + 1e-300)
    return leads[first] * (1 + 1 / persistence if persistence > _PERSISTENT else 0.0)


def history_moments(markets: Markets, expected: Array, earlier: Array) -> tuple[Array, Array]:
    """Return each market's Σ u·(the sum of its earlier u), and its slope in each `expected`.

    See :eq:`entry-history` in the manual.

    u is the sum of a row's actions, less what was expected.
    """
    surprises, before = markets.actions.sum(axis=0) - expected, earlier[markets.market]
    others = np.bincount(markets.market, surprises)[markets.market] - surprises
    return np.bincount(markets.market, surprises * (others / 2 + before)), -others - before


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
    markets: Markets, grid: Grid, rules: Rules, games: Indices, states: Indices, weights: Array
) -> ChiSquareTest | None:
    """Test the moves of each state variable that is seen, and return the test that fits worst.

    The last three arguments are indexed [row, guess], as in `MarketHistories`.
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
