"""Search for all equilibria, by following each parameter in turn along the lines of a grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from prodfn.core.arguments import named_ranges
from prodfn.core.errors import ConvergenceWarning, EstimationError, SpecificationError, warn
from prodfn.core.parallel import stream
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.iteration import any_equilibrium
from prodfn.equilibrium.markov.path import Path, check_parameter, trace
from prodfn.equilibrium.markov.tracing import same

Node: TypeAlias = tuple[int, ...]


@dataclass(eq=False)
class Known:
    """An equilibrium at a node, and the axes along which its curve has been followed."""

    x: Array
    followed: set[int] = field(default_factory=set)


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
        for warning in lost_path_warnings(self.broken):
            warn(warning)

    def _lines(self) -> Iterator[Line]:
        axis = self.axis
        for node in np.ndindex(self.shape):
            if node[axis] == 0:
                nodes = [(*node[:axis], i, *node[axis + 1 :]) for i in range(self.shape[axis])]
                known = [[Known(k.x, {*k.followed}) for k in self.known.get(n, [])] for n in nodes]
                yield Line(axis, nodes, known, is_fresh=node not in self.known)


def _unfollowed(line: Line) -> tuple[int, Known] | None:
    pairs = ((i, each) for i, known in enumerate(line.known) for each in known)
    return next((pair for pair in pairs if line.axis not in pair[1].followed), None)


def _follow_line(web: Web, line: Line) -> Line:
    """Trace the whole curve through each equilibrium of a line, and note where it meets nodes."""
    name = list(web.grid)[line.axis]
    low, high = web.ranges[name]

    def note(i: int, x: Array, followed: set[int]) -> None:
        if not (twins := [each for each in line.known[i] if same(each.x, x)]):
            line.known[i].append(Known(x, followed))
        for twin in twins:
            twin.followed |= followed

    def follow(game: Game, x: Array) -> None:
        for stop in {low, high} - {getattr(game, name)}:
            try:
                path: Path = trace(game, name, x, (low, high), stop, high - low)
            except EstimationError:
                line.broken += 1
                continue
            line.broken += path.ending in ("stalled", "steps")
            for i, value in enumerate(web.grid[name]):
                for crossing in path._crossings(float(value))[0]:
                    note(i, crossing, {line.axis})
            if path.closed:
                break

    if line.is_fresh:
        game = web.game_at(line.nodes[0]).replace(**{name: low})
        if (x := any_equilibrium(game, game.initial_guess())) is not None:
            follow(game, x)
        for i, game in enumerate(map(web.game_at, line.nodes)):
            if (x := any_equilibrium(game, game.initial_guess())) is not None:
                note(i, x, set())
    while pair := _unfollowed(line):
        pair[1].followed.add(line.axis)
        follow(web.game_at(line.nodes[pair[0]]), pair[1].x)
    return line


def lost_path_warnings(broken: int) -> tuple[ConvergenceWarning, ...]:
    """Point out the places where a search could not follow its path."""
    text = (
        f"The search lost its path in {broken} places, as it can at a kink or a singular point. "
        "What it returns are equilibria, but it may have missed more."
    )
    return (ConvergenceWarning(text),) if broken else ()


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


def find_equilibria(
    game: Game, *, ranges: Mapping[str, tuple[float, float]] | None = None, progress: bool = True
) -> list[Any]:
    """Return every equilibrium that a search reaches. That is no proof that there are no more.

    It follows the first parameter from the low end of its range, and then each parameter in turn
    from every equilibrium found, until nothing new appears. That reaches loops off the main path.

    Parameters
    ----------
    game : Game
    ranges : mapping from parameters to (low, high), optional
        By default the game's `search_ranges`: for `LearningGame`, forgetting and then the
        progress ratio.
    progress : bool, default True

    Returns
    -------
    list of Equilibrium
        Those on the main path come first, in its order.
    """
    web = build_web(game, {}, ranges)
    web.explore(1, progress, lambda: None)
    (known,) = web.known.values()
    if not known:
        raise EstimationError("The search reached no equilibrium. Try other ranges.")
    return [game.equilibrium(x=each.x) for each in known]
