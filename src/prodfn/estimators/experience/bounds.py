"""Bounds on the elasticities, and bounds or learning rates by industry and by window of periods."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.data.groups import split_rows
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    inherited,
    listing,
    published,
    warn,
)
from prodfn.core.jobs.checkpoint import digest, spelled
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.numerics.extremes import THOROUGH, Maxima
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Axes, Column, Indices
from prodfn.estimators.experience.counterfactual import SIZE_STATISTICS
from prodfn.estimators.experience.data import DERIVED, Pairs, learning_rate
from prodfn.estimators.experience.gmm import BoxTests, box_grid
from prodfn.estimators.experience.identified_set import (
    ExperienceProblem,
    PointFit,
    Population,
    Statistic,
    j_facts,
)
from prodfn.report import plots
from prodfn.report.disclosure import Support
from prodfn.report.estimates import SetEstimates
from prodfn.report.summary import Summary, build_summary, carrying

_HIGHLIGHTED = np.array([[1.0, 0.90], [1.0, 0.95], [1.0, 0.98]])
_SIDES = ["lower", "upper"]
_GRID = 61


class Model(Protocol):
    """`Experience`, as far as what it builds can know it."""

    panel: Panel

    @property
    def _problem(self) -> ExperienceProblem: ...

    def _stripped(self) -> Self: ...

    def subset(self, rows: pd.Series) -> Self:
        """Return the model for some rows only."""


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(SetEstimates, tag="bounds"):
    """The range of estimates over the points of a box where all elasticities are positive.

    An empty set has NaN bounds, and an unbounded side is infinite. The bounds are point
    estimates; `conf_int` and `prodfn.bayes.posterior` give their uncertainty.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> bounds = model.bounds(persistence=(0.7, 0.9), discount=0.95)
    >>> bounds.table.round(2)
                lower  upper
    v            0.54   0.56
    k            0.24   0.26
    experience   0.19   0.20
    """

    _exports = ("table", "points")

    _model: Model
    _box: Array
    _reject: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_model": self._model._stripped()}

    @cached_property
    def _problem(self) -> ExperienceProblem:
        return self._model._problem

    @cached_property
    def _pairs(self) -> Pairs:
        return self._problem.data.pairs_over(self._box, tolerance=1e-9)

    @cached_property
    def _tests(self) -> BoxTests | None:
        return self._problem.box_tests(
            self._pairs, self._box, self._problem.data.sample, self._reject
        )

    @cached_property
    def _population(self) -> Population:
        problem, tests = self._problem, self._tests
        accepted = tests.margin(self._reject) if tests and self._reject else None
        weights = problem.data.pair_weights
        return Population(
            problem, self._pairs, weights, problem.data.sample, self._box, THOROUGH, accepted
        )

    @cached_property
    def _built_in(self) -> Maxima:
        return self._population.built_in_extremes()

    @property
    def _names(self) -> list[Column]:
        return [*self._problem.parameters, *DERIVED]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each elasticity, with columns `lower` and `upper`."""
        return pd.DataFrame(self._built_in.values.copy(), self._names, _SIDES)[: -len(DERIVED)]

    @property
    def points(self) -> pd.DataFrame:
        """The `persistence` and `discount` that attain each bound, and its `value`."""
        return _attained(self._built_in, self._names)

    @property
    def empty(self) -> bool:
        """Whether no point of the box has positive elasticities."""
        return bool(np.isnan(self._built_in.values).all())

    @property
    def converged(self) -> bool:
        """Whether there is an estimate at every point of the search's first grid."""
        return not self._built_in.n_undefined

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about these bounds."""
        rejected = self._tests.warnings() if self._tests and not self.empty else ()
        backcast = self._problem.backcast_warnings(self._built_in.points)
        return (*self._problem.data_warnings(), *self._set_warnings(), *rejected, *backcast)

    @property
    def j_tests(self) -> pd.DataFrame:
        """Hansen's J on a coarse grid over the box, and whether each point is `admissible`."""
        if self._tests is None:
            raise SpecificationError("Only method='moments' has a J test.")
        return self._tests.table.copy()

    @property
    def identified_set(self) -> pd.DataFrame:
        """The set itself, of which `table` is the hull: the elasticities at its grid points."""
        points, values = self._on_grid
        index = pd.MultiIndex.from_arrays(points.T, names=["persistence", "discount"])
        return pd.DataFrame(values, index, self._problem.parameters).dropna()

    @cached_property
    def _on_grid(self) -> tuple[Array, Array]:
        """The points of a fine grid, and their elasticities, which are NaN outside the set."""
        points = box_grid(self._box, (_GRID, _GRID))[1]
        margins = self._population.margins(points)
        inside = (margins > 0).all(axis=1, keepdims=True)
        return points, np.where(inside, margins[:, : len(self._problem.parameters)], np.nan)

    @property
    def highlighted(self) -> pd.DataFrame:
        """The estimates in the paper's cases: persistence 1, and discount 0.90, 0.95 and 0.98."""
        problem = self._problem
        pairs = problem.data.pairs_at(np.ones(1))
        values = problem.estimator(pairs).elasticities(_HIGHLIGHTED)
        table = pd.DataFrame(
            values, pd.Index(_HIGHLIGHTED[:, 1], name="discount"), problem.parameters
        )
        return table.assign(
            learning_rate=learning_rate(values), admissible=(values > 0).all(axis=1)
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for the elasticities, wherever in the box the truth lies.

        Each spans the usual intervals of the fits at the `points` that attain any bound.
        """
        table, points = self.table, self._built_in.points.reshape(-1, 2)
        for persistence, discount in np.unique(points[np.isfinite(points).all(axis=1)], axis=0):
            fit = self._problem.fit(persistence=persistence, discount=discount, checks=False)
            usual = fit.conf_int(level).fillna({"lower": -np.inf, "upper": np.inf})
            table["lower"] = np.minimum(table["lower"], usual["lower"])
            table["upper"] = np.maximum(table["upper"], usual["upper"])
        return table

    def of(self, statistic: Statistic | Column) -> tuple[float, float]:
        """Bound any scalar function of a fit.

        Parameters
        ----------
        statistic : callable or name
            A function of the results at one point, such as ``lambda res: res.markups.median()``;
            or an input's name, "experience", "learning_rate" or "mean_markup".

        Returns
        -------
        tuple of float
            The lower and the upper bound.
        """
        lower, upper = self.where(statistic)["value"]
        return float(lower), float(upper)

    def where(self, statistic: Statistic | Column) -> pd.DataFrame:
        """Return the bounds of `of` with the persistence and discount that attain them."""
        if not callable(statistic):
            check_choice("statistic", statistic, self._names)
            return self.points.xs(statistic)
        return _attained(self._search(lambda fit: [statistic(fit)], 1), [0]).xs(0)

    def counterfactual(self) -> pd.DataFrame:
        """Bound the statistics of firms' sizes if firms ignored the value of experience.

        Returns
        -------
        pandas.DataFrame
            The rows of `Counterfactual.table`, with columns `actual`, `lower` and `upper`.
        """
        replay, weights = self._problem.data.replay, self._problem.data.sample.weights

        def statistics(fit: PointFit) -> list[float]:
            sizes = replay.myopic_revenue(fit.params.to_numpy(), fit.persistence)
            return replay.statistics(sizes, weights).tolist()

        found = self._search(statistics, len(SIZE_STATISTICS))
        table = pd.DataFrame(found.values, list(SIZE_STATISTICS), _SIDES)
        table.insert(0, "actual", replay.statistics(replay.log_revenue, weights))
        return carrying(table, inherited(self.warnings, "set"))

    def summary(self) -> Summary:
        """Describe the box, the bounds with their points, and the paper's highlighted cases."""
        (low_delta, low_beta), (high_delta, high_beta) = self._box
        facts = {
            **self._problem.facts(),
            "Persistence": f"{low_delta:g} to {high_delta:g}",
            "Discount": f"{low_beta:g} to {high_beta:g}",
            **j_facts(self._tests, self._reject),
        }
        blocks: list[Any] = [facts]
        if not self.empty:
            table = pd.DataFrame(self._built_in.values.round(8), self._names, _SIDES)
            for side, points in zip(_SIDES, np.swapaxes(self._built_in.points, 0, 1), strict=True):
                table[f"{side} at"] = [f"({delta:.3f}, {beta:.3f})" for delta, beta in points]
            blocks.append(table)
        if high_delta == 1:
            blocks += [["With persistence 1:"], self.highlighted]
        title = "Bounds on the elasticities" + (": THE SET IS EMPTY" if self.empty else "")
        return build_summary(title, blocks, self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, parameter: Column = "experience") -> Axes:
        """Map one elasticity over the admissible part of the box, and mark its bounds.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        parameter : name, default "experience"
            The elasticity to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("parameter", parameter, self._problem.parameters)
        if (self._box[0] == self._box[1]).any():
            raise SpecificationError("A map needs a range of both persistence and discount.")
        deltas, betas = np.linspace(self._box[0], self._box[1], _GRID).T
        which = self._problem.parameters.index(parameter)
        shown = self._on_grid[1][:, which].reshape(_GRID, _GRID).T
        marks = dict(zip(["Lower bound", "Upper bound"], self._built_in.points[which], strict=True))
        labels = ("Persistence of experience", "Discount factor", f"Elasticity: {parameter}")
        ax = plots.plot_region(deltas, betas, shown, marks, labels, ax)
        outside = "an elasticity is not positive" + (", or J rejects" if self._reject else "")
        ax.set_title(f"Identified set (grey: {outside})", fontsize="medium")
        return ax

    @plots.with_warnings
    def plot_set(self, ax: Axes | None = None, *, against: Column = None) -> Axes:
        """Plot the identified set inside its hull, which holds pairs that the set does not.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        against : column name, optional
            The input whose elasticity to draw beside that of experience; by default the flexible.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import prodfn as pf
        >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
        >>> model = pf.Experience(pf.simulate.experience_panel(), **names, initial="s")
        >>> ax = model.bounds(persistence=(0.6, 0.9), discount=(0.9, 0.98)).plot_set()
        """
        *inputs, experience = self._problem.parameters
        check_choice("against", against, [None, *inputs])
        if self.empty:
            raise EstimationError("The identified set is empty, so there is nothing to plot.")
        names = [inputs[0] if against is None else against, experience]
        labels = "Identified set", "Bounds"
        return plots.plot_cloud(self.identified_set[names], self.table.loc[names], labels, ax)

    def __repr__(self) -> str:
        if self.empty:
            return "<Bounds: the set is empty>"
        rows = self.table.itertuples()
        return f"<Bounds: {', '.join(f'{n} in [{lo:.3f}, {hi:.3f}]' for n, lo, hi in rows)}>"

    def _support(self) -> Support:
        data = self._problem.data
        return Support.of(np.bincount(data.sample.firm[data.pair_rows[1]], data.pair_weights))

    def _search(self, statistic: Callable[[PointFit], Sequence[float]], size: int) -> Maxima:
        found = self._population.extremes(statistic, size)
        if self._population.n_unknown:
            warn(
                IdentificationWarning(
                    "The statistic is undefined in part of the identified set, as the "
                    "counterfactual is where the flexible input's elasticity reaches 1.",
                    remedy="The bounds cover the rest; narrow the box to leave that part out.",
                )
            )
        return found

    def _set_warnings(self) -> Iterator[ProdfnWarning]:
        found = self._built_in
        if self.empty and self._reject:
            yield IdentificationWarning(
                "The identified set is empty: Hansen's J rejects every point of the box that has "
                "positive elasticities.",
                remedy="Widen the box, add year effects, or reconsider the model.",
            )
        elif self.empty:
            yield IdentificationWarning(
                "The identified set is empty: no point of the box gives positive elasticities.",
                remedy="The data reject the model there; widen the box, or reconsider the model.",
            )
        if endless := [self._names[i] for i in np.flatnonzero(np.isinf(found.values).any(axis=1))]:
            yield IdentificationWarning(
                f"The identified set is unbounded for {listing(endless)}.",
                remedy="`points` shows where; narrow the box to leave that out.",
            )
        if found.n_undefined:
            yield ConvergenceWarning(
                f"There is no estimate at {found.n_undefined} points of the first grid, and the "
                "bounds leave them out.",
                remedy="Narrow the box, or try motion_degree=1.",
            )


def _attained(found: Maxima, names: Sequence[Column]) -> pd.DataFrame:
    values = np.column_stack([found.points.reshape(-1, 2), found.values.ravel()])
    index = pd.MultiIndex.from_tuples([(name, side) for name in names for side in _SIDES])
    return pd.DataFrame(values, index, ["persistence", "discount", "value"])


def learning_rates(model: Model, point: Mapping[str, Any], **grouping: Any) -> pd.DataFrame:
    """Fit each group, and tabulate the learning rates."""
    columns = ["learning_rate", "std_error", "lower", "upper", *model._problem.parameters]
    failed_row = dict.fromkeys(columns, np.nan) | {"pairs": 0}
    return _by_group(model, partial(_rate_row, point), failed_row, **grouping)


def group_bounds(model: Model, box: Array, reject: float | None, **grouping: Any) -> pd.DataFrame:
    """Bound each group's elasticities."""
    failed_row: dict[Column, Any] = {
        f"{name} {side}": np.nan
        for name in model._problem.parameters
        for side in ("lower", "upper")
    }
    return _by_group(model, partial(_bounds_row, box, reject), failed_row, **grouping)


def _rate_row(point: Mapping[str, Any], model: Model) -> list[Any]:
    results = model._problem.fit(**point)
    rate = results.auxiliary.loc["learning_rate", ["estimate", "std_error", "lower", "upper"]]
    return [*rate, *results.params, results.n_pairs, " ".join(map(published, results.warnings))]


def _bounds_row(box: Array, reject: float | None, model: Model) -> list[Any]:
    bounds = Bounds(model, box, reject)
    return [*bounds.table.to_numpy().ravel(), " ".join(map(published, bounds.warnings))]


def _by_group(
    model: Model,
    row_of: Callable[[Model], list[Any]],
    failed_row: Mapping[Column, Any],
    *,
    by: Column,
    window: int | None,
    checkpoint: FileName | None,
    **running: Any,
) -> pd.DataFrame:
    groups, problem = split_rows(model.panel, by, window), model._problem
    warn(*dict.fromkeys([*groups.warnings, *problem.data_warnings()]))
    run = partial(_rows, model, row_of, list(failed_row.values()))

    def arguments() -> dict[str, Any]:
        histories = problem.data.histories
        stocks = digest(histories.output, histories.given, histories.age, problem.data.usable)
        options = spelled([type(model), problem.method, problem.motion_degree, row_of])
        known = problem.data.sample.fingerprints() | {"groups": digest(*groups.rows)}
        return known | {"the options": options, "the stocks": stocks}

    job = Resumable(checkpoint, arguments, numbers_of=lambda row: row[:-1])
    rows = map_in_batches(run, groups.rows, batch_size=4, label="Groups", resumable=job, **running)
    table = pd.DataFrame(rows, groups.labels, [*failed_row, "problem"])
    if flagged := int((table["problem"] != "").sum()):
        warn(
            IdentificationWarning(
                f"{flagged} of {len(table)} groups failed or gave a warning.",
                remedy="See column 'problem'.",
            )
        )
    return table


def _rows(
    model: Model,
    row_of: Callable[[Model], list[Any]],
    failed_row: list[Any],
    groups: Sequence[Indices],
) -> list[list[Any]]:
    rows = []
    for positions in groups:
        chosen = np.isin(np.arange(len(model.panel.index)), positions)
        try:
            rows.append(row_of(model.subset(pd.Series(chosen, model.panel.index))))
        except DataError as error:
            rows.append([*failed_row, published(error)])
    return rows
