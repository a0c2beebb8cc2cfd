"""The coverage of a whole analysis's bootstrap, and the time of accounts and of each measure."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import print_table, timed

PANELS, FIRMS, DRAWS, CELL_PANELS = 300, 400, 199, 100
ROLES = {"revenue": "sales", "materials": "inputs", "wage_bill": "pay", "labour": "workers"}
ROLES |= {"capital": "book", "investment": "capex", "deflators": "prices", "depreciation": 0.1}
COSTS = {"m": "materials_bill", "l": "wage_bill", "k": "capital_cost"}


def regression(outcome, regressors, firms):
    """Return the last slope, and the usual error that clusters by firm."""
    design = np.column_stack([np.ones(len(outcome)), *regressors])
    weights = np.linalg.pinv(design)
    parts = np.bincount(firms, weights[-1] * (outcome - design @ (weights @ outcome)))
    return weights[-1] @ outcome, np.linalg.norm(parts)


def effects(frame, productivity=None):
    """Regress productivity on exporting: given its own lag, which is the effect, and alone."""
    if productivity is None:
        roles = {"output": "va", "free": "l", "state": "k", "proxy": "m"}
        fit = pf.LevinsohnPetrin(frame, **roles, motion_variables="export").fit(se=None)
        productivity = fit.productivity
    omega, export = productivity.to_numpy(), frame["export"].to_numpy()
    firms = pd.factorize(frame.index.get_level_values("firm"))[0]
    now = np.flatnonzero(np.diff(firms) == 0) + 1
    effect = regression(omega[now], [omega[now - 1], export[now - 1]], firms[now])
    return pd.DataFrame([effect, regression(omega, [export], firms)], ["effect", "premium"])


def one_panel(seed, truth):
    warnings.simplefilter("ignore")
    raw = pf.simulate.accounts_panel(firms=FIRMS, seed=seed)
    frame = pf.Accounts(raw, **ROLES).frame[["va", "l", "k", "m", "export"]]
    found = pf.bootstrap(lambda x: effects(x)[0], frame, reps=DRAWS, progress=False)
    table, naive = found.tidy(), effects(frame)[1]
    return {
        "gap": found.params - truth,
        "error": found.std_errors,
        "covers": (table["lower"] <= truth) & (truth <= table["upper"]),
        "naive error": naive,
        "naive covers": (found.params - truth).abs() < 1.96 * naive,
    }


def coverage():
    population = pf.simulate.accounts_panel(firms=400_000, seed=10**6)
    truth = pd.Series(
        {"effect": 0.05, "premium": effects(population, population["omega"])[0]["premium"]}
    )
    runs = Parallel(2)(delayed(one_panel)(seed, truth) for seed in range(PANELS))
    runs, rows = pd.concat(map(pd.DataFrame, runs)).astype(float), []
    for name, own in runs.groupby(level=0):
        means = own.mean()
        sizes = (truth[name], means["gap"], own["gap"].std(), means["error"], means["naive error"])
        shares = (f"{means[x]:.1%}" for x in ("covers", "naive covers"))
        rows.append((name.capitalize(), *(f"{x:.4f}" for x in sizes), *shares))
    header = ["Of exporting", "Truth", "Bias", "Spread", "`bootstrap`'s error", "The naive error"]
    print_table([*header, "`bootstrap` covers", "The naive interval covers"], rows)


def gain(frame):
    roles = {"value_added": "value_added", "capital": "k", "wage_bill": "wage_bill"}
    return pf.misallocation(frame, **roles, by="cell")["gain"].iloc[0]


def in_cells(seed, cells, size):
    raw = pf.simulate.accounts_panel(firms=cells * size, periods=1, seed=seed)
    amounts = {name: x for name, x in ROLES.items() if name not in ("investment", "depreciation")}
    frame = pf.Accounts(raw, **amounts).frame[["value_added", "k", "wage_bill"]]
    return frame.assign(cell=np.arange(len(frame)) % cells)


def one_gain(seed, cells, truth):
    warnings.simplefilter("ignore")
    found = pf.bootstrap(gain, in_cells(seed, cells, 18), reps=99, progress=False)
    (lower, upper), draws = found.conf_int().iloc[0], found.draws.iloc[:, 0]
    covers, says = lower < truth < upper, any("cannot fully" in str(x) for x in found.warnings)
    plain = draws.quantile(0.025) < truth < draws.quantile(0.975)
    return [
        (found.params.iloc[0] - truth) / found.std_errors.iloc[0],
        plain,
        covers,
        says,
        covers or says,
    ]


def small_cells():
    truth, rows = gain(in_cells(10**6, 1, 400_000)), []
    for cells in (2, 5, 20, 100):
        runs = Parallel(2)(delayed(one_gain)(seed, cells, truth) for seed in range(CELL_PANELS))
        bias, *shares = np.mean(runs, axis=0)
        rows.append((cells, f"{bias:+.1f}", *(f"{x:.0%}" for x in shares)))
    header = ["Cells of 18 firms", "Bias, in standard errors", "Plain percentiles cover"]
    print_table(
        [*header, "`bootstrap` covers", "It warns of the bias", "It does one or both"], rows
    )


def speed():
    raw = pf.simulate.accounts_panel(firms=131_000).sample(1_000_000, random_state=0)
    prices = raw.groupby(["sector", "year"])["prices"].first()
    options = ROLES | {"deflators": prices, "industry": "sector", "user_cost": 0.15, "trim": 0.01}
    seconds, accounts = timed(lambda: pf.Accounts(raw, **options), 3)
    panel, shares = accounts.panel, {"output": "y", "costs": COSTS}
    fit = pf.CostShares(panel, **shares).fit()
    added = {"value_added": "value_added", "capital": "k", "wage_bill": "wage_bill"}
    jobs = {
        "CostShares": lambda: pf.CostShares(panel, **shares).fit(),
        "productivity_index": lambda: pf.productivity_index(panel, **shares),
        "fhk_decomposition": lambda: pf.fhk_decomposition(panel, fit, size="y"),
        "dispersion": lambda: pf.dispersion(panel, fit, by="sector"),
        "misallocation": lambda: pf.misallocation(panel, **added, by="sector"),
    }
    times = {"Accounts": seconds} | {name: timed(job, 3)[0] for name, job in jobs.items()}
    print_table(
        ["A million shuffled rows", "Time"], [(f"`{x}`", f"{t:.1f} s") for x, t in times.items()]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    coverage()
    small_cells()
    speed()
