"""The learning game's parameters and states, with the costs and moves that follow from them."""

import math
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.anonymous import AnonymousStates
from prodfn.equilibrium.learning import kernels
from prodfn.equilibrium.learning.kernels import Stencil
from prodfn.equilibrium.markov.game import Game

_ANY, _POSITIVE = (-math.inf, math.inf, "()"), (0.0, math.inf, "()")


@dataclass(frozen=True, eq=False)
class StateSpace(AnonymousStates):
    """Anonymous states, each stored once, with tables of their neighbours.

    Know-how runs from `lowest` to `top`, where 0 marks a potential entrant. An outcome is a sale
    by firm k, or last by the outside good. A pattern has one bit for each firm.
    """

    outcomes: int
    entry_state: int

    @cached_property
    def peers(self) -> Indices:
        """The state in which each firm is, indexed [state, firm]."""
        return self.views(self.states)

    @cached_property
    def patterns(self) -> Indices:
        """All patterns, indexed [pattern, firm]. The first firm has the highest bit."""
        return np.array([*product((0, 1), repeat=self.firms)])

    @cached_property
    def successors(self) -> Indices:
        """The next state, indexed [state, outcome, pattern of forgetting]."""
        now = self.states[:, None].astype(int)
        blocks = []
        for sales in np.eye(self.outcomes, self.firms, dtype=int):
            later = np.clip(now + sales - self.patterns, 1, self.top) * (now > 0)
            blocks.append(self.position(later))
        return np.stack(blocks, axis=1)

    @cached_property
    def operating(self) -> Indices:
        """The state after entry and exit, indexed [state, pattern of firms that operate]."""
        inside = np.where(self.states > 0, self.states, self.entry_state)
        return self.position(inside[:, None] * self.patterns)

    @cached_property
    def layout(self) -> Indices:
        """The state of each cell of the full array, indexed by each firm's know-how."""
        shape = (self.top + 1 - self.lowest,) * self.firms
        return self.position(np.moveaxis(np.indices(shape), 0, -1) + self.lowest)

    def spread(self, mass: Array) -> Array:
        """Share each state's probability among its cells of the full array."""
        return (mass / np.bincount(self.layout.ravel()))[self.layout]

    @cached_property
    def band_order(self) -> tuple[Indices, int, int]:
        """A duopoly's place for each state in a banded matrix, and the widths below and above.

        A state meets its neighbours and their mirror images, all of nearly the same total.
        """
        own, rival = self.states.T.astype(int)
        places = np.argsort(np.lexsort((own, np.abs(own - rival), -(own + rival))))
        near = np.concatenate([self.successors, self.successors[self.peers[:, 1]]], axis=1)
        gaps = places[near] - places[:, None, None]
        return places, int(-gaps.min()), int(gaps.max())

    @cached_property
    def bordered_order(self) -> tuple[Indices, int, int]:
        """The same with entry and exit: two incumbents, then monopolists, then entrants."""
        inner, below, above = StateSpace(2, self.top, 1, self.outcomes, 1).band_order
        (own, rival), places = self.states.T, np.empty(len(self.states), dtype=int)
        places[(own > 0) & (rival > 0)] = inner
        places[(own > 0) & (rival == 0)] = len(inner) + np.arange(self.top)
        places[own == 0] = len(inner) + self.top + np.arange(self.top + 1)
        return places, below, above


state_space = lru_cache(maxsize=8)(StateSpace)


@dataclass(frozen=True, kw_only=True, repr=False)
class LearningPrimitives(Game):
    """All of `LearningGame` but its equilibrium conditions."""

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
        """Return marginal cost at each know-how. Override it for another learning curve.

        See :eq:`learning-cost` in the manual.
        """
        return self.top_cost * np.minimum(know_how, self.floor) ** math.log2(self.progress_ratio)

    def forgetting_probability(self, know_how: Array) -> Array:
        """Return Δ(e) at each know-how. Override it for another law of forgetting."""
        return 1 - (1 - self.forgetting) ** (know_how**0 if self.constant_forgetting else know_how)

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        shown = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in changed)
        return f"{type(self).__name__}({shown})"

    @property
    def _top(self) -> int:
        return int(self.sales) * (int(self.states) - 1) + 1

    @cached_property
    def _space(self) -> StateSpace:
        outcomes = self.firms + (self.outside_good is not None)
        return state_space(self.firms, self._top, 1 - self.entry_exit, outcomes, self.entry_state)

    @cached_property
    def _by_level(self) -> Array:
        """Cost and the probability of forgetting, at each level from 0."""
        table, know_how = np.zeros((2, self._top + 1)), self.know_how[self.entry_exit :]
        table[0, 1:], table[1, 1:] = self.cost(know_how), self.forgetting_probability(know_how)
        if self._needs_no_checks:
            return table
        if not (np.isfinite(table[0].sum()) and 0 <= table[1].min() <= table[1].max() <= 1):
            raise SpecificationError("Costs must be finite, and probabilities between 0 and 1.")
        return table

    @cached_property
    def _market(self) -> kernels.Market:
        space, (costs, forgetting) = self._space, self._by_level
        return kernels.Market(
            space.states,
            space.peers,
            space.successors,
            kernels.pattern_chances(space.states, forgetting),
            costs,
            self.discount ** (1 / self.sales),
            self.differentiation,
            math.inf if self.outside_good is None else self.valuation - self.outside_good,
            self.demand == "linear",
            self.smoothing,
        )

    @cached_property
    def _stencil(self) -> Stencil:
        return Stencil.of(self._market, self._by_level[1])

    @cached_property
    def _turnover(self) -> kernels.Turnover:
        space = self._space
        draws = (self.salvage, self.salvage_spread, self.setup_cost, self.setup_spread)
        return kernels.Turnover(space.states, space.peers, space.operating, *draws, self.smoothing)

    def _at(self, name: str, value: float) -> Self:
        """Skip the checks, which take as long as the residual, unless a subclass has its own."""
        if not self._needs_no_checks or getattr(self, name) is None:
            return super()._at(name, value)
        moved = object.__new__(type(self))
        moved.__dict__.update(self.__dict__, **{name: float(value)})
        for stale in ("_by_level", "_market", "_stencil", "_turnover"):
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
        return gather(weights, self._space.successors)

    def _turnover_moves(self, x: Array) -> Any:
        if not self.entry_exit:
            return scipy.sparse.identity(len(self._space.states), format="csr")
        chances = np.clip(self._rows(x)[2], 0, 1)
        # Rounding must not let a firm leave a state that it never would.
        chances = np.where(np.abs(chances - 0.5) > 0.5 - 1e-9, np.round(chances), chances)
        return gather(kernels.pattern_chances(self._space.peers, chances), self._space.operating)


def gather(weights: Array, columns: Indices) -> Any:
    """Return the square matrix whose row s has these weights in these columns."""
    size = len(weights)
    starts = np.arange(size + 1) * (weights.size // size)
    parts = (weights.flatten(), columns.astype(np.int64).ravel(), starts)
    matrix = scipy.sparse.csr_array(parts, shape=(size, size))
    matrix.sum_duplicates()
    return matrix
