"""Recognise a job's data and options again, though another processor rounds them otherwise."""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.types import Array

# Far above the rounding of a logarithm, and far below any change that a user could mean.
_ROUNDING = 2e-13


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A hash of some values, and what identifies them if their last digits differ.

    `labels` hashes all that must be exact. `numbers` may each be off by their `margins`.
    """

    exact: str
    labels: str
    numbers: Array
    margins: Array

    def stored(self) -> dict[str, Any]:
        """Return what a file keeps."""
        return {"exact": self.exact, "labels": self.labels, "numbers": self.numbers.tolist()}

    def matches(self, stored: Any) -> bool:
        """Tell whether a file is of the same values. It may hold the exact hash alone."""
        if not isinstance(stored, dict):
            return bool(stored == self.exact)
        if stored["labels"] != self.labels or len(stored["numbers"]) != len(self.numbers):
            return False
        return bool((np.abs(self.numbers - stored["numbers"]) <= self.margins).all())


def digest(*columns: Any) -> Fingerprint:
    """Return a fingerprint of some columns of data, from which they cannot be read."""
    exact, labels, sums, margins = hashlib.sha256(), hashlib.sha256(), [], []
    for values in map(_as_floats, columns):
        exact.update(_bytes(values))
        is_known = np.isfinite(values)
        known = values[is_known]
        if (known == known.round()).all():
            labels.update(_bytes(values))
            continue
        labels.update(_bytes(np.where(is_known, 0.0, values)))
        # Two sums with random weights: one sees changes in small values, and one in small units.
        weights = np.random.default_rng(0).uniform(-1, 1, len(known))
        weights += np.sign(weights)
        sums += [weights @ np.arcsinh(known), weights @ known / np.abs(known).max()]
        margins += [_ROUNDING * np.sqrt(len(known))] * 2
    return Fingerprint(exact.hexdigest(), labels.hexdigest(), np.array(sums), np.array(margins))


def estimates_digest(values: Iterable[Any], tolerance: float = 1e-8) -> Fingerprint:
    """Return a fingerprint of names and computed numbers, which agree to fewer digits than data."""
    values = list(values)
    is_number = [isinstance(x, float) and np.isfinite(x) for x in values]
    texts = [f"{x:.9g}" if isinstance(x, float) else str(x) for x in values]
    names = [None if number else text for text, number in zip(texts, is_number, strict=True)]
    exact, labels = (hashlib.sha256(repr(x).encode()).hexdigest() for x in (texts, names))
    numbers = np.array([x for x, number in zip(values, is_number, strict=True) if number])
    sizes = np.abs(numbers)
    return Fingerprint(exact, labels, numbers, tolerance * (sizes + 1e-6 * sizes.max(initial=0)))


def spelled(option: Any) -> str:
    """Write an option as text that is the same in another process, and for one name as a list."""
    if isinstance(option, pd.Series | pd.DataFrame):
        return digest(option.index, option).exact
    if isinstance(option, np.generic) or (isinstance(option, np.ndarray) and not option.ndim):
        return spelled(option.item())
    if isinstance(option, Mapping):
        return f"{{{', '.join(f'{spelled(name)}: {spelled(x)}' for name, x in option.items())}}}"
    if isinstance(option, Collection) and not isinstance(option, str | bytes):
        parts = [*map(spelled, option)]
        return ", ".join(sorted(parts) if isinstance(option, Set) else parts)
    if isinstance(option, partial):
        return spelled([option.func, option.args, option.keywords])
    return getattr(option, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(option))


def _as_floats(column: Any) -> Array:
    values = np.asarray(column).ravel()
    if values.dtype.kind == "O":  # it may hold lists or tuples
        values = pd.util.hash_array(np.array([*map(str, values)], dtype=object))
    elif values.dtype.kind not in "biuf":
        values = pd.util.hash_array(values.astype(str).astype(object))
    return values.astype("<f8")


def _bytes(values: Array) -> bytes:
    return np.where(np.isnan(values), 0.5, values).astype("<f8").tobytes() + b"|"
