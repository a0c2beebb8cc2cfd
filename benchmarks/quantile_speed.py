"""The whole quantile estimator beside statsmodels' first stages alone, and its growth."""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm

import prodfn as pf
from benchmarks.measure import print_table, reference_data, timed
from prodfn.core.polynomial import polynomial_basis

QUANTILES = np.linspace(0.1, 0.9, 17)
DRAWS, SAMPLED = 200, 4


def statsmodels_seconds(frame, form, degree):
    """Time a few draws' first stages, and scale up to all of them."""
    firms, rng, total = dict(list(frame.groupby("idvar"))), np.random.default_rng(0), 0.0
    for _ in range(SAMPLED):
        rows = frame.loc[np.concatenate([firms[i].index for i in rng.choice([*firms], len(firms))])]
        values = rows[["fX1", "fX2", "sX", "pX"]].to_numpy()
        linear = 2 if form is pf.QuantileLP else 0
        design = np.hstack([values[:, :linear], polynomial_basis(values[:, linear:], degree)])
        model = sm.QuantReg(rows["Y"].to_numpy(), design)
        total += timed(lambda model=model: [model.fit(q) for q in QUANTILES], repeats=1)[0]
    return total * DRAWS / SAMPLED


def against_statsmodels(form, degree):
    frame = reference_data("chilean")
    panel = pf.Panel(frame, firm="idvar", time="timevar")
    model = form(panel, output="Y", free=["fX1", "fX2"], state="sX", proxy="pX", degree=degree)
    model.fit(quantiles=0.5, se=None)  # loads the compiled kernel
    ours, _ = timed(partial(model.fit, quantiles=QUANTILES, reps=DRAWS, progress=False), repeats=1)
    theirs = statsmodels_seconds(frame, form, degree)
    return form.__name__, degree, f"{ours:.1f} s", f"{theirs:.0f} s", f"{theirs / ours:.0f}×"


def growth(rows):
    frame = pf.simulate.quantile_panel(firms=rows // 10)
    model = partial(pf.QuantileACF, frame, output="y", free="l", state="k", proxy="m")
    seconds, _ = timed(lambda: model().fit(quantiles=QUANTILES, reps=10, progress=False), repeats=1)
    return f"{rows:,}", f"{seconds:.1f} s", f"{1e6 * seconds / rows:.0f} µs"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(
        ["Estimator", "Degree", "prodfn, all stages", "statsmodels, first stages", "Ratio"],
        [against_statsmodels(f, d) for f in (pf.QuantileLP, pf.QuantileACF) for d in (1, 2)],
    )
    print_table(["Rows", "Time", "For each row"], map(growth, (10_000, 30_000, 100_000)))
