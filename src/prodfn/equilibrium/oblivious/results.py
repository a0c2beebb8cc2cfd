"""An oblivious equilibrium of any industry, and how accurate it is.

The bounds of Weintraub, Benkard and Van Roy (2010) on what an oblivious firm loses cover rivals'
effect on profits. Here rivals also move a firm's state, through spillovers, so we bound the loss by
perfect foresight instead (Brown, Smith and Sun 2010).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_integer
from prodfn.core.data.resampling import spawn_seeds
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    inherited,
    listing,
)
from prodfn.core.jobs.parallel import map_in_batches
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.equations import IndustryEquations, LongRun, Policy
from prodfn.report.summary import Summarized, Summary, build_summary, carrying

_NEGLIGIBLE = 1e-3


def tracking_gain(
    equilibrium: LongRun[IndustryEquations], histories: int, seed: int, n_jobs: int, progress: bool
) -> pd.DataFrame:
    """Average the gain over simulated industries, for three kinds of firm."""
    run, seeds = partial(_values, equilibrium), spawn_seeds(seed, histories)
    found = map_in_batches(
        run, seeds, batch_size=4, n_jobs=n_jobs, progress=progress, label="Histories"
    )
    foreseeing, oblivious = np.swapaxes(found, 0, 1)
    gains, values = foreseeing - oblivious, oblivious.mean(axis=0)
    firms = equilibrium.firms.ravel()
    by_size = np.argsort(firms)
    common = by_size[np.cumsum(firms[by_size]) > 0.01 * firms.sum()]
    worst = common[np.argmax(gains.mean(axis=0)[common] / values[common])]
    kinds = {
        "entrant": np.ravel(equilibrium.industry.entrants),
        "incumbents": firms,
        "worst state": 1.0 * (np.arange(len(firms)) == worst),
    }
    shares = pd.DataFrame({kind: gains @ mass / (values @ mass) for kind, mass in kinds.items()})
    return pd.DataFrame({"gain": shares.mean(), "std_error": shares.sem()})


def finite_history(
    equilibrium: LongRun[IndustryEquations], periods: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Any]]:
    """Yield whole numbers of firms, their spillovers and their transition, period by period."""
    industry, policy, means = equilibrium.industry, equilibrium._policy, equilibrium.firms
    firms = rng.poisson(means)
    for _ in range(periods):
        spillovers = industry.spillovers(1.0 * firms, policy if firms.any() else None)
        moves = scipy.sparse.csr_array(industry.moves(policy, spillovers))
        yield firms, spillovers, moves
        states = _next_states(moves, np.repeat(np.arange(firms.size), firms.ravel()), rng)
        firms = np.bincount(states, minlength=firms.size).reshape(firms.shape)
        firms += rng.poisson(equilibrium.entry_rate * np.asarray(industry.entrants))


def _next_states(moves: Any, states: Indices, rng: np.random.Generator) -> Indices:
    """Move each firm, and leave out those that exit."""
    edges = np.append(0.0, np.cumsum(moves.data))
    draws = edges[moves.indptr[states]] + rng.random(len(states))
    places = np.searchsorted(edges, draws, side="right") - 1
    return moves.indices[places[places < moves.indptr[states + 1]]]


def _values(
    equilibrium: LongRun[IndustryEquations], seeds: Sequence[np.random.SeedSequence]
) -> list[Array]:
    """Return the values of a foreseeing and of an oblivious firm, against each history."""
    industry, policy, values = equilibrium.industry, equilibrium._policy, equilibrium.values
    weights, beta = industry.weights(), industry.discount
    flows = policy.values.ravel() - beta * (policy.transition @ values.ravel())
    periods, found = int(np.log(_NEGLIGIBLE) / np.log(beta)) + 1, []
    for seed in seeds:
        history = list(finite_history(equilibrium, periods, np.random.default_rng(seed)))
        foreseeing, oblivious = values, values.ravel()
        for rivals, spillovers, moves in reversed(history):
            profits = industry.profits(np.vdot(rivals, weights) + weights)
            foreseeing = profits + industry.choose(foreseeing, spillovers).values
            oblivious = profits.ravel() + flows + beta * (moves @ oblivious)
        found.append(np.array([foreseeing.ravel(), oblivious]))
    return found


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ObliviousEquilibrium(Stored, Summarized, tag="oblivious_equilibrium"):
    """The result of `oblivious_equilibrium`.

    Attributes
    ----------
    industry : Industry
    converged : bool
        False means that this is only where the search stopped.
    residual : float
        The largest relative error in the entry condition and the spillovers.
    entry_rate : float
        The mean number of entrants a period.
    entry_cost : float
        The industry's own under free entry; otherwise the one that makes `entry_rate` free entry.
    crowding : float
        The sum of all firms' weights.

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> found = oblivious_equilibrium(RDIndustry.electric_motors())
    >>> found.statistics()[["firms", "exit_rate"]].round(2).to_dict()
    {'firms': 440.71, 'exit_rate': 0.16}
    """

    industry: IndustryEquations
    converged: bool
    residual: float
    entry_rate: float
    entry_cost: float
    crowding: float
    _spillovers: Array
    _values: Array
    _firms: Array
    # The Jacobian of the conditions, which speeds up a warm start.
    _slopes: Array | None
    _has_free_entry: bool

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this result."""
        if self.converged:
            return tuple(self.industry.warnings(self.firms))
        return (
            ConvergenceWarning(
                f"The search ended with a residual of {self.residual:.1e}, so the result is no "
                "equilibrium.",
                remedy="With discrete choices there may be none in pure strategies: raise the "
                "industry's smoothing.",
            ),
        )

    @property
    def firms(self) -> Array:
        """The long-run mean number of firms in each state."""
        return self._firms.copy()

    @property
    def values(self) -> Array:
        """A firm's value at the start of a period."""
        return self._values.copy()

    @property
    def spillovers(self) -> Array:
        """The aggregates other than crowding."""
        return self._spillovers.copy()

    @property
    def policy(self) -> Policy:
        """The firms' choices."""
        return self.industry.choose(self.values, self.spillovers)

    @property
    def survival(self) -> Array:
        """The probability of staying for another period."""
        return np.asarray(self._policy.transition.sum(axis=1)).reshape(self._values.shape)

    def statistics(self) -> pd.Series:
        """Return the industry's long-run statistics, with the entry rate and the entry cost."""
        found = self.industry.statistics(self.firms, self._policy, self.crowding)
        return pd.Series(found | {"entry_rate": self.entry_rate, "entry_cost": self.entry_cost})

    def tracking_gain(
        self, *, histories: int = 40, seed: int = 0, n_jobs: int = 1, progress: bool = True
    ) -> pd.DataFrame:
        """Bound what a firm could gain by tracking the true state of a finite industry.

        Rivals play the oblivious policy. A firm that foresees their whole history, and knows its
        own effect on crowding, does at least as well as any firm that tracks them.

        Parameters
        ----------
        histories : int, default 40
            The number of simulated industries.
        seed, n_jobs, progress
            As in `Estimator.fit`.

        Returns
        -------
        pandas.DataFrame
            The `gain` as a share of the oblivious policy's value, and its `std_error`, for an
            entrant, for all incumbents together, and for the state where it is largest among
            those that hold 99% of the firms.
        """
        self._require_convergence()
        return tracking_gain(self, check_integer("histories", histories, 2), seed, n_jobs, progress)

    def summary(self) -> Summary:
        """Describe the industry, the solution's accuracy and the long-run statistics."""
        facts = {
            "Industry": repr(self.industry),
            "Entry": "free" if self._has_free_entry else "fixed, with its cost inferred",
            "Largest residual": f"{self.residual:.1e}",
        }
        if not self.converged:
            return build_summary("NOT CONVERGED: this is no equilibrium", [facts])
        blocks = [facts, self.statistics().to_frame("long run")]
        return build_summary("Oblivious equilibrium", blocks, self.industry.warnings(self.firms))

    def __repr__(self) -> str:
        size = f"{self._firms.sum():,.1f} firms, {self.entry_rate:,.2f} entrants a period"
        return f"<Oblivious equilibrium: {size if self.converged else 'NOT CONVERGED'}>"

    @cached_property
    def _policy(self) -> Policy:
        return self.policy

    def _require_convergence(self) -> None:
        if not self.converged:
            raise EstimationError("The solver did not converge, so this is no equilibrium.")


