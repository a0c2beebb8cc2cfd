"""A panel of markets, read as counts of states and actions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.checks import check_enough_lags, lag_warnings, read_numbers
from prodfn.core.data.columns import as_numbers, as_text, offending_rows, row_labels
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, read_clusters, rows_before, select_sample
from prodfn.core.errors import DataError, DataWarning, count, count_rows, listing
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.tables import TransitionRules
from prodfn.equilibrium.discrete.tabulation import Grid, places_among


@dataclass(frozen=True, eq=False)
class Markets(Stored, tag="market_rows"):
    """The complete rows, sorted by market and time."""

    # Each row's position in the caller's frame, its market from zero, and its calendar place.
    rows: Indices
    market: Indices
    time: Indices
    states: Indices
    # Indexed [player, row].
    actions: Indices
    # The row one period earlier in the same market, or -1.
    earlier: Indices
    # Each row's actions as one number, as in the game's tables.
    profiles: Indices
    # What each level of a hidden variable adds to `states`, which hold its first.
    unseen: Indices
    # The distinct rows of covariates, and each market's place among them.
    covariates: Array
    group: Indices
    dropped: Mapping[str, int]
    warnings: tuple[DataWarning, ...]

    @property
    def ends(self) -> Indices:
        """Each market's first row, and each one's last."""
        lengths = np.bincount(self.market)
        return np.array([lengths.cumsum() - lengths, lengths.cumsum() - 1])

    def clusters(self, panel: Panel, name: Column) -> Indices:
        """Return each row's cluster: its market, unless a column is named."""
        if name is None:
            return self.market
        return read_clusters(panel, name, self.rows, self.market, "market")[self.market]

    def rounded(self) -> tuple[Self, Indices]:
        """Halve the markets five times by their covariates, and give each its cell's means.

        Return too the cell of each distinct row of covariates.
        """
        scaled = self.covariates / (self.covariates.std(axis=0) + 1e-300)
        parts = [np.arange(len(scaled))]
        for _ in range(5):
            ordered = (x[np.argsort(scaled[x, scaled[x].var(axis=0).argmax()])] for x in parts)
            parts = [half for x in ordered for half in np.array_split(x, 2)]
        cells = np.empty(len(scaled), dtype=int)
        cells[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), [*map(len, parts)])
        means = np.array([self.covariates[part].mean(axis=0) for part in parts])
        return replace(self, covariates=means, group=cells[self.group]), cells

    def spread(self, counts: Array) -> Array:
        """Repeat counts by state at every level of a hidden variable, in equal shares."""
        return np.mean([np.roll(counts, shift, axis=-1) for shift in self.unseen], axis=0)

    def counts(self, clusters: Indices, shape: Sequence[int]) -> Any:
        """Count each cluster's actions, in a sparse row flattened from [player, action, state]."""
        players, actions, size = shape
        cells = (np.arange(players)[:, None] * actions + self.actions) * size + self.states
        return tally(np.tile(clusters, players), cells.ravel(), clusters.max() + 1, np.prod(shape))


def tally(clusters: Indices, cells: Indices, *shape: Any) -> Any:
    """Count how often each cluster falls in each cell."""
    return scipy.sparse.csr_array((np.ones(len(cells)), (clusters, cells)), shape=shape)


def read_markets(
    panel: Panel,
    grid: Grid,
    actions: Sequence[Column],
    states: Mapping[Any, Any],
    covariates: Sequence[Column] = (),
    hidden: Any = None,
) -> Markets:
    """Find each row's state and actions. A source of None stands for a variable's first level."""
    sources = [
        *((a, grid.choices) for a in actions),
        *((states[n], grid.levels[n]) for n in states),
    ]
    keep, dropped, codes = np.ones(len(panel), dtype=bool), dict(panel.skipped), []
    for source, levels in sources:
        codes.append(source_codes(panel, source, levels))
        cause = "no earlier row" if isinstance(source, Lag) else f"missing {source}"
        if number := int((keep & (codes[-1] < 0)).sum()):
            dropped[cause] = dropped.get(cause, 0) + number
        keep &= codes[-1] >= 0
    values = np.array([_covariate(panel, name) for name in covariates]).reshape(-1, len(panel))
    for name, is_missing in zip(covariates, np.isnan(values), strict=True):
        if number := int((keep & is_missing).sum()):
            dropped[f"missing {name}"] = number
        keep &= ~is_missing
    warnings: tuple[DataWarning, ...] = ()
    if any(isinstance(source, Lag) for source, _ in sources):
        sample = select_sample(panel, ())
        check_enough_lags(panel, sample, sample.lag_rows() >= 0, 2, "market")
        warnings = tuple(lag_warnings(panel, sample, "the state", "market"))
    if not keep.any():
        causes = ", ".join(f"{cause}: {number:,}" for cause, number in dropped.items())
        raise DataError(f"No row is complete in the model's columns ({causes}).")
    numeric = [
        x.column if isinstance(x, Lag) else x for x, levels in sources if levels.dtype.kind in "iuf"
    ]
    warnings += read_numbers(panel, panel.rows, others=[*numeric, *covariates]).warnings
    kept, time = np.array(codes)[:, keep], panel.calendar[keep]
    market = pd.factorize(panel.firm_codes[keep])[0]
    places = np.ravel_multi_index(tuple(kept[len(actions) :]), grid.shape)
    earlier = rows_before(market, time, panel.step)
    chosen, unseen = kept[: len(actions)], np.zeros(1, dtype=int)
    profiles = np.ravel_multi_index(tuple(chosen), [len(grid.choices)] * len(actions))
    if hidden is not None:
        axis = list(grid.levels).index(hidden)
        unseen = np.arange(grid.shape[axis]) * int(np.prod(grid.shape[axis + 1 :]))
    own = values[:, keep][:, np.diff(market, prepend=-1) > 0].T
    distinct, group = np.unique(np.pad(own, [(0, 0), (0, 1)]), axis=0, return_inverse=True)
    read = market, time, places, chosen, earlier, profiles, unseen, distinct[:, :-1], group.ravel()
    return Markets(panel.rows[keep], *read, dropped, warnings)


