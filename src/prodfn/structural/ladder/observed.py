"""A panel of firms, read as decisions in the ladder game's states."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.checks import read_numbers
from prodfn.core.data.columns import as_codes, as_numbers, offending_rows
from prodfn.core.data.matching import shared_codes
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, DataWarning, count, count_rows
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import LEFT_THE_SAMPLE, RARE_REFILLS
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.equilibrium.ladder.game import LadderGame


@dataclass(frozen=True, eq=False)
class LadderDecisions(Stored, tag="ladder_decisions"):
    """A row for each active firm and period, and for each chance to enter, at a rung of 0.

    The firms' rows come first, in the panel's order.
    """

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
    """Rebuild each industry's state in each period, from the firms that are in it.

    Exit and entry are read from presence, so an industry's last period holds no decision.
    """
    rung, investment, says_exit = _read_columns(panel, game, names)
    time = (panel.calendar - panel.calendar.min()) // panel.step
    industry, first, last, is_stated = _spans(panel, names["industry"], time, says_exit)
    lengths = last - first + 1
    market = (lengths.cumsum() - lengths)[industry] + time - first[industry]
    goes_on = np.append(np.diff(panel.firm_codes) == 0, False)
    is_last = time == last[industry]
    rungs_column = panel.column(names["rung"]).iloc[panel.rows]
    for is_bad, fault in (
        (
            goes_on & (np.append(np.diff(time), 1) != 1),
            "skips a period, which leaves its rivals' state unknown",
        ),
        (goes_on & (says_exit == 1), "exits and is still there a period later"),
        (~goes_on & ~is_last & (says_exit == 0), "does not exit, and is gone a period later"),
    ):
        if is_bad.any():
            raise DataError(
                f"A firm {fault}, in {count_rows(is_bad)}. Correct the panel, or split such an "
                "industry in two at that period.",
                rows=offending_rows(rungs_column, is_bad),
            )
    stays = np.where(is_last, np.nan, goes_on)
    slot = pd.Series(market).groupby(market).cumcount().to_numpy()
    if (is_over := slot >= game.firms).any():
        raise DataError(
            f"An industry has {slot.max() + 1} firms in a period, and the game only {game.firms} "
            f"slots, as in {count_rows(is_over)}. Use game.replace(firms=...).",
            rows=offending_rows(rungs_column, is_over),
        )
    rungs = np.zeros((lengths.sum(), game.firms), dtype=int)
    rungs[market, slot] = rung
    is_new = ~np.append(False, goes_on[:-1]) & (time > first[industry])
    entrants = np.bincount(market[is_new] - 1, minlength=len(rungs)).astype(float)
    entrants[lengths.cumsum() - 1] = np.nan
    if not is_stated:
        _check_emptied(rungs, entrants, market, stays, names["exit"])
    is_open = rungs[:, -1] == 0
    own = np.append(rung, np.zeros(is_open.sum())).astype(int)
    places = np.append(market, np.flatnonzero(is_open))
    slots = np.append(slot, np.full(is_open.sum(), game.firms - 1))
    rivals = rungs[places][np.arange(game.firms) != slots[:, None]].reshape(len(own), -1)
    seen = np.column_stack([own, np.sort(rivals, axis=1)])
    _, one, state = np.unique(game._space.position(seen), return_index=True, return_inverse=True)
    unknown: Any = np.full(is_open.sum(), np.nan)
    return LadderDecisions(
        seen[one],
        state,
        np.repeat(np.arange(len(lengths)), lengths)[places],
        np.append(stays, np.minimum(entrants[is_open], 1)),
        np.append(np.where(goes_on, investment, np.nan), unknown),
        np.append(np.where(goes_on, np.roll(rung, -1), np.nan), unknown),
        (
            *read_numbers(panel, panel.rows, others=[names["investment"]]).warnings,
            *_extra_entry(entrants, is_open),
        ),
    )


def _read_columns(
    panel: Panel, game: LadderGame, names: Mapping[str, Column]
) -> tuple[Array, Array, Array]:
    """Return the rungs, the investment, and what any column says of exit."""
    columns = {
        role: panel.column(name).iloc[panel.rows]
        for role, name in names.items()
        if name is not None
    }
    every_rung = panel.column(names["rung"])
    if (is_lost := _lacks_firm(panel) & (as_numbers(every_rung) > 0)).any():
        raise DataError(
            f"A firm on a rung has no label, in {count_rows(is_lost)}. Fill it in, since its "
            "rivals' state depends on it.",
            rows=offending_rows(every_rung, is_lost),
        )
    rung, investment = (as_numbers(columns[role]) for role in ("rung", "investment"))
    exits = as_numbers(columns["exit"]) if "exit" in columns else np.full(len(panel), np.nan)
    for role, is_bad, wanted in (
        ("rung", ~np.isin(rung, range(1, game.rungs + 1)), f"whole numbers from 1 to {game.rungs}"),
        ("exit", ~np.isin(exits, (0, 1)) & ~np.isnan(exits), "0 or 1"),
        ("investment", np.isinf(investment), "finite amounts"),
    ):
        if is_bad.any():
            raise DataError(
                f"Column {names[role]!r} must hold {wanted}, but does not in {count_rows(is_bad)}.",
                rows=offending_rows(columns[role], is_bad),
            )
    return rung, investment, exits


def _lacks_firm(panel: Panel) -> Mask:
    return as_codes(panel.column(panel.firm_columns[-1])) < 0


def _spans(
    panel: Panel, name: Column, time: Indices, says_exit: Array
) -> tuple[Indices, Indices, Indices, bool]:
    """Return each row's industry, each industry's first and last period, and if rows state those.

    They do if some have no firm, and so stand for empty industries. Otherwise an industry lasts to
    the panel's end, unless a firm in its last period does not exit. To end it with its last firm
    would drop just those empty spells that entry did not end.
    """
    codes, times = as_codes(panel.column(name)), panel.column(panel.time)
    has_no_firm = (codes >= 0) & _lacks_firm(panel)
    labels = shared_codes(times.iloc[panel.rows].array, times[has_no_firm].array)
    places = pd.Series(time).groupby(labels[: len(time)]).first().reindex(labels[len(time) :])
    industries = np.append(codes[panel.rows], codes[has_no_firm])
    rows = pd.DataFrame({"industry": industries, "time": np.append(time, places)}).dropna()
    industry = pd.factorize(rows["industry"], sort=True)[0]
    first, last = rows["time"].groupby(industry).agg(["min", "max"]).to_numpy(dtype=int).T
    industry = industry[: len(time)]
    if has_no_firm.any():
        return industry, first, last, True
    is_cut_off = np.bincount(industry, (time == last[industry]) & (says_exit == 0)) > 0
    return industry, first, np.where(is_cut_off, last, time.max()), False


def _check_emptied(
    rungs: Indices, entrants: Array, market: Indices, stays: Array, name: Column
) -> None:
    """Refuse industries that seem to have left the sample, and not to have lost their firms.

    Firms exit independently, so several seldom go at once. And an empty industry draws entrants
    at a steady rate. If that is tiny, the two cannot be told apart.
    """
    sizes, is_known = np.count_nonzero(rungs, axis=1), ~np.isnan(entrants)
    own = rungs[market, pd.Series(market).groupby(market).cumcount()]
    exit_rates = pd.Series(1 - stays).groupby(own).transform("mean").fillna(0)
    by_chance = exit_rates.groupby(market).prod().reindex(range(len(sizes)), fill_value=0)
    all_exit = np.bincount(market, np.nan_to_num(stays), len(sizes)) == 0
    has_rivals = is_known & (sizes > 1)
    is_odd = _is_far_above(all_exit[has_rivals].sum(), by_chance[has_rivals].sum())

    is_empty, has_entry = is_known & (sizes == 0), entrants > 0
    is_still_empty = is_empty & np.append(False, is_empty[:-1])
    just_emptied = is_empty & ~is_still_empty
    if is_still_empty.any():
        expected = has_entry[just_emptied].mean() * is_still_empty.sum()
        is_odd |= _is_far_above(expected, has_entry[is_still_empty].sum())
    is_odd |= has_entry[is_empty].sum() < RARE_REFILLS * is_empty.sum() - 0.5
    if is_odd:
        raise DataError(
            "Some industries have no rows in the panel's last periods, and they may have left the "
            "sample rather than lost their firms. For an industry that has left, set "
            f"{'a column `exit`' if name is None else repr(name)} to 0 in its last period. Or give "
            "each empty industry a row in each period, with the firm missing."
        )


def _is_far_above(high: float, low: float) -> bool:
    """Compare two counts, each of which has a variance like its size."""
    return bool(high > 1.5 * low and high - low > LEFT_THE_SAMPLE * np.sqrt(high + low))


def _extra_entry(entrants: Array, is_open: Mask) -> Iterator[DataWarning]:
    if extra := int(np.nansum(np.maximum(entrants - is_open, 0))):
        yield DataWarning(
            "The game lets one firm enter in a period, and only if a slot is empty.",
            details=f"The panel has {count(extra, 'entrant')} beyond that, so the setup cost is "
            "overstated.",
            remedy="Use shorter periods, or more slots.",
        )
