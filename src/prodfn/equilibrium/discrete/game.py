"""A dynamic game that a user states by its payoffs and transitions."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer, check_number, hook, overrides
from prodfn.core.errors import ProdfnError, SpecificationError
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.play import MOST_DENSE, Play, check_size, is_factored
from prodfn.equilibrium.discrete.results import DiscreteEquilibrium
from prodfn.equilibrium.discrete.shocks import SHOCKS
from prodfn.equilibrium.discrete.slopes import Slopes, by_krylov
from prodfn.equilibrium.discrete.tables import Grid, Rules, Table
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, dense_factors
from prodfn.equilibrium.markov.stability import FEW_UNKNOWNS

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
        return np.zeros(self._shape).ravel()

    @hook
    def best_reply(self, x: Array) -> Array:
        """Return Ψ(x): the gains from each action, if from tomorrow everyone plays by x."""
        return self._replied(x)[1].flatten()

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some updates. In a large game each starts from the last one's values."""
        if overrides(self, "best_reply", owner=DiscreteGame) or not is_factored(self._rules):
            return super().iterate(x, times, damping)
        values = None
        for _ in range(times):
            flows = (play := self._play(x)).flows(self._payoffs)
            values = play.values(flows, 1.0, values)
            x = damping * x + (1 - damping) * play.best_gains(flows, values).ravel()
        return x

    @hook
    def transition(self, x: Array) -> Any:
        """Return a period's moves between states."""
        moves = self._play(x).transitions()
        return moves if scipy.sparse.issparse(moves) else moves[0]

    @hook
    def reply_jacobian(self, x: Array) -> Any:
        """Return the analytic ∂Ψ/∂x: a matrix, or in a large game a SciPy `LinearOperator`."""
        if self._replies_by_differences:
            return super().reply_jacobian(x)
        return self._slopes(x).operator()

    @hook
    def jacobian(self, x: Array) -> Any:
        """Return the analytic ∂Ψ/∂x - I."""
        if overrides(self, "best_reply", "residual", owner=DiscreteGame):
            return super().jacobian(x)
        return self._slopes(x).matrix()[0] - np.eye(len(x))

    @hook
    def factorize(self, x: Array) -> Factors:
        """Factorise that Jacobian, or in a large game prepare to solve by GMRES."""
        if overrides(self, "best_reply", "residual", "jacobian", owner=DiscreteGame):
            return super().factorize(x)
        if len(x) <= MOST_DENSE or overrides(self, "reply_jacobian"):
            return residual_factors(self.reply_jacobian(x))
        solve = self._slopes(x).solver()
        return Factors(lambda b: -solve(b.reshape(1, 1, *self._shape)).ravel(), 0.0)

    @hook
    def by_state(self, x: Array) -> pd.DataFrame:
        """Return each player's chance of each action but the first, and her value."""
        outcomes = self._outcomes(self._play(x), self._payoffs)
        return pd.DataFrame({name: each[0] for name, each in outcomes.items()}, self._grid.index)

    def _outcomes(self, play: Play, payoffs: Sequence[Table]) -> dict[str, Array]:
        """Return the columns of `by_state`, indexed [draw, state]."""
        values, actions = play.values(play.flows(payoffs), 1.0)[:, 0], self._grid.choices.tolist()
        columns = {
            f"player {i} chooses {actions[a]}": play.chances[:, i, a]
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
        payoffs = [Table(value * table.values, table.groups) for table in unit._payoffs]
        vars(game).update(_grid=unit._grid, _rules=unit._rules, _payoffs=payoffs)
        return game

    @cached_property
    def _at_unit_precision(self) -> Self | None:
        """The game at a precision of one; None if its own methods also read the precision."""
        unit, other = self.replace(precision=1.0), self.replace(precision=0.5)
        pairs = [
            (a.values / 2, b.values) for a, b in zip(unit._payoffs, other._payoffs, strict=True)
        ]
        pairs += [
            (getattr(unit._rules, part), getattr(other._rules, part))
            for part in ("later", "chances", "bars")
        ]
        return unit if all(np.array_equal(*pair) for pair in pairs) else None

    @cached_property
    def _grid(self) -> Grid:
        given = self.states() if callable(self.states) else self.states
        if not isinstance(given, Mapping) or not given:
            raise SpecificationError("states must return a dict such as {'age': range(20)}.")
        levels = {name: _distinct(f"states[{name!r}]", each, 1) for name, each in given.items()}
        players = check_integer("players", self.players, 1)
        grid = Grid(levels, _distinct("actions", self.actions, 2), players)
        check_size(grid.size, players, len(grid.choices))
        return grid

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self._grid.players, len(self._grid.choices) - 1, self._grid.size

    @cached_property
    def _stated(self) -> tuple[list[Array], Array]:
        """Each player's payoff on the grid, and the bars on actions."""
        grid = self._grid
        read = [grid.read_payoff(self._call("payoff", i), i) for i in range(grid.players)]
        return [self.precision * each[0] for each in read], np.array([each[1] for each in read])

    @cached_property
    def _payoffs(self) -> list[Table]:
        return [self._grid.pack([payoff], "payoff") for payoff in self._stated[0]]

    @cached_property
    def _rules(self) -> Rules:
        grid = self._grid
        later, chances, groups = grid.read_moves(self._call("next_states"))
        rules = Rules(self.discount, self.shocks, later, chances, groups, self._stated[1])
        if not is_factored(rules):
            check_size(grid.size, grid.players, len(grid.choices), len(later))
        return rules

    def _call(self, hook: str, *first: int) -> Any:
        state, actions = self._grid.arguments
        try:
            found = getattr(self, hook)(*first, dict(state), list(actions))
            return found if first else list(found)
        except (TypeError, ValueError) as error:
            if isinstance(error, ProdfnError):
                raise
            raise SpecificationError(
                f"{hook} failed on arrays of all states and actions ({error}). Use numpy.where in "
                "place of `if`, NumPy's functions in place of math's, and Python's sum(actions)."
            ) from error

    def _play(self, x: Array) -> Play:
        if np.shape(x) != (size := math.prod(self._shape),):
            raise SpecificationError(f"x must hold {size:,} numbers, not {np.shape(x)}.")
        return Play(self._rules, np.reshape(x, (1, *self._shape)))

    @cached_property
    def _last_replied(self) -> dict[bytes, tuple[Play, Array, Array]]:
        return {}

    def _replied(self, x: Array) -> tuple[Play, Array, Array]:
        """Return play by x, with Ψ and the values. Newton's method asks twice at each point."""
        x = np.array(x, dtype=float)
        if (found := self._last_replied.get(key := x.tobytes())) is None or x.ndim != 1:
            found = (play := self._play(x)), *play.reply(self._payoffs)
            if len(x) <= FEW_UNKNOWNS:
                vars(self)["_last_replied"] = {key: found}
        return found

    def _slopes(self, x: Array) -> Slopes:
        play, reply, values = self._replied(x)
        return Slopes(play, self._payoffs, reply[:, 0], values[:, 0])


def residual_factors(slopes: Any) -> Factors:
    """Prepare to solve with ∂Ψ - I, given ∂Ψ as a matrix or an operator."""
    if isinstance(slopes, np.ndarray):
        return dense_factors(slopes - np.eye(len(slopes)))
    return Factors(lambda b: -by_krylov(slopes, b[:, None])[:, 0], 0.0)


def _distinct(name: str, values: Any, least: int) -> Array:
    levels = np.array(list(values) if isinstance(values, Iterable) else [])
    if levels.ndim != 1 or len(levels) < least or len(set(levels.tolist())) < len(levels):
        raise SpecificationError(
            f"{name} must list at least {least} distinct values, such as (0, 1), not {values!r}."
        )
    return levels.astype(int) if levels.dtype == bool else levels
