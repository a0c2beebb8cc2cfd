"""Decompositions of a share-weighted mean, of log productivity or markups, with entry and exit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from prodfn.analysis.cells import Cells, TableRow
from prodfn.analysis.group_results import (
    GroupResults,
    fit_warnings,
    fits_of,
    implausible_rows,
    implausible_warnings,
    separate_shocks,
)
from prodfn.analysis.markup_averages import IN_CELLS, unforeseen
from prodfn.analysis.markup_checks import drift_warnings
from prodfn.analysis.markup_results import Markups
from prodfn.core.arguments import one_column
from prodfn.core.data.checks import refuse_shares
from prodfn.core.data.columns import as_numbers, joint_codes, varies_within
from prodfn.core.data.matching import Levels, Origin, origin_of, source_of
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import survey_edges
from prodfn.core.errors import (
    DataError,
    DataWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    count,
    listing,
)
from prodfn.core.thresholds import LEFT_OUT_CHANGE, WIDEST_LOG_RANGE
from prodfn.core.types import Array, Column, Columns, Indices, Mask

_REALISED = DataWarning(
    "These are realised markups, whose output shock inflates their means and their spread.",
    remedy="To allow for it, pass the result of pf.markups itself, and not its `values`.",
)


@dataclass(frozen=True, eq=False)
class Firms:
    """Some firms in one period: their codes, log productivity, size in levels and weights.

    A firm's size is already multiplied by its sampling weight.
    """

    ids: Indices
    omega: Array
    size: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Mask | Indices) -> Self:
        return type(self)(self.ids[which], self.omega[which], self.size[which], self.weights[which])

    @property
    def aggregate(self) -> float:
        """The share-weighted mean of log productivity."""
        return float(self.omega @ self.size / self.size.sum())

    @property
    def mean(self) -> float:
        """The plain mean."""
        return float(self.omega @ self.weights / self.weights.sum())

    @property
    def covariance(self) -> float:
        """Olley and Pakes's sum of products of the deviations of shares and productivity."""
        shares = self.size / self.size.sum()
        return float((shares - self.weights / self.weights.sum()) @ (self.omega - self.mean))

    def lead(self, level: float) -> float:
        """Return the sum of each firm's size times its lead over a level."""
        return float(self.size @ (self.omega - level))


