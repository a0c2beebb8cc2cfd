"""Xu's (2008) revenue equation with demand and R&D: equations 19 to 24."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import as_columns, check_choice, check_number, overrides
from prodfn.core.data.columns import (
    as_codes,
    as_numbers,
    check_amounts,
    offending_rows,
    zero_where_known,
)
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.data.sample import Sample, present_rows, read_weights
from prodfn.core.errors import (
    DataError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    count_rows,
)
from prodfn.core.jobs.checkpoint import checkpointing
from prodfn.core.numerics.polynomial import full_exponents
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.proxy.estimator import ProxyEstimator, ProxyResults
from prodfn.estimators.second_stage.law_of_motion import PolynomialLaw
from prodfn.estimators.second_stage.solve import TwoStageEstimate
from prodfn.estimators.solution import Estimate, Production, Solution
from prodfn.estimators.subclassing import STAGES

NET, OWN, RIVALS, SUCCESS = "net revenue", "own R&D", "rival R&D", "chance of success"
TREND, MARKET = "trend", "industry-period"
DERIVED = NET, OWN, RIVALS, SUCCESS, TREND, MARKET
# A rival is better if it leads by this share of the innovations' standard deviation. Without a
# margin, errors in productivity would rank firms that stand on the same rung.
_MARGIN = 0.5
# A slight pull toward the starting scales, for data in which R&D changes nothing.
_PULL = 0.003
_ROUNDS = 3
_IMPLIED = ["returns_to_scale", "demand_elasticity", "markup"]
# The ends of the ladder bend the law of motion sharply, so equation 8's form takes more powers.
_EXTRA_POWERS = 2


def labour_shares(panel: Panel, labour_share: Column | float, present: Mask) -> Array | float:
    """Read labour's share, as one number or as a column."""
    if isinstance(labour_share, float):
        return check_number("labour_share", labour_share, 0, 1)
    shares = np.where(present, as_numbers(column := panel.column(labour_share)), np.nan)
    if (bad := shares < 0).any() or np.nanmedian(shares) > 1:
        raise DataError(
            f"Column {labour_share!r} must be a share in levels, mostly between 0 and 1, but is "
            f"not in {count_rows(bad | (shares > 1))}.",
            rows=offending_rows(column, bad | (shares > 1)),
        )
    return shares


def market_columns(
    panel: Panel, industry: Column, rd: Column, present: Mask, weights: Column
) -> dict[Column, Array]:
    """Return the trend, a code for each industry and period, and R&D in standard deviations."""
    times = np.where(present, panel.unsorted(panel.calendar), np.nan)
    trend = (times - np.nanmin(times)) / panel.step
    codes = 0 if industry is None else as_codes(panel.column(industry))
    market = np.where(codes >= 0, codes * (np.nanmax(trend) + 1) + trend, np.nan)
    columns: dict[Column, Array] = {TREND: trend, MARKET: market}
    if rd is not None:
        own = pd.Series(as_numbers(panel.column(rd))).where(present)
        check_amounts(panel.column(rd), own.to_numpy(), "R&D")
        if not own.std() > 0:
            raise DataError(f"Column {rd!r} is constant, so it tells nothing of R&D.")
        sizes = (own * 0 + 1) * (
            1.0
            if weights is None
            else panel.unsorted(read_weights(panel, weights, present[panel.rows]))
        )
        # The smallest weight is one firm, so that the scale of the weights is immaterial.
        sizes = sizes.where(sizes >= 0) / sizes[sizes > 0].min()
        totals, firms = (x.groupby(market).transform("sum") for x in (sizes * own, sizes))
        rivals = (totals - own * (sizes > 0)) / firms
        columns |= {OWN: _in_deviations(own, sizes), RIVALS: _in_deviations(rivals, sizes)}
    return columns


def _in_deviations(values: pd.Series, sizes: pd.Series) -> Array:
    known = (values + sizes).notna()
    variance = np.average(
        (values - np.average(values[known], weights=sizes[known]))[known] ** 2, weights=sizes[known]
    )
    return values.to_numpy() / np.sqrt(variance * sizes[known].sum() / (sizes[known].sum() - 1))


