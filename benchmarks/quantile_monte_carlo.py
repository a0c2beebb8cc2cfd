"""Doty and Song's Monte Carlo: bias and RMSE by method, then coverage and the test's size."""

import warnings
from functools import partial
from itertools import product

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table
from prodfn.core.jobs.parallel import map_in_batches
from prodfn.simulate import quantile_panel, quantile_truth

FORMS = {"lp": pf.QuantileLP, "acf": pf.QuantileACF}
SHOCKS = ("normal", "laplace")
METHODS = {
    "default": {},
    "default, h = 0.001": {"bandwidth": 0.001},
    "two_step": {"method": "two_step"},
    "draft": {"method": "draft", "bandwidth": 0.001},
}
QUANTILES, FEW = [0.1, 0.3, 0.5, 0.7, 0.9], [0.1, 0.5, 0.9]
PANELS, BOOTSTRAPPED_PANELS, DRAWS = 100, 200, 99


def fit(form, options, frame, **arguments):
    model = FORMS[form](frame, output="y", free="l", state="k", proxy="m", degree=1, **options)
    return model.fit(**arguments, progress=False)


def study(form, shock, method, quantiles, panels, **arguments):
    return pf.simulate.monte_carlo(
        partial(quantile_panel, form, shock=shock),
        partial(fit, form, METHODS[method], quantiles=quantiles, **arguments),
        truth=quantile_truth(quantiles, shock=shock),
        reps=panels,
        level=0.9,
        n_jobs=-1,
    )


def accuracy(*case):
    found = study(*case, QUANTILES, PANELS, se=None)
    worst = found.table[["bias", "rmse"]].abs().groupby(level=1, sort=False).max()
    return *case, *(", ".join(worst[name].map("{:.3f}".format)) for name in worst), found.failed


def coverage(*case):
    covered = study(*case, FEW, BOOTSTRAPPED_PANELS, reps=DRAWS).table["coverage"]
    return *case, f"{covered.mean():.3f}", f"{covered.min():.3f} to {covered.max():.3f}"


def pvalues(form, seeds):
    warnings.simplefilter("ignore")
    frames = (quantile_panel(form, heterogeneous=False, seed=seed) for seed in seeds)
    return [fit(form, {}, x, quantiles=FEW, reps=DRAWS).equality_test().pvalue for x in frames]


def size(form):
    found = np.array(map_in_batches(partial(pvalues, form), range(BOOTSTRAPPED_PANELS), n_jobs=-1))
    return form, *(f"{(found <= level).mean():.3f}" for level in (0.05, 0.1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Design", "Shock", "Method"]
    print_table(
        [*header, "Largest bias (l, k)", "Largest RMSE", "Failed"],
        [accuracy(*case) for case in product(FORMS, SHOCKS, METHODS)],
    )
    print_table(["Design", "Rejects at 5%", "Rejects at 10%"], [size(form) for form in FORMS])
    print_table(
        [*header, "Mean 90% coverage", "Range"],
        [coverage(*case) for case in product(FORMS, SHOCKS, list(METHODS)[:2])],
    )
