"""The ladder game's parameters and its product market."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from prodfn.core.arguments import check_choice, check_integer, checked_array, hook, overrides
from prodfn.core.errors import SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.ladder.kernels import Costs, LadderStates, ladder_states
from prodfn.equilibrium.markov.game import Game

_ANY, _POSITIVE = (-math.inf, math.inf, "()"), (0.0, math.inf, "()")
_OF_MARKET = (
    "firms",
    "rungs",
    "market_size",
    "marginal_cost",
    "choke_price",
    "competition",
    "cartel",
)
# With competition in costs, each rung leaves this share of the cost.
_COST_RATIO = 0.8


@stored_tuple("market_outcome")
class MarketOutcome(NamedTuple):
    """What `LadderGame.market` returns. All but the profits may be None.

    Attributes
    ----------
    profits, prices, shares : numpy.ndarray
        Indexed [state, slot].
    consumer_surplus : numpy.ndarray
        One for each state.

    Examples
    --------
    >>> import numpy as np
    >>> from prodfn.equilibrium import LadderGame
    >>> LadderGame().market(np.array([[7, 4]])).profits.round(2)
    array([[23.81,  0.24]])
    """

    profits: Array
    prices: Any = None
    shares: Any = None
    consumer_surplus: Any = None


def appeal(rungs: Indices) -> Array:
    """Return a good's mean utility, which rises by 3 a rung until it levels off near 12."""
    quality = 3.0 * rungs - 7
    levelled = np.minimum(quality, 12) + np.log(2 - np.exp(np.minimum(12 - quality, 0)))
    return np.where(rungs > 0, levelled, -np.inf)


def logit_prices(rungs: Indices, size: float, cost: float, cartel: bool) -> MarketOutcome:
    """Firms set prices for goods that differ in quality. A cartel puts one margin on them all."""
    net = appeal(rungs) - cost - 1
    if cartel:
        total = np.log(np.exp(net).sum(axis=1, keepdims=True) + 1e-300)
        extra = np.broadcast_to(scipy.special.wrightomega(total), net.shape)
    else:
        extra = _rivalrous_margins(np.maximum(net, -700))
    weights = np.exp(net - extra)
    shares = weights / (1 + weights.sum(axis=1, keepdims=True))
    surplus = size * np.log1p(weights.sum(axis=1))
    return MarketOutcome(size * (1 + extra) * shares, cost + 1 + extra, shares, surplus)


def _rivalrous_margins(net: Array) -> Array:
    """Solve margin = 1/(1 - share) for w = margin - 1, by Newton's method in log w.

    The Jacobian is diagonal but for one outer product, so each step has a closed form.
    """
    logs = np.minimum(net, 0)
    for _ in range(200):
        extra = np.exp(logs)
        weights = np.exp(net - extra)
        others = 1 + weights.sum(axis=1, keepdims=True) - weights
        gaps, pull = logs + extra + np.log(others) - net, weights * extra
        diagonal = 1 + extra + pull / others
        own, shared = gaps / diagonal, 1 / (others * diagonal)
        common = (pull * own).sum(axis=1) / (1 - (pull * shared).sum(axis=1))
        logs = logs - np.maximum(own + shared * common[:, None], -1)
        if np.abs(gaps).max(initial=0) < 1e-9:
            break
    return np.exp(logs)


def cournot(
    costs: Array, capacities: Array, size: float, choke: float, cartel: bool
) -> MarketOutcome:
    """Firms choose quantities of one good, whose price is choke - total/size.

    A cartel produces in its cheapest plants, in proportion to their capacities.
    """
    if cartel:
        least = np.where(capacities > 0, costs, choke).min(axis=1, keepdims=True)
        usable = np.where(costs <= least, capacities, 0.0)
        best = size * np.maximum(choke - least, 0) / 2
        quantities = usable * np.minimum(best / (usable.sum(axis=1, keepdims=True) + 1e-300), 1)
    else:
        price = np.full((len(costs), 1), choke / 2)
        for step in choke / 2.0 ** np.arange(2, 52):
            quantities = np.clip(size * (price - costs), 0, capacities)
            price += step * np.sign(choke - quantities.sum(axis=1, keepdims=True) / size - price)
    total = quantities.sum(axis=1, keepdims=True)
    prices = np.broadcast_to(choke - total / size, costs.shape)
    shares, surplus = quantities / (total + 1e-300), total[:, 0] ** 2 / (2 * size)
    return MarketOutcome((prices - costs) * quantities, prices, shares, surplus)


