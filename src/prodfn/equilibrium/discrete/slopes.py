"""The derivatives of the best-reply map Ψ, and the linear systems in them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.discrete.play import Play
from prodfn.equilibrium.discrete.products import by_short_steps
from prodfn.equilibrium.discrete.tables import Table, rivals_effects, with_first_action

# A round of estimation gains about one digit, so its solve need gain no more than two.
_ERROR_LEFT = 1e-2


class Slopes:
    """∂Ψ. A change of play in a state acts in that state, and on all others through the values."""

    def __init__(self, play: Play, payoffs: Sequence[Table], reply: Array, values: Array) -> None:
        """Take one column of payoffs, and Ψ and the values that it gives, without that axis."""
        self.play, players, slopes = play, play.players, play.choices.slopes
        self.unknowns, self.reply, self.values = play.gains[0].size, reply, values
        # Within a state: [draw, player, her flow and then her gains, mover, his gain, state].
        self._within = np.zeros((*play.chances.shape[:3], *play.gains.shape[1:]))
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
            self.on_flow[:, i][:, rivals] = np.einsum("das,dajbs->djbs", play.chances[:, i], effect)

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

        Both sides are indexed as in `Play.joined`.
        """
        return by_short_steps(partial(_image, self.play, self._within), self._hastened, sides, 1e-7)

    def improved(self, sides: Array, near: Array | None, is_hasty: bool) -> Array:
        """Take most of the error out of a guess at `with_values`, which needs only few digits."""
        left = sides if near is None else sides - _image(self.play, self._within, near)
        rough = partial(_image, self.play.in_single_precision(), self._within.astype(np.float32))
        found = by_short_steps(rough, self._hastened, left, _ERROR_LEFT, np.float32, is_hasty)
        return found if near is None else near + found

    def _hastened(self, both: Array) -> Array:
        found = both.copy()
        found[..., 0, :] = self.play.moves.hastened(both[..., 0, :])
        return found


def _in_own_state(within: Array, changes: Array) -> Array:
    """Return what changes in a state's play do to its flow of payoffs, and to its gains."""
    return np.asarray(np.einsum("diajbs,dkjbs->dkias", within, changes))


def _image(play: Play, within: Array, both: Array) -> Array:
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
