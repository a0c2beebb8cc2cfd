"""What the solver of oblivious equilibria needs to know of an industry."""

from typing import Any

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.equilibrium.oblivious.equations import IndustryEquations, Policy, compressed
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium

__all__ = ["Industry", "Policy", "check_industry", "compressed"]


class Industry(IndustryEquations, tag="industry"):
    """An industry of many firms, each of which sees the others only through a few aggregates.

    One is crowding, the sum of all firms' `weights`, in which profits fall. Any others are
    `spillovers`, which do not change with the number of firms.

    Subclass it as a frozen dataclass with the attributes below, and write `weights`, `profits` and
    `choose`. Arrays over states have the shape of `entrants`.

    Attributes
    ----------
    entrants : numpy.ndarray
        The distribution of a new firm's first state.
    discount, entry_cost : float

    References
    ----------
    Weintraub, Benkard and Van Roy (2008).

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from prodfn.equilibrium import Industry, Policy, oblivious_equilibrium
    >>> @dataclass(frozen=True)
    ... class Identical(Industry):  # firms share a profit of 100, and a tenth of them die
    ...     entry_cost: float = 2.0
    ...     discount: float = 0.95
    ...     entrants = np.ones(1)
    ...     def weights(self):
    ...         return np.ones(1)
    ...     def profits(self, crowding):
    ...         return 100 * self.weights() / crowding
    ...     def choose(self, values, spillovers):
    ...         return Policy(self.discount * 0.9 * values, np.array([[0.9]]))
    >>> oblivious_equilibrium(Identical())  # 0.95 × 100 / (2 × (1 - 0.95 × 0.9)) firms
    <Oblivious equilibrium: 327.6 firms, 32.76 entrants a period>
    """

    def equilibrium(self, **fields: Any) -> Any:
        """Wrap the solver's result. Return a subclass to add your own analysis."""
        return ObliviousEquilibrium(industry=self, **fields)


def check_industry(industry: Industry) -> None:
    """Refuse what is not an industry, or one whose parts do not fit together."""
    if not isinstance(industry, Industry):
        raise SpecificationError(f"Expected an Industry, such as an RDIndustry, not {industry!r}.")
    entrants = np.asarray(industry.entrants)
    if not (entrants.min() >= 0 and abs(entrants.sum() - 1) < 1e-6):
        raise SpecificationError("entrants must be probabilities that sum to one.")
    policy = industry.choose(np.zeros(entrants.shape), industry.spillovers(entrants, None))
    shapes = {np.shape(x) for x in (industry.weights(), industry.profits(1.0), policy.values)}
    if shapes != {entrants.shape} or policy.transition.shape != (entrants.size,) * 2:
        raise SpecificationError(
            f"weights, profits and a policy's values must have the shape {entrants.shape} of "
            "entrants, and its transition a row and a column for each state."
        )