class FirmsByMarket(Cells):
    """A panel's `firms` by group and period, and who is in business in each period.

    Their values are log productivity, or markups in levels. Without `size`, all are equally large.
    """

    def __init__(
        self, data: Any, productivity: Any, size: Column, by: Columns, weights: Column = None
    ) -> None:
        given = productivity
        if hasattr(type(given), "productivity"):
            productivity = given.productivity
        elif isinstance(given, Markups):
            productivity = given.values.where(given._observed.kept(given.trim))
        found, results = origin_of(productivity), source_of(productivity)
        origin = found if isinstance(found, Origin) else None
        given_panel = panel = as_panel(data, origin.keys if origin else None)
        is_markup = isinstance(results, Markups)
        self.what = "markup" if is_markup else "log productivity"
        with collecting() as of_match:
            if isinstance(productivity, pd.Series):
                panel, productivity = panel.assign({self.what: productivity}), self.what
        logs, levels = ([], [productivity]) if is_markup else ([productivity], [])
        super().__init__(panel, logs + _checked_size(panel, size), by, weights, levels)
        of_levels = getattr(results, "level_warnings", ())
        self.warnings[:0] = [*fit_warnings(results, panel), *of_levels, *of_match]
        self.panel, sample, group = given_panel, self.sample, self.group

        omega = sample[productivity]
        if size is not None:
            refuse_shares(sample.matrix([size]), [size], sample.time, self.cell_codes)
        in_business = self.panel.measured | np.isin(panel.rows, sample.present)
        self._fitted, self.has_unlinked_windows = None, False
        if origin is not None:
            match = self.panel.meet(origin.keys)
            known = match.take(origin.keys.present, False)[panel.rows]
            in_business = np.where(match.positions[panel.rows] < 0, in_business, known)
            in_business |= np.isin(panel.rows, sample.rows)
            self._fitted = origin.keys, match
            if weights is None and (sampling := match.weights(origin.keys)) is not None:
                # In a column it would have lost them.
                if isinstance(given, pd.Series) and pd.Series(sampling).nunique() > 1:
                    raise SpecificationError(
                        "This Series was estimated with sampling weights. Name their column in "
                        "weights=, or pass the results themselves."
                    )
                self.weights = self.weights * np.nan_to_num(sampling[sample.rows])
            group = np.where(self.weights > 0, group, -1)
            positions = match.positions[sample.rows]
            if origin.levels is not None:
                is_fits = isinstance(given, GroupResults)
                omega = self._on_one_scale(omega, origin.levels, positions, group, is_fits)
        # Firms at the start or the end of their survey, which are neither entrants nor exits.
        present, firms, times = (
            panel.rows[in_business],
            *(panel.unsorted(x, -1) for x in (panel.firm_codes, panel.calendar)),
        )
        self._edges: dict[tuple[bool, int], list[int]] = {}
        for last in (False, True):
            for rows in survey_edges(panel, present, last):
                self._edges.setdefault((last, int(times[rows[0]])), []).extend(firms[rows])
        ids = pd.Series(panel.firm_codes[in_business])
        self._in_business = {t: x.to_numpy() for t, x in ids.groupby(panel.calendar[in_business])}

        sizes = self.weights.copy()
        if size is not None:
            sizes *= np.exp(np.maximum(sample[size] - sample[size].max(), -700))
        if origin is not None and hasattr(type(results), "period_effects"):
            self.warnings += self._fit_warnings(results, sample[productivity], sizes)
        if isinstance(results, Markups) and (observed := results._observed).correction == IN_CELLS:
            if given is results:
                omega, sizes = self._as_planned(observed.rows.iloc[positions], sizes)
            else:
                self.warnings.append(_REALISED)
        self.everyone = Firms(firms[sample.rows], omega, sizes, self.weights)
        self.firms: dict[int, dict[int, Firms]] = {}
        for (code, time), rows in self.split(group, sample.time):
            self.firms.setdefault(int(code), {})[int(time)] = self.everyone[rows]

    def _as_planned(self, rows: pd.DataFrame, sizes: Array) -> tuple[Array, Array]:
        """Take the output shock out of markups within each market, as their own averages do."""
        factors = np.exp(-unforeseen(rows.assign(weight=self.weights), self.cell_codes))
        ratios = (rows["sales"] / np.where(sizes > 0, sizes, np.nan)).dropna()
        is_revenue = np.allclose(ratios, ratios.mean(), atol=0)
        return rows["markup"].to_numpy() * factors, sizes * factors if is_revenue else sizes

    def _on_one_scale(
        self, omega: Array, levels: Levels, positions: Indices, markets: Indices, is_fits: bool
    ) -> Array:
        """Measure groups that share a market from their own means, whatever the unit of money.

        Each fit has its own constant. A Series is used as it is, as a column would be, or refused.
        """
        groups, chains = levels.groups[positions], levels.chains[positions]
        used = markets >= 0
        pairs = joint_codes([markets[used], pd.factorize(groups[used])[0]])
        self.has_unlinked_windows = varies_within(chains[used], pairs)
        if not varies_within(groups[used], markets[used]):
            return omega
        centred = omega - pd.Series(omega).groupby(groups).transform("mean").to_numpy()
        cause = "Levels of productivity from different groups' fits do not compare"
        if is_fits:
            self.warnings.append(
                DataWarning(
                    f"{cause}, so each is measured from its group's mean.",
                    details="A shift of sales between groups then counts for little.",
                    remedy=f"To keep them apart, pass by={[*levels.by]!r}.",
                )
            )
            return centred
        if np.ptp((omega - centred)[used]) > 1e-8:
            raise DataError(
                f"{cause}. Pass by={[*levels.by]!r} to keep them apart; or pass the fits "
                "themselves, to measure each from its group's mean."
            )
        return omega

    def _fit_warnings(self, results: Any, given: Array, sizes: Array) -> Iterator[ProdfnWarning]:
        own, rows = results.productivity, self.sample.rows
        assert self._fitted is not None
        (keys, match), own_keys = self._fitted, origin_of(own).keys
        match = match if own_keys is keys else self.panel.meet(own_keys)
        marked, own = implausible_rows(results, match)[rows], match.take(own)[rows]
        yield from implausible_warnings(results, marked, given, sizes, "log productivity")
        if np.mean(np.isclose(given, own)) > 0.5 and separate_shocks(fits := fits_of(results)):
            shocks, otherwise = results.residuals, "add the residuals to productivity"
            if isinstance(results, GroupResults) and results._has_windows:
                # Each window centres its own shock, which hides a drift across them.
                shocks, otherwise = (
                    results._link("residuals")["residuals"],
                    "use productivity_index",
                )
            outcome = "productivity's growth lacks it"
            yield from drift_warnings(fits, match.take(shocks), self.panel, outcome, otherwise)

    def check_linked(self) -> None:
        """Refuse to compare periods whose levels of productivity have no link."""
        if self.has_unlinked_windows:
            raise DataError(
                "Some windows share no row with the last usable one before them, so their levels "
                "of productivity cannot be linked. Use longer windows, or keep only the periods on "
                "one side of the break. The fits' `status` shows where it is."
            )

    def absent(self, ids: Indices, seen: int, other: int) -> Mask:
        """Mark the firms of one period that are in no group in another, though it covers them."""
        known = self._in_business[other]
        absent = known[np.minimum(np.searchsorted(known, ids), len(known) - 1)] != ids
        for (last, edge), firms in self._edges.items():
            if (seen <= edge < other) if last else (other < edge <= seen):
                absent &= ~np.isin(ids, firms)
        return absent

    def trimming_warnings(self) -> Iterator[DataWarning]:
        """Point out rows that the fit had, and whose removal looks like exit and entry."""
        if self._fitted is None:
            return
        keys, match = self._fitted
        is_kept = np.isin(np.arange(len(keys.present)), match.positions)
        if not (is_gone := keys.present & ~is_kept).any():
            return
        *firms, times = (pd.factorize(pd.Series(each))[0] for each in keys.labels)
        for codes in (joint_codes(firms), times):
            is_gone &= np.isin(codes, codes[is_kept])
        if is_gone.any():
            yield DataWarning(
                f"The frame lacks {count(int(is_gone.sum()), 'row')} that the fit had, of firms "
                "and periods that it keeps.",
                details="Those count as exit and entry.",
                remedy="To trim outliers, keep their rows, and set their productivity to NaN.",
            )


