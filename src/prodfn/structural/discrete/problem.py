"""Estimate any discrete game from a panel of markets, or pose its moments for MSM."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    MOST_STARTS,
    as_columns,
    check_choice,
    check_integer,
    named_numbers,
    suggestion,
)
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError, count, warn
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tabulation import tables_of
from prodfn.equilibrium.markov.global_newton import damped_newton
from prodfn.equilibrium.markov.iteration import any_equilibrium
from prodfn.structural.discrete import nfxp, specification_tests
from prodfn.structural.discrete.inference import ClusterCounts, GameEstimate
from prodfn.structural.discrete.markets import (
    ImpossibleMoveWarning,
    Markets,
    check_possible,
    read_markets,
)
from prodfn.structural.discrete.nfxp import FullLikelihood, Optimum, SolvedTrial
from prodfn.structural.discrete.nfxp_estimate import Maximum, highest, refined
from prodfn.structural.discrete.pseudo_estimate import PseudoEstimate
from prodfn.structural.discrete.pseudo_likelihood import LinearGame, NotLinear, first_gains
from prodfn.structural.discrete.results import METHODS, DiscreteResults, MarketResults
from prodfn.structural.discrete.specification import GameFamily, Specification
from prodfn.structural.discrete.specification_tests import SpecificationTests

# With more distinct markets, the long part of the climb is made with rounded covariates.
_MANY_GAMES = 100
_RESHAPE = (
    "The data need one row for each market and period, with a column for each player. If they have "
    "a row for each player, reshape them, as by data.pivot(index=[market, time, *states], "
    "columns=player, values=action).add_prefix('action_').reset_index()."
)


def moment_problem(
    specification: Specification, observed: ClusterCounts, players: Sequence[Column], bounds: Any
) -> dict[str, Any]:
    """Match how often each action is taken, alone and times each state variable's rank."""
    grid, rules, size = observed.grid, observed.game.rules, observed.actions.shape[0]
    counts = observed.counts()
    seen, gains = counts[0, 0].sum(axis=0), first_gains(rules, grid, counts)
    ranks = zip(grid.levels, np.indices(grid.shape).reshape(-1, grid.size), strict=True)
    terms = {"": np.ones(grid.size)} | {f" × {name}": rank for name, rank in ranks}
    weights = {}
    for i, a in np.ndindex(len(players), len(grid.choices) - 1):
        for label, term in terms.items():
            cells = np.zeros(rules.infeasible.shape)
            cells[i, a + 1] = term / seen.sum()
            if (cells * counts[0]).any():
                weights[f"{players[i]} = {grid.choices[a + 1]}{label}"] = cells
    names, stacked = list(weights), np.array(list(weights.values()))
    # The model is given the data's states, so only the actions in them are random.
    residuals = stacked - (stacked * rules.choices(gains).ccps).sum(axis=2, keepdims=True)
    by_market = observed.actions @ residuals.reshape(len(names), -1).T
    return {
        "simulate": _ExpectedChoices(specification, gains.ravel(), names, stacked * seen),
        "moments": pd.Series((stacked * counts).sum(axis=(1, 2, 3)), names),
        "moments_cov": pd.DataFrame(by_market, columns=names).cov() * size,
        "bounds": bounds,
        "simulations": math.inf,
    }


@dataclass(frozen=True, eq=False)
class _ExpectedChoices(Stored, tag="discrete_simulator"):
    """The simulator: weighted sums of the choice probabilities, in the equilibrium near `start`."""

    specification: Specification
    start: Array
    names: list[str]
    weights: Array

    def __call__(self, params: Mapping[Any, float], _: Any) -> pd.Series:
        game = self.specification.changed(self.specification.game, dict(params))
        found, solved, _ = damped_newton(game, self.start, most=30)
        if (x := found if solved else any_equilibrium(game, self.start)) is None:
            raise EstimationError("No equilibrium is reached from the data's choices")
        chances = tables_of(game).play(x).ccps
        return pd.Series((self.weights * chances).sum(axis=(1, 2, 3)), self.names)


