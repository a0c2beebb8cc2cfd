"""The ladder game's time and memory, beside a user's own program."""

from benchmarks.measure import in_fresh_process, print_table, timed
from benchmarks.plain.ladder import PlainLadder
from prodfn.equilibrium import LadderGame, pakes_mcguire

SOLVE = """
import os, resource, time
os.environ["OMP_NUM_THREADS"] = "2"
from prodfn.equilibrium import LadderGame, pakes_mcguire
pakes_mcguire(LadderGame(rungs=5)).statistics()
start, cpu = time.perf_counter(), time.process_time()
found = pakes_mcguire(LadderGame(firms={}), progress=False)
solved, cpu = time.perf_counter(), time.process_time() - cpu
assert found.converged and found.statistics()["firms"] > 1
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(len(found.limiting_distribution), cpu, solved - start, time.perf_counter() - solved, peak)
"""


def row(firms):
    states, *seconds, peak = in_fresh_process(SOLVE.format(firms))
    return firms, f"{states:,.0f}", *(f"{x:.2f} s" for x in seconds), f"{peak:.1f} GB"


if __name__ == "__main__":
    header = ["Firms", "States", "CPU time", "On two cores", "The long run", "Peak memory"]
    print_table(header, map(row, range(2, 8)))
    for game in (LadderGame(), PlainLadder(2)):
        pakes_mcguire(game, progress=False)
    ours, found = timed(lambda: pakes_mcguire(LadderGame(firms=5), progress=False), 1)
    theirs, plain = timed(lambda: pakes_mcguire(PlainLadder(5), polish=False, progress=False), 1)
    assert abs(found.x.sum() / plain.x.sum() - 1) < 1e-9
    cells = "Five firms", f"{ours:.1f} s", f"{theirs:.0f} s", f"{theirs / ours:.1f}×"
    print_table(["CPU time", "`LadderGame`", "A user's compiled loop", "Ratio"], [cells])