def _checked_size(panel: Panel, size: Column) -> list[Column]:
    if size is None:
        return []
    sizes = as_numbers(panel.column(size))
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    if len(sizes) and sizes.max() - np.median(sizes) > WIDEST_LOG_RANGE:
        raise DataError(
            f"Column {size!r} is not in logs, so one firm would have the whole market.",
            rows=[f"its largest, {sizes.max():.4g}"],
            remedy="Take numpy.log of levels, and set codes for missing values to NaN.",
        )
    return [size]


def olley_pakes_decomposition(
    panel: Any, productivity: Any, *, size: Column, by: Columns = None, weights: Column = None
) -> pd.DataFrame:
    """Split aggregate productivity into its plain mean and its covariance with market shares.

    Parameters
    ----------
    panel : Panel or frame
        It may have been sorted, trimmed, merged or re-indexed since the fit.
    productivity : results, Markups, pandas.Series or column name
        A fit or grouped fits, or log productivity. Markups are decomposed in levels, without any
        that they trim, and allow for the output shock as their averages do.
    size : column name
        The log of what market shares are shares of, such as output or employment.
    by : column name or list of them, optional
        Decompose within each group, such as an industry.
    weights : column name, optional
        Sampling weights, in levels; by default any that the results had.

    Returns
    -------
    pandas.DataFrame
        For each group and period: `aggregate`, which is `mean` plus `covariance`, and the number
        of `firms`. Its ``attrs["dropped"]`` counts the other rows by cause, and
        ``attrs["warnings"]`` holds the warnings, with those of the fit.

    References
    ----------
    Olley and Pakes (1996).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(periods=3)
    >>> pf.olley_pakes_decomposition(frame, "omega", size="y").round(2)
          aggregate  mean  covariance  firms
    year
    1          0.25  0.02        0.23   1000
    2          0.22  0.02        0.21   1000
    3          0.19  0.00        0.19   1000
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    markets.check_linked()
    lines = {
        (group, time): TableRow([x.aggregate, x.mean, x.covariance, len(x)], [x.size])
        for group, periods in markets.firms.items()
        for time, x in periods.items()
    }
    terms = ["aggregate", "mean", "covariance"]
    columns, drawn = [*terms, "firms"], (terms, markets.what.capitalize())
    return markets.table("Olley-Pakes", [*lines.values()], markets.index(lines), columns, drawn)


def melitz_polanec_decomposition(
    panel: Any,
    productivity: Any,
    *,
    size: Column,
    base: Any = None,
    by: Columns = None,
    weights: Column = None,
) -> pd.DataFrame:
    """Split the change in aggregate productivity among survivors, entrants and exiting firms.

    A firm that is in business in both periods, but lacks productivity or size in one, or is in
    another group, has neither entered nor left. It is left out of both.

    Parameters
    ----------
    panel, productivity, size, by, weights
        As in `olley_pakes_decomposition`.
    base : period, optional
        Measure each later period's change from this one, rather than from the one before.

    Returns
    -------
    pandas.DataFrame
        For each group and later period: the `change`, which is the sum of the survivors' `within`
        (mean) and `reallocation` (covariance) terms, `entry` and `exit`; and the number of firms
        `left_out`.

    References
    ----------
    Melitz and Polanec (2015).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(periods=3)
    >>> parts = pf.melitz_polanec_decomposition(frame, "omega", size="y", base=1)
    >>> parts[["change", "within", "reallocation"]].round(3)
          change  within  reallocation
    year
    2     -0.021   0.000        -0.021
    3     -0.051  -0.015        -0.036
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    return _changes("Melitz-Polanec", markets, base, _melitz_polanec, ["within", "reallocation"])


