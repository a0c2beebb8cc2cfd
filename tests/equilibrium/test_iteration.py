"""The Pakes-McGuire iteration's pushes and polish end where the plain one would."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from prodfn import ConvergenceWarning
from prodfn.equilibrium import LearningGame, pakes_mcguire
from tests.equilibrium.test_stability import Crowd

QUIET = {"progress": False}


@pytest.mark.parametrize("ways", [1, 2, 4])
def test_a_start_that_leads_into_a_saddle_ends_at_a_stable_point(ways):
    found = pakes_mcguire(Crowd(ways=ways), **QUIET)
    root = scipy.optimize.brentq(lambda x: 1.02 * np.tanh(x) - x, 0.1, 1)
    assert_allclose(np.abs(scipy.fft.dct(found.x, norm="ortho")[:ways]), root, atol=1e-6)


def test_the_polish_needs_no_matrix_and_is_skipped_where_it_cannot_pay():
    def iterations(game):
        return [pakes_mcguire(game, polish=x, **QUIET).iterations for x in (True, False)]

    polished, plain = iterations(Crowd(ways=0, flat=0.995))
    assert polished < plain / 3
    polished, plain = iterations(Crowd(ways=0, flat=0.9))
    assert polished == plain


@pytest.mark.parametrize("ratio", [0.45, 0.8])
def test_two_sales_a_period_end_where_the_plain_iteration_does(ratio):
    game = LearningGame(progress_ratio=ratio, forgetting=0.0175, sales=2)
    found, plain = (pakes_mcguire(game, polish=x, **QUIET) for x in (True, False))
    assert found.spectral_radius < 1
    assert_allclose(found.x, plain.x, atol=1e-5)


def test_the_polish_does_not_stop_inside_a_small_cycle():
    game = LearningGame(progress_ratio=0.3, forgetting=0.2, entry_exit=True, outside_good=0.0)
    with pytest.warns(ConvergenceWarning):
        found = pakes_mcguire(game, max_iterations=2500, progress=False)
    assert not found.converged
