"""The steps from observed columns to the moments' gaps, their bootstrap, and the fit along them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.resampling import Generators, firm_ranks, resample, smooth_weights
from prodfn.core.errors import DataError, EstimationError, ProdfnWarning, SpecificationError
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.statistics.inference import DrawSet
from prodfn.core.storage.stored import Stored, stored_tuple
from prodfn.core.types import Array, Indices
from prodfn.equilibrium import RDIndustry
from prodfn.equilibrium.rd.panel import nearest
from prodfn.estimators.revenue.estimator import RevenueResults
from prodfn.structural import msm
from prodfn.structural.msm import MSM
from prodfn.structural.problem import Criterion, Moments, from_draws
from prodfn.structural.rd import hmm, moments
from prodfn.structural.rd.hmm import Chain, Histories
from prodfn.structural.rd.knowledge_grid import PRODUCTIVITY
from prodfn.structural.rd.model import LadderModel, Setting, lottery
from prodfn.structural.rd.moments import Observed

# Firms are followed on a grid this many times finer than the solver's.
_REFINEMENT = 6
# A firm's first rung depends on its capital, linearly between this many of its quantiles.
_INCUMBENT_KNOTS, _ENTRANT_KNOTS = 5, 2
# No survey measures investment to within this share of capital.
_INVESTMENT_ERROR = 0.04
_FEWEST_MOVES, _SAMPLING_DRAWS = 20, 500
_SHARES_OF_INVESTORS, _ERROR_IN_SHARES = ("investment_spikes", "investment_positive"), 0.05
# The first bootstrap is small, so its correlations are shrunk by this share.
_PILOT_DRAWS, _SHRINKAGE = 32, 0.3
# The last search only refines the one before, unless the user asks for more.
SEARCH: dict[str, Any] = {"points": 0}


@stored_tuple("rd_demand")
class Demand(NamedTuple):
    """The first stage's coefficients on capital and industry output, and labour's share."""

    coefficients: Array
    covariance: Array
    labour_share: float

    @classmethod
    def of(cls, fit: RevenueResults) -> Self:
        """Read a fit, and refuse one that describes no industry."""
        names = [fit._capital, fit._industry_output]
        (scale, slope), share = fit.params[names], fit.labour_share
        if not (fit.converged and 0 < slope < 1 and not scale <= share):
            raise EstimationError(
                f"The first stage describes no industry: industry output has a coefficient of "
                f"{slope:.3f}, which must be in (0, 1), and capital one of {scale:.3f}, which must "
                f"exceed labour's share of {share:.3f}. Give productivity and the parameters."
            )
        if np.isnan(share) or fit.cov.loc[names, names].isna().any(axis=None):
            raise SpecificationError("The first stage must be a new fit, with standard errors.")
        return cls(np.array([scale, slope]), fit.cov.loc[names, names].to_numpy(), share)

    def without(self, tilt: float) -> Self:
        """Return the coefficients that take this slope in capital out of productivity."""
        scale, slope = self.coefficients
        return self._replace(coefficients=np.array([scale + tilt * (1 - slope), slope]))

    def parameters(self, error: Array) -> dict[str, float]:
        """Return the fields of `RDIndustry`, at coefficients with this error."""
        scale, slope = self.coefficients + error
        return {
            "demand_elasticity": -1 / slope,
            "returns_to_scale": scale / (1 - slope),
            "labour_weight": self.labour_share / scale,
        }


@stored_tuple("rd_draws")
class Draws(NamedTuple):
    """The errors of the moments' gaps in bootstrap draws of the whole chain, and the settings."""

    errors: Array
    settings: Sequence[Setting]
    failed: int

    def covariance(self) -> Array:
        """Return the errors' covariance, scaled so that its inverse is unbiased.

        The factor is that of Hartlap, Simon and Schneider (2007).
        """
        draws, size = self.errors.shape
        return np.cov(self.errors.T) * (draws - 1) / (draws - size - 2)

    def warnings(self) -> Iterator[ProdfnWarning]:
        """Point out failures."""
        advice = "They have no equilibrium or no sensible first stage. Try narrower bounds."
        return DrawSet(self.errors, self.failed).warnings(advice)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pipeline(Stored, tag="route"):
    """Everything that turns weighted firms into the data's moments and the model's.

    `fields` holds parameters of the industry that the user gave, and `template` its class and any
    others. `chain` is the ladder of the unweighted firms.
    """

    observed: Observed
    chain: Chain
    demand: Demand | None
    template: RDIndustry
    fields: Mapping[str, Any]
    entry_rate: float | None
    capital_points: int
    max_capital: float | None

    def on_ladder(self, rungs: int) -> Self:
        """Return the route with another number of rungs."""
        data = self._histories[0]._replace(kinds=_kinds(self.observed, 1, 1))
        return replace(self, chain=hmm.best_fit(data, rungs).chain)

    @cached_property
    def estimate(self) -> tuple[LadderModel, Array]:
        """The model and the data's moments."""
        return self._build(self._fit, self._histories[0], self._ones, np.zeros(2), 0.0)

    def sampling(self, seed: int) -> Moments:
        """Return the data's moments, with their covariance on a fixed ladder."""
        model, values = self.estimate
        rungs, grid = self._measured(self._fit.chain, self._histories[0]), model.industry.knowledge
        rng = np.random.default_rng(seed)
        tallies = (
            self.observed.tally(rungs, len(grid), smooth_weights(rng, self._ranks))
            for _ in range(_SAMPLING_DRAWS)
        )
        draws = np.array([tally.moments(grid, model.split) for tally in tallies])
        found = from_draws(pd.Series(values, moments.NAMES), draws)
        # A share of none or of all has no variance in the bootstrap, yet could miss by one row.
        return found._replace(moments_cov=found.moments_cov + np.eye(len(values)) / len(rungs) ** 2)

    def bootstrap(
        self, model: LadderModel, params: pd.Series, reps: int, seed: int, **running: Any
    ) -> Draws:
        """Redo every step on reweighted firms, and find the gaps at these parameters."""
        found = resample(
            partial(self._draws, model.setting, params),
            lambda: self.observed.sample.fingerprints() | {"reps": reps},
            reps=reps,
            seed=seed,
            numbers_of=lambda draw: draw and draw[0],
            pickles=True,
            batch_size=25,
            **running,
        )
        good = [each for each in found if each is not None]
        if len(good) < reps / 2:
            raise EstimationError(
                f"Only {len(good)} of {reps} bootstrap draws have an equilibrium and a sensible "
                "first stage. The first stage is too imprecise, or the bounds too wide."
            )
        gaps, settings = np.array([gap for gap, _ in good]), [setting for _, setting in good]
        mismeasured = (replace(model, shift=-_INVESTMENT_ERROR)(params) - model(params)).to_numpy()
        mismeasured = np.hypot(mismeasured, 1 / len(self.observed.sample))
        gaps += mismeasured * np.random.default_rng(seed).standard_normal(gaps.shape)
        return Draws(gaps - gaps.mean(axis=0), settings, reps - len(good))

    def _draws(
        self, usual: Setting, params: pd.Series, rngs: Generators
    ) -> list[tuple[Array, Setting] | None]:
        found: list[tuple[Array, Setting] | None] = []
        for rng in rngs:
            try:
                model, values = self._draw(rng)
                setting = replace(model.setting, start=usual.start)
                gap = replace(model, setting=setting)(params).to_numpy()[0] - values
                found.append((gap, setting) if np.isfinite(gap).all() else None)
            except (EstimationError, SpecificationError):
                found.append(None)
        return found

    def _draw(self, rng: np.random.Generator) -> tuple[LadderModel, Array]:
        (data, places), weights, error = (
            self._histories,
            smooth_weights(rng, self._ranks),
            np.zeros(2),
        )
        if self.demand is not None:
            error = rng.multivariate_normal(error, self.demand.covariance)
            capital, values = self.observed.capital, data.values.copy()
            values[places] -= (
                error[0] * (capital - capital.mean()) / (1 - self.demand.coefficients[1])
            )
            data = data._replace(values=values)
        fit = hmm.climb(data, self._fit.chain, weights, cycles=15, tolerance=0.05)
        return self._build(fit, data, weights, error, rng.standard_normal())

    def _build(
        self, fit: hmm.HMMFit, data: Histories, weights: Array, error: Array, profit_t: float
    ) -> tuple[LadderModel, Array]:
        """Put the model on a ladder. Usual profits are off by `profit_t` standard errors."""
        observed, chain, firsts = self.observed, fit.chain, self.observed.sample.first_rows
        posterior, rungs = fit.counts.posterior[self._histories[1]], self._measured(chain, data)
        size, births = len(chain.grid), weights[:, None] * posterior[firsts]
        grid, fields = chain.grid + chain.effects.mean(), self.fields
        if self.demand is not None:
            # Equation 24 scales productivity by the markup. The top rung is the frontier.
            slope = self.demand.coefficients[1]
            grid = (grid - grid[-1]) * (1 - slope) / (1 - slope - error[1])
            fields = {**fields, **self.demand.parameters(error)}

        capitals, born = np.exp(observed.capital[firsts]), observed.period[firsts]
        coarse, fine = self._capital_grids
        entrants = _spread(births, capitals, coarse, 1 * observed.is_entrant, 2)[1]
        industry = self.template.replace(
            **fields,
            knowledge=grid,
            capital=coarse,
            entrants=entrants / entrants.sum(),
            continuous_capital=True,
        )
        if at_observed_profits := "market_size" not in fields:
            industry = industry.replace(
                market_size=self._unit(industry, posterior, weights, profit_t)
            )
        rate = self.entry_rate or observed.entry_rate * weights[observed.is_entrant].mean()
        can_move = (born < observed.periods - 1)[:, None]
        model = LadderModel(
            setting=Setting(industry, rate, at_observed_profits),
            capital=fine,
            births=_spread(births, capitals, fine, born, observed.periods),
            firsts=_spread(births * can_move, capitals, fine, rungs[firsts], size),
            first_rungs=np.bincount(rungs[firsts], weights, size),
            confusion=_confusion(chain, self._net(chain, data)),
            split=self._split,
            shows_sales_of_capital=observed.shows_sales_of_capital,
        )
        return model, observed.tally(rungs, size, weights).moments(grid, self._split)

    def _unit(
        self, industry: RDIndustry, posterior: Array, weights: Array, profit_t: float
    ) -> float:
        """Return the value added of a unit of weight, in a usual period."""
        observed, weights = self.observed, weights[self.observed.sample.firm]
        logs = industry._log_weights(
            np.arange(posterior.shape[1]), np.exp(observed.capital)[:, None]
        )
        left = observed.value_added - (posterior * logs).sum(axis=1)
        means = np.bincount(observed.period, weights * left) / np.bincount(observed.period, weights)
        return float(np.exp(means.mean() + profit_t * means.std(ddof=1) / np.sqrt(len(means))))

    @cached_property
    def _capital_grids(self) -> tuple[Array, Array]:
        """The solver's grid, and a finer one."""
        low, high = np.exp(np.quantile(self.observed.capital, [0.002, 0.998])) * [1 / 1.5, 3]
        if (high := self.max_capital or high) < np.exp(np.quantile(self.observed.capital, 0.99)):
            raise SpecificationError(f"max_capital is {high:g}, below many firms'. Give a level.")
        sizes = self.capital_points, _REFINEMENT * self.capital_points
        return np.geomspace(low, high, sizes[0]), np.geomspace(low, high, sizes[1])

    def _net(self, chain: Chain, data: Histories) -> Array:
        return (data.values - chain.effects[data.periods])[self._histories[1]]

    def _measured(self, chain: Chain, data: Histories) -> Indices:
        return nearest(chain.grid, self._net(chain, data))

    @cached_property
    def _histories(self) -> tuple[Histories, Indices]:
        sample, kinds = (
            self.observed.sample,
            _kinds(self.observed, _INCUMBENT_KNOTS, _ENTRANT_KNOTS),
        )
        return hmm.histories(sample.firm, self.observed.period, sample[PRODUCTIVITY], kinds)

    @cached_property
    def _fit(self) -> hmm.HMMFit:
        """The ladder again, with a first rung that depends on capital."""
        initial = np.repeat(self.chain.initial, [_INCUMBENT_KNOTS, _ENTRANT_KNOTS], axis=0)
        return hmm.climb(self._histories[0], self.chain._replace(initial=initial), self._ones)

    @cached_property
    def _split(self) -> int:
        """The lowest high rung, which comes nearest to halving the firms that move on."""
        rungs = self._measured(self._fit.chain, self._histories[0])
        pairs = self.observed.tally(rungs, len(self.chain.grid), self._ones).pairs
        below = pairs.sum(axis=1).cumsum()[:-1]
        split = int(np.abs(below - pairs.sum() / 2).argmin()) + 1
        if (fewest := min(below[split - 1], pairs.sum() - below[split - 1])) < _FEWEST_MOVES:
            raise DataError(
                f"Only {fewest:.0f} moves start in one half of the ladder, and its moments need "
                f"{_FEWEST_MOVES}. Use more firms or more periods."
            )
        return split

    @cached_property
    def _ranks(self) -> Indices:
        return firm_ranks(self.observed.sample)

    @property
    def _ones(self) -> Array:
        return np.ones(self.observed.sample.n_firms)


