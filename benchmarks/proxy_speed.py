"""ACF beside statspai, growth to a million rows, and the cost of the import."""

import statistics
import warnings

import numpy as np
import statspai

import prodfn as pf
from benchmarks.measure import in_fresh_process, print_table, reference_data, timed

GROWTH = """
import resource, time, warnings
import prodfn as pf
warnings.simplefilter("ignore")
frame = pf.simulate.acf_panel(firms={firms})
seconds = []
for _ in range(3):
    start = time.process_time()
    pf.ACF(frame, output="y", free="l", state="k", proxy="m").fit()
    seconds.append(time.process_time() - start)
print(sorted(seconds)[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
IMPORT = """
import time, pandas, scipy
start = time.perf_counter()
import prodfn
print(time.perf_counter() - start)
"""


def race(label, frame, firm, time, spec, degree, draws):
    def ours():
        model = pf.ACF(pf.Panel(frame, firm=firm, time=time), **spec, degree=degree)
        return model.fit(se="bootstrap", reps=draws) if draws else model.fit()

    def theirs():
        return statspai.ackerberg_caves_frazer(
            frame,
            **spec,
            panel_id=firm,
            time=time,
            polynomial_degree=degree,
            boot_reps=draws,
            seed=0,
        )

    (our_time, our_fit), (their_time, their_fit) = timed(ours, 9), timed(theirs, 3)
    gap = np.abs(our_fit.params - [their_fit.coef[name] for name in our_fit.params.index]).max()
    ratio = f"{their_time / our_time:.0f}×"
    return label, f"{our_time:.3f} s", f"{their_time:.2f} s", ratio, f"{gap:.0e}"


def main():
    warnings.simplefilter("ignore")
    growth = []
    for firms in (1000, 10_000, 100_000):
        seconds, gigabytes = in_fresh_process(GROWTH.format(firms=firms))
        per_row = f"{1e5 * seconds / firms:.2f} µs"
        growth.append((f"{10 * firms:,}", f"{seconds:.3f} s", per_row, f"{gigabytes:.2f} GB"))

    chile = {"output": "Y", "free": ["fX1", "fX2"], "state": ["sX"], "proxy": "pX"}
    design = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
    large = pf.simulate.acf_panel(firms=10_000).reset_index()
    races = [
        race("200 draws, Chile", reference_data("chilean"), "idvar", "timevar", chile, 2, 200),
        race("One fit, 100,000 rows", large, "firm", "year", design, 3, 0),
    ]
    print_table(["ACF", "prodfn", "statspai", "Ratio", "Gap in estimates"], races)
    print_table(["Rows", "One ACF fit", "For each row", "Peak memory of the process"], growth)
    seconds = statistics.median(in_fresh_process(IMPORT)[0] for _ in range(7))
    print(f"import prodfn adds {seconds:.2f} s to pandas and scipy.")


if __name__ == "__main__":
    main()
