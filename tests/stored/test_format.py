"""A pickle names one function of ours, holds no cache, and outlives a user's class."""

import copy
import io
import json
import pickle
import pkgutil
import sys
from dataclasses import dataclass
from importlib import resources

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import prodfn as pf
from prodfn import equilibrium as eq
from prodfn import structural
from prodfn.core.storage import stored as storage
from tests.designs import SPEC, any_warning, panel_of
from tests.stored.later_specimens import NO_RIVALRY, entry_problem, stored
from tests.stored.test_released_formats import FOLDERS, PICKLES, THIRD, short

pytestmark = any_warning
RESTORE = "prodfn.core.storage.stored", "restore"
PACKAGES = pf, pf.bayes, pf.simulate, eq, structural


def named(value):
    """Return what a pickle looks up in prodfn and in pyarrow."""
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(value))).load()
    return {x for x in names if x[0].startswith(("prodfn", "pyarrow")) or "Arrow" in x[1]}


def again(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(("folder", "name"), PICKLES, ids=short)
def test_whatever_a_release_stored_is_stored_again_under_one_name(folder, name):
    if not isinstance(specimen := stored(name, folder), pd.DataFrame):
        assert named(specimen) == {RESTORE}


def test_every_public_class_with_data_has_a_tag_of_its_own():
    public = (getattr(package, name) for package in PACKAGES for name in package.__all__)
    classes = {x for x in public if isinstance(x, type) and not issubclass(x, Exception)}
    assert classes - set(storage.CLASSES.values()) == {pf.bayes.IdentifiedSet}


def test_every_name_that_a_release_had_leads_somewhere():
    text = resources.files("prodfn.core.storage").joinpath("released_names.json").read_text("utf-8")
    for module, names in json.loads(text).items():
        for name in names:
            assert callable(pkgutil.resolve_name(f"prodfn.{module}:{name}"))


def test_a_later_format_is_refused_with_a_remedy(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        data = pickle.dumps(pf.Lag("k"))
    with pytest.raises(pf.FormatError, match="Upgrade prodfn"):
        pickle.loads(data)


@pytest.mark.parametrize("kind", [pf.ACF, pf.Wooldridge, pf.TranslogACF, pf.QuantileLP])
def test_a_fit_adds_nothing_to_its_models_pickle(firms, kind):
    model = kind(panel_of(firms), **SPEC)
    before = len(pickle.dumps(model))
    fit = model.fit(se=None)
    assert len(pickle.dumps(model)) == before
    assert_allclose(again(model).fit(se=None).params, fit.params, rtol=1e-12)


def test_problems_hold_no_tables_and_fit_again():
    problem = entry_problem()
    before, fit = len(pickle.dumps(problem)), problem.fit()
    assert len(pickle.dumps(problem)) == before
    assert_frame_equal(again(problem).fit().table, fit.table)
    posed = structural.MSM(**problem.moment_problem({"competition": (0.0, 2.0)}))
    assert named(posed) == named(fit) == {RESTORE}
    assert_frame_equal(*(x.counterfactuals(NO_RIVALRY, draws=2) for x in (fit, again(fit))))


def test_the_simulators_that_a_release_posed_still_run():
    for problem, expected in stored("moment_problems", THIRD):
        middle = problem.parameters(np.full(len(problem.names), 0.5))
        for each in (problem, again(problem)):
            assert_allclose(np.ravel(each.simulate(middle, None)), expected, rtol=1e-6)


def test_a_tuple_of_ours_is_stored_and_copied(firms):
    moments = structural.data_moments(panel_of(firms), lambda x: {"mean": x["y"].mean()}, reps=5)
    assert named(moments) == {RESTORE}
    for same in (again(moments), copy.copy(moments), copy.deepcopy(moments)):
        assert_frame_equal(same.moments_cov, moments.moments_cov)


@pytest.mark.parametrize("dtype", [object, "str", "string", "category", "string[pyarrow]"])
def test_text_of_any_kind_needs_no_pyarrow(firms, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    frame = firms.assign(firm=("f" + firms["firm"].astype(str)).astype(dtype))
    panel = panel_of(frame)
    fit = pf.OLS(panel, output="y", free="l", state="k").fit()
    assert named([panel, fit]) == {RESTORE}
    assert_frame_equal(again(panel).to_frame(), panel.to_frame(), check_dtype=False)
    assert again(fit).productivity.index.tolist() == fit.productivity.index.tolist()


@dataclass(frozen=True)
class Rivalry(eq.EntryGame):
    bonus: float = 0.25

    def payoff(self, player, state, actions):
        return super().payoff(player, state, actions) + self.bonus * actions[player]


def test_estimates_outlive_a_users_class_and_find_it_again(monkeypatch):
    game = Rivalry(fixed_profit=(0.2,), entry_cost=1.0)
    data = eq.pakes_mcguire(game).simulate(5, industries=200)
    columns = {"market": "industry", "time": "period", "actions": ["action_0"]}
    fit = structural.DiscreteProblem(data, game, **columns, parameters=["bonus"]).fit()
    saved = pickle.dumps(fit)
    with monkeypatch.context() as without:
        without.delattr(sys.modules[__name__], "Rivalry")
        orphan = pickle.loads(saved)
        assert_frame_equal(orphan.table, fit.table)
        with pytest.raises(pf.FormatError, match="needs your class Rivalry"):
            _ = orphan.equilibrium
        saved = pickle.dumps(orphan)
    assert pickle.loads(saved).game == fit.game


def test_a_class_made_at_run_time_reaches_workers_whole(firms):
    class Halved(pf.OLS):
        def estimate(self, sample):
            return {name: value / 2 for name, value in super().estimate(sample).params.items()}

    model = Halved(panel_of(firms), output="y", free="l", state="k")
    sent = pickle.loads(cloudpickle.dumps(model))
    assert_allclose(sent.fit(se=None).params, model.fit(se=None).params)
    with pytest.raises((pickle.PicklingError, AttributeError), match="local"):
        pickle.dumps(model)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=short)
def test_a_released_model_says_how_to_get_a_changed_copy(folder):
    with pytest.raises(pf.FormatError, match="Build it again"):
        stored("acf_model", folder).replace(degree=2)


def test_a_model_stored_with_the_rule_that_is_gone_says_so():
    with pytest.warns(pf.IdentificationWarning, match="best_fit") as given:
        stored("best_fit_model", THIRD).fit(se=None)
    assert any("near=" in each.message.remedy for each in given)
