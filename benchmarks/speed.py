"""Every estimator and solver beside its fastest peer, and the time of large panels."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statspai
from threadpoolctl import threadpool_limits

import prodfn as pf
from benchmarks.measure import print_table, reference_data, timed
from benchmarks.oblivious import resized
from benchmarks.plain.learning import PlainGame
from benchmarks.plain.rd import PlainIndustry
from prodfn import equilibrium as eq
from prodfn.core.numerics.polynomial import polynomial_basis

CHILE = {"output": "Y", "free": ["fX1", "fX2"], "state": ["sX"], "proxy": "pX"}
DESIGN = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
QUANTILES = np.linspace(0.1, 0.9, 17)
LARGE = """
import sys, time, warnings
import pandas as pd, prodfn as pf
warnings.simplefilter("ignore")
frame, spec = pd.read_pickle(sys.argv[1]), dict(output="y", free="l", state="k", proxy="m")
def fit(frame):
    return pf.{}
fit(frame[:5000])
seconds = []
for _ in range(2):
    start = time.process_time()
    fit(frame)
    seconds.append(time.process_time() - start)
with open("/proc/self/status", encoding="ascii") as status:
    print(min(seconds), next(int(x.split()[1]) for x in status if "VmHWM" in x) / 1e6)
"""


def race(name, peer, ours, theirs, scale=1.0, splits=False, rounds=3):
    """Alternate the two. `scale` extends a peer that does only a part of the work."""
    repeats = int(np.clip(0.2 / timed(ours, 2)[0], 1, 30))
    times = np.array(
        [(timed(ours, repeats)[0], scale * timed(theirs, 1)[0]) for _ in range(rounds)]
    )
    ratios = times[:, 1] / times[:, 0]
    with threadpool_limits(1 if splits else 2):
        wall = min(
            timed(partial(ours, n_jobs=2) if splits else ours, 1, time.perf_counter)[0]
            for _ in range(2)
        )
    ratio = f"{np.median(ratios):.3g}× ({ratios.min():.3g} to {ratios.max():.3g})"
    return name, peer, f"{np.median(times[:, 0]):.3g} s", ratio, f"{wall:.3g} s"


def firms(number, design=2):
    frame = pf.simulate.acf_panel(design=design, firms=number).reset_index()
    return frame.assign(industry=(frame["firm"] - 1) // 250)


def panel(frame):
    return pf.Panel(frame, firm="firm", time="year")


def peer_fit(function, frame):
    return function(frame, **DESIGN, panel_id="firm", time="year", polynomial_degree=3)


def proxy_races():
    chile = reference_data("chilean")

    def bootstrap(**options):
        model = pf.ACF(pf.Panel(chile, firm="idvar", time="timevar"), **CHILE, degree=2)
        return model.fit(se="bootstrap", reps=200, progress=False, **options)

    keys = {"panel_id": "idvar", "time": "timevar", "polynomial_degree": 2, "boot_reps": 200}
    theirs = partial(statspai.ackerberg_caves_frazer, chile, **CHILE, **keys, seed=0)
    yield race("ACF, 200 draws, Chilean plants", "statspai", bootstrap, theirs, splits=True)
    unchecked = partial(bootstrap, checks=False)
    yield race("The same, with `checks=False`", "statspai", unchecked, theirs, splits=True)
    pairs = [
        (pf.ACF, statspai.ackerberg_caves_frazer, 1),
        (pf.LevinsohnPetrin, statspai.levinsohn_petrin, 2),
    ]
    for kind, function, design in pairs:
        frame = firms(5000, design)

        def ours(kind=kind, frame=frame, **options):
            return pf.fit_by_group(
                kind, panel(frame), by="industry", **DESIGN, progress=False, **options
            ).params

        def theirs(function=function, frame=frame):
            return [peer_fit(function, part) for _, part in frame.groupby("industry")]

        yield race(
            f"{kind.__name__}, 20 industries of 2,500 rows", "statspai", ours, theirs, splits=True
        )
        unchecked = partial(ours, fit={"checks": False})
        yield race("The same, with `checks=False`", "statspai", unchecked, theirs, splits=True)
    frame = firms(10_000)
    yield race(
        "Wooldridge, 100,000 rows",
        "statspai",
        lambda: pf.Wooldridge(panel(frame), **DESIGN).fit(),
        partial(peer_fit, statspai.wooldridge_prod, frame),
    )
    for number in (1000, 10_000):
        model = partial(lambda frame: pf.ACF(panel(frame), **DESIGN), firms(number, 1))
        yield race(
            f"`robust_set`, {10 * number:,} rows",
            "20 fits",
            lambda model=model: model().robust_set(progress=False),
            lambda model=model: [model().fit() for _ in range(4)],
            scale=5,
        )


def quantile_race(kind, degree):
    chile, rng = reference_data("chilean"), np.random.default_rng(0)
    plants = [part.index for _, part in chile.groupby("idvar")]

    def ours(**options):
        model = kind(pf.Panel(chile, firm="idvar", time="timevar"), **CHILE, degree=degree)
        return model.fit(quantiles=QUANTILES, reps=200, progress=False, **options)

    def one_draw():
        rows = chile.loc[
            np.concatenate([plants[i] for i in rng.integers(len(plants), size=len(plants))])
        ]
        values, linear = rows[["fX1", "fX2", "sX", "pX"]].to_numpy(), 2 * (kind is pf.QuantileLP)
        design = np.hstack([values[:, :linear], polynomial_basis(values[:, linear:], degree)])
        return [sm.QuantReg(rows["Y"].to_numpy(), design).fit(q) for q in QUANTILES]

    name = f"{kind.__name__}, degree {degree}, 17 quantiles, 200 draws"
    return race(name, "statsmodels' first stages", ours, one_draw, scale=200, splits=True)


def solver_races():
    game, plain = partial(eq.LearningGame, progress_ratio=0.85), PlainGame(0.85)
    for rate in (0.0, 0.027, 0.08):
        yield race(
            f"Pakes-McGuire, δ = {rate}",
            "plain",
            lambda rate=rate: eq.pakes_mcguire(game(forgetting=rate)),
            partial(plain.iterate, rate),
            rounds=7,
        )
    path = partial(eq.homotopy, game(forgetting=0.0), "forgetting", stop=1.0, progress=False)
    yield race("The baseline path", "plain", path, plain.track)
    industry = resized(10, 30)
    found = eq.oblivious_equilibrium(industry)
    theirs = partial(PlainIndustry(industry).solve, (found.crowding / 2, found.crowding * 2))
    yield race(
        "Oblivious equilibrium, cold", "plain", partial(eq.oblivious_equilibrium, industry), theirs
    )
    warm = partial(
        eq.oblivious_equilibrium, industry.replace(rd_cost=0.295, max_scrap=12_900), initial=found
    )
    yield race("Oblivious equilibrium, warm", "plain", warm, theirs)


def in_own_process(call, file):
    """Return the CPU seconds of the faster of two fits, and the process's peak gigabytes."""
    command = [sys.executable, "-c", LARGE.format(call), str(file)]
    output = subprocess.check_output(command)
    return [float(word) for word in output.split()]


