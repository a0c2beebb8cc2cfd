"""Estimate the learning game from prices and shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import LARGEST_GRID, check_choice, check_integer
from prodfn.core.errors import DataError, EstimationError, SpecificationError, listing
from prodfn.core.storage.stored import Stored
from prodfn.equilibrium import LearningGame, find_equilibria, homotopy
from prodfn.equilibrium.markov.iteration import any_equilibrium

_COLUMNS = ["industry", "period", "price", "share"]


def learning_problem(
    histories: pd.DataFrame,
    game: LearningGame,
    *,
    selection: str | Callable[[list[Any]], Any] = "iteration",
    windows: int = 5,
) -> dict[str, Any]:
    """Pose the estimation of the progress ratio and the forgetting rate.

    The moments are the mean price and the Herfindahl index in several windows of periods. The
    model's are exact expectations, so there is no simulation error.

    Parameters
    ----------
    histories : pandas.DataFrame
        One row for each `industry`, `period` and firm, with its `price` and `share`. Each industry
        is seen in every period from 0, when all firms have know-how 1.
    game : LearningGame
        Gives the other parameters.
    selection : {"iteration", "homotopy"} or callable
        Which equilibrium firms play where there are several: the limit of Pakes-McGuire from zero
        values; the first on the path from no forgetting; or what a function picks from the list of
        `find_equilibria`. They cost milliseconds, a fraction of a second, and seconds.
    windows : int, default 5
        The number of windows of periods.

    Returns
    -------
    dict
        Arguments for `MSM` or `Laplace`, as in ``MSM(**learning_problem(histories, game))``.

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, pakes_mcguire
    >>> from prodfn.structural import MSM, learning_problem
    >>> game = LearningGame(progress_ratio=0.8, forgetting=0.08, states=15, floor=8)
    >>> histories = pakes_mcguire(game).simulate(40, industries=200)
    >>> MSM(**learning_problem(histories, game)).fit().params.round(2).to_dict()
    {'progress_ratio': 0.8, 'forgetting': 0.08}
    """
    if not callable(selection):
        check_choice("selection", selection, ("iteration", "homotopy"))
    if not isinstance(game, LearningGame) or game.sales > 1 or game.entry_exit:
        raise SpecificationError("game must be a LearningGame with one sale, and no entry or exit.")
    if missing := [
        name for name in _COLUMNS if name not in histories or histories[name].isna().any()
    ]:
        raise DataError(f"histories needs complete columns {listing(missing)}.")
    market = [histories["industry"], histories["period"]]
    share = histories["share"] / histories["share"].groupby(market).transform("sum")
    outcomes = pd.DataFrame({"price": share * histories["price"], "herfindahl": share**2})
    wide = outcomes.groupby(market).sum().unstack()
    periods = list(wide["price"].columns)
    if wide.isna().any(axis=None) or periods != list(range(len(periods))):
        raise DataError("Column 'period' must run 0, 1, 2, … alike in every industry.")
    if len(periods) < 3:
        raise DataError("Column 'period' must cover at least three periods.")
    # Early periods tell most about learning, so the windows widen. Period 0 has no variance.
    edges = np.geomspace(2, len(periods), check_integer("windows", windows, 1, LARGEST_GRID) + 1)
    spans = list(zip(*[np.unique(edges.round().astype(int))[i:] for i in (0, 1)], strict=False))
    by_industry = _window_means(wide, spans)
    if len(by_industry) <= 2 * by_industry.shape[1]:
        raise DataError("The covariance needs more than twice as many industries as moments.")
    return {
        "simulate": _ExpectedMeans(game, selection, spans),
        "moments": by_industry.mean(),
        "moments_cov": by_industry.cov() / len(by_industry),
        "bounds": {"progress_ratio": (0.5, 0.99), "forgetting": (0.0, 0.3)},
        "simulations": math.inf,
    }


def _window_means(wide: Any, spans: list[tuple[int, int]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            f"{name} {first}-{end - 1}": np.atleast_2d(wide[name])[:, first:end].mean(axis=1)
            for name in ("price", "herfindahl")
            for first, end in spans
        }
    )


@dataclass(frozen=True, eq=False)
class _ExpectedMeans(Stored, tag="learning_simulator"):
    """The simulator: exact means in each span of periods, in the equilibrium that is selected."""

    game: LearningGame
    selection: Any
    spans: list[tuple[int, int]]

    def __call__(self, params: pd.Series, _: Any) -> pd.DataFrame:
        game = self.game.replace(**params)
        if callable(self.selection):
            found = [self.selection(find_equilibria(game, nearby=False, progress=False))]
        elif self.selection == "homotopy" and game.forgetting > 0:
            path = homotopy(game, "forgetting", start=0.0, stop=game.forgetting, progress=False)
            found = path.at(game.forgetting) if path.converged else []
        else:
            x = any_equilibrium(game, game.initial_guess())
            found = [] if x is None else [game.equilibrium(x=x)]
        if not found:
            raise EstimationError("The selection rule reaches no equilibrium")
        return _window_means(found[0].expected(self.spans[-1][1] - 1), self.spans)
