"""What the tests of a model's assumptions found, as a table and as a warning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column

PROXY_ASSUMPTIONS: tuple[str, ...] = ("degree", "stable", "proxy", "memory", "timing")
WORST_FIRST = ("matters", "harmless", "passes", "untested")


@dataclass(frozen=True, eq=False)
class Verdict(Stored, tag="verdict"):
    """One assumption's test, and if it rejects, the elasticities without that assumption.

    `remedy` is what to type for those, or else the reason that there is no test or no remedy.
    """

    name: str
    remedy: str
    word: str = "untested"
    pvalue: float = np.nan
    estimates: Array | float = np.nan
    errors: Array | float = np.nan


def assumptions_table(inputs: Sequence[Column], verdicts: Sequence[Verdict]) -> pd.DataFrame:
    """Give each assumption a row."""
    rows = [(x.pvalue, x.word, x.remedy, *np.zeros(len(inputs)) + x.estimates) for x in verdicts]
    columns = pd.Index(["pvalue", "verdict", "remedy", *inputs], tupleize_cols=False)
    return pd.DataFrame(rows, pd.Index([x.name for x in verdicts], name="assumption"), columns)


def assumption_blocks(
    inputs: Sequence[Column], verdicts: Sequence[Verdict]
) -> list[pd.DataFrame | dict[str, str]]:
    """Return the table for a summary, and under it the remedies and reasons that it calls for."""
    if all(x.word == "untested" for x in verdicts):
        return [{"Assumptions": f"untested. {verdicts[0].remedy}"}] if verdicts else []
    table = assumptions_table(inputs, verdicts)
    shown = table.iloc[:, [0, 1, *range(3, table.shape[1])]].dropna(axis=1, how="all")
    return [shown, {x.name: x.remedy for x in verdicts if x.word in ("matters", "untested")}]


def worst_verdict(verdicts: Sequence[Verdict]) -> str:
    """Return the verdict that most needs a look."""
    return min((x.word for x in verdicts), key=WORST_FIRST.index, default="untested")
