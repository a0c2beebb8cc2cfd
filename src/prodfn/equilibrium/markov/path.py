"""The homotopy, and the path of equilibria that it traces."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.storage.archive import FileName, write_archive
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes, Mask
from prodfn.equilibrium.markov.continuation import Continuation, Point, same, size_of
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.iteration import any_equilibrium, read_initial
from prodfn.equilibrium.markov.linear import nearby_root
from prodfn.equilibrium.markov.results import Equilibrium, game_header
from prodfn.report import plots
from prodfn.report.plots import plot_branches
from prodfn.report.summary import Summarized, Summary, build_summary

MOST_STEPS = 20_000
_STABILITY_CHECKS = 50
_SHIFTS = (1e-6, 1e-4)
_ENDINGS = {
    "stop": "it reached the stop",
    "loop": "it closed a loop",
    "edge": "it turned back, and left the parameter's range",
    "stalled": "it lost its way, as at a kink or a singular point",
    "steps": "it ran out of steps",
}


def turning_points(places: Array, kept: Mask, number: int) -> Mask:
    """Keep the ends, and then always the point that lies farthest from the line drawn so far.

    Each row of `places` is a point, with the parameter last. A gap in any one coordinate counts in
    full, since a statistic may rest on a single state.
    """
    chosen = kept.copy()
    chosen[[0, -1]] = True
    units = np.ptp(places, axis=0) + 1e-3 * (1 + np.abs(places).max(axis=0))
    units[-1] = np.ptp(places[:, -1]) or 1.0
    gaps: list[tuple[float, int, int, int]] = []

    def measure(first: int, last: int) -> None:
        if last > first + 1:
            offsets = (places[first + 1 : last + 1] - places[first]) / units
            chord = offsets[-1]
            shares = np.clip(offsets[:-1] @ chord / (chord @ chord or 1.0), 0, 1)
            distances = np.abs(offsets[:-1] - shares[:, None] * chord).max(axis=1)
            # A statistic may also bend with the parameter itself, where x does not.
            priority = distances.max() + abs(chord[-1]) / 2
            heapq.heappush(gaps, (-priority, first, first + 1 + int(distances.argmax()), last))

    for first, last in pairwise(np.flatnonzero(chosen).tolist()):
        measure(first, last)
    for _ in range(min(number - 2, int((~chosen).sum()))):
        _, first, middle, last = heapq.heappop(gaps)
        chosen[middle] = True
        measure(first, middle)
        measure(middle, last)
    return chosen


def by_bisection(test: Callable[[int], bool], checked: Mask) -> Mask:
    """Test the checked points, and bisect between neighbours that disagree."""
    known = {i: test(i) for i in np.flatnonzero(checked).tolist()}
    verdicts = np.empty(len(checked), dtype=bool)
    for first, end in pairwise(list(known)):
        low, high = first, end
        while known[first] != known[end] and high > low + 1:
            middle = (low + high) // 2
            low, high = (middle, high) if test(middle) == known[first] else (low, middle)
        verdicts[first:high], verdicts[high : end + 1] = known[first], known[end]
    return verdicts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Path(Stored, Summarized, tag="path"):
    """A curve of equilibria, in the order in which the homotopy met them.

    Attributes
    ----------
    game : Game
    parameter : str
    ending : {"stop", "loop", "edge", "stalled", "steps"}
        Why the path ends.

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, homotopy
    >>> path = homotopy(LearningGame(progress_ratio=0.85, forgetting=0.0), "forgetting", stop=0.03)
    >>> path.ending, len(path.at(0.027))
    ('stop', 3)
    """

    game: Game
    parameter: str
    ending: str
    # One row for each point: x, and then the parameter.
    _places: Array
    _tangents: Array
    _is_fold: Mask
    # The length of the parameter's range, the size of the first x, and the equations' shift.
    _settings: Array

    @property
    def converged(self) -> bool:
        """Whether the path reached its stop, or closed a loop."""
        return self.ending in ("stop", "loop")

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this path."""
        if not self.converged:
            return (
                ConvergenceWarning(
                    f"The path ends at {self.parameter} = {self.values[-1]:g}, short of its stop, "
                    f"because {_ENDINGS[self.ending]}.",
                    remedy="Its points are equilibria; try also from the other end.",
                ),
            )
        if shift := self._settings[-1]:
            return (
                ConvergenceWarning(
                    "Somewhere on this path the Jacobian is singular to rounding, so we followed "
                    f"the equations shifted by {shift:g}.",
                    details="Turning points near there depend on that shift. `at` still returns "
                    "exact equilibria.",
                ),
            )
        return ()

    @property
    def closed(self) -> bool:
        """Whether the path is a closed loop."""
        return self.ending == "loop"

    @property
    def values(self) -> Array:
        """The parameter at each point."""
        return self._places[:, -1].copy()

    @property
    def folds(self) -> Array:
        """The parameter at each turning point, in order along the path."""
        return self.values[self._is_fold]

    @property
    def branch_points(self) -> Array:
        """The parameter at each point where another path crosses this one."""
        return np.array([point.value for point in self._forks])

    def at(self, value: float) -> list[Any]:
        """Return every equilibrium on the path at a value of the parameter, in the path's order."""
        value = check_number(self.parameter, value, self.values.min(), self.values.max(), "[]")
        game, (found, missed) = self.game.replace(**{self.parameter: value}), self._crossings(value)
        if missed:
            warn(
                ConvergenceWarning(
                    f"{missed} of the path's crossings at {value:g} could not be polished into an "
                    "equilibrium, as happens right at a turning point.",
                    remedy="Try a nearby value.",
                )
            )
        return [game.equilibrium(x=x) for x in found]

    def table(
        self, *statistics: str | Callable[[Any], float], points: int = 150, progress: bool = True
    ) -> pd.DataFrame:
        """Compute statistics along the path.

        Parameters
        ----------
        *statistics : attribute names, or functions of an equilibrium
            What to report of each equilibrium.
        points : int, default 150
            About how many of the path's points to use: those where it bends most, and its
            turning points.
        progress : bool, default True
            Show progress once the work has taken two seconds.

        Returns
        -------
        pandas.DataFrame
            The parameter, `fold`, and a column for each statistic.
        """
        chosen = self._thinned(points)
        rows = []
        with progress_bar(int(chosen.sum()), "Along the path", progress) as bar:
            for found in map(self._equilibrium, np.flatnonzero(chosen).tolist()):
                rows.append([_evaluate(statistic, found) for statistic in statistics])
                bar.update()
        names = [s if isinstance(s, str) else s.__name__.strip("<>") for s in statistics]
        known = {self.parameter: self.values[chosen], "fold": self._is_fold[chosen]}
        return pd.concat([pd.DataFrame(known), pd.DataFrame(rows, columns=names)], axis=1)

    @plots.with_warnings
    def plot(
        self,
        ax: Axes | None = None,
        *,
        statistic: str | Callable[[Any], float] | None = None,
        points: int | None = None,
        progress: bool = True,
    ) -> Axes:
        """Plot the equilibrium correspondence, dotted where Pakes-McGuire is unstable.

        Circles mark turning points, and squares branch points.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        statistic : attribute name or function of an equilibrium, optional
            By default the limiting Herfindahl index if the game has one, and otherwise x[0].
        points : int, optional
            As in `table`. By default the plot uses every point.
        progress : bool, default True
            Show progress once the work has taken two seconds.

        Returns
        -------
        matplotlib.axes.Axes
        """
        kind = type(self.game.equilibrium(x=self._places[0, :-1]))
        usual = "limiting_herfindahl" if hasattr(kind, "limiting_herfindahl") else first_value
        points = max(len(self), 2) if points is None else points
        table, shown = (
            self.table(statistic or usual, points=points, progress=progress),
            self._thinned(points),
        )
        values, _, heights = table.to_numpy(dtype=float).T
        labels = [str(name).replace("_", " ").capitalize() for name in table.columns[[0, 2]]]
        marks = {"Turning point": self._is_fold[shown], "Branch point": self._is_fork[shown]}
        stable, is_edge = self._is_stable[shown], self._is_fold[shown]
        # At a turning point the radius is one, so the segment's other end decides.
        segments = np.where(is_edge[:-1], stable[1:], stable[:-1])
        return plot_branches(values, heights, segments, labels, ax, marks)

    def summary(self) -> Summary:
        """Describe the path's range, its turning points and why it ends."""
        facts = {
            "Game": repr(self.game),
            "Parameter": f"{self.parameter}, from {self.values[0]:g} to {self.values[-1]:g}",
            "Points": f"{len(self):,}",
            "Turning points": ", ".join(f"{value:.6g}" for value in self.folds) or "none",
            "Branch points": ", ".join(f"{value:.6g}" for value in self.branch_points) or "none",
            "Ends because": _ENDINGS[self.ending],
        }
        if shift := self._settings[-1]:
            facts["Shift"] = f"{shift:g} in the equations, to pass a singular point"
        return build_summary("Path of equilibria", [facts], self.warnings)

    def save(self, file: FileName) -> None:
        """Write a versioned file that `load` reads."""
        header = game_header(self.game) | {"parameter": self.parameter, "ending": self.ending}
        names = ("places", "tangents", "is_fold", "settings")
        write_archive(file, "path", header, {name: getattr(self, f"_{name}") for name in names})

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return (
            f"<Path in {self.parameter}: {len(self):,} points, {len(self.folds)} turning points; "
            f"{_ENDINGS[self.ending]}>"
        )

    @cached_property
    def _tracer(self) -> Continuation:
        return Continuation(self.game, self.parameter, self._settings[0], self._settings[2])

    @cached_property
    def _is_fork(self) -> Mask:
        found = np.zeros(len(self), dtype=bool)
        for i, j in pairwise(np.flatnonzero(~self._is_fold).tolist()):
            found[i] = self._tracer.forks(self._point(i), self._point(j), self._settings[1])
        return found

    @property
    def _forks(self) -> list[Point]:
        return [self._point(i) for i in np.flatnonzero(self._is_fork).tolist()]

    @cached_property
    def _is_stable(self) -> Mask:
        """Check each side of every turning point, and a spread of the rest."""
        beside = np.roll(self._is_fold, 1) | np.roll(self._is_fold, -1)
        checked = turning_points(self._places, beside, _STABILITY_CHECKS) & ~self._is_fold
        checked[[0, -1]] = True

        def is_stable(i: int) -> bool:
            found = self._equilibrium(i)
            return bool(found.index >= 0 and found.spectral_radius < 1)

        return by_bisection(is_stable, checked)

    def _thinned(self, points: int) -> Mask:
        if check_integer("points", points, 2) >= len(self):
            return np.ones(len(self), dtype=bool)
        return turning_points(self._places, self._is_fold | self._is_fork, points)

    def _equilibrium(self, i: int) -> Any:
        return self._tracer.game_at(self._places[i, -1]).equilibrium(x=self._places[i, :-1])

    def _branches(self) -> Iterator[tuple[Array, list[Array]]]:
        """Yield each branch point's place, with places a little way along the other path."""
        return ((point.place, self._tracer.beside(point)) for point in self._forks)

    def _point(self, i: int) -> Point:
        return Point(self._places[i], self._tangents[i], self._is_fold[i])

    def _crossings(self, value: float) -> tuple[list[Array], int]:
        """Return the exact game's distinct solutions at a value, and the number of failures."""
        game, gaps = self.game.replace(**{self.parameter: value}), self._places[:, -1] - value
        found: list[Array] = []
        missed = 0
        for i in np.flatnonzero(gaps[:-1] * gaps[1:] <= 0).tolist():
            x = self._tracer.crossing(self._point(i), self._point(i + 1), value)
            if x is None or (x := nearby_root(game, x, steps=30)) is None:
                missed += 1
            elif not any(same(x, other) for other in found):
                found.append(x)
        return found, missed


