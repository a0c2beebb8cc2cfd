"""An estimated ladder game."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.equilibrium.ladder.results import LadderEquilibrium
from prodfn.report.disclosure import Support
from prodfn.report.estimates import Coefficients, shown
from prodfn.report.summary import Summary, build_summary
from prodfn.structural.counterfactuals import (
    BENCHMARK,
    Experiment,
    check_changes,
    counterfactuals,
    game_numbers,
    refuse_unread,
    tabulated,
)
from prodfn.structural.ladder.observed import solved
from prodfn.structural.results import MomentResults

METHODS = {
    "forward": "Forward simulation",
    "moments": "Simulated moments",
    "laplace": "Laplace-type",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LadderResults(Coefficients, tag="ladder_results"):
    """The results of `LadderProblem.fit`. They hold no firm's own rows.

    Attributes
    ----------
    method : str
    nobs, n_industries : int
        The numbers of firms' rows, and of industries.
    moment_results : MomentResults or None
        For the methods that solve the game: the fit of each moment, the J test and any draws.

    Examples
    --------
    >>> from prodfn.equilibrium import LadderGame, pakes_mcguire
    >>> from prodfn.structural import LadderProblem
    >>> game = LadderGame(rungs=8, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10)
    >>> data = pakes_mcguire(game).simulate(30, industries=300, start="limit")
    >>> results = LadderProblem(data, game, parameters="investment_cost").fit(reps=20)
    >>> table = results.counterfactuals({"cartel": {"cartel": True}}, draws=5)
    >>> bool(table.loc[("cartel", "consumer surplus"), "change"] < 0)
    True
    """

    _exports = ("table", "cov")

    method: str
    nobs: int
    n_industries: int
    moment_results: MomentResults | None
    _game: LadderGame
    _sample: Mapping[str, str]
    _clusters: str = "industry"

    @cached_property
    def game(self) -> LadderGame:
        """The game at the estimates."""
        if not np.isfinite(self.params).all():
            raise EstimationError("The fit has no estimates. See its warnings.")
        return self._game.replace(**self.params)

    @cached_property
    def equilibrium(self) -> LadderEquilibrium:
        """The equilibrium that Pakes-McGuire finds in that game."""
        return solved(self.game)

    def counterfactuals(
        self,
        scenarios: Mapping[Any, Mapping[str, Any]],
        *,
        outcome: Callable[[LadderEquilibrium], pd.Series] | None = None,
        relative: bool = False,
        draws: int = 100,
        level: float = 0.9,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Solve each scenario at the estimates, and at draws of them.

        Parameters
        ----------
        scenarios : mapping
            Labels with their changes, as in ``{"cartel": {"cartel": True}}``. It may be empty.
        outcome : callable, optional
            Maps an equilibrium to a Series; by default its long-run `statistics`. For a merger,
            use ``lambda found: found.merger((7, 5, 4), (5, 4))["change"]``.
        relative, draws, level, seed, n_jobs, progress, checkpoint
            As in `DiscreteResults.counterfactuals`.

        Returns
        -------
        pandas.DataFrame
            For each scenario and outcome, the `estimate` with its `lower` and `upper` limits, and
            the same for its `change` from the benchmark.
        """
        check_changes(scenarios, "{'cartel': {'cartel': True}}")
        experiment = _LadderExperiment(
            scenarios=scenarios,
            outcome=outcome or LadderEquilibrium.statistics,
            game=self.game,
            x=self.equilibrium.x,
            inference=self._inference,
        )
        running = relative, draws, level, seed, n_jobs, progress, checkpoint
        return counterfactuals(experiment, self.warnings, *running)

    def summary(self) -> Summary:
        """Show the sample, the estimates, the fit of any moments, and any warnings."""
        facts, moments = {**self._sample, "Errors": self._inference.describe()}, self.moment_results
        if moments is not None:
            facts["Errors"] = f"from the moments' covariance, clustered by {self._clusters}"
            facts |= {"J test": str(moments.j_test)} if moments.j_test else {}
        blocks = [facts, shown(self.table), *([] if moments is None else [moments.moment_fit])]
        title = f"{self.method} estimate of {type(self._game).__name__}"
        return build_summary(
            title + ("" if self.converged else ": NOT CONVERGED"), blocks, self.warnings
        )

    def _support(self) -> Support:
        return Support(self.n_industries)

    def _facts(self) -> dict[str, float]:
        return {"rows": self.nobs, "industries": self.n_industries}


@dataclass(frozen=True, eq=False, kw_only=True)
class _LadderExperiment(Experiment):
    outcome: Callable[[Any], Any]
    game: LadderGame
    x: Array
    inference: Inference

    @cached_property
    def starts(self) -> dict[Any, Array]:
        """Each scenario's equilibrium at the estimates, from which its draws start."""
        game, x = self.game, self.x
        games = {label: game.replace(**changes) for label, changes in self.scenarios.items()}
        for label, each in games.items():
            refuse_unread(label, game, each, partial(game_numbers, x, self.outcome))
        return {label: solved(each, x).x for label, each in ({BENCHMARK: game} | games).items()}

    def draws(self, number: int, seed: int) -> list[Array]:
        return self.inference.sample(number, seed)

    def outcomes(self, draw: Any = None) -> tuple[pd.DataFrame, pd.Series]:
        values = self.inference.values if draw is None else draw
        estimates = dict(zip(map(str, self.inference.names), values.tolist(), strict=True))
        game, changes = self.game.replace(**estimates), {BENCHMARK: {}, **self.scenarios}
        equilibria = {x: solved(game.replace(**changes[x]), self.starts[x]) for x in changes}
        table = tabulated(equilibria, self.outcome)
        return table, table[BENCHMARK]
