"""Estimate the ladder game's costs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prodfn.core.arguments import as_columns, check_choice, named_ranges, suggestion
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import resample
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
    warn,
)
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.statistics.gmm import NormalTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.thresholds import (
    FEW_TURNOVERS,
    MOVES_PVALUE,
    ROWS_IN_RARE_STATES,
    ROWS_IN_STATE,
    UNSEEN_STATES,
)
from prodfn.core.types import Column, Columns
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.estimators.inference import ErrorOptions
from prodfn.structural.ladder.forward import COSTS, Forward
from prodfn.structural.ladder.moments import moment_problem
from prodfn.structural.ladder.observed import read_decisions
from prodfn.structural.ladder.results import METHODS, LadderResults
from prodfn.structural.laplace import Laplace
from prodfn.structural.msm import MSM

_POOL = "Some cost rests on few industries: estimate fewer."


class LadderProblem:
    """Estimate the costs of a `LadderGame` from a panel of firms in many industries.

    Profits, the discount factor and the moves are the game's own, and count as known. All
    industries must play one equilibrium.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each active firm and period, with every firm of each industry.
    game : LadderGame
        Gives the parameters that are not estimated.
    parameters : list of str
        Some of `investment_cost`, `salvage`, `salvage_spread`, `setup_cost` and `setup_spread`.
    industry, firm, time, rung : column names
        A firm's label need be distinct only within its industry.
    investment : column name
        In levels. It may be missing, or recorded with errors of mean zero.
    exit : column name
        1 in a firm's last period. Entry is read from new firms.
    step, waves : optional
        As in `Panel`.

    References
    ----------
    Bajari, Benkard and Levin (2007); Chernozhukov and Hong (2003).

    Examples
    --------
    >>> from prodfn.equilibrium import LadderGame, pakes_mcguire
    >>> from prodfn.structural import LadderProblem
    >>> game = LadderGame(rungs=8, salvage=10, salvage_spread=10, setup_cost=20, setup_spread=10)
    >>> data = pakes_mcguire(game).simulate(30, industries=300, start="limit")
    >>> problem = LadderProblem(data, game, parameters=["investment_cost", "salvage"])
    >>> problem.fit(reps=20).params.round().tolist()  # the truth is 1 and 10
    [1.0, 9.0]
    """

    def __init__(
        self,
        data: Any,
        game: LadderGame,
        *,
        parameters: Columns = ("investment_cost", "salvage", "setup_cost"),
        industry: Column = "industry",
        firm: Column = "firm",
        time: Column = "period",
        rung: Column = "rung",
        investment: Column = "investment",
        exit: Column = "exit",
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        if not isinstance(game, LadderGame):
            raise SpecificationError(f"game must be a LadderGame, not {game!r}.")
        self.game, self.names = game, [*map(str, dict.fromkeys(as_columns(parameters)))]
        for name in [x for x in self.names if x not in COSTS] or ([] if self.names else [""]):
            raise SpecificationError(
                f"parameters must be among {listing(COSTS)}. {suggestion(name, COSTS)}"
            )
        if isinstance(data, Panel):
            raise SpecificationError("Pass the frame itself, and name its industry, firm and time.")
        self.panel = Panel(data, firm=[industry, firm], time=time, step=step, waves=waves)
        columns = {"industry": industry, "rung": rung, "investment": investment, "exit": exit}
        self._decisions = read_decisions(self.panel, game, columns)
        self._forward, self._industry = Forward(game, self._decisions, self.names), industry
        self._data_warnings = (*self._decisions.warnings, *self._thin_turnover(investment))

    def fit(
        self,
        method: str = "forward",
        *,
        se: str | None = "auto",
        reps: int = 200,
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        draws: int = 4000,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> LadderResults:
        """Estimate the costs.

        Parameters
        ----------
        method : {"forward", "moments", "laplace"}
            "forward" plays the panel's own policies forward, and never solves the game. The others
            start from its estimate, and solve the game at each trial by `MSM` or `Laplace`.
        se : {"auto", "bootstrap", None}
            For "forward": a bootstrap of industries, which estimates the policies again.
        reps : int, default 200
            The number of its draws.
        bounds : mapping, optional
            For the others: (low, high) by parameter. By default each may move from the forward
            estimate by half of that estimate, and a mean also by its spread.
        draws : int, default 4000
            For "laplace": the number of draws to keep.
        seed, n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        LadderResults
        """
        check_choice("method", method, tuple(METHODS))
        check_choice("se", se, ("auto", "bootstrap", None))
        options = ErrorOptions(se, None, reps, seed, n_jobs, progress, checkpoint)
        options.check_clusters(self._forward.industries, self._industry, "industry")
        found: list[ProdfnWarning] = [*self._data_warnings, *self._wrong_moves()]
        sizes, moments = np.bincount(self._decisions.industry), None
        found += options.warnings(sizes, "market")
        if method == "forward":
            inference = self._by_forward(options)
            found += [
                *self._doubts_on_forward(),
                *inference.bootstrap_warnings(len(self.names), _POOL),
            ]
        warn(*found)
        if method != "forward":
            running = {
                "seed": seed,
                "n_jobs": n_jobs,
                "progress": progress,
                "checkpoint": checkpoint,
            }
            moments = self._by_moments(
                method, bounds, running | ({"draws": draws} if method == "laplace" else {})
            )
            inference = moments._inference
        exits, entries = self._turnover()
        sample = {
            "Sample": f"{len(self.panel):,} rows of {self.panel.n_firms:,} firms",
            "Industries": f"{len(sizes):,}",
            "Turnover": f"{entries:,} entries and {exits:,} exits",
            "States seen": f"{len(self._decisions.states):,}",
        }
        return LadderResults(
            converged=moments.converged if moments else bool(np.isfinite(inference.values).all()),
            warnings=(*self.panel.warnings, *found, *(moments.warnings if moments else ())),
            method=METHODS[method],
            nobs=len(self.panel),
            n_industries=len(sizes),
            moment_results=moments,
            _inference=inference,
            _n_params=len(self.names),
            _game=self.game,
            _sample=sample,
        )

    def _by_forward(self, options: ErrorOptions) -> Inference:
        forward, names = self._forward, list[Column](self.names)
        if options.se is None or np.isnan(forward.estimate).any():
            return Inference.without_errors(names, forward.estimate)
        draws = resample(
            forward.draws,
            lambda: {
                "the estimates": forward.estimate,
                "industries": digest(self._decisions.industry),
            },
            batch_size=20,
            **options.drawing,
        )
        # A draw's thin states are noisier than the estimator allows for, which shifts them all.
        rows = np.array(draws)
        if np.isfinite(rows).any():
            rows += forward.estimate - np.nanmedian(rows, axis=0)
        return replace(Inference.from_draws(names, forward.estimate, rows), clusters="industry")

    def _by_moments(self, method: str, bounds: Any, running: dict[str, Any]) -> Any:
        given, start = named_ranges("bounds", bounds or {}), self._forward.estimate
        for name in given.keys() - set(self.names):
            raise SpecificationError(f"bounds names {name!r}. {suggestion(name, self.names)}")
        if is_lost := bool(np.isnan(start).any()):
            if len(given) < len(self.names):
                raise EstimationError(
                    "Forward simulation gives no start. Give bounds for every parameter."
                )
            start = np.array([np.mean(given[name]) for name in self.names])
        near, ranges = self.game.replace(**dict(zip(self.names, start.tolist(), strict=True))), {}
        spreads = {"salvage": near.salvage_spread, "setup_cost": near.setup_spread}
        for name, value in zip(self.names, start, strict=True):
            reach = abs(value) / 2 + spreads.get(name, 0)
            ranges[name] = given.get(name, (value - reach, value + reach))
        inside = {name: np.clip(getattr(near, name), *ends) for name, ends in ranges.items()}
        search = {} if is_lost else {"start": inside, "points": 0, "starts": 1}
        kind: Any = Laplace if method == "laplace" else MSM
        return kind(**moment_problem(near, self._decisions), bounds=ranges).fit(**search, **running)

    def _turnover(self) -> tuple[int, int]:
        stays, is_entrant = self._decisions.stays, self._decisions.is_entrant
        return int((stays[~is_entrant] == 0).sum()), int((stays[is_entrant] == 1).sum())

    def _thin_turnover(self, investment: Column) -> Iterator[ProdfnWarning]:
        """Refuse a cost that no decision reveals, and point out one that few do."""
        decisions, (exits, entries) = self._decisions, self._turnover()
        events = {
            "salvage": [("exit", exits)],
            "setup": [
                ("entry", entries),
                ("unused chance to enter", int((decisions.stays[decisions.is_entrant] == 0).sum())),
            ],
            "investment": [(f"positive {investment!r}", int((decisions.investment > 0).sum()))],
        }
        for prefix, kinds in events.items():
            names = [name for name in self.names if name.startswith(prefix)]
            for event, number in kinds if names else ():
                remedy = "Set it in the game, and leave it out of `parameters`."
                if not number:
                    raise DataError(
                        f"The panel has no {event}, so it only bounds {listing(names)}. {remedy}"
                    )
                if number < FEW_TURNOVERS:
                    yield IdentificationWarning(
                        f"The panel has only {count(number, 'case')} of {event}, so "
                        f"{listing(names)} and its error are unreliable. {remedy}"
                    )

    def _wrong_moves(self) -> Iterator[ProdfnWarning]:
        """Set the rungs' changes against those that each state's investment should bring."""
        game, decisions = self.game, self._decisions
        own = decisions.states[decisions.state, 0]
        rises = 1 - 1 / (
            1 + game.effectiveness * self._forward.policies.investment[decisions.state]
        )
        expected = sum(
            lift * shock * game._space.after_shock(own + up, down)
            for up, lift in enumerate([1 - rises, rises])
            for down, shock in enumerate([1 - game.depreciation, game.depreciation])
        )
        for gaps in (
            decisions.next_rung - expected,
            (decisions.next_rung - expected) * (rises - 0.5),
        ):
            totals = decisions.by_industry(gaps)
            test = NormalTest("the game's moves", totals.sum() / np.sqrt(totals @ totals + 1e-300))
            if test.pvalue < MOVES_PVALUE:
                yield IdentificationWarning(
                    f"Rungs do not change as the game says ({test}), so the costs are biased. "
                    "Check its effectiveness and depreciation, and the units of investment."
                )
                return

    def _doubts_on_forward(self) -> Iterator[ProdfnWarning]:
        if np.isnan(self._forward.estimate).any():
            yield ConvergenceWarning(
                "No costs make the panel's policies best replies on average. Check the game's "
                "profits, or estimate fewer parameters: the spreads are the hardest to learn."
            )
        if (share := self._forward.unseen_share()) > UNSEEN_STATES:
            yield IdentificationWarning(
                f"The states are thin: {share:.0%} of moves lead to one that the panel never "
                "shows, for which the nearest stands in. That biases forward simulation. Use "
                "method='moments', or fewer rungs."
            )
            return
        rows = self._forward.policies.stays_rows
        if (share := rows[rows < ROWS_IN_STATE].sum() / rows.sum()) > ROWS_IN_RARE_STATES:
            yield InferenceWarning(
                f"The states are thin: {share:.0%} of the rows are in states seen under "
                f"{ROWS_IN_STATE} times. Forward simulation then overstates the cost of investment "
                "a little, and its interval is too narrow. Use method='moments'."
            )
