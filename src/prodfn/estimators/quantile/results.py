"""The results of a quantile production function."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_choice, check_level
from prodfn.core.errors import ProdfnWarning, SpecificationError, ignoring
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes, Column, Columns
from prodfn.estimators.results import Described, Description, Verdict, assumption_blocks
from prodfn.report import plots
from prodfn.report.disclosure import Disclosure
from prodfn.report.estimates import RETURNS_TO_SCALE, TIDY
from prodfn.report.summary import Summary, build_summary, format_number

_FEWEST_JOINT_DRAWS = 20


@dataclass(frozen=True)
class BootstrapTest(Stored, tag="bootstrap_test"):
    """A test by the largest of several t statistics, with its p-value from the bootstrap.

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.BootstrapTest("equal elasticities", 2.9, 0.02).pvalue
    0.02
    """

    null: str
    statistic: float
    pvalue: float

    def __str__(self) -> str:
        return f"largest t = {self.statistic:.2f}, p = {self.pvalue:.3f}"

    def __repr__(self) -> str:
        return f"<Test of {self.null}: {self}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResults(Described, tag="quantile_results"):
    """Elasticities by quantile. A quantile without a solution is a row of NaN.

    Attributes
    ----------
    warnings : tuple of ProdfnWarning
        Every warning that the fit gave. The summary repeats them.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.quantile_panel("lp", firms=500)
    >>> model = pf.QuantileLP(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit(quantiles=[0.1, 0.9], reps=50).equality_test().pvalue < 0.05
    True
    """

    warnings: tuple[ProdfnWarning, ...]
    _description: Description
    _params: pd.DataFrame
    # Indexed [draw, quantile, input].
    _draws: Array | None
    _mean: Array
    _bandwidths: Array
    # What the bootstrap draws.
    _clusters: str = "firm"
    _strength: Array | None = None
    _persistence: Array | None = None
    _verdicts: tuple[Verdict, ...] = ()

    @property
    def params(self) -> pd.DataFrame:
        """The elasticities: one row for each quantile, one column for each input."""
        return self._params.copy()

    @property
    def converged(self) -> bool:
        """Whether every quantile has a solution."""
        return bool(self._params.notna().all(axis=None))

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`; NaN if there are none."""
        return self.table.xs("std_error", axis=1, level=1).iloc[:, :-1]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the bootstrap draws, by (quantile, input); NaN without any."""
        labels = pd.MultiIndex.from_product([self._params.index, self._params.columns])
        return pd.DataFrame(np.nan, labels, labels) if self.draws is None else self.draws.cov()

    @property
    def returns_to_scale(self) -> pd.Series:
        """The sum of the elasticities at each quantile."""
        return self._params.sum(axis=1, skipna=False).rename(RETURNS_TO_SCALE)

    @property
    def mean_params(self) -> pd.Series:
        """The mean estimator's elasticities, with the same first stage and law of motion."""
        return pd.Series(self._mean.copy(), self._params.columns, name="estimate")

    @property
    def persistence(self) -> pd.Series | None:
        """Productivity's persistence at each quantile; None for the two-step method."""
        if self._persistence is None or not len(self._persistence):
            return None
        return pd.Series(self._persistence.copy(), self._params.index, name="persistence")

    @property
    def bandwidths(self) -> pd.Series | None:
        """The bandwidth at each quantile; None for the two-step method."""
        if not len(self._bandwidths):
            return None
        return pd.Series(self._bandwidths.copy(), self._params.index, name="bandwidth")

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap draws, in columns by (quantile, input), with NaN where they failed."""
        if self._draws is None:
            return None
        columns = pd.MultiIndex.from_product([self._params.index, self._params.columns])
        return pd.DataFrame(self._draws.reshape(len(self._draws), -1).copy(), columns=columns)

    @property
    def failed_draws(self) -> pd.Series:
        """The number of draws that failed at each quantile."""
        failed = 0 if self._draws is None else np.isnan(self._draws).any(axis=2).sum(axis=0)
        return pd.Series(failed, self._params.index, name="failed_draws")

    @property
    def table(self) -> pd.DataFrame:
        """The paper's table: an `estimate` and `std_error` for each input and their sum."""
        values, draws = self._with_scale()
        with ignoring(RuntimeWarning):
            return self._paired(estimate=values, std_error=np.nanstd(draws, axis=0, ddof=1))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each input and quantile, with pointwise limits of this coverage."""
        return self._tidy_with_scale(level).iloc[: self._params.size]

    def conf_int(self, level: float = 0.95, *, uniform: bool = False) -> pd.DataFrame:
        """Return confidence bands for each input, and for returns to scale.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        uniform : bool, default False
            Cover all of an input's quantiles at once, by the largest t statistic. By default the
            bands are pointwise percentiles.

        Returns
        -------
        pandas.DataFrame
            One row for each quantile, with `lower` and `upper` under each name.
        """
        level, (values, draws) = check_level(level), self._with_scale()
        if uniform:
            solved, errors = self._joint_errors()
            scale, reach = _robust_sd(errors), np.full(values.shape, np.nan)
            reach[solved] = scale * np.quantile(np.abs(errors / scale).max(axis=1), level, axis=0)
            return self._paired(lower=values - reach, upper=values + reach)
        with ignoring(RuntimeWarning):
            lower, upper = np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self._paired(lower=lower, upper=upper)

    def equality_test(self, inputs: Columns = None) -> BootstrapTest:
        """Test that elasticities are equal across the quantiles.

        The statistic is the largest t ratio of an elasticity's gap from its mean over quantiles.

        Parameters
        ----------
        inputs : name or list of names, optional
            Inputs, or "returns to scale". By default all inputs are tested jointly.

        Returns
        -------
        BootstrapTest
        """
        names = as_columns(inputs) or tuple(self._params.columns)
        which = [self._position(name) for name in names]
        solved, errors = self._joint_errors()
        if solved.sum() < 2:
            raise SpecificationError("A test of equality needs estimates at two quantiles.")
        values, errors = self._with_scale()[0][solved][:, which], errors[:, :, which]
        errors = errors - errors.mean(axis=1, keepdims=True)
        scale = _robust_sd(errors)
        statistic = float(np.abs((values - values.mean(axis=0)) / scale).max())
        larger = int((np.abs(errors / scale).max(axis=(1, 2)) >= statistic).sum())
        null = f"equal {', '.join(map(str, names))} across quantiles"
        return BootstrapTest(null, statistic, (1 + larger) / (1 + len(errors)))

    def summary(self) -> Summary:
        """Describe the model, the sample, the estimates by quantile and any warnings."""
        described, table = self._description, self.table
        facts = {**described.roles, **described.sample_facts(), "Standard errors": "none"}
        if len(known := self._bandwidths[~np.isnan(self._bandwidths)]):
            ends = dict.fromkeys(f"{h:.3g}" for h in (known.min(), known.max()))
            facts["Bandwidth"] = " to ".join(ends)
        if self._draws is not None:
            facts["Standard errors"] = (
                f"{self._clusters} bootstrap, {len(self._draws):,} draws; in parentheses"
            )
        cells = {name: [*map(_cell, table[name].to_numpy())] for name in self._names}
        shown = pd.DataFrame(cells, table.index)
        shown.loc["mean"] = [format_number(x) for x in (*self._mean, self._mean.sum())]
        if (persistence := self.persistence) is not None:
            shown["persistence"] = [*map(format_number, persistence), ""]
        try:
            tests = {f"Equal across quantiles: {n}": str(self.equality_test(n)) for n in cells}
        except SpecificationError:
            tests = {}
        blocks = [described.equations, facts, shown, tests]
        blocks += assumption_blocks(self.inputs, self._verdicts)
        return build_summary(described.method, blocks, self.warnings)

    @plots.with_warnings
    def plot(
        self,
        ax: Axes | None = None,
        *,
        parameter: Columns = None,
        level: float = 0.9,
        uniform: bool = False,
    ) -> Axes:
        """Plot elasticities against the quantile, with bands and the mean estimates.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        parameter : name or list of names, optional
            Inputs, or "returns to scale". By default all inputs.
        level : float, default 0.9
            The coverage of the intervals.
        uniform : bool, default False
            As in `conf_int`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table, bands = self.table, self.conf_int(level, uniform=uniform)
        means, curves = np.append(self._mean, self._mean.sum()), {}
        for name in as_columns(parameter) or self._params.columns:
            mean = means[self._position(name)]
            curves[name] = bands[name].assign(estimate=table[name]["estimate"], reference=mean)
        ax = plots.plot_bands(curves, ("Quantile", "Elasticity", "Mean estimate"), ax)
        kind = "uniform" if uniform else "pointwise"
        band = "" if self._draws is None else f", {level:.0%} {kind} bands"
        ax.set_title(plots.plain(self._description.method) + band, fontsize="medium")
        return ax

    def __repr__(self) -> str:
        size = f"{len(self._params)} quantiles; {self.nobs:,} rows"
        return f"<{self._description.method}: {size}{self._flag}>"

    def _tidy_with_scale(self, level: float = 0.95) -> pd.DataFrame:
        wide = pd.concat([self.table, self.conf_int(level)], axis=1)
        return pd.concat({name: wide[name][TIDY] for name in self._names}, names=["parameter"])

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        table = self.tidy()
        return table.set_axis([f"{name} at {quantile:g}" for name, quantile in table.index])

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        allowed = rule.allows_each(self.inputs, self._support())
        kept = np.repeat(np.append(allowed, allowed.all()), 2)
        return type(self).__name__, {"table": self.table.loc[:, kept]}

    @property
    def _names(self) -> list[Column]:
        return [*self._params.columns, RETURNS_TO_SCALE]

    def _position(self, name: Column) -> int:
        check_choice("An input", name, self._names)
        return self._names.index(name)

    def _with_scale(self) -> tuple[Array, Array]:
        """Return the estimates and the draws, with returns to scale as a last input."""
        values = self._params.to_numpy()
        draws = np.full((1, *values.shape), np.nan) if self._draws is None else self._draws
        values, draws = (np.append(x, x.sum(-1, keepdims=True), axis=-1) for x in (values, draws))
        return values, draws

    def _joint_errors(self) -> tuple[Array, Array]:
        """Mark the solved quantiles, and return the errors of the draws that solve them all."""
        values, draws = self._with_scale()
        solved = ~np.isnan(values[:, 0])
        errors = (draws - values)[:, solved]
        errors = errors[~np.isnan(errors).any(axis=(1, 2))]
        if len(errors) < _FEWEST_JOINT_DRAWS:
            raise SpecificationError(
                f"This needs {_FEWEST_JOINT_DRAWS} bootstrap draws that succeed at every quantile, "
                f"and the fit has {len(errors)}. Use se='bootstrap' with more reps."
            )
        return solved, errors

    def _paired(self, **parts: Array) -> pd.DataFrame:
        values = np.stack(list(parts.values()), axis=2).reshape(len(self._params), -1)
        columns = pd.MultiIndex.from_product([self._names, list(parts)])
        return pd.DataFrame(values, self._params.index, columns)


def quantile_results(**given: Any) -> QuantileResults:
    """Keep those of a fit's fields that apply: quantiles have no one productivity."""
    return QuantileResults(**{each.name: given[each.name] for each in fields(QuantileResults)})


def _robust_sd(errors: Array) -> Array:
    """Return the root mean square of the errors, after clipping the largest twentieth."""
    sizes = np.abs(errors)
    clipped = np.minimum(sizes, np.quantile(sizes, 0.95, axis=0))
    return np.maximum(np.sqrt((clipped**2).mean(axis=0)), 1e-12)


def _cell(pair: Array) -> str:
    estimate, error = (format_number(float(value)) for value in pair)
    return f"{estimate} ({error})" if error else estimate or "no solution"
