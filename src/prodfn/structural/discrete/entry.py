"""Estimate the entry game, with any unobserved types of market."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, suggestion
from prodfn.core.data.columns import as_numbers, offending_rows
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag
from prodfn.core.errors import (
    DataError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    count_rows,
    listing,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import RARE_TYPE
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.equilibrium.discrete.entry import EntryGame
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.structural.discrete import nfxp
from prodfn.structural.discrete.markets import source_codes, tally
from prodfn.structural.discrete.nfxp import FullLikelihood, Optimum, SolvedTrial
from prodfn.structural.discrete.nfxp_estimate import Maximum
from prodfn.structural.discrete.problem import DiscreteProblem, market_panel
from prodfn.structural.discrete.specification import Specification

# For each start: the gap between types, as its effect on a typical gain, and how much likelier each
# type is than the one before, in logs. Later starts are drawn.
_STARTS = ((1.0, 0.0), (2.0, -1.5), (2.0, 1.5), (3.0, 0.0))
_SHARED = ("size", "competition", "entry_cost")
_MOST_SIZES, _MOST_TYPES = 50, 20


def spread_starts(
    likelihood: FullLikelihood, alike: SolvedTrial, number: int
) -> Iterator[SolvedTrial | None]:
    """Pull types that are all alike apart, keeping their mean profit."""
    specification, names = likelihood.family.specification, likelihood.family.names
    types, rng = specification.types, np.random.default_rng(0)
    ranks = np.array([_rank(specification, name) for name in names])
    is_firm = np.array([name in specification.firms for name in names])
    on_profit = alike.solved.response[:, is_firm | (ranks > 0)]
    unit = 1 / np.sqrt(np.square(on_profit).mean() * (on_profit.shape[1] or 1))
    for k in range(number):
        gap, tilt = _STARTS[k] if k < len(_STARTS) else (rng.uniform(0.5, 4), rng.normal(0, 1.5))
        odds, values = tilt * np.arange(types) / (types - 1), alike.values.copy()
        mean = np.average(np.arange(types), weights=np.exp(odds))
        values[: len(names)] += gap * unit * (ranks - mean * is_firm)
        values[len(names) :].reshape(types - 1, -1)[:, 0] = odds[1:]
        yield likelihood.from_afar(values, alike.solved.gains)


def in_order(likelihood: FullLikelihood, optimum: Optimum) -> Optimum:
    """Relabel the later types so that profit rises with the label."""
    specification, names = likelihood.family.specification, likelihood.family.names
    places = [names.index(name) for name in specification.type_names if name in names]
    if not 2 <= len(places) == specification.types - 1:
        return optimum
    values, gains = optimum.trial.values.copy(), optimum.trial.solved.gains
    order = np.argsort(values[places])
    values[places] = values[places][order]
    values[len(names) :] = values[len(names) :].reshape(len(places), -1)[order].ravel()
    by_type = gains.reshape(-1, specification.types, *gains.shape[1:])[:, [0, *(order + 1)]]
    return optimum._replace(
        trial=likelihood.at(values, by_type.reshape(gains.shape)) or optimum.trial
    )


def doubts(
    maximum: Maximum, joint: Inference, of_one_type: SolvedTrial
) -> Iterator[IdentificationWarning]:
    """Point out types that fit no better than one by Akaike's criterion, are rare, or are alike."""
    family, trial = maximum.likelihood.family, maximum.optimum.trial
    specification, names = family.specification, family.names
    added = len(trial.values) - len(of_one_type.values)
    gain = trial.weights.of_actions.sum() - of_one_type.weights.of_actions.sum()
    shares = trial.weights.smoothed[maximum.markets.ends[0]].mean(axis=0)
    ranks = np.array([_rank(specification, name) for name in names])
    contrasts = np.zeros((specification.types - 1, len(names)))
    for k in range(1, specification.types):
        contrasts[k - 1] = 1.0 * (ranks == k) - (k > 1) * (ranks == k - 1)
    variances = np.diag(contrasts @ joint.covariance[: len(names), : len(names)] @ contrasts.T)
    shifts = specification.with_values(names, joint.values[: len(names)]).shifts
    gaps = np.diff([0.0, *shifts[len(specification.covariates) :]])
    if gain < added:
        seen = f"they raise the log likelihood by only {max(gain, 0):.1f} over one type"
    elif (least := shares.min()) < RARE_TYPE:
        seen = f"one of them holds only {least:.1%} of the markets"
    elif (gaps**2 < 4 * variances).any():
        seen = "the profits of two of them are within two standard errors"
    else:
        return
    yield IdentificationWarning(
        f"The data do not show {specification.types} types: {seen}.",
        details="The types' estimates, and all errors, are then unreliable.",
        remedy=f"Use types={specification.types - 1}, or see compare_types().",
    )


