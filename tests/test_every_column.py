"""A code for a missing value is pointed out in every argument that names a numeric column.

The arguments are found from the signatures, so a new one is tried without a change here. If it is
required, and its name is new, give it a column in `FRAMES` or a value in `OTHERS`.
"""

import inspect
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn.core.errors import collecting
from tests.designs import rich_panel

# These name labels or coefficients, for which -999 is as good as any other.
NOT_NUMBERS = {"by", "categorical", "cluster", "firm", "industry", "market", "parameters"}
NOT_COLUMNS = {("markups", "flexible"), ("QuasiDifference", "mismeasured"), ("GNR", "extra_terms")}
# These take a dict of columns, under such keys.
KEYS = {("Accounts", "inputs"): ["e"], ("Accounts", "real"): ["revenue"], "costs": ["l", "k"]}
OTHERS = {"discount": 0.95, "persistence": 0.8, "parameters": ["entry_cost"]}


@cache
def firms():
    frame = rich_panel(firms=120, periods=9)
    noise = np.random.default_rng(0).normal(size=(2, len(frame)))
    return frame.assign(
        wages=frame.y - 0.7 + 0.1 * noise[0],
        share=-0.7 + 0.1 * noise[0],
        amount=np.exp(noise[1]),
        stock=frame.y + 1,
        sales=np.exp(frame.y + 5),
        demand=0.2 * np.sin(frame.year),
        half=0.5,
        last=(frame.year == frame.groupby("firm").year.transform("max")) * 1.0,
    )


def accounts():
    return firms()


@cache
def rd_firms():
    industry = eq.RDIndustry.electric_motors(continuous_capital=True)
    return eq.oblivious_equilibrium(industry).simulate(4).reset_index()


@cache
def markets():
    frame = eq.pakes_mcguire(game()).simulate(6, industries=200, start="limit")
    frame["amount"] = 1.0 + frame["industry"] % 3
    return frame.rename(columns={"industry": "firm", "period": "year"})


LADDER = eq.LadderGame(rungs=6, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10)


@cache
def ladder_firms():
    frame = eq.pakes_mcguire(LADDER).simulate(8, industries=150, start="limit")
    return frame.rename(columns={"period": "year"})


@dataclass(frozen=True)
class GameWithACovariate(eq.EntryGame):
    spoilt: float = 0.0


def game():
    moves = [[0.9, 0.1], [0.1, 0.9]]
    return GameWithACovariate(fixed_profit=(-1.0,), size=0.6, sizes=(1, 2), size_moves=moves)


# For each kind of data, a sound column for each argument. Any other argument gets `amount`.
FRAMES = {
    firms: {
        "output": "y", "free": "l", "state": "k", "proxy": "m", "flexible": "l", "labour": "l",
        "capital": "k", "spending": "wages", "revenue": "y", "cost": "y", "size": "y",
        "share": "share", "initial": "stock", "price": "price", "industry_output": "demand",
        "labour_share": "half", "exit": "last", "productivity": "omega", "logs": "wage",
        "time": "year", "materials": "m", "wage_bill": "wages", "materials_bill": "stock",
        "bills": ["wages", "stock"], "inputs": ["l", "k"], "costs": ["wages", "stock"],
        "value_added": "y", "capital_cost": "k",
    },
    accounts: {"revenue": "sales", "time": "year"},
    rd_firms: {x: x for x in ["capital", "value_added", "rd", "investment", "knowledge"]}
    | {"productivity": "knowledge"},
    ladder_firms: {"time": "year"} | {x: x for x in ["rung", "investment", "exit"]},
    markets: {
        "active": "action_0", "actions": "action_0", "previous": "last_0", "size": "size",
        "time": "year",
    },
}  # fmt: skip


class OwnEstimator(pf.Estimator):
    def estimate(self, sample):
        return np.zeros(len(self.inputs))


class OwnMoments(pf.GMMEstimator):
    def moments(self, params, sample):
        inputs = sample.matrix(self.inputs)
        return (sample[self.output] - inputs @ params)[:, None] * inputs


STAND_INS = {pf.Estimator: OwnEstimator, pf.GMMEstimator: OwnMoments}


