"""A panel of firms, read as decisions in the ladder game's states."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.columns import as_codes, as_numbers, offending_rows
from prodfn.core.data.numbers import read_numbers
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, DataWarning, count
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.equilibrium.ladder.game import LadderGame


@dataclass(frozen=True, eq=False)
class LadderDecisions:
    """A row for each active firm and period, and for each chance to enter, at a rung of 0."""

    # The distinct states, indexed [state, firm], with the rivals' rungs rising.
    states: Indices
    state: Indices
    industry: Indices
    # 1 if the firm stays or enters. This and the next two are NaN where they are not known.
    stays: Array
    investment: Array
    next_rung: Array
    warnings: tuple[DataWarning, ...]

    @cached_property
    def is_entrant(self) -> Mask:
        """Whether each row is a chance to enter."""
        return self.states[self.state, 0] == 0

    def means(self, values: Array, times: Array) -> tuple[Array, Array]:
        """Return each state's mean of the known values, or NaN, and its number of them."""
        weights = times[self.industry] * ~np.isnan(values)
        counts = np.bincount(self.state, weights, len(self.states))
        totals = np.bincount(self.state, weights * np.nan_to_num(values), len(self.states))
        return totals / np.where(counts > 0, counts, np.nan), counts

    def by_industry(self, values: Array) -> Array:
        """Add up the known values within each industry."""
        return np.bincount(self.industry, np.nan_to_num(values))


def read_decisions(panel: Panel, game: LadderGame, names: Mapping[str, Column]) -> LadderDecisions:
    """Rebuild each industry's state in each period, from the firms that are in it."""
    columns = {role: panel.column(name).iloc[panel.rows] for role, name in names.items()}
    rung, investment, exits = (as_numbers(columns[x]) for x in ("rung", "investment", "exit"))
    industry = as_codes(columns["industry"])
    for role, is_bad, wanted in (
        ("industry", industry < 0, "every firm's industry"),
        ("rung", ~np.isin(rung, range(1, game.rungs + 1)), f"whole numbers from 1 to {game.rungs}"),
        ("exit", ~np.isin(exits, (0, 1)) & ~np.isnan(exits), "0 or 1"),
        ("investment", np.isinf(investment), "finite amounts"),
    ):
        if is_bad.any():
            raise DataError(
                f"Column {names[role]!r} must hold {wanted}, but does not in "
                f"{offending_rows(columns[role], is_bad)}."
            )
    industry, time = (
        pd.factorize(industry, sort=True)[0],
        (panel.calendar - panel.calendar.min()) // panel.step,
    )
    spans = pd.Series(time).groupby(industry).agg(["min", "max"]).to_numpy()
    lengths = spans[:, 1] - spans[:, 0] + 1
    market = (lengths.cumsum() - lengths)[industry] + time - spans[industry, 0]
    goes_on = np.append(np.diff(panel.firm_codes) == 0, False)
    is_last = time == spans[industry, 1]
    for is_bad, fault in (
        (
            goes_on & (np.append(np.diff(time), 1) != 1),
            "skips a period, which leaves its rivals' state unknown",
        ),
        (goes_on & (exits == 1), "exits and is still there a period later"),
        (~goes_on & ~is_last & (exits == 0), "does not exit, and is gone a period later"),
    ):
        if is_bad.any():
            raise DataError(
                f"A firm {fault}, in {offending_rows(columns['exit'], is_bad)}. Column "
                f"{names['exit']!r} must be 1 in a firm's last period. Fill in the panel, or split "
                "such an industry in two at that period."
            )
    exits = np.where(is_last, exits, ~goes_on)
    slot = pd.Series(market).groupby(market).cumcount().to_numpy()
    if (is_over := slot >= game.firms).any():
        raise DataError(
            f"An industry has {slot.max() + 1} firms in a period, and the game only {game.firms} "
            f"slots ({offending_rows(columns['rung'], is_over)}). Use game.replace(firms=...)."
        )
    rungs = np.zeros((lengths.sum(), game.firms), dtype=int)
    rungs[market, slot] = rung
    is_new = ~np.append(False, goes_on[:-1]) & (time > spans[industry, 0])
    entrants = np.bincount(market[is_new] - 1, minlength=len(rungs)).astype(float)
    entrants[lengths.cumsum() - 1] = np.nan
    is_open = rungs[:, -1] == 0
    own = np.append(rung, np.zeros(is_open.sum())).astype(int)
    places, slots = (
        np.append(market, np.flatnonzero(is_open)),
        np.append(slot, np.full(is_open.sum(), game.firms - 1)),
    )
    rivals = rungs[places][np.arange(game.firms) != slots[:, None]].reshape(len(own), -1)
    seen = np.column_stack([own, np.sort(rivals, axis=1)])
    _, first, state = np.unique(game._space.position(seen), return_index=True, return_inverse=True)
    unknown: Any = np.full(is_open.sum(), np.nan)
    return LadderDecisions(
        seen[first],
        state,
        np.repeat(np.arange(len(lengths)), lengths)[places],
        np.append(1 - exits, np.minimum(entrants[is_open], 1)),
        np.append(np.where(exits == 0, investment, np.nan), unknown),
        np.append(np.where(goes_on, np.roll(rung, -1), np.nan), unknown),
        (
            *read_numbers(panel, panel.rows, others=[names["investment"]]).warnings,
            *_extra_entry(entrants, is_open),
        ),
    )


def _extra_entry(entrants: Array, is_open: Mask) -> Iterator[DataWarning]:
    if extra := int(np.nansum(np.maximum(entrants - is_open, 0))):
        yield DataWarning(
            f"The game lets one firm enter in a period, and only if a slot is empty. The panel has "
            f"{count(extra, 'entrant')} beyond that, so the setup cost is overstated. Use shorter "
            "periods, or more slots."
        )
