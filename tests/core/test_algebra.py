import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.numerics.newton import find_minima, find_roots
from prodfn.core.numerics.polynomial import full_exponents, monomials, polynomial_basis
from prodfn.core.numerics.regression import Design, Projection, dummies
from prodfn.core.statistics.gmm import inverse_root, root_rank


@given(n_variables=st.integers(1, 4), degree=st.integers(1, 4))
def test_monomials_equal_products_of_powers(n_variables, degree):
    values = np.random.default_rng(0).normal(size=(7, n_variables))
    exponents = full_exponents(n_variables, degree)
    assert_allclose(monomials(values, exponents), (values[:, None] ** exponents).prod(axis=2))


def test_a_polynomial_too_large_is_refused_with_its_size():
    with pytest.raises(pf.TooLargeError, match=r"terms.*GB, and the limit"):
        polynomial_basis(np.zeros((1000, 12)), 20)


def test_projection_matches_statsmodels_with_dummies_and_a_redundant_column():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(9000, 2)), rng.normal(size=9000), rng.random(9000)
    group = rng.integers(5, size=9000)
    dense = np.column_stack([np.ones(9000), x, x.sum(axis=1)])
    projection = Projection(Design(dense, dummies([group])), weights)
    full = np.hstack([x, pd.get_dummies(group, dtype=float)])
    assert_allclose(projection.residuals(y), sm.WLS(y, full, weights).fit().resid, atol=1e-10)
    assert [projection.identifies(i) for i in range(5)] == [True, False, False, False, True]


def test_inverse_root_drops_redundant_moments():
    moments = np.random.default_rng(0).normal(size=(50, 2)) * [1e-4, 1e4]
    root = inverse_root(np.cov(moments.T))
    assert_allclose(root.T @ root, np.linalg.inv(np.cov(moments.T)))
    assert root_rank(inverse_root(np.cov(np.column_stack([moments, moments @ [1e8, 1]]).T))) == 2


def test_a_local_minimum_is_not_a_root():
    def cubic(x, _):
        return x**3 - 2 * x + 2, (3 * x**2 - 2)[:, :, None]

    search = find_roots(cubic, np.array([[-3.0], [1.0], [np.sqrt(2 / 3)]]))
    assert search.converged.tolist() == [True, False, False]
    assert_allclose(search.points[0], np.roots([1, 0, -2, 2]).real.min())
    assert find_minima(cubic, np.array([[1.0]])).points[0] == pytest.approx(np.sqrt(2 / 3))


def test_a_maximum_is_not_a_minimum():
    def hill(x, _):
        return 1 - x**2, -2 * x[:, :, None]

    assert find_minima(hill, np.array([[0.0], [0.1]])).converged.tolist() == [False, True]
