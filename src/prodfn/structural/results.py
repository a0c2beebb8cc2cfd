"""The results of fitting simulated moments, from linear fits of them around the estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core import thresholds
from prodfn.core.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    by_cause,
    listing,
)
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    hansen_test,
    inverse_root,
    overidentification_root,
)
from prodfn.core.types import Array, Axes, Column
from prodfn.report import plots
from prodfn.report.estimates import Coefficients, shown
from prodfn.report.summary import Summary, build_summary
from prodfn.structural.problem import Criterion

# In a direction that the moments barely identify, a fit spans this share of the bounds.
_WIDEST = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MomentResults(Coefficients, tag="moment_results"):
    """The results of `MSM.fit`.

    Attributes
    ----------
    criterion : float
        g'Wg at the minimum.
    j_test : ChiSquareTest or None
        The test of the spare moments, valid for any weights.
    evaluations : int
        The number of calls to the simulator.

    Examples
    --------
    >>> from prodfn.structural import MSM
    >>> data = dict(moments={"mean": 2.0}, moments_cov=[[0.01]], bounds={"mu": (0, 5)})
    >>> data["simulations"] = float("inf")  # the model's moment is exact
    >>> MSM(lambda params, rng: {"mean": params["mu"]}, **data).fit().std_errors.round(3).to_dict()
    {'mu': 0.1}
    """

    _exports = ("table", "cov", "moment_fit")

    criterion: float
    j_test: ChiSquareTest | None
    evaluations: int
    _failures: dict[str, int]
    _simulations: float
    _sensitivity: pd.DataFrame
    _fit: pd.DataFrame

    @property
    def method(self) -> str:
        """The estimator's name."""
        return "Simulated moments"

    @property
    def nobs(self) -> int | None:
        """None, since moments do not tell how many observations they rest on."""
        return None

    @property
    def failures(self) -> dict[str, int]:
        """The number of calls in which the simulator failed, by cause."""
        return dict(self._failures)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The change in each estimate for a unit of each data moment.

        See Andrews, Gentzkow and Shapiro (2017).
        """
        return self._sensitivity.copy()

    @property
    def moment_fit(self) -> pd.DataFrame:
        """Each moment in the `data` and the `model`, its `std_error`, and their gap's `t`.

        The error includes that of the simulation, and the roughness of a `rough` problem.
        """
        return self._fit.copy()

    @property
    def missed_moments(self) -> list[Column]:
        """The moments that the model misses, the worst first; none unless J rejects at 1%."""
        return _missed(self.j_test, self._fit["t"])

    def summary(self) -> Summary:
        """Show the estimates, the fit of each moment, and any warnings."""
        facts = {
            "Simulated data sets": f"{self._simulations:g}",
            "Evaluations": f"{self.evaluations:,}; {sum(self._failures.values()):,} failed",
            "Criterion": f"{self.criterion:.4g}",
            **({"J test": str(self.j_test)} if self.j_test else {}),
        }
        title = self.method if self.converged else f"{self.method}: NOT CONVERGED"
        blocks = [facts, shown(self.table), *self._details(), self._fit]
        return build_summary(title, blocks, self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each moment's gap in standard errors, and return the axes."""
        gaps = pd.DataFrame({"estimate": self._fit["t"], "lower": 0.0, "upper": self._fit["t"]})
        ax = plots.plot_intervals(gaps, "Model less data, in standard errors", ax)
        ax.axvspan(-1.96, 1.96, color="0.92", zorder=-1)
        return ax

    def _details(self) -> list[pd.DataFrame]:
        return []


def _missed(test: ChiSquareTest | None, gaps: pd.Series) -> list[Column]:
    if test is None or not test.pvalue < thresholds.REJECTION_LEVEL:
        return []
    sizes = gaps.abs().sort_values(ascending=False)
    return list(sizes.index[sizes >= min(thresholds.MISSED_MOMENT, sizes.iloc[0])])


