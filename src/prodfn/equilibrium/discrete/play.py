"""The best-reply map Ψ of Aguirregabiria and Mira (2007), and its derivatives.

The unknowns are gains: the value of each later action less that of the first, before shocks. They
are indexed [draw, player, action, state], so that many bootstrap draws go through at once. Where a
column follows the draw, each column is one payoff, or one direction.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.products import FactoredMoves, by_short_steps
from prodfn.equilibrium.discrete.tables import (
    Rules,
    Table,
    expect,
    profile_chances,
    with_first_action,
)

# Up to this many unknowns, the Jacobian is formed and factorised. Beyond, it is only applied.
MOST_DENSE = 2000
_FEW_STATES, _FACTORED = 200, 600


def is_sparse(size: int, successors: float) -> bool:
    """Tell whether a sparse LU suits a chain with this many states that may follow each."""
    return size > MOST_DENSE / 2 and successors < 0.02 * size


def is_factored(rules: Rules) -> bool:
    """Tell whether the chain is large and full, but its moves depend on few state variables."""
    (outcomes, rows, profiles), size = rules.later.shape, rules.bars.shape[-1]
    return size > _FACTORED and not is_sparse(size, outcomes * profiles) and rows <= size / 32


def check_size(size: int, players: int, actions: int, outcomes: int = 0) -> None:
    """Refuse a game that does not fit in memory; given `outcomes`, with its matrix of moves."""
    profiles = float(actions) ** min(players, 200)
    moves = size * (
        40.0 * profiles * outcomes if is_sparse(size, profiles * outcomes) else 3.0 * size
    )
    check_memory(
        min(
            8.0 * size * profiles + moves if outcomes else 10 * size * players * profiles**0.5,
            1e300,
        ),
        f"A game with {players} players and {size:,} states",
        "Use fewer players, or fewer levels of the state variables.",
    )


class Play:
    """Everyone plays by some gains, now and in every later period."""

    def __init__(self, rules: Rules, gains: Array) -> None:
        self.rules, self.gains, self.choices = rules, gains, rules.choices(gains)
        self.chances = self.choices.chances
        self.draws, self.players, self.actions, self.size = self.chances.shape
        self.is_factored = self.draws == 1 and is_factored(rules)
        self._kept: dict[Any, Any] = {}

    def transitions(self) -> Any:
        """Return the moves between states: dense for each draw, or sparse for the only one."""
        rules, size, rows = self.rules, self.size, self.rules.groups.rows
        check_size(size, self.players, self.actions, len(rules.later))
        joint = profile_chances(self.chances).swapaxes(1, 2)
        if is_sparse(size, rules.later[:, 0].size):
            weights = (joint[0] * rules.chances[0][:, rows]).ravel()
            later = rules.later[:, rows]
            sources = np.broadcast_to(np.arange(size)[:, None], later.shape)
            return scipy.sparse.csr_array((weights, (sources.ravel(), later.ravel())), (size, size))
        return self._moves(joint)

    @cached_property
    def effects_on_moves(self) -> Array:
        """How each later action changes the moves: [draw, player, action, state, next state]."""
        effects = np.empty((*self.gains.shape, self.size))
        for i, a in np.ndindex(self.players, self.actions - 1):
            # A profile's chance is linear in each player's, so a difference can stand in.
            chances = self.chances.copy()
            chances[:, i] = (np.eye(self.actions)[a + 1] - np.eye(self.actions)[0])[:, None]
            effects[:, i, a] = self._moves(profile_chances(chances).swapaxes(1, 2))
        return effects

    def _moves(self, joint: Array) -> Array:
        """Spread weights indexed [draw, state, profile] over the states that follow."""
        rules, size, rows = self.rules, self.size, self.rules.groups.rows
        starts = size * np.arange(self.draws * size).reshape(-1, size, 1)
        moves = np.zeros(starts.size * size)
        for outcome, later in enumerate(rules.later):
            weights = (joint * rules.chances[:, outcome][:, rows]).ravel()
            moves += np.bincount((starts + later[rows]).ravel(), weights, starts.size * size)
        return np.reshape(moves, (-1, size, size))

    def flows(self, payoffs: Sequence[Table]) -> Array:
        """Return each action's expected payoff this period: [draw, column, player, a, state]."""
        return np.stack(
            [expect(table, self.chances, [i], self._kept) for i, table in enumerate(payoffs)], 2
        )

    def values(self, flows: Array, bonus: Array | float, near: Array | None = None) -> Array:
        """Value each player's policy. `bonus` says how much of the shocks each column holds.

        A factored game may start from values that are `near`.
        """
        earned = (self.chances[:, None] * flows).sum(axis=3)
        earned = earned + self.choices.bonus[:, None] * np.reshape(bonus, (-1, 1, 1))
        return self._discounted(earned) if near is None else self.moves.discounted(earned, near)

    def continuation(self, values: Array) -> Table:
        """Return the discounted mean of next period's values, given as [draw, column, state]."""
        pairs = zip(self.rules.chances.swapaxes(0, 1), self.rules.later, strict=True)
        means: Any = sum(chance[:, None] * values[..., later] for chance, later in pairs)
        return Table(self.rules.discount * means, self.rules.groups)

    def best_gains(self, flows: Array | float, values: Array) -> Array:
        """Return the gains from each action, for a player who then goes back to her policy."""
        if "effects_on_moves" in vars(self):
            later = self.effects_on_moves @ np.moveaxis(values, 1, -1)[:, :, None]
            now = np.broadcast_to(flows, (*values.shape[:3], self.actions, self.size))
            return (
                now[..., 1:, :] - now[..., :1, :] + self.rules.discount * np.moveaxis(later, -1, 1)
            )
        later = self.flows([self.continuation(values[:, :, i]) for i in range(self.players)])
        worth = flows + later
        return worth[..., 1:, :] - worth[..., :1, :]

    def reply(self, payoffs: Sequence[Table], bonus: Array | float = 1.0) -> tuple[Array, Array]:
        """Return Ψ and the policies' values. Both are linear in the payoffs, column by column."""
        flows = self.flows(payoffs)
        values = self.values(flows, bonus)
        return self.best_gains(flows, values), values

    @cached_property
    def moves(self) -> FactoredMoves:
        """The moves of the only draw, known by their products."""
        return FactoredMoves(self.rules, self.chances)

    @cached_property
    def _discounted(self) -> Callable[[Array], Array]:
        """Sum a flow over all later periods. One solve serves every player."""
        if self.is_factored:
            return self.moves.discounted
        moves, size, discount = self.transitions(), self.size, self.rules.discount
        if scipy.sparse.issparse(moves):
            system = scipy.sparse.csc_matrix(scipy.sparse.identity(size) - discount * moves)
            if not np.isfinite(system.data).all():
                return lambda flow: flow * np.nan
            solve = scipy.sparse.linalg.splu(system).solve
            return lambda flow: solve(flow.reshape(-1, size).T).T.reshape(flow.shape)
        moves *= -discount
        moves[:, range(size), range(size)] += 1
        if size <= _FEW_STATES or self.draws > 1:
            inverse = np.linalg.inv(moves).swapaxes(1, 2)
            return lambda flow: (flow.reshape(len(flow), -1, size) @ inverse).reshape(
                -1, *flow.shape[1:]
            )
        lu = scipy.linalg.lu_factor(moves[0].T, overwrite_a=True, check_finite=False)
        return lambda flow: scipy.linalg.lu_solve(
            lu, flow.reshape(-1, size).T, trans=1, check_finite=False
        ).T.reshape(flow.shape)