def _kinds(observed: Observed, *knots: int) -> Array:
    """Weight each firm on the knots around its first capital, among incumbents or entrants."""
    capital, columns = observed.capital[observed.sample.first_rows], []
    for group, number in zip((~observed.is_entrant, observed.is_entrant), knots, strict=True):
        shares = (scipy.stats.rankdata(capital[group]) - 0.5) / group.sum()
        block = np.zeros((len(capital), number))
        block[group] = np.maximum(1 - np.abs(shares[:, None] * (number - 1) - np.arange(number)), 0)
        columns.append(block)
    return np.hstack(columns)


def _spread(births: Array, capitals: Array, grid: Array, groups: Indices, count: int) -> Array:
    """Add up firms' chances of each rung, by [group, rung, point of the grid]."""
    (below, above), total = lottery(grid, capitals), np.zeros((count, len(grid), births.shape[1]))
    np.add.at(total, (groups, below), births * (1 - above[:, None]))
    np.add.at(total, (groups, below + 1), births * above[:, None])
    return np.ascontiguousarray(total.swapaxes(1, 2))


def _confusion(chain: Chain, net: Array) -> Array:
    """Return the chance that a firm on each rung is measured nearest to each rung."""
    edges = np.concatenate([[-np.inf], (chain.grid[1:] + chain.grid[:-1]) / 2, [np.inf]])
    clean = scipy.special.ndtr((edges - chain.grid[:, None]) / chain.noise)
    stray = np.arctan((edges - np.median(net)) / hmm.spread(net)) / np.pi
    return np.diff((1 - chain.rare[0]) * clean + chain.rare[0] * stray)