def check_demand(panel: Panel, name: Column, columns: dict[Column, Array], effects: bool) -> None:
    """Refuse an industry output that cannot identify the demand elasticity."""
    output = pd.Series(as_numbers(panel.column(name))).where(np.isfinite(columns[TREND]))
    if not output.std() > 1e-10:
        raise DataError(
            f"Column {name!r} is constant, as in a stationary industry. The demand elasticity is "
            "identified only by changes in industry output."
        )
    if effects and not output.groupby(columns[TREND]).std().max() > 1e-10:
        raise SpecificationError(
            f"Column {name!r} varies only over time, so year effects absorb it and the demand "
            "elasticity is not identified. Use the trend, or several industries."
        )


def chance_of_success(
    sample: Sample, productivity: Array, capital: Array, rd: Array, industry: Indices, degree: int
) -> tuple[Array, float]:
    """Return each row's chance, and the factor by which fitting it widens capital's error.

    See :eq:`policy-success` in the manual.

    The chance is (rd + θ·pool)/(rd + θ·pool + c·next capital). The scales θ and c are fitted along
    with a correction to capital's coefficient in `productivity`.
    """
    later = np.flatnonzero((earlier := sample.lag_rows()) >= 0)
    now, weights = earlier[later], sample.weights
    roots = np.sqrt(weights[later] / weights[later].sum())
    capital, rd = _centred(sample, capital), rd / sample.mean(rd)
    productivity = _centred(sample, productivity)
    unit = np.sqrt(sample.mean(productivity**2))
    sizes = np.exp(capital)
    sizes[now] = sizes[later]

    def innovations(point: Array, chance: Array) -> Array:
        omega = (productivity - point[0] * capital) / unit
        powers = np.polynomial.hermite_e.hermevander(omega[now], degree) * roots[:, None]
        terms, target = np.hstack([powers, powers * chance[now, None]]), omega[later] * roots
        return target - terms @ np.linalg.lstsq(terms, target, rcond=1e-10)[0]

    def chances(point: Array, pool: Array) -> Array:
        effort = rd + np.exp(point[1]) * pool
        return effort / (effort + np.exp(point[2]) * sizes)

    def residuals(point: Array, pool: Array) -> Array:
        return np.append(innovations(point, chances(point, pool)) / spread, _PULL * point[1:])

    point = np.zeros(3)
    spread = np.linalg.norm(innovations(point, np.zeros_like(rd)))
    for _ in range(_ROUNDS):
        omega = productivity - point[0] * capital
        pool = _pool(omega, rd, industry, weights, _MARGIN * spread * unit)
        found = scipy.optimize.least_squares(
            residuals, point, x_scale=[0.01, 1, 1], ftol=1e-11, max_nfev=30, args=(pool,)
        )
        point = found.x
    information = found.jac.T @ found.jac
    return chances(point, pool), float(
        np.sqrt(np.linalg.inv(information)[0, 0] * information[0, 0])
    )


def _centred(sample: Sample, values: Array) -> Array:
    return values - sample.mean(values)


def _pool(
    productivity: Array, rd: Array, industry: Indices, weights: Array, margin: float
) -> Array:
    """Return the R&D of better firms over all firms, in an industry's average period."""
    pool = np.zeros(len(rd))
    for code in np.unique(industry):
        rows = np.flatnonzero(industry == code)
        rows = rows[np.argsort(productivity[rows])]
        above = np.append(np.cumsum((weights * rd)[rows][::-1])[::-1], 0) / weights[rows].sum()
        pool[rows] = above[np.searchsorted(productivity[rows], productivity[rows] + margin)]
    return pool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RevenueResults(ProxyResults, tag="revenue_results"):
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
        return self._absence_test(OWN)

    def spillover_test(self) -> ChiSquareTest:
        """Test that rivals' R&D does not enter the printed law of motion."""
        return self._absence_test(RIVALS)

    @property
    def _period_effects_on_output(self) -> Array:
        return self._period_effects / self.markup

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
        if self._inference.method and self._terms(OWN):
            lines |= {
                "No R&D effect": str(self.rd_test()),
                "No spillover": str(self.spillover_test()),
            }
        return lines | super()._diagnostics()


