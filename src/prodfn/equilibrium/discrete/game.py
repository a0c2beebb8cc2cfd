"""A dynamic game that a user states by its payoffs and transitions."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_number, hook, overrides
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.best_reply import (
    MOST_DENSE,
    PolicyValuation,
    by_krylov,
    is_factored,
)
from prodfn.equilibrium.discrete.results import DiscreteEquilibrium
from prodfn.equilibrium.discrete.tables import SHOCKS, Table, same_layout
from prodfn.equilibrium.discrete.tabulation import GameTables, tables_of
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, dense_factors

_RANGES = {"discount": (0.0, 1 - 1e-6), "precision": (0.0, np.inf)}


@dataclass(frozen=True, kw_only=True)
class DiscreteGame(Game, tag="discrete_game"):
    """Players choose at once among a few actions, each after seeing her own private shocks.

    Subclass it as a frozen dataclass whose fields are the parameters. Set `players` and `actions`,
    and write `states`, `payoff` and `next_states`. With one player it is Rust's (1987) model.

    The last two methods see all states and actions at once, as NumPy arrays that broadcast. Write
    them as if for single numbers, with `numpy.where` in place of `if`.

    Parameters
    ----------
    discount : float, default 0.95
        β.
    shocks : {"logit", "normal"}
        Each action has its own shock, of mean zero. Normal ones have variance ½, so that the
        difference of two is standard normal.
    precision : float, default 1
        Multiplies every payoff. At 0 players choose at random and the equilibrium is unique, so
        `find_equilibria` starts there.

    Attributes
    ----------
    players : int, default 1
    actions : sequence, default (0, 1)
        What each player chooses from.

    References
    ----------
    Aguirregabiria and Mira (2007); Pesendorfer and Schmidt-Dengler (2008); Rust (1987).

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from prodfn.equilibrium import DiscreteGame, pakes_mcguire
    >>> @dataclass(frozen=True)
    ... class Engine(DiscreteGame):
    ...     replacement: float = 4.0
    ...     upkeep: float = 0.1
    ...
    ...     def states(self):
    ...         return {"age": range(20)}
    ...
    ...     def payoff(self, player, state, actions):
    ...         return np.where(actions[0], -self.replacement, -self.upkeep * state["age"])
    ...
    ...     def next_states(self, state, actions):
    ...         yield 1.0, {"age": np.where(actions[0], 0, np.minimum(state["age"] + 1, 19))}
    >>> pakes_mcguire(Engine()).probabilities.shape
    (20, 2)
    """

    discount: float = 0.95
    shocks: str = "logit"
    precision: float = 1.0

    # Without annotations, so that a subclass may make them fields, properties or constants.
    players = 1
    actions = (0, 1)
    search_ranges: ClassVar = {"precision": (0.0, 1.5)}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("discount", self.discount, 0, 1, "[)")
        check_number("precision", self.precision, 0, ends="[)")
        check_choice("shocks", self.shocks, tuple(SHOCKS))

    @abstractmethod
    def states(self) -> Mapping[Any, Sequence[Any]]:
        """Return each state variable's levels, by name. Every combination is a state."""

    @abstractmethod
    def payoff(self, player: int, state: Mapping[Any, Array], actions: Sequence[Array]) -> Any:
        """Return a player's payoff in a period, before her shock. Players count from 0.

        ``state[name]`` is a state variable, and ``actions[j]`` what player j does. A payoff of
        ``-numpy.inf`` bars the player's action in that state.
        """

    @abstractmethod
    def next_states(
        self, state: Mapping[Any, Array], actions: Sequence[Array]
    ) -> Iterable[tuple[Any, Mapping[Any, Any]]]:
        """Yield each outcome's probability, and the new values of the variables that change."""

    def initial_guess(self) -> Array:
        """Return gains of zero. x holds each later action's gain, as [player, action, state]."""
        return np.zeros(self._tables.shape).ravel()

    @hook
    def best_reply(self, x: Array) -> Array:
        """Return Ψ(x): the gains from each action, if from tomorrow everyone plays by x."""
        return self._tables.replied(x)[1].flatten()

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some updates. In a large game each starts from the last one's values."""
        if overrides(self, "best_reply", owner=DiscreteGame) or not is_factored(self._tables.rules):
            return super().iterate(x, times, damping)
        values = None
        for _ in range(times):
            flows = (play := self._tables.play(x)).flows(self._tables.payoffs)
            values = play.values(flows, 1.0, values)
            x = damping * x + (1 - damping) * play.best_gains(flows, values).ravel()
        return x

    @hook
    def transition(self, x: Array) -> Any:
        """Return a period's moves between states."""
        moves = self._tables.play(x).transitions()
        return moves if scipy.sparse.issparse(moves) else moves[0]

    @hook
    def reply_jacobian(self, x: Array) -> Any:
        """Return the analytic ∂Ψ/∂x: a matrix, or in a large game a SciPy `LinearOperator`."""
        if self._replies_by_differences:
            return super().reply_jacobian(x)
        return self._tables.slopes(x).operator()

    @hook
    def jacobian(self, x: Array) -> Any:
        """Return the analytic ∂Ψ/∂x - I."""
        if overrides(self, "best_reply", "residual", owner=DiscreteGame):
            return super().jacobian(x)
        return self._tables.slopes(x).matrix()[0] - np.eye(len(x))

    @hook
    def factorize(self, x: Array) -> Factors:
        """Factorise that Jacobian, or in a large game prepare to solve by GMRES."""
        if overrides(self, "best_reply", "residual", "jacobian", owner=DiscreteGame):
            return super().factorize(x)
        if len(x) <= MOST_DENSE or overrides(self, "reply_jacobian"):
            return residual_factors(self.reply_jacobian(x))
        solve = self._tables.slopes(x).solver()
        return Factors(lambda b: -solve(b.reshape(1, 1, *self._tables.shape)).ravel(), 0.0)

    @hook
    def by_state(self, x: Array) -> pd.DataFrame:
        """Return each player's chance of each action but the first, and her value.

        `EntryGame` gives the active firms, entries, exits and each firm's chance of being active.
        """
        outcomes = self._outcomes(self._tables.play(x), self._tables.payoffs)
        return pd.DataFrame(
            {name: each[0] for name, each in outcomes.items()}, self._tables.grid.index
        )

    def _outcomes(self, play: PolicyValuation, payoffs: Sequence[Table]) -> dict[str, Array]:
        """Return the columns of `by_state`, indexed [draw, state]."""
        values, actions = (
            play.values(play.flows(payoffs), 1.0)[:, 0],
            self._tables.grid.choices.tolist(),
        )
        columns = {
            f"player {i} chooses {actions[a]}": play.ccps[:, i, a]
            for i in range(play.players)
            for a in range(1, play.actions)
        }
        return columns | {f"value of player {i}": values[:, i] for i in range(play.players)}

    def equilibrium(self, **fields: Any) -> DiscreteEquilibrium:
        """Wrap a solver's result."""
        return DiscreteEquilibrium(game=self, **fields)

    def closed_range(self, name: str) -> tuple[float, float]:
        """Return the lowest and highest valid value of a parameter."""
        (low, high), (least, most) = (
            super().closed_range(name),
            _RANGES.get(name, (-np.inf, np.inf)),
        )
        return max(low, least), min(high, most)

    @property
    def _replies_by_differences(self) -> bool:
        return overrides(self, "best_reply", owner=DiscreteGame)

    def _at(self, name: str, value: float) -> Self:
        """Along a path in the precision, scale the tables in place of reading them again."""
        if name != "precision" or (unit := self._at_unit_precision) is None:
            return super()._at(name, value)
        game = self.replace(precision=value)
        tables = tables_of(game)
        tables.grid, tables.rules = unit.grid, unit.rules
        tables.payoffs = [Table(value * table.values, table.groups) for table in unit.payoffs]
        return game

    @cached_property
    def _at_unit_precision(self) -> GameTables | None:
        """The tables at a precision of one; None if the game's methods also read the precision."""
        unit, half = (tables_of(self.replace(precision=x)) for x in (1.0, 0.5))
        pairs = zip(unit.payoffs, half.payoffs, strict=True)
        is_scaled = all(np.array_equal(a.values / 2, b.values) for a, b in pairs)
        return unit if same_layout(unit.rules, half.rules, "chances") and is_scaled else None

    @cached_property
    def _tables(self) -> GameTables:
        return GameTables(self)


def residual_factors(slopes: Any) -> Factors:
    """Prepare to solve with ∂Ψ - I, given ∂Ψ as a matrix or an operator."""
    if isinstance(slopes, np.ndarray):
        return dense_factors(slopes - np.eye(len(slopes)))
    return Factors(lambda b: -by_krylov(slopes, b[:, None])[:, 0], 0.0)
