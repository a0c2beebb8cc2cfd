"""An industry of your own: Weintraub, Benkard and Van Roy's (2008) quality ladder."""

from dataclasses import dataclass

import numpy as np

from prodfn.equilibrium import Industry, Policy, compare_scenarios, oblivious_equilibrium


@dataclass(frozen=True)
class Ladder(Industry):
    """Logit demand, with prices at their limit for small firms, and exponential scrap values."""

    consumers: float = 2000.0
    taste: float = 0.5
    effectiveness: float = 3.0
    setback: float = 0.7
    investment_cost: float = 1.0
    mean_scrap: float = 10.0
    entry_cost: float = 35.0
    discount: float = 0.95
    rungs: int = 60

    @property
    def entrants(self):
        return np.eye(self.rungs)[10]

    def weights(self):
        return (1.0 + np.arange(self.rungs)) ** self.taste

    def profits(self, crowding):
        # Each consumer has an income of 1, half of it margin, and an outside good of weight 1.
        return self.consumers * 0.5 * self.weights() / (1 + crowding)

    def choose(self, values, spillovers):
        rungs = np.arange(self.rungs)
        down, up = np.maximum(rungs - 1, 0), np.minimum(rungs + 1, self.rungs - 1)
        failure = (1 - self.setback) * values + self.setback * values[down]
        gain = (1 - self.setback) * values[up] + self.setback * values - failure
        ratio = self.discount * self.effectiveness * gain / self.investment_cost
        odds = np.sqrt(np.maximum(ratio, 1)) - 1
        success, investment = odds / (1 + odds), odds / self.effectiveness
        staying = self.discount * (failure + success * gain) - self.investment_cost * investment
        leaves = np.exp(-staying / self.mean_scrap)

        moves = np.zeros((self.rungs, self.rungs))
        moves[rungs, down] += self.setback * (1 - success)
        moves[rungs, up] += (1 - self.setback) * success
        moves[rungs, rungs] += 1 - moves.sum(axis=1)
        return Policy(staying + leaves * self.mean_scrap, moves * (1 - leaves)[:, None], investment)


if __name__ == "__main__":
    markets = {size: oblivious_equilibrium(Ladder(consumers=size)) for size in (200, 2000)}
    print(compare_scenarios({f"{size} consumers": found for size, found in markets.items()}))
    for size, found in markets.items():
        print(f"\nThe gain from tracking rivals, with {size} consumers:\n{found.tracking_gain()}")
