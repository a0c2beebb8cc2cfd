"""A Cobb-Douglas production function by quasi-differences."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from prodfn.core.arguments import as_columns
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Column, Columns
from prodfn.estimators.quasi.base import QuasiDifferenced


class QuasiDifference(QuasiDifferenced, tag="quasi_difference"):
    """GMM that needs no proxy, and allows an input that is measured with error.

    Productivity follows an AR(1), so e_t = (y_t - β·x_t) - ρ·(y_{t-1} - β·x_{t-1}), net of period
    effects, holds only news and output shocks. The instruments are the states at t and t - 1, and
    the free inputs at t - 1. Add spare ones, so that Hansen's J can test the linear law.
    Productivity in the results includes the output shock and the period effects.

    Parameters
    ----------
    panel, output, free, state, weights
        As in `ACF`.
    mismeasured : column name or list of them, optional
        Inputs that are measured with error. They supply no instruments.
    instruments : list of column names and Lag, optional
        Further instruments, in any units. A bare name is the current value.
    controls : column name or list of them, optional
        Exogenous variables that shift output. A number's coefficient is in `auxiliary`. Text and
        categories get an effect for each value.
    categorical, motion_variables
        As in `ACF`.
    period_effects : bool, default True
        Give each period its own constant.
    weighting, near
        As in `GMMEstimator`. The first step is weighted as in two-stage least squares.
    starts : int, default 0
        The number of starts in the search, beside the valleys of a scan over ρ.

    References
    ----------
    Blundell and Bond (2000); Ackerberg, Caves and Frazer (2015); Collard-Wexler and De Loecker
    (2016).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel()  # the true elasticities are 0.6 and 0.4
    >>> model = pf.QuasiDifference(frame, output="y", free="l", state="k", instruments=pf.Lag("m"))
    >>> model.fit().params.round(1).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Quasi-differences"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns = (),
        mismeasured: Columns = (),
        instruments: Columns | Iterable[Lag] = (),
        controls: Columns = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        period_effects: bool = True,
        weights: Column = None,
        weighting: Any = "two_step",
        near: Mapping[Column, float] | None = None,
        starts: int = 0,
    ) -> None:
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            instruments=instruments,
            controls=controls,
            categorical=categorical,
            motion_variables=motion_variables,
            period_effects=period_effects,
            weights=weights,
            weighting=weighting,
            near=near,
            starts=starts,
        )
        self.mismeasured = wrong = as_columns(mismeasured)
        if unknown := [name for name in wrong if name not in self.inputs]:
            raise SpecificationError(
                f"mismeasured names {listing(unknown)}, which is not an input."
            )
        if tainted := [z for z in self.instruments if z.column in wrong and z.periods < 2]:
            raise SpecificationError(
                f"The instrument {listing(tainted)} holds the very error of measurement that is in "
                "the equation. Use another column, such as lagged investment."
            )
        usual = [*(Lag(name, 0) for name in self.state), *map(Lag, self.inputs)]
        self._pose({x: x for x in self.inputs}, [z for z in usual if z.column not in wrong])

    def _roles(self, sample: Sample) -> dict[str, str]:
        wrong = ", ".join(map(str, self.mismeasured))
        return super()._roles(sample) | ({"Mismeasured": wrong} if wrong else {})
