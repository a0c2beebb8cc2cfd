"""Recover the R&D industry's parameters and policy effects from observed columns alone."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import print_table
from prodfn.structural import RDProblem
from tests.structural import designs

PANELS, REPS, DRAWS, RUNGS = 40, 100, 19, 10
SETTINGS = {"noise 0.01": 0.01, "noise 0.05": 0.05, "whole chain": None}
EFFECTS = ["productivity", "rd_intensity"]


def judged(problem, truth, seed):
    results = problem.fit(reps=REPS, seed=seed, progress=False)
    options = {"relative": True, "draws": DRAWS, "progress": False}
    table = results.counterfactuals(designs.lower_markup, **options).loc["lower markup"]
    effects = table.loc[EFFECTS, ["change", "change_lower", "change_upper"]].to_numpy()
    estimate, lower, upper = np.vstack([np.c_[results.params, results.conf_int(0.9)], effects]).T
    facts = {"rejects": results.estimates.j_test.pvalue < 0.05, "rungs": len(results.ladder.grid)}
    covers = truth.between(lower, upper)
    return pd.concat({"bias": estimate / truth - 1, "covers": covers, "fit": pd.Series(facts)})


def one_panel(equilibrium, truth, noise, seed):
    """SensitivityCheck the fit on the true number of rungs, and on the chosen one."""
    warnings.simplefilter("ignore")
    try:
        if noise is None:
            frame = designs.raw_panel(equilibrium, seed)
            source = {"first_stage": pf.Revenue(frame, **designs.FIRST).fit()}
        else:
            frame = designs.measured_panel(equilibrium, noise, seed)
            source = {"productivity": "productivity"}
        chosen = judged(RDProblem(frame, **source, **designs.COLUMNS), truth, seed)
        if chosen["fit", "rungs"] == RUNGS:
            return chosen, chosen
        return judged(
            RDProblem(frame, **source, **designs.COLUMNS, rungs=RUNGS), truth, seed
        ), chosen
    except pf.EstimationError:
        return None


def cells(means, names):
    return [f"{means['bias', name]:+.1%}, {means['covers', name]:.2f}" for name in names]


def main():
    parameters, effects = [], []
    for name, (label, noise) in product(designs.INDUSTRIES, SETTINGS.items()):
        equilibrium = designs.truth(name)
        values = designs.parameters_of(equilibrium)
        truth = pd.concat([values, designs.true_effects(equilibrium)[EFFECTS]])
        jobs = (delayed(one_panel)(equilibrium, truth, noise, seed) for seed in range(PANELS))
        found = [pair for pair in Parallel(-1)(jobs) if pair is not None]
        known, chosen = (pd.DataFrame(fits).astype(float) for fits in zip(*found, strict=True))
        means, free = known.mean(), chosen.mean()
        rejects = f"{means['fit', 'rejects']:.2f}"
        parameters.append((name, label, *cells(means, values.index), rejects, PANELS - len(found)))
        rungs = sorted(chosen["fit", "rungs"].value_counts().items())
        counts = ", ".join(f"{number:.0f} in {times}" for number, times in rungs)
        ends = [counts, *cells(free, EFFECTS), f"{free['fit', 'rejects']:.2f}"]
        effects.append((name, label, *cells(means, EFFECTS), *ends))
    header = ["Industry", "Data"]
    print_table([*header, *values.index, "J rejects at 5%", "Failed"], parameters)
    shown = ["Productivity", "R&D intensity"]
    columns = (
        [f"{x}, ten rungs" for x in shown] + ["Rungs chosen"] + [f"{x}, chosen" for x in shown]
    )
    print_table([*header, *columns, "J rejects, chosen"], effects)


if __name__ == "__main__":
    main()
