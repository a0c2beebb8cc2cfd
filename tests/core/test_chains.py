import numpy as np
import pytest
from scipy.signal import lfilter

from prodfn.core.statistics.chains import effective_size, r_hat


@pytest.mark.parametrize(("memory", "shift"), [(0, 0), (0.8, 0), (-0.3, 0), (0.5, 1)])
def test_diagnostics_match_arviz(memory, shift):
    import arviz

    chains = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(4, size=(4, 1001)))
    chains[0] += shift
    assert r_hat(chains) == pytest.approx(float(arviz.rhat(chains)), abs=1e-6)
    assert effective_size(chains) == pytest.approx(float(arviz.ess(chains)), rel=0.03)
