"""The largest values of functions over the admissible part of a rectangle.

Extremes often lie on the edge of the admissible region, between the points of any grid. So the
search locates that edge along each grid line, and then zooms in on the best points. It needs no
derivatives, copes with jumps, and reports only values that it has seen at admissible points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from prodfn.core.types import Array, Mask

_WINDOW = np.linspace(-1.0, 1.0, 5)


@dataclass(frozen=True)
class Effort:
    """How hard to search: the first grid, the steps to an edge, the seeds and the precision."""

    grid: tuple[int, int]
    edge_steps: int
    seeds: int
    tolerance: float
    patience: int
    most_zooms: int = 24


THOROUGH = Effort(grid=(21, 13), edge_steps=3, seeds=3, tolerance=1e-6, patience=5)
CAREFUL = Effort(grid=(21, 13), edge_steps=3, seeds=3, tolerance=2e-4, patience=2)
QUICK = Effort(grid=(9, 7), edge_steps=2, seeds=1, tolerance=5e-4, patience=1)


@dataclass(frozen=True, eq=False)
class Maxima:
    """Each objective's largest value and its place; NaN if the region is empty, inf if unbounded.

    `n_undefined` counts the points of the first grid that have no margins.
    """

    values: Array
    points: Array
    n_undefined: int


@dataclass(eq=False)
class _Window:
    """A shrinking square around one objective's best point so far, in the unit square."""

    objective: int
    centre: Array
    radius: Array
    history: list[float]
    spreads: list[float] = field(default_factory=list)

    def move(self, points: Array, values: Array) -> None:
        inside = (np.abs(points - self.centre) <= 1.001 * self.radius).all(axis=1)
        inside &= ~np.isnan(values)
        points, values = points[inside], values[inside]
        best = int(values.argmax()) if len(values) else None
        at_rim = False
        if best is not None and values[best] > self.history[-1]:
            at_rim = bool((np.abs(points[best] - self.centre) > 0.999 * self.radius).any())
            self.centre = points[best]
            self.history.append(float(values[best]))
        else:
            self.history.append(self.history[-1])
        self.spreads.append(self.history[-1] - float(values.min(initial=self.history[-1])))
        self.radius = self.radius * (1.0 if at_rim else 0.5)

    def settled(self, effort: Effort) -> bool:
        """Tell whether the value has stopped rising, and the function flattens as we zoom."""
        if np.isinf(self.history[-1]):
            return True
        if len(self.history) <= effort.patience:
            return False
        slack = effort.tolerance * max(1.0, abs(self.history[-1]))
        flattens = len(self.spreads) < 2 or self.spreads[-1] <= 0.8 * self.spreads[-2] + slack
        return flattens and self.history[-1] - self.history[-1 - effort.patience] <= slack

    def diverges(self, effort: Effort) -> bool:
        """Tell whether the later zooms gained as much as the earlier ones, as at a pole."""
        first, middle, last = (self.history[i] for i in (0, len(self.history) // 2, -1))
        gain = last - middle
        return not self.settled(effort) and gain > max(0.5 * (middle - first), 0.01 * abs(last))


class RegionSearch:
    """A search over a box, where a point is admissible if all its margins are positive.

    Parameters
    ----------
    margins : callable
        Maps points, one row each, to their margins. NaN marks a point as undefined.
    box : numpy.ndarray
        The lower corner, then the upper one.
    effort : Effort
    """

    def __init__(self, margins: Callable[[Array], Array], box: Array, effort: Effort) -> None:
        self._margins, self._box, self._effort = margins, box, effort
        self._varies = box[1] > box[0]
        sizes = np.where(self._varies, effort.grid, 1)
        self._cell = self._varies / np.maximum(sizes - 1, 1)
        grid = _mesh(*(np.linspace(0, 1, size) for size in sizes))
        self._points, self._values = self._explore(grid[None])
        self._n_undefined = int(np.isnan(self._values[: sizes.prod()]).any(axis=1).sum())
        if not _admissible(self._values).any():
            # A small island may lie between the grid's lines, so climb the least margin.
            self._climb(lambda _, margins: margins.min(axis=1, keepdims=True), anywhere=True)

    def maximize(self, objectives: Callable[[Array, Array], Array], size: int) -> Maxima:
        """Maximise `size` functions, given together as a function of points and their margins."""
        values, places = np.full(size, np.nan), np.full((size, 2), np.nan)
        if _admissible(self._values).any():
            for window in self._climb(objectives, anywhere=False):
                value = np.inf if window.diverges(self._effort) else window.history[-1]
                if not value <= values[window.objective]:
                    values[window.objective] = value
                    places[window.objective] = self._in_box(window.centre)
        return Maxima(values, places, self._n_undefined)

    def _in_box(self, points: Array) -> Array:
        return (1 - points) * self._box[0] + points * self._box[1]

    def _climb(self, objectives: Callable[[Array, Array], Array], anywhere: bool) -> list[_Window]:
        def score(points: Array, margins: Array) -> tuple[Array, Array]:
            keep = ~np.isnan(margins).any(axis=1) if anywhere else _admissible(margins)
            if not keep.any():
                return points[keep], np.empty((0, 0))
            return points[keep], objectives(self._in_box(points[keep]), margins[keep])

        points, scores = score(self._points, self._values)
        windows = [w for i, column in enumerate(scores.T) for w in self._seeds(i, points, column)]
        for _ in range(self._effort.most_zooms):
            active = [window for window in windows if not window.settled(self._effort)]
            if not active:
                break
            squares = np.unique([np.concatenate([w.centre, w.radius]) for w in active], axis=0)
            grids = (
                squares[:, None, None, :2] + _mesh(_WINDOW, _WINDOW) * squares[:, None, None, 2:]
            )
            found = self._explore(np.clip(grids, 0, 1))
            if anywhere:
                self._points = np.concatenate([self._points, found[0]])
                self._values = np.concatenate([self._values, found[1]])
            points, scores = score(*found)
            for window in active:
                window.move(points, scores[:, window.objective] if len(points) else np.empty(0))
        return windows

    def _seeds(self, objective: int, points: Array, values: Array) -> list[_Window]:
        """Start a window at each of the best points that no neighbour beats."""
        ranked = np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        windows: list[_Window] = []
        for place, i in enumerate(ranked[:60]):
            if len(windows) == self._effort.seeds:
                break
            if not (np.abs(points[ranked[:place]] - points[i]) <= 1.5 * self._cell).all(1).any():
                windows.append(_Window(objective, points[i], self._cell, [float(values[i])]))
        return windows

    def _explore(self, grids: Array) -> tuple[Array, Array]:
        """Evaluate a stack of grids, and points that close in on each crossing of the edge."""
        points, labels = np.unique(grids.reshape(-1, 2), axis=0, return_inverse=True)
        values, labels = self._margins(self._in_box(points)), labels.reshape(grids.shape[:3])
        starts = np.concatenate([labels[:, :-1].ravel(), labels[:, :, :-1].ravel()])
        ends = np.concatenate([labels[:, 1:].ravel(), labels[:, :, 1:].ravel()])
        starts, ends = np.unique([starts, ends], axis=1)
        for _ in range(self._effort.edge_steps):
            share = _crossing(values[starts], values[ends])
            crosses = ~np.isnan(share)
            starts, ends, share = starts[crosses], ends[crosses], share[crosses]
            if not len(share):
                break
            added = points[starts] + share[:, None] * (points[ends] - points[starts])
            middles = len(points) + np.arange(len(added))
            points = np.concatenate([points, added])
            values = np.concatenate([values, self._margins(self._in_box(added))])
            starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
        return points, values


def _mesh(first: Array, second: Array) -> Array:
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)


def _admissible(margins: Array) -> Mask:
    return np.asarray((margins > 0).all(axis=1))


def _crossing(start: Array, end: Array) -> Array:
    """Guess a share of the way along each segment that is just inside the edge; NaN if none."""
    with np.errstate(all="ignore"):
        zero = start / (start - end)
    enters = np.where(start > 0, 0.0, np.where(end > 0, zero, np.inf)).max(axis=1)
    leaves = np.where(end > 0, 1.0, np.where(start > 0, zero, -np.inf)).min(axis=1)
    starts_in, ends_in = _admissible(start), _admissible(end)
    with np.errstate(all="ignore"):
        # With both ends outside, a sliver of the region may still pass between them.
        share = np.where(enters < leaves, (enters + leaves) / 2, np.nan)
        share = np.where(starts_in, leaves - 0.1 * leaves * (1 - leaves), share)
        share = np.where(ends_in, enters + 0.1 * enters * (1 - enters), share)
    share = np.where(np.isnan(share) & (starts_in | ends_in), 0.5, share)
    return np.where(starts_in & ends_in, np.nan, share)
