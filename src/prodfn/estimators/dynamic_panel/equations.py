"""The equations in differences and in levels, stacked, with their sparse instruments."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.sample import Lag, Sample
from prodfn.core.jobs.memory import check_memory
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices

# For each entry of some instruments: its equation, the key of its column, and its value.
Entries = tuple[Indices, Indices, Array]
_KEPT = 5_000_000


@dataclass(frozen=True, kw_only=True)
class DynamicOptions(Stored, tag="dynamic_options"):
    """`BlundellBond` describes the fields."""

    system: bool
    first_lag: int
    last_lag: int | None
    collapse: bool
    period_effects: bool
    steps: int
    weighting: str
    predetermined: tuple[Column, ...]
    controls: tuple[Column, ...]
    instruments: tuple[Lag, ...]
    centre: bool


class Equations:
    """y_t = π·(x_t, x_{t-1}, y_{t-1}) + effects + error: in differences, and then in levels.

    See :eq:`panel-dynamic` in the manual.

    `data` holds the `columns` of x, then y. Equation i belongs to the sample's row `rows[i]`.
    `regressors` has the `n_slopes` of π, and then the period effects or a constant.
    """

    def __init__(self, sample: Sample, columns: Sequence[Column], options: DynamicOptions) -> None:
        self.sample, self.options = sample, options
        self.data = data = sample.matrix(columns)
        self.period = np.unique(sample.time, return_inverse=True)[1]
        self.earlier = earlier = sample.lag_rows()
        is_level = earlier >= 0
        if options.period_effects:  # a period's own effect would fit a firm or two exactly
            is_level &= (np.bincount(self.period, is_level & (sample.weights > 0)) > 2)[self.period]
        levels = np.flatnonzero(is_level)
        self.differenced: Indices = levels[is_level[earlier[levels]]]
        self.in_levels: Indices = levels if options.system else levels[:0]
        self.rows = np.concatenate([self.differenced, self.in_levels])
        self._check_size()
        self.transform = self._transform()

        pairs = np.stack([data[:, :-1], data[earlier, :-1]], axis=2).reshape(len(data), -1)
        slopes = np.column_stack([pairs, data[earlier, -1]])
        self.n_slopes = slopes.shape[1]
        self.output = self.transform @ data[:, -1]
        effects, own_instruments = self._effects()
        self.regressors = np.hstack([self.transform @ slopes, effects])

        known, blocks = self._centred(data) if options.centre else data, []
        responding = [x not in (*options.controls, *options.predetermined) for x in columns]
        early = [x in options.predetermined for x in columns]
        for chosen, nearest in ((responding, options.first_lag), (early, options.first_lag - 1)):
            values = known[:, chosen]
            blocks += [self._matrix(self._lagged_levels(values, nearest), values)]
            blocks += [self._matrix(self._lagged_changes(values, nearest - 1), values)]
        blocks += [self._exogenous(), own_instruments]
        self.instruments = scipy.sparse.csr_array(scipy.sparse.hstack(blocks))
        sizes = [block.shape[1] for block in blocks]
        self.is_levels_moment = np.repeat([False, True, False, True, False, False], sizes)

    @property
    def enters(self) -> Array:
        """The number of each firm's differenced equations, without which it has no instruments."""
        return np.bincount(self.sample.firm[self.differenced], minlength=self.sample.n_firms) * 1.0

    @property
    def fewer(self) -> str:
        """How to have fewer instruments, if there is a way."""
        options, nearest = self.options, self.options.first_lag + 1
        ways = [] if options.collapse else ["collapse=True"]
        if self._lags.max(initial=0) > nearest:
            ways.append(f"last_lag={nearest}")
        if len(ways) > 1:
            ways.append("both")
        return f"Use {', or '.join(ways)}." if ways else ""

    @property
    def _lags(self) -> Indices:
        options, sample, times = self.options, self.sample, np.unique(self.sample.time)
        lags = np.unique((times[:, None] - times) // sample.step)
        return lags[(lags >= options.first_lag) & (lags <= (options.last_lag or np.inf))]

    @cached_property
    def to_firm_cells(self) -> Any:
        """The matrix that maps values of the equations to each firm's Z'values, flattened."""
        by_row = self.instruments
        width, firms = by_row.shape[1], self.sample.firm[self.rows].repeat(np.diff(by_row.indptr))
        parts = by_row.data, firms * width + by_row.indices, by_row.indptr
        return scipy.sparse.csc_array(parts, (self.sample.n_firms * width, len(self.rows)))

    def cross(self, weights: Array) -> Array:
        """Return Z'W(X, y)."""
        if self.instruments.nnz >= _KEPT:
            both = self.regressors, self.output[:, None]
            return np.hstack([self.instruments.T @ scale_rows(x, weights) for x in both])
        found = np.zeros((self.instruments.shape[1], self.regressors.shape[1] + 1))
        for rows, cells, instruments, regressors in self._by_period:
            found[cells] += instruments @ (regressors * weights[rows]).T
        return found

    @cached_property
    def _by_period(self) -> list[tuple[Any, ...]]:
        """A small panel's equations in dense blocks, with the columns that each block uses."""
        both, blocks = np.column_stack([self.regressors, self.output]), []
        kinds = 2 * self.period[self.rows] + (np.arange(len(self.rows)) < len(self.differenced))
        for kind in np.unique(kinds):
            instruments = self.instruments[rows := np.flatnonzero(kinds == kind)]
            own, used = np.unique(instruments.indices), np.flatnonzero(both[rows].any(axis=0))
            dense = instruments[:, own].toarray().T.copy(), both[rows][:, used].T.copy()
            blocks.append((rows, np.ix_(own, used), *dense))
        return blocks

    def error_blocks(self, sample: Sample) -> Iterable[tuple[Indices, Indices, Array]]:
        """Return blocks B, with their firms and columns, such that Σ B'B is Σ Z'HZ at unit weights.

        A period's rows use few of the instruments, so each period makes a small dense block. Those
        of a small panel are kept for its draws.
        """
        is_same = sample.sampling_weights is self.sample.sampling_weights
        return self._blocks if is_same and self.instruments.nnz < _KEPT else self._made(sample)

    @cached_property
    def _blocks(self) -> list[tuple[Indices, Indices, Array]]:
        return list(self._made(self.sample))

    def _made(self, sample: Sample) -> Iterator[tuple[Indices, Indices, Array]]:
        own = 1 / np.sqrt(np.maximum(sample.firm_sizes, 1e-300))[sample.firm]
        own = own if sample.sampling_weights is None else own * sample.sampling_weights
        scaled = scipy.sparse.csr_array(self.instruments.multiply(own[self.rows, None]))
        split = {"full": len(self.rows), "block": len(self.differenced), "identity": 0}[
            self.options.weighting
        ]
        parts = (
            (self.transform[:split].T @ scaled[:split], np.arange(len(sample))),
            (scaled[split:], self.rows[split:]),
        )
        for matrix, rows in parts:
            by_row, periods = scipy.sparse.csr_array(matrix), self.period[rows]
            for period in np.unique(periods):
                block = by_row[places := np.flatnonzero(periods == period)]
                if len(columns := np.unique(block.indices)):
                    yield sample.firm[rows[places]], columns, block[:, columns].toarray()

    def _check_size(self) -> None:
        """Refuse instruments that memory cannot hold, before any is built."""
        sample, lags, width = self.sample, self._lags, self.data.shape[1]
        ages = (sample.time - sample.time[sample.first_rows][sample.firm]) // sample.step
        depths = np.searchsorted(lags, ages[self.differenced], "right")
        deepest = np.zeros(self.period.max() + 1, dtype=int)
        np.maximum.at(deepest, self.period[self.differenced] * (not self.options.collapse), depths)
        size = width * (deepest.sum() + np.count_nonzero(deepest) * self.options.system)
        effects = 3.0 * len(self.rows) * len(deepest) * self.options.period_effects
        check_memory(
            4.0 * size * (size + sample.n_firms) + 6.0 * width * depths.sum() + effects,
            f"A model with about {size:,} instruments and {sample.n_firms:,} firms",
            self.fewer or "Use fewer periods.",
        )

    def _transform(self) -> scipy.sparse.csr_array:
        """Return M, which maps the errors in levels to those of the stacked equations."""
        size = len(self.differenced)
        equations = np.concatenate([np.arange(len(self.rows)), np.arange(size)])
        rows = np.concatenate([self.rows, self.earlier[self.differenced]])
        signs = np.repeat([1.0, -1.0], [len(self.rows), size])
        return scipy.sparse.csr_array((signs, (equations, rows)), (len(self.rows), len(self.data)))

    def _effects(self) -> tuple[Array, scipy.sparse.csr_array]:
        """Return the effects, and their instruments: in a system, for the levels alone."""
        options, is_level = self.options, np.arange(len(self.rows)) >= len(self.differenced)
        period = self.period * options.period_effects
        if options.system:
            effects = self.transform @ (
                1.0 * (period[:, None] == np.unique(period[self.in_levels]))
            )
            return effects, scipy.sparse.csr_array(effects * is_level[:, None])
        effects = 1.0 * (period[self.rows, None] == np.unique(period[self.rows]))
        effects = effects if options.period_effects else effects[:, :0]
        return effects, scipy.sparse.csr_array(effects)

    def _centred(self, values: Array) -> Array:
        """Measure each column from its mean, in each period if periods have their own effects."""
        cells, weights = self.period * self.options.period_effects, self.sample.weights
        totals = np.array([np.bincount(cells, weights * x) for x in (*values.T, 1.0)])
        return values - (totals[:-1] / np.maximum(totals[-1], 1e-300)).T[cells]

    def _exogenous(self) -> scipy.sparse.csr_array:
        """Instrument the differenced equation by changes in controls and outside instruments."""
        own = [Lag(name, periods) for name in self.options.controls for periods in (0, 1)]
        values = self.sample.matrix(dict.fromkeys([*own, *self.options.instruments]))
        changes = np.zeros((len(self.rows), values.shape[1]))
        rows = self.differenced
        changes[: len(rows)] = np.nan_to_num(values[rows] - values[self.earlier[rows]])
        if self.options.period_effects:  # a system has no dummies for the differenced equations
            means = pd.DataFrame(changes[: len(rows)]).groupby(self.period[rows]).transform("mean")
            changes[: len(rows)] -= means.to_numpy()
        return scipy.sparse.csr_array(changes)

    def _lagged_levels(self, values: Array, nearest: int) -> Iterator[Entries]:
        """Instrument the differenced equation at t by the levels at t - nearest and earlier."""
        for lag in sorted({nearest, *self._lags.tolist()}) if values.size else ():
            source = self.sample.lag_rows(lag)[self.differenced]
            equations = np.flatnonzero(source >= 0)
            yield equations, self._keys(equations, lag), values[source[equations]]

    def _lagged_changes(self, values: Array, lag: int) -> Iterator[Entries]:
        """Instrument the equation in levels at t by the changes at t - lag."""
        source = self.sample.lag_rows(lag)[self.in_levels]
        known = np.flatnonzero((source >= 0) & (self.earlier[source] >= 0))
        changes = values[source[known]] - values[self.earlier[source[known]]]
        equations = len(self.differenced) + known
        yield equations, self._keys(equations, 0), changes

    def _keys(self, equations: Indices, lag: int) -> Indices:
        """Give each period and lag its own column, or each lag if the instruments collapse."""
        period = self.period[self.rows[equations]] * (not self.options.collapse)
        return lag * (self.period.max() + 1) + period

    def _matrix(self, entries: Iterator[Entries], columns_of: Array) -> scipy.sparse.csr_array:
        width, nothing = columns_of.shape[1], np.empty(0, dtype=int)
        parts = zip((nothing, nothing, columns_of[:0]), *entries, strict=True)
        equations, keys, values = map(np.concatenate, parts)
        known, columns = np.unique(keys, return_inverse=True)
        places = np.repeat(equations, width), (columns[:, None] * width + np.arange(width)).ravel()
        return scipy.sparse.csr_array(
            (values.ravel(), places), (len(self.rows), len(known) * width)
        )
