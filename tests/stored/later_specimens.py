"""Specimens of the formats that the second release added or changed, and its checkpoints."""

import numpy as np

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn import structural
from tests.stored import specimens
from tests.stored.specimens import BOX, LEARNING, SPEC, firm_frame, of_fit

INPUTS = {"output": "y", "free": "l", "state": "k"}
SUBSIDY = {"subsidy": {"rd_cost": 0.25}}
NO_RIVALRY = {"no rivalry": {"competition": 0.0}}
QUIET = {"progress": False}


class KnownPersistence(pf.GMMEstimator):
    def moments(self, params, sample):
        left = sample["y"] - sample.matrix(self.inputs) @ params
        news = left - 0.7 * sample.lag(left)
        return news[:, None] * np.c_[sample.lag(sample["l"]), sample["k"], sample.lag(sample["k"])]


def small_panel():
    frame = firm_frame().assign(region=lambda x: x.firm % 12, size=lambda x: 1.0 + x.firm % 3)
    return pf.Panel(frame.assign(q=np.sin(frame.year) / 10), firm="firm", time="year")


def fitted_models():
    """Models that have been fitted once, and so hold all that a fit builds."""
    panel = small_panel()
    # R&D must matter, or the scales in the chance of success would be left to rounding.
    frame = firm_frame()
    news = (frame.groupby("firm").omega.shift(-1) - 0.7 * frame.omega).fillna(0).to_numpy()
    research = np.exp(3 * news + np.random.default_rng(0).normal(0, 0.5, len(panel)))
    names = {"labour": "l", "capital": "k", "proxy": "m", "industry_output": "q", "rd": "rd"}
    shares = {"flexible": "m", "state": "k", "share": "share", "degree": 1}
    models = {
        "ols_model": pf.OLS(panel, **INPUTS, controls="year", weights="size"),
        "translog_model": pf.TranslogACF(panel, **SPEC, degree=2, motion_degree=1),
        "wooldridge_model": pf.Wooldridge(panel, **SPEC, degree=2),
        "gnr_model": pf.GNR(panel, output="y", **shares),
        "dynamic_model": pf.BlundellBond(panel, **INPUTS, collapse=True),
        "revenue_model": pf.Revenue(
            panel.assign({"rd": research}),
            output="y",
            labour_share=0.5,
            **names,
            demand="first",
            degree=2,
            motion_degree=1,
        ),
        "quantile_model": pf.QuantileLP(panel, **SPEC),
        "experience_model": pf.Experience(
            pf.simulate.experience_panel(firms=40), **LEARNING, initial="s"
        ),
        "entry_problem": entry_problem(),
    }
    for name, model in models.items():
        READINGS[name](model)
    return models


def entry_game():
    moves = [[0.9, 0.1], [0.2, 0.8]]
    payoffs = {"fixed_profit": (-1.0, -1.3), "size": 0.6, "competition": 1.0, "entry_cost": 2.0}
    return eq.EntryGame(**payoffs, sizes=(1, 3), size_moves=moves)


def entry_problem():
    data = eq.pakes_mcguire(entry_game()).simulate(5, industries=200, start="limit")
    columns = {"market": "industry", "time": "period", "active": ["action_0", "action_1"]}
    return structural.EntryProblem(data, **columns, size="size", discount=0.95)


def rd_problems():
    industry = eq.RDIndustry.electric_motors(continuous_capital=True)
    frame = eq.oblivious_equilibrium(industry).simulate(4)
    frame["tfp"] = frame.knowledge + np.random.default_rng(0).normal(0, 0.01, len(frame))
    columns = {x: x for x in ["capital", "value_added", "rd", "investment"]}
    frame = frame[[*columns, "tfp", "knowledge"]]
    return {
        "ladder_problem": structural.RDProblem(
            frame, productivity="tfp", rungs=10, capital_points=16, **columns
        ),
        "cohort_problem": structural.RDProblem(
            frame, knowledge="knowledge", capital_points=10, simulations=2, **columns
        ),
    }


