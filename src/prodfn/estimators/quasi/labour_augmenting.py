"""A CES technology in which labour has a productivity of its own."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import hook, one_column
from prodfn.core.data.checks import refuse_shares
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Lag, Sample
from prodfn.core.errors import DataError, DataWarning, IdentificationWarning, ProdfnWarning
from prodfn.core.labels import as_index
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import USUAL_BILL_RATIO
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.gmm.estimator import GMMResults
from prodfn.estimators.gmm.moments import RowMoments
from prodfn.estimators.quasi.quasi_difference import QuasiDifferenced
from prodfn.estimators.solution import Estimate, Production, Solution

_RETURNS, _LOG_SHARE, _SUBSTITUTION = "flexible returns", "log materials share", "substitution"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LabourAugmentingResults(GMMResults, tag="labour_augmenting_results"):
    """All of `GMMResults`, with the elasticity of substitution and labour's own productivity.

    `params` holds the mean elasticities, and `elasticities` those of each row. `productivity` is
    the neutral kind, with the output shock and the period effects in it.

    Examples
    --------
    >>> import prodfn as pf
    >>> columns = dict(labour="l", materials="m", wage_bill="wages", materials_bill="materials")
    >>> frame = pf.simulate.labour_augmenting_panel()
    >>> model = pf.LabourAugmenting(frame, output="y", state="k", **columns, instruments="w")
    >>> bool(model.fit().labour_augmenting.corr(frame["b"]) > 0.95)
    True
    """

    @property
    def substitution(self) -> float:
        """σ, the elasticity of substitution of labour and materials. `auxiliary` has its error."""
        return float(self.auxiliary["estimate"][_SUBSTITUTION])

    @property
    def labour_augmenting(self) -> pd.Series:
        """Log labour-augmenting productivity, less its mean."""
        return self._row_values("labour_augmenting")


class LabourAugmenting(QuasiDifferenced, tag="labour_augmenting"):
    """Elasticities by row, where labour has a productivity B of its own.

    The technology is Q = K^β·(a·(B·L)^r + (1 - a)·M^r)^(ν/r)·exp(ω). If labour and materials are
    both flexible, materials' share S of their two bills reveals B, and
    y = β·k + ν·m - (ν/r)·ln S + ω. That is estimated as in `QuasiDifference`. The elasticities of
    labour and materials are ν·(1 - S) and ν·S, so the markups from the two agree.

    Parameters
    ----------
    panel, output, state, weights
        As in `ACF`. Output is gross.
    labour, materials : column name
        Log quantities.
    wage_bill, materials_bill : column name
        Log spending on each, in the same money.
    instruments : list of column names and Lag, optional
        Instruments beside the states at t and the inputs at t - 1, such as input prices.
    controls, categorical, motion_variables, period_effects, weighting, near, starts
        As in `QuasiDifference`.

    References
    ----------
    Doraszelski and Jaumandreu (2018); Raval (2023).

    Examples
    --------
    >>> import prodfn as pf
    >>> columns = dict(labour="l", materials="m", wage_bill="wages", materials_bill="materials")
    >>> frame = pf.simulate.labour_augmenting_panel()  # the true substitution is 0.5
    >>> model = pf.LabourAugmenting(frame, output="y", state="k", **columns, instruments="w")
    >>> round(model.fit().substitution, 1)
    0.5
    """

    name = "Labour-augmenting CES"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        labour: Column,
        materials: Column,
        state: Columns = (),
        wage_bill: Column,
        materials_bill: Column,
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
        self.bills = (
            one_column("wage_bill", wage_bill),
            one_column("materials_bill", materials_bill),
        )
        refuse_repeats(self.bills)
        super().__init__(
            panel,
            output=output,
            free=[one_column("labour", labour), one_column("materials", materials)],
            state=state,
            logs=self.bills,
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
        refuse_repeats([*self.sample.columns, _RETURNS, _LOG_SHARE, _SUBSTITUTION])
        refuse_shares(self.sample.matrix(self.bills), self.bills)
        ratio = self.sample[self.bills[1]] - self.sample[self.bills[0]]
        if np.ptp(ratio) < 1e-9:
            raise DataError(
                f"The ratio of {wage_bill!r} to {materials_bill!r} is the same in every row, so "
                "labour has no productivity of its own. Use QuasiDifference."
            )
        self.sample = self.sample.with_columns({_LOG_SHARE: scipy.special.log_expit(ratio)})
        regressors = {_RETURNS: self.free[1], _LOG_SHARE: _LOG_SHARE} | {x: x for x in self.state}
        self._pose(regressors, [*(Lag(name, 0) for name in self.state), *map(Lag, self.inputs)])

    @hook
    def influence(self, sample: Sample, estimate: Any) -> Array:
        """Return each firm's influence, which also moves the mean share."""
        names, found = self._names, super().influence(sample, estimate)
        columns = dict(zip(names, found.T, strict=True))
        returns, on_share = estimate.values([_RETURNS, _LOG_SHARE])
        share, mean = _share(sample), sample.mean(_share(sample))
        shifted = returns * sample.firm_sums(share - mean) / sample.weights.sum()
        columns[self.free[0]] = (1 - mean) * columns[_RETURNS] - shifted
        columns[self.free[1]] = mean * columns[_RETURNS] + shifted
        turned = returns * columns[_LOG_SHARE] - on_share * columns[_RETURNS]
        columns[_SUBSTITUTION] = turned / (returns + on_share) ** 2
        return np.column_stack([columns[name] for name in estimate.names])

    def _production(self, estimate: Estimate) -> Production:
        if _RETURNS not in estimate.names:
            return super()._production(estimate)
        sample, size = self.sample, len(self.state) + 2
        coefficients = estimate.values(self._names[:size])
        flexible = coefficients[0] * np.column_stack([1 - _share(sample), _share(sample)])
        states = np.broadcast_to(coefficients[2:], (len(sample), size - 2))
        output = sample.matrix(self._columns[1 : 1 + size]) @ coefficients
        return Production(output, np.hstack([flexible, states]))

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        usual = super()._solution(sample, estimate, inference)
        if usual.results is not GMMResults:
            return usual
        returns, on_share = estimate.values([_RETURNS, _LOG_SHARE])
        (labour, materials), (wages, bill) = (sample.matrix(x).T for x in (self.free, self.bills))
        # The ratio of the two first-order conditions, with 1/r = -on_share / returns.
        own = materials - labour - (wages - bill) * on_share / returns
        series = {"labour_augmenting": own - sample.mean(own), "share": _share(sample)}
        slopes = {name: {name: (1.0, 0.0, "share")} for name in self.state}
        slopes[self.free[0]] = {_RETURNS: (1.0, -1.0, "share")}
        slopes[self.free[1]] = {_RETURNS: (0.0, 1.0, "share")}
        return replace(
            usual,
            series={**usual.series, **series},
            warnings=(*usual.warnings, *_substitution_warnings(inference)),
            results=LabourAugmentingResults,
            fields={**usual.fields, "_slopes": slopes},
        )

    def _to_elasticities(self, sample: Sample) -> Array:
        loadings, mean = np.eye(len(self.inputs), len(self._names)), sample.mean(_share(sample))
        loadings[:2, :2] = np.outer([1 - mean, mean], [1, 0])
        return loadings

    def _solution_table(self, sample: Sample, points: Array) -> pd.DataFrame:
        substitution = points[:, 1] / (points[:, 0] + points[:, 1])
        table = np.column_stack([points @ self._to_elasticities(sample).T, substitution])
        return pd.DataFrame(table, columns=as_index([*self.inputs, _SUBSTITUTION]))

    def _posed(self, sample: Sample, moments: RowMoments) -> tuple[list[Column], Any, Any]:
        """Add the moment that splits the flexible returns between the two mean elasticities."""
        names = [*self.inputs, *(x for x in self._names[1:] if x not in self.state)]
        to_ours = 1.0 * np.array([[x == own for x in names] for own in self._names])
        to_ours[0, :2], share = 1.0, _share(sample)
        split = np.append([-sample.mean(share), 1 - sample.mean(share)], np.zeros(len(names) - 2))

        def values(point: Array) -> tuple[Array, Array]:
            slopes = np.vstack([moments.slopes(to_ours @ point) @ to_ours, split])
            return np.append(moments.means(to_ours @ point), split @ point), slopes

        def parts(point: Array) -> Array:
            own = sample.firm_sums(point[1] - point[:2].sum() * share) / sample.weights.sum()
            return np.column_stack([moments.contributions(to_ours @ point), own])

        return names, values, parts

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        wages, materials = self.sample.matrix(self.bills).T
        if abs(gap := np.median(wages - materials)) > np.log(USUAL_BILL_RATIO):
            yield DataWarning(
                f"{self.bills[0]!r} is typically {np.exp(gap):.3g} times {self.bills[1]!r}.",
                remedy="Their ratio sets the elasticities, so both must be logs of spending in "
                "the same money.",
            )

    def _production_terms(self) -> str:
        states = "".join(f" + b_{name}*{name}" for name in self.state)
        return f"returns*{self.free[1]} + c*log(materials' share of the two bills){states}"

    def _roles(self, sample: Sample) -> dict[str, str]:
        bills = ", ".join(map(str, self.bills))
        return super()._roles(sample) | {"Bills": bills, "Estimates": "mean elasticities"}


def _substitution_warnings(inference: Inference) -> Iterator[IdentificationWarning]:
    value, error = inference.table().loc[_SUBSTITUTION, ["estimate", "std_error"]]
    if value < 0 or abs(value - 1) < 2 * error:
        yield IdentificationWarning(
            f"The elasticity of substitution, {value:.2f}, is negative or cannot be told from one, "
            "so labour's own productivity is not identified.",
            remedy="Add input prices to `instruments`. If neutrality_test does not reject, use "
            "QuasiDifference.",
        )


def _share(sample: Sample) -> Array:
    return np.exp(sample[_LOG_SHARE])
