"""A game of your own: Pakes and McGuire's (1994) quality ladder, for two firms."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from prodfn.equilibrium import Game, homotopy, pakes_mcguire


@cache
def profits(rungs, market=5.0):
    """Solve the logit price game in each state, indexed [own, rival]."""
    quality = 3.0 * np.arange(1, rungs + 1) - 7
    appeal = np.where(quality < 12, quality, 12 + np.log(2 - np.exp(np.minimum(12 - quality, 0))))
    margin = np.ones((rungs, rungs))
    for _ in range(500):
        weight = np.exp(appeal[:, None] - 5 - margin)  # marginal cost is 5
        margin += 0.5 * np.log((1 + weight / (1 + weight.T)) / margin)
    return market * margin * weight / (1 + weight + weight.T)


@dataclass(frozen=True)
class QualityLadder(Game):
    """Investing x lifts quality with probability a·x/(1 + a·x), and a common shock lowers it."""

    effectiveness: float = 3.0
    depreciation: float = 0.7
    discount: float = 0.925
    rungs: int = 10
    smoothing: float = 0.0

    limits: ClassVar = {"effectiveness": (0, np.inf, "()"), "depreciation": (0, 1, "[]")}
    search_ranges: ClassVar = {"depreciation": (0.0, 1.0)}

    def initial_guess(self):
        return np.zeros(2 * self.rungs**2)  # values, then investment

    def steps(self, shock, success):
        """Return each rung's next rung."""
        return np.clip(np.arange(self.rungs) + success - shock, 0, self.rungs - 1)

    def outcomes(self, investment):
        """Yield the shock, the rival's success, and their probability in each state."""
        rival = 1 - 1 / (1 + self.effectiveness * investment.T)
        for shock, chance in enumerate([1 - self.depreciation, self.depreciation]):
            yield shock, 0, chance * (1 - rival)
            yield shock, 1, chance * rival

    def best_reply(self, x):
        values, investment = x.reshape(2, self.rungs, self.rungs)
        fail, succeed = (
            self.discount
            * sum(
                chance * values[self.steps(shock, own)][:, self.steps(shock, rival)]
                for shock, rival, chance in self.outcomes(investment)
            )
            for own in (0, 1)
        )
        # The first-order condition is (1 + a·x)² = a·gain, unless that makes x negative.
        excess = self.effectiveness * (succeed - fail) - 1
        odds = np.sqrt(1 + (excess + np.hypot(excess, self.smoothing)) / 2) - 1
        best = odds / self.effectiveness
        value = profits(self.rungs) - best + fail + (succeed - fail) * odds / (1 + odds)
        return np.ravel([value, best])

    def transition(self, x):
        investment = x.reshape(2, self.rungs, self.rungs)[1]
        success = 1 - 1 / (1 + self.effectiveness * investment)
        moves, states = np.zeros((self.rungs**2, self.rungs**2)), np.arange(self.rungs**2)
        for shock, rival, chance in self.outcomes(investment):
            for own, own_chance in enumerate([1 - success, success]):
                later = self.steps(shock, own)[:, None] * self.rungs + self.steps(shock, rival)
                moves[states, later.ravel()] += (chance * own_chance).ravel()
        return moves

    def smoothed(self):
        """Round off the kink at zero investment, for the homotopy."""
        return self.replace(smoothing=0.05)


def mean_rung(equilibrium):
    rungs = equilibrium.game.rungs
    return equilibrium.limiting_distribution @ np.repeat(np.arange(1, rungs + 1), rungs)


if __name__ == "__main__":
    game = QualityLadder()
    print(pakes_mcguire(game).summary(), end="\n\n")
    path = homotopy(game, "depreciation", start=0.1, stop=0.9)
    print(path.summary())
    path.plot(statistic=mean_rung, points=40).figure.savefig("quality_ladder.png", dpi=120)
    print("Saved quality_ladder.png")
