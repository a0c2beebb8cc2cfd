"""An equilibrium of any game."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from prodfn.core.archive import FileName, write_archive
from prodfn.core.arguments import check_integer
from prodfn.core.errors import ConvergenceWarning, ProdfnWarning, SpecificationError
from prodfn.core.stored import Stored
from prodfn.core.types import Array
from prodfn.equilibrium.markov.limit import limiting_distribution
from prodfn.equilibrium.markov.linear import spectral_radius
from prodfn.report.summary import Summarized, Summary, build_summary

if TYPE_CHECKING:
    from prodfn.equilibrium.markov.game import Game


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium(Stored, Summarized):
    """A solver's result. Distributions start from the game's first state, unless told otherwise.

    Attributes
    ----------
    game : Game
    x : numpy.ndarray
        The values and policies, as the game's methods take them. It is read-only.
    converged : bool
        False means that x is only where the solver stopped.
    iterations : int
        The number of Pakes-McGuire iterations; 0 from the homotopy.
    found_by : str
        How `find_equilibria` came to it; empty from any other source.
    """

    format_version = 2

    game: Game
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
        text = (
            f"Pakes-McGuire stopped after {self.iterations:,} iterations with a residual of "
            f"{self.residual:.1e}, so the result is no equilibrium. Use homotopy or "
            "find_equilibria, which also reach equilibria that repel the iteration."
        )
        return (ConvergenceWarning(text),)

    @cached_property
    def residual(self) -> float:
        """The largest absolute error in the equilibrium's equations."""
        return float(np.abs(self.game.residual(self.x.copy())).max())

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of ∂G. Undamped Pakes-McGuire needs it to be below one."""
        return spectral_radius(self.game.reply_jacobian(self.x.copy()))

    @cached_property
    def index(self) -> int:
        """The sign of det(I - ∂G/∂x), or 0 if unknown. Over all equilibria it sums to one."""
        return self.game.index_at(self.x)

    def distribution(self, periods: int, *, start: Any = None) -> Array:
        """Return the distribution over states after some periods.

        Parameters
        ----------
        periods : int
        start : optional
            The state in period 0.

        Returns
        -------
        numpy.ndarray
        """
        mass, moves = self._start(start), self._moves.T
        for _ in range(check_integer("periods", periods, 0)):
            mass = moves @ mass
        return self._shaped_mass(mass)

    @property
    def limiting_distribution(self) -> Array:
        """The distribution over states in the long run."""
        return self._shaped_mass(self._limit.copy())

    def summary(self) -> Summary:
        """Describe the game, the solution's accuracy and its stability."""
        facts = {"Game": repr(self.game), "Largest residual": f"{self.residual:.1e}"}
        if not self.converged:
            return build_summary("NOT CONVERGED: this is no equilibrium", [facts])
        stable = "stable" if self.spectral_radius < 1 else "unstable"
        facts["Spectral radius"] = f"{self.spectral_radius:.4f}, {stable} under Pakes-McGuire"
        facts["Index"] = f"{self.index:+d}" if self.index else "not known"
        facts |= {"Found by": self.found_by} if self.found_by else {}
        return build_summary("Markov-perfect equilibrium", [facts, *self._analysis()])

    def save(self, file: FileName) -> None:
        """Write a versioned file that `load` reads."""
        header = {name: getattr(self, name) for name in ("converged", "iterations", "residual")}
        write_archive(file, "equilibrium", game_header(self.game) | header, {"x": self.x})

    def __repr__(self) -> str:
        state = f"residual {self.residual:.0e}" if self.converged else "NOT CONVERGED"
        return f"<Equilibrium of {self.game!r}: {state}>"

    @cached_property
    def _moves(self) -> Any:
        moves = scipy.sparse.csr_array(self.game.transition(self.x.copy()))
        if not np.allclose(moves.sum(axis=1), 1) or moves.min() < -1e-12:
            raise SpecificationError("Each row of the game's transition must be a distribution.")
        return moves

    @cached_property
    def _limit(self) -> Array:
        return limiting_distribution(self._moves, self._start(None))

    def _start(self, start: Any) -> Array:
        mass = np.zeros(self._moves.shape[0])
        if (state := check_integer("start", start or 0, 0)) >= len(mass):
            raise SpecificationError(f"start must be a state's position, below {len(mass)}.")
        mass[state] = 1.0
        return mass

    def _shaped_mass(self, mass: Array) -> Array:
        return mass

    def _analysis(self) -> list[Any]:
        """Return further blocks of the summary."""
        return []


def game_header(game: Game) -> dict[str, Any]:
    """Describe a game by its class and its parameters, as JSON can hold them."""
    plain = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in game.parameters.items()
    }
    if not all(isinstance(value, int | float | str | None) for value in plain.values()):
        raise SpecificationError(
            "A game can be saved only if its fields are numbers, text or None. Use pickle instead."
        )
    return json.loads(json.dumps({"game": type(game).__name__, "parameters": plain}))
