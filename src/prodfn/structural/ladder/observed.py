"""A panel of firms, read as decisions in the ladder game's states, and their moments."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.checks import read_numbers
from prodfn.core.data.columns import as_codes, as_numbers, offending_rows
from prodfn.core.data.matching import shared_codes
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    DataError,
    DataWarning,
    EstimationError,
    SpecificationError,
    count,
    count_rows,
)
from prodfn.core.statistics.gmm import inverse_root
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import LEFT_THE_SAMPLE, RARE_REFILLS
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.equilibrium.ladder.game import LadderGame
from prodfn.equilibrium.markov.iteration import iterate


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


def solved(game: LadderGame, start: Array | None = None, tolerance: float = 1e-10) -> Any:
    """Return the equilibrium that the iteration reaches, or raise if it reaches none."""
    fits = start is not None and len(start) == len(game.initial_guess())
    x = np.array(start) if fits else game.initial_guess()
    found = iterate(game, x, tolerance=tolerance, max_iterations=5000)
    if not found.converged:
        raise EstimationError("Pakes-McGuire finds no equilibrium")
    return found


class LadderMoments:
    """Mean investment, exit and entry, alone and times the own rung and the rivals' sum.

    The model is given the data's states, so the panel need not be in its long run. Investment
    enters only through means, so errors of mean zero in it do no harm.
    """

    def __init__(self, decisions: LadderDecisions) -> None:
        self.decisions, states = decisions, decisions.states
        is_in = states[:, 0] > 0
        terms = {
            "": np.ones(len(states)),
            " × rung": states[:, 0],
            " × rivals' rungs": states[:, 1:].sum(axis=1),
        }
        choices = {
            "investment": (_spending(decisions), is_in),
            "stays": (decisions.stays, is_in),
            "enters": (decisions.stays, ~is_in),
        }
        # For each moment: each row's choice, and the weight of a row in each state.
        self.parts: dict[str, tuple[Array, Array]] = {}
        for choice, (values, where) in choices.items():
            is_known = ~np.isnan(values) & where[decisions.state]
            if not is_known.any() or np.ptp(values[is_known]) == 0:
                continue
            for label, term in terms.items():
                if not label or np.ptp(term[decisions.state[is_known]]) > 0:
                    self.parts[choice + label] = values, where * term / is_known.sum()
        if not self.parts:
            raise SpecificationError("The moments need some investment, entry or exit.")

    def problem(self, game: LadderGame, clusters: Indices | None) -> dict[str, Any]:
        """Return the arguments of `MSM`, with the covariance of the residuals from a game's policy.

        Given the state, firms decide independently, so each row is its own cluster by default.
        """
        decisions, found = self.decisions, solved(game)
        seats, names = game._space.position(decisions.states), pd.Index(list(self.parts))
        _, investment, stays = found.x.reshape(3, -1)[:, seats]
        is_spending = names.str.startswith("investment")
        data, weights, residuals = [], [], []
        for (values, weight), spends in zip(self.parts.values(), is_spending, strict=True):
            policy = (stays * investment if spends else stays)[decisions.state]
            of_rows = weight[decisions.state] * ~np.isnan(values)
            data.append(of_rows @ np.nan_to_num(values))
            weights.append(np.bincount(decisions.state, of_rows, len(seats)))
            residuals.append(of_rows * np.nan_to_num(values - policy))
        covariance = np.array(residuals) @ np.transpose(residuals)
        arguments = {
            "simulate": partial(
                _expected, game, found.x, seats, is_spending, np.array(weights), names
            ),
            "moments": pd.Series(data, names),
            "moments_cov": covariance,
            "simulations": math.inf,
        }
        if clusters is None:
            return arguments
        # A few clusters would give noisy weights, so those stay the rows'.
        sums = np.array([np.bincount(clusters[decisions.industry], x) for x in residuals])
        root = inverse_root(covariance)
        return arguments | {"moments_cov": _clustered(sums), "weighting": root.T @ root}


def _spending(decisions: LadderDecisions) -> Array:
    """Return each row's investment, which is nothing for a firm that exits.

    Where a stayer's is missing, the other stayers in its state stand for it, with their noise.
    """
    ones, state = np.ones(decisions.industry.max() + 1), decisions.state
    has_stayed = (decisions.stays == 1) & ~decisions.is_entrant
    means, known = decisions.means(decisions.investment, ones)
    stayers = np.bincount(state, has_stayed, len(means))
    noise = np.nan_to_num(decisions.investment - means[state])
    spent = means[state] + noise * (stayers / np.maximum(known, 1))[state]
    is_unknown = np.isnan(decisions.stays) | ((stayers > 0) & (known == 0))[state]
    return np.where(is_unknown, np.nan, np.where(has_stayed, spent, 0.0))


def _clustered(sums: Array) -> Array:
    """Return the covariance of clusters' sums, widened as Student's t would widen an interval."""
    size, clusters = sums.shape
    if clusters <= 2 * size:
        raise SpecificationError(
            f"Clustering {size} moments needs more than {2 * size} clusters, and there are "
            f"{clusters}. Leave out `cluster`."
        )
    widening = scipy.special.stdtrit(clusters - 1, 0.975) / scipy.special.ndtri(0.975)
    return sums @ sums.T * widening**2 * clusters / (clusters - 1)


def _expected(
    game: LadderGame,
    start: Array,
    seats: Indices,
    is_spending: Array,
    weights: Array,
    names: pd.Index,
    params: pd.Series,
    _: Any,
) -> pd.DataFrame:
    _, investment, stays = solved(game.replace(**params), start, 1e-7).x.reshape(3, -1)[:, seats]
    found = np.where(is_spending, weights @ (stays * investment), weights @ stays)
    return pd.DataFrame(found[None], columns=names)
