"""States of symmetric games, in which it does not matter which rival is which."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.types import Indices


def multisets(levels: int, size: int) -> Indices:
    """Return every rising row of `size` numbers below `levels`, in lexicographic order."""
    rows = np.zeros((1, 0), dtype=np.uint32)
    for _ in range(size):
        least = rows[:, -1].astype(int) if rows.shape[1] else np.zeros(1, dtype=int)
        counts = levels - least
        last = np.arange(counts.sum()) - np.repeat(counts.cumsum() - levels, counts)
        rows = np.column_stack([np.repeat(rows, counts, axis=0), last.astype(np.uint32)])
    return rows


def rank_terms(levels: int, size: int) -> Indices:
    """Return a table [place, level] whose entries sum to a row's place in `multisets`."""
    later = [
        [math.comb(levels - 2 - w + size - i, size - i) for w in range(levels)] for i in range(size)
    ]
    table = np.array(later, dtype=np.int64).reshape(size, levels)
    return table[:, :1] - table


def rank(rows: Indices, levels: int) -> Indices:
    """Return each row's place in `multisets`, whatever its order."""
    size = rows.shape[-1]
    return rank_terms(levels, size)[np.arange(size), np.sort(rows, axis=-1)].sum(axis=-1)


@dataclass(frozen=True, eq=False)
class AnonymousStates:
    """States as one firm sees them: its own level, from `lowest` to `top`, then its rivals'."""

    firms: int
    top: int
    lowest: int

    @property
    def levels(self) -> int:
        """The number of levels."""
        return self.top + 1 - self.lowest

    @cached_property
    def rivals(self) -> Indices:
        """Each set of rivals, in rising order."""
        return multisets(self.levels, self.firms - 1) + np.uint32(self.lowest)

    @cached_property
    def states(self) -> Indices:
        """Levels, indexed [state, firm]."""
        own, rivals = np.arange(self.lowest, self.top + 1, dtype=np.uint32), self.rivals
        return np.column_stack([np.repeat(own, len(rivals)), np.tile(rivals, (len(own), 1))])

    def position(self, levels: Indices) -> Indices:
        """Return the state in which the first firm is, for levels indexed [..., firm]."""
        steps = levels.astype(np.int64) - self.lowest
        found = steps[..., 0] * len(self.rivals) + rank(steps[..., 1:], self.levels)
        # Unsigned positions spare the kernels a check for negative ones.
        return found.astype(np.uint32)

    def views(self, levels: Indices) -> Indices:
        """Return the state in which each firm is, indexed like the levels."""
        rolled = (np.roll(levels, -firm, axis=-1) for firm in range(self.firms))
        return np.stack([self.position(each) for each in rolled], axis=-1)
