"""An estimated game with discrete choices, where markets are alike and where they differ."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.statistics.gmm import ChiSquareTest, NormalTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import uncached
from prodfn.core.types import Array, Axes, Column, Indices
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.results import DiscreteEquilibrium
from prodfn.equilibrium.markov.global_newton import damped_newton
from prodfn.report import plots
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.estimates import Coefficients, shown
from prodfn.report.plots import plot_choice_fit
from prodfn.report.summary import Summary, build_summary
from prodfn.structural.counterfactuals import Experiment, check_changes, counterfactuals
from prodfn.structural.discrete.nfxp_estimate import Maximum
from prodfn.structural.discrete.policy import MarketExperiment, PooledExperiment, Scenarios
from prodfn.structural.discrete.specification import Specification

METHODS = {"epl": "EPL", "npl": "NPL", "two_step": "Two-step", "ml": "ML"}
_ENDS = ("first", "last")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiscreteResults(Coefficients, tag="discrete_results"):
    """The results of `DiscreteProblem.fit` and `EntryProblem.fit`.

    They hold counts of actions by state, and no market's own rows.

    Attributes
    ----------
    method : str
    rounds : int
        The number of logits or probits that the estimator ran, or of steps up the likelihood.
    n_markets : int
    fixed : mapping
        The parameters that were held.
    dropped : mapping
        The number of rows that were left out, by cause.
    history_test : NormalTest or None
        Whether a market's earlier surprises predict its later ones. A large positive statistic
        means that markets differ unseen. Both tests are None after ``se=None``.
    moves_test : ChiSquareTest or None
        Whether the states move as the game says, for the variable that fits worst. It is None if
        no move is random.

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> from prodfn.structural import EntryProblem
    >>> game = EntryGame(fixed_profit=(0.5, 0.2), competition=1.0, entry_cost=2.0)
    >>> data = pakes_mcguire(game).simulate(10, industries=2000)
    >>> results = EntryProblem(data, market="industry", time="period", discount=0.95,
    ...     active=["action_0", "action_1"]).fit()
    >>> table = results.counterfactuals({"no rivalry": {"competition": 0.0}}, draws=20)
    >>> bool(table.loc[("no rivalry", "active firms"), "change"] > 0)
    True
    """

    _exports = ("table", "cov")

    method: str
    rounds: int
    n_markets: int
    fixed: Mapping[Column, float]
    dropped: Mapping[str, int]
    # The parameters, and then any estimated chances of moves.
    _joint: Inference
    _is_singular: bool
    _specification: Specification
    _players: tuple[Column, ...]
    _counts: Array
    _gains: Array
    _starts: Mapping[str, Array]
    _periods: int
    history_test: NormalTest | None = None
    moves_test: ChiSquareTest | None = None
    _estimates_moves: bool = False
    _followed: str = ""
    _errors_note: str = ""

    @property
    def nobs(self) -> int:
        """The number of rows used: markets times periods."""
        return round(self._counts[0].sum())

    @cached_property
    def game(self) -> DiscreteGame:
        """The game at the estimates."""
        if not np.isfinite(self.params).all():
            raise EstimationError("The fit has no estimates. See its warnings.")
        return self._specification.at(self._inference.names, self._joint.values)

    @cached_property
    def equilibrium(self) -> DiscreteEquilibrium:
        """The equilibrium of that game which the markets play."""
        x, solved, _ = damped_newton(self.game, self._gains.ravel())
        if not (solved and self.converged):
            raise EstimationError(
                "The estimates have no equilibrium near the data's choices. Fit with method='epl', "
                "and see its warnings."
            )
        return self.game.equilibrium(x=x)

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the actions, given the states."""
        return float((self._counts * self._choices.logs).sum())

    @property
    def choice_fit(self) -> pd.DataFrame:
        """For each player, action but the first, and state seen: its `rows`, and two shares.

        `data` is how often the action is taken there, and `model` its estimated chance.
        """
        grid, rows = self._specification.tables.grid, self._counts[0].sum(axis=0)
        tables = {
            (player, action): pd.DataFrame(
                {
                    "rows": rows.round().astype(int),
                    "data": self._counts[i, a] / np.maximum(rows, 1e-300),
                    "model": self._chances[i, a],
                },
                grid.index,
            )[rows > 0]
            for i, player in enumerate(self._players)
            for a, action in enumerate(grid.choices.tolist())
            if a
        }
        return pd.concat(tables, names=["player", "action"])

    def counterfactuals(
        self,
        scenarios: Scenarios,
        *,
        outcome: Callable[[DiscreteEquilibrium], pd.Series] | None = None,
        start: str = "first",
        periods: int | None = None,
        relative: bool = False,
        draws: int = 100,
        level: float = 0.9,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Follow the estimated equilibrium to each scenario, and average its outcomes.

        Parameters
        ----------
        scenarios : mapping or callable
            Labels with their changes, as in ``{"no rivalry": {"competition": 0.0}}``. A function
            maps the estimated equilibrium to such a dict, whose values may also be games or
            equilibria. With covariates or types, give changes. A covariate's change is a function
            of its values, as in ``{"richer": {"income": lambda x: 1.1 * x}}``.
        outcome : callable, optional
            Maps an equilibrium to a Series, which takes the place of the usual outcomes and so of
            `start` and `periods`. Where markets differ, it is averaged over them.
        start : {"first", "last"}
            Each market starts from its first or its last state in the data.
        periods : int, optional
            The number of periods to average over; by default as many as the typical market has.
        relative : bool, default False
            Give changes as shares of the benchmark.
        draws : int, default 100
            Draws of the estimates, from the fit's bootstrap or else their normal distribution.
        level : float, default 0.9
            The coverage of the intervals.
        seed, n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        pandas.DataFrame
            For each scenario and each outcome of the game's `by_state`, the `estimate` with its
            `lower` and `upper` limits, and the same for its `change` from the benchmark. If a path
            turns or a scenario has other equilibria, a warning and the table's corner say so.
        """
        check_choice("start", start, tuple(self._starts))
        experiment = self._experiment(
            start,
            scenarios=scenarios,
            outcome=outcome,
            specification=self._specification,
            joint=self._joint,
            names=self._inference.names,
            periods=check_integer("periods", self._periods if periods is None else periods, 1),
        )
        running = relative, draws, level, seed, n_jobs, progress, checkpoint
        return counterfactuals(experiment, self.warnings, *running)

    def summary(self) -> Summary:
        """Show the estimates, the shares of actions in data and model, and any warnings."""
        seen, names = self._counts[0].sum(axis=0), self._inference.names
        held = {"discount": self._specification.game.discount, **self.fixed}
        facts = {
            "Sample": f"{self.nobs:,} rows of {self.n_markets:,} markets",
            "Dropped": ", ".join(f"{why}: {n:,}" for why, n in self.dropped.items()) or "none",
            "States seen": f"{np.count_nonzero(seen):,} of {len(seen):,}",
            "Transitions": "estimated, and in the errors" if self._has_moves else "taken as known",
            "Held": ", ".join(f"{k} = {x:g}" for k, x in held.items() if k not in names) or "none",
            "Log likelihood": f"{self.log_likelihood:,.3f}, after {self.rounds} rounds",
            "Equilibrium": self._followed,
            "History test": str(self.history_test or ""),
            "Moves test": str(self.moves_test or ""),
            "Errors": self._errors_note or self._inference.describe(),
        }
        facts = {name: text for name, text in facts.items() if text}
        if self._is_singular:
            facts["Errors"] += (
                "; those of two steps, since the equilibrium is near a turning or branch point, "
                "where the usual ones are too small"
            )
        fit = self.choice_fit
        shares = fit[["data", "model"]].mul(fit["rows"] / self.nobs, axis=0)
        shares = shares.groupby(level=[0, 1], sort=False).sum()
        shares.index = pd.Index(
            [f"{who} = {what}" for who, what in shares.index], name="Share of rows"
        )
        title = f"{self.method} estimate of {type(self._specification.game).__name__}"
        title += "" if self.converged else ": NOT CONVERGED"
        return build_summary(
            title, [facts, shown(self.table), *self._of_markets(), shares], self.warnings
        )

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each action's frequency in each state against its chance, and return the axes."""
        return plot_choice_fit(self.choice_fit, ax)

    @cached_property
    def _choices(self) -> Any:
        return self._specification.tables.rules.choices(self._gains)

    @property
    def _chances(self) -> Array:
        return self._choices.ccps

    @property
    def _has_moves(self) -> bool:
        return self._estimates_moves or len(self._joint.names) > self._n_params

    def _of_markets(self) -> list[Any]:
        """Return blocks of the summary on how the markets differ."""
        return []

    def _experiment(self, start: str, **common: Any) -> Experiment:
        mass = self._starts[start] / self.n_markets
        return PooledExperiment(**common, benchmark=self.equilibrium, start=mass)

    def _support(self) -> Support:
        return Support(self.n_markets)

    def _facts(self) -> dict[str, float]:
        return {"rows": self.nobs, "markets": self.n_markets, "log likelihood": self.log_likelihood}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarketResults(DiscreteResults, tag="market_results"):
    """The `DiscreteResults` of a fit with `covariates`, `types` or a `hidden` variable.

    Unlike those, they hold each market's label, covariates, first and last state, and the
    probabilities of its types. For a hidden variable, a type is one of its levels.

    Examples
    --------
    >>> import pandas as pd
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> from prodfn.structural import EntryProblem
    >>> poor, rich = (pakes_mcguire(EntryGame(fixed_profit=(x,), entry_cost=1.0))
    ...     .simulate(15, industries=400, start="limit", seed=k) for k, x in enumerate([-1, 1]))
    >>> data = pd.concat([poor, rich.assign(industry=rich["industry"] + 400)], ignore_index=True)
    >>> results = EntryProblem(data, market="industry", time="period", discount=0.95,
    ...     active=["action_0"], types=2).fit()
    >>> results.type_shares.round(1).tolist()
    [0.5, 0.5]
    """

    _log_likelihood: float
    _fitted: Array
    # How many of the joint estimates state the game. The rest give the types' first weights.
    _of_game: int
    _covariates: Array
    _labels: pd.Index
    _types: pd.Index
    # Indexed [first or last row, market, type], and the last by each joint estimate before that.
    _games: Indices
    _states: Indices
    _weights: Array
    _log_weight_slopes: Array

    @classmethod
    def of(
        cls, usual: DiscreteResults, maximum: Maximum, labels: pd.Index, types: pd.Index
    ) -> Self:
        """Add what the maximum says of each market to the usual results."""
        likelihood, trial = maximum.likelihood, maximum.optimum.trial
        histories, ends = likelihood.histories, maximum.markets.ends
        seen = maximum.expected_counts.sum(axis=2, keepdims=True) + 1e-300
        slopes = np.zeros((len(maximum.values), *ends.shape, histories.n_classes))
        if usual._joint.method is not None:
            places = np.delete(np.arange(len(slopes)), np.arange(likelihood.size, maximum.of_game))
            slopes[places] = maximum.slopes.log_weights
        common: dict[str, Any] = uncached(usual) | {"_gains": trial.solved.gains}
        return cls(
            **common,
            _log_likelihood=float(trial.weights.of_actions.sum()),
            _fitted=(seen * trial.solved.choices.ccps).sum(axis=0) / seen.sum(axis=0),
            _of_game=maximum.of_game,
            _covariates=maximum.markets.covariates,
            _labels=labels,
            _types=types,
            _games=histories.games[ends],
            _states=histories.states[ends],
            _weights=trial.weights.smoothed[ends],
            _log_weight_slopes=slopes,
        )

    @property
    def type_probabilities(self) -> pd.DataFrame:
        """The probability of each type in each market's first period, given its whole history."""
        return pd.DataFrame(self._weights[0].copy(), self._labels, self._types)

    @property
    def type_shares(self) -> pd.Series:
        """The share of the markets that is of each type."""
        return self.type_probabilities.mean().rename("share")

    @cached_property
    def game(self) -> DiscreteGame:
        """The game at the estimates, for the first type of a market with the mean covariates."""
        if not np.isfinite(self.params).all():
            raise EstimationError("The fit has no estimates. See its warnings.")
        rows = self._covariates[self._games[0, :, 0] // self._specification.types]
        return self._at(self._joint.values).batch(rows.mean(axis=0, keepdims=True)).member(0)

    @cached_property
    def equilibrium(self) -> DiscreteEquilibrium:
        """The equilibrium, if all markets play one game. Otherwise use `equilibrium_in`."""
        if len(self._gains) > 1:
            raise SpecificationError(
                "These markets play different games. Choose one, as with "
                f"results.equilibrium_in({self._labels.tolist()[0]!r})."
            )
        return self.equilibrium_in(self._labels[0])

    def equilibrium_in(self, market: Any, *, kind: int = 0) -> DiscreteEquilibrium:
        """Return the estimated equilibrium of one market.

        Parameters
        ----------
        market : label
            The market, as in the index of `type_probabilities`.
        kind : int, default 0
            The type that it is taken to have, in an entry game with `types`.

        Returns
        -------
        DiscreteEquilibrium
        """
        check_choice("kind", kind, tuple(range(self._specification.types)))
        if market not in self._labels:
            raise SpecificationError(f"The fit has no market {market!r}.")
        if not self.converged:
            raise EstimationError("The fit has no estimates. See its warnings.")
        i = int(self._games[0, self._labels.get_loc(market), kind])
        game = self._at(self._joint.values).batch(self._covariates).member(i)
        return game.equilibrium(x=self._gains[i].ravel())

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the actions, given the states that are seen."""
        return self._log_likelihood

    @property
    def _chances(self) -> Array:
        return self._fitted

    @property
    def _has_moves(self) -> bool:
        return self._estimates_moves or self._of_game > self._n_params

    def _at(self, values: Array) -> Specification:
        return self._specification.with_values(self._inference.names, values[: self._of_game])

    def _mass(self, end: int, values: Array) -> Array:
        """Return the share of markets in each game and state. It moves with the estimates."""
        shift = np.tensordot(values - self._joint.values, self._log_weight_slopes[:, end], 1)
        weights = scipy.special.softmax(np.log(self._weights[end] + 1e-300) + shift, axis=1)
        mass = np.zeros((len(self._gains), self._gains.shape[-1]))
        np.add.at(mass, (self._games[end], self._states[end]), weights / len(weights))
        return mass

    def _support(self) -> Support:
        values = pd.DataFrame(self._covariates[self._games[0, :, 0] // self._specification.types])
        unusual = [len(values) - int(x.value_counts().max()) for _, x in values.items()]
        columns = zip(self._specification.covariates, unusual, strict=True)
        return Support(self.n_markets, by_column=dict(columns))

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        kept = rule.allows_each(self.params.index, self._support())
        return type(self).__name__, {"table": self.table[kept], "cov": self.cov.loc[kept, kept]}

    def _of_markets(self) -> list[Any]:
        if len(self._types) == 1:
            return []
        is_sure = self._weights[0] > 0.9
        return [self.type_shares.to_frame().assign(**{"over 90% sure": is_sure.mean(axis=0)})]

    def _experiment(self, start: str, **common: Any) -> Experiment:
        if not self.converged:
            raise EstimationError("The fit has no estimates. See its warnings.")
        example = "{'no rivalry': {'competition': 0.0}}"
        check_changes(common["scenarios"], example, "Where markets differ, ")
        return MarketExperiment(
            **common,
            of_game=self._of_game,
            covariates=self._covariates,
            gains=self._gains,
            mass=partial(self._mass, _ENDS.index(start)),
        )
