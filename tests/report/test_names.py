"""Users' names stay text in plots, tables and exports."""

import numpy as np
import pytest

import prodfn as pf
from prodfn.core.statistics.chains import to_arviz
from tests.designs import any_warning
from tests.long_jobs import SPEC, firms

pytestmark = any_warning


def test_names_with_an_underscore_stay_in_legends():
    frame = (
        firms()
        .rename(columns={"k": "_k"})
        .assign(side=lambda f: np.where(f["industry"] < 6, "_a", "b"))
    )
    spec = SPEC | {"state": "_k"}
    plots = {
        "_k": pf.QuantileLP(frame, **spec).fit(quantiles=[0.3, 0.7], se=None).plot(),
        "_a": pf.fit_by_group(pf.LevinsohnPetrin, frame, by="side", window=8, **spec).plot(),
    }
    for name, ax in plots.items():
        assert name in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "name", ["status", "lower", "estimate", "problem", "parameter", "marked", "first_period"]
)
def test_groups_keep_a_name_that_we_use_too(name):
    frame = firms().assign(**{name: lambda f: f["industry"] % 2})
    groups = pf.fit_by_group(pf.LevinsohnPetrin, frame, by=name, **SPEC)
    assert groups.by == (name,)
    assert groups.table.columns.is_unique
    assert groups.table[name].tolist() == [0, 0, 1, 1]
    assert groups.plot().get_ylabel() == name
    assert name in pf.aggregates(groups).tables["table"]


def test_a_name_with_a_slash_goes_into_arviz():
    with pytest.warns(pf.ProdfnWarning, match="'I/K'.*'I_over_K'"):
        found = to_arviz({"I/K": np.ones((2, 5))}, {})
    assert list(found["posterior"].data_vars) == ["I_over_K"]
