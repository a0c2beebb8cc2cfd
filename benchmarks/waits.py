"""Draws, groups, large entry games and a first compile, beside the release in one run."""

import os
import sys
from itertools import chain

import numpy as np

from benchmarks.measure import beside_release, in_fresh_process, print_table

PRELUDE = """
import os, time, warnings
import numpy as np, pandas as pd, prodfn as pf
warnings.simplefilter("ignore")
JOBS = 1
def seconds(job, clock=time.process_time):
    start = clock()
    job()
    return clock() - start
plants = pd.read_csv(os.environ["PRODFN_REFERENCE_DATA"] + "/colombian.csv")
panel, spec = pf.Panel(plants, firm="id", time="year"), dict(output="RGO", free="L", state="K")
"""
DRAWS = """
model = pf.{}
def fit(reps):
    return model.fit(se="bootstrap", reps=reps, progress=False, n_jobs=JOBS)
fit(100 * JOBS - 98)
reps = 202 * JOBS if hasattr(pf, "Accounts") else 14
print((seconds(lambda: fit(reps)) - seconds(lambda: fit(2))) / (reps - 2))
print(*fit(6).draws.to_numpy().ravel())
"""
MODELS = {
    "ACF with `exit=True`": 'ACF(panel, **spec, proxy="RI", exit=True)',
    "Wooldridge": 'Wooldridge(panel, **spec, proxy="RI")',
    "Blundell-Bond": "BlundellBond(panel, **spec)",
    "GNR": 'GNR(panel, output="RGO", flexible="RI", state=["L", "K"], share="share")',
}
GROUPS = """
frame = pf.simulate.acf_panel(design=2, firms=12_000).reset_index()
frame["group"] = (frame["firm"] - 1) // 24
own = dict(output="y", free="l", state="k", proxy="m", progress=False, n_jobs=JOBS)
own |= dict(fit={"checks": False}) if hasattr(pf, "Accounts") else {}
panel = pf.Panel(frame, firm="firm", time="year")
def fit():
    return pf.fit_by_group(pf.LevinsohnPetrin, panel, by="group", **own)
found = fit()
print(seconds(fit), *found.params.to_numpy().ravel(), *found.std_errors.to_numpy().ravel())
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
print(*found[0].x[::997], *found[1].params, *found[1].std_errors)
"""
PEAK = """
with open("/proc/self/status", encoding="ascii") as status:
    print(next(int(x.split()[1]) for x in status if "VmHWM" in x) / 1e6)
"""
BASELINE = """
from prodfn.equilibrium import LearningGame, homotopy, pakes_mcguire
def game(rate):
    return LearningGame(progress_ratio=0.85, forgetting=rate)
for rate in (0, 0.027, 0.08):
    print(np.median([seconds(lambda: pakes_mcguire(game(rate))) for _ in range(200)]))
print(np.median([seconds(lambda: homotopy(game(0), "forgetting", stop=1)) for _ in range(5)]))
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
    pf.LabourAugmenting(
        pf.simulate.labour_augmenting_panel(), output="y", labour="l", materials="m", state="k",
        wage_bill="wages", materials_bill="materials", instruments=["w", pf.Lag("w")],
    ),
):
    model.fit()
    def fit(reps):
        model.fit(se="bootstrap", reps=reps, progress=False, checks=False)
    draw = (seconds(lambda: fit(102)) - seconds(lambda: fit(2))) / 100
    print(draw / np.median([seconds(model.fit) for _ in range(5)]))
"""


def compared(names, code, rounds=1):
    """Give today's times. Those of the release go beside the table, and not into the manual.

    The code prints a time for each name, and then results, which must not have moved.
    """
    then, now = beside_release(code, rounds=rounds)
    if len(now) > len(names):
        # A draw that failed at the release has no result to keep. One that fails today must show.
        moves = np.where(np.isnan(then), 0, abs(then - now))[len(names) :]
        print(f"Results moved by {moves.max():.0e}", file=sys.stderr)
    for name, before, after in zip(names, then, now, strict=False):
        print(
            f"{name}: {before:.3g} s at the release, {before / after:.2f}× today's", file=sys.stderr
        )
        yield name, f"{after:.3g} s"


def on_two_cores(code, threads=1):
    """Return wall times, with `n_jobs=2` where there is work to split, or else with two threads."""
    limits = "".join(f"os.environ['{x}_NUM_THREADS'] = '{threads}'\n" for x in ("OMP", "OPENBLAS"))
    prelude = PRELUDE.replace("time.process_time", "time.perf_counter").replace(
        "JOBS = 1", "JOBS = 2"
    )
    return [f"{x:.3g} s" for x in in_fresh_process(f"import os\n{limits}{prelude}{code}")]


def rows_of(names, code, rounds=1, threads=1):
    times = on_two_cores(code, threads)
    yield from (
        (*row, two)
        for row, two in zip(compared(names, PRELUDE + code, rounds), times, strict=False)
    )


def long_rows():
    yield from rows_of(["LP for 500 groups of 240 rows, without checks"], GROUPS, rounds=5)
    names = ["Nine firms' entry game: solving", "Its EPL, with errors"]
    yield from rows_of(names, ENTRY.format(9), rounds=2, threads=2)
    solving, fitting, *_, peak = in_fresh_process(PRELUDE + ENTRY.format(12) + PEAK)
    yield "Twelve firms' entry game: solving", f"{solving:.0f} s", ""
    yield "Its EPL, with errors", f"{fitting:.0f} s, {peak:.1f} GB", ""
    yield (*next(compared(["The first learning-game solve, with an empty cache"], COLD, 2)), "")


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    draws = (rows_of([f"A draw of {name}"], DRAWS.format(x), 2) for name, x in MODELS.items())
    print_table(["Work", "CPU time", "On two cores"], chain(*draws, long_rows()))
    names = (
        "Quasi-differences",
        "Robinson",
        "Dynamic Wooldridge",
        "ACF with `memory=True`",
        "Labour-augmenting",
    )
    shares = (f"{x:.2f}" for x in in_fresh_process(PRELUDE + NEWER))
    print_table(
        ["Estimator", "A draw, as a share of the default fit"], zip(names, shares, strict=True)
    )
    calls = [f"Pakes-McGuire, δ = {rate}" for rate in (0, 0.027, 0.08)]
    list(compared([*calls, "The baseline path"], PRELUDE + BASELINE, rounds=5))
