"""The results of `BlundellBond`."""

from dataclasses import dataclass

import pandas as pd

from prodfn.core.statistics.gmm import ChiSquareTest, NormalTest
from prodfn.estimators.gmm.results import GMMResults

UNRESTRICTED = " (unrestricted)"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlundellBondResults(GMMResults, tag="blundell_bond_results"):
    """All of `GMMResults`, with the dynamic equation and its tests.

    `params` holds the elasticities under the common-factor restriction, and `roots` the local
    minima of its distance. Productivity is output net of the inputs, so it includes the firm
    effect, the period effect and any error of measurement. A test that the data cannot support
    is None.

    Attributes
    ----------
    common_factor_test : ChiSquareTest or None
        The test that the dynamic equation comes from a static one with an AR(1) error.
    difference_in_j_test : ChiSquareTest or None
        In a system, the test of the moments in levels.
    rank_test : ChiSquareTest or None
        The test that the instruments do not identify the dynamic equation. It should reject.
    n_instruments : int

    Examples
    --------
    >>> import prodfn as pf
    >>> model = pf.BlundellBond(pf.simulate.dynamic_panel(), output="y", free="l", state="k")
    >>> list(model.fit().unrestricted.index)
    ['l', 'l[t-1]', 'k', 'k[t-1]', 'y[t-1]']
    """

    common_factor_test: ChiSquareTest | None
    difference_in_j_test: ChiSquareTest | None
    rank_test: ChiSquareTest | None
    n_instruments: int
    _serial_correlation: tuple[tuple[int, NormalTest], ...]

    @property
    def persistence(self) -> float:
        """ρ, the persistence of productivity. `auxiliary` has its error."""
        return float(self.auxiliary["estimate"].iloc[0])

    @property
    def unrestricted(self) -> pd.DataFrame:
        """The dynamic equation's coefficients, with columns `estimate` and `std_error`."""
        table = self.auxiliary[["estimate", "std_error"]]
        table = table[[str(name).endswith(UNRESTRICTED) for name in table.index]]
        names = {str(name): name for name in self.inputs}
        labels = (label.removesuffix(UNRESTRICTED) for label in table.index)
        return table.set_axis([names.get(label, label) for label in labels])

    @property
    def serial_correlation_tests(self) -> dict[int, NormalTest]:
        """Arellano and Bond's tests on the differenced errors, by order.

        Order 1 should reject. The order `first_lag` should not.
        """
        return dict(self._serial_correlation)

    def _diagnostics(self) -> dict[str, str]:
        tests = {
            "Difference in J, for levels": self.difference_in_j_test,
            "No identification": self.rank_test,
            "Common factor": self.common_factor_test,
            **{f"Serial correlation, order {n}": test for n, test in self._serial_correlation},
        }
        lines = {"Instruments": f"{self.n_instruments:,}"} | super()._diagnostics()
        return lines | {name: str(test) for name, test in tests.items() if test is not None}
