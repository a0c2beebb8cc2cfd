"""Stock and Wright's (2000) S-set: a confidence set that survives weak identification."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice
from prodfn.core.errors import (
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    ignoring,
    listing,
)
from prodfn.core.jobs.parallel import one_thread
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.numerics.newton import spread_points
from prodfn.core.types import Array, Axes, Column
from prodfn.report import plots
from prodfn.report.disclosure import Support
from prodfn.report.estimates import SetEstimates
from prodfn.report.summary import Summary, build_summary

_EDGE, _STEP, _BATCH = 1e-4, 1e-7, 100
_NEAR = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class RobustSet(SetEstimates, tag="robust_set"):
    """The elasticities that the S test does not reject, within a box.

    Attributes
    ----------
    level : float

    References
    ----------
    Stock and Wright (2000).

    Examples
    --------
    >>> import prodfn as pf
    >>> model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
    >>> model.robust_set(0.95).table.round(1)  # it holds the spurious root (1, 0) too
       lower  upper
    l    0.6    1.0
    k    0.0    0.4
    """

    level: float
    _points: pd.DataFrame
    _box: Array
    _wald: pd.DataFrame
    _data_warnings: tuple[ProdfnWarning, ...] = ()
    _firms: Support | None = None

    @property
    def points(self) -> pd.DataFrame:
        """The points of the set that the search met."""
        return self._points.copy()

    @property
    def table(self) -> pd.DataFrame:
        """The set's projection on each input; infinite on a side where it reaches the box."""
        lower, upper = self._points.min(), self._points.max()
        lower[lower < self._box[0] + _EDGE], upper[upper > self._box[1] - _EDGE] = -np.inf, np.inf
        return pd.DataFrame({"lower": lower, "upper": upper})

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Return `table`, which is a confidence interval at the set's own `level`."""
        if level not in (None, self.level):
            raise SpecificationError(
                f"This set has a level of {self.level:g}.", remedy=f"Use robust_set({level!r})."
            )
        return self.table

    @property
    def converged(self) -> bool:
        """Whether the search found any point of the set."""
        return not self._points.empty

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this set."""
        table = self.table
        if self._points.empty:
            own = IdentificationWarning(
                "The S-set is empty within the bounds: the data reject the moments there."
            )
        elif len(open_sided := table.index[np.isinf(table).any(axis=1)]):
            own = IdentificationWarning(
                f"The S-set reaches the bounds for {listing(open_sided)}, so the data do not pin "
                "it down there.",
                remedy="Ordinary intervals mislead; spare instruments may help.",
            )
        else:
            return self._data_warnings
        return (*self._data_warnings, own)

    def summary(self) -> Summary:
        """Show the projections beside the ordinary intervals, and the box."""
        box = pd.DataFrame(self._box.T, self._wald.index, ["box lower", "box upper"])
        table = pd.concat([self.table, self._wald.add_prefix("Wald "), box], axis=1)
        return build_summary(f"{self.level:.0%} S-set", [table], self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, inputs: Sequence[Column] | None = None) -> Axes:
        """Plot the set's projection on two inputs, by default the first and the last."""
        names = list(self._points)
        x, y = inputs or (names[0], names[-1])
        for name in (x, y):
            check_choice("An input", name, names)
        if x == y:
            raise SpecificationError("The plot needs two inputs.")
        return plots.plot_cloud(
            self._points[[x, y]], self._wald.loc[[x, y]], ("S-set", "Wald intervals"), ax
        )

    def _support(self) -> Support | None:
        return self._firms

    def __repr__(self) -> str:
        sides = (
            f"{name} in [{low:.3f}, {high:.3f}]" for name, low, high in self.table.itertuples()
        )
        return f"<{self.level:.0%} S-set: {'empty' if self._points.empty else ', '.join(sides)}>"


