"""The results of a proxy estimator."""

from dataclasses import dataclass

import pandas as pd

from prodfn.estimators.gmm.results import GMMResults


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxyResults(GMMResults, tag="proxy_results"):
    """The results of a proxy estimator: all of `GMMResults`, and its second stage.

    Attributes
    ----------
    nobs_second_stage : int
        The number of rows with the lags that the second stage needs.
    persistence : float
        The slope of productivity on its lag, given the other variables of the law of motion.
    takes_prices : bool
        Whether the estimator assumes that firms take prices and maximise expected profit.

    Examples
    --------
    >>> import prodfn as pf
    >>> results = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m").fit()
    >>> round(results.persistence, 1), results.nobs_second_stage
    (0.7, 9000)
    """

    nobs_second_stage: int
    persistence: float
    takes_prices: bool = False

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
            "Persistence": f"{self.persistence:.3f}",
        }
        return lines | super()._diagnostics()
