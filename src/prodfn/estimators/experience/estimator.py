"""The production function with experience, at one point or over a box of assumptions."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from prodfn.core.arguments import (
    HIGHEST_DEGREE,
    check_choice,
    check_integer,
    check_number,
    hook,
    one_column,
)
from prodfn.core.data.checks import check_enough_lags, check_independent, share_warnings, trend
from prodfn.core.data.columns import as_numbers
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import InferenceOptions
from prodfn.core.data.sample import Sample
from prodfn.core.errors import (
    DataError,
    DataWarning,
    ProdfnWarning,
    SpecificationError,
    collecting,
    warn,
)
from prodfn.core.numerics.newton import central_differences
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.thresholds import HIGHEST_LEARNING_SHARE, INFLATION, TOTAL_INFLATION
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.experience.bounds import Bounds, group_bounds, learning_rates
from prodfn.estimators.experience.data import DERIVED, ExperienceData, Pairs, learning_rate
from prodfn.estimators.experience.gmm import MomentEstimator, MomentFit
from prodfn.estimators.experience.identified_set import (
    ExperienceProblem,
    ExperienceSet,
    Statistic,
    read_box,
)
from prodfn.estimators.experience.results import (
    Diagnosis,
    ExperienceResults,
    PlugInEstimator,
    backcast_warnings,
)
from prodfn.estimators.experience.stock import OutputHistories
from prodfn.estimators.gmm.s_test import STest, STestEstimator
from prodfn.estimators.identification import from_f_statistic, input_errors
from prodfn.estimators.solution import Diagnostics, Estimate, Solution
from prodfn.report.disclosure import Support


@dataclass(frozen=True, eq=False, kw_only=True)
class _Assumptions:
    """What `fit` was given, and the pairs with their stocks at that persistence."""

    persistence: float
    discount: float
    pairs: Pairs

    @property
    def point(self) -> Array:
        return np.array([self.persistence, self.discount])


def _assumed(sample: Sample) -> _Assumptions:
    if not isinstance(sample.options, _Assumptions):
        raise SpecificationError("Call fit, which takes the persistence and the discount.")
    return sample.options


@dataclass(frozen=True, eq=False, kw_only=True)
class _ExperienceEstimate(Estimate):
    diagnosis: Diagnosis | None = None


class Experience(STestEstimator[ExperienceResults], tag="experience"):
    """Flynn's (2019) production function, q = θ_v·v + θ_k·k + θ_s·s + a.

    Experience grows with output, S_t = δ·S_{t-1} + Q_{t-1}, and price-taking firms know it. The
    elasticities are identified given δ and the discount factor: `fit` estimates them at one
    pair, and `bounds` over a box.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log gross output.
    flexible : column name
        The log input that is chosen in the period, such as materials.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    spending : column name
        Log spending on the flexible input, in the money of price times output. It may be
        `flexible` itself.
    price : column name, optional
        The log real price of output: net of general inflation, as `spending` is. By default
        output is deflated revenue, with a price of one.
    initial : column name, optional
        The log stock of experience, read in each firm's first row. Without a value there, the
        stock is backcast.
    age : number or column name, default 10
        A backcast assumes that the firm has produced its first output for this many periods.
        ``math.inf`` gives the steady state. A column holds ages in periods, not logs.
    burn_in : int, default 2
        The periods after a backcast that only build the stock, and are not used otherwise.
    gaps : {"restart", "interpolate", "drop"}
        After a period without output: backcast again; interpolate log output across the gap; or
        leave the firm's later rows out.
    method : {"moments", "plug_in"}
        The Euler equation's mean with a law of motion in lagged productivity, or the paper's
        row-by-row form, which is far noisier.
    motion_degree : int, default 3
        The degree of productivity's law of motion. The plug-in form is always linear.
    controls : column name or list of them, optional
        Variables that shift the law of motion, such as the time column for year effects.
    categorical : column name or list of them, optional
        Those controls that hold numbers but are codes.
    weights : column name, optional
        Sampling weights, in levels. A pair of periods has the weight of its later row.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> results = model.fit(persistence=0.8, discount=0.95)
    >>> results.params.round(2).to_dict()  # the truth is 0.55, 0.25 and 0.2
    {'v': 0.55, 'k': 0.25, 'experience': 0.2}
    """

    name = "Elasticity of experience"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        flexible: Column,
        state: Columns,
        spending: Column,
        price: Column = None,
        initial: Column = None,
        age: float | Column = 10,
        burn_in: int = 2,
        gaps: str = "restart",
        method: str = "moments",
        motion_degree: int = 3,
        controls: Columns = (),
        categorical: Columns = (),
        weights: Column = None,
    ) -> None:
        panel = as_panel(panel)
        check_choice("gaps", gaps, ("restart", "interpolate", "drop"))
        check_choice("method", method, ("moments", "plug_in"))
        self.method, self.motion_degree = (
            method,
            check_integer("motion_degree", motion_degree, 1, HIGHEST_DEGREE),
        )
        self.spending = one_column("spending", spending)
        self.price = None if price is None else one_column("price", price)
        self.controls = Controls.read(panel, controls, categorical, ("motion",))
        super().__init__(
            panel,
            output=output,
            free=[one_column("flexible", flexible)],
            state=state,
            logs=[self.spending] if price is None else [self.spending, self.price],
            numeric=self.controls.numeric(),
            categorical=self.controls.categorical(),
            weights=weights,
        )
        if not self.state:
            raise SpecificationError("Name at least one state input, such as capital.")
        self.parameters = [*self.inputs, "experience"]
        if taken := [name for name in self.inputs if name in ("experience", *DERIVED)]:
            raise SpecificationError(f"Results use the name {taken[0]!r}. Rename that column.")
        refuse_repeats([self.output, *self.inputs, *self.controls.stages])
        self.controls.check(self.sample)
        self._check_columns([initial], [None if isinstance(age, Real) else age])
        histories = OutputHistories.build(
            panel,
            self.sample,
            self.output,
            initial=initial,
            age=age,
            burn_in=check_integer("burn_in", burn_in, 0),
            gaps=gaps,
        )
        self._data = self._checked(
            ExperienceData(
                sample=self.sample,
                histories=histories,
                controls=self.controls,
                chosen=np.ones(len(self.sample), dtype=bool),
                output=self.output,
                inputs=self.inputs,
                spending=self.spending,
                price=self.price,
            )
        )

    def fit(  # type: ignore[override]
        self,
        *,
        persistence: float,
        discount: float,
        se: str | None = "auto",
        cluster: Column = None,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
        checks: bool = True,
    ) -> ExperienceResults:
        """Estimate the elasticities at a given persistence and discount factor.

        Parameters
        ----------
        persistence : float
            The share of experience that lasts a period, δ, in (0, 1].
        discount : float
            The discount factor β for one period, in [0, 1].
        se, cluster, reps, seed, n_jobs, progress, checkpoint, checks
            As in `Estimator.fit`.

        Returns
        -------
        ExperienceResults
        """
        errors = InferenceOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks)
        return self._fit(errors, self._assuming(persistence, discount))

    def bounds(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        reject: float | None = None,
    ) -> Bounds:
        """Bound the estimates over the part of a box where all elasticities are positive.

        Parameters
        ----------
        persistence, discount : (float, float) or float
            The lowest and highest value of each, or one known value.
        reject : float, optional
            Also leave out the points that Hansen's J rejects at this level, such as 0.01.

        Returns
        -------
        Bounds
        """
        bounds = Bounds(self, self._box(persistence, discount), reject)
        warn(*bounds.warnings)
        return bounds

    def bounds_by_group(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        by: Column = None,
        window: int | None = None,
        reject: float | None = None,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Bound the elasticities by industry, by rolling window of periods, or both.

        Parameters
        ----------
        persistence, discount, reject
            As in `bounds`.
        by, window, n_jobs, progress, checkpoint
            As in `learning_rates`.

        Returns
        -------
        pandas.DataFrame
            One row for each group: columns such as `experience lower` and `experience upper`, and
            in `problem` any error or warning.

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.experience_panel(firms=400)
        >>> frame["industry"] = frame.index.get_level_values("firm") % 2
        >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
        >>> model = pf.Experience(frame, **names, initial="s")
        >>> box = dict(persistence=(0.6, 0.9), discount=0.95)
        >>> len(model.bounds_by_group(**box, by="industry", progress=False))
        2
        """
        box = self._box(persistence, discount)
        job = {"n_jobs": n_jobs, "progress": progress, "checkpoint": checkpoint}
        return group_bounds(self, box, reject, by=by, window=window, **job)

    def identified_set(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        statistics: Mapping[str, Statistic] | None = None,
        cluster: Column = None,
        reject: float | None = None,
    ) -> ExperienceSet:
        """Pose the problem that `prodfn.bayes.posterior` solves; it passes these arguments on.

        Parameters
        ----------
        persistence, discount : (float, float) or float
            The box.
        statistics : mapping from names to functions of a fit, optional
            What to bound beside the elasticities, the learning rate and the mean markup.
        cluster : column name, optional
            The Bayesian bootstrap weights these clusters, rather than firms.
        reject : float, optional
            As in `bounds`. The points are tested once, in the data, and left out of every draw.

        Returns
        -------
        ExperienceSet
        """
        box = self._box(persistence, discount)
        return ExperienceSet(
            self._problem, box, statistics or {}, self._sample_for(cluster), reject
        )

    def learning_rates(
        self,
        *,
        persistence: float,
        discount: float,
        by: Column = None,
        window: int | None = None,
        cluster: Column = None,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Estimate the learning rate by industry, by rolling window of periods, or both.

        Parameters
        ----------
        persistence, discount : float
            δ and β, as in `fit`.
        by : column name, optional
            Fit each value of this column apart.
        window : int, optional
            Fit each run of this many periods apart. Stocks still use the earlier periods.
        cluster : column name, optional
            As in `fit`.
        n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        pandas.DataFrame
            One row for each group: the learning rate with its error and 95% interval, the
            elasticities, the number of pairs, and in `problem` any error or warning.
        """
        point = {"persistence": persistence, "discount": discount, "cluster": cluster}
        job = {"n_jobs": n_jobs, "progress": progress, "checkpoint": checkpoint}
        return learning_rates(self, point, by=by, window=window, **job)

    def subset(self, rows: pd.Series) -> Self:
        """Return the model for some rows only, with stocks still built from whole histories.

        Parameters
        ----------
        rows : pandas.Series of bool
            On the index of the panel's frame, such as ``frame["year"] >= 1990``.

        Returns
        -------
        Experience
        """
        flags = as_numbers(self.panel.match(rows)) if isinstance(rows, pd.Series) else None
        if flags is None or not np.isin(np.nan_to_num(flags), (0, 1)).all():
            raise SpecificationError("subset takes a boolean Series on the frame's index.")
        model, chosen = copy.copy(self), self._data.chosen & (flags == 1)[self.sample.rows]
        model._data = self._checked(replace(self._data, chosen=chosen))
        return model

    def replace(self, panel: Panel | pd.DataFrame | None = None, **options: Any) -> Self:
        """Return the same model with other options or data, as `Estimator.replace` does."""
        if not self._data.chosen.all():
            raise SpecificationError("Call replace on the whole model, and then subset.")
        return super().replace(panel, **options)

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Estimate at the persistence and discount factor that `fit` was given."""
        assumed = _assumed(sample)
        pairs, weights = assumed.pairs, sample.weights[self._data.pair_rows[1]]
        if not weights.any():
            return Estimate(params={}, converged=False)
        estimator = self._problem.estimator(pairs, weights)
        theta = estimator.elasticities(assumed.point[None])[0]
        markup = theta[0] * np.average(pairs.price[0] / pairs.unit_cost[0], weights=weights)
        diagnosis = None
        warnings: list[ProdfnWarning] = []
        if (sample.firm_weights == 1).all() and np.isfinite(theta).all():
            diagnosis = self._diagnose(estimator, theta, sample)
            errors = np.sqrt(sample.sampling_variance(diagnosis.influence).diagonal())

            def solve(data: ExperienceData) -> Array:
                other = self._problem.estimator(data.pairs_at(assumed.point[:1]), data.pair_weights)
                return other.elasticities(assumed.point[None])[0]

            warnings += diagnosis.warnings(theta)
            warnings += backcast_warnings(self._data, assumed.persistence, errors, solve)
        return _ExperienceEstimate(
            params=dict(zip(self.parameters, theta.tolist(), strict=True)),
            auxiliary=dict(zip(DERIVED, (float(learning_rate(theta)), markup), strict=True)),
            warnings=tuple(warnings),
            diagnosis=diagnosis,
        )

    @hook
    def influence(self, sample: Sample, estimate: _ExperienceEstimate) -> Array:
        """Return firms' influence on the elasticities, the learning rate and the mean markup."""
        assert estimate.diagnosis is not None
        theta, on_theta = estimate.values(self.parameters), estimate.diagnosis.influence
        slopes = central_differences(learning_rate, theta, 1e-6)
        pairs, weights = _assumed(sample).pairs, self._data.pair_weights
        weights = weights / weights.sum()
        inverse_share = pairs.price[0] / pairs.unit_cost[0]
        mean = weights @ inverse_share
        on_share = self._data.firm_sums((weights * (inverse_share - mean))[:, None])[:, 0]
        return np.column_stack(
            [on_theta, on_theta @ slopes, on_theta[:, 0] * mean + theta[0] * on_share]
        )

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        assumed, diagnosis = _assumed(sample), getattr(estimate, "diagnosis", None)
        theta = estimate.values(self.parameters)
        return replace(
            self._usual_solution(estimate, inference),
            series=self._data.series_at(theta, assumed.persistence, sample),
            results=ExperienceResults,
            fields={
                "persistence": assumed.persistence,
                "discount": assumed.discount,
                "instrument_strength": diagnosis.strength if diagnosis else np.nan,
                "j_test": diagnosis.j_test if diagnosis else None,
                "n_pairs": self._data.pair_rows.shape[1],
                "_replay": self._data.replay,
            },
        )

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        diagnosis = getattr(estimate, "diagnosis", None)
        if diagnosis is None or input_errors(self.inputs, inference) is None:
            return Diagnostics()
        # The Euler equation ties the elasticities together, so one instrument serves them all.
        return Diagnostics(np.full(len(self.inputs), from_f_statistic(diagnosis.strength)))

    def _box(self, persistence: Any, discount: Any) -> Array:
        self._resolve_overrides()
        if "estimate" in self._overrides:
            raise SpecificationError(
                f"{type(self).__name__} defines estimate, but the search over a box solves the "
                "built-in moments. Call fit at each point instead."
            )
        return read_box(persistence, discount)

    def _equation_rows(self) -> Indices:
        return self._data.pair_rows[1]

    def _diagnose(
        self, estimator: MomentEstimator | PlugInEstimator, theta: Array, sample: Sample
    ) -> Diagnosis:
        point, firm_sums = _assumed(sample).point, self._data.firm_sums
        if isinstance(estimator, PlugInEstimator):
            return estimator.diagnose(point, theta, firm_sums, sample)
        fit = MomentFit(estimator, point, theta, firm_sums)
        return Diagnosis(fit.influence(), fit.instrument_strength(sample), fit.hansen(sample))

    def _test_options(self, options: Mapping[str, Any]) -> _Assumptions:
        if set(options) != {"persistence", "discount"}:
            raise SpecificationError("The S test takes persistence= and discount=, as fit does.")
        return self._assuming(**options)

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        assumed, data = _assumed(sample), self._data
        estimator = MomentEstimator(assumed.pairs, data.pair_weights, self.motion_degree)
        return STest(
            self.parameters,
            lambda theta: MomentFit(estimator, assumed.point, theta, data.firm_sums).s_test(sample),
        )

    def _assuming(self, persistence: float, discount: float) -> _Assumptions:
        return _Assumptions(
            persistence=(delta := check_number("persistence", persistence, 0, 1, "(]")),
            discount=check_number("discount", discount, 0, 1, "[]"),
            pairs=self._data.pairs_at(np.array([delta])),
        )

    def _stripped(self) -> Self:
        """Return the model on a panel that holds only the columns that it reads."""
        model = copy.copy(self)
        model.panel = self.panel.only([*self.sample.columns, self.weights])
        vars(model)["_arguments"] = None
        return model

    def _checked(self, data: ExperienceData) -> ExperienceData:
        """Return these rows, if they form enough pairs of periods."""
        needed = 4 * (len(self.parameters) + self.motion_degree)
        try:
            check_enough_lags(self.panel, self.sample, data.is_later, needed)
        except DataError as error:
            raise DataError(f"{error} A shorter burn_in would also keep more rows.") from None
        names = [self.output, *self.inputs]
        check_independent(self.sample.matrix(names)[data.is_later], names)
        return data

    @property
    def _problem(self) -> ExperienceProblem:
        return ExperienceProblem(
            data=self._data,
            parameters=self.parameters,
            method=self.method,
            motion_degree=self.motion_degree,
            fit=self._quiet_fit,
            data_warnings=self._data_warnings,
            facts=self._facts,
        )

    def _quiet_fit(self, **options: Any) -> ExperienceResults:
        with collecting():
            return self.fit(**options)

    def _facts(self) -> dict[str, str]:
        described = self._description(self._roles(self.sample), Support(self.sample.n_firms))
        return {**described.roles, **described.sample_facts()}

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.controls.warnings(self.sample)
        log_shares = self.sample[self.spending] - self._data.log_revenue
        yield from share_warnings(self.spending, log_shares, HIGHEST_LEARNING_SHARE, "elasticities")
        yield from self._inflation_warnings()

    def _inflation_warnings(self) -> Iterator[DataWarning]:
        """Point out nominal prices, which act as a discount factor above the one assumed."""
        sample, flexible = self.sample, self.free[0]
        prices = {} if self.price is None else {f"Column {self.price!r}": sample[self.price]}
        prices[f"{self.spending!r} less {flexible!r}"] = sample[self.spending] - sample[flexible]
        for what, values in prices.items():
            rise, periods = trend(values, sample.time), np.ptp(sample.time) / sample.step
            if rise > max(TOTAL_INFLATION, INFLATION * periods):
                yield DataWarning(
                    f"{what} rises by {np.expm1(rise / periods):.0%} a period.",
                    remedy="If that is inflation, the elasticity of experience is wrong: the model "
                    "needs real prices. Deflate the price and the spending by one general index, "
                    "such as the GDP deflator.",
                )
                return

    def _equations(self) -> tuple[str, ...]:
        controls = " + controls" if self.controls.stages else ""
        return (
            f"{self.output} = {self._production_terms()} + b_experience*log(S) + omega",
            f"S[t] = persistence*S[t-1] + exp({self.output}[t-1])",
            f"omega[t] = g(omega[t-1]){controls} + innovation",
        )

    def _roles(self, sample: Sample) -> dict[str, str]:
        form = f"moments, with g of degree {self.motion_degree}"
        roles = super()._roles(sample) | self.controls.roles()
        roles |= {
            "Spending": str(self.spending),
            "Price": "one" if self.price is None else str(self.price),
            "First stocks": self._data.histories.description,
            "Method": form if self.method == "moments" else "plug-in, with linear projections",
        }
        if not self._data.chosen.all():
            roles["Subset"] = f"{self._data.chosen.sum():,} of the rows"
        if isinstance(given := sample.options, _Assumptions):
            roles["Assumed"] = f"persistence {given.persistence:g}, discount {given.discount:g}"
        return roles
