"""Draws, groups, large entry games and a first compile, beside the release in one run."""

import os
import sys

from benchmarks.measure import beside_release, in_fresh_process, print_table

PRELUDE = """
import os, time, warnings
import numpy as np, pandas as pd, prodfn as pf
warnings.simplefilter("ignore")
def seconds(job, clock=time.process_time):
    start = clock()
    job()
    return clock() - start
plants = pd.read_csv(os.environ["PRODFN_REFERENCE_DATA"] + "/colombian.csv")
panel, spec = pf.Panel(plants, firm="id", time="year"), dict(output="RGO", free="L", state="K")
"""
DRAWS = """
model = pf.{}
def fit(reps, **options):
    model.fit(se="bootstrap", reps=reps, progress=False, **options)
fit(2)
reps = 202 if hasattr(pf, "Accounts") else 14
print((seconds(lambda: fit(reps)) - seconds(lambda: fit(2))) / (reps - 2))
"""
MODELS = {
    "ACF with `exit=True`": 'ACF(panel, **spec, proxy="RI", exit=True)',
    "Wooldridge": 'Wooldridge(panel, **spec, proxy="RI")',
    "Blundell-Bond": "BlundellBond(panel, **spec)",
    "GNR": 'GNR(panel, output="RGO", flexible="RI", state=["L", "K"], share="share")',
}
TWO_CORES = """
model = pf.{}
def fit(reps):
    model.fit(se="bootstrap", reps=reps, progress=False, n_jobs=2, checks=False)
fit(100)
print(seconds(lambda: fit(400), time.perf_counter) / 400)
"""
GROUPS = """
frame = pf.simulate.acf_panel(design=2, firms=12_000).reset_index()
frame["group"] = (frame["firm"] - 1) // 24
own = dict(output="y", free="l", state="k", proxy="m", progress=False)
own |= dict(fit={"checks": False}) if hasattr(pf, "Accounts") else {}
panel = pf.Panel(frame, firm="firm", time="year")
print(seconds(lambda: pf.fit_by_group(pf.LevinsohnPetrin, panel, by="group", **own)))
"""
ENTRY = """
from prodfn.equilibrium import EntryGame, pakes_mcguire
from prodfn.structural import EntryProblem
moves, firms, found = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1)), {}, []
game = EntryGame(fixed_profit=np.linspace(-1.9, -1.5, firms), size=1, competition=1, entry_cost=1,
                 sizes=range(1, 6), size_moves=moves + np.diag(1 - moves.sum(axis=1)))
print(seconds(lambda: found.append(pakes_mcguire(game, progress=False))))
data = found[0].simulate(10, industries=2000, start=np.full(5 * 2**firms, 0.2 / 2**firms))
problem = EntryProblem(data, market="industry", time="period", size="size", discount=0.95,
                       active=[f"action_{{i}}" for i in range(firms)])
print(seconds(lambda: found.append(problem.fit())))
assert found[1].converged
"""
COLD = """
import os, tempfile, time
with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
    from prodfn.equilibrium import LearningGame, pakes_mcguire
    start = time.process_time()
    pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.027), progress=False)
    print(time.process_time() - start)
"""
NEWER = """
for model in (
    pf.QuasiDifference(panel, **spec),
    pf.Wooldridge(panel, **spec, proxy="RI", variant="robinson"),
    pf.Wooldridge(panel, **spec, proxy="RI", variant="dynamic"),
    pf.ACF(panel, **spec, proxy="RI", memory=True),
):
    model.fit()
    def fit(reps):
        model.fit(se="bootstrap", reps=reps, progress=False, checks=False)
    print((seconds(lambda: fit(42)) - seconds(lambda: fit(2))) / 40 / seconds(model.fit))
"""


def compared(names, code):
    """Give today's times. Those of the release go beside the table, and not into the manual."""
    then, now = beside_release(code, rounds=1)
    for name, before, after in zip(names, then, now, strict=True):
        print(
            f"{name}: {before:.3g} s at the release, {before / after:.1f}× today's", file=sys.stderr
        )
        yield name, f"{after:.3g} s"


def draw_row(name, model):
    ((label, seconds),) = compared([f"A draw of {name}"], PRELUDE + DRAWS.format(model))
    return label, seconds, f"{in_fresh_process(PRELUDE + TWO_CORES.format(model))[0]:.3g} s"


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    print_table(
        ["Colombian plants", "CPU time", "On two cores"], (draw_row(*x) for x in MODELS.items())
    )
    rows = [
        *compared(["LP for 500 groups of 240 rows, without checks"], PRELUDE + GROUPS),
        *compared(
            ["Nine firms' entry game: solving", "Its EPL, with errors"], PRELUDE + ENTRY.format(9)
        ),
        *compared(["The first learning-game solve, with an empty cache"], COLD),
    ]
    print_table(["Work", "CPU time"], rows)
    names = "Quasi-differences", "Robinson", "Dynamic Wooldridge", "ACF with `memory=True`"
    shares = (f"{x:.2f}" for x in in_fresh_process(PRELUDE + NEWER))
    print_table(
        ["Estimator", "A draw, as a share of the default fit"], zip(names, shares, strict=True)
    )
