"""The experience estimator's bias and coverage, and the cost of bounds and posteriors."""

import time
from functools import partial

import prodfn as pf
from benchmarks.measure import print_table, timed

SPEC = {"output": "q", "flexible": "v", "state": "k", "spending": "spend", "price": "p"}
BOX = {"persistence": (0.5, 1.0), "discount": (0.88, 0.98)}
DESIGNS = [((0.55, 0.25, 0.2), (0.8, 0.95)), ((0.7, 0.15, 0.1), (0.6, 0.9))]


def model_of(frame, method="moments"):
    return pf.Experience(frame, **SPEC, initial="s", method=method)


def study(theta, point, method):
    point = dict(zip(BOX, point, strict=True))
    design = dict(zip(["flexible", "capital", "experience"], theta, strict=True))
    table = pf.simulate.monte_carlo(
        partial(pf.simulate.experience_panel, **design, **point),
        lambda frame: model_of(frame, method).fit(**point),
        truth=dict(zip(["v", "k", "experience"], theta, strict=True)),
        reps=1000,
        n_jobs=-1,
    ).table
    cells = (", ".join(table[name].map("{:.3f}".format)) for name in ("bias", "rmse", "coverage"))
    return theta, tuple(point.values()), method, *cells


def speed():
    model = model_of(pf.simulate.experience_panel(firms=500))
    fit, _ = timed(lambda: model.fit(persistence=0.8, discount=0.95), repeats=21)
    bounds, direct = timed(lambda: model.bounds(**BOX))
    rows = [("One fit", f"{fit:.3f} s"), ("Bounds", f"{bounds:.3f} s, or {bounds / fit:.0f} fits")]
    table = direct.table.stack().to_frame("Direct")
    for method in ("bootstrap", "mixture"):
        draw = partial(pf.bayes.posterior, model, **BOX, method=method, engine="stanli")
        seconds, post = timed(draw, repeats=1, clock=time.perf_counter)
        rows.append((f"1,000 draws, {method}", f"{seconds:.0f} s of wall time on all cores"))
        table[[f"{method} median", f"{method} s.d."]] = post.table[["median", "sd"]]
    print_table(["Task", "Time"], rows)
    cells = table.map("{:.4f}".format).itertuples()
    print_table(["Bound", *table.columns], [(" ".join(name), *rest) for name, *rest in cells])


if __name__ == "__main__":
    speed()
    print_table(
        ["θ", "(δ, β)", "Method", "Bias", "RMSE", "95% coverage"],
        [study(*design, method) for design in DESIGNS for method in ("moments", "plug_in")],
    )
