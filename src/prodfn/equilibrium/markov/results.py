"""An equilibrium of any game."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import MOST_PERIODS, check_choice, check_integer, overrides
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    listing,
    warn,
)
from prodfn.core.jobs.memory import check_memory
from prodfn.core.storage.archive import FileName, write_archive
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes
from prodfn.equilibrium.markov.equations import GameEquations
from prodfn.equilibrium.markov.stability import spectral_radius
from prodfn.equilibrium.markov.stationary import (
    draw_histories,
    limiting_distribution,
    missed_classes,
)
from prodfn.report import plots
from prodfn.report.plots import plot_by_state
from prodfn.report.summary import Summarized, Summary, build_summary

BY_NEWTON = "Newton's method"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium(Stored, Summarized, tag="equilibrium"):
    """A solver's result. Distributions start from the game's first state, unless told otherwise.

    Attributes
    ----------
    game : Game
    x : numpy.ndarray
        The values and policies, as the game's methods take them. It is read-only.
    converged : bool
        False means that x is only where the solver stopped.
    iterations : int
        The number of the solver's iterations; 0 from the homotopy.
    found_by : str
        How `find_equilibria` or `newton` came to it; empty from any other source.

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> found = pakes_mcguire(EntryGame(fixed_profit=(0.5, 0.2), competition=1, entry_cost=2))
    >>> found.converged, found.index, found.spectral_radius < 1
    (True, 1, True)
    """

    game: GameEquations
    x: Array
    converged: bool = True
    iterations: int = 0
    found_by: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", np.array(self.x, dtype=float))
        self.x.flags.writeable = False

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this result."""
        if self.converged:
            return ()
        solver, remedy = "Pakes-McGuire", "which also reach equilibria that repel the iteration"
        if self.found_by == BY_NEWTON:
            solver, remedy = BY_NEWTON, "or pass a start nearer to an equilibrium as `initial`"
        return (
            ConvergenceWarning(
                f"{solver} stopped after {self.iterations:,} iterations with a residual of "
                f"{self.residual:.1e}, so the result is no equilibrium.",
                remedy=f"Use homotopy or find_equilibria, {remedy}.",
            ),
        )

    @cached_property
    def residual(self) -> float:
        """The largest absolute error in the equilibrium's equations."""
        return float(np.abs(self.game.residual(self.x.copy())).max())

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of ∂G. Undamped Pakes-McGuire needs it to be below one."""
        return spectral_radius(self.game._reply_slopes(self.x.copy()))

    @cached_property
    def index(self) -> int:
        """The sign of det(I - ∂G/∂x), or 0 if unknown. Over all equilibria it sums to one."""
        is_stable = vars(self).get("spectral_radius", 1) < 1
        if is_stable and not overrides(self.game, "index_at", owner=GameEquations):
            return 1
        return self.game.index_at(self.x)

    def distribution(self, periods: int, *, start: Any = None) -> Array:
        """Return the distribution over states after some periods.

        Parameters
        ----------
        periods : int
            The number of periods.
        start : optional
            The state in period 0: its position, or a tuple that labels it in `by_state`. It may
            also be an array of probabilities, or "limit" for those of the long run.

        Returns
        -------
        numpy.ndarray
        """
        mass, moves = self._start(start), self._transition_matrix.T
        for _ in range(check_integer("periods", periods, 0, MOST_PERIODS)):
            mass = moves @ mass
        return self._shaped_mass(mass)

    @property
    def limiting_distribution(self) -> Array:
        """The distribution over states in the long run."""
        return self._shaped_mass(self._long_run(None))

    def long_run(self, start: Any) -> Array:
        """Return the long run's distribution from a `start`, flat, to pass as another `start`."""
        return self._long_run(start)

    def expected(self, periods: int = 100, *, start: Any = None) -> pd.DataFrame:
        """Return the mean of each outcome in the game's `by_state`, in each period from 0.

        Parameters
        ----------
        periods : int, default 100
            The number of periods.
        start : optional
            As in `distribution`.

        Returns
        -------
        pandas.DataFrame
        """
        means = self._masses(periods, start) @ self._numbers.to_numpy(dtype=float)
        return pd.DataFrame(means, columns=self._numbers.columns).rename_axis("period")

    def statistics(self, *, start: Any = None) -> pd.Series:
        """Return the outcomes of `expected` in the long run, from any `start`."""
        means = self._long_run(start) @ self._numbers.to_numpy(dtype=float)
        return pd.Series(means, self._numbers.columns, name="long run")

    def simulate(
        self, periods: int, *, industries: int = 1, start: Any = None, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate histories of independent industries.

        Parameters
        ----------
        periods, industries : int
            The length of each history, and the number of histories.
        start : optional
            As in `distribution`.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        pandas.DataFrame
            One row for each `industry` and `period`, with its state's row of `by_state`.
        """
        shape = check_integer("periods", periods, 1), check_integer("industries", industries, 1)
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        states = draw_histories(self._transition_matrix, self._start(start), *shape, rng)
        industry, period = np.indices(states.shape).reshape(2, -1)
        rows = self._table.reset_index().take(states.ravel()).reset_index(drop=True)
        return pd.concat([pd.DataFrame({"industry": industry, "period": period}), rows], axis=1)

    @plots.with_warnings
    def plot(
        self, ax: Axes | None = None, *, kind: str = "distribution", periods: int | None = None
    ) -> Axes:
        """Plot the distribution or an outcome over the states: a surface if they have two parts.

        Further parts are held at their first value, or summed out of a distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Plain axes get a map of colours in place of a surface.
        kind : "distribution", or a column of the game's `by_state`
            What to draw.
        periods : int, optional
            For a distribution: after this many periods, rather than in the long run.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("distribution", *self._numbers.columns))
        shown = list(range(min(self._table.index.nlevels, 2)))
        if kind != "distribution":
            return plot_by_state(self._numbers[kind].groupby(level=shown).first(), ax)
        mass = self._long_run(None) if periods is None else self._masses(periods, None)[-1]
        title = "Limiting distribution" if periods is None else f"Distribution in period {periods}"
        return plot_by_state(
            pd.Series(mass, self._table.index, name=title).groupby(level=shown).sum(), ax
        )

    def summary(self) -> Summary:
        """Describe the game, the solution's accuracy and its stability."""
        facts = {"Game": repr(self.game), "Largest residual": f"{self.residual:.1e}"}
        if not self.converged:
            return build_summary("NOT CONVERGED: this is no equilibrium", [facts])
        stable = "stable" if self.spectral_radius < 1 else "unstable"
        radius = f"{self.spectral_radius:.4f}, {stable} under Pakes-McGuire"
        facts["Spectral radius"] = "not known" if np.isnan(self.spectral_radius) else radius
        facts["Index"] = f"{self.index:+d}" if self.index else "not known"
        facts |= {"Found by": self.found_by} if self.found_by else {}
        blocks = self._analysis()
        doubts = self._doubt_on_limit if blocks else ()
        return build_summary("Markov-perfect equilibrium", [facts, *blocks], doubts)

    def save(self, file: FileName) -> None:
        """Write a versioned file that `load` reads."""
        header = {name: getattr(self, name) for name in ("converged", "iterations", "residual")}
        write_archive(file, "equilibrium", game_header(self.game) | header, {"x": self.x})

    def __repr__(self) -> str:
        state = f"residual {self.residual:.0e}" if self.converged else "NOT CONVERGED"
        return f"<Equilibrium of {self.game!r}: {state}>"

    def _require_convergence(self) -> None:
        if not self.converged:
            raise EstimationError(str(self.warnings[0]))

    @cached_property
    def _transition_matrix(self) -> Any:
        moves = scipy.sparse.csr_array(self.game.transition(self.x.copy()))
        if not np.allclose(moves.sum(axis=1), 1) or moves.min() < -1e-12:
            raise SpecificationError("Each row of the game's transition must be a distribution.")
        return moves

    @cached_property
    def _limit(self) -> Array:
        return limiting_distribution(self._transition_matrix, self._start(None))

    @cached_property
    def _doubt_on_limit(self) -> tuple[ProdfnWarning, ...]:
        if self.game._has_natural_start or not (others := self._missed_classes()):
            return ()
        return (
            IdentificationWarning(
                "The long run depends on the start.",
                details=f"This one is from the first state, and misses {others:,} other sets of "
                "states that are never left, as when a market's size cannot change.",
                remedy="Choose a start: use statistics(start=...), or start=found.long_run(...) in "
                "place of 'limit', with a state or a distribution.",
            ),
        )

    def _missed_classes(self) -> int:
        return missed_classes(self._transition_matrix, self._limit)

    def _long_run(self, start: Any) -> Array:
        if start is not None:
            return limiting_distribution(self._transition_matrix, self._start(start))
        warn(*self._doubt_on_limit)
        return self._limit.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        table, size = self.game.by_state(self.x.copy()), self._transition_matrix.shape[0]
        if not isinstance(table, pd.DataFrame) or len(table) != size:
            raise SpecificationError(
                f"by_state must return a DataFrame with a row for each of the {size:,} states."
            )
        return table.rename_axis("state") if table.index.names == [None] else table

    @cached_property
    def _numbers(self) -> pd.DataFrame:
        return self._table.select_dtypes(["number", "bool"])

    def _masses(self, periods: int, start: Any) -> Array:
        """Return the distribution in each period from 0."""
        masses, moves = [self._start(start)], self._transition_matrix.T
        floats = 2.0 * check_integer("periods", periods, 0) * (len(masses[0]) + 20)
        check_memory(
            floats, f"Following {periods:,} periods", "For the long run, use statistics()."
        )
        for _ in range(periods):
            masses.append(moves @ masses[-1])
        return np.array(masses)

    def _start(self, start: Any) -> Array:
        mass = np.zeros(self._transition_matrix.shape[0])
        if isinstance(start, str) and start == "limit":
            return self._long_run(None)
        if isinstance(start, np.ndarray) and start.ndim:
            if start.shape != mass.shape or start.min() < 0 or not np.isclose(start.sum(), 1):
                raise SpecificationError(f"start must be a distribution over {len(mass):,} states.")
            return start.astype(float)
        if isinstance(start, tuple):
            labels = [x if isinstance(x, tuple) else (x,) for x in self._table.index]
            if start not in labels:
                raise SpecificationError(
                    f"start must be a state, such as {listing(labels, most=2)}, not {start!r}."
                )
            start = labels.index(start)
        if (state := check_integer("start", start or 0, 0)) >= len(mass):
            raise SpecificationError(f"start must be a state's position, below {len(mass)}.")
        mass[state] = 1.0
        return mass

    def _shaped_mass(self, mass: Array) -> Array:
        return mass

    def _analysis(self) -> list[Any]:
        """Return further blocks of the summary."""
        has_outcomes = self.game._describes_states and not self._numbers.empty
        return [self._over_time()] if has_outcomes else []

    def _over_time(self) -> pd.DataFrame:
        table = self.expected(32).loc[[0, 8, 32]].rename("period {}".format).T
        with collecting():  # the summary has its own line for a long run that depends on the start
            return table.assign(**{"long run": self.statistics()})


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def game_header(game: GameEquations) -> dict[str, Any]:
    """Describe a game by its class and its parameters, as JSON can hold them."""
    plain = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in game.parameters.items()
    }
    if not all(map(_is_plain, plain.values())):
        raise SpecificationError(
            "A game can be saved only if its fields are numbers, text, None or tuples of them. "
            "Use pickle instead."
        )
    return json.loads(json.dumps({"game": type(game).__name__, "parameters": plain}))
