"""Bias, RMSE, coverage and the choice of root in ACF's three designs."""

from functools import partial

import prodfn as pf
from benchmarks.measure import print_table

PANELS = 1000


def fit(method, frame):
    return method(frame, output="y", free="l", state="k", proxy="m").fit()


def row(design, method):
    study = pf.simulate.monte_carlo(
        partial(pf.simulate.acf_panel, design),
        partial(fit, method),
        truth={"l": 0.6, "k": 0.4},
        reps=PANELS,
        n_jobs=-1,
    )
    pairs = (study.table[name].map("{:.3f}".format) for name in ("bias", "rmse", "coverage"))
    near = ((study.estimates - study.table["truth"]).abs() < 0.1).all(axis=1).sum()
    return design, method.__name__, *map(", ".join, pairs), f"{near:,}"


if __name__ == "__main__":
    print_table(
        ["Design", "Estimator", "Bias (l, k)", "RMSE", "95% coverage", "Within 0.1 of the truth"],
        [row(design, method) for design in (1, 2, 3) for method in (pf.ACF, pf.LevinsohnPetrin)],
    )
