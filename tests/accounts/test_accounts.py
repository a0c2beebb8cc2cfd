"""From nominal accounts to real logs: against pandas, and with each fault of real accounts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import prodfn as pf
from prodfn.core.errors import collecting

RAW = pf.simulate.accounts_panel(firms=150, periods=6).reset_index()
IDS = {"firm": "firm", "time": "year", "industry": "sector"}
ROLES = {"revenue": "sales", "materials": "inputs", "wage_bill": "pay", "labour": "workers"}
ROLES |= {"capital": "book", "investment": "capex", "deflators": "prices", "user_cost": 0.15}
REAL, NOMINAL = ["y", "va", "l", "k", "m", "i"], ["revenue", "wage_bill", "capital_cost"]


def accounts_of(frame=RAW, **changes):
    return pf.Accounts(frame, **IDS | ROLES | changes)


def changed(column, rows, values):
    frame = RAW.copy()
    frame.loc[rows, column] = values
    return frame


def test_the_logs_are_those_that_pandas_gives():
    given = RAW.sample(frac=1, random_state=0).assign(power=lambda x: 0.1 * x.inputs)
    kept = given.copy()
    frame = accounts_of(given, inputs={"e": "power"}).frame
    expected = {
        "y": "sales / prices", "va": "(sales - inputs) / prices", "l": "workers",
        "k": "book / prices", "m": "inputs / prices", "i": "capex / prices", "e": "power / prices",
        "revenue": "sales", "value_added": "sales - inputs", "wage_bill": "pay", "e_bill": "power",
        "materials_bill": "inputs", "capital_cost": "0.15 * book", "share": "inputs / sales",
    }  # fmt: skip
    for name, formula in expected.items():
        levels = given.eval(formula)
        assert np.allclose(frame[name], np.log(levels.where(levels > 0)), equal_nan=True), name
    assert frame[given.columns].equals(given)
    assert given.equals(kept)


def test_every_form_of_a_deflator_gives_the_same():
    expected, prices = accounts_of().frame[REAL], RAW.groupby("year")["prices"].first()
    cells = RAW.groupby(["sector", "year"])["prices"].first()
    forms = [prices, prices.rename_axis(None), prices.rename(str), cells, cells.swaplevel()]
    forms += [cells.rename_axis([None, None]), RAW["prices"]]
    forms += [{"revenue": "prices", "materials": cells, "capital": prices}]
    for deflators in forms:
        pd.testing.assert_frame_equal(accounts_of(deflators=deflators).frame[REAL], expected)
    dated = RAW.assign(year=pd.to_datetime(RAW["year"].astype(str), format="%Y"))
    pd.testing.assert_frame_equal(accounts_of(dated, deflators=prices).frame[REAL], expected)
    real = accounts_of(RAW.eval("own = sales / prices"), real={"revenue": "own"})
    pd.testing.assert_frame_equal(real.frame[REAL], expected)


@pytest.mark.parametrize("same_period", [False, True])
def test_perpetual_inventory_equals_a_loop(same_period):
    rng = np.random.default_rng(0)
    frame = RAW.sample(frac=0.85, random_state=0).sort_index()
    frame["capex"] *= rng.choice([1, -0.5, -30, np.nan], len(frame), p=[0.85, 0.05, 0.05, 0.05])
    stocks, last = [], None
    for row in frame.itertuples():
        stock = np.nan
        if last and (last.firm, last.year + 1) == (row.firm, row.year):
            buyer = row if same_period else last
            stock = 0.93 * stocks[-1] + buyer.capex / buyer.prices
        stocks.append(stock if stock > 0 else row.book / row.prices)
        last = row
    found = accounts_of(frame, depreciation=0.07, same_period=same_period).frame
    assert np.allclose(np.exp(found["k"]), stocks)
    assert np.allclose(np.exp(found["capital_cost"]), 0.15 * frame["prices"] * stocks)


def test_the_true_depreciation_rebuilds_the_stock_from_its_first_value():
    first_only = RAW.assign(book=RAW["book"].where(~RAW["firm"].duplicated()))
    assert np.allclose(accounts_of(first_only, depreciation=0.1).frame["k"], accounts_of().frame.k)


def test_each_step_is_counted_and_no_firm_seems_to_exit():
    frame = changed("pay", [3, 20], 0.0)
    frame.loc[[20, 40], "book"] = np.nan
    frame.loc[60, "inputs"] = 1.1 * frame.loc[60, "sales"]
    found = accounts_of(frame)
    lost = -found.steps["rows"].diff().dropna()
    steps = {"positive pay": 2, "positive book": 1, "of which with positive value added": 1}
    assert lost[lost > 0].to_dict() == steps
    real = frame.eval("sales / prices")
    share = 1 - real[[3, 20, 40]].sum() / real.sum()
    assert found.steps.loc["positive book", "revenue"] == pytest.approx(share)
    assert found.frame.loc[60, REAL[:5]].isna().tolist() == [False, True, False, False, False]
    assert found.frame.index[found.frame["y"].isna()].tolist() == [3, 20, 40]
    parts = pf.fhk_decomposition(found.panel, "omega", size="y")
    assert parts["left_out"].sum() > 0
    assert np.allclose(
        parts["exit"] == 0,
        pf.fhk_decomposition(accounts_of().panel, "omega", size="y")["exit"] == 0,
    )
    assert "revenue" not in pf.aggregates(found).tables["steps"]


def test_trimming_drops_the_tails_of_each_share_within_industry_and_period():
    found, dropped = accounts_of(trim=0.05), set()
    for _, cell in RAW.groupby(["sector", "year"]):
        for bill in ("inputs", "pay"):
            order, most = (cell[bill] / cell["sales"]).sort_values().index, len(cell) // 20
            dropped |= {*order[:most], *order[len(order) - most :]}
    assert set(found.frame.index[found.frame["y"].isna()]) == dropped
    assert found.steps["rows"].iloc[-1] == len(RAW) - len(dropped) < len(RAW)


FAULTS = {
    "thousands": (changed("sales", 9, RAW.sales[9] * 1000), {}, r"'sales' changes over .* row 9"),
    "negative": (changed("pay", [5, 6], [-3.0, -4.0]), {}, "negative: 'pay' in 2 rows"),
    "codes": (changed("book", RAW.index[::40], 99999999.0), {}, "'book'.*99,?999,?999"),
    "cells": (RAW, {"deflators": RAW.groupby("year").prices.first().iloc[:-1]}, "no usable.*2006"),
    "nominal": (RAW, {"deflators": None}, "taken as real"),
    "one nominal": (RAW, {"deflators": {"revenue": "prices", "capital": "prices"}}, "'materials'"),
    "units": (RAW.eval("pay = pay * 1000"), {}, "'pay' is typically"),
    "logs": (RAW.eval("sales = 10 + log(sales)"), {}, "looks like logs"),
    "bases": (
        RAW.eval("index100 = 100 * prices"),
        {"deflators": {"revenue": "prices", "materials": "index100", "capital": "prices"}},
        "one base",
    ),
    "rebased": (
        RAW.eval("prices = prices / (1 + 0.6 * (year > 2003))"),
        {},
        "In 2004.*one base year",
    ),
    "investment": (RAW.eval("capex = 1000 * capex"), {}, "'capex' is typically"),
    "capital": (RAW.eval("book = 1000 * book"), {"investment": None}, "'book' is typically"),
    "idle trim": (RAW, {"trim": 0.001}, "drops nothing"),
    "waves": (RAW[RAW.year % 2 == 0], {"depreciation": 0.1, "step": 2}, "not consecutive"),
}


@pytest.mark.parametrize(("frame", "changes", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_pointed_out_and_kept(frame, changes, words):
    with pytest.warns(pf.DataWarning) as said:
        found = accounts_of(frame, **changes)
    assert [str(x.message) for x in said] == [*map(str, found.warnings)]
    assert pd.Series([*map(str, found.warnings)]).str.contains(words).any()
    assert "Warning" in str(found.summary())


def test_a_doubt_about_values_reaches_all_that_follows():
    with collecting():
        panel = accounts_of(FAULTS["thousands"][0]).panel
        fit = pf.CostShares(panel, output="y", costs={"l": "wage_bill", "k": "capital_cost"}).fit()
        found = pf.markups(fit, panel, flexible="l", spending="wage_bill", revenue="revenue")
        parts = pf.fhk_decomposition(panel, found, size="revenue")
        drawn = pf.bootstrap(lambda frame: frame["y"].mean(), panel, reps=5)
    for warnings in (fit.warnings, found.warnings, parts.attrs["warnings"], drawn.warnings):
        (text,) = (str(x) for x in warnings if "300-fold" in str(x))
        assert text.count("behind this") <= 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"revenue": None}, "revenue, or of value_added"),
        ({"revenue": "sale"}, "sales"),
        ({"depreciation": 10}, "fraction"),
        ({"depreciation": 0.1, "investment": None}, "needs investment"),
        ({"same_period": True}, "depreciation"),
        ({"capital": None}, "needs capital"),
        ({"inputs": {"m": "pay"}}, "new text"),
        ({"deflators": {"revenu": "prices"}}, "revenue"),
        ({"deflators": RAW[["prices"]]}, "Series"),
        ({"deflators": pd.Series([1.0, 1.1], [1890, 1891])}, "No label"),
        ({"deflators": pd.Series([1.0, 1.1], [2001, 2001])}, "several values"),
        ({"deflators": -1}, "price index"),
        ({"trim": 5}, "trim"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(pf.ProdfnError, match=words):
        accounts_of(**changes)


def test_only_what_a_user_has_is_needed_and_no_column_is_lost():
    frame = RAW.eval("added = sales - inputs").assign(va="mine")
    found = pf.Accounts(frame, **IDS, value_added="added", wage_bill="pay", deflators="prices")
    assert np.allclose(found.frame["l"], np.log(RAW.pay / RAW.prices))
    assert np.allclose(found.frame["va"], accounts_of().frame["va"])
    assert (found.frame["va_given"] == "mine").all()
    assert pf.OLS(found, output="va", free="l").fit().nobs == len(RAW)
    again = pickle.loads(pickle.dumps(found))
    assert again.frame.equals(found.frame)
    assert repr(again) == f"<Accounts: {len(RAW):,} of {len(RAW):,} rows>"


@given(st.floats(-8, 8), st.integers(2001, 2006), st.integers(0, 100))
def test_the_unit_of_money_and_the_base_year_only_shift_the_logs(log_unit, base, seed):
    options, level = {"depreciation": 0.1, "trim": 0.05}, 1.06 ** (base - 2001)
    other = RAW.assign(prices=RAW.prices / level).sample(frac=1, random_state=seed)
    other[["sales", "inputs", "pay", "book", "capex"]] *= np.exp(log_unit)
    first, second = (accounts_of(x, **options) for x in (RAW, other))
    shifts = dict.fromkeys(REAL, log_unit + np.log(level)) | dict.fromkeys(NOMINAL, log_unit)
    for name, shift in (shifts | {"l": 0, "share": 0}).items():
        assert np.allclose(
            second.frame[name].sort_index(), first.frame[name] + shift, equal_nan=True
        )
    assert np.allclose(first.steps, second.steps)


MONEY = ["sales", "inputs", "pay", "book", "capex"]


@settings(max_examples=6)
@given(
    rate=st.sampled_from([0.787564, 1.95583, 13.7603, 1000.0]),
    year=st.integers(2003, 2005),
    sectors=st.sampled_from([["food", "metal", "wood"], ["wood"]]),
)
def test_a_change_of_currency_is_pointed_out_with_its_period(rate, year, sectors):
    frame = pf.simulate.accounts_panel(firms=1500, periods=6).reset_index()
    frame.loc[(frame.year < year) & frame.sector.isin(sectors), MONEY] *= rate
    with collecting() as said:
        accounts_of(frame)
    texts = [str(x) for x in said if "currency" in str(x)]
    assert bool(texts) == (len(sectors) > 1 or rate > 1)
    assert all(f"In {year}" in text for text in texts)


@pytest.mark.parametrize("industry", ["sector", "code"])
def test_a_currency_may_change_later_for_stocks_or_for_some_firms(industry):
    raw = RAW.assign(code=pd.factorize(RAW.sector)[0])
    opening, staggered = raw.copy(), raw.copy()
    opening.loc[opening.year >= 2003, ["sales", "inputs", "pay", "capex"]] /= 6.56
    opening.loc[opening.year >= 2004, "book"] /= 6.56
    staggered.loc[staggered.year >= 2002 + staggered.firm % 5, MONEY] /= 6.56
    assert not accounts_of(raw, industry=industry).warnings
    for frame, words in ((opening, "In 2003, .* currency"), (staggered, "in different periods")):
        with pytest.warns(pf.DataWarning, match=words):
            accounts_of(frame, industry=industry)


@pytest.mark.parametrize(("first", "second"), [(2003, 2015), (1995, 2003), (1995, 2015)])
def test_a_base_may_lie_outside_the_panel(first, second):
    prices = pd.Series({year: 1.05 ** (year - 2000) for year in range(1990, 2021)})
    usual = dict.fromkeys(["revenue", "materials", "capital"], 100 * prices / prices[first])
    with collecting():
        accounts_of(deflators=usual, depreciation=0.1)
        other = 100 * prices / prices[second]
        with pytest.raises(pf.DataError, match=f"base in {first}, .* in {second}"):
            accounts_of(deflators=usual | {"investment": other}, depreciation=0.1)


def test_capital_has_a_cost_where_a_real_column_shows_no_price():
    frame = RAW.assign(capex=RAW.capex.where(RAW.index % 4 > 0, 0.0))
    frame["real_capex"] = frame.capex / frame.prices
    built = {"capital": None, "depreciation": 0.1, "real": {"investment": "real_capex"}}
    wanted = accounts_of(frame, capital=None, depreciation=0.1).frame["capital_cost"]
    assert np.allclose(accounts_of(frame, **built).frame["capital_cost"], wanted, equal_nan=True)
    frame["real_capex"] *= 1 + frame.firm % 2
    with pytest.warns(pf.DataWarning, match="cost of capital is unknown"):
        accounts_of(frame, **built)


def test_a_slump_or_a_deflator_that_converts_is_no_change_of_currency():
    slump, converted = RAW.copy(), RAW.copy()
    slump.loc[slump.year > 2003, ["sales", "inputs", "pay", "workers"]] *= 0.6
    converted.loc[converted.year < 2004, [*MONEY, "prices"]] *= 6.55957
    assert not accounts_of(slump).warnings
    assert np.allclose(accounts_of(converted).frame["y"], accounts_of().frame["y"])


def test_deflators_with_different_bases():
    by_year = RAW.groupby("year")["prices"].first()
    usual = dict.fromkeys(["revenue", "materials", "capital"], by_year)
    for other, words in ((100 * by_year, "typically"), (by_year / by_year[2005], "in 2005")):
        with pytest.raises(pf.DataError, match=f"{words}.*cannot be added up"):
            accounts_of(deflators=usual | {"investment": other}, depreciation=0.1)
        with pytest.warns(pf.DataWarning, match=f"{words}.*real value added"):
            accounts_of(deflators=usual | {"materials": other})
    mixed = RAW.assign(prices=RAW.prices * np.where(RAW.sector == "wood", 100, 1))
    with pytest.warns(pf.DataWarning, match="Give all industries one base"):
        accounts_of(mixed)


@settings(max_examples=6)
@given(growth=st.floats(0, 0.1), rate=st.floats(0.03, 0.3), same_period=st.booleans())
def test_capital_from_investment_alone_is_exact_under_steady_growth(growth, rate, same_period):
    stock = (10 + RAW.firm) * (1 + growth) ** (RAW.year - 2000)
    bought = stock * (growth + rate) / (1 + growth * same_period)
    frame = RAW.assign(sales=3 * stock * RAW.prices, capex=bought * RAW.prices)
    options = {"deflators": "prices", "depreciation": rate, "same_period": same_period}
    found = pf.Accounts(frame, **IDS, revenue="sales", investment="capex", user_cost=0.1, **options)
    assert np.allclose(found.frame["k"], np.log(stock))
    assert np.allclose(found.frame["capital_cost"], np.log(0.1 * stock * RAW.prices))


@pytest.mark.parametrize(
    ("column", "value", "step"),
    [
        ("capex", np.nan, "with no hole in capex"),
        ("capex", -1e9, "with capital left after negative capex"),
        ("cost", np.nan, "with a deflator of capex"),
        ("rate", np.nan, "with a rate of depreciation"),
    ],
)
def test_rows_without_capital_are_put_down_to_their_cause(column, value, step):
    frame = RAW[RAW.groupby("firm").year.transform("size") == 6].assign(cost=1.0, rate=0.1)
    frame = frame.assign(book=frame.book.where(frame.year == 2001), capex=frame.capex + 1)
    is_hit = (frame.firm % 2 == 0) & (frame.year == 2003 + (column == "rate"))
    frame.loc[is_hit, column] = value
    deflators = dict.fromkeys(["revenue", "materials", "capital"], 1) | {"investment": "cost"}
    with collecting() as said:
        steps = accounts_of(frame, depreciation="rate", deflators=deflators).steps
    lost = -steps["rows"].diff()
    assert lost[lost > 0].to_dict() == {step: 3 * is_hit.sum()}
    assert ("'capex' is missing" in str(said)) == ("hole" in step)


def test_no_step_of_the_exported_table_gives_away_a_few_firms():
    def exported(firms, giant=1.0):
        frame = changed("workers", RAW.firm.isin(firms), np.nan)
        frame.loc[frame.firm == 1, MONEY] *= giant
        return pf.aggregates(accounts_of(frame), least_firms=5).tables["steps"]

    assert "revenue" in exported(range(1, 30))
    assert "revenue" not in exported([1, 2, 3])
    assert "revenue" not in exported(range(1, 30), giant=1000)
