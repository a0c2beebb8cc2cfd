"""Measures on public data, against published numbers and those of a program without prodfn."""

import numpy as np
import pandas as pd
import pytest

import prodfn as pf
from prodfn.core.errors import collecting

COSTS = {"m": "materials_bill", "l": "wage_bill", "k": "capital_cost"}
SECTORS = {"Food (exc drink)": "Food", "Bakery": "Food", "Alcohol": "Food", "Garment": "Textile"}
SECTORS |= {"Machines": "Metal", "Furniture": "Wood", "Chemical": "Other", "SSRII": "Other"}


@pytest.fixture(autouse=True)
def real_data_warn():
    with collecting():
        yield


def printed(*values, digits=6):
    return pytest.approx(values, abs=0.51 * 10.0**-digits)


@pytest.fixture(scope="module")
def ghana(reference):
    frame = reference("ghana.dta").sort_values(["firm", "year"])
    frame = frame[(frame[["output", "wages", "mata", "rmata"]] > 0).all(axis=1)]
    first = frame[frame.capn > 0].groupby("firm")["secname"].first().astype(str)
    return frame.assign(sector=frame.firm.map(first.replace(SECTORS)))


def test_ghanas_measures(ghana):
    real = {"revenue": "routput", "materials": "rmata", "capital": "rcapn"}
    panel = pf.Accounts(
        ghana[ghana.capn > 0], firm="firm", time="year", revenue="output", materials="mata",
        wage_bill="wages", labour="worker", capital="capn", real=real, user_cost=0.15,
    ).panel  # fmt: skip
    fits = pf.fit_by_group(pf.CostShares, panel, by="sector", output="y", costs=COSTS)
    assert tuple(fits.params.loc["Food"]) == printed(0.576054, 0.074698, 0.349248)
    index = pf.productivity_index(
        panel, output="y", costs=COSTS, method="multilateral", by="sector"
    )
    spread = pf.dispersion(panel, fits, by="sector").iloc[0]
    assert (index.std(), spread["sd"], spread["90-10"]) == printed(0.568317, 0.543704, 1.161682)

    labour, found = (
        pf.markups(fits, panel, flexible=x, spending=COSTS[x], revenue="revenue") for x in "lm"
    )
    means = [found.aggregate(x)[1996] for x in ("sales", "harmonic")]
    means += [*found.percentiles([0.5, 0.9]).loc[1996]]
    assert tuple(means) == printed(1.378253, 1.238574, 1.358818, 2.026737)
    down = pf.markdowns(labour, found)
    measures = down.values.median(), down.aggregate()[1996], down.correlation
    assert measures == printed(1.162296, 1.134870, -0.312333)
    terms = tuple(pf.fhk_decomposition(panel, found, size="revenue").sum())
    assert terms == printed(0.429562, 1.638916, -0.529051, 1.597262, -0.736440, -1.541126, 0)


def test_ghanas_misallocation(ghana):
    frame = ghana[ghana.capn > 0].eval("added = output - mata - misc").query("added > 0")
    roles = {"value_added": "added", "capital": "capn", "wage_bill": "wages"}
    panel = pf.Accounts(frame, firm="firm", time="year", **roles, deflators=1).panel
    roles = {"value_added": "value_added", "capital": "k", "wage_bill": "wage_bill"}
    found = pf.misallocation(panel, **roles, by="sector").loc[1996]
    assert tuple(found) == printed(1.937613, 0.966987, 169, 161)


def test_perpetual_inventory_gives_ghanas_published_capital(ghana):
    linked = ghana.groupby("firm")["year"].diff() == 1
    frame = pf.Accounts(
        ghana.assign(start=ghana.rcapn.where(~linked)), firm="firm", time="year", revenue="output",
        capital="start", investment="rinv", depreciation=0.02, same_period=True, deflators=1,
    ).frame  # fmt: skip
    assert linked.sum() == 1292
    assert np.allclose(np.exp(frame["k"]), ghana["rcapn"], rtol=1e-3)


def test_the_tornqvist_index_is_the_bureau_of_labor_statistics(reference):
    wide = reference("bls_klems", encoding="latin-1")
    wide = wide[wide["Duration Title"] != "% Change Year Ago"]
    values = wide.set_index(["NAICS", "Measure Title"]).filter(regex=r"^\d{4}$").rename(columns=int)
    levels = values.apply(pd.to_numeric, errors="coerce").stack().unstack("Measure Title")
    logs = np.log(levels.where(levels > 0)).rename_axis(["NAICS", "year"])
    kinds = ["Capital", "Labor", "Energy", "Materials", "Purchased Business Services"]
    costs = {f"{x} Input": f"Cost of {x}, billions of current dollars" for x in kinds}
    index = pf.productivity_index(logs, output="Sectoral Output", costs=costs, method="tornqvist")
    gaps = (index - logs["Multifactor Productivity"]).groupby("NAICS").diff().dropna()
    assert len(gaps) > 1800
    assert gaps.abs().max() < 5.1e-5


@pytest.fixture(scope="module")
def colombia(reference):
    frame = reference("colombia_levels")
    frame[["y", "va", "l", "k", "m"]] = np.log(frame[["RGO", "RVA", "L", "K", "RI"]])
    return frame.set_index(["id", "year"])


def test_gandhi_navarro_and_rivers_table_2(colombia):
    roles = {"output": "y", "flexible": "m", "state": ["l", "k"], "share": "si", "degree": 2}
    plain, fit = (
        pf.GNR(colombia, **roles, extra_terms=x).fit(se=None) for x in ([], [("l", "k", "m")])
    )
    assert tuple(fit.params) == printed(0.67218, 0.21519, 0.11874, digits=5)
    assert tuple(plain.params) == printed(0.67209, 0.21129, 0.12301, digits=5)
    ols = pf.TranslogOLS(colombia, output="y", free=["m", "l", "k"]).fit()
    assert tuple(ols.params) == printed(0.8237, 0.1467, 0.0394, digits=4)
    levels = np.exp(fit.productivity + fit.residuals)
    ratios = [levels.quantile(x) / levels.quantile(1 - x) for x in (0.75, 0.9, 0.95)]
    ratios.append(levels.groupby(colombia["export"]).mean().pct_change().iloc[1])
    assert tuple(ratios) == printed(1.329, 1.768, 2.238, 0.139, digits=3)


def premium(frame, **options):
    fit = pf.LevinsohnPetrin(frame, output="va", free="l", state="k", proxy="m", **options)
    known = frame.assign(omega=fit.fit(se=None).productivity)[["omega", "export"]].dropna()
    net = known - known.groupby("year").transform("mean")
    return net["omega"] @ net["export"] / (net["export"] ** 2).sum()


@pytest.mark.slow
def test_colombias_exporter_premium_and_its_error(colombia):
    controls = {"year": ("proxy", "motion"), "export": "proxy"}
    found = pf.bootstrap(
        lambda x: premium(x, controls=controls, motion_variables="export"), colombia, reps=100
    )
    assert tuple(found.params) == printed(1.51227, digits=5)
    # Three Monte Carlo errors, of these draws and of the reference's 400.
    room = 3 * np.sqrt(1 / 200 + 1 / 800)
    assert found.std_errors.iloc[0] == pytest.approx(0.152, rel=room)
    assert (premium(colombia, controls=["year", "export"]),) == printed(1.157, digits=3)
