"""What an estimator hands to the driver of a fit: plain records, which know no model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.errors import IdentificationWarning, ProdfnWarning, listing
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import MANY_ROWS, PLAUSIBLE_RETURNS
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.results import Results, Verdict


def implausibility(elasticities: Array, returns: Array | None = None, slack: float = 0.0) -> Array:
    """Return how far each elasticity, and then returns to scale, lie outside the plausible range.

    Inputs run along the last axis. `returns` is by default their sum.
    """
    scale = np.asarray(elasticities.sum(axis=-1) if returns is None else returns)[..., None]
    outside = np.maximum(np.maximum(PLAUSIBLE_RETURNS[0] - scale, scale - PLAUSIBLE_RETURNS[1]), 0)
    return np.concatenate([np.maximum(-slack - elasticities, 0), outside], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Stored, tag="estimate"):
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """All that follows from an estimate, and that its results will hold.

    `series` has productivity and the other values of each observation. `results` is the class of
    the results, and `fields` are those of its own. `firm_sizes` are the firms' weights in the last
    equation, and `roles` further lines of the summary, where they depend on the estimate.
    """

    series: Mapping[str, Array] = field(default_factory=dict)
    warnings: tuple[ProdfnWarning, ...] = ()
    results: Callable[..., Any] = Results
    fields: Mapping[str, Any] = field(default_factory=dict)
    firm_sizes: Array | None = None
    roles: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Each input's weak-identification statistic, and the tests of the model's assumptions."""

    identification: Array | None = None
    verdicts: tuple[Verdict, ...] = ()
    warnings: tuple[ProdfnWarning, ...] = ()


class Production(NamedTuple):
    """The inputs' part of log output, and the elasticities: one row, or one for each observation.

    `is_negative` marks those that count as negative, if their sign alone does not tell.
    """

    output: Array
    elasticities: Array
    is_negative: Mask | None = None


def split_output(
    sample: Sample, output: Column, production: Production, effects: Array, shock: Array | None
) -> dict[str, Array]:
    """Split log output into the inputs' part, the controls' `effects`, productivity and a shock."""
    with_shock = sample[output] - production.output - effects
    productivity = with_shock if shock is None else with_shock - shock
    series = {
        "productivity": productivity,
        "with_shock": with_shock,
        "lagged": sample.lag(productivity),
        "residuals": with_shock - sample.mean(with_shock) if shock is None else shock,
        "control_effects": effects,
    }
    if len(production.elasticities) > 1:
        series |= {f"elasticity {i}": x for i, x in enumerate(production.elasticities.T)}
    return series


def plausibility_warnings(
    inputs: Sequence[Column], means: Array, production: Production
) -> Iterator[IdentificationWarning]:
    """Point out negative elasticities, and returns to scale far from one."""
    *is_negative, has_odd_returns = implausibility(means) > 0
    cells = production.is_negative
    cells = production.elasticities < 0 if cells is None else cells
    remedy = "Check the data and the specification before you use the estimate."
    if negative := list(compress(inputs, is_negative)):
        yield IdentificationWarning(
            f"The fit has a negative elasticity for {listing(negative)}.", remedy=remedy
        )
    elif (rows := cells.any(axis=1)).mean() > MANY_ROWS:
        yield IdentificationWarning(
            f"The elasticity of {listing(compress(inputs, cells.sum(axis=0)))} is negative in "
            f"{rows.sum():,} rows ({rows.mean():.0%}), so the technology is poorly estimated away "
            "from the mean.",
            remedy="For markups or productivity, use a simpler one: ACF in place of a translog, or "
            "a lower degree.",
        )
    if has_odd_returns:
        yield IdentificationWarning(
            f"Returns to scale of {means.sum():.2f} are outside the plausible range, "
            f"{PLAUSIBLE_RETURNS[0]} to {PLAUSIBLE_RETURNS[1]}.",
            remedy=remedy,
        )


FAILED = Estimate(params={}, converged=False)


def named_estimate(
    inputs: Sequence[Column], names: Sequence[Column], values: Sequence[float]
) -> dict[str, Any]:
    """Return an `Estimate`'s `params`, which are the inputs', and its `auxiliary` coefficients."""
    others = dict(zip(names, values, strict=True))
    return {"params": {name: others.pop(name) for name in inputs}, "auxiliary": others}
