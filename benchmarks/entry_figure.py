"""Redraw the appendix's Figure A20: concentration in the learning game with entry and exit."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from joblib import Parallel, delayed

from benchmarks.measure import print_table, timed
from prodfn.equilibrium import LearningGame, homotopy

RATIOS = (0.95, 0.85, 0.75, 0.65, 0.55, 0.35, 0.15, 0.05)
FILE = Path(__file__).parent.parent / "docs" / "figures" / "entry-and-exit.png"


def curves(ratio):
    """Follow δ up from 0 and, if that path is lost, down from 1 as well."""
    game = LearningGame(progress_ratio=ratio, forgetting=0.0, entry_exit=True, outside_good=0)
    warnings.simplefilter("ignore")
    paths = []
    for start in (0.0, 1.0):
        paths.append(
            homotopy(
                game, "forgetting", start=start, stop=1 - start, max_steps=6000, progress=False
            )
        )
        if paths[-1].converged:
            break
    statistics = "limiting_herfindahl", "max_herfindahl"
    tables = [path.table(*statistics, points=500, progress=False) for path in paths]
    return tables, sum(len(path.folds) for path in paths), [path.ending for path in paths]


if __name__ == "__main__":
    found = Parallel(n_jobs=-1)(delayed(timed)(lambda x=x: curves(x), 1) for x in RATIOS)
    figure, panels = plt.subplots(
        4, 2, figsize=(8, 9), sharex=True, sharey=True, layout="constrained"
    )
    for ax, ratio, (_, (tables, _, _)) in zip(panels.flat, RATIOS, found, strict=True):
        for table in tables:
            ax.plot(table["forgetting"], table["max_herfindahl"], "C1--", linewidth=0.8)
            ax.plot(table["forgetting"], table["limiting_herfindahl"], "C0", linewidth=0.8)
        ax.set_xscale("symlog", linthresh=0.1, linscale=1.5)
        ax.set_xticks([0, 0.05, 0.1, 0.3, 1], ["0", "0.05", "0.1", "0.3", "1"])
        ax.set(title=f"ρ = {ratio}", xlim=(0, 1))
    figure.legend(["Largest", "Limiting"], loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("Forgetting rate δ")
    figure.supylabel("Expected Herfindahl index")
    FILE.parent.mkdir(exist_ok=True)
    figure.savefig(FILE, dpi=100)
    rows = (
        (ratio, folds, " and ".join(endings), f"{seconds:.0f} s")
        for ratio, (seconds, (_, folds, endings)) in zip(RATIOS, found, strict=True)
    )
    print_table(["ρ", "Turning points", "`ending` from δ = 0, and from 1", "Time"], rows)
