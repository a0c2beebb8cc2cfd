"""Every result with estimates has one table, through which it reaches tables and exports."""

import ast
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import maketables
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core import thresholds
from prodfn.core.statistics.inference import DrawSet
from prodfn.estimators.solution import implausibility
from tests.designs import any_warning
from tests.stored.later_specimens import NO_RIVALRY, stored
from tests.stored.test_released_formats import FIRST, RESULTS, SECOND, THIRD, short

pytestmark = any_warning
SOURCE = [file.read_text("utf-8") for file in Path(pf.__file__).parent.rglob("*.py")]
WITHOUT_ESTIMATES = {
    *("aggregates", "bounds", "counterfactual", "counts", "discrete", "equilibrium", "knowledge"),
    *("ladder", "oblivious", "path", "posterior", "robust_set", "study", "transition"),
    *("accounts", "investing", "markdowns"),
}


@pytest.mark.parametrize(
    ("folder", "name"), [x for x in RESULTS if x[1] not in WITHOUT_ESTIMATES], ids=short
)
def test_a_result_is_tidy_and_goes_into_every_table(folder, name):
    results = stored(name, folder)
    tidy = results.tidy()
    assert list(tidy) == ["estimate", "std_error", "lower", "upper"]
    assert tidy.index.is_unique
    for column, values in (("estimate", results.params), ("std_error", results.std_errors)):
        assert_allclose(np.sort(tidy[column]), np.sort(np.ravel(values)))
    narrow = results.tidy(0.5)
    if name != "given_markups" and (name, folder) != ("markups", FIRST):  # which have no errors
        assert (narrow["upper"] - narrow["lower"] < tidy["upper"] - tidy["lower"]).all()

    shown = pf.compare({"fit": results}).to_frame()["fit"]
    shown = shown[[not str(label).startswith("returns to scale") for label in shown.index]]
    assert_allclose(shown, tidy[["estimate", "std_error"]])
    printed = maketables.ETable([results]).df.to_string()
    assert all(f"{value:.3f}" in printed for value in tidy["estimate"])
    assert name == "analysis" or len(pf.aggregates(results).tables["table"])


@pytest.mark.parametrize("name", ["bounds", "posterior", "robust_set"])
def test_a_set_has_intervals_and_no_point(name):
    results = stored(name, THIRD)
    wide = results.conf_int(0.95)
    if name == "robust_set":
        with pytest.raises(pf.SpecificationError, match=r"Use robust_set\(0.5\)"):
            results.conf_int(0.5)
    else:
        narrow = results.conf_int(0.5)
        assert (wide["lower"] < narrow["lower"]).all()
        assert (narrow["upper"] < wide["upper"]).all()
    tidy = results.tidy(0.95)
    assert tidy[["lower", "upper"]].equals(wide)
    assert tidy[["estimate", "std_error"]].isna().all(axis=None)
    with pytest.raises(pf.SpecificationError, match="conf_int"):
        pf.compare({"set": results})


@pytest.mark.parametrize("name", ["msm", "laplace", "rd", "rd_route", "forward", "entry"])
def test_a_dynamic_models_results_have_all_that_a_fits_have(name):
    results = stored(name, THIRD)
    assert_allclose(np.sqrt(np.diag(results.cov)), results.table["std_error"])
    assert results.method in repr(results)
    assert results.nobs is None or results.nobs > 0
    assert results.draws is None or list(results.draws) == list(results.params.index)


@pytest.mark.parametrize(
    ("name", "changes", "outcome"),
    [
        ("entry", {"competition": 0.0}, lambda x: x.probabilities.mean().iloc[1]),
        ("forward", {"setup_cost": 25}, lambda x: x.x.mean()),
        ("rd", {"rd_cost": 0.25}, lambda x: x.statistics().iloc[0]),
    ],
)
def test_every_counterfactual_takes_an_outcome(name, changes, outcome):
    results = stored(name, THIRD)
    table = results.counterfactuals(
        {"new": changes}, outcome=lambda x: {"own": outcome(x)}, draws=2
    )
    row = table.loc["new", "own"]
    assert list(table.index.unique(1)) == ["own"]
    assert row["change"] != 0
    assert row["estimate"] - row["change"] == pytest.approx(outcome(results.equilibrium))
    with pytest.raises(pf.SpecificationError, match="outcome must be a function"):
        results.counterfactuals({"new": changes}, outcome="prices")


