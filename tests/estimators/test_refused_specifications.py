"""Specifications that would give a wrong number are refused, or warned of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prodfn as pf
from tests.designs import SPEC, any_warning, fit, panel_of

INPUTS = {"output": "y", "free": "l", "state": "k"}


class Exogenous(pf.GMMEstimator):
    """Least squares in changes, on inputs in some unit."""

    unit = 1.0

    def moments(self, params, sample):
        data = sample.matrix(["y", "l", "k"])
        y, x = np.split(data - sample.lag(data), [1], axis=1)
        return x * (y - self.unit * x @ np.asarray(params)[:, None])


@any_warning
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_scale_of_a_users_parameters_changes_nothing(firms, unit):
    usual, scaled = (Exogenous(panel_of(firms), **INPUTS) for _ in range(2))
    scaled.unit, scaled.start = unit, lambda sample: np.full(2, 0.5 / unit)
    usual, scaled = usual.fit(), scaled.fit()
    assert_allclose(scaled.params * unit, usual.params, rtol=1e-5)
    assert_allclose(scaled.std_errors * unit, usual.std_errors, rtol=1e-3)


@any_warning
def test_moments_that_select_their_own_rows_warn(firms):
    class Trimmed(Exogenous):
        def moments(self, params, sample):
            is_defined = sample["l"] < np.quantile(sample["l"], 0.8) + params[0]
            return np.where(is_defined[:, None], super().moments(params, sample), np.nan)

        def start(self, sample):
            return np.zeros(2)

    with pytest.warns(pf.IdentificationWarning, match="select its own sample"):
        Trimmed(panel_of(firms), **INPUTS).fit()


def test_an_s_test_on_too_few_clusters_is_refused(firms):
    model = pf.ACF(panel_of(firms.assign(region=firms.firm % 2)), **SPEC)
    with pytest.raises(pf.DataError, match="more clusters than moments"):
        model.s_test({"l": 0.6, "k": 0.4}, cluster="region")


@any_warning
def test_firm_effects_beside_a_lag_warn_and_smoothed_quantiles_refuse_them(firms):
    frame = firms.assign(plant=firms.firm.astype(str))
    with pytest.warns(pf.DataWarning, match="Nickell"):
        fit(frame, controls="plant")
    short = panel_of(frame[frame.year < frame.year.min() + 4])
    with pytest.raises(pf.DataError, match="too few to find a quantile"):
        pf.QuantileLP(short, **SPEC, controls="plant", degree=1).fit(se=None)


def test_a_hook_set_after_a_fit_is_honoured(firms):
    model = pf.LevinsohnPetrin(panel_of(firms), **SPEC)
    model.fit()
    model.first_stage_basis = lambda sample: sample.matrix(["k", "m"])
    assert_allclose(model.fit().params, fit(firms, degree=1).params, atol=1e-7)


@any_warning
def test_a_decomposition_counts_a_weighted_firm_as_many(firms):
    frame = firms.assign(w=1 + firms.firm % 2)
    twice = pd.concat([frame, frame.query("w == 2").assign(firm=lambda x: x.firm + 10_000)])
    weighted, repeated = (
        pf.melitz_polanec_decomposition(x, fit(x, **options), size="y")
        for x, options in ((frame, {"weights": "w"}), (twice.reset_index(drop=True), {}))
    )
    assert_allclose(weighted, repeated, atol=1e-6)
