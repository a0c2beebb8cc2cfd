"""A search for all equilibria of one game, which checks itself by their indices."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from prodfn.core.errors import ConvergenceWarning, EstimationError, warn
from prodfn.core.jobs.progress import progress_bar
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.scatter import scattered_roots
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS
from prodfn.equilibrium.markov.web import Known, build_web, lost_path_warnings

# The search ends after this many curves in vain for each equilibrium known, up to a limit.
_PATIENCE, _MOST_PATIENCE = 8, 200
# A curve costs little in a tiny game, which gets more of them, unless a few cover its plane.
_TINY_GAME = 12


def find_equilibria(
    game: Game,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    nearby: bool = True,
    progress: bool = True,
) -> list[Any]:
    """Return every equilibrium that a search reaches. That is no proof that there are no more.

    It follows the first parameter from the low end of its range, and then each parameter in turn
    from every equilibrium found, and along any branches. For loops that no path meets, it then
    follows curves on which the equations' errors keep random proportions, until new equilibria no
    longer turn up. The indices of all equilibria sum to one. If those found do not, it searches
    further, and warns if they still do not.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    ranges : mapping from parameters to (low, high), optional
        By default the game's `search_ranges`: for `LearningGame`, forgetting and then the
        progress ratio.
    nearby : bool, default True
        False skips the search for loops in a game of over 100 unknowns, unless the indices show a
        miss.
    progress : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    list of Equilibrium
        Those on the main path come first, in its order. Each has its `index` and `found_by`.

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007); Branin (1972).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, find_equilibria
    >>> found = find_equilibria(LearningGame(progress_ratio=0.85, forgetting=0.027))
    >>> [(each.index, each.mode) for each in found]
    [(1, (25, 25)), (-1, (25, 25)), (1, (28, 21))]
    """
    web, size = build_web(game, {}, ranges), len(game.initial_guess())
    web.explore(1, progress, lambda: None)
    (node,) = web.known

    def scatter(times: int, seed: int) -> None:
        def patience(found: int) -> int:
            each = _PATIENCE * (min(max(_TINY_GAME // size, 1), 3) if size > 2 else 1)
            return times * min(each * (found + 2 * (size <= FEW_UNKNOWNS) or 1), _MOST_PATIENCE)

        with progress_bar(None, "Curves between equilibria", progress) as bar:
            roots = [each.x for each in web.known[node]]
            web.known[node] += [
                Known(x, how="a curve from a scattered start or direction")
                for x in scattered_roots(game, roots, patience, seed, bar.update)
            ]
        web.explore(1, progress, lambda: None)

    @cache
    def index(known: Known) -> int:
        return game.index_at(known.x)

    def index_sum() -> int:
        """Return the sum, or one if an index is not known."""
        indices = [index(each) for each in web.known[node]]
        return sum(indices) if all(indices) else 1

    if nearby or size <= FEW_UNKNOWNS:
        scatter(1, 0)
    if index_sum() != 1:
        scatter(3, 1)
    if not (known := web.known[node]):
        raise EstimationError("The search reached no equilibrium. Try other ranges.")
    warn(*lost_path_warnings(web.broken))
    if (total := index_sum()) != 1:
        warn(
            ConvergenceWarning(
                f"The indices of these {len(known)} equilibria sum to {total}, and those of all "
                "equilibria sum to one.",
                details="So some are missing, or one lies at a kink or a turning point.",
                remedy="Try other ranges, or count_equilibria on a grid around these parameters.",
            )
        )
    return [game.equilibrium(x=each.x, found_by=each.how) for each in known]
