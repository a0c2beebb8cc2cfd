"""How often the interval of a mean markup covers, and how its time grows with the groups."""

import warnings

import numpy as np
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import print_table, timed
from tests.designs import SPEC, panel_of
from tests.economies import proxy_panel, translog_panel

PANELS = 400
NAMES = {"flexible": "l", "spending": "wages", "revenue": "y"}
DESIGNS = {
    pf.LevinsohnPetrin: proxy_panel,
    pf.ACF: proxy_panel,
    pf.TranslogACF: translog_panel,
    pf.Wooldridge: proxy_panel,
}


def misses(method, seed):
    """Return the miss and the error of the fifth year's plain mean, and then its mean by sales."""
    warnings.simplefilter("ignore")
    frame = DESIGNS[method](seed, trend=True)
    found = pf.markups(method(panel_of(frame), **SPEC, controls=["year"]).fit(), frame, **NAMES)
    year, rows = frame[frame.year == 4], []
    for name, weights in (("equal", None), ("sales", np.exp(year.y))):
        row = found.tidy(weights=name).reindex([4]).iloc[0]
        rows.append([row["estimate"] - np.average(year.mu, weights=weights), row["std_error"]])
    return rows


def main():
    warnings.simplefilter("ignore")
    rows = []
    for method in DESIGNS:
        found = np.array(Parallel(2)(delayed(misses)(method, seed) for seed in range(PANELS)))
        gaps, errors = np.moveaxis(found, 2, 0)
        covered = (np.abs(gaps) < 1.96 * errors).mean(axis=0)
        sizes = (f"{x:.4f}" for x in (np.nanstd(gaps[:, 0]), np.nanmean(errors[:, 0])))
        rows.append((method.__name__, *sizes, *(f"{share:.1%}" for share in covered)))
    print_table(["Fit", "Spread", "Mean error", "Covers: plain mean", "By sales"], rows)

    rows = []
    for groups in (25, 100, 400):
        frame = proxy_panel(0, 60 * groups).assign(group=lambda x, n=groups: x.firm % n)
        fits = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="group", **SPEC)
        found = pf.markups(fits, frame, **NAMES)
        rows.append(
            (groups, f"{timed(lambda found=found: found.intervals(by='group'), 3)[0]:.2f} s")
        )
    print_table(["Groups of 480 rows", "`intervals`"], rows)


if __name__ == "__main__":
    main()
