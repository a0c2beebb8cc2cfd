"""The learning game's equations, as the solvers see them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from prodfn.core.arguments import hook, overrides
from prodfn.core.types import Array
from prodfn.equilibrium.learning import kernels
from prodfn.equilibrium.learning.duopoly import duopoly_factors, entry_factors
from prodfn.equilibrium.learning.primitives import LearningPrimitives, gather
from prodfn.equilibrium.learning.results import LearningEquilibrium
from prodfn.equilibrium.markov.linear import Factors, iterative_factors

_KINK_WIDTH = 0.02
_LARGEST_DIRECT_SOLVE = 8000


@dataclass(frozen=True, kw_only=True, repr=False)
class LearningGame(LearningPrimitives, tag="learning_game"):
    """Price competition with learning by doing and forgetting.

    Each period one buyer chooses a good. The seller gains a unit of know-how e, any firm may forget
    one, and cost is κ·min(e, m)^(log₂ ρ).

    Parameters
    ----------
    progress_ratio : float
        ρ in (0, 1]: the share of cost that remains when know-how doubles.
    forgetting : float
        δ in [0, 1]. A firm forgets with probability 1 - (1 - δ)^e.
    states : int, default 30
        M, the most know-how.
    floor : int, default 15
        m, where learning stops. ``floor=states`` is bottomless learning.
    top_cost : float, default 10
        κ, marginal cost at the lowest know-how.
    discount : float, default 1/1.05
        β, the discount factor for one period.
    differentiation : float, default 1
        σ, the scale of the buyer's tastes.
    valuation : float, default 10
        v, what a good is worth to the buyer.
    outside_good : float, optional
        The outside good's utility v₀ - c₀. By default there is none.
    demand : {"logit", "linear"}
        Linear demand has a choke price. It is for two firms without an outside good.
    constant_forgetting : bool, default False
        Forget with probability δ at any know-how.
    sales : int, default 1
        K sales a period, each of which adds 1/K of a unit of know-how.
    firms : int, default 2
        N, the number of firms.
    entry_exit : bool, default False
        Let firms exit and enter. This needs an outside good; the paper's is 0.
    salvage, salvage_spread : float, default 1.5
        The mean and the half-width of uniform salvage values.
    setup_cost, setup_spread : float
        The same for entrants' set-up costs.
    entry_state : int, default 1
        An entrant's know-how.
    smoothing : float, default 0
        Round off the kinks where a probability reaches 0 or 1, within this distance.

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, pakes_mcguire
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.0)
    >>> round(float(pakes_mcguire(game).prices[0, 0]), 3)  # when neither firm has learnt
    7.79
    """

    def initial_guess(self) -> Array:
        """Return no value, prices of cost plus σ, and firms that all operate."""
        own = self._space.states[:, 0]
        x = np.ones((2 + self.entry_exit, len(own)))
        x[0], x[1] = 0.0, (self._market.costs[own] + self.differentiation) * (own > 0)
        return x.ravel()

    @hook
    def best_reply(self, x: Array) -> Array:
        """Return G(x). The vector holds values, prices, and any probabilities of operating."""
        old = self._rows(x)
        new = np.empty_like(old)
        kernels.reply(self._market, old, new, 0.0)
        if self.entry_exit:
            kernels.decide(self._turnover, new[0].copy(), old, new, 0.0)
        return new.ravel()

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some Jacobi updates; the baseline game has a faster kernel for this."""
        is_baseline = self._is_banded and self.outside_good is None and self.demand == "logit"
        if not is_baseline or overrides(self, "best_reply", owner=LearningGame):
            return super().iterate(x, times, damping)
        return self._stencil.iterate(self._rows(x), times, damping)

    def sweep(self, x: Array, damping: float) -> Array:
        """Return x after a Gauss-Seidel pass; with entry and exit, one for each stage."""
        if overrides(self, "best_reply", owner=LearningGame):
            return super().sweep(x, damping)
        new = self._rows(x).copy()
        if self.entry_exit:
            played = np.empty_like(new)
            kernels.reply(self._market, new, played, 0.0)
            new[1] = damping * new[1] + (1 - damping) * played[1]
            kernels.decide(self._turnover, played[0], new, new, damping)
        else:
            kernels.reply(self._market, new, new, damping)
        return new.ravel()

    @hook
    def residual(self, x: Array) -> Array:
        """Return the errors of the Bellman equation, condition A1 and any entry and exit."""
        if overrides(self, "best_reply", owner=LearningGame):
            return super().residual(x)
        old = self._rows(x)
        found = kernels.equations(self._market, old, False)[0]
        if self.entry_exit:
            found = found[[0, 1, 1]]
            kernels.decide(self._turnover, found[0].copy(), old, found, 0.0)
        found[::2] -= old[::2]
        return found.ravel()

    @hook
    def jacobian(self, x: Array) -> Any:
        """Return the analytic ∂F/∂x as a sparse matrix."""
        if self._replies_by_differences:
            return super().jacobian(x)
        rows, space = self._rows(x), self._space
        found, on_later, on_prices = kernels.equations(self._market, rows, True)
        value, price = (
            [
                self._moves(self._market.discount * on_later[:, i]),
                gather(on_prices[:, i], space.peers),
            ]
            for i in (0, 1)
        )
        identity, blocks = scipy.sparse.identity(rows.shape[1]), [value, price]
        if self.entry_exit:
            slopes, on_playing, on_rivals = kernels.derivatives(self._turnover, found[0], rows[2])
            staying = gather(on_playing, space.operating[:, on_playing.shape[1] :])
            worth = [staying @ value[0], staying @ value[1], gather(on_rivals, space.peers)]
            value, chance = ([scipy.sparse.diags(row) @ part for part in worth] for row in slopes)
            blocks = [value, [*price, None], [*chance[:2], chance[2] - identity]]
        blocks[0][0] = blocks[0][0] - identity
        return scipy.sparse.csr_array(scipy.sparse.bmat(blocks))

    @hook
    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, which is ∂F/∂x + I (Proposition A2)."""
        if self._replies_by_differences:
            return super().reply_jacobian(x)
        return self.jacobian(x) + scipy.sparse.identity(len(x))

    @hook
    def factorize(self, x: Array) -> Factors:
        """Factorise ∂F/∂x, in a band for a duopoly."""
        is_ours = not overrides(self, "best_reply", "residual", "jacobian", owner=LearningGame)
        if is_ours and self._is_banded:
            return duopoly_factors(self._space, self._market, self._rows(x))
        if is_ours and self.firms == 2:
            return entry_factors(self._space, self._market, self._turnover, self._rows(x))
        if self._has_analytic_jacobian and self.firms > 2 and len(x) > _LARGEST_DIRECT_SOLVE:
            return iterative_factors(self.jacobian(x), 1e-7, 100)
        return super().factorize(x)

    def transition(self, x: Array) -> Any:
        """Return a period's moves between states, with rivals' know-how in order."""
        sale = self._moves(kernels.demand(self._market, self._rows(x)[1]))
        moves = self._turnover_moves(x) @ sale
        for _ in range(self.sales - 1):
            moves = moves @ sale
        return moves

    def smoothed(self) -> Self:
        """Return the game with the kinks of linear demand, entry and exit rounded off."""
        has_kinks = (self.entry_exit or self.demand == "linear") and not self.smoothing
        return self.replace(smoothing=_KINK_WIDTH) if has_kinks else self

    def equilibrium(self, **fields: Any) -> LearningEquilibrium:
        """Wrap a solver's result."""
        return LearningEquilibrium(game=self, **fields)

    @property
    def _replies_by_differences(self) -> bool:
        return overrides(self, "best_reply", "residual", owner=LearningGame)

    @property
    def _residual_is_gap(self) -> bool:
        return not overrides(self, "residual", owner=LearningGame)

    @property
    def _may_have_kinks(self) -> bool:
        return self._replies_by_differences

    @property
    def _has_natural_start(self) -> bool:
        return True

    @property
    def _needs_no_checks(self) -> bool:
        return type(self) is LearningGame

    @property
    def _is_banded(self) -> bool:
        return self.firms == 2 and not self.entry_exit
