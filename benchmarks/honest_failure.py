"""How often an interval misses in silence, and a sound fit warns, down to weak identification."""

import warnings

import numpy as np
import pandas as pd
import statspai
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import print_table
from tests.families import FAMILIES, SPEC, TRUTH, model_of

METHODS = (pf.ACF, pf.OlleyPakes, pf.Wooldridge)
PANELS = 100  # for each design; the thresholds were chosen on seeds from 10,000
PEER_PANELS, PEER_DRAWS = 10, 20
SOUND_ERROR, SOUND_COVERAGE = 0.05, 0.9


def ours(method, design, seeds):
    warnings.simplefilter("ignore")
    fits = [model_of(method, seed, design).fit() for seed in seeds]
    errors = np.array([fit.params for fit in fits]) - TRUTH
    misses = ~(np.abs(errors) <= 1.96 * np.array([fit.std_errors for fit in fits]))
    warned = np.array([bool(fit.warnings) for fit in fits])
    is_sound = (np.sqrt(np.mean(errors**2, axis=0)) < SOUND_ERROR).all()
    is_sound &= (1 - misses.mean(axis=0) >= SOUND_COVERAGE).all()
    silent = (misses & ~warned[:, None]).mean(axis=0)
    return *silent, warned.mean(), warned.mean() if is_sound else np.nan


def theirs(design, seeds):
    """Return the share of statspai's ACF intervals that miss in silence, and of fits that warn."""
    silent = []
    for seed in seeds:
        model = model_of(pf.ACF, seed, design)
        frame = pd.DataFrame({name: model.sample[name] for name in "ylkm"})
        frame = frame.assign(firm=model.sample.firm, year=model.sample.time)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = statspai.ackerberg_caves_frazer(
                frame, **SPEC, panel_id="firm", time="year", boot_reps=PEER_DRAWS, seed=0
            )
        estimates, errors = (np.array([x["l"], x["k"]]) for x in (fit.params, fit.std_errors))
        silent.append([*(np.abs(estimates - TRUTH) > 1.96 * errors) & (not said), bool(said)])
    return np.mean(silent, axis=0)


def main():
    warnings.simplefilter("ignore")
    designs = [(family, design) for family, each in FAMILIES.items() for design in each]
    seeds = [range(i * PANELS, (i + 1) * PANELS) for i in range(len(designs))]
    families, run = [family for family, _ in designs], Parallel(2)
    columns, totals = {}, []
    for method in METHODS:
        jobs = (delayed(ours)(method, d, s) for (_, d), s in zip(designs, seeds, strict=True))
        found = pd.DataFrame(run(jobs), families, ["l", "k", "warned", "alarms"])
        by_family = found.groupby(level=0, sort=False).mean()
        columns[f"{method.__name__}: silent"] = by_family[["l", "k"]].max(axis=1)
        columns[f"{method.__name__}: alarms"] = by_family["alarms"]
        alarms = found["alarms"].dropna()
        shares = (f"{x:.1%}" for x in (alarms.mean(), alarms.max()))
        totals.append((method.__name__, len(alarms), *shares))
    jobs = (delayed(theirs)(d, s[:PEER_PANELS]) for (_, d), s in zip(designs, seeds, strict=True))
    peer = pd.DataFrame(run(jobs), families).groupby(level=0, sort=False).mean()
    columns |= {"statspai ACF: silent": peer[[0, 1]].max(axis=1), "statspai ACF: warns": peer[2]}
    table = pd.DataFrame(columns)
    rows = [
        (family, *("none sound" if np.isnan(x) else f"{x:.1%}" for x in row))
        for family, row in table.iterrows()
    ]
    print_table(["Family", *table.columns], rows)
    header = ["Sound designs", "False alarms", "In the worst design"]
    print_table(["Estimator", *header], totals)


if __name__ == "__main__":
    main()
