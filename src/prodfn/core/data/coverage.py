"""Where one survey in a panel begins or ends, which tells nothing of entry or exit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from prodfn.core.data.columns import as_codes
from prodfn.core.data.panel import Panel
from prodfn.core.types import Indices, Mask

# With fewer firms in its last period, a country may simply have lost them all.
_FIRMS_OF_A_SURVEY = 10


def survey_edges(panel: Panel, present: Indices, last: bool) -> Iterator[Indices]:
    """Yield the rows at the end of each survey that stops early, or at the start of a late one.

    A survey is the firms that share a part of their id, such as the country, or that close their
    books on one side of New Year. `present` holds the caller's rows that are more than padding.
    """
    parts = panel.firm_columns if len(panel.firm_columns) > 1 else ()
    labels = [as_codes(panel.column(name)) for name in parts]
    if panel.closes_early is not None:
        labels.append(panel.unsorted(panel.closes_early, False).astype(int))
    if not labels:
        return
    times = pd.Series(panel.unsorted(panel.calendar, 0)[present] * (1 if last else -1))
    is_firms_edge = times == times.groupby(panel.unsorted(panel.firm_codes, -1)[present]).transform(
        "max"
    )
    for surveys in (codes[present] for codes in labels):
        at_edge: Mask = (
            (times == times.groupby(surveys).transform("max")) & (times < times.max())
        ).to_numpy()
        sizes, leaving = (np.bincount(surveys, x) for x in (at_edge, at_edge & is_firms_edge))
        for survey in np.flatnonzero((sizes >= _FIRMS_OF_A_SURVEY) & (leaving > 0.9 * sizes)):
            yield present[at_edge & (surveys == survey)]
