"""The game's states as one firm sees them: its own know-how, then its rivals' in order."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from prodfn.core.types import Array, Indices
from prodfn.equilibrium.anonymous import AnonymousStates


@dataclass(frozen=True, eq=False)
class StateSpace(AnonymousStates):
    """Anonymous states, each stored once, with tables of their neighbours.

    Know-how runs from `lowest` to `top`, where 0 marks a potential entrant. An outcome is a sale
    by firm k, or last by the outside good. A pattern has one bit for each firm.
    """

    outcomes: int
    entry_state: int

    @cached_property
    def peers(self) -> Indices:
        """The state in which each firm is, indexed [state, firm]."""
        return self.views(self.states)

    @cached_property
    def patterns(self) -> Indices:
        """All patterns, indexed [pattern, firm]. The first firm has the highest bit."""
        return np.array([*product((0, 1), repeat=self.firms)])

    @cached_property
    def successors(self) -> Indices:
        """The next state, indexed [state, outcome, pattern of forgetting]."""
        now = self.states[:, None].astype(int)
        blocks = []
        for sales in np.eye(self.outcomes, self.firms, dtype=int):
            later = np.clip(now + sales - self.patterns, 1, self.top) * (now > 0)
            blocks.append(self.position(later))
        return np.stack(blocks, axis=1)

    @cached_property
    def operating(self) -> Indices:
        """The state after entry and exit, indexed [state, pattern of firms that operate]."""
        inside = np.where(self.states > 0, self.states, self.entry_state)
        return self.position(inside[:, None] * self.patterns)

    @cached_property
    def layout(self) -> Indices:
        """The state of each cell of the full array, indexed by each firm's know-how."""
        shape = (self.top + 1 - self.lowest,) * self.firms
        return self.position(np.moveaxis(np.indices(shape), 0, -1) + self.lowest)

    def spread(self, mass: Array) -> Array:
        """Share each state's probability among its cells of the full array."""
        return (mass / np.bincount(self.layout.ravel()))[self.layout]

    @cached_property
    def band_order(self) -> tuple[Indices, int, int]:
        """A duopoly's place for each state in a banded matrix, and the widths below and above.

        A state meets its neighbours and their mirror images, all of nearly the same total.
        """
        own, rival = self.states.T.astype(int)
        places = np.argsort(np.lexsort((own, np.abs(own - rival), -(own + rival))))
        near = np.concatenate([self.successors, self.successors[self.peers[:, 1]]], axis=1)
        gaps = places[near] - places[:, None, None]
        return places, int(-gaps.min()), int(gaps.max())

    @cached_property
    def bordered_order(self) -> tuple[Indices, int, int]:
        """The same with entry and exit: two incumbents, then monopolists, then entrants."""
        inner, below, above = StateSpace(2, self.top, 1, self.outcomes, 1).band_order
        (own, rival), places = self.states.T, np.empty(len(self.states), dtype=int)
        places[(own > 0) & (rival > 0)] = inner
        places[(own > 0) & (rival == 0)] = len(inner) + np.arange(self.top)
        places[own == 0] = len(inner) + self.top + np.arange(self.top + 1)
        return places, below, above


state_space = lru_cache(maxsize=8)(StateSpace)