class Slopes:
    """∂Ψ. A change of play in a state acts in that state, and on all others through the values."""

    def __init__(self, play: Play, payoffs: Sequence[Table], reply: Array, values: Array) -> None:
        """Take one column of payoffs, and Ψ and the values that it gives, without that axis."""
        self.play, players, slopes = play, play.players, play.choices.slopes
        self.unknowns = play.gains[0].size
        # Both are indexed [draw, player, (her gain,) mover, his gain, state].
        self.direct = np.zeros((*play.gains.shape[:3], *play.gains.shape[1:]))
        self.on_flow = np.zeros((play.draws, players, *play.gains.shape[1:]))
        for i, payoff in enumerate(payoffs):
            later = play.continuation(values[:, None, i])
            # A player's own policy matters to her only where it is not yet her best.
            regret = with_first_action(reply[:, i] - play.gains[:, i])
            self.on_flow[:, i, i] = (regret[:, :, None] * slopes[:, i]).sum(axis=1)
            for j in set(range(players)) - {i}:
                worth = expect(payoff, play.chances, [i, j]) + expect(later, play.chances, [i, j])
                effect = (worth[:, 0, :, :, None] * slopes[:, j, None]).sum(axis=2)
                self.direct[:, i, :, j] = effect[:, 1:] - effect[:, :1]
                self.on_flow[:, i, j] = (play.chances[:, i, :, None] * effect).sum(axis=1)

    @property
    def is_dense(self) -> bool:
        """Whether the matrix is small enough to form."""
        return self.unknowns <= MOST_DENSE

    def matrix(self) -> Array:
        """Return ∂Ψ for each draw."""
        play, size = self.play, self.play.size
        check_memory(3.0 * play.draws * self.unknowns**2, "This Jacobian", "Use a smaller game.")
        sums = play.rules.discount * play._discounted(np.eye(size)[None]).swapaxes(1, 2)
        effects = play.effects_on_moves
        on_values = (effects.reshape(play.draws, -1, size) @ sums).reshape(effects.shape)
        found = np.empty((*play.gains.shape, *play.gains.shape[1:]))
        np.multiply(on_values[:, :, :, :, None, None], self.on_flow[:, :, None, None], out=found)
        np.einsum("diasjbs->diajbs", found)[...] += self.direct
        return found.reshape(-1, self.unknowns, self.unknowns)

    def apply(self, changes: Array) -> Array:
        """Return ∂Ψ times changes in the gains, indexed [draw, column, player, action, state]."""
        flow, direct = self._in_own_state(changes)
        return direct + self.play.best_gains(0.0, self.play._discounted(flow))

    def operator(self) -> Any:
        """Return ∂Ψ of the only draw: a matrix if that is small, and otherwise an operator."""
        if self.is_dense:
            return self.matrix()[0]
        shape = 1, -1, *self.play.gains.shape[1:]

        def times(columns: Array) -> Array:
            return self.apply(columns.T.reshape(shape)).reshape(-1, self.unknowns).T

        square = self.unknowns, self.unknowns
        return scipy.sparse.linalg.LinearOperator(square, times, matmat=times, dtype=float)

    def solve(self, changes: Array) -> Array:
        """Return (I - ∂Ψ)⁻¹ times changes indexed as in `apply`; NaN where that fails."""
        return self.solver()(changes)

    def solver(self) -> Callable[[Array], Array]:
        """Prepare to `solve`."""
        if self.play.is_factored and not self.is_dense:
            return self._solve_with_values
        system = self.matrix() if self.is_dense else self.operator()
        if self.is_dense:
            system[:, range(self.unknowns), range(self.unknowns)] -= 1

        def solve(changes: Array) -> Array:
            columns = changes.reshape(*changes.shape[:2], -1).swapaxes(1, 2)
            if not self.is_dense:
                return by_krylov(system, columns[0]).T.reshape(changes.shape)
            return -solve_each(system, columns).swapaxes(1, 2).reshape(changes.shape)

        return solve

    def _solve_with_values(self, changes: Array) -> Array:
        """Solve for the changes in gains and in values together, so that no solve nests another."""
        play, shape = self.play, (*changes.shape[:3], self.play.actions, self.play.size)

        def image(both: Array) -> Array:
            gains, values = both[..., 1:, :], both[..., 0, :]
            later = play.flows([play.continuation(values[:, :, i]) for i in range(play.players)])
            on_flow, direct = self._in_own_state(gains)
            found = both.copy()
            found[..., 0, :] -= on_flow + (play.chances[:, None] * later).sum(axis=3)
            found[..., 1:, :] -= direct + later[..., 1:, :] - later[..., :1, :]
            return found

        def hasten(both: Array) -> Array:
            found = both.copy()
            found[..., 0, :] = play.moves.hastened(both[..., 0, :])
            return found

        sides = np.zeros(shape)
        sides[..., 1:, :] = changes
        return by_short_steps(image, hasten, sides, 1e-7)[..., 1:, :]

    def _in_own_state(self, changes: Array) -> tuple[Array, Array]:
        """Return what changes in a state's play do to its flow of payoffs, and to its gains."""
        flow = np.einsum("dijbs,dkjbs->dkis", self.on_flow, changes)
        return flow, np.einsum("diajbs,dkjbs->dkias", self.direct, changes)


def by_krylov(slopes: Any, columns: Array) -> Array:
    """Solve (I - slopes) x = b for all columns in one run of GMRES; NaN if it fails."""
    scales = np.linalg.norm(columns, axis=0) + 1e-300
    if not np.isfinite(scales).all():
        return columns * np.nan

    def times(flat: Array) -> Array:
        return flat - (slopes @ flat.reshape(columns.shape)).ravel()

    system = scipy.sparse.linalg.LinearOperator((columns.size,) * 2, times, dtype=float)
    found, failed = scipy.sparse.linalg.gmres(
        system, (columns / scales).ravel(), rtol=1e-9, restart=40, maxiter=8
    )
    return found.reshape(columns.shape) * (np.nan if failed else scales)


def solve_each(matrices: Array, columns: Array) -> Array:
    """Solve a stack of systems, with NaN for those that are singular."""
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return columns * np.nan
        pairs = zip(matrices, columns, strict=True)
        return np.concatenate([solve_each(a[None], b[None]) for a, b in pairs])
