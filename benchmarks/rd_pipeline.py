"""The first stage's coverage, the capital grid, the time to a policy table, and real firms."""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import prodfn as pf
from benchmarks.measure import in_fresh_process, print_table, reference_data
from prodfn.structural import RDProblem
from tests.structural import designs

PANELS = 200
WHOLE_ROUTE = """
import prodfn as pf
from prodfn.structural import RDProblem
from tests.structural import designs
frame = designs.raw_panel(designs.truth())
problem = RDProblem(frame, first_stage=pf.Revenue(frame, **designs.FIRST).fit(), **designs.COLUMNS)
problem.fit(n_jobs=2, progress=False).counterfactuals(n_jobs=2, progress=False)
"""


def first_stage_errors(equilibrium, law, seed):
    warnings.simplefilter("ignore")
    fit = pf.Revenue(designs.raw_panel(equilibrium, seed), **designs.FIRST, law=law).fit()
    industry = equilibrium.industry
    table = pd.concat([fit.table.loc[["capital"]], fit.implied])
    truth = [getattr(industry, name) for name in fit.implied.index]
    errors = table["estimate"] - [industry.returns_to_scale / industry.markup, *truth]
    return errors["capital"], *(errors.abs() < 1.645 * table["std_error"]), bool(fit.warnings)


def first_stage():
    rows = []
    for name, law in product(designs.INDUSTRIES, ("success", "printed")):
        jobs = (delayed(first_stage_errors)(designs.truth(name), law, s) for s in range(PANELS))
        bias, *rates = np.mean(Parallel(-1)(jobs), axis=0)
        rows.append((name, law, f"{bias:+.4f}", *map("{:.3f}".format, rates)))
    covered = ["90% coverage: capital", "Returns to scale", "Demand elasticity", "Markup"]
    print_table(["Industry", "Law", "Bias in capital", *covered, "Warns"], rows)


def capital_grid():
    rows = []
    for name, years in product(designs.INDUSTRIES, (6, 15)):
        equilibrium = designs.truth(name)
        frame, params = equilibrium.simulate(years), designs.parameters_of(equilibrium)
        usual, fine = (
            RDProblem(frame, productivity="knowledge", **designs.COLUMNS, capital_points=points)
            for points in (None, 96)
        )
        change = (fine.model(params) - usual.model(params)).iloc[0].abs()
        change /= np.sqrt(np.diag(usual.moments_cov))
        rows.append((name, years, f"{change.max():.2f}", change.idxmax()))
    print_table(["Industry", "Years", "Doubling the grid, in sampling errors", "Moment"], rows)


def speed():
    start = time.perf_counter()
    in_fresh_process(WHOLE_ROUTE)
    print(f"From a panel to the policy table, on two cores: {time.perf_counter() - start:.0f} s.\n")


def real_firms():
    frame = reference_data("griliches_mairesse")
    market = np.exp(frame["ldsal"]).groupby([frame["sic3"], frame["yr"]]).transform("sum")
    flows = {"rd": 5 * np.exp(frame["ldrnd"]), "investment": 5 * np.exp(frame["ldinv"])}
    frame = frame.assign(market=np.log(market), added=frame["ldsal"] + np.log(5 * 0.4), **flows)
    panel = pf.Panel(frame, firm="index", time="yr")
    inputs = {"output": "ldsal", "labour": "lemp", "capital": "ldnpt", "proxy": "ldinv", "rd": "rd"}
    demand = {"industry_output": "market", "industry": "sic3"}
    first = pf.Revenue(panel, **inputs, **demand, labour_share=0.55).fit()
    columns = {"capital": "ldnpt", "value_added": "added", "rd": "rd", "investment": "investment"}
    years = {"discount": 0.95**5, "depreciation": 1 - 0.94**5}
    results = RDProblem(panel, first_stage=first, **columns, **years).fit(n_jobs=2, progress=False)
    table = pd.concat([first.implied, results.estimates.table])
    rows = [(name, f"{x.estimate:.4g} ({x.std_error:.2g})") for name, x in table.iterrows()]
    rows += [
        ("No R&D effect", first.rd_test()),
        ("No spillover", first.spillover_test()),
        ("Rungs and noise", f"{len(results.ladder.grid)} and {results.ladder.noise_sd:.3f}"),
        ("J test", results.estimates.j_test),
        ("Moments missed", ", ".join(results.estimates.missed_moments)),
    ]
    print_table(["US firms", "Result"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first_stage()
    capital_grid()
    speed()
    real_firms()
