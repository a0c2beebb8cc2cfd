"""Test an assumption; if it is rejected, fit without it, and see whether the estimate moves."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from prodfn.core.errors import IdentificationWarning, ProdfnError, ProdfnWarning, collecting
from prodfn.core.jobs.memory import check_memory
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import LARGE_MOVE, REJECTION_LEVEL
from prodfn.core.types import Array, Column
from prodfn.estimators.base import Estimator
from prodfn.estimators.results import Verdict
from prodfn.estimators.roots import describe_point
from prodfn.estimators.solution import Diagnostics

# A test, or the reason that there is none.
Outcome = ChiSquareTest | str

# The peak of a fit and a second one together. Beyond memory, the second is only named.
_FLOATS_A_ROW = 170


@dataclass(frozen=True)
class SpecificationTest:
    """An assumption's test, what to type to do without it, and the models that this gives.

    Several models are parts of the sample, and their estimates are averaged.
    """

    test: Outcome
    remedy: str = ""
    models: Callable[[], Sequence[Estimator[Any]]] | None = None


@dataclass(frozen=True, eq=False)
class SensitivityCheck:
    """The elasticities of a fit with their errors, and what those cluster by."""

    inputs: Sequence[Column]
    estimates: Array
    errors: Array
    cluster: Column

    @classmethod
    def of(
        cls, inputs: Sequence[Column], inference: Inference, cluster: Column
    ) -> "SensitivityCheck":
        """Read a fit, whose elasticities come first."""
        size = len(inputs)
        spread = np.sqrt(np.nan_to_num(inference.covariance.diagonal()[:size]))
        return cls(inputs, inference.values[:size], spread, cluster)

    def __call__(
        self, tests: dict[str, SpecificationTest], of_exit: Iterable[ProdfnWarning] = ()
    ) -> Diagnostics:
        """Return the verdicts, and one warning for those that matter and any doubt of exit."""
        verdicts = tuple(self._verdict(name, test) for name, test in tests.items())
        warnings = tuple(of_exit)
        if doubts := [x for x in verdicts if x.word == "matters"]:
            details = [f"As fitted, it is {describe_point(self.inputs, self.estimates)}."]
            details += [*(self._sentence(x, tests[x.name]) for x in doubts), *map(str, warnings)]
            warning = IdentificationWarning(
                "The data reject assumptions that matter for the estimate: "
                f"{', '.join(x.name for x in doubts)}.",
                details=" ".join(details),
                remedy="One fault often trips several tests, and the wrong remedy can do harm, so "
                "report the estimates side by side. See `assumptions`.",
            )
            warnings = (warning,)
        return Diagnostics(None, verdicts, warnings)

    def refit(self, models: Callable[[], Sequence[Estimator[Any]]] | None) -> tuple[Array, Array]:
        """Return the mean elasticities of some models, and their errors; NaN for none."""
        with collecting(), suppress(ProdfnError, np.linalg.LinAlgError):
            if models is not None:
                estimates, errors = np.transpose([*map(self._fitted, models())], (1, 0, 2))
                return estimates.mean(axis=0), np.linalg.norm(errors, axis=0) / len(errors)
        return self.estimates * np.nan, self.errors * np.nan

    def _fitted(self, model: Estimator[Any]) -> tuple[Array, Array]:
        check_memory(_FLOATS_A_ROW * len(model.sample), "A second fit", "")
        inference, size = model._refit(self.cluster), len(self.inputs)
        return inference.values[:size], np.sqrt(inference.covariance.diagonal()[:size])

    def _verdict(self, name: str, test: SpecificationTest) -> Verdict:
        if isinstance(test.test, str):
            return Verdict(name, test.test)
        if test.test.pvalue >= REJECTION_LEVEL:
            return Verdict(name, test.remedy, "passes", test.test.pvalue)
        estimates, errors = self.refit(test.models)
        stays = (np.abs(estimates - self.estimates) <= np.maximum(self.errors, LARGE_MOVE)).all()
        word = "harmless" if stays else "matters"
        return Verdict(name, test.remedy, word, test.test.pvalue, estimates, errors)

    def _sentence(self, verdict: Verdict, test: SpecificationTest) -> str:
        start = f"Without `{verdict.name}`"
        if test.models is None:
            return f"{start}: {verdict.remedy}"
        if np.isnan(estimates := np.asarray(verdict.estimates)).any():
            return f"{start}, {verdict.remedy} finds no estimate, or exceeds the memory here."
        return f"{start}, {verdict.remedy} gives {describe_point(self.inputs, estimates)}."