def large_panels(folder):
    frame, rng = (
        pf.simulate.acf_panel(design=2, firms=100_000)[["y", "l", "k", "m"]],
        np.random.default_rng(0),
    )
    noise = rng.normal(size=(3, len(frame)))
    gross = {"y": (frame["y"] + frame["m"]) / 2 + 0.1 * noise[0], "m": frame["m"] + 0.3 * noise[1]}
    frame.to_pickle(small := Path(folder, "small"))
    frame.assign(**gross, share=0.05 * noise[2] - 0.7).to_pickle(shares := Path(folder, "shares"))
    acf = "ACF(frame, **spec).fit({})"
    gnr = "GNR(frame, output='y', flexible='m', state=['l', 'k'], share='share').fit({})"
    median = "QuantileLP(frame, **spec).fit(quantiles=0.5, se=None, {})"
    fits = {
        "ACF": (acf, small),
        "Wooldridge": ("Wooldridge(frame, **spec).fit({})", small),
        "GNR, two states": (gnr, shares),
        "QuantileLP, the median": (median, small),
    }

    def cells(call, file):
        runs = (in_own_process(call.format(x), file) for x in ("checks=False", ""))
        return ("{:.1f} s, {:.2f} GB".format(*run) for run in runs)

    for name, (call, file) in fits.items():
        yield name, "1,000,000", *cells(call, file)
    copies = [
        frame.reset_index().assign(firm=lambda f, i=i: f["firm"] + i * 100_000) for i in range(10)
    ]
    pd.concat(copies).set_index(["firm", "year"]).to_pickle(small)
    del copies
    yield "ACF", "10,000,000", *cells(acf, small)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    quantiles = (quantile_race(k, d) for k in (pf.QuantileLP, pf.QuantileACF) for d in (1, 2))
    header = ["Work", "Beside", "Our time", "As fast", "Two cores"]
    print_table(header, [*proxy_races(), *quantiles, *solver_races()])
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Fit", "Rows", "Time and peak memory", "With the checks"]
        print_table(header, large_panels(scratch))