def later_specimens(folder):
    panel, models, problems = small_panel(), fitted_models(), rd_problems()
    y, ones = np.random.default_rng(0).normal(size=200), np.ones((200, 1))
    weighted = pf.LevinsohnPetrin(panel, **SPEC, degree=2, weights="size").fit(cluster="region")
    by_quantile = {"quantiles": [0.3, 0.7], "reps": 5}
    discrete = eq.pakes_mcguire(entry_game())
    discrete.save(folder / "discrete.npz")
    found = {
        "weighted": weighted,
        "dynamic": models["dynamic_model"].fit(),
        "gmm": KnownPersistence(panel, **INPUTS).fit(),
        "revenue_with_rd": models["revenue_model"].fit(),
        "quantile_gmm": pf.smoothed_quantile_gmm(lambda b: y - b[0], ones, quantile=0.7, start=[0]),
        "quantile_groups": pf.fit_by_group(
            pf.QuantileLP, panel, by="industry", fit=by_quantile, **SPEC
        ),
        "windows": pf.fit_by_group(pf.OLS, panel, window=4, **INPUTS),
        "aggregates": pf.aggregates(weighted),
        "discrete": discrete,
        "entry": models["entry_problem"].fit(se="bootstrap", reps=10),
        "ladder": problems["ladder_problem"].ladder,
        "rd_route": problems["ladder_problem"].fit(reps=50, **QUIET),
    }
    return found | models | problems


def of_model(model, **options):
    return [model.fit(**options).table]


READINGS = {
    "ols_model": of_model,
    "translog_model": of_model,
    "wooldridge_model": of_model,
    "gnr_model": of_model,
    "dynamic_model": of_model,
    "revenue_model": of_model,
    "quantile_model": lambda x: [x.fit(quantiles=[0.5], se=None).params],
    "experience_model": lambda x: of_model(x, persistence=0.8, discount=0.95),
    "entry_problem": of_model,
    "ladder_problem": lambda x: [x.moments, x.moments_cov, [*x.bounds.values()], x.ladder.grid],
    "cohort_problem": lambda x: [x.moments, x.moments_cov, [*x.bounds.values()]],
    "weighted": lambda x: [*of_fit(x), x.identification["statistic"]],
    "dynamic": lambda x: [*of_fit(x), x.unrestricted, x.j_test.statistic],
    "gmm": lambda x: [*of_fit(x), x.j_test.statistic],
    "revenue_with_rd": lambda x: [*of_fit(x), x.implied, x.rd_test().statistic],
    "quantile_gmm": lambda x: [x.table, x.bandwidth],
    "quantile_groups": lambda x: [x.table[["estimate", "std_error", "lower"]], x.params],
    "windows": lambda x: [x.params, x.conf_int(), x.by_row(lambda fit: fit.productivity)[:9]],
    "aggregates": lambda x: [x.tables["table"], x.tables["sample"]],
    "discrete": lambda x: [x.x],
    "entry": lambda x: [x.table, x.choice_fit, x.counterfactuals(NO_RIVALRY, draws=4)],
    "ladder": lambda x: [x.grid, x.noise_sd],
    "rd_route": lambda x: [x.estimates.table, x.entry_cost, x.ladder.grid],
}


def stored(name, folder):
    return specimens.opened(folder / f"{name}.pickle.gz")


# A checkpoint knows its data to the last digit, so each job takes them from a stored specimen.
JOBS = {
    "bootstrap": lambda at, file: (
        stored("acf_model", at).fit(se="bootstrap", reps=6, checkpoint=file).draws
    ),
    "quantiles": lambda at, file: (
        stored("quantile_model", at).fit(quantiles=[0.4, 0.6], reps=4, checkpoint=file).draws
    ),
    "groups": lambda at, file: (
        pf.fit_by_group(
            pf.OLS, stored("panel", at), by="industry", checkpoint=file, **INPUTS
        ).params
    ),
    "study": lambda at, file: (
        pf.simulate.monte_carlo(
            lambda seed: pf.simulate.acf_panel(firms=30, seed=seed),
            lambda frame: pf.OLS(frame, **INPUTS).fit(),
            truth={"l": 0.6},
            reps=3,
            checkpoint=file,
        ).estimates
    ),
    "moments": lambda at, file: (
        structural.data_moments(
            stored("panel", at), lambda frame: frame[["y", "l"]].mean(), reps=8, checkpoint=file
        ).moments_cov
    ),
    "msm": lambda at, file: (
        structural.MSM(specimens.normal_moments, **specimens.moment_problem())
        .fit(checkpoint=file, **QUIET)
        .params
    ),
    "posterior": lambda at, file: pf.bayes.posterior(
        stored("experience_model", at),
        **BOX,
        method="bootstrap",
        draws=3,
        n_jobs=1,
        checkpoint=file,
    ).bounds("experience"),
    "rates": lambda at, file: stored("experience_model", at).learning_rates(
        persistence=0.8, discount=0.95, window=9, checkpoint=file
    )["learning_rate"],
    "entry": lambda at, file: (
        stored("entry_problem", at).fit(se="bootstrap", reps=6, checkpoint=file).cov
    ),
    "scenarios": lambda at, file: stored("entry", at).counterfactuals(
        NO_RIVALRY, draws=4, checkpoint=file
    ),
}
