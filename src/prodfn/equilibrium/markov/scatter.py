"""Look for further equilibria by Newton's method from scattered starts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import newton
from prodfn.equilibrium.markov.tracing import same

_STEPS, _CLOSE = 15, 1e-5
# As shares of 1 + |x|: the longest step, and about how far a known root repels the search.
_LONGEST_STEP, _REPULSION = 3.0, 0.1
_SPREADS = (0.1, 0.3, 0.6, 1.0, 1.5)


def scattered_roots(
    game: Game, known: Sequence[Array], patience: Callable[[int], int], seed: int
) -> Iterator[Array]:
    """Yield equilibria that are not yet known, until so many starts in a row have found none.

    `patience` gives that number, from the number of equilibria known.
    """
    rng, roots, in_vain = np.random.default_rng(seed), list(known), 0
    while in_vain < patience(len(roots)):
        in_vain, x = in_vain + 1, None
        # A scattered point may lie where the game's equations are not defined.
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            x = _deflated_newton(game, _start(game, roots, rng), roots)
        if x is not None and not any(same(x, root) for root in roots) and is_best_reply(game, x):
            roots.append(x)
            in_vain = 0
            yield x


def _start(game: Game, roots: Sequence[Array], rng: np.random.Generator) -> Array:
    """Scatter a point around the known roots' mean, or between two of them."""
    centres = np.array(roots or [game.initial_guess()], dtype=float)
    first, second = centres[rng.integers(len(centres), size=2)]
    centre = centres.mean(axis=0) if rng.random() < 0.5 else first + rng.random() * (second - first)
    start = centre + rng.choice(_SPREADS) * (1 + np.abs(centre)) * rng.standard_normal(len(centre))
    # One best reply brings a wild point back among the values that play can have.
    return game.best_reply(start) if rng.random() < 0.25 else start


def is_best_reply(game: Game, x: Array) -> bool:
    """Tell an equilibrium from another root of a game's first-order conditions."""
    return same(x, game.best_reply(x.copy()))


def _deflated_newton(game: Game, x: Array, roots: Sequence[Array]) -> Array | None:
    """Solve F(x)·Π(1 + 1/distance²) = 0, as in Farrell, Birkisson and Funke (2015)."""
    known = np.reshape(roots, (-1, len(x)))
    units = _REPULSION * (1 + np.abs(known))
    for _ in range(_STEPS):
        size = np.abs(residual := game.residual(x)).max()
        if not _CLOSE < size < np.inf:
            return newton(game, x) if size <= _CLOSE else None
        step, offsets = -game.factorize(x).solve(residual), (x - known) / units
        squares = (offsets**2).mean(axis=1)
        step /= 1 + (2 * (offsets * step / units).mean(axis=1) / (squares * (1 + squares))).sum()
        x = x + step / max(1.0, np.abs(step / (1 + np.abs(x))).max() / _LONGEST_STEP)
    return None
