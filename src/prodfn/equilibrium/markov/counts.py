"""The number of equilibria over a grid of parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import ConvergenceWarning, ProdfnWarning, SpecificationError, listing, warn
from prodfn.core.jobs.checkpoint import Checkpoint, State, checkpointing
from prodfn.core.jobs.memory import check_memory
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import reachable
from prodfn.equilibrium.markov.results import game_header
from prodfn.equilibrium.markov.web import Known, Node, Web, build_web, lost_path_warnings
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary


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


def _problem(web: Web) -> dict[str, Any]:
    axes = [[name, axis.tolist(), list(web.ranges[name])] for name, axis in web.grid.items()]
    return game_header(web.game_at((0,) * len(axes))) | {"axes": axes}


def _state(web: Web, problem: dict[str, Any]) -> State:
    nodes = [[node, [sorted(each.followed) for each in known]] for node, known in web.known.items()]
    header = {"problem": problem, "axis": web.axis, "broken": web.broken, "nodes": nodes}
    solutions = np.array([each.x for known in web.known.values() for each in known])
    return header, {"solutions": solutions}


def _resume(web: Web, checkpoint: Checkpoint) -> None:
    """Take over any stored equilibria, once each has proved to be one of the game as it is now."""
    (header, arrays), problem = checkpoint.stored, _problem(web)
    if header and header["problem"] != problem:
        raise checkpoint.mismatch("its parameters, as it is of another game or grid")
    start = np.asarray(web.game_at((0,) * len(web.grid)).initial_guess(), dtype=float)
    solutions = iter(arrays.get("solutions", ()))
    for node, followed in header.get("nodes", ()):
        game = web.game_at(node)
        web.known[tuple(node)] = [Known(next(solutions), set(axes)) for axes in followed]
        for x in (each.x for each in web.known[tuple(node)]):
            if x.shape != start.shape or not np.abs(game.residual(x)).max() < reachable(1e-8, x):
                raise checkpoint.mismatch(
                    "the game's equations, which a stored point does not solve"
                )
    checkpoint.stage("Search", {"the game's initial_guess": start})
    web.axis, web.broken = header.get("axis", 0), header.get("broken", 0)
    checkpoint.state = partial(_state, web, problem)
