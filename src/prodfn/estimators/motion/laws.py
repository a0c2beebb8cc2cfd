"""The terms of the law of motion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.core.hooks import checked_array
from prodfn.core.numerics.polynomial import Exponents, full_exponents, monomials
from prodfn.core.types import Array

# Maps lagged productivity and the lagged drivers to the terms of g, without the constant.
Law: TypeAlias = Callable[[Array, Array], Array]

_STEP = 1e-5


@dataclass(frozen=True)
class PolynomialLaw:
    """Monomials in lagged productivity (the first variable) and the drivers."""

    exponents: Exponents

    @classmethod
    def build(cls, degree: int, interacted: Sequence[bool], highest: Sequence[int]) -> Self:
        """Cross the `interacted` drivers with productivity; the others enter linearly.

        A driver's powers stop at `highest`, since the square of a dummy adds nothing.
        """

        def allowed(exponent: tuple[int, ...]) -> bool:
            drivers = zip(exponent[1:], interacted, highest, strict=True)
            return sum(exponent) <= 1 or all(p <= top * crossed for p, crossed, top in drivers)

        return cls(tuple(filter(allowed, full_exponents(1 + len(interacted), degree))))

    def __call__(self, productivity: Array, drivers: Array) -> Array:
        """Evaluate the terms."""
        variables = (
            np.vstack([productivity, drivers.T]).T if drivers.size else productivity[:, None]
        )
        return monomials(variables, self.exponents)[:, 1:]

    def names(self, drivers: Sequence[str]) -> list[str]:
        """Name the terms, such as 'omega[t-1]^2*export[t-1]'."""
        variables = ["omega", *drivers]
        return [
            "*".join(
                f"{name}[t-1]" + (f"^{power}" if power > 1 else "")
                for name, power in zip(variables, exponent, strict=True)
                if power
            )
            for exponent in self.exponents[1:]
        ]


def term_slopes(law: Law, productivity: Array, drivers: Array, driver: int | None = None) -> Array:
    """Differentiate each row's terms in productivity, or in one driver."""
    if isinstance(law, PolynomialLaw) and not drivers.shape[1]:
        lower = monomials(productivity[:, None], law.exponents[:-1])
        return (lower.T * np.arange(1.0, len(law.exponents))[:, None]).T
    if driver is None:
        rise = law(productivity + _STEP, drivers) - law(productivity - _STEP, drivers)
        return rise / (2 * _STEP)
    # Unlike productivity, a driver may be in any units.
    size = _STEP * (drivers[:, driver].std() or 1.0)
    step = size * np.eye(drivers.shape[1])[driver]
    return (law(productivity, drivers + step) - law(productivity, drivers - step)) / (2 * size)


def user_law(hook: Law) -> Law:
    """Return a user's law of motion, with its terms checked to be a matrix."""

    def law(productivity: Array, drivers: Array) -> Array:
        meaning = "one row for each value of productivity, and one column for each term"
        terms = hook(productivity, drivers)
        return checked_array("law_of_motion", terms, (len(productivity), None), meaning)

    return law


def check_law(law: Law, productivity: Array, drivers: Array) -> None:
    """Refuse a user's law whose derivatives `term_slopes` would get wrong."""
    terms, half = law(productivity, drivers), len(productivity) // 2
    if not terms.size or not np.isfinite(terms).all():
        raise SpecificationError("law_of_motion must return finite terms, and at least one.")
    again = law(productivity[:half], drivers[:half])
    if again.shape != terms[:half].shape or not np.allclose(again, terms[:half]):
        raise SpecificationError(
            "law_of_motion must work row by row: a row's terms may not depend on other rows, as "
            "they do after standardising or with knots at quantiles. Use fixed constants."
        )
