"""The best-reply map Ψ of Aguirregabiria and Mira (2007).

The unknowns are gains: the value of each later action less that of the first, before shocks. They
are indexed [draw, player, action, state], so that many bootstrap draws go through at once. Where a
column follows the draw, each column is one payoff, or one direction.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.products import FactoredMoves
from prodfn.equilibrium.discrete.tables import (
    Rules,
    Table,
    expect,
    over_first_action,
    profile_chances,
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
        self.is_dense = gains[0].size <= MOST_DENSE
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
        for i, a in product(range(self.players), range(self.actions - 1)):
            # A profile's chance is linear in each player's, so a difference can stand in.
            chances = self.chances.copy()
            chances[:, i] = 0.0
            chances[:, i, 0], chances[:, i, a + 1] = -1.0, 1.0
            effects[:, i, a] = self._moves(profile_chances(chances).swapaxes(1, 2))
        return effects

    def _moves(self, joint: Array) -> Array:
        """Spread weights indexed [draw, state, profile] over the states that follow."""
        rules, size, rows = self.rules, self.size, self.rules.groups.rows
        moves: Any = 0.0
        starts = np.arange(0, self.draws * size * size, size).reshape(-1, size, 1)
        for later, chances in zip(rules.later, rules.chances.swapaxes(0, 1), strict=True):
            places, weights = starts + later.take(rows, axis=0), joint * chances.take(rows, axis=1)
            moves += np.bincount(places.ravel(), weights.ravel(), starts.size * size)
        return moves.reshape(-1, size, size)

    def flows(self, payoffs: Sequence[Table]) -> Array:
        """Return each action's expected payoff this period: [draw, column, player, a, state]."""
        each = [self.over_rivals(table, i)[:, :, None] for i, table in enumerate(payoffs)]
        return np.concatenate(each, axis=2)

    def over_rivals(self, table: Table, player: int) -> Array:
        """Average a table over a player's rivals: [draw, column, her action, state]."""
        if table.groups is self.rules.groups:
            return expect(table, self.chances, player, self._kept)
        if not self.is_factored:
            return expect(table, self.chances, player)
        # Many a parameter belongs to one player, and leaves the others' columns empty.
        values, groups = table
        found, used = np.zeros((1, values.shape[1], self.actions, self.size)), values.any((0, 2, 3))
        if used.any():
            found[:, used] = expect(Table(values[:, used], groups), self.chances, player)
        return found

    def later_flows(self, values: Array) -> Array:
        """Return each action's discounted mean of next period's values, indexed like `flows`."""
        return self.flows([self.continuation(values[:, :, i]) for i in range(self.players)])

    def joined(self, flows: Array) -> Array:
        """Return the gains in these flows, with their mean in the first action's place."""
        found = np.empty_like(flows)
        np.einsum("dias,dkias->dkis", self.chances, flows, out=found[..., 0, :])
        np.subtract(flows[..., 1:, :], flows[..., :1, :], out=found[..., 1:, :])
        return found

    def values(self, flows: Array, bonus: Array | float, near: Array | None = None) -> Array:
        """Value each player's policy. `bonus` says how much of the shocks each column holds.

        A factored game may start from values that are `near`.
        """
        earned = (self.chances[:, None] * flows).sum(axis=3)
        earned = earned + self.choices.bonus[:, None] * np.reshape(bonus, (-1, 1, 1))
        return self.discounted(earned) if near is None else self.moves.discounted(earned, near)

    def continuation(self, values: Array) -> Table:
        """Return the discounted mean of next period's values, given as [draw, column, state]."""
        return self.rules.next_means(self.rules.discount * values)

    def best_gains(self, flows: Array | float, values: Array) -> Array:
        """Return the gains from each action, for a player who then goes back to her policy."""
        if "effects_on_moves" in vars(self):
            later = self.effects_on_moves @ np.moveaxis(values, 1, -1)[:, :, None]
            now = np.broadcast_to(flows, (*values.shape[:3], self.actions, self.size))
            return over_first_action(now) + self.rules.discount * np.moveaxis(later, -1, 1)
        return over_first_action(flows + self.later_flows(values))

    def direct_response(self, flows: Array) -> Array:
        """Return how Ψ responds to each column of changes in the flows."""
        return self.best_gains(flows, self.values(flows, 0.0))

    def reply(self, payoffs: Sequence[Table], bonus: Array | float = 1.0) -> tuple[Array, Array]:
        """Return Ψ and the policies' values. Both are linear in the payoffs, column by column."""
        flows = self.flows(payoffs)
        values = self.values(flows, bonus)
        return self.best_gains(flows, values), values

    def in_single_precision(self) -> Self:
        """Return a copy whose means take half the time, and have seven digits."""
        rough = copy.copy(self)
        rough.rules = replace(self.rules, chances=self.rules.chances.astype(np.float32))
        rough.chances, rough._kept = self.chances.astype(np.float32), {}
        return rough

    @cached_property
    def moves(self) -> FactoredMoves:
        """The moves of the only draw, known by their products."""
        return FactoredMoves(self.rules, self.chances, self._kept)

    @cached_property
    def discounted(self) -> Callable[[Array], Array]:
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
        moves.reshape(self.draws, -1)[:, :: size + 1] += 1
        if size <= _FEW_STATES or self.draws > 1:
            inverse = np.linalg.inv(moves).swapaxes(1, 2)
            return lambda flow: (flow.reshape(len(flow), -1, size) @ inverse).reshape(
                -1, *flow.shape[1:]
            )
        lu = scipy.linalg.lu_factor(moves[0].T, overwrite_a=True, check_finite=False)
        return lambda flow: scipy.linalg.lu_solve(
            lu, flow.reshape(-1, size).T, trans=1, check_finite=False
        ).T.reshape(flow.shape)
