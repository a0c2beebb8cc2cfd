"""What the learning game is timed against: vectorised NumPy, and a plain sparse-LU tracker."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

BETA = 1 / 1.05


class PlainGame:
    def __init__(self, progress_ratio, states=30):
        self.size = states
        self.know_how = np.arange(1, states + 1)
        self.cost = 10 * np.minimum(self.know_how, 15)[:, None] ** np.log2(progress_ratio)
        self.mirror = np.arange(states**2).reshape(states, states).T.ravel()

    def moves(self, delta):
        """Return one firm's transition matrices, without and with a sale."""
        forget, rows, found = 1 - (1 - delta) ** self.know_how, np.arange(self.size), []
        for sale in (0, 1):
            matrix = np.zeros((self.size, self.size))
            matrix[rows, np.minimum(rows + sale, self.size - 1)] += 1 - forget
            matrix[rows, np.maximum(rows + sale - 1, 0)] += forget
            found.append(matrix)
        return found

    def iterate(self, delta, tolerance=1e-10):
        """Run Pakes-McGuire, with Newton's method for each best reply."""
        lose, win = self.moves(delta)
        values, prices = np.zeros((self.size, self.size)), self.cost + np.ones(self.size)
        for done in range(1, 100_000):
            won, lost = BETA * win @ values @ lose.T, BETA * lose @ values @ win.T
            cost, reply = self.cost - won + lost, prices.copy()
            while True:
                odds = np.exp(prices.T - reply)
                step = (1 + odds - reply + cost) / (1 + odds)
                reply += step
                if np.abs(step).max() < 1e-7:
                    break
            new = lost + reply - cost - 1
            change = max(np.abs(new - values).max(), np.abs(reply - prices).max())
            values, prices = new, reply
            if change < tolerance:
                return np.ravel([values, prices]), done

    def parts(self, y):
        values, prices = y[:-1].reshape(2, self.size, self.size)
        lose, win = self.moves(y[-1])
        won = prices - self.cost + BETA * win @ values @ lose.T
        return values, 1 / (1 + np.exp(prices - prices.T)), won, BETA * lose @ values @ win.T

    def residual(self, y):
        values, share, won, lost = self.parts(y)
        value = share * won + (1 - share) * lost
        return np.ravel([value - values, 1 - won + value])

    def jacobian(self, y):
        """Return the derivatives in x, analytically, and in δ by a difference."""
        _, share, won, lost = (part.ravel() for part in self.parts(y))
        lose, win = map(sparse.csr_array, self.moves(y[-1]))
        on_won, on_lost = BETA * sparse.kron(win, lose), BETA * sparse.kron(lose, win)
        one, pull = sparse.identity(len(share), format="csr"), share * (1 - share) * (won - lost)
        on_values = sparse.diags(share) @ on_won + sparse.diags(1 - share) @ on_lost
        on_prices = sparse.diags(share - pull) + sparse.diags(pull) @ one[self.mirror]
        on_x = sparse.bmat([[on_values - one, on_prices], [on_values - on_won, on_prices - one]])
        on_delta = (self.residual(np.append(y[:-1], y[-1] + 1e-8)) - self.residual(y)) / 1e-8
        return sparse.hstack([on_x, on_delta[:, None]])

    def track(self):
        """Follow δ from 0 to 1 by Euler steps and Newton corrections; return δ at each point."""
        y = np.append(self.iterate(0.0)[0], 0.0)
        weights = np.append(np.full(len(y) - 1, 1 / len(y) / 200), 1.0)
        last = np.append(np.zeros(len(y) - 1), 1.0)
        length, deltas = 1e-3, [0.0]

        def bordered(at, row):
            return splu(
                sparse.vstack([self.jacobian(at), row[None]], format="csc"), "MMD_AT_PLUS_A"
            )

        tangent = bordered(y, last).solve(last)
        tangent /= np.sqrt(weights @ tangent**2)
        while y[-1] < 1:
            trial = y + length * tangent
            corrections = 0
            while (corrections := corrections + 1) < 6:
                lu = bordered(trial, tangent * weights * 1e-3)
                step = lu.solve(np.append(self.residual(trial), 0.0))
                trial -= step
                if np.abs(step).max() < 1e-4:
                    break
            turned = lu.solve(last)
            turned /= np.sqrt(weights @ turned**2)
            if corrections >= 5 or not weights @ (tangent * turned) > 0.95:
                length /= 2
                continue
            y, tangent, length = trial, turned, min(length * (1.3 if corrections < 4 else 1), 0.05)
            deltas.append(y[-1])
        return np.array(deltas)
