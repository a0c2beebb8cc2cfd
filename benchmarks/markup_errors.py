"""How often the interval of a mean markup covers, and how its time grows with the groups."""

import warnings

import numpy as np
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import print_table, timed
from tests.designs import EXPORTERS, SPEC, SPENDING, exporter_panel, panel_of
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
    for name, weights in (("equal", None), ("sales", np.exp(year.wages) * year.mu)):
        row = found.tidy(weights=name).reindex([4]).iloc[0]
        rows.append([row["estimate"] - np.average(year.mu, weights=weights), row["std_error"]])
    return rows


def by_export(seed, firms, correct):
    """Return the premium of the rows' logs, each kind's mean by sales, and whether those cover."""
    warnings.simplefilter("ignore")
    frame = exporter_panel(seed, firms, shock_sd=0.6)
    fit = pf.ACF(panel_of(frame), **EXPORTERS).fit(checks=False)
    found = pf.markups(fit, frame, **SPENDING, by="export", correct=correct)
    logs, table = np.log(found.values).groupby(frame["export"]).mean(), found.tidy(by="export")
    means = table["estimate"].groupby(level=0).mean() * 0.7 / fit.params["v"]
    truth = frame.groupby(["export", "year"])["mu"].mean().to_numpy()
    covers = ((table["lower"] < truth) & (truth < table["upper"])).mean()
    return [logs.diff().iloc[1], *means, covers]


def premium_rows():
    for firms, correct in ((2000, None), (2000, True), (2000, False), (200, None)):
        runs = Parallel(2)(delayed(by_export)(seed, firms, correct) for seed in range(100))
        *numbers, covers = np.nanmean(runs, axis=0)
        yield f"{firms:,}", f"`{correct}`", *(f"{x:.3f}" for x in numbers), f"{covers:.0%}"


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

    header = [
        "Firms",
        "`correct`",
        "Premium in `values`",
        "Others' mean",
        "Exporters' mean",
        "Covers",
    ]
    print_table(header, [("The truth", "", "0.100", "1.333", "1.474", ""), *premium_rows()])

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
