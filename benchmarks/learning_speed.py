"""The solvers of the learning game beside plain versions, and on larger games."""

from functools import partial

import numpy as np

from benchmarks.measure import in_fresh_process, print_table, timed
from benchmarks.plain.learning import PlainGame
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


def against_plain():
    plain = PlainGame(0.85)
    ours, path = timed(lambda: follow(GAME, start=0, stop=1))
    theirs, deltas = timed(plain.track, repeats=1)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(deltas))))
    detail = f"{len(path)} and {len(deltas)} points; {len(path.folds)} and {turns} turns"
    yield "The whole path", f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}×", detail
    for delta, polish in ((0.0, True), (0.027, True), (0.08, True), (0.08, False)):
        ours, found = timed(partial(solve, GAME.replace(forgetting=delta), polish=polish), 15)
        theirs, (x, iterations) = timed(partial(plain.iterate, delta))
        task = f"Pakes-McGuire, δ = {delta}" + ("" if polish else ", no polish")
        detail = (
            f"{found.iterations} and {iterations:,} iterations; gap {abs(x - found.x).max():.0e}"
        )
        yield (
            task,
            f"{1e3 * ours:.1f} ms",
            f"{1e3 * theirs:.0f} ms",
            f"{theirs / ours:.1f}×",
            detail,
        )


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
    print_table(["Task", "prodfn", "Plain", "Ratio", "Ours and the plain one"], against_plain())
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
