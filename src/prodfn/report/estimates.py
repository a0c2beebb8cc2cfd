"""The two bases of results: estimates of points, and of sets."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from prodfn.core.storage.stored import Stored
from prodfn.report.summary import Summarized

RETURNS_TO_SCALE = "returns to scale"
TIDY = ["estimate", "std_error", "lower", "upper"]


class Estimates(Stored, Summarized):
    """A result that writes `tidy`, and so goes into `compare`, maketables and `aggregates`."""

    _exports: ClassVar[tuple[str, ...]] = ("table",)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each estimate: its `estimate`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        """
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self.tidy()["estimate"]

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`; NaN if there are none."""
        return self.tidy()["std_error"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of intervals with this coverage."""
        return self.tidy(level)[["lower", "upper"]]

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        """Return the rows of a printed table, each with one label, and any returns to scale."""
        return self.tidy()

    def _facts(self) -> dict[str, float]:
        """Return the numbers that close this result's column in a table."""
        return {}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._by_label().rename(index=str)
        table = table[TIDY].set_axis(["b", "se", "ci95l", "ci95u"], axis=1)
        table.insert(2, "p", 2 * scipy.special.ndtr(-np.abs(t := table["b"] / table["se"])))
        return table.assign(t=t)

    def __maketables_stat__(self, key: str) -> Any:
        known = self._facts() | {"method": getattr(self, "method", None)}
        return known.get("rows" if key == "N" else key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(getattr(self, "method", "Estimate"))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N" if name == "rows" else name for name in self._facts()]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {name: name.capitalize() for name in self._facts()}
        return labels | {"returns_to_scale": "Returns to scale", "method": "Estimator"}


class SetEstimates(Stored, Summarized):
    """A result that gives each parameter a range, and no one value. It writes `conf_int`."""

    _exports: ClassVar[tuple[str, ...]] = ("table",)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of confidence intervals with this coverage."""
        raise NotImplementedError

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Return `conf_int` in the columns of any other result, with no estimate or error."""
        limits = self.conf_int() if level is None else self.conf_int(level)
        return limits.reindex(columns=TIDY)
