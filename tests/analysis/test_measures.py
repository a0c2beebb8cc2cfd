"""The measures that papers report: against slow versions, known truths and invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import prodfn as pf
from prodfn.core.errors import collecting
from tests import economies

RAW = pf.simulate.accounts_panel(firms=240, periods=5).reset_index()
RAW["shift"] = RAW.groupby("firm")["workers"].transform(lambda x: np.log(x).diff())
COSTS = {"m": "materials_bill", "l": "wage_bill", "k": "capital_cost"}
ADDED = {"value_added": "value_added", "capital": "k", "wage_bill": "wage_bill"}


def panel_of(raw):
    return pf.Accounts(
        raw, firm="firm", time="year", revenue="sales", materials="inputs", wage_bill="pay",
        labour="workers", capital="book", deflators="prices", user_cost=0.15,
    ).panel  # fmt: skip


PANEL = panel_of(RAW)
FRAME = PANEL.to_frame()


def markups_of(results, panel, name, **options):
    return pf.markups(
        results, panel, flexible=name, spending=COSTS[name], revenue="revenue", **options
    )


def every_measure(raw, **weights):
    panel, own = panel_of(raw), {"by": "sector", **weights}
    with collecting():
        fits = pf.fit_by_group(pf.CostShares, panel, output="y", costs=COSTS, **own)
        labour, found = (markups_of(fits, panel, name) for name in "lm")
        index = pf.productivity_index(panel, output="y", costs=COSTS, method="multilateral", **own)
        growth = {"revenue": "revenue", **own}
        return {
            "shares": fits.params,
            "harmonic": found.aggregate("harmonic", by="sector"),
            "percentiles": found.percentiles(),
            "markdowns": pf.markdowns(labour, found),
            "of markups": pf.fhk_decomposition(panel, found, size="revenue"),
            "of fits": pf.fhk_decomposition(panel, fits, size="y", by="sector"),
            "of the index": pf.melitz_polanec_decomposition(panel, index, size="y", **own),
            "dispersion": pf.dispersion(panel, fits, by="sector", each="period"),
            "gain": pf.misallocation(panel, **ADDED, **own),
            "Hall": pf.hall_markup(panel, output="y", costs=COSTS, instruments="shift", **growth),
            "Roeger": pf.roeger_markup(
                panel, bills=["wage_bill", "materials_bill"], capital_cost="capital_cost", **growth
            ),
        }


def numbers(measure):
    return getattr(measure, "table", measure)


@pytest.fixture(scope="module")
def measures():
    return every_measure(RAW)


@settings(max_examples=6)
@given(st.floats(-8, 8), st.floats(0.5, 200), st.integers(0, 100))
def test_no_measure_depends_on_order_labels_base_year_or_money(measures, log_unit, base, seed):
    other = RAW.assign(prices=RAW.prices * base, firm=(-RAW.firm).astype(str))
    other[["sales", "inputs", "pay", "book"]] *= np.exp(log_unit)
    for name, found in every_measure(other.sample(frac=1, random_state=seed)).items():
        assert np.allclose(numbers(found), numbers(measures[name]), atol=1e-8), name


def test_a_weight_counts_as_copies_of_the_firm():
    twice = RAW["firm"] % 4 == 0
    copied = every_measure(pd.concat([RAW, RAW[twice].eval("firm = -firm")], ignore_index=True))
    weighted = every_measure(RAW.assign(weight=1.0 + twice), weights="weight")
    # Counts differ, and so does whatever interpolates between two firms, or is an error.
    comparable = {"markdowns": ["aggregate", "mean", "median"], "gain": ["gain"]}
    comparable |= {"Hall": ["estimate"], "Roeger": ["estimate"]}
    for name, found in weighted.items():
        pair = (numbers(x) for x in (found, copied[name]))
        first, second = (x[comparable[name]] if name in comparable else x for x in pair)
        if name == "dispersion":
            assert np.allclose(first.iloc[:, :3], second.iloc[:, :3], rtol=0.03)
        else:
            assert np.allclose(first, second, atol=1e-9), name


def test_each_exports_plots_and_pickles(measures):
    for name in set(measures) - {"shares", "harmonic"}:
        found = measures[name]
        table = next(iter(pf.aggregates(found).tables.values()))
        assert len(table), name
        assert not table.attrs
        ax = pf.plot_table(found) if isinstance(found, pd.DataFrame) else found.plot()
        assert ax.lines, name
        assert numbers(pickle.loads(pickle.dumps(found))).equals(numbers(found))
    with pytest.raises(pf.SpecificationError, match="just as prodfn gave it"):
        pf.aggregates(measures["of fits"] * 2)


def test_an_export_withholds_a_period_with_too_few_entrants():
    first = FRAME.groupby("firm")["year"].min()
    gone = first.index[first == 2002][1:]
    panel = pf.Panel(FRAME[~FRAME.firm.isin(gone)], firm="firm", time="year")
    table = pf.aggregates(pf.fhk_decomposition(panel, "omega", size="y")).tables["table"]
    assert 2002 not in table.index
    assert len(table)


@given(st.integers(0, 10_000), st.floats(0.5, 1), st.sampled_from([None, 2001]))
def test_fhks_terms_are_its_formula_and_sum_to_the_change(seed, share, base):
    frame = FRAME.sample(frac=share, random_state=seed).assign(size=lambda x: np.exp(x.y))
    frame["s"] = frame["size"] / frame.groupby("year")["size"].transform("sum")
    with collecting():
        panel = pf.Panel(frame, firm="firm", time="year")
        found = pf.fhk_decomposition(panel, "omega", size="y", base=base).loc[2003]
    s, x = (frame.pivot(index="firm", columns="year", values=name) for name in ("s", "omega"))
    (s0, x0), (s1, x1) = ((s[t], x[t]) for t in (base or 2002, 2003))
    start = (s0 * x0).sum()
    terms = [s0 * (x1 - x0), (x0 - start) * (s1 - s0), (x1 - x0) * (s1 - s0)]
    terms += [(s1 * (x1 - start))[s0.isna()], -(s0 * (x0 - start))[s1.isna()]]
    assert np.allclose(found.iloc[1:6], [term.sum() for term in terms])
    assert found["change"] == pytest.approx((s1 * x1).sum() - start)
    assert found["change"] == pytest.approx(found.iloc[1:6].sum())


def test_changes_that_do_not_add_up_to_the_path_say_so_until_the_remedy_is_followed():
    is_lost = (FRAME.year == 2003) & (FRAME.firm % 2 == 0)
    growth = FRAME.year.gt(2003) * FRAME.firm.mod(2).eq(0)
    frame = FRAME.assign(omega=(FRAME.omega + growth).mask(is_lost))
    for decomposition in (pf.fhk_decomposition, pf.melitz_polanec_decomposition):
        with pytest.warns(pf.DataWarning, match="from the path of the aggregate"):
            decomposition(pf.Panel(frame, firm="firm", time="year"), "omega", size="y")
        with collecting():
            panel = pf.Panel(frame[~is_lost], firm="firm", time="year")
            path = pf.olley_pakes_decomposition(panel, "omega", size="y")["aggregate"]
            parts = decomposition(panel, "omega", size="y")
        assert "path" not in str(parts.attrs["warnings"])
        assert np.allclose(parts["change"], path.diff().dropna())


def test_cost_shares_have_the_errors_of_a_ratio():
    with collecting():
        model = pf.CostShares(PANEL, output="y", costs=COSTS)
        fit, drawn = model.fit(), model.fit(se="bootstrap", reps=1000)
    bills = np.exp(FRAME[[*COSTS.values()]]).sum()
    assert np.allclose(fit.params, bills / bills.sum())
    assert np.allclose(fit.std_errors, drawn.std_errors, rtol=0.15)
    assert np.allclose(fit.productivity, FRAME.y - FRAME[[*COSTS]] @ fit.params)
    scaled = PANEL.assign({"capital_cost": FRAME.capital_cost - np.log(1000)})
    with collecting():
        assert "'capital_cost' is under" in str(
            pf.CostShares(scaled, output="y", costs=COSTS).fit().warnings
        )


def test_the_indices_are_exact_for_a_translog():
    rng = np.random.default_rng(0)
    frame = FRAME[["firm", "year", "omega"]].assign(l=rng.normal(size=len(FRAME)), k=FRAME.k - 3)
    frame = frame.sample(frac=0.8, random_state=0)
    share = 0.6 + 0.04 * (frame.l - frame.k)
    frame["y"] = frame.eval("0.6 * l + 0.4 * k + 0.02 * (l - k) ** 2 + omega")
    frame = frame.assign(wages=np.log(share) + frame.y, rent=np.log(1 - share) + frame.y)
    panel, costs = pf.Panel(frame, firm="firm", time="year"), {"l": "wages", "k": "rent"}
    chained = pf.productivity_index(panel, output="y", costs=costs, method="tornqvist")
    first = frame.sort_values("year").groupby("firm")["omega"].first()
    assert np.allclose(chained, frame.omega - frame.firm.map(first))
    index = pf.productivity_index(panel, output="y", costs=costs)
    assert (index - frame.omega).std() < 1e-12
    with pytest.warns(pf.IdentificationWarning, match="cannot compare firms"):
        pf.dispersion(panel, chained)


def test_a_given_elasticity_may_be_a_number_a_column_or_a_series():
    by_sector = pd.Series({"food": 0.6, "metal": 0.65, "wood": 0.7}).rename_axis("sector")
    rows = FRAME["sector"].map(by_sector).astype(float)
    expected, panel = rows * RAW.sales / RAW.inputs, PANEL.assign({"theta": rows})
    for each in (by_sector, rows, "theta"):
        assert np.allclose(markups_of(each, panel, "m").values, expected)
    found = pf.markups(0.6, PANEL, spending="materials_bill", revenue="revenue")
    assert np.allclose(found.values, 0.6 * RAW.sales / RAW.inputs)
    totals = RAW.groupby("year")[["sales", "inputs"]].sum()
    assert np.allclose(found.aggregate("harmonic"), 0.6 * totals.sales / totals.inputs)
    with pytest.warns(pf.DataWarning, match="elasticity is missing"):
        markups_of(by_sector.iloc[:2], PANEL, "m")
    with pytest.raises(pf.DataError, match="fraction"):
        markups_of(85, PANEL, "m")


def test_a_percentile_is_the_largest_markup_whose_cumulative_share_is_below_the_level():
    found = markups_of(0.7, PANEL, "m")
    year = RAW.assign(markup=found.values).query("year == 2002").sort_values("markup")
    below = year["sales"].cumsum() / year["sales"].sum()
    expected = [year["markup"][below < level].max() for level in (0.25, 0.9)]
    assert np.allclose(found.percentiles([0.25, 0.9]).loc[2002], expected)


def test_the_harmonic_means_error_is_that_of_its_elasticity():
    with collecting():
        fit = pf.CostShares(PANEL, output="y", costs=COSTS).fit()
        table = markups_of(fit, PANEL, "m").intervals("harmonic")
    assert np.allclose(table.std_error / table.estimate, fit.std_errors["m"] / fit.params["m"])


def test_markdowns_find_a_wedge_on_wages_and_point_out_labours_own_productivity():
    frame = economies.market_power_panel(0, sigma=1).eval("wages = wages - log(1.3)")
    frame[["wages", "materials"]] = frame[["wages", "materials"]].sub(0.1 * frame.k, axis=0)

    def markdowns(frame, **options):
        panel = pf.Panel(frame, firm="firm", time="year")
        labour = pf.markups(0.28, panel, spending="wages", revenue="r", **options)
        return pf.markdowns(labour, pf.markups(0.52, panel, spending="materials", revenue="r"))

    found = markdowns(frame)
    assert np.allclose(found.aggregate(), 1.3, atol=0.01)
    assert "labour-augmenting" in str(found.summary())
    with pytest.warns(pf.IdentificationWarning, match="correlation of -"):
        markdowns(economies.market_power_panel(0, b_sd=1.0))
    with pytest.warns(pf.DataWarning, match="different revenue or weights"):
        markdowns(frame.assign(weight=1.0 + frame.firm % 2), weights="weight")


def test_dispersion_is_that_of_productivity_net_of_its_cell():
    net = FRAME.omega - FRAME.groupby(["sector", "year"]).omega.transform("mean")
    found = pf.dispersion(PANEL, "omega", by="sector", each="group")
    for sector, own in net.groupby(FRAME.sector):
        expected = [own.std(), own.quantile(0.9) - own.quantile(0.1), len(own)]
        assert np.allclose(found.loc[sector, ["sd", "90-10", "rows"]], expected)
    with pytest.warns(pf.InferenceWarning, match="shrinks the spread"):
        pf.dispersion(PANEL.assign({"pair": FRAME.firm // 3}), "omega", by="pair")
    with pytest.warns(pf.InferenceWarning, match="shrinks the gain"):
        pf.misallocation(PANEL.assign({"pair": FRAME.firm // 3}), **ADDED, by="pair")


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_the_gain_is_that_of_moving_the_inputs_in_a_solved_economy(spread):
    sigma, alpha, rng = 4, 0.4, np.random.default_rng(0)
    ability, *wedges = np.exp(rng.normal(size=(3, 200)) * [[0.4], [spread], [spread]])

    def solved(rent, wage):
        revenue = (ability / (rent**alpha * wage ** (1 - alpha))) ** (sigma - 1)
        capital, labour = (revenue / x / (revenue / x).sum() for x in (rent, wage))
        made = ability * capital**alpha * labour ** (1 - alpha)
        return (made ** (1 - 1 / sigma)).sum() ** (sigma / (sigma - 1)), revenue, capital, labour

    output, *amounts = solved(*wedges)
    frame = pd.DataFrame(np.log(amounts).T, columns=[*ADDED.values()])
    panel = pf.Panel(frame.assign(firm=frame.index, year=1), firm="firm", time="year")
    found = pf.misallocation(panel, **ADDED, capital_share=alpha, substitution=sigma).loc[1]
    assert found["gain"] == pytest.approx(solved(1, 1)[0] / output - 1)


def monopolists(seed):
    """Constant returns and a markup of 1.3, with shocks to demand, prices and productivity."""
    rng, index = np.random.default_rng(seed), pd.MultiIndex.from_product([range(300), range(5)])
    omega, demand, wage, rent = 0.2 * rng.normal(size=(4, len(index)))
    price = np.log(1.3) + 0.6 * (wage - np.log(0.6)) + 0.4 * (rent - np.log(0.4)) - omega
    revenue = demand + (1 - 1.3 / 0.3) * price
    wages, cost = (revenue + np.log(share / 1.3) for share in (0.6, 0.4))
    columns = {"y": revenue - price, "l": wages - wage, "k": cost - rent, "demand": demand}
    frame = pd.DataFrame(columns | {"revenue": revenue, "wages": wages, "cost": cost}, index)
    return frame.assign(shift=frame.groupby(level=0)["demand"].diff()).rename_axis(["firm", "year"])


def test_halls_markup_covers_the_truth_and_says_when_its_instruments_are_weak():
    roles = {"output": "y", "revenue": "revenue", "costs": {"l": "wages", "k": "cost"}}
    with collecting():
        found = [pf.hall_markup(monopolists(x), **roles, instruments="shift") for x in range(40)]
    gaps = np.array([(x.params.iloc[0] - 1.3) / x.std_errors.iloc[0] for x in found])
    assert np.mean(np.abs(gaps) < 1.96) >= 0.9
    assert sum(bool(x.warnings) for x in found) <= 4
    frame = monopolists(0).assign(noise=lambda x: np.random.default_rng(1).normal(size=len(x)))
    with collecting():
        assert "weak" in str(pf.hall_markup(frame, **roles, instruments="noise").warnings)


def test_roegers_markup_is_exact_where_total_cost_is_revenue_over_the_markup():
    frame = monopolists(0)
    share = 0.45 + 0.01 * np.random.default_rng(1).normal(size=len(frame))
    frame["wages"], frame["cost"] = (frame.revenue + np.log(x) for x in (share, 1 / 1.3 - share))
    found = pf.roeger_markup(frame, revenue="revenue", bills="wages", capital_cost="cost")
    assert found.params["markup"] == pytest.approx(1.3, abs=0.002)


def test_the_translog_is_least_squares_on_squares_and_products():
    frame = economies.translog_panel(0, firms=200)
    model = pf.TranslogOLS(pf.Panel(frame, firm="firm", time="year"), output="y", free=["l", "k"])
    fit, (labour, k) = model.fit(), (frame[x] - frame[x].mean() for x in "lk")
    design = sm.add_constant(np.transpose([labour, k, labour**2, labour * k, k**2]))
    slopes = sm.OLS(frame.y, design).fit().params.to_numpy()[1:]
    assert np.allclose([*fit.params, *fit.auxiliary["estimate"]], slopes)
    assert np.allclose(fit.elasticities["l"], slopes[0] + 2 * slopes[2] * labour + slopes[3] * k)
    assert np.allclose(fit.std_errors, model.fit(se="bootstrap", reps=500).std_errors, rtol=0.12)


@pytest.mark.parametrize(
    "options", [{"degree": 0}, {"degree": 1, "extra_terms": [("l", "k", "m")]}]
)
def test_gnrs_other_forms_find_the_truth_with_errors_that_are_derivatives(options):
    frame = economies.gross_panel(0, firms=500)
    roles = {"output": "y", "flexible": "m", "state": ["l", "k"], "share": "share"}
    model = pf.GNR(panel := pf.Panel(frame, firm="firm", time="year"), **roles, **options)
    fit, direction = model.fit(), np.random.default_rng(0).normal(size=500)
    assert (abs(fit.params - pd.Series(frame.attrs["truth"])) < 3 * fit.std_errors).all()
    assert (fit.elasticities.std() < 1e-12).all() == (options["degree"] == 0)
    ends = [model.estimate(model.sample.reweighted(1 + x * direction)) for x in (1e-4, -1e-4)]
    influence = model.influence(model.sample, model.estimate(model.sample))[:, :3]
    slope = np.subtract(*(x.values(model.inputs) for x in ends)) / 2e-4
    assert np.allclose(direction @ influence, slope, rtol=1e-3)
    with pytest.raises(pf.SpecificationError, match="products of the inputs"):
        pf.GNR(panel, **roles, extra_terms=["l", "k"])
