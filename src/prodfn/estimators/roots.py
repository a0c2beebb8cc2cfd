"""Search for the roots of moments, choose among them, and keep that choice in bootstrap draws.

`pf.bootstrap` runs a user's function, so the fits inside it are known by their models, groups and
order. The full sample's run notes the roots, and a draw's run looks them up.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
)
from prodfn.core.labels import as_index
from prodfn.core.numerics.newton import Residuals, Search, find_minima, find_roots, spread_points
from prodfn.core.statistics.gmm import ChiSquareTest, root_rank
from prodfn.core.thresholds import (
    NEAR_UNIT_ROOT,
    NEGATIVE_SLACK,
    REJECTION_LEVEL,
    SPURIOUS_DISTANCE,
)
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.solution import implausibility

# For each search, in order, its roots with the chosen one first.
Roots: TypeAlias = dict[tuple[Hashable, ...], list[Array]]
LOST_ROOT = "The full sample's root vanishes in this draw, and the nearest is another one."
_OUT_OF_STEP = "The analysis runs other fits in this draw than in the full sample."
# Solutions that are nearer than this are one and the same for this purpose.
_APART = 0.05
# Returns to scale decide between two solutions only if one is this much farther from one.
_CLEARLY_FARTHER = 0.1


@dataclass(frozen=True, eq=False)
class Solutions:
    """The end of each search, and the root of the weighting matrix that it last used.

    Under efficient weighting, the criterion is Hansen's J.
    """

    search: Search
    weight_roots: Array

    @property
    def n_moments(self) -> int:
        """The number of moments; zero for least squares."""
        return self.weight_roots.shape[1]

    @property
    def n_unknowns(self) -> int:
        """The number of parameters that the search varies."""
        return self.search.points.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the solutions are roots, rather than minima."""
        return self.n_moments == self.n_unknowns

    def select(self, which: Indices) -> Self:
        """Keep some of the searches."""
        search = self.search
        kept = Search(search.points[which], search.criterion[which], search.converged[which])
        return type(self)(kept, self.weight_roots[which])

    def distinct(self, tolerance: float = 1e-5) -> Self:
        """Keep one search for each solution."""
        return self.select(self.search.distinct(tolerance))


def weighted(moments: Residuals, roots: Array, samples: Indices) -> Residuals:
    """Multiply each search's moments, and their Jacobian, by the root of its weighting matrix.

    Roots without rows stand for least squares, where `moments` gives the residuals themselves.
    """

    def residuals(points: Array, searches: Indices) -> tuple[Array, Array]:
        values, jacobian = moments(points, samples[searches])
        if not roots.shape[1]:
            return values, jacobian
        return (roots[searches] @ values[:, :, None])[:, :, 0], roots[searches] @ jacobian

    return residuals


def search(moments: Residuals, starts: Array, roots: Array, samples: Indices) -> Solutions:
    """Find roots if there are as many moments as parameters, and otherwise minima.

    `samples` numbers the sample in which each search runs.
    """
    find = find_roots if roots.shape[1] == starts.shape[1] else find_minima
    return Solutions(find(weighted(moments, roots, samples), starts), roots)


def near_and_far(n_points: int, size: int) -> Array:
    """Return offsets at Cauchy quantiles: half within one of zero, and a few far beyond."""
    return np.tan(np.pi * (spread_points(n_points, size) - 0.5))


@dataclass
class RootTracker:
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


_trail: ContextVar[RootTracker | None] = ContextVar("trail", default=None)


@contextmanager
def following(full: Roots | None) -> Iterator[RootTracker]:
    """Run an analysis: of the full sample, or of a draw that follows it."""
    token = _trail.set(trail := RootTracker(full))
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


@dataclass(frozen=True)
class RootSelection:
    """How to choose among solutions: by distance to `near`, or else as `choose_solution` says."""

    near: Mapping[Column, float] | None = None
    # A further condition on the point of a solution that would be a rival.
    is_credible: Callable[[Array], bool] | None = None
    # Quasi-differences have a root where productivity is the markup's first-order condition, with
    # flexible returns above one, and another where it is capital, with a persistence near one.
    is_quasi: bool = False


