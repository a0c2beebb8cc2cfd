"""What the first stage hands to the second."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from prodfn.core.types import Array, Column
from prodfn.estimators.partially_linear import PartialFit


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage:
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
    """

    phi: Array
    residuals: Array
    coefficients: Mapping[Column, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionFirstStage(FirstStage):
    """A first stage by least squares, which keeps what analytic errors need."""

    fit: PartialFit
