"""Policy scenarios for an estimated R&D industry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_numbers
from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
)
from prodfn.core.types import Array, Column
from prodfn.equilibrium import RDEquilibrium, compare_scenarios, oblivious_equilibrium
from prodfn.structural.counterfactuals import BENCHMARK, Experiment, refuse_unread, tabulated
from prodfn.structural.rd.estimation import Plan
from prodfn.structural.rd.route import Draws, Route
from prodfn.structural.results import MomentResults

Scenarios = (
    Callable[[RDEquilibrium], Mapping[str, RDEquilibrium]] | Mapping[str, Mapping[str, float]]
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RDExperiment(Experiment):
    """Scenarios around a `benchmark`. `chain` is any bootstrap of the fit's every step."""

    benchmark: RDEquilibrium
    estimates: MomentResults
    samples_posterior: bool
    model: Any
    fixed: Mapping[Column, float]
    bounds: Array
    chain: tuple[Route, Plan, Draws] | None

    @property
    def quantile_rule(self) -> str:
        """The usual rule, for draws that are no bootstrap's."""
        return "linear" if self.chain is None else "weibull"

    def draws(self, number: int, seed: int) -> list[tuple[Any, pd.Series]]:
        """Return pairs of a model and its parameters."""
        rng = np.random.default_rng(seed)
        fit, models = self.estimates, list[Any]([self.model] * number)
        if self.samples_posterior and fit.draws is not None:
            points = rng.choice(fit.draws.to_numpy(), number)
        elif fit.cov.isna().any(axis=None):
            raise EstimationError("A parameter is not identified. Fix it, and fit again.")
        elif self.chain is None:
            points = rng.multivariate_normal(fit.params, fit.cov, number)
        else:
            chain, slopes = self.chain[2], fit.sensitivity.to_numpy()
            picked = rng.permutation(len(chain.errors))[:number]
            models = [chain.settings[i] for i in picked]
            # Roughness adds variance that the bootstrap lacks.
            scale = fit.std_errors.to_numpy()
            more = (fit.cov.to_numpy() - slopes @ chain.covariance() @ slopes.T) / np.outer(
                scale, scale
            )
            sizes, directions = np.linalg.eigh(more)
            # The symmetric root, as the eigenvectors' signs differ from machine to machine.
            root = directions * np.sqrt(np.maximum(sizes, 0)) @ directions.T
            extra = rng.standard_normal((len(picked), len(sizes))) @ root * scale
            points = fit.params.to_numpy() - chain.errors[picked] @ slopes.T + extra
        values = (
            dict(zip(fit.params.index, p, strict=True)) for p in np.clip(points, *self.bounds)
        )
        return [(m, pd.Series({**x, **self.fixed})) for m, x in zip(models, values, strict=True)]

    def outcomes(self, draw: Any = None) -> tuple[pd.DataFrame, pd.Series]:
        """Solve the benchmark at a draw, and each scenario from there."""
        benchmark = self.benchmark if draw is None else draw[0].equilibrium(draw[1])
        scenarios, outcome = self.scenarios, self.outcome or RDEquilibrium.statistics
        if callable(scenarios):
            equilibria = scenarios(benchmark)
        elif isinstance(scenarios, Mapping) and all(
            isinstance(x, Mapping) for x in scenarios.values()
        ):
            changed = {
                label: _changed(benchmark, label, x, outcome) for label, x in scenarios.items()
            }
            equilibria = {BENCHMARK: benchmark} | changed
        else:
            raise SpecificationError(
                "scenarios must be a function, or map each label to its changes, as in "
                "{'subsidy': {'rd_cost': 0.2}}."
            )
        statistics = compare_scenarios(equilibria)  # which also gives the scenarios' warnings
        table = statistics if self.outcome is None else tabulated(equilibria, outcome)
        return table, pd.Series(outcome(benchmark))

    def caveat(self) -> tuple[str, ProdfnWarning] | None:
        """Point out the moments that a rejected model misses."""
        if not (missed := self.estimates.missed_moments):
            return None
        text = f"The model does not fit: it misses {', '.join(map(str, missed))}"
        return text, IdentificationWarning(
            f"{text}.", details="So these counterfactuals cannot be trusted."
        )


def _changed(
    benchmark: RDEquilibrium,
    label: str,
    changes: Mapping[str, float],
    outcome: Callable[[Any], Any],
) -> RDEquilibrium:
    """Solve with free entry at the benchmark's entry cost, unless the entry rate is given."""
    fields = {str(name): x for name, x in named_numbers("A scenario", changes).items()}
    rate = fields.pop("entry_rate", None)
    usual = benchmark.industry.replace(entry_cost=benchmark.entry_cost)
    solve = partial(oblivious_equilibrium, entry_rate=rate, initial=benchmark)
    refuse_unread(
        label, usual, usual.replace(**fields), lambda each: pd.Series(outcome(solve(each)))
    )
    return solve(usual.replace(**fields))
