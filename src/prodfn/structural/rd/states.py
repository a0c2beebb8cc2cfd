"""From estimated productivity to the model's states of knowledge (section 3.3)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_integer
from prodfn.core.data.matching import tagged
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import DataError, ProdfnWarning, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column
from prodfn.report.summary import Summarized, Summary, build_summary
from prodfn.structural.rd.ladder import PRODUCTIVITY, with_productivity

_FRONTIER_SHARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class KnowledgeStates(Stored, Summarized, tag="knowledge_states"):
    """The result of `knowledge_states`.

    Attributes
    ----------
    frontier : pandas.Series
        Each period's mean log productivity among its best 5% of firms.
    relative : pandas.Series
        Log productivity less the frontier, on the caller's index.
    grid : numpy.ndarray
        The mean of `relative` in each of its deciles.
    knowledge : pandas.Series
        Each row's point of the grid, on the caller's index.
    entrants : pandas.Series
        The share of entrants at each point of the grid.
    improvement : pandas.DataFrame
        Table 4: by quartile, the share of surviving firms that move to a higher state.

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import knowledge_states
    >>> list(knowledge_states(pf.simulate.acf_panel(), "omega").improvement.columns)
    ['improving', 'not improving']
    """

    frontier: pd.Series
    relative: pd.Series
    grid: Array
    knowledge: pd.Series
    entrants: pd.Series
    improvement: pd.DataFrame
    warnings: tuple[ProdfnWarning, ...] = ()

    # Cutting productivity into states involves no search.
    converged: ClassVar[bool] = True

    def summary(self) -> Summary:
        """Show the grid with the entrants' shares, and Table 4."""
        grid = pd.DataFrame(
            {"relative productivity": np.exp(self.grid), "entrants": self.entrants.array}
        )
        blocks = [grid.rename_axis("state"), self.improvement]
        return build_summary("States of knowledge", blocks, self.warnings)

    def __repr__(self) -> str:
        return f"<{len(self.grid)} states of knowledge>"


def knowledge_states(
    panel: Panel | pd.DataFrame, productivity: pd.Series | Column, *, levels: int = 10
) -> KnowledgeStates:
    """Measure productivity against each period's frontier, and cut it into states.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    productivity : pandas.Series or column name
        Log productivity, as from a fit, which meets the panel by firm and period.
    levels : int, default 10
        The number of states. Tied values share one, so there may be fewer.

    Returns
    -------
    KnowledgeStates

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import prodfn as pf
    >>> from prodfn.structural import knowledge_states
    >>> knowledge_states(pf.simulate.acf_panel(), "omega", levels=4).grid.round(1)
    array([-1. , -0.7, -0.5, -0.2])
    """
    panel, doubts = with_productivity(as_panel(panel), productivity)
    warn(*doubts)
    sample = select_sample(panel, [PRODUCTIVITY])
    values = pd.Series(sample[PRODUCTIVITY])
    frontier = values.groupby(sample.time).agg(
        lambda x: x.nlargest(int(np.ceil(_FRONTIER_SHARE * len(x)))).mean()
    )
    relative = values - frontier[sample.time].to_numpy()
    state = pd.qcut(
        relative, check_integer("levels", levels, 2, LARGEST_GRID), labels=False, duplicates="drop"
    )
    state = np.unique(state, return_inverse=True)[1]
    if state.max() < 1:
        raise DataError("Productivity does not vary enough to form two states.")
    grid = relative.groupby(state).mean().to_numpy()

    later = sample.lag_rows() >= 0
    earlier = sample.lag_rows()[later]
    quartile = np.ceil(4 * relative.rank(pct=True)).astype(int).to_numpy()
    improving = pd.Series(state[later] > state[earlier]).groupby(quartile[earlier]).mean()
    new = sample.first_rows[sample.time[sample.first_rows] > sample.time.min()]
    shares = np.bincount(state[new], minlength=len(grid)) / (len(new) or np.nan)
    series = sample.to_frame({"relative": relative.to_numpy(), "knowledge": grid[state]})
    moves = pd.DataFrame({"improving": improving, "not improving": 1 - improving})
    return KnowledgeStates(
        frontier.rename(index=panel.periods()).rename("frontier"),
        tagged(series["relative"], panel.keys),
        grid,
        tagged(series["knowledge"], panel.keys),
        pd.Series(shares, pd.Index(grid, name="knowledge"), name="entrants"),
        moves.rename_axis("quartile"),
        (*panel.warnings, *doubts),
    )