@stored_tuple("rd_plan")
class Plan(NamedTuple):
    """What a fit was asked for. `options` are arguments of `MSM`, but for the moments."""

    options: Mapping[str, Any]
    reps: int
    seed: int


def weighted_problem(
    kind: type[Any], route: Pipeline, data: Moments, plan: Plan, start: Any, **running: Any
) -> tuple[Any, Draws, pd.Series]:
    """Fit roughly and bootstrap the whole chain there, twice, since each step needs the other.

    Return the problem with the gaps' covariance from the last draws, the draws, and the rough fit.
    """
    common: dict[str, Any] = {"moments": data.moments, "simulations": np.inf, **plan.options}

    def rough_fit(
        model: LadderModel, covariance: Array, start: Any, points: int, starts: int
    ) -> tuple[LadderModel, pd.Series]:
        options: dict[str, Any] = common | {"weighting": "efficient", "rough": False}
        problem = MSM(model, moments_cov=covariance, **options)
        if model.setting.start is None:
            with suppress(EstimationError):
                inside = problem.parameters(np.full(len(problem.names), 0.25))
                problem.simulate = model = model.starting_at(inside)
        criterion = Criterion(problem, plan.seed, running["n_jobs"])
        criterion.resume(running.get("checkpoint"), {"start": problem.shares_of_ranges(start)})
        with progress_bar(None, "Rough search", running["progress"]) as criterion.bar:
            best = msm.smooth_minimum(criterion, problem.shares_of_ranges(start), points, starts)
        params = problem.parameters(best)
        return model.starting_at(params), params

    # Until a bootstrap tells how far to trust the shares of investors, they count for little.
    allowance = _ERROR_IN_SHARES**2 * np.isin(data.moments.index, _SHARES_OF_INVESTORS)
    variances = np.diag(np.diag(data.moments_cov) + allowance)
    model, params = rough_fit(route.estimate[0], variances, start, 16, 1)
    pilot = np.cov(route.bootstrap(model, params, _PILOT_DRAWS, plan.seed, **running).errors.T)
    pilot += _SHRINKAGE * (np.diag(pilot.diagonal()) - pilot)
    model, params = rough_fit(model, pilot, params, 16, 2)
    draws = route.bootstrap(model, params, plan.reps, plan.seed, **running)
    problem = kind(model, moments_cov=draws.covariance(), **common)
    # The widest probes for roughness may reach an industry in which nobody exits.
    problem._tolerated_failures = 0.02
    return problem, draws, params
