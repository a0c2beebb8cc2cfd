"""Whether each estimator recovers the ladder game's costs, and how long it takes."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.measure import print_table, timed
from prodfn.equilibrium import LadderGame, pakes_mcguire
from prodfn.structural import LadderProblem

PANELS, NAMES = 100, ["investment_cost", "salvage", "setup_cost"]
TRUTH = LadderGame(
    firms=3, rungs=7, discount=0.9, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10
)
FEW_PANELS = 200
GUESS = {"investment_cost": 3.0, "salvage": 1.0, "setup_cost": 1.0}
RUNS = (("forward", 400), ("forward", 60), ("moments", 400), ("laplace", 400))


def problem(found, industries, seed):
    data = found.simulate(20, industries=industries, start="limit", seed=seed, investment_error=0.3)
    return LadderProblem(data, found.game.replace(**GUESS))


def trial(found, method, industries, seed):
    warnings.simplefilter("ignore")
    own = problem(found, industries, seed)
    seconds, fit = timed(lambda: own.fit(method, reps=100, draws=800, progress=False), 1)
    table, truth = fit.tidy(0.9), np.array([getattr(TRUTH, name) for name in NAMES])
    covers = (table["lower"] < truth) & (truth < table["upper"])
    doubts = [x for x in fit.warnings if "Take more draws" not in str(x)]
    return [*(fit.params / truth - 1), *covers, bool(doubts), seconds]


def row(method, industries):
    calls = (delayed(trial)(pakes_mcguire(TRUTH), method, industries, k) for k in range(PANELS))
    means = np.nanmean(Parallel(n_jobs=-1)(calls), axis=0)
    cells = (f"{bias:+.1%}; {covered:.0%}" for bias, covered in means[:6].reshape(2, 3).T)
    return method, industries, *cells, f"{means[6]:.0%}", f"{means[7]:.1f} s"


def few_trial(found, cluster, seed):
    warnings.simplefilter("ignore")
    fit = problem(found, 30, seed).fit("moments", cluster=cluster, progress=False)
    table, truth = fit.tidy(), np.array([getattr(TRUTH, name) for name in NAMES])
    covers = (table["lower"] < truth) & (truth < table["upper"])
    return [*covers, fit.moment_results.j_test.pvalue < 0.05]


def few_row(cluster):
    calls = (delayed(few_trial)(pakes_mcguire(TRUTH), cluster, k) for k in range(FEW_PANELS))
    return f"`{cluster!r}`", *(f"{x:.1%}" for x in np.mean(Parallel(n_jobs=-1)(calls), axis=0))


def speed_row(firms, rungs):
    found = pakes_mcguire(TRUTH.replace(firms=firms, rungs=rungs), progress=False)
    seconds = timed(problem(found, 400, 0).fit, 1)[0]
    return firms, rungs, f"{len(found.limiting_distribution):,}", f"{seconds:.1f} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Method", "Industries", *(f"`{x}`: bias; covered" for x in NAMES), "Warned", "Time"]
    print_table(header, (row(*each) for each in RUNS))
    header = ["30 industries: `cluster`", *(f"`{x}` covered" for x in NAMES), "J rejects at 5%"]
    print_table(header, map(few_row, (None, "industry")))
    rows = (speed_row(*each) for each in ((3, 12), (3, 60), (5, 12), (5, 19)))
    print_table(["Firms", "Rungs", "States", "Forward simulation, with 200 draws"], rows)
