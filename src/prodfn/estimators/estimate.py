"""What an estimator finds in one sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from prodfn.core.errors import ProdfnWarning
from prodfn.core.types import Array, Column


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

    def values(self, names: list[Column]) -> Array:
        """Return the named coefficients, with NaN for any that this estimate lacks."""
        known = {**self.params, **self.auxiliary}
        return np.array([known.get(name, np.nan) for name in names], dtype=float)
