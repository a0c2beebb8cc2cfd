"""The production function with experience, fitted at one persistence and discount factor."""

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
    one_column,
)
from prodfn.core.data.checks import check_independent, share_warnings
from prodfn.core.data.columns import as_numbers
from prodfn.core.data.lags import check_enough_lags
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample
from prodfn.core.data.trends import trend
from prodfn.core.errors import DataError, DataWarning, ProdfnWarning, SpecificationError, collecting
from prodfn.core.hooks import hook
from prodfn.core.numerics.differences import central_differences
from prodfn.core.statistics.inference import Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.thresholds import HIGHEST_LEARNING_SHARE, INFLATION, TOTAL_INFLATION
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.experience.data import ExperienceData
from prodfn.estimators.experience.diagnosis import BackcastWarning, Diagnosis, backcast_warnings
from prodfn.estimators.experience.gmm import MomentEstimator
from prodfn.estimators.experience.gmm_inference import MomentFit
from prodfn.estimators.experience.pairs import DERIVED, Pairs, learning_rate
from prodfn.estimators.experience.plug_in import PlugInEstimator
from prodfn.estimators.experience.rejection import BoxTests
from prodfn.estimators.experience.results import ExperienceResults
from prodfn.estimators.experience.stock import OutputHistories
from prodfn.estimators.gmm.robust import RobustEstimator, Testable
from prodfn.estimators.identification import from_f_statistic, input_errors
from prodfn.estimators.inference import ErrorOptions
from prodfn.estimators.solution import Diagnostics, Estimate, Solution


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


class ExperienceModel(RobustEstimator[ExperienceResults]):
    """All of `Experience` that concerns one point of the box."""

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
        self._use(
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
        errors = ErrorOptions(se, cluster, reps, seed, n_jobs, progress, checkpoint, checks)
        return self._fit(errors, self._assuming(persistence, discount))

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
        model = copy.copy(self)
        chosen = self._data.chosen & (flags == 1)[self.sample.rows]
        model._use(replace(self._data, chosen=chosen))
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
        estimator = self._estimator(pairs, weights)
        theta = estimator.elasticities(assumed.point[None])[0]
        markup = theta[0] * np.average(pairs.price[0] / pairs.unit_cost[0], weights=weights)
        diagnosis = None
        warnings: list[ProdfnWarning] = []
        if (sample.firm_weights == 1).all() and np.isfinite(theta).all():
            diagnosis = self._diagnose(estimator, theta, sample)
            errors = np.sqrt(sample.sampling_variance(diagnosis.influence).diagonal())

            def solve(data: ExperienceData) -> Array:
                other = self._estimator(data.pairs_at(assumed.point[:1]), data.pair_weights)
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

    def _box_tests(
        self, pairs: Pairs, box: Array, sample: Sample, reject: float | None
    ) -> BoxTests | None:
        estimator = self._estimator(pairs, self._data.pair_weights)
        if reject is not None:
            check_number("reject, the level of the J test,", reject, 0, 0.5, "(]")
        if isinstance(estimator, MomentEstimator):
            return BoxTests(estimator, self._data.firm_sums, sample, box)
        if reject is not None:
            raise SpecificationError("Only method='moments' has a J test by which to reject.")
        return None

    def _backcast_warnings(self, points: Array) -> Iterator[ProdfnWarning]:
        """Check the backcast at the most persistent of the points that attain some bounds."""
        points = points.reshape(-1, 2)
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) and np.isnan(self._data.histories.given).any():
            persistence, discount = points[points[:, 0].argmax()]
            estimate = self.estimate(self._sample_for(None, self._assuming(persistence, discount)))
            for warning in estimate.warnings:
                if isinstance(warning, BackcastWarning):
                    yield BackcastWarning(
                        f"A bound is attained at a persistence of {persistence:.2f}. {warning}"
                    )

    def _test_options(self, options: Mapping[str, Any]) -> _Assumptions:
        if set(options) != {"persistence", "discount"}:
            raise SpecificationError("The S test takes persistence= and discount=, as fit does.")
        return self._assuming(**options)

    def _testable(self, sample: Sample, given: Sequence[Column] | None) -> Testable:
        assumed, data = _assumed(sample), self._data
        estimator = MomentEstimator(assumed.pairs, data.pair_weights, self.motion_degree)
        return Testable(
            self.parameters,
            lambda theta: MomentFit(estimator, assumed.point, theta, data.firm_sums).s_test(sample),
        )

    def _assuming(self, persistence: float, discount: float) -> _Assumptions:
        return _Assumptions(
            persistence=(delta := check_number("persistence", persistence, 0, 1, "(]")),
            discount=check_number("discount", discount, 0, 1, "[]"),
            pairs=self._data.pairs_at(np.array([delta])),
        )

    def _without_other_columns(self) -> Self:
        """Return the model on a panel that holds only the columns that it reads."""
        model = copy.copy(self)
        model.panel = self.panel.only([*self.sample.columns, self.weights])
        vars(model)["_arguments"] = None
        return model

    def _use(self, data: ExperienceData) -> None:
        """Take these rows, if they form enough pairs of periods."""
        needed = 4 * (len(self.parameters) + self.motion_degree)
        try:
            check_enough_lags(self.panel, self.sample, data.is_later, needed)
        except DataError as error:
            raise DataError(f"{error} A shorter burn_in would also keep more rows.") from None
        names = [self.output, *self.inputs]
        check_independent(self.sample.matrix(names)[data.is_later], names)
        self._data = data

    def _estimator(self, pairs: Pairs, weights: Array) -> MomentEstimator | PlugInEstimator:
        if self.method == "plug_in":
            return PlugInEstimator(pairs, weights)
        return MomentEstimator(pairs, weights, self.motion_degree)

    def _quiet_fit(
        self, persistence: float, discount: float, cluster: Column = None
    ) -> ExperienceResults:
        with collecting():
            return self.fit(persistence=persistence, discount=discount, cluster=cluster)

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
                    f"{what} rises by {np.expm1(rise / periods):.0%} a period. If that is "
                    "inflation, the elasticity of experience is wrong: the model needs real "
                    "prices. Deflate the price and the spending by one general index, such as the "
                    "GDP deflator."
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
