"""Ordinary least squares, the baseline: Cobb-Douglas and translog."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from prodfn.core.arguments import hook
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import ProdfnWarning
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.base import Estimator, refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.first_stage import PartialFit, PartiallyLinear
from prodfn.estimators.identification import REACH, input_errors
from prodfn.estimators.results import Results
from prodfn.estimators.solution import Diagnostics, Estimate, Solution
from prodfn.estimators.translog import SecondOrder


@dataclass(frozen=True, eq=False, kw_only=True)
class _Regression(Estimate):
    fit: PartialFit


class OLS(Estimator[Results], tag="ols"):
    """Least squares of log output on log inputs.

    It ignores that firms choose inputs knowing their productivity, so it is a baseline only.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log output.
    free, state : column name or list of them
        Log inputs. OLS treats the two kinds alike.
    controls : column name or list of them, optional
        Further regressors, in any units. Text, categories and the panel's firm and time columns
        get an effect for each value.
    categorical : column name or list of them, optional
        Those controls that hold numbers but are codes.
    weights : column name, optional
        Sampling weights, in levels.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> pf.OLS(frame, output="y", free="l", state="k").fit().params.round(2).to_dict()
    {'l': 0.92, 'k': 0.1}
    """

    uses_lags = False

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns = (),
        controls: Columns = (),
        categorical: Columns = (),
        weights: Column = None,
    ) -> None:
        panel = as_panel(panel)
        self.controls = Controls.read(panel, controls, categorical, ("output",))
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            numeric=self.controls.numeric(),
            categorical=self.controls.categorical(),
            weights=weights,
        )
        refuse_repeats([self.output, *self.inputs, *self.controls.stages])
        self.controls.check(self.sample)

    @cached_property
    def _regression(self) -> PartiallyLinear:
        constant = np.ones((len(self.sample), 1))
        return PartiallyLinear(self.sample, self.output, constant, self._linear, self.controls)

    @property
    def _linear(self) -> list[Column]:
        return list(self.inputs)

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Run the weighted regression."""
        fit = self._regression.fit(sample.weights)
        return _Regression(
            params={name: fit.slopes[name] for name in self.inputs},
            auxiliary={name: fit.slopes[name] for name in self.controls.numeric()},
            fit=fit,
        )

    @hook
    def influence(self, sample: Sample, estimate: _Regression) -> Array:
        """Return firms' influence, with the degrees-of-freedom factor that Stata uses."""
        factor = (len(sample) - 1) / max(len(sample) - estimate.fit.projection.rank, 1)
        return np.sqrt(factor) * sample.firm_sums(estimate.fit.slope_influence())

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        if not isinstance(estimate, _Regression):
            return self._usual_solution(estimate, inference)
        return self._usual_solution(estimate, inference, estimate.fit.control_effects())

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        if not isinstance(estimate, _Regression) or input_errors(self.inputs, inference) is None:
            return Diagnostics()
        # The criterion of a regression is a parabola.
        return Diagnostics(np.full(len(self.inputs), REACH**2))

    def _equation_rows(self) -> Indices | None:
        if not self.controls.categories:
            return None
        # A row that has an effect to itself, as a firm seen once has, tells nothing of the slopes.
        levels = (pd.factorize(self.sample[name])[0] for name in self.controls.categories)
        shared = (np.bincount(codes)[codes] > 1 for codes in levels)
        return np.flatnonzero(np.all([*shared], axis=0))

    def _period_part(self, effects: Array, known: Mask) -> Array:
        return self.controls.period_part(self.sample, effects, known)

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.controls.warnings(self.sample)

    def _equations(self) -> tuple[str, ...]:
        controls = " + controls" if self.controls.stages else ""
        return (f"{self.output} = {self._production_terms()}{controls} + productivity",)

    def _roles(self, sample: Sample) -> dict[str, str]:
        return super()._roles(sample) | self.controls.roles(with_stages=False)


class TranslogOLS(SecondOrder[Results], OLS, tag="translog_ols"):
    """Least squares with all squares and products of the inputs: the baseline for `GNR`.

    `params` holds the mean elasticities, `auxiliary` the second-order coefficients, and
    `elasticities` those of each row.

    Parameters
    ----------
    panel, output, free, state, controls, categorical, weights
        As in `OLS`.

    Examples
    --------
    >>> import prodfn as pf
    >>> fit = pf.TranslogOLS(pf.simulate.acf_panel(design=2), output="y", free="l", state="k").fit()
    >>> fit.auxiliary.index.tolist()
    ['l^2', 'l*k', 'k^2']
    """

    name = "Translog OLS"

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Run the weighted regression, and average the elasticities."""
        fit = self._regression.fit(sample.weights)
        means = self._mean_elasticities(sample, np.array([*fit.slopes.values()]))
        others = {name: x for name, x in fit.slopes.items() if name not in means}
        return _Regression(params=means, auxiliary=others, fit=fit)

    @hook
    def influence(self, sample: Sample, estimate: _Regression) -> Array:
        """Return firms' influence, which also moves the point at which means are taken."""
        found = super().influence(sample, estimate)
        found[:, : len(self.inputs)] += self._through_means(sample, estimate.values(self._products))
        return found

    @property
    def _linear(self) -> list[Column]:
        return [*self.inputs, *self._products]
