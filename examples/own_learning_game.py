"""The learning game as a user would write it: plain NumPy, and no derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, wrightomega

from prodfn.equilibrium import Game, homotopy, pakes_mcguire


@dataclass(frozen=True)
class Learning(Game):
    """x holds values and then prices, each indexed [own know-how, rival's know-how]."""

    progress_ratio: float = 0.85
    forgetting: float = 0.0
    states: int = 30
    discount: float = 1 / 1.05

    limits: ClassVar = {"forgetting": (0, 1, "[]")}

    @cached_property
    def cost(self):
        return 10 * np.minimum(np.arange(1, self.states + 1), 15) ** np.log2(self.progress_ratio)

    @cached_property
    def moves(self):
        """One firm's transition matrices, without and with a sale."""
        rows, moves = np.arange(self.states), np.zeros((2, self.states, self.states))
        forgets = 1 - (1 - self.forgetting) ** (rows + 1)
        for sale in (0, 1):
            moves[sale, rows, np.minimum(rows + sale, self.states - 1)] += 1 - forgets
            moves[sale, rows, np.maximum(rows + sale - 1, 0)] += forgets
        return moves

    def initial_guess(self):
        return np.append(np.zeros(self.states**2), np.repeat(self.cost + 1, self.states))

    def best_reply(self, x):
        (values, prices), (lose, win) = x.reshape(2, self.states, self.states), self.moves
        if_won, if_lost = (
            self.discount * win @ values @ lose.T,
            self.discount * lose @ values @ win.T,
        )
        net_cost = self.cost[:, None] - if_won + if_lost
        odds = wrightomega(prices.T - net_cost - 1)  # solves the first-order condition
        return np.ravel([if_lost + odds, net_cost + 1 + odds])

    def shares(self, x):
        prices = x.reshape(2, self.states, self.states)[1]
        return expit(prices.T - prices).ravel()

    def transition(self, x):
        share, (lose, win) = self.shares(x), map(sparse.csr_array, self.moves)
        won, lost = sparse.kron(win, lose), sparse.kron(lose, win)
        return sparse.diags(share) @ won + sparse.diags(1 - share) @ lost

    def by_state(self, x):
        levels, share = range(1, self.states + 1), self.shares(x)
        states = pd.MultiIndex.from_product([levels, levels], names=["own", "rival"])
        outcomes = {"price": x[self.states**2 :], "herfindahl": share**2 + (1 - share) ** 2}
        return pd.DataFrame(outcomes, states)


if __name__ == "__main__":
    found = pakes_mcguire(Learning(forgetting=0.08))
    print(found.summary(), found.simulate(5), sep="\n\n")
    found.plot(kind="price").figure.savefig("own_learning_game.png", dpi=120)
    print(homotopy(Learning(), "forgetting", stop=1.0).summary())
