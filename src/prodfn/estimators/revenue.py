"""Xu's (2008) revenue equation with demand and R&D: equations 19 to 24."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_choice, check_number
from prodfn.core.data.columns import as_codes, as_numbers, offending_rows
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample, present_rows
from prodfn.core.errors import DataError, IdentificationWarning, ProdfnWarning, SpecificationError
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.numerics.polynomial import full_exponents
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.motion.laws import PolynomialLaw
from prodfn.estimators.proxy.estimator import ProxyEstimator
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.success import chance_of_success

_NET, _OWN, _RIVALS, _TREND, _MARKET = (
    "net revenue",
    "own R&D",
    "rival R&D",
    "trend",
    "industry-period",
)
_SUCCESS = "chance of success"
# The ends of the ladder bend the law of motion sharply, so equation 8's form takes more powers.
_EXTRA_POWERS = 2
_IMPLIED = ["returns_to_scale", "demand_elasticity", "markup"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RevenueResults(ProxyResults):
    """All of `ProxyResults`, with Table 3. Productivity is in units of output (equation 24).

    Attributes
    ----------
    labour_share : float
        The mean of wages over value added.

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> industry = pf.equilibrium.RDIndustry.electric_motors(continuous_capital=True)
    >>> demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
    >>> found = pf.equilibrium.oblivious_equilibrium(industry)
    >>> frame = found.simulate(15, demand=demand, shock_sd=0.05)
    >>> names = {x: x for x in ["labour", "labour_share", "capital", "industry_output", "rd"]}
    >>> first = pf.Revenue(frame, output="value_added", proxy="materials", **names).fit()
    >>> first.rd_test().pvalue < 0.01
    True
    """

    format_version = ProxyResults.format_version + 1

    _capital: Column
    _industry_output: Column
    labour_share: float = np.nan
    # The fit with the printed law of motion, if that is not this one.
    _printed: Inference | None = None

    @property
    def implied(self) -> pd.DataFrame:
        """The returns to scale, the demand elasticity and the markup, with their errors."""
        return self._implied().table().drop(columns="pvalue")

    @property
    def returns_to_scale(self) -> float:
        """γ."""
        return float(self._implied().values[0])

    @property
    def demand_elasticity(self) -> float:
        """η."""
        return float(self._implied().values[1])

    @property
    def markup(self) -> float:
        """η/(1 + η)."""
        return float(self._implied().values[2])

    def rd_test(self) -> ChiSquareTest:
        """Test that a firm's own R&D does not enter the printed law of motion."""
        return self._absence_test(_OWN)

    def spillover_test(self) -> ChiSquareTest:
        """Test that rivals' R&D does not enter the printed law of motion."""
        return self._absence_test(_RIVALS)

    def _absence_test(self, variable: str) -> ChiSquareTest:
        if not (terms := self._terms(variable)):
            raise SpecificationError("This fit has no R&D terms: name the column `rd`.")
        return (self._printed or self._inference).wald_test(
            terms, null=f"no effect of {variable}", drop_redundant=True
        )

    def _terms(self, variable: str) -> list[Column]:
        names = (self._printed or self._inference).names[self._n_params :]
        return [name for name in names if variable in str(name)]

    def _implied(self) -> Inference:
        capital, demand = map(self._inference.names.index, (self._capital, self._industry_output))

        def implied(values: Array) -> Array:
            markup = 1 / (1 - values[demand])
            return np.array([values[capital] * markup, -1 / values[demand], markup])

        return self._inference.transform(implied, _IMPLIED)

    def _scale(self) -> Inference:
        return self._implied().combine({"returns to scale": _IMPLIED[0]})

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            name.replace("_", " ").capitalize(): f"{row.estimate:.3f} ({row.std_error:.3f})"
            for name, row in self.implied.iloc[1:].iterrows()
        }
        if self._inference.method and self._terms(_OWN):
            lines |= {
                "No R&D effect": str(self.rd_test()),
                "No spillover": str(self.spillover_test()),
            }
        return lines | super()._diagnostics()


