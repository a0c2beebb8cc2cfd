"""The results of `Experience.fit`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prodfn.core.errors import EstimationError, inherited, warn
from prodfn.core.statistics.gmm import ChiSquareTest
from prodfn.estimators.experience.counterfactual import Counterfactual, Replay
from prodfn.estimators.results import Results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExperienceResults(Results, tag="experience_results"):
    """The results at one persistence and discount factor: all of `Results`, and more.

    `params` ends with "experience". `auxiliary` has the learning rate and the mean markup, with
    their errors. Returns to scale leave experience out.

    Attributes
    ----------
    persistence, discount : float
        The δ and β that the fit assumed.
    instrument_strength : float
        The firm-clustered F statistic of the instruments for the term in experience.
    j_test : ChiSquareTest or None
        Hansen's test of the spare timing moments; None for the plug-in form.
    n_pairs : int
        The number of pairs of consecutive periods that the estimate rests on.

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> round(model.fit(persistence=0.8, discount=0.95).learning_rate, 2)
    0.16
    """

    persistence: float
    discount: float
    instrument_strength: float
    j_test: ChiSquareTest | None
    n_pairs: int
    _replay: Replay

    @property
    def learning_rate(self) -> float:
        """The fall in all inputs at given output when experience doubles.

        It is 1 - 2^(-θ_s / (θ_v + θ_k)).
        """
        return float(self.auxiliary["estimate"]["learning_rate"])

    @property
    def mean_markup(self) -> float:
        """The mean static markup, over the first periods of the pairs."""
        return float(self.auxiliary["estimate"]["mean_markup"])

    @property
    def markups(self) -> pd.Series:
        """Static markups θ_v·P·Q/C. They fall below one where a firm invests in experience."""
        return self._row_values("markups")

    @property
    def experience(self) -> pd.Series:
        """The log stock of experience; NaN where the rules for the stock leave it unused."""
        return self._row_values("experience")

    @property
    def weights(self) -> pd.Series:
        """Each row's sampling weight, times its firm's in a draw of the Bayesian bootstrap."""
        return self._row_values("weights")

    def counterfactual(self) -> Counterfactual:
        """Replay each firm as if it ignored the value of experience.

        Returns
        -------
        Counterfactual
        """
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is nothing to replay.")
        weights = np.nan_to_num(self.weights.to_numpy()[self._replay.rows], nan=1.0)
        found = self._replay.counterfactual(self.params.to_numpy(), self.persistence, weights)
        warn(*(warnings := inherited(self.warnings)))
        return replace(found, warnings=warnings)

    def _diagnostics(self) -> dict[str, str]:
        lines = {
            "Pairs of periods": f"{self.n_pairs:,}",
            "Instrument strength": f"F = {self.instrument_strength:,.1f}",
            "Markups below one": f"{(self.markups.dropna() < 1).mean():.0%} of rows",
        }
        if self.j_test is not None:
            lines["Hansen's J"] = str(self.j_test)
        return lines | super()._diagnostics()
