"""Kernels of entry and exit (equations A11 to A14)."""

from typing import NamedTuple

import numpy as np

from prodfn.core.jit import inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.kinks import ramp


class Turnover(NamedTuple):
    """The tables of `StateSpace`, and the means and half-widths of the uniform draws."""

    states: Indices
    peers: Indices
    operating: Indices
    salvage: float
    salvage_spread: float
    setup_cost: float
    setup_spread: float
    smoothing: float


@inlined
def _decide(stage: Turnover, is_incumbent: bool, worth: float) -> tuple[float, float, float, float]:
    """Return the value and the probability of operating, each with its slope in the worth."""
    mean = stage.salvage if is_incumbent else stage.setup_cost
    spread = stage.salvage_spread if is_incumbent else stage.setup_spread
    z = 0.5 + (worth - mean) / (2 * spread)
    chance = min(max(z, 0.0), 1.0)
    surplus = worth - mean if z > 1 else spread * chance * chance
    low, low_slope = ramp(z, stage.smoothing)
    high, high_slope = ramp(z - 1, stage.smoothing)
    smooth = 1.0 if z > 1 + stage.smoothing else low - high
    return surplus + mean * is_incumbent, chance, smooth, (low_slope - high_slope) / (2 * spread)


@inlined
def _rivals_chance(stage: Turnover, chances: Array, s: int, pattern: int, skipped: int) -> float:
    """Return the probability that the rivals, but for one, operate as the pattern says."""
    firms, product = stage.states.shape[1], 1.0
    for n in range(1, firms):
        chance, operates = chances[stage.peers[s, n]], pattern >> (firms - 1 - n) & 1
        if n == skipped:
            product *= 1.0 if operates else -1.0
        else:
            product *= chance if operates else 1 - chance
    return product


@inlined
def _worth(stage: Turnover, playing: Array, chances: Array, s: int, skipped: int) -> float:
    """Return the worth of operating; with a skipped rival, its slope in that rival's chance."""
    half, total = stage.operating.shape[1] // 2, 0.0
    for pattern in range(half, 2 * half):
        weight = _rivals_chance(stage, chances, s, pattern, skipped)
        total += weight * playing[stage.operating[s, pattern]]
    return total


@kernel
def decide(stage: Turnover, playing: Array, old: Array, new: Array, damping: float) -> None:
    """Write values and chances of operating, rows 0 and 2, given the values of `playing`."""
    for s in range(len(playing) - 1, -1, -1):
        worth = _worth(stage, playing, old[2], s, 0)
        value, _, chance, _ = _decide(stage, stage.states[s, 0] > 0, worth)
        new[0, s] = damping * old[0, s] + (1 - damping) * value
        new[2, s] = damping * old[2, s] + (1 - damping) * chance


@uninterrupted
@kernel
def derivatives(stage: Turnover, playing: Array, chances: Array) -> tuple[Array, Array, Array]:
    """Return the slopes of (value, chance) in the worth, and of that in `playing` and chances."""
    (size, firms), half = stage.states.shape, stage.operating.shape[1] // 2
    on_worth, on_playing = np.empty((2, size)), np.empty((size, half))
    on_chances = np.zeros((size, firms))
    for s in range(size):
        worth = _worth(stage, playing, chances, s, 0)
        _, on_worth[0, s], _, on_worth[1, s] = _decide(stage, stage.states[s, 0] > 0, worth)
        for pattern in range(half):
            on_playing[s, pattern] = _rivals_chance(stage, chances, s, pattern, 0)
        for n in range(1, firms):
            on_chances[s, n] = _worth(stage, playing, chances, s, n)
    return on_worth, on_playing, on_chances
