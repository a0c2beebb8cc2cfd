"""Estimate the ladder game's costs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from prodfn.core.arguments import as_columns, check_choice, named_ranges, suggestion
from prodfn.core.data.panel import Panel
from prodfn.core.data.resampling import InferenceOptions, history_key, resample_clusters
from prodfn.core.data.sample import read_clusters
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    count,
    listing,
    warn,
)
from prodfn.core.jobs.checkpoint import checkpointing, digest
from prodfn.core.statistics.gmm import NormalTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import (
    FEW_TURNOVERS,
    MOVES_PVALUE,
    ROWS_IN_RARE_STATES,
    ROWS_IN_STATE,
    UNSEEN_STATES,
)
from prodfn.core.types import Column, Columns, Indices
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.structural.ladder.bbl import BBL, COSTS
from prodfn.structural.ladder.observed import LadderMoments, read_decisions
from prodfn.structural.ladder.results import METHODS, LadderResults
from prodfn.structural.laplace import Laplace
from prodfn.structural.msm import MSM

_POOL = "Some cost rests on few industries: estimate fewer."


class LadderProblem(Stored, tag="ladder_problem"):
    """Estimate the costs of a `LadderGame` from a panel of firms in many industries.

    Profits, the discount factor and the moves are the game's own, and count as known. All
    industries must play one equilibrium.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each active firm and period, with every firm of each industry. Exit and entry
        are read from presence, so an industry's last period holds no decision. An industry whose
        firms have all exited counts as empty to the panel's end. Or give each empty industry a row
        in each period, with the firm missing: then each lasts just as long as its rows.
    game : LadderGame
        Gives the parameters that are not estimated.
    parameters : list of str
        Some of `investment_cost`, `salvage`, `salvage_spread`, `setup_cost` and `setup_spread`.
    industry, firm, time, rung : column names
        A firm's label need be distinct only within its industry.
    investment : column name
        In levels. It may be missing, or recorded with errors of mean zero.
    exit : column name or None
        1 in the period after which a firm exits, and otherwise 0. It is checked against presence.
        A 0 in an industry's last period says that the industry leaves the sample there.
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
    [1.0, 10.0]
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
        self._decisions, self._industry = read_decisions(self.panel, game, columns), industry
        self._data_warnings = (*self._decisions.warnings, *self._thin_turnover(investment))

    def fit(
        self,
        method: str = "forward",
        *,
        se: str | None = "auto",
        cluster: Column = None,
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
        cluster : column name, optional
            The industry, or a column in which industries nest. Without it the moments take rows to
            be independent given the state, which fails if errors in investment persist.
        reps : int, default 200
            The number of its draws.
        bounds : mapping, optional
            For the others: (low, high) by parameter. By default each may move from its last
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
        options = InferenceOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint)
        found: list[ProdfnWarning] = [*self._data_warnings, *self._wrong_moves()]
        clusters, moments = self._clusters(options.cluster), None
        if method == "forward" or cluster is not None:
            options.check_clusters(clusters.max() + 1, self._industry, "industry")
            found += options.warnings(np.bincount(clusters[self._decisions.industry]), "market")
        if method == "forward":
            inference = self._by_forward(options, clusters)
            found += self._doubts_on_forward()
            found += inference.bootstrap_warnings(len(self.names), _POOL)
        warn(*found)
        if method != "forward":
            sampling = {"draws": draws} if method == "laplace" else None
            moments = self._by_moments(bounds, options, clusters, sampling)
            inference = moments._inference
        exits, entries = self._turnover()
        sample = {
            "Sample": f"{len(self.panel):,} rows of {self.panel.n_firms:,} firms",
            "Industries": f"{len(clusters):,}",
            "Turnover": f"{entries:,} entries and {exits:,} exits",
            "States seen": f"{len(self._decisions.states):,}",
        }
        return LadderResults(
            converged=moments.converged if moments else bool(np.isfinite(inference.values).all()),
            warnings=(*self.panel.warnings, *found, *(moments.warnings if moments else ())),
            method=METHODS[method],
            nobs=len(self.panel),
            n_industries=len(clusters),
            moment_results=moments,
            _inference=inference,
            _n_params=len(self.names),
            _game=self.game,
            _sample=sample,
            _clusters=options.unit("observation"),
        )

    @cached_property
    def _forward(self) -> BBL:
        return BBL(self.game, self._decisions, self.names)

    def _clusters(self, name: Column) -> Indices:
        """Return each industry's cluster. One that never has a firm is a cluster of its own."""
        clusters = np.arange(self._forward.industries)
        if name is None:
            return clusters
        seen, industries = np.unique(
            self._decisions.industry[: len(self.panel)], return_inverse=True
        )
        order = np.argsort(industries, kind="stable")
        nested = read_clusters(
            self.panel, name, self.panel.rows[order], industries[order], "market"
        )
        clusters[seen] = nested + len(clusters)
        return np.unique(clusters, return_inverse=True)[1]

    def _by_forward(self, options: InferenceOptions, clusters: Indices) -> Inference:
        forward, names = self._forward, list[Column](self.names)
        if options.se is None or np.isnan(forward.estimate).any():
            return Inference.without_errors(names, forward.estimate)
        decisions = self._decisions
        of_rows, stays = clusters[decisions.industry], np.nan_to_num(decisions.stays, nan=2)
        spent = np.bincount(of_rows, np.nan_to_num(decisions.investment)).astype(np.float32)
        draws = resample_clusters(
            partial(forward.draws, clusters),
            [history_key(of_rows, decisions.state, stays), spent],
            lambda: {"the estimates": forward.estimate, "industries": digest(of_rows)},
            batch_size=20,
            **options.drawing,
        )
        # A draw's thin states are noisier than the estimator allows for, which shifts them all.
        rows = np.array(draws)
        if np.isfinite(rows).any():
            rows += forward.estimate - np.nanmedian(rows, axis=0)
        return replace(
            Inference.from_draws(names, forward.estimate, rows), clusters=options.unit("industry")
        )

    def _by_moments(
        self,
        bounds: Any,
        options: InferenceOptions,
        clusters: Indices,
        sampling: dict[str, int] | None,
    ) -> Any:
        """Fit in two steps, since the moments' covariance is that around the true policy."""
        given, start = named_ranges("bounds", bounds or {}), self._forward.estimate
        for name in given.keys() - set(self.names):
            raise SpecificationError(f"bounds names {name!r}. {suggestion(name, self.names)}")
        if is_lost := bool(np.isnan(start).any()):
            if len(given) < len(self.names):
                raise EstimationError(
                    "Forward simulation gives no start. Give bounds for every parameter."
                )
            start = np.array([np.mean(given[name]) for name in self.names])
        moments, near = LadderMoments(self._decisions), self._game_at(start)
        running = {name: getattr(options, name) for name in ("seed", "n_jobs", "progress")}
        with checkpointing(options.checkpoint, "Laplace" if sampling else "MSM") as kept:

            def fit(kind: Any, near: LadderGame, by: Indices | None, **more: Any) -> Any:
                ranges = {name: given.get(name) or _around(near, name) for name in self.names}
                inside = {x: np.clip(getattr(near, x), *ends) for x, ends in ranges.items()}
                search = {"start": inside, "points": 0, "starts": 1} | more
                problem = kind(**moments.problem(near, by), bounds=ranges)
                return problem.fit(**search, **running, checkpoint=kept)

            with collecting():
                first = fit(MSM, near, None, **({"points": None, "starts": 3} if is_lost else {}))
            near, by = self._game_at(first.params), None if options.cluster is None else clusters
            return fit(Laplace, near, by, **sampling) if sampling else fit(MSM, near, by)

    def _game_at(self, values: Iterable[float]) -> LadderGame:
        return self.game.replace(**dict(zip(self.names, map(float, values), strict=True)))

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
                        f"{listing(names)} and its error are unreliable.",
                        remedy=remedy,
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
                    f"Rungs do not change as the game says ({test}), so the costs are biased.",
                    remedy="Check its effectiveness and depreciation, and the units of investment.",
                )
                return

    def _doubts_on_forward(self) -> Iterator[ProdfnWarning]:
        if np.isnan(self._forward.estimate).any():
            yield ConvergenceWarning(
                "No costs make the panel's policies best replies on average.",
                remedy="Check the game's profits, or estimate fewer parameters: the spreads are "
                "the hardest to learn.",
            )
        if (share := self._forward.unseen_share()) > UNSEEN_STATES:
            yield IdentificationWarning(
                f"The states are thin: {share:.0%} of moves lead to one that the panel never "
                "shows, for which the nearest stands in.",
                details="That biases forward simulation.",
                remedy="Use method='moments', or fewer rungs.",
            )
            return
        rows = self._forward.policies.stays_rows
        if (share := rows[rows < ROWS_IN_STATE].sum() / rows.sum()) > ROWS_IN_RARE_STATES:
            yield InferenceWarning(
                f"The states are thin: {share:.0%} of the rows are in states seen under "
                f"{ROWS_IN_STATE} times.",
                details="Forward simulation then overstates the cost of investment a little, and "
                "its interval is too narrow.",
                remedy="Use method='moments'.",
            )


def _around(game: LadderGame, name: str) -> tuple[float, float]:
    spreads = {"salvage": game.salvage_spread, "setup_cost": game.setup_spread}
    reach = abs(value := getattr(game, name)) / 2 + spreads.get(name, 0)
    return value - reach, value + reach
