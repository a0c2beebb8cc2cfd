"""Xu's industry in plain NumPy: value iteration inside a fixed point, inside a root search."""

import numpy as np
from scipy.optimize import brentq


class PlainIndustry:
    """Reads only the parameters of an RDIndustry, and makes pure choices of capital."""

    def __init__(self, p):
        self.p, k, eta = p, p.capital, p.demand_elasticity
        labour = p.labour_weight * p.returns_to_scale
        sigma = (1 + eta) / (eta - (1 + eta) * labour)
        self.size = (np.exp(p.knowledge)[:, None] * k ** (p.returns_to_scale - labour)) ** sigma
        self.earnings = p.market_size * (1 - (1 + 1 / eta) * labour) * self.size
        i = k - (1 - p.depreciation) * k[:, None]
        self.cost = i - p.resale_loss * np.minimum(i, 0) + p.adjustment_cost * i**2 / k[:, None]

    def odds(self, effort, pool):
        """Return the chances of a step down and of a step up (equation 9)."""
        boost = (effort + self.p.spillover * pool[:, None]) / self.p.capital
        return self.p.setback / (1 + boost), (1 - self.p.setback) * boost / (1 + boost)

    def payoffs(self, values, effort, pool):
        """Return the value of staying, indexed [knowledge, capital, next capital]."""
        lower, higher = np.vstack([values[:1], values[:-1]]), np.vstack([values[1:], values[-1:]])
        down, up = self.odds(effort, pool)
        later = down * lower + up * higher + (1 - down - up) * values
        return (self.p.discount * later - self.p.rd_cost * effort)[:, None] - self.cost

    def bellman(self, values, crowding, pool):
        p = self.p
        steps = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
        gain = np.maximum((1 - p.setback) * steps[1:] + p.setback * steps[:-1], 0)
        effort = p.capital * (np.sqrt(p.discount * gain / (p.rd_cost * p.capital)) - 1)
        effort = np.maximum(effort - p.spillover * pool[:, None], 0)
        payoffs = self.payoffs(values, effort, pool)
        staying, choice = payoffs.max(axis=2), payoffs.argmax(axis=2)
        stay = np.clip(staying / p.max_scrap, 0, 1)
        new = self.earnings / crowding + stay * staying + (1 - stay) * (1 + stay) * p.max_scrap / 2
        return new, choice, effort, stay

    def transition(self, choice, effort, stay, pool):
        levels, size = choice.shape
        (down, up), (j, i) = self.odds(effort, pool), np.indices(choice.shape)
        moves = np.zeros((levels, size, levels, size))
        for step, chance in ((-1, down), (0, 1 - down - up), (1, up)):
            moves[j, i, np.clip(j + step, 0, levels - 1), choice] += stay * chance[j, choice]
        return moves.reshape(choice.size, -1)

    def pool(self, firms, choice, effort):
        rd = (firms * np.take_along_axis(effort, choice, axis=1)).sum(axis=1)
        return np.array([rd[j + 1 :].sum() for j in range(len(rd))]) / firms.sum()

    def solve(self, bracket):
        """Return the entry rate, given a bracket for crowding."""
        p, values, pool = self.p, np.zeros(self.size.shape), np.zeros(len(self.size))
        cohort = None

        def surplus(crowding):
            nonlocal values, pool, cohort
            for _ in range(200):
                change = np.inf
                while change > 1e-9 * values.max():
                    new, choice, effort, stay = self.bellman(values, crowding, pool)
                    change, values = np.abs(new - values).max(), new
                moves = 0.999999999 * self.transition(choice, effort, stay, pool)
                cohort = np.linalg.solve(np.eye(len(moves)) - moves.T, p.entrants.ravel())
                gap = self.pool(cohort.reshape(values.shape), choice, effort) - pool
                pool = pool + 0.3 * gap
                if np.abs(gap).max() < 1e-7 * pool.max():
                    break
            return p.discount * (p.entrants * values).sum() - p.entry_cost

        crowding = brentq(surplus, *bracket, rtol=1e-8)
        return crowding / (cohort @ self.size.ravel())
