"""The appendix's critical forgetting rates beside ours, and the most equilibria that we find."""

import warnings

import numpy as np

from benchmarks.measure import print_table
from prodfn.core.jobs.parallel import stream
from prodfn.equilibrium import LearningGame, critical_forgetting, find_equilibria, homotopy

RATIOS = (0.95, 0.85, 0.75, 0.65, 0.55, 0.35, 0.15, 0.05)
# Tables A1 and A2 of Besanko, Doraszelski, Kryukov and Satterthwaite (2007), in hundredths.
PUBLISHED = {
    ("differentiation", 0.2): (65, 88, 91, 96, 98, 99, 99, 100),
    ("differentiation", 1): (57, 60, 62, 71, 78, 81, 88, 90),
    ("differentiation", 2): (56, 57, 60, 61, 63, 69, 73, 76),
    ("differentiation", 10): (55, 55, 56, 56, 57, 57, 58, 59),
    ("outside_good", None): (55, 60, 62, 71, 78, 81, 88, 90),
    ("outside_good", 0): (17, 38, 56, 67, 74, 83, 86, 88),
    ("outside_good", 3): (1, 8, 23, 39, 53, 71, 81, 83),
    ("outside_good", 5): (0, 1, 6, 15, 29, 49, 67, 68),
    ("outside_good", 10): (0, 0, 0, 0, 1, 1, 2, 3),
}
VARIANTS = {
    "outside_good=0": {"outside_good": 0},
    "constant_forgetting": {"constant_forgetting": True},
}


def critical_row(key):
    cells = []
    for ratio, published in zip(RATIOS, PUBLISHED[key], strict=True):
        ours = critical_forgetting(LearningGame(progress_ratio=ratio, forgetting=0, **dict([key])))
        flag = "*" if abs(ours - published / 100) > 0.03 else ""
        cells.append(f"{ours:.2f} ({published / 100:.2f}){flag}")
    return "{}={}".format(*key), *cells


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
    rows = stream(critical_row, list(PUBLISHED), n_jobs=-1, progress=False)
    print_table(["ρ", *RATIOS], rows)
    rows = stream(most_equilibria, list(VARIANTS), n_jobs=-1, progress=False)
    print_table(["Variant", "Most equilibria", "At (ρ, δ)", "Largest residual"], rows)
