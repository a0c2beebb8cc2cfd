"""The Pakes-McGuire (1994) iteration."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from prodfn.core.arguments import check_choice, check_flag, check_integer, check_number, overrides
from prodfn.core.errors import SpecificationError, warn
from prodfn.core.jobs.checkpoint import Checkpoint, State, checkpointing
from prodfn.core.jobs.progress import noting_compiles, progress_bar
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
# Newton's finish, with its check for a saddle, costs about this many undamped iterations.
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
    settings = Settings(
        damping=None if damping is None else check_number("damping", damping, 0, 1, "[)"),
        gauss_seidel=updates == "gauss_seidel",
        polish=check_flag("polish", polish),
        tolerance=check_number("tolerance", tolerance, 0),
        max_iterations=check_integer("max_iterations", max_iterations, 1),
        pushes=True,
        is_warm=initial is not None,
    )
    with checkpointing(checkpoint, "Pakes-McGuire") as kept:
        state = _State.at(start)
        if kept is not None:
            kept.stage("Iteration", _identity(game, start, [damping, updates]))
            state = _State.restored(*kept.stored) if kept.stored[1] else state
        equilibrium = _Iteration(game, settings, state, kept).solve(progress)
    warn(*equilibrium.warnings)
    return equilibrium


def iterate(game: Game, x: Array, **settings: Any) -> Any:
    """Run the iteration on checked arguments, without a warning."""
    return _Iteration(game, Settings(**settings), _State.at(x)).solve(progress=False)


def any_equilibrium(game: Game, x: Array) -> Array | None:
    """Return the limit of a short iteration from x, if it has one."""
    limit = iterate(game, x, max_iterations=8000)
    return np.array(limit.x) if limit.converged else None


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


@dataclass(frozen=True, kw_only=True)
class Settings:
    """As in `pakes_mcguire`, and two more.

    A symmetry of the start can hold the iteration on the way into a saddle. With `pushes`, x gets
    a small push wherever it begins to settle. Near a stable point that fades with the rest of the
    error, at no cost. A start that `is_warm`, and already an equilibrium, gets none.
    """

    damping: float | None = None
    gauss_seidel: bool = False
    polish: bool = True
    tolerance: float = TOLERANCE
    max_iterations: int = 20_000
    pushes: bool = False
    is_warm: bool = False


@dataclass
class _State:
    """All that the iteration carries from one check to the next, so that it resumes exactly."""

    x: Array
    pushed_at: Array
    watch: "_CycleWatch"
    done: int = 0
    damping: float = 0.0
    # The largest change of the last iteration, and the number of iterations to the next check.
    change: float = math.inf
    run: int = 0
    next_polish: int = 0

    _NUMBERS: ClassVar = ("done", "damping", "change", "run", "next_polish")

    @classmethod
    def at(cls, x: Array) -> Self:
        return cls(x, np.full_like(x, np.nan), _CycleWatch(x))

    def stored(self) -> State:
        arrays = {"x": self.x, "pushed_at": self.pushed_at, "origin": self.watch.origin}
        header = {name: getattr(self, name) for name in self._NUMBERS}
        watched = [self.watch.travelled, self.watch.times, self.watch.earlier]
        return header | {"watched": watched}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        """Read what `stored` gave. Whatever the file lacks starts afresh."""
        x = arrays["x"]
        watch = _CycleWatch(arrays.get("origin", x), *header.get("watched", ()))
        numbers = {name: header[name] for name in cls._NUMBERS if name in header}
        return cls(x, arrays.get("pushed_at", np.full_like(x, np.nan)), watch, **numbers)


class _Check(NamedTuple):
    """What a run of iterations has shown, and the sizes by which to judge it."""

    iterations: int
    # The largest change of the last iteration, now and at the check before.
    change: float
    before: float
    # A residual below `tolerance` solves the game. Newton's method may move x as far as `reach`,
    # and a change below `settling` means that x is about that near to its limit.
    tolerance: float
    reach: float
    settling: float

    @property
    def contracts(self) -> bool:
        return 0 < self.change < self.before < math.inf

    def iterations_until(self, change: float) -> float:
        """Return how long the change takes to fall so low, at its present rate."""
        pace = self.iterations / math.log(self.before / self.change)
        return pace * math.log(self.change / change)


@dataclass
class _Iteration:
    """Runs of best replies, x ← d·x + (1 - d)·G(x), with a check after each run."""

    game: Game
    settings: Settings
    state: _State
    checkpoint: Checkpoint | None = None

    def solve(self, progress: bool) -> Any:
        """Return the equilibrium, or the last iterate marked as not converged."""
        game, settings, state = self.game, self.settings, self.state
        state.damping = settings.damping or state.damping
        bar, resumed_at = progress_bar(None, "Pakes-McGuire", progress), state.done
        with bar, noting_compiles(progress), np.errstate(all="ignore"):
            while state.done < settings.max_iterations:
                if state.done > resumed_at:
                    self._save()
                check = self._run()
                bar.update(check.iterations)
                if not math.isfinite(check.change):
                    break
                is_solved = self._is_solved(check)
                if self._needs_push(check, is_solved):
                    state.x = state.pushed_at = _pushed(game, state.x)
                elif is_solved:
                    return game.equilibrium(x=state.x, iterations=state.done)
                if state.watch.sees_cycle(state.x, check.change, check.iterations):
                    self._damp_more()
                if check.contracts and (root := self._hasten(check)) is not None:
                    return game.equilibrium(x=root, iterations=state.done)
        return game.equilibrium(x=state.x, converged=False, iterations=state.done)

    def _updated(self, x: Array, times: int) -> Array:
        if not self.settings.gauss_seidel:
            return self.game.iterate(x, times, self.state.damping)
        for _ in range(times):
            x = self.game.sweep(x, self.state.damping)
        return x

    @property
    def _usual_run(self) -> int:
        return _CHECK_EVERY if len(self.state.x) <= _MANY_UNKNOWNS else _CHECK_EVERY_IF_MANY

    def _run(self) -> _Check:
        """Iterate up to the next check."""
        state, before = self.state, self.state.change
        times = min(state.run or self._usual_run, self.settings.max_iterations - state.done)
        last_but_one = self._updated(state.x, times - 1)
        state.x = self._updated(last_but_one, 1)
        state.change = float(np.abs(state.x - last_but_one).max())
        state.done, state.run = state.done + times, self._usual_run
        reach = _POLISH_DISTANCE * (1 + np.abs(state.x).max())
        settling = 0.02 * (1 - state.damping) * reach
        tolerance = reachable(self.settings.tolerance, state.x)
        return _Check(times, state.change, before, tolerance, reach, settling)

    def _is_solved(self, check: _Check) -> bool:
        if not check.change < check.tolerance:
            return False
        return bool(np.abs(self.game.residual(self.state.x)).max() < check.tolerance)

    def _needs_push(self, check: _Check, is_solved: bool) -> bool:
        """Tell whether x begins to settle at a place where it has had no push."""
        settings, state = self.settings, self.state
        began_there = settings.is_warm and state.done == check.iterations
        if is_solved and (began_there or state.done >= settings.max_iterations):
            return False
        was_pushed = np.abs(state.x - state.pushed_at).max() < check.reach
        return settings.pushes and check.change < check.settling and not was_pushed

    def _damp_more(self) -> None:
        if self.settings.damping is None:
            damping = self.state.damping
            self.state.damping = next((more for more in _DAMPINGS if more > damping), damping)

    def _hasten(self, check: _Check) -> Array | None:
        """Put the next check where something can happen, or return the root by Newton's method."""
        settings, state = self.settings, self.state
        longest = max(self._usual_run, _LONGEST_RUN // len(state.x))
        if (to_settle := check.iterations_until(check.settling)) > 0:
            run = max(to_settle + 3, self._usual_run // 2)
            state.run = int(min(run, 3 * _CHECK_EVERY, longest))
            return None
        to_end = check.iterations_until((1 - state.damping) * check.tolerance)
        if to_end < _cost_of_polish(self.game, len(state.x), state.damping):
            if 2 * state.done + to_end < settings.max_iterations:
                state.run = int(min(max(0.8 * to_end, 3), 4 * _CHECK_EVERY, longest))
                return None
            # A run with a higher limit would not hurry, so it must resume from before this.
            self.checkpoint = None
        if not settings.polish or state.done < state.next_polish:
            return None
        state.next_polish = state.done * 3 // 2
        return self._polished(check.reach, min(to_end, settings.max_iterations))

    def _polished(self, reach: float, budget: float) -> Array | None:
        """Return the root that Newton's method finds, if the iteration would end there too.

        A root far away is another one. So is a saddle, which the iteration may approach and leave.
        """
        game, x, damping = self.game, self.state.x, self.state.damping
        # One use does not repay a Jacobian by differences, unless it is small.
        is_direct = len(x) <= FEW_UNKNOWNS or _has_factors(game)
        system = game if is_direct else _ByProducts(game, max(int(budget) // 100, 1))
        root, factors = newton_with_factors(system, x, self.settings.tolerance, steps=5)
        if root is None or not np.abs(root - x).max() < reach:
            return None
        is_exact = game._residual_is_gap and not self.settings.gauss_seidel
        if factors and factors.sign and is_exact and len(x) > FEW_UNKNOWNS:
            if not has_no_way_out(factors, len(x)):
                return None
            # That sees the eigenvalues near one. An iteration that needs damping has others.
            if damping == 0:
                return root
        return root if attracts(self._updated, root, x, damping) else None

    def _save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.state = replace(self.state, watch=replace(self.state.watch)).stored
            self.checkpoint.progressed()


def _identity(game: Game, start: Array, options: list[Any]) -> dict[str, Any]:
    """Return what tells a checkpoint of this problem from that of another."""
    # Two replies show most changes in a game's code that its fields do not.
    replies = game.iterate(start.copy(), 2, 0.0)
    weights = random_direction(len(start))
    return {
        "the game": repr(game),
        "the options": options,
        "the start": float(weights @ start),
        "the game's best replies": float(weights @ replies),
    }


def _pushed(game: Game, x: Array) -> Array:
    """Raise each unknown a little, unless the game is not defined there."""
    moved = x + _PUSH * (1 + np.abs(x)) * np.abs(random_direction(len(x)))
    with suppress(ArithmeticError, ValueError):
        if game._needs_no_checks or np.isfinite(game.best_reply(moved.copy())).all():
            return moved
    return x


def _has_factors(game: Game) -> bool:
    return game._has_analytic_jacobian or overrides(game, "factorize")


def _cost_of_polish(game: Game, size: int, damping: float) -> float:
    cost = min(_COST_BY_FACTORS if _has_factors(game) else _COST_BY_PRODUCTS, 4 * size)
    return cost / (1 - damping) if size > FEW_UNKNOWNS else cost


@dataclass(frozen=True)
class _ByProducts:
    game: Game
    rounds: int

    def residual(self, x: Array) -> Array:
        return self.game.residual(x)

    def factorize(self, x: Array) -> Factors:
        return iterative_factors(products(self.game.residual, x), 1e-3, self.rounds)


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
