"""What a partially identified model must offer, and the checks on what it returns."""

import inspect
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, ProdfnWarning, SpecificationError, listing
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.experience.identified_set import ExperienceSet


@runtime_checkable
class IdentifiedSet(Protocol):
    """Bounds that depend only on the distribution of some rows of data.

    A model needs the two methods below, and no base class. Three more are optional:

    - ``clusters()`` gives each row's cluster, such as its firm. The Bayesian bootstrap then
      weights whole clusters.
    - ``reweighted_bounds(weights)`` gives the bounds on the model's own rows, if that is faster
      or can do more than `bounds`.
    - ``identified_set(**options)`` returns the object with all these methods, for a model whose
      set depends on options such as a box.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class Brackets:  # each income is known only to lie in a bracket of width one
    ...     def observations(self):
    ...         return np.floor(np.random.default_rng(0).normal(10, 2, (2000, 1)))
    ...     def bounds(self, rows, weights):
    ...         return {"mean": (weights @ rows[:, 0], weights @ rows[:, 0] + 1)}
    >>> post = pf.bayes.posterior(Brackets(), method="bootstrap", draws=100, n_jobs=1)
    >>> float(post.inclusion("mean", 10.0))
    1.0
    """

    def observations(self) -> Array:
        """Return the data as finite numbers, with one row for each observation."""

    def bounds(self, rows: Array, weights: Array) -> Mapping[Column, Any]:
        """Return (lower, upper) by name, as if these weighted rows were the population.

        The weights sum to one. An empty set is (NaN, NaN), and an open side is infinite.
        """


class Problem:
    """A user's identified set, with its bounds as arrays indexed [name, (lower, upper)]."""

    def __init__(self, model: object, options: Mapping[str, Any]) -> None:
        if hasattr(model, "identified_set"):
            try:
                inspect.signature(model.identified_set).bind(**options)
            except TypeError as error:
                raise SpecificationError(f"The options do not fit the model: {error}.") from None
            model = model.identified_set(**options)
        elif options:
            raise SpecificationError(f"The model takes no option {listing(options)}.")
        self.model: Any = model
        if not isinstance(model, IdentifiedSet):
            raise SpecificationError(
                "The model must be a prodfn.Experience, or have the methods observations() and "
                f"bounds(rows, weights); a {type(model).__name__} is neither."
            )
        labels = (
            self.model.clusters() if hasattr(self.model, "clusters") else range(len(self.rows()))
        )
        self.clusters: Indices = pd.factorize(pd.Series(labels), sort=True)[0]
        if self.clusters.min() < 0 or self.clusters.max() < 1:
            raise DataError("clusters() must name at least two clusters, and one for every row.")
        direct = self._reweighted(np.ones(len(self.clusters)))
        if not isinstance(direct, Mapping) or not direct:
            raise SpecificationError("bounds must return a dict of (lower, upper) by name.")
        self.names = list(direct)
        self.direct = self._as_array(direct)
        self.facts: dict[str, str]
        self.warnings: tuple[ProdfnWarning, ...]
        self.facts, self.warnings = (
            self.model.checks() if isinstance(self.model, ExperienceSet) else ({}, ())
        )

    def rows(self) -> Array:
        """Return the observations as a matrix."""
        rows = np.asarray(self.model.observations(), dtype=float)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or len(rows) < 2 or not np.isfinite(rows).all():
            raise DataError(
                "observations() must return two or more rows of finite numbers. Code a missing "
                "value as a zero beside an indicator."
            )
        return rows

    def bounds(self, rows: Array, weights: Array) -> Array:
        """Bound everything on other rows."""
        return self._as_array(self.model.bounds(rows, weights / weights.sum()))

    def reweighted_bounds(self, weights: Array) -> Array:
        """Bound everything on the model's own rows."""
        return self._as_array(self._reweighted(weights))

    def _reweighted(self, weights: Array) -> Any:
        if hasattr(self.model, "reweighted_bounds"):
            return self.model.reweighted_bounds(weights / weights.sum())
        if len(rows := self.rows()) != len(weights):
            raise DataError(f"clusters() has {len(weights):,} labels for {len(rows):,} rows.")
        return self.model.bounds(rows, weights / weights.sum())

    def _as_array(self, found: Mapping[Column, Any]) -> Array:
        if list(found) != self.names or any(np.shape(pair) != (2,) for pair in found.values()):
            raise SpecificationError(
                f"bounds must always return one (lower, upper) for each of {listing(self.names)}."
            )
        values = np.array([found[name] for name in self.names], dtype=float)
        # Bounds that cross describe an empty set, as intersection bounds often do.
        values[~(values[:, 0] <= values[:, 1])] = np.nan
        return values
