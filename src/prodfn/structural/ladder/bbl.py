"""Estimate the costs without solving the game, after Bajari, Benkard and Levin (2007).

The panel shows what firms do in each state. Playing that forward gives each state's value, which
is linear in the costs. The costs are right if no firm would then like to deviate.

We depart from the paper twice. We carry the whole distribution forward, on the states that the
panel shows, and draw no paths: that is the limit of very many simulations. And the paper draws
deviations at random, which makes the estimate depend on their size. We use the limit of small ones
for investment, and the best ones for exit and entry, and set their mean effects to zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.data.resampling import Generators, times_drawn
from prodfn.core.types import Array, Indices, Mask
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.equilibrium.ladder.primitives import fates
from prodfn.structural.ladder.observed import LadderDecisions

COSTS = ("investment_cost", "salvage", "salvage_spread", "setup_cost", "setup_spread")
_IN_LOGS = ("investment_cost", "salvage_spread", "setup_spread")
_ACCURACY = 1e-9


class Policies(NamedTuple):
    """What firms do in each state seen, and in how many rows that is known."""

    investment: Array
    stays: Array
    investment_rows: Array
    stays_rows: Array


class _Outcomes(NamedTuple):
    """Each joint move of a state's rivals that has a chance."""

    source: Indices
    # Places in the flattened [state, (out, fails, succeeds)] chances, indexed [outcome, rival].
    cells: Indices
    # The state that follows, indexed [own success, shock, outcome], and whether it was seen.
    later: Indices
    is_seen: Mask


