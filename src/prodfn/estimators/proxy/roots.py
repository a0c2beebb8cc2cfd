"""The table of solutions, the rule that chooses among them, and the warnings about them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.errors import ConvergenceWarning, IdentificationWarning, ProdfnWarning
from prodfn.core.gmm import ChiSquareTest, root_rank
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.base import PLAUSIBLE_RETURNS
from prodfn.estimators.proxy.solve import Solutions

# An elasticity that is truly small may be estimated a little below zero.
_NEGATIVE_SLACK = 0.05
_SPURIOUS_DISTANCE = 0.075
_REJECTION_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class Choice:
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


def choose_solution(
    elasticities: pd.DataFrame,
    n_free: int,
    persistence: Array,
    found: Solutions,
    near: Mapping[Column, float] | None,
) -> Choice:
    """Rank the solutions, and choose the first.

    Elasticities in or nearest the plausible range come first; then solutions that Hansen's J does
    not reject; then those unlike ACF's spurious root; then the more persistent productivity.
    Among minima of least squares, the lowest comes first. `near` replaces this rule by distance.
    """
    values, criterion = elasticities.to_numpy(), found.search.criterion
    excess = _implausibility(values)
    plausible = excess == 0
    spurious = looks_spurious(values, n_free) & (found.n_unknowns >= values.shape[1])
    tests = [
        ChiSquareTest("valid instruments", float(j), root_rank(root) - found.n_unknowns)
        for j, root in zip(criterion, found.weight_roots, strict=True)
    ]
    pvalues = np.array([test.pvalue if test.df > 0 else np.nan for test in tests])
    rejected = pvalues < _REJECTION_LEVEL

    keys: list[Array | Mask] = [-persistence, spurious, criterion * rejected, excess]
    if near:
        keys = [((elasticities[list(near)].to_numpy() - [*near.values()]) ** 2).sum(axis=1)]
    elif not found.n_moments:
        keys = [criterion]
    order = np.lexsort(keys)

    diagnostics = {
        "returns_to_scale": values.sum(axis=1),
        "persistence": persistence,
        "criterion": criterion,
        **({"j_pvalue": pvalues} if found.n_moments > found.n_unknowns else {}),
        "plausible": plausible,
        "looks_spurious": spurious,
    }
    table = pd.concat([elasticities, pd.DataFrame(diagnostics)], axis=1)
    table = table.iloc[order].reset_index(drop=True)
    if not len(order):
        return Choice(table, found)
    best = order[0]
    j_test = tests[best] if tests[best].df > 0 else None
    places = [_describe(list(elasticities), row) for row in values[order]]
    warnings = _warnings(places, found.is_exact, int(plausible.sum()), spurious[best], j_test)
    return Choice(table, found.select(order[:1]), float(persistence[best]), j_test, (*warnings,))


def _implausibility(elasticities: Array) -> Array:
    """Add up how far each elasticity, and their sum, lie outside the plausible range."""
    returns = elasticities.sum(axis=1)
    negative = np.maximum(-_NEGATIVE_SLACK - elasticities, 0).sum(axis=1)
    return negative + np.abs(returns - np.clip(returns, *PLAUSIBLE_RETURNS))


def looks_spurious(elasticities: Array, n_free: int) -> Mask:
    """Mark points where the free inputs take an elasticity of one, and the states none."""
    free, states = elasticities[:, :n_free], elasticities[:, n_free:]
    return np.maximum(np.abs(free.sum(axis=1) - 1), np.abs(states).max(axis=1)) < _SPURIOUS_DISTANCE


def _describe(inputs: Sequence[Column], elasticities: Array) -> str:
    pairs = zip(inputs, elasticities, strict=True)
    return f"({', '.join(f'{name}={value:.3f}' for name, value in pairs)})"


def _warnings(
    places: Sequence[str],
    exact: bool,
    n_plausible: int,
    spurious: bool,
    j_test: ChiSquareTest | None,
) -> Iterator[IdentificationWarning]:
    if len(places) > 1 and (exact or n_plausible > 1):
        found = "moments have {} roots" if exact else "criterion has {} local minima"
        yield IdentificationWarning(
            f"The {found.format(len(places))}, {n_plausible} with plausible elasticities. The "
            f"estimate is {places[0]}, rather than {', '.join(places[1:4])}"
            f"{' or others' if len(places) > 4 else ''}. See `roots`; the model's `near` argument "
            "chooses another."
        )
    if spurious:
        yield IdentificationWarning(
            f"The estimate {places[0]} looks like the spurious root, where the free inputs take "
            "an elasticity of one and the states none. Spare instruments may reveal another."
        )
    if j_test is not None and j_test.pvalue < _REJECTION_LEVEL:
        yield IdentificationWarning(
            f"Hansen's J rejects the moments ({j_test}): no elasticities satisfy them all. An "
            "instrument is invalid, or the law of motion is misspecified."
        )


def no_solution_warning(inputs: Sequence[Column], ends: Solutions) -> ConvergenceWarning:
    """Say that every search failed, where the best one ended, and what may help."""
    closest = ends.search.points[np.argmin(np.nan_to_num(ends.search.criterion, nan=np.inf))]
    problem = "moments have no root" if ends.is_exact else "criterion has no minimum"
    return ConvergenceWarning(
        f"The second stage's {problem} that the search could find, so there is no estimate. It "
        f"came closest at {_describe(inputs, closest)}, which is not a solution. Try "
        "motion_degree=1, spare instruments, or more starts."
    )
