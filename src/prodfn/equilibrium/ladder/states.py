"""The ladder game's states, and the tables by which its kernels find their neighbours."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from prodfn.core.types import Indices
from prodfn.equilibrium.anonymous import AnonymousStates, multisets, rank, rank_terms


class Tables(NamedTuple):
    """A set of rivals is known by its place among all such sets."""

    rivals: Indices
    # The set less one of its members, [set, member]; and such a smaller set plus a rung.
    without: Indices
    joined: Indices
    # Before the common shock, a firm may be one above the top. These are the `rank_terms` of such
    # raised sets, and the set that each becomes without the shock and with it.
    raised_terms: Indices
    unshocked: Indices
    shocked: Indices


@dataclass(frozen=True, eq=False)
class LadderStates(AnonymousStates):
    """Rungs run from 0, an empty slot, to `top`."""

    @cached_property
    def tables(self) -> Tables:
        """What the best reply needs."""
        levels, rivals, others = self.levels, self.rivals, self.firms - 1
        without = np.zeros(rivals.shape, dtype=np.uint32)
        for j in range(others):
            without[:, j] = rank(np.delete(rivals, j, axis=1), levels)
        fewer = multisets(levels, max(others - 1, 0))
        joined = [rank(np.insert(fewer, 0, rung, axis=1), levels) for rung in range(levels)]
        raised = multisets(levels + 1, others).astype(int)
        settled = (rank(self.after_shock(raised, x), levels).astype(np.uint32) for x in (0, 1))
        joins = np.column_stack(joined).astype(np.uint32)
        return Tables(rivals, without, joins, rank_terms(levels + 1, others), *settled)

    @cached_property
    def industries(self) -> Indices:
        """The industry's states, indexed [state, slot], with rising rungs. The first is empty."""
        return multisets(self.levels, self.firms).astype(np.int16)

    @cached_property
    def seats(self) -> Indices:
        """Each slot's own state, indexed like `industries`."""
        return self.views(self.industries)

    def after_shock(self, rungs: Indices, shock: Indices | int) -> Indices:
        """Lower the active firms by the shock, and keep them on the ladder."""
        return np.clip(rungs - shock, 1, self.top) * (rungs > 0)


@lru_cache(maxsize=4)
def ladder_states(firms: int, rungs: int) -> LadderStates:
    """Return the states that all games of this size share."""
    return LadderStates(firms, rungs, 0)
