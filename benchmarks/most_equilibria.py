"""The most equilibria that we find in two variants of the learning game."""

import warnings

import numpy as np

from benchmarks.measure import print_table
from prodfn.core.jobs.parallel import stream
from prodfn.equilibrium import LearningGame, find_equilibria, homotopy

VARIANTS = {
    "outside_good=0": {"outside_good": 0},
    "constant_forgetting": {"constant_forgetting": True},
}


def most_equilibria(name):
    """Find where main paths fold most, and search further from the best places."""
    warnings.simplefilter("ignore")
    places = []
    for ratio in np.round(np.arange(0.05, 1, 0.05), 2):
        game = LearningGame(progress_ratio=ratio, forgetting=0, **VARIANTS[name])
        path = homotopy(game, "forgetting", stop=1, progress=False)
        folds = np.sort(path.folds)
        middles = (folds[1:] + folds[:-1]) / 2
        counts = [np.count_nonzero(np.diff(path.values > delta)) for delta in middles]
        if counts:
            places.append((max(counts), game.replace(forgetting=middles[np.argmax(counts)])))
    places.sort(key=lambda place: -place[0])
    found = max(
        (find_equilibria(game, nearby=False, progress=False) for _, game in places[:6]), key=len
    )
    game, worst = found[0].game, max(each.residual for each in found)
    return name, len(found), f"{game.progress_ratio:g}, {game.forgetting:.6f}", f"{worst:.0e}"


if __name__ == "__main__":
    rows = stream(most_equilibria, list(VARIANTS), n_jobs=-1, progress=False)
    print_table(["Variant", "Most equilibria", "At (ρ, δ)", "Largest residual"], rows)