def _rank(specification: Specification, name: Column) -> int:
    """Return the type whose extra profit this is, or zero."""
    return specification.type_names.index(name) + 1 if name in specification.type_names else 0


class EntryProblem(DiscreteProblem, tag="entry_problem"):
    """Estimate an `EntryGame` from which firms were active in which markets.

    The parameters are a fixed profit for each column of `active`, and then `size`, `competition`
    and `entry_cost`. Any covariates follow, and then `type_1`, `type_2` and so on: how much more
    a firm earns in such a market than in one of type 0, the least profitable.

    Parameters
    ----------
    data : pandas.DataFrame or Panel
        One row for each market and period.
    active : list of column names
        One for each firm: 1 where it is active, and 0 where not.
    discount : float
        β, which these data cannot identify.
    size : column name, optional
        A few ordered values, which enter profit as they are: no logs are taken.
    previous : list of column names, optional
        Each firm's last action. By default the lags of `active`, which costs each market's first
        row.
    size_moves : square matrix, optional
        The transitions of size, from the smallest up; as a DataFrame, labelled by size. By default
        they are estimated from the panel, and the errors allow for that.
    shocks : {"logit", "normal"}
        The distribution of the firms' private shocks.
    fixed : mapping, optional
        Parameters to hold at these values. `scrap_value` may be among them, and is otherwise 0.
    covariates : list of column names, optional
        Traits that are constant in a market. Each adds to profit, times a parameter of its name.
    types : int, default 1
        The number of types of market, whose profits differ by an amount that lasts and is unseen.
    market, time, step, waves : optional
        As `firm`, `time`, `step` and `waves` in `Panel`.

    References
    ----------
    Aguirregabiria and Mira (2007); Arcidiacono and Miller (2011); Dearing and Blevins (2025).

    Examples
    --------
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> from prodfn.structural import EntryProblem
    >>> game = EntryGame(fixed_profit=(-1, -1.5), size=0.8, competition=1.0, entry_cost=2.0,
    ...     sizes=(1, 2), size_moves=[[0.9, 0.1], [0.1, 0.9]])
    >>> data = pakes_mcguire(game).simulate(10, industries=2000, start="limit")
    >>> problem = EntryProblem(data, market="industry", time="period", size="size",
    ...     active=["action_0", "action_1"], discount=0.95)
    >>> list(problem.fit().params.index)
    ['action_0', 'action_1', 'size', 'competition', 'entry_cost']
    """

    def __init__(
        self,
        data: Any,
        *,
        active: Columns,
        discount: float,
        size: Column = None,
        previous: Columns = None,
        size_moves: Any = None,
        shocks: str = "logit",
        fixed: Mapping[Column, float] | None = None,
        covariates: Columns = None,
        types: int = 1,
        market: Columns = None,
        time: Column = None,
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        panel, firms = market_panel(data, market, time, step, waves), as_columns(active)
        last: Any = [Lag(firm) for firm in firms] if previous is None else as_columns(previous)
        if not firms or len(last) != len(firms):
            raise SpecificationError(
                "active, and any previous, must name one column for each firm."
            )
        if size is None and size_moves is not None:
            raise SpecificationError("size_moves needs the column `size`.")
        sizes = np.zeros(1) if size is None else _sizes(panel, size, size_moves)
        if isinstance(size_moves, pd.DataFrame):
            size_moves = size_moves.sort_index().sort_index(axis=1)
        game = EntryGame(
            fixed_profit=(0.0,) * len(firms), sizes=tuple(sizes), discount=discount, shocks=shocks
        )
        self.types, traits = check_integer("types", types, 1, _MOST_TYPES), as_columns(covariates)
        shifts = Specification(game, firms, traits, self.types).shift_names
        own = [*firms, *shifts]
        if taken := [x for x in own if x in game.parameters or (x in shifts and own.count(x) > 1)]:
            raise SpecificationError(
                f"Rename column {listing(dict.fromkeys(taken))}: a parameter has that name."
            )
        self._size_moves = None
        if size_moves is None and len(sizes) > 1:
            self._size_moves = _size_moves(panel, size, sizes)
        unused = {"size": size is None, "competition": len(firms) == 1}
        names = [*firms, *(name for name in _SHARED if not unused.get(name))]
        for name in set(fixed or ()) - {*names, *shifts, "scrap_value"}:
            raise SpecificationError(f"fixed names {name!r}. {suggestion(name, names + shifts)}")
        _check_firms_vary(panel, [firm for firm in firms if firm not in (fixed or ())])
        if self._size_moves is not None:
            size_moves = _shares(self._size_moves[1], sizes, size)
        states = {"size": size, **{f"last_{i}": source for i, source in enumerate(last)}}
        game = game.replace(size_moves=size_moves)
        super().__init__(
            panel,
            game,
            actions=firms,
            parameters=names,
            states=states,
            fixed=fixed,
            covariates=traits,
        )

    def compare_types(self, most: int = 3, *, progress: bool = True) -> pd.DataFrame:
        """Fit each number of types from one up, to help in choosing it.

        Take the number with the lowest `bic`, and more if its history test still rejects.

        Parameters
        ----------
        most : int, default 3
            The largest number of types.
        progress : bool, default True
            Show progress once the work has taken two seconds.

        Returns
        -------
        pandas.DataFrame
            For each number: the `log_likelihood`, the Bayesian information criterion `bic`, the
            history test's `history_z`, the `smallest_share` of a type, any estimate of
            `competition`, and the number of the fit's `warnings`.
        """
        rows = {}
        for types in range(1, check_integer("most", most, 1, _MOST_TYPES) + 1):
            with collecting():
                fit: Any = self._with_types(types).fit(progress=progress)
            size = len(fit.params) + (len(fit._joint.values) - fit._of_game if types > 1 else 0)
            rows[types] = {
                "log_likelihood": fit.log_likelihood,
                "bic": size * np.log(fit.n_markets) - 2 * fit.log_likelihood,
                "history_z": fit.history_test.statistic if fit.history_test else np.nan,
                "smallest_share": fit.type_shares.min() if types > 1 else 1.0,
                **fit.params.filter(["competition"]),
                "warnings": len(fit.warnings),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("types")

    def _specify(self, game: DiscreteGame) -> Specification:
        shifts = (0.0,) * (len(self.covariates) + self.types - 1)
        return Specification(game, self.actions, self.covariates, self.types, shifts)

    def _with_types(self, types: int) -> Self:
        problem = copy.copy(self)
        problem.types = types
        lost = set(self._specification.type_names[types - 1 :])
        problem.fixed = {name: x for name, x in self.fixed.items() if name not in lost}
        problem._specification = problem._specify(self._specification.game).with_changes(
            problem.fixed
        )
        return problem

    def _remedies(self) -> tuple[str, str]:
        unseen = (
            f"Pass types={self.types + 1}, or name what sets markets apart in covariates=. "
            "compare_types() helps to choose their number."
        )
        return unseen, (
            "Leave out any size_moves to estimate them. If they are estimated, size moves "
            "otherwise where firms are active: compare fits to those markets and to the rest."
        )

    @cached_property
    def _of_one_type(self) -> SolvedTrial:
        """The maximum if no market differs unseen."""
        return self._with_types(1)._maximum(self._markets.market, 1, False).optimum.trial

    def _trials(
        self, likelihood: FullLikelihood, gains: Array, number: int
    ) -> list[SolvedTrial | None]:
        """Start covariates from the fit without them, and types from the fit with one."""
        if not self._is_varied:
            return super()._trials(likelihood, gains, number)
        own = dict(zip(self.names, likelihood.family.own_values, strict=True))
        if self.types > 1:
            own.update(zip(self._with_types(1).names, self._of_one_type.values, strict=True))
        elif (
            self._pooled_names
            and (fit := self._pseudo_estimate(self._markets.market).efficient).converged[0]
        ):
            own.update(zip(self._pooled_names, fit.params[0], strict=True))
        values = nfxp.with_even_weights(likelihood, np.array(list(own.values())))
        if (first := likelihood.from_afar(values, gains)) is None:
            return []
        if self.types == 1:
            return [first, *nfxp.scattered(likelihood, first, number - 1)]
        return list(spread_starts(likelihood, first, number))

    def _ordered(self, likelihood: FullLikelihood, optimum: Optimum) -> Optimum:
        return in_order(likelihood, optimum)

    def _doubts_on_types(self, maximum: Maximum, joint: Inference) -> Iterable[ProdfnWarning]:
        if self.types == 1 or not maximum.ending.converged:
            return ()
        return doubts(maximum, joint, self._of_one_type)

    def _transition_counts(self, clusters: Indices) -> Any:
        if self._size_moves is None:
            return None
        (markets, cells), panel = self._size_moves, self.panel
        codes = panel.unsorted(panel.firm_codes, -1)[self._markets.rows].astype(int)
        of_market = np.full(panel.firm_codes[-1] + 1, -1)
        of_market[codes] = clusters
        # A market with no complete row still shows moves of size; it joins a cluster at random.
        strays = np.flatnonzero(of_market < 0)
        of_market[strays] = np.random.default_rng(0).choice(clusters, len(strays))
        sizes = self._game.rules.later.shape[0]
        return tally(of_market[markets], cells, clusters.max() + 1, sizes**2)


def _sizes(panel: Panel, name: Column, size_moves: Any) -> Array:
    """Return the levels of size: the labels of its moves, or else the values seen."""
    if isinstance(size_moves, pd.DataFrame):
        if set(size_moves.index) != set(size_moves.columns):
            raise SpecificationError("size_moves must have the sizes as both index and columns.")
        return np.sort(size_moves.index.to_numpy(dtype=float))
    column = panel.column(name).iloc[panel.rows]
    values = as_numbers(column)
    if np.isinf(values).any():
        raise DataError(
            f"Column {name!r} is infinite in {count_rows(np.isinf(values))}.",
            rows=offending_rows(column, np.isinf(values)),
        )
    sizes = np.unique(values[~np.isnan(values)])
    if not 0 < len(sizes) <= _MOST_SIZES:
        raise DataError(
            f"Column {name!r} has {len(sizes):,} distinct values, and must have a few. Group them, "
            f"as with pandas.qcut(data[{name!r}], 5, labels=False)."
        )
    if size_moves is not None and np.shape(size_moves) != (len(sizes),) * 2:
        raise DataError(
            f"size_moves has shape {np.shape(size_moves)}, but column {name!r} holds only "
            f"{listing(sizes.tolist(), most=12)}. If a size is never seen, give size_moves as a "
            "DataFrame with the sizes as its index and columns."
        )
    return sizes


def _size_moves(panel: Panel, name: Column, sizes: Array) -> tuple[Indices, Indices]:
    """Return the market of each move of size, and its cell in the flattened matrix."""
    before, now = (source_codes(panel, source, sizes) for source in (Lag(name), name))
    seen = (before >= 0) & (now >= 0)
    return panel.firm_codes[seen], (before * len(sizes) + now)[seen]


def _shares(cells: Indices, sizes: Array, name: Column) -> Array:
    counts = np.bincount(cells, minlength=len(sizes) ** 2).reshape(len(sizes), -1)
    if (unseen := counts.sum(axis=1) == 0).any():
        raise DataError(
            f"No market is seen in the period after {name!r} is {listing(sizes[unseen].tolist())}, "
            "so where that size leads is not known. Set a code for a missing value to NaN; merge a "
            "true size with its neighbour, or give size_moves."
        )
    return counts / counts.sum(axis=1, keepdims=True)


def _check_firms_vary(panel: Panel, firms: Iterable[Column]) -> None:
    for firm in firms:
        codes = source_codes(panel, firm, np.arange(2))
        if len(seen := np.unique(codes[codes >= 0])) == 1:
            raise DataError(
                f"Firm {firm!r} is {'always' if seen[0] else 'never'} active, so its fixed profit "
                f"has no finite estimate. Leave it out of `active`, or hold it with "
                f"fixed={{{firm!r}: ...}}."
            )
