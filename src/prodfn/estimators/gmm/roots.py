"""The table of solutions, the rule that chooses among them, and the warnings about them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.errors import ConvergenceWarning, IdentificationWarning, ProdfnWarning
from prodfn.core.gmm import ChiSquareTest, root_rank
from prodfn.core.types import Array, Column, Mask
from prodfn.estimators.base import PLAUSIBLE_RETURNS
from prodfn.estimators.gmm.search import Solutions

# An elasticity that is truly small may be estimated a little below zero.
_NEGATIVE_SLACK = 0.05
_SPURIOUS_DISTANCE = 0.075
REJECTION_LEVEL = 0.01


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
    n_free: int | None,
    persistence: Array,
    found: Solutions,
    near: Mapping[Column, float] | None,
    others: pd.DataFrame | None = None,
) -> Choice:
    """Rank the solutions, and choose the first.

    Elasticities in or nearest the plausible range come first; then solutions that Hansen's J does
    not reject; then those unlike ACF's spurious root; then the more persistent productivity.
    Among minima of least squares, the lowest comes first. `near` replaces this rule by distance.
    `others` holds any parameters that are no elasticities.
    """
    values, criterion = elasticities.to_numpy(), found.search.criterion
    parameters = pd.concat([elasticities, others], axis=1)
    excess = _implausibility(values) if values.shape[1] else np.zeros(len(values))
    plausible = excess == 0
    spurious = (
        np.zeros(len(values), dtype=bool) if n_free is None else looks_spurious(values, n_free)
    )
    tests = [
        ChiSquareTest("valid instruments", float(j), root_rank(root) - found.n_unknowns)
        for j, root in zip(criterion, found.weight_roots, strict=True)
    ]
    pvalues = np.array([test.pvalue if test.df > 0 else np.nan for test in tests])
    rejected = pvalues < REJECTION_LEVEL

    keys: list[Array | Mask] = [-np.nan_to_num(persistence), spurious, criterion * rejected, excess]
    if near:
        keys = [((parameters[list(near)].to_numpy() - [*near.values()]) ** 2).sum(axis=1)]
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
    if not values.shape[1]:
        diagnostics = {
            name: diagnostics[name] for name in ("criterion", "j_pvalue") if name in diagnostics
        }
    table = pd.concat([parameters, pd.DataFrame(diagnostics)], axis=1)
    table = table.iloc[order].reset_index(drop=True)
    if not len(order):
        return Choice(table, found)
    best = order[0]
    j_test = tests[best] if tests[best].df > 0 else None
    places = [describe_point(list(parameters), row) for row in parameters.to_numpy()[order]]
    warnings = _warnings(places, found.is_exact, int(plausible.sum()), spurious[best])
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


def describe_point(names: Sequence[Column], values: Array) -> str:
    """Write a solution for a message."""
    pairs = zip(names, values, strict=True)
    return f"({', '.join(f'{name}={value:.3f}' for name, value in pairs)})"


def _warnings(
    places: Sequence[str], exact: bool, n_plausible: int, spurious: bool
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


def j_warnings(
    test: ChiSquareTest | None,
    meaning: str = "An instrument is invalid, or the law of motion is misspecified.",
) -> tuple[IdentificationWarning, ...]:
    """Point out moments that Hansen's J rejects."""
    if test is None or not test.pvalue < REJECTION_LEVEL:
        return ()
    text = f"Hansen's J rejects the moments ({test}): no elasticities satisfy them all. {meaning}"
    return (IdentificationWarning(text),)


def no_solution_warning(
    names: Sequence[Column],
    ends: Solutions,
    remedy: str = "motion_degree=1, spare instruments, or more starts",
) -> ConvergenceWarning:
    """Say that every search failed, where the best one ended, and what may help."""
    closest = ends.search.points[np.argmin(np.nan_to_num(ends.search.criterion, nan=np.inf))]
    problem = "moments have no root" if ends.is_exact else "criterion has no minimum"
    return ConvergenceWarning(
        f"The {problem} that the search could find, so there is no estimate. It came closest at "
        f"{describe_point(names, closest)}, which is not a solution. Try {remedy}."
    )