@dataclass(frozen=True, eq=False)
class BBL:
    """The estimator of some costs. The game gives all other parameters."""

    game: LadderGame
    decisions: LadderDecisions
    names: list[str]

    @cached_property
    def industries(self) -> int:
        """The number of industries."""
        return int(self.decisions.industry.max()) + 1

    @cached_property
    def policies(self) -> Policies:
        """Each state's mean choices. One that lacks them takes those of its own rung."""
        own = self.decisions.states[:, 0]
        means, rows = self._means(np.ones(self.industries))
        for mean, weight in zip(means, rows, strict=True):
            usual = np.bincount(own, np.nan_to_num(mean) * weight) / (
                np.bincount(own, weight) + 1e-9
            )
            mean[weight == 0] = usual[own[weight == 0]]
        return Policies(np.maximum(means[0], 0), means[1], *rows)

    @cached_property
    def estimate(self) -> Array:
        """The costs at the sample's policies; NaN if none fit."""
        return self._solve(self.policies, np.array([getattr(self.game, x) for x in self.names]), 8)

    def draws(self, clusters: Indices, ranks: Indices, rngs: Generators) -> list[Array]:
        """Resample clusters of industries, and estimate the policies and then the costs again."""
        found = []
        for rng in rngs:
            means, rows = self._means(times_drawn(rng, len(ranks))[ranks[clusters]])
            investment, stays = np.where(np.isnan(means), self.policies[:2], means)
            found.append(
                self._solve(Policies(np.maximum(investment, 0), stays, *rows), self.estimate, 0)
            )
        return found

    def unseen_share(self) -> float:
        """Return the chance that a firm which stays gets to a state that the panel lacks."""
        outcomes, policies = self._outcomes, self.policies
        rises = 1 - 1 / (1 + self.game.effectiveness * policies.investment[outcomes.source])
        missing = np.array([1 - self.game.depreciation, self.game.depreciation]) @ ~outcomes.is_seen
        chances = self._chances(policies) * ((1 - rises) * missing[0] + rises * missing[1])
        rows = policies.stays_rows
        return float(rows[outcomes.source] @ chances / rows.sum())

    def prospects(self, policies: Policies) -> Array:
        """Return the discounted next value as [own success, state, term].

        The terms are profits, and what multiplies the first three `COSTS`.
        """
        game, outcomes, (investment, stays) = self.game, self._outcomes, policies[:2]
        shocks = game.discount * np.array([[1 - game.depreciation], [game.depreciation]])
        weights, size = (shocks * self._chances(policies)).ravel(), len(stays)
        sources = np.tile(outcomes.source, 2)
        fails, succeeds = (
            scipy.sparse.csr_array((weights, (sources, later.ravel())), (size, size))
            for later in outcomes.later
        )
        stuck = (stays / (1 + game.effectiveness * investment))[:, None]
        onward = scipy.sparse.csr_array(fails * stuck + succeeds * (stays[:, None] - stuck))
        flows = np.column_stack(
            [self._profits, -stays * investment, 1 - stays, self._option(policies)]
        )
        values, term = flows.copy(), flows
        while np.abs(term := onward @ term).max() > _ACCURACY * (1 + np.abs(flows).max()):
            values += term
        return np.array([fails @ values, succeeds @ values])

    def deviations(self, costs: Mapping[str, float], policies: Policies, prospects: Array) -> Any:
        """Return a mean for each cost, which is zero if deviations do not pay.

        They are the gain from investing 1% more, and the change that best replies would make to the
        chances of staying and of entering.
        """
        states, a, cost = self.decisions.states, self.game.effectiveness, costs["investment_cost"]
        if_fails, if_succeeds = prospects @ [1.0, *(costs[name] for name in COSTS[:3])]
        gain, is_in, spent = if_succeeds - if_fails, states[:, 0] > 0, policies.investment
        worth = if_fails + gain * a * spent / (1 + a * spent) - cost * spent
        stays = (worth - costs["salvage"]) / costs["salvage_spread"]
        enters = (if_fails - costs["setup_cost"]) / costs["setup_spread"]
        gaps = (np.clip(np.where(is_in, stays, enters), -1, 1) + 1) / 2 - policies.stays
        gaps *= policies.stays_rows / policies.stays_rows.sum()
        on_margin = spent * (a * gain / (1 + a * spent) ** 2 - cost)
        return {
            "investment_cost": on_margin @ policies.investment_rows / policies.stays_rows.sum(),
            "salvage": gaps @ is_in,
            "salvage_spread": gaps @ states[:, 0],
            "setup_cost": gaps @ ~is_in,
            "setup_spread": gaps @ (~is_in * states.sum(axis=1)),
        }

    def _solve(self, policies: Policies, start: Array, sweeps: int) -> Array:
        """Set the mean changes to zero. From afar, each level first finds its own root."""
        prospects, is_log = self.prospects(policies), np.isin(self.names, _IN_LOGS)
        known = {name: getattr(self.game, name) for name in COSTS}

        def natural(point: Array) -> Array:
            return np.where(is_log, np.exp(np.clip(point, -50, 50)), point)

        def gaps(point: Array) -> Array:
            costs = known | dict(zip(self.names, natural(point), strict=True))
            found = self.deviations(costs, policies, prospects)
            return np.array([found[name] for name in self.names])

        point = np.where(is_log, np.log(np.abs(start) + 1e-300), start)
        reach = 10 * (1 + np.abs(prospects[..., 0]).max())
        levels = [k for k, name in enumerate(self.names) if "spread" not in name]
        for k in levels * sweeps:
            # Each mean change falls as its own cost rises.
            step, point[k] = 30.0 if is_log[k] else reach, 0.0
            for _ in range(30):
                point[k] += (step := step / 2) * np.sign(gaps(point)[k])
        found = scipy.optimize.root(gaps, point, tol=1e-10)
        return natural(found.x) if np.abs(found.fun).max() < 1e-8 else start * np.nan

    def _means(self, times: Array) -> tuple[Array, Array]:
        decisions = self.decisions
        pairs = [decisions.means(x, times) for x in (decisions.investment, decisions.stays)]
        return np.array([x[0] for x in pairs]), np.array([x[1] for x in pairs])

    def _option(self, policies: Policies) -> Array:
        """Return p·(1 - p). Times the spread, it is what leavers gain from high scrap values.

        A frequency understates it by one part in its number of rows. Thin states would then look
        poor, and the scrap value too low. A state seen once takes the mean of its own rung's thin
        ones.
        """
        rows, own = policies.stays_rows, self.decisions.states[:, 0]
        option = policies.stays * (1 - policies.stays) * rows / np.maximum(rows - 1, 1)
        weights = (rows > 1) / np.maximum(rows, 1)
        usual = np.bincount(own, weights * option) / (np.bincount(own, weights) + 1e-12)
        return np.where(rows > 1, option, usual[own])

    def _chances(self, policies: Policies) -> Array:
        return self._ways(policies).ravel()[self._outcomes.cells].prod(axis=1)

    def _ways(self, policies: Policies) -> Array:
        """Return each state's chances of (out, fails, succeeds), and last an idle slot's."""
        own = fates(policies.stays, policies.investment, self.game.effectiveness)
        return np.vstack([own, [1, 0, 0]])

    @cached_property
    def _profits(self) -> Array:
        return self.game._market_in(self.decisions.states).profits[:, 0] - self.game.fixed_cost

    @cached_property
    def _outcomes(self) -> _Outcomes:
        """List the rivals' moves one rival at a time, dropping those that have no chance."""
        game, states, space = self.game, self.decisions.states, self.game._space
        keys = space.position(states)
        peers = np.searchsorted(keys, space.views(states))[:, 1:]
        may_enter = (np.arange(game.firms - 1) == 0) & (states[:, :1] > 0)
        peers = np.where((states[:, 1:] > 0) | may_enter, peers, len(states))
        is_possible = self._ways(self.policies) > 0
        # Investment that is recorded with error may be above zero in a draw.
        is_possible[self.decisions.state[self.decisions.investment > 0], 2] = True
        source, cells = np.arange(len(states)), np.empty((len(states), 0), dtype=int)
        for peer in peers.T:
            kept, way = np.nonzero(is_possible[peer[source]])
            source = source[kept]
            cells = np.column_stack([cells[kept], 3 * peer[source] + way])
        now, ways = np.where(states > 0, states, game.entry_state)[source], cells % 3
        rivals = (now[:, 1:] + ways - 1) * (ways > 0)
        raised = np.array([np.column_stack([now[:, 0] + rise, rivals]) for rise in (0, 1)])
        rungs = np.stack([space.after_shock(raised, shock) for shock in (0, 1)], axis=1)
        wanted = space.position(rungs)
        later = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        is_seen = keys[later] == wanted
        _, first, copies = np.unique(wanted[~is_seen], return_index=True, return_inverse=True)
        later[~is_seen] = _nearest(states, rungs[~is_seen][first])[copies]
        return _Outcomes(source, cells, later, is_seen)


def _nearest(seen: Indices, unseen: Indices) -> Indices:
    """Return the active state that is most like each unseen one, above all in its own rung."""

    def placed(states: Indices) -> Array:
        return np.column_stack([10.0 * states[:, 0], np.sort(states[:, 1:], axis=1)])

    active = np.flatnonzero(seen[:, 0] > 0)
    return active[scipy.spatial.KDTree(placed(seen[active])).query(placed(unseen))[1]]