class _Equation(ProxyEstimator, tag="revenue_equation"):
    """The equation on its derived columns. Of the states, only capital joins the polynomial."""

    free_in_first_stage = True
    _assumption_names = ()

    def __init__(self, panel: Panel, **specification: Any) -> None:
        super().__init__(panel, **specification)
        self._logs = (NET, *self._basis_columns)

    @property
    def _capital(self) -> Column:
        return self.state[0]

    @property
    def _basis_columns(self) -> list[Column]:
        return [self._capital, *self.options.proxies]

    def capital_and_productivity(self, estimate: Estimate) -> tuple[Array, Array]:
        """Return each row's capital, and its productivity as far as the estimate tells it."""
        slope, capital = estimate.params[self._capital], self.sample[self._capital]
        if not np.isfinite(slope):
            slope = self._stage_data.origin[self._second_stage_inputs.index(self._capital)]
        return capital, self._first_stage(self.sample).phi - slope * capital

    def inference(self, estimate: Estimate, options: InferenceOptions) -> Inference:
        """Return the estimate with its standard errors."""
        sample = self._sample_for(options.cluster)
        return self._inference(sample, estimate, self._resolved(options, sample))[0]


class _Success(NamedTuple):
    """Each row's chance of success, and the fit with the printed law from which it comes."""

    chance: Array
    widening: float
    printed: _Equation
    estimate: Estimate