def homotopy(
    game: Game,
    parameter: str,
    *,
    start: float | None = None,
    stop: float,
    initial: Equilibrium | Array | None = None,
    max_steps: int = MOST_STEPS,
    progress: bool = True,
) -> Path:
    """Follow an equilibrium as a parameter changes, around any turning points.

    The path may double back past `start`. It ends when it first reaches `stop`, or closes a loop.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    parameter : str
        Any continuous parameter.
    start : float, optional
        By default, the game's own value.
    stop : float
        The value of the parameter at which the path ends.
    initial : Equilibrium or array, optional
        An equilibrium at `start`, or a guess of one. By default Pakes-McGuire finds it.
    max_steps : int, default 20,000
        End the path after this many steps.
    progress : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    Path

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, homotopy
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.0)
    >>> homotopy(game, "forgetting", stop=0.03).folds.round(4)  # where the path turns back
    array([0.0275, 0.0245, 0.0253, 0.0203])
    """
    check_game(game)
    check_parameter(game, parameter, [stop])
    start = check_number("start", getattr(game, parameter) if start is None else start, -np.inf)
    if start == stop:
        raise SpecificationError(f"start and stop are both {stop:g}.")
    game = game.replace(**{parameter: start})
    guess = read_initial(game, initial)
    x = None if initial is None else nearby_root(game, guess)
    if x is None and (x := any_equilibrium(game, guess)) is None:
        raise EstimationError(
            f"Pakes-McGuire finds no equilibrium at {parameter} = {start:g} to start from. Start "
            "where the game is simpler, or pass `initial`."
        )
    low, high = game.closed_range(parameter)
    limits = (low, stop) if stop > start else (stop, high)
    steps = check_integer("max_steps", max_steps, 1)
    path = trace(game, parameter, x, limits, stop, abs(stop - start), steps, progress)
    warn(*path.warnings)
    return path


