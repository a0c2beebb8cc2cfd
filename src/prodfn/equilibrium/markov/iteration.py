"""The Pakes-McGuire (1994) iteration."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from prodfn.core.arguments import check_choice, check_integer, check_number
from prodfn.core.errors import SpecificationError, warn
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.linear import TOLERANCE, Factors, newton_with_factors, reachable
from prodfn.equilibrium.markov.results import Equilibrium

_CHECK_EVERY, _CHECKS_IN_A_RUN = 25, 8
_DAMPINGS = (0.5, 0.8, 0.9, 0.95, 0.98)
# Newton's method may finish the last of the way, up to this share of the size of x.
_POLISH_DISTANCE = 0.01
_FEW_UNKNOWNS = 100


def pakes_mcguire(
    game: Game,
    *,
    initial: Equilibrium | Array | None = None,
    damping: float | None = None,
    updates: str = "jacobi",
    polish: bool = True,
    tolerance: float = TOLERANCE,
    max_iterations: int = 20_000,
    progress: bool = True,
) -> Any:
    """Iterate best replies to one equilibrium. There may be others: see `find_equilibria`.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    initial : Equilibrium or array, optional
        Where to start; by default the game's `initial_guess`.
    damping : float, optional
        The weight on the old guess, in [0, 1). By default it starts at 0, and rises whenever the
        iteration goes in circles.
    updates : {"jacobi", "gauss_seidel"}
        Update all states from the old guess, or each from the newest.
    polish : bool, default True
        Finish by Newton's method, once the iteration is clearly converging.
    tolerance : float, default 1e-10
        The largest residual of a solution, in proportion for values beyond 1,000.
    max_iterations : int, default 20,000
        Give up after this many.
    progress : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    Equilibrium
        With ``converged=False`` and a warning, if the iteration does not settle.

    References
    ----------
    Pakes and McGuire (1994).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, pakes_mcguire
    >>> found = pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.08))
    >>> found.converged, round(float(found.values[0, 0]), 4)
    (True, 3.1333)
    """
    check_game(game)
    check_choice("updates", updates, ("jacobi", "gauss_seidel"))
    found = iterate(
        game,
        read_initial(game, initial),
        damping=None if damping is None else check_number("damping", damping, 0, 1, "[)"),
        gauss_seidel=updates == "gauss_seidel",
        polish=polish,
        tolerance=check_number("tolerance", tolerance, 0),
        max_iterations=check_integer("max_iterations", max_iterations, 1),
        progress=progress,
    )
    warn(*found.warnings)
    return found


def read_initial(game: Game, initial: Equilibrium | Array | None) -> Array:
    """Return a vector to start from."""
    guess = np.array(game.initial_guess(), dtype=float)
    if initial is None:
        return guess
    x = np.array(initial.x if isinstance(initial, Equilibrium) else initial, dtype=float)
    if x.shape != guess.shape or not np.isfinite(x).all():
        raise SpecificationError(
            f"initial must be an equilibrium of a game of this size, or {len(guess):,} finite "
            f"numbers, but has shape {x.shape}."
        )
    return x


def iterate(
    game: Game,
    x: Array,
    *,
    damping: float | None = None,
    gauss_seidel: bool = False,
    polish: bool = True,
    tolerance: float = TOLERANCE,
    max_iterations: int = 20_000,
    progress: bool = False,
) -> Any:
    """Run the iteration on checked arguments, without a warning."""
    advance = partial(_sweeps, game) if gauss_seidel else game.iterate
    change, done, next_polish = math.inf, 0, 0
    heavier = iter(_DAMPINGS if damping is None else ())
    damping, watch = damping or 0.0, _CycleWatch(x)
    bar = progress_bar(None, "Pakes-McGuire", progress)
    with bar, np.errstate(all="ignore"):
        while done < max_iterations:
            times = min(_CHECK_EVERY, max_iterations - done)
            old = advance(x, times - 1, damping)
            x, done = advance(old, 1, damping), done + times
            bar.update(times)
            before, change = change, float(np.abs(x - old).max())
            if not math.isfinite(change):
                break
            enough = reachable(tolerance, x)
            if change < enough and np.abs(game.residual(x)).max() < enough:
                return game.equilibrium(x=x, iterations=done)
            if watch.sees_cycle(x, change):
                damping = next(heavier, damping)
            reach = _POLISH_DISTANCE * (1 + np.abs(x).max())
            is_near = change < before < math.inf and change < 0.02 * (1 - damping) * reach
            if polish and is_near and done >= next_polish:
                # A polish that goes far has found another root than the iteration would. So has one
                # that ends at a saddle, which the iteration may approach before it turns away.
                polished, factors = newton_with_factors(game, x, tolerance, steps=5)
                if (
                    polished is not None
                    and np.abs(polished - x).max() < reach
                    and _attracts(game, polished, factors, None if gauss_seidel else damping)
                ):
                    return game.equilibrium(x=polished, iterations=done)
                next_polish = done * 3 // 2
    return game.equilibrium(x=x, converged=False, iterations=done)


def _attracts(game: Game, x: Array, factors: Factors | None, damping: float | None) -> bool:
    """Rule out a saddle: by the eigenvalues of Jacobi updates if few, and else by the index."""
    if damping is None or len(x) > _FEW_UNKNOWNS:
        if factors is not None and game._needs_no_checks:
            # Steps converge only with factors whose determinant has the solution's own sign.
            return bool(factors.sign * (-1) ** len(x) >= 0)
        return game.index_at(x) >= 0
    slopes = scipy.sparse.csr_array(game.reply_jacobian(x.copy())).toarray()
    if not np.isfinite(slopes).all():
        return False
    return bool(np.abs(damping + (1 - damping) * np.linalg.eigvals(slopes)).max() < 1)


def _sweeps(game: Game, x: Array, times: int, damping: float) -> Array:
    for _ in range(times):
        x = game.sweep(x, damping)
    return x


def any_equilibrium(game: Game, x: Array) -> Array | None:
    """Return the limit of a short iteration from x, if it has one."""
    found = iterate(game, x, max_iterations=8000)
    return np.array(found.x) if found.converged else None


class _CycleWatch:
    """Notices a run of checks in which the iteration neither slows down nor gets anywhere."""

    def __init__(self, x: Array) -> None:
        self.origin, self.changes, self.earlier = x, list[float](), math.inf

    def sees_cycle(self, x: Array, change: float) -> bool:
        self.changes.append(change)
        if len(self.changes) < _CHECKS_IN_A_RUN:
            return False
        travelled = _CHECK_EVERY * sum(self.changes)
        cycles = travelled > 0.8 * self.earlier and np.abs(x - self.origin).max() < 0.1 * travelled
        self.origin, self.changes, self.earlier = x, [], math.inf if cycles else travelled
        return bool(cycles)
