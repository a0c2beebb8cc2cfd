"""Search for all equilibria, by following each parameter in turn along the lines of a grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from prodfn.core.arguments import named_ranges
from prodfn.core.errors import ConvergenceWarning, EstimationError, SpecificationError
from prodfn.core.jobs.parallel import stream
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.iteration import any_equilibrium
from prodfn.equilibrium.markov.path import Path, check_parameter, trace
from prodfn.equilibrium.markov.tracing import same

Node: TypeAlias = tuple[int, ...]
# Rounding can fake branch points without end where the Jacobian is nearly singular.
_MOST_FORKS = 16


@dataclass(eq=False)
class Known:
    """An equilibrium at a node, the axes along which it has been followed, and how it was found."""

    x: Array
    followed: set[int] = field(default_factory=set)
    how: str = ""


@dataclass(eq=False)
class Line:
    """The nodes along one axis, and what is known at each."""

    axis: int
    nodes: list[Node]
    known: list[list[Known]]
    is_fresh: bool
    broken: int = 0


@dataclass(eq=False)
class Web:
    """The equilibria found so far at the nodes of a grid of parameters.

    Lines along one axis share no node, so their order and any interruption change no result.
    """

    game: Game
    grid: Mapping[str, Array]
    ranges: Mapping[str, tuple[float, float]]
    known: dict[Node, list[Known]] = field(default_factory=dict)
    axis: int = 0
    broken: int = 0

    @property
    def shape(self) -> Node:
        """The number of nodes on each axis."""
        return tuple(map(len, self.grid.values()))

    def game_at(self, node: Node) -> Game:
        """Return the game at a node."""
        values = zip(self.grid.items(), node, strict=True)
        return self.game.replace(**{name: float(axis[i]) for (name, axis), i in values})

    def explore(self, n_jobs: int, progress: bool, after_line: Callable[[], None]) -> None:
        """Follow each axis in turn, until no line has an equilibrium left to follow."""
        idle = 0
        while idle < len(self.grid):
            lines = [line for line in self._lines() if line.is_fresh or _unfollowed(line)]
            label = f"Following {list(self.grid)[self.axis]}"
            work = partial(_follow_line, Web(self.game, self.grid, self.ranges))
            for line in stream(work, lines, n_jobs=n_jobs, progress=progress, label=label):
                self.known.update(zip(line.nodes, line.known, strict=True))
                self.broken += line.broken
                after_line()
            idle = 0 if lines else idle + 1
            self.axis = (self.axis + 1) % len(self.grid)

    def _lines(self) -> Iterator[Line]:
        axis = self.axis
        for node in np.ndindex(self.shape):
            if node[axis] == 0:
                nodes = [(*node[:axis], i, *node[axis + 1 :]) for i in range(self.shape[axis])]
                known = [
                    [Known(k.x, {*k.followed}, k.how) for k in self.known.get(n, [])] for n in nodes
                ]
                yield Line(axis, nodes, known, is_fresh=node not in self.known)


def _unfollowed(line: Line) -> tuple[int, Known] | None:
    pairs = ((i, each) for i, known in enumerate(line.known) for each in known)
    return next((pair for pair in pairs if line.axis not in pair[1].followed), None)


def _follow_line(web: Web, line: Line) -> Line:
    """Trace the whole curve through each equilibrium of a line, and note where it meets nodes."""
    name = list(web.grid)[line.axis]
    (low, high), forks = web.ranges[name], list[Array]()

    def note(i: int, x: Array, followed: set[int], how: str) -> None:
        if not (twins := [each for each in line.known[i] if same(each.x, x)]):
            line.known[i].append(Known(x, followed, how))
        for twin in twins:
            twin.followed |= followed

    def follow(game: Game, x: Array, how: str = f"a path in {name}") -> None:
        for stop in {low, high} - {getattr(game, name)}:
            try:
                path: Path = trace(game, name, x, (low, high), stop, high - low)
            except EstimationError:
                line.broken += 1
                continue
            line.broken += path.ending in ("stalled", "steps")
            for i, value in enumerate(web.grid[name]):
                for crossing in path._crossings(float(value))[0]:
                    note(i, crossing, {line.axis}, how)
            for place, others in path._branches():
                if len(forks) < _MOST_FORKS and not any(_is_near(place, f) for f in forks):
                    forks.append(place)
                    for other in (each for each in others if low < each[-1] < high):
                        beside = game.replace(**{name: float(other[-1])})
                        follow(beside, other[:-1], f"a branch off a path in {name}")
            if path.closed:
                break

    if line.is_fresh:
        game = web.game_at(line.nodes[0]).replace(**{name: low})
        if (x := any_equilibrium(game, game.initial_guess())) is not None:
            follow(game, x)
        for i, game in enumerate(map(web.game_at, line.nodes)):
            if (x := any_equilibrium(game, game.initial_guess())) is not None:
                note(i, x, set(), "Pakes-McGuire")
    while pair := _unfollowed(line):
        pair[1].followed.add(line.axis)
        follow(web.game_at(line.nodes[pair[0]]), pair[1].x)
    return line


def _is_near(place: Array, other: Array) -> bool:
    return bool(np.allclose(place, other, rtol=1e-3, atol=1e-3))


def lost_path_warnings(broken: int) -> tuple[ConvergenceWarning, ...]:
    """Point out the places where a search could not follow its path."""
    return (
        (
            ConvergenceWarning(
                f"The search lost its path in {broken} places, as it can at a kink or a singular "
                "point.",
                details="What it returns are equilibria, but it may have missed more.",
            ),
        )
        if broken
        else ()
    )


def build_web(game: Game, grid: Mapping[str, Sequence[float]], ranges: Any) -> Web:
    """Check a search's arguments. Parameters that the grid leaves out keep the game's value."""
    check_game(game)
    chosen = named_ranges("ranges", game.search_ranges if ranges is None else ranges)
    axes = {}
    for name in dict.fromkeys([*chosen, *grid]):
        check_parameter(game, name, [*chosen.get(name, ()), *np.ravel(grid.get(name, ()))])
        axes[name] = np.unique(grid.get(name, getattr(game, name))) * 1.0
        ends = [*chosen.get(name, ()), *axes[name]]
        if not len(axes[name]) or not min(ends) < max(ends):
            raise SpecificationError(f"Give {name} a range, or at least two values.")
        chosen[name] = float(min(ends)), float(max(ends))
    if not axes:
        raise SpecificationError(
            f"{type(game).__name__} has no search_ranges. Pass ranges={{name: (low, high), ...}}."
        )
    return Web(game, axes, chosen)
