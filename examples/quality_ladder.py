"""The Ericson-Pakes game with a product market of your own."""

from dataclasses import dataclass

import numpy as np

from prodfn.equilibrium import LadderGame, MarketOutcome, compare_scenarios, pakes_mcguire


@dataclass(frozen=True, kw_only=True, repr=False)
class Advertising(LadderGame):
    """Firms split a market's profit by their goodwill, which grows with the rung."""

    prize: float = 20.0
    loyalty: float = 0.5

    def market(self, rungs):
        goodwill = np.exp(self.loyalty * rungs) * (rungs > 0)
        shares = goodwill / (5 + goodwill.sum(axis=1, keepdims=True))
        return MarketOutcome(profits=self.prize * shares, shares=shares)


if __name__ == "__main__":
    game = Advertising(
        firms=3, rungs=10, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10
    )
    found = pakes_mcguire(game)
    print(found.summary(), end="\n\n")
    fickle = pakes_mcguire(game.replace(loyalty=0.25))
    print(compare_scenarios({"loyal buyers": found, "fickle buyers": fickle}).round(3))
    found.plot(kind="investment").figure.savefig("quality_ladder.png", dpi=120)
    print("Saved quality_ladder.png")
