"""Keep the fits in a bootstrap draw of a whole analysis at the roots of the full sample's fits.

The analysis is a user's function, so its fits are known by their models, their groups and their
order. The full sample's run notes the roots, and a draw's run looks them up.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.types import Array

# For each search, in order, its roots with the chosen one first.
Roots: TypeAlias = dict[tuple[Hashable, ...], list[Array]]

LOST_ROOT = "The full sample's root vanishes in this draw, and the nearest is another one."
_OUT_OF_STEP = "The analysis runs other fits in this draw than in the full sample."
# Solutions that are nearer than this are one and the same for this purpose.
_APART = 0.05


@dataclass
class Trail:
    """The roots of one run, and in a draw those of the `full` sample."""

    full: Roots | None
    roots: Roots = field(default_factory=dict)
    place: tuple[Hashable, ...] = ()
    is_fitting: bool = False
    trouble: str = ""

    def check(self) -> None:
        """Fail a draw in which some fit could not follow. A group's failure stops nothing else."""
        full = self.full or {}
        if any(len(full.get(key, own)) != len(own) for key, own in self.roots.items()):
            raise EstimationError(_OUT_OF_STEP)
        if self.trouble:
            raise EstimationError(self.trouble)


_trail: ContextVar[Trail | None] = ContextVar("trail", default=None)


@contextmanager
def following(full: Roots | None) -> Iterator[Trail]:
    """Run an analysis: of the full sample, or of a draw that follows it."""
    token = _trail.set(trail := Trail(full))
    try:
        yield trail
    finally:
        _trail.reset(token)


def is_following() -> bool:
    """Tell whether this is inside such a run, whose trail no other process can see."""
    return _trail.get() is not None


@contextmanager
def within(label: Hashable, is_fit: bool = False) -> Iterator[None]:
    """Name the group, or the model, to which the searches inside belong."""
    if (trail := _trail.get()) is None:
        yield
        return
    outer = trail.place, trail.is_fitting
    trail.place, trail.is_fitting = (*trail.place, label), is_fit
    try:
        yield
    finally:
        trail.place, trail.is_fitting = outer


def followed(ranked: Array) -> int:
    """Return the place of the solution to choose, among rows that a fit's own rule has ranked."""
    if (trail := _trail.get()) is None or not trail.is_fitting:
        return 0
    own = trail.roots.setdefault(trail.place, [])
    known = (trail.full or {}).get(trail.place, [])[len(own) :]
    own.append(ranked)
    if not (known and known[0].size and ranked.size) or known[0].shape[1] != ranked.shape[1]:
        return 0
    distances = np.linalg.norm(ranked[:, None] - known[0], axis=2)
    nearest = int(distances[:, 0].argmin())
    if np.linalg.norm(known[0][distances[nearest].argmin()] - known[0][0]) > _APART:
        trail.trouble = LOST_ROOT
    return nearest
