"""One period's competition. Rungs are indexed [state, slot], with 0 for an empty slot."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array, Indices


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