def explore(
    tests: Callable[[Array], tuple[Array, Array]],
    roots: Array,
    box: Mapping[Column, tuple[float, float]],
    level: float,
    points: int,
    progress: bool,
) -> tuple[pd.DataFrame, Array]:
    """Return points of the set, from a spread over the box, steps between those, and extremes."""
    corners, size = np.array([*box.values()]).T, len(box)
    inside: list[Array] = []

    def slacks(many: Array) -> Array:
        """Return how far each point is from rejection, and keep those that are in the set."""
        statistics, df = tests(many)
        counts, which = np.unique(df, return_inverse=True)
        rooms = scipy.special.chdtri(counts, 1 - level)[which] - np.minimum(statistics, 1e12)
        inside.extend(many[(rooms >= -1e-6) & ((corners[0] <= many) & (many <= corners[1])).all(1)])
        bar.update(len(many))
        return rooms

    @lru_cache(maxsize=1)
    def with_slopes(*point: float) -> tuple[float, Array]:
        # The differences point into the box, where every model is defined.
        steps = np.where(np.add(point, _STEP) > corners[1], -_STEP, _STEP)
        rooms = slacks(point + np.vstack([np.zeros(size), np.diag(steps)]))
        return rooms[0], (rooms[1:] - rooms[0]) / steps

    def shortfall(point: Array) -> tuple[float, Array]:
        room, slopes = with_slopes(*point)
        return -room, -slopes

    with progress_bar(None, "S-set", progress) as bar, one_thread():
        spread = corners[0] + spread_points(points // 3, size) * (corners[1] - corners[0])
        rooms = np.concatenate([*map(slacks, np.array_split(spread, len(spread) // _BATCH + 1))])
        starts = np.vstack([np.clip(roots, *corners), spread[np.argsort(-rooms)[:3]]])
        for start in starts[slacks(starts) < 0]:
            options = {"maxfun": 150 // (size + 1)}
            scipy.optimize.minimize(shortfall, start, jac=True, bounds=corners.T, options=options)
        # GMMSteps of every size from known points fill thin parts, which a spread misses.
        rng, left = np.random.default_rng(0), 2 * points // 3 if inside else 0
        by_turns = itertools.cycle([np.inf, _NEAR])
        while left:
            known = np.array(inside)
            # Every other turn stays by the roots, or a large part would starve the estimate's own.
            gaps = np.abs(known[:, None] - roots) / (corners[1] - corners[0])
            is_near = (gaps.max(axis=2) < next(by_turns)).any(axis=1)
            known = known[is_near] if is_near.any() else known
            number = min(left, _BATCH, 4 + len(inside))
            here, one, other = known[rng.integers(len(known), size=(3, number))]
            step = rng.normal(size=(number, 1)) * (one - other)
            step += 10 ** rng.uniform(-3, -1, (number, 1)) * rng.normal(size=(number, size))
            slacks(np.clip(here + step, *corners))
            left -= number
        in_set = {
            "type": "ineq",
            "fun": lambda x: with_slopes(*x)[0],
            "jac": lambda x: with_slopes(*x)[1],
        }
        for direction in [*np.eye(size), *-np.eye(size)] if inside else ():
            # A long first step can lose a small part of the set, so a failure tries shorter ones.
            for pace in (1.0, 0.03, 0.001):
                # Older SciPy warns where its own step passes a bound by a rounding error.
                with ignoring(RuntimeWarning):
                    end = scipy.optimize.minimize(
                        lambda x, d=pace * direction: (-d @ x, -d),
                        inside[int((np.array(inside) @ direction).argmax())],
                        method="SLSQP",
                        jac=True,
                        bounds=corners.T,
                        constraints=in_set,
                        options={"maxiter": 30, "ftol": 1e-7 * pace},
                    )
                if end.success and end.x @ direction > max(np.array(inside) @ direction) - 1e-5:
                    break
    return pd.DataFrame(np.reshape(inside, (-1, size)), columns=list(box)), corners