@dataclass(frozen=True, kw_only=True, repr=False)
class LadderPrimitives(Game):
    """The fields of `LadderGame`, and what follows from them alone."""

    firms: int = 2
    rungs: int = 19
    effectiveness: float = 3.0
    depreciation: float = 0.7
    discount: float = 0.925
    investment_cost: float = 1.0
    market_size: float = 5.0
    marginal_cost: float = 5.0
    salvage: float = 0.1
    salvage_spread: float = 0.1
    setup_cost: float = 0.2
    setup_spread: float = 0.05
    entry_state: int = 4
    competition: str = "quality"
    cartel: bool = False
    choke_price: float = 10.0
    fixed_cost: float = 0.0
    smoothing: float = 0.0

    limits: ClassVar = {
        **dict.fromkeys(
            ("effectiveness", "investment_cost", "market_size", "choke_price"), _POSITIVE
        ),
        **dict.fromkeys(("salvage_spread", "setup_spread"), _POSITIVE),
        **dict.fromkeys(("salvage", "setup_cost", "fixed_cost"), _ANY),
        "marginal_cost": (0.0, math.inf, "[)"),
        "depreciation": (0.0, 1.0, "[]"),
        "discount": (0.0, 1.0, "[)"),
        "smoothing": (0.0, 0.5, "[)"),
    }
    search_ranges: ClassVar = {"discount": (0.0, 0.95)}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("firms", "rungs", "entry_state"):
            object.__setattr__(self, name, check_integer(name, getattr(self, name), 1))
        check_choice("competition", self.competition, ("quality", "cost", "capacity"))
        check_choice("cartel", self.cartel, (False, True))
        if self.entry_state > self.rungs:
            raise SpecificationError(f"entry_state must lie between 1 and rungs, {self.rungs}.")
        fewer, more = sorted([self.firms, self.rungs])
        fewer, more = min(fewer, 20), min(more, 10**12)  # these are far too many already
        size, slots = math.comb(more + fewer, fewer), min(self.firms, 10**12)
        check_memory(
            min(40 * size * slots, 10**300),
            f"A game with {self.firms} firms and {size:,} states",
            "Use fewer firms or rungs, or oblivious equilibrium.",
        )

    @hook
    def market(self, rungs: Indices) -> Any:
        """Return one period's outcome, for rungs indexed [state, slot], with 0 for an empty slot.

        Override it for your own product market, in plain NumPy. Return profits of that shape, or a
        `MarketOutcome` with any of prices, shares and consumer surplus too. What you return for
        an empty slot is ignored. The order of the slots must not matter.
        """
        if self.competition == "quality":
            return logit_prices(rungs, self.market_size, self.marginal_cost, self.cartel)
        costs, capacities = np.full(rungs.shape, self.marginal_cost), 1.0 * rungs
        if self.competition == "cost":
            costs *= _COST_RATIO ** (rungs - 4.0)
            capacities = self.market_size * self.choke_price * (rungs > 0)
        return cournot(costs, capacities, self.market_size, self.choke_price, self.cartel)

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        shown = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in changed)
        return f"{type(self).__name__}({shown})"

    @property
    def _space(self) -> LadderStates:
        return ladder_states(self.firms, self.rungs)

    @cached_property
    def _costs(self) -> Costs:
        return Costs(*(getattr(self, name) for name in Costs._fields))

    @cached_property
    def _static(self) -> MarketOutcome:
        """The market in every state of the industry. Ours does not change with the costs."""
        if overrides(self, "market"):
            return self._market_in(self._space.industries)
        kept = _shared_market(tuple(getattr(self, name) for name in _OF_MARKET))
        if not kept:
            kept.append(self._market_in(self._space.industries))
        return kept[0]

    @cached_property
    def _profits(self) -> Array:
        """Profits less the fixed cost, indexed [own rung, set of rivals]."""
        profits = np.zeros((self._space.levels, len(self._space.rivals)))
        profits.ravel()[self._space.seats] = self._static.profits - self.fixed_cost
        return profits

    def _market_in(self, industries: Indices) -> MarketOutcome:
        """Call `market`, and check what a user's returns."""
        rungs = industries.astype(int)
        found = self._read_market(rungs)
        if overrides(self, "market"):
            some = np.unique(np.linspace(0, len(rungs) - 1, 200).astype(int))
            turned = np.roll(self._read_market(np.roll(rungs[some], 1, axis=1)).profits, -1, axis=1)
            if not np.allclose(turned, found.profits[some], rtol=1e-5, atol=1e-7):
                raise SpecificationError(
                    "market gives other profits when the firms swap slots. Firms may differ only "
                    "in their rungs, so those that are tied must earn the same."
                )
        return found

    def _read_market(self, rungs: Indices) -> MarketOutcome:
        with np.errstate(divide="ignore", invalid="ignore"):
            given = self.market(rungs.copy())
        try:
            parts = (given,) if not isinstance(given, tuple) else given
            named = MarketOutcome(**given) if isinstance(given, Mapping) else MarketOutcome(*parts)
        except TypeError as error:
            raise SpecificationError(
                f"market must return profits, or some of {', '.join(MarketOutcome._fields)}."
            ) from error
        checked: list[Any] = []
        for name, part in named._asdict().items():
            if part is None and name != "profits":
                checked.append(None)
                continue
            shape = rungs.shape[: 1 if name == "consumer_surplus" else 2]
            array = checked_array("market", part, shape, name.replace("_", " "))
            checked.append(np.where(rungs > 0, array, 0.0) if array.ndim == 2 else array)
            if not (
                is_finite := np.isfinite(checked[-1]).reshape(len(rungs), -1).all(axis=1)
            ).all():
                raise SpecificationError(
                    f"market returns {name} that are not finite, as at the rungs "
                    f"{tuple(rungs[~is_finite][0].tolist())}."
                )
        return MarketOutcome(*checked)

    def _rows(self, x: Array) -> Array:
        """Check x's length, which the kernels trust, and index it [kind, own rung, rivals]."""
        shape = 3, self._space.levels, len(self._space.rivals)
        if np.shape(x) != (math.prod(shape),):
            raise SpecificationError(
                f"x must hold {math.prod(shape):,} numbers, not {np.shape(x)}."
            )
        return np.require(x, float, ["C", "W"]).reshape(shape)

    def _choices(self, x: Array, states: Any = slice(None)) -> tuple[Array, Array]:
        """Return investment, and the chance of staying or entering, indexed [state, slot]."""
        rungs = self._space.industries[states]
        investment, stays = self._rows(x).reshape(3, -1)[1:, self._space.seats[states]]
        may_act = (rungs > 0) | (np.arange(self.firms) == 0)
        # Rounding must not let a firm leave a state that it never would.
        stays = np.where(np.abs(stays - 0.5) > 0.5 - 1e-9, stays > 0.5, stays)
        return np.where((investment > 1e-9) & (rungs > 0), investment, 0.0), stays * may_act


@lru_cache(maxsize=4)
def _shared_market(_: tuple[Any, ...]) -> list[MarketOutcome]:
    """Return the place in which games with one product market keep it."""
    return []


def fates(stays: Array, investment: Array, effectiveness: float) -> Array:
    """Return a firm's chances of being out, of failing and of succeeding, along a last axis."""
    fails = stays / (1 + effectiveness * investment)
    return np.stack([1 - stays, fails, stays - fails], axis=-1)
