"""The ladder game as a user would write it: one compiled loop over every outcome."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numba
import numpy as np

from prodfn.equilibrium import Game, LadderGame

BINOMIALS = np.array([[comb(n, k) for k in range(9)] for n in range(40)])
TOP, ENTRY, DISCOUNT, SHOCK, EFFECT = 19, 4, 0.925, 0.7, 3.0


@numba.njit
def rank(rungs, size):
    for i in range(1, size):
        j = i
        while j and rungs[j - 1] > rungs[j]:
            rungs[j - 1], rungs[j] = rungs[j], rungs[j - 1]
            j -= 1
    place = 0
    for i in range(size):
        place += BINOMIALS[rungs[i] + i, i + 1]
    return place


@cache
def space(firms):
    states = np.array(list(combinations_with_replacement(range(TOP + 1), firms)))
    states, sets = states[np.lexsort(states.T)], comb(TOP + firms - 1, firms - 1)
    others = (np.delete(states, i, 1).T for i in range(firms))
    rivals = [sum(BINOMIALS[x + k, k + 1] for k, x in enumerate(each)) for each in others]
    return (
        states,
        states * sets + np.column_stack(rivals),
        sets,
        LadderGame().market(states).profits,
    )


@numba.njit
def move(rung, way, shock):
    return 0 if way == 0 else max(min((ENTRY if rung == 0 else rung + way - 1) - shock, TOP), 1)


@numba.njit
def reply(x, states, seats, sets, profits):
    old, firms = x.reshape(3, -1), states.shape[1]
    new, chances = np.zeros_like(old), np.empty((firms, 3))
    later, ways = np.empty(firms, np.int64), np.empty(firms, np.int64)
    for s in range(len(states)):
        rungs = states[s]
        for j in range(firms):
            stays, rises = old[2, seats[s, j]], 1 - 1 / (1 + EFFECT * old[1, seats[s, j]])
            if rungs[j] == 0:
                stays, rises = (stays if j == 0 else 0.0), 0.0
            chances[j, 0], chances[j, 1], chances[j, 2] = (
                1 - stays,
                stays * (1 - rises),
                stays * rises,
            )
        for i in range(firms):
            if i and rungs[i] == rungs[i - 1]:
                continue
            fails = wins = 0.0
            for code in range(3 ** (firms - 1)):
                chance, rest = 1.0, code
                for j in range(firms):
                    if j != i:
                        ways[j], rest = rest % 3, rest // 3
                        chance *= chances[j, ways[j]]
                        if chance == 0:
                            break
                for shock in range(2 * (chance != 0)):
                    for j in range(firms):
                        if j != i:
                            later[j - (j > i)] = move(rungs[j], ways[j], shock)
                    r, weight = rank(later, firms - 1), chance * (SHOCK if shock else 1 - SHOCK)
                    fails += DISCOUNT * weight * old[0, move(rungs[i], 1, shock) * sets + r]
                    wins += DISCOUNT * weight * old[0, move(rungs[i], 2, shock) * sets + r]
            k = seats[s, i]
            if rungs[i] == 0:
                new[2, k] = min(max((fails - 0.15) / 0.1, 0.0), 1.0)
                continue
            odds = np.sqrt(max(EFFECT * (wins - fails), 1.0)) - 1
            worth = fails + (wins - fails) * odds / (1 + odds) - odds / EFFECT
            stays = min(max(worth / 0.2, 0.0), 1.0)
            new[0, k] = profits[s, i] + stays * worth + (1 - stays) * 0.1 * (1 + stays)
            new[1, k], new[2, k] = odds / EFFECT, stays
    return new.ravel()


@dataclass(frozen=True)
class PlainLadder(Game):
    firms: int = 3

    def initial_guess(self):
        return np.repeat([0.0, 0.0, 1.0], (TOP + 1) * space(self.firms)[2])

    def best_reply(self, x):
        return reply(x, *space(self.firms))

    def transition(self, x):
        raise NotImplementedError("Only the time to solve is compared.")
