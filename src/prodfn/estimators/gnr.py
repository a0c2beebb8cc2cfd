"""Gandhi, Navarro and Rivers' (2020) estimator of gross output."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer, one_column
from prodfn.core.differences import central_differences
from prodfn.core.errors import DataError, EstimationError, SpecificationError
from prodfn.core.lags import check_enough_lags
from prodfn.core.panel import Panel
from prodfn.core.polynomial import full_exponents, monomial_slopes, monomials
from prodfn.core.regression import Design, Projection, scale_rows
from prodfn.core.sample import Sample
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import Estimator
from prodfn.estimators.estimate import Estimate
from prodfn.estimators.motion.laws import PolynomialLaw
from prodfn.estimators.proxy import solve
from prodfn.estimators.proxy.first_stage import FirstStage
from prodfn.estimators.proxy.linear_law import LinearLaw
from prodfn.estimators.proxy.moments import StageMoments
from prodfn.estimators.proxy.results import ProxyResults
from prodfn.estimators.proxy.roots import Choice, choose_solution, no_solution_warning
from prodfn.estimators.proxy.second_stage import Layout, SecondStage

_STEP = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShareEstimate(Estimate):
    # The share polynomial, the mean of exp(ε), the states' polynomial, and g with its constant.
    parts: list[Array]
    choice: Choice


class GNR(Estimator[ProxyResults]):
    """A flexible gross-output production function, from the flexible input's share of revenue.

    Price-taking firms set that share to the input's elasticity, up to the output shock. Integrating
    the fitted elasticity leaves a function of the states, which the law of motion identifies.
    `params` holds the mean elasticities, and `elasticities` those of each row.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
    output, flexible : column name
        Log gross output, and log materials.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    share : column name
        The log of nominal spending on the flexible input over nominal revenue.
    degree : int, default 3
        The degree of the polynomials for the elasticity, and for the states.
    motion_degree : int, default 3
    """

    name = "Gandhi-Navarro-Rivers"

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        flexible: Column,
        state: Columns,
        share: Column,
        degree: int = 3,
        motion_degree: int = 3,
    ) -> None:
        self.share, self.degree = one_column("share", share), check_integer("degree", degree, 1)
        self.motion_degree = check_integer("motion_degree", motion_degree, 1)
        if not as_columns(state):
            raise SpecificationError("Name at least one state input, such as capital.")
        free = [one_column("flexible", flexible)]
        super().__init__(panel, output=output, free=free, state=state, numeric=[self.share])
        if np.median(self.sample[self.share]) > 0:
            raise DataError(f"Column {share!r} is mostly positive. It must be the log of a share.")
        n_terms = len(full_exponents(len(self.inputs), degree))
        check_enough_lags(self.panel, self.sample, self.sample.lag_rows() >= 0, 3 * n_terms)

        values = self.sample.matrix(self.inputs)
        scaled, spread = (values - values.mean(axis=0)) / values.std(axis=0), values.std(axis=0)
        exponents = full_exponents(len(self.inputs), degree)
        self._terms = monomials(scaled, exponents)
        # Each term's integral in the flexible input, and its derivative in each state.
        lift = spread[0] * scaled[:, :1] / (1 + np.array(exponents)[:, 0])
        self._integrals = self._terms * lift
        slopes = monomial_slopes(self._terms, exponents)[1:] / spread[1:, None, None]
        self._integral_slopes = slopes * lift
        of_states = [i for i, exponent in enumerate(exponents) if i and not exponent[0]]
        self._state_terms, self._state_slopes = self._terms[:, of_states], slopes[:, :, of_states]

    @cached_property
    def _layout(self) -> Layout:
        earlier = self.sample.lag_rows()
        rows, terms = np.flatnonzero(earlier >= 0), self._state_terms
        now, before = (terms[x] - terms[x].mean(axis=0) for x in (rows, earlier[rows]))
        return Layout(
            rows=rows,
            lag_rows=earlier[rows],
            inputs=now,
            lagged_inputs=before,
            drivers=np.empty((len(rows), 0)),
            instruments=now,
            absorbed=Design(np.ones((len(rows), 1))),
            control_columns={},
            with_shock=False,
            origin=np.zeros(terms.shape[1]),
        )

    def estimate(self, sample: Sample) -> Estimate:
        """Run the share regression, integrate it, and solve the moments of the states."""
        weights, shares = sample.weights, self._share_regression(sample.weights)
        shock = self._shock(shares)
        parts = [shares, np.array([np.average(np.exp(shock), weights=weights)])]
        net = self._net_output(parts)
        levels = Design(np.column_stack([np.ones(len(net)), self._state_terms]))
        layout = replace(self._layout, origin=Projection(levels, weights).coefficients(net)[1:])
        stage = SecondStage(layout, sample, FirstStage(phi=net, residuals=shock), None)
        moments, linear = (
            StageMoments([stage], PolynomialLaw.build(self.motion_degree, [], [])),
            LinearLaw(stage),
        )
        starts = np.vstack(
            [layout.origin, linear.elasticities(np.linspace(0.3, 0.95, 4)), linear.roots()]
        )
        ends = solve.first_step(moments, starts, np.zeros(len(starts), dtype=int))
        found = ends.select(ends.search.distinct())

        points = found.search.points
        means = [np.average(self._slopes([*parts, x]), axis=0, weights=weights) for x in points]
        table = pd.DataFrame(np.reshape(means, (-1, len(self.inputs))), columns=self.inputs)
        choice = choose_solution(table, 1, linear.persistence(points), found, None)
        if not choice.converged:
            failure = no_solution_warning([f"term {i + 1}" for i in range(starts.shape[1])], ends)
            return Estimate(
                params=dict.fromkeys(self.inputs, np.nan), converged=False, warnings=(failure,)
            )
        parts.append(choice.solution.search.points[0])
        powers, omega = self._motion(parts)
        parts.append(Projection(Design(powers), stage.weights).coefficients(omega))
        params = {name: float(choice.table.iloc[0, i]) for i, name in enumerate(self.inputs)}
        return _ShareEstimate(params=params, warnings=choice.warnings, parts=parts, choice=choice)

    def influence(self, sample: Sample, estimate: _ShareEstimate) -> Array:
        """Return each firm's influence, from all the estimating equations stacked."""
        parts = [*estimate.parts, estimate.values(list(self.inputs))]
        point, splits = np.concatenate(parts), np.cumsum([len(part) for part in parts[:-1]])
        slopes = central_differences(
            lambda at: self._conditions(np.split(at, splits)).sum(axis=0), point, _STEP
        )
        sums = sample.firm_sums(self._conditions(parts))
        return -(sums @ np.linalg.inv(slopes))[:, splits[-1] :]

    def _share_regression(self, weights: Array) -> Array:
        """Minimise the squares of log(polynomial) less the log share, by Gauss-Newton."""
        shares = np.zeros(self._terms.shape[1])
        shares[0] = np.exp(np.average(self.sample[self.share], weights=weights))
        for _ in range(500):
            shock, design = (
                self._shock(shares),
                Design(scale_rows(self._terms, 1 / (self._terms @ shares))),
            )
            step = Projection(design, weights).coefficients(-shock)
            if np.abs(step).max() < 1e-10:
                return shares
            with np.errstate(invalid="ignore", divide="ignore"):
                while not weights @ self._shock(shares + step) ** 2 <= weights @ shock**2 * (
                    1 + 1e-13
                ):
                    step /= 2
            shares = shares + step
        raise EstimationError("The share regression did not converge. Lower the degree.")

    def _shock(self, shares: Array) -> Array:
        return np.log(self._terms @ shares) - self.sample[self.share]

    def _net_output(self, parts: list[Array]) -> Array:
        """Return output less the shock and the flexible input's part."""
        output = self.sample[self.output]
        return (
            output - output.mean() - self._shock(parts[0]) - self._integrals @ parts[0] / parts[1]
        )

    def _slopes(self, parts: list[Array]) -> Array:
        on_states = self._integral_slopes @ parts[0] / parts[1] + self._state_slopes @ parts[2]
        return np.column_stack([self._terms @ parts[0] / parts[1], on_states.T])

    def _motion(self, parts: list[Array]) -> tuple[Array, Array]:
        """Return the powers of lagged productivity, and productivity, on the rows with a lag."""
        omega, layout = self._net_output(parts) - self._state_terms @ parts[2], self._layout
        return np.vander(omega[layout.lag_rows], self.motion_degree + 1), omega[layout.rows]

    def _conditions(self, parts: list[Array]) -> Array:
        shock, (powers, omega), rows = self._shock(parts[0]), self._motion(parts), self._layout.rows
        later = np.zeros((len(shock), len(parts[2]) + len(parts[3])))
        later[rows] = scale_rows(
            np.hstack([self._state_terms[rows], powers]), omega - powers @ parts[3]
        )
        scores = scale_rows(self._terms, shock / (self._terms @ parts[0]))
        return np.column_stack(
            [scores, np.exp(shock) - parts[1], later, self._slopes(parts) - parts[4]]
        )

    def _technology(self, estimate: Estimate) -> tuple[Array, Array]:
        if not isinstance(estimate, _ShareEstimate):
            return super()._technology(estimate)
        parts = estimate.parts
        return self._integrals @ parts[0] / parts[1] + self._state_terms @ parts[2], self._slopes(
            parts
        )

    def _row_series(self, estimate: Estimate) -> dict[Any, Array]:
        innovations = np.full(len(self.sample), np.nan)
        if not isinstance(estimate, _ShareEstimate):
            return super()._row_series(estimate) | {"innovations": innovations}
        powers, omega = self._motion(estimate.parts)
        innovations[self._layout.rows] = omega - powers @ estimate.parts[3]
        series = self._split_output(
            estimate, np.zeros(len(self.sample)), self._shock(estimate.parts[0])
        )
        return series | {"innovations": innovations}

    def _equations(self) -> tuple[str, ...]:
        return (
            f"{self.output} = f({', '.join(map(str, self.inputs))}) + omega + shock",
            f"{self.share} = log(elasticity of {self.free[0]}) + constant - shock",
            "omega[t] = g(omega[t-1]) + innovation",
        )

    def _roles(self) -> dict[str, str]:
        degrees = f"{self.degree} for the technology, {self.motion_degree} for g"
        return super()._roles() | {"Degrees": degrees, "Estimates": "mean elasticities"}

    def _results(self, estimate: Estimate, **common: Any) -> ProxyResults:
        choice = getattr(estimate, "choice", None)
        return ProxyResults(
            **common,
            nobs_second_stage=len(self._layout.rows),
            persistence=choice.persistence if choice else np.nan,
            j_test=None,
            _roots=choice.table if choice else pd.DataFrame(columns=self.inputs),
        )
