"""Whole paths of the appendix's variants, and of a user's copy, beside the baseline path."""

from functools import partial

import numpy as np

from benchmarks.measure import print_table, timed
from examples.own_learning_game import Learning
from prodfn.equilibrium import LearningGame, homotopy

BASELINE = LearningGame(progress_ratio=0.85, forgetting=0.0)
VARIANTS = {
    **{f"σ = {x}": BASELINE.replace(differentiation=x) for x in (0.2, 2, 10)},
    **{f"Outside good {x}": BASELINE.replace(outside_good=x) for x in (0, 3, 5, 10)},
    "Choke price": BASELINE.replace(demand="linear"),
    "Bottomless learning": BASELINE.replace(floor=30),
    "Constant forgetting": BASELINE.replace(constant_forgetting=True),
    "Constant marginal cost": BASELINE.replace(progress_ratio=1.0),
    "Entry and exit": BASELINE.replace(entry_exit=True, outside_good=0.0),
    "The baseline in plain NumPy, as a user's game": Learning(),
}
follow = partial(homotopy, parameter="forgetting", stop=1.0, progress=False)


def row(name, game):
    """Alternate the two paths, so that drift in the machine cancels."""
    size, ratios = len(game.initial_guess()), []
    follow(game.replace(states=9), stop=0.001)  # loads the kernels
    for _ in range(3):
        (base, baseline), (seconds, path) = (timed(partial(follow, g), 1) for g in (BASELINE, game))
        ratios.append(seconds / size / (base / len(BASELINE.initial_guess())))
    ratio, steps = np.median(ratios), len(path) / len(baseline)
    shape = f"{size:,}", f"{len(path):,}", len(path.folds)
    return name, *shape, f"{seconds:.2f} s", f"{ratio:.1f}×", f"{ratio / steps:.1f}×"


if __name__ == "__main__":
    header = ["δ from 0 to 1", "Unknowns", "Points", "Turning points", "Time"]
    header += ["Per unknown, beside the baseline", "Per unknown and point"]
    print_table(header, (row(*each) for each in {"Baseline": BASELINE, **VARIANTS}.items()))
