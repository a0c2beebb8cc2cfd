"""The cost of the criterion, MSM beside estimagic, and a fit to the paper's figures."""

import warnings

import estimagic
import numpy as np
import pandas as pd

import prodfn as pf
from benchmarks.measure import print_table, timed
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from prodfn.structural import MSM, RDModel
from prodfn.structural.rd.moments import NAMES

# Xu's (2008) Table 5, and Table 6 with its 90% intervals.
TABLE_5 = [0.13, 0.06, 0.60, 0.17, 0.46, 0.56, 0.33, 0.20, 0.23, 0.21, 0.59, 0.37, 0.18]
TABLE_6 = {
    "rd_cost": (0.2889, 0.2472, 0.3296),
    "spillover": (2.7476, 2.1354, 3.2748),
    "adjustment_cost": (0.0441, 0.0367, 0.0537),
    "max_scrap": (12_999, 10_069, 16_488),
    "setback": (0.4312, 0.3965, 0.4755),
}
XU = pd.Series({name: row[0] for name, row in TABLE_6.items()})
BOUNDS = {
    name: (value / 4, min(4 * value, 0.9) if value < 1 else 4 * value) for name, value in XU.items()
}


def cost(model):
    """Time a run of points around Xu's estimates, such as a chain would propose."""
    shifts = np.exp(0.05 * np.random.default_rng(0).standard_normal((300, len(XU))))
    points, start = [XU * shift for shift in shifts], model.equilibrium(XU)
    model(XU, np.random.default_rng(0))

    def solve(params):
        industry = model.industry.replace(**params)
        return oblivious_equilibrium(industry, entry_rate=model.entry_rate, initial=start)

    warm = timed(lambda: [solve(params) for params in points], 1)[0] / len(points)
    whole = timed(lambda: [model(x, np.random.default_rng(0)) for x in points], 1)[0] / len(points)
    rows = [
        ("A warm solve", warm),
        ("One criterion", whole),
        ("Two solves and 10 ms", 2 * warm + 0.01),
    ]
    print_table(["Task", "Time"], [(task, f"{1e3 * seconds:.1f} ms") for task, seconds in rows])


def against_estimagic(model, moments, variance):
    ours = MSM(
        model, moments=moments, moments_cov=variance, bounds=BOUNDS, weighting="diagonal"
    ).fit(progress=False)
    rows, calls = [("prodfn", f"{ours.criterion:.2f}", ours.evaluations)], []
    low, high = np.array([*BOUNDS.values()]).T

    def scaled(point):
        params = pd.Series(low + point * (high - low), XU.index)
        try:
            simulated = model(params, np.random.default_rng(0)).mean().to_numpy()
        except pf.EstimationError:
            simulated = 10 * moments.to_numpy()
        calls.append(((simulated - moments) ** 2 / np.diag(variance)).sum())
        return simulated

    searches = {"scipy_neldermead": False, "scipy_lbfgsb": False, "scipy_ls_trf": True}
    for algorithm, multistart in searches.items():
        calls.clear()
        estimagic.estimate_msm(
            scaled,
            moments.to_numpy(),
            variance.to_numpy(),
            np.full(5, 0.5),
            {
                "algorithm": algorithm,
                "multistart": multistart,
                "algo_options": {"stopping_maxfun": 1000},
            },
            lower_bounds=np.zeros(5),
            upper_bounds=np.ones(5),
        )
        rows.append(
            (
                f"estimagic, {algorithm}{', multistart' * multistart}",
                f"{min(calls):.2f}",
                len(calls),
            )
        )
    print_table(["Search", "Lowest criterion", "Evaluations"], rows)


def published(model, variance):
    options = {"moments": pd.Series(TABLE_5, NAMES), "moments_cov": variance, "bounds": BOUNDS}
    fit = MSM(model, **options, weighting="diagonal").fit(progress=False)
    ours = pd.concat([fit.params, fit.conf_int(0.9)], axis=1)
    cell = "{:.4g} ({:.4g} to {:.4g})".format
    rows = [(name, cell(*ours.loc[name]), cell(*theirs)) for name, theirs in TABLE_6.items()]
    print_table(["Parameter", "Ours, with 90% limits", "Table 6"], rows)
    worst = fit.moment_fit["t"].abs().nlargest(3).index
    misses = ", ".join(
        f"{n} ({fit.moment_fit['model'][n]:.2f} for {options['moments'][n]})" for n in worst
    )
    print(f"The J test gives {fit.j_test}. The worst moments are {misses}.\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    benchmark = oblivious_equilibrium(RDIndustry.electric_motors())
    cohort = benchmark.simulate(1, start=180)
    model = RDModel(benchmark.industry, cohort, periods=6, entry_rate=benchmark.entry_rate)
    many = RDModel(
        benchmark.industry, cohort, periods=6, entry_rate=benchmark.entry_rate, simulations=2000
    )
    samples = many(XU, np.random.default_rng(1))
    cost(model)
    against_estimagic(model, samples.iloc[0], samples.cov())
    published(model, samples.cov())
