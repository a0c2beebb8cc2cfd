"""What the solver of oblivious equilibria needs to know of an industry."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from prodfn.core.errors import ProdfnWarning, SpecificationError
from prodfn.core.parameters import Parametrized
from prodfn.core.types import Array
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium


class Policy(NamedTuple):
    """A firm's best choices in each state, after it has earned the period's profit.

    Attributes
    ----------
    values : numpy.ndarray
        What those choices are worth, exit included.
    transition : matrix
        The probabilities of moving between flattened states. A row sums to the chance of survival.
    actions : object
        Anything else that the industry wants to keep.
    """

    values: Array
    transition: Any
    actions: Any = None


class Industry(Parametrized, ABC):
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
    """

    entrants: Array
    discount: float
    entry_cost: float

    @abstractmethod
    def weights(self) -> Array:
        """Return what a firm in each state adds to crowding."""

    @abstractmethod
    def profits(self, crowding: Any) -> Array:
        """Return each state's profit, given crowding as a number or as an array over states."""

    @abstractmethod
    def choose(self, values: Array, spillovers: Array) -> Policy:
        """Return the best policy, given next period's values and this period's spillovers."""

    def spillovers(self, firms: Array, policy: Policy | None) -> Array:
        """Return the spillovers, all at least zero, of these firms; with no policy, zeros."""
        return np.empty(0)

    def moves(self, policy: Policy, spillovers: Array) -> Any:
        """Return the transition of a firm that keeps its policy under other spillovers."""
        return policy.transition

    def smoothed(self) -> Self | None:
        """Return a version with smoother choices to solve first, if the solver needs help."""
        return None

    def statistics(self, firms: Array, policy: Policy, crowding: float) -> dict[str, float]:
        """Describe an industry with these numbers of firms. Add your own statistics here."""
        survivors = firms.ravel() @ compressed(policy.transition).sum(axis=1)
        return {"firms": firms.sum(), "exit_rate": 1 - survivors / firms.sum()}

    def warnings(self, firms: Array) -> Iterable[ProdfnWarning]:
        """Return any doubts about an equilibrium with these numbers of firms."""
        return ()

    def equilibrium(self, **fields: Any) -> Any:
        """Wrap the solver's result. Return a subclass to add your own analysis."""
        return ObliviousEquilibrium(industry=self, **fields)


def compressed(matrix: Any) -> Any:
    """Return a matrix in compressed rows."""
    return matrix if isinstance(matrix, scipy.sparse.csr_array) else scipy.sparse.csr_array(matrix)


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
