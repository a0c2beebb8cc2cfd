"""What every production function's results say about the model and its sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from prodfn.core.errors import by_cause
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.estimators.identification import identification_table
from prodfn.estimators.verdicts import Verdict, assumptions_table
from prodfn.report.disclosure import Support
from prodfn.report.estimates import Estimates


@dataclass(frozen=True, eq=False)
class Description(Stored, tag="description"):
    """What a summary says about the model and its sample."""

    method: str
    equations: tuple[str, ...]
    roles: Mapping[str, str]
    output: Column
    inputs: tuple[Column, ...]
    nobs: int
    n_firms: int
    lag: str
    dropped: Mapping[str, int]
    state: tuple[Column, ...]
    support: Support

    def sample_facts(self) -> dict[str, str]:
        """Say which rows were used, and why the others were not."""
        causes = by_cause(self.dropped.items())
        return {
            "Rows used": f"{self.nobs:,} from {self.n_firms:,} firms",
            "Rows dropped": f"{sum(self.dropped.values()):,} ({causes})" if causes else "0",
            "One period": self.lag,
        }


class Described(Estimates):
    """The estimates of a production function, with the public face of their `Description`."""

    _description: Description
    _strength: Array | None
    _verdicts: tuple[Verdict, ...]

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._description.method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._description.nobs

    @property
    def n_firms(self) -> int:
        """The number of firms used."""
        return self._description.n_firms

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._description.dropped)

    @property
    def inputs(self) -> tuple[Column, ...]:
        """The input columns: free inputs, and then states."""
        return self._description.inputs

    @property
    def state(self) -> tuple[Column, ...]:
        """Those inputs that are chosen beforehand."""
        return self._description.state

    @property
    def identification(self) -> pd.DataFrame:
        """How far each input's interval can be trusted: its `statistic`, and a `verdict`.

        The statistic tests a value four standard errors from the estimate, and is near 16 if the
        interval is right. The verdict is "strong", "fair", "weak" or "not checked". Quantile
        estimators report that of their mean estimate.
        """
        return identification_table(self.inputs, self._strength)

    @property
    def assumptions(self) -> pd.DataFrame:
        """A row for each assumption that the estimator tests: its `pvalue`, `verdict` and `remedy`.

        Where a test rejects at 1%, the model is fitted again without that assumption, and the last
        columns hold those elasticities. The verdict is then "matters" if one moves by more than
        both 0.03 and its standard error, and otherwise "harmless". `remedy` is what to type for
        that fit, or the reason for the verdict "untested". Quantile estimators report the table of
        their mean estimate.

        Examples
        --------
        >>> import prodfn as pf
        >>> model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
        >>> model.fit().assumptions.loc["memory", ["verdict", "remedy"]].tolist()
        ['passes', 'memory=True']
        """
        return assumptions_table(self.inputs, self._verdicts)

    def _tidy_with_scale(self) -> pd.DataFrame:
        """Return `tidy`, and then returns to scale."""
        raise NotImplementedError

    def _support(self) -> Support:
        return self._description.support

    def _facts(self) -> dict[str, float]:
        return {"rows": self.nobs, "firms": self.n_firms}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._description.output)
