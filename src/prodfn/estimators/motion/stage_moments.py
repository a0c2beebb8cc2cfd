"""The moments of second stages: compressed for a polynomial law, and otherwise on the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prodfn.core.numerics.newton import curvature
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.types import Array, Indices
from prodfn.estimators.motion.laws import Law, PolynomialLaw, term_slopes
from prodfn.estimators.motion.moments import GramColumns, InnovationMoments, n_monomials
from prodfn.estimators.motion.stage import SecondStage

# Beyond this many monomials, their Gram matrix costs more than passes over the rows.
_MOST_MONOMIALS = 500


class Around(NamedTuple):
    """The slopes of the moments, or of least squares' gradient; g's coefficients; their slopes."""

    slopes: Array
    coefficients: Array
    coefficient_slopes: Array


class StageMoments(InnovationMoments):
    """The moments of several weighted samples' second stages."""

    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law, self.layout = stages, law, stages[0].layout
        n_inputs, origin = self.layout.n_inputs, self.layout.origin
        self.is_scanned = False
        self._known: dict[bytes, Around] = {}
        if isinstance(law, PolynomialLaw) and n_monomials(law, n_inputs) <= _MOST_MONOMIALS:
            # A law with drivers has so many terms that a valley may be too narrow for a scan.
            self.is_scanned = (n_inputs, self.layout.n_instruments, stages[0].drivers.size) == (
                1,
                0,
                0,
            )
            super().__init__(GramColumns((s.gram(law) for s in stages), law, n_inputs), origin)
        else:
            super().__init__(_RowColumns(stages, law), origin)

    def around(self, point: Array) -> Around:
        """Evaluate the only sample at the estimate, once for the fit and its errors."""
        if (key := point.tobytes()) not in self._known:
            at, is_gmm = (point[None], np.zeros(1, dtype=int)), self.layout.n_instruments > 0
            slopes = self.residuals(*at)[1] if is_gmm else curvature(self.residuals, *at)[2]
            coefficients, their_slopes = self.motion_coefficients(*at)
            self._known = {key: Around(slopes[0], coefficients[0], their_slopes[0])}
        return self._known[key]


class _RowColumns:
    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law = stages, law
        self.fixed = np.array([self._prepared(stage, stage.fixed_columns()) for stage in stages])

    def terms(self, loadings: Array, samples: Indices) -> Array:
        stack = []
        for loading, sample in zip(loadings, samples, strict=True):
            stage = self.stages[sample]
            productivity = stage.lagged @ loading
            terms = self.law(productivity, stage.drivers)
            slopes = term_slopes(self.law, productivity, stage.drivers)
            columns = [terms, *(scale_rows(slopes, -x) for x in stage.lagged.T[1:])]
            prepared = self._prepared(stage, np.hstack(columns))
            stack.append(prepared.reshape(len(terms), len(columns), -1))
        return np.array(stack)

    @staticmethod
    def _prepared(stage: SecondStage, values: Array) -> Array:
        root = np.sqrt(stage.weights / stage.total_weight)
        return scale_rows(stage.absorbed.residuals(values), root)
