"""One small specimen of each format of the first release, and the numbers that a user reads."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn import structural

SPEC = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
LEARNING = {"output": "q", "flexible": "v", "state": ["k"], "spending": "spend", "price": "p"}
BOX = {"persistence": (0.7, 0.9), "discount": (0.9, 0.96)}
GAME = {"progress_ratio": 0.8, "forgetting": 0.05, "states": 6, "floor": 4}
GRID = {"forgetting": [0.02, 0.05], "progress_ratio": [0.7, 0.8]}


def firm_frame():
    frame = pf.simulate.acf_panel(design=2, firms=60, periods=5).reset_index()
    frame = frame.assign(industry=frame.firm % 2, wages=frame.m + np.log(0.5))
    return frame.assign(share=frame.wages - frame.y)


def normal_moments(params, rng):
    draws = params["mu"] + params["sigma"] * rng.standard_normal((5, 200))
    return pd.DataFrame({"mean": draws.mean(1), "sd": draws.std(1)})


def moment_problem():
    moments = pd.Series({"mean": 0.1, "sd": 0.5})
    return {
        "moments": moments,
        "moments_cov": pd.DataFrame(1e-3 * np.eye(2), moments.index, moments.index),
        "bounds": {"mu": (-1, 1), "sigma": (0.05, 1)},
    }


def laplace(draws, checkpoint):
    problem = structural.Laplace(normal_moments, **moment_problem())
    return problem.fit(draws=draws, checkpoint=checkpoint, progress=False)


def counts(checkpoint):
    return eq.count_equilibria(eq.LearningGame(**GAME), GRID, checkpoint=checkpoint, progress=False)


def production_specimens():
    panel = pf.Panel(firm_frame(), firm="firm", time="year")
    acf = pf.ACF(panel, **SPEC, degree=2)
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel, by="industry", **SPEC, degree=2)
    lp = pf.LevinsohnPetrin(panel, **SPEC, degree=2).fit(se="bootstrap", reps=10)
    shares = {"flexible": "m", "state": "k", "share": "share", "degree": 1}
    return {
        "panel": panel,
        "ols": pf.OLS(panel, output="y", free="l", state="k", controls="year").fit(),
        "acf": acf.fit(),
        "acf_model": acf,
        "bootstrap": lp,
        "translog": pf.TranslogACF(panel, **SPEC, degree=2, motion_degree=1).fit(),
        "wooldridge": pf.Wooldridge(panel, **SPEC, degree=2).fit(),
        "gnr": pf.GNR(panel, output="y", **shares).fit(),
        "quantiles": pf.QuantileLP(panel, **SPEC).fit(quantiles=[0.3, 0.7], reps=5),
        "robust_set": acf.robust_set(points=60),
        "groups": groups,
        "markups": pf.markups(lp, panel, flexible="l", spending="wages", revenue="y"),
        "comparison": pf.compare({"ACF": acf.fit(), "LP": lp}),
        "study": pf.simulate.monte_carlo(
            lambda seed: pf.simulate.acf_panel(design=2, firms=50, seed=seed),
            lambda frame: pf.LevinsohnPetrin(frame, **SPEC).fit(),
            truth={"l": 0.6},
            reps=3,
            n_jobs=1,
        ),
    }


def experience_specimens():
    model = pf.Experience(pf.simulate.experience_panel(firms=40), **LEARNING, initial="s")
    results = model.fit(persistence=0.8, discount=0.95)
    return {
        "experience": results,
        "counterfactual": results.counterfactual(),
        "bounds": model.bounds(**BOX),
        "posterior": pf.bayes.posterior(model, **BOX, method="bootstrap", draws=5, n_jobs=1),
    }


def dynamic_specimens(folder):
    game = eq.LearningGame(**GAME)
    one, path = eq.pakes_mcguire(game), eq.homotopy(game, "forgetting", start=0.0, stop=0.1)
    one.save(folder / "equilibrium.npz")
    path.save(folder / "path.npz")
    industry = eq.RDIndustry.electric_motors()
    motors = eq.oblivious_equilibrium(industry)
    plants = motors.simulate(6, start=60).reset_index()
    panel = pf.Panel(plants, firm="firm", time="year")
    known = {n: getattr(industry, n) for n in ("rd_cost", "spillover", "adjustment_cost")}
    problem = structural.RDProblem(
        motors.simulate(6),
        knowledge="knowledge",
        capital="capital",
        value_added="value_added",
        rd="rd",
        investment="investment",
        industry=industry,
        entry_rate=motors.entry_rate,
        simulations=5,
        max_scrap=industry.max_scrap,
        **known,
    )
    demand = np.sin(firm_frame().year) / 10
    revenue = pf.Revenue(
        pf.Panel(firm_frame().assign(q=demand), firm="firm", time="year"),
        output="y",
        labour="l",
        labour_share=0.5,
        capital="k",
        proxy="m",
        industry_output="q",
        demand="first",
        degree=2,
    )
    cheaper = eq.oblivious_equilibrium(industry.replace(rd_cost=0.28))
    return {
        "equilibrium": one,
        "path": path,
        "counts": counts(folder / "counts_checkpoint.npz"),
        "oblivious": motors,
        "transition": eq.transition_path(motors, cheaper),
        "revenue": revenue.fit(),
        "knowledge": structural.knowledge_states(panel, "knowledge", levels=3),
        "rd": problem.fit(method="msm", progress=False),
        "msm": structural.MSM(normal_moments, **moment_problem()).fit(progress=False),
        "laplace": laplace(200, folder / "chain_checkpoint.npz"),
    }


def of_fit(fit):
    net = fit.tfp(period_effects=False)
    return [fit.table, fit.auxiliary, net[:9], fit.elasticities[:9], fit.nobs]


READINGS = {
    "panel": lambda x: [len(x), x.step, pf.LevinsohnPetrin(x, **SPEC, degree=2).fit().params],
    "ols": of_fit,
    "acf": lambda x: [*of_fit(x), x.roots[["l", "k"]], x.innovations[:9]],
    "acf_model": lambda x: [x.fit().table],
    "bootstrap": lambda x: [*of_fit(x), x.draws],
    "translog": of_fit,
    "wooldridge": lambda x: [*of_fit(x), x.j_test.statistic],
    "gnr": of_fit,
    "revenue": lambda x: [*of_fit(x), x.implied],
    "quantiles": lambda x: [x.table, x.mean_params],
    "robust_set": lambda x: [x.table, x.points],
    "groups": lambda x: [x.table[["estimate", "std_error"]], x.productivity[:9]],
    "markups": lambda x: [x.values[:9], x.aggregate(), x.aggregate("cost")],
    "comparison": lambda x: [x.to_frame(), len(x.to_latex()) > 0],
    "study": lambda x: [x.table],
    "experience": lambda x: [x.table, x.markups[:9], x.counterfactual().table],
    "counterfactual": lambda x: [x.table, x.log_revenue[:9]],
    "bounds": lambda x: [x.table, x.of(lambda fit: fit.productivity.mean())],
    "posterior": lambda x: [x.bounds("experience")],
    "equilibrium": lambda x: [x.values, x.prices],
    "path": lambda x: [x.at(0.05)[0].values],
    "counts": lambda x: [x.table],
    "oblivious": lambda x: [x.statistics()],
    "transition": lambda x: [x.table[:3]],
    "knowledge": lambda x: [x.grid, x.knowledge[:9]],
    "rd": lambda x: [x.estimates.table, x.entry_cost],
    "msm": lambda x: [x.table, x.moment_fit],
    "laplace": lambda x: [x.table, x.draws[:9]],
}


def first_specimens(folder):
    return production_specimens() | experience_specimens() | dynamic_specimens(folder)


def flat(parts):
    return np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts])


def store(specimens, folder):
    for name, value in specimens.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(value), mtime=0))


def opened(file):
    return pickle.loads(gzip.decompress(file.read_bytes()))


def write_readings(read, folder):
    numbers = {name: flat(parts).tolist() for name, parts in read.items()}
    (folder / "readings.json").write_text(json.dumps(numbers), encoding="utf-8")