def compare_scenarios(scenarios: Mapping[Any, Any]) -> pd.DataFrame:
    """Set the long-run statistics of several equilibria side by side.

    Parameters
    ----------
    scenarios : mapping from labels to equilibria
        Oblivious equilibria, or Markov-perfect ones of any game.

    Returns
    -------
    pandas.DataFrame
        One column for each scenario. If identical firms play differently in only some of them, a
        warning and the table's corner say so.

    Examples
    --------
    >>> from prodfn import equilibrium as eq
    >>> industries = {cost: eq.RDIndustry.electric_motors(rd_cost=cost) for cost in (0.29, 0.25)}
    >>> found = {cost: eq.oblivious_equilibrium(each) for cost, each in industries.items()}
    >>> eq.compare_scenarios(found).loc[["rd_intensity", "productivity"]].round(3)
                   0.29   0.25
    rd_intensity  0.018  0.020
    productivity  0.746  0.754
    """
    found = scenarios.values() if isinstance(scenarios, Mapping) else ()
    if not found or not all(hasattr(each, "_require_convergence") for each in found):
        raise SpecificationError("compare_scenarios takes a dict of equilibria, as solvers return.")
    for each in found:
        each._require_convergence()
    table = pd.DataFrame({label: each.statistics() for label, each in scenarios.items()})
    sources = ((each.warnings, f"scenario {label!r}") for label, each in scenarios.items())
    warnings = [warning for pair in sources for warning in inherited(*pair)]
    unlike = [label for label, each in scenarios.items() if getattr(each, "_is_asymmetric", False)]
    if unlike and len(unlike) < len(scenarios):
        table.columns.name = f"Asymmetric only in {listing(unlike)}"
        warnings.append(
            IdentificationWarning(
                f"Identical firms play differently in scenario {listing(unlike)}, and not in the "
                "others, so part of each gap comes from the choice of equilibrium.",
                remedy="To compare like with like, choose among each game's find_equilibria().",
            )
        )
    return carrying(table, warnings)
