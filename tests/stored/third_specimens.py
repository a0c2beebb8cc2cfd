"""Specimens of the kinds that version 0.2.0 added, and its checkpoints.

To freeze a release, install it under the oldest supported dependencies, since old NumPy cannot
read new NumPy's pickles, and run ``python -m tests.stored.third_specimens FOLDER``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn import structural
from tests.stored import later_specimens, specimens
from tests.stored.later_specimens import INPUTS, NO_RIVALRY, QUIET, entry_problem, of_model, stored
from tests.stored.specimens import GAME, SPEC

COSTS = {"l": "wage_bill", "m": "materials_bill", "k": "capital_cost"}
AMOUNTS = {"revenue": "sales", "materials": "inputs", "wage_bill": "pay", "labour": "workers"}
TURNOVER = {"salvage": 10, "salvage_spread": 10, "setup_cost": 20, "setup_spread": 10}
MARKETS = {"market": "industry", "time": "period", "discount": 0.95}
ACTIONS = ["action_0", "action_1"]


def growing_panel():
    frame = specimens.firm_frame().eval("y = y + 0.05 * year").eval("m = m + 0.05 * year")
    frame["export"] = np.random.default_rng(0).integers(2, size=len(frame))
    return pf.Panel(frame, firm="firm", time="year")


def production_specimens():
    panel, shares = growing_panel(), {"flexible": "m", "state": "k", "share": "share", "degree": 1}
    bills = {"wage_bill": "wages", "materials_bill": "materials", "instruments": "w"}
    augmenting = pf.simulate.labour_augmenting_panel(firms=60, periods=5)
    effects = {**SPEC, "degree": 2, "controls": ["year", "export"]}
    models = {
        "effects_model": pf.ACF(panel, **effects),
        "exit_model": pf.OlleyPakes(
            pf.Panel(
                specimens.firm_frame()
                .query("omega > -0.3 or year < 3")
                .query("year < 3 + firm % 4"),
                firm="firm",
                time="year",
            ),
            **SPEC,
            degree=2,
            exit=True,
        ),
        "lp_model": pf.LevinsohnPetrin(panel, **SPEC, degree=2, memory=True),
        "robinson_model": pf.Wooldridge(panel, **effects, variant="robinson"),
        "translog_ols_model": pf.TranslogOLS(panel, **INPUTS, controls="year"),
        "gnr_effects_model": pf.GNR(panel, output="y", **shares, controls="year"),
        "quasi_model": pf.QuasiDifference(panel, **INPUTS, instruments=pf.Lag("m")),
        "augmenting_model": pf.LabourAugmenting(
            augmenting, output="y", labour="l", materials="m", state="k", **bills
        ),
        "gmm_model": later_specimens.KnownPersistence(panel, **INPUTS),
    }
    fits = {name.removesuffix("_model"): model.fit() for name, model in models.items()}
    del fits["gmm"]
    by_quantile = pf.QuantileACF(panel, **SPEC)
    by_quantile.fit(quantiles=[0.5], se=None)
    grouped = pf.fit_by_group(pf.LevinsohnPetrin, panel, by="industry", **effects)
    columns = {"flexible": "l", "spending": "wages", "revenue": "y"}
    return {
        **models,
        **fits,
        "quantile_acf_model": by_quantile,
        "effects_groups": grouped,
        "effects_windows": pf.fit_by_group(pf.OLS, panel, window=3, **INPUTS, controls="year"),
        "group_markups": pf.markups(grouped, panel, **columns, trim=0.02),
        "analysis": pf.bootstrap(spread, panel, reps=10),
        "neutrality": pf.neutrality_test(
            augmenting, bills=["wages", "materials"], inputs=["l", "m", "k"]
        ),
    }


def spread(frame):
    return frame[["y", "l"]].std()


def measure_specimens():
    raw = pf.simulate.accounts_panel(firms=40, periods=5)
    accounts = pf.Accounts(
        raw,
        **AMOUNTS,
        capital="book",
        investment="capex",
        depreciation=0.1,
        deflators="prices",
        user_cost=0.15,
    )
    panel = accounts.panel
    model = pf.CostShares(panel, output="y", costs=COSTS)
    shares = model.fit()
    labour, materials = (
        pf.markups(shares, panel, flexible=x, spending=COSTS[x], revenue="revenue", by="sector")
        for x in "lm"
    )
    bills = {"bills": ["wage_bill", "materials_bill"], "capital_cost": "capital_cost"}
    return {
        "accounts": accounts,
        "shares_model": model,
        "shares": shares,
        "markdowns": pf.markdowns(labour, materials),
        "given_markups": pf.markups(0.6, panel, spending="materials_bill", revenue="revenue"),
        "hall": pf.hall_markup(panel, output="y", revenue="revenue", costs=COSTS, instruments="k"),
        "roeger": pf.roeger_markup(panel, revenue="revenue", **bills, by="sector"),
        "decomposition": pf.fhk_decomposition(panel, shares, size="revenue"),
    }


def ladder_game():
    return eq.LadderGame(firms=2, rungs=6, discount=0.9, **TURNOVER)


def game_specimens(folder):
    ladder = eq.pakes_mcguire(ladder_game())
    ladder.save(folder / "investing.npz")
    firms = ladder.simulate(12, industries=80, start="limit")
    # Every industry lasts to the panel's end, so that no reading of an empty one is at stake.
    firms = firms[firms.groupby("industry")["period"].transform("max") == 11]
    problem = structural.LadderProblem(firms, ladder_game())
    game = later_specimens.entry_game()
    parts = [
        eq.pakes_mcguire(game.replace(fixed_profit=(x - 1, x - 1.3)))
        .simulate(6, industries=80, start="limit", seed=number)
        .assign(income=x, industry=lambda frame, number=number: frame["industry"] + 100 * number)
        for number, x in enumerate([-0.5, 0.0, 1.0])
    ]
    markets = pd.concat(parts, ignore_index=True)
    entry = {**MARKETS, "active": ACTIONS, "size": "size"}
    problems = {
        "investing_problem": problem,
        "covariates_problem": structural.EntryProblem(markets, **entry, covariates="income"),
        "types_problem": structural.EntryProblem(markets, **entry, types=2),
        "discrete_problem": structural.DiscreteProblem(
            parts[1],
            game,
            market="industry",
            time="period",
            actions=ACTIONS,
            parameters=["competition", "entry_cost"],
        ),
    }
    return problems | {
        "investing": ladder,
        "forward": problem.fit(reps=10, **QUIET),
        "ladder_moments": problem.fit("moments", **QUIET),
        "covariates": problems["covariates_problem"].fit(),
        "types": problems["types_problem"].fit(),
        "likelihood": problems["discrete_problem"].fit(method="ml"),
    }


def moment_problems():
    """Return posed problems, each with its moments at the middle of its bounds."""
    game = eq.LearningGame(**GAME)
    histories = eq.pakes_mcguire(game).simulate(8, industries=60)
    posed = [
        structural.learning_problem(histories, game),
        entry_problem().moment_problem({"competition": (0.0, 2.0)}),
    ]
    problems = [structural.MSM(**each) for each in posed]
    middles = [x.parameters(np.full(len(x.names), 0.5)) for x in problems]
    return [(x, np.ravel(x.simulate(at, None))) for x, at in zip(problems, middles, strict=True)]


def of_fit(fit):
    forms = [fit.tfp(period_effects=x)[:9] for x in (False, True)]
    return [fit.table, fit.auxiliary, *forms, fit.period_effects[:9], fit.elasticities[:9]]


def of_groups(groups):
    forms = groups.by_row(lambda fit: fit.tfp(period_effects=False))
    return [groups.params, groups.std_errors, forms[:9], groups.period_effects[:9]]


def of_markups(markups):
    return [markups.values[:9], markups.table, markups.tidy(), markups.percentiles()]


FITS = ["effects", "exit", "lp", "robinson", "translog_ols", "gnr_effects", "quasi", "augmenting"]
READINGS = {
    **dict.fromkeys([*FITS, "shares"], of_fit),
    **{f"{name}_model": of_model for name in [*FITS, "shares", "gmm"]},
    "quantile_acf_model": lambda x: [x.fit(quantiles=[0.5], se=None).params],
    "effects_groups": of_groups,
    "effects_windows": of_groups,
    "group_markups": of_markups,
    "given_markups": of_markups,
    "markdowns": lambda x: [x.values[:9], x.table, x.correlation],
    "analysis": lambda x: [x.table, x.draws],
    "hall": lambda x: [x.table],
    "roeger": lambda x: [x.table],
    "neutrality": lambda x: [x.statistic, x.pvalue],
    "accounts": lambda x: [x.steps, x.frame[["y", "k"]][:9]],
    "decomposition": lambda x: [x],
    "investing": lambda x: [x.x[:20], x.statistics()],
    "investing_problem": lambda x: [x.fit(se=None).params],
    "forward": lambda x: [x.table, x.equilibrium.statistics()],
    "ladder_moments": lambda x: [x.table, x.moment_results.moment_fit],
    "covariates_problem": of_model,
    "types_problem": lambda x: [x.fit().params.round(3)],
    "discrete_problem": of_model,
    "covariates": lambda x: [x.table, x.counterfactuals(NO_RIVALRY, draws=3)],
    "types": lambda x: [x.table, x.type_shares, x.type_probabilities[:9]],
    "likelihood": lambda x: [x.table, x.log_likelihood],
}
JOBS = {
    "analysis": lambda at, file: (
        pf.bootstrap(spread, stored("panel", at), reps=6, checkpoint=file).draws
    ),
    "solve": lambda at, file: eq.pakes_mcguire(ladder_game(), checkpoint=file).x[:20],
    "forward": lambda at, file: stored("investing_problem", at).fit(reps=6, checkpoint=file).cov,
    "cartel": lambda at, file: stored("forward", at).counterfactuals(
        {"cartel": {"cartel": True}}, draws=3, checkpoint=file
    ),
    "route": lambda at, file: (
        stored("ladder_problem", at).fit(reps=50, checkpoint=file, **QUIET).params.round(3)
    ),
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1])
    every = specimens.first_specimens(target) | later_specimens.later_specimens(target)
    every |= production_specimens() | measure_specimens() | game_specimens(target)
    best_fit = pf.ACF(later_specimens.small_panel(), **SPEC, choose="best_fit")
    specimens.store({"moment_problems": moment_problems(), "best_fit_model": best_fit}, target)
    specimens.store(every, target)
    readings = specimens.READINGS | later_specimens.READINGS | READINGS
    read = {name: readings[name](each) for name, each in every.items()}
    for name, job in (later_specimens.JOBS | JOBS).items():
        read[f"{name} job"] = [job(target, target / f"{name}_checkpoint.npz")]
    specimens.write_readings(read, target)
