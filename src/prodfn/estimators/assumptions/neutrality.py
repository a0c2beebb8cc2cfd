"""A test, which needs no fit, of whether productivity is Hicks-neutral."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, one_column
from prodfn.core.data.checks import (
    check_enough_lags,
    check_independent,
    number_warnings,
    refuse_shares,
)
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import select_sample
from prodfn.core.data.survey import read_clusters
from prodfn.core.errors import DataError, ProdfnWarning, SpecificationError, warn
from prodfn.core.numerics.polynomial import polynomial_basis
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.types import Column, Columns
from prodfn.estimators.assumptions.score_tests import FirstStageTests
from prodfn.estimators.base import refuse_repeats

_NULL = "Hicks-neutral productivity"


@dataclass(frozen=True, repr=False)
class _TestOfData(ChiSquareTest, tag="test_of_data"):
    warnings: tuple[ProdfnWarning, ...] = ()


def neutrality_test(
    panel: Panel | pd.DataFrame,
    *,
    bills: Columns,
    inputs: Columns,
    degree: int = 3,
    weights: Column = None,
    cluster: Column = None,
) -> ChiSquareTest:
    """Test that productivity raises the marginal products of two flexible inputs alike.

    If it does, the ratio of their bills is a function of today's inputs, so the lags of the inputs
    explain none of it. Labour-augmenting productivity rejects that, and so does a lasting wedge
    on one input, such as monopsony.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    bills : two column names
        Log spending on each flexible input.
    inputs : list of column names
        The log quantities of all the inputs.
    degree : int, default 3
        The degree of the polynomial in today's inputs.
    weights, cluster : column name, optional
        Sampling weights, and units larger than the firm that are independent.

    Returns
    -------
    ChiSquareTest
        Its `warnings` hold any doubts about the columns.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel()
    >>> test = pf.neutrality_test(frame, bills=["wages", "materials"], inputs=["l", "m", "k"])
    >>> test.pvalue < 0.01
    True
    """
    panel, bills, inputs = as_panel(panel), as_columns(bills), as_columns(inputs)
    if len(bills) != 2 or not inputs:
        raise SpecificationError("Name the bills of two flexible inputs, and all the inputs.")
    refuse_repeats(bills)
    logs = list(dict.fromkeys([*bills, *inputs]))
    weights = None if weights is None else one_column("weights", weights)
    sample = select_sample(panel, logs, weights=weights)
    if cluster is not None:
        cluster = one_column("cluster", cluster)
        sample = replace(sample, clusters=read_clusters(panel, cluster, sample.rows, sample.firm))
    warn(*(warnings := (*panel.warnings, *number_warnings(sample, logs, ()))))
    refuse_shares(sample.matrix(bills), bills)
    check_independent(values := sample.matrix(inputs), inputs)
    basis = polynomial_basis(values, check_integer("degree", degree, 1))
    check_enough_lags(panel, sample, sample.lag_rows() >= 0, 2 * basis.shape[1])
    projection = Projection(Design(basis), sample.weights)
    ratio = np.subtract(*sample.matrix(bills).T)
    residuals = projection.residuals(ratio)
    if np.abs(residuals).max() < 1e-9 * (1 + np.abs(ratio).max()):  # all that is left is rounding
        return _TestOfData(_NULL, 0.0, len(inputs), warnings)
    test = FirstStageTests(sample, projection, residuals).past(inputs)[0]
    if isinstance(test, str):
        raise DataError(test)
    return _TestOfData(_NULL, test.statistic, test.df, warnings)