class Revenue(_Equation, tag="revenue"):
    """Returns to scale and the demand elasticity, from revenue under monopolistic competition.

    See :eq:`policy-revenue` in the manual.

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
    near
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
    ) -> None:
        check_choice("law", law, ("success", "printed"))
        check_choice("demand", demand, ("second", "first"))
        panel = as_panel(panel)
        for name in {capital, *as_columns(proxy), industry_output, industry} & set(DERIVED):
            raise SpecificationError(f"The model uses the name {name!r}. Rename that column.")
        self._industry_output = industry_output
        logs = [as_numbers(panel.column(name)) for name in (output, labour, capital)]
        present = panel.unsorted(present_rows(panel, [x[panel.rows] for x in logs]), False)
        revenue, hours, stock = (np.where(present, values, np.nan) for values in logs)
        columns = market_columns(panel, industry, rd, present, weights)
        with np.errstate(invalid="ignore"):
            shares = labour_shares(panel, labour_share, present)
            columns[NET] = revenue - shares * (hours - stock)
        aggregates = [industry_output, *[TREND] * (trend and not year_effects)]
        check_demand(panel, industry_output, columns, year_effects)

        controls: dict[Column, Any] = {MARKET: "proxy"} if demand == "second" else {}
        if year_effects:
            controls[panel.time] = "motion" if demand == "second" else ("output", "motion")
        if industry is not None:
            controls[industry] = "motion" if demand == "second" else ("output", "motion")
        markets = len(np.unique(columns[MARKET][columns[TREND] > 0]))
        if demand == "second" and markets <= len(aggregates) + motion_degree * (rd is not None):
            raise DataError(
                f"Only {markets} industry-periods have a lag, too few to tell {industry_output!r} "
                "from the trend and rivals' R&D in the second stage. Use trend=False, a lower "
                "motion_degree, or demand='first'."
            )
        drivers: Columns = () if rd is None else (OWN, RIVALS)
        if rd is not None and law == "success" and not overrides(self, "law_of_motion"):
            # A fit finds the chance. Here its column only marks the rows that have R&D.
            columns[SUCCESS], drivers = zero_where_known(columns[OWN]), (SUCCESS,)
        super().__init__(
            panel.assign(columns),
            output=NET,
            free=aggregates if demand == "first" else (),
            state=[capital, *(aggregates if demand == "second" else ())],
            proxy=proxy,
            weights=weights,
            degree=degree,
            motion_degree=motion_degree,
            controls=controls,
            categorical=list(controls),
            motion_variables=drivers,
            motion_interactions=True,
            near=near,
        )
        self._numbers, shares_column = (), None if isinstance(labour_share, float) else labour_share
        self._check_columns([output, labour, industry_output], [rd, shares_column])
        self._labour_share = float(
            self.sample.mean(np.broadcast_to(shares, len(stock))[self.sample.rows])
        )

    @property
    def _has_chance(self) -> bool:
        return SUCCESS in self.options.motion_variables

    @cached_property
    def _success(self) -> _Success:
        """Fit the printed law of motion, and then equation 8 to the productivity that it gives."""
        hooks = set(STAGES) - {"law_of_motion"}
        printed = self._auxiliary_model(_Equation, hooks, motion_variables=(OWN, RIVALS))
        sample, estimate = printed.sample, printed.estimate(printed.sample)
        capital, omega = printed.capital_and_productivity(estimate)
        markets = pd.factorize(self.panel.column(MARKET).to_numpy()[sample.rows])[0]
        totals = [np.bincount(markets, sample.weights * x) for x in (omega, 1.0)]
        omega = omega - (totals[0] / np.maximum(totals[1], 1e-300))[markets]
        named = [x for x in self.options.controls.stages if x not in (MARKET, self.panel.time)]
        industries = sample[named[0]].astype(int) if named else np.zeros(len(sample), int)
        degree = self.options.motion_degree + _EXTRA_POWERS
        found = chance_of_success(sample, omega, capital, sample[OWN], industries, degree)
        return _Success(*found, printed, estimate)

    def _sample_for(self, cluster: Column, method_options: object = None) -> Sample:
        sample = super()._sample_for(cluster, method_options)
        return sample.with_columns({SUCCESS: self._success.chance}) if self._has_chance else sample

    def _adjusted(self, estimate: Estimate, inference: Inference, draws: Array | None) -> Inference:
        if not (self._has_chance and isinstance(estimate, TwoStageEstimate)):
            return inference
        is_capital = [name == self._capital for name in inference.names]
        return inference.widened(np.where(is_capital, self._success.widening, 1.0))

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        """Put productivity, with the frontier's trend, in units of output: equation 24."""
        usual, params = super()._solution(sample, estimate, inference), estimate.params
        if not isinstance(estimate, TwoStageEstimate):
            return usual
        series, markup = dict(usual.series), 1 / (1 - params[self._industry_output])
        frontier = params[TREND] * sample[TREND] if TREND in params else 0.0
        for name in ("productivity", "with_shock"):
            series[name] = markup * (series[name] + frontier)
        series |= {x: markup * series[x] for x in ("innovations", "period_effects") if x in series}
        series["lagged"] = sample.lag(series["productivity"])
        fields = {**usual.fields, "labour_share": self._labour_share}
        fields |= {"_capital": self._capital, "_industry_output": self._industry_output}
        return replace(usual, series=series, results=RevenueResults, fields=fields)

    def _plausibility_warnings(
        self, estimate: Estimate, production: Production
    ) -> Iterator[ProdfnWarning]:
        if not 0 < (slope := estimate.values([self._industry_output])[0]) < 1:
            yield IdentificationWarning(
                f"Industry output has a coefficient of {slope:.3f}, outside (0, 1), so the implied "
                "demand elasticity, markup and productivity make no sense."
            )

    def _identification(self, estimate: TwoStageEstimate, inference: Inference) -> Array | None:
        if (statistics := super()._identification(estimate, inference)) is None:
            return None
        # Persistent productivity blurs the trend, which is a part of it and changes no result.
        return np.where([name == TREND for name in self.inputs], np.nan, statistics)

    def _shock_errors(self, sample: Sample, estimate: Estimate, influence: Array | None) -> None:
        return None

    @cached_property
    def _polynomial_law(self) -> PolynomialLaw:
        if not self._has_chance:
            return super()._polynomial_law
        degree = self.options.motion_degree + _EXTRA_POWERS
        exponents = full_exponents(2, degree + 1)
        return PolynomialLaw(tuple(e for e in exponents if e[0] <= degree and e[1] <= 1))

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles, degree = super()._roles(sample), self.options.motion_degree + _EXTRA_POWERS
        if self._has_chance:
            roles["Law of motion"] = f"g is linear in the chance, and of degree {degree} in omega"
        return roles

    def _fit(self, options: InferenceOptions, method_options: object = None) -> ProxyResults:
        """Fit, and add the errors of the printed law, on which the tests of R&D rest."""
        with checkpointing(options.checkpoint, "Bootstrap") as shared:
            results: Any = super()._fit(
                options := replace(options, checkpoint=shared), method_options
            )
            if not (self._has_chance and isinstance(results, RevenueResults)):
                return results
            *_, printed, estimate = self._success
            return replace(results, _printed=printed.inference(estimate, options))