def parameters_of(function):
    plain = {pf.TranslogACF: pf.ACF, pf.TranslogOLS: pf.OLS}
    return inspect.signature(plain.get(function, function)).parameters


def numeric_arguments():
    for package in (pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural):
        for name in package.__all__:
            function = getattr(package, name)
            is_error = isinstance(function, type) and issubclass(function, Exception)
            known = parameters_of(function) if callable(function) and not is_error else {}
            for argument, parameter in known.items() if {"panel", "data"} & set(known) else ():
                is_column = "Hashable" in str(parameter.annotation)
                is_column &= "Mapping[collections.abc.Hashable, float]" not in str(parameter)
                if (
                    is_column
                    and argument not in NOT_NUMBERS
                    and (name, argument) not in NOT_COLUMNS
                ):
                    yield pytest.param(function, argument, id=f"{name}-{argument}")


def call(function, frame, given):
    """Call with what is required beside `given`, and fit if there is something to fit."""
    known = parameters_of(function)
    if "time" in known:
        given = {"firm" if "firm" in known else "market": "firm", "time": "year"} | given
    panel = frame if "time" in known else pf.Panel(frame, firm="firm", time="year")
    given = {"panel" if "panel" in known else "data": panel} | given
    for name in set(given) & {"inputs", "real", "costs"}:
        if keys := KEYS.get(name) or KEYS.get((function.__name__, name)):
            given[name] = dict(zip(keys, np.atleast_1d(given[name]).tolist(), strict=True))
    if "results" in known:
        given["flexible"] = "l"
        sound = pf.Panel(firms(), firm="firm", time="year")
        given["results"] = pf.ACF(sound, output="y", free="l", state="k", proxy="m").fit()
    if "game" in known:
        given["game"] = LADDER if "rung" in known else game()
    found = STAND_INS.get(function, function)(**given | others_of(known))
    if isinstance(found, pf.structural.RDProblem):
        return SimpleNamespace(warnings=[*vars(found._states).values()][-1])
    if not hasattr(found, "fit"):
        return found
    return found.fit(**others_of(parameters_of(found.fit)), se=None)


def is_required(parameter):
    return parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD


def others_of(known):
    return {name: x for name, x in OTHERS.items() if name in known and is_required(known[name])}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("function", "argument"), list(numeric_arguments()))
def test_a_code_is_pointed_out(function, argument):
    known = parameters_of(function)
    source = accounts if function is pf.Accounts else markets if "market" in known else firms
    source = rd_firms if {"investment", "rd"} <= set(known) else source
    source = ladder_firms if "rung" in known else source
    columns, frame = FRAMES[source], source()
    needed = [x for x in columns if x in known and is_required(known[x])]
    needed += [x for x in ("free", "state") if x in known]
    needed += ["revenue"] if source is accounts else []
    needed += ["size"] if function is pf.structural.EntryProblem else []
    needed += ["productivity"] if "knowledge" in known and argument != "knowledge" else []
    first, *rest = np.atleast_1d(columns.get(argument, "amount")).tolist()
    coded = frame[first].astype(float)
    is_first = (frame.year == frame.year.min()) | (argument == "covariates")
    coded[(frame.firm % 37 == 5) & is_first] = -999
    given = {name: columns[name] for name in needed}
    given |= {"instruments": "amount"} if function is pf.hall_markup else {}
    given[argument] = ["spoilt", *rest] if rest else "spoilt"
    with collecting() as warnings:
        try:
            found = call(function, frame.assign(spoilt=coded), given)
        except pf.ProdfnError as error:
            said = kept = " ".join(map(str, [*warnings, error]))
        else:
            said = " ".join(map(str, warnings))
            kept = str(getattr(found, "attrs", None) or found.warnings)
    for text in (said, kept):
        assert "'spoilt'" in text
        assert "-999" in text


def test_the_walk_finds_the_arguments_that_we_know_of():
    found = {each.id for each in numeric_arguments()}
    assert {"ACF-controls", "markups-cost", "EntryProblem-size", "Panel-time"} <= found
    assert {"RDProblem-investment", "Experience-age", "Revenue-labour_share"} <= found
