"""An estimated R&D industry, and its counterfactuals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, named_numbers
from prodfn.core.errors import (
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
)
from prodfn.core.jobs.parallel import map_in_batches
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column
from prodfn.equilibrium import (
    RDEquilibrium,
    compare_scenarios,
    competition_experiments,
    oblivious_equilibrium,
)
from prodfn.report.disclosure import Support
from prodfn.report.summary import Summary, build_summary
from prodfn.structural.counterfactuals import (
    BENCHMARK,
    Experiment,
    counterfactuals,
    refuse_unread,
    tabulated,
)
from prodfn.structural.msm import MSM
from prodfn.structural.rd.knowledge_grid import KnowledgeLadder
from prodfn.structural.rd.model import LadderModel, RDModel
from prodfn.structural.rd.pipeline import SEARCH, Draws, Pipeline, Plan, weighted_problem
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
    model: RDModel | LadderModel
    fixed: Mapping[Column, float]
    bounds: Array
    chain: tuple[Pipeline, Plan, Draws] | None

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RDResults(MomentResults, tag="rd_results"):
    """The results of `RDProblem.fit`: all of `MomentResults`, and the industry.

    Attributes
    ----------
    estimates : MomentResults or LaplaceResults
        The fit of the moments alone, which with "laplace" has the chains and their diagnostics.
    ladder : KnowledgeLadder or None
        None if the states were given.

    Examples
    --------
    >>> import numpy as np
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> from prodfn.structural import RDProblem
    >>> industry = RDIndustry.electric_motors(continuous_capital=True)
    >>> frame = oblivious_equilibrium(industry).simulate(6)
    >>> frame["tfp"] = frame["knowledge"] + np.random.default_rng(0).normal(0, 0.01, len(frame))
    >>> columns = {x: x for x in ["capital", "value_added", "rd", "investment"]}
    >>> problem = RDProblem(frame, productivity="tfp", rungs=10, **columns)
    >>> results = problem.fit(reps=50)
    >>> table = results.counterfactuals({"subsidy": {"rd_cost": 0.25}}, relative=True, draws=5)
    >>> list(table.columns)
    ['estimate', 'lower', 'upper', 'change', 'change_lower', 'change_upper']
    """

    estimates: MomentResults
    _model: RDModel | LadderModel
    _fixed: Mapping[Column, float]
    _bounds: Array
    ladder: KnowledgeLadder | None = None
    _chain: tuple[Pipeline, Plan, Draws] | None = None

    @classmethod
    def of(cls, estimates: MomentResults, **own: Any) -> Self:
        """Add the industry to the fit of its moments."""
        shared = {each.name: getattr(estimates, each.name) for each in fields(MomentResults)}
        return cls(**shared, estimates=estimates, **own)

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self.estimates.method

    @property
    def nobs(self) -> int | None:
        """The number of observations behind the moments, if the results keep it."""
        return None if self._chain is None else len(self._chain[0].observed.sample)

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed."""
        return 0 if self._chain is None else self._chain[2].failed

    @cached_property
    def equilibrium(self) -> RDEquilibrium:
        """The industry at the estimates."""
        return self._model.equilibrium(pd.Series({**self.estimates.params, **self._fixed}))

    @property
    def entry_cost(self) -> float:
        """The entry cost at which the observed entry just pays."""
        return self.equilibrium.entry_cost

    def counterfactuals(
        self,
        scenarios: Scenarios = competition_experiments,
        *,
        outcome: Callable[[RDEquilibrium], pd.Series] | None = None,
        relative: bool = False,
        draws: int = 100,
        level: float = 0.9,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Solve policy scenarios at the estimates, and at draws of all that was estimated.

        Parameters
        ----------
        scenarios : mapping or callable
            Labels with their changes to `RDIndustry`, as in ``{"subsidy": {"rd_cost": 0.2}}``.
            Entry is then free, unless `entry_rate` is among the changes. A function maps the
            benchmark equilibrium to a dict of equilibria. By default, the paper's experiments.
        outcome : callable, optional
            Maps an equilibrium to a Series; by default its `statistics`.
        relative : bool, default False
            Give changes as shares of the benchmark.
        draws : int, default 100
            Taken from the fit's bootstrap, so at most its `reps`. If the states were given, only
            the parameters vary: by the quasi-posterior, or else by their normal distribution.
        level : float, default 0.9
            The coverage of the intervals.
        seed, n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        pandas.DataFrame
            For each scenario and statistic, the `estimate` with its `lower` and `upper` limits,
            and the same for its `change` from the benchmark. If the J test rejects the model, the
            table's corner says so, and names the moments that miss.
        """
        running = relative, draws, level, seed, n_jobs, progress, checkpoint
        return counterfactuals(self._experiment(scenarios, outcome), self.warnings, *running)

    def by_rungs(
        self,
        rungs: Iterable[int] | None = None,
        scenarios: Scenarios = competition_experiments,
        *,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Fit again on ladders with other numbers of rungs, and set the answers side by side.

        Parameters
        ----------
        rungs : sequence of int, optional
            By default, from two fewer than the fit's to two more.
        scenarios, n_jobs, progress
            As in `counterfactuals`.

        Returns
        -------
        pandas.DataFrame
            A column for each number, with the fit's J p-value and number of warnings, the
            parameters, and each scenario's changes as shares of the benchmark. `rd_cost` and
            `setback` are per rung, so they must move. A column of NaN had no solution.
        """
        if self.ladder is None:
            raise SpecificationError("The states were given, so there is no ladder to vary.")
        own = len(self.ladder.grid)
        wanted = range(max(own - 2, 3), own + 3) if rungs is None else rungs
        numbers = [check_integer("rungs", number, 2) for number in wanted]
        known = self._answers(scenarios)
        refits = partial(self._refits, scenarios)
        found = map_in_batches(refits, numbers, n_jobs=n_jobs, progress=progress, label="Fits")
        table = pd.DataFrame(dict(zip(numbers, found, strict=True)), known.index)
        return self._experiment(scenarios).marked(table.rename_axis(columns="rungs"), self.warnings)

    def summary(self) -> Summary:
        """Show Tables 6 and 7, the ladder, and the implied entry cost."""
        facts = {
            "Entry rate": f"{self._model.entry_rate:,.1f}",
            "Entry cost": f"{self.entry_cost:,.6g}",
        }
        title = "Implied by free entry"
        if self._chain is not None and self.ladder is not None:
            route, _, draws = self._chain
            steps = "first stage, " * (route.demand is not None) + "ladder, entrants and moments"
            title, facts = "The industry", self.ladder._facts() | facts
            facts |= {
                "Market size": f"{self.equilibrium.industry.market_size:,.6g} in the model, "
                f"{route.observed.market_size:,.6g} in the data",
                "Errors": f"{len(draws.errors)} bootstrap draws of the {steps}",
                "Failed draws": str(draws.failed),
            }
        first, second = self.estimates.summary(), build_summary(title, [facts])
        return Summary(f"{first}\n\n{second}", first.html + second.html)

    def _support(self) -> Support:
        if self._chain is not None:
            return Support.of(np.bincount(self._chain[0].observed.sample.firm) * 1.0)
        assert isinstance(self._model, RDModel)
        return Support(len(self._model._first) // self._model.simulations)

    def _experiment(self, scenarios: Scenarios, outcome: Any = None) -> RDExperiment:
        return RDExperiment(
            scenarios=scenarios,
            outcome=outcome,
            benchmark=self.equilibrium,
            estimates=self.estimates,
            samples_posterior=self._inference.draws is not None and self._chain is None,
            model=self._model,
            fixed=self._fixed,
            bounds=self._bounds,
            chain=self._chain,
        )

    def _answers(self, scenarios: Scenarios) -> pd.Series:
        test, changes = self.j_test, self._experiment(scenarios).table(relative=True)["change"]
        fit = {"J p-value": test.pvalue if test else np.nan, "warnings": len(self.warnings)}
        parts = pd.concat({"fit": pd.Series(fit), "parameters": self.params})
        return pd.concat([parts, changes.drop("benchmark", errors="ignore")])

    def _refits(self, scenarios: Scenarios, numbers: Iterable[int]) -> list[pd.Series | float]:
        # Each column counts its fit's warnings, which would otherwise bury those of this fit.
        with collecting():
            return [self._refit(scenarios, number) for number in numbers]

    def _refit(self, scenarios: Scenarios, number: int) -> pd.Series | float:
        assert self._chain is not None
        usual, plan, _ = self._chain
        try:
            if number == len(usual.chain.grid):
                return self._answers(scenarios)
            route, quiet = usual.on_ladder(number), {"n_jobs": 1, "progress": False}
            data = route.sampling(plan.seed)
            problem, _, start = weighted_problem(MSM, route, data, plan, self.params, **quiet)
            fit = problem.fit(start=start, seed=plan.seed, **SEARCH, **quiet)
            own = {"_model": problem.simulate, "_fixed": self._fixed, "_bounds": self._bounds}
            return RDResults.of(fit, **own)._answers(scenarios)
        except EstimationError:
            return np.nan