class Linearization:
    """The estimator near its minimum, with parameters as shares of their ranges."""

    def __init__(self, criterion: Criterion, slopes: Array, gap: Array) -> None:
        self.criterion, self.slopes, self.gap = criterion, slopes, gap
        root, whitened = criterion.weight_root, inverse_root(criterion.variance) @ slopes
        self.sensitivity = np.linalg.pinv(root @ slopes, rcond=1e-10) @ root
        self.covariance = self.sensitivity @ criterion.variance @ self.sensitivity.T
        self.from_roughness = self.sensitivity @ criterion.roughness @ self.sensitivity.T
        # A direction that moves no moment has no error in the sandwich, yet is not identified.
        best = np.linalg.inv(
            whitened.T @ whitened + (1e-8 + 1e-13 * (whitened**2).sum()) * np.eye(slopes.shape[1])
        )
        self.is_lost = best.diagonal() > np.maximum(10 * self.covariance.diagonal(), 1e-3)
        self.is_lost |= best.diagonal() > 1e4

    def in_units(self, covariance: Array) -> Array:
        """Scale a covariance to the parameters' units; NaN for those that are not identified."""
        problem = self.criterion.problem
        ranges = np.where(self.is_lost, np.nan, problem.high - problem.low)
        return covariance * np.outer(ranges, ranges)

    def j_test(self) -> ChiSquareTest | None:
        """Test the part of the gaps that no change of the parameters can remove."""
        whitener = inverse_root(self.criterion.variance)
        if self.criterion.problem.is_efficient:
            return hansen_test(self.gap, whitener, self.slopes.shape[1], "a correct model")
        root = overidentification_root(self.criterion.variance, self.slopes)
        return hansen_test(self.gap, root, null="a correct model")

    def fields(self, gap: Array) -> dict[str, Any]:
        """Return what all results share, with the fit at the given gaps."""
        criterion, problem = self.criterion, self.criterion.problem
        errors, data = np.sqrt(criterion.variance.diagonal()), problem.moments
        sensitivity = self.sensitivity * (problem.high - problem.low)[:, None]
        return {
            "criterion": float(criterion.values(self.gap)),
            "j_test": self.j_test(),
            "evaluations": criterion.evaluations,
            "_n_params": len(problem.names),
            "_failures": dict(criterion.failures),
            "_simulations": criterion.simulations,
            "_sensitivity": pd.DataFrame(sensitivity, problem.names, data.index),
            "_fit": pd.DataFrame(
                {"data": data, "model": data + gap, "std_error": errors, "t": gap / errors}
            ),
        }

    def warnings(self, point: Array, rivals: Array) -> Iterator[ProdfnWarning]:
        """Point out failures, weak parameters, roughness, rival minima, bounds and a bad fit."""
        criterion, names = (
            self.criterion,
            pd.Index(self.criterion.problem.names, tupleize_cols=False),
        )
        failed = sum(criterion.failures.values())
        if failed > criterion.problem._tolerated_failures * criterion.evaluations:
            causes = by_cause(criterion.failures.most_common(3))
            yield ConvergenceWarning(
                f"The simulator failed in {failed:,} of {criterion.evaluations:,} calls "
                f"({causes}).",
                remedy="Those points count as impossible; narrower bounds avoid them.",
            )
        if len(
            weak := names[self.is_lost | (self.covariance.diagonal() > thresholds.WIDE_ERROR**2)]
        ):
            yield IdentificationWarning(
                f"The moments barely identify {listing(weak)}: the interval would span the bounds.",
                remedy="Add a moment that responds to it, or fix it.",
            )
        added = self.from_roughness.diagonal()
        is_understated = (added > thresholds.TOO_ROUGH * self.covariance.diagonal()) & ~self.is_lost
        if is_understated.any() and not criterion.problem.rough:
            ratios = criterion.roughness.diagonal() / criterion.variance.diagonal()
            roughest = criterion.problem.moments.index[ratios > ratios.max() / 4]
            yield InferenceWarning(
                f"The simulated {listing(roughest)} jump or bend within sampling error of the "
                f"estimate, so the errors of {listing(names[is_understated])} are too small.",
                remedy="Fit with rough=True, or simulate more.",
            )
        whitener = inverse_root(criterion.variance)
        for other, gap in (np.split(rival, [len(point)]) for rival in rivals):
            excess = ((whitener @ gap) ** 2).sum() - ((whitener @ self.gap) ** 2).sum()
            distance = np.abs(other - point) / np.sqrt(self.covariance.diagonal() + 1e-300)
            if (
                excess < thresholds.RIVAL_EXCESS
                and distance[~self.is_lost].max(initial=0) > thresholds.RIVAL_DISTANCE
            ):
                place = ", ".join(
                    f"{n}={x:.4g}" for n, x in criterion.problem.parameters(other).items()
                )
                yield IdentificationWarning(
                    f"A distant point fits about as well ({place}), and the errors describe only "
                    "the estimate's own valley.",
                    remedy="Narrow the bounds, or add a moment.",
                )
                break
        margins = np.minimum(0.05 * np.sqrt(self.covariance.diagonal()), 1e-3) + 1e-12
        if len(stuck := names[np.minimum(point, 1 - point) < margins]):
            yield IdentificationWarning(
                f"The minimum lies on a bound of {listing(stuck)}, where the errors and the J test "
                "do not hold.",
                remedy="Widen the bounds, or fix the parameter.",
            )
        test = self.j_test()
        gaps = self.gap / np.sqrt(criterion.variance.diagonal())
        if missed := _missed(test, pd.Series(gaps, criterion.problem.moments.index)):
            yield IdentificationWarning(
                f"The J test rejects the fit ({test}).",
                remedy=f"The model misses {listing(missed, most=len(gaps))}, or this is a local "
                "minimum: see moment_fit, and try more starts.",
            )
        if test is None and np.abs(gaps).max() > 1:
            yield ConvergenceWarning(
                "There are no spare moments, yet the model does not match them.",
                remedy="See moment_fit.",
            )


