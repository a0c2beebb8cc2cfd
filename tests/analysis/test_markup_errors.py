"""Average markups: their errors, sampling weights, and GNR's price takers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning
from tests.families import responsive_panel

pytestmark = any_warning
COLUMNS = {"flexible": "l", "spending": "wages", "revenue": "y"}


def paying(seed, firms=200, **variation):
    """Return firms whose markup is 1.2."""
    frame = responsive_panel(seed, firms=firms, periods=4, **variation or {"labour_sd": 0.3})
    frame = frame.reset_index().assign(wages=lambda x: x.m + np.log(0.5))
    frame = frame.assign(m=frame.m if variation else frame.i, sector=frame.firm % 2)
    return frame.assign(weight=1 + frame.firm % 3)


def panel_of(frame):
    return pf.Panel(frame, firm="firm", time="year")


@pytest.mark.slow
@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.TranslogACF])
def test_the_errors_match_the_spread_over_panels(method):
    rows = []
    for seed in range(100):
        panel = panel_of(
            paying(seed, 1000, wage_sd=0.3) if method is pf.TranslogACF else paying(seed)
        )
        found = pf.markups(method(panel, **SPEC).fit(), panel, **COLUMNS)
        rows.append(found.intervals().iloc[0])
    rows = pd.DataFrame(rows)
    assert rows["std_error"].mean() == pytest.approx(rows["estimate"].std(), rel=0.2)
    assert ((rows["lower"] < 1.2) & (rows["upper"] > 1.2)).mean() >= 0.89


def test_the_errors_of_groups_add_up_as_independent():
    frame = paying(0)
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="sector", **SPEC)
    found = pf.markups(groups, frame.sample(frac=1, random_state=0), **COLUMNS, correct=True)
    apart = found.intervals("equal", by="sector")
    for sector, fit in groups.fits.items():
        alone = pf.markups(fit, frame[frame.sector == sector], **COLUMNS, correct=True)
        assert_allclose(apart.loc[sector], alone.intervals("equal"))
    expected = np.sqrt((apart["std_error"] ** 2).groupby("period").sum()) / 2
    assert_allclose(found.intervals("equal")["std_error"], expected)


@pytest.mark.parametrize("expected_shock", [False, True])
@pytest.mark.parametrize("method", [pf.LevinsohnPetrin, pf.ACF])
def test_the_error_of_a_mean_is_its_derivative_in_each_clusters_weight(method, expected_shock):
    frame = paying(0, firms=400, wage_sd=0.3, labour_sd=0.3).assign(region=lambda x: x.firm % 8)
    spec = SPEC | {"controls": ["year"], "weights": "weight", "degree": 2, "motion_degree": 1}

    def markups(weights, **errors):
        fit = method(panel_of(frame.assign(weight=weights)), **spec).fit(**errors)
        return pf.markups(
            fit, frame, **COLUMNS, correct=True, expected_shock=expected_shock, by="sector"
        )

    def means(region, step):
        values = markups(frame.weight * (1 + step * (frame.region == region)), se=None).values
        sales, cells = frame.weight * np.exp(frame.y), [frame.sector, frame.year]
        return (values * sales).groupby(cells).sum() / sales.groupby(cells).sum()

    slopes = np.array([(means(i, 1e-4) - means(i, -1e-4)) / 2e-4 for i in range(8)])
    found = markups(frame.weight, cluster="region").intervals(by="sector")["std_error"]
    assert_allclose(found, np.sqrt((slopes**2).sum(axis=0) * 8 / 7), rtol=1e-4)


@pytest.mark.parametrize("mean", ["sales", "cost", "equal", "harmonic"])
@pytest.mark.parametrize("firms", [40, 800])
def test_the_error_of_a_default_mean_is_that_derivative_with_the_cells_regressions(mean, firms):
    frame = paying(0, firms=firms, labour_sd=0.3).assign(region=lambda x: x.firm % 8)
    spec = SPEC | {"weights": "weight", "degree": 2, "motion_degree": 1}

    def fitted(weights, **errors):
        return pf.LevinsohnPetrin(panel_of(frame.assign(weight=weights)), **spec).fit(**errors)

    def means(region, step):
        """Reweight the regressions, and not the firms that are averaged."""
        weights = frame.weight * (1 + step * (frame.region == region))
        fit, found = fitted(weights, se=None), []
        for _, cell in frame.assign(shock=fit.residuals, w=weights).groupby(["sector", "year"]):
            x = cell.assign(one=1.0)[["one", "l", "k", "m"][: 4 if firms > 100 else 1]].to_numpy()
            slopes = np.linalg.solve(x.T * cell.w.to_numpy() @ x, x.T @ (cell.w * cell.shock))
            planned = cell.y - cell.shock + x @ slopes
            markups = fit.params["l"] * np.exp(planned - cell.wages)
            sizes = cell.weight * np.exp({"cost": cell.wages, "equal": 0.0}.get(mean, planned))
            power = -1 if mean == "harmonic" else 1
            found.append(np.average(markups**power, weights=sizes) ** power)
        return np.array(found)

    slopes = np.array([(means(i, 1e-4) - means(i, -1e-4)) / 2e-4 for i in range(8)])
    fit = fitted(frame.weight, cluster="region")
    found = pf.markups(fit, frame, **COLUMNS, by="sector").intervals(mean, by="sector")
    assert_allclose(found["estimate"], means(0, 0.0))
    assert_allclose(found["std_error"], np.sqrt((slopes**2).sum(axis=0) * 8 / 7), rtol=1e-4)


def test_a_bootstrap_keeps_the_first_stages_part_and_an_own_first_stage_admits_its_lack():
    class Own(pf.LevinsohnPetrin):
        def first_stage(self, sample):
            return super().first_stage(sample)

    panel, spec = panel_of(paying(0)), SPEC | {"controls": ["year"]}
    fits = [pf.LevinsohnPetrin(panel, **spec).fit(se=se) for se in ("analytic", "bootstrap")]
    errors = [pf.markups(fit, panel, **COLUMNS).std_errors for fit in fits]
    assert_allclose(*errors, rtol=0.15)
    with pytest.warns(pf.InferenceWarning, match="leave out that of any output shock"):
        pf.markups(Own(panel, **spec).fit(reps=20), panel, **COLUMNS).intervals()


def test_each_period_has_the_error_of_its_own_window():
    panel = panel_of(paying(0))
    windows = pf.fit_by_group(pf.LevinsohnPetrin, panel, window=3, **SPEC)
    found = pf.markups(windows, panel, **COLUMNS, correct=False).intervals()
    relative = [fit.std_errors["l"] / fit.params["l"] for fit in windows.fits.values()]
    assert_allclose(found["std_error"] / found["estimate"], np.repeat(relative, 2))


def test_a_fit_without_errors_gives_markups_none():
    panel = panel_of(paying(0))
    fit = pf.LevinsohnPetrin(panel, **SPEC).fit(se=None)
    with pytest.raises(pf.SpecificationError, match="no errors"):
        pf.markups(fit, panel, **COLUMNS).intervals()


def test_the_expected_shock_raises_markups_by_the_lognormal_mean():
    frame = paying(0, firms=2000, labour_sd=0.3, noise=0.5)
    panel = panel_of(frame.assign(m=frame.i))
    fit = pf.LevinsohnPetrin(panel, **SPEC).fit()
    plain = pf.markups(fit, panel, **COLUMNS, correct=True)
    planned = pf.markups(fit, panel, **COLUMNS, expected_shock=True)
    assert_allclose(planned.values / plain.values, np.exp(0.5**2 / 2), rtol=0.01)


def test_sampling_weights_give_the_averages_of_repeated_firms():
    frame = paying(0)
    frame["wages"] += np.random.default_rng(0).normal(0, 0.2, len(frame))
    copies = [
        frame[frame.weight > i].assign(firm=lambda x, i=i: x.firm + 999 * i) for i in range(3)
    ]
    weighted, repeated = panel_of(frame), panel_of(pd.concat(copies, ignore_index=True))
    found = pf.markups(
        pf.LevinsohnPetrin(weighted, **SPEC, weights="weight").fit(), weighted, **COLUMNS
    )
    expected = pf.markups(pf.LevinsohnPetrin(repeated, **SPEC).fit(), repeated, **COLUMNS)
    assert_allclose(found.table.drop(columns="rows"), expected.table.drop(columns="rows"))


def test_price_takers_have_markups_of_one_after_gnr_in_every_group():
    frame = paying(0, firms=1000)
    sd, rest = 0.2 + 0.4 * frame.sector, frame.i - 0.2 * frame.k
    frame["m"] = (np.log(0.6) + sd**2 / 2 + rest) / 0.4
    frame["y"] = 0.6 * frame.m + rest + np.random.default_rng(0).normal(0, sd)
    panel = panel_of(frame.assign(share=frame.m - frame.y))
    spec = {"output": "y", "flexible": "m", "state": "k", "share": "share"}
    groups = pf.fit_by_group(pf.GNR, panel, by="sector", **spec)
    found = pf.markups(groups, panel, flexible="m", spending="m", revenue="y")
    assert_allclose(found.values, 1, atol=1e-6)


@pytest.mark.parametrize(("level", "reach"), [(0.95, 1.959964), (0.8, 1.281552)])
def test_intervals_are_two_sided_and_go_by_either_name(level, reach):
    panel = panel_of(paying(0))
    fit = pf.LevinsohnPetrin(panel, **SPEC).fit()
    found = pf.markups(fit, panel, **COLUMNS, correct=False)
    table = found.intervals("cost", level=level)
    relative = fit.std_errors["l"] / fit.params["l"]
    expected = np.outer(table["estimate"], [1 - reach * relative, 1 + reach * relative])
    assert_allclose(table[["lower", "upper"]], expected, rtol=1e-6)
    assert_allclose(found.conf_int(level, weights="cost"), expected, rtol=1e-6)