class DiscreteProblem(Stored, tag="discrete_problem"):
    """Estimate a `DiscreteGame` from a panel of markets that play one equilibrium.

    Parameters
    ----------
    data : pandas.DataFrame or Panel
        One row for each market and period. A `Panel` has the markets as its firms.
    game : DiscreteGame
        The game, at its parameters.
    actions : list of column names
        What each player did, in the game's order.
    parameters : list of str
        The game's fields to estimate. The full likelihood starts from their values in `game`.
    states : mapping, optional
        The column of each state variable, if it has another name, or a `Lag` such as
        ``{"last": pf.Lag("action")}``.
    fixed : mapping, optional
        Parameters to hold at these values.
    covariates : list of column names, optional
        Fields of the game that take each market's own value, from the columns of those names. Each
        must be constant in a market.
    hidden : str, optional
        A state variable that the players see and the data lack. It may last, or move.
    market, time, step, waves : optional
        As `firm`, `time`, `step` and `waves` in `Panel`.

    References
    ----------
    Rust (1987); Hotz and Miller (1993); Aguirregabiria and Mira (2007); Dearing and Blevins (2025).

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> from prodfn.structural import DiscreteProblem
    >>> game = EntryGame(fixed_profit=(0.5, 0.2), competition=1.0, entry_cost=2.0)
    >>> data = pakes_mcguire(game).simulate(10, industries=2000)
    >>> problem = DiscreteProblem(data, game, market="industry", time="period",
    ...     actions=["action_0", "action_1"], parameters=["competition", "entry_cost"])
    >>> problem.fit().params.round(1).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        data: Any,
        game: DiscreteGame,
        *,
        actions: Columns,
        parameters: Columns,
        states: Mapping[Any, Any] | None = None,
        fixed: Mapping[Column, float] | None = None,
        covariates: Columns = None,
        hidden: Any = None,
        market: Columns = None,
        time: Column = None,
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        if not isinstance(game, DiscreteGame):
            raise SpecificationError(f"game must be a DiscreteGame, not {game!r}.")
        self.panel = market_panel(data, market, time, step, waves)
        self.actions, grid = as_columns(actions), tables_of(game).grid
        if not len(set(self.actions)) == len(self.actions) == grid.players:
            raise SpecificationError(
                f"actions must name a column for each of {count(grid.players, 'player')}, not "
                f"{actions!r}. {_RESHAPE}"
            )
        given = dict(states or {}) | ({} if hidden is None else {hidden: None})
        for name in given.keys() - grid.levels.keys():
            raise SpecificationError(
                f"The game has no state variable {name!r}. {suggestion(name, list(grid.levels))}"
            )
        self.fixed = named_numbers("fixed", {} if fixed is None else fixed)
        self.covariates, self.hidden = tuple(dict.fromkeys(as_columns(covariates))), hidden
        self._parameters = list(dict.fromkeys(as_columns(parameters)))
        sources = {name: given.get(name, name) for name in grid.levels}
        self._markets = read_markets(
            self.panel, grid, self.actions, sources, self.covariates, hidden
        )
        self._specification = self._specify(game).with_changes(self.fixed)
        if not self.names:
            raise SpecificationError("No parameter is left to estimate.")
        _ = self._data_warnings  # so that an impossible action is refused here

    @property
    def names(self) -> list[Column]:
        """The parameters to estimate."""
        every = [*self._parameters, *self._specification.shift_names]
        return [name for name in every if name not in self.fixed]

    def fit(
        self,
        method: str = "epl",
        *,
        se: str | None = "auto",
        cluster: Column = None,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        starts: int | None = None,
    ) -> DiscreteResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"epl", "ml", "npl", "two_step"}
            EPL reaches maximum likelihood without solving the game, if payoffs are linear in the
            parameters. "ml" solves the game at each trial, and estimates any parameter: of payoffs,
            of moves, or the discount factor. With covariates, types or a hidden variable, "epl"
            means "ml". The last two methods warn where they cannot be trusted.
        se : {"auto", "analytic", "bootstrap", "outer_product", None}
            "auto" is analytic, and clusters by market. "outer_product" takes the rows to be
            independent, as Rust (1987) does, or the markets if something is unseen. None also skips
            the tests of the model.
        cluster : column name, optional
            A column in which whole markets nest, such as a region.
        reps, seed, n_jobs, progress, checkpoint
            For the bootstrap, as in `Estimator.fit`.
        starts : int, optional
            The number of starts for "ml". By default one, or four if something is unseen.

        Returns
        -------
        DiscreteResults
            A `MarketResults`, where markets differ.
        """
        method, is_outer = self._checked(method, se, cluster), se == "outer_product"
        kind = "analytic" if is_outer else se
        options = InferenceOptions(kind, cluster, reps, seed, n_jobs, progress, checkpoint)
        warn(*self._data_warnings)
        clusters = self._markets.clusters(self.panel, options.cluster)
        if by_row := is_outer and len(self._types) == 1:
            clusters = np.arange(len(clusters))
        options.check_clusters(clusters.max() + 1, self.panel.firm, "market")
        thin = []
        if se is not None and self.covariates:
            thin = [
                *specification_tests.thin_covariates(
                    self._markets, self.covariates, self.names, clusters
                )
            ]

        with np.errstate(all="ignore"):
            estimate: GameEstimate
            if method == "ml":
                estimate = self._maximum(clusters, starts, progress, is_outer)
                estimate.check_identified()
            else:
                estimate = self._pseudo_estimate(clusters, method, is_outer)
            joint, ending = estimate.inference(options), estimate.ending
            has_errors, size = joint.method is not None, len(self.names)
            tests = self._tests(estimate, by_row) if has_errors else SpecificationTests()
            doubts = [*estimate.warnings(has_errors)]
            if isinstance(estimate, Maximum):
                doubts += self._doubts_on_types(estimate, joint)

        draws = None if joint.draws is None else joint.draws[:, :size]
        covariance, unit = joint.covariance[:size, :size], options.unit("market")
        inference = Inference(
            self.names, joint.values[:size], covariance, joint.method, draws, unit
        )
        has_odd_moves = any(isinstance(x, ImpossibleMoveWarning) for x in self._data_warnings)
        warnings = (
            *doubts,
            *thin,
            *tests.warnings(*self._remedies(), has_odd_moves),
            *inference.bootstrap_warnings(size),
            *(options.warnings(np.bincount(clusters), "market") if has_errors else ()),
        )
        warn(*warnings)
        note = f"outer product of the {'rows' if by_row else 'markets'}' scores"
        results = DiscreteResults(
            converged=ending.converged,
            warnings=(*self.panel.warnings, *self._data_warnings, *warnings),
            method=METHODS[method],
            rounds=ending.steps,
            n_markets=int(self._markets.market.max()) + 1,
            fixed=dict(self.fixed),
            dropped=dict(self._markets.dropped),
            history_test=tests.history,
            moves_test=tests.moves,
            _inference=inference,
            _n_params=size,
            _joint=joint,
            _is_singular=has_errors and estimate.is_singular,
            _errors_note=note if is_outer and has_errors else "",
            _specification=self._specification,
            _players=self.actions,
            _counts=ending.counts,
            _gains=ending.gains,
            _estimates_moves=ending.estimates_moves,
            _followed=ending.followed,
            _starts=self._end_states(),
            _periods=math.ceil(np.median(np.bincount(self._markets.market))),
        )
        if isinstance(estimate, Maximum) and self._is_varied:
            return MarketResults.of(results, estimate, self._market_labels(), self._types)
        return results

    def moment_problem(self, bounds: Mapping[Column, tuple[float, float]]) -> dict[str, Any]:
        """Pose the same estimation for `MSM` or `Laplace`, which solve the game at each trial.

        The moments are how often each player takes each action, alone and times each state
        variable. The equilibrium is the one that Newton's method reaches from the data's choices.
        Transitions count as known.

        Parameters
        ----------
        bounds : mapping
            (low, high) for each parameter. Payoffs need not be linear in these.

        Returns
        -------
        dict
            Arguments, as in ``MSM(**problem.moment_problem(bounds))``.
        """
        if self._is_varied:
            raise SpecificationError("These moments take all markets to be alike. Use fit().")
        warn(*self._data_warnings)
        observed = self._cluster_counts(self._markets.market)
        return moment_problem(self._specification, observed, self.actions, bounds)

    @cached_property
    def _linear(self) -> tuple[LinearGame, str]:
        """The game with a column of payoffs for each parameter, or why only "ml" can fit it."""
        rooms = np.array([*map(self._value_and_step, self._pooled_names)]).reshape(-1, 2)
        game_at = partial(self._specification.at, self._pooled_names)
        try:
            return LinearGame.read(game_at, self._pooled_names, *rooms.T), ""
        except NotLinear as error:
            refusal = str(error)
        except SpecificationError as error:
            refusal = (
                "This method needs payoffs that are linear in the parameters, but a large step "
                f"in one makes the game invalid ({error}) Use fit(method='ml')."
            )
        own = self._specification.tables
        return LinearGame(own.rules, own.payoffs), refusal

    @property
    def _game(self) -> LinearGame:
        return self._linear[0]

    @property
    def _why_not_linear(self) -> str:
        return self._linear[1]

    @cached_property
    def _data_warnings(self) -> tuple[ProdfnWarning, ...]:
        return (
            *self._markets.warnings,
            *check_possible(self._markets, self._game.rules, self.panel.index, self.actions),
            *specification_tests.idle_players(self._markets, self.actions),
        )

    @property
    def _pooled_names(self) -> list[Column]:
        """The parameters of a game that all markets share."""
        return [name for name in self._parameters if name not in self.fixed]

    @property
    def _types(self) -> pd.Index:
        """The labels of what is unseen: the types, or the hidden variable's levels."""
        if self.hidden is None:
            return pd.RangeIndex(self._specification.types, name="type")
        return pd.Index(self._specification.tables.grid.levels[self.hidden], name=self.hidden)

    @property
    def _is_varied(self) -> bool:
        return bool(self.covariates) or len(self._types) > 1

    def _specify(self, game: DiscreteGame) -> Specification:
        """Return the game of a market with the mean covariates."""
        for name in self.covariates:
            if name not in game.parameters or name in (*self._parameters, *self.fixed):
                raise SpecificationError(
                    f"Covariate {name!r} must be a field of the game that is neither estimated nor "
                    f"fixed. {suggestion(name, list(game.parameters))}"
                )
        means = self._markets.covariates[self._markets.group].mean(axis=0).tolist()
        at_means = game.replace(**dict(zip(map(str, self.covariates), means, strict=True)))
        return Specification(at_means, (), self.covariates)

    def _remedies(self) -> tuple[str, str]:
        """Say what to do about markets that differ unseen, and about moves that do not fit."""
        unseen = (
            "Name what sets markets apart in covariates=. If the data lack it, give the game a "
            "state variable that shifts payoffs and never moves, and name it in hidden=."
        )
        return unseen, "Correct them, or add their parameters to `parameters` and use method='ml'."

    def _checked(self, method: str, se: str | None, cluster: Column) -> str:
        """Return the method that will run."""
        check_choice("method", method, tuple(METHODS))
        check_choice("se", se, ("auto", "analytic", "bootstrap", "outer_product", None))
        is_efficient = method in ("epl", "ml")
        if se == "outer_product" and (cluster is not None or not is_efficient):
            raise SpecificationError(
                "se='outer_product' is for method='epl' or 'ml', and has no clusters."
            )
        if self._is_varied and not is_efficient:
            raise SpecificationError(
                f"method={method!r} takes all markets to be alike. With covariates, types or a "
                "hidden variable, use method='ml'."
            )
        if self._why_not_linear and method != "ml" and not self._is_varied:
            raise SpecificationError(self._why_not_linear)
        return "ml" if self._is_varied else method

    def _pseudo_estimate(
        self, clusters: Indices, method: str = "epl", by_outer_product: bool = False
    ) -> PseudoEstimate:
        return PseudoEstimate(
            markets=self._markets,
            clusters=clusters,
            observed=self._cluster_counts(clusters),
            by_outer_product=by_outer_product,
            names=self._pooled_names,
            method=method,
        )

    def _maximum(
        self, clusters: Indices, starts: int | None, progress: bool, by_outer_product: bool = False
    ) -> Maximum:
        """Climb the full likelihood from each start."""
        observed, markets = self._cluster_counts(clusters), self._markets
        gains = first_gains(self._game.rules, observed.grid, markets.spread(observed.counts()))
        usual = 4 if len(self._types) > 1 else 1
        number = usual if starts is None else check_integer("starts", starts, 1, MOST_STARTS)

        def likelihood_of(some: Markets) -> FullLikelihood:
            chances = observed.chances.ravel()
            return FullLikelihood.of(
                GameFamily(self._specification, self.names, some.covariates, chances), some
            )

        def search(among: FullLikelihood) -> tuple[Optimum, list[Optimum]]:
            return highest(among, self._trials(among, gains, number), gains, progress)

        likelihood, found = likelihood_of(markets), None
        if len(markets.covariates) > _MANY_GAMES:
            rough, cells = markets.rounded()
            found = refined(likelihood, *search(likelihood_of(rough)), cells, progress)
        best, others = found or search(likelihood)
        return Maximum(
            markets=markets,
            clusters=clusters,
            observed=observed,
            by_outer_product=by_outer_product,
            likelihood=likelihood,
            optimum=self._ordered(likelihood, best),
            others=others,
        )

    def _trials(
        self, likelihood: FullLikelihood, gains: Array, number: int
    ) -> list[SolvedTrial | None]:
        """Return the starts: the game's own values, others around them, and EPL's if it applies."""
        own = nfxp.with_even_weights(likelihood, likelihood.family.own_values)
        trials = [first := likelihood.from_afar(own, gains)]
        trials += nfxp.scattered(likelihood, first, number - 1) if first else ()
        if not (self._why_not_linear or self._is_varied):
            fit = self._pseudo_estimate(self._markets.market).efficient
            trials += [likelihood.at(fit.params[0], fit.gains)] if fit.converged[0] else []
        return trials

    def _ordered(self, likelihood: FullLikelihood, optimum: Optimum) -> Optimum:
        """Put any types in order."""
        return optimum

    def _doubts_on_types(self, maximum: Maximum, joint: Inference) -> Iterable[ProdfnWarning]:
        return ()

    def _tests(self, estimate: GameEstimate, by_row: bool) -> SpecificationTests:
        """Test the model. The history test clusters by market, even where the errors do not."""
        if by_row:
            market = self._markets.market
            estimate = replace(estimate, clusters=market, observed=self._cluster_counts(market))
        return estimate.tests()

    def _market_labels(self) -> pd.Index:
        first, columns = self._markets.rows[self._markets.ends[0]], self.panel.firm_columns
        ids = pd.DataFrame({name: self.panel.column(name).iloc[first].array for name in columns})
        return ids.set_index(list(ids)).index

    def _transition_counts(self, clusters: Indices) -> Any:
        """Return `ClusterCounts.moves`."""
        return None

    def _value_and_step(self, name: Column) -> tuple[float, float]:
        """Return a valid value of a parameter, and a step from it that stays valid."""
        game = self._specification.game
        if name in self._specification.firms:
            return 0.0, 1.0
        if name not in game.parameters:
            raise SpecificationError(
                f"The game has no parameter {name!r}. {suggestion(name, list(game.parameters))}"
            )
        value = named_numbers("game", {name: getattr(game, str(name))})[name]
        low, high = game.closed_range(str(name))
        if high - value >= value - low:
            return value, min(1.0, (high - value) / 2)
        return value, -min(1.0, (value - low) / 2)

    def _cluster_counts(self, clusters: Indices) -> ClusterCounts:
        actions = self._markets.counts(clusters, self._game.rules.infeasible.shape)
        return ClusterCounts(
            self._game, self._specification.tables.grid, actions, self._transition_counts(clusters)
        )

    def _end_states(self) -> dict[str, Array]:
        """Return how many markets begin and end in each state."""
        markets, size = self._markets, self._game.rules.infeasible.shape[-1]
        ends = zip(("first", "last"), markets.ends, strict=True)
        return {name: np.bincount(markets.states[rows], minlength=size) for name, rows in ends}


def market_panel(data: Any, market: Columns, time: Column, step: int | None, waves: Any) -> Panel:
    """Return a panel as it is, or read a frame of markets, in which zeros are no padding."""
    if not isinstance(data, Panel):
        return _MarketPanel(data, firm=market, time=time, step=step, waves=waves)
    if any(given is not None for given in (market, time, step, waves)):
        raise SpecificationError(
            "A Panel has its own market, time, step and waves: leave them out."
        )
    return data


class _MarketPanel(Panel, tag="market_panel"):
    """Keeps a period in which no firm is active anywhere."""

    _drops_empty_periods = False
    _remedy_for_duplicates = _RESHAPE
