"""What an estimator finds in one sample, and the checks, series and results that follow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.errors import ConvergenceWarning, IdentificationWarning, ProdfnWarning, listing
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import MANY_ROWS, PLAUSIBLE_RETURNS
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.plausibility import implausibility
from prodfn.estimators.results import Results
from prodfn.estimators.verdicts import Tested


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A point estimate with its diagnostics, which `Estimator.estimate` may return.

    Attributes
    ----------
    params : mapping
        The parameters by name.
    auxiliary : mapping
        Other coefficients, which also get standard errors.
    converged : bool
        False marks a failure. In a bootstrap, the draw is counted as failed.
    warnings : tuple of ProdfnWarning
        Given once by `fit`, and kept in the summary. Those of bootstrap draws are not given.

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.Estimate(params={"l": 0.6, "k": 0.4}, auxiliary={"persistence": 0.7}).converged
    True
    """

    params: Mapping[Column, float]
    auxiliary: Mapping[Column, float] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[ProdfnWarning, ...] = ()

    @property
    def names(self) -> list[Column]:
        """The names of the parameters, then of the auxiliary coefficients."""
        return [*self.params, *self.auxiliary]

    def values(self, names: Sequence[Column]) -> Array:
        """Return the named coefficients, with NaN for any that this estimate lacks."""
        known = {**self.params, **self.auxiliary}
        return np.array([known.get(name, np.nan) for name in names], dtype=float)

    # The driver asks each kind of estimate for what follows. `model` is the estimator that found
    # it, and `sample` has that fit's clusters and options.

    @property
    def _is_solved(self) -> bool:
        return self.converged and bool(np.isfinite(self.values(self.names)).all())

    def _inference(self, model: Any, usual: Inference, draws: Array | None) -> Inference:
        """Return the usual inference, or this kind's own."""
        return usual

    def _checks(self, model: Any, sample: Sample, inference: Inference) -> Iterator[ProdfnWarning]:
        """Yield every warning about the estimate itself."""
        yield from self.warnings
        if self._is_solved:
            yield from self._plausibility_warnings(model)
            yield from inference.bootstrap_warnings(len(self.params))
        elif not any(isinstance(warning, ConvergenceWarning) for warning in self.warnings):
            yield ConvergenceWarning(
                f"{type(model).__name__} reached no solution. Check the data, or try a simpler "
                "model."
            )

    def _equation_rows(self, model: Any) -> Indices | None:
        """Return the rows of the last equation that the estimate rests on; None for all."""
        return model._equation_rows()

    def _plausibility_warnings(self, model: Any) -> Iterator[ProdfnWarning]:
        elasticities = self.values(model.inputs)
        *is_negative, has_odd_returns = implausibility(elasticities) > 0
        advice = "Check the data and the specification before you use the estimate."
        if negative := list(compress(model.inputs, is_negative)):
            yield IdentificationWarning(
                f"The fit has a negative elasticity for {listing(negative)}. {advice}"
            )
        elif (rows := (cells := self._negative_cells(model)).any(axis=1)).mean() > MANY_ROWS:
            yield IdentificationWarning(
                f"The elasticity of {listing(compress(model.inputs, cells.sum(axis=0)))} is "
                f"negative in {rows.sum():,} rows ({rows.mean():.0%}), so the technology is "
                "poorly estimated away from the mean. For markups or productivity, use a simpler "
                "one: ACF in place of a translog, or a lower degree."
            )
        if has_odd_returns:
            yield IdentificationWarning(
                f"Returns to scale of {elasticities.sum():.2f} are outside the plausible range, "
                f"{PLAUSIBLE_RETURNS[0]} to {PLAUSIBLE_RETURNS[1]}. {advice}"
            )

    def _negative_cells(self, model: Any) -> Mask:
        """Mark the elasticities, indexed [row, input], that count as negative."""
        return self._technology(model)[1] < 0

    def _identification(self, model: Any, sample: Sample, inference: Inference) -> Array:
        """Return each input's statistic of identification; NaN for no check."""
        variances = dict(zip(inference.names, inference.covariance.diagonal(), strict=True))
        errors = np.sqrt([max(variances.get(name, np.nan), 0) for name in model.inputs])
        return self._strength(model, errors) if (errors > 0).all() else errors * np.nan

    def _strength(self, model: Any, errors: Array) -> Array:
        """Return `_identification`, given the inputs' standard errors."""
        return errors * np.nan

    def _tested(
        self, model: Any, sample: Sample, inference: Inference, errors: ErrorOptions
    ) -> Tested | None:
        """Test the model's assumptions, if this kind of estimate can."""
        return None

    def _technology(self, model: Any) -> tuple[Array, Array]:
        """Return the inputs' part of log output, and the elasticities: one row if all are alike."""
        elasticities = self.values(model.inputs)
        return model.sample.matrix(model.inputs) @ elasticities, elasticities[None]

    def _series(self, model: Any, sample: Sample) -> dict[str, Array]:
        """Return the series of rows that results offer."""
        return self._split_output(model) if set(model.inputs) <= set(self.params) else {}

    def _split_output(
        self, model: Any, control_effects: Array | None = None, shock: Array | None = None
    ) -> dict[str, Array]:
        sample, (explained, slopes) = model.sample, self._technology(model)
        effects = np.zeros(len(sample)) if control_effects is None else control_effects
        with_shock = sample[model.output] - explained - effects
        productivity = with_shock if shock is None else with_shock - shock
        further = {}
        if np.nanmax(np.abs(effects), initial=0) > 1e-10:
            further["period_effects"] = model._period_part(effects, np.isfinite(productivity))
        if shock is not None:
            for i, name in enumerate(model._first_stage_columns):
                further[f"first stage {i}"] = sample[name]
        return (
            further
            | {
                "productivity": productivity,
                "with_shock": with_shock,
                "lagged": sample.lag(productivity),
                "residuals": with_shock - sample.mean(with_shock) if shock is None else shock,
                "control_effects": effects,
            }
            | {f"elasticity {i}": column for i, column in enumerate(slopes.T) if len(slopes) > 1}
        )

    def _results(self, model: Any, sample: Sample, **fields: Any) -> Any:
        """Return the results, given the fields of `Results`."""
        return Results(**fields)
