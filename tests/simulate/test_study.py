import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import norm

import prodfn as pf


def draw(seed):
    return np.random.default_rng(seed).normal(0.5, 1.0)


def report(value):
    return SimpleNamespace(
        converged=True,
        params=pd.Series({"mu": value}),
        std_errors=pd.Series({"mu": 1.0}),
        conf_int=lambda level: pd.DataFrame(
            [norm.interval(level, value)], ["mu"], ["lower", "upper"]
        ),
    )


@pytest.mark.slow
def test_the_table_matches_a_closed_form():
    study = pf.simulate.monte_carlo(draw, report, truth={"mu": 0}, reps=2000, level=0.9)
    row = pickle.loads(pickle.dumps(study)).table.loc["mu"]
    assert row["bias"] == pytest.approx(0.5, abs=0.07)
    assert row["rmse"] == pytest.approx(np.sqrt(1.25), abs=0.06)
    assert row["coverage"] == pytest.approx(norm.cdf(1.145) - norm.cdf(-2.145), abs=0.025)
    assert study.estimates["mu"][7] == draw(study.seeds[7])
    assert study.plot().get_xlabel() == "Estimate less truth"


def test_results_do_not_depend_on_the_number_of_jobs():
    studies = [
        pf.simulate.monte_carlo(draw, report, truth={"mu": 0}, reps=20, n_jobs=n) for n in (1, 2)
    ]
    assert_array_equal(studies[0].estimates, studies[1].estimates)


def test_failures_are_counted_and_bugs_are_raised():
    def fragile(value):
        if value < 0:
            raise pf.EstimationError("negative")
        return report(value)

    with pytest.warns(pf.ConvergenceWarning, match="of 50 replications gave no estimate"):
        study = pf.simulate.monte_carlo(draw, fragile, truth={"mu": 0}, reps=50)
    assert study.failed == sum(draw(seed) < 0 for seed in study.seeds)
    assert f"{study.failed} failed" in study.summary()
    with pytest.raises(AttributeError):
        pf.simulate.monte_carlo(draw, lambda value: value.typo, truth={"mu": 0})
    with pytest.raises(pf.SpecificationError, match="no parameter 'nu'"):
        pf.simulate.monte_carlo(draw, report, truth={"nu": 0})


def test_bad_arguments_are_named():
    with pytest.raises(pf.SpecificationError, match="named seed"):
        pf.simulate.monte_carlo(lambda s: s, print, truth={"k": 0.4})
    with pytest.raises(pf.SpecificationError, match="truth must map names"):
        pf.simulate.monte_carlo(lambda seed: seed, print, truth=[0.4])
