"""Newton's method as a solver of its own."""

from typing import Any

import numpy as np

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import warn
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.iteration import read_initial
from prodfn.equilibrium.markov.linear import TOLERANCE, reachable
from prodfn.equilibrium.markov.results import BY_NEWTON, Equilibrium
from prodfn.equilibrium.markov.scatter import is_best_reply


def newton(
    game: Game,
    *,
    initial: Equilibrium | Array | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = 100,
) -> Any:
    """Solve a game by Newton's method. From a good start it finds unstable equilibria too.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    initial : Equilibrium or array, optional
        Where to start, such as an equilibrium at nearby parameters. By default the game's
        `initial_guess`.
    tolerance : float, default 1e-10
        The largest residual of a solution, in proportion for values beyond 1,000.
    max_iterations : int, default 100
        Give up after this many.

    Returns
    -------
    Equilibrium
        With ``converged=False`` and a warning, if the method finds none.

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, newton, pakes_mcguire
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.1, states=8, floor=5)
    >>> newton(game.replace(forgetting=0.101), initial=pakes_mcguire(game)).converged
    True
    """
    check_game(game)
    tolerance, x = check_number("tolerance", tolerance, 0), read_initial(game, initial)
    x, solved, done = damped_newton(
        game, x, tolerance, check_integer("max_iterations", max_iterations, 1)
    )
    converged = solved and (tolerance > 1e-7 or is_best_reply(game, x))
    found = game.equilibrium(x=x, converged=converged, iterations=done, found_by=BY_NEWTON)
    warn(*found.warnings)
    return found


def damped_newton(
    game: Game, x: Array, tolerance: float = TOLERANCE, most: int = 100
) -> tuple[Array, bool, int]:
    """Return where the steps end, whether that solves the equations, and their number."""
    done = 0
    with np.errstate(all="ignore"):
        while not np.abs(game.residual(x)).max() < reachable(tolerance, x):
            if done == most or (better := _step(game, x)) is None:
                return x, False, done
            x, done = better, done + 1
    return x, True, done


def _step(game: Game, x: Array) -> Array | None:
    """Halve Newton's step until the next one would be shorter, a test that units do not affect."""
    solve = game.factorize(x).solve
    step = solve(game.residual(x))
    for share in 0.5 ** np.arange(12) if np.isfinite(step).all() else ():
        if np.linalg.norm(solve(game.residual(x - share * step))) < np.linalg.norm(step):
            return x - share * step
    return None