class Revenue(ProxyEstimator):
    """Returns to scale and the demand elasticity, from revenue under monopolistic competition.

    The equation is r - s·(l - k) = β_γ·k + β_η·q + trend + ω + u, where q is industry output,
    β_η = -1/η and β_γ = γ·(1 + η)/η. Productivity moves with its lag, the firm's own R&D and
    that of its rivals.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log value added, deflated by the industry's price index.
    labour, capital, proxy, industry_output : column name
        In logs.
    labour_share : column name or float
        Wages over value added, in levels.
    rd : column name, optional
        R&D, in levels.
    industry : column name, optional
        For a panel of several industries: rivals are the firms of the same one.
    weights : column name, optional
        Sampling weights, in levels. They also weight rivals' mean R&D.
    demand : {"second", "first"}
        The stage that estimates β_η. The paper uses the first, which is right only if the proxy
        does not respond to demand. The second allows it to, but needs more periods.
    trend : bool, default True
        Let the frontier grow at a constant rate.
    year_effects : bool, default False
        Put them in the law of motion in place of the trend. This needs several industries.
    law : {"success", "printed"}
        With `rd`, the law of motion is linear in the chance of success of equation 8, with a level
        and a slope that are polynomials in productivity, of degree `motion_degree` + 2. The paper
        prints a polynomial in productivity and both kinds of R&D, which biases capital's
        coefficient. A subclass's own `law_of_motion` gets the printed form's variables.
    degree, motion_degree : int, default 3
        The degrees of the first stage's polynomial, and of the law of motion.
    near, choose
        As in `ACF`.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import numpy as np, prodfn as pf
    >>> industry = pf.equilibrium.RDIndustry.electric_motors(continuous_capital=True)
    >>> demand = np.exp(0.1 * np.random.default_rng(0).normal(size=15))
    >>> found = pf.equilibrium.oblivious_equilibrium(industry)
    >>> frame = found.simulate(15, demand=demand, shock_sd=0.05)
    >>> names = {x: x for x in ["labour", "labour_share", "capital", "industry_output", "rd"]}
    >>> first = pf.Revenue(frame, output="value_added", proxy="materials", **names).fit()
    >>> first.implied["estimate"].round(1).to_dict()
    {'returns_to_scale': 1.0, 'demand_elasticity': -5.5, 'markup': 1.2}
    """

    name = "Revenue equation with demand"
    free_in_first_stage = True
    _printed: "Revenue | None" = None
    _labour_share, _widening = np.nan, 1.0

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        labour: Column,
        labour_share: Column | float,
        capital: Column,
        proxy: Columns,
        industry_output: Column,
        rd: Column = None,
        industry: Column = None,
        weights: Column = None,
        demand: str = "second",
        trend: bool = True,
        year_effects: bool = False,
        law: str = "success",
        degree: int = 3,
        motion_degree: int = 3,
        near: Mapping[Column, float] | None = None,
        choose: str = "plausible",
    ) -> None:
        check_choice("law", law, ("success", "printed"))
        check_choice("demand", demand, ("second", "first"))
        panel = as_panel(panel)
        if taken := {capital, *as_columns(proxy), industry_output, industry} & {
            _NET,
            _OWN,
            _RIVALS,
            _TREND,
            _MARKET,
            _SUCCESS,
        }:
            raise SpecificationError(
                f"The model uses the name {taken.pop()!r}. Rename that column."
            )
        self._industry_output = industry_output
        logs = [as_numbers(panel.column(name)) for name in (output, labour, capital)]
        present = panel.unsorted(present_rows(panel, [x[panel.rows] for x in logs]), False)
        revenue, hours, stock = (np.where(present, values, np.nan) for values in logs)
        columns = _market_columns(panel, industry, rd, present, weights)
        with np.errstate(invalid="ignore"):
            shares = _shares(panel, labour_share, present)
            columns[_NET] = revenue - shares * (hours - stock)
        aggregates = [industry_output, *[_TREND] * (trend and not year_effects)]
        _check_demand(panel, industry_output, columns, year_effects)

        controls: dict[Column, Any] = {_MARKET: "proxy"} if demand == "second" else {}
        if year_effects:
            controls[panel.time] = "motion" if demand == "second" else ("output", "motion")
        if industry is not None:
            controls[industry] = "motion" if demand == "second" else ("output", "motion")
        markets = len(np.unique(columns[_MARKET][columns[_TREND] > 0]))
        if demand == "second" and markets <= len(aggregates) + motion_degree * (rd is not None):
            raise DataError(
                f"Only {markets} industry-periods have a lag, too few to tell {industry_output!r} "
                "from the trend and rivals' R&D in the second stage. Use trend=False, a lower "
                "motion_degree, or demand='first'."
            )
        drivers: Columns
        panel, drivers = panel.assign(columns), () if rd is None else (_OWN, _RIVALS)
        specification = dict[str, Any](
            output=_NET,
            free=aggregates if demand == "first" else (),
            state=[capital, *(aggregates if demand == "second" else ())],
            proxy=proxy,
            weights=weights,
            degree=degree,
            motion_degree=motion_degree,
            controls=controls,
            categorical=list(controls),
            motion_interactions=True,
            near=near,
            choose=choose,
        )
        if rd is not None and law == "success" and self._is_built_in("law_of_motion"):
            printed = self._printed = Revenue.__new__(Revenue)
            printed._specify(panel, capital, drivers, specification)
            chance, self._widening = printed._chance(industry)
            panel, drivers = panel.assign({_SUCCESS: chance}), (_SUCCESS,)
        self._specify(panel, capital, drivers, specification)
        self._labour_share = float(self.sample.mean((shares + 0 * stock)[self.sample.rows]))

    def _specify(
        self, panel: Panel, capital: Column, drivers: Columns, specification: dict[str, Any]
    ) -> None:
        self._capital, proxies = capital, as_columns(specification["proxy"])
        super().__init__(panel, motion_variables=drivers, **specification)
        self._basis_columns, self._logs = [capital, *proxies], (_NET, capital, *proxies)

    def _chance(self, industry: Column) -> tuple[Array, float]:
        """Fit equation 8 to the productivity that the printed law of motion gives."""
        sample, estimate = self.sample, self._estimate
        slope = estimate.params[self._capital]
        if not np.isfinite(slope):
            slope = self._layout.origin[self._late_inputs.index(self._capital)]
        omega = self.first_stage(sample).phi - slope * sample[self._capital]
        markets = np.unique(
            self.panel.column(_MARKET).to_numpy()[sample.rows], return_inverse=True
        )[1]
        totals = [np.bincount(markets, sample.weights * x) for x in (omega, 1.0)]
        omega = omega - (totals[0] / np.maximum(totals[1], 1e-300))[markets]
        codes = np.zeros(len(sample), int) if industry is None else sample[industry].astype(int)
        degree = self.options.motion_degree + _EXTRA_POWERS
        chance, widening = chance_of_success(
            sample, omega, sample[self._capital], sample[_OWN], codes, degree
        )
        # A row that lacks R&D stays missing, and one that lacks something else is counted for that.
        column = 0 * self.panel.column(_OWN).to_numpy()
        column[sample.rows] = chance
        return column, widening

    @cached_property
    def _estimate(self) -> Estimate:
        return self.estimate(self.sample)

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        if self._printed is None:
            return super()._polynomial_law
        degree = self.options.motion_degree + _EXTRA_POWERS
        exponents = full_exponents(2, degree + 1)
        return PolynomialLaw(tuple(e for e in exponents if e[0] <= degree and e[1] <= 1))

    def _inference(self, sample: Sample, estimate: Estimate, errors: ErrorOptions) -> Inference:
        found = super()._inference(sample, estimate, errors)
        if self._printed is None:
            return found
        factors = np.array([self._widening if n == self._capital else 1 for n in found.names])
        return found.widened(factors)

    def _roles(self) -> dict[str, str]:
        roles, degree = super()._roles(), self.options.motion_degree + _EXTRA_POWERS
        if self._printed is not None:
            roles["Law of motion"] = f"g is linear in the chance, and of degree {degree} in omega"
        return roles

    def _fit(self, errors: ErrorOptions, options: Any = None) -> Any:
        with checkpointing(errors.checkpoint, "Bootstrap") as shared:
            return self._fit_both_laws(replace(errors, checkpoint=shared), options)

    def _fit_both_laws(self, errors: ErrorOptions, options: Any) -> Any:
        results, printed = super()._fit(errors, options), self._printed
        if printed is None:
            return results
        for name in ("first_stage_basis", "first_stage", "instruments"):
            if not self._is_built_in(name):
                setattr(printed, name, getattr(self, name))
        sample = printed._sample_for(errors.cluster)
        errors = (
            printed._resolved(errors, sample) if printed._estimate.converged else ErrorOptions(None)
        )
        return replace(results, _printed=printed._inference(sample, printed._estimate, errors))

    def _plausibility_warnings(self, estimate: Estimate) -> Iterator[ProdfnWarning]:
        if not 0 < (slope := estimate.params[self._industry_output]) < 1:
            yield IdentificationWarning(
                f"Industry output has a coefficient of {slope:.3f}, outside (0, 1), so the implied "
                "demand elasticity, markup and productivity make no sense."
            )

    def _strength(self, sample: Sample, estimate: Estimate, errors: Array) -> Array:
        # Persistent productivity blurs the trend, which is a part of it and changes no result.
        is_trend = np.array([name == _TREND for name in self.inputs])
        return np.where(is_trend, np.nan, super()._strength(sample, estimate, errors))

    def _row_series(self, estimate: Estimate) -> dict[str, Array]:
        series, params = super()._row_series(estimate), estimate.params
        frontier = params[_TREND] * self.sample[_TREND] if _TREND in params else 0.0
        markup = 1 / (1 - params[self._industry_output])
        for name in ("productivity", "with_shock"):
            series[name] = markup * (series[name] + frontier)
        series["innovations"] = markup * series["innovations"]
        return series | {"lagged": self.sample.lag(series["productivity"])}

    def _results(self, estimate: Estimate, **common: Any) -> RevenueResults:
        fields = vars(super()._results(estimate, **common))
        return RevenueResults(
            **fields,
            _capital=self._capital,
            _industry_output=self._industry_output,
            labour_share=self._labour_share,
        )


