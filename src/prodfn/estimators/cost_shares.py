"""Elasticities as shares of total cost."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import hook, named_columns
from prodfn.core.data.checks import refuse_shares
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataWarning, ProdfnWarning, SpecificationError, listing
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import TINY_COST_SHARE
from prodfn.core.types import Array, Column
from prodfn.estimators.base import Estimator, refuse_repeats
from prodfn.estimators.results import Results
from prodfn.estimators.solution import Estimate, Solution


def read_costs(costs: Any) -> dict[Column, Column]:
    """Return the column of each input's log cost."""
    costs = named_columns("costs", costs, "{'l': 'wage_bill', 'k': 'capital_cost'}")
    if len(costs) < 2:
        raise SpecificationError(f"costs must name every input, and it has {len(costs)}.")
    refuse_repeats(list(costs.values()))
    return costs


def cost_unit_warnings(costs: Mapping[Column, Column], shares: Array) -> Iterator[DataWarning]:
    """Point out costs whose typical shares are too small to be in the money of the others."""
    pairs = zip(costs.values(), shares, strict=True)
    if tiny := [name for name, share in pairs if share < TINY_COST_SHARE]:
        yield DataWarning(
            f"{listing(tiny)} is under {TINY_COST_SHARE:.1%} of all costs.",
            remedy="Each must be the log of nominal spending in one unit of money, or the shares "
            "are wrong.",
        )


class CostShares(Estimator[Results], tag="cost_shares"):
    """Each input's elasticity as its total bill over all bills, with no regression.

    That holds if firms minimise cost under constant returns, and each input is at its best level
    on average. Productivity includes the output shock.

    Parameters
    ----------
    panel, output, weights
        As in `OLS`.
    costs : mapping
        For each log input, the column of its log nominal cost. Name them all, capital included.

    References
    ----------
    Foster, Haltiwanger and Krizan (2001).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel().eval("wages = m + log(0.6)").eval("rent = m + log(0.4)")
    >>> fit = pf.CostShares(frame, output="y", costs={"l": "wages", "k": "rent"}).fit()
    >>> fit.params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Cost shares"
    uses_lags = False

    def __init__(
        self,
        panel: Panel | pd.DataFrame,
        *,
        output: Column,
        costs: Mapping[Column, Column],
        weights: Column = None,
    ) -> None:
        self.costs = costs = read_costs(costs)
        super().__init__(
            panel, output=output, free=[*costs], logs=[*costs.values()], weights=weights
        )
        refuse_shares(self.sample.matrix(costs.values()), list(costs.values()))

    @hook
    def estimate(self, sample: Sample) -> Estimate:
        """Divide each input's total bill by that of all."""
        return Estimate(params=dict(zip(self.inputs, self._shares(sample).tolist(), strict=True)))

    @hook
    def influence(self, sample: Sample, estimate: Estimate) -> Array:
        """Return each firm's influence on those ratios."""
        totals = self._bills.sum(axis=1)
        gaps = self._bills - np.outer(totals, estimate.values(self.inputs))
        return sample.firm_sums(gaps) / (sample.weights @ totals)

    @cached_property
    def _bills(self) -> Array:
        logs = self.sample.matrix(self.costs.values())
        return np.exp(logs - logs.max())

    def _shares(self, sample: Sample) -> Array:
        totals = sample.weights @ self._bills
        return totals / totals.sum()

    def _solution(self, sample: Sample, estimate: Estimate, inference: Inference) -> Solution:
        usual = self._usual_solution(estimate, inference)
        if not np.isclose(estimate.values(self.inputs).sum(), 1):  # a user's own estimate
            return usual
        return replace(usual, fields={"_keeps_shock": True, "_is_from_output": False})

    def _firm_sizes(self, sample: Sample, influence: Array | None = None) -> Array:
        return sample.firm_sums(self._bills.sum(axis=1))

    def _data_warnings(self) -> Iterator[ProdfnWarning]:
        yield from super()._data_warnings()
        yield from cost_unit_warnings(self.costs, self._shares(self.sample))

    def _roles(self, sample: Sample) -> dict[str, str]:
        roles = {
            "Inputs" if x == "Free inputs" else x: y for x, y in super()._roles(sample).items()
        }
        costs = ", ".join(map(str, self.costs.values()))
        return roles | {"Costs": costs, "Assumes": "constant returns to scale"}
