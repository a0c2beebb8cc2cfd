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


def stays(found):
    """Push the equilibrium, and see whether the plain iteration comes back at some damping."""
    game, push = found.game, 1e-7 * np.random.default_rng(1).standard_normal(len(found.x))
    for damping in (0, 0.5, 0.8, 0.9, 0.95, 0.98):
        x = found.x + push
        for _ in range(1000):
            x = game.iterate(x, 200, damping)
            if not 1e-8 < np.abs(x - found.x).max() < 1e-2:
                break
        if np.abs(x - found.x).max() < 1e-7:
            return True
    return False


def row(options):
    warnings.simplefilter("ignore")
    games = (LearningGame(progress_ratio=a, forgetting=b, **options) for a in RATIOS for b in RATES)
    solved = [found for game in games if (found := pakes_mcguire(game, progress=False)).converged]
    name = ", ".join(f"{key}={value!r}" for key, value in options.items())
    return f"`{name}`" if name else "Baseline", len(solved), sum(not stays(x) for x in solved)


if __name__ == "__main__":
    rows = Parallel(n_jobs=-1)(map(delayed(row), VARIANTS))
    print_table(["Variant", f"Solved, of {len(RATIOS) * len(RATES)}", "Left after a push"], rows)
