"""The results of a GMM estimator."""

from dataclasses import dataclass

import pandas as pd

from prodfn.core.gmm import ChiSquareTest
from prodfn.estimators.results import Results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMResults(Results):
    """The results of a `GMMEstimator`: all of `Results`, with the roots and Hansen's J.

    Attributes
    ----------
    j_test : ChiSquareTest or None
        Hansen's test of the spare moments, if there are any.
    """

    j_test: ChiSquareTest | None
    _roots: pd.DataFrame

    @property
    def roots(self) -> pd.DataFrame:
        """Every solution found, best first: a column for each parameter, then diagnostics.

        For least squares and spare moments, the solutions are the criterion's local minima.
        """
        return self._roots.copy()

    def _diagnostics(self) -> dict[str, str]:
        lines = {"Solutions found": str(len(self._roots))}
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()
