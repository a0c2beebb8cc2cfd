"""Entry games: the warehouse clubs, coverage at an unstable equilibrium, and speed."""

import warnings
from functools import partial

import numpy as np

from benchmarks.measure import in_fresh_process, print_table, reference_data, timed
from benchmarks.plain.entry import npl
from prodfn.equilibrium import find_equilibria
from prodfn.structural import DiscreteProblem, EntryProblem
from tests.entry_games import CLUB_MOVES, CLUBS, Duopoly

GROWTH = """
import resource, sys, time
from prodfn.equilibrium import pakes_mcguire
from prodfn.structural import EntryProblem
from tests.entry_games import many_firms
game, start = many_firms({firms}), time.process_time()
found = pakes_mcguire(game, progress=False)
solving = time.process_time() - start
data = found.simulate(30, industries=2000).query("period >= 20")
start = time.process_time()
fit = EntryProblem(data, market="industry", time="period", size="size", discount=0.95,
                   active=[f"action_{{i}}" for i in range({firms})]).fit()
fitting = time.process_time() - start
truth = [*game.fixed_profit, game.size, game.competition, game.entry_cost]
miss = abs((fit.params - truth) / fit.std_errors).max()
print(solving, fitting, resource.getrusage(0).ru_maxrss / 1e3, miss)
"""


def clubs():
    data = reference_data("club_stores")
    problem = EntryProblem(data, **CLUBS, size_moves=CLUB_MOVES)
    arrays = [data[CLUBS[role]].to_numpy() for role in ("active", "previous")]
    plain = partial(npl, *arrays, data["pop"].to_numpy() - 1, CLUB_MOVES, 0.95)
    speeds = []
    for method in ("epl", "npl"):
        ratios, bootstrap = (
            [],
            partial(problem.fit, method, se="bootstrap", reps=250, progress=False),
        )
        for _ in range(5):
            theirs, ours = timed(plain)[0], timed(bootstrap, 1)[0]
            slow = timed(partial(plain, by_row=True), 1)[0]
            ratios.append(np.array([slow, theirs]) / (ours / 250))
        once, fit = timed(partial(problem.fit, method))
        pairs = zip(np.median(ratios, axis=0), (slow, theirs), strict=True)
        beside = (f"{ratio:.1f}× ({1e3 * seconds:.0f} ms)" for ratio, seconds in pairs)
        speeds.append([fit.method, f"{1e3 * once:.0f} ms", f"{ours:.2f} s", *beside])
    print_table(["", "A fit", "250 draws", "A draw beside plain NPL on rows", "On counts"], speeds)


def coverage(panels=200):
    game, names = Duopoly(), ["monopoly", "duopoly", "entry_cost"]
    (symmetric,) = (
        x for x in find_equilibria(game, progress=False) if x.index > 0 and x.spectral_radius > 1
    )
    truth, fits = [getattr(game, name) for name in names], {"epl": [], "npl": [], "two_step": []}
    for seed in range(panels):
        data = symmetric.simulate(10, industries=1000, start="limit", seed=seed)
        keys = {"market": "industry", "time": "period", "actions": ["action_0", "action_1"]}
        problem = DiscreteProblem(data, game, **keys, parameters=names)
        for method, found in fits.items():
            found.append(problem.fit(method))
    for found in fits.values():
        tables = np.array([fit.table[["estimate", "lower", "upper"]] for fit in found])
        covers = (tables[..., 1] < truth) & (truth < tables[..., 2])
        cells = zip(tables[..., 0].mean(axis=0), covers.mean(axis=0), strict=True)
        warned = np.mean([bool(fit.warnings) for fit in found])
        yield (
            found[0].method,
            *(f"{mean:.3f} ({share:.1%})" for mean, share in cells),
            f"{warned:.1%}",
        )


def growth():
    for firms in (2, 3, 5, 6, 7, 8):
        solving, fitting, memory, gap = in_fresh_process(GROWTH.format(firms=firms))
        times = f"{solving:.2f} s", f"{fitting:.2f} s"
        yield firms, f"{5 * 2**firms:,}", *times, f"{memory:,.0f} MB", f"{gap:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    clubs()
    print_table(
        ["Mean (coverage)", "monopoly 1.2", "duopoly −1.2", "entry cost 0.2", "Warns"], coverage()
    )
    header = [
        "Firms",
        "States",
        "Solving",
        "EPL with errors",
        "Peak memory",
        "Largest miss, in errors",
    ]
    print_table(header, growth())