def test_an_outcome_is_averaged_over_markets_that_differ():
    results = stored("types", THIRD)
    table = results.counterfactuals(
        NO_RIVALRY,
        outcome=lambda x: {"profit": x.game.fixed_profit[0], "mean": x.x.mean()},
        draws=2,
    )
    profits = results.params["action_0"] + np.array([0, results.params["type_1"]])
    assert table.loc[("no rivalry", "profit"), "estimate"] == pytest.approx(
        results.type_shares @ profits
    )


def test_tidy_rows_say_which_estimate_they_hold():
    quantiles, groups = stored("quantiles", SECOND), stored("quantile_groups", SECOND)
    row = quantiles.tidy(0.8).loc["k", 0.7]
    assert row["estimate"] == quantiles.params.loc[0.7, "k"]
    assert row["lower"] == quantiles.conf_int(0.8).loc[0.7, ("k", "lower")]
    assert groups.tidy().loc[(1, "l", 0.3), "estimate"] == groups.fits[1].params.loc[0.3, "l"]
    table = pf.compare({"one": quantiles, "two": groups, "three": stored("markups", SECOND)})
    assert {"k at 0.7", "l at 0.3 in 1", "markup in 2"} <= set(table.to_frame().index)


def test_a_table_takes_any_object_with_a_tidy_table():
    tidy = pd.DataFrame({"estimate": [1.5], "std_error": [0.25]}, ["premium"])
    own = SimpleNamespace(tidy=lambda: tidy, warnings=(), converged=True)
    assert "(0.250)" in pf.compare({"own": own}).to_text()
    with pytest.raises(pf.SpecificationError, match="results of a fit"):
        pf.aggregates(own)  # nobody has said that its rows are no firms


def test_one_failed_draw_on_the_rd_route_is_counted_and_warned_of():
    results = stored("rd_route", SECOND)
    route, plan, draws = results._chain
    draws = draws._replace(failed=1)
    assert replace(results, _chain=(route, plan, draws)).failed_draws == 1
    problem = stored("ladder_problem", SECOND)
    found = problem._states.warnings(results.equilibrium, (route, plan, draws))
    assert f"1 of {len(draws.errors) + 1} bootstrap draws failed" in " ".join(map(str, found))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1.0, 2.5, np.nan, np.inf]), min_size=1, max_size=40))
def test_draws_count_each_failure(values):
    draws = DrawSet.of_rows(np.column_stack([np.ones(len(values)), values]))
    failed = sum(not np.isfinite(x) for x in values)
    assert (draws.failed, len(draws.good)) == (failed, len(values) - failed)
    said = [str(each).split(" bootstrap")[0] for each in draws.warnings("")]
    assert said == [f"{failed} of {len(values)}"] * bool(failed)


def test_implausibility_is_the_distance_from_the_plausible_range():
    found = implausibility(np.array([[0.6, 0.4], [-0.2, 0.5], [1.2, 0.7]]))
    assert_allclose(found, [[0, 0, 0], [0.2, 0, 0.2], [0, 0, 0.4]])


def test_each_threshold_is_used():
    files = Counter(word for text in SOURCE for word in set(re.findall(r"\w+", text)))
    assert [name for name in vars(thresholds) if name.isupper() and files[name] < 2] == []


def test_no_two_public_classes_share_a_name():
    nodes = (node for text in SOURCE for node in ast.parse(text).body)
    names = Counter(x.name for x in nodes if isinstance(x, ast.ClassDef) and x.name[0] != "_")
    assert [name for name, times in names.items() if times > 1] == []
