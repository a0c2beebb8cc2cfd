"""The best-reply map Ψ of Aguirregabiria and Mira (2007), and its Jacobian.

The unknowns are gains: the choice-specific value of each later action less that of the first. They
map one to one into conditional choice probabilities (Hotz and Miller 1993). They are indexed
[draw, player, action, state], so that many bootstrap draws go through at once. Where a column
follows the draw, each column is one payoff, or one direction.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.tables import (
    Table,
    TransitionRules,
    expect,
    over_first_action,
    profile_probabilities,
    rivals_effects,
    with_first_action,
)

# Up to this many unknowns, the Jacobian is formed and factorised. Beyond, it is only applied.
MOST_DENSE = 2000
_FEW_STATES, _FACTORED = 200, 600
# The tolerance of `ReplyJacobian.improved`. A round of EPL gains about one digit, so two suffice.
_ERROR_LEFT = 1e-2


class FactoredMoves:
    """The transition matrix P of one large game, known by its products. Values have the state last.

    Players choose independently, and the next state depends on their actions and on few state
    variables: in an entry game, on the size alone. So a mean over the next states is a product of
    two small tables, and P, with the square of the states' number of entries, is never formed.
    """

    def __init__(self, rules: TransitionRules, ccps: Array, kept: dict[Any, Any]) -> None:
        self.rules, self.ccps, self.size, self._kept = rules, ccps, ccps.shape[-1], kept

    def next_means(self, values: Array) -> Array:
        """Return P·values."""
        table = self.rules.next_means(values.reshape(1, -1, self.size))
        return expect(table, self.ccps, None, self._kept).reshape(values.shape)

    def next_mass(self, mass: Array) -> Array:
        """Return mass·P."""
        rules, order, rows = self.rules, self.rules.groups.order, self.rules.later.shape[1]
        first, second = (x.reshape(len(x), rows, -1).swapaxes(0, 1) for x in self._halves)
        by_profile = first * np.ravel(mass)[order].reshape(rows, 1, -1) @ second.swapaxes(1, 2)
        weights = rules.chances[0] * by_profile.reshape(rows, -1)
        return np.bincount(rules.later.ravel(), weights.ravel(), self.size)

    def operator(self) -> Any:
        """Return P for SciPy."""
        shape = self.size, self.size
        return scipy.sparse.linalg.LinearOperator(
            shape, self.next_means, self.next_mass, dtype=float
        )

    def discounted(self, flow: Array, near: Array | None = None) -> Array:
        """Return (I - βP)⁻¹·flow. Several columns are slopes, which need fewer digits.

        Given values that are `near`, take away all but a thousandth of their error.
        """

        def image(values: Array) -> Array:
            return values - self.rules.discount * self.next_means(values)

        if near is not None:
            return near + by_bicgstab(image, self.preconditioned, flow - image(near), 1e-3)
        return by_bicgstab(image, self.preconditioned, flow, 1e-10 if flow.shape[1] > 1 else 1e-13)

    def preconditioned(self, flow: Array) -> Array:
        """Approximate `discounted`, by summing over time only the part that the rows explain.

        The slow moves are those of the variables that moves depend on, such as a market's size.
        """
        flat = flow.reshape(-1, self.size)
        found = (flat @ self._members.T / self._members[0].sum()) @ self._later_sums
        return np.add(found, flat, out=found).reshape(flow.shape)

    @cached_property
    def between_rows(self) -> Array:
        """The mean moves between the rows of the rules."""
        return self._members @ self.next_means(self._members).T / self._members[0].sum()

    @cached_property
    def _members(self) -> Array:
        return 1.0 * (self.rules.groups.rows == np.arange(self.rules.later.shape[1])[:, None])

    @cached_property
    def _later_sums(self) -> Array:
        identity = np.eye(len(self._members))
        sums = np.linalg.inv(identity - self.rules.discount * self.between_rows) - identity
        return sums.T @ self._members

    @cached_property
    def _halves(self) -> list[Array]:
        ordered = self.ccps.take(self.rules.groups.order, axis=-1)
        return [profile_probabilities(x)[0] for x in np.array_split(ordered, 2, axis=1)]


def by_bicgstab(
    image: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    sides: Array,
    accuracy: float,
    dtype: Any = float,
    is_hasty: bool = False,
) -> Array:
    """Solve image(x) = sides, for columns along the second axis; NaN if that fails.

    BiCGSTAB keeps no basis, which for so many columns would cost more than the products. GMRES
    takes over if it breaks down, unless the caller `is_hasty` and would rather have NaN soon.
    """
    others = tuple(axis for axis in range(sides.ndim) if axis != 1)
    scales = np.abs(sides).max(axis=others, keepdims=True) + 1e-300
    if not np.isfinite(scales).all():
        return sides * np.nan

    def times(flat: Array) -> Array:
        return image(precondition(flat.reshape(sides.shape))).ravel()

    system = scipy.sparse.linalg.LinearOperator((sides.size,) * 2, times, dtype=dtype)
    scaled = (sides / scales).astype(dtype, copy=False).ravel()
    found, failed = scipy.sparse.linalg.bicgstab(
        system, scaled, rtol=accuracy, maxiter=12 if is_hasty else 150
    )
    if failed and not is_hasty:
        found, failed = scipy.sparse.linalg.gmres(
            system, scaled, rtol=10 * accuracy, restart=40, maxiter=10
        )
    return precondition(found.reshape(sides.shape)) * (np.nan if failed else scales)


def is_sparse(size: int, successors: float) -> bool:
    """Tell whether a sparse LU suits a chain with this many states that may follow each."""
    return size > MOST_DENSE / 2 and successors < 0.02 * size


def is_factored(rules: TransitionRules) -> bool:
    """Tell whether the chain is large and full, but its moves depend on few state variables."""
    (outcomes, rows, profiles), size = rules.later.shape, rules.infeasible.shape[-1]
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


class PolicyValuation:
    """The value functions if everyone plays by some gains, now and in every later period."""

    def __init__(self, rules: TransitionRules, gains: Array) -> None:
        self.rules, self.gains, self.choices = rules, gains, rules.choices(gains)
        self.ccps = self.choices.ccps
        self.draws, self.players, self.actions, self.size = self.ccps.shape
        self.is_factored = self.draws == 1 and is_factored(rules)
        self.is_dense = gains[0].size <= MOST_DENSE
        self._kept: dict[Any, Any] = {}

    def transitions(self) -> Any:
        """Return the moves between states: dense for each draw, or sparse for the only one."""
        rules, size, rows = self.rules, self.size, self.rules.groups.rows
        check_size(size, self.players, self.actions, len(rules.later))
        joint = profile_probabilities(self.ccps).swapaxes(1, 2)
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
            ccps = self.ccps.copy()
            ccps[:, i] = 0.0
            ccps[:, i, 0], ccps[:, i, a + 1] = -1.0, 1.0
            effects[:, i, a] = self._moves(profile_probabilities(ccps).swapaxes(1, 2))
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
            return expect(table, self.ccps, player, self._kept)
        if not self.is_factored:
            return expect(table, self.ccps, player)
        # Many a parameter belongs to one player, and leaves the others' columns empty.
        values, groups = table
        found, used = np.zeros((1, values.shape[1], self.actions, self.size)), values.any((0, 2, 3))
        if used.any():
            found[:, used] = expect(Table(values[:, used], groups), self.ccps, player)
        return found

    def later_flows(self, values: Array) -> Array:
        """Return each action's discounted mean of next period's values, indexed like `flows`."""
        return self.flows([self.continuation(values[:, :, i]) for i in range(self.players)])

    def joined(self, flows: Array) -> Array:
        """Return the gains in these flows, with their mean in the first action's place."""
        found = np.empty_like(flows)
        np.einsum("dias,dkias->dkis", self.ccps, flows, out=found[..., 0, :])
        np.subtract(flows[..., 1:, :], flows[..., :1, :], out=found[..., 1:, :])
        return found

    def values(
        self, flows: Array, expected_shock: Array | float, near: Array | None = None
    ) -> Array:
        """Value each player's policy. Each column holds this share of the `expected_shock`.

        A factored game may start from values that are `near`.
        """
        earned = (self.ccps[:, None] * flows).sum(axis=3)
        earned = earned + self.choices.expected_shock[:, None] * np.reshape(
            expected_shock, (-1, 1, 1)
        )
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

    def reply(
        self, payoffs: Sequence[Table], expected_shock: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Return Ψ and the policies' values. Both are linear in the payoffs, column by column."""
        flows = self.flows(payoffs)
        values = self.values(flows, expected_shock)
        return self.best_gains(flows, values), values

    def in_single_precision(self) -> Self:
        """Return a copy whose means take half the time, and have seven digits."""
        rough = copy.copy(self)
        rough.rules = replace(self.rules, chances=self.rules.chances.astype(np.float32))
        rough.ccps, rough._kept = self.ccps.astype(np.float32), {}
        return rough

    @cached_property
    def moves(self) -> FactoredMoves:
        """The moves of the only draw, known by their products."""
        return FactoredMoves(self.rules, self.ccps, self._kept)

    @cached_property
    def discounted(self) -> Callable[[Array], Array]:
        """Apply (I - βP)⁻¹, for a flow's present value. One solve serves every player."""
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


class ReplyJacobian:
    """∂Ψ. A change of play in a state acts in that state, and on all others through the values."""

    def __init__(
        self, play: PolicyValuation, payoffs: Sequence[Table], reply: Array, values: Array
    ) -> None:
        """Take one column of payoffs, and Ψ and the values that it gives, without that axis."""
        self.play, players, slopes = play, play.players, play.choices.slopes
        self.unknowns, self.reply, self.values = play.gains[0].size, reply, values
        # Within a state: [draw, player, her flow and then her gains, mover, his gain, state].
        self._within = np.zeros((*play.ccps.shape[:3], *play.gains.shape[1:]))
        self.on_flow, self.direct = self._within[:, :, 0], self._within[:, :, 1:]
        # A player's own policy matters to her only where it is not yet her best.
        own = np.einsum("dias,diabs->dibs", reply - play.gains, slopes[:, :, 1:])
        np.einsum("diibs->dibs", self.on_flow)[...] = own
        for i, payoff in enumerate(payoffs):
            if not (rivals := [j for j in range(players) if j != i]):
                continue
            later = play.continuation(values[:, None, i])
            is_alike = payoff.groups is later.groups
            tables = (
                [Table(payoff.values + later.values, later.groups)] if is_alike else [payoff, later]
            )
            worth: Any = sum(
                play.over_rivals(rivals_effects(x, i, players, play.actions), i) for x in tables
            )
            worth = worth.reshape(play.draws, len(rivals), -1, play.actions, play.size)
            # Chances sum to one, so only the later actions' slopes count.
            effect = np.einsum("djcas,djcbs->dajbs", worth, slopes[:, rivals, 1:])
            self.direct[:, i][:, :, rivals] = effect[:, 1:] - effect[:, :1]
            self.on_flow[:, i][:, rivals] = np.einsum("das,dajbs->djbs", play.ccps[:, i], effect)

    @property
    def is_factored(self) -> bool:
        """Whether neither this matrix is formed, nor that of the moves."""
        return self.play.is_factored and not self.play.is_dense

    def matrix(self) -> Array:
        """Return ∂Ψ for each draw."""
        play, size = self.play, self.play.size
        check_memory(3.0 * play.draws * self.unknowns**2, "This Jacobian", "Use a smaller game.")
        sums = play.rules.discount * play.discounted(np.eye(size)[None]).swapaxes(1, 2)
        effects = play.effects_on_moves
        on_values = (effects.reshape(play.draws, -1, size) @ sums).reshape(effects.shape)
        found = np.empty((*play.gains.shape, *play.gains.shape[1:]))
        np.multiply(on_values[:, :, :, :, None, None], self.on_flow[:, :, None, None], out=found)
        np.einsum("diasjbs->diajbs", found)[...] += self.direct
        return found.reshape(-1, self.unknowns, self.unknowns)

    def apply(self, changes: Array) -> Array:
        """Return ∂Ψ times changes in the gains, indexed [draw, column, player, action, state]."""
        own = _in_own_state(self._within, changes)
        return own[..., 1:, :] + self.play.best_gains(0.0, self.play.discounted(own[..., 0, :]))

    def operator(self) -> Any:
        """Return ∂Ψ of the only draw: a matrix if that is small, and otherwise an operator."""
        if self.play.is_dense:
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
        if self.is_factored:
            return lambda changes: self.with_values(with_first_action(changes))[..., 1:, :]
        system = self.matrix() if self.play.is_dense else self.operator()
        if self.play.is_dense:
            system[:, range(self.unknowns), range(self.unknowns)] -= 1

        def solve(changes: Array) -> Array:
            columns = changes.reshape(*changes.shape[:2], -1).swapaxes(1, 2)
            if not self.play.is_dense:
                return by_krylov(system, columns[0]).T.reshape(changes.shape)
            return -solve_each(system, columns).swapaxes(1, 2).reshape(changes.shape)

        return solve

    def response(self, flows: Array) -> Array:
        """Return how an equilibrium's gains respond to each column of changes in the `flows`."""
        if self.is_factored:
            return self.with_values(self.play.joined(flows))[..., 1:, :]
        return self.solve(self.play.direct_response(flows))

    def with_values(self, sides: Array) -> Array:
        """Solve for the changes in values and in gains together, so that no solve nests another.

        Both sides are indexed as in `PolicyValuation.joined`.
        """
        return by_bicgstab(
            partial(_image, self.play, self._within), self._preconditioned, sides, 1e-7
        )

    def improved(self, sides: Array, near: Array | None, is_hasty: bool) -> Array:
        """Take most of the error out of a guess at `with_values`, which needs only few digits."""
        left = sides if near is None else sides - _image(self.play, self._within, near)
        rough = partial(_image, self.play.in_single_precision(), self._within.astype(np.float32))
        found = by_bicgstab(rough, self._preconditioned, left, _ERROR_LEFT, np.float32, is_hasty)
        return found if near is None else near + found

    def _preconditioned(self, both: Array) -> Array:
        found = both.copy()
        found[..., 0, :] = self.play.moves.preconditioned(both[..., 0, :])
        return found


def _in_own_state(within: Array, changes: Array) -> Array:
    """Return what changes in a state's play do to its flow of payoffs, and to its gains."""
    return np.asarray(np.einsum("diajbs,dkjbs->dkias", within, changes))


def _image(play: PolicyValuation, within: Array, both: Array) -> Array:
    """Return changes in values and gains, less the changes that follow from them."""
    found = play.joined(play.later_flows(both[..., 0, :]))
    found += _in_own_state(within, both[..., 1:, :])
    return np.subtract(both, found, out=found)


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
