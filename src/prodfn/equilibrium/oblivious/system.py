"""The conditions of an oblivious equilibrium, as a small system in the aggregates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.jit import uninterrupted
from prodfn.core.types import Array
from prodfn.equilibrium.banded import BandLU, resolvent, substitute
from prodfn.equilibrium.oblivious.industry import Industry, Policy, compressed

# At a bad guess nobody exits, and firms pile up without end. This much forced exit keeps the
# numbers finite, and changes nothing where firms do exit.
LEAK = 1e-12


@dataclass(frozen=True, eq=False)
class Trial:
    """What firms do at a guess of the aggregates, and how far that is from bearing it out.

    `point` holds log crowding and then the spillovers. `cohort` counts the firms in each state
    that one entrant a period would lead to. `tolerance` is that of the Bellman equation.
    """

    point: Array
    values: Array
    policy: Policy
    cohort: Array
    entry_value: float
    errors: Array
    units: Array
    tolerance: float

    @cached_property
    def distance(self) -> float:
        """The largest error, in its unit."""
        largest = float(np.abs(self.errors / self.units).max())
        return np.inf if np.isnan(largest) else largest


class System:
    """Evaluates guesses, and carries each one's values on to the next."""

    def __init__(self, industry: Industry, entry_rate: float | None, values: Array) -> None:
        self.industry, self.entry_rate, self.values = industry, entry_rate, values
        self.weights, self.entrants = industry.weights(), np.asarray(industry.entrants, dtype=float)
        self._largest = 0.0
        self._factors: BandLU | None = None

    @uninterrupted
    def firm_problem(self, crowding: float, spillovers: Array, tolerance: float) -> Policy:
        """Solve the Bellman equation by policy iteration, and keep the values.

        The last policy's factors serve for as long as the error falls fast.
        """
        industry, size = self.industry, np.inf
        profits = industry.profits(crowding)
        for _ in range(200):
            policy = industry.choose(self.values, spillovers)
            errors = profits + policy.values - self.values
            before, size = size, np.abs(errors).max()
            if not size > tolerance * np.abs(self.values).max():
                break
            if self._factors is None or size > 0.05 * before:
                self._factors = _resolvent(policy, industry.discount, False)
            step = substitute(self._factors, errors.ravel())
            self.values = self.values + step.reshape(errors.shape)
        return policy

    def entry_value(self) -> float:
        """Return what entry is worth at the latest values. See :eq:`industry-equilibrium`."""
        return float(self.industry.discount * np.vdot(self.entrants, self.values))

    @uninterrupted
    def __call__(self, point: Array, tolerance: float) -> Trial:
        """Evaluate a guess. Its first error is positive where crowding must rise."""
        crowding, spillovers = np.exp(point[0]), np.maximum(point[1:], 0)
        policy = self.firm_problem(crowding, spillovers, tolerance)
        cohort = substitute(_resolvent(policy, 1 - LEAK, True), self.entrants.flatten())
        cohort, value = np.maximum(cohort, 0).reshape(self.entrants.shape), self.entry_value()
        if self.entry_rate is None:
            excess = value / self.industry.entry_cost
        else:
            excess = self.entry_rate * np.vdot(cohort, self.weights) / crowding
        errors = np.append(np.log(excess), self.industry.spillovers(cohort, policy) - point[1:])
        # Spillovers that die out must not be measured against themselves alone.
        largest = np.abs([point[1:], point[1:] + errors[1:]]).max(initial=0)
        self._largest = max(self._largest, largest)
        units = np.append(1.0, np.full(len(spillovers), max(largest, 1e-3 * self._largest) or 1.0))
        return Trial(point, self.values, policy, cohort, value, errors, units, tolerance)


def _resolvent(policy: Policy, weight: float, transposed: bool) -> BandLU:
    moves = compressed(policy.transition)
    return resolvent(moves.indptr, moves.indices, moves.data, weight, transposed)
