"""Look for further equilibria by Newton's method from scattered starts."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import newton
from prodfn.equilibrium.markov.tracing import same

_STEPS, _CLOSE = 25, 1e-5
# A known root repels the search from about this far, as a share of 1 + |x|.
_REPULSION = 0.3


def scattered_roots(game: Game, known: Sequence[Array], starts: int, seed: int) -> Iterator[Array]:
    """Yield equilibria that are not yet known. Every other start deflates those that are."""
    rng, roots = np.random.default_rng(seed), list(known)
    for attempt in range(starts):
        centres = np.array(roots or [game.initial_guess()], dtype=float)
        first, second = centres[rng.integers(len(centres), size=2)]
        noise = rng.choice([0.1, 0.5, 1.5]) * (1 + np.abs(first)) * rng.standard_normal(len(first))
        start, x = first + rng.random() * (second - first) + noise, None
        # A scattered point may lie where the game's equations are not defined.
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            x = _deflated_newton(game, start, roots if attempt % 2 else [])
        if x is not None and not any(same(x, root) for root in roots) and is_best_reply(game, x):
            roots.append(x)
            yield x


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
        x = x + step / max(1.0, np.abs(step / (1 + np.abs(x))).max())
    return None
