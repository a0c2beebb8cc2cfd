"""An estimate of several quantiles, any of which may fail while the others stand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.sample import Sample
from prodfn.core.errors import ProdfnWarning
from prodfn.core.hooks import checked_array
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Indices
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.quantile import checks
from prodfn.estimators.quantile.continuation import Solution
from prodfn.estimators.quantile.results import QuantileResults
from prodfn.estimators.verdicts import Tested

DEFAULT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def quantiles_of(sample: Sample) -> tuple[float, ...]:
    """Return the quantiles that `fit` was given, or the usual ones outside of a fit."""
    return sample.options if isinstance(sample.options, tuple) else DEFAULT_QUANTILES


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """Elasticities by (quantile, input), with what a draw starts from."""

    bases: Indices | None = None
    solutions: Sequence[Solution] = ()

    @property
    def _is_solved(self) -> bool:
        return self.converged and bool(np.isfinite(self.values(self.names)).any())

    def _inference(self, model: Any, usual: Inference, draws: Array | None) -> Inference:
        return replace(usual, draws=draws)  # a draw counts at each quantile that it solves

    def _checks(self, model: Any, sample: Sample, inference: Inference) -> Iterator[ProdfnWarning]:
        table, draws = self._by_quantile(model, sample, inference)
        yield from self.warnings
        yield from checks.estimate_warnings(table, len(model.free), not model.free_in_first_stage)
        yield from checks.draw_warnings(table, draws)

    def _identification(self, model: Any, sample: Sample, inference: Inference) -> Array:
        """Check the mean estimate, whose moments draw on the same variation."""
        return model._mean_estimate._identification(*_of_the_mean(model, sample))

    def _tested(
        self, model: Any, sample: Sample, inference: Inference, errors: ErrorOptions
    ) -> Tested | None:
        if not model._mean_estimate._is_solved:
            return None
        return model._mean_estimate._tested(*_of_the_mean(model, sample), errors)

    def _series(self, model: Any, sample: Sample) -> dict[str, Array]:
        return {}

    def _results(self, model: Any, sample: Sample, **fields: Any) -> QuantileResults:
        table, draws = self._by_quantile(model, sample, fields["_inference"])
        place = len(model._late_inputs)
        solved = [
            (x.bandwidth, x.parameters[place]) if x.converged else (np.nan,) * 2
            for x in self.solutions
        ]
        bandwidths, persistence = np.reshape(solved, (-1, 2)).T
        return QuantileResults(
            **{
                name: fields[name]
                for name in ("warnings", "_description", "_strength", "_verdicts")
            },
            _params=table.rename_axis("quantile"),
            _draws=draws,
            _mean=model._mean_estimate.values(model.inputs),
            _bandwidths=bandwidths,
            _clusters=fields["_inference"].clusters,
            _persistence=persistence,
        )

    def _by_quantile(
        self, model: Any, sample: Sample, inference: Inference
    ) -> tuple[pd.DataFrame, Array | None]:
        """Return the estimates, and any draws, indexed [draw, quantile, input]."""
        table = pd.DataFrame(np.nan, quantiles_of(sample), model.inputs)
        if self.converged:
            meaning = "a value for each quantile and input"
            values = checked_array("estimate", inference.values, (table.size,), meaning)
            table[:] = values.reshape(table.shape)
        return table, None if inference.draws is None else inference.draws.reshape(-1, *table.shape)


def _of_the_mean(model: Any, sample: Sample) -> tuple[Any, Sample, Inference]:
    mean, sample = model._mean, replace(sample, options=None)
    errors = ErrorOptions("analytic" if mean._has_analytic_errors() else None)
    return mean, sample, mean._inference(sample, model._mean_estimate, errors)
