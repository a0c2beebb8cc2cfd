"""Policy scenarios for an estimated R&D industry."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from prodfn.core.arguments import named_numbers
from prodfn.core.errors import SpecificationError
from prodfn.equilibrium import RDEquilibrium, compare_scenarios, oblivious_equilibrium
from prodfn.structural.counterfactuals import refuse_unread, with_changes

Scenarios = (
    Callable[[RDEquilibrium], Mapping[str, RDEquilibrium]] | Mapping[str, Mapping[str, float]]
)


def outcomes(benchmark: RDEquilibrium, scenarios: Scenarios, relative: bool) -> pd.DataFrame:
    """Return each scenario's statistics, and their changes from the benchmark."""
    if callable(scenarios):
        found = scenarios(benchmark)
    elif isinstance(scenarios, Mapping) and all(isinstance(x, Mapping) for x in scenarios.values()):
        changed = {label: _changed(benchmark, label, x) for label, x in scenarios.items()}
        found = {"benchmark": benchmark} | changed
    else:
        raise SpecificationError(
            "scenarios must be a function, or map each label to its changes, as in "
            "{'subsidy': {'rd_cost': 0.2}}."
        )
    return with_changes(compare_scenarios(found), benchmark.statistics(), relative)


def outcomes_at(scenarios: Scenarios, relative: bool, draw: tuple[Any, pd.Series]) -> pd.DataFrame:
    """Return the `outcomes` for a pair of a model and its parameters."""
    return outcomes(draw[0].equilibrium(draw[1]), scenarios, relative)


def _changed(benchmark: RDEquilibrium, label: str, changes: Mapping[str, float]) -> RDEquilibrium:
    """Solve with free entry at the benchmark's entry cost, unless the entry rate is given."""
    fields = {str(name): x for name, x in named_numbers("A scenario", changes).items()}
    rate = fields.pop("entry_rate", None)
    usual = benchmark.industry.replace(entry_cost=benchmark.entry_cost)
    solve = partial(oblivious_equilibrium, entry_rate=rate, initial=benchmark)
    refuse_unread(label, usual, usual.replace(**fields), lambda each: solve(each).statistics())
    return solve(usual.replace(**fields))
