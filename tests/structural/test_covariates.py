"""A discrete game's covariates that rest on few markets, and its fields that nothing reads."""

from dataclasses import dataclass

import numpy as np
import pytest

import prodfn as pf
from prodfn.equilibrium import EntryGame
from prodfn.structural import DiscreteProblem
from tests.entry_points import ENTRY, MARKETS, PLAYERS, entry_fit

pytestmark = pytest.mark.filterwarnings("ignore:A market that has been more active")


def with_dummy(markets, value=1.0):
    frame = MARKETS.frame()
    return frame.assign(few=np.where(frame["firm"].between(110, 109 + markets), value, 1 - value))


@pytest.mark.parametrize("value", [0.0, 1.0])
@pytest.mark.parametrize("se", ["auto", "bootstrap"])
@pytest.mark.parametrize("markets", [1, 2])
def test_a_coefficient_of_a_market_or_two_has_no_clustered_error(markets, se, value):
    with pytest.raises(pf.DataError, match=r"'few' rests on about.*outer_product"):
        entry_fit(with_dummy(markets, value), se=se, covariates=["income", "few"])


def test_the_remedy_gives_a_wide_error_that_is_not_exported():
    with pf.core.errors.collecting():
        fit = entry_fit(with_dummy(1), se="outer_product", covariates=["income", "few"])
    assert fit.std_errors["few"] > 0.15
    tables = pf.aggregates(fit).tables
    assert "few" not in (*tables["table"].index, *tables["cov"])
    assert "income" in tables["table"].index


def test_a_few_markets_draw_a_warning():
    with pytest.warns(pf.InferenceWarning, match="'few' rests on about 5 clusters"):
        entry_fit(with_dummy(5), covariates=["income", "few"])


@dataclass(frozen=True)
class Taxed(EntryGame):
    tax: float = 0.0
    income: float = 0.0


@pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")
@pytest.mark.parametrize("covariates", [None, "income"])
def test_a_scenario_cannot_change_a_field_that_nothing_reads(covariates):
    options = {"market": "firm", "time": "year", "actions": PLAYERS, "covariates": covariates}
    game = Taxed(**ENTRY.parameters)
    fit = DiscreteProblem(MARKETS.frame(), game, parameters="entry_cost", **options).fit()
    for name in ("tax", "income"):
        with pytest.raises(
            pf.SpecificationError, match=f"changes '{name}', which nothing in Taxed"
        ):
            fit.counterfactuals({"policy": {"competition": 0.5, name: 0.3}}, draws=2)