@dataclass(frozen=True, eq=False)
class SelectedRoot:
    """All solutions as a table, and the chosen one, if there is any."""

    table: pd.DataFrame
    solution: Solutions
    persistence: float = np.nan
    j_test: ChiSquareTest | None = None
    warnings: tuple[ProdfnWarning, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether there is a solution."""
        return len(self.table) > 0

    @property
    def fields(self) -> dict[str, Any]:
        """What the results of a second stage hold of this choice."""
        return {"persistence": self.persistence, "j_test": self.j_test, "_roots": self.table}


def choose_solution(
    elasticities: pd.DataFrame,
    n_free: int | None,
    persistence: Array,
    found: Solutions,
    rule: RootSelection,
    *,
    others: pd.DataFrame | None = None,
    fits_worse: Mask | None = None,
) -> SelectedRoot:
    """Rank the solutions, choose the first, and mark its rivals.

    Elasticities in or nearest the plausible range come first; then solutions that the data do not
    reject; then those unlike ACF's spurious root; then those with returns to scale clearly nearer
    one; then the more persistent productivity. `others` holds any parameters that are no
    elasticities, and `fits_worse` marks minima of least squares that the data reject.
    """
    values, criterion = elasticities.to_numpy(), found.search.criterion
    parameters = elasticities if others is None else pd.concat([elasticities, others], axis=1)
    excess = _excess(values) if values.shape[1] else np.zeros(len(values))
    spurious = np.zeros(len(values), dtype=bool)
    if n_free is not None:
        spurious = looks_spurious(values, n_free, or_more=rule.is_quasi)
    tests = [
        ChiSquareTest("valid instruments", float(j), root_rank(root) - found.n_unknowns)
        for j, root in zip(criterion, found.weight_roots, strict=True)
    ]
    pvalues = np.array([test.pvalue if test.df > 0 else np.nan for test in tests])
    rejected = pvalues < REJECTION_LEVEL if fits_worse is None else fits_worse
    credible = (excess == 0) & ~spurious & ~rejected

    distance = np.abs(values.sum(axis=1) - 1)
    is_farther = distance > distance[credible].min(initial=np.inf) + _CLEARLY_FARTHER
    is_lasting = rule.is_quasi & (persistence > NEAR_UNIT_ROOT)
    keys: list[Array | Mask] = [
        -np.where(np.isnan(persistence), 0, persistence),
        is_farther,
        is_lasting,
        spurious,
    ]
    keys += [criterion * rejected, excess]
    if rule.near:
        keys = [((parameters[list(rule.near)].to_numpy() - [*rule.near.values()]) ** 2).sum(axis=1)]
    elif not found.n_moments:
        keys = [criterion, is_farther, ~credible] if credible.any() else [criterion]
    order = np.lexsort(keys)
    if place := followed((values if values.shape[1] else parameters.to_numpy())[order]):
        order = np.append(order[place], np.delete(order, place))

    diagnostics = {
        "returns_to_scale": values.sum(axis=1),
        "persistence": persistence,
        "criterion": criterion,
        **({"j_pvalue": pvalues} if found.n_moments > found.n_unknowns else {}),
        "plausible": excess == 0,
        "looks_spurious": spurious,
    }
    if not values.shape[1]:
        diagnostics = {
            name: diagnostics[name] for name in ("criterion", "j_pvalue") if name in diagnostics
        }
    if not len(order):
        return SelectedRoot(pd.concat([parameters, pd.DataFrame(diagnostics)], axis=1), found)
    best = order[0]
    # Beside an estimate that is itself implausible, any plausible solution deserves a look.
    rival = (credible if excess[best] == 0 else (excess == 0) & ~spurious) & (
        np.arange(len(order)) != best
    )
    if rule.is_credible is not None and excess[best] == 0:
        rival[rival] = [*map(rule.is_credible, found.search.points[rival])]
    names, numbers = parameters.columns.tolist(), parameters.to_numpy()
    columns = [*numbers.T, *diagnostics.values(), rival]
    table = pd.DataFrame({i: column[order] for i, column in enumerate(columns)}, copy=False)
    table.columns = as_index([*names, *diagnostics, "rival"])
    points = numbers[[best] if rule.near else [best, *order[rival[order]]]]
    warnings = _warnings(names, points, found.is_exact, len(order), spurious[best])
    j_test = tests[best] if tests[best].df > 0 else None
    return SelectedRoot(
        table, found.select(order[:1]), float(persistence[best]), j_test, (*warnings,)
    )


def _excess(elasticities: Array) -> Array:
    return implausibility(elasticities, slack=NEGATIVE_SLACK).sum(axis=1)


def is_plausible(elasticities: pd.DataFrame) -> Mask:
    """Mark the solutions whose elasticities can be believed."""
    return _excess(elasticities.to_numpy()) == 0


def looks_spurious(elasticities: Array, n_free: int, or_more: bool = False) -> Mask:
    """Mark points where the free inputs take an elasticity of one, and the states none."""
    short, states = 1 - elasticities[:, :n_free].sum(axis=1), elasticities[:, n_free:]
    return (
        np.maximum(short if or_more else np.abs(short), np.abs(states).max(axis=1))
        < SPURIOUS_DISTANCE
    )


def describe_point(names: Sequence[Column], values: Array) -> str:
    """Write a solution for a message."""
    pairs = zip(names, values, strict=True)
    return f"({', '.join(f'{name}={value:.3f}' for name, value in pairs)})"


def selection(names: Sequence[Column], values: Array) -> str:
    """Write the argument that selects a solution."""
    return f"near={dict(zip(names, np.round(values, 3).tolist(), strict=True))!r}"


def _warnings(
    names: list[Column], values: Array, exact: bool, n_solutions: int, spurious: bool
) -> Iterator[IdentificationWarning]:
    """Warn of the rivals, which follow the estimate in `values`."""
    estimate, *rivals = (describe_point(names, row) for row in values)
    if rivals:
        found = "moments have {} roots" if exact else "criterion has {} local minima"
        yield IdentificationWarning(
            f"The {found.format(n_solutions)}, and the data may not tell the estimate {estimate} "
            f"from the plausible {' or '.join(rivals[:3])}.",
            details="Its interval ignores that doubt.",
            remedy=f"Report both: {selection(names, values[1])} in the model selects the other."
            + (" Spare instruments may tell them apart." if exact else ""),
        )
    if spurious:
        yield IdentificationWarning(
            f"The estimate {estimate} looks like the spurious root, where the free inputs take an "
            "elasticity of one and the states none.",
            remedy="Spare instruments may reveal another.",
        )


def other_minimum_warnings(
    inputs: Sequence[Column], estimate: Array, ends: Array
) -> Iterator[IdentificationWarning]:
    """Point out a plausible minimum of an estimator that takes the lowest, and lists no roots."""
    is_other = (_excess(ends) == 0) & (np.abs(ends - estimate).max(axis=1) > NEGATIVE_SLACK)
    if is_other.any():
        other = describe_point(inputs, ends[is_other][0])
        yield IdentificationWarning(
            f"The criterion has another plausible minimum, {other}.",
            remedy="The interval ignores that doubt: report the model's robust_set() instead.",
        )


def j_warnings(
    test: ChiSquareTest | None,
    meaning: str = "An instrument is invalid, or the law of motion is misspecified.",
    remedy: str = "",
) -> tuple[IdentificationWarning, ...]:
    """Point out moments that Hansen's J rejects."""
    if test is None or not test.pvalue < REJECTION_LEVEL:
        return ()
    summary = f"Hansen's J rejects the moments ({test}): no elasticities satisfy them all."
    return (IdentificationWarning(summary, details=meaning, remedy=remedy),)


def no_solution_warning(
    names: Sequence[Column],
    ends: Solutions,
    remedy: str = "motion_degree=1, spare instruments, or more starts",
) -> ConvergenceWarning:
    """Say that every search failed, where the best one ended, and what may help."""
    closest = ends.search.points[np.argmin(np.nan_to_num(ends.search.criterion, nan=np.inf))]
    problem = "moments have no root" if ends.is_exact else "criterion has no minimum"
    return ConvergenceWarning(
        f"The {problem} that the search could find, so there is no estimate.",
        details=f"It came closest at {describe_point(names, closest)}, which is not a solution.",
        remedy=f"Try {remedy}.",
    )
