"""Blundell and Bond's (2000) estimator of a production function."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import as_columns, check_choice, check_flag, check_integer, hook
from prodfn.core.data.checks import check_enough_lags
from prodfn.core.data.columns import varies_within
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Lag, Sample, as_lags
from prodfn.core.errors import (
    DataError,
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
)
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    NormalTest,
    gmm_influence,
    hansen_test,
    inverse_root,
    overidentification_root,
)
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import (
    CONFIRMING_LEVEL,
    HARMFUL_BIAS,
    LARGE_BIAS,
    REJECTION_LEVEL,
    UNIT_MOVE,
)
from prodfn.core.types import Array, Column, Columns, Indices, Mask
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.controls import Controls
from prodfn.estimators.dynamic_panel.equations import DynamicOptions, Equations
from prodfn.estimators.dynamic_panel.linear_gmm import (
    LinearGMM,
    Unidentified,
    minimum_distance,
    restricted,
    restricted_slopes,
)
from prodfn.estimators.gmm.estimator import GMMResults
from prodfn.estimators.gmm.s_test import STest, STestEstimator, check_enough_clusters, whitened_s
from prodfn.estimators.identification import allowing_for, from_bias, from_pvalue
from prodfn.estimators.roots import Solutions, describe_point, j_warnings
from prodfn.estimators.solution import FAILED, Diagnostics, Estimate, Solution

UNRESTRICTED = " (unrestricted)"
_PERSISTENCE = "persistence"
# In simulations the bias is about this times the part that comes from each firm's own errors.
_UNDERSTATED = 1.3
# And it is about this times the gap from the estimate with collapsed instruments.
_BEYOND_COLLAPSED = 1.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlundellBondResults(GMMResults, tag="blundell_bond_results"):
    """All of `GMMResults`, with the dynamic equation and its tests.

    `params` holds the elasticities under the common-factor restriction, and `roots` the local
    minima of its distance. Productivity is output net of the inputs, so it includes the firm
    effect, the period effect and any error of measurement. A test that the data cannot support
    is None.

    Attributes
    ----------
    common_factor_test : ChiSquareTest or None
        The test that the dynamic equation comes from a static one with an AR(1) error.
    difference_in_j_test : ChiSquareTest or None
        In a system, the test of the moments in levels.
    rank_test : ChiSquareTest or None
        The test that the instruments do not identify the dynamic equation. It should reject.
    n_instruments : int

    Examples
    --------
    >>> import prodfn as pf
    >>> model = pf.BlundellBond(pf.simulate.dynamic_panel(), output="y", free="l", state="k")
    >>> list(model.fit().unrestricted.index)
    ['l', 'l[t-1]', 'k', 'k[t-1]', 'y[t-1]']
    """

    common_factor_test: ChiSquareTest | None
    difference_in_j_test: ChiSquareTest | None
    rank_test: ChiSquareTest | None
    n_instruments: int
    _serial_correlation: tuple[tuple[int, NormalTest], ...]

    @property
    def persistence(self) -> float:
        """ρ, the persistence of productivity. `auxiliary` has its error."""
        return float(self.auxiliary["estimate"].iloc[0])

    @property
    def unrestricted(self) -> pd.DataFrame:
        """The dynamic equation's coefficients, with columns `estimate` and `std_error`."""
        table = self.auxiliary[["estimate", "std_error"]]
        table = table[[str(name).endswith(UNRESTRICTED) for name in table.index]]
        names = {str(name): name for name in self.inputs}
        labels = (label.removesuffix(UNRESTRICTED) for label in table.index)
        return table.set_axis([names.get(label, label) for label in labels])

    @property
    def serial_correlation_tests(self) -> dict[int, NormalTest]:
        """Arellano and Bond's tests on the differenced errors, by order.

        Order 1 should reject. The order `first_lag` should not.
        """
        return dict(self._serial_correlation)

    def _diagnostics(self) -> dict[str, str]:
        tests = {
            "Difference in J, for levels": self.difference_in_j_test,
            "No identification": self.rank_test,
            "Common factor": self.common_factor_test,
            **{f"Serial correlation, order {n}": test for n, test in self._serial_correlation},
        }
        lines = {"Instruments": f"{self.n_instruments:,}"} | super()._diagnostics()
        return lines | {name: str(test) for name, test in tests.items() if test is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class _DynamicEstimate(Estimate):
    gmm: LinearGMM
    minima: Solutions

    @cached_property
    def tests(self) -> dict[str, Any]:
        """The fields of the results that are tests. No bootstrap draw needs them."""
        gmm, size = self.gmm, self.gmm.equations.n_slopes
        orders = range(1, gmm.equations.options.first_lag + 1)
        serial = ((order, gmm.serial_correlation(order)) for order in orders)
        point = self.minima.search.points[0]
        variance = gmm.sample.sampling_variance(gmm.influence[:, :size], centred=False)
        root = overidentification_root(variance, restricted_slopes(point))
        gap = gmm.last.coefficients[:size] - restricted(point)
        return {
            "j_test": gmm.hansen(),
            "rank_test": gmm.rank_test(),
            "difference_in_j_test": gmm.difference_in_hansen(),
            "common_factor_test": hansen_test(gap, root, null="a common factor"),
            "_serial_correlation": tuple((n, test) for n, test in serial if test is not None),
        }

    @cached_property
    def bias(self) -> Array:
        """The bias from many instruments, in each coefficient under the common factor."""
        bias, minima = self.gmm.own_firm_bias()[: self.gmm.equations.n_slopes], self.minima
        return _UNDERSTATED * gmm_influence(
            bias, -restricted_slopes(minima.search.points[0]), minima.weight_roots[0]
        )


class BlundellBond(STestEstimator[BlundellBondResults], tag="blundell_bond"):
    """Dynamic panel GMM, which needs no proxy and allows for a fixed effect of each firm.

    The model is y = β·x + period effect + firm effect + v + measurement error, with
    v_t = ρ·v_{t-1} + e_t. GMM estimates the quasi-differenced equation of y_t on x_t, x_{t-1} and
    y_{t-1}. Minimum distance then imposes the common factor, and gives β and ρ.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log output.
    free, state : column name or list of them
        Log inputs. Both kinds may respond to this period's productivity.
    system : bool, default True
        Add the equation in levels, instrumented by lagged changes. False is difference GMM.
    first_lag : int, default 2
        The most recent level that instruments the differenced equation. Use 3 if output is
        measured with error.
    last_lag : int, optional
        The earliest such level; by default all.
    collapse : bool, default False
        Use one instrument for each lag, rather than for each period and lag.
    steps : {2, 1}
        Two steps are efficient, and get Windmeijer's (2005) corrected errors.
    period_effects : bool, default True
        Give each period its own constant.
    weighting : {"full", "block", "identity"}
        The covariance H of a firm's stacked errors that the first step assumes: that of
        independent errors in levels; the same without the terms across the two equations; or I.
    weights : column name, optional
        Sampling weights, in levels.
    controls : column name or list of them, optional
        Numbers that shift output, and that never respond to productivity, such as rainfall. Their
        changes are their instruments. Each one's coefficient is in `auxiliary`.
    predetermined : column name or list of them, optional
        Inputs, or further regressors, that respond only to past productivity. Their instruments
        start one lag nearer.
    instruments : list of column names and Lag, optional
        Outside instruments that never respond to productivity, such as input prices. Their
        changes instrument the differenced equation.
    centre : bool, default True
        Measure the instruments from their means, so that the zeros for missing lags, and with
        them the estimate, do not depend on the units. False gives the estimate of other programs.
    allow_for_bias : bool, default True
        Widen an elasticity's analytic error where many instruments bias it by over 0.4 of that.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.dynamic_panel(firms=2000)
    >>> results = pf.BlundellBond(frame, output="y", free="l", state="k").fit()
    >>> results.params.round(1).tolist()
    [0.6, 0.4]

    References
    ----------
    Arellano and Bond (1991); Blundell and Bond (1998, 2000); Windmeijer (2005).
    """

    name = "Blundell-Bond"
    _weakness_remedy = ", or use fewer instruments with collapse=True"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        free: Columns = (),
        state: Columns = (),
        system: bool = True,
        first_lag: int = 2,
        last_lag: int | None = None,
        collapse: bool = False,
        steps: int = 2,
        period_effects: bool = True,
        weighting: str = "full",
        weights: Column = None,
        controls: Columns = (),
        predetermined: Columns = (),
        instruments: Columns | Iterable[Lag] = (),
        centre: bool = True,
        allow_for_bias: bool = True,
    ) -> None:
        check_choice("steps", check_integer("steps", steps, 1), (1, 2))
        check_choice("weighting", weighting, ("full", "block", "identity"))
        self.options = DynamicOptions(
            system=check_flag("system", system),
            first_lag=check_integer("first_lag", first_lag, 2),
            last_lag=None if last_lag is None else check_integer("last_lag", last_lag, first_lag),
            collapse=check_flag("collapse", collapse),
            period_effects=check_flag("period_effects", period_effects),
            steps=int(steps),
            weighting=weighting,
            predetermined=as_columns(predetermined),
            controls=as_columns(controls),
            instruments=as_lags(instruments),
            centre=check_flag("centre", centre),
        )
        self.allow_for_bias, options = check_flag("allow_for_bias", allow_for_bias), self.options
        if as_panel(panel).time in options.controls:
            raise SpecificationError(
                "Leave time out of controls: period_effects=True stands for it."
            )
        numeric = [
            *options.predetermined,
            *options.controls,
            *(z.column for z in options.instruments),
        ]
        super().__init__(
            panel, output=output, free=free, state=state, numeric=numeric, weights=weights
        )
        refuse_repeats([self.output, *self._regressors])
        refuse_repeats(options.predetermined)
        if own := [z for z in options.instruments if z.column in (self.output, *self._regressors)]:
            raise SpecificationError(
                f"The instrument {listing(own)} is in the equation, which has its lags as "
                "instruments already. Name an input that is chosen beforehand in `predetermined`."
            )
        if _PERSISTENCE in self._regressors:
            raise SpecificationError(f"Results use the name {_PERSISTENCE!r}. Rename that column.")
        usable = np.all([self.sample.lag_rows(lag) >= 0 for lag in {1, 2, first_lag}], axis=0)
        check_enough_lags(self.panel, self.sample, usable, 4 * (2 * len(self.inputs) + 1))

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Run GMM on the dynamic equation, and impose the common factor."""
        reason = "its equations are fixed. Subclass GMMEstimator"
        self._overrides.refuse(reason, "moments", "instruments", "law_of_motion", "first_stage")
        unrestricted, root = self._unrestricted(gmm := self._solved(sample))
        (minima,) = minimum_distance(unrestricted[None], root[None])
        if not len(minima.weight_roots):
            raise EstimationError("The common-factor distance has no minimum. Use more firms.")
        return _DynamicEstimate(**self._named(unrestricted, minima), gmm=gmm, minima=minima)

    @hook
    def estimate_draws(self, samples: Sequence[Sample], estimate: Estimate) -> list[Estimate]:
        """Run GMM in each draw, and impose the common factor on all of them together."""
        solved, draws = {}, [FAILED] * len(samples)
        for i, sample in enumerate(samples):
            with suppress(EstimationError, np.linalg.LinAlgError):
                solved[i] = self._unrestricted(LinearGMM(self._stacked, sample))
        found = (
            minimum_distance(*map(np.array, zip(*solved.values(), strict=True))) if solved else []
        )
        for i, minima in zip(solved, found, strict=True):
            if len(minima.weight_roots):
                draws[i] = Estimate(**self._named(solved[i][0], minima))
        return draws

    @hook
    def influence(self, sample: Sample, estimate: _DynamicEstimate) -> Array:
        """Return each firm's influence. As in other programs, the errors have no G/(G - 1)."""
        on_slopes, minima = estimate.gmm.influence[:, : self._stacked.n_slopes], estimate.minima
        slopes = restricted_slopes(minima.search.points[0])
        on_params = gmm_influence(on_slopes, -slopes, minima.weight_roots[0])
        on_params = np.insert(on_params[:, :-1], len(self.inputs), on_params[:, -1], axis=1)
        return np.hstack([on_params, on_slopes]) * np.sqrt(1 - 1 / sample.n_firms)

    def _adjusted(self, estimate: Estimate, inference: Inference, draws: Array | None) -> Inference:
        if not (isinstance(estimate, _DynamicEstimate) and self._widens(inference)):
            return inference
        # `bias` is smallest just where an estimate is farthest off, and this gap is largest there.
        if (few := self._collapsed(estimate)) is None:
            return allowing_for(estimate.bias[: len(self.inputs)], inference)
        gap = estimate.values(self.inputs) - few.values(self.inputs)
        return allowing_for(_BEYOND_COLLAPSED * gap, inference)

    def _collapsed(self, estimate: _DynamicEstimate) -> _DynamicEstimate | None:
        """Return the estimate with one instrument for each lag, if this one has more."""
        return None if self.options.collapse else self._refitted(estimate, collapse=True)

    def _refitted(self, estimate: _DynamicEstimate, **changes: Any) -> _DynamicEstimate | None:
        twin, sample = copy.copy(self), estimate.gmm.sample
        twin.options, twin.sample = replace(self.options, **changes), sample
        with suppress(DataError, EstimationError, np.linalg.LinAlgError):
            other = twin.estimate(sample)
            return other if isinstance(other, _DynamicEstimate) and other.converged else None
        return None

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        if not isinstance(estimate, _DynamicEstimate):
            return self._usual_solution(estimate, inference)
        names, minima = self._regressors[len(self.inputs) :], estimate.minima.search
        effects = sample.matrix(names) @ estimate.values(names)
        usual = self._usual_solution(estimate, inference, effects - sample.mean(effects))
        roots = pd.DataFrame(minima.points, columns=[*self._regressors, _PERSISTENCE])
        roots.insert(roots.shape[1], "criterion", minima.criterion, allow_duplicates=True)
        fields = {"n_instruments": self._stacked.instruments.shape[1], "_roots": roots}
        return replace(
            usual,
            warnings=(
                *usual.warnings,
                *_test_warnings(estimate, partial(self._collapsed, estimate)),
            ),
            results=BlundellBondResults,
            fields=estimate.tests | fields,
        )

    def _diagnostics(
        self, sample: Sample, estimate: Estimate, inference: Inference, cluster: Column
    ) -> Diagnostics:
        """Take the worse of the rank test, which bears on all inputs, and each one's own bias."""
        if not isinstance(estimate, _DynamicEstimate):
            return Diagnostics()
        size, test = len(self.inputs), estimate.tests["rank_test"]
        errors = np.sqrt(inference.covariance.diagonal()[:size])
        allowed = np.maximum(errors, self._widens(inference) * LARGE_BIAS / HARMFUL_BIAS)
        own = from_bias(estimate.bias[:size], allowed, HARMFUL_BIAS)
        identification = np.minimum(own, from_pvalue(test.pvalue if test else 0.0))
        return Diagnostics(identification, warnings=tuple(self._unit_warnings(estimate, errors)))

    def _unit_warnings(self, estimate: _DynamicEstimate, errors: Array) -> Iterator[ProdfnWarning]:
        """Point out an estimate that centring the instruments would move."""
        options, sample = self.options, self.sample
        is_balanced = len(sample) == sample.n_firms * (sample.periods.max() + 1)
        if options.centre or (is_balanced and options.period_effects and not options.collapse):
            return
        if (centred := self._refitted(estimate, centre=True)) is None:
            return
        other = centred.values(self.inputs)
        if (move := np.max(abs(other - estimate.values(self.inputs)) / errors)) > UNIT_MOVE:
            yield IdentificationWarning(
                "The estimate depends on the units of the data, since levels and the zeros for "
                "missing lags are instruments.",
                remedy=f"centre=True frees it of them, and moves it by {move:.1f} standard errors, "
                f"to {describe_point(self.inputs, other)}.",
            )

    @property
    def _regressors(self) -> list[Column]:
        early = (name for name in self.options.predetermined if name not in self.inputs)
        return [*self.inputs, *early, *self.options.controls]

    @cached_property
    def _stacked(self) -> Equations:
        return Equations(self.sample, [*self._regressors, self.output], self.options)

    def _unrestricted(self, gmm: LinearGMM) -> tuple[Array, Array]:
        """Return the dynamic equation's slopes, and the `inverse_root` of their variance."""
        size = self._stacked.n_slopes
        variance = gmm.sample.population_variance(gmm.influence[:, :size], centred=False)
        return gmm.last.coefficients[:size], inverse_root(variance)

    def _named(self, unrestricted: Array, minima: Solutions) -> dict[str, Any]:
        *elasticities, persistence = minima.search.points[0].tolist()
        labels = [f"{name}{lag}" for name in self._regressors for lag in ("", "[t-1]")]
        labels = [label + UNRESTRICTED for label in (*labels, f"{self.output}[t-1]")]
        known = dict(zip(self._regressors, elasticities, strict=True))
        params = {name: known.pop(name) for name in self.inputs}
        others: dict[Column, float] = {_PERSISTENCE: persistence} | known
        others |= dict(zip(labels, unrestricted.tolist(), strict=True))
        return {"params": params, "auxiliary": others}

    def _widens(self, inference: Inference) -> bool:
        return self.allow_for_bias and inference.method == "analytic"

    def _period_part(self, effects: Array, known: Mask) -> Array:
        others = dict.fromkeys(self._regressors[len(self.inputs) :], ("output",))
        return Controls(others, frozenset()).period_part(self.sample, effects, known)

    def _solved(self, sample: Sample) -> LinearGMM:
        try:
            return LinearGMM(self._stacked, sample)
        except Unidentified as error:
            raise EstimationError(self._unidentified(error.args[0])) from None

    def _unidentified(self, is_lost: Mask) -> str:
        """Name the columns whose coefficients the instruments leave open, and what may help."""
        sample, options, columns = self.sample, self.options, (*self._regressors, self.output)
        for name in columns:
            changes = (sample[name] - sample.lag(sample[name]))[self._stacked.differenced]
            periods = self._stacked.period[self._stacked.differenced] * options.period_effects
            if not varies_within(changes.round(10), periods):
                return (
                    f"Column {name!r} does not change within firms, or changes alike in all of "
                    "them, so the firm and period effects absorb it. Leave it out."
                )
        lost = dict.fromkeys(
            columns[i // 2] for i in np.flatnonzero(is_lost[: 2 * len(columns) - 1])
        )
        remedies = {
            "more firms or periods": True,
            "a lower first_lag": options.first_lag > 2,
            "no last_lag": options.last_lag is not None,
            "collapse=False": options.collapse,
            "system=True": not options.system,
        }
        return (
            f"The instruments do not identify the coefficients of {listing(lost) or 'time'}. "
            f"Use {', or '.join(text for text, can in remedies.items() if can)}."
        )

    def _equation_rows(self) -> Indices:
        return self._stacked.differenced

    def _s_test(self, sample: Sample, given: Sequence[Column] | None) -> STest:
        """Pose the moments under the common factor, with the period effects solved out."""
        gmm, size = self._solved(sample), self._stacked.n_slopes
        stacked = self._stacked
        check_enough_clusters(
            stacked.instruments.shape[1], sample, stacked.enters, stacked.fewer or "Use more firms."
        )
        on_effects, root = gmm.on_regressors[:, size:], gmm.first.root
        to_effects = np.linalg.pinv(root @ on_effects) @ root

        def test(point: Array) -> ChiSquareTest:
            coefficients = np.append(restricted(point), np.zeros(on_effects.shape[1]))
            coefficients[size:] = to_effects @ gmm.moments(coefficients)
            parts = gmm.contributions(gmm.errors(coefficients))
            variance = sample.sampling_variance(parts, centred=False)
            return whitened_s(
                gmm.moments(coefficients), overidentification_root(variance, on_effects)
            )

        def profiled(point: Array) -> ChiSquareTest:
            def at(persistence: float) -> float:
                return test(np.append(point, persistence)).statistic

            best = min(np.linspace(-0.5, 1.2, 18), key=at)
            found = scipy.optimize.minimize_scalar(at, bounds=(best - 0.1, best + 0.1))
            whole = test(np.append(point, found.x))
            return ChiSquareTest(whole.null, whole.statistic, max(whole.df - 1, 1))

        if given is not None and _PERSISTENCE not in given:
            return STest(self._regressors, profiled)
        return STest([*self._regressors, _PERSISTENCE], test)

    def _equations(self) -> tuple[str, ...]:
        effects = "".join(f" + b_{name}*{name}" for name in self._regressors[len(self.inputs) :])
        effects += " + period effect" if self.options.period_effects else ""
        return (
            f"{self.output} = {self._production_terms()}{effects} + firm effect + v + error",
            "v[t] = persistence*v[t-1] + innovation",
        )

    def _roles(self, sample: Sample) -> dict[str, str]:
        options, stacked = self.options, self._stacked
        sizes = len(stacked.differenced), len(stacked.in_levels)
        kind = "system" if options.system else "difference"
        steps = "two steps, with Windmeijer's errors" if options.steps == 2 else "one step"
        lags = f"levels at lags {options.first_lag} to {options.last_lag or 'the earliest'}"
        lags += f"; changes at lag {options.first_lag - 1}" * options.system
        named = {"Controls": options.controls, "Predetermined": options.predetermined}
        named["Outside instruments"] = options.instruments
        others = {role: ", ".join(map(str, names)) for role, names in named.items() if names}
        return (
            super()._roles(sample)
            | others
            | {
                "Method": f"{kind} GMM in {steps}; first weighting {options.weighting}",
                "Instruments": lags
                + "; collapsed" * options.collapse
                + "; centred" * options.centre,
                "Equations": "{:,} in differences, {:,} in levels".format(*sizes),
            }
        )


def _test_warnings(
    estimate: _DynamicEstimate, collapsed: Callable[[], _DynamicEstimate | None]
) -> Iterator[ProdfnWarning]:
    tests, sample, options = estimate.tests, estimate.gmm.sample, estimate.gmm.equations.options

    def rejects(test: Any) -> bool:
        return test is not None and test.pvalue < REJECTION_LEVEL

    def is_confirmed() -> bool:
        few = collapsed()
        test = few and few.gmm.difference_in_hansen()
        return not test or test.pvalue < CONFIRMING_LEVEL

    equations = estimate.gmm.equations
    size, firms = equations.instruments.shape[1], np.count_nonzero(equations.enters)
    if size > (clusters := np.count_nonzero(sample.cluster_sums(equations.enters))):
        units = count(int(clusters), "firm" if sample.clusters is None else "cluster")
        harm = "They bias the estimates towards OLS, and J" if size > firms else "J then"
        yield InferenceWarning(
            f"The {size:,} instruments outnumber the {units} that they serve.",
            details=f"{harm} has no power.",
            remedy=equations.fewer or "Use more firms.",
        )
    deeper = f"first_lag={options.first_lag + 1}"
    if options.last_lag == options.first_lag:
        deeper += f" with last_lag={options.first_lag + 1}"
    if np.ptp(sample.time) // sample.step <= options.first_lag:
        deeper = f"a longer panel, with {deeper}"
    if rejects(serial := dict(tests["_serial_correlation"]).get(options.first_lag)):
        yield IdentificationWarning(
            f"The differenced errors are correlated at order {options.first_lag} ({serial}), as "
            "when output is measured with error, so the newest instruments are invalid.",
            remedy=f"Use {deeper}.",
        )
    elif rejects(levels := tests["difference_in_j_test"]) and is_confirmed():
        yield IdentificationWarning(
            f"The difference in J rejects the moments in levels ({levels}): changes in the inputs "
            "are related to the firm effects.",
            remedy="Use system=False.",
        )
    else:
        yield from j_warnings(
            tests["j_test"], "", f"If output is measured with error, use {deeper}."
        )
    if rejects(tests["common_factor_test"]):
        yield IdentificationWarning(
            f"The data reject the common factor ({tests['common_factor_test']}), so productivity "
            "is not AR(1), or an instrument is invalid.",
            remedy=f"Try {deeper}, and see `unrestricted`.",
        )
