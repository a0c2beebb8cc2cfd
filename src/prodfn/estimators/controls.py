"""Control variables, and the stages that they enter."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_choice
from prodfn.core.data.columns import is_blank, parse_numbers, varies_within
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, DataWarning, SpecificationError, listing
from prodfn.core.numerics.regression import Design, Projection, take_rows
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import CODE_CHANGES, LONG_PANEL, MANY_CATEGORIES
from prodfn.core.types import Array, Column, Columns, Indices, Mask

ControlsArgument: TypeAlias = Columns | Mapping[Column, str | Sequence[str]]

_STAGE_WORDS = {
    "output": "first stage, netted out of ω",
    "proxy": "first stage, kept in ω",
    "motion": "law of motion",
}


@dataclass(frozen=True)
class Controls(Stored, tag="controls"):
    """Each control's stages, and which controls are categorical."""

    stages: Mapping[Column, tuple[str, ...]]
    categories: frozenset[Column]
    # Those that were not declared to be categories, and that may be measurements.
    labelled: tuple[Column, ...] = ()
    # The columns whose means over a firm's past enter the law of motion.
    remembered: tuple[Column, ...] = ()

    @classmethod
    def read(
        cls, panel: Panel, controls: ControlsArgument, categorical: Columns, stages: Sequence[str]
    ) -> Self:
        """Interpret the `controls` and `categorical` arguments of a model with these stages."""
        if not isinstance(controls, Mapping):
            default = tuple(stage for stage in stages if stage != "proxy")
            controls = dict.fromkeys(as_columns(controls), default)
        if len(parts := panel.firm_columns) > 1 and set(parts) <= set(controls):
            # All the parts of a firm's id stand for the firm, whose effects span theirs.
            controls = {panel.firm if n in parts else n: given for n, given in controls.items()}
            categorical = [name for name in as_columns(categorical) if name not in parts]
        chosen = {name: tuple(map(str, as_columns(given))) for name, given in controls.items()}
        for name, given in chosen.items():
            for stage in given or (None,):
                check_choice(f"The stage of control {name!r}", stage, stages)
            if {"output", "proxy"} <= set(given):
                raise SpecificationError(
                    f"Control {name!r} cannot enter as both 'output' and 'proxy': the first stage "
                    "has one coefficient for it, either netted out of productivity or kept in."
                )
        declared = as_columns(categorical)
        if unknown := [name for name in declared if name not in chosen]:
            raise SpecificationError(f"categorical names {listing(unknown)}; add it to controls.")
        categories = (name for name in chosen if name in declared or _is_categorical(panel, name))
        undeclared = (name for name in chosen if name not in (*declared, panel.firm, panel.time))
        labelled = (name for name in undeclared if _is_labelled_number(panel.column(name)))
        return cls(chosen, frozenset(categories), tuple(labelled))

    def without(self, names: Sequence[Column]) -> Self:
        """Return the other controls."""
        kept = {name: stages for name, stages in self.stages.items() if name not in names}
        return replace(self, stages=kept, labelled=())

    def numeric(self, stage: str | None = None) -> list[Column]:
        """Return the numeric controls of a stage, or all of them."""
        return [name for name in self.of(stage) if name not in self.categories]

    def categorical(self, stage: str | None = None) -> list[Column]:
        """Return the categorical controls of a stage, or all of them."""
        return [name for name in self.of(stage) if name in self.categories]

    def roles(self, with_stages: bool = True) -> dict[str, str]:
        """Describe each control for a summary."""
        roles = {}
        for name, stages in self.stages.items():
            words = ["categorical" if name in self.categories else "numeric"]
            words += [_STAGE_WORDS[stage] for stage in stages if with_stages]
            roles[f"Control {name}"] = "; ".join(words)
        if self.remembered:
            roles["Memory"] = f"the firm's past means of {', '.join(map(str, self.remembered))}"
        return roles

    def motion_design(self, sample: Sample, rows: Indices, lag_rows: Indices) -> Design:
        """Return the law of motion's constant, and its controls at t and t - 1, and any past means.

        A shift in productivity that comes and goes with a control needs both dates.
        """
        numeric = [*self.dated(sample, self.numeric("motion"), rows, lag_rows).values()]
        if self.remembered:
            numeric += [*past_means(sample, self.remembered, lag_rows).T]
        categories = self.dated(sample, self.categorical("motion"), rows, lag_rows).values()
        dense = np.array([np.ones(len(rows)), *(values - values.mean() for values in numeric)])
        return Design.build(dense.T, list(categories))

    @staticmethod
    def dated(
        sample: Sample, names: Sequence[Column], rows: Indices, lag_rows: Indices
    ) -> dict[str, Array]:
        """Return controls at t, and at t - 1 where that tells anything more."""
        columns = {}
        for name in names:
            now, before = sample[name][rows], sample[name][lag_rows]
            columns[f"{name}[t]"] = now
            if np.ptp(now - before) > 0:
                columns[f"{name}[t-1]"] = before
        return columns

    def for_periods(self, sample: Sample, names: Sequence[Column]) -> list[Column]:
        """Return those of some columns that stand for the period, as a trend or year effects do."""
        return [
            name
            for name in names
            if (
                _is_period_effect(pd.factorize(sample[name])[0], sample.periods)
                if name in self.categories
                else _is_period_term(sample[name], sample.periods)
            )
        ]

    def period_part(
        self,
        sample: Sample,
        effects: Array,
        known: Mask,
        states: Sequence[Column] = (),
        are_ours: bool = True,
    ) -> Array:
        """Return the part of some `effects` on output that is due to controls for the period.

        Those of a user's own first stage may hold more than these controls explain.
        """
        numeric, categories = [*self.numeric("output"), *states], self.categorical("output")
        periods, dated = sample.periods, self.for_periods(sample, [*numeric, *categories])
        if dated and len(dated) == len(numeric) + len(categories):
            return effects
        if are_ours and not dated:
            return np.zeros_like(effects)
        dense = np.column_stack([np.ones(len(sample)), sample.matrix(numeric)])
        design = Design.build(
            dense - np.append(0, dense.mean(axis=0)[1:]), [*map(sample.__getitem__, categories)]
        )
        sizes = [1] * len(numeric) + [len(np.unique(sample[name])) - 1 for name in categories]
        is_dated = np.repeat([name in dated for name in (*numeric, *categories)], sizes)
        has_effect = np.isfinite(effects) if are_ours else known
        found = Projection(design, 1.0 * has_effect).coefficients(np.where(has_effect, effects, 0))
        part = design.predict(found * np.append(False, is_dated))
        rest = pd.Series(effects - design.predict(found)).where(has_effect).groupby(periods)
        part += np.nan_to_num(rest.transform("mean").to_numpy())
        return part - np.average(part, weights=sample.weights * known)

    def check(self, sample: Sample) -> None:
        """Refuse a numeric control without variation."""
        for name in self.numeric():
            if np.ptp(sample[name]) == 0:
                raise DataError(f"Control {name!r} is constant in the rows used. Leave it out.")

    def warnings(self, sample: Sample) -> Iterator[DataWarning]:
        """Point out firm effects beside a lag, and numeric controls that look like codes."""
        same_firm = np.diff(sample.firm) == 0
        for name in self.labelled:
            yield DataWarning(
                f"Control {name!r} holds numbers but is categorical, as one Stata label makes it, "
                f"so it gets {len(np.unique(sample[name])):,} effects.",
                remedy="For one slope, use pandas.read_stata(..., convert_categoricals=False), and "
                "set any codes for missing values to NaN. To keep the effects, pass "
                f"categorical=[{name!r}].",
            )
        for name in self.categorical("motion"):
            is_firm = len(np.unique(sample[name])) > 0.9 * sample.n_firms > 5
            if (
                is_firm
                and len(sample) < LONG_PANEL * sample.n_firms
                and not np.diff(sample[name])[same_firm].any()
            ):
                yield DataWarning(
                    f"Control {name!r} gives each firm its own effect in the law of motion.",
                    details="In a short panel that biases persistence downward, and the "
                    "elasticities with it (Nickell 1981).",
                    remedy="BlundellBond allows for firm effects.",
                )
        for name in self.numeric():
            values = sample[name]
            changes = np.count_nonzero(np.diff(values)[same_firm])
            fixed = changes <= CODE_CHANGES * same_firm.sum()
            if fixed and (values == np.round(values)).all() and len(np.unique(values)) > 2:
                yield DataWarning(
                    f"Control {name!r} looks like a code, but enters as a number with one slope.",
                    remedy=f"For an effect of each value, pass categorical=[{name!r}].",
                )

    def of(self, stage: str | None) -> list[Column]:
        """Return the controls of a stage, or all of them."""
        return [name for name, stages in self.stages.items() if stage is None or stage in stages]


