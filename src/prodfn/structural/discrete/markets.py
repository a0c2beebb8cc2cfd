"""A panel of markets, read as counts of states and actions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.columns import as_numbers, as_text, offending_rows
from prodfn.core.data.lags import check_enough_lags, lag_warnings
from prodfn.core.data.numbers import read_numbers
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, rows_before, select_sample
from prodfn.core.data.survey import read_clusters
from prodfn.core.errors import DataError, DataWarning, count, listing
from prodfn.core.types import Array, Column, Indices
from prodfn.equilibrium.discrete.tables import Grid, Rules, places_among


@dataclass(frozen=True, eq=False)
class Markets:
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
    dropped: Mapping[str, int]
    warnings: tuple[DataWarning, ...]

    def clusters(self, panel: Panel, name: Column) -> Indices:
        """Return each row's cluster: its market, unless a column is named."""
        if name is None:
            return self.market
        return read_clusters(panel, name, self.rows, self.market, "market")[self.market]

    def counts(self, clusters: Indices, shape: Sequence[int]) -> Any:
        """Count each cluster's actions, in a sparse row flattened from [player, action, state]."""
        players, actions, size = shape
        cells = (np.arange(players)[:, None] * actions + self.actions) * size + self.states
        return tally(np.tile(clusters, players), cells.ravel(), clusters.max() + 1, np.prod(shape))


def tally(clusters: Indices, cells: Indices, *shape: Any) -> Any:
    """Count how often each cluster falls in each cell."""
    return scipy.sparse.csr_array((np.ones(len(cells)), (clusters, cells)), shape=shape)


def read_markets(
    panel: Panel, grid: Grid, actions: Sequence[Column], states: Mapping[Any, Any]
) -> Markets:
    """Find each row's state and actions. A source of None stands for a variable's only level."""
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
    warnings += read_numbers(panel, panel.rows, others=numeric).warnings
    kept, time = np.array(codes)[:, keep], panel.calendar[keep]
    market = pd.factorize(panel.firm_codes[keep])[0]
    places = np.ravel_multi_index(tuple(kept[len(actions) :]), grid.shape)
    earlier = rows_before(market, time, panel.step)
    return Markets(
        panel.rows[keep], market, time, places, kept[: len(actions)], earlier, dropped, warnings
    )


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
            f"else in {offending_rows(column, stray)}."
        )
    return codes


def check_possible(
    markets: Markets, rules: Rules, labels: pd.Index, actions: Sequence[Column]
) -> Iterator[DataWarning]:
    """Refuse actions that the game bars, and point out moves that it cannot make."""
    for name, bars, chosen in zip(actions, rules.bars, markets.actions, strict=True):
        if (barred := bars[chosen, markets.states] < 0).any():
            raise DataError(
                f"Column {name!r} holds an action that the game's payoff bars in that state, in "
                f"{count(int(barred.sum()), 'row')} "
                f"({listing(labels[markets.rows[barred]], most=3)})."
            )
    now = np.flatnonzero(markets.earlier >= 0)
    before, (players, choices, _) = markets.earlier[now], rules.bars.shape
    profile = np.ravel_multi_index(tuple(markets.actions[:, before]), [choices] * players)
    cell, chance = (rules.groups.rows[markets.states[before]], profile), np.zeros(len(now))
    for later, chances in zip(rules.later, rules.chances[0], strict=True):
        chance += chances[cell] * (later[cell] == markets.states[now])
    if len(odd := now[chance == 0]):
        yield DataWarning(
            f"In {count(len(odd), 'row')} ({listing(labels[markets.rows[odd]], most=3)}) the state "
            "cannot follow from the market's state and actions a period before. Check that the "
            "columns of last actions are in the players' order, and the matrix of moves."
        )
