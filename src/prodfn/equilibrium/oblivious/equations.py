"""The equations of an industry of many firms."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import scipy

from prodfn.core.errors import ProdfnWarning
from prodfn.core.parameters import Parametrized
from prodfn.core.storage.stored import stored_tuple
from prodfn.core.types import Array


@stored_tuple("firm_policy")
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

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> found = oblivious_equilibrium(RDIndustry.electric_motors())
    >>> found.policy.values.shape, found.policy.transition.shape
    ((10, 30), (300, 300))
    """

    values: Array
    transition: Any
    actions: Any = None


class IndustryEquations(Parametrized, ABC):
    """All of an `Industry` that an equilibrium needs to describe itself."""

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


Kind = TypeVar("Kind", bound=IndustryEquations, covariant=True)


class LongRun(Protocol[Kind]):
    """What simulations read of an industry's equilibrium."""

    @property
    def industry(self) -> Kind:
        """The parameters and equations."""

    @property
    def firms(self) -> Array:
        """The mean number of firms in each state."""

    @property
    def values(self) -> Array:
        """A firm's value in each state."""

    @property
    def spillovers(self) -> Array:
        """The aggregates other than crowding."""

    @property
    def crowding(self) -> float:
        """The sum of all firms' weights."""

    @property
    def entry_rate(self) -> float:
        """The mean number of entrants a period."""

    @property
    def _policy(self) -> Policy:
        """The firms' choices, not copied."""


def compressed(matrix: Any) -> Any:
    """Return a matrix in compressed rows."""
    return matrix if isinstance(matrix, scipy.sparse.csr_array) else scipy.sparse.csr_array(matrix)
