"""The results of a fit, with the description of its model and the verdicts on its assumptions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.data.columns import zero_where_known
from prodfn.core.data.matching import RowKeys, tagged
from prodfn.core.errors import EstimationError, SpecificationError, by_cause, count
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes, Column
from prodfn.estimators.first_stage import FirstStageCorrection
from prodfn.estimators.identification import identification_table
from prodfn.report import plots
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.estimates import RETURNS_TO_SCALE, TIDY, Coefficients, Estimates, shown
from prodfn.report.summary import Summary, build_summary

PROXY_ASSUMPTIONS: tuple[str, ...] = ("degree", "stable", "proxy", "memory", "timing")
WORST_FIRST = ("matters", "harmless", "passes", "untested")
# A constant, plus a factor times the series of this name.
Slope: TypeAlias = tuple[float, float, str]


@dataclass(frozen=True, eq=False)
class Verdict(Stored, tag="verdict"):
    """One assumption's test, and if it rejects, the elasticities without that assumption.

    `remedy` is what to type for those, or else the reason that there is no test or no remedy.
    """

    name: str
    remedy: str
    word: str = "untested"
    pvalue: float = np.nan
    estimates: Array | float = np.nan
    errors: Array | float = np.nan


def assumptions_table(inputs: Sequence[Column], verdicts: Sequence[Verdict]) -> pd.DataFrame:
    """Give each assumption a row."""
    rows = [(x.pvalue, x.word, x.remedy, *np.zeros(len(inputs)) + x.estimates) for x in verdicts]
    columns = pd.Index(["pvalue", "verdict", "remedy", *inputs], tupleize_cols=False)
    return pd.DataFrame(rows, pd.Index([x.name for x in verdicts], name="assumption"), columns)


def assumption_blocks(
    inputs: Sequence[Column], verdicts: Sequence[Verdict]
) -> list[pd.DataFrame | dict[str, str]]:
    """Return the table for a summary, and under it the remedies and reasons that it calls for."""
    if all(x.word == "untested" for x in verdicts):
        return [{"Assumptions": f"untested. {verdicts[0].remedy}"}] if verdicts else []
    table = assumptions_table(inputs, verdicts)
    shown = table.iloc[:, [0, 1, *range(3, table.shape[1])]].dropna(axis=1, how="all")
    return [shown, {x.name: x.remedy for x in verdicts if x.word in ("matters", "untested")}]


def worst_verdict(verdicts: Sequence[Verdict]) -> str:
    """Return the verdict that most needs a look."""
    return min((x.word for x in verdicts), key=WORST_FIRST.index, default="untested")


@dataclass(frozen=True, eq=False)
class Description(Stored, tag="description"):
    """What a summary says about the model and its sample."""

    method: str
    equations: tuple[str, ...]
    roles: Mapping[str, str]
    output: Column
    inputs: tuple[Column, ...]
    nobs: int
    n_firms: int
    lag: str
    dropped: Mapping[str, int]
    state: tuple[Column, ...]
    support: Support

    def sample_facts(self) -> dict[str, str]:
        """Say which rows were used, and why the others were not."""
        causes = by_cause(self.dropped.items())
        return {
            "Rows used": f"{self.nobs:,} from {self.n_firms:,} firms",
            "Rows dropped": f"{sum(self.dropped.values()):,} ({causes})" if causes else "0",
            "One period": self.lag,
        }


class Described(Estimates):
    """The estimates of a production function, with the public face of their `Description`."""

    _description: Description
    _strength: Array | None
    _verdicts: tuple[Verdict, ...]

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._description.method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._description.nobs

    @property
    def n_firms(self) -> int:
        """The number of firms used."""
        return self._description.n_firms

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._description.dropped)

    @property
    def inputs(self) -> tuple[Column, ...]:
        """The input columns: free inputs, and then states."""
        return self._description.inputs

    @property
    def state(self) -> tuple[Column, ...]:
        """Those inputs that are chosen beforehand."""
        return self._description.state

    @property
    def identification(self) -> pd.DataFrame:
        """How far each input's interval can be trusted: its `statistic`, and a `verdict`.

        The statistic tests a value four standard errors from the estimate, and is near 16 if the
        interval is right. The verdict is "strong", "fair", "weak" or "not checked". Quantile
        estimators report that of their mean estimate.
        """
        return identification_table(self.inputs, self._strength)

    @property
    def assumptions(self) -> pd.DataFrame:
        """A row for each assumption that the estimator tests: its `pvalue`, `verdict` and `remedy`.

        Where a test rejects at 1%, the model is fitted again without that assumption, and the last
        columns hold those elasticities. The verdict is then "matters" if one moves by more than
        both 0.03 and its standard error, and otherwise "harmless". `remedy` is what to type for
        that fit, or the reason for the verdict "untested". Quantile estimators report the table of
        their mean estimate.

        Examples
        --------
        >>> import prodfn as pf
        >>> model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
        >>> model.fit().assumptions.loc["memory", ["verdict", "remedy"]].tolist()
        ['passes', 'memory=True']
        """
        return assumptions_table(self.inputs, self._verdicts)

    def _tidy_with_scale(self) -> pd.DataFrame:
        """Return `tidy`, and then returns to scale."""
        raise NotImplementedError

    def _support(self) -> Support:
        return self._description.support

    def _facts(self) -> dict[str, float]:
        return {"rows": self.nobs, "firms": self.n_firms}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._description.output)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Coefficients, Described, tag="results"):
    """The results of `Estimator.fit`. They never change, and they pickle.

    Series of rows carry the caller's index, with NaN in the rows that were dropped. They
    remember their firms and periods, so that `Panel.match` can follow a frame that has changed.

    Attributes
    ----------
    converged : bool
        Whether the estimator reached a solution.
    warnings : tuple of ProdfnWarning
        Every warning that the fit gave. The summary repeats them.
    row_keys : RowKeys or None
        The firm and period of each row. The earliest stored results have none.

    Examples
    --------
    >>> import prodfn as pf
    >>> results = pf.OLS(pf.simulate.acf_panel(), output="y", free="l", state="k").fit()
    >>> results.conf_int(0.9).round(2)
       lower  upper
    l   0.94   0.95
    k   0.06   0.08
    """

    _description: Description
    _series: pd.DataFrame
    row_keys: RowKeys | None = None
    _strength: Array | None = None
    _shock_errors: FirstStageCorrection | None = None
    _verdicts: tuple[Verdict, ...] = ()
    # The method has no output shock apart from productivity, so markups leave it in by default.
    _keeps_shock: bool = False
    # The elasticities are read from output, so they are those of revenue if that is the output.
    _is_from_output: bool = True
    # Where elasticities differ by observation: their derivatives, by input and coefficient.
    _slopes: Mapping[Column, Mapping[Column, Slope]] = field(default_factory=dict)
    # Why a series cannot be had.
    _refusals: Mapping[str, str] = field(default_factory=dict)

    @property
    def auxiliary(self) -> pd.DataFrame:
        """Other coefficients, such as those of controls and the law of motion, with errors."""
        return self._inference.table().iloc[self._n_params :]

    @property
    def returns_to_scale(self) -> float:
        """The sum of the inputs' elasticities."""
        return float(self._scale().values[0])

    @property
    def table_with_scale(self) -> pd.DataFrame:
        """`table`, with a last row for returns to scale."""
        if not self.has_elasticities:
            return self.table
        return pd.concat([self.table, self._scale().table().assign(pvalue=np.nan)])

    def constant_returns_test(self) -> ChiSquareTest:
        """Test that the inputs' elasticities sum to one."""
        return self._scale().wald_test(RETURNS_TO_SCALE, 1.0, null="constant returns")

    @property
    def productivity(self) -> pd.Series:
        """Log productivity ω with its `period_effects`, so that periods compare.

        It is without the output shock, where the estimator separates the two.
        """
        return self.tfp().rename("productivity")

    @property
    def residuals(self) -> pd.Series:
        """The output shock ε; for an estimator with one stage, the centred residual."""
        return self._row_values("residuals")

    @property
    def control_effects(self) -> pd.Series:
        """What the controls add to log output, but for the `period_effects`."""
        return self._row_values("control_effects") - self._period_effects_on_output

    @property
    def period_effects(self) -> pd.Series:
        """The part of `productivity` that is due to year effects, a trend or the like.

        It is common to a period's firms, or to an industry's, and has a mean of zero.
        """
        effects = self._row_values("control_effects").rename("period_effects")
        effects.iloc[:] = self._period_effects
        return effects

    @property
    def elasticities(self) -> pd.DataFrame:
        """Each row's elasticities. They vary for a translog, `GNR` and `LabourAugmenting`."""
        in_sample = zero_where_known(self._row_values("control_effects"))
        columns = {
            name: self._series.get(f"elasticity {i}", in_sample + self.params[name]).to_numpy()
            for i, name in enumerate(self._description.inputs)
        }
        return tagged(pd.DataFrame(columns, in_sample.index), self.row_keys)

    def elasticity_errors(self, name: Column) -> pd.DataFrame:
        """Split the sampling error of each row's elasticity into independent parts.

        Parameters
        ----------
        name : column name
            An input.

        Returns
        -------
        pandas.DataFrame
            To find the standard error of a weighted mean of elasticities, take that mean of each
            column, and then the root of the sum of squares. It is NaN where that is not known: for
            a fit without errors, and for `GNR`.

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel()
        >>> results = pf.TranslogACF(frame, output="y", free="l", state="k", proxy="m").fit()
        >>> parts = results.elasticity_errors("l")
        >>> round(float((parts.mean() ** 2).sum() ** 0.5 / results.std_errors["l"]), 6)
        1.0
        """
        check_choice("name", name, list(self.inputs))
        slopes = self._elasticity_slopes(name)
        parts = np.column_stack([*slopes.values()]) @ self._covariance_root(list(slopes))
        return tagged(pd.DataFrame(parts, self._series.index), self.row_keys)

    def tfp(
        self, *, shock: bool = False, log: bool = True, period_effects: bool = True
    ) -> pd.Series:
        """Return productivity in another form.

        Parameters
        ----------
        shock : bool, default False
            Include the output shock, which gives output net of inputs and controls.
        log : bool, default True
            Return logs rather than levels.
        period_effects : bool, default True
            Include the `period_effects`, as any comparison over time needs. False gives the net
            series, which follows the law of motion.

        Returns
        -------
        pandas.Series
        """
        values = self._row_values("with_shock" if shock else "productivity")
        values = (values + self._period_effects if period_effects else values).rename("tfp")
        return tagged(values if log else np.exp(values), self.row_keys, source=self)

    def summary(self) -> Summary:
        """Describe the model, the sample, the estimates and any warnings.

        Returns
        -------
        Summary
            Text, which also renders as tables in a notebook.
        """
        described = self._description
        facts = {**described.roles, **described.sample_facts()}
        facts["Standard errors"] = self._inference.describe()
        blocks = [described.equations, facts]
        if self.converged:
            blocks += [shown(self.table_with_scale), shown(self.auxiliary), self._diagnostics()]
            blocks += assumption_blocks(self.inputs, self._verdicts)
        title = self.method if self.converged else f"{self.method}: NOT CONVERGED"
        return build_summary(title, blocks, self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, kind: str = "productivity") -> Axes:
        """Plot productivity or the estimates.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        kind : {"productivity", "params", "motion", "assumptions"}
            The distribution of log productivity; the parameters with 95% intervals; productivity
            against its lag; or the elasticities beside those without each rejected assumption.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("productivity", "params", "motion", "assumptions"))
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is nothing to plot.")
        if kind == "params":
            ax = plots.plot_intervals(self.table, "Estimate and 95% interval", ax)
        elif kind == "assumptions":
            ax = plots.plot_side_by_side(*self._beside_alternatives(), ax)
        elif kind == "motion":
            pairs = np.column_stack([self._row_values("lagged"), self.tfp(period_effects=False)])
            pairs = pairs[np.isfinite(pairs).all(axis=1)]
            if not len(pairs):
                raise EstimationError("No row has a lag, so there is no motion to plot.")
            labels = ("Log productivity a period earlier", "Log productivity")
            ax = plots.plot_conditional_mean(pairs[:, 0], pairs[:, 1], labels, ax)
        else:
            forms = {"Without the output shock": self.productivity}
            if self.separates_shock:
                forms["With the output shock"] = self.tfp(shock=True)
            samples = {label: form.dropna().to_numpy() for label, form in forms.items()}
            ax = plots.plot_distributions(samples, "Log productivity", ax)
        ax.set_title(plots.plain(self.method))
        return ax

    def __repr__(self) -> str:
        return f"<{self.method}: {self._brief()}; {self.nobs:,} rows{self._flag}>"

    def _beside_alternatives(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the elasticities and their errors: as fitted, and without each assumption."""
        if worst_verdict(self._verdicts) == "untested":
            raise EstimationError("This fit tested no assumptions, so there is nothing to plot.")
        own, names = self.table.loc[list(self.inputs)], list(self.inputs)
        rows = {"as fitted": (own["estimate"].to_numpy(), own["std_error"].to_numpy())}
        rows |= {f"{x.name}: {x.word}": (x.estimates, x.errors) for x in self._verdicts}
        values = np.array([[np.zeros(len(names)) + part for part in row] for row in rows.values()])
        return pd.DataFrame(values[:, 0], [*rows], names), pd.DataFrame(
            values[:, 1], [*rows], names
        )

    def _tidy_with_scale(self) -> pd.DataFrame:
        return self.table_with_scale[TIDY]

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        return self._tidy_with_scale() if with_scale else self.tidy()

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        tables = {name: getattr(self, name) for name in ("auxiliary", "cov", "identification")}
        tables = {"table": self.table_with_scale, **tables}
        tables = {name: x[rule.allows_each(x.index, self._support())] for name, x in tables.items()}
        if not rule.allows_each(self.inputs, self._support()).all():  # their sum would give it away
            tables["table"] = tables["table"].drop(RETURNS_TO_SCALE, errors="ignore")
        elif self._verdicts:
            tables["assumptions"] = self.assumptions
        tables["cov"] = tables["cov"][tables["cov"].index]
        return self.method, tables | {"sample": pd.DataFrame({"number": self._facts()})}

    def __maketables_stat__(self, key: str) -> Any:
        scale = self.returns_to_scale if self.has_elasticities else None
        own = {"returns_to_scale": scale, "se_type": self._inference.method}
        return own.get(key, super().__maketables_stat__(key))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["returns_to_scale", "N", "firms"]

    @property
    def separates_shock(self) -> bool:
        """Whether the estimator tells the output shock from productivity."""
        without, with_shock = map(self._row_values, ("productivity", "with_shock"))
        return not np.allclose(without, with_shock, equal_nan=True)

    @property
    def has_elasticities(self) -> bool:
        """Whether every input has an elasticity, which a user's own estimator need not give."""
        return set(self._description.inputs) <= set(self._inference.names)

    @property
    def _period_effects(self) -> Array:
        """What `productivity` holds beyond the stored series, which is net of all controls."""
        if reason := self._refusals.get("period_effects"):
            raise SpecificationError(reason)
        if "period_effects" in self._series:
            return self._series["period_effects"].to_numpy()
        return np.where(self._series["control_effects"].isna(), np.nan, 0.0)

    @property
    def _period_effects_on_output(self) -> Array:
        return self._period_effects

    @property
    def _first_stage_variables(self) -> Array:
        """What the output shock was regressed on; or else two indices of it that any fit has."""
        names = [name for name in self._series if name.startswith("first stage")]
        if names:
            return self._series[names].to_numpy()
        known = [self._series["productivity"]]
        if self.row_keys is not None and self.row_keys.output is not None:
            known.append(self.row_keys.output[1] - self._series["residuals"])
        return np.column_stack(known)

    def _scale(self) -> Inference:
        inputs = dict.fromkeys(self._description.inputs, 1.0)
        scale = self._inference.combine({RETURNS_TO_SCALE: inputs})
        # Cost shares sum to one by assumption, which rounding must not seem to test.
        return scale if self._is_from_output else Inference.without_errors(scale.names, np.ones(1))

    def _covariance_root(self, names: list[Column]) -> Array:
        covariance = self._inference.combine({name: name for name in names}).covariance
        if not np.isfinite(covariance).all():
            return covariance * np.nan
        variances, directions = np.linalg.eigh(covariance)
        return directions * np.sqrt(np.maximum(variances, 0))

    def _shock_errors_beside(self, name: Column) -> FirstStageCorrection | None:
        """Return the first stage's errors, with the influence on each of `elasticity_errors`."""
        if (errors := self._shock_errors) is None:
            return None
        names = list(self._elasticity_slopes(name))
        own, root = (
            errors.influence[:, [*map(self._inference.names.index, names)]],
            self._covariance_root(names),
        )
        if not np.isfinite(root).all():
            return None
        # A bootstrap or a widening gives other errors than the influence does.
        own = own * np.linalg.norm(root, axis=1) / np.maximum(np.linalg.norm(own, axis=0), 1e-300)
        left, _, right = np.linalg.svd(own @ root, full_matrices=False)
        return replace(errors, influence=left @ right)

    def _elasticity_slopes(self, name: Column) -> dict[Column, Array]:
        """Return the derivative of each row's elasticity in the coefficients that move it."""
        usual = np.nan if "elasticity 0" in self._series else 1.0
        slopes = self._slopes.get(name, {name: (usual, 0.0, "control_effects")})
        return {
            coefficient: constant + factor * self._row_values(series).to_numpy()
            for coefficient, (constant, factor, series) in slopes.items()
        }

    def _row_values(self, name: str) -> pd.Series:
        if name not in self._series:
            raise SpecificationError(
                f"{self.method} has no elasticity for some input, so it gives no productivity."
            )
        return tagged(self._series[name], self.row_keys, source=self)

    def _diagnostics(self) -> dict[str, str]:
        """Return the lines under a summary's tables."""
        lines, verdicts = {}, self.identification["verdict"]
        if (verdicts != "not checked").any():
            lines["Identification"] = ", ".join(f"{name} {word}" for name, word in verdicts.items())
        if "elasticity 0" in self._series:
            rows = int((self.elasticities < 0).any(axis=1).sum())
            lines["Negative elasticities"] = f"in {count(rows, 'row')}"
        if self.has_elasticities and self._scale().covariance[0, 0] > 0:
            lines["Constant returns"] = str(self.constant_returns_test())
        return lines