def linear_fit(shifts: Array, changes: Array) -> tuple[Array, Array]:
    """Regress changes of the moments on shifts of the parameters, leaving out failures.

    Return the slopes, and the covariance of the residuals.
    """
    known = np.asarray(np.isfinite(changes).all(axis=1))
    design = np.column_stack(
        [np.append(shifts[known], np.zeros_like(shifts[:1]), axis=0), np.ones(known.sum() + 1)]
    )
    targets = np.append(changes[known], np.zeros((1, changes.shape[1])), axis=0)
    fitted = np.linalg.lstsq(design, targets, rcond=None)[0]
    residuals = targets - design @ fitted
    return fitted[:-1].T, residuals.T @ residuals / max(len(design) - design.shape[1], 1)


class Region:
    """The parameters that sampling error spans. Each fit over it tells its shape better."""

    def __init__(self, criterion: Criterion, point: Array, gap: Array, root: Array) -> None:
        self.criterion, self.point, self.gap, self.root = criterion, point, gap, root
        self.random = np.random.default_rng(criterion.seed)

    def roughness(self, rounds: Sequence[int], negligible: float = 0.0) -> Array:
        """Measure the moments' scatter, and the region that it implies, in turns.

        `rounds` holds each fit's number of pairs. They stop once the scatter is a `negligible`
        share of each moment's sampling variance. The region should start wide, since a narrow one
        could settle between two jumps.
        """
        sampling = self.criterion.sampling
        for pairs in rounds:
            slopes, scatter = self._random_fit(pairs)
            if (scatter.diagonal() < negligible * sampling.diagonal()).all():
                break
            self._reshape(slopes, sampling + scatter)
        return scatter

    def smooth_jacobian(self) -> Array:
        """Shape the region by differences, and fit the slopes over it so that steps average out."""
        for _ in range(2):
            self._reshape(self._fit(np.eye(len(self.point)))[0], self.criterion.variance)
        return self._random_fit(5)[0]

    def rough_jacobian(self) -> Array:
        """Shape the region by a regression, since jumps mislead differences, and fit the slopes."""
        self._reshape(self._random_fit(4)[0], self.criterion.variance)
        return self._random_fit(10)[0]

    def _random_fit(self, pairs: int) -> tuple[Array, Array]:
        """Fit the moments at this many pairs of opposite normal points for each parameter."""
        size = len(self.point)
        return self._fit(self.random.standard_normal((pairs * size, size)))

    def _reshape(self, slopes: Array, variance: Array) -> None:
        """Match the covariance of an efficient estimate with these slopes."""
        whitened = inverse_root(variance) @ slopes
        self.root = inverse_root(whitened.T @ whitened + np.eye(len(self.point)) / _WIDEST**2)

    def _fit(self, pattern: Array) -> tuple[Array, Array]:
        points = np.clip(self.point + np.vstack([pattern, -pattern]) @ self.root, 0, 1)
        return linear_fit(points - self.point, self.criterion.gaps(points) - self.gap)
