import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf


def wide(**options):
    frame = pf.simulate.experience_panel(**options)
    return {name: column.unstack().to_numpy().T for name, column in frame.items()}


def test_the_technology_and_the_euler_equation_hold():
    x = wide(firms=20_000)
    assert_allclose(x["q"], 0.55 * x["v"] + 0.25 * x["k"] + 0.2 * x["s"] + x["omega"], atol=1e-12)
    margin = 0.55 * np.exp(x["p"]) - np.exp(x["spend"] - x["q"])
    errors = margin[:-1] - 0.76 * margin[1:] + 0.19 * np.exp(x["spend"] - x["s"])[1:]
    known = np.column_stack([np.ones(errors.size), *(x[name][:-1].ravel() for name in x)])
    predictable = known @ np.linalg.lstsq(known, errors.ravel(), rcond=None)[0]
    assert np.abs(predictable).mean() < 2e-4
    assert np.corrcoef(x["k"][1:].ravel(), x["omega"][:-1].ravel())[0, 1] > 0.2


def test_producing_more_or_less_at_first_lowers_the_firms_value():
    x = wide(firms=3000, periods=60)

    def value(change):
        stock, total = x["s"][0], 0.0
        for t in range(60):
            q = x["q"][t] + change * (t == 0)
            v = (q - 0.25 * x["k"][t] - 0.2 * stock - x["omega"][t]) / 0.55
            total += 0.95**t * (np.exp(x["p"][t] + q) - np.exp(x["spend"][t] - x["v"][t] + v))
            stock = np.log(0.8 * np.exp(stock) + np.exp(q))
        return total.mean()

    assert value(0) > max(value(0.01), value(-0.01))


def test_explosive_firms_are_refused():
    with pytest.raises(pf.SpecificationError, match="below 1"):
        pf.simulate.experience_panel(flexible=0.8, experience=0.3)
