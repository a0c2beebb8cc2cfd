"""Checks count the firms and instruments of the equation at hand."""

import numpy as np
import pytest

import prodfn as pf
from prodfn.structural import EntryProblem
from tests.designs import SPEC, any_warning, panel_of

pytestmark = any_warning
INPUTS = {"output": "y", "free": "l", "state": "k"}


def mostly_seen_once(frame, whole):
    frame = frame.reset_index()
    return panel_of(frame[(frame.firm <= whole) | (frame.year == 1 + frame.firm % 5)])


def said(results):
    return " ".join(map(str, results.warnings))


class Lagged(pf.GMMEstimator):
    def moments(self, params, sample):
        inputs = sample.matrix(self.inputs)
        return (sample["y"] - inputs @ params)[:, None] * sample.lag(inputs)


FITS = {
    "ACF": lambda x: pf.ACF(x, **SPEC).fit(),
    "Wooldridge": lambda x: pf.Wooldridge(x, **SPEC, degree=2).fit(),
    "quantile": lambda x: pf.QuantileLP(x, **SPEC).fit(quantiles=0.5, reps=5),
    "GNR": lambda x: pf.GNR(x, output="y", flexible="l", state="k", share="s", degree=1).fit(),
    "own moments": lambda x: Lagged(x, **INPUTS).fit(),
    "firm effects": lambda x: pf.OLS(x, **INPUTS, controls="firm").fit(),
    "Blundell-Bond": lambda x: pf.BlundellBond(x, **INPUTS, collapse=True, last_lag=3).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_firms_seen_once_do_not_count(name):
    frame = pf.simulate.acf_panel(design=2, firms=200).eval("s = m - y - 0.7")
    assert "With 18 firms in the equation" in said(FITS[name](mostly_seen_once(frame, 18)))


def test_instruments_are_set_against_the_firms_that_they_serve():
    model = pf.BlundellBond(mostly_seen_once(pf.simulate.dynamic_panel(firms=400), 35), **INPUTS)
    assert "outnumber the 35 firms" in said(model.fit())
    with pytest.raises(pf.DataError, match="there are 35"):
        model.s_test({"l": 0.6, "k": 0.4})


def test_one_cluster_in_the_equation_gives_no_errors_of_zero():
    frame = pf.simulate.acf_panel(design=2, firms=100).reset_index()
    frame = frame.assign(region=frame.firm * (frame.firm > 50)).query("firm <= 50 or year == 1")
    with pytest.raises(pf.DataError, match="'region' has one cluster"):
        pf.ACF(panel_of(frame), **SPEC).fit(cluster="region")
    game = pf.equilibrium.EntryGame(fixed_profit=(-1.0,))
    markets = pf.equilibrium.pakes_mcguire(game).simulate(5, industries=50).assign(region=1)
    problem = EntryProblem(
        markets, market="industry", time="period", active="action_0", discount=0.9
    )
    with pytest.raises(pf.DataError, match="'region' has one cluster"):
        problem.fit(cluster="region")


@pytest.mark.parametrize("column", ["fixed", "trend"])
def test_blundell_bond_names_a_column_that_its_effects_absorb(column):
    frame = pf.simulate.dynamic_panel(firms=100).reset_index()
    frame = frame.assign(fixed=np.sin(frame.firm), trend=np.sin(frame.firm) + frame.year)
    with pytest.raises(pf.EstimationError, match=f"'{column}' does not change within firms"):
        pf.BlundellBond(panel_of(frame), output="y", free="l", state=["k", column]).fit()


def test_blundell_bonds_advice_can_be_followed():
    panel = panel_of(pf.simulate.dynamic_panel().reset_index().query("year <= 3"))
    with pytest.raises(pf.EstimationError, match=r"Use more firms or periods, or system=True\.$"):
        pf.BlundellBond(panel, **INPUTS, system=False).fit()
    assert pf.BlundellBond(panel, **INPUTS, system=True).fit().converged


def test_blundell_bond_counts_its_instruments_before_it_builds_them(monkeypatch):
    frame = pf.simulate.dynamic_panel(firms=300)
    monkeypatch.setattr("prodfn.core.jobs.memory.memory_limit", lambda: 1e6)
    monkeypatch.setattr("prodfn.estimators.dynamic_panel.equations.Equations._matrix", None)
    with pytest.raises(pf.TooLargeError, match="collapse=True"):
        pf.BlundellBond(frame, **INPUTS).fit()
