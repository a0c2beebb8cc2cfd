"""Whether the default Pakes-McGuire call ever ends where its own iteration would not stay."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.measure import print_table
from prodfn.equilibrium import LearningGame, pakes_mcguire

RATIOS, RATES = np.linspace(0.3, 0.96, 10), np.geomspace(0.004, 0.2, 10)
VARIANTS = (
    {},
    {"differentiation": 2.0},
    {"outside_good": 0.0},
    {"floor": 30},
    {"constant_forgetting": True},
    {"demand": "linear"},
    {"sales": 2},
    {"entry_exit": True, "outside_good": 0.0},
    {"firms": 3, "states": 10, "floor": 5, "entry_exit": True, "outside_good": 0.0},
)


def after_a_push(found):
    """Follow the plain iteration from a small push, at each damping until it comes back.

    With entry and exit, a push can swell a million times before it fades.
    """
    game, push = found.game, 1e-7 * np.random.default_rng(1).standard_normal(len(found.x))
    for damping in (0, 0.5, 0.8, 0.9, 0.95, 0.98):
        x, away = found.x + push, 0
        for _ in range(1000):
            x = game.iterate(x, 200, damping)
            away += 200 * (not (gap := np.abs(x - found.x).max()) < 1e-2)
            if gap < 1e-8 or away * (1 - damping) > 300:
                break
        if gap < 1e-7:
            return "swells" if away else "fades"
    return "leaves"


def row(options):
    warnings.simplefilter("ignore")
    games = (LearningGame(progress_ratio=a, forgetting=b, **options) for a in RATIOS for b in RATES)
    solved = [found for game in games if (found := pakes_mcguire(game, progress=False)).converged]
    name = ", ".join(f"{key}={value!r}" for key, value in options.items())
    ends = [*map(after_a_push, solved)]
    return f"`{name}`" if name else "Baseline", len(ends), *map(ends.count, ("swells", "leaves"))


if __name__ == "__main__":
    rows = Parallel(n_jobs=-1, return_as="generator")(map(delayed(row), VARIANTS))
    solved = f"Solved, of {len(RATIOS) * len(RATES)}"
    print_table(["Variant", solved, "Back after swelling past 0.01", "Left for good"], rows)
