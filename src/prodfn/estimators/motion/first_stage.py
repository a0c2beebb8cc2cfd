"""What the first stage hands to the second, and checks on a user's own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from prodfn.core.data.sample import Sample
from prodfn.core.errors import InferenceWarning, SpecificationError, listing
from prodfn.core.hooks import checked_array
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.estimators.partially_linear import PartialFit


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage(Stored, tag="first_stage"):
    """The first stage of a proxy estimator, with one value for each row of the sample.

    Attributes
    ----------
    phi : numpy.ndarray
        Φ: productivity, plus the contribution of the inputs that are left to the second stage.
    residuals : numpy.ndarray
        The output shock ε.
    coefficients : mapping
        The coefficients that this stage identifies: those of the free inputs in Olley-Pakes and
        Levinsohn-Petrin, and of any numeric controls that it nets out.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> class LinearACF(pf.ACF):
    ...     def first_stage(self, sample):
    ...         x = np.c_[np.ones(len(sample)), sample.matrix(["l", "k", "m"])]
    ...         y, weighted = sample["y"], x.T * sample.weights
    ...         phi = x @ np.linalg.solve(weighted @ x, weighted @ y)
    ...         return pf.FirstStage(phi=phi, residuals=y - phi)
    >>> model = LinearACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
    >>> model.fit(se=None).params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    phi: Array
    residuals: Array
    coefficients: Mapping[Column, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatedFirstStage(FirstStage):
    """A first stage that knows each row's influence on it, as analytic errors need."""

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence on statistics with these derivatives in Φ and in ε."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionFirstStage(EstimatedFirstStage):
    """A first stage by least squares."""

    fit: PartialFit

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence through the regression."""
        return self.fit.influence(on_phi, on_residuals)


def with_constant(basis: Array, n_rows: int) -> Array:
    """Check a user's basis, and return its centred columns after a constant."""
    basis = checked_array(
        "first_stage_basis", basis, (n_rows, None), "a row for each of the sample's"
    )
    if not np.isfinite(basis).all():
        raise SpecificationError("first_stage_basis returned NaN or an infinite value.")
    varying = basis[:, np.ptp(basis, axis=0) > 0]
    return np.column_stack([np.ones(n_rows), varying - varying.mean(axis=0)])


def check_first_stage(first: FirstStage, n_rows: int, inputs: Sequence[Column]) -> FirstStage:
    """Return a user's first stage as arrays, unless it lacks something that the second needs."""
    if not isinstance(first, FirstStage):
        raise SpecificationError(
            f"first_stage must return a prodfn.FirstStage, not {type(first).__name__}."
        )
    if missing := [name for name in inputs if name not in first.coefficients]:
        raise SpecificationError(f"first_stage must give a coefficient for {listing(missing)}.")
    phi, residuals = (
        checked_array("first_stage", values, (n_rows,), "phi and residuals for every row")
        for values in (first.phi, first.residuals)
    )
    return replace(first, phi=phi, residuals=residuals)


def weight_warnings(
    first_stage: Callable[[Sample], FirstStage], sample: Sample
) -> Iterator[InferenceWarning]:
    """Point out a first stage that fits something, and yet does not respond to the weights."""
    plain = first_stage(sample)
    if sample.n_firms < 2 or not np.any(plain.residuals):
        return
    other = first_stage(sample.reweighted(1.0 + np.arange(sample.n_firms) % 2))
    if np.array_equal(plain.phi, other.phi):
        yield InferenceWarning(
            "first_stage ignores sample.weights, so the bootstrap does not redo it, and the "
            "standard errors are too small.",
            remedy="Weight each row by sample.weights.",
        )