def past_means(sample: Sample, names: Sequence[Column], lag_rows: Indices) -> Array:
    """Return each firm's means of some columns up to these rows."""
    if (lag_rows == sample.first_rows[sample.firm[lag_rows]]).all():
        raise DataError("Memory needs firms that are seen in three periods, and there are none.")
    return take_rows(sample.running_means(sample.matrix(names)), lag_rows)


def _is_categorical(panel: Panel, name: Column) -> bool:
    column = panel.column(name)
    if name in (panel.firm, *panel.firm_columns, panel.time) or isinstance(
        column.dtype, pd.CategoricalDtype | pd.PeriodDtype
    ):
        return True
    if column.dtype.kind in "biuf":
        return False
    values, unreadable = parse_numbers(column[~is_blank(column)])
    # Yes/No, and text codes such as '311', are categories. Measurements with a stray word are not:
    # reading them as numbers then raises an error that shows the word.
    return bool(unreadable.mean() > 0.5 or (values == np.round(values))[~unreadable].all())


def _is_labelled_number(column: pd.Series) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    levels = column.cat.categories
    numbers = np.array([x for x in levels if isinstance(x, int | float | np.number)], dtype=float)
    is_many = column.cat.ordered and len(levels) > MANY_CATEGORIES
    is_odd = len(numbers) < len(levels) or (numbers != np.round(numbers)).any() or is_many
    return bool(len(numbers) > len(levels) / 2 and is_odd)


def _is_period_effect(codes: Indices, periods: Indices) -> bool:
    """Tell whether levels are runs of periods, or parts of one period such as its industries."""
    return not (varies_within(codes, periods) and varies_within(periods, codes))


def _is_period_term(values: Array, periods: Indices) -> bool:
    """Tell whether a number is a function of the period, for all firms or for one group."""
    first = np.flatnonzero(values[:1000])
    if varies_within(values[first], periods[first]):  # this settles most columns at once
        return False
    if not varies_within(values, periods):
        return True
    values, periods = values[values != 0], periods[values != 0]
    return not varies_within(values, periods) and (np.ptp(values) > 0 or np.ptp(periods) == 0)
