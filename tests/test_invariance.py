"""No number depends on the form of the data, and nothing for publication names a firm.

Both are tried on every call in `entry_points.py`, and a public name without a call is a failure.
"""

import dataclasses
import inspect
import pickle
from contextlib import suppress
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import any_warning, panel_of
from tests.entry_points import ENTRIES, WITHOUT_DATA, Shown

pytestmark = any_warning
MARKER = "Zzyzx"
EVERY = [
    pytest.param(name, marks=[pytest.mark.slow] if each.options.get("slow") else [])
    for name, each in ENTRIES.items()
]


def test_each_public_name_has_a_call_or_takes_no_data():
    def needs_a_call(value):
        # Results and games are frozen dataclasses, which hold no frame of the user's.
        is_error = inspect.isclass(value) and issubclass(value, BaseException)
        return callable(value) and not is_error and not dataclasses.is_dataclass(value)

    packages = pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural
    public = {x for each in packages for x in each.__all__ if needs_a_call(getattr(each, x))}
    called = {name for each in ENTRIES.values() for name in each.names}
    assert public == called | WITHOUT_DATA


# Changes to a frame


def shuffled(frame, data, rng):
    return frame.sample(frac=1, random_state=rng)


def relabelled(frame, data, rng):
    """Give names that sort otherwise, with the stops and brackets that real ones have."""
    for column in data.labels:
        codes, labels = pd.factorize(frame[column])
        names = np.array(
            [f"A. B. (UK {MARKER}) {MARKER} {x}" for x in rng.permutation(len(labels))]
        )
        frame = frame.assign(**{column: names[codes]})
    return frame


def recoded(frame, data, rng):
    """Give industries numeric codes, in the order of their names."""
    if "sector" not in frame:
        return frame
    return frame.assign(sector=311 + pd.factorize(frame["sector"], sort=True)[0])


def reindexed(frame, data, rng):
    labels = [rng.permutation(len(frame)), np.arange(len(frame)) % 7, np.arange(len(frame)) + 1990]
    return frame.set_axis(labels[rng.integers(3)])


def in_other_units(frame, data, rng):
    money = rng.choice([-1, 1]) * rng.uniform(7, 14)
    changed = {name: frame[name] + money for name in data.logs}
    changed |= {name: frame[name] * np.exp(money) for name in data.levels}
    changed |= {name: frame[name] + rng.uniform(-8, 8) for name in data.quantities}
    for name in data.covariates:
        changed[name] = (frame[name] + rng.uniform(-20, 20)) * 10.0 ** rng.choice([-7, -4, 5, 9])
    return frame.assign(**changed)


def as_it_comes(frame, values):
    return panel_of(frame), values


def through_a_column(frame, values):
    series = getattr(values, "productivity", values)
    return panel_of(frame.assign(passed=series.to_numpy())), "passed"


CHANGES = [shuffled, relabelled, recoded, reindexed, in_other_units]


# What a call found


def numbers(found, frame):
    """Yield the arrays to compare. Productivity has a constant, which moves with the units."""
    if isinstance(found, pd.Series) and len(found) == len(frame):
        yield found.to_numpy()[np.argsort(frame["row"].to_numpy())]
    elif hasattr(found, "tidy"):
        yield found.tidy().to_numpy()
        if isinstance(found, pf.Results):
            yield from numbers(found.productivity - found.productivity.mean(), frame)
            yield found.assumptions.select_dtypes("number").to_numpy()
    elif not isinstance(found, Shown):
        yield np.asarray(found, dtype=float)


def all_numbers(name, frame, given=as_it_comes):
    return [x for found in ENTRIES[name].call(frame, given) for x in numbers(found, frame)]


@cache
def expected(name):
    return all_numbers(name, ENTRIES[name].data.frame())


def assert_invariant(name, changes, given, seed):
    entry, rng = ENTRIES[name], np.random.default_rng(seed)
    frame, tolerance = entry.data.frame(), entry.options.get("tolerance", 2e-5)
    for change in changes:
        frame = change(frame, entry.data, rng)
    pairs = zip(all_numbers(name, frame, given), expected(name), strict=True)
    for place, (found, wanted) in enumerate(pairs):
        assert np.isfinite(wanted).any() or not np.isfinite(found).any()
        margin = 0.1 * tolerance * min(np.abs(wanted[np.isfinite(wanted)]).max(initial=0), 1)
        assert_allclose(found, wanted, rtol=tolerance, atol=margin, err_msg=f"array {place}")


@pytest.mark.parametrize("name", EVERY)
def test_the_numbers_survive_every_change_at_once(name):
    assert_invariant(name, CHANGES, through_a_column, [*ENTRIES].index(name))


@pytest.mark.slow
@pytest.mark.parametrize("change", [x for x in CHANGES if x is not recoded])
@pytest.mark.parametrize("name", ENTRIES)
def test_the_numbers_survive_each_change_alone(name, change):
    assert_invariant(name, [change], as_it_comes, 100 + [*ENTRIES].index(name))


def publications(found):
    """Yield the text of every table, plot and export that a result or a table offers."""
    found = found.value if isinstance(found, Shown) else found
    if isinstance(found, pd.Series):
        yield str(pickle.dumps(found.attrs))
    if isinstance(found, pd.DataFrame):
        yield str(pickle.dumps(found))
        if "measure" in found.attrs:
            yield texts_of(pf.plot_table(found))
    for name in ("table", "status", "steps", "assumptions", "auxiliary", "moment_fit"):
        if isinstance(table := getattr(found, name, None), pd.DataFrame):
            yield str(pickle.dumps(table))
    if hasattr(found, "params"):
        table = found.compare() if hasattr(found, "compare") else pf.compare([found])
        yield from (table.to_text(), table.to_html(), table.to_latex())
        yield str(pickle.dumps([table, table.to_frame(), found.tidy()]))
    if hasattr(found, "summary") and hasattr(found, "plot"):
        with suppress(pf.EstimationError):
            yield texts_of(found.plot())
    with suppress(pf.SpecificationError, pf.DataError):
        yield str(pickle.dumps(pf.aggregates(found)))


def texts_of(drawn):
    figure = np.ravel(drawn)[0].figure
    texts = " ".join(each.get_text() for each in figure.findobj(Text))
    plt.close(figure)
    return texts


@pytest.mark.parametrize("name", EVERY)
def test_nothing_for_publication_names_a_firm(name):
    entry = ENTRIES[name]
    frame = relabelled(entry.data.frame(), entry.data, np.random.default_rng(0))
    frame.index = pd.Index(frame[entry.data.labels[0]] + " " + frame["row"].astype(str), name=None)
    # A wild value, or a code for a missing one, draws the warnings that quote rows.
    values = frame[entry.data.spoilt].to_numpy(copy=True)
    if entry.data.spoilt in (*entry.data.logs, *entry.data.levels):
        values[3] = values[3] * 1000 if entry.data.spoilt in entry.data.levels else values.max() + 7
    else:
        labels = frame[entry.data.labels[0]]
        values[labels.isin(labels.unique()[:12])] = 99
    with pf.core.errors.collecting():
        found = entry.call(frame.assign(**{entry.data.spoilt: values}), as_it_comes)
        texts = [text for each in found for text in publications(each)]
    assert not [text[text.find(MARKER) - 200 :][:400] for text in texts if MARKER in text]
