"""Silent misses and false alarms of every panel estimator, where its assumptions hold."""

from functools import partial, reduce
from operator import add

import numpy as np

import prodfn as pf
from benchmarks.measure import print_table
from benchmarks.reliability import CES, GROSS, PRICES, fitting, proxy, repeat
from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
from tests import economies
from tests.economies import cash_panel, dynamic_panel, gross_panel, proxy_panel

PANELS = 100
YEARS = {"year": ("proxy", "motion")}
MEDIAN = {"quantiles": [0.5], "reps": 99, "progress": False}


def of_proxies(method, **options):
    """Pair each economy with the fit that suits it."""
    plain = proxy(method, **options)
    kinds = ["nonlinear", "hetero", "tails", "curved", "gaps"]
    return [
        (proxy_panel, plain),
        (cash_panel, proxy(method, **options | {"proxy": "m"})),
        *((partial(proxy_panel, **{kind: True}), plain) for kind in kinds),
        (partial(proxy_panel, trend=True), proxy(method, **options, controls=YEARS)),
        (partial(proxy_panel, survey=True), proxy(method, **options, weights="weight")),
        (partial(proxy_panel, regions=100), proxy(method, **options, fit={"cluster": "region"})),
    ]


def each(make, run, *changes):
    return [(partial(make, **change), run) for change in ({}, *changes)]


def exogenous(seed):
    frame = proxy_panel(seed)
    noise = np.random.default_rng([seed, 3]).normal(size=(2, len(frame)))
    return frame.assign(y=0.6 * frame.l + 0.4 * frame.k + noise[0][frame.firm] + noise[1])


def swinging(seed):
    demand = np.exp(0.2 * np.random.default_rng([seed, 4]).normal(size=20))
    motors = oblivious_equilibrium(RDIndustry.electric_motors())
    return motors.simulate(20, start=300, demand=demand, shock_sd=0.05, seed=seed)


def revenue(frame):
    roles = {name: name for name in ("labour", "capital", "industry_output", "labour_share", "rd")}
    fit = pf.Revenue(frame, output="value_added", proxy="materials", **roles).fit()
    return fit.implied.iloc[[0, 2]], [0.975, 1 / 0.814], bool(fit.warnings)


def mean_markup(method, frame):
    fit = method(
        pf.Panel(frame, firm="firm", time="year"),
        output="y",
        free="l",
        state="k",
        proxy="m",
        controls=YEARS,
    ).fit()
    found = pf.markups(fit, frame, flexible="l", spending="wages", revenue="y")
    year = frame[frame.year == 4]
    truth = [np.average(year.mu, weights=np.exp(year.y))]
    return found.tidy().reindex([4]), truth, bool(found.warnings)


def designs():
    learning = {"output": "q", "flexible": "v", "state": ["k"], "spending": "spend"}
    box = {"persistence": economies.DELTA, "discount": economies.DISCOUNT}
    tails, gaps, trend = ({kind: True} for kind in ("tails", "gaps", "trend"))
    augmented = partial(economies.market_power_panel, b_sd=0.4, b_growth=0.04)
    return {
        "OLS": each(exogenous, fitting(pf.OLS), {}, {}),
        "OP": of_proxies(pf.OlleyPakes, proxy="i"),
        "LP": of_proxies(pf.LevinsohnPetrin),
        "ACF": of_proxies(pf.ACF),
        "Wooldridge": of_proxies(pf.Wooldridge),
        "Wooldridge, Robinson's": of_proxies(pf.Wooldridge, variant="robinson")[::2],
        "Wooldridge, dynamic": of_proxies(pf.Wooldridge, variant="dynamic")[::2],
        "Translog": each(economies.translog_panel, proxy(pf.TranslogACF), tails, {"hetero": True}),
        "GNR": each(gross_panel, fitting(pf.GNR, GROSS), {"sigma": 0.7}, tails, {"firms": 100}),
        "Blundell-Bond": each(
            partial(dynamic_panel, own=3),
            fitting(pf.BlundellBond),
            tails,
            {"own": 2, "firms": 1500},
        ),
        "The same, where weak instruments bias it by 0.03 to 0.1": each(
            dynamic_panel, fitting(pf.BlundellBond), tails, {"own": 2}, {"firms": 1500}
        ),
        "Quasi-differences": each(
            proxy_panel, fitting(pf.QuasiDifference, instruments=pf.Lag("m")), tails, gaps, trend
        ),
        "Labour-augmenting": each(
            augmented,
            fitting(pf.LabourAugmenting, CES, instruments=PRICES),
            {"sigma": 0.3},
            {"firms": 1500},
        ),
        "Experience": each(
            economies.learning_panel,
            fitting(pf.Experience, learning, box),
            {"years": 14},
            {"firms": 200},
        ),
        "Quantile LP": each(economies.quantile_panel, proxy(pf.QuantileLP, fit=MEDIAN), tails),
        "Quantile ACF": each(economies.quantile_panel, proxy(pf.QuantileACF, fit=MEDIAN), tails),
        "Revenue": each(swinging, revenue, {}),
        "Mean markups, LP": each(
            proxy_panel, partial(mean_markup, pf.LevinsohnPetrin), trend, gaps
        ),
        "Mean markups, ACF": each(proxy_panel, partial(mean_markup, pf.ACF), trend, tails),
    }


def main():
    rows = []
    for name, pairs in designs().items():
        found = [repeat(*pair, PANELS, i * PANELS) for i, pair in enumerate(pairs)]
        whole, worst = reduce(add, found), max(x.warned.mean() for x in found)
        shares = (f"{x:.1%}" for x in (whole.silent, whole.warned.mean(), worst))
        rows.append((name, len(whole.warned), *shares))
    print_table(["Estimator", "Panels", "Silent misses", "Warn", "In the worst design"], rows)


if __name__ == "__main__":
    main()
