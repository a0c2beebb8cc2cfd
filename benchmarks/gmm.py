"""Blundell-Bond beside pydynpd and on simulated panels, and the cost of absorbed effects."""

import contextlib
import io
import statistics
import warnings

import numpy as np
from pydynpd import regression

import prodfn as pf
from benchmarks.measure import in_fresh_process, print_table, reference_data, timed

ABSORBED = """
import resource, time, warnings
import prodfn as pf
warnings.simplefilter("ignore")
frame = pf.simulate.acf_panel(design=2, firms={firms}, periods={periods})
frame["group"] = frame.index.codes[0] % {levels}
spec = dict(output="y", free="l", state="k", controls="group", categorical="group")
start = time.process_time()
pf.{call}
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
CALLS = {
    "OLS": "OLS(frame, **spec).fit()",
    "LP": "LevinsohnPetrin(frame, **spec, proxy='m').fit()",
    "ACF": "ACF(frame, **spec, proxy='m').fit()",
    "Wooldridge": "Wooldridge(frame, **spec, proxy='m').fit()",
    "One quantile": "QuantileLP(frame, **spec, proxy='m', method={method!r})"
    ".fit(quantiles=0.5, se=None)",
}


def race():
    frame = reference_data("blundell_bond")

    def ours():
        panel = pf.Panel(frame, firm="id", time="year")
        return pf.BlundellBond(panel, output="y", free="n", state="k").fit()

    def theirs():
        command = "y L1.y n L1.n k L1.k | gmm(y n k, 2:.) | timedumm"
        with contextlib.redirect_stdout(io.StringIO()):
            return regression.abond(command, frame.copy(), ["id", "year"])

    pairs = np.array([(timed(ours, 3)[0], timed(theirs, 1)[0]) for _ in range(7)])
    ratios = pairs[:, 1] / pairs[:, 0]
    times = (f"{seconds:.3f} s" for seconds in np.median(pairs, axis=0))
    ratio = f"{statistics.median(ratios):.0f}× ({ratios.min():.0f} to {ratios.max():.0f})"
    print_table(["prodfn", "pydynpd", "Ratio"], [(*times, ratio)])


def coverage():
    rows = []
    for firms in (500, 2000):
        for options in ({}, {"system": False}, {"collapse": True}):
            study = pf.simulate.monte_carlo(
                lambda seed, n=firms: pf.simulate.dynamic_panel(firms=n, seed=seed),
                lambda f, o=options: pf.BlundellBond(f, output="y", free="l", state="k", **o).fit(),
                truth={"l": 0.6, "k": 0.4},
                reps=500,
                n_jobs=-1,
                progress=False,
            )
            cells = (
                ", ".join(f"{x:.3f}" for x in study.table[c]) for c in ("bias", "sd", "coverage")
            )
            name = ", ".join(f"`{key}={value}`" for key, value in options.items()) or "Default"
            rows.append((f"{firms:,}", name, *cells))
    print_table(["Firms", "Options", "Bias (l, k)", "Standard deviation", "95% coverage"], rows)


def absorbed():
    sizes = [(10_000, 10, 1000, "smoothed_gmm"), (100_000, 5, 100_000, "two_step")]
    rows = []
    for name, call in CALLS.items():
        codes = (
            ABSORBED.format(firms=n, periods=t, levels=g, call=call.format(method=m))
            for n, t, g, m in sizes
        )
        rows.append((name, *("{:.1f} s, {:.2f} GB".format(*in_fresh_process(c)) for c in codes)))
    print_table(["Fit", "100,000 rows, 1,000 levels", "500,000 rows, 100,000 firm effects"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    race()
    coverage()
    absorbed()
