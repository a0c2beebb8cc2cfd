"""Search for all equilibria of a game by continuation along a grid, and count them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_ranges
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    listing,
    warn,
)
from prodfn.core.jobs.checkpoint import Checkpoint, State, checkpointing
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.parallel import stream
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes
from prodfn.equilibrium.markov.continuation import same
from prodfn.equilibrium.markov.game import Game, check_game
from prodfn.equilibrium.markov.global_newton import scattered_roots
from prodfn.equilibrium.markov.iteration import any_equilibrium
from prodfn.equilibrium.markov.linear import reachable
from prodfn.equilibrium.markov.path import Path, check_parameter, trace
from prodfn.equilibrium.markov.results import game_header
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary

Node: TypeAlias = tuple[int, ...]
# Rounding can fake branch points without end where the Jacobian is nearly singular.
_MOST_FORKS = 16
# The search ends after this many curves in vain for each equilibrium known, up to a limit.
_PATIENCE, _MOST_PATIENCE = 8, 200
# A curve costs little in a tiny game, which gets more of them, unless a few cover its plane.
_TINY_GAME = 12


@dataclass(eq=False)
class KnownEquilibria:
    """An equilibrium at a node, the axes along which it has been followed, and how it was found."""

    x: Array
    followed: set[int] = field(default_factory=set)
    how: str = ""


@dataclass(eq=False)
class Line:
    """The nodes along one axis, and what is known at each."""

    axis: int
    nodes: list[Node]
    known: list[list[KnownEquilibria]]
    is_fresh: bool
    broken: int = 0


@dataclass(eq=False)
class GridContinuation:
    """The equilibria found so far at the nodes of a grid of parameters.

    Lines along one axis share no node, so their order and any interruption change no result.
    """

    game: Game
    grid: Mapping[str, Array]
    ranges: Mapping[str, tuple[float, float]]
    known: dict[Node, list[KnownEquilibria]] = field(default_factory=dict)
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
            work = partial(_follow_line, GridContinuation(self.game, self.grid, self.ranges))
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
                    [KnownEquilibria(k.x, {*k.followed}, k.how) for k in self.known.get(n, [])]
                    for n in nodes
                ]
                yield Line(axis, nodes, known, is_fresh=node not in self.known)


def _unfollowed(line: Line) -> tuple[int, KnownEquilibria] | None:
    pairs = ((i, each) for i, known in enumerate(line.known) for each in known)
    return next((pair for pair in pairs if line.axis not in pair[1].followed), None)


def _follow_line(web: GridContinuation, line: Line) -> Line:
    """Trace the whole curve through each equilibrium of a line, and note where it meets nodes."""
    name = list(web.grid)[line.axis]
    (low, high), forks = web.ranges[name], list[Array]()

    def note(i: int, x: Array, followed: set[int], how: str) -> None:
        if not (twins := [each for each in line.known[i] if same(each.x, x)]):
            line.known[i].append(KnownEquilibria(x, followed, how))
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


def build_web(game: Game, grid: Mapping[str, Sequence[float]], ranges: Any) -> GridContinuation:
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
    return GridContinuation(game, axes, chosen)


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
                KnownEquilibria(x, how="a curve from a scattered start or direction")
                for x in scattered_roots(game, roots, patience, seed, bar.update)
            ]
        web.explore(1, progress, lambda: None)

    @cache
    def index(known: KnownEquilibria) -> int:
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


@dataclass(frozen=True, eq=False, repr=False)
class EquilibriumCounts(Stored, Summarized, tag="equilibrium_counts"):
    """The equilibria that `count_equilibria` found at each node of its grid.

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, count_equilibria
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.1, states=8, floor=5)
    >>> counts = count_equilibria(game, {"progress_ratio": [0.85], "forgetting": [0.1, 0.2]})
    >>> len(counts.at(progress_ratio=0.85, forgetting=0.1))
    1
    """

    game: Game
    _grid: Mapping[str, Array]
    _shown: tuple[str, ...]
    _solutions: Mapping[Node, Sequence[Array]]
    # The places where the search lost its path.
    _broken: int = 0

    @property
    def converged(self) -> bool:
        """Whether the search followed every path to its end."""
        return not self._broken

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about these counts."""
        even = sum(len(found) % 2 == 0 for found in self._solutions.values())
        return (
            *lost_path_warnings(self._broken),
            *[
                ConvergenceWarning(
                    f"The count is even at {even} of {len(self._solutions)} nodes.",
                    details="A regular game has an odd number of equilibria, so some are missing "
                    "there.",
                    remedy="Try find_equilibria at those.",
                )
            ]
            * bool(even),
        )

    @property
    def table(self) -> pd.DataFrame:
        """The counts, with the grid's first parameter in the rows and its second in the columns."""
        index = pd.MultiIndex.from_product(self._grid.values(), names=list(self._grid))
        counts = pd.Series([len(self._solutions[n]) for n in sorted(self._solutions)], index)
        return counts.groupby(list(self._shown)).sum().unstack()

    def at(self, **values: float) -> list[Any]:
        """Return the equilibria at a node, such as ``at(progress_ratio=0.85, forgetting=0.02)``."""
        node = []
        for name, axis in self._grid.items():
            wanted = values.get(name, axis[0] if len(axis) == 1 else np.nan)
            if not (matches := np.isclose(axis, wanted, rtol=1e-9, atol=0)).any():
                raise SpecificationError(f"{name} must be one of {listing(axis, most=12)}.")
            node.append(int(matches.argmax()))
        game = self.game.replace(**values)
        return [game.equilibrium(x=x) for x in self._solutions[tuple(node)]]

    def summary(self) -> Summary:
        """Show the counts."""
        note = [f"Columns are {self._shown[1]}. A search may miss equilibria."]
        return build_summary(
            "Number of equilibria",
            [note, self.table.rename(columns="{:.4g}".format)],
            self.warnings,
        )

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Shade the grid by the number of equilibria, and return the axes."""
        return plots.plot_counts(self.table, "Equilibria found", ax)

    def __repr__(self) -> str:
        return f"<Equilibria at {self.table.size:,} nodes: up to {self.table.max(axis=None)}>"


def count_equilibria(
    game: Game,
    grid: Mapping[str, Sequence[float]],
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    checkpoint: FileName | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> EquilibriumCounts:
    """Follow the paths of `find_equilibria` on a whole grid, whose nodes share what they find.

    Parameters
    ----------
    game : Game
        The game, at its parameters.
    grid : mapping
        Values for each of two parameters.
    ranges : mapping, optional
        As in `find_equilibria`.
    checkpoint, n_jobs, progress
        As in `Estimator.fit`.

    Returns
    -------
    EquilibriumCounts

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, count_equilibria
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.1, states=8, floor=5)
    >>> count_equilibria(game, {"progress_ratio": [0.75, 0.85], "forgetting": [0.1, 0.2]}).table
    forgetting      0.1  0.2
    progress_ratio
    0.75              3    1
    0.85              1    1
    """
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise SpecificationError("grid must map each of two parameters to its values.")
    web = build_web(game, grid, ranges)
    size = 6.0 * np.prod(web.shape) * len(game.initial_guess())
    check_memory(size, "This grid of equilibria", "Use fewer nodes.")
    with checkpointing(checkpoint, "search") as kept:
        if kept is not None:
            _resume(web, kept)
        web.explore(n_jobs, progress, kept.progressed if kept else lambda: None)
    solutions = {node: [each.x for each in known] for node, known in web.known.items()}
    counts = EquilibriumCounts(game, web.grid, tuple(grid), solutions, web.broken)
    warn(*counts.warnings)
    return counts


def _problem(web: GridContinuation) -> dict[str, Any]:
    axes = [[name, axis.tolist(), list(web.ranges[name])] for name, axis in web.grid.items()]
    return game_header(web.game_at((0,) * len(axes))) | {"axes": axes}


def _state(web: GridContinuation, problem: dict[str, Any]) -> State:
    nodes = [[node, [sorted(each.followed) for each in known]] for node, known in web.known.items()]
    header = {"problem": problem, "axis": web.axis, "broken": web.broken, "nodes": nodes}
    solutions = np.array([each.x for known in web.known.values() for each in known])
    return header, {"solutions": solutions}


def _resume(web: GridContinuation, checkpoint: Checkpoint) -> None:
    """Take over any stored equilibria, once each has proved to be one of the game as it is now."""
    (header, arrays), problem = checkpoint.stored, _problem(web)
    if header and header["problem"] != problem:
        raise checkpoint.mismatch("its parameters, as it is of another game or grid")
    start = np.asarray(web.game_at((0,) * len(web.grid)).initial_guess(), dtype=float)
    solutions = iter(arrays.get("solutions", ()))
    for node, followed in header.get("nodes", ()):
        game = web.game_at(node)
        web.known[tuple(node)] = [KnownEquilibria(next(solutions), set(axes)) for axes in followed]
        for x in (each.x for each in web.known[tuple(node)]):
            if x.shape != start.shape or not np.abs(game.residual(x)).max() < reachable(1e-8, x):
                raise checkpoint.mismatch(
                    "the game's equations, which a stored point does not solve"
                )
    checkpoint.stage("Search", {"the game's initial_guess": start})
    web.axis, web.broken = header.get("axis", 0), header.get("broken", 0)
    checkpoint.state = partial(_state, web, problem)
