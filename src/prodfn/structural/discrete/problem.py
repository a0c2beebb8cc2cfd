"""Estimate any discrete game whose payoffs are linear in the parameters."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from prodfn.core.arguments import as_columns, check_choice, named_numbers, suggestion
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import resample
from prodfn.core.errors import ProdfnWarning, SpecificationError, count, warn
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.equilibrium.discrete import play
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.estimators.inference import ErrorOptions
from prodfn.structural.discrete import checks, likelihood
from prodfn.structural.discrete.likelihood import Fit
from prodfn.structural.discrete.linear import LinearGame
from prodfn.structural.discrete.markets import check_possible, read_markets
from prodfn.structural.discrete.moments import moment_problem
from prodfn.structural.discrete.results import METHODS, DiscreteResults
from prodfn.structural.discrete.sampling import ClusterCounts
from prodfn.structural.discrete.singular import is_near_singular
from prodfn.structural.discrete.specification import Specification


class DiscreteProblem:
    """Estimate the payoffs of a `DiscreteGame` from a panel of markets that play one equilibrium.

    The payoffs must be linear in the parameters. The discount factor and the transitions are the
    game's own, and count as known.

    Parameters
    ----------
    data : pandas.DataFrame or Panel
        One row for each market and period. A `Panel` has the markets as its firms.
    game : DiscreteGame
        The game, at its parameters.
    actions : list of column names
        What each player did, in the game's order.
    parameters : list of str
        The game's fields to estimate. Their values in `game` play no part.
    states : mapping, optional
        The column of each state variable, if it has another name, or a `Lag` such as
        ``{"last": pf.Lag("action")}``.
    fixed : mapping, optional
        Parameters to hold at these values.
    market, time, step, waves : optional
        As `firm`, `time`, `step` and `waves` in `Panel`.

    References
    ----------
    Hotz and Miller (1993); Aguirregabiria and Mira (2007); Dearing and Blevins (2025).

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
        market: Columns = None,
        time: Column = None,
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        if not isinstance(game, DiscreteGame):
            raise SpecificationError(f"game must be a DiscreteGame, not {game!r}.")
        self.panel = market_panel(data, market, time, step, waves)
        self.actions, grid = as_columns(actions), game._grid
        if not len(set(self.actions)) == len(self.actions) == grid.players:
            raise SpecificationError(
                f"actions must name a column for each of {count(grid.players, 'player')}, not "
                f"{actions!r}."
            )
        for name in (given := dict(states or {})).keys() - grid.levels.keys():
            raise SpecificationError(
                f"The game has no state variable {name!r}. {suggestion(name, list(grid.levels))}"
            )
        self.fixed = named_numbers("fixed", {} if fixed is None else fixed)
        self.names = [n for n in dict.fromkeys(as_columns(parameters)) if n not in self.fixed]
        if not self.names:
            raise SpecificationError("No parameter is left to estimate.")
        firms = self._firms()
        self._specification = Specification(
            Specification(game, firms).changed(game, self.fixed), firms
        )
        sources = {name: given.get(name, name) for name in grid.levels}
        self._markets = read_markets(self.panel, grid, self.actions, sources)
        game_at = partial(self._specification.at, self.names)
        self._game = LinearGame.read(
            game_at, self.names, *np.array([*map(self._room, self.names)]).T
        )
        _ = self._data_warnings  # so that an impossible action is refused here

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
    ) -> DiscreteResults:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"epl", "npl", "two_step"}
            EPL reaches maximum likelihood, whether or not the equilibrium is stable. The others
            warn where they cannot be trusted.
        se : {"auto", "analytic", "bootstrap", None}
            "auto" is analytic. Errors cluster by market.
        cluster : column name, optional
            A column in which whole markets nest, such as a region.
        reps, seed, n_jobs, progress, checkpoint
            For the bootstrap, as in `Estimator.fit`.

        Returns
        -------
        DiscreteResults
        """
        check_choice("method", method, tuple(METHODS))
        options = ErrorOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint)
        warn(*self._data_warnings)
        clusters = self._markets.clusters(self.panel, options.cluster)
        options.check_clusters(clusters.max() + 1, self.panel.firm, "market")
        observed = self._cluster_counts(clusters)
        counts = observed.counts()
        with np.errstate(all="ignore"):
            first = likelihood.first_gains(self._game.rules, observed.grid, counts)
            checks.check_identified(self._game, counts, first, self.names)
            fit, warnings = self._estimate(method, observed, counts, first)
            joint, is_singular = self._errors(method, observed, fit, first, options)
        size, unit = len(self.names), options.unit("market")
        draws = None if joint.draws is None else joint.draws[:, :size]
        covariance = joint.covariance[:size, :size]
        inference = Inference(self.names, fit.params[0], covariance, joint.method, draws, unit)
        found = (
            *warnings,
            *inference.bootstrap_warnings(size),
            *(options.warnings(np.bincount(clusters), "market") if joint.method else ()),
        )
        warn(*found)
        return DiscreteResults(
            converged=bool(fit.converged[0]),
            warnings=(*self.panel.warnings, *self._data_warnings, *found),
            method=METHODS[method],
            rounds=fit.rounds,
            n_markets=int(self._markets.market.max()) + 1,
            fixed=dict(self.fixed),
            dropped=dict(self._markets.dropped),
            _inference=inference,
            _n_params=size,
            _joint=joint,
            _is_singular=is_singular,
            _specification=self._specification,
            _players=self.actions,
            _counts=counts[0],
            _gains=fit.gains[0],
            **self._starts(),
        )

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
        warn(*self._data_warnings)
        observed = self._cluster_counts(self._markets.market)
        return moment_problem(self._specification, observed, self.actions, bounds)

    @cached_property
    def _data_warnings(self) -> tuple[ProdfnWarning, ...]:
        return (
            *self._markets.warnings,
            *check_possible(self._markets, self._game.rules, self.panel.index, self.actions),
            *checks.idle_players(self._markets, self.actions),
        )

    def _firms(self) -> tuple[Column, ...]:
        """Return the names that stand for an entry game's fixed profits."""
        return ()

    def _moves(self, clusters: Indices) -> Any:
        """Return `ClusterCounts.moves`."""
        return None

    def _room(self, name: Column) -> tuple[float, float]:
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
        return value, min(1.0, (high - value) / 2) if high - value >= value - low else -min(
            1.0, (value - low) / 2
        )

    def _cluster_counts(self, clusters: Indices) -> ClusterCounts:
        actions = self._markets.counts(clusters, self._game.rules.bars.shape)
        return ClusterCounts(
            self._game, self._specification.game._grid, actions, self._moves(clusters)
        )

    def _estimate(
        self, method: str, observed: ClusterCounts, counts: Array, first: Array
    ) -> tuple[Fit, list[ProdfnWarning]]:
        start = likelihood.two_step(self._game, counts, first)
        run = partial(likelihood.repeat, game=self._game, counts=counts, params=start.params)
        if not start.converged[0]:
            return start, [checks.not_converged("two_step", start, self.names)]
        # EPL starts at the data's own choices, so it finds their equilibrium even if it repels.
        efficient = run("epl", gains=first, tolerance=likelihood.TOLERANCE)
        fit = efficient if method == "epl" else start
        if method == "npl":
            fit = run("npl", gains=start.gains, tolerance=likelihood.TOLERANCE)
        if not fit.converged[0]:
            return fit, [checks.not_converged(method, fit, self.names)]
        if method == "epl":
            return fit, []
        errors = np.full(len(self.names), np.nan)
        if method == "two_step" and efficient.converged[0]:
            errors = np.sqrt(observed.covariance("epl", efficient, first).diagonal())[: len(errors)]
        return fit, [*checks.against_epl(method, self._game, counts, fit, efficient, errors)]

    def _errors(
        self, method: str, observed: ClusterCounts, fit: Fit, first: Array, options: ErrorOptions
    ) -> tuple[Inference, bool]:
        """Return inference for the parameters and then any estimated chances of moves.

        Say too whether it is that of two steps, because the equilibrium is nearly singular.
        """
        values = np.append(fit.params[0], observed.chances)
        names: list[Column] = list(range(len(values)))
        if options.se is None or not fit.converged[0]:
            return Inference.without_errors(names, values), False
        is_singular, shift = False, np.zeros(len(values))
        if options.se != "bootstrap" or method != "two_step":
            covariance = observed.covariance(method, fit, first)
        if method != "two_step" and fit.gains.size <= play.MOST_DENSE:
            safe = observed.covariance("two_step", fit, fit.gains)
            if is_singular := is_near_singular(observed, fit, covariance, safe):
                method, covariance = "two_step", safe
                plain = likelihood.two_step(self._game, observed.counts(), first)
                shift[: len(self.names)] = (fit.params - plain.params)[0]
        if options.se != "bootstrap":
            return Inference(names, values, covariance, "analytic"), is_singular
        draws = resample(
            partial(observed.draws, method, fit),
            lambda: {"the estimates": values, "clusters": digest(observed.actions.indptr)},
            batch_size=observed.batch_size,
            **options.drawing,
        )
        return Inference.from_draws(names, values, np.array(draws) + shift), is_singular

    def _starts(self) -> dict[str, Any]:
        """Return how many markets begin and end in each state, and their usual length."""
        markets, size = self._markets, self._game.rules.bars.shape[-1]
        lengths = np.bincount(markets.market)
        last = lengths.cumsum() - 1
        ends = {"first": last - lengths + 1, "last": last}
        starts = {
            name: np.bincount(markets.states[rows], minlength=size) for name, rows in ends.items()
        }
        return {"_starts": starts, "_periods": math.ceil(np.median(lengths))}


def market_panel(data: Any, market: Columns, time: Column, step: int | None, waves: Any) -> Panel:
    """Return a panel as it is, or read a frame of markets, in which zeros are no padding."""
    if not isinstance(data, Panel):
        return _MarketPanel(data, firm=market, time=time, step=step, waves=waves)
    if any(given is not None for given in (market, time, step, waves)):
        raise SpecificationError(
            "A Panel has its own market, time, step and waves: leave them out."
        )
    return data


class _MarketPanel(Panel):
    """Keeps a period in which no firm is active anywhere."""

    _drops_empty_periods = False
