"""The function that the manual names for an equation is the one that runs."""

import inspect
import pkgutil
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import prodfn as pf
from tests.designs import SPEC, any_warning, panel_of
from tests.stored.later_specimens import INPUTS, entry_problem

DOCS = Path(__file__).parents[1] / "docs"
PATH = r"`((?:analysis|bayes|core|equilibrium|estimators|report|structural)\.[\w.]+)`"


def named_in(page):
    paths = re.findall(PATH, (DOCS / page).read_text("utf-8"))
    return {path: pkgutil.resolve_name(f"prodfn.{path}") for path in paths}


@pytest.mark.parametrize("page", sorted(file.name for file in DOCS.glob("*.md")))
def test_each_name_exists(page):
    assert all(each is not None for each in named_in(page).values())


def technologies(firms):
    for model in (kind(panel_of(firms), **SPEC) for kind in (pf.Wooldridge, pf.ACF)):
        model.s_test(model.fit().params.to_dict())
    gross = {"output": "gross", "flexible": "materials", "state": ["l", "k"], "share": "share"}
    pf.GNR(
        panel_of(firms.assign(share=firms["materials"] - firms["gross"] - 1)), **gross, degree=2
    ).fit()


def quantiles(firms):
    pf.QuantileLP(panel_of(firms), **SPEC).fit(se=None)
    y = firms["y"].dropna().to_numpy()
    pf.smoothed_quantile_gmm(lambda b: y - b[0], np.ones((len(y), 1)), quantile=0.7, start=[0])


FITS = {
    "proxy.md": lambda firms: pf.ACF(panel_of(firms), **SPEC).fit(),
    "dynamic-panel.md": lambda firms: pf.BlundellBond(panel_of(firms), **INPUTS).fit(),
    "technologies.md": technologies,
    "quantiles.md": quantiles,
    "discrete-games.md": lambda _: [entry_problem().fit(method) for method in ("epl", "ml")],
}


@any_warning
@pytest.mark.parametrize("page", FITS)
def test_a_default_fit_runs_each_function(page, firms):
    entered = set()
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code))
    try:
        FITS[page](firms)
    finally:
        sys.setprofile(None)
    functions = {path: x for path, x in named_in(page).items() if inspect.isfunction(x)}
    assert functions
    assert [path for path, x in functions.items() if x.__code__ not in entered] == []
