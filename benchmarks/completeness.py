"""How often the default search finds every equilibrium of a small random game."""

import sys
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from joblib import Parallel, delayed
from scipy import special

from benchmarks.measure import beside_release, print_table, timed
from prodfn.equilibrium import Game, LearningGame, find_equilibria
from prodfn.equilibrium.markov.linear import nearby_root

# The search was tuned on seeds from 10,000.
SEEDS, STARTS = range(200, 300), 3000


@dataclass(frozen=True)
class Static(Game):
    """Three to five players enter by logit, and each may help or harm each other."""

    seed: int
    strength: float = 1.0

    search_ranges: ClassVar = {"strength": (0.0, 1.0)}

    def __post_init__(self):
        rng, players = np.random.default_rng([0, self.seed]), 3 + self.seed % 3
        effects = rng.normal(0, 6, (players, players))
        effects = (effects + effects.T + rng.normal(0, 2, effects.shape)) * (1 - np.eye(players))
        object.__setattr__(self, "payoffs", (rng.normal(0, 1, players), effects))

    def initial_guess(self):
        return np.zeros(len(self.payoffs[0]))

    def best_reply(self, x):
        return self.payoffs[0] + self.strength * (special.expit(x) - 0.5) @ self.payoffs[1]

    def transition(self, x):
        return np.ones((1, 1))


@dataclass(frozen=True)
class Dynamic(Game):
    """Two unequal firms enter and exit. x is indexed [(value, gain), firm, own, rival]."""

    seed: int
    discount: float = 0.9

    search_ranges: ClassVar = {"discount": (0.0, 0.95)}

    def __post_init__(self):
        rng = np.random.default_rng([1, self.seed])
        centres = np.array([rng.uniform(1, 4), -rng.uniform(1, 4), rng.uniform(0, 1.5)])
        payoffs = centres[:, None, None, None] + rng.normal(0, 0.1, (3, 2, 1, 1))
        object.__setattr__(self, "payoffs", payoffs)

    def initial_guess(self):
        return np.zeros(16)

    def best_reply(self, x):
        (monopoly, duopoly, entry_cost), parts = self.payoffs, x.reshape(-1, 2, 2, 2, 2)
        later = self.discount * parts[:, 0, ..., None, None]
        rival = special.expit(parts[:, 1])[:, ::-1].swapaxes(2, 3)
        out = (1 - rival) * later[:, :, 0, 0] + rival * later[:, :, 0, 1]
        alone, both = monopoly + later[:, :, 1, 0], duopoly + later[:, :, 1, 1]
        active = (1 - rival) * alone + rival * both - entry_cost * np.array([[1], [0]])
        return np.stack([np.logaddexp(out, active), active - out], axis=1).reshape(x.shape)

    def transition(self, x):
        first, second = special.expit(x[8:]).reshape(2, 2, 2)
        a, b = first.ravel(), second.T.ravel()
        return np.column_stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b])


def by_brute_force(game):
    """Run plain Newton steps from thousands of starts at once, with none of the library."""
    size, rng = len(game.initial_guess()), np.random.default_rng(game.seed)
    x = rng.normal(size=(STARTS, size)) * rng.choice([1, 3, 8], (STARTS, 1))
    found = []
    for _ in range(30):
        gap = game.best_reply(x) - x
        solved = np.abs(gap).max(axis=1) < 1e-11
        for root in x[solved]:
            if not is_among(root, found):
                found.append(root)
        x, gap = x[~solved], gap[~solved]
        moved = x[:, None] + 1e-7 * np.eye(size)
        slopes = (game.best_reply(moved) - moved - gap[:, None]) / 1e-7
        slopes += 1e-12 * rng.normal(size=(size, size))  # none may be exactly singular
        step = np.linalg.solve(slopes.swapaxes(1, 2), gap[..., None])[..., 0]
        x = x - step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 20)
    return found


def is_among(x, others):
    return any(np.abs(x - other).max() < 1e-5 for other in others)


def trial(game):
    known = by_brute_force(game)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, found = timed(lambda: find_equilibria(game, progress=False), 1)
    missed = any(not is_among(x, [each.x for each in found]) for x in known)
    return len(known), missed, sum(each.index for each in found) != 1, bool(caught), seconds


def row(kind):
    trials = Parallel(n_jobs=-1)(delayed(trial)(kind(seed)) for seed in SEEDS)
    counts, missed, shown, warned, seconds = map(np.array, zip(*trials, strict=True))
    return [
        kind.__name__,
        f"{(counts > 1).sum()} (up to {counts.max()})",
        (~missed).sum(),
        f"{shown.sum()} / {(shown & warned).sum()}",
        (warned & ~missed).sum(),
        f"{np.median(seconds):.2f} s",
    ]


def nine_at_random(points=10):
    """Search at random points to which Newton's method can carry the appendix's nine equilibria."""
    rng, centre = np.random.default_rng(200), np.array([0.315, 0.0657])

    def game_at(point):
        return LearningGame(progress_ratio=point[0], forgetting=point[1], outside_good=0)

    nine = find_equilibria(game_at(centre), progress=False)
    while points:
        point, carried = rng.uniform([0.3, 0.063], [0.33, 0.068]), [each.x for each in nine]
        for game in map(game_at, np.linspace(centre, point, 30)):
            carried = [
                x for start in carried if (x := nearby_root(game, start, steps=5)) is not None
            ]
        if sum(not is_among(x, carried[:k]) for k, x in enumerate(carried)) == 9:
            seconds, found = timed(lambda game=game: find_equilibria(game, progress=False), 1)
            points -= 1
            yield all(is_among(x, [each.x for each in found]) for x in carried), seconds


MEDIAN_TIME = """
import numpy as np, warnings
from benchmarks.completeness import Dynamic, Static, find_equilibria, timed
warnings.simplefilter("ignore")
for kind in (Static, Dynamic):
    games = map(kind, range(200, 215))
    print(np.median([timed(lambda: find_equilibria(x, progress=False), 1)[0] for x in games]))
"""

if __name__ == "__main__":
    header = [f"{len(SEEDS)} games", "With several equilibria", "All found"]
    header += ["Indices show a miss / warned", "Warned with none missed", "Median time"]
    print_table(header, map(row, (Static, Dynamic)))
    counts, seconds = zip(*nine_at_random(), strict=True)
    print_table(
        ["Learning game", "All nine found", "Median time"],
        [[f"{len(counts)} random points", sum(counts), f"{np.median(seconds):.1f} s"]],
    )
    then, now = beside_release(MEDIAN_TIME, rounds=1)
    print("Median times beside the release, on 15 games:", (now / then).round(2), file=sys.stderr)
