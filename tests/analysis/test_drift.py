import numpy as np
import pytest
from numpy.testing import assert_allclose

import prodfn as pf

SPEC = {"output": "y", "free": "l", "state": "k", "proxy": "m"}
MONEY = {"flexible": "l", "spending": "wages", "revenue": "y"}


def growing(growth):
    """Firms whose output and wages grow alike, for a reason that the proxy does not show."""
    frame = pf.simulate.acf_panel(design=2)
    frame["y"] += growth * frame.index.get_level_values("year").to_numpy()
    return frame.assign(wages=frame["y"] - 0.7)


def total_growth(frame, productivity):
    return pf.melitz_polanec_decomposition(frame, productivity, size="y", base=1)["within"].iloc[-1]


def test_common_growth_in_the_shock_warns_until_a_remedy_is_followed():
    frame = growing(0.03)
    fit = pf.LevinsohnPetrin(frame, **SPEC).fit()
    assert np.ptp(np.log(pf.markups(fit, frame, **MONEY).aggregate("median"))) < 0.03
    with pytest.warns(pf.IdentificationWarning) as said:
        distorted = pf.markups(fit, frame, **MONEY, correct=True).aggregate("median")
    assert "controls={'year'" in str(said[0].message)
    with pytest.warns(pf.IdentificationWarning, match="in period 1 and .* in 10"):
        assert total_growth(frame, fit) < 0.1
    assert np.ptp(np.log(distorted)) > 0.2

    better = pf.LevinsohnPetrin(frame, **SPEC, controls={"year": ("proxy", "motion")}).fit()
    assert (
        np.ptp(np.log(pf.markups(better, frame, **MONEY, correct=True).aggregate("median"))) < 0.03
    )
    assert np.ptp(pf.markups(fit, frame, **MONEY, correct=False).aggregate("median")) < 1e-9
    for productivity in (better, fit.productivity + fit.residuals):
        assert_allclose(total_growth(frame, productivity), 0.27, atol=0.04)


def test_windows_do_not_hide_a_drift():
    frame = growing(0.03)
    options = {"window": 3, "fit": {"se": None}, **SPEC}
    with pytest.warns(pf.IdentificationWarning, match="passed for a shock"):
        total_growth(frame, pf.fit_by_group(pf.LevinsohnPetrin, frame, **options))
    better = pf.fit_by_group(pf.LevinsohnPetrin, frame, controls="year", **options)
    assert_allclose(total_growth(frame, better), 0.27, atol=0.04)


def test_grouped_fits_warn_too():
    frame = growing(0.03)
    frame["industry"] = frame.index.get_level_values("firm") % 2
    groups = pf.fit_by_group(
        pf.LevinsohnPetrin, frame, by="industry", fit={"checks": False}, **SPEC
    )
    with pytest.warns(pf.IdentificationWarning, match="passed for a shock"):
        pf.olley_pakes_decomposition(frame, groups, size="y", by="industry")


@pytest.mark.parametrize(("growth", "kind"), [(0.005, pf.LevinsohnPetrin), (0.03, pf.OLS)])
def test_a_slight_drift_or_a_fit_without_a_shock_is_quiet(growth, kind):
    frame = growing(growth)
    spec = {name: x for name, x in SPEC.items() if name != "proxy" or kind is not pf.OLS}
    assert_allclose(total_growth(frame, kind(frame, **spec).fit()), 9 * growth, atol=0.07)
