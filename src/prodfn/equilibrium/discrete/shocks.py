"""How private shocks turn the values of actions into choices.

Values are indexed [..., action, state]. Shocks have mean zero.
"""

from typing import NamedTuple

import numpy as np
import scipy

from prodfn.core.types import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TINY = 1e-300


class ActionChances(NamedTuple):
    """The chance of each action, and what follows from it."""

    chances: Array
    logs: Array
    # The slope of each log chance in the value of each action but the first: [..., a, b, state].
    scores: Array
    # The expected shock of the action that is chosen: [..., state].
    bonus: Array

    @property
    def slopes(self) -> Array:
        """The slopes of the chances themselves, indexed like `scores`."""
        return self.chances[..., None, :] * self.scores


def logit(values: Array) -> ActionChances:
    """Give each action a type-1 extreme value shock."""
    logs = values - values.max(axis=-2, keepdims=True)
    chances = np.exp(logs)
    total = chances.sum(axis=-2, keepdims=True)
    chances /= total
    logs -= np.log(total)
    scores = np.eye(values.shape[-2])[:, 1:, None] - chances[..., None, 1:, :]
    return ActionChances(chances, logs, scores, -(chances * logs).sum(axis=-2))


def normal(values: Array) -> ActionChances:
    """Give each action a normal shock of variance ½, so that each difference is standard."""
    if values.shape[-2] > 2:
        return _by_quadrature(values)
    leads = values - values[..., ::-1, :]
    logs, log_density = scipy.special.log_ndtr(leads), _log_density(leads)
    scores = np.exp(log_density - logs) * [[-1], [1]]
    return ActionChances(np.exp(logs), logs, scores[..., None, :], np.exp(log_density[..., 0, :]))


def _log_density(z: Array) -> Array:
    return -(z * z + np.log(2 * np.pi)) / 2


def _by_quadrature(values: Array) -> ActionChances:
    """Given the shock to one action, it beats the others independently. Integrate over it."""
    own = np.eye(values.shape[-2])[:, :, None]
    leads = np.sqrt(2) * (values[..., :, None, :] - values[..., None, :, :])
    chances, bonus, on_leads = np.zeros(values.shape), np.zeros(values.shape), np.zeros(leads.shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        beats = scipy.special.log_ndtr(leads + node) * (1 - own)
        wins = weight * np.exp(beats.sum(axis=-2))
        chances += wins
        bonus += wins * node / np.sqrt(2)
        on_leads += wins[..., None, :] * np.exp(_log_density(leads + node) - beats) * (1 - own)
    slopes = np.sqrt(2) * (own * on_leads.sum(axis=-2, keepdims=True) - on_leads)
    floor = np.maximum(chances, _TINY)
    scores = slopes[..., 1:, :] / floor[..., None, :]
    return ActionChances(chances, np.log(floor), scores, bonus.sum(axis=-2))


SHOCKS = {"logit": logit, "normal": normal}
