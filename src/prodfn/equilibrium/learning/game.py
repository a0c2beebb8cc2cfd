"""The game's parameters, and its equations as the solvers see them."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.errors import SpecificationError
from prodfn.core.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.learning import pricing, stencil, turnover
from prodfn.equilibrium.learning.bordered import entry_factors
from prodfn.equilibrium.learning.duopoly import duopoly_factors
from prodfn.equilibrium.learning.results import LearningEquilibrium
from prodfn.equilibrium.learning.states import StateSpace, state_space
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, iterative_factors

_ANY, _POSITIVE = (-math.inf, math.inf, "()"), (0.0, math.inf, "()")
_KINK_WIDTH = 0.02
_LARGEST_DIRECT_SOLVE = 8000


@dataclass(frozen=True, kw_only=True, repr=False)
class LearningGame(Game):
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
        κ.
    discount : float, default 1/1.05
        β for one period.
    differentiation : float, default 1
        σ, the scale of the buyer's tastes.
    valuation : float, default 10
        v.
    outside_good : float, optional
        The outside good's utility v₀ - c₀. By default there is none.
    demand : {"logit", "linear"}
        Linear demand has a choke price. It is for two firms without an outside good.
    constant_forgetting : bool, default False
        Forget with probability δ at any know-how.
    sales : int, default 1
        K sales a period, each of which adds 1/K of a unit of know-how.
    firms : int, default 2
        N.
    entry_exit : bool, default False
        Let firms exit and enter. This needs an outside good; the paper's is 0.
    salvage, salvage_spread : float, default 1.5 and 1.5
        The mean and the half-width of uniform salvage values.
    setup_cost, setup_spread : float, default 4.5 and 1.5
        The same for entrants' set-up costs.
    entry_state : int, default 1
        An entrant's know-how.
    smoothing : float, default 0
        Round off the kinks where a probability reaches 0 or 1, within this distance.
    """

    progress_ratio: float
    forgetting: float
    states: int = 30
    floor: int = 15
    top_cost: float = 10.0
    discount: float = 1 / 1.05
    differentiation: float = 1.0
    valuation: float = 10.0
    outside_good: float | None = None
    demand: str = "logit"
    constant_forgetting: bool = False
    sales: int = 1
    firms: int = 2
    entry_exit: bool = False
    salvage: float = 1.5
    salvage_spread: float = 1.5
    setup_cost: float = 4.5
    setup_spread: float = 1.5
    entry_state: int = 1
    smoothing: float = 0.0

    limits: ClassVar = {
        "progress_ratio": (0.0, 1.0, "(]"),
        "forgetting": (0.0, 1.0, "[]"),
        "top_cost": (0.0, math.inf, "[)"),
        "discount": (0.0, 1.0, "[)"),
        # Tolerances are absolute, so money must not be in units that make margins vanish.
        "differentiation": (1e-3, math.inf, "[)"),
        "valuation": _ANY,
        "outside_good": _ANY,
        "salvage": _ANY,
        "salvage_spread": _POSITIVE,
        "setup_cost": _ANY,
        "setup_spread": _POSITIVE,
        "smoothing": (0.0, 0.5, "[)"),
    }
    search_ranges: ClassVar = {"forgetting": (0.0, 1.0), "progress_ratio": (0.05, 0.99)}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("states", "floor", "sales", "firms", "entry_state"):
            check_integer(name, getattr(self, name), 1)
        check_choice("demand", self.demand, ("logit", "linear"))
        check_choice("constant_forgetting", self.constant_forgetting, (False, True))
        check_choice("entry_exit", self.entry_exit, (False, True))
        if self.entry_state > self.states:
            raise SpecificationError(f"entry_state must lie between 1 and states, {self.states}.")
        if self.outside_good is None and (self.entry_exit or self.firms == 1):
            raise SpecificationError(
                "A firm may be alone, and its price then has no limit. Add an outside good; the "
                "paper uses outside_good=0."
            )
        if self.demand == "linear" and (self.firms != 2 or self.outside_good is not None):
            raise SpecificationError("Linear demand is for two firms without an outside good.")
        if self.entry_exit and self.sales > 1:
            raise SpecificationError("Entry and exit are defined for one sale a period.")
        levels, rivals = self._top + self.entry_exit, min(self.firms, 60) - 1
        size = levels * math.comb(levels + rivals - 1, rivals)
        per_state = 12 * (rivals + 2) * 2 ** (rivals + 1) + 6 * levels * (self.firms == 2)
        check_memory(
            min(size * per_state, 1e300),
            f"A game with {size:,} states",
            "Use fewer states or firms.",
        )

    @property
    def know_how(self) -> Array:
        """The know-how at each position of an axis of `values`; 0 marks a potential entrant."""
        levels = 1 + np.arange(self._top) / self.sales
        return np.append(0.0, levels) if self.entry_exit else levels

    def cost(self, know_how: Array) -> Array:
        """Return marginal cost at each know-how. Override it for another learning curve."""
        return self.top_cost * np.minimum(know_how, self.floor) ** math.log2(self.progress_ratio)

    def forgetting_probability(self, know_how: Array) -> Array:
        """Return Δ(e) at each know-how. Override it for another law of forgetting."""
        return 1 - (1 - self.forgetting) ** (know_how**0 if self.constant_forgetting else know_how)

    def initial_guess(self) -> Array:
        """Return no value, prices of cost plus σ, and firms that all operate."""
        own = self._space.states[:, 0]
        x = np.ones((2 + self.entry_exit, len(own)))
        x[0], x[1] = 0.0, (self._market.costs[own] + self.differentiation) * (own > 0)
        return x.ravel()

    def best_reply(self, x: Array) -> Array:
        """Return G(x). The vector holds values, prices, and any probabilities of operating."""
        old = self._rows(x)
        new = np.empty_like(old)
        pricing.reply(self._market, old, new, 0.0)
        if self.entry_exit:
            turnover.decide(self._turnover, new[0].copy(), old, new, 0.0)
        return new.ravel()

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some Jacobi updates; the baseline game has a faster kernel for this."""
        is_baseline = self._is_banded and self.outside_good is None and self.demand == "logit"
        if not is_baseline or self._overrides(LearningGame, "best_reply"):
            return super().iterate(x, times, damping)
        return stencil.iterate(self._market, self._by_level[1], self._rows(x), times, damping)

    def sweep(self, x: Array, damping: float) -> Array:
        """Return x after a Gauss-Seidel pass; with entry and exit, one for each stage."""
        if self._overrides(LearningGame, "best_reply"):
            return super().sweep(x, damping)
        new = self._rows(x).copy()
        if self.entry_exit:
            played = np.empty_like(new)
            pricing.reply(self._market, new, played, 0.0)
            new[1] = damping * new[1] + (1 - damping) * played[1]
            turnover.decide(self._turnover, played[0], new, new, damping)
        else:
            pricing.reply(self._market, new, new, damping)
        return new.ravel()

    def residual(self, x: Array) -> Array:
        """Return the errors of the Bellman equation, condition A1 and any entry and exit."""
        if self._overrides(LearningGame, "best_reply"):
            return super().residual(x)
        old = self._rows(x)
        found = pricing.equations(self._market, old, False)[0]
        if self.entry_exit:
            found = found[[0, 1, 1]]
            turnover.decide(self._turnover, found[0].copy(), old, found, 0.0)
        found[::2] -= old[::2]
        return found.ravel()

    def jacobian(self, x: Array) -> Any:
        """Return the analytic ∂F/∂x as a sparse matrix."""
        if self._overrides(LearningGame, "best_reply", "residual"):
            return super().jacobian(x)
        rows, space = self._rows(x), self._space
        found, on_later, on_prices = pricing.equations(self._market, rows, True)
        value, price = (
            [
                self._moves(self._market.discount * on_later[:, i]),
                _gather(on_prices[:, i], space.peers),
            ]
            for i in (0, 1)
        )
        identity, blocks = scipy.sparse.identity(rows.shape[1]), [value, price]
        if self.entry_exit:
            slopes, on_playing, on_rivals = turnover.derivatives(self._turnover, found[0], rows[2])
            staying = _gather(on_playing, space.operating[:, on_playing.shape[1] :])
            worth = [staying @ value[0], staying @ value[1], _gather(on_rivals, space.peers)]
            value, chance = ([scipy.sparse.diags(row) @ part for part in worth] for row in slopes)
            blocks = [value, [*price, None], [*chance[:2], chance[2] - identity]]
        blocks[0][0] = blocks[0][0] - identity
        return scipy.sparse.csr_array(scipy.sparse.bmat(blocks))

    def reply_jacobian(self, x: Array) -> Any:
        """Return ∂G/∂x at an equilibrium, which is ∂F/∂x + I (Proposition A2)."""
        if self._overrides(LearningGame, "best_reply", "residual"):
            return super().reply_jacobian(x)
        return self.jacobian(x) + scipy.sparse.identity(len(x))

    def factorize(self, x: Array) -> Factors:
        """Factorise ∂F/∂x, in a band for a duopoly."""
        is_ours = not self._overrides(LearningGame, "best_reply", "residual", "jacobian")
        if is_ours and self._is_banded:
            return duopoly_factors(self._space, self._market, self._rows(x))
        if is_ours and self.firms == 2:
            return entry_factors(self._space, self._market, self._turnover, self._rows(x))
        if self.firms > 2 and len(x) > _LARGEST_DIRECT_SOLVE:
            return iterative_factors(self.jacobian(x))
        return super().factorize(x)

    def transition(self, x: Array) -> Any:
        """Return a period's moves between states, with rivals' know-how in order."""
        sale = self._moves(pricing.demand(self._market, self._rows(x)[1]))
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

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        shown = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in changed)
        return f"{type(self).__name__}({shown})"

    @property
    def _top(self) -> int:
        return int(self.sales) * (int(self.states) - 1) + 1

    @property
    def _residual_keeps_index(self) -> bool:
        return not self._overrides(LearningGame, "residual")

    @property
    def _may_have_kinks(self) -> bool:
        return self._overrides(LearningGame, "best_reply", "residual")

    @property
    def _is_built_in(self) -> bool:
        return type(self) is LearningGame

    @property
    def _is_banded(self) -> bool:
        return self.firms == 2 and not self.entry_exit

    @cached_property
    def _space(self) -> StateSpace:
        outcomes = self.firms + (self.outside_good is not None)
        return state_space(self.firms, self._top, 1 - self.entry_exit, outcomes, self.entry_state)

    @cached_property
    def _by_level(self) -> Array:
        """Cost and the probability of forgetting, at each level from 0."""
        table, know_how = np.zeros((2, self._top + 1)), self.know_how[self.entry_exit :]
        table[0, 1:], table[1, 1:] = self.cost(know_how), self.forgetting_probability(know_how)
        if not (np.isfinite(table[0].sum()) and 0 <= table[1].min() <= table[1].max() <= 1):
            raise SpecificationError("Costs must be finite, and probabilities between 0 and 1.")
        return table

    @cached_property
    def _market(self) -> pricing.Market:
        space, (costs, forgetting) = self._space, self._by_level
        return pricing.Market(
            space.states,
            space.peers,
            space.successors,
            pricing.pattern_chances(space.states, forgetting),
            costs,
            self.discount ** (1 / self.sales),
            self.differentiation,
            math.inf if self.outside_good is None else self.valuation - self.outside_good,
            self.demand == "linear",
            self.smoothing,
        )

    @cached_property
    def _turnover(self) -> turnover.Turnover:
        space = self._space
        draws = (self.salvage, self.salvage_spread, self.setup_cost, self.setup_spread)
        return turnover.Turnover(space.states, space.peers, space.operating, *draws, self.smoothing)

    def _at(self, name: str, value: float) -> Self:
        """Skip the checks, which take as long as the residual, unless a subclass has its own."""
        if not self._is_built_in or getattr(self, name) is None:
            return super()._at(name, value)
        moved = object.__new__(type(self))
        moved.__dict__.update(self.__dict__, **{name: float(value)})
        for stale in ("_by_level", "_market", "_turnover"):
            moved.__dict__.pop(stale, None)
        return moved

    def _rows(self, x: Array) -> Array:
        """Check x's length, which the kernels trust, and give each kind of unknown a row."""
        shape = 2 + self.entry_exit, len(self._space.states)
        if x.shape != (shape[0] * shape[1],):
            raise SpecificationError(f"x must hold {shape[0] * shape[1]:,} numbers, not {x.shape}.")
        return np.ascontiguousarray(x, dtype=float).reshape(shape)

    def _moves(self, by_outcome: Array) -> Any:
        """Spread weights on the outcomes of a sale over the states that follow."""
        weights = by_outcome[:, :, None] * self._market.chances[:, None]
        return _gather(weights, self._space.successors)

    def _turnover_moves(self, x: Array) -> Any:
        if not self.entry_exit:
            return scipy.sparse.identity(len(self._space.states), format="csr")
        chances = np.clip(self._rows(x)[2], 0, 1)
        # Rounding must not let a firm leave a state that it never would.
        chances = np.where(np.abs(chances - 0.5) > 0.5 - 1e-9, np.round(chances), chances)
        return _gather(pricing.pattern_chances(self._space.peers, chances), self._space.operating)


def _gather(weights: Array, columns: Indices) -> Any:
    """Return the square matrix whose row s has these weights in these columns."""
    size = len(weights)
    starts = np.arange(size + 1) * (weights.size // size)
    parts = (weights.flatten(), columns.astype(np.int64).ravel(), starts)
    matrix = scipy.sparse.csr_array(parts, shape=(size, size))
    matrix.sum_duplicates()
    return matrix
