"""Newton's method as a solver of its own, and from random starts.

The second looks for equilibria that no path meets, along the curves on which F(x) = t·u (Branin
1972). There the errors of all equations keep the proportions u, and each point with t = 0 is an
equilibrium. Newton's method follows one curve towards t = 0, and stops. We go on, around every
turn, so one curve may thread several equilibria, stable or not. Random u give ever new curves.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import warn
from prodfn.core.types import Array
from prodfn.equilibrium.markov.continuation import same
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.iteration import read_initial
from prodfn.equilibrium.markov.linear import TOLERANCE, nearby_root, reachable
from prodfn.equilibrium.markov.results import BY_NEWTON, Equilibrium
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS

# A jump to another curve does no harm, so steps are bold. These are shares of 1 + |x|: how far a
# step may miss the curve, and its first, shortest and longest length.
_MISS, _FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.2, 0.1, 1e-3, 1.0
_STEPS_IF_SMALL, _STEPS = 30, 60
# A curve is given up this many times farther out than any known equilibrium.
_FAR = 10.0
_ROUGHLY = 1e-7
_SPREADS = (0.3, 0.3, 0.6, 1.0, 3.0)


def scattered_roots(
    game: Game,
    known: Sequence[Array],
    patience: Callable[[int], int],
    seed: int,
    after_curve: Callable[[], None],
) -> Iterator[Array]:
    """Yield equilibria that are not yet known, until so many curves in a row have found none.

    `patience` gives that number, from the number of equilibria known.
    """
    rng, roots, in_vain = np.random.default_rng(seed), list(known), 0
    while in_vain < patience(len(roots)):
        count = len(roots)
        # A curve may lead where the game's equations are not defined.
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            far = _FAR * (1 + np.abs(roots or game.initial_guess()).max())
            for guess in _crossings(game, *_start(game, roots, rng), far):
                roots += _new_root(game, guess, roots)
        in_vain = 0 if len(roots) > count else in_vain + 1
        after_curve()
        yield from roots[count:]


def _new_root(game: Game, guess: Array, known: Sequence[Array]) -> list[Array]:
    """Polish a guess. Most lead to a known equilibrium, which shows before the last digits do."""
    x: Array | None = guess
    for tolerance in (_ROUGHLY, TOLERANCE):
        x = None if x is None else nearby_root(game, x, tolerance, steps=6)
        if x is None or any(same(x, root) for root in known):
            return []
    return [x] if x is not None and is_best_reply(game, x) else []


def is_best_reply(game: Game, x: Array) -> bool:
    """Tell an equilibrium from another root of a game's first-order conditions."""
    return same(x, game.best_reply(x.copy()))


def _start(
    game: Game, roots: Sequence[Array], rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return x, u and t: a known root and a random u, or a scattered point and its own errors."""
    guess, kind = np.array(game.initial_guess(), dtype=float), rng.random()
    noise = rng.choice(_SPREADS) * rng.standard_normal(len(guess))
    # Newton's method from afar succeeds in small games, and seldom in large ones.
    if roots and (len(guess) > FEW_UNKNOWNS or kind < 0.2):
        return np.array(roots[int(rng.integers(len(roots)))]), noise, 0.0
    # Rare equilibria lie where nobody is committed yet: near the guess, or amid the others.
    if len(roots) > 1 and kind < 0.4:
        x = np.mean(roots, axis=0) + np.std(roots, axis=0) * noise
    else:
        x = guess + (1 + np.abs(guess)) * noise
    return x, game.residual(x), 1.0


def _crossings(game: Game, x: Array, errors: Array, t: float, far: float) -> Iterator[Array]:
    """Yield a guess wherever t changes sign. Each step corrects and predicts with one LU."""
    length, orientation = _FIRST_STEP, 0.0
    last_x, last_t, heading, heading_t = x, t, x * 0, 0.0
    for _ in range(_STEPS if len(x) > FEW_UNKNOWNS else _STEPS_IF_SMALL):
        factors, units = game.factorize(x), 1 + np.abs(x)
        along, back = factors.solve(errors), factors.solve(game.residual(x) - t * errors)
        scaled = along / units
        slip = (back / units) @ scaled / (scaled @ scaled)
        back = back - slip * along
        if not (miss := np.abs(back / units).max()) < 3 * _MISS:
            if (length := length / 2) < _SHORTEST_STEP or not heading_t:
                return
        else:
            x, t = x - back, t + slip
            if last_t * t < 0:
                yield last_x + (x - last_x) * (last_t / (last_t - t))
            if np.abs(x).max() > far:
                return
            if heading_t:
                # t turns back where the determinant changes sign, if that is known.
                direction = orientation * factors.sign or np.sign(heading / units @ scaled)
                growth = min(max((_MISS / (miss + 1e-9)) ** 0.5, 0.5), 2.0)
                length = min(length * growth, _LONGEST_STEP)
            else:
                direction, orientation = -1.0, -factors.sign
            heading_t = direction / np.abs(scaled).max()
            last_x, last_t, heading = x, t, heading_t * along
        x, t = last_x + length * heading, last_t + length * heading_t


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