def check_parameter(game: Game, name: str, values: Iterable[float]) -> None:
    """Refuse a parameter that is not continuous, and values that are not valid."""
    unlimited = name in game.parameters and game.limits and name not in game.limits
    if unlimited and "float" not in str({field.name: field.type for field in fields(game)}[name]):  # type: ignore[arg-type]
        raise SpecificationError(
            f"{name} is not a continuous parameter. Those are {listing(game.limits, most=20)}, and "
            "any other field of type float."
        )
    for value in values:
        game.replace(**{name: check_number(name, value, -np.inf)})


def trace(
    game: Game,
    parameter: str,
    x: Array,
    limits: tuple[float, float],
    stop: float,
    scale: float,
    max_steps: int = MOST_STEPS,
    progress: bool = False,
) -> Path:
    """Follow the game's equilibrium x towards `stop`, until it leaves the limits or loops."""
    attempt = partial(_trace_with, game, x, limits, stop, max_steps, progress)
    plain = attempt(Continuation(game, parameter, scale))
    for shift in _SHIFTS if plain.ending == "stalled" else ():
        with suppress(EstimationError):
            shifted = attempt(Continuation(game, parameter, scale, shift))
            if shifted.ending != "stalled":
                return shifted
    return plain


def _trace_with(
    game: Game,
    x: Array,
    limits: tuple[float, float],
    stop: float,
    max_steps: int,
    progress: bool,
    tracer: Continuation,
) -> Path:
    parameter, start = tracer.parameter, getattr(game, tracer.parameter)
    points, ending = [tracer.first_point(x, start, np.sign(stop - start))], "stalled"
    with progress_bar(None, f"Homotopy in {parameter}", progress) as bar:
        for point in islice(tracer.follow(points[0], *limits), max_steps):
            before = points[-1]
            bar.update()
            # A loop passes its start again in the same direction.
            if (
                (before.value - start) * (stop - start)
                < 0
                <= (point.value - start) * (stop - start)
            ):
                again = tracer.crossing(before, point, start)
                if again is not None and same(again, points[0].place[:-1]):
                    points.append(points[0])
                    ending = "loop"
                    break
            # The path has slipped onto a loop that it did not start on, and would circle.
            if point.is_fold and tracer.repeats(point, [p for p in points if p.is_fold][:-1]):
                break
            points.append(point)
            # A path that comes back to its own start has slipped too, and retraced its steps.
            if point.value in limits and not same(point.place, points[0].place):
                ending = "stop" if point.value == stop else "edge"
    return Path(
        game=game,
        parameter=parameter,
        ending="steps" if ending == "stalled" and len(points) > max_steps else ending,
        _places=np.array([point.place for point in points]),
        _tangents=np.array([point.tangent for point in points]),
        _is_fold=np.array([point.is_fold for point in points]),
        _settings=np.array([tracer.scale, size_of(x), tracer.shift]),
    )


def first_value(equilibrium: Equilibrium) -> float:
    """Return the first entry of x."""
    return float(equilibrium.x[0])


def _evaluate(statistic: str | Callable[[Any], float], equilibrium: Equilibrium) -> float:
    if callable(statistic):
        return statistic(equilibrium)
    if not hasattr(type(equilibrium), statistic):
        raise SpecificationError(f"An equilibrium has no attribute {statistic!r}.")
    return getattr(equilibrium, statistic)
