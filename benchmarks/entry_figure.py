"""Redraw the appendix's Figure A20, and show why its hardest paths, and others, do not finish."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed

from benchmarks.measure import print_table, timed
from prodfn.equilibrium import LearningGame, homotopy

RATIOS, STATES = (0.95, 0.85, 0.75, 0.65, 0.55, 0.35, 0.15, 0.05), (90, 100)
FILE = Path(__file__).parent.parent / "docs" / "figures" / "entry-and-exit.png"


def both_ways(game, steps):
    """Follow δ up from 0 and, if that path does not arrive, down from 1 as well."""
    warnings.simplefilter("ignore")
    paths = []
    for start in (0.0, 1.0):
        way = {"start": start, "stop": 1 - start, "max_steps": steps, "progress": False}
        paths.append(homotopy(game, "forgetting", **way))
        if paths[-1].converged:
            break
    return paths


def amplification(found):
    """Return how far x moves for errors of one in the equations, of random signs."""
    errors = np.random.default_rng(0).choice([-1.0, 1.0], len(found.x))
    return np.abs(found.game.factorize(found.x.copy()).solve(errors)).max()


def unfinished(paths):
    """Return the range of δ in which two loose ends lie, and in which curves may be missing."""
    if paths[-1].converged:
        return None
    return 0.0, max(paths[0].values.max(), paths[1].values[len(paths[1]) // 2 :].max())


def describe(game, steps, *statistics):
    seconds, paths = timed(lambda: both_ways(game, steps), 1)
    tables = [
        path.table(amplification, *statistics, points=500 if statistics else 60, progress=False)
        for path in paths
    ]
    gap = unfinished(paths)
    cells = [
        " and ".join(path.ending for path in paths),
        f"{sum(map(len, paths)):,}",
        sum(len(path.folds) for path in paths),
        f"{max(table.loc[~table['fold'], 'amplification'].max() for table in tables):.0e}",
        "" if gap is None else f"δ < {gap[1]:.3f}",
        f"{seconds:.0f} s",
    ]
    return cells, tables, gap


def draw(found):
    figure, panels = plt.subplots(
        4, 2, figsize=(8, 9), sharex=True, sharey=True, layout="constrained"
    )
    for ax, ratio, (_, tables, gap) in zip(panels.flat, RATIOS, found, strict=True):
        for table in tables:
            ax.plot(table["forgetting"], table["max_herfindahl"], "C1--", linewidth=0.8)
            ax.plot(table["forgetting"], table["limiting_herfindahl"], "C0", linewidth=0.8)
        if gap:
            ax.axvspan(*gap, color="0.88", linewidth=0)
        ax.set_xscale("symlog", linthresh=0.1, linscale=1.5)
        ax.set_xticks([0, 0.05, 0.1, 0.3, 1], ["0", "0.05", "0.1", "0.3", "1"])
        ax.set(title=f"ρ = {ratio}", xlim=(0, 1))
    keys = [*ax.lines[:2], plt.Rectangle((0, 0), 1, 1, color="0.88")]
    labels = ["Largest", "Limiting", "Path unfinished: curves are missing"]
    figure.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Forgetting rate δ")
    figure.supylabel("Expected Herfindahl index")
    FILE.parent.mkdir(exist_ok=True)
    figure.savefig(FILE, dpi=100)


if __name__ == "__main__":
    base = LearningGame(progress_ratio=0.85, forgetting=0.0)
    entry = base.replace(entry_exit=True, outside_good=0)
    indices = "limiting_herfindahl", "max_herfindahl"
    jobs = {f"ρ = {x}": (entry.replace(progress_ratio=x), 15_000, *indices) for x in RATIOS}
    jobs |= {f"{x} states, no entry": (base.replace(states=x), 2000) for x in STATES}
    found = Parallel(n_jobs=-1)(delayed(describe)(*job) for job in jobs.values())
    draw(found[: len(RATIOS)])
    header = ["Game", "`ending` from δ = 0, and from 1", "Points", "Turning points"]
    header += ["Largest amplification", "Unfinished", "Time"]
    print_table(header, ([name, *each[0]] for name, each in zip(jobs, found, strict=True)))
