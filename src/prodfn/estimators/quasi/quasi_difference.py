"""GMM by quasi-differences: the moments, what its estimators share, and the Cobb-Douglas one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_flag, hook
from prodfn.core.data.checks import check_enough_lags
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, Sample, as_lags
from prodfn.core.errors import (
    DataError,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
)
from prodfn.core.labels import as_index
from prodfn.core.numerics.regression import (
    Design,
    Projection,
    independent_columns,
    scale_rows,
    take_rows,
)
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root
from prodfn.core.statistics.inference import Inference
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.gmm.estimator import GMMEstimator
from prodfn.estimators.gmm.moments import RowMoments
from prodfn.estimators.gmm.s_test import STest, profiled_s, s_statistic
from prodfn.estimators.solution import Estimate, Solution

_PERSISTENCES = np.linspace(-0.5, 1.5, 201)
PERSISTENCE = "persistence"


class QuasiMoments(RowMoments):
    """E[z_t·e_t], where e_t = (y_t - β·x_t) - ρ·(y_{t-1} - β·x_{t-1}) - effects, at (β, ρ).

    See :eq:`quasi-difference` in the manual.

    `data` holds the sample's (y, x). Taking the `effects` out of the instruments as well as the
    data leaves each firm's contribution free of the error in them.
    """

    is_pooled, takes_other_rows, jacobian = False, True, None

    def __init__(
        self, sample: Sample, rows: Indices, data: Array, instruments: Array, effects: Design
    ) -> None:
        self.sample, self.rows, self.weights = sample, rows, sample.weights[rows]
        if not self.weights.any():
            raise EstimationError("No firm with a lag has any weight.")
        net, shares = Projection(effects, self.weights).residuals, self.weights / self.weights.sum()
        self.now, self.before = (net(take_rows(data, x)) for x in (rows, sample.lag_rows()[rows]))
        self.instruments = net(take_rows(instruments, rows))
        self.n_moments, weighted = instruments.shape[1], scale_rows(self.instruments, shares).T
        self._now, self._before = weighted @ self.now, weighted @ self.before
        self.first_root: Array = inverse_root(weighted @ self.instruments)
        spreads = np.sqrt(shares @ self.now**2)
        self.scale = np.append(spreads[0] / np.maximum(spreads[1:], 1e-300), 1.0)

    def valleys(self) -> Array:
        """Return the local minima of a scan over ρ, given which the moments are linear."""
        moments = self.first_root @ (self._now - _PERSISTENCES[:, None, None] * self._before)
        targets, loads = moments[:, :, :1], moments[:, :, 1:] * self.scale[:-1]
        slopes = np.linalg.pinv(loads) @ targets
        misses = ((targets - loads @ slopes) ** 2).sum(axis=(1, 2))
        around = np.pad(misses, 1, constant_values=np.inf)
        points = np.column_stack([slopes[:, :, 0] * self.scale[:-1], _PERSISTENCES])
        return points[(misses < around[:-2]) & (misses <= around[2:])]

    def rows_differ_at(self, params: Array) -> bool:
        """Tell that the rows never depend on the parameters."""
        return False

    def values(self, params: Array) -> Array:
        """Return z_t·e_t for the used rows."""
        loading = np.append(1.0, -params[:-1])
        return scale_rows(
            self.instruments, self.now @ loading - params[-1] * (self.before @ loading)
        )

    def means(self, params: Array) -> Array:
        """Return the weighted mean of each moment."""
        return (self._now - params[-1] * self._before) @ np.append(1.0, -params[:-1])

    def slopes(self, params: Array, by_differences: bool = False) -> Array:
        """Return the derivative of each mean (rows) in each parameter (columns)."""
        on_persistence = self._before @ np.append(1.0, -params[:-1])
        return -np.column_stack([(self._now - params[-1] * self._before)[:, 1:], on_persistence])


class QuasiDifferenced(GMMEstimator, tag="quasi_differenced"):
    """Output is linear in some columns, and in productivity that follows an AR(1).

    A subclass calls `_pose` with those columns and its default instruments.
    """

    _is_quasi = True
    _search_remedy = "more instruments, such as deeper lags of the inputs, or input prices"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        instruments: Columns | Iterable[Lag],
        controls: Columns,
        categorical: Columns,
        motion_variables: Columns,
        period_effects: bool,
        **specification: Any,
    ) -> None:
        panel = as_panel(panel)
        dated = [panel.time] * check_flag("period_effects", period_effects)
        named = list(dict.fromkeys([*as_columns(controls), *dated]))
        self.controls = Controls.read(panel, named, categorical, ("output", "motion"))
        self.motion_variables, self.instruments = as_columns(motion_variables), as_lags(instruments)
        numeric = [*self.controls.numeric(), *self.motion_variables]
        numeric += [lag.column for lag in self.instruments]
        categories = self.controls.categorical()
        super().__init__(panel, numeric=numeric, categorical=categories, **specification)
        refuse_repeats([self.output, *self.inputs, *named])
        self.controls.check(self.sample)

    @hook
    def moments(self, params: Array, sample: Sample) -> Array:
        """Return each instrument times the quasi-differenced error, both net of the effects."""
        equation = self._equation(sample)
        found = np.full((len(sample), equation.n_moments), np.nan)
        found[equation.rows] = equation.values(params)
        return found

    @hook
    def start(self, sample: Sample) -> Array:
        """Return least squares, and a persistence of 0.5."""
        covariance = np.cov(sample.matrix(self._columns).T, aweights=sample.weights)
        return np.append(np.linalg.lstsq(covariance[1:, 1:], covariance[1:, 0], rcond=None)[0], 0.5)

    def _pose(self, regressors: Mapping[Column, Column], usual: Sequence[Lag]) -> None:
        """Set the parameters, each with its column, and keep the instruments that add anything."""
        sample, controls = self.sample, self.controls.numeric()
        self._columns = [self.output, *regressors.values(), *controls]
        self.parameters = [*regressors, *controls, PERSISTENCE]
        if self.parameters.count(PERSISTENCE) > 1:
            raise SpecificationError(f"Results use the name {PERSISTENCE!r}. Rename that column.")
        own = [Lag(name, periods) for name in controls for periods in (0, 1)]
        self._lags = lags = list(dict.fromkeys([*usual, *own, *self.instruments]))
        check_enough_lags(self.panel, sample, usable := self._usable(sample), 4 * len(lags))
        equation = self._equation(sample)

        def independent(net: Array, names: Sequence[Column]) -> Indices:
            gram = net.T @ scale_rows(net, equation.weights)
            squares = sample.matrix(names)[usable].var(axis=0) * equation.weights.sum()
            return np.sort(independent_columns(gram, np.where(squares > 0, squares, np.inf)))

        kept = independent(equation.now[:, 1:], self._columns[1:])
        if lost := [name for i, name in enumerate(self._columns[1:]) if i not in kept]:
            raise DataError(
                f"Column {listing(lost)} is collinear with the other columns and the effects of "
                f"{listing(self.controls.categorical()) or 'none'}. Leave it, or them, out."
            )
        self._lags = [lags[i] for i in independent(equation.instruments, lags)]
        if self._lags != lags:
            self._forget_caches()
        if len(self._lags) < len(self.parameters):
            raise SpecificationError(
                f"The model has {count(len(self._lags), 'independent instrument')} "
                f"({listing(self._lags, 10)}) for {len(self.parameters)} parameters, with the "
                "persistence. Add to `instruments`: input prices, the lag of investment or "
                f"materials, or deeper lags such as Lag({self.inputs[0]!r}, 2)."
            )

    def _usable(self, sample: Sample) -> Mask:
        depths = {1, *(lag.periods for lag in self._lags)} - {0}
        return np.all([sample.lag_rows(depth) >= 0 for depth in depths], axis=0)

    def _equation(self, sample: Sample) -> QuasiMoments:
        is_own = sample.columns is self.sample.columns
        return QuasiMoments(sample, *self._own_layout if is_own else self._laid_out(sample))

    @cached_property
    def _own_layout(self) -> tuple[Indices, Array, Array, Design]:
        return self._laid_out(self.sample)

    def _laid_out(self, sample: Sample) -> tuple[Indices, Array, Array, Design]:
        """Return the equation's rows, data, instruments and effects, which no weight changes."""
        rows = np.flatnonzero(self._usable(sample))
        earlier = sample.lag_rows()[rows]
        effects = self.controls.without(self.controls.numeric()).motion_design(
            sample, rows, earlier
        )
        drivers = sample.matrix(self.motion_variables)[earlier]
        effects = replace(effects, dense=np.hstack([effects.dense, drivers - drivers.mean(axis=0)]))
        return rows, sample.matrix(self._columns), sample.matrix(self._lags), effects

    def _row_moments(self, sample: Sample, start: Array, scale: Array | None = None) -> RowMoments:
        if "moments" in self._overrides:
            return super()._row_moments(sample, start, scale)
        equation = self._equation(sample)
        equation.start = start
        return equation

    def _named(self, sample: Sample, point: Array) -> dict[str, Any]:
        known = {**super()._named(sample, point)["params"]}
        table = self._solution_table(sample, point[None])
        known.update(zip(table.columns.tolist(), table.to_numpy()[0].tolist(), strict=True))
        return {"params": {name: known.pop(name) for name in self.inputs}, "auxiliary": known}

    def _solution_table(self, sample: Sample, points: Array) -> pd.DataFrame:
        kept = [i for i, name in enumerate(self._names) if name != PERSISTENCE]
        return pd.DataFrame(points[:, kept], columns=as_index(self._names[i] for i in kept))

    def _persistence(self, sample: Sample, points: Array) -> Array:
        return points[:, self._names.index(PERSISTENCE)]

    def _posed(self, sample: Sample, moments: RowMoments) -> tuple[list[Column], Any, Any]:
        """Return the elasticities and the other parameters; and in them, the moments."""
        return self._names, lambda x: (moments.means(x), moments.slopes(x)), moments.contributions

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the elasticities with the other parameters free, unless those are given too."""
        moments, size = self._row_moments(sample, self._start(sample)), len(self.inputs)
        names, values, parts = self._posed(sample, moments)
        if given is None or set(given) != set(self.inputs):
            return STest(names, lambda x: s_statistic(values(x)[0], parts(x), sample))
        others = np.nan_to_num(self.estimate(sample).values(names[size:]), nan=0.5)

        def test(elasticities: Array) -> ChiSquareTest:
            def free(rest: Array) -> tuple[Array, Array]:
                means, slopes = values(np.append(elasticities, rest))
                return means, slopes[:, size:]

            def contributions(rest: Array) -> Array:
                return parts(np.append(elasticities, rest))

            root = inverse_root(sample.sampling_variance(contributions(others), centred=False))
            return profiled_s(free, contributions, others, root, sample)

        return STest(self.inputs, test)

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        usual = super()._solution(sample, estimate, inference)
        return replace(usual, fields={**usual.fields, "_keeps_shock": True})

    def _control_effects(self, estimate: Estimate) -> Array | None:
        names = [name for name in self.controls.numeric() if name in estimate.names]
        effects = self.sample.matrix(names) @ estimate.values(names)
        return effects - self.sample.mean(effects)

    def _period_part(self, effects: Array, known: Mask) -> Array:
        numeric = self.controls.without(self.controls.categorical())
        return numeric.period_part(self.sample, effects, known)

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from self.controls.warnings(self.sample)

    def _equations(self) -> tuple[str, ...]:
        controls = " + controls" if self.controls.numeric() else ""
        others = [f"{name}[t-1]" for name in self.motion_variables]
        others += ["effects"] if self.controls.categorical() else []
        return (
            f"{self.output} = {self._production_terms()}{controls} + omega + shock",
            " + ".join(["omega[t] = persistence*omega[t-1]", *others, "innovation"]),
        )

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles = super()._roles(sample) | self.controls.roles(with_stages=False)
        roles["Instruments"] = ", ".join(map(str, self._lags))
        if current := [str(x) for x in self.state if Lag(x, 0) in self._lags]:
            roles["Assumes"] = f"the output shock does not move next period's {', '.join(current)}"
        return roles


class QuasiDifference(QuasiDifferenced, tag="quasi_difference"):
    """GMM that needs no proxy, and allows an input that is measured with error.

    Productivity follows an AR(1), so e_t = (y_t - β·x_t) - ρ·(y_{t-1} - β·x_{t-1}), net of period
    effects, holds only news and output shocks. The instruments are the states at t and t - 1, and
    the free inputs at t - 1. Add spare ones, so that Hansen's J can test the linear law.
    Productivity in the results includes the output shock and the period effects.

    Parameters
    ----------
    panel, output, free, state, weights
        As in `ACF`.
    mismeasured : column name or list of them, optional
        Inputs that are measured with error. They supply no instruments.
    instruments : list of column names and Lag, optional
        Further instruments, in any units. A bare name is the current value.
    controls : column name or list of them, optional
        Exogenous variables that shift output. A number's coefficient is in `auxiliary`. Text and
        categories get an effect for each value.
    categorical, motion_variables
        As in `ACF`.
    period_effects : bool, default True
        Give each period its own constant.
    weighting, near
        As in `GMMEstimator`. The first step is weighted as in two-stage least squares.
    starts : int, default 0
        The number of starts in the search, beside the valleys of a scan over ρ.

    References
    ----------
    Blundell and Bond (2000); Ackerberg, Caves and Frazer (2015); Collard-Wexler and De Loecker
    (2016).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel()  # the true elasticities are 0.6 and 0.4
    >>> model = pf.QuasiDifference(frame, output="y", free="l", state="k", instruments=pf.Lag("m"))
    >>> model.fit().params.round(1).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Quasi-differences"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns = (),
        mismeasured: Columns = (),
        instruments: Columns | Iterable[Lag] = (),
        controls: Columns = (),
        categorical: Columns = (),
        motion_variables: Columns = (),
        period_effects: bool = True,
        weights: Column = None,
        weighting: Any = "two_step",
        near: Mapping[Column, float] | None = None,
        starts: int = 0,
    ) -> None:
        super().__init__(
            panel,
            output=output,
            free=free,
            state=state,
            instruments=instruments,
            controls=controls,
            categorical=categorical,
            motion_variables=motion_variables,
            period_effects=period_effects,
            weights=weights,
            weighting=weighting,
            near=near,
            starts=starts,
        )
        self.mismeasured = wrong = as_columns(mismeasured)
        if unknown := [name for name in wrong if name not in self.inputs]:
            raise SpecificationError(
                f"mismeasured names {listing(unknown)}, which is not an input."
            )
        if tainted := [z for z in self.instruments if z.column in wrong and z.periods < 2]:
            raise SpecificationError(
                f"The instrument {listing(tainted)} holds the very error of measurement that is in "
                "the equation. Use another column, such as lagged investment."
            )
        usual = [*(Lag(name, 0) for name in self.state), *map(Lag, self.inputs)]
        self._pose({x: x for x in self.inputs}, [z for z in usual if z.column not in wrong])

    def _roles(self, sample: Sample) -> dict[str, str]:
        wrong = ", ".join(map(str, self.mismeasured))
        return super()._roles(sample) | ({"Mismeasured": wrong} if wrong else {})