def fhk_decomposition(
    panel: Any,
    productivity: Any,
    *,
    size: Column,
    base: Any = None,
    by: Columns = None,
    weights: Column = None,
) -> pd.DataFrame:
    """Split the change in aggregate productivity, or in the mean markup, as Foster and others do.

    Parameters
    ----------
    panel, productivity, size, base, by, weights
        As in `melitz_polanec_decomposition`.

    Returns
    -------
    pandas.DataFrame
        For each group and later period: the `change`, which is the sum of `within`, `between`,
        `cross`, `entry` and `exit`; and the number of firms `left_out`.

    References
    ----------
    Foster, Haltiwanger and Krizan (2001); De Loecker, Eeckhout and Unger (2020).

    Examples
    --------
    >>> import prodfn as pf
    >>> parts = pf.fhk_decomposition(pf.simulate.acf_panel(periods=3), "omega", size="y", base=1)
    >>> parts["change"].round(3).to_dict()
    {2: -0.021, 3: -0.051}
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    terms = ["within", "between", "cross"]
    return _changes("Foster-Haltiwanger-Krizan", markets, base, _fhk, terms)


class _Turnover(NamedTuple):
    """The survivors, in the same order `before` and `after`, and the firms that come and go."""

    before: Firms
    after: Firms
    entrants: Firms
    leavers: Firms

    @property
    def totals(self) -> tuple[float, float]:
        """The size of the market in each period."""
        before, after, entrants, leavers = (firms.size.sum() for firms in self)
        return before + leavers, after + entrants

    @property
    def aggregates(self) -> tuple[float, float]:
        """Its share-weighted mean in each."""
        before, after, entrants, leavers = (firms.size @ firms.omega for firms in self)
        return (before + leavers) / self.totals[0], (after + entrants) / self.totals[1]


def _melitz_polanec(firms: _Turnover) -> list[float]:
    """Return the within, reallocation, entry and exit terms. Movers compare with survivors."""
    (before, after, entrants, leavers), (old, new) = firms, firms.totals
    survivors = [after.mean - before.mean, after.covariance - before.covariance]
    return [*survivors, entrants.lead(after.aggregate) / new, -leavers.lead(before.aggregate) / old]


def _fhk(firms: _Turnover) -> list[float]:
    """Return the within, between, cross, entry and exit terms. All compare with the first mean."""
    (before, after, entrants, leavers), (old, new) = firms, firms.totals
    start, growth = firms.aggregates[0], after.omega - before.omega
    shares, shifts = before.size / old, after.size / new - before.size / old
    survivors = map(float, [shares @ growth, (before.omega - start) @ shifts, growth @ shifts])
    return [*survivors, entrants.lead(start) / new, -leavers.lead(start) / old]


def _changes(
    title: str,
    markets: FirmsByMarket,
    base: Any,
    split: Callable[[_Turnover], list[float]],
    survivors: list[str],
) -> pd.DataFrame:
    markets.check_linked()
    markets.warnings += markets.trimming_warnings()
    first, lines = None if base is None else markets.place_of(base), {}
    terms, widest = ["change", *survivors, "entry", "exit"], 0.0
    for group, periods in markets.firms.items():
        gap = 0.0
        for start, end in _spans(list(periods), first):
            old, new = periods[start], periods[end]
            stays, stayed = np.isin(old.ids, new.ids), np.isin(new.ids, old.ids)
            exits = markets.absent(old.ids, start, end)
            entries = markets.absent(new.ids, end, start)
            firms = _Turnover(old[stays], new[stayed], new[entries], old[exits])
            values = [np.nan] * len(terms)
            if stays.any():
                values = [firms.aggregates[1] - firms.aggregates[0], *np.add(split(firms), 0.0)]
                gap = gap * (first is None) + new.aggregate - old.aggregate - values[0]
                widest = max(widest, abs(gap))
            elif not markets.is_grouped:
                labels = markets.labels
                raise DataError(f"No firm survives from {labels[start]} to {labels[end]}.")
            left_out = int((~stays & ~exits).sum() + (~stayed & ~entries).sum())
            lines[group, end] = TableRow([*values, left_out], [each.size for each in firms])
    if not lines:
        raise SpecificationError("A change needs a later period with productivity.")
    lacking = set(markets.firms) - {key[0] for key in lines}
    lacking |= {key[0] for key, line in lines.items() if np.isnan(line.values[0])}
    if lacking:
        markets.warnings.append(
            DataWarning(
                f"In {count(len(lacking), 'group')} ({listing(markets.groups[sorted(lacking)])}), "
                "some change has no starting period or no surviving firm, and is missing.",
                remedy="Use broader groups, or another base.",
            )
        )
    if widest > LEFT_OUT_CHANGE:
        markets.warnings.append(
            DataWarning(
                f"Added up, these changes differ by as much as {widest:.2f} from the path of the "
                "aggregate, because a firm that lacks a value in one of two periods is `left_out` "
                "of both.",
                remedy="To count it as exit or entry, drop such rows before the fit.",
            )
        )
    columns, drawn = [*terms, "left_out"], (terms, f"Change in {markets.what}")
    return markets.table(title, [*lines.values()], markets.index(lines), columns, drawn)


def _spans(times: list[int], first: int | None) -> Iterator[tuple[int, int]]:
    if first is None:
        yield from pairwise(times)
    elif first in times:
        yield from ((first, time) for time in times if time > first)
