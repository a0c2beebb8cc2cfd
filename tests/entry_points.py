"""One call for each public function and estimator that takes data.

A call takes a frame, and returns a list of what it found. Results and tables are compared between
forms of the data, and searched for firms' names. Arrays are only compared, and what is wrapped in
`Shown` only searched. A number that moves with the units is returned net of that move.

Each frame has `firm`, `year`, and a `row` by which Series are put back in order. `given` hands
productivity or an elasticity on: as it comes, or through a column.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn import structural
from tests.designs import EXPERIENCE, SPEC, TRUE_POINT, panel_of, rich_panel

INPUTS = {"output": "y", "free": "l", "state": "k"}
COSTS = {"l": "wage_bill", "m": "materials_bill", "k": "capital_cost"}
AMOUNTS = {"revenue": "sales", "materials": "inputs", "wage_bill": "pay", "labour": "workers"}
BOX = {"persistence": (0.7, 0.9), "discount": (0.9, 0.96)}
QUIET = {"progress": False}
LADDER = eq.LadderGame(
    rungs=6, discount=0.9, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10
)
ENTRY = eq.EntryGame(
    fixed_profit=(-1.0, -1.3),
    size=0.6,
    competition=1.0,
    entry_cost=2.0,
    sizes=(1, 2),
    size_moves=[[0.9, 0.1], [0.2, 0.8]],
)


@dataclass(frozen=True)
class Shown:
    value: Any


@dataclass(frozen=True)
class Data:
    """A frame, and which of its columns have a unit: money in logs or levels, and covariates."""

    make: Any
    logs: tuple = ()
    levels: tuple = ()
    covariates: tuple = ()
    # Logs of quantities, each in a unit of its own.
    quantities: tuple = ()
    labels: tuple = ("firm",)
    # A column in which one wild value draws a warning that quotes its row.
    spoilt: str = "y"

    @cache  # noqa: B019
    def frame(self):
        frame = self.make().rename(columns={"period": "year"})
        return frame.assign(row=np.arange(len(frame)))


@dataclass(frozen=True)
class Entry:
    names: tuple
    data: Data
    call: Any
    options: dict = field(default_factory=dict)


ENTRIES = {}


def entry(data, *names, **options):
    """Register a call that uses these public names. `slow` and `tolerance` are the options."""

    def register(call):
        ENTRIES[call.__name__] = Entry(names, data, call, options)
        return call

    return register


def _firms():
    frame = rich_panel(firms=200, periods=7, seed=3, trend=0.01)
    noise = np.random.default_rng(0).normal(size=(4, len(frame)))
    return frame.assign(
        wages=frame.y - 0.7 + 0.3 * frame.wage,
        share=frame.materials - frame.gross - 1,
        rain=noise[0],
        demand=0.2 * np.sin(frame.year),
        rd=np.exp(noise[1] + frame.omega),
        weight=1.0 + frame.firm % 3,
        region=frame.firm % 40,
    )


def _raw():
    frame = pf.simulate.accounts_panel(firms=150, periods=5).reset_index()
    return frame.assign(shift=np.log(frame["inputs"]).groupby(frame["firm"]).diff())


def _logs():
    raw = _raw()
    return pf.Accounts(
        raw, firm="firm", time="year", **AMOUNTS, capital="book", deflators="prices", user_cost=0.15
    ).frame


def _markets():
    parts = [
        eq.pakes_mcguire(ENTRY.replace(fixed_profit=(x - 1, x - 1.3)))
        .simulate(6, industries=100, start="limit", seed=i)
        .assign(income=x, firm=lambda frame, i=i: frame.pop("industry") + 100 * i)
        for i, x in enumerate([-0.6, 0.0, 0.9])
    ]
    return pd.concat(parts, ignore_index=True).assign(buyers=lambda frame: frame["size"] * 1.0)


def _innovators():
    industry = eq.RDIndustry.electric_motors(continuous_capital=True)
    frame = eq.oblivious_equilibrium(industry).simulate(4).reset_index()
    return frame.assign(tfp=frame.knowledge + np.random.default_rng(0).normal(0, 0.01, len(frame)))


def _duopolists():
    game = eq.LearningGame(progress_ratio=0.8, forgetting=0.08, states=8, floor=5)
    return eq.pakes_mcguire(game).simulate(12, industries=60)


FIRMS = Data(
    _firms,
    logs=("y", "k", "m", "wages", "gross", "materials", "demand"),
    levels=("rd", "weight"),
    covariates=("rain", "price"),
    quantities=("l",),
    labels=("firm", "region"),
)
RAW = Data(_raw, levels=("sales", "inputs", "pay", "book", "capex"), spoilt="sales")
LOGS = Data(
    _logs,
    logs=("y", "va", "k", "m", "revenue", "value_added", *COSTS.values()),
    covariates=("shift",),
    quantities=("l",),
)
AUGMENTING = Data(
    lambda: pf.simulate.labour_augmenting_panel(firms=200, periods=5).reset_index(),
    logs=("y", "m", "k", "wages", "materials"),
    covariates=("w",),
    quantities=("l",),
)
LEARNERS = Data(
    lambda: pf.simulate.experience_panel(firms=60).reset_index(),
    logs=("q", "v", "k", "spend", "s"),
    spoilt="k",
)
MARKETS = Data(_markets, covariates=("income", "buyers"), spoilt="income")
LADDER_FIRMS = Data(
    lambda: eq.pakes_mcguire(LADDER).simulate(8, industries=150, start="limit"),
    labels=("firm", "industry"),
    spoilt="investment",
)
INNOVATORS = Data(
    _innovators, logs=("capital", "value_added"), levels=("rd", "investment"), spoilt="capital"
)
DUOPOLISTS = Data(_duopolists, labels=("industry",), spoilt="price")


def with_effects(frame, method=pf.LevinsohnPetrin, **options):
    return method(panel_of(frame), **SPEC, degree=2, controls=["year", "rain"], **options)


# Estimators


class Differences(pf.Estimator):
    def estimate(self, sample):
        data = sample.matrix([self.output, *self.inputs])
        changes = (data - sample.lag(data)) * np.sqrt(sample.weights)[:, None]
        changes = changes[sample.lag_rows() >= 0]
        return np.linalg.lstsq(changes[:, 1:], changes[:, 0], rcond=None)[0]


class InDifferences(pf.GMMEstimator):
    def moments(self, params, sample):
        inputs = sample.matrix(self.inputs) - sample.lag(sample.matrix(self.inputs))
        errors = sample[self.output] - sample.lag(sample[self.output]) - inputs @ params
        return errors[:, None] * np.c_[inputs, inputs[:, 0] ** 2]


@entry(FIRMS, "OLS", "TranslogOLS", "Panel")
def least_squares(frame, given):
    spec = INPUTS | {"controls": ["year", "rain"], "weights": "weight"}
    return [x(panel_of(frame), **spec).fit(cluster="region") for x in (pf.OLS, pf.TranslogOLS)]


@entry(FIRMS, "Estimator", "GMMEstimator")
def subclasses(frame, given):
    return [x(panel_of(frame), **INPUTS).fit(reps=5) for x in (Differences, InDifferences)]


@entry(FIRMS, "OlleyPakes", "LevinsohnPetrin", "ProxyEstimator", "compare", "aggregates")
def free_inputs_first(frame, given):
    fits = [
        with_effects(frame, pf.OlleyPakes, exit=True).fit(),
        with_effects(frame, motion_variables="price").fit(se="bootstrap", reps=4),
        with_effects(frame, pf.ProxyEstimator, other_states="price").fit(checks=False),
    ]
    return [*fits, pf.compare(fits).to_frame(), pf.aggregates(fits[0]).tables["table"]]


@entry(FIRMS, "ACF")
def acf(frame, given):
    model = with_effects(frame, pf.ACF, instruments=[pf.Lag("price")], weights="weight")
    return [model.fit(), [model.s_test({"l": 0.6, "k": 0.4}).statistic]]


@entry(FIRMS, "TranslogACF")
def translog(frame, given):
    return [with_effects(frame, pf.TranslogACF, motion_degree=1).fit(checks=False)]


@entry(FIRMS, "Wooldridge")
def wooldridge(frame, given):
    variants = ("system", "dynamic", "robinson")
    return [with_effects(frame, pf.Wooldridge, variant=x).fit(checks=False) for x in variants]


@entry(FIRMS, "GNR")
def gnr(frame, given):
    spec = {"output": "gross", "flexible": "materials", "state": ["l", "k"], "share": "share"}
    return [pf.GNR(panel_of(frame), **spec, degree=1, motion_variables="rain").fit(checks=False)]


@entry(FIRMS, "BlundellBond")
def dynamic_panel(frame, given):
    options = [
        {},
        {"period_effects": False, "controls": "rain", "instruments": "price"},
        {"system": False, "collapse": True, "predetermined": "k"},
    ]
    return [pf.BlundellBond(panel_of(frame), **INPUTS, **x).fit() for x in options]


@entry(FIRMS, "QuasiDifference")
def quasi_differences(frame, given):
    options = {"controls": "rain", "instruments": [pf.Lag("m"), pf.Lag("price")]}
    return [pf.QuasiDifference(panel_of(frame), **INPUTS, **options).fit(checks=False)]


@entry(AUGMENTING, "LabourAugmenting", "neutrality_test")
def labour_augmenting(frame, given):
    roles = {"labour": "l", "materials": "m", "wage_bill": "wages", "materials_bill": "materials"}
    model = pf.LabourAugmenting(panel_of(frame), output="y", state="k", **roles, instruments="w")
    test = pf.neutrality_test(panel_of(frame), bills=["wages", "materials"], inputs=["l", "m", "k"])
    return [model.fit(checks=False), [test.statistic]]


@entry(FIRMS, "Revenue")
def revenue(frame, given):
    roles = {"labour": "l", "capital": "k", "proxy": "m", "industry_output": "demand", "rd": "rd"}
    options = {"demand": "first", "degree": 2, "motion_degree": 1, "labour_share": 0.5}
    return [pf.Revenue(panel_of(frame), output="y", **roles, **options).fit(checks=False)]


@entry(FIRMS, "QuantileLP", "QuantileACF")
def quantiles(frame, given):
    spec = SPEC | {"degree": 1, "controls": "rain"}
    kinds = (pf.QuantileLP, pf.QuantileACF)
    return [x(panel_of(frame), **spec).fit(quantiles=[0.4], reps=3, checks=False) for x in kinds]


@entry(FIRMS, "smoothed_quantile_gmm")
def quantile_moments(frame, given):
    x, y = np.c_[np.ones(len(frame)), frame[["l", "k"]]], frame["y"].to_numpy()
    z, start = np.c_[x, frame["rain"]], np.linalg.lstsq(x, y, rcond=None)[0]
    options = {"quantile": 0.6, "start": start, "clusters": frame["firm"].to_numpy()}
    fit = pf.smoothed_quantile_gmm(lambda b: y - x @ b, z, **options)
    return [fit.tidy().iloc[1:], Shown(fit)]


@entry(LEARNERS, "Experience")
def experience(frame, given):
    model = pf.Experience(panel_of(frame), **EXPERIENCE)
    fit = model.fit(**TRUE_POINT)
    return [fit, model.bounds(**BOX).table.select_dtypes("number"), Shown(fit.counterfactual())]


@entry(LEARNERS, "posterior")
def bayesian_bootstrap(frame, given):
    model = pf.Experience(panel_of(frame), **EXPERIENCE)
    found = pf.bayes.posterior(model, **BOX, method="bootstrap", draws=3, n_jobs=1)
    return [found.bounds("experience"), Shown(found)]


@entry(LEARNERS, "choose_components", slow=True)
def mixture(frame, given):
    model = pf.Experience(panel_of(frame), **EXPERIENCE)
    return [pf.bayes.choose_components(model, most=2, **BOX, **QUIET)]


# Analysis


@entry(RAW, "Accounts")
def accounts(frame, given):
    found, options = [], {"deflators": "prices", "depreciation": 0.1, "industry": "sector"}
    for capital in ("book", None):
        made = pf.Accounts(
            panel_of(frame), **AMOUNTS, capital=capital, investment="capex", trim=0.03, **options
        )
        found += [made.steps, made.frame["k"] - made.frame["y"], Shown(made)]
    return found


@entry(LOGS, "CostShares", "productivity_index", "dispersion")
def index_numbers(frame, given):
    panel, spec = panel_of(frame), {"output": "y", "costs": COSTS}
    index = pf.productivity_index(panel, **spec, by="sector")
    chained = pf.productivity_index(panel, **spec, method="tornqvist")
    spread = pf.dispersion(*given(frame, index), by="sector", each="period")
    return [pf.CostShares(panel, **spec).fit(), index, chained, spread]


@entry(LOGS, "misallocation")
def misallocation(frame, given):
    shares = frame["sector"].map(
        dict(zip(np.unique(frame["sector"]), [0.3, 0.4, 0.35], strict=True))
    )
    panel, shares = given(frame, shares)
    roles = {"value_added": "value_added", "capital": "k", "wage_bill": "wage_bill"}
    return [pf.misallocation(panel, **roles, by="sector", capital_share=shares, trim=0.03)]


@entry(LOGS, "hall_markup", "roeger_markup")
def growth_markups(frame, given):
    panel, roles = panel_of(frame), {"revenue": "revenue", "by": "sector"}
    hall = {"output": "y", "costs": COSTS, "instruments": ["shift", "export"]}
    fits = [pf.hall_markup(panel, **roles, **hall, inverse=x) for x in (False, True)]
    bills = {"bills": ["wage_bill", "materials_bill"], "capital_cost": "capital_cost"}
    return [*fits, fits[0].robust_set(), pf.roeger_markup(panel, **roles, **bills)]


@entry(FIRMS, "markups", "markdowns")
def markups(frame, given):
    fit, roles = with_effects(frame).fit(), {"spending": "wages", "revenue": "y", "by": "export"}
    found = [
        pf.markups(fit, frame, flexible="l", **roles, correct=x, trim=0.02)
        for x in (None, True, False)
    ]
    panel, elasticity = given(frame, fit.elasticities["l"] + 0.1 * frame["export"].to_numpy())
    other = pf.markups(elasticity, panel, **roles | {"spending": "materials"})
    return [
        *found,
        *(x for each in found for x in (each.values, each.table, each.percentiles())),
        other.table,
        (ratios := pf.markdowns(found[0], other)).table,
        Shown(ratios),
        pf.fhk_decomposition(frame, found[0], size="y"),
        pf.aggregates(found[0]).tables["table"],
    ]


def decompositions(frame, given, fits, by=None):
    """Decompose fits, or their Series. Only the level of the aggregate moves with the units."""
    panel, productivity = given(frame, fits)
    options = {"size": "y", "by": by}
    levels = pf.olley_pakes_decomposition(panel, productivity, **options)
    return [
        (levels.groupby(level=0) if by else levels).diff().to_numpy(),
        Shown(levels),
        pf.melitz_polanec_decomposition(panel, productivity, **options),
        pf.fhk_decomposition(panel, productivity, **options, base=2001),
        pf.aggregates(pf.dispersion(panel, productivity, by=by)).tables["table"],
    ]


@entry(
    FIRMS,
    *("olley_pakes_decomposition", "melitz_polanec_decomposition", "fhk_decomposition"),
    "plot_table",
)
def decomposed(frame, given):
    return decompositions(frame, given, with_effects(frame).fit(se=None))


@entry(FIRMS, "fit_by_group")
def by_group(frame, given):
    spec = SPEC | {"degree": 2, "controls": "year", "fit": {"checks": False}}
    groups = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), by="industry", **spec)
    windows = pf.fit_by_group(pf.LevinsohnPetrin, panel_of(frame), window=5, **spec)
    roles = {"flexible": "l", "spending": "wages", "revenue": "y"}
    return [
        groups,
        windows,
        *decompositions(frame, given, groups, by="industry"),
        *decompositions(frame, given, windows),
        *(pf.markups(x, frame, **roles) for x in (groups, windows)),
    ]


@entry(FIRMS, "bootstrap", "data_moments")
def whole_analysis(frame, given):
    def spread(drawn):
        return drawn[["y", "l"]].std()

    found = pf.bootstrap(spread, panel_of(frame), reps=5)  # its draws go by the firms' labels
    moments = structural.data_moments(panel_of(frame), spread, reps=5, cluster="region")
    return [found.params.to_numpy(), Shown(found), *map(np.asarray, moments)]


# Dynamic models

PLAYERS = ["action_0", "action_1"]
NO_RIVALRY = {"no rivalry": {"competition": 0.0}}


def entry_fit(frame, method="epl", se="auto", **options):
    columns = {"market": "firm", "time": "year", "active": PLAYERS, "discount": 0.95}
    problem = structural.EntryProblem(frame, **columns, **{"size": "size"} | options)
    return problem.fit(method, se=se, reps=4, **QUIET)


def per_deviation(frame, fit, **columns):
    """Drop the fixed profits, which hold each origin, and put slopes per standard deviation."""
    table = fit.tidy().drop(PLAYERS)
    units = [frame[columns[name]].std() if name in columns else 1.0 for name in table.index]
    return table.mul(units, axis=0).to_numpy()


@entry(MARKETS, "EntryProblem")
def entry_game(frame, given):
    fits = [entry_fit(frame, x, size="buyers") for x in ("epl", "npl", "two_step", "ml")]
    fits.append(entry_fit(frame, se="bootstrap", size="buyers"))
    table = fits[0].counterfactuals(NO_RIVALRY, draws=2)
    numbers = [per_deviation(frame, fit, size="buyers") for fit in fits]
    return [*numbers, table[["estimate", "change"]], Shown(fits[0]), Shown(table)]


@entry(MARKETS, "EntryProblem")
def entry_with_a_covariate(frame, given):
    fits = [entry_fit(frame, se=x, covariates="income") for x in ("auto", "bootstrap")]
    table = fits[0].counterfactuals(NO_RIVALRY, draws=2)
    numbers = [per_deviation(frame, fit, income="income") for fit in fits]
    return [*numbers, table[["estimate", "change"]], Shown(fits[0])]


@entry(MARKETS, "EntryProblem", slow=True, tolerance=1e-3)
def entry_with_types(frame, given):
    fit = entry_fit(frame, types=2, size="buyers")
    return [per_deviation(frame, fit, size="buyers"), fit.type_shares.to_numpy(), Shown(fit)]


@entry(MARKETS, "DiscreteProblem")
def discrete_game(frame, given):
    columns = {"market": "firm", "time": "year", "actions": PLAYERS}
    problem = structural.DiscreteProblem(frame, ENTRY, **columns, parameters=["entry_cost", "size"])
    return [problem.fit()]


@entry(LADDER_FIRMS, "LadderProblem")
def ladder_game(frame, given):
    problem = structural.LadderProblem(frame, LADDER, time="year")
    return [problem.fit(reps=4, **QUIET), problem.fit("moments", cluster="industry", **QUIET)]


@entry(DUOPOLISTS, "learning_problem", "MSM", "Laplace")
def learning_game(frame, given):
    game = eq.LearningGame(progress_ratio=0.8, forgetting=0.08, states=8, floor=5)
    problem = structural.learning_problem(frame.rename(columns={"year": "period"}), game, windows=2)
    search = {"start": {"progress_ratio": 0.8, "forgetting": 0.08}, "points": 0, "starts": 1}
    chain = structural.Laplace(**problem).fit(**search, draws=32, warmup=0, **QUIET)
    return [structural.MSM(**problem).fit(**search, **QUIET), chain]


@entry(INNOVATORS, "knowledge_states", "knowledge_ladder")
def knowledge(frame, given):
    panel, productivity = given(frame, frame["tfp"])
    states = structural.knowledge_states(panel, productivity, levels=4)
    ladder = structural.knowledge_ladder(panel, productivity, 10)
    return [states.knowledge, ladder.knowledge, ladder.steps, Shown(states), Shown(ladder)]


RD = {name: name for name in ["capital", "value_added", "rd", "investment"]}


@entry(INNOVATORS, "RDProblem", "RDModel")
def rd_moments(frame, given):
    panel, productivity = given(frame, frame["tfp"])
    small = {"capital_points": 16, **RD}
    hidden = structural.RDProblem(panel, productivity=productivity, rungs=10, **small)
    known = structural.RDProblem(panel, knowledge="knowledge", simulations=2, **small)
    return [np.asarray(x) for each in (hidden, known) for x in (each.moments, each.moments_cov)]


@entry(INNOVATORS, "RDProblem", slow=True, tolerance=1e-3)
def rd_fit(frame, given):
    panel, productivity = given(frame, frame["tfp"])
    problem = structural.RDProblem(
        panel, productivity=productivity, rungs=10, capital_points=16, **RD
    )
    fit = problem.fit(reps=50, **QUIET)
    return [fit.tidy().loc[["setback", "spillover"]], Shown(fit)]


# Public names that take no data on firms or markets.
WITHOUT_DATA = {
    *("MarketOutcome", "Moments", "Policy", "IdentifiedSet", "Game", "Industry"),
    *("accounts_panel", "acf_panel", "dynamic_panel", "experience_panel", "monte_carlo"),
    *("labour_augmenting_panel", "quantile_panel", "quantile_truth"),
    *("compare_scenarios", "competition_experiments", "count_equilibria", "critical_forgetting"),
    *("expected_know_how", "find_equilibria", "forgetting_from_depreciation", "homotopy", "load"),
    *("newton", "oblivious_equilibrium", "pakes_mcguire", "transition_path"),
}
