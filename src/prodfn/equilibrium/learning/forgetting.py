"""Three results about the forgetting rate."""

import numpy as np
import pandas as pd

from prodfn.core.arguments import MOST_PERIODS, check_integer, check_number
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.types import Array
from prodfn.equilibrium.learning.game import LearningGame
from prodfn.equilibrium.markov.continuation import Continuation
from prodfn.equilibrium.markov.iteration import any_equilibrium

_PRECISION = 1e-4


def critical_forgetting(game: LearningGame) -> float:
    """Return the forgetting rate above which firms stay at the top of their learning curves.

    That is where the limiting distribution's mode stops being (1, 1), along the path of equilibria
    down from δ = 1. The game's own forgetting rate plays no part.

    Parameters
    ----------
    game : LearningGame
        Without entry and exit.

    Returns
    -------
    float

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, critical_forgetting
    >>> round(critical_forgetting(LearningGame(progress_ratio=0.85, forgetting=0.0)), 2)
    0.6
    """
    if not isinstance(game, LearningGame) or game.entry_exit:
        raise SpecificationError("critical_forgetting takes a LearningGame without entry and exit.")
    game = game.replace(forgetting=1.0)
    if (x := any_equilibrium(game, game.initial_guess())) is None:
        raise EstimationError("Pakes-McGuire finds no equilibrium at forgetting = 1 to start from.")
    tracer = Continuation(game, "forgetting", 1.0)

    def is_stifled(value: float, x: Array) -> bool:
        return max(tracer.game_at(value).equilibrium(x=x).mode) == 1

    above = tracer.first_point(x, 1.0, -1.0)
    for below in tracer.follow(above, 0.0, 1.0):
        if not is_stifled(below.value, below.place[:-1]):
            break
        above = below
    else:
        if above.value == 0:
            return 0.0
        raise EstimationError(f"The path of equilibria breaks at forgetting = {above.value:g}.")
    stifled, free = above.value, below.value
    while abs(stifled - free) > _PRECISION:
        middle = (stifled + free) / 2
        if (x := tracer.crossing(above, below, middle)) is None:
            break
        stifled, free = (middle, free) if is_stifled(middle, x) else (stifled, middle)
    return (stifled + free) / 2


def forgetting_from_depreciation(
    depreciation: float, *, orders: float, sale_probability: float = 0.5
) -> float:
    """Return the δ with the same steady-state know-how as an estimated rate of depreciation.

    Parameters
    ----------
    depreciation : float
        ξ, the share of experience lost in a period, in a capital-stock model.
    orders : float
        y, the units produced in such a period.
    sale_probability : float, default 0.5
        γ, the firm's probability of making a sale in the game.

    Returns
    -------
    float
        1 - (1 - γ)^(ξ/y).

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import forgetting_from_depreciation
    >>> round(forgetting_from_depreciation(0.04, orders=1.5), 3)  # Lockheed's L-1011, by month
    0.018
    """
    exponent = check_number("depreciation", depreciation, 0, 1, "[]")
    exponent /= check_number("orders", orders, 0)
    return 1 - (1 - check_number("sale_probability", sale_probability, 0, 1)) ** exponent


def expected_know_how(game: LearningGame, *, start: int, periods: int) -> pd.Series:
    """Return the expected know-how of a firm that sells nothing more (Proposition A1).

    Parameters
    ----------
    game : LearningGame
        The game, at its parameters.
    start : int
        Know-how in period 0. It never falls below 1.
    periods : int
        The number of periods.

    Returns
    -------
    pandas.Series

    References
    ----------
    Besanko, Doraszelski, Kryukov and Satterthwaite (2007).

    Examples
    --------
    >>> from prodfn.equilibrium import LearningGame, expected_know_how
    >>> game = LearningGame(progress_ratio=0.85, forgetting=0.1)
    >>> expected_know_how(game, start=30, periods=3).round(2).tolist()
    [30.0, 29.04, 28.09, 27.14]
    """
    if check_integer("start", start, 1) > game.states:
        raise SpecificationError(f"start must lie between 1 and states, {game.states}.")
    know_how = game.know_how[game.entry_exit :]
    mass, chances = 1.0 * np.isclose(know_how, start), game._by_level[1, 1:] * (know_how > 1)
    means = []
    for _ in range(check_integer("periods", periods, 0, MOST_PERIODS) * game.sales + 1):
        means.append(mass @ know_how)
        mass = mass * (1 - chances) + np.roll(mass * chances, -1)
    return pd.Series(means[:: game.sales], name="know_how").rename_axis("period")
