"""The learning game written out firm by firm, with none of the package's tables or kernels."""

from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar


class SlowGame:
    """Checks an equilibrium's full arrays. A state is a tuple of their indices."""

    def __init__(self, equilibrium):
        self.game = equilibrium.game
        self.values, self.prices = equilibrium.values, equilibrium.prices
        self.operating = equilibrium.operating
        self.first = int(self.game.entry_exit)

    def know_how(self, index):
        return 1 + (index - self.first) / self.game.sales

    def view(self, array, state, firm):
        return array[(state[firm], *state[:firm], *state[firm + 1 :])]

    def shares(self, prices):
        game = self.game
        if game.demand == "linear":
            own = np.clip(0.5 + (prices[1] - prices[0]) / (4 * game.differentiation), 0, 1)
            return [own, 1 - own, 0]
        outside = -np.inf if game.outside_good is None else game.outside_good
        utility = np.append(game.valuation - np.nan_to_num(prices, nan=np.inf), outside)
        weights = np.exp((utility - utility.max()) / game.differentiation)
        return weights / weights.sum()

    def moves(self, state, seller):
        """Yield the next states and their probabilities."""
        game, options = self.game, []
        for firm, index in enumerate(state):
            power = 1 if game.constant_forgetting else self.know_how(index)
            forget, up = 1 - (1 - game.forgetting) ** power, index + (firm == seller)
            ends = np.clip([up, up - 1], self.first, len(self.values) - 1)
            options.append(
                [(0, 1)] if index < self.first else zip(ends, [1 - forget, forget], strict=False)
            )
        for choice in product(*options):
            yield tuple(index for index, _ in choice), np.prod([chance for _, chance in choice])

    def payoff(self, state):
        """Return the first firm's payoff in the pricing stage as a function of its price."""
        game = self.game
        rivals = [self.view(self.prices, state, n) for n in range(1, game.firms)]
        cost = game.top_cost * min(self.know_how(state[0]), game.floor) ** np.log2(
            game.progress_ratio
        )
        later = [
            sum(chance * self.values[to] for to, chance in self.moves(state, seller))
            for seller in range(game.firms + 1)
        ]

        def at(price):
            shares = self.shares([price, *rivals])
            return shares[0] * (price - cost) + game.discount ** (1 / game.sales) * np.dot(
                shares, later
            )

        return at

    def best_payoff(self, state):
        payoff, grid = self.payoff(state), self.prices[state] + np.linspace(-20, 20, 41)
        centre = max(grid, key=payoff)
        found = minimize_scalar(lambda p: -payoff(p), bounds=(centre - 1, centre + 1))
        return max(-found.fun, payoff(centre))

    def entries(self, state, chances):
        """Yield the states after entry and exit, and their probabilities."""
        entry = self.game.entry_state
        for pattern in product((0, 1), repeat=len(state)):
            chance = np.prod([c if on else 1 - c for c, on in zip(chances, pattern, strict=False)])
            yield (
                tuple((index or entry) * on for index, on in zip(state, pattern, strict=False)),
                chance,
            )

    def worth(self, state):
        """Return the first firm's value of operating."""
        if not self.game.entry_exit:
            return self.payoff(state)(self.prices[state])
        chances = [1] + [self.view(self.operating, state, n) for n in range(1, self.game.firms)]
        moves = [(to, chance) for to, chance in self.entries(state, chances) if chance > 0]
        return sum(chance * self.payoff(to)(self.prices[to]) for to, chance in moves)

    def step(self, mass):
        """Move a distribution on by one sale."""
        new, firms = np.zeros_like(mass), range(self.game.firms)
        for state in zip(*np.nonzero(mass), strict=False):
            stages = [(state, 1.0)]
            if self.game.entry_exit:
                stages = self.entries(state, [self.view(self.operating, state, n) for n in firms])
            for now, chance in stages:
                shares = self.shares([self.view(self.prices, now, n) for n in firms])
                for seller, share in enumerate(shares):
                    for to, move in self.moves(now, seller):
                        new[to] += mass[state] * chance * share * move
        return new
