"""The solvers of the learning game on larger games."""

from functools import partial

from benchmarks.measure import in_fresh_process, print_table, timed
from prodfn.equilibrium import LearningGame, find_equilibria, homotopy, pakes_mcguire

GAME = LearningGame(progress_ratio=0.85, forgetting=0.08)
SECOND_PROCESS = """
import time
start = time.perf_counter()
from prodfn.equilibrium import LearningGame, pakes_mcguire
pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.08))
print(time.perf_counter() - start)
"""
solve = partial(pakes_mcguire, progress=False)
follow = partial(homotopy, parameter="forgetting", progress=False)


def growth():
    entry = {"entry_exit": True, "outside_good": 0.0}
    for changes in ({}, {"states": 50}, {"states": 100}, entry, {"firms": 3}, entry | {"firms": 3}):
        game = GAME.replace(forgetting=0.1, **changes)
        seconds, found = timed(partial(solve, game), repeats=3 if game.firms == 2 else 1)
        row = [game.firms, game.states, "yes" if game.entry_exit else "no", f"{len(found.x):,}"]
        row.append(f"{seconds:.3f} s" if found.converged else "no convergence")
        stretch = partial(follow, game, stop=0.2, initial=found)
        row.append(f"{timed(stretch, 1)[0]:.1f} s" if game.firms == 2 else "")
        yield row


if __name__ == "__main__":
    solve(GAME.replace(entry_exit=True, outside_good=0.0, states=5))  # loads the kernels
    header = [
        "Firms",
        "M",
        "Entry and exit",
        "Unknowns",
        "Pakes-McGuire",
        "Path from δ = 0.1 to 0.2",
    ]
    print_table(header, growth())
    search = partial(find_equilibria, GAME.replace(forgetting=0.025), progress=False)
    whole, quick = (timed(partial(search, nearby=x), 1)[0] for x in (True, False))
    print(
        f"find_equilibria at δ = 0.025 takes {whole:.1f} s, or {quick:.1f} s with `nearby=False`."
    )
    print(f"A new process imports and solves in {in_fresh_process(SECOND_PROCESS)[0]:.1f} s.")
