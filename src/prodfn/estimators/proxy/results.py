"""The results of a proxy estimator."""

from dataclasses import dataclass

import pandas as pd

from prodfn.core.gmm import ChiSquareTest
from prodfn.estimators.results import Results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyResults(Results):
    """The results of a proxy estimator: all of `Results`, and its second stage.

    Attributes
    ----------
    nobs_second_stage : int
        The number of rows with the lags that the second stage needs.
    persistence : float
        The slope of productivity on its lag, given the other variables of the law of motion.
    j_test : ChiSquareTest or None
        Hansen's test of the spare instruments, if there are any.
    """

    nobs_second_stage: int
    persistence: float
    j_test: ChiSquareTest | None
    _roots: pd.DataFrame

    @property
    def roots(self) -> pd.DataFrame:
        """Every solution found, best first: a column for each input, then diagnostics.

        For least squares and spare instruments, the solutions are the criterion's local minima.
        """
        return self._roots.copy()

    @property
    def innovations(self) -> pd.Series:
        """The innovation ξ to productivity; NaN outside the second stage's rows."""
        return self._row_values("innovations")

    @property
    def survival(self) -> pd.Series | None:
        """The probability of going on to the next period; None without the exit correction."""
        return self._row_values("survival") if "survival" in self._series else None

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            "Second stage": f"{self.nobs_second_stage:,} rows with a lag",
            "Solutions found": str(len(self._roots)),
            "Persistence": f"{self.persistence:.3f}",
        }
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()
