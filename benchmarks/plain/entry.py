"""What the entry estimators are timed against: NPL in plain NumPy."""

from itertools import product

import numpy as np
from scipy.special import expit, xlogy


def npl(active, previous, size, size_moves, discount, by_row=False):
    """Take rows of actions, last actions and sizes from 0. Fit the logit to counts, or to rows."""
    firms, sizes = active.shape[1], len(size_moves)
    profiles = np.array(list(product((0, 1), repeat=firms)))
    state = size * len(profiles) + previous @ 2 ** np.arange(firms)[::-1]
    levels, last = np.repeat(np.arange(sizes), len(profiles)), np.tile(profiles, (sizes, 1))
    rows = np.bincount(state, minlength=len(last))
    entered = np.array([np.bincount(state, column, len(last)) for column in active.T])
    chances, params = (entered + 0.5) / (rows + 1), np.zeros(firms + 3)

    def joint(chances):
        return np.where(profiles.T[:, None], chances[..., None], 1 - chances[..., None]).prod(
            axis=0
        )

    def moves(chances):
        return (size_moves[levels][:, :, None] * joint(chances)[:, None]).reshape(len(last), -1)

    for _ in range(200):
        system, gains = np.eye(len(last)) - discount * moves(chances), []
        for i, own in enumerate(chances):
            inside, outside = chances.copy(), chances.copy()
            inside[i], outside[i] = 1.0, 0.0
            profit = np.zeros((len(last), firms + 4))
            profit[:, i], profit[:, firms], profit[:, firms + 2] = 1, levels + 1, last[:, i] - 1
            profit[:, firms + 1] = -joint(outside) @ np.log1p(profiles.sum(axis=1))
            flow = own[:, None] * profit
            flow[:, -1] = -xlogy(own, own) - xlogy(1 - own, 1 - own)
            values = np.linalg.solve(system, flow)
            gains.append(profit + discount * (moves(inside) - moves(outside)) @ values)
        gains, trials = np.concatenate(gains), np.tile(rows, firms)
        taken = entered.ravel()
        regressors, offset, params = gains[:, :-1], gains[:, -1], np.zeros(firms + 3)
        if by_row:
            cells = (np.arange(firms)[:, None] * len(last) + state).ravel()
            regressors, offset, trials, taken = (
                regressors[cells],
                offset[cells],
                1,
                active.T.ravel(),
            )
        for _ in range(100):
            fitted = expit(regressors @ params + offset)
            curvature = (regressors.T * (trials * fitted * (1 - fitted))) @ regressors
            step = np.linalg.solve(curvature, regressors.T @ (taken - trials * fitted))
            params += step / max(1, np.abs(regressors @ step).max() / 8)
            if np.abs(step).max() < 1e-10:
                break
        fitted = expit(gains @ np.append(params, 1))
        chances, before = fitted.reshape(firms, -1), chances
        if np.abs(chances - before).max() < 1e-9:
            break
    return params
