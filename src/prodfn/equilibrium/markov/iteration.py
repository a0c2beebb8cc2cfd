"""The Pakes-McGuire (1994) iteration."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from prodfn.core.arguments import check_choice, check_integer, check_number, overrides
from prodfn.core.errors import SpecificationError, warn
from prodfn.core.jobs.checkpoint import Checkpoint, State, checkpointing
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.notice import noting_compiles
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.linear import (
    TOLERANCE,
    Factors,
    iterative_factors,
    newton_with_factors,
    products,
    reachable,
)
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.equilibrium.markov.stability import (
    FEW_UNKNOWNS,
    attracts,
    has_no_way_out,
    random_direction,
)

_CHECK_EVERY, _WATCHED = 25, 200
# In a large game a check costs nothing beside an iteration.
_MANY_UNKNOWNS, _CHECK_EVERY_IF_MANY = 20_000, 5
_DAMPINGS = (0.5, 0.8, 0.9, 0.95, 0.98)
# Newton's method may finish the last of the way, up to this share of the size of x.
_POLISH_DISTANCE = 0.01
# The size of a push, as a share of 1 + |x|: far above the tolerance, and far below that distance.
_PUSH = 1e-7
# With its check for a saddle, it costs about as much as this many undamped iterations.
_COST_BY_FACTORS, _COST_BY_PRODUCTS = 250, 500
# Between two checks, at most this many unknowns are updated, so that progress shows.
_LONGEST_RUN = 1_000_000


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
    checkpoint: FileName | None = None,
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
        Finish by Newton's method where the iteration converges slowly, unless that would end at an
        equilibrium which the iteration would leave.
    tolerance : float, default 1e-10
        The largest residual of a solution, in proportion for values beyond 1,000.
    max_iterations : int, default 20,000
        Give up after this many.
    progress : bool, default True
        Show progress once the work has taken two seconds.
    checkpoint : file name, optional
        Save the iteration here now and then. After an interruption, the same call goes on.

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
    start = read_initial(game, initial)
    options: dict[str, Any] = {
        "damping": None if damping is None else check_number("damping", damping, 0, 1, "[)"),
        "gauss_seidel": updates == "gauss_seidel",
        "polish": polish,
        "tolerance": check_number("tolerance", tolerance, 0),
        "max_iterations": check_integer("max_iterations", max_iterations, 1),
    }
    with checkpointing(checkpoint, "Pakes-McGuire") as kept:
        if kept is not None:
            options |= _resumed(game, start, [damping, updates], kept)
        found = iterate(
            game, start, progress=progress, pushes=True, is_warm=initial is not None, **options
        )
    warn(*found.warnings)
    return found


class _Progress(NamedTuple):
    """All that the iteration carries from one check to the next, so that it resumes exactly."""

    x: Array
    pushed_at: Array
    watch: "_CycleWatch"
    done: int = 0
    damping: float = 0.0
    change: float = math.inf
    run: int = 0
    next_polish: int = 0

    def stored(self) -> State:
        arrays = {"x": self.x, "pushed_at": self.pushed_at, "origin": self.watch.origin}
        header = {name: getattr(self, name) for name in self._field_defaults}
        watched = [self.watch.travelled, self.watch.times, self.watch.earlier]
        return header | {"watched": watched}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        """Read what `stored` gave. Format 2 kept only x, the iterations and the damping."""
        x = arrays["x"]
        watch = _CycleWatch(arrays.get("origin", x), *header.get("watched", ()))
        numbers = {name: header[name] for name in cls._field_defaults if name in header}
        return cls(x, arrays.get("pushed_at", x * np.nan), watch, **numbers)


def _resumed(game: Game, start: Array, options: list[Any], kept: Checkpoint) -> dict[str, Any]:
    """Return the options that go on from a checkpoint of this same problem, and that keep it."""
    # Two replies show most changes in a game's code that its fields do not.
    replies = game.iterate(start.copy(), 2, 0.0)
    weights = random_direction(len(start))
    problem = {"the game": repr(game), "the options": options, "the start": float(weights @ start)}
    kept.stage("Iteration", problem | {"the game's best replies": float(weights @ replies)})

    def keep(now: _Progress) -> None:
        kept.state = now.stored
        kept.progressed()

    header, arrays = kept.stored
    return {"reached": _Progress.restored(header, arrays) if arrays else None, "keep": keep}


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
    pushes: bool = False,
    is_warm: bool = False,
    reached: _Progress | None = None,
    keep: Callable[[_Progress], None] | None = None,
) -> Any:
    """Run the iteration on checked arguments, without a warning.

    A symmetry of the start can hold the iteration on the way into a saddle. With `pushes`, x gets
    a small push wherever it begins to settle. Near a stable point that fades with the rest of the
    error, at no cost. A warm start that is already an equilibrium gets none. `reached` is
    what an earlier run last gave to `keep`.
    """
    advance = partial(_sweeps, game) if gauss_seidel else game.iterate
    usual = _CHECK_EVERY if len(x) <= _MANY_UNKNOWNS else _CHECK_EVERY_IF_MANY
    reached = reached or _Progress(x, x * np.nan, _CycleWatch(x))
    x, pushed_at, watch, done, so_far, change, run, next_polish = reached
    heavier = iter([d for d in _DAMPINGS if d > so_far] if damping is None else ())
    damping, run = damping or so_far, run or usual
    bar = progress_bar(None, "Pakes-McGuire", progress)
    with bar, noting_compiles(progress), np.errstate(all="ignore"):
        while done < max_iterations:
            if keep and done > reached.done:
                state = x, pushed_at, replace(watch), done, damping, change, run, next_polish
                keep(_Progress(*state))
            times = min(run, max_iterations - done)
            old = advance(x, times - 1, damping)
            x, done = advance(old, 1, damping), done + times
            bar.update(times)
            before, change, run = change, float(np.abs(x - old).max()), usual
            if not math.isfinite(change):
                break
            enough, reach = reachable(tolerance, x), _POLISH_DISTANCE * (1 + np.abs(x).max())
            settling = 0.02 * (1 - damping) * reach
            is_solved = change < enough and np.abs(game.residual(x)).max() < enough
            is_kept = is_solved and (done >= max_iterations or (is_warm and done == times))
            is_new = pushes and change < settling and not np.abs(x - pushed_at).max() < reach
            if is_new and not is_kept:
                x = pushed_at = _pushed(game, x)
            elif is_solved:
                return game.equilibrium(x=x, iterations=done)
            if watch.sees_cycle(x, change, times):
                damping = next(heavier, damping)
            if not 0 < change < before < math.inf:
                continue
            # While the iteration contracts, its rate says how long until something can happen.
            pace = times / math.log(before / change)
            to_near = pace * math.log(change / settling)
            to_end = pace * math.log(change / ((1 - damping) * enough))
            longest = max(usual, _LONGEST_RUN // len(x))
            is_near_end = to_near <= 0 and to_end < _cost_of_polish(game, len(x), damping)
            if is_near_end and 2 * done + to_end >= max_iterations:
                # A run with a higher limit would not hurry, so it must resume from before this.
                is_near_end, keep = False, None
            if to_near > 0:
                run = int(min(max(to_near + 3, usual // 2), 3 * _CHECK_EVERY, longest))
            elif is_near_end:
                run = int(min(max(0.8 * to_end, 3), 4 * _CHECK_EVERY, longest))
            elif polish and done >= next_polish:
                update = _Update(advance, damping, gauss_seidel)
                root = _polished(game, update, x, reach, tolerance, min(to_end, max_iterations))
                if root is not None:
                    return game.equilibrium(x=root, iterations=done)
                next_polish = done * 3 // 2
    return game.equilibrium(x=x, converged=False, iterations=done)


class _Update(NamedTuple):
    """The iteration as it now runs."""

    advance: Callable[[Array, int, float], Array]
    damping: float
    is_gauss_seidel: bool

    def run(self, x: Array, times: int) -> Array:
        return self.advance(x, times, self.damping)


def _pushed(game: Game, x: Array) -> Array:
    """Raise each unknown a little, unless the game is not defined there."""
    moved = x + _PUSH * (1 + np.abs(x)) * np.abs(random_direction(len(x)))
    with suppress(ArithmeticError, ValueError):
        if game._needs_no_checks or np.isfinite(game.best_reply(moved.copy())).all():
            return moved
    return x


def _has_factors(game: Game) -> bool:
    return game._states_jacobian or overrides(game, "factorize")


def _cost_of_polish(game: Game, size: int, damping: float) -> float:
    cost = min(_COST_BY_FACTORS if _has_factors(game) else _COST_BY_PRODUCTS, 4 * size)
    return cost / (1 - damping) if size > FEW_UNKNOWNS else cost


def _polished(
    game: Game, update: _Update, x: Array, reach: float, tolerance: float, budget: float
) -> Array | None:
    """Return the root that Newton's method finds, if the iteration would end there too.

    A root far away is another one. So is a saddle, which the iteration may approach and then leave.
    """
    # One use does not repay a Jacobian by differences, unless it is small.
    is_direct = len(x) <= FEW_UNKNOWNS or _has_factors(game)
    system = game if is_direct else _ByProducts(game, max(int(budget) // 100, 1))
    root, factors = newton_with_factors(system, x, tolerance, steps=5)
    if root is None or not np.abs(root - x).max() < reach:
        return None
    is_exact = factors and factors.sign and game._residual_is_gap and not update.is_gauss_seidel
    if factors and is_exact and len(x) > FEW_UNKNOWNS:
        if not has_no_way_out(factors, len(x)):
            return None
        # That sees the eigenvalues near one. An iteration that needs damping has others far away.
        if update.damping == 0:
            return root
    return root if attracts(update.run, root, x, update.damping) else None


@dataclass(frozen=True)
class _ByProducts:
    game: Game
    rounds: int

    def residual(self, x: Array) -> Array:
        return self.game.residual(x)

    def factorize(self, x: Array) -> Factors:
        return iterative_factors(products(self.game.residual, x), 1e-3, self.rounds)


def _sweeps(game: Game, x: Array, times: int, damping: float) -> Array:
    for _ in range(times):
        x = game.sweep(x, damping)
    return x


def any_equilibrium(game: Game, x: Array) -> Array | None:
    """Return the limit of a short iteration from x, if it has one."""
    found = iterate(game, x, max_iterations=8000)
    return np.array(found.x) if found.converged else None


@dataclass
class _CycleWatch:
    """Notices a run of checks in which the iteration neither slows down nor gets anywhere."""

    origin: Array
    travelled: float = 0.0
    times: int = 0
    earlier: float = math.inf

    def sees_cycle(self, x: Array, change: float, times: int) -> bool:
        self.travelled, self.times = self.travelled + times * change, self.times + times
        if self.times < _WATCHED:
            return False
        speed, moved = self.travelled / self.times, np.abs(x - self.origin).max()
        cycles = speed > 0.8 * self.earlier and moved < 0.1 * self.travelled
        self.origin, self.travelled, self.times = x, 0.0, 0
        self.earlier = math.inf if cycles else speed
        return bool(cycles)
