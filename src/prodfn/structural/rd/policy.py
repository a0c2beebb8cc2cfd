"""Policy scenarios for an estimated R&D industry."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from prodfn.core.arguments import named_numbers
from prodfn.core.errors import EstimationError, SpecificationError, collecting
from prodfn.core.types import Array
from prodfn.equilibrium import RDEquilibrium, compare_scenarios, oblivious_equilibrium

Scenarios = (
    Callable[[RDEquilibrium], Mapping[str, RDEquilibrium]] | Mapping[str, Mapping[str, float]]
)


def outcomes(benchmark: RDEquilibrium, scenarios: Scenarios, relative: bool) -> pd.DataFrame:
    """Return each scenario's statistics, and their changes from the benchmark."""
    if callable(scenarios):
        found = scenarios(benchmark)
    elif isinstance(scenarios, Mapping) and all(isinstance(x, Mapping) for x in scenarios.values()):
        changed = {label: _changed(benchmark, changes) for label, changes in scenarios.items()}
        found = {"benchmark": benchmark} | changed
    else:
        raise SpecificationError(
            "scenarios must be a function, or map each label to its changes, as in "
            "{'subsidy': {'rd_cost': 0.2}}."
        )
    table, usual = compare_scenarios(found), benchmark.statistics()
    changes = table.sub(usual, axis=0).div(usual if relative else 1, axis=0)
    return pd.DataFrame({"estimate": table.unstack(), "change": changes.unstack()})


def outcomes_of_draws(
    scenarios: Scenarios, relative: bool, draws: Sequence[tuple[Any, pd.Series]]
) -> list[Array | None]:
    """Solve each pair of a model and its parameters; None where a scenario has no equilibrium."""
    found: list[Array | None] = []
    for model, params in draws:
        try:
            # The solution at the estimates has given any warning that the draws would repeat.
            with collecting():
                found.append(outcomes(model.equilibrium(params), scenarios, relative).to_numpy())
        except (EstimationError, SpecificationError):
            found.append(None)
    return found


def _changed(benchmark: RDEquilibrium, changes: Mapping[str, float]) -> RDEquilibrium:
    """Solve with free entry at the benchmark's entry cost, unless the entry rate is given."""
    fields = {str(name): x for name, x in named_numbers("A scenario", changes).items()}
    rate = fields.pop("entry_rate", None)
    industry = benchmark.industry.replace(**{"entry_cost": benchmark.entry_cost} | fields)
    return oblivious_equilibrium(industry, entry_rate=rate, initial=benchmark)
