"""Results where markets differ, by covariates or unseen."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.storage.stored import uncached
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.results import DiscreteEquilibrium
from prodfn.report.disclosure import Disclosure, Support
from prodfn.structural.counterfactuals import Experiment, check_changes
from prodfn.structural.discrete.maximum import Maximum
from prodfn.structural.discrete.policy import MarketExperiment
from prodfn.structural.discrete.results import DiscreteResults
from prodfn.structural.discrete.specification import Specification

_ENDS = ("first", "last")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarketResults(DiscreteResults, tag="market_results"):
    """The `DiscreteResults` of a fit with `covariates`, `types` or a `hidden` variable.

    Unlike those, they hold each market's label, covariates, first and last state, and the
    probabilities of its types. For a hidden variable, a type is one of its levels.

    Examples
    --------
    >>> import pandas as pd
    >>> from prodfn.equilibrium import EntryGame, pakes_mcguire
    >>> from prodfn.structural import EntryProblem
    >>> poor, rich = (pakes_mcguire(EntryGame(fixed_profit=(x,), entry_cost=1.0))
    ...     .simulate(15, industries=400, start="limit", seed=k) for k, x in enumerate([-1, 1]))
    >>> data = pd.concat([poor, rich.assign(industry=rich["industry"] + 400)], ignore_index=True)
    >>> results = EntryProblem(data, market="industry", time="period", discount=0.95,
    ...     active=["action_0"], types=2).fit()
    >>> results.type_shares.round(1).tolist()
    [0.5, 0.5]
    """

    _log_likelihood: float
    _fitted: Array
    # How many of the joint estimates state the game. The rest give the types' first weights.
    _of_game: int
    _covariates: Array
    _labels: pd.Index
    _types: pd.Index
    # Indexed [first or last row, market, type], and the last by each joint estimate before that.
    _games: Indices
    _states: Indices
    _weights: Array
    _log_weight_slopes: Array

    @classmethod
    def of(
        cls, usual: DiscreteResults, maximum: Maximum, labels: pd.Index, types: pd.Index
    ) -> Self:
        """Add what the maximum says of each market to the usual results."""
        likelihood, trial = maximum.likelihood, maximum.climb.trial
        histories, ends = likelihood.histories, maximum.markets.ends
        seen = maximum.expected_counts.sum(axis=2, keepdims=True) + 1e-300
        slopes = np.zeros((len(maximum.values), *ends.shape, histories.guesses))
        if usual._joint.method is not None:
            places = np.delete(np.arange(len(slopes)), np.arange(likelihood.size, maximum.of_game))
            slopes[places] = maximum.slopes.log_weights
        common: dict[str, Any] = uncached(usual) | {"_gains": trial.solved.gains}
        return cls(
            **common,
            _log_likelihood=float(trial.weights.of_actions.sum()),
            _fitted=(seen * trial.solved.choices.chances).sum(axis=0) / seen.sum(axis=0),
            _of_game=maximum.of_game,
            _covariates=maximum.markets.covariates,
            _labels=labels,
            _types=types,
            _games=histories.games[ends],
            _states=histories.states[ends],
            _weights=trial.weights.smoothed[ends],
            _log_weight_slopes=slopes,
        )

    @property
    def type_probabilities(self) -> pd.DataFrame:
        """The probability of each type in each market's first period, given its whole history."""
        return pd.DataFrame(self._weights[0].copy(), self._labels, self._types)

    @property
    def type_shares(self) -> pd.Series:
        """The share of the markets that is of each type."""
        return self.type_probabilities.mean().rename("share")

    @cached_property
    def game(self) -> DiscreteGame:
        """The game at the estimates, for the first type of a market with the mean covariates."""
        if not np.isfinite(self.params).all():
            raise EstimationError("The fit has no estimates. See its warnings.")
        rows = self._covariates[self._games[0, :, 0] // self._specification.types]
        return self._at(self._joint.values).batch(rows.mean(axis=0, keepdims=True)).member(0)

    @cached_property
    def equilibrium(self) -> DiscreteEquilibrium:
        """The equilibrium, if all markets play one game. Otherwise use `equilibrium_in`."""
        if len(self._gains) > 1:
            raise SpecificationError(
                "These markets play different games. Choose one, as with "
                f"results.equilibrium_in({self._labels.tolist()[0]!r})."
            )
        return self.equilibrium_in(self._labels[0])

    def equilibrium_in(self, market: Any, *, kind: int = 0) -> DiscreteEquilibrium:
        """Return the estimated equilibrium of one market.

        Parameters
        ----------
        market : label
            The market, as in the index of `type_probabilities`.
        kind : int, default 0
            The type that it is taken to have, in an entry game with `types`.

        Returns
        -------
        DiscreteEquilibrium
        """
        check_choice("kind", kind, tuple(range(self._specification.types)))
        if market not in self._labels:
            raise SpecificationError(f"The fit has no market {market!r}.")
        if not self.converged:
            raise EstimationError("The fit has no estimates. See its warnings.")
        i = int(self._games[0, self._labels.get_loc(market), kind])
        game = self._at(self._joint.values).batch(self._covariates).member(i)
        return game.equilibrium(x=self._gains[i].ravel())

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the actions, given the states that are seen."""
        return self._log_likelihood

    @property
    def _chances(self) -> Array:
        return self._fitted

    @property
    def _has_moves(self) -> bool:
        return self._estimates_moves or self._of_game > self._n_params

    def _at(self, values: Array) -> Specification:
        return self._specification.with_values(self._inference.names, values[: self._of_game])

    def _mass(self, end: int, values: Array) -> Array:
        """Return the share of markets in each game and state. It moves with the estimates."""
        shift = np.tensordot(values - self._joint.values, self._log_weight_slopes[:, end], 1)
        weights = scipy.special.softmax(np.log(self._weights[end] + 1e-300) + shift, axis=1)
        mass = np.zeros((len(self._gains), self._gains.shape[-1]))
        np.add.at(mass, (self._games[end], self._states[end]), weights / len(weights))
        return mass

    def _support(self) -> Support:
        values = pd.DataFrame(self._covariates[self._games[0, :, 0] // self._specification.types])
        unusual = [len(values) - int(x.value_counts().max()) for _, x in values.items()]
        columns = zip(self._specification.covariates, unusual, strict=True)
        return Support(self.n_markets, by_column=dict(columns))

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        kept = rule.allows_each(self.params.index, self._support())
        return type(self).__name__, {"table": self.table[kept], "cov": self.cov.loc[kept, kept]}

    def _of_markets(self) -> list[Any]:
        if len(self._types) == 1:
            return []
        is_sure = self._weights[0] > 0.9
        return [self.type_shares.to_frame().assign(**{"over 90% sure": is_sure.mean(axis=0)})]

    def _experiment(self, start: str, **common: Any) -> Experiment:
        if not self.converged:
            raise EstimationError("The fit has no estimates. See its warnings.")
        example = "{'no rivalry': {'competition': 0.0}}"
        check_changes(common["scenarios"], example, "Where markets differ, ")
        return MarketExperiment(
            **common,
            of_game=self._of_game,
            covariates=self._covariates,
            gains=self._gains,
            mass=partial(self._mass, _ENDS.index(start)),
        )
