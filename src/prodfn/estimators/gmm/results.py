"""The results of a GMM estimator."""

from dataclasses import dataclass

import pandas as pd

from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.estimators.gmm.roots import describe_point, selection
from prodfn.estimators.results import Results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMResults(Results, tag="gmm_results"):
    """The results of a `GMMEstimator`: all of `Results`, with the roots and Hansen's J.

    Attributes
    ----------
    j_test : ChiSquareTest or None
        Hansen's test of the spare moments, if there are any.

    Examples
    --------
    >>> import prodfn as pf
    >>> spec = dict(output="y", free="l", state="k", proxy="m")
    >>> results = pf.ACF(pf.simulate.acf_panel(), **spec, instruments=[pf.Lag("k")]).fit()
    >>> results.j_test.df, len(results.rivals)
    (1, 0)
    """

    j_test: ChiSquareTest | None
    _roots: pd.DataFrame

    @property
    def roots(self) -> pd.DataFrame:
        """Every solution found, best first: a column for each parameter, then diagnostics.

        For least squares and spare moments, the solutions are the criterion's local minima.
        """
        return self._roots.copy()

    @property
    def rivals(self) -> pd.DataFrame:
        """The other solutions that are plausible, and that the data do not rule out."""
        roots = self._roots
        marked = roots.columns[-1:].tolist() == ["rival"]
        return roots[roots.iloc[:, -1].to_numpy(dtype=bool) if marked else slice(0)].iloc[
            :, : len(self.params)
        ]

    def _diagnostics(self) -> dict[str, str]:
        lines = {"Solutions found": str(len(self._roots))}
        for number, values in enumerate(self.rivals.to_numpy(dtype=float)[:3], start=1):
            names = list(self.params.index)
            label = "Rival solution" + f" {number}" * (number > 1)
            lines[label] = (
                f"{describe_point(names, values)}; select it with {selection(names, values)}"
            )
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()