def _covariate(panel: Panel, name: Column) -> Array:
    """Return a market's one value in each of its sorted rows, even where a row lacks it."""
    column = panel.column(name).iloc[panel.rows]
    values = pd.Series(as_numbers(column))
    if np.isinf(values).any():
        is_bad = np.isinf(values.to_numpy())
        raise DataError(
            f"Column {name!r} is infinite in {count_rows(is_bad)}.",
            rows=offending_rows(column, is_bad),
        )
    first = values.groupby(panel.firm_codes).transform("first").to_numpy()
    if (moves := np.abs(values.to_numpy() - first) > 1e-9 * np.abs(first)).any():
        raise DataError(
            f"A covariate must be constant in each market, but {name!r} changes in "
            f"{count_rows(moves)}. Use each market's mean, as by data[{name!r}] = "
            f"data.groupby({list(panel.firm_columns)!r})[{name!r}].transform('mean'), or make it a "
            "state variable.",
            rows=offending_rows(column, moves),
        )
    return first


def source_codes(panel: Panel, source: Any, levels: Array) -> Indices:
    """Return the place among the levels of a column or its lag, by sorted row; -1 if missing."""
    if source is None:
        return np.zeros(len(panel), dtype=int)
    if isinstance(source, Lag):
        earlier = rows_before(panel.firm_codes, panel.calendar, source.periods * panel.step)
        return np.where(earlier < 0, -1, source_codes(panel, source.column, levels)[earlier])
    column = panel.column(source).iloc[panel.rows]
    is_numeric = levels.dtype.kind in "biuf"
    values = as_numbers(column) if is_numeric else as_text(column).to_numpy(object, na_value=None)
    codes = places_among(values, levels)
    if (stray := (codes < 0) & ~pd.isna(values)).any():
        raise DataError(
            f"Column {source!r} must hold {listing(levels.tolist(), most=8)}, but holds something "
            f"else in {count_rows(stray)}.",
            rows=offending_rows(column, stray),
        )
    return codes


class ImpossibleMoveWarning(DataWarning):
    """Some moves have no chance in the game. A test of the moves would only say so again."""


def check_possible(
    markets: Markets, rules: TransitionRules, labels: pd.Index, actions: Sequence[Column]
) -> Iterator[DataWarning]:
    """Refuse actions that the game bars, and point out moves that it cannot make."""
    states = markets.states[:, None] + markets.unseen
    for name, infeasible, chosen in zip(actions, rules.infeasible, markets.actions, strict=True):
        if (barred := (infeasible[chosen[:, None], states] < 0).all(axis=1)).any():
            raise DataError(
                f"Column {name!r} holds an action that the game's payoff bars in that state, in "
                f"{count(int(barred.sum()), 'row')} "
                f"({listing(labels[markets.rows[barred]], most=3)})."
            )
    now = np.flatnonzero(markets.earlier >= 0)
    before, chance = markets.earlier[now], np.zeros(len(now))
    cell = rules.groups.rows[states[before]], markets.profiles[before, None]
    for later, chances in zip(rules.later, rules.chances[0], strict=True):
        arrives = (later[cell][:, :, None] == states[now, None]).any(axis=2)
        chance += (chances[cell] * arrives).sum(axis=1)
    if len(odd := now[chance == 0]):
        yield ImpossibleMoveWarning(
            f"In {count(len(odd), 'row')} the state cannot follow from the market's state and "
            "actions a period before.",
            rows=row_labels(labels[markets.rows[odd]]),
            remedy="Check that the columns of last actions are in the players' order, and the "
            "matrix of moves.",
        )