def _shares(panel: Panel, labour_share: Column | float, present: Mask) -> Array | float:
    if isinstance(labour_share, float):
        return check_number("labour_share", labour_share, 0, 1)
    shares = np.where(present, as_numbers(column := panel.column(labour_share)), np.nan)
    if (bad := shares < 0).any() or np.nanmedian(shares) > 1:
        raise DataError(
            f"Column {labour_share!r} must be a share in levels, mostly between 0 and 1, but is "
            f"not in {offending_rows(column, bad | (shares > 1))}."
        )
    return shares


def _market_columns(
    panel: Panel, industry: Column, rd: Column, present: Mask, weights: Column
) -> dict[Column, Array]:
    """Return the trend, a code for each industry and period, and R&D in standard deviations."""
    times = np.where(present, panel.unsorted(panel.calendar), np.nan)
    trend = (times - np.nanmin(times)) / panel.step
    codes = 0 if industry is None else as_codes(panel.column(industry))
    market = np.where(codes >= 0, codes * (np.nanmax(trend) + 1) + trend, np.nan)
    columns: dict[Column, Array] = {_TREND: trend, _MARKET: market}
    if rd is not None:
        own = pd.Series(as_numbers(panel.column(rd))).where(present)
        if (own < 0).any() or not own.std() > 0:
            raise DataError(
                f"Column {rd!r} must be R&D in levels: never negative, and not constant."
            )
        sizes = (own * 0 + 1) * (1.0 if weights is None else as_numbers(panel.column(weights)))
        # The smallest weight is one firm, so that the scale of the weights is immaterial.
        sizes = sizes.where(sizes >= 0) / sizes[sizes > 0].min()
        totals, firms = (x.groupby(market).transform("sum") for x in (sizes * own, sizes))
        rivals = (totals - own * (sizes > 0)) / firms
        columns |= {_OWN: _in_deviations(own, sizes), _RIVALS: _in_deviations(rivals, sizes)}
    return columns


def _in_deviations(values: pd.Series, sizes: pd.Series) -> Array:
    known = (values + sizes).notna()
    variance = np.average(
        (values - np.average(values[known], weights=sizes[known]))[known] ** 2, weights=sizes[known]
    )
    return values.to_numpy() / np.sqrt(variance * sizes[known].sum() / (sizes[known].sum() - 1))


def _check_demand(panel: Panel, name: Column, columns: dict[Column, Array], effects: bool) -> None:
    output = pd.Series(as_numbers(panel.column(name))).where(np.isfinite(columns[_TREND]))
    if not output.std() > 1e-10:
        raise DataError(
            f"Column {name!r} is constant, as in a stationary industry. The demand elasticity is "
            "identified only by changes in industry output."
        )
    if effects and not output.groupby(columns[_TREND]).std().max() > 1e-10:
        raise SpecificationError(
            f"Column {name!r} varies only over time, so year effects absorb it and the demand "
            "elasticity is not identified. Use the trend, or several industries."
        )
