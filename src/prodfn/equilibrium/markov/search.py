"""A search for all equilibria of one game, which checks itself by their indices."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from prodfn.core.errors import ConvergenceWarning, EstimationError, warn
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.scatter import scattered_roots
from prodfn.equilibrium.markov.tracing import same
from prodfn.equilibrium.markov.web import Known, Web, build_web, lost_path_warnings

# Newton's method from afar succeeds in small games, and seldom in large ones.
_SMALL_GAME, _STARTS_IN_A_LARGE_GAME = 100, 20
# A small game gets this many starts without a find for each equilibrium known, up to a limit.
_PATIENCE, _MOST_PATIENCE, _TINY_GAME = 60, 1500, 15
# Nearby parameters lie these shares of a range away, and paths among them go a little farther.
_OFFSETS, _WINDOW = np.array([-0.03, -0.003, 0, 0.003, 0.03]), 0.06
_MANY = 5


def find_equilibria(
    game: Game,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    nearby: bool = True,
    progress: bool = True,
) -> list[Any]:
    """Return every equilibrium that a search reaches. That is no proof that there are no more.

    It follows the first parameter from the low end of its range, and then each parameter in turn
    from every equilibrium found, and along any branches. In a small game it also tries Newton's
    method from scattered starts. The indices of all equilibria sum to one. If those found do not,
    it searches further, and warns if they still do not.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    ranges : mapping from parameters to (low, high), optional
        By default the game's `search_ranges`: for `LearningGame`, forgetting and then the
        progress ratio.
    nearby : bool, default True
        With five or more equilibria, or indices that show a miss, also follow paths through nearby
        values of the first two parameters. That finds small loops, and takes ten times as long.
    progress : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    list of Equilibrium
        Those on the main path come first, in its order. Each has its `index` and `found_by`.

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007); Farrell, Birkisson and Funke (2015).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, find_equilibria
    >>> found = find_equilibria(LearningGame(progress_ratio=0.85, forgetting=0.027))
    >>> [(each.index, each.mode) for each in found]
    [(1, (25, 25)), (-1, (25, 25)), (1, (28, 21))]
    """
    web, is_small = build_web(game, {}, ranges), len(game.initial_guess()) <= _SMALL_GAME
    web.explore(1, progress, lambda: None)
    (node,) = web.known

    def scatter(times: int, seed: int) -> None:
        def patience(found: int) -> int:
            # A start costs little in a tiny game.
            each = _PATIENCE * max(_TINY_GAME // len(game.initial_guess()), 1)
            usual = min(each * max(found, 1), _MOST_PATIENCE)
            return times * usual if is_small else _STARTS_IN_A_LARGE_GAME

        roots = scattered_roots(game, [each.x for each in web.known[node]], patience, seed)
        web.known[node] += [Known(x, how="Newton's method from a scattered start") for x in roots]
        web.explore(1, progress, lambda: None)

    @cache
    def index(known: Known) -> int:
        return game.index_at(known.x)

    def index_sum() -> int:
        """Return the sum, or one if an index is not known."""
        indices = [index(each) for each in web.known[node]]
        return sum(indices) if all(indices) else 1

    if is_small:
        scatter(1, 0)
    if index_sum() != 1:
        scatter(3, 1)
    if nearby and len(web.grid) > 1 and (len(web.known[node]) >= _MANY or index_sum() != 1):
        for x in _through_nearby_games(web, web.known[node], progress):
            if not any(same(x, each.x) for each in web.known[node]):
                web.known[node].append(Known(x, how="paths through nearby parameters"))
    if not (known := web.known[node]):
        raise EstimationError("The search reached no equilibrium. Try other ranges.")
    warn(*lost_path_warnings(web.broken))
    if (total := index_sum()) != 1:
        warn(
            ConvergenceWarning(
                f"The indices of these {len(known)} equilibria sum to {total}, and those of all "
                "equilibria sum to one. So some are missing, or one lies at a kink or a turning "
                "point. Try other ranges, or count_equilibria on a grid around these parameters."
            )
        )
    return [game.equilibrium(x=each.x, found_by=each.how) for each in known]


def _through_nearby_games(web: Web, known: list[Known], progress: bool) -> list[Array]:
    """Return the equilibria that paths lead to, by way of a small grid around the game."""
    grid, ranges = {}, {}
    for name in list(web.grid)[:2]:
        (value,), (low, high) = web.grid[name], web.ranges[name]
        grid[name] = np.unique(np.clip(value + (high - low) * _OFFSETS, low, high))
        reach = (high - low) * _WINDOW
        ranges[name] = max(value - reach, low), min(value + reach, high)
    around = Web(web.game, grid, ranges)
    centre = tuple(int(np.searchsorted(axis, web.grid[name][0])) for name, axis in grid.items())
    around.known = {node: [] for node in np.ndindex(around.shape)}
    around.known[centre] = [Known(each.x) for each in known]
    around.explore(1, progress, lambda: None)
    return [each.x for each in around.known[centre]]
